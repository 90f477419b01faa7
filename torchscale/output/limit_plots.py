"""This module draws how crossings and effective exponents tend to their limits as 1/L falls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchscale.crosschecks.crossings import name_parameter
from torchscale.errors import InputError
from torchscale.fitting.estimates import Estimate
from torchscale.output import canvas, symbols
from torchscale.results.crossing_records import Crossings
from torchscale.results.curve_arguments import find_part
from torchscale.results.records import Growth, Measured
from torchscale.results.result import Result

_MOST_PANELS = 4
_MEASURED_COLOUR, _LIMIT_COLOUR, _FIT_COLOUR = canvas.ACCENTS[0], canvas.ACCENTS[1], "0.3"


def plot_crossings(source: Result | Crossings, figure: Any = None) -> Figure:
    """Draw the crossings and the effective exponents against 1/L, with their limits.

    Args:
        source: What ``crossings`` returned, or a fit. The estimates of a fit are drawn as bands.
        figure: An empty figure or subfigure to fill; by default a new one.
    """
    crossings = source.crossings if isinstance(source, Result) else source
    if crossings is None:
        raise InputError("this result has no crossings to plot; result.agreement may say why")
    fitted = source.parameters if isinstance(source, Result) else {}
    letters = symbols.make_symbols(crossings.names)
    panels = {
        "tc": (f"crossing ${letters['T']}^*$", [(p.sizes, p.T) for p in crossings.pairs]),
        "c1": (r"effective $1/\nu$", [(p.sizes, p.c1) for p in crossings.pairs]),
    }
    for label in crossings.other_observables:
        powers = [(pair.sizes, pair.c2[label]) for pair in crossings.pairs if label in pair.c2]
        power = symbols.write_c2_symbol(source, label) if isinstance(source, Result) else "c_2"
        panels[f"c2_{label}"] = f"effective ${power}$" + _bracket_label(label), powers
    names = list(panels)[:_MOST_PANELS]
    if figure is None:
        figure = canvas.new_figure(canvas.COLUMN, 0.5 + 1.3 * len(names))
    axes = figure.subplots(len(names), sharex=True)
    for ax, name in zip(axes, names, strict=True):
        title, points = panels[name]
        sizes, values = zip(*points, strict=True)
        _draw_points(canvas.styled(ax), np.sqrt(np.prod(sizes, 1)), values, "pairs")
        _draw_limit(ax, crossings.parameters[name])
        if estimate := fitted.get(name):
            _draw_band(ax, estimate, "collapse")
        canvas.set_label(ax.yaxis, title)
    _label_x_axis(axes[-1], _write_inverse_mean_size(letters))
    axes[0].legend(fontsize=canvas.SMALL_SIZE, edgecolor="none")
    figure.align_ylabels()
    return figure


def plot_growth(result: Result, figure: Any = None, *, observable: str | None = None) -> Figure:
    """Draw a fit against L alone: the effective c2 against 1/L, and the positions of any peaks.

    If c2 was fixed, A / L^c2 takes the place of the effective exponent. Under the law ``offset``,
    the slope in ln L does.

    Args:
        result: A fit of a table with one T, or of the peaks.
        figure: An empty figure or subfigure to fill; by default a new one.
        observable: The label of the observable, if the fit has several.
    """
    label = result.data.observables[find_part(result.data, observable)]
    growth = next((growth for growth in result.growth if growth.observable == label), None)
    if growth is None:
        raise InputError(f"this result has no fit of {label or 'A'} against L alone")
    panels = 2 if growth.T else 1
    if figure is None:
        figure = canvas.new_figure(canvas.COLUMN, 1.3 + 1.4 * panels)
    axes = [canvas.styled(ax) for ax in figure.subplots(panels, squeeze=False)[:, 0]]
    _draw_growth(axes[0], result, growth)
    if growth.T:
        _draw_peak_positions(axes[1], result, growth)
    figure.align_ylabels()
    return figure


def _draw_growth(ax: Axes, result: Result, growth: Growth) -> None:
    """Draw the effective exponent, or what takes its place, with the fit and the limit."""
    label = growth.observable
    letters = symbols.choose_column_symbols(result, label)
    sizes, fitted = np.array(growth.sizes), np.array(growth.fitted)

    def get_parameter(name: str) -> Estimate | None:
        return result.parameters.get(name_parameter(result.data, label, name))

    c2 = get_parameter("c2")
    limit = get_parameter("log_term") or c2
    # A slope between two sizes is drawn at their geometric mean.
    places = np.sqrt(sizes[1:] * sizes[:-1])
    values = list(growth.effective)
    x_title = _write_inverse_mean_size(letters)
    if c2 is None:
        curve = np.diff(fitted) / np.diff(np.log(sizes))
        y_title = rf"$\Delta{letters['A']}\,/\,\Delta \ln {letters['L']}$"
    elif c2.fixed:
        scales = sizes**c2.value
        places = sizes
        values = [Measured(A.value / s, A.sd / s) for A, s in zip(growth.A, scales, strict=True)]
        curve = fitted / scales
        limit = get_parameter("a")
        divisor = symbols.write_size_factor(result, label) if c2.value else ""
        x_title = f"$1/{letters['L']}$"
        y_title = f"${letters['A']}{divisor}$"
    else:
        curve = np.diff(np.log(np.abs(fitted))) / np.diff(np.log(sizes))
        y_title = f"effective ${symbols.write_c2_symbol(result, label)}$"
    if len(result.data.observables) > 1:
        y_title += _bracket_label(label)

    assert limit is not None
    _draw_points(ax, places, values, "measured")
    ax.plot(1 / places, curve, color=_FIT_COLOUR, linewidth=0.7, label="fit")
    _draw_limit(ax, limit)
    canvas.set_label(ax.yaxis, y_title)
    _label_x_axis(ax, x_title)
    ax.legend(fontsize=canvas.SMALL_SIZE, edgecolor="none")


def _draw_peak_positions(ax: Axes, result: Result, growth: Growth) -> None:
    """Draw the T of each size's peak against L^(-1/nu), with tc as the limit."""
    letters = symbols.choose_column_symbols(result, growth.observable)
    _draw_points(ax, np.array(growth.sizes) ** result.parameters["c1"].value, growth.T, "measured")
    _draw_limit(ax, result.parameters["tc"])
    canvas.set_label(ax.yaxis, f"${letters['T']}$ of the peak")
    _label_x_axis(ax, f"${letters['L']}^{{-1/\\nu}}$")


