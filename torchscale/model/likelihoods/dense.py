"""The marginal likelihood from the full N x N covariance."""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.data.covariance import BlockGroup
from torchscale.model.likelihoods.problem import (
    Problem,
    Query,
    System,
    by_x2,
    factorise,
    invert_from_factor,
    term_powers,
)

# Kernel values below e^-70 change nothing, and products of much smaller ones are subnormal,
# which is many times slower.
_LOWEST_EXPONENT = -70.0


class _Kernel(NamedTuple):
    """The sum over G lengthscales of an RBF times the Gram matrix of the M terms that share it."""

    places: Tensor  # x1 in lengthscales, (..., G, 1, N)
    differences: Tensor  # between them, (..., G, N, N)
    shapes: Tensor  # the RBFs of those
    x2_powers: Tensor  # (..., G M, N)
    heights: Tensor  # amplitude_n x2^n, (..., G, M, N)
    h_differences: Tensor | None  # along any second axis, (..., 1, N, N)


def solve_dense(system: System, with_gradients: bool) -> tuple[Tensor, System | None]:
    """log N(y; 0, Sigma), shape (...); -inf where the Cholesky factorisation fails."""
    y = system.column("y").unsqueeze(-1)
    kernels = [_kernel(problem) for problem in system.problems]
    factor, failed = factorise(_covariance(system, kernels))
    white = torch.linalg.solve_triangular(factor, y, upper=False)
    each = factor.diagonal(0, -2, -1).log().unsqueeze(-1).addcmul_(white, white, value=0.5)
    value = torch.rsub(each.sum((-1, -2)), -0.5 * y.shape[-2] * math.log(2 * math.pi))
    value = value.masked_fill_(failed, -math.inf)
    if not with_gradients:
        return value, None

    # With W = Sigma^-1 - alpha alpha^T, a change of Sigma changes the value by -tr(W dSigma) / 2.
    alpha = torch.linalg.solve_triangular(factor.mT, white, upper=True)
    w = invert_from_factor(factor, failed).mT.addcmul_(alpha, alpha.mT, value=-1)
    gradients = tuple(
        _gradients(problem, kernel, w[..., own, own], alpha[..., own, 0])
        for problem, kernel, own in zip(system.problems, kernels, _slices(system), strict=True)
    )
    blocks = tuple(
        BlockGroup(rows, w[..., rows[:, :, None], rows[:, None, :]].mul_(-0.5))
        for rows, _ in system.blocks
    )
    return value, System(gradients, blocks)


def predict_dense(system: System, query: Query) -> tuple[Tensor, Tensor]:
    """The posterior mean, and the variance or covariance."""
    problem, y = system.problems[query.index], system.column("y")
    kernels = [_kernel(each) for each in system.problems]
    factor, info = torch.linalg.cholesky_ex(_covariance(system, kernels))
    scales = problem.lengthscales[:, None]
    along_h = [None] * len(query.x1) if query.xh is None else query.xh
    wanted = [
        (x1 / scales, xh, weights * problem.amplitudes[:, None])
        for x1, xh, weights in zip(query.x1, along_h, query.weights, strict=True)
    ]

    def between(places: Tensor, xh: Tensor | None, heights: Tensor) -> Tensor:
        parts = []
        for at, at_h, own in wanted:
            apart = None if xh is None or at_h is None else xh[:, None] - at_h
            shapes = _rbf(places[:, :, None] - at[:, None], apart)
            parts.append((heights[:, :, None] * shapes * own[:, None]).sum(0))
        return torch.stack(parts).sum(0)

    cross = y.new_zeros(len(y), query.x1.shape[-1])
    heights = kernels[query.index].heights.flatten(0, 1)
    own_rows = _slices(system)[query.index]
    cross[own_rows] = between(problem.x1 / scales, problem.xh, heights)
    if query.scatter is not None:
        cross[own_rows] += query.scatter
    solved = torch.linalg.solve_triangular(factor, torch.cat([y[:, None], cross], -1), upper=False)
    white_y, white_cross = solved[:, 0], solved[:, 1:]
    mean = torch.where(info == 0, white_y @ white_cross, torch.nan)
    if query.joint:
        prior = torch.stack([between(*part) for part in wanted]).sum(0)
        return mean, prior - white_cross.mT @ white_cross
    pairs = [
        one * _rbf(x - z, None if xh is None or zh is None else xh - zh) * other
        for x, xh, one in wanted
        for z, zh, other in wanted
    ]
    variance = torch.cat(pairs).sum(0) - white_cross.square().sum(0)
    # With a scatter, this is only a part of the variance, and may rightly be negative.
    return mean, variance.clamp_min(0) if query.scatter is None else variance


