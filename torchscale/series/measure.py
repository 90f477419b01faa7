"""From raw Monte Carlo series to a table with its covariance."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from torchscale.data.readers.joining import shared_notes
from torchscale.data.readers.read_options import parse_columns
from torchscale.data.rows import Bounds, parse_range
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError
from torchscale.series import reweighting
from torchscale.series.diagnosis import diagnose, findings, mismatched_histograms
from torchscale.series.gathering import collect, control_of, points_of
from torchscale.series.histograms import LogBins, density_of
from torchscale.series.observables import FunctionOfMeans, parse_observables
from torchscale.series.quantities import Quantities
from torchscale.series.runs import Run
from torchscale.series.splitting import read_samples
from torchscale.series.tabulation import Block, tabulate
from torchscale.warnings import ScalingWarning

if TYPE_CHECKING:
    from torchscale.data.scaling_data import ScalingData

MOST_TEMPERATURES = 200


def measure(source: Any, *more_sources: Any, **options: Any) -> ScalingData:
    """Measure observables from time series, with errors that allow for autocorrelation.

    The result is ready for ``fit``, and carries the covariance between rows from the same runs.
    Its ``provenance.notes`` give each run's cut and autocorrelation time.

    >>> import numpy as np, torchscale as ts
    >>> noise = np.random.default_rng(0).standard_normal
    >>> ts.measure([{"L": L, "T": T, "m": noise(1000)} for L in (8, 16) for T in (2.2, 2.3)])
    ScalingData(4 points, L = 8, 16)

    Args:
        source: Whatever ``read`` takes, with one row for each sample, in the order of the run.
            Arrays go in as a list of dicts, such as ``{"L": 8, "beta": 0.44, "m": m, "e": e}``.
            Runs at one (L, T) are independent replicas.
        *more_sources: Further sources.
        **options: Those below, and those of ``read`` but for ``average``, ``a_range`` and
            ``covariance``. The columns are m and e, per site, and sk, the structure factor.

    Keyword Args:
        observables (str | list | dict): Any of binder, m, m2, chi, heat, xi and e, as a list or
            with commas. Your own is a text ``"NAME=FORMULA"``, or a dict from names to formulas
            or functions, as in ``{"u": lambda mean: mean("m^4") / mean("m^2") ** 2}``.
            The default is binder.
        histogram (str | int): A column of events, such as avalanche sizes, by name, number or
            formula. The table is then their density P(s, L) in logarithmic bins, with T = s.
        dim (float): The lattice has L^dim sites. chi, heat, xi and reweighting need it.
        reweight (int): The number of temperatures for each size, in place of the simulated ones.
        control (str): ``"temperature"`` or ``"coupling"``, if the name of T does not say which.
        discard (int): Samples to cut from the start of each run. By default, the cut is found.
        t_range (tuple): The range of T in the table. Runs outside it still take part in
            reweighting.

    Raises:
        InputError: If the input is faulty, or lacks what an observable needs.

    Warns:
        ShortRunWarning: If a run is short for its tau, or does not settle.
        ReplicasDisagreeWarning: If runs contradict each other.
        RowsDroppedWarning: If an observable has no finite error somewhere.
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
    t_range: Any = None,
    **reading: Any,
) -> MeasuredTable:
    """As ``measure``, but for any number of runs, with each row's tau, and without torch.

    >>> import numpy as np, torchscale as ts
    >>> table = ts.measure_table({"L": 8, "T": 9, "m": np.random.default_rng(0).normal(size=9999)})
    >>> print(f"{table.A[0]:.1f} +- {table.dA[0]:.2f}, tau {table.tau[0]:.1f}")  # a Gaussian has 3
    3.0 +- 0.04, tau 0.5
    """
    _check_options(dim, reweight, discard)
    sources = [source, *more_sources]
    within = parse_range((None, None) if t_range is None else t_range, "--t-range")
    if histogram is None:
        wanted = parse_observables("binder" if observables is None else observables)
        table = _averages(sources, wanted, dim, reweight, control, discard, within, reading)
    elif observables is not None or reweight:
        raise InputError("--histogram cannot go with --observables or --reweight; measure twice")
    else:
        table = _distribution(sources, histogram, discard, within, reading)
    for warning in table.warnings:
        warnings.warn(warning, stacklevel=2)
    return table


def _averages(
    sources: list[Any],
    wanted: list[FunctionOfMeans],
    dim: float | None,
    reweight: int | None,
    control: str | None,
    discard: int | None,
    within: Bounds,
    reading: dict[str, Any],
) -> MeasuredTable:
    needs = _needs(wanted, bool(reweight))
    if dim is None and "V" in needs:
        raise InputError(
            f"{needs['V']} needs the number of sites, L^dim: give --dim, as in --dim 3"
        )
    columns = {name: user for name, user in needs.items() if name not in ("V", "beta")}
    stream = read_samples(sources, tuple(columns), t_range=None if reweight else within, **reading)
    series = collect(stream, columns)
    if "T" in parse_columns(reading.get("columns"), any_role=True):  # names a numbered column
        series = [replace(run, t_name=run.t_name or "T") for run in series]
    control = control_of(series, control, needs.get("beta"))
    quantities = Quantities(wanted, dim, control == "coupling")
    t_name = series[0].t_name or ("beta" if quantities.is_coupling else "T")

    diagnoses = [diagnose(point, quantities) for point in points_of(series, discard)]
    notes, found = findings(diagnoses, quantities, t_name)
    notes += [f"{observable.name} = {observable.formula}" for observable in wanted]
    if "beta" in needs:
        notes.append(f"{t_name} is a {control}")
    if reweight:
        found += mismatched_histograms(diagnoses, quantities, t_name)
        blocks = [
            block
            for _, own in groupby(diagnoses, lambda own: own.point.L)
            for block in reweighting.reweight(list(own), quantities, reweight, within)
        ]
        notes += [
            f"L = {b.L:g}: reweighted to {len(b.T)} {t_name} from {b.T[0]:.6g} to {b.T[-1]:.6g}"
            for b in blocks
        ]
    else:
        blocks = [Block(d.point.L, np.array([d.point.T]), d.estimate, d.tau) for d in diagnoses]
    table = tabulate(blocks, [observable.name for observable in wanted], t_name)
    return _described(table, series, notes, found)


def _distribution(
    sources: list[Any], column: str | int, discard: int | None, within: Bounds, reading: dict
) -> MeasuredTable:
    # Events need no temperature, and a column T is more likely their duration.
    columns = {"T": None} | parse_columns(reading.get("columns"), any_role=True)
    name = str(column)
    if not name.isidentifier() or name.lower() in ("l", "t", "a", "da", "set"):  # these are roles
        name, columns = "s", columns | {"s": column}
    stream = read_samples(sources, (name,), **reading | {"columns": columns})
    series = sorted(collect(stream, {name: "--histogram"}), key=lambda run: run.L)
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
