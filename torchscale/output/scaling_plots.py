"""Figures of the data and of the fitted functions. Each draws on ``ax``, or on new Axes.

A joint fit must be told the ``observable`` and the ``system`` to draw, where it has several.
"""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchscale.data.scaling_data import read_as_numbers
from torchscale.errors import InputError, unknown_name
from torchscale.model.laws import StiffnessLaw
from torchscale.output import canvas, symbols
from torchscale.output.evaluated import (
    ScaledRows,
    choose_slice,
    is_blurred,
    is_surface,
    label_of,
    rows_of,
    slice_rows,
    term,
)
from torchscale.output.markers import add_legend, curve_layer, draw_points, size_groups
from torchscale.output.observable_names import name_observable
from torchscale.results.notation import with_errors
from torchscale.results.predictions import Curve
from torchscale.results.quantity_kinds import split_off_observable
from torchscale.results.records import LEADING
from torchscale.results.result import Result, view_system

_CURVE_POINTS = 120
_MOST_LINES = 12  # of one size
_LOG_FROM, _LOG_H_FROM = 300.0, 30.0  # the ratio of the largest value to the smallest
_LOG_BOTH_FROM = 2.5  # the same where x is logarithmic, since a power law then looks straight
_BEYOND_THE_FIT = 0.35  # of the fitted range: how far a view widens for rows that were not fitted


def plot_data(
    result: Result,
    ax: Axes | None = None,
    *,
    observable: str | None = None,
    system: str | None = None,
) -> Axes:
    """Draw the measurements, the fitted curve of each size, and the critical point with its error.

    Args:
        result: The fit.
        ax: The matplotlib Axes to draw on; by default new ones, whose figure is ``ax.figure``.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
    """
    result, ax = view_system(result, system), canvas.axes_or_new(ax)
    label = label_of(result, observable)
    rows = rows_of(result, label)
    origin, is_along_h = result.data.provenance, _scans_only_h(result)
    x = rows.h if is_along_h else rows.T
    entries = draw_points(ax, result, rows, x, rows.A, rows.dA)
    _draw_fitted_curves(ax, result, rows, label)
    _set_view_in_x(ax, result, x)
    if is_along_h:
        _use_log_axis_if_wide(ax, x)
    entries += _draw_jump(ax, result, rows, label) + _draw_critical_point(ax, result, rows)
    canvas.space_x_ticks(ax)
    _fit_view_in_y(ax, result, rows.A, rows.dA, rows.A)
    names = {"h": origin.h_name} if is_along_h else {"T": origin.names[1]}
    names["A"] = name_observable(result, label)
    for axis, (role, name) in zip((ax.xaxis, ax.yaxis), names.items(), strict=True):
        maths, text = symbols.symbol(name), canvas.drawable(name)
        if maths and role == "A":
            maths = symbols.column_symbols(result, label)["A"]
        plain = text if text.strip("? ") else role
        canvas.set_label(axis, f"${maths}$" if maths else plain, maths=maths is not None)
    _name_observable(ax, result, label)
    add_legend(ax, result, entries)
    return ax


def plot_collapse(
    result: Result,
    ax: Axes | None = None,
    *,
    observable: str | None = None,
    system: str | None = None,
    along: str = "T",
) -> Axes:
    """Draw the scaled points, and the scaling function with its 95% band.

    The corrections to scaling remain in the points, so small sizes lie off the curve. The band
    includes the uncertainty of the parameters, unless the legend says MAP.

    Args:
        result: The fit.
        ax: The matplotlib Axes to draw on; by default new ones, whose figure is ``ax.figure``.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
        along: The scaling variable to draw against, ``"T"`` or ``"h"``, if there are two. Each
            point is moved along the fitted surface to the value of the other that the legend names.
    """
    return _collapse(view_system(result, system), ax, observable, along, corrected=False)


def plot_corrected(
    result: Result,
    ax: Axes | None = None,
    *,
    observable: str | None = None,
    system: str | None = None,
    along: str = "T",
) -> Axes:
    """Draw the collapse with the corrections to scaling subtracted, so all sizes should lie on F.

    Args:
        result: The fit.
        ax: The matplotlib Axes to draw on; by default new ones, whose figure is ``ax.figure``.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
        along: The scaling variable to draw against, ``"T"`` or ``"h"``, if there are two. Each
            point is moved along the fitted surface to the value of the other that the legend names.
    """
    return _collapse(view_system(result, system), ax, observable, along, corrected=True)


