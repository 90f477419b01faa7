"""Carrying a plan out: the modes of its models, with no decision of its own."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Check, Family, FitPlan
from torchscale.fitting.pool import Pool, densities_of, planned_pool
from torchscale.inference.density import for_rows
from torchscale.inference.optimize import MakeOptimizer, default_optimizer, maximise

_PINNED = 0.02  # the width of a prior on log c3 that all but holds it


class Estimated(NamedTuple):
    """The models of a plan, at their modes on one table.

    Attributes:
        pool: Those whose average is the answer.
        reference: For given orders, the default pool that gives their systematic errors.
        alternatives: Other maxima and models, by their roles.
        checks: The best member on other rows.
    """

    pool: Pool
    reference: Pool | None
    alternatives: dict[str | None, Pool]
    checks: list[tuple[Check, Pool]]


def estimate(data: ScalingData, plan: FitPlan, optimizer: MakeOptimizer | None = None) -> Estimated:
    """Optimise every model of the plan from its planned start."""
    pool = find_maxima(data, plan, plan.family, optimizer or default_optimizer)
    reference = None if plan.reference is None else find_maxima(data, plan, plan.reference)
    alternatives = {
        each.role: planned_pool(data, plan, each).refine() for each in plan.alternatives
    }
    return Estimated(pool, reference, alternatives, _refit_on_cuts(pool.best, plan.checks))


def find_maxima(
    data: ScalingData, plan: FitPlan, family: Family, optimizer: MakeOptimizer | None = None
) -> Pool:
    """Take each member of one family of a plan to its maximum on a table."""
    pool = planned_pool(data, plan, family)
    if optimizer is not None and pool.posterior.names:
        first = for_rows(densities_of(pool.posterior, pool.cases), slice(1))
        points, factors = pool.modes.points, pool.modes.factors
        points[0] = maximise(first, points[0], factors[0], optimizer)
    return pool.refine(exact=True)


def _refit_on_cuts(best: Pool, checks: tuple[Check, ...]) -> list[tuple[Check, Pool]]:
    if not checks:
        return []
    posterior, member, names = best.posterior, best.members[0], best.posterior.names
    has_wide_prior = "c3" in names and posterior.space.free[names.index("c3")].prior is None
    if member.kind == "stated" and has_wide_prior:
        # Few sizes would send c3 to where the corrections vanish, and the errors with them.
        centre = float(best.modes.points[0, names.index("c3")])
        member = replace(member, priors=(("c3", centre, _PINNED),))
    masks = torch.stack([check.rows.mask(posterior.data) for check in checks])
    near = best.select([0] * len(checks)).modes
    fits = Pool.optimise(
        posterior.variant(masks.any(0)),
        [member] * len(checks),
        near.points,
        near.factors,
        masks=masks,
    )
    return [
        (check, fits.select([at])) for at, check in enumerate(checks) if fits.modes.converged[at]
    ]
