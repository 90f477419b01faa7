"""Where pairs of sizes cross, the quotients there, and their limits at infinite size."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchscale.crosschecks.drawn import Drawn, derived
from torchscale.crosschecks.extrapolation import Corrections, corrections, extrapolate
from torchscale.crosschecks.interpolation import Interpolation, Sweep, logarithm, split_into_sweeps
from torchscale.data.curves import FEWEST_POINTS, Bracket, brackets_of, zero_of
from torchscale.data.repairs import repaired
from torchscale.data.scaling_data import Range, ScalingData
from torchscale.errors import AnalysisError, InputError, listing, unknown_name
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.options import Options
from torchscale.model.definition.aliases import ALIASES, Settings
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.results.crossing_records import Crossings, Pair
from torchscale.results.records import Measured

_FAINT = 2.0  # errors by which curves must differ, where no crossing is clear
_GRID = 2000
_APART = "These curves do not cross, within their errors and their common range"
_NOT_CRITICAL = "These cross, but not as at a critical point, where the larger size is steeper"
_AGAIN = "These cross {}, and the steepest crossing is used unless --t-range picks another"
_ASSUMED = "c2 is taken to be 0, whereas fit learns it. If it is not 0, give it: --fix c2=1.75."


class _Meeting(NamedTuple):
    """Two sweeps, roughly where they cross, and those of other observables at the same sizes."""

    small: Sweep
    large: Sweep
    where: Bracket
    alongside: list[tuple[Sweep, Sweep]]


class _Crossing(NamedTuple):
    """The sizes, their slopes, A''/A' of the larger, and the readings of tc, c1, a and c2_LABEL."""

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
        t_range: The same for T.
        a_range: The same for A.
        seed: One seed gives one result.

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
    fix = Settings(Options(fix=fix or {}, seed=seed).fix, {}, (), {}).translate(ALIASES).fix
    data = repaired(data.detach().to("cpu")).select(sizes=sizes, t_range=t_range, a_range=a_range)
    held = held_c2(data, fix, "the crossings")
    powers = {label: Measured(c2, 0.0) for label, c2 in held.items() if c2 is not None}
    assumed = () if powers else (_ASSUMED,)
    powers = powers or dict.fromkeys(held, Measured(0.0, 0.0))
    return extrapolate_crossings(data, powers, fix.get("c3"), seed, assumed)


def c2_name(data: ScalingData, label: str, name: str = "c2") -> str:
    """What a result calls a parameter of one observable."""
    return f"{name}_{label}" if len(data.observables) > 1 else name


def held_c2(
    data: ScalingData, fix: Mapping[str, float], method: str, others: Sequence[str] = ()
) -> dict[str, float | None]:
    """The c2 of each observable, if it is fixed. Only c3 and the ``others`` may be fixed too."""
    names = {label: c2_name(data, label) for label in data.observables}
    known = list(dict.fromkeys([*others, "c2", *names.values(), "c3"]))
    for name, value in fix.items():
        if name not in known:
            raise InputError(f"for {method}, {unknown_name('parameter', name, known)}")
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
    """Of the observable that crosses best, among those whose c2 is in ``powers``."""
    tried = {label: _meetings(data, label, c2.value) for label, c2 in sorted(powers.items())}
    label = max(tried, key=lambda name: (len(tried[name][0]), -len("".join(tried[name][1]))))
    meetings, notes = tried[label]
    curves = Interpolation(data, _ranges(meetings))
    found = []
    for meeting in meetings:
        if crossing := _refined(curves, meeting):
            found.append(crossing)
        else:
            notes.append(f"{_named(*meeting[:2])} are too alike to place a crossing.")
    if not found:
        reasons = " ".join([*notes[:4], *assumed])
        raise AnalysisError(f"no two sizes cross at a critical point. {reasons}".strip())
    if len(found) < 3:
        notes.append("With fewer than three pairs, the limits' errors rest mostly on the prior.")
    c1 = float(np.median([crossing.readings["c1"][0] for crossing in found]))
    grid, unit = corrections(found[0].sizes[0], c1, c3), np.ptp(meetings[-1].large.A) / 2
    limits = _limits(curves, found, unit, powers[label].sd, grid, seed)
    if _flatness(found[-1], limits["tc"].estimate) > 0.5:
        notes.append("The curves cross beside an extremum, so their slopes say little about c1.")
    estimates = {name: limit.estimate for name, limit in limits.items()}
    named = {"nu": derived(np.reciprocal, limits["c1"]).estimate, CRITICAL_VALUE: estimates["a"]}
    pairs = tuple(_pair(curves, crossing) for crossing in found)
    shown, names = label if len(data.observables) > 1 else "", data.provenance.names
    return Crossings(shown, powers[label].value, pairs, estimates, named, (*notes, *assumed), names)


