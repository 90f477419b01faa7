"""This module draws the data, the collapse, the corrections to scaling and the residuals.

Each public function draws on ``ax``, or on new Axes. A joint fit must be told the ``observable``
and the ``system`` to draw, where it has several. ``scaling_axes`` sets the limits and the titles.
"""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchscale.errors import InputError, describe_unknown_name
from torchscale.model.laws import StiffnessLaw
from torchscale.output import canvas, symbols
from torchscale.output.evaluated import (
    ScaledRows,
    choose_slice,
    evaluate_across_rows,
    is_blurred,
    is_surface,
    resolve_label,
    select_rows,
    slice_rows,
)
from torchscale.output.markers import add_legend, choose_curve_layer, draw_points, group_sizes
from torchscale.output.observable_names import name_observable
from torchscale.output.scaling_axes import (
    BEYOND_THE_FIT,
    label_x,
    pad_x_limits,
    set_view_in_x,
    set_view_in_y,
    show_labels,
    show_values,
    use_log_axis_if_wide,
)
from torchscale.results.predictions import Curve
from torchscale.results.result import Result, view_system

_CURVE_POINTS = 120
_DASHES = ("-", "--", ":")
# A size gets a fitted curve for each value of the other variable, unless there are more than this.
_MOST_LINES = 12
# A line of the legend above the residuals holds about so many characters.
_LEGEND_WIDTH = 44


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
    result, ax = view_system(result, system), canvas.ensure_axes(ax)
    label = resolve_label(result, observable)
    rows = select_rows(result, label)
    is_along_h = _scans_only_h(result)
    x = rows.h if is_along_h else rows.T
    entries = draw_points(ax, result, rows, x, rows.A, rows.dA)
    _draw_fitted_curves(ax, result, rows, label)
    set_view_in_x(ax, result, x)
    if is_along_h:
        use_log_axis_if_wide(ax, x)
    entries += _draw_jump(ax, result, rows, label) + _draw_critical_point(ax, result, rows)
    canvas.space_x_ticks(ax)
    set_view_in_y(ax, result, rows.A, rows.dA, rows.A)
    _label_columns(ax, result, label)
    show_labels(ax, result, label)
    add_legend(ax, result, entries)
    return ax


def _label_columns(ax: Axes, result: Result, label: str) -> None:
    """Label both axes with the names of the table's columns, as maths where that is possible."""
    provenance = result.data.provenance
    names = {"h": provenance.h_name} if _scans_only_h(result) else {"T": provenance.names[1]}
    names["A"] = name_observable(result, label)
    for axis, (role, name) in zip((ax.xaxis, ax.yaxis), names.items(), strict=True):
        maths = symbols.write_symbol(name)
        if maths is None:
            text = canvas.make_drawable(name)
            is_legible = bool(text.strip("? "))
            canvas.set_label(axis, text if is_legible else role, maths=False)
        elif role == "A":
            canvas.set_label(axis, f"${symbols.choose_column_symbols(result, label)['A']}$")
        else:
            canvas.set_label(axis, f"${maths}$")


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
    return _draw_collapse(view_system(result, system), ax, observable, along, corrected=False)