def _bracket_label(label: str) -> str:
    return f" ({canvas.escape_dollars(label)})"


def _write_inverse_mean_size(letters: dict[str, str]) -> str:
    return rf"$1/\sqrt{{{letters['L']}\,{letters['L']}'}}$"


def _draw_points(ax: Axes, sizes: np.ndarray, points: Sequence[Measured], name: str) -> None:
    """Draw some measured numbers against the inverse of ``sizes``."""
    values, errors = np.transpose([(point.value, point.sd) for point in points])
    ax.errorbar(
        1 / sizes, values, errors, fmt="o", ms=3, lw=0.7, color=_MEASURED_COLOUR, label=name
    )


def _draw_limit(ax: Axes, limit: Estimate) -> None:
    style: dict[str, Any] = {"fmt": "s", "ms": 3.5, "lw": 1.0, "color": _LIMIT_COLOUR, "zorder": 4}
    ax.errorbar(0.0, limit.value, limit.total, label="limit", **style)


def _draw_band(ax: Axes, estimate: Estimate, name: str) -> None:
    reach = estimate.total or 0.0
    ax.axhspan(estimate.value - reach, estimate.value + reach, color="0.88", lw=0, zorder=0)
    ax.axhline(
        estimate.value, color=_FIT_COLOUR, linestyle="--", linewidth=0.7, label=name, zorder=1
    )


def _label_x_axis(ax: Axes, name: str) -> None:
    ax.locator_params(axis="x", nbins=5)
    canvas.set_label(ax.xaxis, name)
