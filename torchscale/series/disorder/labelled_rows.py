"""This module reads the rows of disorder samples, and sorts them into points (L, T).

Within a point, the rows are ordered by their sample, and within a sample by time. Each row
remembers its file and its line, so that a message can point to it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.column import Column, pick_evenly
from torchscale.data.readers.experiments import is_declared, is_named_setting
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.table import RawTable
from torchscale.data.repairs import Copies
from torchscale.data.rows import Values, mark_within, number_rows, take_rows
from torchscale.errors import InputError, list_briefly
from torchscale.series.disorder import labels
from torchscale.series.gathering import check_room, refuse_totals, require_columns, round_control
from torchscale.series.mixed_settings import advise_on_setting, refuse_rival_scans
from torchscale.series.runs import Run
from torchscale.series.splitting import SeriesReader, find_clock, group_rows
from torchscale.warnings import RowsDroppedWarning, ScalingWarning

_MOST_SETTINGS = 20  # A column with more values is a measured one, whatever its name.
_BOOKKEEPING = 4  # The bookkeeping of a row takes about as much memory as so many numbers.


class Origin(NamedTuple):
    """An Origin describes one table that was read, for messages.

    Attributes:
        source: The name of the table's source.
        unit: What its lines are called, such as "line" or "row".
        label: What messages call the column of its samples' labels.
        rival: The name of another column that may hold the labels, and that is steadier than the
            chosen one. It is empty if there is none.
    """

    source: str
    unit: str
    label: str
    rival: str


@dataclass(frozen=True, eq=False)
class LabelledPoint:
    """A LabelledPoint holds the rows at one size and one value of the control parameter.

    Attributes:
        L: The size.
        T: The value of the control parameter.
        rows: For each row, its sample's ``label``, its ``step`` within its run, and the ``table``
            and ``line`` in which it stands.
        columns: The values of each role, which are all finite.
        origins: All tables that were read. ``rows["table"]`` holds indices into this list.
        counts_rows: Whether the labels look like a count of the steps of a run.
        explains_repeats: Whether a clock or a replica's number tells a sample's rows apart.
        settings: The value of each setting that has no role, if all the rows agree in it.
    """

    L: float
    T: float
    rows: Values
    columns: Values
    origins: list[Origin]
    counts_rows: bool
    explains_repeats: bool
    settings: dict[str, str]

    def take(self, keep: np.ndarray) -> "LabelledPoint":
        """Keep the rows that a mask picks."""
        return replace(self, rows=take_rows(self.rows, keep), columns=take_rows(self.columns, keep))

    def get_origin(self, row: int) -> Origin:
        """Return the description of the table in which a row stands."""
        return self.origins[self.rows["table"][row]]

    def locate(self, row: int) -> str:
        """Name the file and the line of a row."""
        origin = self.get_origin(row)
        return f"{origin.source}, {origin.unit} {self.rows['line'][row]}"


@dataclass(eq=False)
class LabelledRows:
    """LabelledRows hold all that was read.

    Attributes:
        points: The points, by rising L and T.
        tables: For each table, a run without rows, which has the table's source, notes and name for
            T.
        notes: Notes on the tables that were passed over.
        warnings: A warning of the rows that were left out, if any were.
    """

    points: list[LabelledPoint] = field(default_factory=list)
    tables: list[Run] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[ScalingWarning] = field(default_factory=list)


class _Part(NamedTuple):
    """A _Part holds one table's arrays: its bookkeeping, its series, and its other settings."""

    rows: Values
    columns: Values
    settings: Values


