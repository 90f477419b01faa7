"""Making a plan: every decision that a fit takes from the data, and nothing else."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.planning import reasons, search
from torchscale.analysis.planning.members import (
    default_specification,
    given_names,
    logarithmic_specification,
    member_at,
    shared_by_members,
    specification_of,
)
from torchscale.analysis.planning.optional_terms import too_large_errors, with_terms
from torchscale.analysis.planning.row_choice import (
    Cut,
    critical_window,
    cuts_of,
    narrowed,
    window_of_law,
)
from torchscale.analysis.request import Request
from torchscale.data.binning import binned
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Check, Family, FitPlan, Member, Reason, Rows, digest
from torchscale.fitting.pool import Pool, posterior_of
from torchscale.model.definition.specification import Specification
from torchscale.model.frame import Frame
from torchscale.model.laws import PowerLaw, law_name
from torchscale.model.posterior import LogPosterior


class _Survey(NamedTuple):
    """The rows and terms that the data call for, and where the maxima lie."""

    starts: list[search.Values]
    scouts: Pool
    terms: Sequence[Reason] = ()
    wider: Sequence[Pool] = ()  # the fits that were given up for narrower ones
    swept: bool = False


def make_plan(request: Request) -> FitPlan:
    """Decide the rows, the terms and the members, and what the answer is to be checked against."""
    data, options, model = request
    bins, bin_of_row = binned(data, policy.MOST_POINTS, policy.BINS)
    given = given_names(specification_of(options))
    is_stated = options.paper or "auto" not in (options.order, options.field_order)
    survey = (_as_stated if is_stated else _from_data)(request, bins, given)
    stock = scouts = survey.scouts
    rows, frames = stock.posterior.rows, tuple(part.frame for part in stock.posterior.parts)
    if model is not None or options.paper:
        shared = replace(stock.posterior.specification, paper=options.paper)
        own = posterior_of(bins, shared, rows, frames, model)
        scouts = search.with_own_starts(stock.lead if options.paper else stock, own, given)
    pool, rivals = _best_modes(search.members_of(scouts, given))

    reference, cuts = None, []
    if options.scan and not options.paper and pool.posterior.names:
        cuts = cuts_of(pool)
        # Models of a given order cannot know how wrong that order is.
        if len(pool.members) == 1 or (options.order, options.field_order) != ("auto", "auto"):
            reference = _reference(stock.posterior, survey.starts, request)
        if model is None:
            rivals.update(_other_models((reference or pool).lead, given))
    cuts += [Cut("wider", "before narrowing", fit.posterior.rows) for fit in survey.wider[::-1]]

    mask, most = rows[bin_of_row], policy.MOST_BINNED_MEMBERS if len(bins) < len(data) else None
    plan = FitPlan(
        options.of_the_model(),
        Rows.of(data, mask, reasons.rows_in_words(data, mask)),
        digest(data, mask),
        frames,
        _family(_pruned(pool, most)),
        None if reference is None else _family(_pruned(reference, most)),
        tuple(replace(_family(rival), role=role) for role, rival in rivals.items()),
        tuple(Check(c.kind, Rows.of(data, c.mask[bin_of_row], c.label)) for c in cuts),
        None if options.paper else too_large_errors(stock.lead, given),
        model=model,
    )
    on_rows = reasons.on_rows(plan, len(data), len(bins), survey.swept, bool(survey.wider))
    return replace(plan, reasons=(*on_rows, *reasons.on_models(plan, pool, survey.terms)))


def _as_stated(request: Request, bins: ScalingData, given: Collection[str]) -> _Survey:
    """All rows, and only the terms that were asked for."""
    data, options, model = request
    specification, frames = specification_of(options), _frames(data)
    if model is not None:
        specification = replace(specification, pooled=model.specification.pooled)
        frames = tuple(part.frame for part in model.parts)
    target = LogPosterior.of(bins, specification, frames=frames)
    starts = search.starts_of(target, options.start, only_start=options.paper)
    return _Survey(starts, search.scouts_of(target, starts, given, as_given=True))


def _from_data(request: Request, bins: ScalingData, given: Collection[str]) -> _Survey:
    """The critical window of a full sweep, the optional terms, and fewer rows if these misfit."""
    data, options, model = request
    specification = shared_by_members(specification_of(options), given)
    target = LogPosterior.of(bins, specification, frames=_frames(data))
    starts = search.starts_of(target, options.start)
    if (window := _window(target, starts[0])) is not None:
        target = _reframed(target, specification, window)
        starts = search.starts_of(target, options.start)
    scouts = search.scouts_of(target, starts, given)
    lead, terms = with_terms(scouts.lead, given)
    *wider, lead = narrowed(lead, given) if options.scan and model is None else [lead]
    if wider:
        target = _reframed(target, specification, lead.posterior.rows)
        starts = [lead.values_of(0), *search.starts_of(target, options.start)]
        scouts = search.scouts_of(target, starts, given)
        lead, terms = with_terms(scouts.lead, given)
    if terms:
        scouts = search.distinct(search.moved(scouts, lead.posterior, given))
    return _Survey(starts, scouts, terms, wider, window is not None)


def _frames(data: ScalingData) -> tuple[Frame, ...]:
    return tuple(Frame.of(data, index) for index in range(len(data.observables)))


def _reframed(target: LogPosterior, specification: Specification, rows: Tensor) -> LogPosterior:
    return LogPosterior.of(target.data, specification, rows, _frames(target.data.subset(rows)))


def _window(target: LogPosterior, plain: search.Values) -> Tensor | None:
    if "tc" not in plain or not target.parts[0].law.brackets_tc:
        return window_of_law(target, plain)
    crossing = (
        search.crossing_of_largest(target, plain) if target.parts[0].law.dimensionless else None
    )
    return critical_window(target.data, float(plain["tc"]) if crossing is None else crossing)


def _reference(target: LogPosterior, starts: Sequence[search.Values], request: Request) -> Pool:
    """The default family on the same rows, with the user's own kernel and mean."""
    default = default_specification(specification_of(request.options))
    frames = [part.frame for part in target.parts]
    given = given_names(default)
    shared = LogPosterior.of(target.data, shared_by_members(default, given), target.rows, frames)
    scouts = search.scouts_of(shared, starts, given)
    lead, _ = with_terms(scouts.lead, given)
    own = posterior_of(
        target.data, lead.posterior.specification, target.rows, frames, request.model
    )
    scouts = search.distinct(search.moved(scouts, own, given))
    return _best_modes(search.members_of(scouts, given))[0]


