"""This module draws the figure of ``torchscale inspect``: the points as they were read."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchscale.data.readers.column import pick_evenly
from torchscale.data.readers.joining import Reading
from torchscale.data.rows import Values
from torchscale.results.notation import make_printable

_MOST_PANELS, _MOST_IN_LEGEND, _MOST_POINTS = 9, 12, 1000
# An axis is logarithmic if its largest value is more than so many times its smallest.
_LOG_AXIS_RATIO = 300.0


def plot_preview(reading: Reading) -> Figure:
    """Plot A against T for each size, with a panel for each set. If T is constant, use h or L."""
    panels: dict[str, dict[float, Values]] = {}
    for part, size, values in reading.split_into_curves():
        label = ", ".join(filter(None, (part.observable or reading.names[2], part.system)))
        panels.setdefault(label, {})[size] = values
    labels = list(panels)[:_MOST_PANELS]
    across = min(3, len(labels))
    down = math.ceil(len(labels) / across)
    figure = Figure(figsize=(4.6 * across, 3.5 * down), layout="constrained")
    if np.ptp(reading.values["T"]):
        x = "T"
    elif "h" in reading.values and np.ptp(reading.values["h"]):
        x = "h"
    else:
        x = "L"
    x_name = {"L": reading.names[0], "T": reading.names[1], "h": reading.h_name}[x]
    for number, label in enumerate(labels, 1):
        ax = figure.add_subplot(down, across, number)
        _draw(ax, panels[label], x)
        ax.set_xlabel(make_printable(x_name), parse_math=False)
        ax.set_ylabel(make_printable(label), parse_math=False)
    if len(panels) > len(labels):
        figure.suptitle(f"{len(labels)} of {len(panels)} sets")
    return figure


def _draw(ax: Axes, curves: dict[float, Values], x: str) -> None:
    """Draw the curve of each size against the column with the role ``x``."""
    colours = colormaps["viridis"](np.linspace(0.88, 0, len(curves)))
    for (size, values), colour in zip(curves.items(), colours, strict=True):
        line = values["h"] if x == "T" and "h" in values else np.zeros(len(values[x]))
        rows = pick_evenly(np.lexsort((values[x], line)), _MOST_POINTS)
        # matplotlib breaks a line at NaN, which keeps the line of each h apart.
        ends = np.flatnonzero(np.diff(line[rows])) + 1
        drawn = {r: np.insert(values[r][rows], ends, np.nan) for r in (x, "A", "dA") if r in values}
        abscissae, A, errors = drawn[x], drawn["A"], drawn.get("dA")
        ax.errorbar(abscissae, A, errors, fmt="o-", ms=2.5, lw=0.6, color=colour, label=f"{size:g}")
    for role, set_scale in ((x, ax.set_xscale), ("A", ax.set_yscale)):
        column = np.concatenate([values[role] for values in curves.values()])
        if column.min() > 0 and (role == "L" or column.max() > _LOG_AXIS_RATIO * column.min()):
            set_scale("log")
    if x != "L" and len(curves) <= _MOST_IN_LEGEND:
        ax.legend(title="L", fontsize=8, frameon=False)
