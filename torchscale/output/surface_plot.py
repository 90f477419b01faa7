"""This module draws a scaling function of two variables, as a surface with the points on it."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchscale.errors import InputError
from torchscale.output import canvas, symbols
from torchscale.output.evaluated import ScaledRows, is_surface, resolve_label, select_rows
from torchscale.output.markers import add_legend, group_sizes
from torchscale.output.scaling_axes import show_values, spans_decades
from torchscale.results.result import Result, view_system

# The mesh has so many lines along each variable.
_LINES = 25
# F is drawn where its sd is less than this share of the range of the points.
_KNOWN = 0.02
# The eye's elevation, and the range of its azimuth from an axis, in degrees.
_ELEVATION, _OBLIQUE = 24.0, (20.0, 70.0)


def plot_surface(
    result: Result, ax: Any = None, *, observable: str | None = None, system: str | None = None
) -> Any:
    """Draw F of both scaling variables at the MAP, with the points less their corrections.

    The mesh ends where the data no longer determine F.

    Args:
        result: A fit in which both T and h vary.
        ax: Axes that were made with ``projection="3d"``; by default new ones.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
    """
    result = view_system(result, system)
    label = resolve_label(result, observable)
    if not is_surface(result, label):
        raise InputError("this scaling function has one argument; plot_collapse draws it")
    if ax is None:
        ax = canvas.new_figure(1.3 * canvas.COLUMN, 3.8).add_subplot(projection="3d")
    elif ax.name != "3d":
        raise InputError('a surface needs axes that were made with projection="3d"')
    rows = select_rows(result, label)
    rows = ScaledRows(*(column[rows.used] for column in rows))
    is_log = spans_decades(rows.xh)
    depth = np.log10(rows.xh) if is_log else rows.xh
    axes = (np.linspace(axis.min(), axis.max(), _LINES) for axis in (rows.x, depth))
    x, mesh_depth = np.meshgrid(*axes, indexing="ij")
    xh = 10**mesh_depth if is_log else mesh_depth
    F = result.scaling_function(x, xh, observable=label, at_map=True)
    low, high = canvas.pad_limits(rows.corrected, 0.15)
    is_known = (F.sd < _KNOWN * np.ptp(rows.corrected)) & (F.mean > low) & (F.mean < high)
    mesh = np.where(is_known.numpy(), F.mean.numpy(), np.nan)
    ax.plot_wireframe(x, mesh_depth, mesh, color="0.55", linewidth=0.35)
    entries = []
    for group in group_sizes(result):
        members = group.holds(rows.L)
        if members.any():
            style = {"color": group.colour, "marker": group.shape, "markersize": 2.6, "ls": "none"}
            entries += ax.plot(
                rows.x[members], depth[members], rows.corrected[members], label=group.label, **style
            )

    subtracted = " $-$ corrections" if result.model.order else ""
    names = (
        symbols.write_x_label(result),
        symbols.write_h_label(result),
        symbols.write_y_label(result, label) + subtracted,
    )
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), names, strict=True):
        canvas.set_label(axis, name)
        axis.label.set_fontsize(canvas.TICK_SIZE)
        axis.set_major_locator(MaxNLocator(4, integer=is_log and axis is ax.yaxis))
        axis.labelpad = 0
    if is_log:
        ax.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"{10**power:.3g}"))
    ax.tick_params(labelsize=canvas.SMALL_SIZE, pad=0)
    ax.view_init(_ELEVATION, _choose_azimuth(rows.x, depth, rows.corrected))
    ax.set_box_aspect(None, zoom=0.88)
    show_values(ax, result, label)
    add_legend(ax, result, entries, loc="upper left")
    return ax


def _choose_azimuth(x: np.ndarray, depth: np.ndarray, height: np.ndarray) -> float:
    """Return the azimuth from which the surface rises away from the eye, and so hides nothing."""
    design = np.column_stack([x / np.ptp(x), depth / np.ptp(depth), np.ones_like(x)])
    along_x, along_depth, _ = np.linalg.lstsq(design, height, rcond=None)[0]
    quarter, angle = divmod(np.degrees(np.arctan2(-along_depth, -along_x)), 90)
    return float(90 * quarter + np.clip(angle, *_OBLIQUE))
