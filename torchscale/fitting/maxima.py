"""This module takes every model of a plan to its maximum on a table. It decides nothing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch

from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Check, Family, FitPlan
from torchscale.fitting.pool import Pool, make_planned_pool
from torchscale.inference.modes import MakeOptimizer, find_modes_with

# A table is the plan's own if the log posteriors agree to this share. A shift of the points by 1e-6
# of their errors changes them by more.
_SAME_HEIGHT = 1e-9
_PINNED = 0.02  # the width of a prior on a logarithm that all but holds it


class Estimated(NamedTuple):
    """An Estimated holds the models of a plan, at their modes on one table.

    Attributes:
        pool: The models whose average is the answer.
        reference: For given orders, the default pool that gives their systematic errors.
        alternatives: Other maxima and models, by their roles.
        checks: Each of the plan's checks that converged, with the best member on its rows.
        stopped_short: How many members a user's optimizer did not bring to their maxima.
        alone: With several systems, each one's pool when it is fitted alone.
    """

    pool: Pool
    reference: Pool | None
    alternatives: dict[str | None, Pool]
    checks: list[tuple[Check, Pool]]
    stopped_short: int
    alone: Mapping[str, Pool] = {}


def estimate(data: ScalingData, plan: FitPlan, optimizer: MakeOptimizer | None = None) -> Estimated:
    """Take every model of a plan to its maximum on a table.

    A user's ``optimizer`` does so for the members of the pool. The checks keep ``BatchedBFGS``.
    """
    stopped_short = 0
    has_free_parameters = len(plan.family.members[0].start) > 0
    if optimizer is None or not has_free_parameters:
        pool = find_maxima(data, plan, plan.family)
    else:
        pool = make_planned_pool(data, plan, plan.family)
        modes, arrived = find_modes_with(optimizer, pool.density, pool.modes)
        pool = replace(pool, modes=modes)
        stopped_short = int((~arrived).sum())
    reference = None if plan.reference is None else find_maxima(data, plan, plan.reference)
    alternatives = {
        family.role: find_maxima(data, plan, family, exact=False) for family in plan.alternatives
    }
    checks = _refit_on_cuts(pool.best, plan.checks)
    alone = {
        label: find_maxima(data.subset(data.mark_system(label)), system_plan, system_plan.family)
        for label, system_plan in plan.systems.items()
    }
    return Estimated(pool, reference, alternatives, checks, stopped_short, alone)


def find_maxima(data: ScalingData, plan: FitPlan, family: Family, exact: bool = True) -> Pool:
    """Take each member of one family of a plan to its maximum on a table.

    On the table that the plan was made from, its starts are the maxima, and are not sought again.
    That table is recognised by the log posterior at the starts. On any other, ``exact`` says
    whether to optimise until round-off.
    """
    pool = make_planned_pool(data, plan, family)
    with torch.no_grad():
        heights = pool.density(pool.modes.points)
    for member, height in zip(family.members, heights.tolist(), strict=True):
        if member.height is None or not math.isclose(height, member.height, rel_tol=_SAME_HEIGHT):
            return pool.refine(exact)
    converged = heights.new_tensor([member.converged for member in family.members]).bool()
    return replace(pool, modes=pool.modes._replace(heights=heights, converged=converged))


def _refit_on_cuts(best: Pool, checks: tuple[Check, ...]) -> list[tuple[Check, Pool]]:
    """Refit the best member on the rows of each check, and return the fits that converge."""
    if not checks:
        return []
    posterior, member = best.posterior, best.members[0]
    # Few sizes would send c3 to where the corrections vanish, or the scatter between sizes to
    # zero, and the errors with them. So a narrow prior keeps these at their fitted values, unless
    # they have a prior of the user's.
    loose = posterior.names_of("scatter_size")
    if member.kind == "stated":
        loose += posterior.names_of("c3")
    pinned = []
    for name in loose:
        index = posterior.names.index(name)
        if posterior.space.free[index].prior is None:
            pinned.append((name, float(best.modes.points[0, index]), _PINNED))
    member = replace(member, priors=(*member.priors, *pinned))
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
        (check, fits.select([index]))
        for index, check in enumerate(checks)
        if fits.modes.converged[index]
    ]
