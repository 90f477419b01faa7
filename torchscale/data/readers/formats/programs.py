"""This module knows what sinter, qecsim, panqec and Carlo.jl mean by the files that they write."""

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers.column import Column, make_text_cells
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.table import RawTable

_QECSIM_SETTINGS = (
    "code",
    "n_k_d.2",
    "decoder",
    "error_model",
    "error_probability",
    "measurement_error_probability",
    "time_steps",
)


def apply_conventions(table: RawTable) -> RawTable:
    """Mark the roles and settings that the program which wrote a table uses, if it is known."""
    names = set(table.names)
    if {"shots", "errors", "json_metadata"} <= names:  # sinter
        roles = {"p": "T", "errors": "successes", "trials": "trials"}
        return _mark_as_counts(_expand_sinter(table), roles)
    if {"n_run", "n_fail", "error_probability"} <= names:  # qecsim
        table = table.with_columns(
            replace(c, is_setting=c.name in _QECSIM_SETTINGS) for c in table.columns
        )
        roles = {"n_k_d.2": "L", "error_probability": "T", "n_fail": "successes", "n_run": "trials"}
        return _mark_as_counts(table, roles)
    if {("results", "n_runs"), ("results", "n_fail")} <= {c.path for c in table.columns}:  # panqec
        control = "error_rate" if "error_rate" in names else "probability"
        roles = {"d": "L", control: "T", "n_fail": "successes", "n_runs": "trials"}
        return _mark_as_counts(table, roles)
    # Carlo.jl's description of its tempering chain tells no experiments apart.
    chain = [column for column in table.columns if "parallel_tempering" in column.path[:-1]]
    return table.with_columns(
        replace(c, is_minor=True, is_setting=False) if c in chain else c for c in table.columns
    )


def split_tempered_task(task: dict[str, Any], indexed: Collection[str]) -> list[dict[str, Any]]:
    """Make a task for each value of Carlo.jl's parallel tempering, along which all results run.

    Any other record gives no tasks. ``indexed`` has the names of which the user wants an item. An
    item of a vector is one of its components. An item of a scalar can only be one value of the
    chain,
    so such a task is not split either.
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

    def pick(index: int, node: Any) -> Any:
        """Return a node with item ``index`` in place of each list that runs along the chain."""
        if isinstance(node, dict):
            return {key: pick(index, value) for key, value in node.items()}
        return node[index] if isinstance(node, list) and len(node) == count else node

    tasks = []
    for index, value in enumerate(chain["values"]):
        parameters = {chain["parameter"]: value, "parallel_tempering": pick(index, chain)}
        tasks.append(
            task | {"parameters": task["parameters"] | parameters, "results": pick(index, results)}
        )
    return tasks


def count_panqec_outcomes(record: dict[str, Any]) -> dict[str, Any]:
    """Replace panqec's list of every run's outcome by counts. Any other record stays as it is."""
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


def _mark_as_counts(table: RawTable, roles: dict[str, str]) -> RawTable:
    """Record the role of the first column with each name, and that the rows are batches."""
    unclaimed = dict(roles)
    columns = [replace(column, usual=unclaimed.pop(column.name, "")) for column in table.columns]
    return table.with_columns(columns, is_batched=True)


def _expand_sinter(table: RawTable) -> RawTable:
    """Add a column for each key of ``json_metadata``, and ``trials``: the shots that were kept."""
    by_name = {column.name: column for column in reversed(table.columns)}
    records = [_parse_metadata(table, by_name["json_metadata"], row) for row in range(len(table))]
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_limits(table.source, columns=len(keys), cells=len(keys) * len(table))
    columns = [
        replace(c, is_setting=c.name == "decoder", is_minor=c.name in ("json_metadata", "discards"))
        for c in table.columns
    ]
    for key in keys:
        cells = make_text_cells(str(record.get(key, "")) for record in records)
        name = f"json_metadata.{key}" if key in (*by_name, "trials") else key
        columns.append(Column(cells, name, is_setting=True))
    discards = table.require_numbers(by_name["discards"]) if "discards" in by_name else 0
    columns.append(Column(table.require_numbers(by_name["shots"]) - discards, "trials"))
    variants = _number_variants(by_name)
    if max(variants, default=1) > 1:
        columns.append(Column(np.array(variants, float), "nth_strong_id"))
    return table.with_columns(columns).with_notes("sinter's format: trials are shots less discards")


def _parse_metadata(table: RawTable, column: Column, row: int) -> dict[str, Any]:
    """Return the JSON object in one row of a column, or {} if the cell holds other JSON."""
    try:
        record = json.loads(str(column.cells[row]))
    except (ValueError, RecursionError) as error:
        raise table.make_error(f"json_metadata is not valid JSON: {error}", row) from None
    return record if isinstance(record, dict) else {}


def _number_variants(by_name: dict[str, Column]) -> list[int]:
    """Number the strong ids, from 1, among sinter's rows with the same decoder and metadata.

    A changed circuit that is run again with the same metadata has a new id, and is another task.
    """
    if "strong_id" not in by_name:
        return []
    columns = [by_name[name].cells for name in ("decoder", "json_metadata") if name in by_name]
    numbers_by_task: dict[tuple[str, ...], dict[str, int]] = {}
    variants = []
    for *task, strong_id in zip(*columns, by_name["strong_id"].cells, strict=True):
        numbers = numbers_by_task.setdefault(tuple(str(cell).strip() for cell in task), {})
        variants.append(numbers.setdefault(str(strong_id).strip(), len(numbers) + 1))
    return variants
