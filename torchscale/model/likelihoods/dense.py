"""This module computes the marginal likelihood from a Cholesky factor of the whole covariance.

Its time is cubic in the number of points, and it works in place where it can.
"""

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
    chain_to_x2,
    factorise,
    invert_from_factor,
    stack_term_powers,
)

# Kernel values below e^-70 change nothing, and products of much smaller ones are subnormal,
# which is many times slower.
_LOWEST_EXPONENT = -70.0


class _Kernel(NamedTuple):
    """A _Kernel holds the pieces of one problem's kernel, which its gradients reuse.

    The kernel is the sum over G lengthscales of an RBF, times the Gram matrix of the heights of
    the M terms that share that lengthscale. Either G or M is 1.
    """

    places: Tensor  # x1 in lengthscales, (..., G, 1, N)
    differences: Tensor  # between the places, (..., G, N, N)
    shapes: Tensor  # the RBFs of the differences, (..., G, N, N)
    x2_powers: Tensor  # (..., G M, N)
    heights: Tensor  # amplitude_n x2^n, (..., G, M, N)
    h_differences: Tensor | None  # along any second axis, (..., 1, N, N)


def solve_dense(system: System, with_gradients: bool) -> tuple[Tensor, System | None]:
    """Compute log N(y; 0, Sigma), shape (...), and if asked its gradient by each field.

    The value is -inf where the Cholesky factorisation fails.
    """
    y = system.join_field("y").unsqueeze(-1)
    kernels = [_make_kernel(problem) for problem in system.problems]
    factor, failed = factorise(_assemble_covariance(system, kernels))
    white = torch.linalg.solve_triangular(factor, y, upper=False)
    # The value is a constant, less the sum over the points of log(factor_ii) + white_i^2 / 2.
    costs = factor.diagonal(0, -2, -1).log().unsqueeze(-1).addcmul_(white, white, value=0.5)
    value = torch.rsub(costs.sum((-1, -2)), -0.5 * y.shape[-2] * math.log(2 * math.pi))
    value = value.masked_fill_(failed, -math.inf)
    if not with_gradients:
        return value, None

    # With W = Sigma^-1 - alpha alpha^T, a change of Sigma changes the value by -tr(W dSigma) / 2.
    alpha = torch.linalg.solve_triangular(factor.mT, white, upper=True)
    w = invert_from_factor(factor, failed).mT.addcmul_(alpha, alpha.mT, value=-1)
    gradients = tuple(
        _compute_gradients(problem, kernel, w[..., span, span], alpha[..., span, 0])
        for problem, kernel, span in zip(
            system.problems, kernels, _list_slices(system), strict=True
        )
    )
    blocks = tuple(
        BlockGroup(rows, w[..., rows[:, :, None], rows[:, None, :]].mul_(-0.5))
        for rows, _ in system.blocks
    )
    return value, System(gradients, blocks)


def predict_dense(system: System, query: Query) -> tuple[Tensor, Tensor]:
    """Predict the mean, shape (n,), and the variances, (n,), or the covariance, (n, n).

    The mean is NaN if the Cholesky factorisation fails.
    """
    problem, y = system.problems[query.index], system.join_field("y")
    kernels = [_make_kernel(other) for other in system.problems]
    factor, info = torch.linalg.cholesky_ex(_assemble_covariance(system, kernels))
    scales = problem.lengthscales[:, None]
    along_h = [None] * len(query.x1) if query.xh is None else query.xh
    # Each of the query's J summands has its x1 in lengthscales, its xh, and its terms' heights.
    summands = [
        (x1 / scales, xh, weights * problem.amplitudes[:, None])
        for x1, xh, weights in zip(query.x1, along_h, query.weights, strict=True)
    ]

    def covary_with_query(places: Tensor, xh: Tensor | None, heights: Tensor) -> Tensor:
        """Compute the prior covariance between m points and the n quantities, shape (m, n)."""
        parts = []
        for query_places, query_xh, query_heights in summands:
            h_differences = None if xh is None or query_xh is None else xh[:, None] - query_xh
            shapes = _evaluate_rbf(places[:, :, None] - query_places[:, None], h_differences)
            parts.append((heights[:, :, None] * shapes * query_heights[:, None]).sum(0))
        return torch.stack(parts).sum(0)

    cross = y.new_zeros(len(y), query.x1.shape[-1])
    heights = kernels[query.index].heights.flatten(0, 1)
    span = _list_slices(system)[query.index]
    cross[span] = covary_with_query(problem.x1 / scales, problem.xh, heights)
    if query.scatter is not None:
        cross[span] += query.scatter
    solved = torch.linalg.solve_triangular(factor, torch.cat([y[:, None], cross], -1), upper=False)
    white_y, white_cross = solved[:, 0], solved[:, 1:]
    mean = torch.where(info == 0, white_y @ white_cross, torch.nan)
    if query.joint:
        prior = torch.stack([covary_with_query(*summand) for summand in summands]).sum(0)
        return mean, prior - white_cross.mT @ white_cross
    pairs = []
    for x, xh, x_heights in summands:
        for z, zh, z_heights in summands:
            h_differences = None if xh is None or zh is None else xh - zh
            pairs.append(x_heights * _evaluate_rbf(x - z, h_differences) * z_heights)
    variance = torch.cat(pairs).sum(0) - white_cross.square().sum(0)
    # With a scatter, this is only a part of the variance, and may rightly be negative.
    return mean, variance.clamp_min(0) if query.scatter is None else variance


