"""This module finds where a fitted law is best: the compute-optimal run, or a size's best T.

An optimum is located on each of many functions that are drawn from the posterior. So its error
includes the uncertainty of the scaling function F, as well as that of the parameters.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.errors import AnalysisError, InputError
from torchscale.fitting.estimates import Estimate, write_with_interval
from torchscale.fitting.uncertainty import find_central_interval
from torchscale.inference.threads import one_thread
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.laws import ScalingLaw, get_law_name
from torchscale.results.curve_arguments import as_positive_number
from torchscale.results.predictions import NO_USABLE_DRAW, Curve, Curves
from torchscale.results.records import Optimum

# The cost of a run: a factor on N D, or a function of N and D.
Compute = float | Callable[[Any, Any], Any]
USUAL_COMPUTE = 6.0  # Training takes so many operations for each parameter and token.

_FUNCTIONS_PER_DRAW = 8
# The grid of log N has this step, and reaches so far to each side of the table's median N.
_STEP, _REACH = 0.125, 25.0
# The best N is sought within so many steps to each side of a rough optimum.
_WINDOW = 12
# The bisection for log D starts so far to each side of the table's median D.
_LOG_D_REACH, _BISECTIONS = 60.0, 50
# The best T is sought at so many places across the scaling variable.
_PLACES = 41
# The places lie within so many e-folds of the largest size's optimum. Further out, the small sizes
# have no data.
_NEAR = 2.0
# An optimum is clear if both ends of the curve are worse than it by so many times the noise.
_CLEAR = 4.0

_OUT_OF_REACH = (
    "the best run lies too far from those in the table for the law to hold there. Train some "
    "small models for longer, until their loss levels off"
)


class ComputeOptimum(NamedTuple):
    """A ComputeOptimum describes the run that reaches the lowest loss for a budget of compute.

    Attributes:
        N: The size of the run's model.
        D: The number of its tokens or steps.
        loss: Its predicted loss, whose error includes the scatter between runs.
    """

    N: Estimate
    D: Estimate
    loss: Estimate

    def __str__(self) -> str:
        return ", ".join(f"{name} = {write_with_interval(e)}" for name, e in self._asdict().items())


def check_is_of_runs(law: type[ScalingLaw]) -> None:
    """Raise ``InputError`` unless the law describes training runs."""
    if not law.describes_runs:
        raise InputError(
            f"only the law loss has a compute-optimal run, and this is {get_law_name(law)}"
        )


def find_compute_optimum(
    curves: Curves, observable: str | None, budget: float, compute: Compute
) -> ComputeOptimum:
    """Find the run with the lowest loss for one budget."""
    (run,) = _find_best_runs(curves, observable, [budget], compute)
    (optimum,) = _add_losses(curves, observable, [run])
    if curves.mark_below_floor(optimum.N.value, optimum.D.value, observable).any():
        raise AnalysisError(_OUT_OF_REACH)
    return optimum


def trace_frontier(
    curves: Curves, observable: str | None, budgets: Sequence[float], compute: Compute
) -> dict[float, ComputeOptimum]:
    """Find the best run for each budget, and leave out those for which the law does not hold.

    It does not hold far below the fitted sizes, or where it predicts a loss below its own floor.
    """
    runs = _find_best_runs(curves, observable, budgets, compute)
    sizes, tokens = [N.value for N, _ in runs], [D.value for _, D in runs]
    below_floor = curves.mark_below_floor(sizes, tokens, observable).tolist()
    least_size = curves.find_least_size(observable)
    within_reach = {}
    for budget, (N, D), is_below_floor in zip(budgets, runs, below_floor, strict=True):
        if N.value >= least_size and not is_below_floor:
            within_reach[budget] = N, D
    if len(within_reach) < 2:
        raise AnalysisError(_OUT_OF_REACH)
    optima = _add_losses(curves, observable, list(within_reach.values()))
    return dict(zip(within_reach, optima, strict=True))


def _add_losses(
    curves: Curves, observable: str | None, runs: list[tuple[Estimate, Estimate]]
) -> list[ComputeOptimum]:
    """Complete each pair of N and D by the loss that it is predicted to reach."""
    sizes, tokens = zip(*runs, strict=True)
    losses = curves.predict([N.value for N in sizes], [D.value for D in tokens], observable)
    return list(map(ComputeOptimum, sizes, tokens, _split_into_estimates(losses)))


@one_thread()
def _find_best_runs(
    curves: Curves, observable: str | None, budgets: Sequence[float], compute: Compute
) -> list[tuple[Estimate, Estimate]]:
    """Find the N and the D with the lowest loss for each budget.

    The runs that use up one budget form a path, on which N rises and D falls. The optimum is first
    located as a fractional index along each path, and then converted to N and D.
    """
    at_map = curves.condition_at_map(observable)
    assert at_map.frame.bulk is not None
    log_N = math.log(at_map.frame.bulk.L) + np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
    log_D = np.array([_solve_for_tokens(at_map, log_N, budget, compute) for budget in budgets])
    N = torch.from_numpy(log_N).exp().expand(log_D.shape)
    D = torch.from_numpy(log_D).exp()

    generator = torch.Generator("cpu").manual_seed(0)
    minima = []
    for process in curves.list_processes(observable):
        centres = _find_rough_optima(process, N, D).clamp(_WINDOW, len(log_N) - _WINDOW - 1)
        windows = centres[:, None] + torch.arange(-_WINDOW, _WINDOW + 1, device="cpu")
        drawn = _draw_functions(process, N.gather(1, windows), D.gather(1, windows), generator)
        if drawn.isfinite().all():
            minima.append(windows[:, :1] + _locate_minima(drawn))
    if not minima:
        raise AnalysisError(NO_USABLE_DRAW)

    indices = np.arange(len(log_N))
    runs = []
    for path_minima, path_log_D in zip(torch.cat(minima, -1).numpy(), log_D, strict=True):
        size = _estimate_from_logs(np.interp(path_minima, indices, log_N))
        tokens = _estimate_from_logs(np.interp(path_minima, indices, path_log_D))
        runs.append((size, tokens))
    return runs


def _find_rough_optima(process: Conditioned, N: Tensor, D: Tensor) -> Tensor:
    """Return the index at which the loss is about lowest along each path.

    ``N`` and ``D`` have shape (paths, places), by rising N. The minimum is sought where the table
    covers the scaling variable. If it lies at an end of that range, the law's two-term form says
    how far beyond the end it is.
    """
    law = process.part.law
    scaled = law(process.frame.points(N, D), process.p)
    low, high = process.scaled.x1.aminmax()
    by_trend = (scaled.log_scale + law.compute_trend(scaled.x1, process.p)).argmin(-1)
    # The scaling variable falls along a path, so the path enters the table's range at its top.
    first = (scaled.x1 - high).abs().argmin(-1)
    last = (scaled.x1 - low).abs().argmin(-1)
    shares = torch.linspace(0, 1, _WINDOW, dtype=torch.float64, device="cpu")
    steps = (first[:, None] + shares * (last - first)[:, None]).round().long()
    means = process.predict_law(N.gather(1, steps).flatten(), D.gather(1, steps).flatten()).mean
    best = steps.gather(1, means.view(steps.shape).argmin(-1, keepdim=True)).squeeze(-1)
    is_beyond = ((best == first) & (by_trend < first)) | ((best == last) & (by_trend > last))
    return by_trend.where(is_beyond, best)


def _solve_for_tokens(
    process: Conditioned, log_N: np.ndarray, budget: float, compute: Compute
) -> np.ndarray:
    """Find by bisection the log D with which each size uses up the budget."""
    if not callable(compute):
        return math.log(budget / as_positive_number("compute", compute)) - log_N
    assert process.frame.bulk is not None
    start = math.log(process.frame.bulk.T)
    low = np.full_like(log_N, start - _LOG_D_REACH)
    high = np.full_like(log_N, start + _LOG_D_REACH)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_affordable = np.asarray(compute(np.exp(log_N), np.exp(middle))) <= budget
        low, high = np.where(is_affordable, middle, low), np.where(is_affordable, high, middle)
    if not (abs(low - start) < _LOG_D_REACH - 1).any():
        raise InputError(f"no run costs {budget:g}; compute(N, D) must rise with D, and reach that")
    return low


def _find_sign_of_optimum(process: Conditioned, fitted: Tensor) -> int:
    """Return 1 if most sizes have a clear minimum in T, -1 if most have a maximum, and else 0.

    ``fitted`` holds the value of the fitted curve at each row of the process.
    """
    noise = process.residuals.noise
    rows_by_size = [size == process.points.L for size in process.points.L.unique()]
    for sign in (1, -1):
        count = 0
        for rows in rows_by_size:
            curve = sign * fitted[rows]  # The rows of a size are sorted by T.
            depth = min(curve[0], curve[-1]) - curve.min()
            if depth > _CLEAR * noise[rows].median():
                count += 1
        if 2 * count > len(rows_by_size):
            return sign
    return 0


@one_thread()
def find_optima(curves: Curves, observable: str | None, sizes: Sequence[float]) -> list[Optimum]:
    """Find the T at which each size has its optimum. The list is empty if the curves have none."""
    at_map = curves.condition_at_map(observable)
    fitted = curves.posterior.data.A[at_map.rows] - at_map.residuals.misfit
    if not (sign := _find_sign_of_optimum(at_map, fitted)):
        return []
    L = torch.tensor(sizes, dtype=torch.float64, device="cpu")[:, None].expand(-1, _PLACES)
    curves.check_not_far_below(L, observable)
    is_largest = at_map.points.L.max() == at_map.points.L
    best_row = (sign * fitted).where(is_largest, torch.inf).argmin()
    generator = torch.Generator("cpu").manual_seed(0)
    best_log_T = []
    for process in curves.list_processes(observable):
        # In a law in log T, x1 is log T plus a term that depends on the size.
        at_unit_T = process.frame.points(L[:, 0], torch.ones_like(L[:, 0]))
        shifts = process.part.law(at_unit_T, process.p).x1
        x1 = process.scaled.x1
        low = (x1[best_row] - _NEAR).maximum(x1.min())
        high = (x1[best_row] + _NEAR).minimum(x1.max())
        step = (high - low) / (_PLACES - 1)
        first_log_T = low - shifts[:, None]
        T = (first_log_T + step * torch.arange(_PLACES, device="cpu")).exp()
        drawn = sign * _draw_functions(process, L, T, generator)
        if drawn.isfinite().all():
            best_log_T.append(first_log_T + step * _locate_minima(drawn))
    if not best_log_T:
        raise AnalysisError(NO_USABLE_DRAW)
    best_T = [_estimate_from_logs(draws) for draws in torch.cat(best_log_T, -1).numpy()]
    best_A = _split_into_estimates(curves.predict(sizes, [e.value for e in best_T], observable))
    label = at_map.part.labels.label
    return [
        Optimum(size, place, value, is_minimum=sign > 0, label=label)
        for size, place, value in zip(sizes, best_T, best_A, strict=True)
    ]


def _draw_functions(
    process: Conditioned, L: Tensor, T: Tensor, generator: torch.Generator
) -> Tensor:
    """Draw functions from the posterior of the law, independently along each of some paths.

    ``L`` and ``T`` have shape (paths, places), and the answer (paths, functions, places).
    """
    mean, covariance = process.predict_law(L.flatten(), T.flatten())
    within_paths = covariance.view(*L.shape, *L.shape).diagonal(0, 0, 2).movedim(-1, 0)
    variances, axes = torch.linalg.eigh(within_paths.nan_to_num(0.0, 0.0, 0.0))
    shape = (len(L), _FUNCTIONS_PER_DRAW, L.shape[1])
    white = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    return mean.view(L.shape)[:, None] + (white * variances.clamp_min(0).sqrt()[:, None]) @ axes.mT


def _locate_minima(functions: Tensor) -> Tensor:
    """Return the fractional index of the least value along the last axis, found by a parabola."""
    index = functions.argmin(-1, keepdim=True).clamp(1, functions.shape[-1] - 2)
    before, least, after = (functions.gather(-1, index + step) for step in (-1, 0, 1))
    shift = (before - after) / (2 * (before - 2 * least + after)).clamp_min(1e-300)
    return (index + shift.clamp(-1, 1)).squeeze(-1)


def _estimate_from_logs(logs: np.ndarray) -> Estimate:
    """Summarise draws of a logarithm by their median, with its error to first order."""
    value = math.exp(np.median(logs))
    low, high = find_central_interval(logs)
    return Estimate(value, value * float(logs.std()), None, value, (math.exp(low), math.exp(high)))


def _split_into_estimates(curve: Curve) -> list[Estimate]:
    """Make an estimate of each point of a curve."""
    columns = (column.tolist() for column in (curve.mean, curve.sd, curve.low, curve.high))
    return [
        Estimate(mean, sd, None, mean, (low, high))
        for mean, sd, low, high in zip(*columns, strict=True)
    ]
