"""Planning a fit of several systems, from the fits of each alone.

Each system is surveyed as if it were the only one, which settles its rows, its terms and its
maxima. The systems meet only in the exponents, so the joint maxima lie close to those.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.planning import search
from torchscale.analysis.planning.members import (
    choose_tempering,
    given_names,
    place_member,
    shared_by_members,
)
from torchscale.analysis.request import Request
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Member
from torchscale.fitting.pool import Pool
from torchscale.model.definition.naming import name_within_system, rename_within_system
from torchscale.model.definition.specification import Specification
from torchscale.model.posterior import LogPosterior

_NEGLIGIBLE = 1e-4  # a share of the weight that is not worth a fit

Choice = tuple[int, ...]  # for each system, the index of a member of its own pool


def narrow_request(request: Request, label: str) -> Request:
    """Give the request to fit one system alone, with the built-in kernel."""
    data, options, _ = request
    fix = rename_within_system(options.fix, data.parts, label)

    def rename_unless_held(settings: Mapping[str, Any]) -> dict[str, Any]:
        renamed = rename_within_system(settings, data.parts, label)
        return {name: value for name, value in renamed.items() if name not in fix}

    options = replace(
        options,
        fix=fix,
        start=rename_unless_held(options.start),
        free=list(rename_unless_held(dict.fromkeys(options.free))),
        priors=rename_unless_held(options.priors),
        separate=(),
    )
    return Request(data.subset(data.mark_system(label)), options, None)


def join_masks(data: ScalingData, masks: Sequence[Tensor]) -> Tensor:
    """Mark rows of the whole table, from a mask of each system's own rows."""
    whole = torch.zeros_like(data.L, dtype=torch.bool)
    for label, mask in zip(data.systems, masks, strict=True):
        whole[data.mark_system(label)] = mask
    return whole


def join_pools(data: ScalingData, specification: Specification, alone: Sequence[Pool]) -> Pool:
    """Fit all systems together, with the rows and the terms that each has alone.

    Args:
        data: The whole table.
        specification: The joint model, before any optional term is added.
        alone: The pool of each system, which may hold several modes of a member.
    """
    given = given_names(specification)
    shared = shared_by_members(specification, given) if alone[0].is_grid else specification
    posterior = _join_posteriors(data, shared, [pool.posterior for pool in alone])
    members, choices = [], []
    power = choose_tempering(posterior) / policy.TEMPERING
    for choice, log_count in _choose_combinations(alone, "c3" not in shared.separate, power):
        chosen = [pool.members[at] for pool, at in zip(alone, choice, strict=True)]
        member = Member()
        if alone[0].is_grid:
            places = [(own.ratio, own.strength or 0.0) for own in chosen]
            member = place_member(posterior, given, places, log_count)
        for each in (choice, *_swap_in_other_modes(alone, choice)):
            members.append(member)
            choices.append(each)
    starts, factors = _multiply_gaussians(posterior, alone, choices)
    return search.drop_repeated_modes(search.optimise_members(posterior, members, starts, factors))


def _join_posteriors(
    data: ScalingData, shared: Specification, alone: Sequence[LogPosterior]
) -> LogPosterior:
    rows = join_masks(data, [own.rows for own in alone])
    parts = [part for own in alone for part in own.parts]
    frames = [part.frame for part in parts]
    without_terms = LogPosterior.of(data, shared, rows, frames)
    terms = {
        joint.spell(bare)[0]
        for joint, part in zip(without_terms.parts, parts, strict=True)
        for bare in part.names.keys() - joint.names.keys()
    }
    terms -= given_names(shared)
    return LogPosterior.of(data, replace(shared, free=shared.free | terms), rows, frames)


def _choose_combinations(
    alone: Sequence[Pool], shares_c3: bool, power: float
) -> Iterator[tuple[Choice, float]]:
    """Choose the joint members, each with the log of the number of combinations that it stands for.

    Systems that share c3 are combined only at the same ratio c3/c1. The joint weights hold those
    of the systems alone to this ``power``.
    """
    tables = [_weigh_best_modes(pool) for pool in alone]
    groups = []
    for ratio in policy.RATIOS if shares_c3 else ():
        group = [
            {at: weight for at, weight in table.items() if pool.members[at].ratio == ratio}
            for pool, table in zip(alone, tables, strict=True)
        ]
        if all(group):
            groups.append(group)
    for group in groups or [tables]:
        yield from _combine_by_rank(group, power)


