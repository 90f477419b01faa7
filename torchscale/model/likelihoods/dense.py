"""The marginal likelihood from the full N x N covariance."""

import math

import torch
from torch import Tensor

from torchscale.model.likelihoods.problem import (
    Problem,
    differentiable,
    invert_from_factor,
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
    loads = _loads(problem)
    new_loads = problem.amplitudes[:, None] * weights
    factor, info = torch.linalg.cholesky_ex(_covariance(problem, loads)[0])
    cross = _weighted_sum(_rbf(problem.x1, x1, problem.lengthscales), loads, new_loads)
    solved = torch.linalg.solve_triangular(
        factor, torch.cat([problem.y[:, None], cross], -1), upper=False
    )
    white_y, white_cross = solved[:, 0], solved[:, 1:]
    mean = torch.where(info == 0, white_y @ white_cross, torch.nan)
    if joint:
        prior = _weighted_sum(_rbf(x1, x1, problem.lengthscales), new_loads, new_loads)
        return mean, prior - white_cross.mT @ white_cross
    return mean, (new_loads.square().sum(0) - white_cross.square().sum(0)).clamp_min(0)


def _rbf(left: Tensor, right: Tensor, lengthscales: Tensor) -> Tensor:
    """Shape (..., terms, n, m). Direct differences: expanding the square would cancel."""
    squares = (left[..., None, :, None] - right[..., None, None, :]).square_()
    exponent = squares * (-_HALF_LOG2_E / lengthscales.square())[..., None, None]
    return exponent.clamp_min_(_LOWEST_EXPONENT).exp2_()


def _weighted_sum(rbf: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return (rbf * left.unsqueeze(-1)).mul_(right.unsqueeze(-2)).sum(-3)


def _loads(problem: Problem) -> Tensor:
    """amplitude_n x2^n, shape (..., terms, N)."""
    amplitudes = problem.amplitudes.unsqueeze(-1)
    if problem.x2 is None:
        return amplitudes.expand(*amplitudes.shape[:-1], problem.y.shape[-1])
    return amplitudes * powers(problem.x2, amplitudes.shape[-2])


def _covariance(problem: Problem, loads: Tensor) -> tuple[Tensor, Tensor]:
    rbf = _rbf(problem.x1, problem.x1, problem.lengthscales)
    sigma = _weighted_sum(rbf, loads, loads)
    sigma.diagonal(0, -2, -1).add_(problem.variance)
    if problem.covariance is not None:
        sigma += problem.covariance
    return sigma, rbf


def _solve(problem: Problem, with_gradients: bool) -> tuple[Tensor, Problem | None]:
    x1, x2, y, _, amplitudes, lengthscales, covariance = problem
    loads = _loads(problem)
    sigma, rbf = _covariance(problem, loads)
    factor, info = torch.linalg.cholesky_ex(sigma)
    failed = info.bool()
    alpha = torch.cholesky_solve(y.unsqueeze(-1), factor)
    d_y = alpha.squeeze(-1).neg()
    each = torch.addcmul(factor.diagonal(0, -2, -1).log(), y, d_y, value=-0.5)
    value = torch.rsub(each.sum(-1), -0.5 * y.shape[-1] * math.log(2 * math.pi))
    value = value.masked_fill_(failed, -math.inf)
    if not with_gradients:
        return value, None

    # With V = Sigma^-1 - alpha alpha^T, any change of Sigma changes the value by -tr(V dSigma)/2.
    # Term n is loads_i loads_j rbf_ij, so all its gradients follow from two weighted row sums.
    v = invert_from_factor(factor, failed).mT.addcmul_(alpha, alpha.mT, value=-1)
    x = x1.unsqueeze(-2)
    plain, weighted = (torch.stack([loads, loads * x], -2) @ rbf.mul_(v.unsqueeze(-3))).unbind(-2)
    d_x = (
        torch.addcmul(weighted, x, plain, value=-1)
        .mul_(loads)
        .div_(lengthscales.square().neg_().unsqueeze(-1))
    )
    d_x2 = None
    if x2 is None:
        d_amplitudes = plain.sum(-1).neg_()
    else:
        terms = amplitudes.shape[-1]
        x2_powers = powers(x2, terms)
        d_amplitudes = torch.linalg.vecdot(plain, x2_powers).neg_()
        slopes = torch.arange(0, -terms, -1, dtype=y.dtype, device=y.device) * amplitudes
        d_x2 = (plain[..., 1:, :] * x2_powers[..., :-1, :] * slopes[..., 1:, None]).sum(-2)
    # Stretching x1 and a lengthscale together changes nothing, which gives the latter's gradient.
    d_lengthscales = torch.linalg.vecdot(d_x, x).div_(lengthscales).neg_()
    d_variance = v.diagonal(0, -2, -1) * -0.5
    d_covariance = None if covariance is None else v * -0.5
    return value, Problem(
        d_x.sum(-2), d_x2, d_y, d_variance, d_amplitudes, d_lengthscales, d_covariance
    )
