"""Comparing the estimates under each assumption with those that assume nothing."""

import math
from collections.abc import Iterator, Mapping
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
from torchscale.plain_data import finite
from torchscale.results.assumption_records import ASSUMED, AssumedOmega, Assumption
from torchscale.results.records import Measured


class Comparison(NamedTuple):
    """The fields ``assumptions`` and ``against_omega`` of a result."""

    assumptions: dict[str, Assumption]
    against_omega: tuple[AssumedOmega, ...]


def compare_assumptions(data: ScalingData, plan: FitPlan) -> Comparison:
    """Estimate under each assumption of a plan. A large table is binned, as it was for planning."""
    if not plan.assumptions:
        return Comparison({}, ())
    bins, bin_of_row = make_stand_in(data)
    if len(bins) < len(data):
        fitted = torch.zeros_like(bins.L, dtype=torch.bool)
        fitted[bin_of_row[plan.rows.mask(data)]] = True
        plan = replace(plan, rows=Rows.of_each(bins, fitted, plan.rows.label))
    found = {
        str(each.role): find_maxima(bins, plan, each, exact=False) for each in plan.assumptions
    }
    grid = found.pop("grid")
    pools = {"any": grid, **found}

    names = grid.posterior.key_names
    if "c1" in names and "nu" in grid.laplace:
        names = [*names, "nu"]
    pinned = [p for p in found["given"].posterior.parts if p.is_pinned] if "given" in found else []
    imposed = [part.critical_name for part in pinned if part.critical_name]
    estimates = {
        name: estimate_by_laplace(
            pool.keep_heavy(policy.LEAST_WEIGHT),
            [*names, *imposed] if name in ("any", "given") else names,
        )
        for name, pool in pools.items()
    }
    made = "given" if "given" in pools else plan.options.corrections
    evidences = {name: _find_best_evidence(pool) for name, pool in pools.items()}
    # Whatever omega is, the corrections may vanish. No member allows for that, at a cost in
    # evidence that would count against a true omega.
    for name in evidences.keys() & ({"fast"} if imposed else {"fast", "given"}):
        evidences[name] = max(evidences[name], evidences.get("none", -math.inf))
    assumptions = {}
    for name, pool in pools.items():
        log_odds = finite(evidences[name] - evidences["any"])
        shift = max(measure_shifts(estimates[name], estimates["any"]).values(), default=0.0)
        accepted = name == "any" or (log_odds is not None and _is_accepted(log_odds, shift))
        statement = ASSUMED.get(name) or _state_given(plan, pool, grid)
        assumptions[name] = Assumption(
            statement, estimates[name], log_odds, shift, accepted, name == made
        )
    return Comparison(assumptions, tuple(_group_by_omega(grid)))


def _is_accepted(log_odds: float, shift: float) -> bool:
    """Reject on overwhelming evidence, on a significant shift, or on lesser signs of both.

    The evidence alone is a weak judge: a slow correction hides among the exponents at little cost,
    so it is often preferred to a true, faster one.
    """
    has_both = log_odds < -policy.SIGNIFICANT and shift > policy.SIGNIFICANT / 2
    return log_odds > -policy.RULED_OUT and shift < policy.SIGNIFICANT and not has_both


def _find_best_evidence(pool: Pool) -> float:
    pairs = zip(pool.log_evidences, pool.modes.converged.tolist(), strict=True)
    return max((evidence for evidence, converged in pairs if converged), default=-math.inf)


def measure_shifts(
    assumed: Mapping[str, Estimate], default: Mapping[str, Estimate]
) -> dict[str, float]:
    """Measure how far an assumption moves each parameter, in total errors of the default fit."""
    return {
        name: abs(estimate.value - default[name].value) / total
        for name, estimate in assumed.items()
        if (total := default[name].total) and math.isfinite(estimate.value) and name != "nu"
    }


def _state_given(plan: FitPlan, given: Pool, grid: Pool) -> str:
    """Say what the user's own assumption is: the settings that the default members lack."""
    own, default = given.posterior.specification, grid.posterior.specification
    parts = [ASSUMED[plan.options.corrections]] if plan.options.corrections != "any" else []
    parts += [f"{name} = {v:.8g}" for name, v in own.fix.items() if name not in default.fix]
    parts += [f"{name} ~ {p}" for name, p in own.priors.items() if name not in default.priors]
    return " and ".join(parts)


def _group_by_omega(grid: Pool) -> Iterator[AssumedOmega]:
    for ratio in sorted({member.ratio for member in grid.members if member.ratio is not None}):
        group = grid.select([at for at, each in enumerate(grid.members) if each.ratio == ratio])
        if group.converged:
            found = {name: Measured(*group.estimates[name]) for name in grid.posterior.key_names}
            log_odds = _find_best_evidence(group) - _find_best_evidence(grid)
            yield AssumedOmega(Measured(*group.estimates["c3"]), found, log_odds)
