"""This module draws how the estimates change under the cuts and models of the stability scan."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchscale.errors import InputError
from torchscale.output import canvas
from torchscale.output.posterior_plots import choose_names
from torchscale.results.records import Refit
from torchscale.results.result import Result

# The colour of each kind of refit.
_COLOURS = {
    "chosen": "black",
    "sizes": canvas.ACCENTS[0],
    "window": canvas.ACCENTS[1],
    "wider": "0.5",
    "mode": canvas.ACCENTS[3],
    "model": canvas.ACCENTS[2],
}
# Another model is shown if it has weight, or log odds above this, up to a number of models.
_PLAUSIBLE_LOG_ODDS, _MOST_MODELS = -10.0, 6
# A panel reaches at most so many total errors to each side of the estimate.
_WIDEST_VIEW = 8.0
# Labels are cut to this length. That of a member can be long, with a strength for each system.
_LONGEST_LABEL = 70


def plot_stability(
    result: Result, figure: Any = None, *, names: Sequence[str] | None = None
) -> Figure:
    """Draw each refit's estimate and sd, over bands of the result's sd and total error.

    The refits drop small sizes, narrow the window, or use another plausible model. An arrow
    stands for an estimate beyond the view.

    Args:
        result: A fit that was made with the stability scan.
        figure: An empty figure or subfigure to fill; by default a new one.
        names: The quantities to show; by default the critical point and the exponents.
    """
    if len(result.stability) < 2:
        raise InputError("this result has no refits to plot; fit with the scan")
    names = choose_names(result, names)
    refits = _choose_refits(result.stability)
    if figure is None:
        width = min(canvas.PAGE, 2.4 + 1.4 * len(names))
        figure = canvas.new_figure(width, 1.1 + 0.16 * len(refits))
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for ax, name in zip(panels, names, strict=True):
        _draw_panel(canvas.styled(ax), result, name, refits)
        ax.tick_params(axis="y", length=0)
        ax.tick_params(axis="x", labelsize=canvas.SMALL_SIZE, labelrotation=45)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4, 5, 10]))
        canvas.label_parameter(ax.xaxis, result, name)
    labels = [_label_refit(refit) for refit in refits]
    panels[0].set_yticks(range(len(refits)), labels, size=canvas.SMALL_SIZE, **canvas.AS_TEXT)
    panels[0].set_ylim(len(refits) - 0.4, -0.6)
    figure.align_xlabels()
    return figure


def _choose_refits(refits: Sequence[Refit]) -> list[Refit]:
    """Return the refits to show, kind by kind. Of the other models, only the best are shown."""
    shown = []
    for kind in ("chosen", "sizes", "window", "wider", "mode"):
        shown += [refit for refit in refits if refit.kind == kind]
    models = [refit for refit in refits if refit.kind == "model"]
    models.sort(key=lambda refit: -(refit.log_odds or 0.0))
    plausible = [m for m in models if m.weight or (m.log_odds or 0.0) > _PLAUSIBLE_LOG_ODDS]
    return shown + plausible[:_MOST_MODELS]


def _label_refit(refit: Refit) -> str:
    if refit.kind == "chosen":
        return f"best model: {refit.points} points"
    text = refit.label.replace(">=", "≥").replace("<=", "≤").replace(" and ", ", ")
    text = textwrap.shorten(text, _LONGEST_LABEL, placeholder=" ...")
    return text if refit.kind in ("model", "mode") else f"{text}: {refit.points} points"


def _draw_panel(ax: Axes, result: Result, name: str, refits: list[Refit]) -> None:
    """Draw one quantity, with a row for each refit that estimates it."""
    estimate = (result.parameters | result.derived)[name]
    centre, total = estimate.value, estimate.total or 0.0
    for reach, grey in ((total, "0.92"), (estimate.sd or 0.0, "0.82")):
        ax.axvspan(centre - reach, centre + reach, color=grey, linewidth=0, zorder=0)
    by_row = {
        row: refit.estimates[name] for row, refit in enumerate(refits) if name in refit.estimates
    }
    ends = [centre - total, centre + total]
    for value, sd in by_row.values():
        ends += [value - sd, value + sd]
    widest = _WIDEST_VIEW * total or np.inf
    low, high = canvas.pad_limits(np.clip(ends, centre - widest, centre + widest), 0.08)
    for row, (value, sd) in by_row.items():
        colour = _COLOURS[refits[row].kind]
        if low <= value <= high:
            ax.errorbar(value, row, xerr=sd, fmt="o", markersize=2.5, linewidth=0.8, color=colour)
        else:
            edge, arrow = (0.03, "<") if value < low else (0.97, ">")
            ax.plot(edge, row, arrow, ms=3.5, color=colour, transform=ax.get_yaxis_transform())
    ax.set_xlim(low, high)
