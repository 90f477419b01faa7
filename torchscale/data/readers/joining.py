"""From the rows of all tables to one checked table of numbers, with an account of how."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchscale.data.readers import experiments, vocabulary
from torchscale.data.readers.averaging_advice import add_measure_advice_to_errors, advise_measure
from torchscale.data.readers.extract import Extract, estimate_rates
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.role_h import note_fixed_h
from torchscale.data.readers.table import Column, make_text_cells
from torchscale.data.repairs import Copies, find_repairs
from torchscale.data.row_places import RowPlaces
from torchscale.data.rows import (
    LABELS,
    Part,
    Values,
    check_coverage,
    codes,
    list_parts,
    mark_selected_rows,
    number_parts,
    take_rows,
)
from torchscale.errors import InputError, about, listing
from torchscale.warnings import RowsDroppedWarning, ScalingWarning


@dataclass(eq=False)
class Reading:
    """What was read. ``read`` only turns it into tensors.

    Attributes:
        values: L, T and A, and h, dA, set and system where there are any.
        covariance: The user's covariance of these rows, if one was given.
        blocks: The rows and covariance of each block, if the files came with any.
        places: Where the rows stand in the sources.
        shortage: Why these rows are too few to fit; empty if they are enough.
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

    def parts(self) -> tuple[tuple[Part, ...], np.ndarray]:
        """List each observable of each system, and give every row's index into them."""
        index, blank = number_parts(self.values), np.full(len(self.values["L"]), "")
        sets, systems = (self.values.get(role, blank) for role in ("set", "system"))
        return list_parts(sets, systems, index), index

    def curves(self) -> Iterator[tuple[Part, float, Values]]:
        """The labels, size and rows of each curve, in ascending order."""
        L, (parts, index) = self.values["L"], self.parts()
        curve = codes(index, L)
        order = np.argsort(curve, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(curve[order])) + 1):
            yield parts[index[rows[0]]], float(L[rows[0]]), take_rows(self.values, rows)


def join(read: list[Extract], total: int, options: ReadOptions, notes: list[str]) -> Reading:
    """One table from the chosen rows of several, which held ``total`` rows as they were read."""
    notes = [*notes, *shared_notes((part.table.source, part.notes()) for part in read)]
    found = Reading(tuple(part.table.source for part in read), notes, _warnings(read))
    name = listing(found.sources, most=3)
    if not (parts := [part for part in read if len(part.table)]):
        raise InputError(f"{name}: there are no rows without an empty cell or NaN in a used column")
    parts = experiments.choose_labelled_tables(experiments.label_systems(parts, options), options)
    notes += [*experiments.check_alike(parts, options), *note_fixed_h(parts)]
    of_axes = {key: ends for key, ends in options.ranges.items() if key != "a_range"}
    with about(name):  # the range of A applies to the means of any samples
        keep = mark_selected_rows(_concatenated(parts), of_axes)
    masks = np.split(keep, np.cumsum([len(part.table) for part in parts[:-1]], dtype=int))
    parts = [part.take(mask) for part, mask in zip(parts, masks, strict=True) if mask.any()]
    by_file = options.by_file
    if options.covariance is None and not by_file:
        parts = _without_copies(parts, notes)
    values = _concatenated(parts)
    if by_file == "set" and "set" not in values:
        labels = make_text_cells(experiments.label_by_path(parts))
        values["set"] = np.repeat(labels, [len(part.table) for part in parts])
    with add_measure_advice_to_errors(parts, options):
        experiments.check_one_experiment(parts, values, options)

    saved = [block for part in parts for block in _saved_blocks(part)]
    if options.covariance is None and not saved:
        values = _independent_rows(values, parts, options, found)
    with about(name):
        values = take_rows(values, mark_selected_rows(values, options.ranges))
    if options.covariance is not None:
        found.covariance = _cut_covariance(options.covariance, total, values["row"])
    elif saved:
        found.blocks = _cut_blocks(saved, values["row"], values["dA"])
    if options.covariance is not None or saved:
        notes.append("the errors are correlated, and their covariance is used")
    kept = ("L", "T", "h", "A", "dA", *LABELS)
    found.values = {role: values[role] for role in kept if role in values}
    found.places = None if options.raw else _locate_rows(parts)
    layout = next((part.layout for part in parts if part.table.has_header), parts[0].layout)
    names = {role: layout.name(role) for role in "LTA"}
    if "system" in values:  # one system's name must not label the figures of another
        names |= {role: role for role in "TA" if len(experiments.list_names(parts, role)) > 1}
    found.names = (names["L"], names["T"], names["A"])
    found.system_name, found.h_name = layout.name("system"), layout.name("h")
    notes += _summary(values, total, found.names[1], found.h_name)
    listed, index = found.parts()
    try:
        check_coverage(found.values, index, listed)
    except InputError as error:
        found.shortage = "; ".join([f"{name}: {error}", *(w.message for w in found.warnings)])
    return found


