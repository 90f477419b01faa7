"""This module draws the samples of the posterior: the corner plot, and the chains' traces."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchscale.errors import InputError, describe_unknown_name
from torchscale.output import canvas
from torchscale.results.quantity_kinds import list_key_parameters, put_shared_first
from torchscale.results.result import Result

_MOST_PANELS, _MOST_DOTS = 6, 2000
_DRAWS_COLOUR, _MAP_COLOUR = canvas.ACCENTS[:2]


def plot_corner(
    result: Result, figure: Any = None, *, names: Sequence[str] | None = None
) -> Figure:
    """Draw the posterior of each quantity and of each pair of them, with the MAP marked.

    Args:
        result: The fit. With Laplace errors, the Gaussian approximation is shown.
        figure: An empty figure or subfigure to fill; by default a new one.
        names: The quantities to show; by default the critical point and the exponents.
    """
    names = choose_names(result, names)
    count, estimates = len(names), result.parameters | result.derived
    side = max(canvas.COLUMN, 1.05 * count)
    if figure is None:
        figure = canvas.new_figure(side, side)
    grid = figure.add_gridspec(count, count, wspace=0, hspace=0)
    samples = [result.samples[name].numpy() for name in names]
    limits = [_find_limits(values) for values in samples]
    for row, column in zip(*np.tril_indices(count), strict=True):
        ax = _style_panel(figure.add_subplot(grid[row, column]))
        x, at_mode = samples[column], estimates[names[column]].map
        if row == column:
            ax.hist(
                x, 24, range=limits[column], histtype="stepfilled", color=_DRAWS_COLOUR, alpha=0.6
            )
            ax.axvline(at_mode, color=_MAP_COLOUR, linewidth=0.8)
            ax.set_yticks([])
        else:
            step = math.ceil(len(x) / _MOST_DOTS)
            ax.plot(
                x[::step], samples[row][::step], ".", ms=2, mew=0, alpha=0.45, color=_DRAWS_COLOUR
            )
            ax.plot(at_mode, estimates[names[row]].map, "+", color=_MAP_COLOUR)
            ax.set_ylim(limits[row])
        ax.set_xlim(limits[column])
        ax.tick_params(labelbottom=bool(row == count - 1), labelleft=bool(column == 0))
        ax.tick_params(axis="x", labelrotation=60)
        if row == count - 1:
            canvas.label_parameter(ax.xaxis, result, names[column])
        if column == 0 and row > 0:
            canvas.label_parameter(ax.yaxis, result, names[row])
    if result.sampling is None:
        note = "Gaussian\napproximation"
        figure.text(0.95, 0.95, note, ha="right", va="top", size=canvas.TICK_SIZE, color="0.35")
    figure.align_labels()
    return figure


def plot_traces(
    result: Result, figure: Any = None, *, names: Sequence[str] | None = None
) -> Figure:
    """Draw the sampler's draws in their order. The chains should overlap, and show no drift.

    Args:
        result: A fit that has draws.
        figure: An empty figure or subfigure to fill; by default a new one.
        names: The quantities to show; by default the critical point and the exponents.
    """
    if result.sampling is None:
        raise InputError("this result has Laplace errors and no draws to trace; fit with draws > 0")
    names = choose_names(result, names)
    if figure is None:
        figure = canvas.new_figure(canvas.COLUMN, 0.6 + 0.7 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    runs = result.sampling.real_chains
    for ax, name in zip(panels, names, strict=True):
        for index, chain in enumerate(result.draws[name].reshape(runs, -1)):
            colour = canvas.ACCENTS[index % len(canvas.ACCENTS)]
            ax.plot(chain.numpy(), color=colour, linewidth=0.5, alpha=0.8)
        _style_panel(ax).margins(x=0)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        canvas.label_parameter(ax.yaxis, result, name)
    canvas.set_label(panels[-1].xaxis, "draw of each chain")
    figure.align_ylabels()
    return figure


def list_default_names(result: Result) -> list[str]:
    """Name the quantities to plot by default: the learned critical point and exponents."""
    return put_shared_first(result, list_key_parameters(result))[:_MOST_PANELS]


def choose_names(result: Result, names: Sequence[str] | None) -> list[str]:
    """Check the names of the quantities to plot, and return them. ``None`` means the defaults."""
    if names is None:
        names = list_default_names(result)
    elif isinstance(names, str):
        names = [names]
    if not names:
        raise InputError("no exponent or critical point was learned; pass names= to plot others")
    for name in names:
        if name not in result.samples:
            raise InputError(describe_unknown_name("parameter", name, result.samples))
    return list(names)


def _style_panel(ax: Axes) -> Axes:
    canvas.styled(ax).tick_params(labelsize=canvas.SMALL_SIZE, length=2)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 4, 5, 10]))
    return ax


def _find_limits(values: np.ndarray) -> tuple[float, float]:
    """Return limits that hold nearly all draws, and that a few from a long tail do not widen."""
    finite = values[np.isfinite(values)]
    return canvas.pad_limits(np.quantile(finite, [0.002, 0.998]) if len(finite) else finite, 0.1)
