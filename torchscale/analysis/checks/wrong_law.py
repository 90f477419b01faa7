"""These checks warn if the data plainly call for another law than the one that was fitted.

The default power law gives some answer for almost any table. So this module looks at the raw curves
for the signs of a loss, of a time or a distribution, of a stiffness, and of an offset in ln L.
"""

import math
import re
from collections.abc import Iterator
from itertools import product

import numpy as np

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.checks.loss_checks import check_floor, check_is_loss, falls_like_a_loss
from torchscale.analysis.checks.range_checks import lie_apart, list_ranges_by_size
from torchscale.data.ordering import MeasuredCurve, split_into_curves
from torchscale.data.scaling_data import ScalingData
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.laws.rough_collapse import Rows
from torchscale.warnings import WrongLawWarning

_STIFFNESS_NAMES = re.compile(r"helicity|stiff|upsilon|winding|rho_?s\b|^[YΥ]$", re.IGNORECASE)
_FEWEST_POINTS = 4  # A curve with fewer points shows no form.
_DEGREE = 7  # A polynomial of this degree stands in for the scaling function.
_MOST_ROWS = 300  # That polynomial is fitted to at most this many rows.
_GAUSS_NEWTON_STEPS = 8


def check_law(fit: FinishedFit) -> Warnings:
    """Warn if the table plainly calls for another scaling law."""
    posterior, law = fit.pool.posterior, fit.plan.family.law
    if posterior.data.scans_h:  # The signs are those of curves in one variable.
        return
    if law == "power":
        tc, c1 = fit.estimates["tc"].value, fit.estimates["c1"].value
        yield from check_power_law(posterior.data, tc, c1)
    elif law == "loss":
        yield from check_is_loss(fit)
    elif posterior.parts[0].law.log_x:
        yield from _check_sizes_overlap(fit.pool.processes[0])
        if law == "dynamic":
            yield from check_floor(fit)


def check_power_law(data: ScalingData, tc: float, c1: float) -> Iterator[WrongLawWarning]:
    """Warn if a table of one observable does not follow the power law, and name the law to try.

    ``tc`` and ``c1`` are the estimates of the power law. They are one of the starts from which a
    collapse with offsets is sought.
    """
    if len(data.observables) > 1:
        return
    if data.T.min() >= 0 and falls_like_a_loss(Rows.of(data, data.L > 0)):
        yield WrongLawWarning(
            "A falls towards a floor as T grows, as a loss does, and has no critical point, "
            "so the default law's estimates mean nothing. Try --law loss."
        )
        return
    curves = [curve for curve in split_into_curves(data) if len(curve.rows) >= _FEWEST_POINTS]
    if len(curves) < 2:
        return
    small, large = curves[0], curves[-1]
    if _leave_a_common_power_law(small, large):
        seen = "T spans decades, and each size leaves a common power law at its own T"
        law = "distribution" if _may_be_density(large) else "dynamic"
    elif _STIFFNESS_NAMES.search(data.provenance.names[2]) and _meets_the_jump(small, large):
        seen, law = "The stiffness falls slowly with size where it meets the jump", "stiffness"
    elif _grows_as_log_of_size(curves) and _differ_by_offsets(curves, tc, c1):
        seen, law = "The sizes differ by a term that grows as ln L, and not by a factor", "offset"
    else:
        return
    yield WrongLawWarning(f"{seen}, so the default law's estimates are in doubt. Try --law {law}.")


def _check_sizes_overlap(process: Conditioned) -> Iterator[WrongLawWarning]:
    """Warn if a law in log T has only laid the curves end to end, which any curves allow."""
    if lie_apart(list_ranges_by_size(process.points.L, process.scaled.x1)):
        yield WrongLawWarning(
            "No two sizes overlap in the scaling variable, so nothing has collapsed. Widen the "
            "range of T of each size. For the rate v of a ramp, use --columns T=1/v."
        )