def _weigh_best_modes(pool: Pool) -> dict[int, float]:
    """Give the log weight of each member, by the index of its best mode, weakest first."""
    pairs = zip(pool.members, pool.log_evidences, strict=True)
    log_weights = [m.log_prior + pool.tempering * max(evidence, -1e12) for m, evidence in pairs]
    best = {pool.members[at]: at for at in reversed(pool.ranking)}
    converged, weights = pool.modes.converged.tolist(), {}
    for at in sorted(best.values(), key=lambda at: pool.members[at].strength or 0.0):
        # The other systems may give a member the maximum that it lacks alone.
        weights[at] = log_weights[at] - (0.0 if converged[at] else policy.DECISIVE)
    return weights


def _combine_by_rank(
    log_weights: Sequence[Mapping[int, float]], power: float
) -> Iterator[tuple[Choice, float]]:
    """Put every system at the same quantile of the weights that it gives its strengths alone.

    A clean system then need not share a dirty one's strength. And the pool keeps a member in
    which all have strong corrections, as similar systems well may, however many there are.
    """
    log_shares, totals = [], np.ones((len(log_weights), max(map(len, log_weights))))
    for table, total in zip(log_weights, totals, strict=True):
        logs = np.array(list(table.values()))
        logs -= np.logaddexp.reduce(logs)
        log_shares.append(dict(zip(table, logs.tolist(), strict=True)))
        total[: len(logs) - 1] = np.exp(logs).cumsum()[:-1]

    # With these edges, systems that are alike keep their own members and weights.
    shares: dict[Choice, float] = defaultdict(float)
    for low, high in pairwise([0.0, *totals.mean(0)]):
        if high - low > _NEGLIGIBLE:
            ranks = (np.searchsorted(total, (low + high) / 2) for total in totals)
            choice = tuple(list(own)[rank] for own, rank in zip(log_shares, ranks, strict=True))
            shares[choice] += high - low

    def multiply_shares(choice: Choice) -> float:
        return sum(own[at] for own, at in zip(log_shares, choice, strict=True))

    for choice, share in shares.items():
        yield choice, math.log(share) - power * multiply_shares(choice)
    # Other models are held against the best evidence, so that combination must be there too.
    if (best := tuple(max(own, key=own.__getitem__) for own in log_shares)) not in shares:
        yield best, (1 - power) * multiply_shares(best)


def _swap_in_other_modes(alone: Sequence[Pool], choice: Choice) -> Iterator[Choice]:
    """Vary a choice by each further mode of one system, which the others may come to prefer."""
    for system, (pool, chosen) in enumerate(zip(alone, choice, strict=True)):
        for at, member in enumerate(pool.members):
            if at != chosen and member == pool.members[chosen]:
                yield (*choice[:system], at, *choice[system + 1 :])


def _multiply_gaussians(
    posterior: LogPosterior, alone: Sequence[Pool], choices: Sequence[Choice]
) -> tuple[Tensor, Tensor]:
    """Give the centre and a factor of the product of the systems' Laplace approximations."""
    data, size = posterior.data, len(posterior.names)
    blocks, targets = [], []
    for system, (label, pool) in enumerate(zip(data.systems, alone, strict=True)):
        places = {
            name_within_system(n, data.parts, label): at for at, n in enumerate(posterior.names)
        }
        modes = pool.select([choice[system] for choice in choices]).modes
        roots = torch.linalg.inv_ex(modes.factors)[0].nan_to_num(0.0, 0.0, 0.0)
        blocks.append(roots.new_zeros(*roots.shape[:-1], size))
        blocks[-1][..., [places[name] for name in pool.posterior.names]] = roots
        targets.append(roots @ modes.points.unsqueeze(-1))
    # QR solves the least squares without squaring a condition number of 1e6.
    basis, triangle = torch.linalg.qr(torch.cat(blocks, -2))
    identity = torch.eye(size, dtype=triangle.dtype, device=triangle.device)
    factors = torch.linalg.solve_triangular(triangle, identity, upper=True)
    return (factors @ basis.mT @ torch.cat(targets, -2)).squeeze(-1), factors
