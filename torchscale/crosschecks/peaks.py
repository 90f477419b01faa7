"""This module finds the maximum of each size's curve, and the critical point that they tend to.

Its numbers are "readings" of an ``Interpolation``, which carry their errors with them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchscale.crosschecks.drawn import Drawn
from torchscale.crosschecks.extrapolation import extrapolate, make_corrections
from torchscale.crosschecks.interpolation import (
    Interpolation,
    Sweep,
    split_into_sweeps,
    take_logarithm,
)
from torchscale.data.curves import find_zero
from torchscale.data.rows import MIN_SIZES_AT_ONE_T
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import AnalysisError

_CLEAR = 2.0  # A curve must fall by this many errors on each side of its maximum.
_GRID_POINTS = 2000  # A maximum is sought among this many values of T.
# The first grid of ln c1 has this many nodes, and reaches this many sd of the prior to each side.
_C1_NODES, _C1_REACH = 31, 4.0
# That grid is narrowed until the posterior's sd spans _RESOLVED of a step, in at most _MOST_ZOOMS.
_RESOLVED, _MOST_ZOOMS = 0.7, 4
# The widths of the peaks fall as L^-c1 too. A background or a logarithm bends them, so they give
# c1 only a prior, with at least this sd in ln c1. Without that prior, a shift whose leading term
# vanishes by symmetry would pass for a larger c1.
_TRUST_IN_WIDTHS = 0.1


class Peaks(NamedTuple):
    """Peaks holds the maxima of one observable.

    Attributes:
        label: The label of the observable.
        sizes: The sizes that have a clear maximum.
        places: The T of each maximum, as a stack of readings.
        heights: The A of each, in the same form.
        log_widths: The logarithm of each one's width, sqrt(|A / A''|), in the same form.
    """

    label: str
    sizes: np.ndarray
    places: np.ndarray
    heights: np.ndarray
    log_widths: np.ndarray


def find_peaks(data: ScalingData) -> tuple[Interpolation, list[Peaks], list[str]]:
    """Interpolate each size around its maximum, and read the peak off that curve.

    Returns:
        The curves, the peaks of each observable that has enough, and notes on what was left out.

    Raises:
        AnalysisError: No observable has enough peaks.
    """
    sweeps = {label: split_into_sweeps(data, label) for label in data.observables}
    tops = {}
    for by_size in sweeps.values():
        for sweep in by_size.values():
            if (T := _locate_top(sweep)) is not None:
                tops[sweep] = T
    curves = Interpolation(data, {sweep: (T, T) for sweep, T in tops.items()})
    peaks, notes = [], []
    for index, (label, by_size) in enumerate(sweeps.items()):
        clear = {}
        for size, sweep in by_size.items():
            if sweep in tops and (readings := _read_peak(curves, sweep)) is not None:
                clear[size] = readings
        whose = f" of {label}" if len(sweeps) > 1 else ""
        sizes = data.L[data.observable == index].unique().tolist()
        if missing := ", ".join(f"{size:g}" for size in sizes if size not in clear):
            notes.append(f"L = {missing}{whose}: no clear maximum within the range of T.")
        if len(clear) >= MIN_SIZES_AT_ONE_T:
            places, heights, log_widths = np.stack(list(clear.values()), 1)
            peaks.append(Peaks(label, np.array(list(clear)), places, heights, log_widths))
        elif clear:
            notes.append(f"The peaks{whose} are too few to fit.")
    if not peaks:
        needed = f"a fit of the peaks needs a maximum at {MIN_SIZES_AT_ONE_T} sizes or more."
        raise AnalysisError(" ".join([needed, *notes]))
    return curves, peaks, notes


def _locate_top(sweep: Sweep) -> float | None:
    """Return the T of a sweep's highest point, or ``None`` unless it falls on both sides."""
    T, A, dA, _ = sweep.sketch
    top = int((A - dA).argmax())
    is_lower = A[top] - A > _CLEAR * np.hypot(dA[top], dA)
    return float(T[top]) if is_lower[:top].any() and is_lower[top:].any() else None


def _read_peak(curves: Interpolation, sweep: Sweep) -> np.ndarray | None:
    """Read the position, the height and the log of the width of a maximum, if the curve has one."""
    grid = np.linspace(*curves.get_range(sweep), _GRID_POINTS)
    highest = grid[curves.evaluate(sweep, grid).argmax()]
    T = find_zero(grid, curves.evaluate(sweep, grid, 1), highest)
    if T is None:
        return None
    curvature = curves.read(sweep, T, 2)[0]
    if curvature >= 0:
        return None
    # One of Newton's steps says how the position moves with the coefficients of the curve.
    place = -curves.read(sweep, T, 1) / curvature
    place[0] += T
    height = curves.read(sweep, T)
    log_width = (take_logarithm(height) - take_logarithm(curves.read(sweep, T, 2, place))) / 2
    return np.array([place, height, log_width])