def paired(sizes: Sequence[float]) -> list[tuple[float, float]]:
    """(L, 2L) where they exist. Each size that is left over goes with its neighbour."""
    pairs = {(size, 2 * size) for size in sizes if 2 * size in sizes}
    doubled = {size for pair in pairs for size in pair}
    for place, size in enumerate(sizes if len(sizes) > 1 else ()):
        if size not in doubled:
            first = min(place, len(sizes) - 2)
            pairs.add((sizes[first], sizes[first + 1]))
    return sorted(pairs)


def _named(small: Sweep, large: Sweep) -> str:
    return f"L = {small.size:g} and {large.size:g}"


def _meetings(data: ScalingData, label: str, c2: float) -> tuple[list[_Meeting], list[str]]:
    """The critical crossing of each pair, and a note on each pair that does not cross once."""
    sweeps, meetings = split_into_sweeps(data, label, c2), []
    sizes = data.L[data.observable == data.observables.index(label)].unique().tolist()
    short = ", ".join(f"{size:g}" for size in sizes if size not in sweeps)
    notes = [f"L = {short}: a curve needs {FEWEST_POINTS} values of T or more."] if short else []
    others = [
        split_into_sweeps(data, other) for other in sorted(data.observables) if other != label
    ]
    faults = defaultdict(list)
    for a, b in paired(list(sweeps)):
        small, large = sweeps[a], sweeps[b]
        sketches, pair = (small.sketch, large.sketch), _named(small, large)
        found = brackets_of(*sketches) or brackets_of(*sketches, _FAINT)
        near = f"{pair} (near {', '.join(f'{bracket.T:.5g}' for bracket in found[:4])})"
        best = max(found, key=lambda bracket: bracket.sharpening, default=None)
        if best is None:
            faults[_APART].append(pair)
        elif best.sharpening <= 0:
            faults[_NOT_CRITICAL].append(near)
        else:
            alongside = [(own[a], own[b]) for own in others if a in own and b in own]
            meetings.append(_Meeting(small, large, best, alongside))
            if len(found) > 1:
                faults[_AGAIN.format("twice" if len(found) == 2 else "several times")].append(near)
    return meetings, notes + [
        f"{fault}: {listing(pairs, 4, '; ')}." for fault, pairs in faults.items()
    ]


def _ranges(meetings: Sequence[_Meeting]) -> dict[Sweep, tuple[float, float]]:
    """For each sweep, the range of the crossings that it is read at."""
    places = defaultdict(list)
    for small, large, where, alongside in meetings:
        for sweep in chain((small, large), *alongside):
            places[sweep].append(where.T)
    return {sweep: (min(own), max(own)) for sweep, own in places.items()}


