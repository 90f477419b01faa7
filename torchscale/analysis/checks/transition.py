"""This check warns if the data show no transition at all.

A collapse alone proves little, since parallel curves collapse too, with a vanishing c1 or a distant
tc. So the check also looks at whether the curves cross, or grow sharper with the size.
"""

import math
from typing import Literal

import numpy as np

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.checks.range_checks import measure_distance_outside
from torchscale.analysis.goodness import misses_smoothly
from torchscale.fitting.pool import Pool
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.warnings import NoTransitionWarning

_GRID_POINTS = 50  # The curves of two sizes are compared at this many values of T.


def check_transition(fit: FinishedFit) -> Warnings:
    """Warn if the curves neither cross nor sharpen with size."""
    if "tc" in fit.estimates and not _shows_transition(fit):
        yield NoTransitionWarning(
            "The curves neither cross nor sharpen with size, so the data show no transition and "
            "the estimates mean nothing. Look at the raw data, and widen the range of T or of L."
        )


def _shows_transition(fit: FinishedFit) -> bool:
    """Return whether the curves cross or sharpen.

    On one side of a transition they may do neither, and then a good collapse is enough.
    """
    pool, c1 = fit.pool, fit.estimates.get("c1")
    learned_c1 = None if c1 is None or c1.fixed else c1
    if learned_c1 is not None and not _is_large_enough(learned_c1.value, pool):
        return False
    if pool.posterior.data.scans_h:  # The other signs are those of curves in one variable.
        return True

    frame, tc = pool.processes[0].frame, pool.best.estimates["tc"][0]
    is_near = measure_distance_outside(tc, frame.t_low, frame.t_high) < policy.REACH * frame.t_span
    # A free c2 makes any curves cross, and corrections can undo the sharpening that c1 promises.
    has_free_c2 = any(name.startswith("c2") for name in pool.posterior.names)
    if c1 is not None and is_near and has_free_c2:
        steepening = max(_measure_steepening(pool, process) for process in pool.processes)
        if steepening < policy.LEAST_STEEPENING:
            return False
    verdicts = {_compare_extreme_sizes(pool, process) for process in pool.processes}
    if "critical" in verdicts:
        return True

    if misses_smoothly(fit.goodness, pool.posterior.points):
        return False
    if learned_c1 is None:
        return "changing" in verdicts
    # Parallel curves collapse too, with a vanishing c1 or a distant tc.
    is_determined = learned_c1.value > policy.C1_FROM_ZERO * (learned_c1.total or math.inf)
    return is_determined and ("changing" in verdicts or is_near)


def _is_large_enough(c1: float, pool: Pool) -> bool:
    """Return whether a learned c1 makes the largest size clearly sharper than the smallest."""
    if pool.posterior.data.scans_h and c1 <= policy.LEAST_STEEPENING:
        return False  # With a second variable, c1 stands in for the steepening of the curves.
    frame = pool.processes[0].frame
    # Sizes that lie close together sharpen little with any c1, so they count as a factor of 2.
    size_ratio = max(frame.l_max / frame.l_min, 2)
    return c1 >= math.log(policy.LEAST_SHARPENING) / math.log(size_ratio)


def _measure_steepening(pool: Pool, process: Conditioned) -> float:
    """Return the power of L with which the steepest slope of the fitted A / L^c2 grows."""
    points, A = process.points, pool.posterior.data.A[process.rows]
    columns = (points.L, points.T, A - process.residuals.misfit)
    L, T, fitted = (column.cpu().numpy() for column in columns)
    slopes = []
    for size in (L.min(), L.max()):
        grid, rows = np.unique(T[size == L], return_index=True)
        curve = fitted[size == L][rows]
        slopes.append(abs(np.diff(curve) / np.diff(grid)).max(initial=0.0))
    if not min(slopes) > 0:  # A size with a single point has no slope, and says nothing.
        return math.inf
    power = math.log(slopes[1] / slopes[0]) / math.log(L.max() / L.min())
    return power - float(process.p.get("c2", 0.0))


def _compare_extreme_sizes(
    pool: Pool, process: Conditioned
) -> Literal["critical", "changing", "same"]:
    """Compare A / L^c2 of the smallest and the largest size, over their common range of T.

    Returns:
        ``"critical"`` if the curves cross, or if the larger size varies clearly more.
        ``"changing"`` if the smaller size varies clearly more, or if they have no common range.
        ``"same"`` if they vary alike, or if they are nothing but noise.
    """
    points, residuals = process.points, process.residuals
    A = pool.posterior.data.A[process.rows]
    scale = process.scaled.log_scale.exp()  # This is the law's factor, without fitted corrections.
    L, T = points.L.cpu().numpy(), points.T.cpu().numpy()
    measured, fitted, noise = (
        (column / scale).cpu().numpy() for column in (A, A - residuals.misfit, residuals.noise)
    )
    if np.ptp(fitted) < policy.LEAST_VARIATION * np.median(noise):
        return "same"
    small_rows, large_rows = (
        np.flatnonzero(size == L)[np.argsort(T[size == L])] for size in (L.min(), L.max())
    )
    low = max(T[small_rows].min(), T[large_rows].min())
    high = min(T[small_rows].max(), T[large_rows].max())
    if low >= high:
        return "changing"

    def interpolate(column: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.interp(places, T[rows], column[rows])

    grid = np.linspace(low, high, _GRID_POINTS)
    small, large = interpolate(measured, small_rows, grid), interpolate(measured, large_rows, grid)
    error = np.hypot(interpolate(noise, small_rows, grid), interpolate(noise, large_rows, grid))
    margin = policy.SIGNIFICANT * error
    if (large - small > margin).any() and (small - large > margin).any():
        return "critical"
    # Close sizes differ by less than that margin at any one point, but by more over several.
    shared = large_rows[(low <= T[large_rows]) & (T[large_rows] <= high)]
    gaps = measured[shared] - interpolate(measured, small_rows, T[shared])
    errors = np.hypot(noise[shared], interpolate(noise, small_rows, T[shared]))
    if len(shared) > 1 and _changes_sign(gaps / errors):
        return "critical"
    if np.ptp(large) > policy.LEAST_SHARPENING * np.ptp(small):
        return "critical"
    if np.ptp(small) > policy.LEAST_SHARPENING * np.ptp(large):
        return "changing"
    return "same"


def _changes_sign(pulls: np.ndarray) -> bool:
    """Return whether a run of differences starts clearly with one sign and ends with the other.

    ``pulls`` holds the differences over their errors. Any number of the first ones are taken
    together, and so are any number of the last ones.
    """
    roots = np.sqrt(np.arange(1, len(pulls) + 1))
    first, last = pulls.cumsum() / roots, pulls[::-1].cumsum() / roots
    falls = first.max() > policy.SIGNIFICANT and last.min() < -policy.SIGNIFICANT
    rises = first.min() < -policy.SIGNIFICANT and last.max() > policy.SIGNIFICANT
    return bool(falls or rises)
