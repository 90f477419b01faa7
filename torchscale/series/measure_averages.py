"""This module measures observables that are functions of averages, for ``measure``.

It decides whether the rows are time series of one system or belong to disorder samples, and then
takes the steps that lead from the rows to the table in either case.
"""

from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from torchscale.data.rows import Bounds
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError
from torchscale.series import reweighting
from torchscale.series.diagnosis import Diagnosis, diagnose
from torchscale.series.disorder.averaging import average_over_samples
from torchscale.series.disorder.labelled_rows import read_labelled_rows
from torchscale.series.disorder.recognition import Verdict, recognise_disorder
from torchscale.series.gathering import collect_runs, decide_control, group_into_points
from torchscale.series.observables import FunctionOfMeans, adapt_to_disorder
from torchscale.series.quantities import Quantities
from torchscale.series.runs import Run
from torchscale.series.series_checks import check_energy_histograms, check_runs, describe_runs
from torchscale.series.several_systems import measure_each_system
from torchscale.series.splitting import SeriesReader, split_into_runs
from torchscale.series.tabulation import Block, annotate_table, tabulate


class Request(NamedTuple):
    """A Request holds the checked options of ``measure`` that concern averages."""

    observables: list[FunctionOfMeans]
    dim: float | None
    reweight: int | None
    control: str | None
    discard: int | None
    shared: str | None
    t_range: Bounds

    @property
    def needs(self) -> dict[str, str]:
        """Return what is needed of the columns, V and beta, each with the first thing to need it.

        That thing is an observable or reweighting. Messages name it if the input falls short.
        """
        needs: dict[str, str] = {}
        for observable in self.observables:
            settings = [name for name in observable.settings if name in ("V", "beta")]
            for name in (*observable.columns, *settings):
                needs.setdefault(name, observable.name)
        if self.reweight:
            for name in ("e", "V", "beta"):
                needs.setdefault(name, "reweighting")
        return needs

    @property
    def columns(self) -> dict[str, str]:
        """Return the entries of ``needs`` that are columns."""
        return {name: user for name, user in self.needs.items() if name not in ("V", "beta")}


def measure_averages(
    sources: list[Any], request: Request, reading: dict[str, Any]
) -> MeasuredTable:
    """Read the sources with the options ``reading``, and measure the requested observables."""
    if request.dim is None and "V" in request.needs:
        raise InputError(
            f"{request.needs['V']} needs the number of sites, L^dim: give --dim, as in --dim 3"
        )
    # Runs outside the range of T still take part in reweighting.
    t_range = None if request.reweight else request.t_range
    reader = SeriesReader(sources, tuple(request.columns), t_range=t_range, **reading)
    return measure_each_system(reader, lambda system: _average_one_system(system, request))


def _average_one_system(reader: SeriesReader, request: Request) -> MeasuredTable:
    """Measure one system's rows, as time series or as disorder samples, and note which."""
    verdict = _decide_on_disorder(reader, request)
    if verdict.has_disorder:
        table = _average_samples(reader, request)
    else:
        table = _average_in_time(reader, request)
    return replace(
        table, notes=(*table.notes, *verdict.notes), warnings=(*verdict.warnings, *table.warnings)
    )


def _decide_on_disorder(reader: SeriesReader, request: Request) -> Verdict:
    """Decide whether the rows are disorder samples: as the user says, or else from the data."""
    has_brackets = any(observable.over_samples for observable in request.observables)
    if has_brackets or reader.sample is not None or request.shared is not None:
        if reader.has_no_samples:
            raise InputError("[x] and --shared need samples, but --columns says sample=none")
        return Verdict(has_disorder=True)
    if reader.has_no_samples:
        return Verdict(has_disorder=False)
    quantities = Quantities(request.observables, request.dim)
    return recognise_disorder(reader, quantities, request.columns)


def _settle_quantities(
    runs: list[Run], reader: SeriesReader, request: Request
) -> tuple[Quantities, str, list[str]]:
    """Decide whether T is a temperature or a coupling, on which the formulas may depend.

    Return the quantities to measure, the name of T, and notes that define both.
    """
    if "T" in reader.options.columns:  # A column without a name, given as T=2, is then called T.
        runs = [replace(run, t_name=run.t_name or "T") for run in runs]
    control = decide_control(runs, request.control, request.needs.get("beta"))
    quantities = Quantities(request.observables, request.dim, control == "coupling")
    t_name = runs[0].t_name or ("beta" if quantities.is_coupling else "T")
    notes = [f"{observable.name} = {observable.formula}" for observable in request.observables]
    if "beta" in request.needs:
        notes.append(f"{t_name} is a {control}")
    return quantities, t_name, notes


def _average_samples(reader: SeriesReader, request: Request) -> MeasuredTable:
    """Measure the observables from rows that belong to disorder samples."""
    if request.reweight:
        raise InputError(
            "--reweight cannot go with an average over disorder samples, each of which has its "
            "own weights. Leave it out, or give --columns sample=none if the runs are of one system"
        )
    request = request._replace(observables=list(map(adapt_to_disorder, request.observables)))
    rows = read_labelled_rows(reader, reader.take_tables(), request.columns)
    quantities, t_name, notes = _settle_quantities(rows.tables, reader, request)
    if any(observable.in_time for observable in request.observables):
        notes.append("outside [ ], <x> is averaged over the samples too, and so stands for [<x>]")
    table = average_over_samples(rows.points, quantities, request.discard, request.shared, t_name)
    notes = [*reader.notes, *rows.notes, *notes, *table.notes]
    return annotate_table(table, rows.tables, notes, rows.warnings)


def _average_in_time(reader: SeriesReader, request: Request) -> MeasuredTable:
    """Measure the observables from time series, at the simulated T or by reweighting."""
    runs = collect_runs(split_into_runs(reader), request.columns)
    quantities, t_name, definitions = _settle_quantities(runs, reader, request)
    diagnoses = [diagnose(point, quantities) for point in group_into_points(runs, request.discard)]
    notes = describe_runs(diagnoses, t_name) + definitions
    warnings = check_runs(diagnoses, quantities, t_name)
    if request.reweight:
        warnings += check_energy_histograms(diagnoses, quantities, t_name)
        blocks = _reweight_each_size(diagnoses, quantities, request.reweight, request.t_range)
        notes += [
            f"L = {b.L:g}: reweighted to {len(b.T)} {t_name} from {b.T[0]:.6g} to {b.T[-1]:.6g}"
            for b in blocks
        ]
    else:
        blocks = [Block(d.point.L, np.array([d.point.T]), d.estimate, d.tau) for d in diagnoses]
    table = tabulate(blocks, [observable.name for observable in request.observables], t_name)
    return annotate_table(table, runs, notes, warnings)


def _reweight_each_size(
    diagnoses: list[Diagnosis], quantities: Quantities, count: int, t_range: Bounds
) -> list[Block]:
    blocks: list[Block] = []
    for _, of_size in groupby(diagnoses, lambda diagnosis: diagnosis.point.L):
        blocks += reweighting.reweight(list(of_size), quantities, count, t_range)
    return blocks