def plot_corrections(
    result: Result,
    ax: Axes | None = None,
    *,
    observable: str | None = None,
    system: str | None = None,
) -> Axes:
    """Draw each correction term f_n, as large as it is on the smallest size, with its 95% band.

    Args:
        result: The fit.
        ax: The matplotlib Axes to draw on; by default new ones, whose figure is ``ax.figure``.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
    """
    if result.model.order == 0:
        raise InputError("a model of order 0 has no correction terms to plot")
    result, ax = view_system(result, system), canvas.axes_or_new(ax)
    label = label_of(result, observable)
    ax.axhline(0.0, color="0.6", linewidth=0.5)
    orders = range(1, result.model.order + 1)
    at_map = is_blurred(result, label)
    curves = [term(result, n, label, at_map) for n in orders]
    for n, curve in zip(orders, curves, strict=True):
        colour = canvas.ACCENTS[(n - 1) % len(canvas.ACCENTS)]
        _draw_curve(ax, curve, colour, f"$f_{n}$", ("-", "--", ":")[(n - 1) % 3])
    rows = rows_of(result, label)
    label_x(ax, result, rows)
    size = f"${symbols.column_symbols(result)['L']} = {rows.L.min():g}$"
    name = f"correction $f_{'n' if len(curves) > 1 else 1}$ at {size}"
    if is_surface(result, label):
        held = symbols.h_label(result).partition(",  ")[0]
        name += f"\nand {held} = {choose_slice(result, label)[1]:g}"
    canvas.set_label(ax.yaxis, f"{name} (MAP)" if at_map else name)
    if len(curves) > 1:
        ax.legend(frameon=False, fontsize=canvas.TICK_SIZE)
    _name_observable(ax, result, label)
    return ax


