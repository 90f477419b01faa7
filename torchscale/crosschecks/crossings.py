"""This module finds where pairs of sizes cross, and extrapolates that to infinite size.

Each crossing gives an effective tc. The ratio of the two slopes there gives an effective c1, and
the ratio of the values of another observable gives its c2. This is known as the method of
quotients.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchscale.crosschecks.drawn import Drawn, derive
from torchscale.crosschecks.extrapolation import Corrections, extrapolate, make_corrections
from torchscale.crosschecks.interpolation import (
    Interpolation,
    Sweep,
    split_into_sweeps,
    take_logarithm,
)
from torchscale.data.curves import FEWEST_POINTS, Bracket, find_brackets, find_zero
from torchscale.data.repairs import repair_table
from torchscale.data.scaling_data import Range, ScalingData
from torchscale.errors import AnalysisError, InputError, describe_unknown_name, list_briefly
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.options import Options
from torchscale.model.definition.aliases import ALIASES, Settings
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.results.crossing_records import Crossings, Pair
from torchscale.results.records import Measured

_FAINT = 2.0  # Where no crossing is clear, curves or slopes must still differ by this many errors.
_GRID_POINTS = 2000  # A crossing is sought among this many values of T.
_MOST_LOST_SLOPE = 0.5  # A note is due if the slope changes by a larger share on the way to tc.
_MOST_LISTED = 4  # A message lists at most this many things.
_APART = "These curves do not cross, within their errors and their common range"
_NOT_CRITICAL = "These cross, but not as at a critical point, where the larger size is steeper"
_AGAIN = "These cross {}, and the steepest crossing is used unless --t-range picks another"
_ASSUMED = "c2 is taken to be 0, whereas fit learns it. If it is not 0, give it: --fix c2=1.75."


class _Meeting(NamedTuple):
    """A _Meeting holds two sweeps that cross, before they are interpolated.

    Attributes:
        small: The sweep of the smaller size.
        large: That of the larger size.
        where: Roughly where they cross.
        alongside: The sweeps of each other observable at the same two sizes.
    """

    small: Sweep
    large: Sweep
    where: Bracket
    alongside: list[tuple[Sweep, Sweep]]


class _Crossing(NamedTuple):
    """A _Crossing holds what was read off two interpolated curves where they cross.

    Attributes:
        sizes: The smaller and the larger size.
        slopes: Their slopes dA/dT.
        bend: The second derivative of the larger size over its first.
        readings: The readings of ``tc``, of ``c1``, of the value ``a``, and of ``c2_LABEL`` for
            each other observable. ``Interpolation`` explains what a reading is.
    """

    sizes: tuple[float, float]
    slopes: tuple[float, float]
    bend: float
    readings: dict[str, np.ndarray]


def crossings(
    data: ScalingData,
    *,
    fix: Mapping[str, float] | None = None,
    sizes: Range | None = None,
    t_range: Range | None = None,
    a_range: Range | None = None,
    seed: int = 0,
) -> Crossings:
    """Find where pairs of sizes cross, and extrapolate that to infinite size.

    Each size is interpolated on its own. The pairs are (L, 2L), and neighbours for the sizes
    that are in no such pair.

    >>> import torchscale as ts
    >>> found = ts.crossings(ts.read(ts.example_path("ising3d-binder")))
    >>> round(found.parameters["tc"].value, 4)
    0.2217

    Args:
        data: The table, from ``ScalingData`` or ``read``.
        fix: ``c2``, the power of L to divide the observable by, which is 0 by default. Among
            several observables, ``c2_LABEL`` also picks the one that crosses. ``omega`` or
            ``c3`` holds the exponent of the corrections.
        sizes: The (low, high) range of L to use, as in ``fit``.
        t_range: The range of T to use, in the same form. Narrow it to choose between two crossings.
        a_range: The range of A to use, in the same form.
        seed: The seed of the random numbers. The same seed always gives the same result.

    Returns:
        The ``Crossings``, with each pair in ``pairs`` and the limits in ``parameters``.

    Raises:
        InputError: The data or the options cannot be used.
        AnalysisError: No two sizes cross.
    """
    if not isinstance(data, ScalingData):
        raise InputError(
            f"crossings takes a ScalingData, not a {type(data).__name__}; make one with "
            "torchscale.read"
        )
    if len(data.systems) > 1:
        raise InputError("crossings takes one system at a time; choose one with --where")
    if data.scans_h:
        raise InputError("crossings takes one variable; leave h out, and keep its rows at h = 0")
    options = Options(fix=fix or {}, seed=seed)  # This checks both arguments.
    fix = Settings(options.fix, {}, (), {}).translate(ALIASES).fix
    data = repair_table(data.detach().to("cpu")).select(
        sizes=sizes, t_range=t_range, a_range=a_range
    )
    held = read_held_c2(data, fix, "the crossings")
    powers = {label: Measured(c2, 0.0) for label, c2 in held.items() if c2 is not None}
    assumed = []
    if not powers:
        powers = dict.fromkeys(held, Measured(0.0, 0.0))
        assumed.append(_ASSUMED)
    return extrapolate_crossings(data, powers, fix.get("c3"), seed, assumed)


def name_parameter(data: ScalingData, label: str, name: str = "c2") -> str:
    """Return what a result calls a parameter of one observable, such as c2_chi in a joint fit."""
    return f"{name}_{label}" if len(data.observables) > 1 else name


def read_held_c2(
    data: ScalingData, fix: Mapping[str, float], method: str, others: Sequence[str] = ()
) -> dict[str, float | None]:
    """Return the held c2 of each observable by its label, or ``None`` where it is not held.

    Raises:
        InputError: Something is held besides c2, c3 and the ``others``, or c1 or c3 is not
            positive. The message calls what was asked for ``method``.
    """
    names = {label: name_parameter(data, label) for label in data.observables}
    known = list(dict.fromkeys([*others, "c2", *names.values(), "c3"]))
    for name, value in fix.items():
        if name not in known:
            raise InputError(f"for {method}, {describe_unknown_name('parameter', name, known)}")
        if name in ("c1", "c3") and value <= 0:
            raise InputError(f"{name} must be positive, not {value:g}")
    return {label: fix.get(name, fix.get("c2")) for label, name in names.items()}


def extrapolate_crossings(
    data: ScalingData,
    powers: Mapping[str, Measured],
    c3: float | None,
    seed: int,
    assumed: Sequence[str] = (),
) -> Crossings:
    """Find the crossings of the observable that crosses best, and their limits at infinite size.

    Args:
        data: A table of one system, on the CPU.
        powers: The c2 of each observable that may be chosen, with its error.
        c3: The held exponent of the corrections, or ``None`` to learn it.
        seed: The seed of the draws.
        assumed: Notes on what the caller has assumed, which are passed on to the user.

    Raises:
        AnalysisError: No two sizes cross as at a critical point.
    """
    label, meetings, notes = _choose_observable(data, powers)
    curves = Interpolation(data, _collect_ranges(meetings))
    refined = []
    for meeting in meetings:
        if (crossing := _refine_crossing(curves, meeting)) is not None:
            refined.append(crossing)
        else:
            pair = _name_pair(meeting.small, meeting.large)
            notes.append(f"{pair} are too alike to place a crossing.")
    if not refined:
        reasons = " ".join([*notes[:_MOST_LISTED], *assumed])
        raise AnalysisError(f"no two sizes cross at a critical point. {reasons}".strip())
    if len(refined) < 3:
        notes.append("With fewer than three pairs, the limits' errors rest mostly on the prior.")
    rough_c1 = float(np.median([crossing.readings["c1"][0] for crossing in refined]))
    grid = make_corrections(refined[0].sizes[0], rough_c1, c3)
    half_range = np.ptp(meetings[-1].large.A) / 2
    limits = _find_limits(curves, refined, half_range, powers[label].sd, grid, seed)
    if _measure_lost_slope(refined[-1], limits["tc"].estimate) > _MOST_LOST_SLOPE:
        notes.append("The curves cross beside an extremum, so their slopes say little about c1.")
    return Crossings(
        observable=label if len(data.observables) > 1 else "",
        c2=powers[label].value,
        pairs=tuple(_record_pair(curves, crossing) for crossing in refined),
        parameters={name: limit.estimate for name, limit in limits.items()},
        derived={
            "nu": derive(np.reciprocal, limits["c1"]).estimate,
            CRITICAL_VALUE: limits["a"].estimate,
        },
        notes=(*notes, *assumed),
        names=data.provenance.names,
    )


def _choose_observable(
    data: ScalingData, powers: Mapping[str, Measured]
) -> tuple[str, list[_Meeting], list[str]]:
    """Choose the observable in which most pairs cross. Return its label, meetings and notes.

    Among equals, the one with the shortest notes has the fewest faults, and is chosen.
    """
    tried = {label: _find_meetings(data, label, powers[label].value) for label in sorted(powers)}

    def rate(label: str) -> tuple[int, int]:
        meetings, notes = tried[label]
        return len(meetings), -sum(len(note) for note in notes)

    best = max(tried, key=rate)
    return best, *tried[best]


def pair_sizes(sizes: Sequence[float]) -> list[tuple[float, float]]:
    """Pair some rising sizes as (L, 2L). Each size that is left over goes with its neighbour."""
    if len(sizes) < 2:
        return []
    pairs = {(size, 2 * size) for size in sizes if 2 * size in sizes}
    paired = {size for pair in pairs for size in pair}
    for index, size in enumerate(sizes):
        if size not in paired:
            first = min(index, len(sizes) - 2)  # The largest size has only a smaller neighbour.
            pairs.add((sizes[first], sizes[first + 1]))
    return sorted(pairs)


def _name_pair(small: Sweep, large: Sweep) -> str:
    return f"L = {small.size:g} and {large.size:g}"


def _find_meetings(data: ScalingData, label: str, c2: float) -> tuple[list[_Meeting], list[str]]:
    """Find roughly where each pair of sizes crosses as at a critical point.

    Notes are returned too, on the sizes that are too short and the pairs that do not cross once.
    """
    sweeps = split_into_sweeps(data, label, c2)
    sizes = data.L[data.observable == data.observables.index(label)].unique().tolist()
    notes = []
    if short := ", ".join(f"{size:g}" for size in sizes if size not in sweeps):
        notes.append(f"L = {short}: a curve needs {FEWEST_POINTS} values of T or more.")
    others = [split_into_sweeps(data, name) for name in sorted(data.observables) if name != label]
    meetings, pairs_by_fault = [], defaultdict(list)
    for low, high in pair_sizes(list(sweeps)):
        small, large = sweeps[low], sweeps[high]
        brackets = find_brackets(small.sketch, large.sketch)
        if not brackets:
            brackets = find_brackets(small.sketch, large.sketch, _FAINT)
        if not brackets:
            pairs_by_fault[_APART].append(_name_pair(small, large))
            continue
        places = ", ".join(f"{bracket.T:.5g}" for bracket in brackets[:_MOST_LISTED])
        described = f"{_name_pair(small, large)} (near {places})"
        steepest = max(brackets, key=lambda bracket: bracket.sharpening)
        if steepest.sharpening <= 0:
            pairs_by_fault[_NOT_CRITICAL].append(described)
            continue
        alongside = [(other[low], other[high]) for other in others if {low, high} <= other.keys()]
        meetings.append(_Meeting(small, large, steepest, alongside))
        if len(brackets) > 1:
            how_often = "twice" if len(brackets) == 2 else "several times"
            pairs_by_fault[_AGAIN.format(how_often)].append(described)
    for fault, pairs in pairs_by_fault.items():
        notes.append(f"{fault}: {list_briefly(pairs, _MOST_LISTED, '; ')}.")
    return meetings, notes


def _collect_ranges(meetings: Sequence[_Meeting]) -> dict[Sweep, tuple[float, float]]:
    """Return for each sweep the range of the crossings at which it is to be read."""
    places = defaultdict(list)
    for small, large, where, alongside in meetings:
        for sweep in chain((small, large), *alongside):
            places[sweep].append(where.T)
    return {sweep: (min(T), max(T)) for sweep, T in places.items()}


def _refine_crossing(curves: Interpolation, meeting: _Meeting) -> _Crossing | None:
    """Read a crossing off the interpolated curves.

    The result is ``None`` if those do not cross, or if the larger size is not clearly steeper.
    """
    small, large, where, alongside = meeting
    small_low, small_high = curves.get_range(small)
    large_low, large_high = curves.get_range(large)
    low, high = max(small_low, large_low, where.low), min(small_high, large_high, where.high)
    grid = np.linspace(low, high, _GRID_POINTS)
    T = find_zero(grid, curves.evaluate(large, grid) - curves.evaluate(small, grid), where.T)
    if T is None:
        return None
    small_slope, large_slope = curves.read(small, T, 1), curves.read(large, T, 1)
    steeper = large_slope - small_slope
    is_unclear = steeper[0] ** 2 < _FAINT**2 * curves.compute_covariance(steeper[None]).item()
    if is_unclear or small_slope[0] * steeper[0] <= 0:
        return None
    # One of Newton's steps says how the crossing moves with the coefficients of the curves.
    place = (curves.read(small, T) - curves.read(large, T)) / steeper[0]
    place[0] += T

    def read_power(pair: tuple[Sweep, Sweep], derivative: int) -> np.ndarray:
        """Read the power of L by which the two sizes of a pair differ at the crossing."""
        below, above = (take_logarithm(curves.read(sweep, T, derivative, place)) for sweep in pair)
        return (above - below) / np.log(large.size / small.size)

    readings = {
        "tc": place,
        "c1": read_power((small, large), 1),
        "a": curves.read(small, T, 0, place),
    }
    for pair in alongside:
        is_covered = all(first <= T <= last for first, last in map(curves.get_range, pair))
        if is_covered and curves.read(pair[0], T)[0] * curves.read(pair[1], T)[0] > 0:
            readings[f"c2_{pair[0].label}"] = read_power(pair, 0)
    bend = curves.read(large, T, 2)[0] / large_slope[0]
    return _Crossing((small.size, large.size), (small_slope[0], large_slope[0]), bend, readings)


def _record_pair(curves: Interpolation, crossing: _Crossing) -> Pair:
    """Turn the readings of a crossing into values with errors."""
    readings = np.array(list(crossing.readings.values()))
    errors = np.sqrt(curves.compute_covariance(readings).diagonal())
    measured = {
        name: Measured(float(reading[0]), float(error))
        for name, reading, error in zip(crossing.readings, readings, errors, strict=True)
    }
    c2 = {name.removeprefix("c2_"): measured[name] for name in measured if name.startswith("c2_")}
    return Pair(crossing.sizes, T=measured["tc"], A=measured["a"], c1=measured["c1"], c2=c2)


def _find_limits(
    curves: Interpolation,
    refined: Sequence[_Crossing],
    half_range: float,
    c2_sd: float,
    grid: Corrections,
    seed: int,
) -> dict[str, Drawn]:
    """Extrapolate each quantity of the crossings to infinite size.

    A pair's value is the limit, plus what the corrections to its two sizes make of it. Those are
    taken to be of the order of ``half_range`` in A. ``c2_sd`` is the error of the c2 that was used.
    """
    generator = np.random.default_rng(seed)
    limits: dict[str, Drawn] = {}
    for name in dict.fromkeys(name for crossing in refined for name in crossing.readings):
        pairs = [crossing for crossing in refined if name in crossing.readings]
        readings = np.array([crossing.readings[name] for crossing in pairs])
        if name in ("tc", "a"):
            terms = _compute_terms_of_crossing(name, pairs, grid, half_range, c2_sd)
        elif name == "c1":
            # Beside an extremum the slopes are those of the shift, and their ratio is not c1's.
            lost = _measure_lost_slope(pairs[-1], limits["tc"].estimate) ** 2 * readings[-1, 0] / 2
            terms = _compute_terms_of_exponent(pairs, grid, np.hypot(c2_sd, lost))
        else:
            terms = _compute_terms_of_exponent(pairs, grid, 0.0)
        covariance, design = curves.compute_covariance(readings), np.ones((len(pairs), 1))
        limit = extrapolate(readings[:, 0], covariance, design, terms, grid.log_prior, generator)
        limits[name] = Drawn.of(limit.draws[:, 0], grid.member[limit.nodes], limit.mode[0])
    return limits


def _measure_lost_slope(crossing: _Crossing, tc: Estimate) -> float:
    """Return the share by which the slope changes between a crossing and tc, but at most one."""
    return min(1.0, abs((crossing.readings["tc"][0] - tc.value) * crossing.bend))


def _compute_terms_of_exponent(
    pairs: Sequence[_Crossing], grid: Corrections, shared_sd: float
) -> np.ndarray:
    """Compute how each correction changes an exponent that is read from the ratio of two sizes.

    One more term stands for an error of ``shared_sd`` that all the pairs share. The result has the
    shape (nodes of the grid, pairs, terms).
    """
    small, large = np.transpose([crossing.sizes for crossing in pairs])
    terms = (grid.compute_terms(large) - grid.compute_terms(small)) / np.log(large / small)[:, None]
    return np.dstack([terms, np.full(terms.shape[:2], shared_sd)])


def _compute_terms_of_crossing(
    name: str, pairs: Sequence[_Crossing], grid: Corrections, half_range: float, c2_sd: float
) -> np.ndarray:
    """Compute how each correction moves a crossing: in T if ``name`` is "tc", and else in A.

    An error in c2 acts as one more correction, which is proportional to ln L. The result has the
    shape (nodes of the grid, pairs, terms).
    """
    sizes = np.array([crossing.sizes for crossing in pairs]).T
    small_slopes, large_slopes = np.array([crossing.slopes for crossing in pairs]).T
    tilts = pairs[-1].readings["a"][0] * c2_sd * np.log(sizes)
    of_small, of_large = (
        np.dstack([half_range * grid.compute_terms(L), np.tile(tilt, (len(grid.c3), 1))])
        for L, tilt in zip(sizes, tilts, strict=True)
    )
    shift = (of_small - of_large) / (large_slopes - small_slopes)[:, None]
    return shift if name == "tc" else of_small + small_slopes[:, None] * shift
