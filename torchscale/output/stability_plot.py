"""The estimates against the cuts and the models of the scan."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchscale.errors import InputError
from torchscale.output import canvas
from torchscale.output.posterior_plots import chosen_names
from torchscale.results.records import Refit
from torchscale.results.result import Result

_KINDS = ("chosen", "sizes", "window", "wider", "mode", "model")
_COLOURS = dict(
    zip(_KINDS, ("black", *canvas.ACCENTS[:2], "0.5", *canvas.ACCENTS[3:1:-1]), strict=True)
)
_MOST_MODELS, _PLAUSIBLE_LOG_ODDS = 6, -10.0
_WIDEST_VIEW = 8.0  # in total errors
_LONGEST_LABEL = 70  # a member lists the strength of each system


def plot_stability(
    result: Result, figure: Any = None, *, names: Sequence[str] | None = None
) -> Figure:
    """Each refit's estimate and sd, over bands of the result's sd and total error.

    The refits drop small sizes, narrow the window, or use another plausible model. An arrow
    stands for an estimate beyond the view.

    Args:
        result: A fit with the scan.
        figure: An empty figure or subfigure to fill.
        names: The quantities; by default the critical point and the exponents.
    """
    if len(result.stability) < 2:
        raise InputError("this result has no refits to plot; fit with the scan")
    names, refits = chosen_names(result, names), _shown(result.stability)
    if figure is None:
        width = min(canvas.PAGE, 2.4 + 1.4 * len(names))
        figure = canvas.new_figure(width, 1.1 + 0.16 * len(refits))
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for ax, name in zip(panels, names, strict=True):
        _draw(canvas.styled(ax), result, name, refits)
        ax.tick_params(axis="y", length=0)
        ax.tick_params(axis="x", labelsize=canvas.SMALL_SIZE, labelrotation=45)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4, 5, 10]))
        canvas.label_parameter(ax.xaxis, result, name)
    labels = [_label(refit) for refit in refits]
    panels[0].set_yticks(range(len(refits)), labels, size=canvas.SMALL_SIZE, **canvas.AS_TEXT)
    panels[0].set_ylim(len(refits) - 0.4, -0.6)
    figure.align_xlabels()
    return figure


def _shown(refits: Sequence[Refit]) -> list[Refit]:
    models = sorted((r for r in refits if r.kind == "model"), key=lambda r: -(r.log_odds or 0.0))
    plausible = [r for r in models if r.weight or (r.log_odds or 0.0) > _PLAUSIBLE_LOG_ODDS]
    return [r for kind in _KINDS[:-1] for r in refits if r.kind == kind] + plausible[:_MOST_MODELS]


def _label(refit: Refit) -> str:
    if refit.kind == "chosen":
        return f"leading model: {refit.points} points"
    text = refit.label.replace(">=", "≥").replace("<=", "≤").replace(" and ", ", ")
    text = textwrap.shorten(text, _LONGEST_LABEL, placeholder=" ...")
    return text if refit.kind in ("model", "mode") else f"{text}: {refit.points} points"


def _draw(ax: Axes, result: Result, name: str, refits: list[Refit]) -> None:
    estimate = (result.parameters | result.derived)[name]
    centre, total = estimate.value, estimate.total or 0.0
    for reach, grey in ((total, "0.92"), (estimate.sd or 0.0, "0.82")):
        ax.axvspan(centre - reach, centre + reach, color=grey, linewidth=0, zorder=0)
    pairs = {place: r.estimates[name] for place, r in enumerate(refits) if name in r.estimates}
    ends = [
        value + sign * sd for value, sd in [(centre, total), *pairs.values()] for sign in (-1, 1)
    ]
    widest = _WIDEST_VIEW * total or np.inf
    low, high = canvas.padded(np.clip(ends, centre - widest, centre + widest), 0.08)
    for place, (value, sd) in pairs.items():
        colour = _COLOURS[refits[place].kind]
        if low <= value <= high:
            ax.errorbar(value, place, xerr=sd, fmt="o", markersize=2.5, linewidth=0.8, color=colour)
        else:
            edge, arrow = (0.03, "<") if value < low else (0.97, ">")
            ax.plot(edge, place, arrow, ms=3.5, color=colour, transform=ax.get_yaxis_transform())
    ax.set_xlim(low, high)
