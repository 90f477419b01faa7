"""This module writes a study's table as CSV, and draws its estimates against one of its labels.

The table has a row for each parameter of each fit. Its labels are the columns before ``parameter``,
which say what was varied between the fits.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from torchscale.errors import InputError, describe_unknown_name
from torchscale.output.canvas import (
    ACCENTS,
    PAGE,
    TICK_SIZE,
    make_drawable,
    new_figure,
    set_label,
    styled,
)
from torchscale.results.records import LEADING
from torchscale.results.text_tables import to_csv
from torchscale.studies.tidy_table import Row

_SEEDS = ("seed", "data_seed")
_SHAPES = "osD^v<>"
_MOST_IN_LEGEND = 24
_LOG_RATIO = 30  # The x axis is logarithmic if its values span at least this factor.


class Average(NamedTuple):
    """An Average summarises fits of one parameter that differ only in their seeds.

    Attributes:
        mean: The mean of their values.
        scatter: The standard deviation of their values, which is 0 for a single fit.
        error: The median of their total errors, which one wild fit does not move.
    """

    mean: float
    scatter: float
    error: float


def study_csv(rows: Sequence[Row]) -> str:
    """Write the table of a study as the text of a CSV file, with numbers in full precision.

    Args:
        rows: What ``study`` returned.
    """
    return to_csv(list(rows[0]), (list(row.values()) for row in rows))


def plot_study(
    rows: Sequence[Row], *, x: str | None = None, parameters: Sequence[str] | None = None
) -> Figure:
    """Draw a panel for each parameter, with a series for each combination of the other labels.

    Fits that differ only in their seeds are averaged: the bar is their median total error, and
    the band their scatter. A dashed line marks a known value.

    Args:
        rows: What ``study`` returned.
        x: The label on the horizontal axis; by default the one that takes most values, with numbers
            preferred to names.
        parameters: The parameters to show; by default the physical ones that were learned.

    Raises:
        InputError: There is no such label, or no estimate to show.
    """
    labels = list(takewhile(lambda name: name != "parameter", rows[0] if rows else ()))
    learned = [row for row in rows if row["value"] is not None and not row["fixed"]]
    names = _choose_parameters(learned, parameters)
    if x is not None and x not in labels:
        raise InputError(describe_unknown_name("label", x, labels))
    x = x or _choose_x_label(learned, labels)
    series_labels = _find_distinguishing_labels(learned, labels, x)
    places = _place_values(_list_distinct(learned, x))
    series = _group_rows(learned, series_labels)

    figure = new_figure(0.7 * PAGE, 0.9 + 1.6 * len(names))
    axes = [styled(ax) for ax in figure.subplots(len(names), sharex=True, squeeze=False).flat]
    _lay_out_x(axes[-1], x, places)
    for ax, name in zip(axes, names, strict=True):
        handles = []
        for index, members in enumerate(series.values()):
            placed_rows = [row | {x: places[row[x]]} for row in members if row["parameter"] == name]
            handles.append(draw_series(ax, placed_rows, x, index, len(series)))
        draw_truths(ax, (row for row in learned if row["parameter"] == name))
        set_label(ax.yaxis, make_drawable(name), maths=False)
    if 1 < len(series) <= _MOST_IN_LEGEND:
        add_series_legend(
            figure, handles, [_name_series(series_labels, key) for key in series], columns=2
        )
    return figure


def averages(rows: Iterable[Row], x: str) -> dict[Any, Average]:
    """Average the rows of one parameter at each value of the label ``x``, in rising order."""
    estimated = [row for row in rows if row["value"] is not None]
    by_place = {}
    for (place,), members in _group_rows(estimated, [x]).items():
        values = [row["value"] for row in members]
        errors = [row["total"] for row in members if row["total"] is not None]
        scatter = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
        error = float(np.median(errors)) if errors else 0.0
        by_place[place] = Average(float(np.mean(values)), scatter, error)
    return dict(sorted(by_place.items()))


def draw_series(ax: Axes, rows: Sequence[Row], x: str, index: int = 0, count: int = 1) -> Any:
    """Draw the averages of some rows, and return their handle for a legend.

    They are series number ``index`` of ``count``. The series are set a little apart, so that their
    bars do not hide each other. A marker is hollow where most fits could not determine the
    parameter.
    """
    points = averages(rows, x)
    places = np.array(list(points), dtype=float)
    mean, scatter, error = np.array(list(points.values())).reshape(-1, 3).T
    colour, shape = ACCENTS[index % len(ACCENTS)], _SHAPES[index % len(_SHAPES)]
    if scatter.any():
        ax.fill_between(
            places, mean - scatter, mean + scatter, color=colour, alpha=0.18, linewidth=0
        )
    fits = _group_rows(rows, [x])
    determined = [np.mean([row["determined"] for row in fits[(place,)]]) for place in points]
    is_vague = np.array(determined) < 0.5
    look: dict[str, Any] = {"color": colour, "marker": shape, "ms": 3.5, "markeredgewidth": 0.7}
    drawn = ax.errorbar(places, mean, error, linewidth=0.7, **look)
    hollow = ax.plot(
        places[is_vague], mean[is_vague], ls="none", markerfacecolor="white", zorder=3, **look
    )
    inches = (index - (count - 1) / 2) * min(0.04, 0.2 / count)
    for artist in (*drawn.get_children(), *hollow):
        artist.set_transform(ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans))
    return drawn.lines[0]


def draw_truths(ax: Axes, rows: Iterable[Row]) -> None:
    """Draw a dashed line at each known value among some rows."""
    for truth in sorted({row["truth"] for row in rows} - {None}):
        ax.axhline(truth, color="0.2", linestyle="--", linewidth=0.7, zorder=1)


def add_series_legend(figure: Figure, handles: list[Any], titles: list[str], columns: int) -> None:
    """Add one legend above all panels."""
    legend = figure.legend(
        handles,
        titles,
        loc="outside upper center",
        ncols=columns,
        fontsize=TICK_SIZE,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _choose_parameters(learned: list[Row], wanted: Sequence[str] | None) -> list[str]:
    """Check the names of the parameters to plot, and return them. ``None`` means the defaults."""
    present = _list_distinct(learned, "parameter")
    if not present:
        raise InputError("no fit of this study has an estimate to plot")
    if wanted is None:
        physical = [name for name in present if re.split(r"\W", name)[0] in LEADING]
        return [name for name in physical if "/" not in name] or present[:3]
    if not isinstance(wanted, list | tuple) or not wanted:
        raise InputError(f"parameters must be a list of names, not {wanted!r}")
    # A shortened grid may lack a parameter, such as c3, that the full one has.
    if unknown := [name for name in wanted if name not in (*present, *LEADING)]:
        raise InputError(describe_unknown_name("parameter", unknown[0], present))
    return [name for name in wanted if name in present] or _choose_parameters(learned, None)


def _list_distinct(rows: Iterable[Row], name: str) -> list[Any]:
    """Return the distinct values of a column, in the order in which they first appear."""
    return list(dict.fromkeys(row[name] for row in rows))


def _group_rows(rows: Iterable[Row], names: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    """Group the rows by the tuple of their values in some columns."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in names)].append(row)
    return groups


