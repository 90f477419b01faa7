"""Figures of how a quantity tends to its limit as 1/L falls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchscale.crosschecks.crossings import c2_name
from torchscale.errors import InputError
from torchscale.fitting.estimates import Estimate
from torchscale.output import canvas, symbols
from torchscale.results.crossing_records import Crossings
from torchscale.results.curve_arguments import find_part
from torchscale.results.records import Measured
from torchscale.results.result import Result

_MOST_PANELS = 4
_MEASURED, _LIMIT, _FIT = canvas.ACCENTS[0], canvas.ACCENTS[1], "0.3"


def plot_crossings(source: Result | Crossings, figure: Any = None) -> Figure:
    """The crossings and the effective exponents against 1/L, with their limits.

    Args:
        source: What ``crossings`` gave. Or a fit, whose estimates are then drawn in as bands.
        figure: An empty figure or subfigure to fill.
    """
    found = source.crossings if isinstance(source, Result) else source
    if found is None:
        raise InputError("this result has no crossings to plot; result.agreement may say why")
    fitted = source.parameters if isinstance(source, Result) else {}
    letters = symbols.symbols_of(found.names)
    panels = {
        "tc": (f"crossing ${letters['T']}^*$", [(p.sizes, p.T) for p in found.pairs]),
        "c1": (r"effective $1/\nu$", [(p.sizes, p.c1) for p in found.pairs]),
    }
    for label in found.other_observables:
        own = [(pair.sizes, pair.c2[label]) for pair in found.pairs if label in pair.c2]
        power = symbols.c2_symbol(source, label) if isinstance(source, Result) else "c_2"
        panels[f"c2_{label}"] = f"effective ${power}$" + _of(label), own
    names = list(panels)[:_MOST_PANELS]
    figure = canvas.new_figure(canvas.COLUMN, 0.5 + 1.3 * len(names)) if figure is None else figure
    axes = figure.subplots(len(names), sharex=True)
    for ax, name in zip(axes, names, strict=True):
        title, points = panels[name]
        sizes, values = zip(*points, strict=True)
        _draw_points(canvas.styled(ax), np.sqrt(np.prod(sizes, 1)), values, "pairs")
        _draw_limit(ax, found.parameters[name])
        if estimate := fitted.get(name):
            _draw_band(ax, estimate, "collapse")
        canvas.set_label(ax.yaxis, title)
    _finish(axes[-1], _between(letters))
    axes[0].legend(fontsize=canvas.SMALL_SIZE, edgecolor="none")
    figure.align_ylabels()
    return figure


def plot_growth(result: Result, figure: Any = None, *, observable: str | None = None) -> Figure:
    """Of a fit against L alone: the effective c2 against 1/L, and the positions of the peaks.

    If c2 was fixed, A / L^c2 takes the place of the effective exponent. Under the law ``offset``,
    the slope in ln L does.

    Args:
        result: A fit of a table with one T, or of the peaks.
        figure: An empty figure or subfigure to fill.
        observable: Which one, in a joint fit.
    """
    label = result.data.observables[find_part(result.data, observable)]
    own = next((growth for growth in result.growth if growth.observable == label), None)
    if own is None:
        raise InputError(f"this result has no fit of {label or 'A'} against L alone")
    letters, count = symbols.column_symbols(result, label), 2 if own.T else 1
    figure = canvas.new_figure(canvas.COLUMN, 1.3 + 1.4 * count) if figure is None else figure
    axes = [canvas.styled(ax) for ax in figure.subplots(count, squeeze=False)[:, 0]]
    sizes, fitted = np.array(own.sizes), np.array(own.fitted)
    found = {
        n: result.parameters.get(c2_name(result.data, label, n)) for n in ("c2", "a", "log_term")
    }
    c2, limit = found["c2"], found["log_term"] or found["c2"]
    at, values, across = np.sqrt(sizes[1:] * sizes[:-1]), list(own.effective), _between(letters)
    if c2 is None:
        curve = np.diff(fitted) / np.diff(np.log(sizes))
        title = rf"$\Delta{letters['A']}\,/\,\Delta \ln {letters['L']}$"
    elif c2.fixed:
        scales = sizes**c2.value
        values = [Measured(A.value / s, A.sd / s) for A, s in zip(own.A, scales, strict=True)]
        at, curve, limit = sizes, fitted / scales, found["a"]
        divisor = symbols.divide_by_size(result, label) if c2.value else ""
        title, across = f"${letters['A']}{divisor}$", f"$1/{letters['L']}$"
    else:
        curve = np.diff(np.log(np.abs(fitted))) / np.diff(np.log(sizes))
        title = f"effective ${symbols.c2_symbol(result, label)}$"
    assert limit is not None
    _draw_points(axes[0], at, values, "measured")
    axes[0].plot(1 / at, curve, color=_FIT, linewidth=0.7, label="fit")
    _draw_limit(axes[0], limit)
    canvas.set_label(
        axes[0].yaxis, title + _of(label) if len(result.data.observables) > 1 else title
    )
    _finish(axes[0], across)
    axes[0].legend(fontsize=canvas.SMALL_SIZE, edgecolor="none")
    if own.T:
        _draw_points(axes[1], sizes ** result.parameters["c1"].value, own.T, "measured")
        _draw_limit(axes[1], result.parameters["tc"])
        canvas.set_label(axes[1].yaxis, f"${letters['T']}$ of the peak")
        _finish(axes[1], f"${letters['L']}^{{-1/\\nu}}$")
    figure.align_ylabels()
    return figure


def _of(label: str) -> str:
    return f" ({canvas.beside_maths(label)})"


def _between(letters: dict[str, str]) -> str:
    return rf"$1/\sqrt{{{letters['L']}\,{letters['L']}'}}$"


def _draw_points(ax: Axes, sizes: np.ndarray, points: Sequence[Measured], name: str) -> None:
    values, errors = np.transpose([(point.value, point.sd) for point in points])
    ax.errorbar(1 / sizes, values, errors, fmt="o", ms=3, lw=0.7, color=_MEASURED, label=name)


def _draw_limit(ax: Axes, limit: Estimate) -> None:
    style: dict[str, Any] = {"fmt": "s", "ms": 3.5, "lw": 1.0, "color": _LIMIT, "zorder": 4}
    ax.errorbar(0.0, limit.value, limit.total, label="limit", **style)


def _draw_band(ax: Axes, estimate: Estimate, name: str) -> None:
    reach = estimate.total or 0.0
    ax.axhspan(estimate.value - reach, estimate.value + reach, color="0.88", lw=0, zorder=0)
    ax.axhline(estimate.value, color=_FIT, linestyle="--", linewidth=0.7, label=name, zorder=1)


def _finish(ax: Axes, name: str) -> None:
    ax.locator_params(axis="x", nbins=5)
    canvas.set_label(ax.xaxis, name)
