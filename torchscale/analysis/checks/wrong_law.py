"""Data that plainly call for another law than the one that was fitted."""

import re
from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.checks.loss_checks import check_floor, check_is_loss, falls_like_a_loss
from torchscale.data.ordering import MeasuredCurve, split_into_curves
from torchscale.data.scaling_data import ScalingData
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.laws.rough_collapse import Rows
from torchscale.warnings import WrongLawWarning

_STIFFNESS = re.compile(r"helicity|stiff|upsilon|winding|rho_?s\b|^[YΥ]$", re.IGNORECASE)
_DEGREE = 7  # of the polynomial that stands in for a scaling function
_MOST_ROWS = 300


def check_law(fit: FinishedFit) -> Warnings:
    """Warn if the table plainly calls for another scaling law."""
    if fit.pool.posterior.data.scans_h:  # the signs are those of curves in one variable
        return
    if fit.plan.family.law == "power":
        tc, c1 = (fit.estimates[name].value for name in ("tc", "c1"))
        yield from wrong_law(fit.pool.posterior.data, tc, c1)
    elif fit.plan.family.law == "loss":
        yield from check_is_loss(fit)
    elif fit.pool.posterior.parts[0].law.log_x:
        yield from sizes_apart(fit.pool.processes[0])
        if fit.plan.family.law == "dynamic":
            yield from check_floor(fit)


def wrong_law(data: ScalingData, tc: float, c1: float) -> Iterator[WrongLawWarning]:
    """Warn, naming the law to try, if the power law that gave tc and c1 is not the one."""
    if len(data.observables) > 1:
        return
    if data.T.min() >= 0 and falls_like_a_loss(Rows.of(data, data.L > 0)):
        yield WrongLawWarning(
            "A falls towards a floor as T grows, as a loss does, and has no critical point, "
            "so the default law's estimates mean nothing. Try --law loss."
        )
        return
    curves = [curve for curve in split_into_curves(data) if len(curve.rows) > 3]
    if len(curves) < 2:
        return
    if _scales_with_size(curves[0], curves[-1]):
        last = curves[-1]
        area = np.diff(last.T) @ (last.A[1:] + last.A[:-1]) / 2
        is_density = last.A[-1] < last.A[0] and area < policy.MOST_DENSITY
        seen = "T spans decades, and each size leaves a common power law at its own T"
        law = "distribution" if is_density else "dynamic"
    elif _STIFFNESS.search(data.provenance.names[2]) and _meets_the_jump(curves[0], curves[-1]):
        seen, law = "The stiffness falls slowly with size where it meets the jump", "stiffness"
    elif _grows_slowly(curves) and _differ_by_offsets(curves, tc, c1):
        seen, law = "The sizes differ by a term that grows as ln L, and not by a factor", "offset"
    else:
        return
    yield WrongLawWarning(f"{seen}, so the default law's estimates are in doubt. Try --law {law}.")


def sizes_apart(process: Conditioned) -> Iterator[WrongLawWarning]:
    """Warn if a law in log T has only laid the curves end to end, which any curves allow."""
    L, x = process.points.L.cpu().numpy(), process.scaled.x1.cpu().numpy()
    curves = [x[size == L] for size in np.unique(L)]
    if all(a.max() < b.min() or b.max() < a.min() for a, b in pairwise(curves)):
        yield WrongLawWarning(
            "No two sizes overlap in the scaling variable, so nothing has collapsed. Widen the "
            "range of T of each size. For the rate v of a ramp, use --columns T=1/v."
        )


def _scales_with_size(small: MeasuredCurve, large: MeasuredCurve) -> bool:
    """Near a critical point the window narrows with L. In time it widens, or its end recedes."""
    if min(small.T[0], large.T[0]) < 0 or any(
        (-policy.CLEARLY_NEGATIVE * c.dA > c.A).any() for c in (small, large)
    ):
        return False
    ends = [np.log(np.array([c.T, c.A])[:, (c.T > 0) & (c.A > 0)]) for c in (small, large)]
    if any(len(t) < 4 or np.ptp(t) < np.log(policy.LEAST_RANGE) for t, _ in ends):
        return False
    if large.T[-1] > policy.RECEDING_END * small.T[-1]:
        return True
    grid = np.linspace(max(t[0] for t, _ in ends), min(t[-1] for t, _ in ends), 30)
    lower, upper = (np.interp(grid, *logs) for logs in ends)
    bend = upper - np.polyval(np.polyfit(grid, upper, 1), grid)
    gap = upper - lower
    parts_late = np.ptp(gap) > policy.LATE_GAP and np.ptp(
        gap[:10]
    ) < policy.POWER_LAW_BEND * np.ptp(gap)
    return bool(parts_late and abs(bend).max() < policy.POWER_LAW_BEND * np.ptp(upper))


