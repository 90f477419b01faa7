"""This module reads raw series, and splits their rows into runs.

The readers of ``torchscale.data`` find L and T, as they do for any table. A new run begins where L,
T or the number of the replica changes, and where the count of the steps starts again.
"""

import copy
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.column import GUESSED, Column
from torchscale.data.readers.experiments import is_declared, is_named_setting
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.layout import load_one_by_one, read_rows
from torchscale.data.readers.read_options import ReadOptions, parse_columns
from torchscale.data.readers.sources import gather
from torchscale.data.readers.table import RawTable
from torchscale.data.repairs import Copies
from torchscale.data.rows import mark_within, number_rows
from torchscale.errors import InputError, list_briefly
from torchscale.series.mixed_settings import advise_on_setting, refuse_rival_scans
from torchscale.series.runs import Run

_SHORTEST = 10  # A column splits a table into runs only if they have so many rows on average.


class SeriesReader:
    """A SeriesReader hands out the tables in some sources, and loads each only when it is due.

    Args:
        sources: Anything that ``read`` takes.
        roles: The series to look for, by name. A lone column without a name takes the first role.
        columns: The option ``columns`` of ``read``, but with any roles. A role such as ``beta``
            gives both the column of T and its name.
        **keywords: The other options of ``read``.

    Attributes:
        options: The options for the readers of ``torchscale.data``.
        t_name: The name that ``columns`` gives T. It is empty if ``columns`` gives none.
        sample: The column that ``columns`` gives for the labels of samples, if it gives one.
        has_no_samples: Whether ``columns`` says that there are no such labels.
        system: The column that ``columns`` gives for the labels of systems, if it gives one.
        merges: Whether ``columns`` says, by ``set=none``, that all rows are of one experiment.
        notes: Notes on what was passed over so far.
    """

    def __init__(
        self, sources: Sequence[Any], roles: Sequence[str], *, columns: Any = None, **keywords: Any
    ) -> None:
        assigned = parse_columns(columns, any_role=True)
        # A role such as beta or K stands for T.
        others = (role for role in assigned if role not in (*roles, "T"))
        controls = (role for role in others if vocabulary.stem(role) in vocabulary.CONTROL)
        self.t_name = next(controls, "")
        assigned = {
            "T" if role == self.t_name else role: column for role, column in assigned.items()
        }
        if assigned.get("set") is not None:
            raise InputError(
                "--columns: the sets of measure are its observables. For lattices or models, "
                f"give system={assigned['set']}"
            )
        options = replace(ReadOptions.of(keywords), columns=assigned, raw=True, series=tuple(roles))
        items, self.notes = gather(sources, options)
        self._tables = load_one_by_one(items, options, self.notes)
        self._waiting: deque[RawTable] = deque()
        # The loaders look for the labels in paths and comments, but they are no series.
        sample = None if "sample" in roles else assigned.get("sample")
        self.has_no_samples = str(sample or "").lower() == "none"
        self.sample = None if self.has_no_samples else sample
        series = dict(assigned)
        if sample is not None:
            del series["sample"]
        self.system = series.pop("system", None)
        self.merges = "set" in series
        series.pop("set", None)
        self.options = replace(options, columns=series)

    def narrow(self, tables: Iterable[RawTable], options: ReadOptions) -> "SeriesReader":
        """Make a reader of only some tables, which are loaded already."""
        reader = copy.copy(self)
        reader._tables = iter(())
        reader._waiting = deque(tables)
        reader.options = options
        reader.notes = list(self.notes)
        return reader

    def look_ahead(self, rows: int) -> list[RawTable]:
        """Return the first tables, enough to hold more than so many rows, without using them up."""
        held = sum(map(len, self._waiting))
        while held <= rows and (table := next(self._tables, None)) is not None:
            self._waiting.append(table)
            held += len(table)
        return list(self._waiting)

    def take_tables(self) -> Iterator[RawTable]:
        """Hand over the tables one at a time, and keep none of them."""
        while self._waiting:
            yield self._waiting.popleft()
        yield from self._tables

    def extract(self, tables: Iterable[RawTable], notes: list[str]) -> Iterator[Extract]:
        """Find L, T and the series in each table. Tables that are passed over get a note."""
        for rows in read_rows(tables, self.options, notes):
            if "T" not in (*rows.values, *self.options.columns):
                raise rows.table.make_error(
                    f"found no column for T; {rows.table.describe_columns()}. Put it in the file "
                    "name (L16_T2.2.dat) or a comment (# T = 2.2), or use the option --columns or "
                    "--name-pattern"
                )
            yield rows
            del rows  # This frees the table before the next one is loaded.


def read_samples(sources: Sequence[Any], roles: Sequence[str], **keywords: Any) -> Iterator[Run]:
    """Read the runs in the sources. The arguments are those of ``SeriesReader``."""
    return split_into_runs(SeriesReader(sources, roles, **keywords))


def split_into_runs(reader: SeriesReader) -> Iterator[Run]:
    """Yield the runs in the reader's tables. Only one file is in memory at a time."""
    copies = Copies()
    settings = _Settings()
    notes = reader.notes
    for rows in reader.extract(reader.take_tables(), notes):
        for run in _split_table(rows, reader.options, settings):
            first = next(iter(run.columns.values()))
            if original := copies.find_original(run.source, first, np.array([run.L, run.T])):
                notes.append(f"{run.source}: skipped as a copy of {original}")
            else:
                yield replace(run, t_name=reader.t_name or run.t_name, notes=(*notes, *run.notes))
        del rows  # This frees the table before the next one is loaded.
    if not copies:
        raise InputError("no run is within the ranges of L and T")
    if not reader.merges:
        refuse_rival_scans(settings)