def _leave_a_common_power_law(small: MeasuredCurve, large: MeasuredCurve) -> bool:
    """Return whether two sizes look like a power law in T that the larger one follows for longer.

    That is how they behave if T is a time, or the argument of a distribution. Near a critical
    point it is the other way round: the window of interest narrows with L.
    """
    if not (_may_be_power_law(small) and _may_be_power_law(large)):
        return False
    if large.T[-1] > policy.RECEDING_END * small.T[-1]:
        return True
    (small_T, small_A), (large_T, large_A) = _take_logarithms(small), _take_logarithms(large)
    grid = np.linspace(max(small_T[0], large_T[0]), min(small_T[-1], large_T[-1]), 30)
    of_small, of_large = np.interp(grid, small_T, small_A), np.interp(grid, large_T, large_A)
    gap = of_large - of_small
    early_gap = gap[: len(grid) // 3]
    part_clearly = np.ptp(gap) > policy.LATE_GAP
    start_together = np.ptp(early_gap) < policy.POWER_LAW_BEND * np.ptp(gap)
    bend = of_large - np.polyval(np.polyfit(grid, of_large, 1), grid)
    is_straight = abs(bend).max() < policy.POWER_LAW_BEND * np.ptp(of_large)
    return bool(part_clearly and start_together and is_straight)


def _may_be_power_law(curve: MeasuredCurve) -> bool:
    """Return whether neither T nor A of a curve is negative, and T spans a wide range."""
    if curve.T[0] < 0 or (-policy.CLEARLY_NEGATIVE * curve.dA > curve.A).any():
        return False
    log_T, _ = _take_logarithms(curve)
    return len(log_T) >= _FEWEST_POINTS and bool(np.ptp(log_T) >= np.log(policy.LEAST_RANGE))


def _take_logarithms(curve: MeasuredCurve) -> np.ndarray:
    """Return log T and log A at the points where both exist, with shape (2, points)."""
    is_positive = (curve.T > 0) & (curve.A > 0)
    return np.log(np.array([curve.T, curve.A])[:, is_positive])


def _may_be_density(curve: MeasuredCurve) -> bool:
    """Return whether a curve falls, and has little enough area for a probability density."""
    area = np.diff(curve.T) @ (curve.A[1:] + curve.A[:-1]) / 2
    return bool(curve.A[-1] < curve.A[0] and area < policy.MOST_DENSITY)


def _meets_the_jump(small: MeasuredCurve, large: MeasuredCurve) -> bool:
    """Return whether a stiffness reaches the universal BKT jump, and falls slowly with L there.

    In three dimensions a stiffness falls as 1/L at the transition, and the default law is right.
    """
    # The jump is 2 T / pi for a temperature, and 2 / (pi T) for a coupling, with which A rises.
    power = -1 if large.A[-1] > large.A[0] else 1
    jumps = 2 / np.pi * abs(large.T).clip(1e-300) ** power
    misses = abs(large.A / jumps - policy.STIFFNESS_OVER_JUMP)
    nearest = misses.argmin()
    fall = large.A[nearest] / np.interp(large.T[nearest], small.T, small.A)
    falls_slowly = (large.L / small.L) ** -policy.SLOW_FALL < fall < 1
    return bool(misses[nearest] < policy.JUMP_TOLERANCE and falls_slowly)


def _grows_as_log_of_size(curves: list[MeasuredCurve]) -> bool:
    """Return whether the curves never cross, and at some T rise clearly and linearly in ln L."""
    low, high = max(curve.T[0] for curve in curves), min(curve.T[-1] for curve in curves)
    if len(curves) < 3 or low >= high or not all((curve.A > 0).all() for curve in curves):
        return False
    log_L, grid = np.log([curve.L for curve in curves]), np.linspace(low, high, 100)
    A = np.array([np.interp(grid, curve.T, curve.A) for curve in curves])  # (sizes, grid)
    slopes, intercepts = np.polyfit(log_L, A, 1)
    rises = slopes * np.ptp(log_L)
    bends = abs(A - np.outer(log_L, slopes) - intercepts).max(0)
    is_straight = bends < policy.STRAIGHT_IN_LOG * rises
    is_steep = rises > policy.LEAST_RISE * A.mean(0)
    never_cross = (A[-1] > policy.NO_CROSSING * A[0]).all()
    return bool(never_cross and (is_straight & is_steep).any())


def _differ_by_offsets(curves: list[MeasuredCurve], tc: float, c1: float) -> bool:
    """Return whether the sizes collapse better with an offset each than with a factor each."""
    columns = np.hstack([[np.full_like(c.T, c.L), c.T, c.A, c.dA] for c in curves])
    stride = math.ceil(columns.shape[1] / _MOST_ROWS)
    L, T, A, dA = columns[:, ::stride]
    if len(A) < 2 * (_DEGREE + len(curves)):
        return False
    if not (dA > 0).all():
        dA = np.ones_like(A)
    with_offsets = _collapse_with_offsets(L, T, A, dA, tc, c1)
    with_factors = _collapse_with_offsets(L, T, np.log(A), dA / A, tc, c1)
    return policy.OFFSET_MUST_GAIN * with_offsets < with_factors


def _collapse_with_offsets(
    L: np.ndarray, T: np.ndarray, y: np.ndarray, dy: np.ndarray, tc: float, c1: float
) -> float:
    """Return the least chi-square of y = F[(T - tc) L^c1] + a constant for each size.

    F is a polynomial, so only tc and c1 need a search. It starts from the best point of a coarse
    grid, to which the given ``tc`` and ``c1`` are added because they may lie outside the data.
    """
    is_of_size = L[:, None] == np.unique(L)

    def compute_misses(point: np.ndarray) -> np.ndarray:
        """Return the residuals over their errors, at a point (tc, log c1)."""
        x = (T - point[0]) * (L / L.max()) ** np.exp(point[1].clip(-3, 2))
        x = np.arcsinh(x / np.median(abs(x)))
        terms = np.polynomial.chebyshev.chebvander(x / abs(x).max(), _DEGREE)[:, 1:]
        design = np.hstack([terms, is_of_size]) / dy[:, None]
        return design @ np.linalg.lstsq(design, y / dy, rcond=None)[0] - y / dy

    grid = product(np.quantile(T, np.linspace(0.1, 0.9, 7)), (-0.7, 0.0, 0.5))
    candidates = np.array([*grid, (tc, np.log(abs(c1)))])
    probes = 1e-6 * np.diag([np.ptp(T), 1.0])
    for _ in range(_GAUSS_NEWTON_STEPS):
        best = min(candidates, key=lambda point: float(np.linalg.norm(compute_misses(point))))
        misses = compute_misses(best)
        slopes = np.stack([compute_misses(best + probe) - misses for probe in probes], -1)
        step = probes @ np.linalg.lstsq(slopes, -misses, rcond=None)[0]
        candidates = best + np.outer([0.0, 0.1, 0.3, 1.0], step)  # A whole step may overshoot.
    return float(misses @ misses)