def plot_corrected(
    result: Result,
    ax: Axes | None = None,
    *,
    observable: str | None = None,
    system: str | None = None,
    along: str = "T",
) -> Axes:
    """Draw the collapse with the corrections to scaling subtracted, so all sizes should lie on F.

    The corrections and F are those of the best member, at the MAP. ``plot_collapse`` has the band
    of F over the whole pool.

    Args:
        result: The fit.
        ax: The matplotlib Axes to draw on; by default new ones, whose figure is ``ax.figure``.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
        along: The scaling variable to draw against, ``"T"`` or ``"h"``, if there are two. Each
            point is moved along the fitted surface to the value of the other that the legend names.
    """
    return _draw_collapse(view_system(result, system), ax, observable, along, corrected=True)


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
    result, ax = view_system(result, system), canvas.ensure_axes(ax)
    label = resolve_label(result, observable)
    ax.axhline(0.0, color="0.6", linewidth=0.5)
    orders = range(1, result.model.order + 1)
    at_map = is_blurred(result, label)
    curves = [evaluate_across_rows(result, n, label, at_map) for n in orders]
    for n, curve in zip(orders, curves, strict=True):
        colour = canvas.ACCENTS[(n - 1) % len(canvas.ACCENTS)]
        dashes = _DASHES[(n - 1) % len(_DASHES)]
        _draw_curve(ax, curve, colour, f"$f_{n}$", dashes)
    rows = select_rows(result, label)
    label_x(ax, result, rows)
    size = f"${symbols.choose_column_symbols(result)['L']} = {rows.L.min():g}$"
    name = f"correction $f_{'n' if len(curves) > 1 else 1}$ at {size}"
    if is_surface(result, label):
        held = symbols.strip_definition(symbols.write_h_label(result))
        name += f"\nand {held} = {choose_slice(result, label)[1]:g}"
    canvas.set_label(ax.yaxis, f"{name} (MAP)" if at_map else name)
    if len(curves) > 1:
        ax.legend(frameon=False, fontsize=canvas.TICK_SIZE)
    show_labels(ax, result, label)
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
    result, ax = view_system(result, system), canvas.ensure_axes(ax)
    label = resolve_label(result, observable)
    rows = select_rows(result, label)
    ax.axhspan(-1.96, 1.96, color="0.93", linewidth=0, zorder=0)
    ax.axhline(0.0, color="0.5", linewidth=0.5)
    entries = draw_points(ax, result, rows, rows.x, rows.residual, None)
    reach = 1.08 * float(np.abs(np.nan_to_num(rows.residual)).max(initial=3.0))
    characters = sum(len(str(entry.get_label())) + 3 for entry in entries)
    lines = 1 + characters // _LEGEND_WIDTH
    ax.set_ylim(-reach, reach * (1.25 + 0.15 * lines))  # The legend needs room at the top.
    label_x(ax, result, rows)
    canvas.set_label(ax.yaxis, "leave-one-out residual / sd")
    show_labels(ax, result, label)
    add_legend(ax, result, entries, loc="upper center", ncols=math.ceil(len(entries) / lines))
    return ax


def _draw_collapse(
    result: Result, ax: Axes | None, observable: str | None, along: str, corrected: bool
) -> Axes:
    """Draw the collapse of one system, with the corrections subtracted if ``corrected``."""
    label = resolve_label(result, observable)
    if along not in ("T", "h"):
        raise InputError(describe_unknown_name("variable", along, ("T", "h")))
    if along == "h" and not (is_surface(result, label) or _scans_only_h(result)):
        raise InputError("this fit has no scaling variable in h to draw the collapse along")
    ax = canvas.ensure_axes(ax)
    # The corrections that are subtracted are the best member's. The other members divide the same
    # data between F and the corrections in other ways, so the pool's F would miss these points.
    at_map = corrected or is_blurred(result, label)
    rows = slice_rows(result, label, along)
    curve = evaluate_across_rows(result, 0, label, at_map, along)
    y = rows.corrected if corrected else rows.y
    entries = draw_points(ax, result, rows, rows.x, y, rows.dy)
    line = _draw_curve(ax, curve, "0.15", _name_scaling_function(result, label, along, at_map))
    line.set_zorder(choose_curve_layer(rows))

    low, high = pad_x_limits(result, rows.x[rows.used], BEYOND_THE_FIT)
    in_view = (rows.x >= low) & (rows.x <= high)
    label_x(ax, result, rows, in_view)
    if along == "h" or _scans_only_h(result):
        canvas.set_label(ax.xaxis, symbols.write_h_label(result))
        use_log_axis_if_wide(ax, rows.x[in_view])

    others = np.hstack([y[in_view], curve.low, curve.high])
    set_view_in_y(ax, result, y[rows.used], rows.dy[rows.used], others)
    y_title = symbols.write_y_label(result, label)
    if corrected and result.model.order:
        y_title += " $-$ corrections"
    # A name that is no symbol stands beside the letter A.
    if label and not symbols.write_symbol(label):
        y_title += f" ({canvas.escape_dollars(label)})"
    canvas.set_label(ax.yaxis, y_title)
    show_values(ax, result, label)
    add_legend(ax, result, [*entries, line])
    return ax


