"""The marginal likelihood from Fourier features, linear in the number of points.

The trapezoid rule on the RBF's spectral density is exact to round-off once the period clears
the data by ``REACH`` lengthscales and the frequencies run to ``REACH`` / lengthscale. The
features are cas(k h x1) x2^n for k = -K..K, with cas = cos + sin. Since
cas(a) cas(b) = cos(a - b) + sin(a + b), their Gram matrix is a rearrangement of sums over the
points of cos(j h x1) x2^p and sin(j h x1) x2^p, for j = 0..2K. So the work on the points is
O(N K) rather than O(N K^2).
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.model.likelihoods.problem import (
    Problem,
    differentiable,
    invert_from_factor,
    powers,
)

REACH = 8.5  # exp(-8.5^2 / 2) is the round-off of float64
_CHUNK = 1024  # points whose waves stay in the cache


def harmonics_needed(x1: Tensor, lengthscales: Tensor, most: int) -> int:
    """The K that the hardest problem of a batch needs, of those that need at most ``most``."""
    needed = _needed(_spacing(x1.detach(), lengthscales.detach())[1], lengthscales.detach())
    hardest = float(torch.where(needed <= most, needed, 0.0).max())
    if hardest == 0:  # all are hopeless, so any K rejects them
        return 1 if x1.shape[-1] > 2 * most else most
    return 2 * math.ceil(hardest / 2)


def fourier_log_likelihood(problem: Problem, harmonics: int) -> Tensor:
    """log N(y; 0, Sigma), shape (...); -inf where ``harmonics`` are too few to be exact."""
    return differentiable(partial(_solve, harmonics=harmonics), problem)


def fourier_prediction(
    problem: Problem, x1: Tensor, weights: Tensor, joint: bool, harmonics: int
) -> tuple[Tensor, Tensor]:
    """The posterior mean, and the variance or covariance, of sum_n weights[n] f_n(x1)."""
    fit = _regress(problem, harmonics, torch.cat([problem.x1, x1]))
    means, spreads = [], []
    for places, mix in zip(x1.split(_CHUNK), weights.split(_CHUNK, -1), strict=True):
        angles = fit.frequencies[:, None] * (places - fit.centre)
        features = fit.scales[:, None] * (mix[:, None] * (angles.cos() + angles.sin())).flatten(
            0, 1
        )
        means.append(fit.coefficients @ features)
        white = torch.linalg.solve_triangular(fit.factor, features, upper=False)
        spreads.append(white if joint else white.square().sum(0))
    mean, spread = torch.where(fit.failed, torch.nan, torch.cat(means)), torch.cat(spreads, -1)
    return mean, spread.mT @ spread if joint else spread


class _Layout(NamedTuple):
    """Where the entries of the feature-space arrays lie among the sums over the points."""

    k: Tensor  # -K..K
    j: Tensor  # 0..2K
    cosines: Tensor  # for each entry of the Gram matrix, its place in the cosine sums
    sines: Tensor  # and in the sine sums, which are extended to j = -2K..2K
    to_waves: Tensor  # cas(k h x) as a combination of the waves, shape (2K + 1, 2 (2K + 1))


@lru_cache(maxsize=16)
def _layout(harmonics: int, terms: int, device: torch.device) -> _Layout:
    width = 2 * harmonics + 1
    k = torch.arange(-harmonics, harmonics + 1, device=device)
    j = torch.arange(width, device=device)
    row_k, row_n = k.repeat(terms), torch.arange(terms, device=device).repeat_interleave(width)
    power = row_n + row_n[:, None]
    cosines = power * width + (row_k - row_k[:, None]).abs()
    sines = power * (2 * width - 1) + (row_k + row_k[:, None] + 2 * harmonics)
    match = (k.abs()[:, None] == j).double()
    to_waves = torch.cat([match, match * k.sign()[:, None]], -1)
    return _Layout(k.double(), j.double(), cosines.flatten(), sines.flatten(), to_waves)


class _Regression(NamedTuple):
    """The Bayesian linear regression on the features, whose prior is a standard normal."""

    centre: Tensor
    spacing: Tensor
    frequencies: Tensor
    scales: Tensor  # the root of each feature's spectral weight
    waves: list[Tensor]  # cos(j h x1) above sin(j h x1), in chunks of points
    x2_powers: Tensor
    factor: Tensor  # of the precision of the coefficients
    coefficients: Tensor
    failed: Tensor


def _spacing(x1: Tensor, lengthscales: Tensor) -> tuple[Tensor, Tensor]:
    """The centre of x1 and the spacing h of the frequencies, each of shape (..., 1)."""
    low, high = x1.aminmax(dim=-1, keepdim=True)
    period = torch.add(high - low, lengthscales.amax(-1, keepdim=True), alpha=REACH)
    return (low + high) / 2, 2 * math.pi / period


def _needed(spacing: Tensor, lengthscales: Tensor) -> Tensor:
    return REACH / (spacing.squeeze(-1) * lengthscales.amin(-1))


def _waves(phase: Tensor, j: Tensor) -> Tensor:
    angles = j[:, None] * phase.unsqueeze(-2)
    return torch.cat([angles.cos(), angles.sin_()], -2)


def _regress(problem: Problem, harmonics: int, covered: Tensor) -> _Regression:
    x1, x2, y, variance, amplitudes, lengthscales, _ = problem
    terms, width = amplitudes.shape[-1], 2 * harmonics + 1
    layout = _layout(harmonics, terms, y.device)
    centre, spacing = _spacing(covered, lengthscales)
    frequencies = spacing * layout.k
    decay = (lengthscales.unsqueeze(-1) * frequencies.unsqueeze(-2)).square_().clamp_max_(200)
    heights = amplitudes * (spacing * lengthscales / math.sqrt(2 * math.pi)).sqrt()
    scales = (heights.unsqueeze(-1) * decay.mul_(-0.25).exp_()).flatten(-2)

    x2_powers = powers(torch.ones_like(y) if x2 is None else x2, 2 * terms - 1)
    weights = x2_powers / variance.unsqueeze(-2)
    weights = torch.cat([weights, weights[..., :terms, :] * y.unsqueeze(-2)], -2)
    waves = [_waves(phase, layout.j) for phase in ((x1 - centre) * spacing).split(_CHUNK, -1)]
    parts = [w @ wave.mT for w, wave in zip(weights.split(_CHUNK, -1), waves, strict=True)]
    moments, projections = torch.stack(parts).sum(0).split([2 * terms - 1, terms], -2)

    cosines, sines = moments.split(width, -1)
    sines = torch.cat([-sines[..., 1:].flip(-1), sines], -1)
    gram = _pick(cosines, layout.cosines).add_(_pick(sines, layout.sines))
    precision = gram.unflatten(-1, (terms * width, -1))
    precision.mul_(scales.unsqueeze(-1)).mul_(scales.unsqueeze(-2)).diagonal(0, -2, -1).add_(1)
    factor, info = torch.linalg.cholesky_ex(precision)
    target = (projections @ layout.to_waves.mT).flatten(-2) * scales
    coefficients = torch.cholesky_solve(target.unsqueeze(-1), factor).squeeze(-1)
    failed = info.bool() | ~(_needed(spacing, lengthscales) <= harmonics)
    return _Regression(
        centre, spacing, frequencies, scales, waves, x2_powers, factor, coefficients, failed
    )


def _pick(sums: Tensor, places: Tensor) -> Tensor:
    sums = sums.flatten(-2)
    return sums.gather(-1, places.expand(*sums.shape[:-1], -1))


def _collect(entries: Tensor, places: Tensor, rows: int, width: int) -> Tensor:
    """The adjoint of ``_pick``."""
    sums = entries.new_zeros(*entries.shape[:-1], rows * width)
    return sums.scatter_add_(-1, places.expand_as(entries), entries).unflatten(-1, (rows, width))


def _solve(problem: Problem, with_gradients: bool, harmonics: int) -> tuple[Tensor, Problem | None]:
    x1, x2, y, variance, amplitudes, lengthscales, _ = problem
    terms, width = amplitudes.shape[-1], 2 * harmonics + 1
    layout = _layout(harmonics, terms, y.device)
    fit = _regress(problem, harmonics, x1)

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
        cosines, sines = series.split(width, -1)
        series = torch.cat([series, torch.cat([sines * layout.j, cosines * -layout.j], -1)], -2)
    at_points = torch.cat([series @ wave for wave in fit.waves], -1)

    # The misfit comes from the residuals: expanding it would cancel when errors are tiny.
    residual = y - (at_points[..., :terms, :] * fit.x2_powers[..., :terms, :]).sum(-2)
    alpha = residual / variance
    value = -0.5 * (
        torch.addcmul(variance.log(), alpha, residual).sum(-1)
        + fit.coefficients.square().sum(-1)
        + y.shape[-1] * math.log(2 * math.pi)
    ) - fit.factor.diagonal(0, -2, -1).log().sum(-1)
    value = value.masked_fill_(fit.failed | value.isnan(), -math.inf)
    if not with_gradients:
        return value, None

    means, spreads, mean_slopes, spread_slopes = at_points.split([terms, 2 * terms - 1] * 2, -2)
    half_precision = 0.5 / variance

    def chain(of_mean: Tensor, of_spread: Tensor, factors: Tensor) -> Tensor:
        """Moving a point changes the value by alpha d(mean) - d(variance of f) / (2 noise)."""
        d_mean = (of_mean * factors[..., : of_mean.shape[-2], :]).sum(-2)
        return alpha * d_mean - half_precision * (of_spread * factors).sum(-2)

    d_x1 = chain(mean_slopes, spread_slopes, fit.x2_powers) * fit.spacing
    d_x2 = None
    if x2 is not None:
        slopes = fit.x2_powers[..., :-1, :] * layout.j[1 : 2 * terms - 1, None]
        d_x2 = chain(means[..., 1:, :], spreads[..., 1:, :], slopes)
    leverage = (spreads * fit.x2_powers).sum(-2) / variance
    d_variance = 0.5 * alpha.square() - half_precision * (1 - leverage)
    d_log_scales = d_log_scales.unflatten(-1, (terms, width))
    d_log_heights = d_log_scales.sum(-1)
    d_decay = (d_log_scales * fit.frequencies.square().unsqueeze(-2)).sum(-1)
    d_lengthscales = 0.5 * (d_log_heights / lengthscales - lengthscales * d_decay)
    return value, Problem(
        d_x1, d_x2, -alpha, d_variance, d_log_heights / amplitudes, d_lengthscales
    )
