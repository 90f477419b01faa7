"""This module has the drawing and printing that the paper's figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchscale.output.canvas import PAGE, SMALL_SIZE, TICK_SIZE, new_figure, styled
from torchscale.output.study_plot import draw_series, draw_truths
from torchscale.studies import Row


def panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """Make a grid of panels that is as wide as a page."""
    figure = new_figure(PAGE, height)
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for ax in axes.flat:
        styled(ax)
    return figure, axes


def letter(axes: np.ndarray, titles: Sequence[str] = ()) -> None:
    """Letter the panels; the first ones get the titles."""
    for index, ax in enumerate(axes.flat):
        title = titles[index] if index < len(titles) else ""
        ax.set_title(
            f"({chr(ord('a') + index)}) {title}", loc="left", fontsize=TICK_SIZE + 0.5, pad=3
        )


def pick(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    """Pick the rows that have these values."""
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def distinct(rows: Sequence[Row], name: str) -> list[Any]:
    """List the distinct values of a column, in the order of the grid."""
    return list(dict.fromkeys(row[name] for row in rows))


def draw_models(ax: Axes, rows: Sequence[Row], x: str, models: Sequence[str]) -> list[Any]:
    """Draw a series for each model over the true value, and return their handles."""
    draw_truths(ax, rows)
    return [
        draw_series(ax, pick(rows, model=model), x, index, len(models))
        for index, model in enumerate(models)
    ]


def draw_sizes(ax: Axes, L: Any, x: Any, y: Any, dy: Any = None, line: float = 0.0) -> None:
    """Draw points with a colour and a shape for each size, as the package's own figures do."""
    L, x, y = (np.asarray(column, dtype=float) for column in (L, x, y))
    sizes = np.unique(L)
    colours = colormaps["viridis"](np.linspace(0.88, 0.0, len(sizes)))
    for index, (size, colour) in enumerate(zip(sizes, colours, strict=True)):
        own = np.flatnonzero(size == L)
        own = own[np.argsort(x[own])]
        errors = None if dy is None else np.asarray(dy, dtype=float)[own]
        look = {"color": colour, "marker": "osD^v<>"[index % 7], "ms": 2.6, "markeredgewidth": 0}
        ax.errorbar(
            x[own], y[own], errors, lw=line, elinewidth=0.6, label=f"$L = {size:g}$", **look
        )


def legend(ax: Axes, **placement: Any) -> None:
    """Put a compact legend inside a panel."""
    ax.legend(fontsize=SMALL_SIZE, frameon=False, labelspacing=0.3, handlelength=1.5, **placement)


def method(grid: dict[str, Any]) -> str:
    """Say how the estimates of a config are made."""
    draws = grid["options"].get("draws", 1000)
    return f"HMC with {draws:,} draws" if draws else "MAP with Laplace errors"


def footnote(figure: Figure, text: str) -> None:
    """Say on the figure itself what its marks mean."""
    figure.supxlabel(text, fontsize=SMALL_SIZE, color="0.25")


def print_table(header: Sequence[str], lines: Sequence[Sequence[Any]]) -> None:
    """Print a table as Markdown, which also reads well in a terminal."""
    cells = [[str(cell) for cell in line] for line in (header, *lines)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for line in cells:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
    print()
