"""Mixing the members' chains into equally weighted draws of the pool, in an honest order.

Diagnostics such as ArviZ's expect chains that each explore the whole posterior. The members' own
chains differ by design, so they would look stuck; shuffled draws would look independent. So the
chains are cut into runs, which are dealt out in the order of time. A member's runs are as long as
its memory, times the one factor that best reproduces the effective sample sizes of the real chains.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscale.inference.diagnostics import effective_sample_size
from torchscale.inference.sampling import Chains

_FEWEST_STEPS = 4  # that a chain needs for an effective sample size
_FACTORS = (0.0, *np.geomspace(0.25, 32, 15))  # a run's length over its member's memory
_OVERSHOOT = 0.2  # of the log ESS below the true one, where longer runs need not be tried


def mix_chains(
    chains: Chains, quotas: Sequence[int], count: int, watched: Sequence[int], seed: int
) -> Chains:
    """Thin each member's chains to its quota, and deal the draws into ``count`` sequences.

    The chains of a single member are left as they are.

    Args:
        chains: The Markov chains, each of which stays with one member.
        quotas: The draws to keep of each member. Their sum is a multiple of ``count``.
        count: The number of sequences.
        watched: The parameters whose effective sample sizes set the length of the runs.
        seed: The seed of the dealing.
    """
    members, steps = chains.members[:, 0].cpu().numpy(), chains.members.shape[1]
    if len(set(members)) == 1 and chains.members.numel() == sum(quotas):
        return chains
    kept = _thin_chains(members, steps, quotas)
    values = chains.points[..., list(watched)].cpu().movedim(-1, 0)
    scores = [_score_ranks(each, np.concatenate(kept)) for each in values]
    sizes = np.array([_measure_members(each, members, quotas) for each in scores])
    true_sizes = [
        _pool_sample_sizes(*pair, members, quotas) for pair in zip(scores, sizes, strict=True)
    ]
    # For each chain, how many of its member's kept draws are worth one independent draw.
    memories = (quotas / sizes.min(0))[[members[draws[0] // steps] for draws in kept]]

    deals = []
    for factor in _FACTORS:
        order = _deal_runs(kept, steps, 1 + factor * memories, count, seed)
        dealt_sizes = [effective_sample_size(each.flatten()[order]) for each in scores]
        excess = np.log(np.divide(dealt_sizes, true_sizes))
        deals.append((np.square(excess).sum(), order))
        if not excess.mean() > -_OVERSHOOT:
            break
    order = min(deals, key=lambda deal: deal[0])[1].to(chains.points.device)
    return Chains(*(field.flatten(0, 1)[order] for field in chains))


def _thin_chains(members: np.ndarray, steps: int, quotas: Sequence[int]) -> list[np.ndarray]:
    """Pick each member's draws evenly from its chains. They are numbered chain after chain."""
    kept = []
    for member in np.unique(members):
        own = np.flatnonzero(members == member)
        for chain, share in zip(own, np.array_split(range(quotas[member]), len(own)), strict=True):
            kept.append(chain * steps + (np.arange(1, len(share) + 1) * steps - 1) // len(share))
    return [draws for draws in kept if len(draws)]


def _deal_runs(
    kept: list[np.ndarray], steps: int, lengths: np.ndarray, count: int, seed: int
) -> Tensor:
    """Cut each chain's draws into runs of about its length, and deal them into equal sequences."""
    generator = np.random.default_rng(seed)
    runs, times = [], []
    for draws, length in zip(kept, lengths, strict=True):
        for run in np.array_split(draws, math.ceil(len(draws) / length)):
            runs.append(run)
            times.append(run[0] % steps + generator.uniform(0, len(run) * steps / len(draws)))
    hands = generator.permutation(len(runs)) % count
    dealt = np.concatenate([runs[at] for at in np.lexsort((times, hands))])
    return torch.from_numpy(dealt).view(count, -1)


def _score_ranks(values: Tensor, kept: np.ndarray) -> Tensor:
    """Replace each value by the normal score of its rank among the kept draws, as the ESS does."""
    ranks = torch.searchsorted(values.flatten()[kept].sort().values, values.contiguous())
    return torch.special.ndtri((ranks.double() + 0.5) / (len(kept) + 1))


def _measure_members(values: Tensor, members: np.ndarray, quotas: Sequence[int]) -> np.ndarray:
    """Compute the effective sample size of each member's own chains; 1 if they never moved."""
    sizes = np.array(quotas, float).clip(1)
    if values.shape[1] >= _FEWEST_STEPS:
        for member in np.unique(members):
            sizes[member] = effective_sample_size(values[torch.from_numpy(members == member)])
    return np.nan_to_num(sizes, nan=1.0)


def _pool_sample_sizes(
    values: Tensor, sizes: np.ndarray, members: np.ndarray, quotas: Sequence[int]
) -> float:
    """Compute the effective sample size of the pool's mean from those of its members.

    The spread between the members counts as if each draw had picked its member by chance.
    """
    total, weights, means, variances, errors = sum(quotas), [], [], [], []
    for member in np.unique(members):
        own, quota = values[torch.from_numpy(members == member)], quotas[member]
        # The variance about a chain's own mean is too small, by one degree of freedom.
        freedom = max(sizes[member] - 1, 0.5)
        weights.append(quota / total)
        means.append(float(own.mean()))
        variances.append(float(own.var(correction=0)))
        errors.append(variances[-1] * (1 / freedom + 1 / quota - 1 / own.numel()))
    between = np.dot(weights, (np.array(means) - np.dot(weights, means)) ** 2)
    error = np.square(weights) @ errors + between / total
    return float((np.dot(weights, variances) + between) / error) if error > 0 else np.nan
