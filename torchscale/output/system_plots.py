"""This module draws a fit of several systems: their exponents, and the phase boundary."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchscale.data.scaling_data import read_as_numbers
from torchscale.errors import InputError
from torchscale.model.definition.naming import name_within_system
from torchscale.output import canvas, symbols
from torchscale.results.result import Result, view_system

_ALONE_COLOUR, _JOINT_COLOUR, _BAND_COLOUR = canvas.ACCENTS[0], canvas.ACCENTS[1], "0.88"
_APART = 0.12  # A system's two estimates lie so far above and below the middle of its row.


def plot_systems(result: Result, figure: Any = None) -> Figure:
    """Draw each system's exponents when it is fitted alone, against those of the joint fit.

    A shared exponent is a band of its total error. One that is separate has a square for each
    system.

    Args:
        result: A fit of several systems.
        figure: An empty figure or subfigure to fill; by default a new one.
    """
    if not result.tension:
        raise InputError("this result has no exponent that several systems determine alone")
    labels = result.data.systems
    if figure is None:
        width = min(canvas.PAGE, 1.4 + 2.0 * len(result.tension))
        figure = canvas.new_figure(width, 1.2 + 0.25 * len(labels))
    panels = figure.subplots(1, len(result.tension), sharey=True, squeeze=False)[0]
    entries: dict[str, Any] = {}
    for ax, (name, tension) in zip(panels, result.tension.items(), strict=True):
        _draw_exponent(canvas.styled(ax), result, name)
        ax.set_title(f"tension {tension:.1f}", loc="right", fontsize=canvas.SMALL_SIZE)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4, 5, 10]))
        ax.tick_params(axis="y", length=0)
        canvas.label_parameter(ax.xaxis, result, name)
        handles, titles = ax.get_legend_handles_labels()
        entries.update(zip(titles, handles, strict=True))
    panels[0].set_yticks(range(len(labels)), map(canvas.make_drawable, labels), **canvas.AS_TEXT)
    panels[0].set_ylim(len(labels) - 0.4, -0.6)
    canvas.set_label(panels[0].yaxis, _name_system_column(result), maths=False)
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0.0, 1.0), "ncols": 3}
    tight: dict[str, Any] = {"borderpad": 0, "columnspacing": 1.0, "handletextpad": 0.4}
    panels[0].legend(
        entries.values(), entries, frameon=False, fontsize=canvas.SMALL_SIZE, **place, **tight
    )
    return figure


def _draw_exponent(ax: Axes, result: Result, name: str) -> None:
    """Draw one exponent, with a row for each system."""
    style: dict[str, Any] = {"ms": 3.5, "linewidth": 0.8}
    shared = result.parameters.get(name)
    if shared is not None:
        ends = shared.value - (shared.total or 0.0), shared.value + (shared.total or 0.0)
        ax.axvspan(*ends, color=_BAND_COLOUR, linewidth=0, zorder=0, label="shared")
    for row, label in enumerate(result.data.systems):
        name_in_system = name_within_system(name, result.data.parts, label) or ""
        alone = result.alone[label].get(name_in_system)
        if alone is None:
            continue
        place = row - _APART if shared is None else row
        ax.errorbar(
            alone.value, place, None, alone.total, "o", c=_ALONE_COLOUR, label="alone", **style
        )
        if shared is None:
            joint = view_system(result, label).parameters[name_in_system]
            place = row + _APART
            ax.errorbar(
                joint.value, place, None, joint.total, "s", c=_JOINT_COLOUR, label="joint", **style
            )


def has_phase_boundary(result: Result) -> bool:
    """Return whether there are several systems with critical points, whose labels are numbers."""
    labels = result.data.systems
    return f"tc_{labels[0]}" in result.parameters and read_as_numbers(labels) is not None


def plot_phase_boundary(result: Result, ax: Axes | None = None) -> Axes:
    """Draw each system's critical point, with its total error, against the number that labels it.

    Args:
        result: A fit of several systems whose labels are numbers.
        ax: The Axes to draw on; by default new ones.
    """
    if not has_phase_boundary(result):
        raise InputError("a phase boundary needs several systems whose labels are numbers")
    labels, ax = result.data.systems, canvas.ensure_axes(ax)
    critical_points = [result.parameters[f"tc_{label}"] for label in labels]
    places, values = read_as_numbers(labels) or [], [tc.value for tc in critical_points]
    ax.plot(places, values, color="0.7", linewidth=0.6, zorder=1)
    errors = [tc.total or 0.0 for tc in critical_points]
    ax.errorbar(
        places, values, errors, fmt="o", ms=3, linewidth=0.8, capsize=2, color=_ALONE_COLOUR
    )
    maths = symbols.write_symbol(result.data.provenance.system_name)
    is_letter = maths is not None and not maths.startswith(r"\mathrm")
    canvas.set_label(
        ax.xaxis, f"${maths}$" if is_letter else _name_system_column(result), maths=is_letter
    )
    canvas.set_label(ax.yaxis, f"${symbols.write_parameter_symbol(result, 'tc')[0]}$")
    return ax


def _name_system_column(result: Result) -> str:
    return canvas.make_drawable(result.data.provenance.system_name)
