"""This module makes the plan of a fit, in three stages.

First ``survey`` chooses the rows and the optional terms, by a few pilot fits. Then ``model_choice``
fits the models whose average is the answer, and those that it will be checked against. Last, this
module writes all of them down as a ``FitPlan``, with the reason for each decision.
"""

import math
from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.planning import reasons, search, systems
from torchscale.analysis.planning.assumed_models import impose_assumptions, reduce_to_survey
from torchscale.analysis.planning.logged_parts import may_fit_logarithms
from torchscale.analysis.planning.model_choice import (
    ChosenModels,
    choose_models,
    choose_papers_model,
)
from torchscale.analysis.planning.optional_terms import is_noise_free
from torchscale.analysis.planning.stand_in import make_stand_in
from torchscale.analysis.planning.survey import Survey, survey_table
from torchscale.analysis.request import Request
from torchscale.data.nominal_errors import give_nominal_errors
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Check, Family, FitPlan, Rows, compute_digest
from torchscale.fitting.pool import Pool

# With these values held, the errors of a table are taken exactly as they are.
_ERRORS_AS_QUOTED = {"error_scale": 1.0, "correlation": 0.0}


def make_plan(request: Request) -> FitPlan:
    """Decide the rows, the terms and the members, and what the answer is to be checked against."""
    users_options = request.options
    survey, bins, bin_of_row = _take_survey(request)
    nominal_error = None
    if not users_options.paper and _needs_nominal_errors(survey):
        nominal_error = policy.NOMINAL_ERROR
        request = _add_nominal_errors(request, survey)
        survey, bins, bin_of_row = _take_survey(request)
    if users_options.paper:
        models = choose_papers_model(request, bins, survey)
    else:
        models = choose_models(request, bins, survey)
    plan = _write_plan(request._replace(options=users_options), survey, models, bin_of_row)
    plans_alone = _write_plans_of_systems(request, survey, models, bin_of_row)
    plan = replace(plan, nominal_error=nominal_error, systems=plans_alone)
    on_rows = reasons.explain_rows(plan, request.data, len(bins), survey.swept, bool(survey.wider))
    on_models = reasons.explain_models(plan, models.pool, survey.terms)
    return replace(plan, reasons=(*on_rows, *on_models))


def _take_survey(request: Request) -> tuple[Survey, ScalingData, Tensor]:
    """Survey the table, or its bins if it is large.

    Returns:
        The survey, the bins, and the index of each row's bin. A small table is its own bins.
    """
    bins, bin_of_row = make_stand_in(request.data)
    # This is asked of the whole request, since an assumed critical value rules log A out.
    may_log = may_fit_logarithms(request)
    return survey_table(reduce_to_survey(request), bins, may_log), bins, bin_of_row


def _needs_nominal_errors(survey: Survey) -> bool:
    """Return whether the data are so exact that they must be given errors to be fitted."""
    if not survey.alone:
        return is_noise_free(survey.pilots.best)
    are_exact = [is_noise_free(system.survey.pilots.best) for system in survey.alone.values()]
    # Nominal errors leave quoted ones as they are, but would hide that a noisy system has none.
    return any(are_exact) if survey.pilots.posterior.data.has_errors else all(are_exact)


def _add_nominal_errors(request: Request, survey: Survey) -> Request:
    """Return the request with nominal errors in its table, which the fit may not rescale."""
    data, options, model = request
    logged = [part.law.log_A for part in survey.pilots.posterior.parts]
    data = give_nominal_errors(data, policy.NOMINAL_ERROR, logged)
    # Such errors are far larger than the scatter, which must not pass for a correlation.
    fix = {name: value for name, value in _ERRORS_AS_QUOTED.items() if name not in options.free}
    return Request(data, replace(options, fix={**fix, **options.fix}), model)


def _write_plan(
    request: Request, survey: Survey, models: ChosenModels, bin_of_row: Tensor
) -> FitPlan:
    """Write down the models that were chosen, and the table's rows that their bins stand for."""
    data, posterior = request.data, models.pool.posterior
    mask = survey.pilots.posterior.rows[bin_of_row]
    # A law in log T has dropped faint rows, which a resample may still have between the others.
    describe = Rows.of_each if posterior.parts[0].law.log_x else Rows.of
    most_members = _limit_members(data) if len(posterior.data) < len(data) else None
    family = _settle_family(models.pool, most_members)
    reference = None
    if models.reference is not None:
        reference = _settle_family(models.reference, most_members)
    return FitPlan(
        options=request.options.of_the_model(),
        rows=describe(data, mask, reasons.describe_rows(data, mask)),
        grid=compute_digest(data, mask),
        frames=survey.frames,
        family=family,
        reference=reference,
        alternatives=tuple(pool.to_family(role) for role, pool in models.alternatives.items()),
        checks=tuple(
            Check(cut.kind, describe(data, cut.mask[bin_of_row], cut.label)) for cut in models.cuts
        ),
        too_large_errors=models.too_large_errors,
        model=request.model,
        assumptions=tuple(pool.to_family(role) for role, pool in models.assumptions.items()),
    )


def _write_plans_of_systems(
    request: Request, survey: Survey, models: ChosenModels, bin_of_row: Tensor
) -> dict[str, FitPlan]:
    """Write the plan by which each system is fitted alone. A table of one system needs none."""
    plans = {}
    for (label, system), pool in zip(survey.alone.items(), models.alone, strict=True):
        narrowed = systems.narrow_request(request, label)
        # The bins of this system are numbered anew, from zero.
        _, bin_in_system = bin_of_row[request.data.mark_system(label)].unique(return_inverse=True)
        assumed = search.keep_best_modes(impose_assumptions(pool, narrowed))
        plans[label] = _write_plan(narrowed, system.survey, ChosenModels(assumed), bin_in_system)
    return plans


def _limit_members(data: ScalingData) -> int:
    """Return how many members are fitted to a table that was too large to plan on."""
    if data.scans_h and data.part.bincount().max() <= policy.WHOLE_POOL_WITH_H:
        return len(policy.RATIOS) * len(policy.STRENGTHS)
    return policy.MOST_BINNED_MEMBERS


def _settle_family(pool: Pool, most_on_bins: int | None) -> Family:
    """Drop the light members, sort the rest by falling weight, and finish their optimisation.

    ``most_on_bins`` is ``None`` unless the pool was fitted on bins. It then keeps at most so many
    members. Their maxima stay rough, since they are only starts for the fit to the rows themselves.
    """
    pool = pool.keep_heavy(policy.LEAST_WEIGHT)
    if most_on_bins is not None:
        return _thin_members(pool, most_on_bins).to_family()
    return pool.refine(exact=True).to_family()


def _thin_members(pool: Pool, most: int) -> Pool:
    """Reduce a pool to at most ``most`` members, which keep the spread of its first parameter.

    The members are lined up by that parameter, usually tc, and picked at evenly spaced quantiles
    of their weight. Each then gets a weight in proportion to the number of times it was picked.
    """
    if len(pool.members) <= most:
        return pool
    order = pool.values[pool.posterior.names[0]].argsort().cpu()
    weights = pool.weights.cpu()[order]
    quantiles = weights.new_tensor(range(1, 2 * most, 2)) / (2 * most)
    picks = Counter(torch.searchsorted(weights.cumsum(0), quantiles).tolist())
    indices, members = [], []
    for rank, count in picks.items():
        indices.append(int(order[rank]))
        member = pool.members[indices[-1]]
        log_factor = math.log(count / float(weights[rank]))
        members.append(replace(member, log_prior=member.log_prior + log_factor))
    return replace(pool.select(indices), members=members)
