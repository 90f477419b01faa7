"""This module joins the rows of all tables into one checked table of numbers, with notes on how."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchscale.data.readers import experiments, vocabulary
from torchscale.data.readers.averaging_advice import add_measure_advice_to_errors, advise_measure
from torchscale.data.readers.column import Column, make_text_cells
from torchscale.data.readers.extract import Extract, estimate_rates
from torchscale.data.readers.file_labels import choose_labelled_tables, label_by_path, label_systems
from torchscale.data.readers.matching_roles import check_alike, list_names
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.role_h import note_fixed_h
from torchscale.data.repairs import Copies, find_repairs
from torchscale.data.row_places import RowPlaces
from torchscale.data.rows import (
    LABELS,
    Part,
    Values,
    check_coverage,
    list_parts,
    mark_selected_rows,
    number_parts,
    number_rows,
    take_rows,
)
from torchscale.errors import InputError, list_briefly, prefix_errors
from torchscale.warnings import RowsDroppedWarning, ScalingWarning


@dataclass(eq=False)
class Reading:
    """A Reading holds all that was read, as NumPy arrays. ``read`` only turns it into tensors.

    Attributes:
        sources: The name of each table.
        notes: How the sources were understood.
        warnings: What was left out or replaced.
        values: L, T and A, and h, dA, set and system where there are any.
        names: The user's names for L, T and A.
        covariance: The user's covariance of these rows, if one was given.
        blocks: The rows and covariance of each block, if the files came with any.
        places: Where the rows stand in the sources; ``None`` if they are means of samples.
        shortage: Why these rows are too few to fit; empty if they are enough.
        system_name: The user's name for what labels the systems.
        h_name: The user's name for the second variable.
    """

    sources: tuple[str, ...]
    notes: list[str]
    warnings: list[ScalingWarning]
    values: Values = field(default_factory=dict)
    names: tuple[str, str, str] = ("L", "T", "A")
    covariance: Any = None
    blocks: list[tuple[list[int], np.ndarray]] = field(default_factory=list)
    places: RowPlaces | None = None
    shortage: str = ""
    system_name: str = "system"
    h_name: str = "h"

    def list_parts(self) -> tuple[tuple[Part, ...], np.ndarray]:
        """List each observable of each system, and return every row's index into that list too."""
        index = number_parts(self.values)
        blank = np.full(len(index), "")
        sets, systems = (self.values.get(role, blank) for role in ("set", "system"))
        return list_parts(sets, systems, index), index

    def split_into_curves(self) -> Iterator[tuple[Part, float, Values]]:
        """Yield the part, the size and the rows of each curve, in ascending order."""
        L = self.values["L"]
        parts, index = self.list_parts()
        curve = number_rows(index, L)
        order = np.argsort(curve, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(curve[order])) + 1):
            yield parts[index[rows[0]]], float(L[rows[0]]), take_rows(self.values, rows)


def join(
    extracts: list[Extract], total_rows: int, options: ReadOptions, notes: list[str]
) -> Reading:
    """Join the chosen rows of several tables into one table.

    Args:
        extracts: The chosen rows of each table.
        total_rows: The number of rows that the tables held as they were read.
        options: The user's choices, with any covariance already loaded.
        notes: The notes that were made so far.
    """
    notes = [*notes, *merge_notes((e.table.source, e.list_notes()) for e in extracts)]
    sources = tuple(extract.table.source for extract in extracts)
    reading = Reading(sources, notes, _collect_warnings(extracts))
    name = list_briefly(sources, most=3)
    extracts = [extract for extract in extracts if len(extract.table)]
    if not extracts:
        raise InputError(f"{name}: there are no rows without an empty cell or NaN in a used column")
    extracts = choose_labelled_tables(label_systems(extracts, options), options)
    notes += check_alike(extracts, options)
    notes += note_fixed_h(extracts)
    with prefix_errors(name):
        extracts = _select_by_axes(extracts, options)
    if options.covariance is None and not options.by_file:
        extracts = _drop_copied_tables(extracts, notes)
    values = _concatenate(extracts)
    if options.by_file == "set" and "set" not in values:
        labels = make_text_cells(label_by_path(extracts))
        values["set"] = np.repeat(labels, [len(extract.table) for extract in extracts])
    with add_measure_advice_to_errors(extracts, options):
        experiments.check_one_experiment(extracts, values, options)

    saved_blocks = [block for extract in extracts for block in _list_saved_blocks(extract)]
    is_correlated = options.covariance is not None or bool(saved_blocks)
    if not is_correlated:
        values = _make_rows_independent(values, extracts, options, reading)
    with prefix_errors(name):
        values = take_rows(values, mark_selected_rows(values, options.ranges))
    if options.covariance is not None:
        reading.covariance = _cut_covariance(options.covariance, total_rows, values["row"])
    elif saved_blocks:
        reading.blocks = _cut_blocks(saved_blocks, values["row"], values["dA"])
    if is_correlated:
        notes.append("the errors are correlated, and their covariance is used")

    kept_roles = ("L", "T", "h", "A", "dA", *LABELS)
    reading.values = {role: values[role] for role in kept_roles if role in values}
    reading.places = None if options.raw else _locate_rows(extracts)
    _set_names(reading, extracts)
    notes += _summarise(values, total_rows, reading.names[1], reading.h_name)
    parts, index = reading.list_parts()
    try:
        check_coverage(reading.values, index, parts)
    except InputError as error:
        warnings = [warning.message for warning in reading.warnings]
        reading.shortage = "; ".join([f"{name}: {error}", *warnings])
    return reading