def fit_critical_point(
    curves: Interpolation,
    by_observable: Sequence[Peaks],
    fix: Mapping[str, float],
    order: int,
    generator: np.random.Generator,
) -> dict[str, Drawn]:
    """Estimate tc and c1 from the positions of the peaks, T = tc + L^-c1 (b + corrections).

    The observables share tc and c1, and each has its own b and corrections. That law is linear in
    all but c1 and c3, so those two are put on a grid. A held tc is left out of the answer.
    """
    # Without this order, the draws would depend on the order of the rows.
    by_observable = sorted(by_observable, key=lambda peaks: peaks.label)
    sizes = np.concatenate([peaks.sizes for peaks in by_observable])
    places = np.concatenate([peaks.places for peaks in by_observable])
    log_widths = np.concatenate([peaks.log_widths for peaks in by_observable])
    counts = [len(peaks.sizes) for peaks in by_observable]
    owner = np.repeat(np.eye(len(counts)), counts, 0)  # Each row has a 1 at its observable.
    log_L = np.log(sizes) - np.log(sizes).mean()
    narrowing, error = _fit_narrowing(curves, log_widths, sizes, owner, generator)
    prior_width = np.hypot(_TRUST_IN_WIDTHS, error / narrowing)
    grid = make_corrections(sizes.min(), fix.get("c1", narrowing), fix.get("c3"), order)
    # In units of the peak's width, b is of order one, like the corrections at L = 1.
    terms = np.dstack([np.ones((len(grid.c3), len(sizes))), grid.compute_terms(sizes)])
    unit = np.exp(log_widths[:, 0] + narrowing * log_L)
    terms = _copy_for_each_observable(terms, owner) * unit[:, None]
    y, covariance = places[:, 0] - fix.get("tc", 0.0), curves.compute_covariance(places)
    design = np.ones((len(sizes), 0 if "tc" in fix else 1))

    centre, reach = np.log(narrowing), _C1_REACH * prior_width
    for _ in range(_MOST_ZOOMS):
        if "c1" in fix:
            log_c1, step = np.log([fix["c1"]]), 0.0
        else:
            log_c1, step = np.linspace(centre - reach, centre + reach, _C1_NODES, retstep=True)
        # The nodes of c1 and those of the corrections make one joint grid.
        falling = np.exp(-np.exp(log_c1)[:, None, None, None] * log_L[:, None])
        joint_terms = (falling * terms).reshape(-1, *terms.shape[1:])
        log_prior = grid.log_prior - ((log_c1[:, None] - np.log(narrowing)) / prior_width) ** 2 / 2
        limit = extrapolate(y, covariance, design, joint_terms, log_prior.ravel(), generator)
        c1_nodes, correction_nodes = np.divmod(limit.nodes, len(grid.c3))
        drawn = log_c1[c1_nodes]
        if drawn.std() >= _RESOLVED * step:
            break
        centre, reach = drawn.mean(), 6 * max(drawn.std(), step / 2)

    members, estimates = grid.member[correction_nodes], {}
    if "tc" not in fix:
        estimates["tc"] = Drawn.of(limit.draws[:, 0], members, limit.mode[0])
    c1 = np.exp(drawn + step * generator.uniform(-0.5, 0.5, len(drawn)))
    estimates["c1"] = Drawn.of(c1, members, np.exp(log_c1[limit.best // len(grid.c3)]))
    return estimates


def _copy_for_each_observable(terms: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Return a copy of the terms for each observable, which vanishes on the rows of the others."""
    return np.dstack([terms * is_owned[:, None] for is_owned in owner.T])


def _fit_narrowing(
    curves: Interpolation,
    log_widths: np.ndarray,
    sizes: np.ndarray,
    owner: np.ndarray,
    generator: np.random.Generator,
) -> tuple[float, float]:
    """Return the power of 1/L with which the peaks narrow, and its error.

    Raises:
        AnalysisError: The peaks do not narrow.
    """
    grid, design = make_corrections(sizes.min(), None), np.c_[-np.log(sizes), owner]
    terms = _copy_for_each_observable(grid.compute_terms(sizes), owner)
    covariance = curves.compute_covariance(log_widths)
    limit = extrapolate(log_widths[:, 0], covariance, design, terms, grid.log_prior, generator)
    powers = limit.draws[:, 0]
    if powers.mean() < powers.std():
        raise AnalysisError("the peaks do not narrow with size, so they show no critical point")
    return float(powers.mean()), float(powers.std())
