"""Carrying a plan out: the modes of its models, with no decision of its own."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Check, FitPlan
from torchscale.fitting.pool import Pool, densities_of, planned_pool
from torchscale.inference.density import for_rows
from torchscale.inference.optimize import MakeOptimizer, maximise


class Estimated(NamedTuple):
    """The models of a plan, at their modes on one table.

    Attributes:
        pool: Those whose average is the answer.
        reference: For given orders, the default pool that gives their systematic errors.
        alternatives: Other maxima and models, by their roles.
        checks: The heaviest member on other rows.
    """

    pool: Pool
    reference: Pool | None
    alternatives: dict[str | None, Pool]
    checks: list[tuple[Check, Pool]]


def estimate(data: ScalingData, plan: FitPlan, optimizer: MakeOptimizer | None = None) -> Estimated:
    """Optimise every model of the plan from its planned start."""
    pool = planned_pool(data, plan, plan.family)
    if pool.posterior.names:
        first = for_rows(densities_of(pool.posterior, pool.cases), slice(1))
        points, factors = pool.modes.points, pool.modes.factors
        points[0] = maximise(first, points[0], factors[0], optimizer)
    pool = pool.refined(exact=True)
    reference = None
    if plan.reference is not None:
        reference = planned_pool(data, plan, plan.reference).refined(exact=True)
    alternatives = {
        each.role: planned_pool(data, plan, each).refined() for each in plan.alternatives
    }
    return Estimated(pool, reference, alternatives, _checked(pool.lead, plan.checks))


def _checked(lead: Pool, checks: tuple[Check, ...]) -> list[tuple[Check, Pool]]:
    if not checks:
        return []
    posterior, member, names = lead.posterior, lead.members[0], lead.posterior.names
    if (
        "c3" in names
        and member.name is None
        and posterior.space.free[names.index("c3")].prior is None
    ):
        # Few sizes would send c3 to where the corrections vanish, and the errors with them.
        member = replace(
            member, priors=(("c3", float(lead.modes.points[0, names.index("c3")]), 0.02),)
        )
    masks = torch.stack([check.rows.mask(posterior.data) for check in checks])
    near = lead.at([0] * len(checks)).modes
    fits = Pool.optimised(
        posterior.variant(masks.any(0)),
        [member] * len(checks),
        near.points,
        near.factors,
        masks=masks,
    )
    return [(check, fits.at([at])) for at, check in enumerate(checks) if fits.modes.converged[at]]
