"""From the series as they were read to points: checked, thermalised and grouped."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from torchscale.data.readers.vocabulary import stem
from torchscale.errors import InputError, unknown_name
from torchscale.series.jackknife import covariance_of_sum, window
from torchscale.series.runs import Point, Run

MOST_NUMBERS = 200_000_000  # 1.5 GiB
FEWEST_SAMPLES = 16
CONTROLS = {
    "temperature": "t temp temperature kt kbt t/j kt/j kbt/j",
    "coupling": "beta β k betaj βj 1/t invt inversetemperature coupling",
}
_MEANINGS = {
    "m": "the magnetisation per site",
    "e": "the energy per site",
    "sk": "the structure factor at the smallest wave vector",
}
BATCHES = 200  # so a cut is a multiple of half a percent of the run
SIGNIFICANCE = 4.0  # standard deviations
NEAR_ENOUGH = 1.05  # to the smallest variance; one batch that is three sigma out changes as much


def collect(stream: Iterable[Run], needs: dict[str, str]) -> list[Run]:
    """All the series. ``needs`` names the columns that each must have, and what needs them."""
    series, numbers = [], 0
    for run in stream:
        require_columns(run.source, run.columns, needs)
        series.append(replace(run, columns={name: run.columns[name] for name in needs}))
        numbers += sum(map(len, series[-1].columns.values()))
        check_room(run.source, numbers)
    if not series:
        raise InputError("there are no series to measure")
    refuse_totals(series)
    return series


def require_columns(source: str, present: Collection[str], needs: dict[str, str]) -> None:
    """Refuse a source that lacks one of the columns in ``needs``."""
    for column in (column for column in needs if column not in present):
        meaning = f", {_MEANINGS[column]}" if column in _MEANINGS else ""
        raise InputError(
            f"{source}: {needs[column]} needs the column {column}{meaning}; say which "
            f"it is, as in --columns {column}=2"
        )


def check_room(source: str, numbers: int) -> None:
    """Refuse the source with which the numbers in memory pass their limit."""
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"{source}: too large: the limit is {MOST_NUMBERS:,} numbers in all. "
            "Measure one size at a time with --sizes, and fit the tables together"
        )


def control_of(series: Sequence[Run], control: str | None, matters_for: str | None) -> str | None:
    """Whether T is a "temperature" or a "coupling": as the user says, or else by its name."""
    if control is not None and control not in CONTROLS:
        raise InputError(f"--control: {unknown_name('kind', control, CONTROLS)}")
    kinds = {_kind(run.t_name): run for run in reversed(series)}
    if set(CONTROLS) <= set(kinds):
        one, other = (kinds[kind] for kind in CONTROLS)
        raise InputError(
            f"{one.source} gives {one.t_name}, but {other.source} gives {other.t_name}; measure "
            "runs in one variable"
        )
    if control is None and None in kinds and matters_for:
        name = repr(kinds[None].t_name) if kinds[None].t_name else "the control parameter"
        raise InputError(
            f"{kinds[None].source}: for {matters_for}, it matters whether {name} is a temperature, "
            "with weights exp(-E/T), or a coupling, with weights exp(-K E). Give --control "
            "temperature or --control coupling"
        )
    control = control or next(iter(kinds))
    cold = [run for run in series if run.T <= 0]
    if matters_for and control == "temperature" and cold:
        raise InputError(f"{cold[0].source}: {matters_for} needs T > 0, but it is {cold[0].T:g}")
    return control


def points_of(series: Iterable[Run], discard: int | None) -> list[Point]:
    """Cut each run's thermalisation, or ``discard`` samples, and group the replicas."""
    runs = defaultdict(list)
    for run in series:
        # 0.1 + 0.2 and 0.3 are one temperature.
        runs[run.L, float(f"{run.T:.14g}")].append(_thermalised(run, discard))
    return [Point(L, T, replicas) for (L, T), replicas in sorted(runs.items())]