def shared_notes(notes: Iterable[tuple[str, Iterable[str]]]) -> list[str]:
    """The notes on each source. Sources that were read alike share one."""
    about: dict[str, dict[str, None]] = {}
    for source, own in notes:
        for note in own:
            about.setdefault(note, {})[source] = None
    return [f"{listing(sources, most=1)}: {note}" for note, sources in about.items()]


def _locate_rows(parts: Sequence[Extract]) -> RowPlaces:
    return RowPlaces(
        np.concatenate([np.column_stack([part.values[role] for role in "LTA"]) for part in parts]),
        tuple(f"{part.table.source}, {part.table.unit}" for part in parts),
        np.repeat(np.arange(len(parts)), [len(part.table) for part in parts]),
        np.concatenate([part.table.lines for part in parts]),
    )


def _warnings(parts: Sequence[Extract]) -> list[ScalingWarning]:
    """The warnings that were saved with the tables, and one for incomplete rows."""
    saved = [w for part in parts if part.table.measured for w in part.table.measured.warnings]
    places = []
    for part in (part for part in parts if part.dropped):
        lines = [str(line) for line in sorted(set(part.dropped))]
        unit = part.table.unit + "s" * (len(lines) > 1)
        places.append(f"{part.table.source}, {unit} {listing(lines, most=5)}")
    count = sum(len(part.dropped) for part in parts)
    shown = listing(places, 3, "; ")
    message = (
        f"left out {count} row{'s' * (count > 1)} with NaN, an empty cell or no trials in a used "
        f"column ({shown}). Fill in the values, or delete the rows if they are not meant to count."
    )
    return [*saved, RowsDroppedWarning(message)] if count else saved


def _summary(values: Values, total: int, t_name: str, h_name: str) -> list[str]:
    """The sizes and the ranges of T and h, at which a misread table shows."""
    L = values["L"]
    sizes = [f"{size:g}" for size in np.unique(L)]
    shown = (
        ", ".join(sizes) if len(sizes) <= 12 else f"{sizes[0]} to {sizes[-1]} ({len(sizes)} sizes)"
    )
    rows = f" from {total} rows" if total != len(L) else ""
    points = f"{len(L)} points{rows}: L = {shown}; {t_name} {_describe_range(values['T'])}"
    if "h" in values:
        points += f"; {h_name} {_describe_range(values['h'])}"
    notes = []
    if len(systems := sorted(set(values.get("system", ())))) > 1:
        notes.append(f"{len(systems)} systems, each with its own tc: {listing(systems)}")
    if len(labels := sorted(set(values.get("set", ())))) > 1:
        notes.append(f"{len(labels)} observables, to be fitted jointly: {listing(labels)}")
    return [*notes, points]


def _describe_range(column: np.ndarray) -> str:
    low, high = column.min(), column.max()
    return f"from {low:g} to {high:g}" if low < high else f"= {low:g}"


def _concatenated(parts: Sequence[Extract]) -> Values:
    shared = set.intersection(*(set(part.values) for part in parts))
    return {role: np.concatenate([part.values[role] for part in parts]) for role in shared}


def _without_copies(parts: list[Extract], notes: list[str]) -> list[Extract]:
    copies, kept = Copies(), []
    for part in parts:
        source, values = part.table.source, part.values
        sets = np.unique(values.get("set", [])).astype(str)
        axes = [values[role] for role in "LTh" if role in values]
        if first := copies.original(source, values["A"], *axes, sets):
            count = len(part.table)
            notes.append(f"{source}: dropped {count} duplicate rows: they are a copy of {first}")
        else:
            kept.append(part)
    return kept


