"""This module compares the estimates under each assumption with those that assume nothing.

The assumptions have short names. ``"any"`` assumes nothing, ``"fast"`` and ``"none"`` are the other
values of the option ``corrections``, and ``"given"`` stands for the user's c3 or critical values.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from torchscale.analysis import policy
from torchscale.analysis.planning.stand_in import make_stand_in
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.plan import FitPlan, Rows
from torchscale.fitting.pool import Pool
from torchscale.fitting.pool_summary import estimate_by_laplace
from torchscale.plain_data import keep_if_finite
from torchscale.results.assumption_records import ASSUMED, AssumedOmega, Assumption
from torchscale.results.records import Measured


class Comparison(NamedTuple):
    """A Comparison holds the fields ``assumptions`` and ``against_omega`` of a result."""

    assumptions: dict[str, Assumption]
    against_omega: tuple[AssumedOmega, ...]


def compare_assumptions(data: ScalingData, plan: FitPlan) -> Comparison:
    """Estimate the exponents under each assumption of a plan, and say if the data accept it."""
    if not plan.assumptions:
        return Comparison({}, ())
    pools = _fit_assumptions(data, plan)
    default = pools["any"]
    imposed = []  # These are the names of the critical values that the user has imposed.
    if "given" in pools:
        parts = pools["given"].posterior.parts
        imposed = [part.critical_name for part in parts if part.is_pinned and part.critical_name]
    estimates = _estimate_under_each(pools, imposed)

    evidences = {name: _find_best_evidence(pool) for name, pool in pools.items()}
    # Whatever omega is, the corrections may vanish. No member allows for that, at a cost in
    # evidence that would count against a true omega. So "none" counts as a case of any omega.
    about_omega = ["fast"] if imposed else ["fast", "given"]
    for name in about_omega:
        if name in evidences and "none" in evidences:
            evidences[name] = max(evidences[name], evidences["none"])

    made = "given" if "given" in pools else plan.options.corrections
    assumptions = {}
    for name, pool in pools.items():
        log_odds = keep_if_finite(evidences[name] - evidences["any"])
        shift = max(measure_shifts(estimates[name], estimates["any"]).values(), default=0.0)
        accepted = name == "any" or (log_odds is not None and _is_accepted(log_odds, shift))
        statement = ASSUMED[name] if name in ASSUMED else _state_given(plan, pool, default)
        assumptions[name] = Assumption(
            statement, estimates[name], log_odds, shift, accepted, made=name == made
        )
    return Comparison(assumptions, tuple(_group_by_omega(default)))


def _fit_assumptions(data: ScalingData, plan: FitPlan) -> dict[str, Pool]:
    """Take the models of each assumption to their maxima. A large table is binned for that."""
    bins, bin_of_row = make_stand_in(data)
    if len(bins) < len(data):
        fitted = torch.zeros_like(bins.L, dtype=torch.bool)
        fitted[bin_of_row[plan.rows.mask(data)]] = True
        plan = replace(plan, rows=Rows.of_each(bins, fitted, plan.rows.label))
    pools = {
        str(family.role): find_maxima(bins, plan, family, exact=False)
        for family in plan.assumptions
    }
    default = pools.pop("grid")  # That is what the plan calls the pool that assumes nothing.
    return {"any": default, **pools}


def _estimate_under_each(
    pools: Mapping[str, Pool], imposed: Sequence[str]
) -> dict[str, dict[str, Estimate]]:
    """Estimate the critical point and the exponents in each pool.

    The ``imposed`` critical values are estimated too, with and without the user's assumption.
    """
    names = pools["any"].posterior.key_names
    if "c1" in names and "nu" in pools["any"].laplace:
        names = [*names, "nu"]
    return {
        name: estimate_by_laplace(
            pool.keep_heavy(policy.LEAST_WEIGHT),
            [*names, *imposed] if name in ("any", "given") else names,
        )
        for name, pool in pools.items()
    }


def _is_accepted(log_odds: float, shift: float) -> bool:
    """Return whether the data allow an assumption.

    It is rejected on overwhelming evidence, on a significant shift of an estimate, or on lesser
    signs of both. The evidence alone is a weak judge: a slow correction hides among the exponents
    at little cost, so it is often preferred to a true, faster one.
    """
    has_both = log_odds < -policy.SIGNIFICANT and shift > policy.SIGNIFICANT / 2
    return log_odds > -policy.RULED_OUT and shift < policy.SIGNIFICANT and not has_both


def _find_best_evidence(pool: Pool) -> float:
    """Return the highest log evidence among the members that are at proper maxima."""
    pairs = zip(pool.log_evidences, pool.modes.converged.tolist(), strict=True)
    return max((evidence for evidence, converged in pairs if converged), default=-math.inf)


def measure_shifts(
    assumed: Mapping[str, Estimate], default: Mapping[str, Estimate]
) -> dict[str, float]:
    """Measure how far an assumption moves each parameter, in total errors of the default fit."""
    shifts = {}
    for name, estimate in assumed.items():
        total = default[name].total
        if total and math.isfinite(estimate.value) and name != "nu":  # Nu would only repeat c1.
            shifts[name] = abs(estimate.value - default[name].value) / total
    return shifts


def _state_given(plan: FitPlan, given: Pool, grid: Pool) -> str:
    """Put the user's assumption into words. It is the settings that the default members lack."""
    assumed, default = given.posterior.specification, grid.posterior.specification
    clauses = []
    if plan.options.corrections != "any":
        clauses.append(ASSUMED[plan.options.corrections])
    for name, value in assumed.fix.items():
        if name not in default.fix:
            clauses.append(f"{name} = {value:.8g}")
    for name, prior in assumed.priors.items():
        if name not in default.priors:
            clauses.append(f"{name} ~ {prior}")
    return " and ".join(clauses)


def _group_by_omega(grid: Pool) -> Iterator[AssumedOmega]:
    """Yield the estimates of the members that share each ratio c3/c1, the slowest first."""
    for ratio in sorted({member.ratio for member in grid.members if member.ratio is not None}):
        indices = [index for index, member in enumerate(grid.members) if member.ratio == ratio]
        group = grid.select(indices)
        if group.converged:
            estimates = {
                name: Measured(*group.estimates[name]) for name in grid.posterior.key_names
            }
            log_odds = _find_best_evidence(group) - _find_best_evidence(grid)
            yield AssumedOmega(Measured(*group.estimates["c3"]), estimates, log_odds)
