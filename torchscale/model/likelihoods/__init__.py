"""This package computes the marginal likelihood of the composite kernel, and its predictions.

It knows nothing of physics: its input is a ``System`` of normalised points, from ``problem.py``.
The same density has three forms, each with hand-derived gradients. ``dense.py`` factorises the
whole covariance Sigma. ``fourier.py`` regresses on Fourier features, and ``correlated.py`` does so
when the noise comes in blocks. This module picks the cheapest form at each call.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchscale.model.likelihoods.autograd import solve_differentiably
from torchscale.model.likelihoods.correlated import predict_correlated, solve_correlated
from torchscale.model.likelihoods.dense import predict_dense, solve_dense
from torchscale.model.likelihoods.features import Basis, count_harmonics, make_basis
from torchscale.model.likelihoods.fourier import predict_fourier, solve_fourier
from torchscale.model.likelihoods.problem import (
    Problem,
    Query,
    System,
    flatten_system,
    refill_system,
)

__all__ = ["Problem", "Query", "System", "compute_gradients", "compute_log_likelihood", "predict"]

ALWAYS_DENSE = 130  # points; below this the Fourier form's fixed costs outweigh any saving
MOST_DENSE = 8_000  # points, or features; one such matrix takes half a gigabyte
_NUMBERS_IN_THE_CACHE = 2**17  # matrix entries, or a megabyte; beyond that each costs more
_OUT_OF_REACH = 9  # so many lengthscales from the data, a prediction is the prior's


def compute_log_likelihood(system: System) -> Tensor:
    """Compute log N(y; 0, Sigma) differentiably, with shape (...). It is -inf where that fails."""
    return solve_differentiably(_solve, system)


@torch.no_grad()
def compute_gradients(system: System) -> System:
    """Compute the gradient of the log likelihood by each field, as a system of the same form.

    This needs no autograd, so it also works where that is turned off.
    """
    _, gradients = _solve(system, with_gradients=True)
    assert gradients is not None
    return gradients


@torch.no_grad()
def predict(system: System, query: Query) -> tuple[Tensor, Tensor]:
    """Predict the n quantities of a query, from a system that has no batch axes.

    Returns:
        Their mean, shape (n,), and their variances, (n,), or their covariance, (n, n).
    """
    problem = system.problems[query.index]
    # Far places would need many features, and are moved in to where the prior already holds. That
    # cannot be done for a covariance, since it would correlate places that land on one another.
    if not query.joint:
        reach = _OUT_OF_REACH * problem.lengthscales.max()
        x1 = query.x1.clamp(problem.x1.min() - reach, problem.x1.max() + reach)
        query = query._replace(x1=x1)
    covered = [other.x1 for other in system.problems]
    covered[query.index] = torch.cat([problem.x1, query.x1.flatten()])
    bases = _make_bases_if_cheaper(system, covered)
    if bases is None:
        return predict_dense(system, query)
    if system.blocks:
        return predict_correlated(system, query, bases)
    return predict_fourier(problem, query, bases[0])


def _solve(system: System, with_gradients: bool) -> tuple[Tensor, System | None]:
    """Compute the log likelihood and any gradients. A large batch is solved piece by piece."""
    pieces = _count_pieces(system)
    if pieces <= 1:
        return _solve_at_once(system, with_gradients)
    fields, batch = flatten_system(system), len(system.problems[0].y)
    ends = [number * batch // pieces for number in range(pieces + 1)]
    values, flat_gradients = [], []
    for start, stop in pairwise(ends):
        piece = [None if field is None else field[start:stop] for field in fields]
        value, gradients = _solve_at_once(refill_system(system, piece), with_gradients)
        values.append(value)
        if gradients is not None:
            flat_gradients.append(flatten_system(gradients))
    if not with_gradients:
        return torch.cat(values), None
    joined = [
        None if of_field[0] is None else torch.cat(of_field)
        for of_field in zip(*flat_gradients, strict=True)
    ]
    return torch.cat(values), refill_system(system, joined)


def _count_pieces(system: System) -> int:
    """Count the pieces into which to cut a batch, so that their matrices stay in the CPU's cache.

    Only a batch with one axis, which every field has, can be cut.
    """
    y = system.problems[0].y
    if not y.is_cpu or y.ndim != 2:
        return 1
    fields = [field for field in flatten_system(system) if field is not None]
    if not all(field.ndim > 1 and len(field) == len(y) for field in fields):
        return 1
    rows = sum(system.counts)
    if not _is_always_dense(system):  # a larger system may take the Fourier form
        rows = min(rows, ALWAYS_DENSE)
    return min(math.ceil(len(y) * rows**2 / _NUMBERS_IN_THE_CACHE), len(y))


def _solve_at_once(system: System, with_gradients: bool) -> tuple[Tensor, System | None]:
    """Compute the log likelihood and any gradients of a whole batch, in the cheapest form."""
    bases = _make_bases_if_cheaper(system, [problem.x1 for problem in system.problems])
    if bases is None:
        return solve_dense(system, with_gradients)
    if system.blocks:
        return solve_correlated(system, with_gradients, bases)
    (problem,) = system.problems  # only blocks can link several problems
    return solve_fourier(problem, with_gradients, bases[0])


def _is_always_dense(system: System) -> bool:
    """Return whether there is a scatter, or a second axis, which needs thousands of features."""
    return any(p.xh is not None or p.scatter is not None for p in system.problems)


def _make_bases_if_cheaper(system: System, covered: list[Tensor]) -> list[Basis] | None:
    """Make each problem's Fourier features, or return ``None`` if the dense form is cheaper.

    ``covered`` has, for each problem, the values of x1 at which the features must hold. On an
    accelerator, the choice costs one read of a number for each problem.
    """
    points = sum(system.counts)
    if points <= ALWAYS_DENSE or _is_always_dense(system):
        return None
    pairs = list(zip(system.problems, covered, strict=True))
    terms = system.problems[0].amplitudes.shape[-1]
    most = MOST_DENSE // (2 * terms * len(pairs))
    harmonics = [count_harmonics(x1, problem.lengthscales, most) for problem, x1 in pairs]
    features = sum(terms * (2 * count + 1) for count in harmonics)
    # These are the nanoseconds for a value and its gradient, fitted to timings on one core.
    dense = 0.06 * points**3 + (8 + 4 * system.problems[0].lengthscales.shape[-1]) * points**2
    fourier = 0.06 * features**3 + 20 * features**2 + 40 * points * sum(harmonics) + 4e5
    for rows, _ in system.blocks:
        width = rows.shape[-1]
        fourier += rows.numel() * (0.2 * (features + width) ** 2 + 0.2 * width**2 + 15 * features)
    if dense < fourier and points <= MOST_DENSE:
        return None
    return [
        make_basis(problem, count, x1)
        for (problem, x1), count in zip(pairs, harmonics, strict=True)
    ]