def _independent_rows(
    values: Values, parts: Sequence[Extract], options: ReadOptions, found: Reading
) -> Values:
    """Drop copies, sum batches, average samples and replace errors of zero."""

    def repaired(values: Values, *apart: np.ndarray) -> Values:
        series = codes(number_parts(values), *apart)
        L, T, A = (values[role] for role in "LTA")
        repairs = find_repairs(series, L, T, A, values.get("dA"), values.get("h"))
        found.notes.extend(repairs.notes)
        found.warnings.extend(repairs.warnings)
        errors = {"dA": values["dA"][repairs.donors]} if "dA" in values else {}
        return take_rows(values, repairs.rows) | errors

    is_counted = "trials" in values
    if is_counted and all(part.table.is_batched for part in parts):
        task = _joined_labels(parts, lambda c: experiments.is_declared(c) or c.name == "strong_id")
        # Batches that took different times are different batches, however equal their counts.
        durations = _joined_labels(parts, lambda column: column.stem in vocabulary.DURATION)
        batches = repaired(values | {"task": task}, task, values["trials"], durations)
        values = _averaged(batches, parts)
        if len(values["L"]) == len(batches["L"]):
            return batches
        found.notes.append(f"summed {len(batches['L'])} batches into {len(values['L'])} tasks")
        return take_rows(values, np.argsort(values["row"]))
    if options.raw:
        samples = repaired(values) if is_counted else values
        values = _averaged(samples, parts)
        found.notes.append(
            f"averaged {len(samples['L'])} rows into {len(values['L'])} points, taking the "
            "samples as independent"
        )
        found.notes.extend(advise_measure(parts, options))
    return repaired(values)


def _joined_labels(parts: Sequence[Extract], chooses: Callable[[Column], bool]) -> np.ndarray:
    """For each row, the values of the chosen columns as one text."""
    texts: list[str] = []
    for table in (part.table for part in parts):
        chosen = sorted(filter(chooses, table.columns), key=lambda column: column.name)
        texts += map(repr, zip([""] * len(table), *(c.labels for c in chosen), strict=True))
    return make_text_cells(texts)


def _averaged(values: Values, parts: Sequence[Extract]) -> Values:
    """The mean and its standard error at each point. Counts are pooled instead."""
    point = codes(*(values[key] for key in (*LABELS, "task", "L", "T", "h") if key in values))
    _, first, count = np.unique(point, return_index=True, return_counts=True)
    points = {
        role: values[role][first] for role in ("L", "T", "h", *LABELS, "row") if role in values
    }
    if "trials" in values:
        pooled = (np.bincount(point, values[role]) for role in ("successes", "trials"))
        return points | estimate_rates(*pooled)
    if count.min() < 2:
        row = values["row"][first[count < 2].min()]
        part = next(part for part in parts if row in part.values["row"])
        own = int((part.values["row"] == row).argmax())
        at = f"L = {part.values['L'][own]:g}, T = {part.values['T'][own]:g}"
        cause = f"this is the only sample at {at}, and averaging needs two or more to find an error"
        raise part.table.error(cause, own)
    mean = np.bincount(point, values["A"]) / count
    variance = np.bincount(point, (values["A"] - mean[point]) ** 2) / (count - 1)
    return points | {"A": mean, "dA": np.sqrt(variance / count)}


def _cut_covariance(given: Any, total: int, rows: np.ndarray) -> Any:
    """The user's covariance of all rows as read, cut down to those that are kept."""
    is_matrix = isinstance(given, np.ndarray)  # or else a BlockCovariance
    shape = given.shape if is_matrix else (len(given),) * 2
    if shape != (total, total):
        raise InputError(
            f"the covariance has shape {shape}, but {total} rows were read. It needs a row and "
            "a column for each, counted before any is selected or left out"
        )
    return given[np.ix_(rows, rows)] if is_matrix else given.select(rows.astype(int))


def _saved_blocks(part: Extract) -> list[tuple[np.ndarray, np.ndarray]]:
    """The positions and covariance of correlated rows, if A and dA were saved with them."""
    table, roles = part.table, part.layout.roles
    used = {key for key, r in roles.items() if r.column and table[r.column].usual == key}
    if not table.measured or not used >= {"A", "dA"}:
        return []
    return [(part.start + rows, matrix) for rows, matrix in table.measured.blocks]


def _cut_blocks(
    saved: list[tuple[np.ndarray, np.ndarray]], rows: np.ndarray, errors: np.ndarray
) -> list[tuple[list[int], np.ndarray]]:
    """The saved blocks of the kept rows. Other rows stand alone."""
    position = {int(row): i for i, row in enumerate(rows)}
    blocks = []
    for own, matrix in saved:
        if kept := [i for i, row in enumerate(own) if row in position]:
            blocks.append(([position.pop(own[i]) for i in kept], matrix[np.ix_(kept, kept)]))
    return blocks + [([i], errors[None, [i]] ** 2) for i in position.values()]