def _other_models(lead: Pool, given: Collection[str]) -> Iterator[tuple[str, Pool]]:
    """The law with logarithms, and the model with its held exponents and critical point freed."""
    posterior, specification = lead.posterior, lead.posterior.specification
    others, keys = {}, posterior.parts[0].law.key_parameters
    if specification.law is PowerLaw and posterior.data.sizes[0] > 2:
        others["logarithms"] = posterior.variant(**vars(logarithmic_specification(posterior)))
    held = {*keys, *(name for name, p in posterior.declared.items() if p.name in keys)}
    if held & posterior.space.fixed.keys():  # by the user, or by the law
        fix = {name: value for name, value in specification.fix.items() if name not in held}
        others["freed"] = posterior.variant(fix=fix, free=specification.free | set(keys))
    for role, other in others.items():
        # With a moderate correction, and with next to none.
        sizes = policy.SIZES[1], policy.SIZES[-1]
        members = [member_at(other, given, policy.SPEED_PRIOR[0], size) for size in sizes]
        starts = lead.at([0] * len(members)).starts_for(other)
        yield role, Pool.optimised(other, members, starts, tempering=policy.TEMPERING).lead


def _best_modes(pool: Pool) -> tuple[Pool, dict[str, Pool]]:
    """Each member at its best mode, and the heaviest one's next mode if it has one."""
    best = {pool.members[at]: at for at in reversed(pool.ranking)}
    rivals = [at for at in pool.ranking[1:] if pool.members[at] == pool.lead.members[0]]
    return pool.at(sorted(best.values())), {"maximum": pool.at(rivals[:1])} if rivals else {}


def _pruned(pool: Pool, most: int | None) -> Pool:
    """The members that weigh, heaviest first; of more than ``most``, an even sample by weight."""
    heavy = (pool.weights >= policy.LEAST_WEIGHT).tolist()
    pool = pool.at([at for at in pool.ranking if heavy[at]])
    if most is None or len(pool.members) <= most:
        return pool
    order = pool.values[pool.posterior.names[0]].argsort().cpu()
    weights = pool.weights.cpu()[order]
    places = torch.searchsorted(
        weights.cumsum(0), weights.new_tensor(range(1, 2 * most, 2)) / (2 * most)
    )
    shares = {
        int(order[at]): places.tolist().count(at) / float(weights[at]) for at in places.tolist()
    }
    members = [
        replace(pool.members[at], log_prior=pool.members[at].log_prior + math.log(s))
        for at, s in shares.items()
    ]
    return replace(pool.at(list(shares)), members=members)


def _family(pool: Pool) -> Family:
    shared = pool.posterior.specification
    members: list[Member] = [
        replace(member, start=tuple(point), axes=tuple(map(tuple, factor)))
        for member, point, factor in zip(
            pool.members, pool.modes.points.tolist(), pool.modes.factors.tolist(), strict=True
        )
    ]
    return Family(
        law_name(shared.law),
        shared.order,
        shared.field_order,
        shared.pooled,
        tuple(shared.fix.items()),
        tuple(sorted(shared.free)),
        tuple(shared.priors),
        tuple(members),
        pool.tempering,
    )
