"""Making a plan: every decision that a fit takes from the data, and nothing else."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.planning import reasons, search, systems
from torchscale.analysis.planning.assumed_models import (
    can_be_fast,
    drop_assumptions,
    fit_fast_corrections,
    fit_without_corrections,
    impose_assumptions,
    name_imposed,
)
from torchscale.analysis.planning.logged_parts import may_fit_logarithms
from torchscale.analysis.planning.members import (
    choose_tempering,
    default_specification,
    given_names,
    logarithmic_specification,
    make_member,
    remake_member,
    shared_by_members,
    specification_of,
)
from torchscale.analysis.planning.optional_terms import (
    choose_terms,
    is_noise_free,
    measure_excess_of_errors,
)
from torchscale.analysis.planning.row_choice import Cut, list_cuts
from torchscale.analysis.planning.stand_in import make_stand_in
from torchscale.analysis.planning.survey import Survey, survey_as_stated, survey_from_data
from torchscale.analysis.request import Request
from torchscale.data.nominal_errors import give_nominal_errors
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import AnalysisError, about
from torchscale.fitting.plan import Check, Family, FitPlan, Rows, digest
from torchscale.fitting.pool import Pool, posterior_of
from torchscale.model.laws import PowerLaw
from torchscale.model.posterior import LogPosterior

_AS_QUOTED = {"error_scale": 1.0, "correlation": 0.0}


class _Models(NamedTuple):
    """The models that a plan is written from. The fields are those of ``FitPlan``."""

    pool: Pool
    alternatives: Mapping[str, Pool]
    reference: Pool | None = None
    cuts: Sequence[Cut] = ()
    too_large_errors: float | None = None
    assumptions: Mapping[str, Pool] = {}
    alone: Sequence[Pool] = ()


def make_plan(request: Request) -> FitPlan:
    """Decide the rows, the terms and the members, and what the answer is to be checked against."""
    data, options, model = request
    survey, bins, bin_of_row = _take_survey(request)
    nominal_error = None
    if not options.paper and _needs_nominal_errors(survey):
        nominal_error = policy.NOMINAL_ERROR
        logged = [part.law.log_A for part in survey.pilots.posterior.parts]
        data = give_nominal_errors(data, nominal_error, logged)
        # Such errors are far larger than the scatter, which must not pass for a correlation.
        fix = {name: value for name, value in _AS_QUOTED.items() if name not in options.free}
        request = Request(data, replace(options, fix={**fix, **options.fix}), model)
        survey, bins, bin_of_row = _take_survey(request)
    choose = _choose_papers_model if options.paper else _choose_models
    models = choose(request, bins, survey)
    plan = _write_plan(request._replace(options=options), survey, models, bin_of_row)
    alone = {}
    for (label, (own, _)), pool in zip(survey.alone.items(), models.alone, strict=True):
        narrow = systems.narrow_request(request, label)
        bin_of_own_row = bin_of_row[data.mark_system(label)].unique(return_inverse=True)[1]
        assumed = _keep_best_modes(impose_assumptions(pool, narrow))[0]
        alone[label] = _write_plan(narrow, own, _Models(assumed, {}), bin_of_own_row)
    plan = replace(plan, nominal_error=nominal_error, systems=alone)
    on_rows = reasons.on_rows(plan, data, len(bins), survey.swept, bool(survey.wider))
    on_models = reasons.on_models(plan, models.pool, survey.terms)
    return replace(plan, reasons=(*on_rows, *on_models))


def _needs_nominal_errors(survey: Survey) -> bool:
    if not survey.alone:
        return is_noise_free(survey.pilots.best)
    exact = [is_noise_free(own.pilots.best) for own, _ in survey.alone.values()]
    # Nominal errors leave quoted ones as they are, but would hide that a noisy system has none.
    return any(exact) if survey.pilots.posterior.data.has_errors else all(exact)


def _write_plan(request: Request, survey: Survey, models: _Models, bin_of_row: Tensor) -> FitPlan:
    """Write down the rows and the models that were chosen."""
    data, options, model = request
    pool, alternatives, reference, cuts, too_large_errors, assumed, _ = models
    mask = survey.pilots.posterior.rows[bin_of_row]
    is_binned = len(pool.posterior.data) < len(data)
    most = policy.MOST_BINNED_MEMBERS if is_binned else None
    if is_binned and data.scans_h and data.part.bincount().max() <= policy.WHOLE_POOL_WITH_H:
        most = len(policy.RATIOS) * len(policy.STRENGTHS)
    # A law in log T has dropped faint rows, which a resample may still have between the others.
    describe = Rows.of_each if pool.posterior.parts[0].law.log_x else Rows.of
    return FitPlan(
        options.of_the_model(),
        describe(data, mask, reasons.rows_in_words(data, mask)),
        digest(data, mask),
        survey.frames,
        _settle_family(pool, most),
        None if reference is None else _settle_family(reference, most),
        tuple(other.to_family(role) for role, other in alternatives.items()),
        tuple(Check(c.kind, describe(data, c.mask[bin_of_row], c.label)) for c in cuts),
        too_large_errors,
        model=model,
        assumptions=tuple(each.to_family(role) for role, each in assumed.items()),
    )


def _take_survey(request: Request) -> tuple[Survey, ScalingData, Tensor]:
    """Survey the table, or its bins if it is large. Those and each row's bin are given too."""
    bins, bin_of_row = make_stand_in(request.data)
    survey = _survey_systems if len(bins.systems) > 1 else _survey_one_system
    return survey(_reduce_to_survey(request), bins, may_fit_logarithms(request)), bins, bin_of_row


