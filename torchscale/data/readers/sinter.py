"""The CSV of sinter, which counts logical errors in simulations of quantum codes."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.table import Table, strings


def expand_sinter(table: Table) -> Table:
    """Add a column for each key of ``json_metadata``, and ``trials``: the shots that were kept.

    Batches of one task are summed, as sinter does. Any other table is returned as it is.
    """
    names = table.names or []
    if not {"shots", "errors", "json_metadata"} <= set(names):
        return table
    table = _sum_batches(table, names)
    records = [_metadata(table, names.index("json_metadata"), row) for row in range(len(table))]
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_limits(table.source, columns=len(keys), cells=len(keys) * len(table))
    added = [strings(str(record.get(key, "")) for record in records) for key in keys]
    trials = table.numbers(names.index("shots"))
    if "discards" in names:
        trials = trials - table.numbers(names.index("discards"))
    settings = [i for i, name in enumerate(names) if name == "decoder"]
    settings += range(len(names), len(names) + len(keys))
    taken = {*names, "trials"}
    keys = [f"json_metadata.{key}" if key in taken else key for key in keys]
    return replace(
        table,
        names=[*names, *keys, "trials"],
        columns=[*table.columns, *added, trials],
        settings=tuple(settings),
    ).noting("sinter's format: trials are shots less discards")


def _sum_batches(table: Table, names: list[str]) -> Table:
    identity = [names.index(n) for n in ("strong_id", "decoder", "json_metadata") if n in names]
    first: dict[tuple[Any, ...], int] = {}
    tasks = zip(*(table.columns[index] for index in identity), strict=True)
    owner = np.array([first.setdefault(task, row) for row, task in enumerate(tasks)])
    if len(first) == len(table):
        return table
    columns = list(table.columns)
    for index in (names.index(name) for name in ("shots", "errors", "discards") if name in names):
        counts = table.numbers(index)
        if not (counts >= 0).all():  # one bad batch would spoil or vanish in the sum
            row = int(np.argmin(counts >= 0))
            raise table.error(f"{table.title(index)} must be a count, not {counts[row]:g}", row)
        columns[index] = np.bincount(owner, counts, len(table))
    summed = replace(table, columns=columns).take(np.array(list(first.values())))
    return summed.noting(f"summed {len(table)} batches into {len(summed)} tasks")


def _metadata(table: Table, index: int, row: int) -> dict[str, Any]:
    try:
        record = json.loads(str(table.columns[index][row]))
    except (ValueError, RecursionError) as error:
        raise table.error(f"json_metadata is not valid JSON: {error}", row) from None
    return record if isinstance(record, dict) else {}
