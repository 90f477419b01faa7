"""From raw Monte Carlo series, or from disorder samples, to a table with its covariance."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchscale.data.readers.joining import shared_notes
from torchscale.data.readers.read_options import parse_columns
from torchscale.data.rows import Bounds, parse_range
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError, about
from torchscale.series import reweighting
from torchscale.series.diagnosis import diagnose, findings, mismatched_histograms
from torchscale.series.disorder.averaging import average_over_samples
from torchscale.series.disorder.labelled_rows import read_labelled_rows
from torchscale.series.disorder.recognition import Verdict, recognise_disorder
from torchscale.series.disorder.shared_samples import parse_shared
from torchscale.series.gathering import collect, control_of, points_of
from torchscale.series.histograms import LogBins, density_of
from torchscale.series.observables import FunctionOfMeans, adapt_to_disorder, parse_observables
from torchscale.series.quantities import Quantities
from torchscale.series.runs import Run
from torchscale.series.several_systems import join_systems, split_by_system
from torchscale.series.splitting import SeriesReader, split_into_runs
from torchscale.series.tabulation import Block, tabulate
from torchscale.warnings import ScalingWarning

if TYPE_CHECKING:
    from torchscale.data.scaling_data import ScalingData

MOST_TEMPERATURES = 200


def measure(source: Any, *more_sources: Any, **options: Any) -> ScalingData:
    """Measure observables from time series or disorder samples, with their errors.

    The result is ready for ``fit``, and carries the covariance between rows from the same runs.
    Its ``provenance.notes`` give each run's cut and autocorrelation time, and say whether
    there were taken to be disorder samples, and which points share them.

    >>> import numpy as np, torchscale as ts
    >>> noise = np.random.default_rng(0).standard_normal
    >>> ts.measure([{"L": L, "T": T, "m": noise(1000)} for L in (8, 16) for T in (2.2, 2.3)])
    ScalingData(4 points, L = 8, 16)

    In a formula, ``<x>`` is the average in time and ``[x]`` the one over disorder samples:

    >>> rows = [
    ...     {"L": L, "W": W, "sample": np.arange(100), "g": np.exp(noise(100))}
    ...     for L in (8, 16) for W in (16.0, 17.0)
    ... ]
    >>> ts.measure(rows, observables="typical=exp([log(g)])")
    ScalingData(4 points, L = 8, 16)

    Args:
        source: Whatever ``read`` takes, with one row for each step, in the order of the run.
            Arrays go in as a list of dicts, such as ``{"L": 8, "beta": 0.44, "m": m, "e": e}``.
            Runs at one (L, T) are independent replicas.
        *more_sources: Further sources.
        **options: Those below, and those of ``read`` but for ``average``, ``a_range`` and
            ``covariance``. The columns are m and e, per site, and sk, the structure factor.
            The role ``sample`` labels disorder samples. It goes by its usual names, and
            ``columns`` may give it a column, ``"file"``, ``"row"`` or ``"none"``. With the role
            ``system``, each system is measured on its own.

    Keyword Args:
        observables (str | list | dict): Any of binder, m, m2, chi, heat, xi and e, as a list or
            with commas. Your own is a text ``"NAME=FORMULA"``, or a dict from names to formulas
            or functions, as in ``{"u": lambda mean: mean("m^4") / mean("m^2") ** 2}``.
            In a function, ``mean.over_samples("<m>^2")`` is ``[<m>^2]``.
            The default is binder.
        histogram (str | int): A column of events, such as avalanche sizes, by name, number or
            formula. The table is then their density P(s, L) in logarithmic bins, with T = s.
        dim (float): The lattice has L^dim sites. chi, heat, xi and reweighting need it.
        reweight (int): The number of temperatures for each size, in place of the simulated ones.
        control (str): ``"temperature"`` or ``"coupling"``, if the name of T does not say which.
        discard (int): Samples to cut from the start of each run. By default, the cut is found.
        shared (str): Where equal labels are the same disorder sample: ``"T"`` at every T of one
            size, ``"L,T"`` at every size too, or ``"none"``. By default, the data decide.
        t_range (tuple): The range of T in the table. Runs outside it still take part in
            reweighting.

    Raises:
        InputError: If the input is faulty, or lacks what an observable needs.

    Warns:
        ShortRunWarning: If a run is short for its tau, or does not settle.
        ReplicasDisagreeWarning: If runs contradict each other.
        RowsDroppedWarning: If an observable has no finite error somewhere, or a sample has NaN.
        FewSamplesWarning: If disorder samples are too few, or a few of them carry an average.
        SampleLabelsWarning: If labels repeat, or the data contradict how they were read.
    """
    table = measure_table(source, *more_sources, **options)
    try:
        return table.data()
    except InputError as error:
        raise InputError(
            f"{error} for a fit. torchscale.measure_table gives the rows as they are"
        ) from None


def measure_table(
    source: Any,
    *more_sources: Any,
    observables: Any = None,
    histogram: str | int | None = None,
    dim: float | None = None,
    reweight: int | None = None,
    control: str | None = None,
    discard: int | None = None,
    shared: str | bool | None = None,
    t_range: Any = None,
    **reading: Any,
) -> MeasuredTable:
    """Measure observables as ``measure`` does, but give a plain table of NumPy arrays.

    It also has each row's autocorrelation time, needs no torch, and may have too few sizes to fit.

    >>> import numpy as np, torchscale as ts
    >>> table = ts.measure_table({"L": 8, "T": 9, "m": np.random.default_rng(0).normal(size=9999)})
    >>> print(f"{table.A[0]:.1f} +- {table.dA[0]:.2f}, tau {table.tau[0]:.1f}")  # a Gaussian has 3
    3.0 +- 0.04, tau 0.5

    Args:
        source: Whatever ``read`` takes, with one row for each step, in the order of the run.
        *more_sources: Further sources.
        observables: Any of binder, m, m2, chi, heat, xi and e, or formulas of your own, as in
            ``measure``. The default is binder.
        histogram: A column of events, whose distribution is measured in place of observables.
        dim: The dimension of the lattice, which chi, heat, xi and reweighting need.
        reweight: The number of temperatures to give for each size; by default the simulated ones.
        control: ``"temperature"`` or ``"coupling"``, if the name of T does not say which it is.
        discard: The samples to cut from the start of each run. By default the cut is found.
        shared: Where equal labels are the same disorder sample: ``"T"``, ``"L,T"`` or ``"none"``.
            By default the data decide.
        t_range: The range of T in the table, as ``(low, high)``.
        **reading: The options of ``read``, except ``average``, ``a_range`` and ``covariance``.
    """
    _check_options(dim, reweight, discard)
    sources = [source, *more_sources]
    within = parse_range((None, None) if t_range is None else t_range, "--t-range")
    if histogram is None:
        wanted = parse_observables("binder" if observables is None else observables)
        request = _Request(wanted, dim, reweight, control, discard, parse_shared(shared), within)
        table = _averages(sources, request, reading)
    elif observables is not None or reweight:
        raise InputError("--histogram cannot go with --observables or --reweight; measure twice")
    elif shared is not None:
        raise InputError("--histogram pools all events, and cannot go with --shared")
    else:
        table = _distribution(sources, histogram, discard, within, reading)
    for warning in table.warnings:
        warnings.warn(warning, stacklevel=2)
    return table


class _Request(NamedTuple):
    """The options of ``measure`` that concern averages."""

    wanted: list[FunctionOfMeans]
    dim: float | None
    reweight: int | None
    control: str | None
    discard: int | None
    shared: str | None
    within: Bounds

    @property
    def needs(self) -> dict[str, str]:
        """The columns, and V and beta, that are needed, each with the first thing that needs it."""
        return _needs(self.wanted, bool(self.reweight))

    @property
    def columns(self) -> dict[str, str]:
        """The columns among them."""
        return {name: user for name, user in self.needs.items() if name not in ("V", "beta")}


def _averages(sources: list[Any], request: _Request, reading: dict[str, Any]) -> MeasuredTable:
    if request.dim is None and "V" in request.needs:
        raise InputError(
            f"{request.needs['V']} needs the number of sites, L^dim: give --dim, as in --dim 3"
        )
    t_range = None if request.reweight else request.within
    reader = SeriesReader(sources, tuple(request.columns), t_range=t_range, **reading)
    return _measure_each_system(reader, lambda own: _average_one_system(own, request))


def _measure_each_system(
    reader: SeriesReader, measure_one: Callable[[SeriesReader], MeasuredTable]
) -> MeasuredTable:
    if reader.system is None:
        return measure_one(reader)
    name, readers = split_by_system(reader)
    tables = {}
    for label in list(readers):
        with about(f"{name} = {label}"):
            tables[label] = measure_one(readers.pop(label))
    return join_systems(name, tables)


def _average_one_system(reader: SeriesReader, request: _Request) -> MeasuredTable:
    has_brackets = any(observable.over_samples for observable in request.wanted)
    if has_brackets or reader.sample is not None or request.shared is not None:
        if reader.has_no_samples:
            raise InputError("[x] and --shared need samples, but --columns says sample=none")
        verdict = Verdict(has_disorder=True)
    elif reader.has_no_samples:
        verdict = Verdict()
    else:
        quantities = Quantities(request.wanted, request.dim)
        verdict = recognise_disorder(reader, quantities, request.columns)
    table = (_average_samples if verdict.has_disorder else _average_in_time)(reader, request)
    return replace(
        table, notes=(*table.notes, *verdict.notes), warnings=(*verdict.warnings, *table.warnings)
    )


def _settle_quantities(
    series: list[Run], reader: SeriesReader, request: _Request
) -> tuple[Quantities, str, list[str]]:
    """Find what kind of parameter T is. Give the quantities, T's name, and notes on both."""
    if "T" in reader.options.columns:  # it names a numbered column
        series = [replace(run, t_name=run.t_name or "T") for run in series]
    control = control_of(series, request.control, request.needs.get("beta"))
    quantities = Quantities(request.wanted, request.dim, control == "coupling")
    t_name = series[0].t_name or ("beta" if quantities.is_coupling else "T")
    notes = [f"{observable.name} = {observable.formula}" for observable in request.wanted]
    if "beta" in request.needs:
        notes.append(f"{t_name} is a {control}")
    return quantities, t_name, notes