def _refined(curves: Interpolation, meeting: _Meeting) -> _Crossing | None:
    small, large = sweeps = meeting[:2]
    lows, highs = zip(*map(curves.span, sweeps), strict=True)
    grid = np.linspace(max(*lows, meeting.where.low), min(*highs, meeting.where.high), _GRID)
    T = zero_of(grid, curves.values(large, grid) - curves.values(small, grid), meeting.where.T)
    if T is None:
        return None
    slopes = np.array([curves.reading(sweep, T, 1) for sweep in sweeps])
    steeper = slopes[1] - slopes[0]
    unclear = steeper[0] ** 2 < _FAINT**2 * curves.covariance(steeper[None]).item()
    if unclear or slopes[0, 0] * steeper[0] <= 0:
        return None
    place = (curves.reading(small, T) - curves.reading(large, T)) / steeper[0]
    place[0] += T

    def quotient(pair: Sequence[Sweep], derivative: int) -> np.ndarray:
        below, above = (logarithm(curves.reading(sweep, T, derivative, place)) for sweep in pair)
        return (above - below) / np.log(large.size / small.size)

    readings = {"tc": place, "c1": quotient(sweeps, 1), "a": curves.reading(small, T, 0, place)}
    for pair in meeting.alongside:
        inside = all(low <= T <= high for low, high in map(curves.span, pair))
        if inside and np.prod([curves.reading(sweep, T)[0] for sweep in pair]) > 0:
            readings[f"c2_{pair[0].label}"] = quotient(pair, 0)
    bend = curves.reading(large, T, 2)[0] / slopes[1, 0]
    return _Crossing((small.size, large.size), (slopes[0, 0], slopes[1, 0]), bend, readings)


def _pair(curves: Interpolation, crossing: _Crossing) -> Pair:
    readings = np.array(list(crossing.readings.values()))
    numbers = zip(readings[:, 0], np.sqrt(curves.covariance(readings).diagonal()), strict=True)
    T, c1, A, *rest = (Measured(float(value), float(sd)) for value, sd in numbers)
    labels = [name.removeprefix("c2_") for name in list(crossing.readings)[3:]]
    return Pair(crossing.sizes, T, A, c1, dict(zip(labels, rest, strict=True)))


def _limits(
    curves: Interpolation,
    found: Sequence[_Crossing],
    unit: float,
    c2_sd: float,
    grid: Corrections,
    seed: int,
) -> dict[str, Drawn]:
    """A pair's quantity is its limit, plus what corrections to the two sizes make of it."""
    generator = np.random.default_rng(seed)
    limits: dict[str, Drawn] = {}
    for name in dict.fromkeys(name for crossing in found for name in crossing.readings):
        own = [crossing for crossing in found if name in crossing.readings]
        readings = np.array([crossing.readings[name] for crossing in own])
        if name in ("tc", "a"):
            terms = _terms_of_crossing(name, own, grid, unit, c2_sd)
        else:
            # Beside an extremum the slopes are those of the shift, and their ratio is not c1's.
            lost = _flatness(own[-1], limits["tc"].estimate) ** 2 * readings[-1, 0] / 2
            terms = _terms_of_exponent(own, grid, np.hypot(c2_sd, lost) if name == "c1" else 0.0)
        covariance, design = curves.covariance(readings), np.ones((len(own), 1))
        limit = extrapolate(readings[:, 0], covariance, design, terms, grid.log_prior, generator)
        limits[name] = Drawn.of(limit.draws[:, 0], grid.member[limit.nodes], limit.mode[0])
    return limits


def _flatness(crossing: _Crossing, tc: Estimate) -> float:
    """The share of the slope at a crossing that is lost on the way to tc; at most one."""
    return min(1.0, abs((crossing.readings["tc"][0] - tc.value) * crossing.bend))


def _terms_of_exponent(found: Sequence[_Crossing], grid: Corrections, offset: float) -> np.ndarray:
    """Of a quotient. ``offset`` is the sd of an error that all the pairs share."""
    small, large = np.transpose([crossing.sizes for crossing in found])
    terms = (grid.terms(large) - grid.terms(small)) / np.log(large / small)[:, None]
    return np.dstack([terms, np.full(terms.shape[:2], offset)])


def _terms_of_crossing(
    name: str, found: Sequence[_Crossing], grid: Corrections, unit: float, c2_sd: float
) -> np.ndarray:
    """The corrections to A are in ``unit``. An error in c2 acts as one more, in ln L."""
    sizes, slopes = (np.array([crossing[field] for crossing in found]).T for field in (0, 1))
    tilts = found[-1].readings["a"][0] * c2_sd * np.log(sizes)
    small, large = (
        np.dstack([unit * grid.terms(column), np.tile(tilt, (len(grid.c3), 1))])
        for column, tilt in zip(sizes, tilts, strict=True)
    )
    shift = (small - large) / (slopes[1] - slopes[0])[:, None]
    return shift if name == "tc" else small + slopes[0][:, None] * shift
