"""This module predicts how far new measurements would shrink the error of one quantity.

It linearises each member of a pool at its mode. The quantity and the outcomes of the candidate
measurements are then jointly normal, and making a measurement is conditioning on its outcome.
``suggestions`` uses this to choose among the candidates.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.fitting.pool import Pool
from torchscale.model.evaluation.conditioned import Conditioned

# The step of the finite differences that give the slopes, in posterior standard deviations.
_STEP = 0.02

# A function that computes a quantity from the values of all parameters.
Quantity = Callable[[Mapping[str, Tensor]], Tensor]


@dataclass
class JointNormal:
    """A JointNormal holds the covariance of a quantity and of C candidate measurements.

    The outcomes of the measurements are those of endless runs, which have no statistical error.

    Attributes:
        variance: The variance of the quantity.
        cross: Its covariance with each outcome, of shape (C,).
        covariance: The covariance of the outcomes, of shape (C, C).
    """

    variance: Tensor
    cross: Tensor
    covariance: Tensor

    @classmethod
    def from_matrix(cls, matrix: Tensor) -> "JointNormal":
        """Split a covariance matrix whose last row and column are those of the quantity."""
        return cls(matrix[-1, -1], matrix[-1, :-1], matrix[:-1, :-1])

    def compute_gains(self, noise: Tensor) -> Tensor:
        """Compute how much of the variance each outcome would remove, at these noise variances."""
        spread = self.covariance.diagonal().clamp_min(0) + noise
        return (self.cross.square() / spread).nan_to_num(0.0).clamp_max(self.variance)

    def measure(self, candidate: int, noise: Tensor) -> None:
        """Condition on one candidate's outcome, measured with the variance ``noise``, in place."""
        row = self.covariance[candidate].clone()
        column = row / (row[candidate].clamp_min(0) + noise)
        self.variance = self.variance - self.compute_gains(noise)[candidate]
        self.cross = self.cross - self.cross[candidate] * column
        self.covariance.addr_(column, row, alpha=-1)


class LinearisedPool(NamedTuple):
    """A LinearisedPool holds the joint distribution at two levels.

    Attributes:
        within: The weighted mean of the members' covariances, which gives the quantity's sd.
        total: The covariance of their mixture, which also has the spread between the members.
    """

    within: JointNormal
    total: JointNormal


def _measure_noise_floor(process: Conditioned, L: Tensor, T: Tensor, A: Tensor) -> Tensor:
    """Compute the learned noise, which a fit adds to a point however long its run was."""
    part = process.part
    unit = part.scale(process.frame.points(L, T), process.p).log_scale.exp() * part.level.a_half
    return process.p["noise"] * (unit * A if part.law.log_A else unit)


def linearise_pool(
    pool: Pool, quantity: Quantity, part_index: int, L: Tensor, T: Tensor
) -> LinearisedPool:
    """Linearise each member at its mode, and return the covariances of their mixture.

    The candidates are measurements of one part of the table at ``L`` and ``T``, of shape (C,). The
    members disagree about the outcomes as they do about the quantity. That is how a measurement can
    shrink the systematic error.
    """
    # In these matrices the C outcomes come first, and the quantity last.
    within = L.new_zeros(len(L) + 1, len(L) + 1)
    centres = L.new_zeros(len(pool.members), len(L) + 1)
    has_errors = bool(pool.posterior.data.dA.any())
    for member, weight in enumerate(pool.weights.tolist()):
        if weight == 0:
            continue
        # Evaluate at the mode, and a small step from it along each whitened axis of the posterior.
        mode = pool.modes.points[member]
        steps = _STEP * pool.modes.factors[member].mT
        variation = pool.select([member]).cases.variation
        points = pool.posterior.space.to_values(torch.cat([mode[None], mode + steps]), variation)
        means = []
        for index in range(len(steps) + 1):
            is_mode = index == 0
            values = {name: column[index] for name, column in points.items()}
            process = Conditioned(pool.posterior, part_index, values)
            mean, spread = process.predict_observable(L, T, joint=is_mode)
            means.append(torch.cat([mean, quantity(values).reshape(1)]))
            if is_mode:
                floor = _measure_noise_floor(process, L, T, mean) if has_errors else 0 * mean
                within[:-1, :-1] += weight * (spread + floor.square().diag_embed())
        centres[member] = means[0]
        slopes = (torch.stack(means[1:]) - means[0]) / _STEP
        within.addmm_(slopes.mT, slopes, alpha=weight)
    offsets = (centres - pool.weights @ centres) * pool.weights.sqrt()[:, None]
    total = within + offsets.mT @ offsets
    return LinearisedPool(JointNormal.from_matrix(within), JointNormal.from_matrix(total))
