"""This module computes the marginal likelihood from Fourier features, for independent noise.

The Gaussian process becomes a linear regression on F = terms (2K + 1) features, whose time is
linear in the number N of points.

Since cas(a) cas(b) = cos(a - b) + sin(a + b), the Gram matrix of the features is a rearrangement
of sums over the points of cos(j h x1) x2^p and sin(j h x1) x2^p, for j = 0..2K. So the work on
the points is O(N K) rather than O(N K^2).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.model.likelihoods.features import (
    CHUNK,
    Basis,
    chain_to_kernel,
    predict_from_features,
)
from torchscale.model.likelihoods.problem import (
    Problem,
    Query,
    System,
    factorise,
    invert_from_factor,
    stack_powers,
)


def predict_fourier(problem: Problem, query: Query, basis: Basis) -> tuple[Tensor, Tensor]:
    """Predict the mean, shape (n,), and the variances, (n,), or the covariance, (n, n).

    The mean is NaN if the regression fails.
    """
    fit = _regress(problem, basis)
    mean, spread = predict_from_features(query, basis, fit.factor, fit.coefficients)
    return torch.where(fit.failed, torch.nan, mean), spread


class _Layout(NamedTuple):
    """A _Layout says where each entry of the Gram matrix lies among the sums over the points."""

    j: Tensor  # 0..2K
    cosines: Tensor  # for each entry of the Gram matrix, its place in the cosine sums
    sines: Tensor  # its place in the sine sums, which are extended to j = -2K..2K
    to_waves: Tensor  # cas(k h x) as a combination of the waves, shape (2K + 1, 2 (2K + 1))


@lru_cache(maxsize=16)
def _make_layout(harmonics: int, terms: int, device: torch.device) -> _Layout:
    """Make the indices for K = ``harmonics`` and a number of terms, once for each device."""
    width = 2 * harmonics + 1
    k = torch.arange(-harmonics, harmonics + 1, device=device)
    j = torch.arange(width, device=device)
    # Each row of the Gram matrix is the feature of one harmonic k and one power n of x2.
    row_k = k.repeat(terms)
    row_n = torch.arange(terms, device=device).repeat_interleave(width)
    power = row_n + row_n[:, None]
    cosines = power * width + (row_k - row_k[:, None]).abs()
    sines = power * (2 * width - 1) + (row_k + row_k[:, None] + 2 * harmonics)
    match = (k.abs()[:, None] == j).double()
    to_waves = torch.cat([match, match * k.sign()[:, None]], -1)
    return _Layout(j.double(), cosines.flatten(), sines.flatten(), to_waves)


class _Regression(NamedTuple):
    """A _Regression is the posterior of the features' coefficients, from a standard normal."""

    scales: Tensor  # of the features, (..., F)
    waves: list[Tensor]  # cos(j h x1) above sin(j h x1), in chunks of shape (..., 2 (2K + 1), n)
    x2_powers: Tensor  # (..., 2 terms - 1, N)
    factor: Tensor  # the Cholesky factor of the coefficients' precision, (..., F, F)
    coefficients: Tensor  # their mean, (..., F)
    failed: Tensor  # whether that factorisation failed or the features are too few, (...)


def _compute_waves(phase: Tensor, j: Tensor) -> Tensor:
    """Stack cos(j phase) above sin(j phase), from shape (..., n) to (..., 2 len(j), n)."""
    angles = j[:, None] * phase.unsqueeze(-2)
    return torch.cat([angles.cos(), angles.sin_()], -2)


def _regress(problem: Problem, basis: Basis) -> _Regression:
    """Regress y on the features, without ever forming the matrix of their values."""
    x1, x2, y, variance, *_ = problem
    terms, width = basis.scales.shape[-2:]
    layout = _make_layout(width // 2, terms, y.device)
    scales = basis.scales.flatten(-2)
    # Sum each wave over the points, with the weights x2^p / variance for the Gram matrix, and
    # y x2^p / variance for the projections of y.
    x2_powers = stack_powers(torch.ones_like(y) if x2 is None else x2, 2 * terms - 1)
    weights = x2_powers / variance.unsqueeze(-2)
    weights = torch.cat([weights, weights[..., :terms, :] * y.unsqueeze(-2)], -2)
    phases = (x1 - basis.centre) * basis.spacing
    waves = [_compute_waves(phase, layout.j) for phase in phases.split(CHUNK, -1)]
    parts = [w @ wave.mT for w, wave in zip(weights.split(CHUNK, -1), waves, strict=True)]
    moments, projections = torch.stack(parts).sum(0).split([2 * terms - 1, terms], -2)

    cosines, sines = moments.split(width, -1)
    sines = torch.cat([-sines[..., 1:].flip(-1), sines], -1)  # the sine is odd in j
    gram = _pick(cosines, layout.cosines).add_(_pick(sines, layout.sines))
    precision = gram.unflatten(-1, (terms * width, -1))
    precision.mul_(scales.unsqueeze(-1)).mul_(scales.unsqueeze(-2)).diagonal(0, -2, -1).add_(1)
    factor, failed = factorise(precision)
    target = (projections @ layout.to_waves.mT).flatten(-2) * scales
    half = torch.linalg.solve_triangular(factor, target.unsqueeze(-1), upper=False)
    coefficients = torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)
    return _Regression(scales, waves, x2_powers, factor, coefficients, failed | basis.too_few)


