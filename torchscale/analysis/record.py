"""This module turns the work of a fit into a ``Result``.

It summarises the maxima or the draws, runs the checks, and lists the models and cuts that were
tried.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchscale.analysis.assumptions import compare_assumptions
from torchscale.analysis.checks.finished_fit import FinishedFit
from torchscale.analysis.checks.judge import judge
from torchscale.analysis.checks.parameter_checks import find_undetermined
from torchscale.analysis.forecasts import forecast_largest_runs, list_optima
from torchscale.analysis.goodness import (
    collect_leave_one_out,
    measure_chi_square,
    measure_goodness,
)
from torchscale.analysis.planning.row_choice import compute_scaling_variables
from torchscale.analysis.request import Request
from torchscale.analysis.sharing import estimate_alone, measure_tensions
from torchscale.fitting.maxima import Estimated
from torchscale.fitting.options import Options
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.pool import Pool
from torchscale.fitting.pool_summary import (
    add_distance_from_reference,
    summarise_draws,
    summarise_maxima,
)
from torchscale.inference.sampling import Chains
from torchscale.model.definition.terms import CRITICAL_VALUE, FASTER_DRIFTS, H_WARPS
from torchscale.model.laws import get_law_name
from torchscale.plain_data import keep_if_finite
from torchscale.results.records import LEADING, Model, ModelScore, Refit, Sampling
from torchscale.results.result import Result, find_installed_versions


class Sampled(NamedTuple):
    """Sampled holds the Markov chains that ran, and the equally weighted draws that they gave."""

    chains: Chains
    draws: Chains


def record_result(
    request: Request, plan: FitPlan, estimated: Estimated, sampled: Sampled | None
) -> Result:
    """Compute the estimates, the checks and the warnings, and return them as a result on the CPU.

    ``sampled`` is ``None`` if there are no draws. The errors then come from Laplace's
    approximation.
    """
    data, options, _ = request
    pool = estimated.pool
    posterior, best = pool.posterior, pool.best
    if sampled is None:
        summary = summarise_maxima(pool, options.seed)
    else:
        summary = summarise_draws(pool, sampled.draws, options.seed)
    estimates = summary.estimates
    if estimated.reference is not None:
        estimates = add_distance_from_reference(estimates, pool, estimated.reference)
    sampling = None if sampled is None else _describe_sampling(options, sampled)
    is_quoted = bool(data.dA[posterior.rows].all()) and plan.nominal_error is None
    chi_square: dict[str, Any] = measure_chi_square(pool) if is_quoted else {}
    goodness = replace(measure_goodness(pool, by_size=True), **chi_square)
    compared = compare_assumptions(data, plan)
    alone = estimate_alone(estimated.alone)
    tension = measure_tensions(posterior, estimated.alone, alone) if alone else {}
    forecasts = forecast_largest_runs(pool, options.seed) if plan.options.scan else ()
    finished = FinishedFit(
        plan,
        estimated,
        estimates,
        goodness,
        sampling,
        compared.assumptions,
        alone,
        tension,
        forecasts,
    )
    # Only these two are ever left unquoted. Any other undetermined parameter gets a warning alone.
    may_be_undetermined = [*posterior.names_of("c3"), *posterior.names_of("ch")]
    critical_values = {part.critical_name for part in posterior.parts}
    ranks = {name: rank for rank, name in enumerate(LEADING)}
    # The critical point and the exponents are listed first.
    ordered = sorted(pool.values, key=lambda n: ranks.get(posterior.declared[n].name, len(ranks)))
    users_model = None if posterior.is_fast else posterior.model
    # The paper's flat priors give no evidence, and so no scores.
    scores = [] if posterior.space.flat else _score_models(estimated, summary.weights)
    refits = tuple(_list_refits(estimated, summary.weights, chi_square)) if plan.checks else ()
    result = Result(
        data=data.to("cpu"),
        used=posterior.rows.cpu(),
        options=options,
        model=_describe_model(pool),
        parameters={name: estimates[name] for name in ordered},
        derived={
            name: estimate
            for name, estimate in estimates.items()
            if name not in pool.values or name in critical_values
        },
        samples=summary.samples,
        sampling=sampling,
        log_likelihood=float(
            posterior.log_likelihood(best.modes.points, best.cases.variation).detach()
        ),
        goodness=goodness,
        residuals=collect_leave_one_out(pool).cpu(),
        models=tuple(scores),
        stability=refits,
        undetermined=tuple(n for n in find_undetermined(finished) if n in may_be_undetermined),
        warnings=(*judge(finished), *data.provenance.warnings),
        notes=(
            *(reason.text for reason in plan.reasons if reason.noted),
            *_note_laws(pool),
            *_note_unused_settings(options, pool),
        ),
        versions=find_installed_versions(),
        frames=plan.frames,
        diverged=None if sampled is None else sampled.draws.diverged.flatten().cpu(),
        own_model=None if users_model is None else _describe_users_model(users_model),
        definition=None if users_model is None else users_model.cpu(),
        plan=plan,
        assumptions=compared.assumptions,
        against_omega=compared.against_omega,
        alone=alone,
        tension=tension,
        forecasts=forecasts,
    )
    return replace(result, optima=list_optima(result))


def _note_laws(pool: Pool) -> Iterator[str]:
    """Yield whatever the law has to say of each observable's estimates."""
    for process in pool.processes:
        system = process.part.labels.system
        for note in process.part.law.notes(process.p):
            yield f"System {system}: {note}" if system else note


