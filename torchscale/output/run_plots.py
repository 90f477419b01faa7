"""This module draws training runs: the compute-optimal frontier, and the test of a forecast."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchscale.errors import InputError
from torchscale.fitting.estimates import Z95, Estimate
from torchscale.output import canvas
from torchscale.output.evaluated import resolve_label, select_rows
from torchscale.output.markers import add_legend, draw_points
from torchscale.results.optima import USUAL_COMPUTE, Compute, check_is_of_runs, trace_frontier
from torchscale.results.result import Result, view_system

_BUDGETS = 9  # The frontier is evaluated at so many budgets.
_BEYOND = 100.0  # The last budget is so many times the cost of the costliest run.


def plot_frontier(
    result: Result,
    figure: Any = None,
    *,
    compute: Compute = USUAL_COMPUTE,
    observable: str | None = None,
    system: str | None = None,
) -> Figure:
    """Draw the lowest loss that each budget of compute can reach, and the size that reaches it.

    The bands hold 95%, and that of the loss includes the scatter between runs. The budgets end at
    a hundred times that of the costliest run. A budget is left out if its best run is too far from
    the table for the law to hold.

    Args:
        result: A fit of the law ``loss``.
        figure: An empty figure or subfigure to fill; by default a new one.
        compute: The cost of a run, as in ``Result.compute_optimal``.
        observable: The label of the observable, if the fit has several.
        system: The label of the system, if the fit has several.
    """
    check_is_of_runs(result.law)
    result = view_system(result, system)
    label = resolve_label(result, observable)
    rows = select_rows(result, label)
    size_name, length_name, loss_name = result.data.provenance.names
    costs = np.asarray(compute(rows.L, rows.T) if callable(compute) else compute * rows.L * rows.T)
    first_budget = float(np.quantile(costs[rows.used], 0.2))
    candidates = np.geomspace(first_budget, _BEYOND * costs.max(), _BUDGETS).tolist()
    frontier = trace_frontier(result._curves, label or None, candidates, compute)
    budgets, optima = list(frontier), list(frontier.values())

    if figure is None:
        figure = canvas.new_figure(canvas.COLUMN, 4.2)
    top, bottom = (canvas.styled(ax) for ax in figure.subplots(2, sharex=True))
    entries: list[Any] = draw_points(top, result, rows, costs, rows.A, None)
    draw_points(bottom, result, rows, costs, rows.L, None)
    entries.append(_draw_band(top, budgets, [optimum.loss for optimum in optima]))
    _draw_band(bottom, budgets, [optimum.N for optimum in optima])
    for ax, name in ((top, loss_name), (bottom, size_name)):
        ax.set_xscale("log")
        canvas.set_label(ax.yaxis, canvas.make_drawable(name), maths=False)
    bottom.set_yscale("log")
    top.set_xlim(*np.exp(canvas.pad_limits(np.log([costs[rows.used].min(), budgets[-1]]))))
    top.set_ylim(canvas.pad_limits(np.r_[rows.A[rows.used], optima[-1].loss.interval]))
    factors = "" if callable(compute) else f" = {compute:g} \u00d7 {size_name} \u00d7 {length_name}"
    canvas.set_label(bottom.xaxis, f"compute{canvas.make_drawable(factors)}", maths=False)
    add_legend(top, result, entries, loc="upper right")
    figure.align_ylabels()
    return figure


def _draw_band(ax: Axes, budgets: list[float], estimates: list[Estimate]) -> Patch:
    """Draw estimates against the budget with their 95% band, and return the legend's entry."""
    low, high = np.transpose([estimate.interval for estimate in estimates])
    ax.fill_between(budgets, low, high, color="0.15", alpha=0.2, linewidth=0, zorder=1)
    ax.plot(budgets, [estimate.value for estimate in estimates], color="0.15", lw=0.9, zorder=2)
    return Patch(color="0.15", alpha=0.2, linewidth=0, label="best run")


def plot_forecast(result: Result, ax: Axes | None = None) -> Axes:
    """Draw how far the runs of the largest size lie from a forecast that was made without them.

    Args:
        result: A fit of the law ``loss``.
        ax: The Axes to draw on; by default new ones.
    """
    if not result.forecasts:
        raise InputError(
            "this result has no forecast of its largest size, which needs the law loss, four "
            "sizes, and the scan"
        )
    ax = canvas.ensure_axes(ax)
    size_name, length_name, _ = result.data.provenance.names
    T, A, predicted, sd = np.transpose([(f.T, f.A, f.predicted, f.sd) for f in result.forecasts])
    ax.axhline(0.0, color="0.5", linewidth=0.5)
    reach = 100 * Z95 * sd / predicted
    ax.vlines(T, -reach, reach, color="0.82", linewidth=3, label="95% interval of the forecast")
    misses = 100 * (A / predicted - 1)
    ax.plot(T, misses, "o", ms=3.5, color=canvas.ACCENTS[0], label="measured")
    ax.set_xscale("log")
    extent = np.abs([*reach, *misses]).max()
    ax.set_ylim(-1.1 * extent, 1.6 * extent)  # The legend needs room at the top.
    canvas.set_label(ax.xaxis, canvas.make_drawable(length_name), maths=False)
    canvas.set_label(ax.yaxis, "miss of the forecast (%)", maths=False)
    smallest_left_out = min(forecast.L for forecast in result.forecasts)
    title = f"fitted without {canvas.make_drawable(size_name)} >= {smallest_left_out:.4g}"
    ax.set_title(title, loc="left", fontsize=canvas.TICK_SIZE, **canvas.AS_TEXT)
    ax.legend(fontsize=canvas.SMALL_SIZE, edgecolor="none", loc="upper right")
    return ax