def _select_by_axes(extracts: list[Extract], options: ReadOptions) -> list[Extract]:
    """Keep the rows within the ranges of L and T, and the tables that have any.

    The range of A must wait, because it applies to the means of any samples.
    """
    ranges = {key: ends for key, ends in options.ranges.items() if key != "a_range"}
    keep = mark_selected_rows(_concatenate(extracts), ranges)
    starts = np.cumsum([len(extract.table) for extract in extracts[:-1]], dtype=int)
    masks = np.split(keep, starts)
    return [extract.take(mask) for extract, mask in zip(extracts, masks, strict=True) if mask.any()]


def _set_names(reading: Reading, extracts: Sequence[Extract]) -> None:
    """Give a reading the user's names for its roles, from the first table that has a header."""
    layout = next((e.layout for e in extracts if e.table.has_header), extracts[0].layout)
    names = {role: layout.name(role) for role in "LTA"}
    if "system" in reading.values:  # one system's name must not label the figures of another
        names |= {role: role for role in "TA" if len(list_names(extracts, role)) > 1}
    reading.names = (names["L"], names["T"], names["A"])
    reading.system_name = layout.name("system")
    reading.h_name = layout.name("h")


def merge_notes(notes_by_source: Iterable[tuple[str, Iterable[str]]]) -> list[str]:
    """Return each distinct note once, after the names of the sources to which it applies."""
    sources_by_note: dict[str, dict[str, None]] = {}  # a dict is a set that keeps its order
    for source, notes in notes_by_source:
        for note in notes:
            sources_by_note.setdefault(note, {})[source] = None
    return [f"{list_briefly(sources, most=1)}: {note}" for note, sources in sources_by_note.items()]


def _locate_rows(extracts: Sequence[Extract]) -> RowPlaces:
    """Record the source and the line of every row."""
    tables = [extract.table for extract in extracts]
    points = [np.column_stack([extract.values[role] for role in "LTA"]) for extract in extracts]
    return RowPlaces(
        points=np.concatenate(points),
        sources=tuple(f"{table.source}, {table.unit}" for table in tables),
        source=np.repeat(np.arange(len(tables)), [len(table) for table in tables]),
        lines=np.concatenate([table.lines for table in tables]),
    )


def _collect_warnings(extracts: Sequence[Extract]) -> list[ScalingWarning]:
    """Return the warnings that were saved with the tables, and one for any incomplete rows."""
    warnings: list[ScalingWarning] = []
    places = []
    for extract in extracts:
        table = extract.table
        if table.measured:
            warnings += table.measured.warnings
        if extract.dropped:
            lines = [str(line) for line in sorted(set(extract.dropped))]
            unit = f"{table.unit}s" if len(lines) > 1 else table.unit
            places.append(f"{table.source}, {unit} {list_briefly(lines, most=5)}")
    if count := sum(len(extract.dropped) for extract in extracts):
        noun = "rows" if count > 1 else "row"
        message = (
            f"left out {count} {noun} with NaN, an empty cell or no trials in a used column "
            f"({list_briefly(places, 3, '; ')}). Fill in the values, or delete the rows if they "
            "are not meant to count."
        )
        warnings.append(RowsDroppedWarning(message))
    return warnings


