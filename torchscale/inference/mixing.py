"""Mixing the members' chains into equally weighted draws of the pool, in an honest order.

Diagnostics such as ArviZ's expect chains that each explore the whole posterior. The members' own
chains differ by design, so they would look stuck; shuffled draws would look independent. So the
chains are cut into runs, which are dealt out in the order of time. The runs are the shortest for
which the result's effective sample size is no larger than the members' own chains show it to be.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscale.inference.diagnostics import effective_sample_size
from torchscale.inference.sampling import Chains

_FEWEST_STEPS = 4  # that a chain needs for an effective sample size
_LENGTHS = 16  # of runs that are tried, from one draw to a whole chain
_TOLERANCE = 0.1  # of the log ESS: half of the change from one length to the next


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
    true_sizes = np.array([_pooled_sample_size(each, members, quotas) for each in values])

    for length in np.unique(np.geomspace(1, steps, _LENGTHS).round().astype(int)):
        order = _deal_runs(kept, steps, length, count, seed)
        sizes = [effective_sample_size(each.flatten()[order]) for each in values]
        if not np.log(sizes / true_sizes).mean() > _TOLERANCE:
            break
    order = order.to(chains.points.device)
    return Chains(*(field.flatten(0, 1)[order] for field in chains))


def _thin_chains(members: np.ndarray, steps: int, quotas: Sequence[int]) -> list[np.ndarray]:
    """Pick each member's draws evenly from its chains. They are numbered chain after chain."""
    kept = []
    for member in np.unique(members):
        own = np.flatnonzero(members == member)
        for chain, share in zip(own, np.array_split(range(quotas[member]), len(own)), strict=True):
            kept.append(chain * steps + (np.arange(1, len(share) + 1) * steps - 1) // len(share))
    return [draws for draws in kept if len(draws)]


def _deal_runs(kept: list[np.ndarray], steps: int, length: int, count: int, seed: int) -> Tensor:
    """Cut the chains into runs of about ``length`` steps, and deal them into equal sequences."""
    generator = np.random.default_rng(seed)
    runs, times = [], []
    for draws in kept:
        for run in np.array_split(draws, -(-len(draws) // length)):
            runs.append(run)
            times.append(run[0] % steps + generator.uniform(0, len(run) * steps / len(draws)))
    hands = generator.permutation(len(runs)) % count
    dealt = np.concatenate([runs[at] for at in np.lexsort((times, hands))])
    return torch.from_numpy(dealt).view(count, -1)


def _pooled_sample_size(values: Tensor, members: np.ndarray, quotas: Sequence[int]) -> float:
    """Compute the effective sample size of the pool's mean from each member's own chains.

    The spread between the members counts as if each draw had picked its member by chance.
    """
    total, weights, means, variances, errors = sum(quotas), [], [], [], []
    for member in np.unique(members):
        own, quota = values[torch.from_numpy(members == member)], quotas[member]
        size = effective_sample_size(own) if own.shape[1] >= _FEWEST_STEPS else quota
        # The variance about a chain's own mean is too small, by one degree of freedom.
        freedom = size - 1 if size > 1.5 else 0.5
        weights.append(quota / total)
        means.append(float(own.mean()))
        variances.append(float(own.var(correction=0)))
        errors.append(variances[-1] * (1 / freedom + 1 / quota - 1 / own.numel()))
    between = np.dot(weights, (np.array(means) - np.dot(weights, means)) ** 2)
    error = np.square(weights) @ errors + between / total
    return float((np.dot(weights, variances) + between) / error) if error > 0 else np.nan