def plot_residuals(
    result: Result,
    ax: Axes | None = None,
    *,
    observable: str | None = None,
    system: str | None = None,
) -> Axes:
    """Draw how far each point lies from what the others predict, in standard deviations.

    In a good fit, 95% of the points lie within the band, and no size shows a trend.

    Args:
        result: The fit.
        ax: The matplotlib Axes to draw on; by default new ones, whose figure is ``ax.figure``.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
    """
    result, ax = view_system(result, system), canvas.axes_or_new(ax)
    label = label_of(result, observable)
    rows = rows_of(result, label)
    ax.axhspan(-1.96, 1.96, color="0.93", linewidth=0, zorder=0)
    ax.axhline(0.0, color="0.5", linewidth=0.5)
    entries = draw_points(ax, result, rows, rows.x, rows.residual, None)
    reach = 1.08 * float(np.abs(np.nan_to_num(rows.residual)).max(initial=3.0))
    lines = 1 + sum(len(str(entry.get_label())) + 3 for entry in entries) // 44
    ax.set_ylim(-reach, reach * (1.25 + 0.15 * lines))  # room for the legend
    label_x(ax, result, rows)
    canvas.set_label(ax.yaxis, "leave-one-out residual / sd")
    _name_observable(ax, result, label)
    add_legend(ax, result, entries, loc="upper center", ncols=-(-len(entries) // lines))
    return ax


def _collapse(
    result: Result, ax: Axes | None, observable: str | None, along: str, corrected: bool
) -> Axes:
    label = label_of(result, observable)
    if along not in ("T", "h"):
        raise InputError(unknown_name("variable", along, ("T", "h")))
    if along == "h" and not (is_surface(result, label) or _scans_only_h(result)):
        raise InputError("this fit has no scaling variable in h to draw the collapse along")
    ax, at_map = canvas.axes_or_new(ax), is_blurred(result, label)
    rows, curve = slice_rows(result, label, along), term(result, 0, label, at_map, along)
    name = "$F$ (MAP)" if at_map else "$F$"
    if is_surface(result, label):
        x, xh = choose_slice(result, label)
        held = symbols.h_label(result) if along == "T" else symbols.x_label(result)
        name = f"$F$ at {held.partition(',  ')[0]} = {xh if along == 'T' else x:g}"
    y = rows.corrected if corrected else rows.y
    entries = draw_points(ax, result, rows, rows.x, y, rows.dy)
    entries.append(_draw_curve(ax, curve, "0.15", name))
    entries[-1].set_zorder(curve_layer(rows))
    low, high = _padded_x(result, rows.x[rows.used], _BEYOND_THE_FIT)
    in_view = (rows.x >= low) & (rows.x <= high)
    label_x(ax, result, rows, in_view)
    if along == "h" or _scans_only_h(result):
        canvas.set_label(ax.xaxis, symbols.h_label(result))
        _use_log_axis_if_wide(ax, rows.x[in_view])
    _fit_view_in_y(
        ax, result, y[rows.used], rows.dy[rows.used], np.hstack([y[in_view], curve.low, curve.high])
    )
    less = " $-$ corrections" if corrected and result.model.order else ""
    # A name that is no symbol stands beside the letter A.
    named = f" ({canvas.beside_maths(label)})" if label and not symbols.symbol(label) else ""
    canvas.set_label(ax.yaxis, symbols.y_label(result, label) + less + named)
    show_values(ax, result, label)
    add_legend(ax, result, entries)
    return ax


def _scans_only_h(result: Result) -> bool:
    return bool(result.frames) and result.frames[0].scans_only_h


def _use_log_axis_if_wide(ax: Axes, h: np.ndarray) -> None:
    if spans_decades(h):
        ax.set_xscale("log")
        ax.set_xlim(*np.exp(canvas.padded(np.log(h))))


def spans_decades(h: np.ndarray) -> bool:
    """Say whether values of a second variable are better shown on a logarithmic axis."""
    return bool(h.min() > 0 and h.max() > _LOG_H_FROM * h.min())


def show_values(ax: Axes, result: Result, label: str) -> None:
    """Write the critical point and the exponents of a collapse above it."""
    shown = [canvas.beside_maths(system)] if (system := _name_system(result)) else []
    for name, estimate in result.parameters.items():
        bare, own = split_off_observable(result, name)
        is_trivial = estimate.fixed and estimate.value == 0 and bare != "tc"
        if bare in LEADING and bare != "c3" and own in ("", label) and not is_trivial:
            total = estimate.total
            value = with_errors(estimate.value, total) if total else f"{estimate.value:.6g}"
            value = value.replace("-", "\N{MINUS SIGN}")
            shown.append(f"${symbols.parameter_symbol(result, name)[0]}$ = {value}")
    below = "\n" if ax.get_title("right") else ""  # which says that the points were thinned
    lines = [shown[:3], shown[3:]] if result.data.h is not None else [shown]
    title = "\n".join(",  ".join(line) for line in lines if line)
    ax.set_title(title + below, loc="left", fontsize=canvas.SMALL_SIZE)


def _draw_curve(ax: Axes, curve: Curve, colour: str, name: str, dashes: str = "-") -> Line2D:
    ax.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.2, linewidth=0, zorder=1)
    return ax.plot(curve.x, curve.mean, color=colour, lw=0.9, ls=dashes, label=name, zorder=2)[0]


def _draw_fitted_curves(ax: Axes, result: Result, rows: ScaledRows, label: str) -> None:
    """Over the fitted range of each size, or of the largest in each band of them, at each h."""
    x, other = (rows.h, rows.T) if _scans_only_h(result) else (rows.T, rows.h)
    lines = []
    for group in size_groups(result):
        members = rows.used & group.holds(rows.L)
        size = rows.L[members].max(initial=0.0)
        held = np.unique(other[members & (size == rows.L)])
        for value in held if len(held) <= _MOST_LINES else ():
            own = np.unique(x[members & (size == rows.L) & (other == value)])
            grid = np.quantile(own, np.linspace(0, 1, _CURVE_POINTS // min(len(held), 4)))
            lines.append((size, value, grid, group.colour))
    if not lines:  # scattered points form no curves
        return
    sizes, values, grids, colours = zip(*lines, strict=True)
    counts = [len(grid) for grid in grids]
    L, held, scanned = np.repeat(sizes, counts), np.repeat(values, counts), np.concatenate(grids)
    T, h = (held, scanned) if _scans_only_h(result) else (scanned, held)
    means = result.predict(L, T, None if result.data.h is None else h, observable=label).mean
    for grid, mean, colour in zip(grids, means.split(counts), colours, strict=True):
        ax.plot(grid, mean, color=colour, linewidth=0.7, zorder=curve_layer(rows))


def _draw_jump(ax: Axes, result: Result, rows: ScaledRows, label: str) -> list[Line2D]:
    """The line from which the stiffness of the infinite system jumps to zero."""
    process = result._curves.condition_at_map(label)
    if not isinstance(law := process.part.law, StiffnessLaw):
        return []
    T = np.linspace(*canvas.padded(rows.T), _CURVE_POINTS)
    return ax.plot(
        T, law.line(torch.from_numpy(T), process.p), ":", color="0.3", linewidth=0.8, label="jump"
    )


def _draw_critical_point(ax: Axes, result: Result, rows: ScaledRows) -> list[Line2D]:
    """The view widens for a critical point nearby, but not so far as to lose the data."""
    tc = result.parameters.get("tc")
    low, high = canvas.padded(rows.T, 1.0)
    if tc is None or not low <= tc.value <= high:
        return []
    ends = tc.value + (tc.total or 0.0) * np.array([-1.0, 1.0])
    ax.set_xlim(canvas.padded(np.append(rows.T, ends.clip(low, high))))
    ax.axvspan(*ends, color="0.88", linewidth=0, zorder=0)
    name = f"${symbols.parameter_symbol(result, 'tc')[0]}$"
    return [ax.axvline(tc.value, color="0.3", linestyle="--", linewidth=0.7, label=name, zorder=1)]


def label_x(ax: Axes, result: Result, rows: ScaledRows, in_view: np.ndarray | None = None) -> None:
    """Make the x axis that of the scaling variable, over the fitted rows or those ``in_view``."""
    _set_view_in_x(ax, result, rows.x[rows.used if in_view is None else in_view])
    canvas.set_label(ax.xaxis, symbols.x_label(result))


def _set_view_in_x(ax: Axes, result: Result, x: np.ndarray) -> None:
    if result.law.log_x:
        ax.set_xscale("log")
    ax.set_xlim(_padded_x(result, x))


def _padded_x(result: Result, x: np.ndarray, share: float = 0.05) -> tuple[float, float]:
    if not result.law.log_x:
        return canvas.padded(x, share)
    low, high = np.exp(canvas.padded(np.log(x), share))
    return low, high


def _fit_view_in_y(
    ax: Axes, result: Result, y: np.ndarray, dy: np.ndarray, others: np.ndarray
) -> None:
    """Hold the points ``y``, and what is near of the others. One wide band must not squash them."""
    widest = _LOG_BOTH_FROM if result.law.log_x else _LOG_FROM
    if (y > dy).all() and y.max() > widest * y.min():
        ax.set_yscale("log")
        ax.set_ylim(*np.exp(_view(np.log(np.append(y, y + dy)), np.log(others[others > 0]))))
    else:
        reach = np.minimum(dy, _BEYOND_THE_FIT * np.ptp(y))
        ax.set_ylim(_view(np.append(y - reach, y + reach), others))


def _view(values: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    low, high = canvas.padded(values, _BEYOND_THE_FIT)
    return canvas.padded(np.append(values, others[(others >= low) & (others <= high)]))


def _name_observable(ax: Axes, result: Result, label: str) -> None:
    names = [f"observable {label}"] if len(result.data.observables) > 1 else []
    if text := ", ".join(map(canvas.drawable, filter(None, [_name_system(result), *names]))):
        ax.set_title(text, loc="left", fontsize=canvas.TICK_SIZE, **canvas.AS_TEXT)


def _name_system(result: Result) -> str:
    label = result.data.systems[0]
    if not label:
        return ""
    link = " " if read_as_numbers((label,)) is None else " = "
    return f"{result.data.provenance.system_name}{link}{label}"
