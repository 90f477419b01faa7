"""A result's curves as arrays. Several figures and tables show each, so they are kept."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from torchscale.results.predictions import Curve, find_part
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
    return ScaledRows(*(c.detach().numpy() for c in (*columns, result.residuals, result.used)))


def rows_of(result: Result, label: str) -> ScaledRows:
    """The rows of one observable."""
    own = result.data.observable.numpy() == result.data.observables.index(label)
    return ScaledRows(*(column[own] for column in all_rows(result)))


@_kept_with_the_result
def term(result: Result, n: int, label: str, at_map: bool) -> Curve:
    """The scaling function for n = 0, and else a correction, across the fitted rows."""
    rows = rows_of(result, label)
    fitted = rows.x[rows.used]
    # An even grid alone would miss the peak of a wide window, where the rows are dense.
    even = (np.geomspace if result.law.log_x else np.linspace)(fitted.min(), fitted.max(), 150)
    x = np.unique([even, np.quantile(np.unique(fitted), np.linspace(0, 1, 150))])
    if n == 0:
        return result.scaling_function(x, observable=label, at_map=at_map)
    return result.correction(n, x, observable=label, at_map=at_map)


def is_blurred(result: Result, label: str) -> bool:
    """Whether the posterior's average of F would miss the points, which are scaled at the MAP.

    That happens when the scale of x or of y is uncertain by a large factor, as is usual for BKT.
    """
    average, at_map = (term(result, 0, label, at_map) for at_map in (False, True))
    blur = (average.mean - at_map.mean).abs() + (average.sd - at_map.sd)
    return not float(blur.mean()) <= _MOST_BLUR * float(np.ptp(at_map.mean.numpy()))
