"""This module decides whether rows are disorder samples, when no formula or option says so.

A column "sample" may count the steps of a run, and "seed" may label runs of one clean system. So
rows are read as time series, unless the column's name suggests samples and the data show that the
samples differ.
"""

from typing import NamedTuple

import numpy as np

from torchscale.data.readers.sample_columns import has_other_meanings
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError
from torchscale.series.disorder.independence import (
    LEAST_CORRELATION,
    are_serially_correlated,
    differ_beyond_noise,
)
from torchscale.series.disorder.labelled_rows import read_labelled_rows
from torchscale.series.disorder.labels import find_candidates
from torchscale.series.disorder.sample_values import evaluate_samples
from torchscale.series.disorder.shared_samples import FALSE_LINKS_IN_L, weigh_sharing_in_t
from torchscale.series.quantities import Quantities
from torchscale.series.splitting import SeriesReader
from torchscale.warnings import SampleLabelsWarning, ScalingWarning

# The decision rests on about so many rows, which stay in memory until it is made. Fewer rows are
# enough if each has a label of its own.
LOOKED_AT, LOOKED_AT_IF_COUNTED = 2_000_000, 250_000


class Verdict(NamedTuple):
    """A Verdict says whether to average the rows over samples, and what to tell the user."""

    has_disorder: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[ScalingWarning, ...] = ()


def recognise_disorder(
    reader: SeriesReader, quantities: Quantities, columns: dict[str, str]
) -> Verdict:
    """Decide from the first rows whether they belong to disorder samples.

    ``columns`` maps each series that is needed to the name of what needs it.
    """
    first = reader.look_ahead(rows=0)[0]
    candidates = find_candidates(first, reader.options)
    if not candidates:
        return Verdict()
    label = candidates[0]
    _refuse_stored_moments(first, reader, columns)
    remedy = (
        f"write [x] for the average over them, or give --columns sample={first.spell_column(label)}"
    )
    if has_other_meanings(label):
        reading = f"{label.title} is not taken to label disorder samples, so runs are pooled"
        return Verdict(notes=(f"{reading}; if it does, {remedy}",))
    try:
        tables = _take_first_rows(reader, LOOKED_AT_IF_COUNTED if label.is_counter else LOOKED_AT)
        labelled = read_labelled_rows(reader, tables, columns)
        points = [evaluate_samples(point, quantities, discard=0) for point in labelled.points]
    except InputError:  # Reading the rows as time series may work, and reports its own faults.
        points = []
    # Consecutive samples are independent, and consecutive stretches of one run are not.
    is_serial = are_serially_correlated(points)
    series = [p for p in points if not p.point.counts_rows and np.median(p.point.rows["step"]) > 0]
    if not is_serial and differ_beyond_noise(series):
        return Verdict(
            has_disorder=True,
            notes=(
                f"{label.title} is taken to label disorder samples, since their series differ by "
                "more than their noise; --columns sample=none pools them as runs of one system",
            ),
        )
    reading = f"{label.title} is not taken to label disorder samples, so the rows are time series"
    if points and not is_serial and not series:
        evidence = weigh_sharing_in_t(points)
        if evidence.chance < FALSE_LINKS_IN_L and evidence.correlation > LEAST_CORRELATION:
            warning = SampleLabelsWarning(
                f"{reading}. But rows with equal labels are correlated across T (by "
                f"{evidence.correlation:.2f}), as shared samples are, and this table has no "
                f"covariance for that. If they are samples, {remedy}; if not, sample=none."
            )
            return Verdict(warnings=(warning,))
    return Verdict(notes=(f"{reading}; if it does, {remedy}",))


def _refuse_stored_moments(table: RawTable, reader: SeriesReader, columns: dict[str, str]) -> None:
    """Refuse a table that has columns such as m2 and m4 where a series m is needed.

    The message gives the formula for the Binder ratio of those columns.
    """
    stems = [name[:-1] for name in table.names if name.isidentifier() and name.endswith("4")]
    stem = next((stem for stem in stems if f"{stem}2" in table.names), None)
    lacks_m = "m" in columns and "m" not in reader.options.columns and not table.find("m")
    if stem and lacks_m and not table.measured:
        raise table.make_error(
            f"{columns['m']} needs a series m, but {table.describe_columns()}. If these are each "
            "disorder sample's averages, write a formula, as in --observables "
            f"'U=[{stem}4]/[{stem}2]^2'"
        )


def _take_first_rows(reader: SeriesReader, rows: int) -> list[RawTable]:
    """Return the first tables without using them up, each cut to at most so many rows."""
    tables = reader.look_ahead(rows)
    return [table if len(table) <= rows else table.take(np.arange(rows)) for table in tables]
