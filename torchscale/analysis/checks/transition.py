"""Whether the data show a transition at all."""

import math
from typing import Literal

import numpy as np

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.goodness import misses_smoothly
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.pool import Pool
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.results.records import Goodness
from torchscale.warnings import NoTransitionWarning


def check_transition(fit: FinishedFit) -> Warnings:
    """Warn if the curves neither cross nor sharpen with size."""
    if "tc" not in fit.estimates:
        return
    if not _shows_transition(fit.pool, fit.estimates.get("c1"), fit.goodness):
        yield NoTransitionWarning(
            "The curves neither cross nor sharpen with size, so the data show no transition and "
            "the estimates mean nothing. Look at the raw data, and widen the range of T or of L."
        )


def _sharpens(pool: Pool, c1: Estimate | None) -> bool:
    """Say whether c1 is large enough. Sizes that lie close together sharpen by little anyway."""
    frame = pool.processes[0].frame
    least = math.log(policy.LEAST_SHARPENING) / math.log(max(frame.l_max / frame.l_min, 2))
    return c1 is None or c1.fixed or c1.value >= least


def _shows_transition(pool: Pool, c1: Estimate | None, goodness: Goodness) -> bool:
    """Curves must cross or sharpen. Off to one side they may not, and a good collapse will do."""
    frame = pool.processes[0].frame
    if not _sharpens(pool, c1):
        return False
    if pool.posterior.data.scans_h:  # the other signs are those of curves in one variable
        return c1 is None or c1.fixed or c1.value > policy.LEAST_STEEPENING
    determined = True
    if c1 is not None and not c1.fixed:
        determined = c1.value > policy.C1_FROM_ZERO * (c1.total or math.inf)
    shapes = {_shape(pool, process) for process in pool.processes}
    collapses = determined and not misses_smoothly(goodness, pool.posterior.points)
    tc = pool.best.estimates["tc"][0]
    near = max(frame.t_low - tc, tc - frame.t_high) < policy.REACH * frame.t_span
    # A free c2 makes any curves cross, and corrections can undo the sharpening that c1 promises.
    is_scaled = any(name.startswith("c2") for name in pool.posterior.names)
    if c1 is not None and near and is_scaled:
        steepening = max(_measure_steepening(pool, process) for process in pool.processes)
        if steepening < policy.LEAST_STEEPENING:
            return False
    if "critical" in shapes:
        return True
    # Parallel curves collapse too, for a vanishing c1 or a distant tc.
    return collapses and ("changing" in shapes or (c1 is not None and not c1.fixed and near))


def _measure_steepening(pool: Pool, process: Conditioned) -> float:
    """Give the power of L with which the steepest slope of A / L^c2 grows."""
    points, A = process.points, pool.posterior.data.A[process.rows]
    columns = (points.L, points.T, A - process.residuals.misfit)
    L, T, fitted = (column.cpu().numpy() for column in columns)
    slopes = []
    for size in (L.min(), L.max()):
        grid, rows = np.unique(T[size == L], return_index=True)
        slopes.append(abs(np.diff(fitted[size == L][rows]) / np.diff(grid)).max(initial=0.0))
    if not min(slopes) > 0:  # a size with a single point says nothing
        return math.inf
    power = math.log(slopes[1] / slopes[0]) / math.log(L.max() / L.min())
    return power - float(process.p.get("c2", 0.0))


def _changes_sign(pulls: np.ndarray) -> bool:
    """Say whether some first pulls together lie clearly on one side, and some last on the other."""
    roots = np.sqrt(np.arange(1, len(pulls) + 1))
    first, last = pulls.cumsum() / roots, pulls[::-1].cumsum() / roots
    return any(
        min((sign * first).max(), (-sign * last).max()) > policy.SIGNIFICANT for sign in (1, -1)
    )


def _shape(pool: Pool, process: Conditioned) -> Literal["critical", "changing", "same"]:
    """How the scaled curves of the extreme sizes differ, over their common range of T."""
    points, residuals = process.points, process.residuals
    A = pool.posterior.data.A[process.rows]
    scale = process.scaled.log_scale.exp()  # without fitted corrections
    columns = (
        points.L,
        points.T,
        A / scale,
        (A - residuals.misfit) / scale,
        residuals.noise / scale,
    )
    L, T, measured, fitted, noise = (column.cpu().numpy() for column in columns)
    ends = [np.flatnonzero(size == L)[np.argsort(T[size == L])] for size in (L.min(), L.max())]
    low, high = max(T[rows].min() for rows in ends), min(T[rows].max() for rows in ends)
    if np.ptp(fitted) < policy.LEAST_VARIATION * np.median(noise):  # nothing but noise
        return "same"
    if low >= high:
        return "changing"

    def on_grid(column: np.ndarray) -> list[np.ndarray]:
        return [np.interp(np.linspace(low, high, 50), T[rows], column[rows]) for rows in ends]

    small, large = on_grid(measured)
    margin = policy.SIGNIFICANT * np.hypot(*on_grid(noise))
    crosses = (large - small > margin).any() and (small - large > margin).any()
    # Close sizes differ by less than that at any one point, but not over several.
    inside = ends[1][(low <= T[ends[1]]) & (T[ends[1]] <= high)]
    gaps = measured[inside] - np.interp(T[inside], T[ends[0]], measured[ends[0]])
    errors = np.hypot(noise[inside], np.interp(T[inside], T[ends[0]], noise[ends[0]]))
    crosses = crosses or (len(inside) > 1 and _changes_sign(gaps / errors))
    if crosses or np.ptp(large) > policy.LEAST_SHARPENING * np.ptp(small):
        return "critical"
    return "changing" if np.ptp(small) > policy.LEAST_SHARPENING * np.ptp(large) else "same"
