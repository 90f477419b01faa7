"""This module plans a fit of several systems, from the fits of each alone.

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
    add_held_by_members,
    choose_tempering,
    name_given,
    place_member,
)
from torchscale.analysis.request import Request
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Member
from torchscale.fitting.pool import Pool
from torchscale.model.definition.naming import name_within_system, rename_within_system
from torchscale.model.definition.specification import Specification
from torchscale.model.posterior import LogPosterior

_NEGLIGIBLE = 1e-4  # A combination with a smaller share of the weight is not worth a fit.
_LEAST_LOG_EVIDENCE = -1e12  # This stands in for minus infinity, which would give NaN in the sums.

Choice = tuple[int, ...]  # A choice has, for each system, the index of a member of its own pool.


def narrow_request(request: Request, label: str) -> Request:
    """Return the request to fit one system alone, with the built-in kernel."""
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
    given = name_given(specification)
    shared = add_held_by_members(specification, given) if alone[0].is_grid else specification
    posterior = _join_posteriors(data, shared, [pool.posterior for pool in alone])
    members, choices = [], []
    power = choose_tempering(posterior) / policy.TEMPERING
    for choice, log_count in _choose_combinations(alone, "c3" not in shared.separate, power):
        joint_member = Member()
        if alone[0].is_grid:
            chosen = [pool.members[index] for pool, index in zip(alone, choice, strict=True)]
            places = [(member.ratio, member.strength or 0.0) for member in chosen]
            joint_member = place_member(posterior, given, places, log_count)
        for modes in (choice, *_swap_in_other_modes(alone, choice)):
            members.append(joint_member)
            choices.append(modes)
    starts, factors = _multiply_gaussians(posterior, alone, choices)
    return search.drop_repeated_modes(search.optimise_members(posterior, members, starts, factors))


def _join_posteriors(
    data: ScalingData, shared: Specification, alone: Sequence[LogPosterior]
) -> LogPosterior:
    """Build the joint posterior, with the rows, frames and terms that each system has alone."""
    rows = join_masks(data, [posterior.rows for posterior in alone])
    parts = [part for posterior in alone for part in posterior.parts]
    frames = [part.frame for part in parts]
    without_terms = LogPosterior.of(data, shared, rows, frames)
    terms = {
        joint.spell(bare_name)[0]
        for joint, part in zip(without_terms.parts, parts, strict=True)
        for bare_name in part.names.keys() - joint.names.keys()
    }
    terms -= name_given(shared)
    return LogPosterior.of(data, replace(shared, free=shared.free | terms), rows, frames)


def _choose_combinations(
    alone: Sequence[Pool], shares_c3: bool, power: float
) -> Iterator[tuple[Choice, float]]:
    """Choose the joint members, each with the log of the number of combinations that it stands for.

    Systems that share c3 are combined only at the same ratio c3/c1. The joint weights hold those
    of the systems alone to this ``power``.
    """
    every_member = [_weigh_best_modes(pool) for pool in alone]
    groups = []
    if shares_c3:
        for ratio in policy.RATIOS:
            group = [
                {
                    index: weight
                    for index, weight in weights.items()
                    if pool.members[index].ratio == ratio
                }
                for pool, weights in zip(alone, every_member, strict=True)
            ]
            if all(group):  # Every system has a member with this ratio.
                groups.append(group)
    if not groups:
        groups = [every_member]
    for group in groups:
        yield from _combine_by_rank(group, power)


def _weigh_best_modes(pool: Pool) -> dict[int, float]:
    """Return the log weight of each member by the index of its best mode, by rising strength."""
    converged, log_weights = pool.modes.converged.tolist(), {}
    best_modes = search.index_best_modes(pool)
    for index in sorted(best_modes, key=lambda index: pool.members[index].strength or 0.0):
        log_evidence = max(pool.log_evidences[index], _LEAST_LOG_EVIDENCE)
        log_weights[index] = pool.members[index].log_prior + pool.tempering * log_evidence
        # A member with no proper maximum keeps a little weight, as the others may give it one.
        if not converged[index]:
            log_weights[index] -= policy.DECISIVE
    return log_weights


def _combine_by_rank(
    log_weights: Sequence[Mapping[int, float]], power: float
) -> Iterator[tuple[Choice, float]]:
    """Combine the members that lie at the same quantile of each system's weights.

    Each system lines its members up by strength. A system with weak corrections then need not share
    the strength of one with strong corrections. And the pool keeps a member in which all have
    strong corrections, as similar systems well may, however many there are.

    ``log_weights`` has what ``_weigh_best_modes`` returns, for each system. Each choice is yielded
    with the log of the number of combinations that it stands for.
    """
    log_shares = []
    cumulative = np.ones((len(log_weights), max(map(len, log_weights))))  # (systems, members)
    for system, weights in enumerate(log_weights):
        logs = np.array(list(weights.values()))
        logs -= np.logaddexp.reduce(logs)
        log_shares.append(dict(zip(weights, logs.tolist(), strict=True)))
        cumulative[system, : len(logs) - 1] = np.exp(logs).cumsum()[:-1]

    def choose_at(quantile: float) -> Choice:
        pairs = zip(log_shares, cumulative, strict=True)
        return tuple(list(members)[np.searchsorted(sums, quantile)] for members, sums in pairs)

    def add_log_shares(choice: Choice) -> float:
        return sum(members[index] for members, index in zip(log_shares, choice, strict=True))

    # The quantiles are split where the systems on average pass to their next member. Systems that
    # are alike then keep the members and the weights that they have alone.
    shares: dict[Choice, float] = defaultdict(float)
    for low, high in pairwise([0.0, *cumulative.mean(0)]):
        if high - low > _NEGLIGIBLE:
            shares[choose_at((low + high) / 2)] += high - low
    for choice, share in shares.items():
        yield choice, math.log(share) - power * add_log_shares(choice)
    # Other models are compared with the best evidence, so that combination must be there too.
    best = tuple(max(members, key=lambda index: members[index]) for members in log_shares)
    if best not in shares:
        yield best, (1 - power) * add_log_shares(best)


def _swap_in_other_modes(alone: Sequence[Pool], choice: Choice) -> Iterator[Choice]:
    """Vary a choice by each further mode of one system, which the others may come to prefer."""
    for system, (pool, chosen) in enumerate(zip(alone, choice, strict=True)):
        for index, member in enumerate(pool.members):
            if index != chosen and member == pool.members[chosen]:
                yield (*choice[:system], index, *choice[system + 1 :])


def _multiply_gaussians(
    posterior: LogPosterior, alone: Sequence[Pool], choices: Sequence[Choice]
) -> tuple[Tensor, Tensor]:
    """Multiply the systems' Laplace approximations, which gives each choice a joint start.

    Returns:
        The centres of the products, with shape (choices, P), and factors of their covariances,
        with shape (choices, P, P).
    """
    data, count = posterior.data, len(posterior.names)
    blocks, targets = [], []
    for system, (label, pool) in enumerate(zip(data.systems, alone, strict=True)):
        columns = {
            name_within_system(name, data.parts, label): column
            for column, name in enumerate(posterior.names)
        }
        modes = pool.select([choice[system] for choice in choices]).modes
        roots = torch.linalg.inv_ex(modes.factors)[0].nan_to_num(0.0, 0.0, 0.0)
        block = roots.new_zeros(*roots.shape[:-1], count)
        block[..., [columns[name] for name in pool.posterior.names]] = roots
        blocks.append(block)
        targets.append(roots @ modes.points.unsqueeze(-1))
    # QR solves the least squares without squaring a condition number of 1e6.
    basis, triangle = torch.linalg.qr(torch.cat(blocks, -2))
    identity = torch.eye(count, dtype=triangle.dtype, device=triangle.device)
    factors = torch.linalg.solve_triangular(triangle, identity, upper=True)
    return (factors @ basis.mT @ torch.cat(targets, -2)).squeeze(-1), factors