def _meets_the_jump(small: MeasuredCurve, large: MeasuredCurve) -> bool:
    """In three dimensions a stiffness falls as 1/L at the transition, and the default is right."""
    power = -1 if large.A[-1] > large.A[0] else 1
    ratios = large.A / (2 / np.pi * abs(large.T).clip(1e-300) ** power)
    expected, tolerance = policy.STIFFNESS_OVER_JUMP, policy.JUMP_TOLERANCE
    at = abs(ratios - expected).argmin()
    fall = large.A[at] / np.interp(large.T[at], small.T, small.A)
    return bool(
        abs(ratios[at] - expected) < tolerance
        and (large.L / small.L) ** -policy.SLOW_FALL < fall < 1
    )


def _grows_slowly(curves: list[MeasuredCurve]) -> bool:
    """Whether at some T, A rises as ln L and by more than corrections to scaling would raise it."""
    low, high = max(c.T[0] for c in curves), min(c.T[-1] for c in curves)
    if len(curves) < 3 or low >= high or not all((c.A > 0).all() for c in curves):
        return False
    logs = np.log([c.L for c in curves])
    A = np.array([np.interp(np.linspace(low, high, 100), c.T, c.A) for c in curves])
    slopes, levels = np.polyfit(logs, A, 1)
    rises = slopes * np.ptp(logs)
    is_straight = abs(A - np.outer(logs, slopes) - levels).max(0) < policy.STRAIGHT_IN_LOG * rises
    never_cross = (A[-1] > policy.NO_CROSSING * A[0]).all()
    return bool(never_cross and (is_straight & (rises > policy.LEAST_RISE * A.mean(0))).any())


def _differ_by_offsets(curves: list[MeasuredCurve], tc: float, c1: float) -> bool:
    """Whether one curve for all sizes does better with a term for each than with a factor."""
    columns = np.hstack([[np.full_like(c.T, c.L), c.T, c.A, c.dA] for c in curves])
    L, T, A, dA = columns[:, :: -(-columns.shape[1] // _MOST_ROWS)]
    dA, of_size = dA if (dA > 0).all() else np.ones_like(A), L[:, None] == np.unique(L)
    if len(A) < 2 * (_DEGREE + len(curves)):
        return False

    def misfit(at: np.ndarray, y: np.ndarray, dy: np.ndarray) -> np.ndarray:
        x = (T - at[0]) * (L / L.max()) ** np.exp(at[1].clip(-3, 2))
        x = np.arcsinh(x / np.median(abs(x)))
        terms = np.polynomial.chebyshev.chebvander(x / abs(x).max(), _DEGREE)[:, 1:]
        design = np.hstack([terms, of_size]) / dy[:, None]
        return design @ np.linalg.lstsq(design, y / dy, rcond=None)[0] - y / dy

    def least(*values: np.ndarray) -> float:
        grid = np.array([*product(np.quantile(T, np.linspace(0.1, 0.9, 7)), (-0.7, 0.0, 0.5))])
        grid = np.vstack([grid, [tc, np.log(abs(c1))]])  # which may lie outside the data
        steps = 1e-6 * np.diag([np.ptp(T), 1.0])
        for _ in range(8):  # the best of the grid, and then of Gauss and Newton's steps from it
            best = min(grid, key=lambda at: float(np.linalg.norm(misfit(at, *values))))
            misses = misfit(best, *values)
            slopes = np.stack([misfit(best + step, *values) - misses for step in steps], -1)
            move = steps @ np.linalg.lstsq(slopes, -misses, rcond=None)[0]
            grid = best + np.outer([0.0, 0.1, 0.3, 1.0], move)
        return float(misses @ misses)

    return policy.OFFSET_MUST_GAIN * least(A, dA) < least(np.log(A), dA / A)
