"""The inputs of a marginal likelihood, and the autograd glue that both forms share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    """y ~ N(0, sum_n amplitude_n^2 RBF_n(x1) (x2 x2')^n + diag(variance) + covariance).

    Attributes:
        x1: Shape (..., N).
        x2: Shape (..., N); may be ``None`` when there is one term.
        y: Shape (..., N).
        variance: Independent noise, shape (..., N).
        amplitudes: Shape (..., terms).
        lengthscales: Shape (..., terms).
        covariance: Correlated noise, shape (..., N, N), or ``None``.
    """

    x1: Tensor
    x2: Tensor | None
    y: Tensor
    variance: Tensor
    amplitudes: Tensor
    lengthscales: Tensor
    covariance: Tensor | None = None


# Gives the value and, if asked, its gradient by each field of the problem.
Solver = Callable[[Problem, bool], tuple[Tensor, Problem | None]]


class MarginalLikelihood(torch.autograd.Function):
    """Runs a solver with hand-derived gradients, which reuse the factors of the value."""

    @staticmethod
    def forward(ctx: Any, solver: Solver, wanted: bool, *fields: Any) -> Tensor:
        value, ctx.gradients = solver(Problem(*fields), wanted)
        return value

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("the fast likelihoods have no second derivative; ScalingGP has")
        outer = outer.unsqueeze(-1)
        *vectors, matrix = ctx.gradients
        scaled = [None if gradient is None else gradient * outer for gradient in vectors]
        return None, None, *scaled, None if matrix is None else matrix * outer.unsqueeze(-1)


def differentiable(solver: Solver, problem: Problem) -> Tensor:
    """The solver's value, attached to the autograd graph of the problem."""
    wanted = torch.is_grad_enabled() and any(f is not None and f.requires_grad for f in problem)
    return MarginalLikelihood.apply(solver, wanted, *problem)


def columns(tensor: Tensor) -> Sequence[Tensor]:
    """Slices of width one along the last axis. At small N each operation saved counts."""
    count = tensor.shape[-1]
    return [tensor] if count == 1 else tensor.split_with_sizes([1] * count, -1)


def joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    """``torch.cat``, without its copy when there is only one part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def powers(x2: Tensor, count: int) -> Tensor:
    """x2^0 to x2^(count - 1), shape (..., count, N)."""
    rows = [torch.ones_like(x2), x2]
    while len(rows) < count:
        rows.append(rows[-1] * x2)
    return torch.stack(rows[:count], -2)


def invert_from_factor(factor: Tensor, failed: Tensor) -> Tensor:
    """The inverse of ``factor @ factor.mT``; meaningless, but no error, where it ``failed``."""
    if factor.device.type == "cpu":
        factor.diagonal(0, -2, -1).masked_fill_(failed.unsqueeze(-1), 1.0)
        return torch.cholesky_inverse(factor)
    # cholesky_inverse checks its result on the host, which would stall an accelerator.
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mT @ root
