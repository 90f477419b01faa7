"""The marginal likelihood from the full N x N covariance."""

import math

import torch
from torch import Tensor

from torchscale.model.likelihoods.problem import (
    Problem,
    columns,
    differentiable,
    invert_from_factor,
    joined,
    powers,
)

# Kernel values below 2^-100 change nothing, and products of much smaller ones are subnormal,
# which is many times slower.
_LOWEST_EXPONENT = -100.0
_HALF_LOG2_E = 0.5 / math.log(2)


def dense_log_likelihood(problem: Problem) -> Tensor:
    """log N(y; 0, Sigma), shape (...); -inf where the Cholesky factorisation fails."""
    return differentiable(_solve, problem)


def dense_prediction(
    problem: Problem, x1: Tensor, weights: Tensor, joint: bool
) -> tuple[Tensor, Tensor]:
    """The posterior mean, and the variance or covariance, of sum_n weights[n] f_n(x1)."""
    x2 = torch.ones_like(problem.y) if problem.x2 is None else problem.x2
    own_weights = powers(x2, len(weights))

    def between(left: Tensor, left_weights: Tensor) -> Tensor:
        blocks = torch.stack(_blocks(left[:, None] - x1, problem))
        return (left_weights[:, :, None] * blocks * weights[:, None, :]).sum(0)

    blocks = _blocks(problem.x1[:, None] - problem.x1, problem)
    factor, info = torch.linalg.cholesky_ex(_covariance(problem, blocks)[0])
    targets = torch.cat([problem.y[:, None], between(problem.x1, own_weights)], -1)
    solved = torch.linalg.solve_triangular(factor, targets, upper=False)
    white_y, white_cross = solved[:, 0], solved[:, 1:]
    mean = torch.where(info == 0, white_y @ white_cross, torch.nan)
    if joint:
        return mean, between(x1, weights) - white_cross.mT @ white_cross
    prior = problem.amplitudes.square() @ weights.square()
    return mean, (prior - white_cross.square().sum(0)).clamp_min(0)


def _blocks(differences: Tensor, problem: Problem) -> list[Tensor]:
    """amplitude_n^2 RBF_n for each term, from direct differences: an expanded square cancels."""
    squares = differences * differences
    slopes = problem.lengthscales.pow(-2).mul_(-_HALF_LOG2_E).unsqueeze(-2)
    heights = (problem.amplitudes * problem.amplitudes).unsqueeze(-2)
    return [
        (squares * slope).clamp_min_(_LOWEST_EXPONENT).exp2_().mul_(height)
        for slope, height in zip(columns(slopes), columns(heights), strict=True)
    ]


def _covariance(problem: Problem, blocks: list[Tensor]) -> tuple[Tensor, Tensor | None]:
    """Sigma, by Horner's rule in the products x2 x2', and those products."""
    sigma, products = blocks[-1], None
    if problem.x2 is not None and len(blocks) > 1:
        products = problem.x2.unsqueeze(-1) * problem.x2.unsqueeze(-2)
        for block in reversed(blocks[:-1]):
            sigma = torch.addcmul(block, sigma, products)
    if problem.covariance is not None:
        sigma = sigma + problem.covariance
    elif products is None:
        sigma = sigma.clone()
    sigma.diagonal(0, -2, -1).add_(problem.variance)
    return sigma, products


def _solve(problem: Problem, with_gradients: bool) -> tuple[Tensor, Problem | None]:
    x1, x2, y, _, amplitudes, lengthscales, covariance = problem
    differences = x1.unsqueeze(-1) - x1.unsqueeze(-2)
    blocks = _blocks(differences, problem)
    sigma, products = _covariance(problem, blocks)
    factor, info = torch.linalg.cholesky_ex(sigma)
    failed = info.bool()
    white = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False)
    each = factor.diagonal(0, -2, -1).log().unsqueeze(-1).addcmul_(white, white, value=0.5)
    value = torch.rsub(each.sum((-1, -2)), -0.5 * y.shape[-1] * math.log(2 * math.pi))
    value = value.masked_fill_(failed, -math.inf)
    if not with_gradients:
        return value, None

    # With W = alpha alpha^T - Sigma^-1, a change of Sigma changes the value by tr(W dSigma) / 2.
    alpha = torch.linalg.solve_triangular(factor.mT, white, upper=True)
    w = (alpha * alpha.mT).sub_(invert_from_factor(factor, failed).mT)
    sums, pulls, d_x2 = [], [], None
    weighted = w  # W (x2 x2')^n, for each n in turn
    for n, block in enumerate(blocks):
        block.mul_(weighted)
        if n and x2 is not None and products is not None:
            part = torch.linalg.vecdot(block, x2.unsqueeze(-2)).mul_(n)
            d_x2 = part if d_x2 is None else d_x2 + part
            block.mul_(products)
            weighted = weighted * products if n + 1 < len(blocks) else weighted
        sums.append(block.sum((-1, -2)).unsqueeze(-1))
        pulls.append(block.mul_(differences).sum(-2, keepdim=True))
    d_x1 = joined(pulls, -2).div_((lengthscales * lengthscales).unsqueeze(-1))
    # Stretching x1 and a lengthscale together changes nothing, which gives the latter's gradient.
    d_lengthscales = torch.linalg.vecdot(d_x1, x1.unsqueeze(-2)).div_(lengthscales).neg_()
    return value, Problem(
        d_x1.sum(-2),
        d_x2,
        alpha.squeeze(-1).neg(),
        w.diagonal(0, -2, -1) * 0.5,
        joined(sums, -1).div_(amplitudes),
        d_lengthscales,
        None if covariance is None else w * 0.5,
    )