def _name_scaling_function(result: Result, label: str, along: str, at_map: bool) -> str:
    """Return the name of F in a legend. For a surface, it says where the slice lies."""
    if not is_surface(result, label):
        return "$F$ (MAP)" if at_map else "$F$"
    x, xh = choose_slice(result, label)
    if along == "T":
        return f"$F$ at {symbols.strip_definition(symbols.write_h_label(result))} = {xh:g}"
    return f"$F$ at {symbols.strip_definition(symbols.write_x_label(result))} = {x:g}"


def _scans_only_h(result: Result) -> bool:
    """Return whether the table has one T, so that h is the variable to draw against."""
    return bool(result.frames) and result.frames[0].scans_only_h


def _draw_curve(ax: Axes, curve: Curve, colour: str, name: str, dashes: str = "-") -> Line2D:
    """Draw a curve with its 95% band, and return its line."""
    ax.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.2, linewidth=0, zorder=1)
    return ax.plot(curve.x, curve.mean, color=colour, lw=0.9, ls=dashes, label=name, zorder=2)[0]


def _draw_fitted_curves(ax: Axes, result: Result, rows: ScaledRows, label: str) -> None:
    """Draw the fitted A of each size over its fitted range, at each value of the other variable.

    Where the sizes are drawn in bands, only the largest of each band gets curves.
    """
    x, other_variable = (rows.h, rows.T) if _scans_only_h(result) else (rows.T, rows.h)
    lines = []
    for group in group_sizes(result):
        members = rows.used & group.holds(rows.L)
        size = rows.L[members].max(initial=0.0)
        members &= size == rows.L
        held_values = np.unique(other_variable[members])
        if len(held_values) > _MOST_LINES:
            continue
        for value in held_values:
            fitted_x = np.unique(x[members & (other_variable == value)])
            count = _CURVE_POINTS // min(len(held_values), 4)
            lines.append(
                (size, value, np.quantile(fitted_x, np.linspace(0, 1, count)), group.colour)
            )
    if not lines:  # Scattered points form no curves.
        return

    # One prediction serves all curves.
    sizes, values, grids, colours = zip(*lines, strict=True)
    counts = [len(grid) for grid in grids]
    L = np.repeat(sizes, counts)
    held = np.repeat(values, counts)
    scanned = np.concatenate(grids)
    T, h = (held, scanned) if _scans_only_h(result) else (scanned, held)
    means = result.predict(L, T, None if result.data.h is None else h, observable=label).mean
    for grid, mean, colour in zip(grids, means.split(counts), colours, strict=True):
        ax.plot(grid, mean, color=colour, linewidth=0.7, zorder=choose_curve_layer(rows))


def _draw_jump(ax: Axes, result: Result, rows: ScaledRows, label: str) -> list[Line2D]:
    """Draw the line from which an infinite system's stiffness jumps to zero, under that law.

    Return the legend's entries, of which there are none under any other law.
    """
    process = result._curves.condition_at_map(label)
    law = process.part.law
    if not isinstance(law, StiffnessLaw):
        return []
    T = np.linspace(*canvas.pad_limits(rows.T), _CURVE_POINTS)
    return ax.plot(
        T, law.line(torch.from_numpy(T), process.p), ":", color="0.3", linewidth=0.8, label="jump"
    )


def _draw_critical_point(ax: Axes, result: Result, rows: ScaledRows) -> list[Line2D]:
    """Draw tc with the band of its total error, and return the legend's entries.

    The view widens for a critical point nearby. One that is so far off that the data would be lost
    is not drawn.
    """
    tc = result.parameters.get("tc")
    low, high = canvas.pad_limits(rows.T, 1.0)
    if tc is None or not low <= tc.value <= high:
        return []
    ends = tc.value + (tc.total or 0.0) * np.array([-1.0, 1.0])
    ax.set_xlim(canvas.pad_limits(np.append(rows.T, ends.clip(low, high))))
    ax.axvspan(*ends, color="0.88", linewidth=0, zorder=0)
    name = f"${symbols.write_parameter_symbol(result, 'tc')[0]}$"
    return [ax.axvline(tc.value, color="0.3", linestyle="--", linewidth=0.7, label=name, zorder=1)]