def _describe_sampling(options: Options, sampled: Sampled) -> Sampling:
    chains, draws = sampled
    return Sampling(
        options.sampler,
        options.chains,
        draws.members.numel(),
        divergences=int(draws.diverged.sum()),
        capped=int(draws.capped.sum()),
        made=chains.members.numel(),
        runs=len(draws.members),
        markov_chains=len(chains.members),
    )


def _describe_model(pool: Pool) -> Model:
    """Return the record of a pool's law, its orders and its optional terms.

    Terms that come and go together are listed under one name.
    """
    declared, specification = pool.posterior.declared, pool.posterior.specification
    terms = [p.name for name, p in declared.items() if p.optional and name in pool.values]
    groups = dict.fromkeys(FASTER_DRIFTS, "faster corrections") | dict.fromkeys(H_WARPS, "warp")
    terms = [groups.get(term, term) for term in terms if term != CRITICAL_VALUE]
    if specification.pooled:
        terms.append("drift")
    orders = (specification.order, specification.field_order)
    return Model(get_law_name(specification.law), *orders, tuple(dict.fromkeys(terms)))


def _describe_users_model(model: Any) -> str:
    """Name the classes of a user's model, its kernel and its mean."""
    kernel, mean = type(model.covar_module).__name__, type(model.mean_module).__name__
    return f"{type(model).__name__} with {kernel} and {mean}"


def _score_models(estimated: Estimated, weights: list[float]) -> list[ModelScore]:
    """List the members of the pool and of any reference pool, by falling evidence.

    ``weights`` has the share of each member of the pool. Those of the reference have none.
    """
    scores = []
    for pool in (estimated.pool, estimated.reference):
        if pool is None:
            continue
        is_answer, converged = pool is estimated.pool, pool.modes.converged.tolist()
        for index, member in enumerate(pool.members):
            score = ModelScore(
                model=_describe_model(pool),
                log_evidence=keep_if_finite(pool.log_evidences[index]),
                sampled_log_evidence=None,
                sampled_error=None,
                converged=converged[index],
                chosen=is_answer and index == pool.ranking[0],
                member=member.name,
                weight=weights[index] if is_answer else 0.0,
            )
            scores.append(score)
    return sorted(
        scores, key=lambda score: math.inf if score.log_evidence is None else -score.log_evidence
    )


def _list_refits(
    estimated: Estimated, weights: list[float], chi_square: dict[str, Any]
) -> Iterator[Refit]:
    """List the fits of the stability scan: the chosen one, other models, another maximum, the cuts.

    ``chi_square`` holds the fields of the chosen fit's chi-square. It is empty without quoted
    errors.
    """
    pool, reference = estimated.pool, estimated.reference
    best_evidence, rows = pool.best.log_evidences[0], pool.posterior.rows
    fits = [(pool.select([index]), weights[index]) for index in pool.ranking]
    if reference is not None:
        for index, weight in enumerate(reference.weights.tolist()):
            fits.append((reference.select([index]), weight))
    for index, (fit, weight) in enumerate(fits):
        label = fit.members[0].name or str(_describe_model(fit))
        if math.isfinite(fit.log_evidences[0]):
            log_odds = fit.log_evidences[0] - best_evidence
            refit = _describe_refit(fit, rows, "model", label, log_odds, weight)
            if index == 0:
                refit = replace(refit, kind="chosen", **chi_square)
            yield refit
    if (rival := estimated.alternatives.get("maximum")) is not None:
        log_odds = rival.log_evidences[0] - best_evidence
        yield _describe_refit(rival, rows, "mode", "another optimum", log_odds)
    for check, fit in estimated.checks:
        kept = check.rows.mask(pool.posterior.data)
        of_cut: dict[str, Any] = measure_chi_square(fit, kept) if chi_square else {}
        yield replace(_describe_refit(fit, kept, check.kind, check.rows.label), **of_cut)


def _describe_refit(
    fit: Pool,
    rows: torch.Tensor,
    kind: Any,
    label: str,
    log_odds: float | None = None,
    weight: float = 0.0,
) -> Refit:
    """Return the record of one model's fit to some rows, with the estimates that have errors."""
    estimates = {}
    for name in fit.physical_names:
        value, sd = fit.estimates[name]
        if sd > 0 and math.isfinite(value) and math.isfinite(sd):
            estimates[name] = value, sd
    x, _ = compute_scaling_variables(fit)
    smallest, window = fit.posterior.data.L[rows].min(), x[rows].max()
    return Refit(
        kind, label, int(rows.sum()), float(smallest), float(window), estimates, log_odds, weight
    )


def _note_unused_settings(options: Options, pool: Pool) -> Iterator[str]:
    """Yield a note for each option that names parameters which the fitted model does not have."""
    declared = pool.posterior.declared
    present = {*declared, *(parameter.name for parameter in declared.values())}
    for part in pool.posterior.parts:
        for parameter in part.declared.values():
            present.update(part.spell(parameter.name))
    for option in ("fix", "start", "free", "priors"):
        if unused := [name for name in getattr(options, option) if name not in present]:
            yield f"This model has no {', '.join(unused)}, so that part of {option} has no effect."
