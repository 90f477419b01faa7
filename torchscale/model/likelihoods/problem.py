"""The inputs of a marginal likelihood, and the small tools that its forms share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchscale.data.covariance import BlockGroup

IGNORED = 1e30  # a variance that takes a point out of a fit


class Problem(NamedTuple):
    """y ~ N(0, sum_n amplitude_n^2 RBF_n(x1) RBF(xh) (x2 x2')^n + scatter + diag(variance)).

    Attributes:
        x1: Shape (..., N).
        x2: Shape (..., N); may be ``None`` when there is one term.
        y: Shape (..., N).
        variance: Independent noise, shape (..., N).
        amplitudes: Shape (..., terms).
        lengthscales: Shape (..., terms), or (..., 1) if the terms share one.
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
    """Independent processes whose noise may be correlated, within one or between them.

    Attributes:
        problems: One for each process. Their points are numbered one after another.
        blocks: Further noise. Together they hold every point once, or there are none. Their
            matrices have the leading dimensions of the problems.
    """

    problems: tuple[Problem, ...]
    blocks: tuple[BlockGroup, ...] = ()

    @property
    def counts(self) -> list[int]:
        """The points of each problem."""
        return [problem.y.shape[-1] for problem in self.problems]

    def column(self, name: str) -> Tensor:
        """A field of all the points."""
        return joined([getattr(problem, name) for problem in self.problems], -1)


def add_point_at_origin(system: System, index: int, y: Tensor | float, variance: float) -> System:
    """Give one process a further point, at the origin, after its others. ``y`` is (..., 1)."""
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
    blocks = [BlockGroup(torch.where(r >= row, r + 1, r), m) for r, m in system.blocks]
    if blocks:
        rows, matrices = blocks[0]
        zero = torch.zeros_like(matrices[..., :1, :1, :1])
        blocks.append(BlockGroup(torch.full_like(rows[:1, :1], row), zero))
    return System((*system.problems[:index], new, *system.problems[index + 1 :]), tuple(blocks))


def flatten_system(system: System) -> list[Tensor | None]:
    """List the fields of every problem, and then the matrices of the blocks."""
    vectors = [field for problem in system.problems for field in problem]
    return [*vectors, *(group.matrices for group in system.blocks)]


def refill_system(like: System, fields: Sequence[Any]) -> System:
    """Build a system of the form of ``like``, from fields in the order of ``flatten_system``."""
    width = len(Problem._fields)
    count = width * len(like.problems)
    problems = tuple(Problem(*fields[at : at + width]) for at in range(0, count, width))
    blocks = zip(like.blocks, fields[count:], strict=True)
    return System(problems, tuple(BlockGroup(old.rows, new) for old, new in blocks))


class Query(NamedTuple):
    """n quantities to predict of one process: the sum over j and m of weights[j, m] f_m(x1[j]).

    Attributes:
        index: Which process of the system.
        x1: Shape (J, n).
        weights: Shape (J, terms, n).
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


# Gives the value and, if asked, its gradient by each field of the system.
Solver = Callable[[System, bool], tuple[Tensor, System | None]]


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


def term_powers(problem: Problem) -> Tensor:
    """The power of x2 that each term carries, shape (..., terms, N)."""
    return powers(problem.y if problem.x2 is None else problem.x2, problem.amplitudes.shape[-1])


def by_x2(problem: Problem, x2_powers: Tensor, by_powers: Tensor) -> Tensor | None:
    """The gradient by x2, from that by each of its powers."""
    if problem.x2 is None:
        return None
    exponents = torch.arange(1, x2_powers.shape[-2], device=x2_powers.device)[:, None]
    return (by_powers[..., 1:, :] * x2_powers[..., :-1, :] * exponents).sum(-2)


def factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Give the lower Cholesky factor of a symmetric matrix, and whether that failed.

    The matrix is overwritten. LAPACK's routines for the upper factor are a fifth faster on small
    matrices.
    """
    info = matrix.new_empty(matrix.shape[:-2], dtype=torch.int32)
    upper, info = torch.linalg.cholesky_ex(matrix.mT, upper=True, out=(matrix.mT, info))
    return upper.mT, info.bool()


def invert_from_factor(factor: Tensor, failed: Tensor) -> Tensor:
    """Invert ``factor @ factor.mT``, which is meaningless, but no error, where it ``failed``.

    The factor may be overwritten.
    """
    if factor.device.type == "cpu":
        factor.diagonal(0, -2, -1).masked_fill_(failed.unsqueeze(-1), 1.0)
        return torch.cholesky_inverse(factor.mT, upper=True, out=factor.mT)
    # cholesky_inverse checks its result on the host, which would stall an accelerator.
    root = inverse_root(factor)
    return root.mT @ root


def inverse_root(factor: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
