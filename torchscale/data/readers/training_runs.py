"""This module recognises a table of training runs, and gives its columns their roles.

Such a table has names that no simulation uses. L is the number of parameters, T the length of the
training, and A the loss.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.column import Column
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable
from torchscale.data.rows import number_rows
from torchscale.data.training_names import (
    BATCH,
    COMPUTE,
    HELD_OUT,
    LOSS,
    PARAMETERS,
    PERPLEXITY,
    RATE,
    STEPS,
    TOKENS,
    WIDTH,
    is_named_as,
)

# These are the reasons that a layout records for the roles.
BY_NAME = "a usual name in a table of training runs"
FROM_COMPUTE = "compute is taken to be 6 times the parameters times the tokens"
FROM_PERPLEXITY = "a loss is the logarithm of a perplexity"
# For each reason that makes a role a formula, this holds the name of what the formula gives.
NAMES_OF_FORMULAS = {FROM_COMPUTE: "tokens", FROM_PERPLEXITY: "loss"}

# These are the candidates for L and for T, with the best first.
_SIZES = (PARAMETERS, "n", WIDTH)
_LENGTHS = (TOKENS, "d", COMPUTE, STEPS, RATE, BATCH)
_SIZE_IN_A_NAME = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?)([kKmMbB])(?![a-zA-Z\d])")  # as in gpt-70M
_FACTORS = {"k": 1e3, "m": 1e6, "b": 1e9}


def add_roles_of_training_runs(table: RawTable, options: ReadOptions) -> ReadOptions:
    """Add the roles L, T and A of a table of training runs to those that the user gave.

    For any other table the options are returned as they are.
    """
    if not table.has_header or not _is_of_training_runs(table):
        return options
    given = {role: table.find(name) if name else None for role, name in options.columns.items()}
    free = [c for c in table.every if c.name and c.is_numeric and c not in given.values()]
    free = [c for c in free if c not in table.error_owners and not vocabulary.is_error(c.name)]
    size = given["L"] if "L" in given else _pick_by_name(free, _SIZES)
    length = given["T"] if "T" in given else _pick_length(free, size or _find_other_size(table))
    loss = _pick_loss(free)

    picked = {"L": size, "T": length, "A": loss}
    columns = {
        role: table.spell_column(column)
        for role, column in picked.items()
        if column and role not in given
    }
    reasons = dict.fromkeys(columns, BY_NAME)
    if "T" in columns and length and _matches(length, COMPUTE):
        if size is None or _matches(size, WIDTH):
            raise table.make_error(
                f"{length.title} gives the tokens only with a column of parameters; give them as a "
                "formula, such as --columns 'T=flops/(72*depth*width^2)'"
            )
        columns["T"] = f"{_spell_in_formula(length)}/(6*{_spell_in_formula(size)})"
        reasons["T"] = FROM_COMPUTE
    if "A" in columns and loss and _matches(loss, PERPLEXITY):
        columns["A"] = f"log({_spell_in_formula(loss)})"
        reasons["A"] = FROM_PERPLEXITY
    if size and length and "set" not in given and "system" not in given:
        _check_one_recipe(table, size, length, free)
    return replace(options, columns=options.columns | columns, reasons=options.reasons | reasons)


def find_size_in_name(table: RawTable) -> str | None:
    """Return the number of parameters in the name of a training log: "70M" gives "70000000".

    The result is ``None`` if the name has no such number, or the table is no log of training.
    """
    match = _SIZE_IN_A_NAME.search(PurePath(table.source).name)
    if match is None or not table.has_header or not _is_of_training_runs(table):
        return None
    return f"{float(match[1]) * _FACTORS[match[2].lower()]:.0f}"


def mask_size_in_name(table: RawTable) -> str:
    """Return a file's name, with 0 for a size such as "70M" if the file is a log of training."""
    name = PurePath(table.source).name
    return _SIZE_IN_A_NAME.sub("0", name, count=1) if find_size_in_name(table) else name


def _is_of_training_runs(table: RawTable) -> bool:
    """Return whether the names of a table's columns show that its rows are training runs."""

    def has(*patterns: str) -> bool:
        return any(_matches(column, pattern) for column in table.every for pattern in patterns)

    if has(PARAMETERS) and has(LOSS, PERPLEXITY, TOKENS, "flops?"):
        return True
    # In physics too there are losses, such as that of photons, and they are scanned in T or p.
    scans = [column for column in table.columns if column.stem in vocabulary.CONTROL]
    is_scanned = any(column.varies for column in scans) and not has(RATE, TOKENS)
    return has(LOSS, PERPLEXITY) and has(*_LENGTHS) and not is_scanned


def _matches(column: Column, pattern: str) -> bool:
    return is_named_as(column.name, pattern)


def _pick_by_name(columns: Sequence[Column], patterns: Sequence[str]) -> Column | None:
    """Pick the column that matches the earliest pattern, or ``None`` if none does or two do."""
    for pattern in patterns:
        if matches := [column for column in columns if _matches(column, pattern)]:
            return matches[0] if len(matches) == 1 else None
    return None


def _pick_loss(columns: Sequence[Column]) -> Column | None:
    """Pick the one loss, or else the one perplexity. One on held-out data is preferred."""
    losses = [column for column in columns if _matches(column, LOSS)]
    if not losses:
        losses = [column for column in columns if _matches(column, PERPLEXITY)]
    held_out = [column for column in losses if re.search(HELD_OUT, column.stem)]
    losses = held_out or losses
    return losses[0] if len(losses) == 1 else None


def _find_other_size(table: RawTable) -> Column | None:
    """Find a column with a name that simulations give the size, such as L."""
    return next((column for column in table.every if column.stem in vocabulary.SIZE), None)


def _pick_length(columns: Sequence[Column], size: Column | None) -> Column | None:
    """Pick what was scanned at each size, or else whatever differs between the sizes."""
    varying = [column for column in columns if column.varies]
    scanned = [
        column
        for column in varying
        if size is None or _count_combinations(size, column) > _count_combinations(size)
    ]
    return (
        _pick_by_name(scanned, _LENGTHS)
        or _pick_by_name(varying, _LENGTHS)
        or _pick_by_name(columns, _LENGTHS)
    )


def _count_combinations(*columns: Column) -> int:
    """Count the distinct combinations of the values of some columns."""
    return int(number_rows(*(np.nan_to_num(column.parsed.values) for column in columns)).max()) + 1


def _check_one_recipe(table: RawTable, size: Column, length: Column, free: list[Column]) -> None:
    """Refuse a sweep of a further setting, whose rows would pass for seeds of one run."""
    for column in free:
        is_setting = any(_matches(column, pattern) for pattern in (TOKENS, "d", RATE, BATCH))
        if is_setting and _count_combinations(size, length, column) > _count_combinations(
            size, length
        ):
            name = table.spell_column(column)
            raise advice.UnclearError(
                f"{table.source}: runs with the same {size.name} and {length.name} differ in "
                f"{column.title}, so they are no repeats of one run",
                [advice.suggest_where(name, column.labels[0])],
                f"Keep only the best run of each, or choose one value with --where {name}=VALUE",
            )


def _spell_in_formula(column: Column) -> str:
    """Write a column as a formula names it."""
    return column.name if column.name.isidentifier() else f"${column.number}"
