"""The marginal likelihood from Fourier features and noise in blocks, linear in the blocks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.data.covariance import BlockGroup
from torchscale.model.likelihoods.features import Basis, by_kernel, predicted
from torchscale.model.likelihoods.problem import (
    Problem,
    Query,
    System,
    by_x2,
    factorise,
    inverse_root,
    invert_from_factor,
    joined,
    term_powers,
)


class _Whitened(NamedTuple):
    """One group of blocks, multiplied by the inverse root of its noise."""

    root: Tensor  # (..., B, m, m)
    features: Tensor  # (..., B m, F), without their scales
    y: Tensor  # (..., B m, 1)


class _BlockRegression(NamedTuple):
    waves: list[Tensor]  # of each problem, (..., N, 2K + 1)
    scales: Tensor  # (..., F, 1)
    groups: list[_Whitened]
    factor: Tensor  # of the precision of the coefficients
    coefficients: Tensor  # (..., F, 1)
    failed: Tensor


def solve_correlated(
    system: System, with_gradients: bool, bases: Sequence[Basis]
) -> tuple[Tensor, System | None]:
    """log N(y; 0, Sigma), shape (...); -inf where the features are too few to be exact."""
    fit = _regress(system, bases)
    weights = fit.coefficients * fit.scales
    residuals = [group.y - group.features @ weights for group in fit.groups]
    value = -0.5 * (fit.coefficients.square().sum((-1, -2)))
    value -= fit.factor.diagonal(0, -2, -1).log().sum(-1)
    value -= 0.5 * sum(system.counts) * math.log(2 * math.pi)
    for group, residual in zip(fit.groups, residuals, strict=True):
        value += group.root.diagonal(0, -2, -1).log().sum((-1, -2))
        value -= 0.5 * residual.square().sum((-1, -2))
    value = value.masked_fill_(fit.failed | value.isnan(), -math.inf)
    if not with_gradients:
        return value, None

    inverse = invert_from_factor(fit.factor, fit.failed).mT
    d_log_scales = fit.coefficients.squeeze(-1).square() - 1 + inverse.diagonal(0, -2, -1)
    spread = inverse.mul_(fit.scales).mul_(fit.scales.mT)
    blocks, d_features, alphas = [], [], []
    for (rows, _), (root, features, _), residual in zip(
        system.blocks, fit.groups, residuals, strict=True
    ):
        pulled, features, residual = (
            part.unflatten(-2, rows.shape) for part in (features @ spread, features, residual)
        )
        inner = (pulled @ features.mT).addcmul_(residual, residual.mT)
        inner.diagonal(0, -2, -1).sub_(1)
        blocks.append(BlockGroup(rows, (root.mT @ inner @ root).mul_(0.5)))
        pulled.addcmul_(residual, weights.mT.unsqueeze(-3), value=-1)
        d_features.append((root.mT.neg() @ pulled).flatten(-3, -2))
        alphas.append((root.mT @ residual).flatten(-3))

    back = joined([rows.flatten() for rows, _ in blocks], 0).argsort()
    diagonals = [matrices.diagonal(0, -2, -1).flatten(-2) for _, matrices in blocks]
    d_y, d_variance = -joined(alphas, -1)[..., back], joined(diagonals, -1)[..., back]
    widths = [basis.scales.shape[-2:].numel() for basis in bases]
    by_rows = joined(d_features, -2).index_select(-2, back).split(system.counts, -2)
    gradients = []
    for at, (problem, basis) in enumerate(zip(system.problems, bases, strict=True)):
        shape = basis.scales.shape[-2:]
        own = by_rows[at].split(widths, -1)[at].unflatten(-1, shape)
        gradients.append(
            Problem(
                *_by_places(problem, basis, fit.waves[at], own),
                d_y.split(system.counts, -1)[at],
                d_variance.split(system.counts, -1)[at],
                *by_kernel(problem, basis, d_log_scales.split(widths, -1)[at].unflatten(-1, shape)),
            )
        )
    return value, System(tuple(gradients), tuple(blocks))


def predict_correlated(
    system: System, query: Query, bases: Sequence[Basis]
) -> tuple[Tensor, Tensor]:
    """The posterior mean, and the variance or covariance."""
    fit = _regress(system, bases)
    first = sum(basis.scales.numel() for basis in bases[: query.index])
    mean, spread = predicted(query, bases[query.index], fit.factor, fit.coefficients[:, 0], first)
    return torch.where(fit.failed, torch.nan, mean), spread


def _regress(system: System, bases: Sequence[Basis]) -> _BlockRegression:
    waves = [b.phases(p.x1).cos_() for p, b in zip(system.problems, bases, strict=True)]
    scales = math.sqrt(2) * joined([basis.scales.flatten(-2) for basis in bases], -1).unsqueeze(-1)
    parts, before = [], 0
    for problem, wave in zip(system.problems, waves, strict=True):
        own = (term_powers(problem).mT.unsqueeze(-1) * wave.unsqueeze(-2)).flatten(-2)
        after = scales.shape[-2] - before - own.shape[-1]
        parts.append(torch.nn.functional.pad(own, (before, after)) if before or after else own)
        before += own.shape[-1]
    features, y, variance = joined(parts, -2), system.column("y"), system.column("variance")

    groups, failures = [], [basis.too_few for basis in bases]
    for rows, matrices in system.blocks:
        factor, info = torch.linalg.cholesky_ex(matrices + variance[..., rows].diag_embed())
        root = inverse_root(factor)
        own = features.index_select(-2, rows.flatten()).unflatten(-2, rows.shape)
        white = ((root @ part).flatten(-3, -2) for part in (own, y[..., rows, None]))
        groups.append(_Whitened(root, *white))
        failures.append(info.bool().any(-1))
    precision = torch.stack([g.features.mT @ g.features for g in groups]).sum(0)
    precision.mul_(scales).mul_(scales.mT).diagonal(0, -2, -1).add_(1)
    factor, failed = factorise(precision)
    target = torch.stack([g.features.mT @ g.y for g in groups]).sum(0) * scales
    half = torch.linalg.solve_triangular(factor, target, upper=False)
    coefficients = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    failed = torch.stack([*failures, failed]).any(0)
    return _BlockRegression(waves, scales, groups, factor, coefficients, failed)


def _by_places(
    problem: Problem, basis: Basis, waves: Tensor, d_features: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The gradients by x1 and x2, from that by the features, of shape (..., N, terms, 2K + 1)."""
    slopes = basis.phases(problem.x1).sin_().mul_(-basis.frequencies.unsqueeze(-2))
    x2_powers = term_powers(problem)
    by_powers, by_slopes = ((d_features * w.unsqueeze(-2)).sum(-1).mT for w in (waves, slopes))
    return (by_slopes * x2_powers).sum(-2), by_x2(problem, x2_powers, by_powers)
