"""From tables to the rows at each (L, T), ordered by their sample and, within it, in time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.experiments import is_declared, is_named_setting
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.table import Column, RawTable, spread
from torchscale.data.repairs import Copies
from torchscale.data.rows import Values, codes, take_rows, within
from torchscale.errors import InputError, listing
from torchscale.series.disorder import labels
from torchscale.series.gathering import check_room, refuse_totals, require_columns
from torchscale.series.mixed_settings import advise_on_setting, refuse_rival_scans
from torchscale.series.runs import Run
from torchscale.series.splitting import SeriesReader, find_clock, group_rows
from torchscale.warnings import RowsDroppedWarning, ScalingWarning

_MOST_SETTINGS = 20  # a column with more values is a measured one, whatever its name


class Origin(NamedTuple):
    """One table that was read.

    Attributes:
        unit: What its lines are called.
        label: What messages call its labels.
        rival: Another column that may hold the labels, and that is steadier than the chosen one.
    """

    source: str
    unit: str
    label: str
    rival: str


@dataclass(frozen=True, eq=False)
class LabelledPoint:
    """The rows at one size and one value of the control parameter.

    Attributes:
        rows: For each row, its sample's ``label``, its ``step`` within its run, and the ``table``
            and ``line`` in which it stands.
        columns: The finite values of each role.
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
        """Give the table in which a row stands."""
        return self.origins[self.rows["table"][row]]

    def locate(self, row: int) -> str:
        """Name the file and the line of a row."""
        origin = self.get_origin(row)
        return f"{origin.source}, {origin.unit} {self.rows['line'][row]}"


@dataclass(eq=False)
class LabelledRows:
    """All that was read.

    Attributes:
        tables: A run without rows for each table, which has its source, notes and name for T.
    """

    points: list[LabelledPoint] = field(default_factory=list)
    tables: list[Run] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[ScalingWarning] = field(default_factory=list)


class _Part(NamedTuple):
    """The arrays of one table: its bookkeeping, its series, and the settings that have no role."""

    rows: Values
    columns: Values
    settings: Values


def read_labelled_rows(
    reader: SeriesReader, tables: Iterable[RawTable], needs: dict[str, str]
) -> LabelledRows:
    """Read the tables. ``needs`` names the columns that each must have, and what needs them."""
    found, labeller = LabelledRows(), labels.Labeller(reader.sample)
    parts: list[_Part] = []
    origins: list[Origin] = []
    copies, incomplete, size = Copies(), [], 0
    for rows, label in _extract_with_labels(reader, tables, found.notes):
        table = rows.table
        require_columns(table.source, rows.values, needs)
        part = _make_part(rows, labeller.number_rows(rows, label), needs)
        gaps = _find_gaps(part)
        chosen = within(part.rows, reader.options.ranges)
        incomplete += [table.place(row) for row in np.flatnonzero(gaps & chosen).tolist()]
        if not (keep := chosen & ~gaps).any():
            continue
        if not keep.all():
            part = _Part(*(take_rows(arrays, keep) for arrays in part))
        first, L, T = next(iter(part.columns.values())), part.rows["L"], part.rows["T"]
        if original := copies.original(table.source, first, L, T):
            found.notes.append(f"{table.source}: skipped as a copy of {original}")
            continue
        part.rows["table"] = np.full(len(first), len(origins), np.int32)
        parts.append(part)
        title = labels.describe_labels(table, label) if label else f"each {reader.sample}"
        origins.append(Origin(table.source, table.unit, title, _find_rival(rows, label, reader)))
        t_name = reader.t_name or (rows.layout.roles["T"].name if "T" in rows.values else "")
        notes = (*rows.notes(), f"sample = {title}")
        found.tables.append(Run(table.source, L.min(), T.min(), t_name, {}, notes))
        size += len(first) * (len(needs) + 4)  # the bookkeeping of a row is worth four numbers
        check_room(table.source, size)
    if incomplete and not parts:
        raise InputError(f"{incomplete[0]}: every row has NaN or an empty cell in a used column")
    if not parts:
        raise InputError("no row is within the ranges of L and T")
    if incomplete:
        found.warnings.append(
            RowsDroppedWarning(
                f"left out {len(incomplete):,} of the rows, with NaN or an empty cell in a used "
                f"column ({listing(incomplete, 3, '; ')}). If the samples that fail are the "
                "unusual ones, the averages are biased: fill in the values."
            )
        )
    found.points = sorted(_split_into_points(parts, origins), key=lambda p: (p.L, p.T))
    refuse_totals([Run(p.get_origin(0).source, p.L, p.T, "", p.columns, ()) for p in found.points])
    if not reader.merges:
        refuse_rival_scans(
            {(name, p.L, p.T): value for p in found.points for name, value in p.settings.items()}
        )
    return found