def _are_numbers(values: Iterable[Any]) -> bool:
    return all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)


def _choose_x_label(rows: list[Row], labels: list[str]) -> str:
    """Choose the label for the horizontal axis.

    In order of importance, it varies, is no seed, holds numbers, and takes many values.
    """

    def rank(name: str) -> tuple[bool, bool, bool, int]:
        values = _list_distinct(rows, name)
        return len(values) > 1, name not in _SEEDS, _are_numbers(values), len(values)

    return max(labels, key=rank)


def _find_distinguishing_labels(rows: list[Row], labels: list[str], x: str) -> list[str]:
    """Find few labels that, together with x, tell apart the fits that differ in more than seeds."""
    kept = [name for name in labels if name != x and name not in _SEEDS]
    count = len(_group_rows(rows, [x, *kept]))
    for name in list(kept):
        fewer = [other for other in kept if other != name]
        if len(_group_rows(rows, [x, *fewer])) == count:
            kept = fewer
    return kept


def _place_values(values: list[Any]) -> dict[Any, float]:
    """Return the place of each value on the axis: a number stands at its value, names in a row."""
    return dict(zip(values, values if _are_numbers(values) else range(len(values)), strict=True))


def _lay_out_x(ax: Axes, x: str, places: dict[Any, float]) -> None:
    """Label the x axis, and give it a tick for each name, or a scale that suits the numbers."""
    set_label(ax.xaxis, make_drawable(x), maths=False)
    if not _are_numbers(places):
        names = [make_drawable(str(name)) for name in places]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(names)) > 50 else {}
        ax.set_xticks(range(len(names)), names, parse_math=False, **slant)
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif min(places) > 0 and max(places) >= _LOG_RATIO * min(places):
        ax.set_xscale("log")


def _name_series(names: list[str], values: tuple[Any, ...]) -> str:
    """Name a series for the legend, by the values of its labels."""
    parts = (
        value if isinstance(value, str) else f"{name} {value}"
        for name, value in zip(names, values, strict=True)
        if value is not None
    )
    return ", ".join(map(make_drawable, parts))
