"""How one quantity and the outcomes of new measurements vary together, over a whole pool."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.fitting.pool import Pool
from torchscale.model.evaluation.conditioned import Conditioned

_STEP = 0.02  # standard deviations, for the slopes of the predictions

# Computes a quantity from the values of all parameters.
Quantity = Callable[[Mapping[str, Tensor]], Tensor]


@dataclass
class JointNormal:
    """A quantity and the outcomes of C endless runs, as one normal distribution.

    Attributes:
        variance: That of the quantity.
        cross: Its covariance with each outcome, shape (C,).
        covariance: That of the outcomes, shape (C, C).
    """

    variance: Tensor
    cross: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "JointNormal":
        """Split a covariance whose last row is the quantity's."""
        return cls(matrix[-1, -1], matrix[-1, :-1], matrix[:-1, :-1])

    def gains(self, noise: Tensor) -> Tensor:
        """Compute how much of the variance each outcome would remove, at these noise variances."""
        spread = self.covariance.diagonal().clamp_min(0) + noise
        return (self.cross.square() / spread).nan_to_num(0.0).clamp_max(self.variance)

    def measure(self, at: int, noise: Tensor) -> None:
        """Condition on one outcome, so that the next measurement adds what this leaves open."""
        row = self.covariance[at].clone()
        column = row / (row[at].clamp_min(0) + noise)
        self.variance = self.variance - self.gains(noise)[at]
        self.cross = self.cross - self.cross[at] * column
        self.covariance.addr_(column, row, alpha=-1)


class Forecast(NamedTuple):
    """That distribution within a typical member, and over the whole pool."""

    within: JointNormal
    total: JointNormal


def _measure_noise_floor(process: Conditioned, L: Tensor, T: Tensor, A: Tensor) -> Tensor:
    """Compute the learned noise, which a fit adds to a point however long its run was."""
    part = process.part
    unit = part.scale(process.frame.points(L, T), process.p).log_scale.exp() * part.level.a_half
    return process.p["noise"] * (unit * A if part.law.log_A else unit)


def linearise_pool(pool: Pool, quantity: Quantity, number: int, L: Tensor, T: Tensor) -> Forecast:
    """Linearise each member at its mode, and give the moments of their mixture.

    The members disagree about the outcomes as they do about the quantity. That is how a
    measurement can shrink the systematic error.
    """
    within = L.new_zeros(len(L) + 1, len(L) + 1)
    centres = L.new_zeros(len(pool.members), len(L) + 1)
    has_errors = bool(pool.posterior.data.dA.any())
    for at, weight in enumerate(pool.weights.tolist()):
        if weight == 0:
            continue
        mode, steps = pool.modes.points[at], _STEP * pool.modes.factors[at].mT
        variation = pool.select([at]).cases.variation
        places = pool.posterior.space.to_values(torch.cat([mode[None], mode + steps]), variation)
        means = []
        for place in range(len(steps) + 1):
            values = {name: column[place] for name, column in places.items()}
            process = Conditioned(pool.posterior, number, values)
            mean, spread = process.observable(L, T, joint=place == 0)
            means.append(torch.cat([mean, quantity(values).reshape(1)]))
            if place == 0:
                floor = _measure_noise_floor(process, L, T, mean) if has_errors else 0 * mean
                within[:-1, :-1] += weight * (spread + floor.square().diag_embed())
        centres[at], slopes = means[0], (torch.stack(means[1:]) - means[0]) / _STEP
        within.addmm_(slopes.mT, slopes, alpha=weight)
    offsets = (centres - pool.weights @ centres) * pool.weights.sqrt()[:, None]
    return Forecast(JointNormal.of(within), JointNormal.of(within + offsets.mT @ offsets))
