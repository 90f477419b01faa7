"""This module measures the distribution P(s, L) of a column of events, for ``measure``.

It reads and checks the runs, and ``histograms`` bins their events. In the table, s stands in the
place of T.
"""

from itertools import groupby
from typing import Any

from torchscale.data.readers.read_options import parse_columns
from torchscale.data.rows import Bounds
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError
from torchscale.series.diagnosis import diagnose
from torchscale.series.gathering import collect_runs, group_into_points
from torchscale.series.histograms import LogBins, estimate_density
from torchscale.series.observables import FunctionOfMeans
from torchscale.series.quantities import Quantities
from torchscale.series.series_checks import check_runs, describe_runs
from torchscale.series.several_systems import measure_each_system
from torchscale.series.splitting import SeriesReader, split_into_runs
from torchscale.series.tabulation import Block, annotate_table, tabulate

# The readers take these names for roles of their own, so the events cannot go by them.
_RESERVED_NAMES = ("l", "t", "a", "da", "set")


def measure_histogram(
    sources: list[Any], column: str | int, discard: int | None, s_range: Bounds, reading: dict
) -> MeasuredTable:
    """Read the sources with the options ``reading``, and measure the density of the events.

    ``column`` is a name, a number or a formula. Only the bins within ``s_range`` become rows.
    """
    # Events need no temperature, and a column T is more likely their duration.
    columns = {"T": None} | parse_columns(reading.get("columns"), any_role=True)
    name = str(column)
    if not name.isidentifier() or name.lower() in _RESERVED_NAMES:
        name = "s"
        columns = columns | {"s": column}
    reader = SeriesReader(sources, (name,), **reading | {"columns": columns})
    if reader.sample is not None:
        raise InputError("--histogram pools all events, and cannot go with --columns sample=...")
    return measure_each_system(reader, lambda system: _bin_events(system, name, discard, s_range))


def _bin_events(
    reader: SeriesReader, name: str, discard: int | None, s_range: Bounds
) -> MeasuredTable:
    """Measure the density of the events in the series ``name``, for each size of one system."""
    runs = collect_runs(split_into_runs(reader), {name: "--histogram"})
    runs.sort(key=lambda run: run.L)
    if len({run.T for run in runs}) > 1:
        raise InputError("a histogram is of one temperature or coupling: choose it with --where")
    # The mean of the bin's number, which is about ln s, shows transients and correlation.
    watched = Quantities([FunctionOfMeans("log_size", "<bin>")])
    diagnoses, blocks, notes = [], [], []
    for _, group in groupby(runs, lambda run: run.L):
        replicas = list(group)
        bins = LogBins.from_runs(replicas, name)
        (point,) = group_into_points((bins.number_events(run, name) for run in replicas), discard)
        diagnoses.append(diagnose(point, watched))
        block, note = estimate_density(point, bins)
        kept = (s_range[0] <= block.T) & (s_range[1] >= block.T)
        blocks.append(Block(block.L, block.T[kept], block.estimate.select(kept), block.tau[kept]))
        notes.append(note)
    if not any(len(block.T) for block in blocks):
        raise InputError("no bin is within --t-range")
    table = tabulate(blocks, ["P"], name)
    notes = describe_runs(diagnoses, t_name="") + notes
    return annotate_table(table, runs, notes, check_runs(diagnoses, watched, t_name=""))
