"""The first stage of planning: the rows and the terms to fit, and roughly where the maxima lie."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchscale.analysis.planning import search
from torchscale.analysis.planning.logged_parts import (
    explain_logarithms,
    prefers_logarithms,
    propose_logarithms,
)
from torchscale.analysis.planning.members import given_names, shared_by_members, specification_of
from torchscale.analysis.planning.optional_terms import choose_terms
from torchscale.analysis.planning.row_choice import (
    critical_window,
    narrow_while_misfit,
    window_after_early_steps,
    window_of_law,
)
from torchscale.analysis.request import Request
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Reason
from torchscale.fitting.pool import Pool
from torchscale.model.definition.specification import Specification, make_frames
from torchscale.model.frame import Frame
from torchscale.model.posterior import LogPosterior


class Survey(NamedTuple):
    """What the pilot fits found. They always use the built-in kernel and the default priors.

    Attributes:
        starts: The values from which the pilot fits began.
        pilots: Those fits, on the chosen rows and with the chosen terms.
        terms: The reason for each optional term.
        wider: The rows of the fits that were given up for narrower ones.
        swept: Whether the table is a sweep far wider than the critical region.
        alone: With several systems, the survey of each, and all the members of its own pool.
    """

    starts: list[search.Values]
    pilots: Pool
    terms: Sequence[Reason] = ()
    wider: Sequence[Tensor] = ()
    swept: bool = False
    alone: Mapping[str, tuple["Survey", Pool]] = {}

    @property
    def frames(self) -> tuple[Frame, ...]:
        """The normalisation of each observable."""
        return tuple(part.frame for part in self.pilots.posterior.parts)


def survey_as_stated(request: Request, bins: ScalingData, only_start: bool = False) -> Survey:
    """Fit all rows, with only the terms that were asked for.

    With ``only_start``, a start that the user gave is the only one that is tried.
    """
    data, options, model = request
    specification = specification_of(options)
    given, frames = given_names(specification), make_frames(data, specification)
    if model is not None:
        specification = replace(specification, pooled=model.specification.pooled)
        frames = tuple(part.frame for part in model.parts)
    target = LogPosterior.of(bins, specification, frames=frames)
    starts = search.find_starts(target, options.start, only_start)
    return Survey(starts, search.fit_pilots(target, starts, given, as_stated=True))


def survey_from_data(request: Request, bins: ScalingData, may_log: bool) -> Survey:
    """Choose the critical window of a sweep, the optional terms, and fewer rows on a misfit.

    With ``may_log``, also choose whether to fit log A.
    """
    data, options, model = request
    given = given_names(specification_of(options))
    specification = shared_by_members(specification_of(options), given)
    plain_frames = make_frames(data, specification)
    frames = propose_logarithms(data, plain_frames) if may_log else plain_frames
    target = LogPosterior.of(bins, specification, frames=frames)
    starts = search.find_starts(target, options.start)
    if any(frame.is_logged for frame in frames):
        in_values = LogPosterior.of(bins, specification, frames=plain_frames)
        if not prefers_logarithms(target, in_values, starts[0]):
            target, starts = in_values, search.find_starts(in_values, options.start)
    if (window := _find_window(target, starts[0])) is not None:
        target = _restrict_to_rows(target, specification, window)
        starts = search.find_starts(target, options.start)
    pilots = search.fit_pilots(target, starts, given)
    best, terms = choose_terms(pilots.best, given)
    *wider, best = narrow_while_misfit(best, given) if options.scan and model is None else [best]
    if wider:
        target = _restrict_to_rows(target, specification, best.posterior.rows)
        starts = [best.values_of(0), *search.find_starts(target, options.start)]
        pilots = search.fit_pilots(target, starts, given)
        best, terms = choose_terms(pilots.best, given)
    if terms:
        pilots = search.drop_repeated_modes(search.refit_members(pilots, best.posterior, given))
    terms = [*explain_logarithms(target), *terms]
    return Survey(starts, pilots, terms, [fit.posterior.rows for fit in wider], window is not None)


def _restrict_to_rows(
    target: LogPosterior, specification: Specification, rows: Tensor
) -> LogPosterior:
    """Build the posterior of fewer rows, normalised by their own ranges."""
    pairs = zip(make_frames(target.data.subset(rows), specification), target.parts, strict=True)
    frames = [replace(frame, is_logged=part.frame.is_logged) for frame, part in pairs]
    return LogPosterior.of(target.data, specification, rows, frames)


def _find_window(target: LogPosterior, plain: search.Values) -> Tensor | None:
    law = target.parts[0].law
    if law.describes_runs:
        return window_after_early_steps(target)
    if "tc" not in plain or not law.brackets_tc:
        return window_of_law(target, plain)
    if target.data.scans_h:  # where small errors are those of a weak field, and mark no phase
        return None
    crossing = search.find_crossing_of_largest(target, plain) if law.dimensionless else None
    return critical_window(target.data, float(plain["tc"]) if crossing is None else crossing)
