"""This module is the first stage of planning. It chooses the rows and the optional terms.

It does so by pilot fits, which are a few members of the pool that are fitted from every start. They
also show roughly where the maxima of all the other members lie.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchscale.analysis.planning import search, systems
from torchscale.analysis.planning.logged_parts import (
    explain_logarithms,
    prefers_logarithms,
    propose_logarithms,
)
from torchscale.analysis.planning.members import add_held_by_members, name_given, specify_model
from torchscale.analysis.planning.optional_terms import choose_terms
from torchscale.analysis.planning.row_choice import (
    find_critical_window,
    find_window_after_early_steps,
    find_window_of_law,
    narrow_while_misfit,
)
from torchscale.analysis.request import Request
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import prefix_errors
from torchscale.fitting.plan import Reason
from torchscale.fitting.pool import Pool
from torchscale.model.definition.specification import Specification, make_frames
from torchscale.model.frame import Frame
from torchscale.model.posterior import LogPosterior


class Survey(NamedTuple):
    """A Survey holds what the pilot fits found.

    Those fits never use a user's kernel or mean, nor the flat priors of the paper's recipe.

    Attributes:
        starts: The values from which the pilot fits began.
        pilots: The pilot fits, on the chosen rows and with the chosen terms.
        terms: The reason for each optional term.
        wider: The masks of the rows that were given up for narrower ones, the widest first.
        swept: Whether the table is a sweep far wider than the region that scales.
        alone: With several systems, what was found of each alone, by its label.
    """

    starts: list[search.Values]
    pilots: Pool
    terms: Sequence[Reason] = ()
    wider: Sequence[Tensor] = ()
    swept: bool = False
    alone: Mapping[str, "SystemAlone"] = {}

    @property
    def frames(self) -> tuple[Frame, ...]:
        """Return the normalisation of each observable."""
        return tuple(part.frame for part in self.pilots.posterior.parts)

    @property
    def widest_rows(self) -> Tensor:
        """Return the mask of the rows that were fitted before any narrowing."""
        return self.wider[0] if self.wider else self.pilots.posterior.rows


class SystemAlone(NamedTuple):
    """A SystemAlone holds the survey of one system among several, and its whole pool."""

    survey: Survey
    pool: Pool


def survey_table(request: Request, bins: ScalingData, may_log: bool) -> Survey:
    """Survey a table of one system or of several.

    Args:
        request: The request, without its assumptions.
        bins: The table that stands in for that of the request.
        may_log: Whether log A may be fitted in place of A. The request cannot tell, because an
            assumption that it has lost may need A itself.
    """
    if len(bins.systems) == 1:
        return _survey_one_system(request, bins, may_log)
    alone = {}
    for label in bins.systems:
        narrowed = systems.narrow_request(request, label)
        with prefix_errors(f"system {label}"):
            survey = _survey_one_system(narrowed, bins.subset(bins.mark_system(label)), may_log)
            given = name_given(specify_model(narrowed.options))
            alone[label] = SystemAlone(survey, search.fit_members(survey.pilots, given))
    return _join_surveys(bins, specify_model(request.options), alone)


def _join_surveys(
    bins: ScalingData, specification: Specification, alone: Mapping[str, SystemAlone]
) -> Survey:
    """Fit several systems together, with the rows and the terms that each has chosen alone."""
    surveys = [system.survey for system in alone.values()]
    members = systems.join_pools(bins, specification, [system.pool for system in alone.values()])
    terms = [
        replace(reason, text=f"System {label}: {reason.text}")
        for label, system in alone.items()
        for reason in system.survey.terms
    ]
    wider = []
    if any(survey.wider for survey in surveys):
        wider.append(systems.join_masks(bins, [survey.widest_rows for survey in surveys]))
    return Survey([], members, terms, wider, any(survey.swept for survey in surveys), alone)


def _survey_one_system(request: Request, bins: ScalingData, may_log: bool) -> Survey:
    """Survey one system. Nothing is left to choose if the user has stated the whole model."""
    data, options, _ = request
    if options.paper or "auto" not in (options.order, options.field_order):
        return _survey_as_stated(request, bins)
    stated = specify_model(options)
    specification = add_held_by_members(stated, name_given(stated))
    frames = make_frames(data, specification)
    if may_log:
        logged_frames = propose_logarithms(data, frames)
        if any(frame.is_logged for frame in logged_frames):
            logged = LogPosterior.of(bins, specification, frames=logged_frames)
            starts = search.find_starts(logged, options.start)
            unlogged = LogPosterior.of(bins, specification, frames=frames)
            if prefers_logarithms(logged, unlogged, starts[0]):
                return _choose_rows_and_terms(request, logged, starts)
    target = LogPosterior.of(bins, specification, frames=frames)
    return _choose_rows_and_terms(request, target, search.find_starts(target, options.start))


def _survey_as_stated(request: Request, bins: ScalingData) -> Survey:
    """Fit all rows, with only the terms that were asked for.

    Under the paper's recipe, a start that the user gave is the only one that is tried.
    """
    data, options, model = request
    specification = specify_model(options)
    given, frames = name_given(specification), make_frames(data, specification)
    if model is not None:
        specification = replace(specification, pooled=model.specification.pooled)
        frames = tuple(part.frame for part in model.parts)
    target = LogPosterior.of(bins, specification, frames=frames)
    starts = search.find_starts(target, options.start, only_start=options.paper)
    return Survey(starts, search.fit_pilots(target, starts, given, as_stated=True))


def _choose_rows_and_terms(
    request: Request, target: LogPosterior, starts: list[search.Values]
) -> Survey:
    """Choose the window of a wide sweep, then the optional terms, then fewer rows on a misfit.

    ``target`` is the posterior of all rows, and ``starts`` are those that were found for it.
    """
    _, options, model = request
    given = name_given(specify_model(options))
    window = _find_window(target, starts[0])
    if window is not None:
        target = _restrict_to_rows(target, window)
        starts = search.find_starts(target, options.start)
    pilots = search.fit_pilots(target, starts, given)
    best, terms = choose_terms(pilots.best, given)
    wider: list[Pool] = []
    if options.scan and model is None:
        *wider, best = narrow_while_misfit(best, given)
    if wider:  # The remaining rows are normalised anew, so the pilots and the terms are redone.
        target = _restrict_to_rows(target, best.posterior.rows)
        starts = [best.get_values(0), *search.find_starts(target, options.start)]
        pilots = search.fit_pilots(target, starts, given)
        best, terms = choose_terms(pilots.best, given)
    if terms:
        pilots = search.drop_repeated_modes(search.refit_members(pilots, best.posterior, given))
    return Survey(
        starts,
        pilots,
        terms=[*explain_logarithms(target), *terms],
        wider=[fit.posterior.rows for fit in wider],
        swept=window is not None,
    )


def _restrict_to_rows(target: LogPosterior, rows: Tensor) -> LogPosterior:
    """Build the posterior of fewer rows, normalised by the ranges of those rows."""
    specification = target.specification
    pairs = zip(make_frames(target.data.subset(rows), specification), target.parts, strict=True)
    frames = [replace(frame, is_logged=part.frame.is_logged) for frame, part in pairs]
    return LogPosterior.of(target.data, specification, rows, frames)


def _find_window(target: LogPosterior, plain: search.Values) -> Tensor | None:
    """Mark the rows that can scale, or return ``None`` if there is no reason to drop any.

    ``plain`` holds the parameters of the best collapse without corrections.
    """
    law = target.parts[0].law
    if law.describes_runs:
        return find_window_after_early_steps(target)
    if "tc" not in plain or not law.brackets_tc:
        return find_window_of_law(target, plain)
    if target.data.scans_h:  # There small errors are those of a weak field, and mark no phase.
        return None
    crossing = search.find_crossing_of_largest(target, plain) if law.dimensionless else None
    return find_critical_window(target.data, float(plain["tc"]) if crossing is None else crossing)
