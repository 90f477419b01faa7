"""The arithmetic of errors: within the members of a pool, and between them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscale.fitting.estimates import Z95, Estimate
from torchscale.plain_data import finite

_FEWEST_DEGREES = 0.5  # of freedom; with fewer, the curves simply pass through the points


def weigh_members(log_weights: Tensor, converged: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise weights along the last axis, and say whether they can be trusted.

    A member with no proper maximum has no error to give, so it gets no weight. If such members
    would have had most of it, the pool has failed, and they keep their weights.
    """
    log_weights = log_weights.nan_to_num(-1e300, -1e300, -1e300)
    sound = (log_weights.softmax(-1) * converged).sum(-1) > 0.5
    return log_weights.masked_fill(sound[..., None] & ~converged, -torch.inf).softmax(-1), sound


def mixture_moments(
    weights: Tensor, values: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Give the mean over the last axis, and the variances within the members and between them."""
    values, variances = (part.where(weights > 0, 0.0) for part in (values, variances))
    mean = (weights * values).sum(-1)
    between = (weights * (values - mean[..., None]).square()).sum(-1)
    return mean, (weights * variances).sum(-1), between


def mixture_interval(
    weights: Tensor, values: Tensor, variances: Tensor, positive: bool
) -> tuple[float, float]:
    """Find the central 95% of a mixture of normal distributions, or of log-normal ones."""
    weights, centres, sds = (c[weights > 0].cpu() for c in (weights, values, variances.sqrt()))
    if positive:
        centres, sds = centres.log(), sds / centres
    ends = find_mixture_quantiles(weights, centres, sds, (0.025, 0.975))
    lowest, highest = (ends.exp() if positive else ends).tolist()
    return lowest, highest


def find_mixture_quantiles(
    weights: Tensor, centres: Tensor, sds: Tensor, shares: Sequence[float]
) -> Tensor:
    """Find quantiles of mixtures of normal distributions: (..., members) gives (..., shares)."""
    wanted = weights.new_tensor(shares)
    shape = (*centres.shape[:-1], len(shares))
    low = (centres - 3 * sds).amin(-1, keepdim=True).expand(shape)
    high = (centres + 3 * sds).amax(-1, keepdim=True).expand(shape)
    for _ in range(40):
        middle = (low + high) / 2
        pulls = (middle[..., None] - centres[..., None, :]) / sds[..., None, :]
        above = torch.special.ndtr(pulls) @ weights > wanted
        low, high = low.where(above, middle), middle.where(above, high)
    return low


def estimate_from_draws(draws: np.ndarray, members: np.ndarray, at_map: float) -> Estimate:
    """Summarise draws, with the sd within their members and the spread between as systematic."""
    centred = draws - draws.mean()
    means = (np.bincount(members, centred) / np.maximum(np.bincount(members), 1))[members]
    errors = finite(float((centred - means).std(ddof=1))), finite(float(means.std()))
    return Estimate(float(draws.mean()), *errors, float(at_map), central_interval(draws))


def central_interval(draws: np.ndarray) -> tuple[float, float]:
    """Give the ends of the central 95% of some draws."""
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    return low, high


def judge_chi_square(chi2: float, dof: float) -> dict[str, float]:
    """Give the fields ``chi2``, ``dof`` and ``p_value`` of a record; none if nothing is tested."""
    if not (math.isfinite(chi2) and dof > _FEWEST_DEGREES):
        return {}
    halves = torch.tensor([dof / 2, chi2 / 2], dtype=torch.float64, device="cpu")
    return {"chi2": chi2, "dof": dof, "p_value": float(torch.special.gammaincc(*halves))}


def variance_beyond(offset: Tensor, variance: Tensor, reference_variance: Tensor) -> Tensor:
    """Give the systematic variance that a model of given orders takes from the default pool.

    With it, the model's total error is at least the pool's, and reaches the pool's answer, which
    lies ``offset`` away.
    """
    return offset.square() + (reference_variance - variance).clamp_min(0)


def add_systematic(estimate: Estimate, systematic: float, positive: bool) -> Estimate:
    """Add a further systematic error to an estimate and to its interval, in quadrature."""
    whole = finite(math.hypot(estimate.systematic or 0.0, systematic))
    if estimate.interval is None or whole is None:
        return replace(estimate, systematic=whole)
    value, (low, high), reach = estimate.value, estimate.interval, Z95 * systematic
    lowest = value - math.hypot(value - low, reach)
    if positive and lowest <= 0 < value:  # then in its logarithm
        lowest = value * math.exp(-math.hypot(value - low, reach) / value)
    interval = lowest, value + math.hypot(high - value, reach)
    return replace(estimate, systematic=whole, interval=interval)
