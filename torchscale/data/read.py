"""From files and objects, as people have them, to ScalingData."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers.averaging import average_samples
from torchscale.data.readers.covariance import load_covariance
from torchscale.data.readers.observables import chosen_files, label_rows
from torchscale.data.readers.options import Options, parse_columns, parse_range, parse_where
from torchscale.data.readers.points import NothingSelectedError, Points, extract_points
from torchscale.data.readers.sinter import expand_sinter
from torchscale.data.readers.sizes import outer_sizes
from torchscale.data.readers.sources import load_tables
from torchscale.data.readers.table import Table, listing
from torchscale.data.readers.wide import lengthen
from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.errors import InputError
from torchscale.warnings import RowsDroppedWarning

_RANGE_FLAGS = {"L": "--sizes", "T": "--t-range", "A": "--a-range"}
Values = dict[str, np.ndarray]


def read(
    source: Any,
    *more_sources: Any,
    columns: Any = None,
    where: Any = None,
    average: bool = False,
    sizes: Any = None,
    t_range: Any = None,
    a_range: Any = None,
    covariance: Any = None,
) -> ScalingData:
    """Read measurements. ``provenance.notes`` of the result says which column became what.

    Args:
        source: A path, a folder, a glob pattern, ``"-"`` for standard input, an open file, a
            DataFrame, a dict of arrays, or a list of these. Also a tuple ``(L, T, A, dA)`` of
            columns, or of arrays with the shapes (n,), (m,), (n, m) and (n, m).
        *more_sources: Further sources.
        columns: A header name or 1-based number for any of the roles L, T, A, dA, successes,
            trials and set, as a mapping or as ``"L=size,T=1"``. The rest go by their usual names.
        where: Keeps the rows in which columns have these values: a mapping, or ``"NAME=V"``
            strings.
        average: Whether rows are raw samples, to be replaced by their mean and its standard
            error at each (L, T).
        sizes: The inclusive range of L to keep: ``(low, high)`` with ``None`` for an open end,
            or ``"LO:HI"``.
        t_range: The same for T.
        a_range: The same for A, after any averaging.
        covariance: The covariance of A in place of dA, as an array or a text or .npy file. Its
            shape is (N, N) for the N rows as read, before any is selected or left out.

    Raises:
        InputError: If the input is faulty, or has two plausible readings.

    Warns:
        RowsDroppedWarning: If rows with a missing value were left out.
    """
    if average and covariance is not None:
        raise InputError("--average finds the errors itself, so it cannot take a covariance")
    ranges = {"L": sizes, "T": t_range, "A": a_range}
    options = Options(
        parse_columns(columns),
        parse_where(where),
        {r: parse_range(ends, _RANGE_FLAGS[r]) for r, ends in ranges.items() if ends is not None},
        needs_errors=not average and covariance is None,
    )
    tables, notes = load_tables([source, *more_sources], options)
    parts, total = _extract(tables, options)
    provenance = _provenance(parts, notes)
    name = listing(provenance.sources, most=3)
    parts = [part for part in parts if len(part.rows)]
    if not parts:
        raise InputError(f"{name}: there are no rows without an empty cell or NaN in a used column")

    values = _within(_join(chosen_files(parts, options), options), options, "LT", name)
    if average:
        values = average_samples(values, lambda row: _place(parts, row))
    values = _within(values, options, "A", name)
    if covariance is not None:
        covariance = load_covariance(covariance, total)[np.ix_(values["row"], values["row"])]
        values.pop("dA", None)
    data = _build(values, covariance, provenance, _summary(values, total, average))
    for warning in provenance.warnings:
        warnings.warn(warning, stacklevel=2)
    return data


def _extract(tables: list[Table], options: Options) -> tuple[list[Points], int]:
    """The points of each table that has selected rows, and the count of all rows."""
    parts, unselected, total = [], [], 0
    for table, outer in zip(tables, outer_sizes(tables), strict=True):
        table = lengthen(expand_sinter(table), options, has_size=outer is not None)
        try:
            parts.append(extract_points(table, options, outer, total))
        except NothingSelectedError as error:
            unselected.append(str(error))
        total += len(table)
    if not parts:
        raise InputError(unselected[0])
    return parts, total


def _join(parts: Sequence[Points], options: Options) -> Values:
    labels = label_rows(parts, options)
    shared = set.intersection(*(set(part.values) for part in parts))
    values = {role: np.concatenate([part.values[role] for part in parts]) for role in shared}
    values["row"] = np.concatenate([part.rows for part in parts])
    return values if labels is None else values | {"set": labels}


def _within(values: Values, options: Options, roles: str, name: str) -> Values:
    for role in (role for role in roles if role in options.ranges):
        (low, high), column = options.ranges[role], values[role]
        keep = (column >= low) & (column <= high)
        if not keep.any():
            raise InputError(
                f"{name}: no rows are left after {_RANGE_FLAGS[role]}: {role} runs from "
                f"{column.min():g} to {column.max():g}"
            )
        values = {key: array[keep] for key, array in values.items()}
    return values


def _place(parts: Sequence[Points], row: int) -> str:
    part = next(part for part in parts if row in part.rows)
    return f"{part.table.source}, {part.table.unit} {part.table.lines[part.rows == row][0]}"


def _provenance(parts: Sequence[Points], notes: list[str]) -> Provenance:
    # Files that were read alike share one note.
    about: dict[str, list[str]] = {}
    for part in parts:
        for note in (*part.table.notes, part.describe()):
            about.setdefault(note, []).append(part.table.source)
    notes = notes + [f"{listing(names, most=1)}: {note}" for note, names in about.items()]
    named = next((part for part in parts if part.table.names), parts[0])
    return Provenance(
        sources=tuple(part.table.source for part in parts),
        names=(named.name("L"), named.name("T"), named.name("A")),
        notes=tuple(notes),
        warnings=_dropped_rows([part for part in parts if len(part.dropped)]),
    )


def _dropped_rows(parts: Sequence[Points]) -> tuple[RowsDroppedWarning, ...]:
    if not parts:
        return ()
    count = sum(len(part.dropped) for part in parts)
    places = []
    for part in parts:
        lines = [str(line) for line in np.unique(part.dropped)]
        unit = part.table.unit + "s" * (len(lines) > 1)
        places.append(f"{part.table.source}, {unit} {listing(lines, most=5)}")
    shown = "; ".join(places[:3]) + ("; and other files" if len(places) > 3 else "")
    message = (
        f"left out {count} row{'s' * (count > 1)} with NaN, an empty cell or no trials in a used "
        f"column ({shown}). Fill in the values, or delete the rows if they are not meant to count."
    )
    return (RowsDroppedWarning(message),)


def _summary(values: Values, total: int, average: bool) -> list[str]:
    count = len(values["L"])
    if average:
        return [f"averaged {total} rows into {count} points, taking the samples as independent"]
    return [f"using {count} of {total} rows"] if count < total else []


def _build(
    values: Values, covariance: np.ndarray | None, origin: Provenance, notes: list[str]
) -> ScalingData:
    labels = sorted(set(values.get("set", ())))
    if len(labels) > 1:
        notes = [*notes, f"{len(labels)} observables, to be fitted jointly: {listing(labels)}"]
    try:
        return ScalingData(
            *(values.get(role) for role in ("L", "T", "A", "dA")),
            observable=values["set"] if len(labels) > 1 else None,
            covariance=covariance,
            provenance=replace(origin, notes=(*origin.notes, *notes)),
        )
    except InputError as error:
        after = "".join(f"; {warning.message}" for warning in origin.warnings)
        raise InputError(f"{listing(origin.sources, most=3)}: {error}{after}") from None