def _pick(sums: Tensor, places: Tensor) -> Tensor:
    """Pick entries from the sums (..., rows, width), by their indices into the flattened sums."""
    sums = sums.flatten(-2)
    return sums.gather(-1, places.expand(*sums.shape[:-1], -1))


def _collect(entries: Tensor, places: Tensor, rows: int, width: int) -> Tensor:
    """Add entries into sums of shape (..., rows, width). This is the adjoint of ``_pick``."""
    sums = entries.new_zeros(*entries.shape[:-1], rows * width)
    if entries.device.type == "cpu":
        sums.scatter_add_(-1, places.expand_as(entries), entries)
    else:  # on CUDA, scatter_add_ adds in a different order each time
        sums.movedim(-1, 0).index_put_((places,), entries.movedim(-1, 0), accumulate=True)
    return sums.unflatten(-1, (rows, width))


def solve_fourier(
    problem: Problem, with_gradients: bool, basis: Basis
) -> tuple[Tensor, System | None]:
    """Compute log N(y; 0, Sigma), shape (...), and if asked its gradient by each field.

    The value is -inf where the features are too few to be exact.
    """
    _, x2, y, variance, *_ = problem
    terms, width = basis.scales.shape[-2:]
    layout = _make_layout(width // 2, terms, y.device)
    fit = _regress(problem, basis)
    # The inverse below overwrites the factor.
    log_root_determinant = fit.factor.diagonal(0, -2, -1).log().sum(-1)

    # Two functions of each point are sums of x2^p times a Fourier series in x1: the posterior
    # mean, in the first rows of `series`, and the posterior variance, in the others.
    series = (fit.coefficients * fit.scales).unflatten(-1, (terms, width)) @ layout.to_waves
    if with_gradients:
        inverse = invert_from_factor(fit.factor, fit.failed).mT
        d_log_scales = fit.coefficients.square() - 1 + inverse.diagonal(0, -2, -1)
        entries = inverse.mul_(fit.scales.unsqueeze(-1)).mul_(fit.scales.unsqueeze(-2)).flatten(-2)
        cosines = _collect(entries, layout.cosines, 2 * terms - 1, width)
        sines = _collect(entries, layout.sines, 2 * terms - 1, 2 * width - 1)
        sines = sines[..., width - 1 :] - sines[..., :width].flip(-1)
        series = torch.cat([series, torch.cat([cosines, sines], -1)], -2)
        # Further rows hold the derivatives of both functions by the phase h x1.
        cosines, sines = series.split(width, -1)
        series = torch.cat([series, torch.cat([sines * layout.j, cosines * -layout.j], -1)], -2)
    at_points = torch.cat([series @ wave for wave in fit.waves], -1)

    # The misfit comes from the residuals: expanding it would cancel when errors are tiny.
    residual = y - (at_points[..., :terms, :] * fit.x2_powers[..., :terms, :]).sum(-2)
    alpha = residual / variance
    deviance = (
        torch.addcmul(variance.log(), alpha, residual).sum(-1)
        + fit.coefficients.square().sum(-1)
        + y.shape[-1] * math.log(2 * math.pi)
    )
    value = -0.5 * deviance - log_root_determinant
    value = value.masked_fill_(fit.failed | value.isnan(), -math.inf)
    if not with_gradients:
        return value, None

    means, spreads, mean_slopes, spread_slopes = at_points.split([terms, 2 * terms - 1] * 2, -2)
    half_precision = 0.5 / variance

    def chain(of_mean: Tensor, of_spread: Tensor, factors: Tensor) -> Tensor:
        """Sum the change of the value over the powers of x2, for a move of each point.

        That change is alpha d(mean) - d(variance of f) / (2 variance of the noise).
        """
        d_mean = (of_mean * factors[..., : of_mean.shape[-2], :]).sum(-2)
        return alpha * d_mean - half_precision * (of_spread * factors).sum(-2)

    d_x1 = chain(mean_slopes, spread_slopes, fit.x2_powers) * basis.spacing
    d_x2 = None
    if x2 is not None:
        slopes = fit.x2_powers[..., :-1, :] * layout.j[1 : 2 * terms - 1, None]
        d_x2 = chain(means[..., 1:, :], spreads[..., 1:, :], slopes)
    leverage = (spreads * fit.x2_powers).sum(-2) / variance
    d_variance = 0.5 * alpha.square() - half_precision * (1 - leverage)
    d_log_scales = d_log_scales.unflatten(-1, (terms, width))
    d_amplitudes, d_lengthscales = chain_to_kernel(problem, basis, d_log_scales)
    return value, System((Problem(d_x1, d_x2, -alpha, d_variance, d_amplitudes, d_lengthscales),))
