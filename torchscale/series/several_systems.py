"""This module measures each of several systems alone, and joins their tables into one."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from torchscale.data.readers.advice import NothingSelectedError
from torchscale.data.readers.column import Column
from torchscale.data.readers.extract import mark_matching_rows
from torchscale.data.readers.table import RawTable
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError, prefix_errors
from torchscale.series.splitting import SeriesReader, set_column_aside


def measure_each_system(
    reader: SeriesReader, measure_one: Callable[[SeriesReader], MeasuredTable]
) -> MeasuredTable:
    """Call ``measure_one`` with a reader of each system's rows, and join the tables."""
    if reader.system is None:
        return measure_one(reader)
    name, readers = _split_by_system(reader)
    tables = {}
    for label in list(readers):
        with prefix_errors(f"{name} = {label}"):
            tables[label] = measure_one(readers.pop(label))
    return _join_systems(name, tables)


def _split_by_system(reader: SeriesReader) -> tuple[str, dict[str, SeriesReader]]:
    """Return the name of the column that labels the systems, and a reader of each one's rows."""
    # A choice among the systems is applied here, and the rest of ``where`` by the new readers.
    where = dict(reader.options.where)
    choices = [where.pop(key) for key in ("system", str(reader.system)) if key in where]
    name = "system"
    last_error = None
    tables: dict[str, list[RawTable]] = defaultdict(list)
    for table in reader.take_tables():
        column = _find_labels(table, reader)
        name = column.name or name
        labels = column.labels
        is_blank = labels == ""
        if is_blank.any():
            raise table.make_error(f"{column.title} names no system", int(is_blank.argmax()))
        try:
            keep = np.ones(len(table), bool)
            for choice in choices:
                keep &= mark_matching_rows(table, column, choice)
        except NothingSelectedError as error:  # Another table may hold the chosen system.
            last_error = error
            continue
        table = table.with_columns(set_column_aside(c) if c is column else c for c in table.every)
        for label in dict.fromkeys(labels[keep]):
            rows = labels == label
            tables[label].append(table if rows.all() else table.take(rows))
    if not tables:
        raise InputError(str(last_error or "no rows are left"))
    options = replace(reader.options, where=where)
    return name, {label: reader.narrow(parts, options) for label, parts in tables.items()}


def _find_labels(table: RawTable, reader: SeriesReader) -> Column:
    """Return the column of a table that labels the systems."""
    if column := table.find(reader.system or ""):
        return column
    raise table.make_error(
        f"no such column as {reader.system!r} for system; {table.describe_columns()}. To take the "
        "system from the path, add a pattern such as --name-pattern '{model}/L{L}/*.dat', and give "
        "--columns system=model"
    )


def _join_systems(name: str, tables: Mapping[str, MeasuredTable]) -> MeasuredTable:
    """Put the systems' tables one below the other. Their rows are taken as independent."""
    blocks = []
    start = 0
    for table in tables.values():
        blocks += [(start + rows, matrix) for rows, matrix in table.blocks]
        start += len(table.A)
    all_tables = list(tables.values())
    labels, L, T, A, tau = (
        np.concatenate([getattr(table, column) for table in all_tables])
        for column in ("labels", "L", "T", "A", "tau")
    )
    l_name, t_name, a_name = all_tables[0].names
    if any(table.names[1] != t_name for table in all_tables):
        t_name = "T"
    notes, warnings = [], []
    for label, table in tables.items():
        place = f"{name} = {label}"
        notes += [f"{place}: {note}" for note in table.notes]
        warnings += [type(warning)(f"{place}: {warning.message}") for warning in table.warnings]
    return MeasuredTable(
        labels,
        L,
        T,
        A,
        tau,
        tuple(blocks),
        (l_name, t_name, a_name),
        tuple(dict.fromkeys(source for table in all_tables for source in table.sources)),
        tuple(notes),
        tuple(warnings),
        systems=np.repeat(list(tables), [len(table.A) for table in all_tables]),
        system_name=name,
    )
