"""The maximum of each size, and the critical point that their positions tend to."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchscale.crosschecks.drawn import Drawn
from torchscale.crosschecks.extrapolation import corrections, extrapolate
from torchscale.crosschecks.interpolation import Interpolation, Sweep, logarithm, split_into_sweeps
from torchscale.data.curves import zero_of
from torchscale.data.rows import MIN_SIZES_AT_ONE_T
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import AnalysisError

_CLEAR = 2.0  # errors by which a curve must fall on each side of its maximum
_GRID = 2000
_C1_NODES, _C1_REACH = 31, 4.0  # the second in sd
# The widths of the peaks fall as L^-c1 too. A background or a logarithm bends them, so they give
# c1 only a prior, of this width in ln c1. Without it, a shift whose leading term vanishes by
# symmetry would pass for a larger c1.
_WIDTHS_TRUSTED = 0.1


class Peaks(NamedTuple):
    """Those of one observable. Each field but the first two is a stack of readings."""

    label: str
    sizes: np.ndarray
    places: np.ndarray
    heights: np.ndarray
    log_widths: np.ndarray


def peaks_of(data: ScalingData) -> tuple[Interpolation, list[Peaks], list[str]]:
    """The curves, the peaks of each observable that has enough, and notes on those left out."""
    sweeps = {label: split_into_sweeps(data, label) for label in data.observables}
    every = (sweep for own in sweeps.values() for sweep in own.values())
    tops = {sweep: T for sweep in every if (T := _top(sweep)) is not None}
    curves = Interpolation(data, {sweep: (T, T) for sweep, T in tops.items()})
    found, notes = [], []
    for index, (label, own) in enumerate(sweeps.items()):
        peaks = {size: _peak(curves, sweep) for size, sweep in own.items() if sweep in tops}
        clear = {size: readings for size, readings in peaks.items() if readings is not None}
        whose = f" of {label}" if len(sweeps) > 1 else ""
        sizes = data.L[data.observable == index].unique().tolist()
        if missing := ", ".join(f"{size:g}" for size in sizes if size not in clear):
            notes.append(f"L = {missing}{whose}: no clear maximum within the range of T.")
        if len(clear) >= MIN_SIZES_AT_ONE_T:
            found.append(Peaks(label, np.array(list(clear)), *np.stack(list(clear.values()), 1)))
        elif clear:
            notes.append(f"The peaks{whose} are too few to fit.")
    if not found:
        needed = f"a fit of the peaks needs a maximum at {MIN_SIZES_AT_ONE_T} sizes or more."
        raise AnalysisError(" ".join([needed, *notes]))
    return curves, found, notes


def _top(sweep: Sweep) -> float | None:
    T, A, dA, _ = sweep.sketch
    top = int((A - dA).argmax())
    lower = A[top] - A > _CLEAR * np.hypot(dA[top], dA)
    return float(T[top]) if lower[:top].any() and lower[top:].any() else None


def _peak(curves: Interpolation, sweep: Sweep) -> np.ndarray | None:
    """The readings of the position, the height and the logarithm of the width."""
    grid = np.linspace(*curves.span(sweep), _GRID)
    T = zero_of(grid, curves.values(sweep, grid, 1), grid[curves.values(sweep, grid).argmax()])
    if T is None or (bend := curves.reading(sweep, T, 2))[0] >= 0:
        return None
    place, height = -curves.reading(sweep, T, 1) / bend[0], curves.reading(sweep, T)
    place[0] += T
    width = (logarithm(height) - logarithm(curves.reading(sweep, T, 2, place))) / 2
    return np.array([place, height, width])


def critical_point(
    curves: Interpolation,
    found: Sequence[Peaks],
    fix: Mapping[str, float],
    order: int,
    generator: np.random.Generator,
) -> dict[str, Drawn]:
    """The estimates and draws of tc and c1, from T = tc + L^-c1 (b + corrections)."""
    found = sorted(found, key=lambda peaks: peaks.label)  # or the draws depend on the rows' order
    sizes = np.concatenate([peaks.sizes for peaks in found])
    places = np.concatenate([peaks.places for peaks in found])
    widths = np.concatenate([peaks.log_widths for peaks in found])
    owner = np.repeat(np.eye(len(found)), [len(peaks.sizes) for peaks in found], 0)
    logs = np.log(sizes) - np.log(sizes).mean()
    narrowing, error = _narrowing(curves, widths, sizes, owner, generator)
    spread = np.hypot(_WIDTHS_TRUSTED, error / narrowing)
    grid = corrections(sizes.min(), fix.get("c1", narrowing), fix.get("c3"), order)
    # In units of the peak's width, b is of order one, like the corrections at L = 1.
    terms = np.dstack([np.ones((len(grid.c3), len(sizes))), grid.terms(sizes)])
    terms = _apart(terms, owner) * np.exp(widths[:, 0] + narrowing * logs)[:, None]
    y, covariance = places[:, 0] - fix.get("tc", 0.0), curves.covariance(places)
    design = np.ones((len(sizes), int("tc" not in fix)))

    centre, reach = np.log(narrowing), _C1_REACH * spread
    for _ in range(4):  # until the grid of c1 resolves its posterior
        nodes, step = np.linspace(centre - reach, centre + reach, _C1_NODES, retstep=True)
        nodes, step = (np.log([fix["c1"]]), 0.0) if "c1" in fix else (nodes, step)
        falling = np.exp(-np.exp(nodes)[:, None, None, None] * logs[:, None])
        log_prior = grid.log_prior - ((nodes[:, None] - np.log(narrowing)) / spread) ** 2 / 2
        every = (falling * terms).reshape(-1, *terms.shape[1:])
        limit = extrapolate(y, covariance, design, every, log_prior.ravel(), generator)
        place, node = np.divmod(limit.nodes, len(grid.c3))
        if nodes[place].std() >= 0.7 * step:
            break
        centre, reach = nodes[place].mean(), 6 * max(nodes[place].std(), step / 2)

    c1 = np.exp(nodes[place] + step * generator.uniform(-0.5, 0.5, len(place)))
    drawn = {"c1": (c1, np.exp(nodes[limit.best // len(grid.c3)]))}
    drawn = ({"tc": (limit.draws[:, 0], limit.mode[0])} if design.size else {}) | drawn
    return {n: Drawn.of(d, grid.member[node], at) for n, (d, at) in drawn.items()}


def _apart(terms: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """A copy of the terms for each observable, which vanishes on the others' rows."""
    return np.dstack([terms * own[:, None] for own in owner.T])


def _narrowing(
    curves: Interpolation,
    widths: np.ndarray,
    sizes: np.ndarray,
    owner: np.ndarray,
    generator: np.random.Generator,
) -> tuple[float, float]:
    """The exponent with which the widths fall, and its error."""
    grid, design = corrections(sizes.min(), None), np.c_[-np.log(sizes), owner]
    terms, covariance = _apart(grid.terms(sizes), owner), curves.covariance(widths)
    draws = extrapolate(widths[:, 0], covariance, design, terms, grid.log_prior, generator).draws
    if draws[:, 0].mean() < draws[:, 0].std():
        raise AnalysisError("the peaks do not narrow with size, so they show no critical point")
    return float(draws[:, 0].mean()), float(draws[:, 0].std())