def _average_samples(reader: SeriesReader, request: _Request) -> MeasuredTable:
    if request.reweight:
        raise InputError(
            "--reweight cannot go with an average over disorder samples, each of which has its "
            "own weights. Leave it out, or give --columns sample=none if the runs are of one system"
        )
    request = request._replace(wanted=[adapt_to_disorder(own) for own in request.wanted])
    rows = read_labelled_rows(reader, reader.take_tables(), request.columns)
    quantities, t_name, notes = _settle_quantities(rows.tables, reader, request)
    if any(observable.in_time for observable in request.wanted):
        notes.append("outside [ ], <x> is averaged over the samples too, and so stands for [<x>]")
    table = average_over_samples(rows.points, quantities, request.discard, request.shared, t_name)
    notes = [*reader.notes, *rows.notes, *notes, *table.notes]
    return _described(table, rows.tables, notes, rows.warnings)


def _average_in_time(reader: SeriesReader, request: _Request) -> MeasuredTable:
    series = collect(split_into_runs(reader), request.columns)
    quantities, t_name, definitions = _settle_quantities(series, reader, request)
    diagnoses = [diagnose(point, quantities) for point in points_of(series, request.discard)]
    notes, found = findings(diagnoses, quantities, t_name)
    notes += definitions
    if request.reweight:
        found += mismatched_histograms(diagnoses, quantities, t_name)
        blocks = [
            block
            for _, own in groupby(diagnoses, lambda own: own.point.L)
            for block in reweighting.reweight(
                list(own), quantities, request.reweight, request.within
            )
        ]
        notes += [
            f"L = {b.L:g}: reweighted to {len(b.T)} {t_name} from {b.T[0]:.6g} to {b.T[-1]:.6g}"
            for b in blocks
        ]
    else:
        blocks = [Block(d.point.L, np.array([d.point.T]), d.estimate, d.tau) for d in diagnoses]
    table = tabulate(blocks, [observable.name for observable in request.wanted], t_name)
    return _described(table, series, notes, found)


