"""This module checks the runs that were read, cuts their thermalisation, and groups replicas."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from torchscale.data.readers.vocabulary import stem
from torchscale.errors import InputError, describe_unknown_name
from torchscale.series.runs import Point, Run
from torchscale.series.thermalisation import find_transient

MOST_NUMBERS = 200_000_000  # All series are held in memory, and so many numbers take 1.5 GiB.
FEWEST_SAMPLES = 16  # Anything shorter is not taken for a time series.
# The names by which each kind of control parameter is known.
CONTROLS = {
    "temperature": "t temp temperature kt kbt t/j kt/j kbt/j",
    "coupling": "beta β k betaj βj 1/t invt inversetemperature coupling",
}
_MEANINGS = {
    "m": "the magnetisation per site",
    "e": "the energy per site",
    "sk": "the structure factor at the smallest wave vector",
}


def collect_runs(stream: Iterable[Run], needs: dict[str, str]) -> list[Run]:
    """Load all runs, keep only the columns that are needed, and check them.

    ``needs`` maps each column that a run must have to the name of what needs it.
    """
    series = []
    numbers = 0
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
    missing = [column for column in needs if column not in present]
    if missing:
        column = missing[0]
        meaning = f", {_MEANINGS[column]}" if column in _MEANINGS else ""
        raise InputError(
            f"{source}: {needs[column]} needs the column {column}{meaning}; say which "
            f"it is, as in --columns {column}=2"
        )


def check_room(source: str, numbers: int) -> None:
    """Refuse to go on if so many numbers are too many to hold. ``source`` is the last one read."""
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"{source}: too large: the limit is {MOST_NUMBERS:,} numbers in all. "
            "Measure one size at a time with --sizes, and fit the tables together"
        )


def decide_control(
    series: Sequence[Run], control: str | None, matters_for: str | None
) -> str | None:
    """Decide whether T is a "temperature" or a "coupling": as the user says, or else by its name.

    ``matters_for`` names what depends on the answer, if anything does. If nothing does, an unknown
    kind is no error, and the answer may be ``None``.
    """
    if control is not None and control not in CONTROLS:
        raise InputError(f"--control: {describe_unknown_name('kind', control, CONTROLS)}")
    # This holds the first run of each kind.
    kinds = {_recognise_control(run.t_name): run for run in reversed(series)}
    if set(CONTROLS) <= set(kinds):
        one, other = kinds["temperature"], kinds["coupling"]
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


def group_into_points(series: Iterable[Run], discard: int | None) -> list[Point]:
    """Cut each run's thermalisation, or ``discard`` samples, and group the replicas."""
    runs = defaultdict(list)
    for run in series:
        runs[run.L, round_control(run.T)].append(_thermalise_run(run, discard))
    return [Point(L, T, replicas) for (L, T), replicas in sorted(runs.items())]


def round_control(T: float) -> float:
    """Round off a value of T, so that 0.1 + 0.2 and 0.3 are one temperature."""
    return float(f"{T:.14g}")


def _recognise_control(name: str) -> str | None:
    """Return the kind of control parameter that goes by this name, or ``None`` if none does."""
    return next((kind for kind, names in CONTROLS.items() if stem(name) in names.split()), None)


def _thermalise_run(run: Run, discard: int | None) -> Run:
    """Return a run without its first ``discard`` samples, or by default without its transient."""
    length = len(run)
    if length - (discard or 0) < FEWEST_SAMPLES:
        samples = "1 sample" if length == 1 else f"{length} samples"
        less = f", less {discard} to discard" if discard else ""
        raise InputError(
            f"{run.source}: the run at L = {run.L:g}, {run.t_name or 'T'} = "
            f"{run.T:g} has {samples}{less}; a time series needs at "
            f"least {FEWEST_SAMPLES}. A table of averages goes straight to fit, and the average "
            "over disorder samples is written [x]"
        )
    if discard is not None:
        cut, drifts = discard, False
    else:
        # The sign of m may turn over rarely, and that is no transient.
        watched = (abs(x) if name == "m" else x for name, x in run.columns.items())
        cut, drifts = find_transient(watched)
    columns = {name: values[cut:] for name, values in run.columns.items()}
    return replace(run, columns=columns, cut=cut, drifts=drifts)


def refuse_totals(series: Sequence[Run]) -> None:
    """Refuse an m or an e that is a sum over the lattice, and not a value per site.

    Such a sum grows at least as L, and would pass for a wrong exponent.
    """
    small = min(series, key=lambda run: run.L)
    large = max(series, key=lambda run: run.L)
    if large.L <= 1.2 * small.L:  # Such sizes are too close to show the growth.
        return
    for name in ("m", "e"):
        if name not in small.columns:
            continue
        low = abs(small.columns[name]).mean()
        high = abs(large.columns[name]).mean()
        if high > max(low * (large.L / small.L) ** 0.9, large.L):
            raise InputError(
                f"{small.source}, {large.source}: |{name}| grows from {low:.3g} at "
                f"L = {small.L:g} to {high:.3g} at L = {large.L:g}, like a sum over the "
                f"lattice, but it must be per site. Divide it, as in --columns "
                f"'{name}={name.upper()}/L^2'"
            )