def _summarise(values: Values, total_rows: int, t_name: str, h_name: str) -> list[str]:
    """Return notes on the systems, observables, sizes and ranges, which show up a misreading."""
    notes = []
    systems = sorted(set(values.get("system", ())))
    if len(systems) > 1:
        notes.append(f"{len(systems)} systems, each with its own tc: {list_briefly(systems)}")
    observables = sorted(set(values.get("set", ())))
    if len(observables) > 1:
        notes.append(
            f"{len(observables)} observables, to be fitted jointly: {list_briefly(observables)}"
        )
    L = values["L"]
    sizes = [f"{size:g}" for size in np.unique(L)]
    if len(sizes) <= 12:
        shown = ", ".join(sizes)
    else:
        shown = f"{sizes[0]} to {sizes[-1]} ({len(sizes)} sizes)"
    rows = f" from {total_rows} rows" if total_rows != len(L) else ""
    points = f"{len(L)} points{rows}: L = {shown}; {t_name} {_describe_range(values['T'])}"
    if "h" in values:
        points += f"; {h_name} {_describe_range(values['h'])}"
    return [*notes, points]


def _describe_range(column: np.ndarray) -> str:
    low, high = column.min(), column.max()
    return f"from {low:g} to {high:g}" if low < high else f"= {low:g}"


def _concatenate(extracts: Sequence[Extract]) -> Values:
    """Join the values of the tables, for the roles that all of them have."""
    shared = set.intersection(*(set(extract.values) for extract in extracts))
    return {role: np.concatenate([extract.values[role] for extract in extracts]) for role in shared}


def _drop_copied_tables(extracts: list[Extract], notes: list[str]) -> list[Extract]:
    """Leave out each table that is a copy of an earlier one, and add a note on it to ``notes``."""
    copies, kept = Copies(), []
    for extract in extracts:
        source, values = extract.table.source, extract.values
        sets = np.unique(values.get("set", [])).astype(str)
        axes = [values[role] for role in "LTh" if role in values]
        if first := copies.find_original(source, values["A"], *axes, sets):
            count = len(extract.table)
            notes.append(f"{source}: dropped {count} duplicate rows: they are a copy of {first}")
        else:
            kept.append(extract)
    return kept


def _make_rows_independent(
    values: Values, extracts: Sequence[Extract], options: ReadOptions, reading: Reading
) -> Values:
    """Drop copies, sum batches, average samples and replace errors of zero.

    Notes and warnings on what was done are added to the reading.
    """
    is_counted = "trials" in values
    if is_counted and all(extract.table.is_batched for extract in extracts):
        return _sum_batches(values, extracts, reading)
    if options.raw:
        samples = _repair(values, reading) if is_counted else values
        values = _average_points(samples, extracts)
        reading.notes.append(
            f"averaged {len(samples['L'])} rows into {len(values['L'])} points, taking the "
            "samples as independent"
        )
        reading.notes.extend(advise_measure(extracts, options))
    return _repair(values, reading)


def _sum_batches(values: Values, extracts: Sequence[Extract], reading: Reading) -> Values:
    """Sum the counts of the batches that belong to one task, that is, have equal settings."""
    task = _join_labels(extracts, lambda c: experiments.is_declared(c) or c.name == "strong_id")
    # Batches that took different times are different batches, however equal their counts.
    durations = _join_labels(extracts, lambda column: column.stem in vocabulary.DURATION)
    batches = _repair(values | {"task": task}, reading, task, values["trials"], durations)
    tasks = _average_points(batches, extracts)
    if len(tasks["L"]) == len(batches["L"]):
        return batches
    reading.notes.append(f"summed {len(batches['L'])} batches into {len(tasks['L'])} tasks")
    return take_rows(tasks, np.argsort(tasks["row"]))


