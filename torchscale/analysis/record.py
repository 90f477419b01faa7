"""Writing the work of a fit down as a ``Result``."""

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
    compare_with_errors,
    measure_goodness,
)
from torchscale.analysis.planning.row_choice import scaling_variable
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
from torchscale.model.laws import law_name
from torchscale.plain_data import finite
from torchscale.results.records import LEADING, Model, ModelScore, Refit, Sampling
from torchscale.results.result import Result, installed_versions


class Sampled(NamedTuple):
    """The Markov chains that ran, and the equally weighted draws of the pool that they gave."""

    chains: Chains
    draws: Chains


def record_result(
    request: Request, plan: FitPlan, estimated: Estimated, sampled: Sampled | None
) -> Result:
    """Write the estimates, the checks and the warnings down, on the CPU."""
    (data, options, _), pool = request, estimated.pool
    posterior, best = pool.posterior, pool.best
    found = (
        summarise_maxima(pool, options.seed)
        if sampled is None
        else summarise_draws(pool, sampled.draws, options.seed)
    )
    estimates = found.estimates
    if estimated.reference is not None:
        estimates = add_distance_from_reference(estimates, pool, estimated.reference)
    sampling = None if sampled is None else _sampling(options, sampled)
    is_quoted = bool(data.dA[posterior.rows].all()) and plan.nominal_error is None
    chi_square: dict[str, Any] = compare_with_errors(pool) if is_quoted else {}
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
    may_be_open = [*posterior.names_of("c3"), *posterior.names_of("ch")]
    critical = {part.critical_name for part in posterior.parts}
    ranks = {name: rank for rank, name in enumerate(LEADING)}
    ordered = sorted(pool.values, key=lambda n: ranks.get(posterior.declared[n].name, len(ranks)))
    own = None if posterior.is_fast else posterior.model
    result = Result(
        data=data.to("cpu"),
        used=posterior.rows.cpu(),
        options=options,
        model=_model(pool),
        parameters={name: estimates[name] for name in ordered},
        derived={n: e for n, e in estimates.items() if n not in pool.values or n in critical},
        samples=found.samples,
        sampling=sampling,
        log_likelihood=float(
            posterior.log_likelihood(best.modes.points, best.cases.variation).detach()
        ),
        goodness=goodness,
        residuals=collect_leave_one_out(pool).cpu(),
        # Flat priors give no evidence.
        models=() if posterior.space.flat else tuple(_scores(estimated, found.weights)),
        stability=tuple(_refits(estimated, found.weights, chi_square)) if plan.checks else (),
        undetermined=tuple(n for n in find_undetermined(finished) if n in may_be_open),
        warnings=(*judge(finished), *data.provenance.warnings),
        notes=(
            *(reason.text for reason in plan.reasons if reason.noted),
            *_note_laws(pool),
            *_unused(options, pool),
        ),
        versions=installed_versions(),
        frames=plan.frames,
        diverged=None if sampled is None else sampled.draws.diverged.flatten().cpu(),
        own_model=None if own is None else _described(own),
        definition=None if own is None else own.cpu(),
        plan=plan,
        assumptions=compared.assumptions,
        against_omega=compared.against_omega,
        alone=alone,
        tension=tension,
        forecasts=forecasts,
    )
    return replace(result, optima=list_optima(result))


def _note_laws(pool: Pool) -> Iterator[str]:
    for process in pool.processes:
        system = process.part.labels.system
        for note in process.part.law.notes(process.p):
            yield f"System {system}: {note}" if system else note


def _sampling(options: Options, sampled: Sampled) -> Sampling:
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


def _model(pool: Pool) -> Model:
    declared, specification = pool.posterior.declared, pool.posterior.specification
    terms = [p.name for name, p in declared.items() if p.optional and name in pool.values]
    groups = dict.fromkeys(FASTER_DRIFTS, "faster corrections") | dict.fromkeys(H_WARPS, "warp")
    terms = [groups.get(term, term) for term in terms if term != CRITICAL_VALUE]
    terms += ["drift"] if specification.pooled else []
    orders = (specification.order, specification.field_order)
    return Model(law_name(specification.law), *orders, tuple(dict.fromkeys(terms)))


def _described(model: Any) -> str:
    parts = (model, model.covar_module, model.mean_module)
    return "{} with {} and {}".format(*(type(part).__name__ for part in parts))


def _scores(estimated: Estimated, weights: list[float]) -> list[ModelScore]:
    scores = []
    for pool in filter(None, (estimated.pool, estimated.reference)):
        own, converged = pool is estimated.pool, pool.modes.converged.tolist()
        for at, member in enumerate(pool.members):
            chosen, weight = own and at == pool.ranking[0], weights[at] if own else 0.0
            evidence = finite(pool.log_evidences[at])
            scores.append(
                ModelScore(
                    _model(pool), evidence, None, None, converged[at], chosen, member.name, weight
                )
            )
    return sorted(
        scores, key=lambda score: math.inf if score.log_evidence is None else -score.log_evidence
    )


def _refits(
    estimated: Estimated, weights: list[float], chi_square: dict[str, Any]
) -> Iterator[Refit]:
    """List the fits of the scan. ``chi_square`` is the chosen fit's, if there are errors."""
    pool, reference = estimated.pool, estimated.reference
    origin, rows = pool.best.log_evidences[0], pool.posterior.rows
    fits = [(pool.select([at]), weights[at]) for at in pool.ranking]
    if reference is not None:
        fits += [(reference.select([at]), w) for at, w in enumerate(reference.weights.tolist())]
    for at, (fit, weight) in enumerate(fits):
        label = fit.members[0].name or str(_model(fit))
        if math.isfinite(fit.log_evidences[0]):
            refit = _refit(fit, rows, "model", label, fit.log_evidences[0] - origin, weight)
            yield refit if at else replace(refit, kind="chosen", **chi_square)
    if (rival := estimated.alternatives.get("maximum")) is not None:
        yield _refit(rival, rows, "mode", "another optimum", rival.log_evidences[0] - origin)
    for check, fit in estimated.checks:
        kept = check.rows.mask(pool.posterior.data)
        own: dict[str, Any] = compare_with_errors(fit, kept) if chi_square else {}
        yield replace(_refit(fit, kept, check.kind, check.rows.label), **own)


def _refit(
    fit: Pool,
    rows: torch.Tensor,
    kind: Any,
    label: str,
    log_odds: float | None = None,
    weight: float = 0.0,
) -> Refit:
    pairs = {name: fit.estimates[name] for name in fit.physical_names}
    estimates = {n: (v, sd) for n, (v, sd) in pairs.items() if sd > 0 and math.isfinite(v + sd)}
    smallest, window = fit.posterior.data.L[rows].min(), scaling_variable(fit)[rows].max()
    return Refit(
        kind, label, int(rows.sum()), float(smallest), float(window), estimates, log_odds, weight
    )


def _unused(options: Options, pool: Pool) -> Iterator[str]:
    declared = pool.posterior.declared
    present = {*declared, *(parameter.name for parameter in declared.values())}
    for part in pool.posterior.parts:
        present.update(name for own in part.declared.values() for name in part.spell(own.name))
    for option in ("fix", "start", "free", "priors"):
        if unused := [name for name in getattr(options, option) if name not in present]:
            yield f"This model has no {', '.join(unused)}, so that part of {option} has no effect."