def _survey_one_system(request: Request, bins: ScalingData, may_log: bool) -> Survey:
    options = request.options
    if options.paper or "auto" not in (options.order, options.field_order):
        return survey_as_stated(request, bins, only_start=options.paper)
    return survey_from_data(request, bins, may_log)


def _survey_systems(request: Request, bins: ScalingData, may_log: bool) -> Survey:
    """Survey each system alone, and fit them together from there."""
    alone, terms = {}, []
    for label in bins.systems:
        narrow = systems.narrow_request(request, label)
        with about(f"system {label}"):
            own = _survey_one_system(narrow, bins.subset(bins.mark_system(label)), may_log)
            given = given_names(specification_of(narrow.options))
            alone[label] = own, search.fit_members(own.pilots, given)
        terms += [replace(reason, text=f"System {label}: {reason.text}") for reason in own.terms]
    surveys, pools = zip(*alone.values(), strict=True)
    members = systems.join_pools(bins, specification_of(request.options), pools)
    wider = []
    if any(own.wider for own in surveys):
        widest = [own.wider[0] if own.wider else own.pilots.posterior.rows for own in surveys]
        wider.append(systems.join_masks(bins, widest))
    return Survey([], members, terms, wider, any(own.swept for own in surveys), alone)


def _reduce_to_survey(request: Request) -> Request:
    """Leave the assumptions out. A stated model keeps its c3, having no pool to derive it from."""
    is_pooled = specification_of(request.options).pooled
    return drop_assumptions(request, keep=() if is_pooled else ("c3",))


def _choose_papers_model(request: Request, bins: ScalingData, survey: Survey) -> _Models:
    """The paper's recipe is one model, at the maximum next to the default's, with no checks."""
    given = given_names(specification_of(request.options))
    default = impose_assumptions(survey.pilots.best, request)
    specification = replace(default.posterior.specification, paper=True)
    papers = posterior_of(bins, specification, default.posterior.rows, survey.frames, request.model)
    alone = [pool for _, pool in survey.alone.values()]
    return _Models(search.refit_members(default, papers, given), {}, alone=alone)


def _choose_models(request: Request, bins: ScalingData, survey: Survey) -> _Models:
    """Fit the pool or the stated model, and choose the models and the cuts that check it."""
    _, options, model = request
    given = given_names(specification_of(_reduce_to_survey(request).options))
    pilots, built_in = survey.pilots, survey.pilots.posterior
    if model is not None:
        users = posterior_of(bins, built_in.specification, built_in.rows, survey.frames, model)
        pilots = search.refit_with_users_model(pilots, users, given)
    surveyed = search.fit_members(pilots, given)
    pool, alternatives = _keep_best_modes(impose_assumptions(surveyed, request))
    has_assumptions = options.corrections != "any" or bool(name_imposed(request))
    assumptions = _list_assumptions(surveyed, pool, request) if surveyed.is_grid else {}

    reference, cuts, alone = None, [], [own for _, own in survey.alone.values()]
    if options.scan and pool.posterior.names:
        cuts, unassumed = list_cuts(pool), _keep_best_modes(surveyed)[0]
        # Models of a given order cannot know how wrong that order is.
        if len(unassumed.members) == 1 or (options.order, options.field_order) != ("auto", "auto"):
            default, alone = _fit_default_family(survey, drop_assumptions(request))
            reference = _keep_best_modes(impose_assumptions(default, request))[0]
            unassumed = _keep_best_modes(default)[0]
            if has_assumptions and not assumptions:
                assumptions = _list_assumptions(default, reference, request)
        if model is None:
            said = given_names(specification_of(drop_assumptions(request).options))
            alternatives.update(_fit_other_models(unassumed.best, said))
        # The member of several systems that has the best evidence may be too light to be kept.
        if has_assumptions or alone:
            evidences = unassumed.log_evidences
            alternatives["unassumed"] = unassumed.select([evidences.index(max(evidences))])
    cuts += [Cut("wider", "before narrowing", rows) for rows in survey.wider[::-1]]
    excess = measure_excess_of_errors(survey.pilots.best, given)
    return _Models(pool, alternatives, reference, cuts, excess, assumptions, alone)