def read_labelled_rows(
    reader: SeriesReader, tables: Iterable[RawTable], needs: dict[str, str]
) -> LabelledRows:
    """Read some tables, and sort their rows into points.

    ``needs`` maps each column that a table must have to the name of what needs it.
    """
    labelled = LabelledRows()
    labeller = labels.Labeller(reader.sample)
    copies = Copies()
    parts: list[_Part] = []
    origins: list[Origin] = []
    incomplete = []  # This says where each row with a gap stands.
    numbers_held = 0
    for rows, label in _extract_with_labels(reader, tables, labelled.notes):
        table = rows.table
        require_columns(table.source, rows.values, needs)
        part = _make_part(rows, labeller.number_rows(rows, label), needs)
        gaps = _find_gaps(part)
        chosen = mark_within(part.rows, reader.options.ranges)
        incomplete += [table.describe_place(row) for row in np.flatnonzero(gaps & chosen).tolist()]
        keep = chosen & ~gaps
        if not keep.any():
            continue
        if not keep.all():
            part = _Part(*(take_rows(arrays, keep) for arrays in part))

        first_series = next(iter(part.columns.values()))
        L, T = part.rows["L"], part.rows["T"]
        if original := copies.find_original(table.source, first_series, L, T):
            labelled.notes.append(f"{table.source}: skipped as a copy of {original}")
            continue

        part.rows["table"] = np.full(len(L), len(origins), np.int32)
        parts.append(part)
        title = labels.describe_labels(table, label) if label else f"each {reader.sample}"
        origins.append(Origin(table.source, table.unit, title, _find_rival(rows, label, reader)))
        t_name = reader.t_name or (rows.layout.roles["T"].name if "T" in rows.values else "")
        notes = (*rows.list_notes(), f"sample = {title}")
        labelled.tables.append(Run(table.source, L.min(), T.min(), t_name, {}, notes))
        numbers_held += len(L) * (len(needs) + _BOOKKEEPING)
        check_room(table.source, numbers_held)

    if incomplete and not parts:
        raise InputError(f"{incomplete[0]}: every row has NaN or an empty cell in a used column")
    if not parts:
        raise InputError("no row is within the ranges of L and T")
    if incomplete:
        labelled.warnings.append(
            RowsDroppedWarning(
                f"left out {len(incomplete):,} of the rows, with NaN or an empty cell in a used "
                f"column ({list_briefly(incomplete, 3, '; ')}). If the samples that fail are the "
                "unusual ones, the averages are biased: fill in the values."
            )
        )
    labelled.points = sorted(_split_into_points(parts, origins), key=lambda p: (p.L, p.T))
    _check_points(labelled.points, reader)
    return labelled


def _check_points(points: list[LabelledPoint], reader: SeriesReader) -> None:
    """Refuse sums over the lattice, and points that belong to different experiments."""
    refuse_totals([Run(p.get_origin(0).source, p.L, p.T, "", p.columns, ()) for p in points])
    if not reader.merges:
        refuse_rival_scans(
            {(name, p.L, p.T): value for p in points for name, value in p.settings.items()}
        )


def _extract_with_labels(
    reader: SeriesReader, tables: Iterable[RawTable], notes: list[str]
) -> Iterator[tuple[Extract, Column | None]]:
    """Yield the chosen rows of each table, with their column of labels."""
    label = None

    def prepare(table: RawTable) -> RawTable:
        nonlocal label
        label = None
        # A table that ``measure`` itself wrote has no samples to label.
        is_result = table.measured or {"set", "A", "dA", "tau"} <= set(table.names)
        if not is_result:
            label = labels.choose_label_column(table, reader.options, reader.sample)
        return labels.set_label_aside(table, label, reader.options)

    for rows in reader.extract(map(prepare, tables), notes):
        # The tables are prepared one at a time, so ``label`` is that of this table.
        column = None if label is None else rows.table[label.number]
        yield rows, column


def _make_part(rows: Extract, numbers: np.ndarray, needs: Mapping[str, str]) -> _Part:
    """Take the arrays out of one table. ``numbers`` holds the number of each row's label."""
    table, count = rows.table, len(rows.table)
    for role in ("L", "T", *needs):
        if role in rows.values:
            rows.check(role, np.isinf(rows.values[role]), "be finite")
    free = rows.layout.unused(table)
    clock = find_clock(table, (column for column in free if not column.stated.origin))
    replicas = [c.labels for c in free if c.stem in vocabulary.REPLICA and not c.stated.origin]
    bookkeeping = {
        "L": rows.values["L"],
        "T": rows.values.get("T", np.zeros(count)),
        "label": np.broadcast_to(numbers, count),
        "line": table.lines,
        "replica": number_rows(*replicas).astype(np.int32)
        if replicas
        else np.zeros(count, np.int8),
        "clock": clock.parsed.values if clock else np.broadcast_to(np.float32("nan"), count),
    }
    settings = {}
    for column in free:
        if column is not clock and _is_setting(column):
            values = column.labels[:1] if _is_fixed(column) else column.labels
            settings[column.name] = np.broadcast_to(values, count)
    return _Part(bookkeeping, {name: rows.values[name] for name in needs}, settings)


def _is_fixed(column: Column) -> bool:
    """Return whether a column's value is stated once for the whole table, as in its path."""
    return len(column.stated.steps) == 1


def _is_setting(column: Column) -> bool:
    """Return whether a column that has no role may tell one experiment from another."""
    values = set(replace(column, cells=pick_evenly(column.cells, 200)).labels)
    is_named = is_declared(column) or is_named_setting(column, list(values))
    return is_named and not column.is_minor and len(values) <= _MOST_SETTINGS


