"""This module draws the estimates against the assumed exponent omega of the corrections."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

from torchscale.analysis import policy
from torchscale.errors import InputError
from torchscale.output import canvas
from torchscale.results.quantity_kinds import put_shared_first
from torchscale.results.result import Result

_MOST_PANELS = 4
_ALLOWED, _RULED_OUT, _BAND = canvas.ACCENTS[0], "0.55", "0.88"
# The point without corrections lies past the largest omega by this share of the range of omega.
_BEYOND = 0.3
# A panel reaches at most so many total errors to each side of the estimate.
_WIDEST_VIEW = 8.0


def plot_assumptions(result: Result, figure: Any = None) -> Figure:
    """Draw each estimate against the assumed omega, over the band of the result's total error.

    The last point assumes no corrections. A point is grey if its evidence is very far
    below the best, and an arrow stands for one beyond the view.

    Args:
        result: A fit of the default pool.
        figure: An empty figure or subfigure to fill.
    """
    if not result.against_omega or not result.against_omega[0].estimates:
        raise InputError("this result has no estimates against omega; fit with the default orders")
    names = put_shared_first(result, list(result.against_omega[0].estimates))[:_MOST_PANELS]
    if figure is None:
        figure = canvas.new_figure(canvas.COLUMN, 0.9 + 1.2 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    places = [point.omega.value for point in result.against_omega]
    labels = [f"{place:.2g}" for place in places]
    if "none" in result.assumptions:
        places.append(max(places) * max(max(places) / min(places), 1.01) ** _BEYOND)
        labels.append("no\ncorrections")
    for ax, name in zip(panels, names, strict=True):
        _draw_panel(canvas.styled(ax), result, name, places)
        canvas.label_parameter(ax.yaxis, result, name)
    panels[-1].set_xscale("log")
    panels[-1].set_xticks(places, labels)
    panels[-1].xaxis.set_minor_locator(NullLocator())
    canvas.set_label(panels[-1].xaxis, r"assumed $\omega$")
    entries = [
        Patch(color=_BAND, label="this fit"),
        Line2D([], [], ls="none", marker="o", ms=3.5, color=_ALLOWED, label="allowed"),
        Line2D([], [], ls="none", marker="o", ms=3.5, color=_RULED_OUT, label="ruled out"),
    ]
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "ncols": 3}
    panels[0].legend(handles=entries, frameon=False, fontsize=canvas.SMALL_SIZE, **above)
    figure.align_ylabels()
    return figure


def _draw_panel(ax: Axes, result: Result, name: str, places: list[float]) -> None:
    """Draw one quantity. ``places`` holds the position of each point on the axis of omega."""
    points = [
        (p.estimates[name].value, p.estimates[name].sd, p.log_odds) for p in result.against_omega
    ]
    if uncorrected := result.assumptions.get("none"):
        estimate = uncorrected.estimates[name]
        log_odds = -np.inf if uncorrected.log_odds is None else uncorrected.log_odds
        points.append((estimate.value, estimate.total or 0.0, log_odds))
    centre, total = result.parameters[name].value, result.parameters[name].total or 0.0
    ax.axhspan(centre - total, centre + total, color=_BAND, linewidth=0, zorder=0)
    ends = [centre - total, centre + total]
    for value, sd, _ in points:
        ends += [value - sd, value + sd]
    reach = _WIDEST_VIEW * (result.assumptions["any"].estimates[name].total or np.inf)
    low, high = canvas.pad_limits(np.clip(ends, centre - reach, centre + reach), 0.08)
    for place, (value, sd, log_odds) in zip(places, points, strict=True):
        colour = _ALLOWED if log_odds > -policy.RULED_OUT else _RULED_OUT
        if low <= value <= high:
            ax.errorbar(place, value, sd, fmt="o", ms=3.5, linewidth=0.8, color=colour)
        else:
            edge, arrow = (0.05, "v") if value < low else (0.95, "^")
            ax.plot(place, edge, arrow, ms=4, transform=ax.get_xaxis_transform(), color=colour)
    ax.set_ylim(low, high)
