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


def _shows_transition(pool: Pool, c1: Estimate | None, goodness: Goodness) -> bool:
    """Curves must cross or sharpen. Off to one side they may not, and a good collapse will do."""
    frame = pool.processes[0].frame
    determined = True
    if c1 is not None and not c1.fixed:
        if c1.value * math.log(frame.l_max / frame.l_min) < math.log(policy.LEAST_SHARPENING):
            return False
        determined = c1.value > policy.C1_FROM_ZERO * (c1.total or math.inf)
    shapes = {_shape(pool, process) for process in pool.processes}
    collapses = determined and not misses_smoothly(goodness, pool.posterior.points)
    if "critical" in shapes:
        return True
    # Parallel curves collapse too, for a vanishing c1 or a distant tc.
    tc = pool.best.estimates["tc"][0]
    near = max(frame.t_low - tc, tc - frame.t_high) < policy.REACH * frame.t_span
    return collapses and ("changing" in shapes or (c1 is not None and not c1.fixed and near))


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
    if crosses or np.ptp(large) > policy.LEAST_SHARPENING * np.ptp(small):
        return "critical"
    return "changing" if np.ptp(small) > policy.LEAST_SHARPENING * np.ptp(large) else "same"