def _list_slices(system: System) -> list[slice]:
    """List the slice of the system's points that each problem has."""
    return [slice(*ends) for ends in pairwise([0, *accumulate(system.counts)])]


def _evaluate_rbf(differences: Tensor, h_differences: Tensor | None) -> Tensor:
    """Evaluate the RBF from differences in lengthscales, since an expanded square would cancel."""
    exponents = torch.addcmul(differences.new_zeros(()), differences, differences, value=-0.5)
    if h_differences is not None:
        exponents.addcmul_(h_differences, h_differences, value=-0.5)
    return exponents.clamp_min_(_LOWEST_EXPONENT).exp_()


def _make_kernel(problem: Problem) -> _Kernel:
    """Compute the pieces of a problem's kernel."""
    places = problem.x1[..., None, None, :] / problem.lengthscales[..., None, None]
    x2_powers = stack_term_powers(problem)
    heights = (x2_powers * problem.amplitudes.unsqueeze(-1)).unflatten(-2, (places.shape[-3], -1))
    differences = places - places.mT
    h_differences = None
    if problem.xh is not None:
        h_differences = problem.xh[..., None, None, :] - problem.xh[..., None, :, None]
    shapes = _evaluate_rbf(differences, h_differences)
    return _Kernel(places, differences, shapes, x2_powers, heights, h_differences)


def _assemble_covariance(system: System, kernels: list[_Kernel]) -> Tensor:
    """Assemble Sigma, with the noise, for all points of a system: shape (..., points, points)."""
    parts = []
    for problem, kernel in zip(system.problems, kernels, strict=True):
        heights = kernel.heights
        # For one term, the Gram matrix is an outer product, which needs no matrix product.
        grams = heights.mT * heights if heights.shape[-2] == 1 else heights.mT @ heights
        covariance, *further_terms = grams.mul_(kernel.shapes).unbind(-3)
        for term in further_terms:
            covariance += term
        if problem.scatter is not None:
            covariance += problem.scatter
        parts.append(covariance)
    sigma = parts[0]
    if len(parts) > 1:
        total = sum(system.counts)
        sigma = sigma.new_zeros(*sigma.shape[:-2], total, total)
        for span, part in zip(_list_slices(system), parts, strict=True):
            sigma[..., span, span] = part
    for rows, matrices in system.blocks:
        sigma[..., rows[:, :, None], rows[:, None, :]] += matrices
    sigma.diagonal(0, -2, -1).add_(system.join_field("variance"))
    return sigma


def _compute_gradients(problem: Problem, kernel: _Kernel, w: Tensor, alpha: Tensor) -> Problem:
    """Compute the gradient by each field of one problem. This overwrites ``kernel.shapes``.

    ``w``, shape (..., N, N), and ``alpha``, (..., N), are the problem's parts of W and Sigma^-1 y.
    """
    places, differences, shapes, x2_powers, heights, h_differences = kernel
    weighted = heights @ shapes.mul_(w.unsqueeze(-3))
    d_xh = None
    if h_differences is not None:
        d_xh = (heights * (heights @ (shapes * h_differences))).sum((-2, -3))
    d_places = (heights * (heights @ shapes.mul_(differences))).sum(-2)
    d_x1 = d_places / problem.lengthscales.unsqueeze(-1)
    d_heights = weighted.flatten(-3, -2).neg()
    return Problem(
        x1=d_x1.sum(-2),
        x2=chain_to_x2(problem, x2_powers, d_heights * problem.amplitudes.unsqueeze(-1)),
        y=alpha.neg(),
        variance=w.diagonal(0, -2, -1) * -0.5,
        amplitudes=(d_heights * x2_powers).sum(-1),
        # Stretching x1 and a lengthscale together changes nothing, so one gradient gives the other.
        lengthscales=(d_x1 * places.squeeze(-2)).sum(-1).neg_(),
        xh=d_xh,
        scatter=None if problem.scatter is None else w * -0.5,
    )
