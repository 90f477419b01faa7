"""A result's curves as arrays. Several figures and tables show each, so they are kept."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from torchscale.results.curve_arguments import find_part
from torchscale.results.predictions import Curve
from torchscale.results.result import Result

_MOST_BLUR = 0.1  # of the range of F

Function = TypeVar("Function", bound=Callable[..., Any])


class ScaledRows(NamedTuple):
    """Rows of the table, as measured and in the scaled variables of ``Collapse``."""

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
    h: np.ndarray  # zero where the table has none, and so is the next
    xh: np.ndarray


def _kept_with_the_result(function: Function) -> Function:
    kept: WeakKeyDictionary[Result, dict[tuple, Any]] = WeakKeyDictionary()

    @wraps(function)
    def cached(result: Result, *arguments: Any) -> Any:
        own = kept.setdefault(result, {})
        if arguments not in own:
            own[arguments] = function(result, *arguments)
        return own[arguments]

    return cached  # type: ignore[return-value]


def label_of(result: Result, observable: str | None) -> str:
    """The label of the observable that is meant, which a joint fit must be told."""
    return result.data.observables[find_part(result.data, observable)]


@_kept_with_the_result
def all_rows(result: Result) -> ScaledRows:
    """Every row, in the order of the table."""
    data, scaled = result.data, result.collapse()
    columns = (data.L, data.T, data.A, data.dA, scaled.x, scaled.y, scaled.dy, scaled.corrected)
    of_h = [torch.zeros_like(data.L) if c is None else c for c in (data.h, scaled.xh)]
    every = (*columns, result.residuals, result.used, *of_h)
    return ScaledRows(*(column.detach().numpy() for column in every))


def rows_of(result: Result, label: str) -> ScaledRows:
    """The rows of one observable."""
    own = result.data.observable.numpy() == result.data.observables.index(label)
    return ScaledRows(*(column[own] for column in all_rows(result)))


def is_surface(result: Result, label: str) -> bool:
    """Say whether an observable's scaling function has two arguments."""
    return bool(rows_of(result, label).xh.any())


def choose_slice(result: Result, label: str) -> tuple[float, float]:
    """Choose the x and the xh at which a surface is shown along the other variable.

    That is tc if the rows reach it, and the middle of the largest size's moduli of xh.
    """
    rows = rows_of(result, label)
    x, xh = rows.x[rows.used], rows.xh[rows.used]
    own = xh[(rows.L[rows.used] == rows.L[rows.used].max()) & (xh != 0)]
    own = own if len(own) else xh
    own = own[own > 0] if (own > 0).any() else own
    middle = np.median(own), np.median(x)
    rounded_xh, rounded_x = (float(f"{value:.2g}") for value in middle)
    return 0.0 if x.min() <= 0 <= x.max() else rounded_x, rounded_xh


@_kept_with_the_result
def slice_rows(result: Result, label: str, along: str) -> ScaledRows:
    """Give the rows against one scaling variable, as ``x``, with the other's effect taken out.

    Each row moves by as much as F changes between its place and the slice, so it keeps its misfit.
    """
    rows = rows_of(result, label)
    if not is_surface(result, label):
        return rows
    x, xh = choose_slice(result, label)
    on_slice = (rows.x, xh) if along == "T" else (x, rows.xh)
    there, here = (
        result.scaling_function(*place, observable=label, at_map=True).mean.numpy()
        for place in (on_slice, (rows.x, rows.xh))
    )
    if result.frames[result.data.observables.index(label)].is_logged:
        moved = {name: getattr(rows, name) * there / here for name in ("y", "dy", "corrected")}
    else:
        moved = {name: getattr(rows, name) + there - here for name in ("y", "corrected")}
    return rows._replace(x=rows.x if along == "T" else rows.xh, **moved)


def spread_over(result: Result, fitted: np.ndarray, count: int) -> np.ndarray:
    """Give up to twice ``count`` places across some values of a scaling variable."""
    # An even grid alone would miss the peak of a wide window, where the rows are dense.
    even = (np.geomspace if result.law.log_x else np.linspace)(fitted.min(), fitted.max(), count)
    return np.unique([even, np.quantile(np.unique(fitted), np.linspace(0, 1, count))])


def evaluate_term(result: Result, n: int, label: str, at_map: bool, x: Any, xh: Any) -> Curve:
    """Give the scaling function for n = 0, and else a correction."""
    if n == 0:
        return result.scaling_function(x, xh, observable=label, at_map=at_map)
    return result.correction(n, x, xh, observable=label, at_map=at_map)


@_kept_with_the_result
def term(result: Result, n: int, label: str, at_map: bool, along: str = "T") -> Curve:
    """Give a term across the fitted rows. Of a surface, that is its slice along T or along h."""
    rows = rows_of(result, label)
    if not is_surface(result, label):
        x = spread_over(result, rows.x[rows.used], 150)
        return evaluate_term(result, n, label, at_map, x, None)
    at_x, at_xh = choose_slice(result, label)
    grid = spread_over(result, (rows.x if along == "T" else rows.xh)[rows.used], 50)
    places = (grid, at_xh) if along == "T" else (at_x, grid)
    curve = evaluate_term(result, n, label, at_map, *places)
    return Curve(torch.from_numpy(grid), curve.mean, curve.sd)


def is_blurred(result: Result, label: str) -> bool:
    """Whether the posterior's average of F would miss the points, which are scaled at the MAP.

    That happens when the scale of x or of y is uncertain by a large factor, as is usual for BKT.
    The rows of a surface are moved to their slice at the MAP, so that is always drawn there.
    """
    if is_surface(result, label):
        return True
    average, at_map = (term(result, 0, label, at_map) for at_map in (False, True))
    blur = (average.mean - at_map.mean).abs() + (average.sd - at_map.sd)
    return not float(blur.mean()) <= _MOST_BLUR * float(np.ptp(at_map.mean.numpy()))