def set_column_aside(column: Column) -> Column:
    """Keep a column of labels from being taken for L, for T or for a setting."""
    stated = column.stated._replace(certainty=GUESSED, differs=False, fault="")
    return replace(column, is_minor=True, is_setting=False, stated=stated)


class _Settings(dict[tuple[str, float, float], str]):
    """This dictionary holds the value of each setting, by its name, L and T.

    Runs at one point are replicas only if they agree in all settings.
    """

    def check(self, rows: Extract, point: slice | np.ndarray, L: float, T: float) -> None:
        """Record the settings of some rows, and refuse them if they differ at this L and T."""
        for column in rows.layout.unused(rows.table):
            cells = column.cells[point]
            changes = 0 if column.stated.origin else np.count_nonzero(cells[1:] != cells[:-1])
            # A series that happens to be called h or q changes all the time.
            if changes * _SHORTEST > min(len(cells), 100) or column.is_minor:
                continue
            ends = list(replace(column, cells=cells[[0, -1]]).labels)
            if is_declared(column) or is_named_setting(column, ends):
                first = self.setdefault((column.name, L, T), ends[0])
                values = dict.fromkeys([first, *ends])
                if len(values) > 1:
                    raise rows.table.make_error(
                        f"the runs at L = {L:g}, T = {T:g} are not one experiment: {column.name} "
                        f"is {list_briefly(values)}. {advise_on_setting(column.name)}"
                    )


def _split_table(rows: Extract, options: ReadOptions, settings: _Settings) -> Iterator[Run]:
    """Yield the runs in one table, split by point, by replica, and where the clock starts again."""
    values = {role: column for role, column in rows.values.items() if role != "row"}
    for role, column in values.items():
        rows.check(role, ~np.isfinite(column), "be finite, since a series can have no gaps")
    sizes, controls = values.pop("L"), values.pop("T", np.zeros(len(rows.table)))
    t_name = rows.layout.roles["T"].name if "T" in rows.values else ""
    notes = tuple(rows.list_notes())
    replicas, clock = _find_run_columns(rows)
    keys = [
        number_rows(c.cells) if c.cells.dtype == object else np.nan_to_num(c.cells)
        for c in replicas
    ]
    for point in group_rows([sizes, controls, *keys]):
        start = point.start if isinstance(point, slice) else point[0]
        L, T = float(sizes[start]), float(controls[start])
        if not mark_within({"L": sizes[start], "T": controls[start]}, options.ranges):
            continue
        settings.check(rows, point, L, T)
        labels = (f"{c.name} {c.take(slice(start, start + 1)).labels[0]}" for c in replicas)
        name = ", ".join([rows.table.source, *labels])
        pieces = _split_at_restarts(clock, point)
        for number, piece in enumerate(pieces, 1):
            series = {role: column[point][piece] for role, column in values.items()}
            source = f"{name}, run {number}" if len(pieces) > 1 else name
            yield Run(source, L, T, t_name, series, notes)


def _find_run_columns(rows: Extract) -> tuple[list[Column], Column | None]:
    """Find the columns that number replicas, and the clock, which counts the steps of each run."""
    table = rows.table
    used = {role.column for role in rows.layout.roles.values()}
    free = [column for column in table.columns if column.number not in used]
    named = (column for column in free if column.stem in vocabulary.REPLICA)
    replicas = [c for c in named if 1 < len(np.unique(c.cells)) <= len(table) / _SHORTEST]
    return replicas, find_clock(table, free)


def find_clock(table: RawTable, free: Iterable[Column]) -> Column | None:
    """Find the column that counts the steps of a run, among those that have no role."""
    if table.has_header:
        clocks = (c for c in free if c.stem in vocabulary.CLOCK and c.is_numeric)
    else:  # Without a header, a clock is known by its first rows, which count up.
        clocks = (c for c in free if c.take(slice(_SHORTEST)).is_counter)
    return next(clocks, None)


def group_rows(keys: list[np.ndarray]) -> Sequence[slice | np.ndarray]:
    """Group the rows that are equal in all the columns ``keys``, and keep their order.

    If each group is one stretch of rows, the groups are slices, which copy nothing. If groups take
    turns, they are arrays of indices.
    """

    def find_changes(columns: list[np.ndarray]) -> np.ndarray:
        return np.flatnonzero(np.logical_or.reduce([key[1:] != key[:-1] for key in columns])) + 1

    starts = np.concatenate([[0], find_changes(keys)])
    groups = number_rows(*(key[starts] for key in keys)).max() + 1
    if groups == len(starts):
        return _make_slices(starts)
    order = np.lexsort(keys[::-1])
    return np.split(order, find_changes([key[order] for key in keys]))


def _split_at_restarts(clock: Column | None, rows: slice | np.ndarray) -> list[slice]:
    """Split some rows wherever their clock falls, and return a slice of them for each run."""
    if clock is None:
        return [slice(0, None)]
    steps = clock.parsed.values[rows]
    falls = np.flatnonzero(steps[1:] < steps[:-1]) + 1
    if len(falls) > len(steps) / _SHORTEST:  # A time that often falls is a duration, and no clock.
        return [slice(0, None)]
    return _make_slices(np.concatenate([[0], falls]))


def _make_slices(starts: Any) -> list[slice]:
    """Return a slice from each start to the next. The last one runs to the end."""
    return [slice(a, b) for a, b in zip(starts, [*starts[1:], None], strict=True)]
