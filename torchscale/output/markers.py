"""This module draws the rows of a table as points with error bars, with a legend of the sizes.

The sizes get ordered colours and a shape each, which are the same in all figures of a fit.
"""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchscale.output.canvas import AS_TEXT, SMALL_SIZE, escape_dollars
from torchscale.output.evaluated import ScaledRows
from torchscale.output.symbols import choose_column_symbols
from torchscale.results.result import Result

MOST_MARKERS = 3000  # A figure shows only a random part of a longer table.
_KEPT_OUTLIERS = 10  # That part always holds so many of the worst residuals.
_CROWDED = 600  # More points than this would hide a curve beneath them.
_LARGE = 1e6  # From this size on, a legend writes fewer digits.
_SHAPES = "osD^v<>ph*PX"
_SHAPES_OF_OBSERVABLES = "ox^+s*"  # These are few enough to be told apart at a glance.
_BANDS_OF_SIZES = 8  # If there are more sizes than shapes, they are drawn in so many bands.


class SizeGroup(NamedTuple):
    """A SizeGroup is one size, or the band of sizes from ``low`` to ``high``, with its marker."""

    low: float
    high: float
    colour: Any
    shape: str

    @property
    def label(self) -> str:
        """Return the group's name in a legend."""
        if self.low == self.high:
            return _write_size(self.low, digits=6, large_digits=3)
        return "–".join(_write_size(end, digits=4, large_digits=2) for end in (self.low, self.high))

    def holds(self, L: np.ndarray) -> np.ndarray:
        """Return a mask of the sizes ``L`` that belong to the group."""
        return (self.low <= L) & (self.high >= L)


def _write_size(size: float, digits: int, large_digits: int) -> str:
    """Write a size. A count of parameters gets few digits, or the legend would hide the points."""
    if size < _LARGE:
        return f"{size:.{digits}g}"
    return f"{size:.{large_digits}g}".replace("e+0", "e").replace("e+", "e")


def group_sizes(result: Result) -> list[SizeGroup]:
    """Group a result's sizes, and colour them from light to dark so that the largest stands out."""
    sizes = result.data.sizes
    bands = np.array_split(sizes, len(sizes) if len(sizes) <= len(_SHAPES) else _BANDS_OF_SIZES)
    colours = colormaps["viridis"](np.linspace(0.88, 0.0, len(bands)))
    return [
        SizeGroup(band[0], band[-1], tuple(colour), shape)
        for band, colour, shape in zip(bands, colours, _SHAPES, strict=False)
    ]


def choose_curve_layer(rows: ScaledRows) -> int:
    """Return a curve's z-order: beneath the points, unless they are so many as to hide it."""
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
    shown = _thin_rows(ax, rows, np.isfinite(x) & np.isfinite(y))
    marker_size = float(np.interp(shown.sum(), [150, _CROWDED, MOST_MARKERS], [3.0, 2.0, 1.2]))
    entries = []
    for group in group_sizes(result):
        members = shown & group.holds(rows.L)
        style: dict[str, Any] = {"color": group.colour, "marker": shape or group.shape}
        style |= {"linestyle": "none", "markeredgewidth": 0.5, "markersize": marker_size}
        for fitted in (False, True):
            subset = members & (rows.used == fitted)
            if subset.any():
                look = {"zorder": 3} if fitted else {"markerfacecolor": "none", "alpha": 0.6}
                errors = None if dy is None or not dy[subset].any() else dy[subset]
                ax.errorbar(x[subset], y[subset], errors, elinewidth=0.6, **style, **look)
        if members.any():
            style["markersize"] = 3.5
            entries.append(Line2D([], [], label=group.label, **style))
    if (shown & ~rows.used).any():
        hollow: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.5, "color": "0.4"}
        entries.append(Line2D([], [], ls="none", marker="o", ms=3.5, label="not fitted", **hollow))
    return entries


def draw_all_observables(ax: Axes, result: Result, rows: ScaledRows, y: np.ndarray) -> list[Line2D]:
    """Draw a number for each row of the table, and return the legend's entries.

    In a joint fit, colours tell the sizes apart, and shapes the observables and the systems.
    """
    labels = [part.label for part in result.data.parts]
    if len(labels) == 1:
        return draw_points(ax, result, rows, rows.x, y, None)
    part_of_row = result.data.part.numpy()
    size_entries, part_entries = {}, []
    for index, (label, shape) in enumerate(zip(labels, cycle(_SHAPES_OF_OBSERVABLES))):
        y_of_part = np.where(part_of_row == index, y, np.nan)
        for entry in draw_points(ax, result, rows, rows.x, y_of_part, None, shape):
            entry.set_marker("_")
            entry.set_markeredgewidth(3.0)
            size_entries[entry.get_label()] = entry
        # The blank comes first because a legend would skip a name that begins with _.
        name = f" {escape_dollars(label)}"
        part_entries.append(
            Line2D([], [], ls="none", marker=shape, ms=3.5, color="0.4", label=name)
        )
    return [*size_entries.values(), *part_entries]


def add_legend(ax: Axes, result: Result, entries: list[Any], **placement: Any) -> None:
    """Add a compact legend of the sizes. Without a ``placement``, it goes where it covers least."""
    settings: dict[str, Any] = {"loc": "best", "ncols": 2 if len(entries) > 8 else 1} | placement
    ax.legend(
        handles=entries,
        title=f"${choose_column_symbols(result)['L']}$",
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


def _thin_rows(ax: Axes, rows: ScaledRows, is_finite: np.ndarray) -> np.ndarray:
    """Return a mask of the rows to draw, among those that are finite.

    Of a long table that is a random part, which always holds the worst outliers. A title on the
    Axes then says so.
    """
    count = int(is_finite.sum())
    if count <= MOST_MARKERS:
        return is_finite
    rank = np.random.default_rng(0).random(len(is_finite))
    rank[np.argsort(-np.abs(np.nan_to_num(rows.residual)))[:_KEPT_OUTLIERS]] = -1.0
    rank[~is_finite] = np.inf
    shown = np.zeros_like(is_finite)
    shown[np.argsort(rank)[:MOST_MARKERS]] = True
    note = f"{MOST_MARKERS:,} of {count:,} points shown"
    ax.set_title(note, loc="right", fontsize=SMALL_SIZE, color="0.35", **AS_TEXT)
    return shown