def _kind(name: str) -> str | None:
    return next((kind for kind, names in CONTROLS.items() if stem(name) in names.split()), None)


def _thermalised(run: Run, discard: int | None) -> Run:
    length = len(run)
    if length - (discard or 0) < FEWEST_SAMPLES:
        less = f", less {discard} to discard" if discard else ""
        raise InputError(
            f"{run.source}: the run at L = {run.L:g}, {run.t_name or 'T'} = "
            f"{run.T:g} has {length} sample{'s' * (length != 1)}{less}; a time series needs at "
            f"least {FEWEST_SAMPLES}. A table of averages goes straight to fit, and the average "
            "over disorder samples is written [x]"
        )
    cut, drifts = discard or 0, False
    if discard is None:
        # The sign of m may turn over rarely, and that is no transient.
        watched = (abs(x) if name == "m" else x for name, x in run.columns.items())
        cut, drifts = find_transient(watched)
    columns = {name: values[cut:] for name, values in run.columns.items()}
    return replace(run, columns=columns, cut=cut, drifts=drifts)


def refuse_totals(series: Sequence[Run]) -> None:
    """A sum over the lattice grows at least as L, and would pass for a wrong exponent."""
    small, large = min(series, key=lambda s: s.L), max(series, key=lambda s: s.L)
    for name in ("m", "e") if large.L > 1.2 * small.L else ():
        if name in small.columns:
            low, high = (abs(run.columns[name]).mean() for run in (small, large))
            if high > max(low * (large.L / small.L) ** 0.9, large.L):
                raise InputError(
                    f"{small.source}, {large.source}: |{name}| grows from {low:.3g} at "
                    f"L = {small.L:g} to {high:.3g} at L = {large.L:g}, like a sum over the "
                    f"lattice, but it must be per site. Divide it, as in --columns "
                    f"'{name}={name.upper()}/L^2'"
                )


def find_transient(series: Iterable[np.ndarray]) -> tuple[int, bool]:
    """How many samples to cut for the slowest series, and whether it still drifts at its middle.

    White's marginal standard error rule finds the cut that leaves the smallest naive error. It
    also cuts noise, so the head must stand out against the rest. And it stops where the transient
    sinks into the noise, not where it ends, so the cut is doubled.
    """
    cut = length = 0
    for values in series:
        length = len(values)
        batch = max(length // BATCHES, 1)
        batches = values[: length // batch * batch].reshape(-1, batch)
        centre = batches[len(batches) // 2 :].mean()
        means = batches.mean(axis=1) - centre
        squares = np.array([np.mean(np.square(row - centre)) for row in batches])
        # Squares show a brief start far from equilibrium, which would spoil a variance. Later on,
        # their heavy tails would pass for a drift.
        heads = _head(means, len(means) // 2), _head(squares, len(means) // 20)
        cut = max(cut, batch * max(heads))
    return min(2 * cut, length // 2), 3 * cut > length


def _head(means: np.ndarray, most: int) -> int:
    left = np.arange(len(means), 0, -1)
    shifted = means - means[-1]
    sums, squares = (np.cumsum(x[::-1])[::-1] for x in (shifted, shifted**2))
    variances = ((squares - sums**2 / left) / left**2)[: most + 1]
    cut = int((variances <= NEAR_ENOUGH * variances.min()).argmax())
    if cut == 0:
        return 0
    rest = means[min(2 * cut, len(means) // 2) :]
    steps = np.arange(len(rest))  # a drift that goes on must not count as noise
    noise = rest - np.polynomial.Polynomial.fit(steps, rest, 1)(steps)
    chain = [noise[:, None]]
    long_run = covariance_of_sum(chain, window(chain)).covariance.item() / len(rest)
    heads = np.arange(1, cut + 1)
    offsets = np.cumsum(means[:cut]) / heads - rest.mean()
    variances = np.minimum(long_run / heads, noise.var()) + long_run / len(rest)
    return int(heads[offsets**2 > SIGNIFICANCE**2 * variances].max(initial=0))