def _extract_with_labels(
    reader: SeriesReader, tables: Iterable[RawTable], notes: list[str]
) -> Iterator[tuple[Extract, Column | None]]:
    """Yield the chosen rows of each table, with their column of labels."""
    label = None

    def prepare(table: RawTable) -> RawTable:
        nonlocal label
        is_result = table.measured or {"set", "A", "dA", "tau"} <= set(table.names)
        label = (
            None if is_result else labels.choose_label_column(table, reader.options, reader.sample)
        )
        return labels.set_label_aside(table, label, reader.options)

    for rows in reader.extract(map(prepare, tables), notes):
        yield rows, rows.table[label.number] if label else None


def _make_part(rows: Extract, numbers: np.ndarray, needs: Mapping[str, str]) -> _Part:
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
        "replica": codes(*replicas).astype(np.int32) if replicas else np.zeros(count, np.int8),
        "clock": clock.parsed.values if clock else np.broadcast_to(np.float32("nan"), count),
    }
    settings = {
        column.name: np.broadcast_to(
            column.labels[:1] if _is_fixed(column) else column.labels, count
        )
        for column in free
        if column is not clock and _is_setting(column)
    }
    return _Part(bookkeeping, {name: rows.values[name] for name in needs}, settings)


def _is_fixed(column: Column) -> bool:
    return len(column.stated.steps) == 1


def _is_setting(column: Column) -> bool:
    """Tell whether a column that has no role may part one experiment from another."""
    values = set(replace(column, cells=spread(column.cells, 200)).labels)
    is_named = is_declared(column) or is_named_setting(column, list(values))
    return is_named and not column.is_minor and len(values) <= _MOST_SETTINGS


def _find_gaps(part: _Part) -> np.ndarray:
    used = (part.rows["L"], part.rows["T"], *part.columns.values())
    return np.any([np.isnan(values) for values in used], axis=0) | (
        part.rows["label"] == labels.MISSING
    )


def _find_rival(rows: Extract, label: Column | None, reader: SeriesReader) -> str:
    """Name a second candidate for the labels, if it stays put while the chosen one moves on."""
    if reader.sample is not None or label is None or len(set(label.cells[:2])) < 2:
        return ""
    others = (c for c in labels.find_candidates(rows.table, reader.options) if c is not label)
    return next((c.name for c in others if len(set(c.cells[:2])) == 1), "")


def _split_into_points(parts: list[_Part], origins: list[Origin]) -> Iterator[LabelledPoint]:
    rows = _concatenate([part.rows for part in parts])
    columns = _concatenate([part.columns for part in parts])
    settings = _concatenate([part.settings for part in parts])
    parts.clear()
    distinct, inverse = np.unique(rows.pop("T"), return_inverse=True)
    # 0.1 + 0.2 and 0.3 are one temperature.
    controls = np.array([float(f"{T:.14g}") for T in distinct])[inverse]
    sizes = rows.pop("L")
    for group in group_rows([sizes, controls]):
        own = {key: values[group] for key, values in rows.items()}
        order = np.lexsort((own["replica"], own["table"], own["label"]))
        takes_turns = 2 * np.count_nonzero(np.diff(own["label"])) > len(order)
        own = take_rows(own, order)
        own["step"], is_clocked = _count_steps(own)
        point = LabelledPoint(
            float(sizes[group][0]),
            float(controls[group][0]),
            {key: own[key] for key in ("label", "step", "table", "line")},
            {name: values[group][order] for name, values in columns.items()},
            origins,
            counts_rows=bool(takes_turns and not is_clocked),
            explains_repeats=is_clocked or bool(own["replica"].any()),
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
    """Give each row's place in its run, and tell whether a clock advances within the runs."""
    goes_on = np.all([np.diff(rows[key]) == 0 for key in ("label", "table", "replica")], axis=0)
    ticks = np.diff(rows["clock"])
    is_clocked = np.count_nonzero(goes_on & (ticks > 0)) > 0.8 * np.count_nonzero(goes_on)
    if is_clocked:  # a time that often falls is a duration, and no clock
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
    if changes <= samples * len(distinct):  # a series that is called h or q changes all the time
        row = int((values != values[0]).argmax())
        raise InputError(
            f"{point.locate(row)}: the rows at L = {point.L:g}, T = {point.T:g} are not one "
            f"experiment: {name} is {listing(distinct)}. {advise_on_setting(name)}"
        )
