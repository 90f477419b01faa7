"""This module defines the input of a marginal likelihood, and the tools that its forms share.

Gradients come back in the same records: the gradient by ``problem.x1`` is the field ``x1`` of a
second ``Problem``. In the code, a name such as ``d_x1`` is the gradient of the log likelihood by
x1.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchscale.data.covariance import BlockGroup

IGNORED = 1e30  # a variance that takes a point out of a fit


class Problem(NamedTuple):
    """A Problem holds N noisy points of one Gaussian process, and that process's kernel.

    y is normal, with a mean of zero and the covariance

        Sigma = sum_n amplitude_n^2 RBF_n(x1) RBF(xh) (x2 x2')^n + scatter + diag(variance)

    Attributes:
        x1: The scaling variable, shape (..., N).
        x2: The correction variable, shape (..., N). It may be ``None`` when there is one term.
        y: The measured values, shape (..., N).
        variance: The variance of each point's independent noise, shape (..., N).
        amplitudes: The amplitude of each term, shape (..., terms).
        lengthscales: Each term's lengthscale in x1, shape (..., terms), or (..., 1) if the terms
            share one.
        xh: A second axis, in units of its lengthscale, shape (..., N); ``None`` if there is none.
        scatter: The covariance of a further part of the process, shape (..., N, N), if it has one.
    """

    x1: Tensor
    x2: Tensor | None
    y: Tensor
    variance: Tensor
    amplitudes: Tensor
    lengthscales: Tensor
    xh: Tensor | None = None
    scatter: Tensor | None = None


class System(NamedTuple):
    """A System holds independent processes whose noise may be correlated, even between them.

    Attributes:
        problems: One for each process. Their points are numbered one after another.
        blocks: Further noise. Together they hold every point once, or there are none. Their
            matrices have the leading dimensions of the problems.
    """

    problems: tuple[Problem, ...]
    blocks: tuple[BlockGroup, ...] = ()

    @property
    def counts(self) -> list[int]:
        """Return the number of points of each problem."""
        return [problem.y.shape[-1] for problem in self.problems]

    def join_field(self, name: str) -> Tensor:
        """Join one field of all problems, such as ``y``, into a tensor of shape (..., points)."""
        return concatenate([getattr(problem, name) for problem in self.problems], -1)


def add_point_at_origin(system: System, index: int, y: Tensor | float, variance: float) -> System:
    """Return a system in which one problem has a further point at the origin, after its others.

    Args:
        system: The system.
        index: The index of that problem.
        y: The value at the new point, as a number or with shape (..., 1).
        variance: The variance of its noise, which is independent of all other noise.
    """
    old = system.problems[index]
    new = old._replace(
        x1=pad(old.x1, (0, 1)),
        x2=None if old.x2 is None else pad(old.x2, (0, 1)),
        xh=None if old.xh is None else pad(old.xh, (0, 1)),
        scatter=None if old.scatter is None else pad(old.scatter, (0, 1, 0, 1)),
        y=torch.cat([old.y, torch.zeros_like(old.y[..., :1]) + y], -1),
        variance=pad(old.variance, (0, 1), value=variance),
    )
    row = sum(system.counts[: index + 1])
    # The points of later problems move up by one.
    blocks = [
        BlockGroup(torch.where(rows >= row, rows + 1, rows), matrices)
        for rows, matrices in system.blocks
    ]
    if blocks:  # they must hold every point, so the new one gets a block of zero
        rows, matrices = blocks[0]
        zero = torch.zeros_like(matrices[..., :1, :1, :1])
        blocks.append(BlockGroup(torch.full_like(rows[:1, :1], row), zero))
    problems = list(system.problems)
    problems[index] = new
    return System(tuple(problems), tuple(blocks))


def flatten_system(system: System) -> list[Tensor | None]:
    """List the fields of every problem, and then the matrices of the blocks."""
    vectors = [field for problem in system.problems for field in problem]
    return [*vectors, *(group.matrices for group in system.blocks)]


def refill_system(like: System, fields: Sequence[Any]) -> System:
    """Build a system of the form of ``like``, from fields in the order of ``flatten_system``."""
    width = len(Problem._fields)
    count = width * len(like.problems)
    problems = tuple(Problem(*fields[start : start + width]) for start in range(0, count, width))
    blocks = zip(like.blocks, fields[count:], strict=True)
    return System(problems, tuple(BlockGroup(old.rows, new) for old, new in blocks))


class Query(NamedTuple):
    """A Query asks for n linear combinations of the terms of one process.

    With f_m for the coefficient of x2^m, each is the sum over j and m of weights[j, m] f_m(x1[j]).

    Attributes:
        index: The index of the process among the system's problems.
        x1: The J places of each combination, shape (J, n).
        weights: The weight of each term at each place, shape (J, terms, n).
        joint: Whether their covariance is wanted, and not only their variances.
        xh: The places on the second axis, shape (J, n), if the process has one.
        scatter: If the quantities include the problem's scatter, its covariance between the
            problem's points and them, shape (N, n). Its own variance is the caller's to add.
    """

    index: int  # type: ignore[assignment]
    x1: Tensor
    weights: Tensor
    joint: bool = False
    xh: Tensor | None = None
    scatter: Tensor | None = None


# A solver returns the log likelihood of a system and, if asked, its gradient by each field.
Solver = Callable[[System, bool], tuple[Tensor, System | None]]


def split_columns(tensor: Tensor) -> Sequence[Tensor]:
    """Split a tensor (..., K) into K of shape (..., 1), with as few operations as possible."""
    count = tensor.shape[-1]
    return [tensor] if count == 1 else tensor.split_with_sizes([1] * count, -1)


def concatenate(parts: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate as ``torch.cat`` does, but without its copy when there is only one part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def stack_powers(x2: Tensor, count: int) -> Tensor:
    """Stack the powers x2^0 to x2^(count - 1), from shape (..., N) to (..., count, N)."""
    rows = [torch.ones_like(x2), x2]
    while len(rows) < count:
        rows.append(rows[-1] * x2)
    return torch.stack(rows[:count], -2)


def stack_term_powers(problem: Problem) -> Tensor:
    """Stack the power of x2 that each term carries, with shape (..., terms, N)."""
    # Without an x2 there is only the zeroth power, for which any tensor of that shape will do.
    x2 = problem.y if problem.x2 is None else problem.x2
    return stack_powers(x2, problem.amplitudes.shape[-1])


def chain_to_x2(problem: Problem, x2_powers: Tensor, d_powers: Tensor) -> Tensor | None:
    """Turn the gradient by the powers of x2, (..., terms, N), into that by x2, (..., N).

    The result is ``None`` if the problem has no x2.
    """
    if problem.x2 is None:
        return None
    exponents = torch.arange(1, x2_powers.shape[-2], device=x2_powers.device)[:, None]
    return (d_powers[..., 1:, :] * x2_powers[..., :-1, :] * exponents).sum(-2)


def factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the lower Cholesky factor of symmetric matrices (..., n, n), overwriting them.

    The second result, of shape (...), says where that failed. The upper factor is computed and
    transposed, since LAPACK's routines for it are a fifth faster on small matrices.
    """
    info = matrix.new_empty(matrix.shape[:-2], dtype=torch.int32)
    upper, info = torch.linalg.cholesky_ex(matrix.mT, upper=True, out=(matrix.mT, info))
    return upper.mT, info.bool()


def invert_from_factor(factor: Tensor, failed: Tensor) -> Tensor:
    """Invert ``factor @ factor.mT``. The factor may be overwritten.

    Where the factorisation has ``failed``, the result is meaningless, but no error is raised.
    """
    if factor.device.type == "cpu":
        factor.diagonal(0, -2, -1).masked_fill_(failed.unsqueeze(-1), 1.0)
        return torch.cholesky_inverse(factor.mT, upper=True, out=factor.mT)
    # cholesky_inverse checks its result on the host, which would stall an accelerator.
    root = invert_triangular(factor)
    return root.mT @ root


def invert_triangular(factor: Tensor) -> Tensor:
    """Invert lower triangular matrices of shape (..., n, n)."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
