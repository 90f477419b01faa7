"""This module computes the rank-normalised R-hat and the bulk effective sample size (ESS).

Both follow Vehtari et al., Bayesian Analysis 16, 667 (2021). The tests hold them equal to those of
ArviZ, which takes a second to import. Pyro's estimator of the ESS is not used, because it is up to
1.6 times too large on short chains.
"""

import math

import numpy as np
import torch
from torch import Tensor


def r_hat(chains: Tensor) -> float:
    """Compute the split R-hat of draws of shape (chains, draws).

    It is the larger of those of the ranks, and of the ranks of the distances from the median.
    """
    from pyro.ops.stats import gelman_rubin

    folded = (chains - chains.quantile(0.5)).abs()
    values = [
        float(gelman_rubin(_compute_normal_scores(_split_in_halves(c)))) for c in (chains, folded)
    ]
    return math.nan if any(map(math.isnan, values)) else max(values)


def effective_sample_size(chains: Tensor) -> float:
    """Compute the bulk effective sample size of draws of shape (chains, draws)."""
    scores = _compute_normal_scores(_split_in_halves(chains)).cpu().numpy()
    length = scores.shape[1]
    spectrum = np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / length
    variance = covariances[0] + scores.mean(1).var(ddof=1)
    if not (length > 1 and variance > 0):
        return math.nan
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / variance
    correlations[0] = 1.0
    # Geyer's rule sums pairs of lags while they are positive, and lets none exceed an earlier one.
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(1)
    end = next((index for index, pair in enumerate(pairs) if pair <= 0), len(pairs) - 1)
    autocorrelation_time = (
        2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0.0)
    )
    # Antithetic chains can make that time tiny, or negative; the limit is Stan's.
    return float(scores.size / max(autocorrelation_time, 1 / math.log10(scores.size)))


def _split_in_halves(chains: Tensor) -> Tensor:
    """Make two chains of each, from its first and its last half."""
    half = chains.shape[1] // 2
    return torch.cat([chains[:, :half], chains[:, -half:]])


def _compute_normal_scores(chains: Tensor) -> Tensor:
    """Replace each draw by the quantile of a standard normal at its rank among all draws.

    Rejected proposals repeat a value, so ties share their mean rank.
    """
    _, index, counts = chains.unique(return_inverse=True, return_counts=True)
    ranks = (counts.cumsum(0) - (counts - 1).double() / 2)[index]
    return torch.special.ndtri((ranks - 0.375) / (chains.numel() + 0.25))