def _distribution(
    sources: list[Any], column: str | int, discard: int | None, within: Bounds, reading: dict
) -> MeasuredTable:
    # Events need no temperature, and a column T is more likely their duration.
    columns = {"T": None} | parse_columns(reading.get("columns"), any_role=True)
    name = str(column)
    if not name.isidentifier() or name.lower() in ("l", "t", "a", "da", "set"):  # these are roles
        name, columns = "s", columns | {"s": column}
    reader = SeriesReader(sources, (name,), **reading | {"columns": columns})
    if reader.sample is not None:
        raise InputError("--histogram pools all events, and cannot go with --columns sample=...")
    return _measure_each_system(reader, lambda own: _bin_events(own, name, discard, within))


def _bin_events(
    reader: SeriesReader, name: str, discard: int | None, within: Bounds
) -> MeasuredTable:
    series = sorted(collect(split_into_runs(reader), {name: "--histogram"}), key=lambda run: run.L)
    if len({run.T for run in series}) > 1:
        raise InputError("a histogram is of one temperature or coupling: choose it with --where")
    # The mean of the bin's number, which is about ln s, shows transients and correlation.
    watched = Quantities([FunctionOfMeans("log_size", "<bin>")])
    diagnoses, blocks, notes = [], [], []
    for _, group in groupby(series, lambda run: run.L):
        runs = list(group)
        bins = LogBins.of(runs, name)
        (point,) = points_of((bins.numbered(run, name) for run in runs), discard)
        diagnoses.append(diagnose(point, watched))
        block, note = density_of(point, bins)
        kept = block.T.clip(*within) == block.T
        blocks.append(Block(block.L, block.T[kept], block.estimate.select(kept), block.tau[kept]))
        notes.append(note)
    if not any(len(block.T) for block in blocks):
        raise InputError("no bin is within --t-range")
    of_runs, found = findings(diagnoses, watched, "")
    return _described(tabulate(blocks, ["P"], name), series, of_runs + notes, found)


