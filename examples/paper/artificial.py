"""Figures 1 and 2: estimates from the artificial sets against the precision of the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paper import panels
from paper.rule import correction_size, print_rule
from torchscale.data.artificial import artificial_data
from torchscale.output.study_plot import add_series_legend, averages
from torchscale.studies import Fit, Row, tabulate

SYMBOLS = {"tc": "$Z_c$", "c1": "$c_1$", "c2": "$c_2$", "c3": "$c_3$"}
TITLES = {
    1: "Set 1: a constant correction",
    2: "Set 2: a proportional correction",
    3: "Set 3: an observable with an exponent",
}


def figure1(grid: dict[str, Any], fits: list[Fit]) -> Figure:
    """Draw a column for each dimensionless set: an example of it, then Z_c, c1 and c3."""
    rows = tabulate(fits)
    kinds = panels.distinct(rows, "kind")
    figure, axes = panels.panels(4, len(kinds), 8.0)
    for column, kind in zip(axes.T, kinds, strict=True):
        own = panels.pick(rows, kind=kind)
        _example(column[0], kind, "A")
        for ax, name in zip(column[1:], ("tc", "c1", "c3"), strict=True):
            handles = _estimates(ax, own, name, "A")
        print_rule(own, "tc")
    panels.letter(axes, [TITLES[kind] for kind in kinds])
    return _explained(figure, grid, rows, handles)


def figure2(grid: dict[str, Any], fits: list[Fit]) -> Figure:
    """Draw the set that has an exponent c2: an example of it, then c2, Z_c and c1."""
    rows = tabulate(fits)
    figure, axes = panels.panels(2, 2, 5.0)
    _example(axes[0, 0], rows[0]["kind"], "B")
    for ax, name in zip(axes.flat[1:], ("c2", "tc", "c1"), strict=True):
        handles = _estimates(ax, rows, name, "B")
    panels.letter(axes, [TITLES[rows[0]["kind"]]])
    print_rule(rows, "c2")
    return _explained(figure, grid, rows, handles)


def _example(ax: Axes, kind: int, symbol: str) -> None:
    data = artificial_data(kind)
    panels.draw_sizes(ax, data.L, data.T, data.A, line=0.6)
    ax.set(xlabel="$Z$", ylabel=f"${symbol}$")
    panels.legend(ax)


def _estimates(ax: Axes, rows: list[Row], name: str, symbol: str) -> list[Any]:
    ax.set(xscale="log", xlabel=rf"$\delta {symbol}$", ylabel=SYMBOLS[name])
    models, own = panels.distinct(rows, "model"), panels.pick(rows, parameter=name)
    ax.axvline(correction_size(rows[0]["kind"]) / 10, color="0.4", linestyle=":", linewidth=0.8)
    handles = panels.draw_models(ax, own, "precision", models)
    precisions = panels.distinct(rows, "precision")
    ax.set_xlim(min(precisions) / 1.6, max(precisions) * 1.6)
    if name == "c3":
        ax.set_ylim(0, 2.5)
    elif own:
        _zoom(ax, own, models)
    return handles


def _zoom(ax: Axes, rows: list[Row], models: list[str]) -> None:
    """Narrow the view, since the bands of the noisiest sets would flatten the rest."""
    precisions = sorted(panels.distinct(rows, "precision"))
    edges = [rows[0]["truth"]]
    for model in models:
        for precision, point in averages(panels.pick(rows, model=model), "precision").items():
            whole = precision in (precisions[:-1] or precisions)
            reach = max(point.scatter, point.error) if whole else 0.0
            edges += [point.mean - reach, point.mean + reach]
    margin = 0.15 * np.ptp(edges)
    ax.set_ylim(min(edges) - margin, max(edges) + margin)


def _explained(figure: Figure, grid: dict[str, Any], rows: list[Row], handles: list[Any]) -> Figure:
    add_series_legend(figure, handles, panels.distinct(rows, "model"), len(handles))
    sets = len(panels.distinct(rows, "data_seed"))
    panels.footnote(
        figure,
        f"{panels.method(grid)}. Paper mode gets the true values as a start, the defaults no "
        f"guess. Data sets at each precision: {sets}.\nPoints: their mean, hollow if mostly not "
        "determined. Bands: their scatter. Bars: the median total error.\n"
        "Dashed: the true value. Dotted: noise of a tenth of the correction.",
    )
    return figure
