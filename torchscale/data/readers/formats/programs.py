"""What sinter, qecsim, panqec and Carlo.jl mean by what they write."""

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers.table import Column, RawTable, check_limits, make_text_cells

_QECSIM_SETTINGS = (
    "code n_k_d.2 decoder error_model error_probability measurement_error_probability time_steps"
)


def apply_conventions(table: RawTable) -> RawTable:
    """The table with the roles and settings of the program that wrote it, if that is known."""
    names = set(table.names)
    if {"shots", "errors", "json_metadata"} <= names:
        return _counting(_sinter(table), p="T", errors="successes", trials="trials")
    if {"n_run", "n_fail", "error_probability"} <= names:
        settings = _QECSIM_SETTINGS.split()
        table = table.having(replace(c, is_setting=c.name in settings) for c in table.columns)
        size = {"n_k_d.2": "L"}
        return _counting(table, **size, error_probability="T", n_fail="successes", n_run="trials")
    if {("results", "n_runs"), ("results", "n_fail")} <= {c.path for c in table.columns}:
        control = {"error_rate" if "error_rate" in names else "probability": "T"}
        return _counting(table, d="L", **control, n_fail="successes", n_runs="trials")
    chain = [c for c in table.columns if "parallel_tempering" in c.path[:-1]]
    return table.having(
        replace(c, is_minor=True, is_setting=False) if c in chain else c for c in table.columns
    )


def split_tempered_task(task: dict[str, Any], indexed: Collection[str]) -> list[dict[str, Any]]:
    """Make a task for each value of Carlo.jl's parallel tempering, along which all results run.

    ``indexed`` has the names of which the user wants an item. An item of a vector is one of its
    components. An item of a scalar can only be one value of the chain, so the task stays whole.
    """
    match task:
        case {
            "parameters": {"parallel_tempering": {"values": list(), "parameter": str()} as chain},
            "results": dict(results),
        }:
            count = len(chain["values"])
        case _:
            return []
    for name in results.keys() & indexed:
        match results[name]:
            case {"mean": [int() | float(), *_]}:
                return []

    def at(index: int, node: Any) -> Any:
        if isinstance(node, dict):
            return {key: at(index, value) for key, value in node.items()}
        return node[index] if isinstance(node, list) and len(node) == count else node

    tasks = []
    for index, value in enumerate(chain["values"]):
        own = {chain["parameter"]: value, "parallel_tempering": at(index, chain)}
        tasks.append(task | {"parameters": task["parameters"] | own, "results": at(index, results)})
    return tasks


def count_panqec_outcomes(record: dict[str, Any]) -> dict[str, Any]:
    """panqec lists the outcome of every run. Count them; leave any other record as it is."""
    results = record.get("results") if "inputs" in record else None
    outcomes = results.get("success") if isinstance(results, dict) else None
    if not isinstance(results, dict) or not isinstance(outcomes, list):
        return record
    successes = outcomes.count(True)
    if successes + outcomes.count(False) < len(outcomes):
        return record
    counts = {"n_runs": len(outcomes), "n_fail": len(outcomes) - successes, "n_success": successes}
    single = {key: value for key, value in results.items() if not isinstance(value, list)}
    return record | {"results": single | counts}


def _counting(table: RawTable, **roles: str) -> RawTable:
    """Rows are batches, and those with equal settings are one task."""
    columns = [replace(column, usual=roles.pop(column.name, "")) for column in table.columns]
    return table.having(columns, is_batched=True)


def _sinter(table: RawTable) -> RawTable:
    """Add a column for each key of ``json_metadata``, and ``trials``: the shots that were kept."""
    named = {column.name: column for column in reversed(table.columns)}
    records = [_metadata(table, named["json_metadata"], row) for row in range(len(table))]
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_limits(table.source, columns=len(keys), cells=len(keys) * len(table))
    columns = [
        replace(c, is_setting=c.name == "decoder", is_minor=c.name in ("json_metadata", "discards"))
        for c in table.columns
    ]
    for key in keys:
        cells = make_text_cells(str(record.get(key, "")) for record in records)
        name = f"json_metadata.{key}" if key in (*named, "trials") else key
        columns.append(Column(cells, name, is_setting=True))
    discards = table.require_numbers(named["discards"]) if "discards" in named else 0
    columns.append(Column(table.require_numbers(named["shots"]) - discards, "trials"))
    # A changed circuit, run again with the same metadata, is another task. Number such tasks.
    ids: dict[tuple[str, ...], dict[str, int]] = {}
    keyed = [named[key].cells for key in ("decoder", "json_metadata", "strong_id") if key in named]
    variants = []
    for *task, strong_id in zip(*keyed, strict=True) if "strong_id" in named else ():
        seen = ids.setdefault(tuple(str(cell).strip() for cell in task), {})
        variants.append(seen.setdefault(str(strong_id).strip(), len(seen) + 1))
    if max(variants, default=1) > 1:
        columns.append(Column(np.array(variants, float), "nth_strong_id"))
    return table.having(columns).with_notes("sinter's format: trials are shots less discards")


def _metadata(table: RawTable, column: Column, row: int) -> dict[str, Any]:
    try:
        record = json.loads(str(column.cells[row]))
    except (ValueError, RecursionError) as error:
        raise table.error(f"json_metadata is not valid JSON: {error}", row) from None
    return record if isinstance(record, dict) else {}
