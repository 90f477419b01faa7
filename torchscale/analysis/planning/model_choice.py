"""This module is the second stage of planning: it fits every model that goes into the plan.

It starts from the pilot fits of the survey, and keeps their rows and terms. Besides the models
whose average is the answer, it fits those that the answer will be checked against.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from torchscale.analysis import policy
from torchscale.analysis.planning import search, systems
from torchscale.analysis.planning.assumed_models import (
    can_be_fast,
    drop_assumptions,
    fit_fast_corrections,
    fit_without_corrections,
    impose_assumptions,
    name_imposed,
    reduce_to_survey,
)
from torchscale.analysis.planning.members import (
    add_held_by_members,
    choose_tempering,
    make_member,
    name_given,
    remake_member,
    specify_default_model,
    specify_logarithmic_model,
    specify_model,
)
from torchscale.analysis.planning.optional_terms import choose_terms, measure_excess_of_errors
from torchscale.analysis.planning.row_choice import Cut, list_cuts
from torchscale.analysis.planning.survey import Survey
from torchscale.analysis.request import Request
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import AnalysisError
from torchscale.fitting.member_models import make_posterior
from torchscale.fitting.pool import Pool
from torchscale.model.laws import PowerLaw
from torchscale.model.posterior import LogPosterior


class ChosenModels(NamedTuple):
    """ChosenModels holds the fitted models that a plan is written from.

    Attributes:
        pool: The models whose average is the answer.
        alternatives: Other maxima and models that the answer is checked against, by their roles.
        reference: For given orders, the default pool, which gives their systematic error.
        cuts: Other rows, on which the best member is to be refitted.
        too_large_errors: The factor by which the quoted errors exceed the scatter, if by far.
        assumptions: The pools that show what each assumption does, by their roles.
        alone: With several systems, the pool of each alone, without any assumption.
    """

    pool: Pool
    alternatives: Mapping[str, Pool] = {}
    reference: Pool | None = None
    cuts: Sequence[Cut] = ()
    too_large_errors: float | None = None
    assumptions: Mapping[str, Pool] = {}
    alone: Sequence[Pool] = ()


def choose_papers_model(request: Request, bins: ScalingData, survey: Survey) -> ChosenModels:
    """Fit the one model of Harada's paper, with no checks.

    It starts from the maximum that the same model has under the default priors.
    """
    given = name_given(specify_model(request.options))
    default = impose_assumptions(survey.pilots.best, request)
    specification = replace(default.posterior.specification, paper=True)
    papers = make_posterior(
        bins, specification, default.posterior.rows, survey.frames, request.model
    )
    alone = [system.pool for system in survey.alone.values()]
    return ChosenModels(search.refit_members(default, papers, given), alone=alone)


def choose_models(request: Request, bins: ScalingData, survey: Survey) -> ChosenModels:
    """Fit the pool or the stated model, and choose the models and the cuts that check it."""
    _, options, model = request
    given = name_given(specify_model(reduce_to_survey(request).options))
    pilots, built_in = survey.pilots, survey.pilots.posterior
    if model is not None:
        users = make_posterior(bins, built_in.specification, built_in.rows, survey.frames, model)
        pilots = search.refit_with_users_model(pilots, users, given)
    unassumed = search.fit_members(pilots, given)
    assumed = impose_assumptions(unassumed, request)
    pool = search.keep_best_modes(assumed)
    alternatives = {}
    if (rival := search.find_second_mode(assumed)) is not None:
        alternatives["maximum"] = rival
    has_assumptions = options.corrections != "any" or bool(name_imposed(request))
    assumptions = _fit_each_assumption(unassumed, pool, request) if unassumed.is_grid else {}

    reference, cuts = None, []
    alone = [system.pool for system in survey.alone.values()]
    if options.scan and pool.posterior.names:
        cuts = list_cuts(pool)
        default = search.keep_best_modes(unassumed)
        # A model of a given order cannot know how wrong that order is, but the default pool can.
        if len(default.members) == 1 or (options.order, options.field_order) != ("auto", "auto"):
            every_mode, alone = _fit_default_pool(survey, drop_assumptions(request))
            reference = search.keep_best_modes(impose_assumptions(every_mode, request))
            default = search.keep_best_modes(every_mode)
            if has_assumptions and not assumptions:
                assumptions = _fit_each_assumption(every_mode, reference, request)
        if model is None:
            still_given = name_given(specify_model(drop_assumptions(request).options))
            alternatives.update(_fit_alternatives(default.best, still_given))
        # Alternatives are compared with the best evidence of the default members. Under an
        # assumption the plan lacks that member, and with several systems it may be too light.
        if has_assumptions or alone:
            evidences = default.log_evidences
            alternatives["unassumed"] = default.select([evidences.index(max(evidences))])
    cuts += [Cut("wider", "before narrowing", rows) for rows in reversed(survey.wider)]
    too_large_errors = measure_excess_of_errors(survey.pilots.best, given)
    return ChosenModels(pool, alternatives, reference, cuts, too_large_errors, assumptions, alone)


def _fit_each_assumption(default: Pool, assumed: Pool, request: Request) -> dict[str, Pool]:
    """Gather the pools that show what each assumption does, by their roles in the plan.

    ``default`` assumes nothing, and ``assumed`` has the assumptions of the request.
    """
    pools = {"grid": search.keep_best_modes(default)}
    with suppress(AnalysisError):  # A comparison that cannot be made must not cost the fit.
        if can_be_fast(default):
            fast = search.keep_best_modes(fit_fast_corrections(default, request))
            pools["fast"] = fast.keep_heavy(policy.LEAST_WEIGHT)
        pools["none"] = fit_without_corrections(default, request).best
    if name_imposed(request):
        pools["given"] = assumed
    return pools


def _fit_default_pool(survey: Survey, request: Request) -> tuple[Pool, list[Pool]]:
    """Fit the default pool to the rows of a survey, with any kernel and mean of the user's.

    Returns:
        The pool, and a list with the pool of each system alone. With one system that is empty.
    """
    data, rows = survey.pilots.posterior.data, survey.pilots.posterior.rows
    default = specify_default_model(specify_model(request.options))
    given = name_given(default)
    alone = []
    for label, system in survey.alone.items():
        pool, _ = _fit_default_pool(system.survey, systems.narrow_request(request, label))
        alone.append(pool)
    if alone:
        pilots = with_terms = systems.join_pools(data, default, alone)
    else:
        target = LogPosterior.of(data, add_held_by_members(default, given), rows, survey.frames)
        pilots = search.fit_pilots(target, survey.starts, given)
        with_terms, _ = choose_terms(pilots.best, given)
    specification = with_terms.posterior.specification
    posterior = make_posterior(data, specification, rows, survey.frames, request.model)
    pilots = search.drop_repeated_modes(search.refit_members(pilots, posterior, given))
    return search.fit_members(pilots, given), alone


def _fit_alternatives(best: Pool, given: Collection[str]) -> Iterator[tuple[str, Pool]]:
    """Fit the law with logarithms, and the model without its held values or without its priors.

    Each starts from the mode of the best member. Those that apply are yielded with their roles.
    """
    alternatives = {
        "logarithms": _add_logarithms(best.posterior),
        "freed": _free_held_values(best.posterior),
        "default priors": _drop_users_priors(best.posterior),
    }
    moderate, faint = policy.STRENGTHS[1], policy.STRENGTHS[-1]
    for role, posterior in alternatives.items():
        if posterior is None:
            continue
        members = [
            make_member(posterior, given, policy.MEDIAN_RATIO, strength)
            for strength in (moderate, faint)
        ]
        if best.members[0].places:  # Several systems may each need the strength that suits them.
            members.append(remake_member(posterior, given, best.members[0]))
        starts = best.select([0] * len(members)).make_starts(posterior)
        pool = Pool.optimise(posterior, members, starts, tempering=choose_tempering(posterior))
        yield role, pool.best


def _add_logarithms(posterior: LogPosterior) -> LogPosterior | None:
    """Return a power law with logarithmic factors added, or ``None`` if it cannot have them."""
    has_tc = not posterior.parts[0].frame.scans_only_h
    if posterior.specification.law is PowerLaw and has_tc and posterior.data.sizes[0] > 2:
        return posterior.variant(**vars(specify_logarithmic_model(posterior)))
    return None


def _free_held_values(posterior: LogPosterior) -> LogPosterior | None:
    """Return a model with its critical point and exponents freed, or ``None`` if none is held.

    They may be held by the user, or by the law.
    """
    specification = posterior.specification
    keys = set(posterior.parts[0].law.key_parameters)
    if not any(name.startswith("hc") for name in specification.fix):
        keys.discard("hc")  # It is zero by its nature, unless the user has said otherwise.
    spellings = _list_spellings(posterior, keys)
    if spellings.isdisjoint(posterior.space.fixed):
        return None
    fix = {name: value for name, value in specification.fix.items() if name not in spellings}
    return posterior.variant(fix=fix, free=specification.free | keys)


def _drop_users_priors(posterior: LogPosterior) -> LogPosterior | None:
    """Return a model without the user's priors on the law, or ``None`` if there are none."""
    specification = posterior.specification
    of_law = {posterior.declared[name].name for part in posterior.parts for name in part.law_names}
    dropped = _list_spellings(posterior, of_law) & specification.priors.keys()
    if not dropped:
        return None
    priors = {name: prior for name, prior in specification.priors.items() if name not in dropped}
    return posterior.variant(priors=priors, free=specification.free | dropped)


def _list_spellings(posterior: LogPosterior, bare_names: Collection[str]) -> set[str]:
    """Collect every name by which a user can set some of the law's parameters, such as c2_chi."""
    spellings: set[str] = set()
    for part in posterior.parts:
        for name in bare_names:
            spellings.update(part.spell(name))
    return spellings