def _find_gaps(part: _Part) -> np.ndarray:
    """Return a mask of the rows that lack a label, or have NaN in L, in T or in a series."""
    used = (part.rows["L"], part.rows["T"], *part.columns.values())
    has_nan = np.any([np.isnan(values) for values in used], axis=0)
    return has_nan | (part.rows["label"] == labels.MISSING)


def _find_rival(rows: Extract, label: Column | None, reader: SeriesReader) -> str:
    """Name a second candidate for the labels, if it stays put while the chosen one moves on."""
    if reader.sample is not None or label is None or len(set(label.cells[:2])) < 2:
        return ""
    others = (c for c in labels.find_candidates(rows.table, reader.options) if c is not label)
    return next((c.name for c in others if len(set(c.cells[:2])) == 1), "")


def _split_into_points(parts: list[_Part], origins: list[Origin]) -> Iterator[LabelledPoint]:
    """Yield the rows of all tables point by point. This empties ``parts``, to free their memory."""
    rows = _concatenate([part.rows for part in parts])
    columns = _concatenate([part.columns for part in parts])
    settings = _concatenate([part.settings for part in parts])
    parts.clear()
    distinct, inverse = np.unique(rows.pop("T"), return_inverse=True)
    controls = np.array([round_control(T) for T in distinct])[inverse]
    sizes = rows.pop("L")
    for group in group_rows([sizes, controls]):
        of_point = {key: values[group] for key, values in rows.items()}
        order = np.lexsort((of_point["replica"], of_point["table"], of_point["label"]))
        # The labels take turns if they change between most neighbouring rows.
        takes_turns = 2 * np.count_nonzero(np.diff(of_point["label"])) > len(order)
        of_point = take_rows(of_point, order)
        of_point["step"], is_clocked = _count_steps(of_point)
        point = LabelledPoint(
            float(sizes[group][0]),
            float(controls[group][0]),
            {key: of_point[key] for key in ("label", "step", "table", "line")},
            {name: values[group][order] for name, values in columns.items()},
            origins,
            counts_rows=bool(takes_turns and not is_clocked),
            explains_repeats=is_clocked or bool(of_point["replica"].any()),
            settings={
                name: str(values[group][0])
                for name, values in settings.items()
                if (values[group] == values[group][0]).all()
            },
        )
        for name, values in settings.items():
            _refuse_mixed_settings(point, name, values[group][order])
        yield point


def _concatenate(tables: list[Values]) -> Values:
    """Join the arrays that all tables have."""
    shared = (key for key in tables[0] if all(key in arrays for arrays in tables))
    return {key: np.concatenate([arrays[key] for arrays in tables]) for key in shared}


def _count_steps(rows: Values) -> tuple[np.ndarray, bool]:
    """Return each row's place in its run, and whether a clock advances within the runs.

    A run ends where the label, the table or the replica changes, and where such a clock falls.
    """
    goes_on = np.all([np.diff(rows[key]) == 0 for key in ("label", "table", "replica")], axis=0)
    ticks = np.diff(rows["clock"])
    is_clocked = np.count_nonzero(goes_on & (ticks > 0)) > 0.8 * np.count_nonzero(goes_on)
    if is_clocked:  # A time that often falls is a duration, and no clock.
        goes_on &= ~(ticks < 0)
    places = np.arange(len(rows["label"]), dtype=np.int32)
    starts = np.where(np.concatenate([[False], goes_on]), 0, places)
    return places - np.maximum.accumulate(starts), bool(is_clocked)


def _refuse_mixed_settings(point: LabelledPoint, name: str, values: np.ndarray) -> None:
    """Refuse a point whose rows differ in a setting. A measured column has many more values."""
    distinct = dict.fromkeys(values)
    if not 1 < len(distinct) <= min(_MOST_SETTINGS, len(values) / 2):
        return
    same_sample = np.diff(point.rows["label"]) == 0
    changes = np.count_nonzero(same_sample & (values[1:] != values[:-1]))
    samples = len(values) - np.count_nonzero(same_sample)
    # A series that happens to be called h or q changes all the time, and is no setting.
    if changes <= samples * len(distinct):
        row = int((values != values[0]).argmax())
        raise InputError(
            f"{point.locate(row)}: the rows at L = {point.L:g}, T = {point.T:g} are not one "
            f"experiment: {name} is {list_briefly(distinct)}. {advise_on_setting(name)}"
        )