def _slices(system: System) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *accumulate(system.counts)])]


def _rbf(differences: Tensor, h_differences: Tensor | None) -> Tensor:
    """From direct differences: an expanded square cancels."""
    exponents = torch.addcmul(differences.new_zeros(()), differences, differences, value=-0.5)
    if h_differences is not None:
        exponents.addcmul_(h_differences, h_differences, value=-0.5)
    return exponents.clamp_min_(_LOWEST_EXPONENT).exp_()


def _kernel(problem: Problem) -> _Kernel:
    places = problem.x1[..., None, None, :] / problem.lengthscales[..., None, None]
    x2_powers = term_powers(problem)
    heights = (x2_powers * problem.amplitudes.unsqueeze(-1)).unflatten(-2, (places.shape[-3], -1))
    differences, h_differences = places - places.mT, None
    if problem.xh is not None:
        h_differences = problem.xh[..., None, None, :] - problem.xh[..., None, :, None]
    shapes = _rbf(differences, h_differences)
    return _Kernel(places, differences, shapes, x2_powers, heights, h_differences)


def _covariance(system: System, kernels: list[_Kernel]) -> Tensor:
    parts = []
    for problem, (_, _, shapes, _, heights, _) in zip(system.problems, kernels, strict=True):
        grams = heights.mT * heights if heights.shape[-2] == 1 else heights.mT @ heights
        first, *others = grams.mul_(shapes).unbind(-3)
        for other in others:
            first += other
        if problem.scatter is not None:
            first += problem.scatter
        parts.append(first)
    sigma, total = parts[0], sum(system.counts)
    if len(parts) > 1:
        sigma = sigma.new_zeros(*sigma.shape[:-2], total, total)
        for own, part in zip(_slices(system), parts, strict=True):
            sigma[..., own, own] = part
    for rows, matrices in system.blocks:
        sigma[..., rows[:, :, None], rows[:, None, :]] += matrices
    sigma.diagonal(0, -2, -1).add_(system.column("variance"))
    return sigma


def _gradients(problem: Problem, kernel: _Kernel, w: Tensor, alpha: Tensor) -> Problem:
    places, differences, shapes, x2_powers, heights, h_differences = kernel
    plain = heights @ shapes.mul_(w.unsqueeze(-3))
    d_xh = None
    if h_differences is not None:
        d_xh = (heights * (heights @ (shapes * h_differences))).sum((-2, -3))
    d_places = (heights * (heights @ shapes.mul_(differences))).sum(-2)
    d_x1 = d_places / problem.lengthscales.unsqueeze(-1)
    d_heights = plain.flatten(-3, -2).neg()
    return Problem(
        d_x1.sum(-2),
        by_x2(problem, x2_powers, d_heights * problem.amplitudes.unsqueeze(-1)),
        alpha.neg(),
        w.diagonal(0, -2, -1) * -0.5,
        (d_heights * x2_powers).sum(-1),
        # Stretching x1 and a lengthscale together changes nothing.
        (d_x1 * places.squeeze(-2)).sum(-1).neg_(),
        d_xh,
        None if problem.scatter is None else w * -0.5,
    )
