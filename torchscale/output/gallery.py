"""This module chooses the figures that apply to a result, and renders each with its caption."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from torchscale.errors import AnalysisError
from torchscale.output import names, scaling_plots
from torchscale.output.assumption_plot import plot_assumptions
from torchscale.output.canvas import COLUMN, rendered
from torchscale.output.evaluated import is_surface
from torchscale.output.influence_plot import plot_influence
from torchscale.output.limit_plots import plot_crossings, plot_growth
from torchscale.output.markers import MOST_MARKERS
from torchscale.output.posterior_plots import list_default_names, plot_corner, plot_traces
from torchscale.output.run_plots import plot_forecast, plot_frontier
from torchscale.output.stability_plot import plot_stability
from torchscale.output.surface_plot import plot_surface
from torchscale.output.system_plots import has_phase_boundary, plot_phase_boundary, plot_systems
from torchscale.results.result import Result, view_system

# For each kind of figure, this holds the function that draws it, and its caption.
_PLOTS: dict[str, tuple[Callable[..., Any], str]] = {
    "raw-data": (
        scaling_plots.plot_data,
        "The data, the fitted curve of each size, and the critical point with its total error.",
    ),
    "collapse": (
        scaling_plots.plot_collapse,
        "The collapse, and the scaling function F with its 95% band.",
    ),
    "corrected": (
        scaling_plots.plot_corrected,
        "The collapse with the corrections to scaling subtracted. All sizes should lie on F.",
    ),
    "surface": (
        plot_surface,
        "The scaling function of both variables, and the points less their corrections.",
    ),
    "collapse-h": (
        partial(scaling_plots.plot_collapse, along="h"),
        "The collapse along the second variable.",
    ),
    "corrected-h": (
        partial(scaling_plots.plot_corrected, along="h"),
        "The collapse along the second variable, with the corrections to scaling subtracted.",
    ),
    "corrections": (
        scaling_plots.plot_corrections,
        "The correction terms on the smallest size, with their 95% bands.",
    ),
    "residuals": (
        scaling_plots.plot_residuals,
        "Each point's miss when it is left out. 95% should lie in the band, in no order.",
    ),
    names.GROWTH: (
        plot_growth,
        "The effective exponent of neighbouring sizes, or A / L^c2 if c2 is held, and its limit.",
    ),
    names.FRONTIER: (
        plot_frontier,
        "The lowest loss that each budget of compute can reach, and the size that reaches it, with "
        "95% bands. That of the loss includes the scatter between runs.",
    ),
    names.FORECAST: (
        plot_forecast,
        "The runs of the largest size, against what a fit without them predicts.",
    ),
    "crossings": (
        plot_crossings,
        "Where pairs of sizes cross, the effective exponents there, and their limits. The bands "
        "are the collapse's estimates with their total errors.",
    ),
    "systems": (
        plot_systems,
        "The exponents of each system fitted alone, with their total errors. A band is the joint "
        "fit's shared value, and a square a value that a system has for itself in the joint fit.",
    ),
    "phase-boundary": (
        plot_phase_boundary,
        "The critical point of each system against its label, with its total error.",
    ),
    "assumptions": (
        plot_assumptions,
        "Each estimate under each prior on omega, placed at the omega that it leads to, and with "
        "no corrections. The band is the result's total error. Grey points are worse than the best "
        "by 20 in log evidence.",
    ),
    "stability": (
        plot_stability,
        "Estimates with small sizes dropped, in narrower windows, and from other plausible models. "
        "The bands are the result's sd and total error; an arrow is an estimate beyond the view.",
    ),
    "influence": (
        plot_influence,
        "How far each estimate moves when one point rises by its error. Check the points that "
        "move it most, and measure those better.",
    ),
    "corner": (plot_corner, "The posterior, with the MAP marked."),
    "traces": (
        plot_traces,
        "The chains, which should overlap and show no drift. A pool's are dealt from runs of its "
        "members' own chains.",
    ),
}

_ON_A_SLICE = " Each point was moved along the fitted surface to the slice that the legend names."


class Picture(NamedTuple):
    """A Picture is a rendered figure, for the folder and the report.

    Attributes:
        stem: The name of its files, without their ending.
        caption: What it shows, or why it could not be drawn.
        files: Its bytes in each format. This is empty if it could not be drawn.
        wide: Whether it needs the whole width of the report.
    """

    stem: str
    caption: str
    files: dict[str, bytes]
    wide: bool = False


def draw_pictures(result: Result, progress: Callable[[str, float | None], None]) -> list[Picture]:
    """Draw and render every figure that applies to a result, and tell ``progress`` of each."""
    planned = list(_plan_pictures(result))
    drawn = []
    for index, (stem, caption, plot) in enumerate(planned):
        progress(f"Drawing {stem}", index / len(planned))
        try:
            figure = plot(result).figure
        except AnalysisError as error:  # The numbers of a bad fit are still worth a report.
            drawn.append(Picture(stem, f"Not drawn: {error}.", {}))
        else:
            wide = figure.get_figwidth() > 1.5 * max(COLUMN, figure.get_figheight())
            drawn.append(Picture(stem, caption, rendered(figure), wide))
    return drawn


def _plan_pictures(result: Result) -> Iterator[tuple[str, str, Callable[[Result], Any]]]:
    """Yield the file's stem, the caption and the drawing function of each figure, in order."""
    for part, suffix in names.make_suffixes(result.data.parts).items():
        label = part.observable or result.data.observables[0]
        keywords = {"observable": label}
        if part.system:
            keywords["system"] = part.system
        has_surface = False
        if result.data.scans_h:
            has_surface = is_surface(view_system(result, part.system or None), label)
        for kind in _list_kinds_of_part(result, label, has_surface):
            plot, caption = _PLOTS[kind]
            if has_surface and kind.startswith(("collapse", "corrected")):
                caption += _ON_A_SLICE
            yield kind + suffix, caption, partial(plot, **keywords)
    for kind in _list_kinds_of_fit(result):
        plot, caption = _PLOTS[kind]
        yield kind, caption, plot


def _list_kinds_of_part(result: Result, label: str, has_surface: bool) -> list[str]:
    """Name the figures that show one observable of one system."""
    if result.growth:
        is_fitted = any(growth.observable == label for growth in result.growth)
        return [names.GROWTH] if is_fitted else []
    has_corrections = result.model.order > 0
    applies = {
        "raw-data": True,
        "surface": has_surface,
        "collapse": True,
        "collapse-h": has_surface,
        "corrected": has_corrections,
        "corrected-h": has_corrections and has_surface,
        "corrections": has_corrections,
        "residuals": True,
        names.FRONTIER: result.law.describes_runs,
    }
    return [kind for kind in applies if applies[kind]]


def _list_kinds_of_fit(result: Result) -> list[str]:
    """Name the figures that show the fit as a whole."""
    has_learned = bool(list_default_names(result))
    is_small = result.used.sum() <= MOST_MARKERS and len(result.data.systems) == 1
    applies = {
        "systems": bool(result.tension),
        "phase-boundary": has_phase_boundary(result),
        names.FORECAST: bool(result.forecasts),
        "crossings": result.crossings is not None,
        "assumptions": any(point.estimates for point in result.against_omega),
        "stability": has_learned and len(result.stability) > 1,
        "influence": has_learned and result.plan is not None and is_small,
        "corner": has_learned,
        "traces": has_learned and result.sampling is not None,
    }
    kinds = (*names.FIGURES_OF_THE_SYSTEMS, *names.FIGURES_OF_THE_FIT)
    return [kind for kind in kinds if applies[kind]]
