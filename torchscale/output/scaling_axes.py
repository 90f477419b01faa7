"""This module sets the limits, the scales and the titles of figures of data and of collapses.

The limits follow the fitted rows, so that a wide error band or a row far outside the fit does not
squash them. An axis becomes logarithmic where its values span decades.
"""

import numpy as np
from matplotlib.axes import Axes

from torchscale.data.scaling_data import read_as_numbers
from torchscale.output import canvas, symbols
from torchscale.output.evaluated import ScaledRows
from torchscale.results.notation import with_errors
from torchscale.results.quantity_kinds import split_off_observable
from torchscale.results.records import LEADING
from torchscale.results.result import Result

# An axis is logarithmic if its largest value is more than so many times its smallest.
_LOG_Y_RATIO, _LOG_H_RATIO = 300.0, 30.0
# The y axis needs a smaller ratio if x is logarithmic, since a power law then looks straight.
_LOG_Y_RATIO_WITH_LOG_X = 2.5
# A view widens by up to this share of the fitted range, for rows that were not fitted.
BEYOND_THE_FIT = 0.35


def label_x(ax: Axes, result: Result, rows: ScaledRows, in_view: np.ndarray | None = None) -> None:
    """Make the x axis that of the scaling variable, over the fitted rows or those ``in_view``."""
    set_view_in_x(ax, result, rows.x[rows.used if in_view is None else in_view])
    canvas.set_label(ax.xaxis, symbols.write_x_label(result))


def set_view_in_x(ax: Axes, result: Result, x: np.ndarray) -> None:
    """Make the x axis hold these values. It is logarithmic if the law is one in log T."""
    if result.law.log_x:
        ax.set_xscale("log")
    ax.set_xlim(pad_x_limits(result, x))


def pad_x_limits(result: Result, x: np.ndarray, share: float = 0.05) -> tuple[float, float]:
    """Return limits that hold ``x``, with a margin of this share of its range as it is drawn."""
    if not result.law.log_x:
        return canvas.pad_limits(x, share)
    low, high = np.exp(canvas.pad_limits(np.log(x), share))
    return low, high


def spans_decades(h: np.ndarray) -> bool:
    """Return whether values of a second variable are better shown on a logarithmic axis."""
    return bool(h.min() > 0 and h.max() > _LOG_H_RATIO * h.min())


def use_log_axis_if_wide(ax: Axes, h: np.ndarray) -> None:
    """Make the x axis logarithmic if the values of a second variable on it span decades."""
    if spans_decades(h):
        ax.set_xscale("log")
        ax.set_xlim(*np.exp(canvas.pad_limits(np.log(h))))


def set_view_in_y(
    ax: Axes, result: Result, y: np.ndarray, dy: np.ndarray, others: np.ndarray
) -> None:
    """Make the y axis hold the points ``y`` with their errors, and those ``others`` that are near.

    The others are such things as the edges of a band, which must not squash the points.
    """
    ratio = _LOG_Y_RATIO_WITH_LOG_X if result.law.log_x else _LOG_Y_RATIO
    if (y > dy).all() and y.max() > ratio * y.min():
        ax.set_yscale("log")
        log_limits = _find_limits(np.log(np.append(y, y + dy)), np.log(others[others > 0]))
        ax.set_ylim(*np.exp(log_limits))
    else:
        reach = np.minimum(dy, BEYOND_THE_FIT * np.ptp(y))
        ax.set_ylim(_find_limits(np.append(y - reach, y + reach), others))


def _find_limits(values: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Return limits that hold all ``values``, and those of the ``others`` that lie near them."""
    low, high = canvas.pad_limits(values, BEYOND_THE_FIT)
    return canvas.pad_limits(np.append(values, others[(others >= low) & (others <= high)]))


def show_values(ax: Axes, result: Result, label: str) -> None:
    """Write the critical point and the exponents of a collapse above it."""
    shown = []
    if system := _name_system(result):
        shown.append(canvas.escape_dollars(system))
    for name, estimate in result.parameters.items():
        bare, observable = split_off_observable(result, name)
        if bare not in LEADING or bare == "c3" or observable not in ("", label):
            continue
        if estimate.fixed and estimate.value == 0 and bare != "tc":
            continue
        total = estimate.total
        value = with_errors(estimate.value, total) if total else f"{estimate.value:.6g}"
        value = value.replace("-", "\N{MINUS SIGN}")
        shown.append(f"${symbols.write_parameter_symbol(result, name)[0]}$ = {value}")
    # A second variable brings more parameters than one line holds.
    lines = [shown[:3], shown[3:]] if result.data.h is not None else [shown]
    title = "\n".join(",  ".join(line) for line in lines if line)
    if ax.get_title("right"):  # Keep above the note that the points were thinned.
        title += "\n"
    ax.set_title(title, loc="left", fontsize=canvas.SMALL_SIZE)


def show_labels(ax: Axes, result: Result, label: str) -> None:
    """Write above a figure which system and observable of a joint fit it shows."""
    names = []
    if system := _name_system(result):
        names.append(system)
    if len(result.data.observables) > 1:
        names.append(f"observable {label}")
    if names:
        title = ", ".join(map(canvas.make_drawable, names))
        ax.set_title(title, loc="left", fontsize=canvas.TICK_SIZE, **canvas.AS_TEXT)


def _name_system(result: Result) -> str:
    """Name a result's system, as in "model A" or "q = 3", or return "" if it has no label."""
    label = result.data.systems[0]
    if not label:
        return ""
    link = " " if read_as_numbers((label,)) is None else " = "
    return f"{result.data.provenance.system_name}{link}{label}"
