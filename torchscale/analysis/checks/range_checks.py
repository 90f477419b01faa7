"""These checks warn if the data do not cover the range that the answer speaks of.

A critical point may lie beyond the measured values of T or of h. Or the scaled curves may lie end
to end, so that no size tests another.
"""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.planning.search import find_crossing_of_largest
from torchscale.fitting.estimates import Z95
from torchscale.warnings import TcOutsideRangeWarning

_MEASURE_BOTH_SIDES = "so it is an extrapolation. Measure on both sides of it."


def check_tc_in_range(fit: FinishedFit) -> Warnings:
    """Warn if the critical point is an extrapolation beyond the data."""
    posterior, tc = fit.pool.posterior, fit.estimates.get("tc")
    if tc is None or tc.fixed:
        return
    law, frame = posterior.parts[0].law, posterior.parts[0].frame
    beyond, error = measure_distance_outside(tc.value, frame.t_low, frame.t_high), tc.total or 0.0
    seen = _describe_outside("tc", tc.value, frame.t_low, frame.t_high)
    if not law.brackets_tc:
        # Under such a law it is usual to measure on one side, but the data must come close to tc.
        is_far = beyond - Z95 * error > policy.REACH * frame.t_span
        is_vague = beyond > 0 and error > frame.t_span
        if is_far or is_vague:
            yield TcOutsideRangeWarning(
                f"{seen}, and they do not pin it down: it rests on the form of the law. Measure "
                "closer to it. For a stiffness or a helicity modulus, use --law stiffness."
            )
        return
    # Data that end right at the transition put the estimate a little outside half the time.
    if beyond > policy.SIGNIFICANT * error or beyond > policy.REACH * frame.t_span:
        advice = _MEASURE_BOTH_SIDES
        crossing = find_crossing_of_largest(posterior, fit.pool.best.get_values(0))
        if crossing is not None:
            advice = (
                f"although the curves cross at {crossing:.6g}. Fit the points around there, with "
                "--t-range, and fix c2 if it is known."
            )
        yield TcOutsideRangeWarning(f"{seen}, {advice}")


def check_hc_in_range(fit: FinishedFit) -> Warnings:
    """Warn of the first learned critical value of h that is an extrapolation beyond the data."""
    posterior = fit.pool.posterior
    for part in posterior.parts:
        name, h = part.names.get("hc", ""), part.frame.h
        if h is None or name not in posterior.names:
            continue
        hc = fit.estimates[name]
        allowed = max(policy.SIGNIFICANT * (hc.total or 0.0), policy.REACH * (h.high - h.low))
        if measure_distance_outside(hc.value, h.low, h.high) > allowed:
            seen = _describe_outside(name, hc.value, h.low, h.high)
            yield TcOutsideRangeWarning(f"{seen}, {_MEASURE_BOTH_SIDES}")
            return


def measure_distance_outside(value: float, low: float, high: float) -> float:
    """Return how far a value lies outside a range. The distance is negative inside it."""
    return max(low - value, value - high)


def _describe_outside(name: str, value: float, low: float, high: float) -> str:
    return f"{name} = {value:.6g} lies outside the data, which run from {low:.6g} to {high:.6g}"


def list_ranges_by_size(L: Tensor, x: Tensor) -> list[tuple[float, float]]:
    """List the lowest and the highest x of each size, from the smallest size to the largest."""
    return [(float(x[size == L].min()), float(x[size == L].max())) for size in L.unique()]


def lie_apart(ranges: Sequence[tuple[float, float]]) -> bool:
    """Return whether no range in a list overlaps the next one."""
    return all(
        high < next_low or next_high < low
        for (low, high), (next_low, next_high) in pairwise(ranges)
    )