def _described(
    table: MeasuredTable, series: list[Run], notes: list[str], found: list[ScalingWarning]
) -> MeasuredTable:
    sources = tuple(dict.fromkeys(run.source for run in series))
    notes = shared_notes((run.source, run.notes) for run in series) + notes
    return replace(table, sources=sources, notes=tuple(notes), warnings=(*found, *table.warnings))


def _check_options(dim: Any, reweight: Any, discard: Any) -> None:
    if dim is not None and not (isinstance(dim, Real) and 0 < float(dim) <= 16):
        raise InputError(f"--dim must be a positive number, at most 16, not {dim!r}")
    counts = ("reweight", reweight, MOST_TEMPERATURES), ("discard", discard, math.inf)
    for flag, value, most in counts:
        is_count = isinstance(value, Integral) and not isinstance(value, bool)
        if value is not None and not (is_count and 0 <= int(value) <= most):
            bounds = f"from 0 to {most}" if most < math.inf else "of samples, 0 or more"
            raise InputError(f"--{flag} must be a whole number {bounds}, not {value!r}")


def _needs(observables: Sequence[FunctionOfMeans], reweights: bool) -> dict[str, str]:
    """The columns, and V and beta, that are needed, each with the first thing that needs it."""
    needs: dict[str, str] = {}
    for observable in observables:
        settings = [name for name in observable.settings if name in ("V", "beta")]
        needs = dict.fromkeys([*needs, *observable.columns, *settings], observable.name) | needs
    return needs | {n: "reweighting" for n in ("e", "V", "beta") if reweights and n not in needs}
