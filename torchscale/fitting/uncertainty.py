"""This module has the arithmetic of errors, within the members of a pool and between them.

The spread within the members is reported as the sd, and that between them as the systematic error.
In the shapes, M is the number of members.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscale.fitting.estimates import Z95, Estimate
from torchscale.plain_data import keep_if_finite

_FEWEST_DEGREES = 0.5  # with fewer degrees of freedom, the curves simply pass through the points
_BISECTIONS = 40


def weigh_members(log_weights: Tensor, converged: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise the members' weights, and say whether they can be trusted.

    A member with no proper maximum has no error to give, so it gets no weight. If such members
    would have had most of it, the pool has failed, and they keep their weights.

    Args:
        log_weights: The logarithms of the weights, up to a constant, shape (..., M).
        converged: Whether each member is at a proper maximum, shape (..., M).

    Returns:
        The weights, shape (..., M), and whether each pool is sound, shape (...).
    """
    log_weights = log_weights.nan_to_num(-1e300, -1e300, -1e300)
    sound = (log_weights.softmax(-1) * converged).sum(-1) > 0.5
    return log_weights.masked_fill(sound[..., None] & ~converged, -torch.inf).softmax(-1), sound


def compute_mixture_moments(
    weights: Tensor, values: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute a mixture's mean, its variance within the members, and its variance between them.

    The arguments have shape (..., M), and the results (...). A member without weight may hold NaN.
    """
    values, variances = (part.where(weights > 0, 0.0) for part in (values, variances))
    mean = (weights * values).sum(-1)
    between = (weights * (values - mean[..., None]).square()).sum(-1)
    return mean, (weights * variances).sum(-1), between


def find_mixture_interval(
    weights: Tensor, values: Tensor, variances: Tensor, positive: bool
) -> tuple[float, float]:
    """Find the central 95% of a mixture of normal distributions, from tensors of shape (M,).

    For a ``positive`` quantity the distributions are log-normal, with the same relative widths.
    """
    weights, centres, sds = (c[weights > 0].cpu() for c in (weights, values, variances.sqrt()))
    if positive:
        centres, sds = centres.log(), sds / centres
    ends = find_mixture_quantiles(weights, centres, sds, (0.025, 0.975))
    lowest, highest = (ends.exp() if positive else ends).tolist()
    return lowest, highest


def find_mixture_quantiles(
    weights: Tensor, centres: Tensor, sds: Tensor, shares: Sequence[float]
) -> Tensor:
    """Find quantiles of mixtures of normal distributions, by bisection.

    Args:
        weights: The weight of each of M components, shape (M,).
        centres: Their means, shape (..., M).
        sds: Their standard deviations, shape (..., M).
        shares: The probability below each quantile.

    Returns:
        A tensor of shape (..., len(shares)).
    """
    wanted = weights.new_tensor(shares)
    shape = (*centres.shape[:-1], len(shares))
    low = (centres - 3 * sds).amin(-1, keepdim=True).expand(shape)
    high = (centres + 3 * sds).amax(-1, keepdim=True).expand(shape)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        pulls = (middle[..., None] - centres[..., None, :]) / sds[..., None, :]
        above = torch.special.ndtr(pulls) @ weights > wanted
        low, high = low.where(above, middle), middle.where(above, high)
    return low


def estimate_from_draws(draws: np.ndarray, members: np.ndarray, at_map: float) -> Estimate:
    """Summarise the draws of one quantity, given the member of each and the value at the MAP.

    The sd is the spread within the members, and the systematic error that between their means.
    """
    centred = draws - draws.mean()
    member_means = np.bincount(members, centred) / np.maximum(np.bincount(members), 1)
    means = member_means[members]  # for each draw, the mean of its member
    sd = keep_if_finite(float((centred - means).std(ddof=1)))
    systematic = keep_if_finite(float(means.std()))
    return Estimate(
        float(draws.mean()), sd, systematic, float(at_map), find_central_interval(draws)
    )


def find_central_interval(draws: np.ndarray) -> tuple[float, float]:
    """Find the ends of the central 95% of some draws."""
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    return low, high


def judge_chi_square(chi2: float, dof: float) -> dict[str, float]:
    """Return the fields ``chi2``, ``dof`` and ``p_value`` of a record.

    The result is empty if chi-square is not finite, or if too few degrees of freedom are left.
    """
    if not (math.isfinite(chi2) and dof > _FEWEST_DEGREES):
        return {}
    halves = torch.tensor([dof / 2, chi2 / 2], dtype=torch.float64, device="cpu")
    return {"chi2": chi2, "dof": dof, "p_value": float(torch.special.gammaincc(*halves))}


def compute_added_variance(offset: Tensor, variance: Tensor, reference_variance: Tensor) -> Tensor:
    """Compute the systematic variance that a model of given orders takes from the default pool.

    With it, the model's total error is at least the pool's, and reaches the pool's answer, which
    lies ``offset`` away.
    """
    return offset.square() + (reference_variance - variance).clamp_min(0)


def add_systematic(estimate: Estimate, systematic: float, positive: bool) -> Estimate:
    """Add a further systematic error to an estimate and to its interval, in quadrature.

    The interval of a ``positive`` quantity stays above zero.
    """
    combined = keep_if_finite(math.hypot(estimate.systematic or 0.0, systematic))
    if estimate.interval is None or combined is None:
        return replace(estimate, systematic=combined)
    value = estimate.value
    low, high = estimate.interval
    reach = Z95 * systematic
    lowest = value - math.hypot(value - low, reach)
    if positive and lowest <= 0 and value > 0:  # the lower end is then widened on a log scale
        lowest = value * math.exp(-math.hypot(value - low, reach) / value)
    interval = lowest, value + math.hypot(high - value, reach)
    return replace(estimate, systematic=combined, interval=interval)
