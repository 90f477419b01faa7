"""Marginal likelihoods of the composite kernel. They know nothing of physics."""

import math

import torch
from torch import Tensor

from torchscale.model.likelihoods.autograd import differentiable
from torchscale.model.likelihoods.correlated import predict_correlated, solve_correlated
from torchscale.model.likelihoods.dense import predict_dense, solve_dense
from torchscale.model.likelihoods.features import Basis, basis_of, harmonics_needed
from torchscale.model.likelihoods.fourier import predict_fourier, solve_fourier
from torchscale.model.likelihoods.problem import (
    Problem,
    Query,
    System,
    flatten_system,
    refill_system,
)

__all__ = ["Problem", "Query", "System", "gradients", "log_likelihood", "prediction"]

ALWAYS_DENSE = 130  # points; below this the Fourier form's fixed costs outweigh any saving
_NUMBERS_IN_THE_CACHE = 2**17  # matrix entries, or a megabyte; beyond that each costs more
MOST_DENSE = 8_000  # points, or features; one such matrix takes half a gigabyte


def log_likelihood(system: System) -> Tensor:
    """log N(y; 0, Sigma), shape (...), in whichever form is cheaper. Failures give -inf."""
    return differentiable(_solve, system)


@torch.no_grad()
def gradients(system: System) -> System:
    """Those of the log likelihood by each field. They need no autograd, which may be off."""
    found = _solve(system, True)[1]
    assert found is not None
    return found


@torch.no_grad()
def prediction(system: System, query: Query) -> tuple[Tensor, Tensor]:
    """For a system without a batch: the mean, (n,), and the variance or the covariance."""
    problem, covered = system.problems[query.index], [each.x1 for each in system.problems]
    # Nine lengthscales from the data the prior is back, so further places need no features.
    if not query.joint:  # which would correlate the places that land on one another
        reach = 9 * problem.lengthscales.max()
        query = query._replace(
            x1=query.x1.clamp(problem.x1.min() - reach, problem.x1.max() + reach)
        )
    covered[query.index] = torch.cat([problem.x1, query.x1.flatten()])
    bases = _bases_if_cheaper(system, covered)
    if bases is None:
        return predict_dense(system, query)
    if system.blocks:
        return predict_correlated(system, query, bases)
    return predict_fourier(problem, query, bases[0])


def _solve(system: System, with_gradients: bool) -> tuple[Tensor, System | None]:
    """Solve a batch; on the CPU, in parts whose matrices stay in the cache."""
    y, rows = system.problems[0].y, sum(system.counts)
    rows = rows if _is_always_dense(system) else min(rows, ALWAYS_DENSE)
    parts = min(math.ceil(len(y) * rows**2 / _NUMBERS_IN_THE_CACHE), len(y))
    fields = [field for field in flatten_system(system) if field is not None]
    is_batch = y.ndim == 2 and all(field.ndim > 1 and len(field) == len(y) for field in fields)
    if not (y.is_cpu and is_batch and parts > 1):
        return _solve_at_once(system, with_gradients)
    values, slopes = [], []
    for at in range(parts):
        own = slice(at * len(y) // parts, (at + 1) * len(y) // parts)
        part = [field if field is None else field[own] for field in flatten_system(system)]
        value, found = _solve_at_once(refill_system(system, part), with_gradients)
        values.append(value)
        slopes.append([] if found is None else flatten_system(found))
    whole = [None if each[0] is None else torch.cat(each) for each in zip(*slopes, strict=True)]
    return torch.cat(values), refill_system(system, whole) if with_gradients else None


def _solve_at_once(system: System, with_gradients: bool) -> tuple[Tensor, System | None]:
    bases = _bases_if_cheaper(system, [problem.x1 for problem in system.problems])
    if bases is None:
        return solve_dense(system, with_gradients)
    if system.blocks:
        return solve_correlated(system, with_gradients, bases)
    (problem,) = system.problems  # without blocks, nothing would link several
    return solve_fourier(problem, with_gradients, bases[0])


def _is_always_dense(system: System) -> bool:
    """Say whether there is a scatter, or a second axis, which would need thousands of features."""
    return any(p.xh is not None or p.scatter is not None for p in system.problems)


def _bases_if_cheaper(system: System, covered: list[Tensor]) -> list[Basis] | None:
    """Choose by the count of operations, which on an accelerator costs one read of a number."""
    if (points := sum(system.counts)) <= ALWAYS_DENSE or _is_always_dense(system):
        return None
    pairs = list(zip(system.problems, covered, strict=True))
    terms = system.problems[0].amplitudes.shape[-1]
    most = MOST_DENSE // (2 * terms * len(pairs))
    harmonics = [harmonics_needed(x1, problem.lengthscales, most) for problem, x1 in pairs]
    features = sum(terms * (2 * count + 1) for count in harmonics)
    # Nanoseconds for a value and its gradient, fitted to timings on one core.
    dense = 0.06 * points**3 + (8 + 4 * system.problems[0].lengthscales.shape[-1]) * points**2
    fourier = 0.06 * features**3 + 20 * features**2 + 40 * points * sum(harmonics) + 4e5
    for rows, _ in system.blocks:
        size = rows.shape[-1]
        fourier += rows.numel() * (0.2 * (features + size) ** 2 + 0.2 * size**2 + 15 * features)
    if dense < fourier and points <= MOST_DENSE:
        return None
    return [basis_of(p, count, x1) for (p, x1), count in zip(pairs, harmonics, strict=True)]
