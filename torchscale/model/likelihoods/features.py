"""This module makes Fourier features that reproduce the kernel to round-off.

The trapezoid rule on the RBF's spectral density is exact once the period clears the data by
``REACH`` lengthscales and the frequencies run to ``REACH`` / lengthscale. The features are
cas(k h x1) x2^n for k = -K..K, with cas = cos + sin, and their coefficients are standard normal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.model.likelihoods.problem import Problem, Query

REACH = 8.5  # exp(-8.5^2 / 2) is the round-off of float64
CHUNK = 1024  # so many points are taken at once, so that their waves stay in the cache


class Basis(NamedTuple):
    """A Basis describes the features of one problem, which has 2K + 1 for each term."""

    centre: Tensor  # of x1, (..., 1)
    spacing: Tensor  # h, (..., 1)
    frequencies: Tensor  # (..., 2K + 1)
    scales: Tensor  # the root of each feature's spectral weight, (..., terms, 2K + 1)
    too_few: Tensor  # whether K falls short of what exactness needs, (...)

    def compute_phases(self, x1: Tensor) -> Tensor:
        """Compute k h (x1 - centre) - pi/4 for x1 of shape (..., n), giving (..., n, 2K + 1).

        The cosine of this phase, times the root of 2, is the wave cas(k h (x1 - centre)).
        """
        angles = (x1 - self.centre).unsqueeze(-1) * self.frequencies.unsqueeze(-2)
        return angles.sub_(math.pi / 4)


def count_harmonics(x1: Tensor, lengthscales: Tensor, most: int) -> int:
    """Count the harmonics K that the hardest problem of a batch needs.

    Problems that would need more than ``most`` are not counted, and their likelihood is then -inf.
    The count is rounded up to an even number.
    """
    _, spacing = _choose_spacing(x1, lengthscales)
    needed = _compute_least_harmonics(spacing, lengthscales)
    hardest = float(torch.where(needed <= most, needed, 0.0).max())
    if hardest == 0:  # all need more than the most, so any K rejects them
        return 1 if x1.shape[-1] > 2 * most else most
    return 2 * math.ceil(hardest / 2)


def make_basis(problem: Problem, harmonics: int, covered: Tensor) -> Basis:
    """Make features with K = ``harmonics`` that hold at the values ``covered`` of x1, (..., n)."""
    lengthscales = problem.lengthscales
    centre, spacing = _choose_spacing(covered, lengthscales)
    frequencies = spacing * torch.arange(-harmonics, harmonics + 1, device=spacing.device)
    decay = (lengthscales.unsqueeze(-1) * frequencies.unsqueeze(-2)).square_().clamp_max_(200)
    heights = problem.amplitudes * (spacing * lengthscales / math.sqrt(2 * math.pi)).sqrt()
    scales = heights.unsqueeze(-1) * decay.mul_(-0.25).exp_()
    is_enough = (
        _compute_least_harmonics(spacing, lengthscales) <= harmonics
    )  # this is false for NaN too
    return Basis(centre, spacing, frequencies, scales, too_few=~is_enough)


def chain_to_kernel(problem: Problem, basis: Basis, d_log_scales: Tensor) -> tuple[Tensor, Tensor]:
    """Turn the gradient by the log of ``basis.scales`` into those by the kernel's parameters.

    Returns:
        The gradients by the amplitudes and by the lengthscales, with the shapes of those fields.
    """
    lengthscales = problem.lengthscales
    d_log_heights = d_log_scales.sum(-1)
    d_decay = (d_log_scales * basis.frequencies.square().unsqueeze(-2)).sum(-1)
    d_lengthscales = 0.5 * (d_log_heights / lengthscales - lengthscales * d_decay)
    return d_log_heights / problem.amplitudes, d_lengthscales.sum_to_size(lengthscales.shape)


def predict_from_features(
    query: Query, basis: Basis, factor: Tensor, coefficients: Tensor, first: int = 0
) -> tuple[Tensor, Tensor]:
    """Predict a query from the posterior of the coefficients of F features.

    Args:
        query: What to predict.
        basis: The features of the query's process.
        factor: The lower Cholesky factor of the coefficients' precision, shape (F, F).
        coefficients: Their mean, shape (F,).
        first: The index at which the features of ``basis`` begin, if the system has others too.

    Returns:
        The mean, shape (n,), and the variances, (n,), or the covariance, (n, n).
    """
    means, spreads = [], []
    for x1, weights in zip(query.x1.split(CHUNK, -1), query.weights.split(CHUNK, -1), strict=True):
        waves = basis.compute_phases(x1).cos_().mul_(math.sqrt(2))
        features = torch.einsum("jmn,jnk,mk->mkn", weights, waves, basis.scales).flatten(0, 1)
        after = len(factor) - first - len(features)
        features = torch.nn.functional.pad(features, (0, 0, first, after))
        means.append(coefficients @ features)
        white = torch.linalg.solve_triangular(factor, features, upper=False)
        spreads.append(white if query.joint else white.square().sum(0))
    spread = torch.cat(spreads, -1)
    return torch.cat(means), spread.mT @ spread if query.joint else spread


def _choose_spacing(x1: Tensor, lengthscales: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centre of x1 and the spacing h of the frequencies, each of shape (..., 1)."""
    low, high = x1.aminmax(dim=-1, keepdim=True)
    period = torch.add(high - low, lengthscales.amax(-1, keepdim=True), alpha=REACH)
    return (low + high) / 2, 2 * math.pi / period


def _compute_least_harmonics(spacing: Tensor, lengthscales: Tensor) -> Tensor:
    """Return the least K that is exact at this spacing, as a real number of shape (...)."""
    return REACH / (spacing.squeeze(-1) * lengthscales.amin(-1))
