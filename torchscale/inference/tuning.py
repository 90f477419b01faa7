"""This module tunes the batched sampler during its warm-up.

Each member of a pool learns a metric, which is the inverse of its mass matrix, a step size, and a
length of trajectory.
"""

import math

import torch
from torch import Tensor

FIRST_STEP, _LONGEST_STEP = 0.4, 0.8
_SHORTEST_TRAJECTORY = 1.3  # about a quarter turn of a unit oscillator, which decorrelates
# The acceptance to aim at falls with the step. A member that needs a short step has narrow places,
# some of which the warm-up has missed.
_ACCEPTANCE, _PER_STEP = 0.97, 0.18
# What a divergence counts as among the chances of acceptance. It is so low that only the members
# with narrow places pay for them, with a shorter step.
_DIVERGENCE = -3.0
_GAIN = 1.5  # at first, the log step changes by this for a unit error in the acceptance
_LARGEST_CUT = 1.5  # the log step falls by at most this after one trajectory
_METRIC_AFTER = (1 / 3, 2 / 3)  # the metric is learned after these shares of the warm-up
_SHARED = 50  # the metric of all members together counts as so many of a member's own draws
_LAPLACE = 30  # Laplace's approximation counts as so many draws within that shared metric


class Tuning:
    """A Tuning learns the metric, the step size and the trajectory length of each member.

    Args:
        members: The member of each chain, shape (chains,).
        like: A tensor of shape (members, P) with the device and the type of the positions.
        warmup: The number of trajectories to learn from.

    Attributes:
        roots: The square roots of the inverse mass matrices, shape (members, P, P).
        lengths: The length of trajectory that each member asks for in its metric, shape (members,).
    """

    def __init__(self, members: Tensor, like: Tensor, warmup: int) -> None:
        count, dimension = like.shape
        self._identity = torch.eye(dimension, dtype=like.dtype, device=like.device)
        # This matrix, (members, chains), sums a quantity over the chains of each member.
        self._belongs = (members == torch.arange(count, device=like.device)[:, None]).to(like)
        self._chains = self._belongs.sum(-1).clamp_min(1)  # a member may have no draw to make
        self._warmup = warmup
        self._since_update = 0  # the gain falls with this count, which a new metric sets back
        self._positions: list[Tensor] = []
        self._gradients: list[Tensor] = []
        self._log_steps = [like.new_full((count,), math.log(FIRST_STEP))]
        self.roots = self._identity.expand(count, dimension, dimension)
        self.lengths = like.new_full((count,), _SHORTEST_TRAJECTORY)

    @property
    def step_sizes(self) -> Tensor:
        """Return the leapfrog step of each member in its metric, shape (members,)."""
        return self._log_steps[-1].exp()

    def learn(
        self, positions: Tensor, gradients: Tensor, chances: Tensor, diverged: Tensor
    ) -> None:
        """Learn from one trajectory of every chain.

        Args:
            positions: Where each chain is after it, shape (chains, P).
            gradients: The gradients of the log density there, shape (chains, P).
            chances: The probability that each trajectory had of being accepted, shape (chains,).
            diverged: Whether each diverged, shape (chains,).
        """
        self._positions.append(positions)
        self._gradients.append(gradients)
        self._since_update += 1
        acceptance = self._belongs @ chances.where(~diverged, _DIVERGENCE) / self._chains
        gain = _GAIN * (self._chains / (self._since_update + 2)).sqrt().clamp_max(1)
        aim = _ACCEPTANCE - _PER_STEP * self.step_sizes
        change = (gain * (acceptance - aim)).clamp_min(-_LARGEST_CUT)
        log_steps = self._log_steps[-1] + change
        self._log_steps.append(log_steps.clamp_max(math.log(_LONGEST_STEP)))
        taken = len(self._positions)
        if taken == self._warmup:  # the last fifth is averaged, since a single value is noisy
            self._log_steps.append(torch.stack(self._log_steps[-1 - taken // 5 :]).mean(0))
        elif taken > 4 and taken in [round(share * self._warmup) for share in _METRIC_AFTER]:
            self._learn_metric()
            self._since_update = 2

    def _learn_metric(self) -> None:
        """Take the geometric mean of the draws' covariance and the inverse of their gradients'.

        For a Gaussian that is exact from very few draws (Seyboldt, Carlson and Carpenter, nutpie).
        A curved ridge stays wide in that metric, so a member asks for trajectories that long.
        """
        settled = len(self._positions) // 4  # the first quarter is discarded
        positions = torch.stack(self._positions[settled:], 1)
        means = self._belongs @ positions.mean(1) / self._chains[:, None]
        spread = self._measure_spread(positions - (self._belongs.mT @ means)[:, None])
        gradient_spread = self._measure_spread(torch.stack(self._gradients[settled:], 1))
        half = _raise_matrix(gradient_spread, 0.5)
        product = half @ spread @ half
        self.roots = torch.linalg.solve(half, _raise_matrix(product, 0.25))
        widest = torch.linalg.eigvalsh(product)[:, -1] ** 0.25
        self.lengths = widest.clamp_min(_SHORTEST_TRAJECTORY)

    def _measure_spread(self, vectors: Tensor) -> Tensor:
        """Compute each member's second moments, (members, P, P), of vectors (chains, draws, P).

        They are shrunk towards those of all members together, and these towards the identity.
        """
        sums = torch.einsum("kc,cnp,cnq->kpq", self._belongs, vectors, vectors)
        counts = self._chains[:, None, None] * vectors.shape[1]
        shared = (sums.sum(0) + _LAPLACE * self._identity) / (counts.sum() + _LAPLACE)
        return (sums + _SHARED * shared) / (counts + _SHARED)


def _raise_matrix(matrices: Tensor, exponent: float) -> Tensor:
    """Raise symmetric positive matrices of shape (..., P, P) to a power."""
    values, axes = torch.linalg.eigh(matrices)
    return (axes * values.clamp_min(1e-12).pow(exponent).unsqueeze(-2)) @ axes.mT
