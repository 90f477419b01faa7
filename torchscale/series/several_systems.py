"""Measuring several systems: each is measured alone, and their tables are joined."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchscale.data.readers.advice import NothingSelectedError
from torchscale.data.readers.extract import matching_rows
from torchscale.data.readers.table import Column, RawTable
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError
from torchscale.series.splitting import SeriesReader, set_column_aside


def split_by_system(reader: SeriesReader) -> tuple[str, dict[str, SeriesReader]]:
    """Give the name of the column that labels the systems, and a reader of each one's rows."""
    options, name, unchosen = reader.options, "system", None
    where = dict(options.where)
    chosen = [where.pop(key) for key in ("system", str(reader.system)) if key in where]
    tables: dict[str, list[RawTable]] = defaultdict(list)
    for table in reader.take_tables():
        column = _find_labels(table, reader)
        name, labels = column.name or name, column.labels
        if (is_blank := labels == "").any():
            raise table.error(f"{column.title} names no system", int(is_blank.argmax()))
        try:
            keep = np.ones(len(table), bool)
            for wanted in chosen:
                keep &= matching_rows(table, column, wanted)
        except NothingSelectedError as error:
            unchosen = error
            continue
        table = table.having(set_column_aside(c) if c is column else c for c in table.every)
        for label in dict.fromkeys(labels[keep]):
            own = labels == label
            tables[label].append(table if own.all() else table.take(own))
    if not tables:
        raise InputError(str(unchosen or "no rows are left"))
    options = replace(options, where=where)
    return name, {label: reader.narrow(own, options) for label, own in tables.items()}


def _find_labels(table: RawTable, reader: SeriesReader) -> Column:
    if column := table.find(reader.system or ""):
        return column
    raise table.error(
        f"no such column as {reader.system!r} for system; {table.contents()}. To take the system "
        "from the path, add a pattern such as --name-pattern '{model}/L{L}/*.dat', and give "
        "--columns system=model"
    )


def join_systems(name: str, tables: Mapping[str, MeasuredTable]) -> MeasuredTable:
    """Put the systems' tables one below the other. Their rows are taken as independent."""
    blocks, start = [], 0
    for table in tables.values():
        blocks += [(start + rows, matrix) for rows, matrix in table.blocks]
        start += len(table.A)
    every = list(tables.values())
    labels, L, T, A, tau = (
        np.concatenate([getattr(table, column) for table in every])
        for column in ("labels", "L", "T", "A", "tau")
    )
    l_name, t_name, a_name = every[0].names
    if any(table.names[1] != t_name for table in every):
        t_name = "T"
    places = {f"{name} = {label}": table for label, table in tables.items()}
    return MeasuredTable(
        labels,
        L,
        T,
        A,
        tau,
        tuple(blocks),
        (l_name, t_name, a_name),
        tuple(dict.fromkeys(source for table in every for source in table.sources)),
        tuple(f"{place}: {note}" for place, table in places.items() for note in table.notes),
        tuple(
            type(warning)(f"{place}: {warning.message}")
            for place, table in places.items()
            for warning in table.warnings
        ),
        systems=np.repeat(list(tables), [len(table.A) for table in every]),
        system_name=name,
    )