def _list_assumptions(default: Pool, assumed: Pool, request: Request) -> dict[str, Pool]:
    """Gather the families that show what each assumption does, by their roles in the plan."""
    families = {"grid": _keep_best_modes(default)[0]}
    with suppress(AnalysisError):  # a comparison that cannot be made must not cost the fit
        if can_be_fast(default):
            fast = _keep_best_modes(fit_fast_corrections(default, request))[0]
            families["fast"] = fast.keep_heavy(policy.LEAST_WEIGHT)
        families["none"] = fit_without_corrections(default, request).best
    if name_imposed(request):
        families["given"] = assumed
    return families


def _fit_default_family(survey: Survey, request: Request) -> tuple[Pool, list[Pool]]:
    """Fit the default family to the same rows, with the user's own kernel and mean.

    With several systems, that of each alone is given too.
    """
    data, rows = survey.pilots.posterior.data, survey.pilots.posterior.rows
    default = default_specification(specification_of(request.options))
    given = given_names(default)
    alone = [
        _fit_default_family(own, systems.narrow_request(request, label))[0]
        for label, (own, _) in survey.alone.items()
    ]
    if alone:
        pilots = best = systems.join_pools(data, default, alone)
    else:
        shared = LogPosterior.of(data, shared_by_members(default, given), rows, survey.frames)
        pilots = search.fit_pilots(shared, survey.starts, given)
        best, _ = choose_terms(pilots.best, given)
    chosen = posterior_of(data, best.posterior.specification, rows, survey.frames, request.model)
    pilots = search.drop_repeated_modes(search.refit_members(pilots, chosen, given))
    return search.fit_members(pilots, given), alone


def _fit_other_models(best: Pool, given: Collection[str]) -> Iterator[tuple[str, Pool]]:
    """Fit the law with logarithms, and the model without its held values or without its priors."""
    posterior, specification = best.posterior, best.posterior.specification
    others, keys = {}, set(posterior.parts[0].law.key_parameters)
    if not any(name.startswith("hc") for name in specification.fix):
        keys.discard("hc")  # which is zero by its nature, unless the user has said otherwise
    has_tc = not posterior.parts[0].frame.scans_only_h
    if specification.law is PowerLaw and has_tc and posterior.data.sizes[0] > 2:
        others["logarithms"] = posterior.variant(**vars(logarithmic_specification(posterior)))
    held = {name for part in posterior.parts for key in keys for name in part.spell(key)}
    if held & posterior.space.fixed.keys():  # by the user, or by the law
        fix = {name: value for name, value in specification.fix.items() if name not in held}
        others["freed"] = posterior.variant(fix=fix, free=specification.free | keys)
    of_law = {name for part in posterior.parts for name in part.law_names}
    bare = {posterior.declared[name].name for name in of_law}
    of_law = {name for part in posterior.parts for key in bare for name in part.spell(key)}
    if tested := of_law & specification.priors.keys():
        priors = {name: prior for name, prior in specification.priors.items() if name not in tested}
        others["default priors"] = posterior.variant(
            priors=priors, free=specification.free | tested
        )
    for role, other in others.items():
        # With a moderate correction, and with next to none.
        strengths = policy.STRENGTHS[1], policy.STRENGTHS[-1]
        members = [make_member(other, given, policy.MEDIAN_RATIO, each) for each in strengths]
        if best.members[0].places:  # or each system with the strength that suits it
            members.append(remake_member(other, given, best.members[0]))
        starts = best.select([0] * len(members)).starts_for(other)
        yield role, Pool.optimise(other, members, starts, tempering=choose_tempering(other)).best


def _keep_best_modes(pool: Pool) -> tuple[Pool, dict[str, Pool]]:
    """Keep each member's best mode. The best member's next mode, if any, is an alternative."""
    best = {pool.members[at]: at for at in reversed(pool.ranking)}
    rivals = [at for at in pool.ranking[1:] if pool.members[at] == pool.best.members[0]]
    return pool.select(sorted(best.values())), {
        "maximum": pool.select(rivals[:1])
    } if rivals else {}


def _settle_family(pool: Pool, most_on_bins: int | None) -> Family:
    """Drop the light members, sort the rest by falling weight, and finish their optimisation.

    A pool that was fitted on bins keeps at most ``most_on_bins`` members. Their maxima stay rough,
    since they are only starts for the fit to the rows themselves.
    """
    pool = pool.keep_heavy(policy.LEAST_WEIGHT)
    if most_on_bins is not None:
        return _thin_members(pool, most_on_bins).to_family()
    return pool.refine(exact=True).to_family()


def _thin_members(pool: Pool, most: int) -> Pool:
    """Let an even sample by weight stand in for a pool of more than ``most`` members."""
    if len(pool.members) <= most:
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
    return replace(pool.select(list(shares)), members=members)