def _repair(values: Values, reading: Reading, *distinctions: np.ndarray) -> Values:
    """Drop copies of rows and replace errors of zero, and say so in the reading.

    Rows that differ in their part, or in one of the ``distinctions``, are never compared.
    """
    series = number_rows(number_parts(values), *distinctions)
    L, T, A = (values[role] for role in "LTA")
    repairs = find_repairs(series, L, T, A, values.get("dA"), values.get("h"))
    reading.notes.extend(repairs.notes)
    reading.warnings.extend(repairs.warnings)
    kept = take_rows(values, repairs.rows)
    if "dA" in values:
        kept["dA"] = values["dA"][repairs.donors]
    return kept


def _join_labels(extracts: Sequence[Extract], is_chosen: Callable[[Column], bool]) -> np.ndarray:
    """Return for each row one text that holds its values in the chosen columns."""
    texts: list[str] = []
    for table in (extract.table for extract in extracts):
        chosen = sorted(filter(is_chosen, table.columns), key=lambda column: column.name)
        # The blank column gives each row a text even if no column is chosen.
        texts += map(repr, zip([""] * len(table), *(c.labels for c in chosen), strict=True))
    return make_text_cells(texts)


def _average_points(values: Values, extracts: Sequence[Extract]) -> Values:
    """Return the mean and its standard error at each point. Counts are pooled instead."""
    point = number_rows(*(values[key] for key in (*LABELS, "task", "L", "T", "h") if key in values))
    _, first_rows, count = np.unique(point, return_index=True, return_counts=True)
    points = {
        role: values[role][first_rows] for role in ("L", "T", "h", *LABELS, "row") if role in values
    }
    if "trials" in values:
        pooled = (np.bincount(point, values[role]) for role in ("successes", "trials"))
        return points | estimate_rates(*pooled)
    if count.min() < 2:
        row = values["row"][first_rows[count < 2].min()]
        extract = next(extract for extract in extracts if row in extract.values["row"])
        position = int((extract.values["row"] == row).argmax())
        where = f"L = {extract.values['L'][position]:g}, T = {extract.values['T'][position]:g}"
        cause = (
            f"this is the only sample at {where}, and averaging needs two or more to find an error"
        )
        raise extract.table.make_error(cause, position)
    mean = np.bincount(point, values["A"]) / count
    variance = np.bincount(point, (values["A"] - mean[point]) ** 2) / (count - 1)
    return points | {"A": mean, "dA": np.sqrt(variance / count)}


def _cut_covariance(covariance: Any, total_rows: int, rows: np.ndarray) -> Any:
    """Cut the user's covariance of all rows as they were read down to the rows that are kept."""
    is_matrix = isinstance(covariance, np.ndarray)  # or else a BlockCovariance
    shape = covariance.shape if is_matrix else (len(covariance),) * 2
    if shape != (total_rows, total_rows):
        raise InputError(
            f"the covariance has shape {shape}, but {total_rows} rows were read. It needs a row "
            "and a column for each, counted before any is selected or left out"
        )
    return covariance[np.ix_(rows, rows)] if is_matrix else covariance.select(rows.astype(int))


def _list_saved_blocks(extract: Extract) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the blocks of the covariance that ``measure`` saved, if its A and dA are the ones used.

    Each block is a pair of the positions of its rows among all rows read, and its matrix.
    """
    table, roles = extract.table, extract.layout.roles
    used = {
        role
        for role, assignment in roles.items()
        if assignment.column and table[assignment.column].usual == role
    }
    if not table.measured or not used >= {"A", "dA"}:
        return []
    return [(extract.start + rows, matrix) for rows, matrix in table.measured.blocks]


def _cut_blocks(
    saved: list[tuple[np.ndarray, np.ndarray]], rows: np.ndarray, errors: np.ndarray
) -> list[tuple[list[int], np.ndarray]]:
    """Cut the saved blocks down to the kept rows. Any other row becomes a block of its own.

    ``rows`` holds the position of each kept row among all rows read, and ``errors`` its dA.
    """
    new_index = {int(row): index for index, row in enumerate(rows)}
    blocks = []
    for block_rows, matrix in saved:
        kept = [place for place, row in enumerate(block_rows) if row in new_index]
        if kept:
            indices = [new_index.pop(block_rows[place]) for place in kept]
            blocks.append((indices, matrix[np.ix_(kept, kept)]))
    for index in new_index.values():
        blocks.append(([index], np.array([[errors[index]]]) ** 2))
    return blocks
