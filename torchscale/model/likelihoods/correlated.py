"""This module computes the marginal likelihood from Fourier features, for noise in blocks.

Each block of rows is whitened by its own noise, which leaves an ordinary linear regression on the
F features of all problems together. The time is linear in the number of blocks.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.data.covariance import BlockGroup
from torchscale.model.likelihoods.features import Basis, chain_to_kernel, predict_from_features
from torchscale.model.likelihoods.problem import (
    Problem,
    Query,
    System,
    chain_to_x2,
    concatenate,
    factorise,
    invert_from_factor,
    invert_triangular,
    stack_term_powers,
)


class _Whitened(NamedTuple):
    """A _Whitened holds B blocks of m rows, multiplied by the inverse root of their noise."""

    root: Tensor  # that inverse root, (..., B, m, m)
    features: Tensor  # (..., B m, F), without their scales
    y: Tensor  # (..., B m, 1)


class _BlockRegression(NamedTuple):
    """A _BlockRegression is the posterior of the features' coefficients."""

    waves: list[Tensor]  # the cosines of each problem's phases, (..., N, 2K + 1)
    scales: Tensor  # of the features, (..., F, 1)
    groups: list[_Whitened]  # one for each of the system's groups of blocks
    factor: Tensor  # the Cholesky factor of the coefficients' precision, (..., F, F)
    coefficients: Tensor  # their mean, (..., F, 1)
    failed: Tensor  # whether any factorisation failed or the features are too few, (...)


def solve_correlated(
    system: System, with_gradients: bool, bases: Sequence[Basis]
) -> tuple[Tensor, System | None]:
    """Compute log N(y; 0, Sigma), shape (...), and if asked its gradient by each field.

    ``bases`` has the features of each problem. The value is -inf where they are too few to be
    exact.
    """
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
    spread = inverse.mul_(fit.scales).mul_(fit.scales.mT)  # the covariance of the weights
    blocks, d_features, alphas = [], [], []
    for (rows, _), (root, features, _), residual in zip(
        system.blocks, fit.groups, residuals, strict=True
    ):
        pulled = (features @ spread).unflatten(-2, rows.shape)
        features = features.unflatten(-2, rows.shape)
        residual = residual.unflatten(-2, rows.shape)
        # The gradient by a whitened block is half of (the expected square of its residual - 1).
        inner = (pulled @ features.mT).addcmul_(residual, residual.mT)
        inner.diagonal(0, -2, -1).sub_(1)
        blocks.append(BlockGroup(rows, (root.mT @ inner @ root).mul_(0.5)))
        pulled.addcmul_(residual, weights.mT.unsqueeze(-3), value=-1)
        d_features.append((root.mT.neg() @ pulled).flatten(-3, -2))
        alphas.append((root.mT @ residual).flatten(-3))

    # These gradients are in the order of the blocks, and `back` restores that of the points.
    back = concatenate([rows.flatten() for rows, _ in blocks], 0).argsort()
    diagonals = [matrices.diagonal(0, -2, -1).flatten(-2) for _, matrices in blocks]
    d_ys = (-concatenate(alphas, -1)[..., back]).split(system.counts, -1)
    d_variances = concatenate(diagonals, -1)[..., back].split(system.counts, -1)
    d_rows = concatenate(d_features, -2).index_select(-2, back).split(system.counts, -2)
    widths = [basis.scales.shape[-2:].numel() for basis in bases]
    gradients = []
    for index, (problem, basis) in enumerate(zip(system.problems, bases, strict=True)):
        # Take this problem's share of the features, and arrange it as (terms, 2K + 1).
        shape = basis.scales.shape[-2:]
        d_basis = d_rows[index].split(widths, -1)[index].unflatten(-1, shape)
        d_basis_scales = d_log_scales.split(widths, -1)[index].unflatten(-1, shape)
        d_x1, d_x2 = _chain_to_places(problem, basis, fit.waves[index], d_basis)
        d_amplitudes, d_lengthscales = chain_to_kernel(problem, basis, d_basis_scales)
        gradients.append(
            Problem(d_x1, d_x2, d_ys[index], d_variances[index], d_amplitudes, d_lengthscales)
        )
    return value, System(tuple(gradients), tuple(blocks))


def predict_correlated(
    system: System, query: Query, bases: Sequence[Basis]
) -> tuple[Tensor, Tensor]:
    """Predict the mean, shape (n,), and the variances, (n,), or the covariance, (n, n).

    The mean is NaN if the regression fails.
    """
    fit = _regress(system, bases)
    first = sum(basis.scales.numel() for basis in bases[: query.index])
    mean, spread = predict_from_features(
        query, bases[query.index], fit.factor, fit.coefficients[:, 0], first
    )
    return torch.where(fit.failed, torch.nan, mean), spread


def _regress(system: System, bases: Sequence[Basis]) -> _BlockRegression:
    """Whiten the features and y block by block, and regress the one on the other."""
    waves = [
        basis.compute_phases(problem.x1).cos_()
        for problem, basis in zip(system.problems, bases, strict=True)
    ]
    scales = concatenate([basis.scales.flatten(-2) for basis in bases], -1)
    scales = math.sqrt(2) * scales.unsqueeze(-1)
    # The matrix of features is block-diagonal: a problem's rows are zero in the others' columns.
    parts, before = [], 0
    for problem, wave in zip(system.problems, waves, strict=True):
        part = (stack_term_powers(problem).mT.unsqueeze(-1) * wave.unsqueeze(-2)).flatten(-2)
        after = scales.shape[-2] - before - part.shape[-1]
        parts.append(torch.nn.functional.pad(part, (before, after)) if before or after else part)
        before += part.shape[-1]
    features = concatenate(parts, -2)
    y, variance = system.join_field("y"), system.join_field("variance")

    groups, failures = [], [basis.too_few for basis in bases]
    for rows, matrices in system.blocks:
        factor, info = torch.linalg.cholesky_ex(matrices + variance[..., rows].diag_embed())
        root = invert_triangular(factor)
        block_features = features.index_select(-2, rows.flatten()).unflatten(-2, rows.shape)
        white_features = (root @ block_features).flatten(-3, -2)
        white_y = (root @ y[..., rows, None]).flatten(-3, -2)
        groups.append(_Whitened(root, white_features, white_y))
        failures.append(info.bool().any(-1))
    precision = torch.stack([g.features.mT @ g.features for g in groups]).sum(0)
    precision.mul_(scales).mul_(scales.mT).diagonal(0, -2, -1).add_(1)
    factor, failed = factorise(precision)
    target = torch.stack([g.features.mT @ g.y for g in groups]).sum(0) * scales
    half = torch.linalg.solve_triangular(factor, target, upper=False)
    coefficients = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    failed = torch.stack([*failures, failed]).any(0)
    return _BlockRegression(waves, scales, groups, factor, coefficients, failed)


def _chain_to_places(
    problem: Problem, basis: Basis, waves: Tensor, d_features: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Turn the gradient by the features, (..., N, terms, 2K + 1), into those by x1 and x2."""
    slopes = basis.compute_phases(problem.x1).sin_().mul_(-basis.frequencies.unsqueeze(-2))
    x2_powers = stack_term_powers(problem)
    d_powers = (d_features * waves.unsqueeze(-2)).sum(-1).mT
    d_x1_of_terms = (d_features * slopes.unsqueeze(-2)).sum(-1).mT
    return (d_x1_of_terms * x2_powers).sum(-2), chain_to_x2(problem, x2_powers, d_powers)
