"""This module mixes the members' chains into equally weighted draws of the whole pool.

The order of the draws matters to diagnostics such as ArviZ's, which expect chains that each explore
the whole posterior. The members' own chains differ by design, so they would look stuck. Shuffled
draws would look independent. So the chains are cut into runs, which are dealt out like cards, in
the order of time.

A member's *memory* is the number of its draws that are worth one independent draw. Its runs are
about as long as its memory, times the one factor that best reproduces the effective sample size
(ESS) of the real chains.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscale.inference.diagnostics import effective_sample_size
from torchscale.inference.sampling import Chains

_FEWEST_STEPS = 4  # a shorter chain has no effective sample size
_FACTORS = (0.0, *np.geomspace(0.25, 32, 15))  # the lengths of runs to try, in memories
_OVERSHOOT = 0.2  # once the log ESS is this far below the true one, longer runs are not tried


def mix_chains(
    chains: Chains, quotas: Sequence[int], count: int, watched: Sequence[int], seed: int
) -> Chains:
    """Thin each member's chains to its quota, and deal the draws into ``count`` sequences.

    The chains of a single member are left as they are.

    Args:
        chains: The Markov chains, each of which stays with one member.
        quotas: The draws to keep of each member. Their sum is a multiple of ``count``.
        count: The number of sequences.
        watched: The indices of the parameters whose ESS sets the length of the runs.
        seed: The seed of the dealing.

    Returns:
        The kept draws, whose tensors begin with the axes (count, draws in a sequence).
    """
    members = chains.members[:, 0].cpu().numpy()  # the member of each chain
    steps = chains.members.shape[1]
    if len(set(members)) == 1 and chains.members.numel() == sum(quotas):
        return chains
    kept = _thin_chains(members, steps, quotas)
    values = chains.points[..., list(watched)].cpu().movedim(-1, 0)
    # Each of the next three has an entry for each watched parameter.
    scores = [_score_ranks(parameter, np.concatenate(kept)) for parameter in values]
    member_ess = np.array([_compute_member_ess(score, members, quotas) for score in scores])
    true_ess = [
        _compute_pool_ess(score, ess, members, quotas)
        for score, ess in zip(scores, member_ess, strict=True)
    ]
    # A member's memory is that of its slowest parameter, and each of its chains is given it.
    member_memories = quotas / member_ess.min(0)
    memories = member_memories[[members[draws[0] // steps] for draws in kept]]

    deals = []
    for factor in _FACTORS:
        order = _deal_runs(kept, steps, 1 + factor * memories, count, seed)
        dealt_ess = [effective_sample_size(score.flatten()[order]) for score in scores]
        excess = np.log(np.divide(dealt_ess, true_ess))
        deals.append((np.square(excess).sum(), order))
        if not excess.mean() > -_OVERSHOOT:  # this also stops at a NaN
            break
    _, order = min(deals, key=lambda deal: deal[0])
    order = order.to(chains.points.device)
    return Chains(*(field.flatten(0, 1)[order] for field in chains))


def _thin_chains(members: np.ndarray, steps: int, quotas: Sequence[int]) -> list[np.ndarray]:
    """Pick each member's quota of draws evenly from its chains.

    Returns:
        For each chain that supplies any, the numbers of its kept draws. The draws are numbered
        chain after chain.
    """
    kept = []
    for member in np.unique(members):
        chains = np.flatnonzero(members == member)
        counts = [len(share) for share in np.array_split(range(quotas[member]), len(chains))]
        for chain, count in zip(chains, counts, strict=True):
            if count > 0:
                # Take the last step of each of `count` equal stretches of the chain.
                kept.append(chain * steps + (np.arange(1, count + 1) * steps - 1) // count)
    return kept


def _deal_runs(
    kept: list[np.ndarray], steps: int, lengths: np.ndarray, count: int, seed: int
) -> Tensor:
    """Cut each chain's kept draws into runs of about ``lengths``, and deal them into sequences.

    Returns:
        The numbers of the draws in ``count`` equal sequences, shape (count, draws in a sequence).
    """
    generator = np.random.default_rng(seed)
    runs, times = [], []
    for draws, length in zip(kept, lengths, strict=True):
        for run in np.array_split(draws, math.ceil(len(draws) / length)):
            runs.append(run)
            # A run's time is a random step among those of the chain that it spans.
            times.append(run[0] % steps + generator.uniform(0, len(run) * steps / len(draws)))
    hands = generator.permutation(len(runs)) % count
    dealt = np.concatenate([runs[index] for index in np.lexsort((times, hands))])
    return torch.from_numpy(dealt).view(count, -1)


def _score_ranks(values: Tensor, kept: np.ndarray) -> Tensor:
    """Replace each value by the normal score of its rank among the kept draws, as the ESS does."""
    ranks = torch.searchsorted(values.flatten()[kept].sort().values, values.contiguous())
    return torch.special.ndtri((ranks.double() + 0.5) / (len(kept) + 1))


def _compute_member_ess(values: Tensor, members: np.ndarray, quotas: Sequence[int]) -> np.ndarray:
    """Compute each member's ESS from values (chains, steps). It is 1 if its chains never moved."""
    ess = np.array(quotas, float).clip(1)
    if values.shape[1] >= _FEWEST_STEPS:
        for member in np.unique(members):
            ess[member] = effective_sample_size(values[torch.from_numpy(members == member)])
    return np.nan_to_num(ess, nan=1.0)


def _compute_pool_ess(
    values: Tensor, ess: np.ndarray, members: np.ndarray, quotas: Sequence[int]
) -> float:
    """Compute the effective sample size of the pool's mean from those of its members.

    The spread between the members counts as if each draw had picked its member by chance.
    """
    total = sum(quotas)
    weights, means, variances, squared_errors = [], [], [], []
    for member in np.unique(members):
        draws = values[torch.from_numpy(members == member)]
        quota = quotas[member]
        # The variance about a chain's own mean is too small, by one degree of freedom.
        freedom = max(ess[member] - 1, 0.5)
        weights.append(quota / total)
        means.append(float(draws.mean()))
        variances.append(float(draws.var(correction=0)))
        squared_errors.append(variances[-1] * (1 / freedom + 1 / quota - 1 / draws.numel()))
    between = np.dot(weights, (np.array(means) - np.dot(weights, means)) ** 2)
    # The ESS is the variance of one draw over the squared error of the mean.
    squared_error = np.square(weights) @ squared_errors + between / total
    return (
        float((np.dot(weights, variances) + between) / squared_error)
        if squared_error > 0
        else np.nan
    )
