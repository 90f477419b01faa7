"""This module evaluates a result's scaled rows and curves as arrays, for figures and tables.

Several figures and tables show the same arrays, so they are cached for as long as the result lives.
A scaling function of two variables is called a surface, and is shown by its slices.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from torchscale.results.curve_arguments import find_part
from torchscale.results.predictions import Curve
from torchscale.results.result import Result

# The posterior's average of F is drawn if it is within this share of the range of F at the MAP.
_MOST_BLUR = 0.1

Function = TypeVar("Function", bound=Callable[..., Any])


class ScaledRows(NamedTuple):
    """ScaledRows hold rows of the table, as measured and in scaled variables, each of shape (N,).

    ``x``, ``y``, ``dy``, ``corrected`` and ``xh`` are as in ``Collapse``. ``residual`` and ``used``
    are the result's ``residuals`` and ``used``. ``h`` and ``xh`` are zero where the fit has none.
    """

    L: np.ndarray
    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray
    x: np.ndarray
    y: np.ndarray
    dy: np.ndarray
    corrected: np.ndarray
    residual: np.ndarray
    used: np.ndarray
    h: np.ndarray
    xh: np.ndarray


def _cache_by_result(function: Function) -> Function:
    """Cache a function of a result and of hashable arguments, without keeping the result alive."""
    caches: WeakKeyDictionary[Result, dict[tuple, Any]] = WeakKeyDictionary()

    @wraps(function)
    def cached(result: Result, *arguments: Any) -> Any:
        cache = caches.setdefault(result, {})
        if arguments not in cache:
            cache[arguments] = function(result, *arguments)
        return cache[arguments]

    return cached  # type: ignore[return-value]


def resolve_label(result: Result, observable: str | None) -> str:
    """Check the label of an observable, and return it. ``None`` means the only observable."""
    return result.data.observables[find_part(result.data, observable)]


@_cache_by_result
def scale_all_rows(result: Result) -> ScaledRows:
    """Return every row with its scaled variables, in the order of the table."""
    data, scaled = result.data, result.collapse()
    h = torch.zeros_like(data.L) if data.h is None else data.h
    xh = torch.zeros_like(data.L) if scaled.xh is None else scaled.xh
    measured = (data.L, data.T, data.A, data.dA)
    collapsed = (scaled.x, scaled.y, scaled.dy, scaled.corrected)
    columns = (*measured, *collapsed, result.residuals, result.used, h, xh)
    return ScaledRows(*(column.detach().numpy() for column in columns))


def select_rows(result: Result, label: str) -> ScaledRows:
    """Return the scaled rows of the observable with this label."""
    mask = result.data.observable.numpy() == result.data.observables.index(label)
    return ScaledRows(*(column[mask] for column in scale_all_rows(result)))


def is_surface(result: Result, label: str) -> bool:
    """Return whether an observable's scaling function has two arguments."""
    return bool(select_rows(result, label).xh.any())


def choose_slice(result: Result, label: str) -> tuple[float, float]:
    """Choose the x and the xh at which a surface is shown along the other variable.

    The x is 0, which is tc, if the fitted rows reach it, and else their median. The xh is the
    median of the largest size's positive xh, or failing those of its other nonzero ones. A median
    is rounded to two digits.
    """
    rows = select_rows(result, label)
    L, x, xh = rows.L[rows.used], rows.x[rows.used], rows.xh[rows.used]
    candidates = xh[(L.max() == L) & (xh != 0)]
    if len(candidates) == 0:
        candidates = xh
    if (candidates > 0).any():
        candidates = candidates[candidates > 0]
    at_x = 0.0 if x.min() <= 0 <= x.max() else _round_median(x)
    return at_x, _round_median(candidates)


def _round_median(values: np.ndarray) -> float:
    return float(f"{np.median(values):.2g}")


@_cache_by_result
def slice_rows(result: Result, label: str, along: str) -> ScaledRows:
    """Return the rows against one scaling variable, as ``x``, with the other's effect taken out.

    Each row moves by as much as F changes between its place and the slice, so it keeps its misfit.
    """
    rows = select_rows(result, label)
    if not is_surface(result, label):
        return rows
    x, xh = choose_slice(result, label)
    on_slice = (rows.x, xh) if along == "T" else (x, rows.xh)
    there = result.scaling_function(*on_slice, observable=label, at_map=True).mean.numpy()
    here = result.scaling_function(rows.x, rows.xh, observable=label, at_map=True).mean.numpy()
    if result._curves.condition_at_map(label).part.law.log_A:
        # The misfit of a fit of log A is a factor.
        moved = {name: getattr(rows, name) * there / here for name in ("y", "dy", "corrected")}
    else:
        moved = {name: getattr(rows, name) + there - here for name in ("y", "corrected")}
    return rows._replace(x=rows.x if along == "T" else rows.xh, **moved)


def _make_grid(result: Result, fitted: np.ndarray, count: int) -> np.ndarray:
    """Return up to twice ``count`` places across the fitted values of a scaling variable."""
    spaced = np.geomspace if result.law.log_x else np.linspace
    even = spaced(fitted.min(), fitted.max(), count)
    # An even grid alone would miss the peak of a wide window, where the rows are dense.
    quantiles = np.quantile(np.unique(fitted), np.linspace(0, 1, count))
    return np.unique([even, quantiles])


def evaluate_term(result: Result, n: int, label: str, at_map: bool, x: Any, xh: Any) -> Curve:
    """Evaluate the scaling function if n is 0, and otherwise the correction term f_n."""
    if n == 0:
        return result.scaling_function(x, xh, observable=label, at_map=at_map)
    return result.correction(n, x, xh, observable=label, at_map=at_map)


@_cache_by_result
def evaluate_across_rows(
    result: Result, n: int, label: str, at_map: bool, along: str = "T"
) -> Curve:
    """Evaluate a term across the fitted rows. For a surface, return its slice along T or h."""
    rows = select_rows(result, label)
    if not is_surface(result, label):
        x = _make_grid(result, rows.x[rows.used], 150)
        return evaluate_term(result, n, label, at_map, x, None)
    at_x, at_xh = choose_slice(result, label)
    grid = _make_grid(result, (rows.x if along == "T" else rows.xh)[rows.used], 50)
    places = (grid, at_xh) if along == "T" else (at_x, grid)
    curve = evaluate_term(result, n, label, at_map, *places)
    return Curve(torch.from_numpy(grid), curve.mean, curve.sd)


def is_blurred(result: Result, label: str) -> bool:
    """Return whether the posterior's average of F would miss the points, as scaled at the MAP.

    That happens when the scale of x or of y is uncertain by a large factor, as is usual for BKT.
    Figures then draw F at the MAP. They always do for a surface, whose rows are moved to their
    slice at the MAP.
    """
    if is_surface(result, label):
        return True
    average = evaluate_across_rows(result, 0, label, False)
    at_map = evaluate_across_rows(result, 0, label, True)
    blur = (average.mean - at_map.mean).abs() + (average.sd - at_map.sd)
    # Written with "not", the comparison also counts NaN as blurred.
    return not float(blur.mean()) <= _MOST_BLUR * float(np.ptp(at_map.mean.numpy()))
