"""Points with error bars, in ordered colours and a shape for each size."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchscale.output.canvas import AS_TEXT, SMALL_SIZE, beside_maths
from torchscale.output.evaluated import ScaledRows
from torchscale.output.symbols import column_symbols
from torchscale.results.result import Result

MOST_MARKERS = 3000
_CROWDED = 600
_LARGE = 1e6
_SHAPES = "osD^v<>ph*PX"
_SHAPES_OF_OBSERVABLES = "ox^+s*"  # few enough to be told apart at a glance
_BANDS_OF_SIZES = 8  # where there are more sizes than shapes


class SizeGroup(NamedTuple):
    """One size, or a band of sizes, and how it is drawn."""

    low: float
    high: float
    colour: Any
    shape: str

    @property
    def label(self) -> str:
        """For the legend."""
        if self.low == self.high:
            return _write_size(self.low, digits=6, large_digits=3)
        return "–".join(_write_size(end, digits=4, large_digits=2) for end in (self.low, self.high))

    def holds(self, L: np.ndarray) -> np.ndarray:
        """Which of these sizes are in the group."""
        return (self.low <= L) & (self.high >= L)


def _write_size(size: float, digits: int, large_digits: int) -> str:
    """Write a size. A count of parameters gets few digits, or the legend would hide the points."""
    if size < _LARGE:
        return f"{size:.{digits}g}"
    return f"{size:.{large_digits}g}".replace("e+0", "e").replace("e+", "e")


def size_groups(result: Result) -> list[SizeGroup]:
    """From light to dark, so that the largest size stands out. All figures of a fit share them."""
    sizes = result.data.sizes
    bands = np.array_split(sizes, len(sizes) if len(sizes) <= len(_SHAPES) else _BANDS_OF_SIZES)
    colours = colormaps["viridis"](np.linspace(0.88, 0.0, len(bands)))
    return [
        SizeGroup(band[0], band[-1], tuple(colour), shape)
        for band, colour, shape in zip(bands, colours, _SHAPES, strict=False)
    ]


def curve_layer(rows: ScaledRows) -> int:
    """A curve lies beneath the points, unless there are so many that they would hide it."""
    return 2 if len(rows.L) <= _CROWDED else 4


def draw_points(
    ax: Axes,
    result: Result,
    rows: ScaledRows,
    x: np.ndarray,
    y: np.ndarray,
    dy: np.ndarray | None,
    shape: str | None = None,
) -> list[Line2D]:
    """Draw the rows, hollow where they were not fitted, and return the legend's entries.

    Each size has a shape of its own, unless one ``shape`` is given for all.
    """
    shown = _thinned(ax, rows, np.isfinite(x) & np.isfinite(y))
    size = float(np.interp(shown.sum(), [150, _CROWDED, MOST_MARKERS], [3.0, 2.0, 1.2]))
    entries = []
    for group in size_groups(result):
        members = shown & group.holds(rows.L)
        style: dict[str, Any] = {"color": group.colour, "marker": shape or group.shape}
        style |= {"linestyle": "none", "markeredgewidth": 0.5, "markersize": size}
        for fitted in (False, True):
            if (own := members & (rows.used == fitted)).any():
                look = {"zorder": 3} if fitted else {"markerfacecolor": "none", "alpha": 0.6}
                errors = None if dy is None or not dy[own].any() else dy[own]
                ax.errorbar(x[own], y[own], errors, elinewidth=0.6, **style, **look)
        if members.any():
            style["markersize"] = 3.5
            entries.append(Line2D([], [], label=group.label, **style))
    if (shown & ~rows.used).any():
        hollow: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.5, "color": "0.4"}
        entries.append(Line2D([], [], ls="none", marker="o", ms=3.5, label="not fitted", **hollow))
    return entries


def draw_all_observables(ax: Axes, result: Result, rows: ScaledRows, y: np.ndarray) -> list[Line2D]:
    """Draw a number for each row of the table. In a joint fit, shapes tell its parts apart."""
    labels, index = [part.label for part in result.data.parts], result.data.part.numpy()
    if len(labels) == 1:
        return draw_points(ax, result, rows, rows.x, y, None)
    sizes, kinds = {}, []
    for at, (label, shape) in enumerate(zip(labels, cycle(_SHAPES_OF_OBSERVABLES))):
        own = np.where(index == at, y, np.nan)
        for entry in draw_points(ax, result, rows, rows.x, own, None, shape):
            entry.set_marker("_")
            entry.set_markeredgewidth(3.0)
            sizes[entry.get_label()] = entry
        name = f" {beside_maths(label)}"  # a legend would skip a name that begins with _
        kinds.append(Line2D([], [], ls="none", marker=shape, ms=3.5, color="0.4", label=name))
    return [*sizes.values(), *kinds]


def add_legend(ax: Axes, result: Result, entries: list[Any], **placement: Any) -> None:
    """A compact legend of sizes, where it covers least."""
    settings: dict[str, Any] = {"loc": "best", "ncols": 2 if len(entries) > 8 else 1} | placement
    ax.legend(
        handles=entries,
        title=f"${column_symbols(result)['L']}$",
        fontsize=SMALL_SIZE,
        title_fontsize=SMALL_SIZE + 1,
        edgecolor="none",
        framealpha=0.7,
        borderpad=0.2,
        borderaxespad=0.8,
        handlelength=1.2,
        handletextpad=0.3,
        labelspacing=0.25,
        columnspacing=0.7,
        **settings,
    )


def _thinned(ax: Axes, rows: ScaledRows, drawable: np.ndarray) -> np.ndarray:
    """A random part of a long table, which always holds its worst outliers. The plot says so."""
    count = int(drawable.sum())
    if count <= MOST_MARKERS:
        return drawable
    rank = np.random.default_rng(0).random(len(drawable))
    rank[np.argsort(-np.abs(np.nan_to_num(rows.residual)))[:10]] = -1.0
    rank[~drawable] = np.inf
    shown = np.zeros_like(drawable)
    shown[np.argsort(rank)[:MOST_MARKERS]] = True
    note = f"{MOST_MARKERS:,} of {count:,} points shown"
    ax.set_title(note, loc="right", fontsize=SMALL_SIZE, color="0.35", **AS_TEXT)
    return shown
