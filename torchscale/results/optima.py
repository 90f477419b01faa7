"""Where a fitted law is best: the compute-optimal run, and the best T of a size.

Each is found on functions that are drawn from the posterior, so its error includes that of F.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.errors import AnalysisError, InputError
from torchscale.fitting.estimates import Estimate, write_with_interval
from torchscale.fitting.uncertainty import central_interval
from torchscale.inference.threads import one_thread
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.laws import ScalingLaw, law_name
from torchscale.results.predictions import NO_USABLE_DRAW, Curve, Curves, as_positive_number
from torchscale.results.records import Optimum

Compute = float | Callable[[Any, Any], Any]
USUAL_COMPUTE = 6.0  # operations for each parameter and token

_FUNCTIONS = 8  # that are drawn at each draw of the parameters
_STEP, _REACH, _WINDOW = 0.125, 25.0, 12  # the grid of log N, and the steps searched on each side
_LOG_D_REACH = 60.0
_PLACES = 41  # across the scaling variable, at which the best T is sought
_NEAR = 2.0  # e-folds around the largest size's optimum; further out, small sizes have no data
_CLEAR = 4.0  # noise levels by which both ends of a curve must be worse than its optimum


class ComputeOptimum(NamedTuple):
    """The run that reaches the lowest loss for a budget of compute.

    Attributes:
        N: The size of its model.
        D: Its tokens or steps.
        loss: Its loss, with the scatter between runs.
    """

    N: Estimate
    D: Estimate
    loss: Estimate

    def __str__(self) -> str:
        return ", ".join(f"{name} = {write_with_interval(e)}" for name, e in self._asdict().items())


def check_is_of_runs(law: type[ScalingLaw]) -> None:
    """Refuse a law that knows nothing of compute."""
    if not law.describes_runs:
        raise InputError(
            f"only the law loss has a compute-optimal run, and this is {law_name(law)}"
        )


@one_thread()
def find_compute_optima(
    curves: Curves, observable: str | None, budgets: Sequence[float], compute: Compute
) -> list[ComputeOptimum]:
    """Find the best run for each budget."""
    at_map = curves.at_map(observable)
    assert at_map.frame.bulk is not None
    log_N = math.log(at_map.frame.bulk.L) + np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
    log_D = np.array([_solve_for_tokens(at_map, log_N, budget, compute) for budget in budgets])
    N, D = torch.from_numpy(log_N).exp().expand(log_D.shape), torch.from_numpy(log_D).exp()
    generator, places = torch.Generator("cpu").manual_seed(0), []
    for process in curves.list_processes(observable):
        centres = _find_rough_optima(process, N, D).clamp(_WINDOW, len(log_N) - _WINDOW - 1)
        windows = centres[:, None] + torch.arange(-_WINDOW, _WINDOW + 1, device="cpu")
        drawn = _draw_functions(process, N.gather(1, windows), D.gather(1, windows), generator)
        if drawn.isfinite().all():
            places.append(windows[:, :1] + _locate_minima(drawn))
    if not places:
        raise AnalysisError(NO_USABLE_DRAW)
    steps, sizes, tokens = np.arange(len(log_N)), [], []
    for own_places, own_log_D in zip(torch.cat(places, -1).numpy(), log_D, strict=True):
        sizes.append(_estimate_from_logs(np.interp(own_places, steps, log_N)))
        tokens.append(_estimate_from_logs(np.interp(own_places, steps, own_log_D)))
    losses = curves.predict([e.value for e in sizes], [e.value for e in tokens], observable)
    return list(map(ComputeOptimum, sizes, tokens, _split_into_estimates(losses)))


def _find_rough_optima(process: Conditioned, N: Tensor, D: Tensor) -> Tensor:
    """Give the step at which each path, by rising N, is about lowest.

    Where the table's range of F holds no minimum, the two-term form says how far beyond it lies.
    """
    law, points = process.part.law, process.frame.points(N, D)
    scaled, (low, high) = law(points, process.p), process.scaled.x1.aminmax()
    by_trend = (scaled.log_scale + law.compute_trend(scaled.x1, process.p)).argmin(-1)
    first, last = ((scaled.x1 - end).abs().argmin(-1) for end in (high, low))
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
    low, high = (np.full_like(log_N, start + reach) for reach in (-_LOG_D_REACH, _LOG_D_REACH))
    for _ in range(50):
        middle = (low + high) / 2
        is_affordable = np.asarray(compute(np.exp(log_N), np.exp(middle))) <= budget
        low, high = np.where(is_affordable, middle, low), np.where(is_affordable, high, middle)
    if not (abs(low - start) < _LOG_D_REACH - 1).any():
        raise InputError(f"no run costs {budget:g}; compute(N, D) must rise with D, and reach that")
    return low


def _find_sign_of_optimum(process: Conditioned, fitted: Tensor) -> int:
    """Give 1 if most sizes have a minimum well within their range of T, -1 for a maximum, else 0.

    ``fitted`` holds the value of the fitted curve at each row of the process.
    """
    noise = process.residuals.noise
    sizes = [size == process.points.L for size in process.points.L.unique()]
    for sign in (1, -1):
        count = 0
        for rows in sizes:
            curve = sign * fitted[rows]  # by rising T
            count += bool(min(curve[0], curve[-1]) - curve.min() > _CLEAR * noise[rows].median())
        if 2 * count > len(sizes):
            return sign
    return 0


@one_thread()
def find_optima(curves: Curves, observable: str | None, sizes: Sequence[float]) -> list[Optimum]:
    """Find the T at which each size has its optimum. The list is empty if the curves have none."""
    at_map = curves.at_map(observable)
    fitted = curves.posterior.data.A[at_map.rows] - at_map.residuals.misfit
    if not (sign := _find_sign_of_optimum(at_map, fitted)):
        return []
    L = torch.tensor(sizes, dtype=torch.float64, device="cpu")[:, None].expand(-1, _PLACES)
    curves.check_not_far_below(L, observable)
    is_largest = at_map.points.L.max() == at_map.points.L
    best_row = (sign * fitted).where(is_largest, torch.inf).argmin()
    generator, logs = torch.Generator("cpu").manual_seed(0), []
    for process in curves.list_processes(observable):
        # In a law in log T, x1 is log T plus a term that depends on the size.
        shifts = process.part.law(
            process.frame.points(L[:, 0], torch.ones_like(L[:, 0])), process.p
        )
        centre, x1 = process.scaled.x1[best_row], process.scaled.x1
        low, high = (centre - _NEAR).maximum(x1.min()), (centre + _NEAR).minimum(x1.max())
        step, first = (high - low) / (_PLACES - 1), low - shifts.x1[:, None]
        T = (first + step * torch.arange(_PLACES, device="cpu")).exp()
        drawn = sign * _draw_functions(process, L, T, generator)
        if drawn.isfinite().all():
            logs.append(first + step * _locate_minima(drawn))
    if not logs:
        raise AnalysisError(NO_USABLE_DRAW)
    best = [_estimate_from_logs(own) for own in torch.cat(logs, -1).numpy()]
    values = _split_into_estimates(curves.predict(sizes, [e.value for e in best], observable))
    label = at_map.part.labels.label
    return [Optimum(*each, sign > 0, label) for each in zip(sizes, best, values, strict=True)]


def _draw_functions(
    process: Conditioned, L: Tensor, T: Tensor, generator: torch.Generator
) -> Tensor:
    """Draw the law along some paths of shape (paths, places), as (paths, functions, places)."""
    mean, covariance = process.predict_law(L.flatten(), T.flatten())
    own = covariance.view(*L.shape, *L.shape).diagonal(0, 0, 2).movedim(-1, 0)
    variances, axes = torch.linalg.eigh(own.nan_to_num(0.0, 0.0, 0.0))
    shape = (len(L), _FUNCTIONS, L.shape[1])
    white = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    return mean.view(L.shape)[:, None] + (white * variances.clamp_min(0).sqrt()[:, None]) @ axes.mT


def _locate_minima(functions: Tensor) -> Tensor:
    """Give the place of the least value along the last axis, refined by a parabola."""
    at = functions.argmin(-1, keepdim=True).clamp(1, functions.shape[-1] - 2)
    before, least, after = (functions.gather(-1, at + step) for step in (-1, 0, 1))
    shift = (before - after) / (2 * (before - 2 * least + after)).clamp_min(1e-300)
    return (at + shift.clamp(-1, 1)).squeeze(-1)


def _estimate_from_logs(logs: np.ndarray) -> Estimate:
    """Summarise draws of a logarithm by their median, with its error to first order."""
    value, (low, high) = math.exp(np.median(logs)), central_interval(logs)
    return Estimate(value, value * float(logs.std()), None, value, (math.exp(low), math.exp(high)))


def _split_into_estimates(curve: Curve) -> list[Estimate]:
    columns = (column.tolist() for column in (curve.mean, curve.sd, curve.low, curve.high))
    return [
        Estimate(mean, sd, None, mean, (low, high))
        for mean, sd, low, high in zip(*columns, strict=True)
    ]
