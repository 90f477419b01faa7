"""Recognising a table of training runs, whose columns have names that no simulation uses."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Column, RawTable
from torchscale.data.rows import codes

BY_NAME = "a usual name in a table of training runs"
FROM_COMPUTE = "compute is taken to be 6 times the parameters times the tokens"

# Each pattern matches a whole name, without its case or its underscores.
_COUNT = "(?:n|num|numberof|total)?"
_PARAMETERS = f"{_COUNT}(?:model|active|nonembed(?:ding)?)?param(?:eter)?s?(?:count)?|modelsize"
_WIDTH = "width|dmodel|hidden(?:size|dim)?|nembd"
_TOKENS = f"{_COUNT}(?:train(?:ing)?)?(?:tokens?|examples)(?:seen|trained|count)?|data(?:set)?size"
_COMPUTE = "(?:total|train(?:ing)?)?(?:flops?|compute)|c"
_STEPS = f"{_COUNT}(?:global|train(?:ing)?)?(?:steps?|iter(?:ation)?s?|epochs?)"
_RATE, _BATCH = "lr|(?:peak|max)?learningrate", "batchsize|bs"
_LOSS, _HELD_OUT = ".*loss|loss/?(?:val|eval|test|train).*", "val|test"
# The candidates for L and for T, the best first.
_SIZES = (_PARAMETERS, "n", _WIDTH)
_LENGTHS = (_TOKENS, "d", _COMPUTE, _STEPS, _RATE, _BATCH)


def add_roles_of_training_runs(table: RawTable, options: ReadOptions) -> ReadOptions:
    """Add the roles L, T and A of a table of training runs to those that the user gave."""
    if not table.has_header or not _is_of_training_runs(table):
        return options
    given = {role: table.find(name) if name else None for role, name in options.columns.items()}
    free = [c for c in table.every if c.name and c.is_numeric and c not in given.values()]
    free = [c for c in free if c not in table.error_owners and not vocabulary.is_error(c.name)]
    size = given["L"] if "L" in given else _pick(free, _SIZES)
    length = given["T"] if "T" in given else _pick_length(free, size or _find_other_size(table))
    losses = [column for column in free if _matches(column, _LOSS)]
    losses = [column for column in losses if re.search(_HELD_OUT, column.stem)] or losses
    loss = losses[0] if len(losses) == 1 else None

    found = {"L": size, "T": length, "A": loss}
    columns = {role: table.handle(c) for role, c in found.items() if c and role not in given}
    reasons = dict.fromkeys(columns, BY_NAME)
    if "T" in columns and length and _matches(length, _COMPUTE):
        if size is None or _matches(size, _WIDTH):
            raise table.error(
                f"{length.title} gives the tokens only with a column of parameters; give them as a "
                "formula, such as --columns 'T=flops/(72*depth*width^2)'"
            )
        columns["T"], reasons["T"] = f"{_spell(length)}/(6*{_spell(size)})", FROM_COMPUTE
    if size and length and "set" not in given and "system" not in given:
        _check_one_recipe(table, size, length, free)
    return replace(options, columns=options.columns | columns, reasons=options.reasons | reasons)


def _is_of_training_runs(table: RawTable) -> bool:
    def has(*patterns: str) -> bool:
        return any(_matches(column, pattern) for column in table.every for pattern in patterns)

    if has(_PARAMETERS) and has(_LOSS, _TOKENS, "flops?"):
        return True
    # In physics too there are losses, such as that of photons, and they are scanned in T or p.
    scans = [column for column in table.columns if column.stem in vocabulary.CONTROL]
    is_scanned = any(column.varies for column in scans) and not has(_RATE, _TOKENS)
    return has(_LOSS) and has(*_LENGTHS) and not is_scanned


def _matches(column: Column, pattern: str) -> bool:
    return re.fullmatch(pattern, column.stem) is not None


def _pick(columns: Sequence[Column], patterns: Sequence[str]) -> Column | None:
    """Give the one column that has the best of the names; none if two have it."""
    for pattern in patterns:
        if found := [column for column in columns if _matches(column, pattern)]:
            return found[0] if len(found) == 1 else None
    return None


def _find_other_size(table: RawTable) -> Column | None:
    return next((column for column in table.every if column.stem in vocabulary.SIZE), None)


def _pick_length(columns: Sequence[Column], size: Column | None) -> Column | None:
    """Pick what was scanned at each size, or else whatever differs between the sizes."""
    varying = [column for column in columns if column.varies]
    scanned = [c for c in varying if size is None or _count(size, c) > _count(size)]
    return _pick(scanned, _LENGTHS) or _pick(varying, _LENGTHS) or _pick(columns, _LENGTHS)


def _count(*columns: Column) -> int:
    """Count the distinct combinations of the values of some columns."""
    return int(codes(*(np.nan_to_num(column.parsed.values) for column in columns)).max()) + 1


def _check_one_recipe(table: RawTable, size: Column, length: Column, free: list[Column]) -> None:
    """Refuse a sweep of a further setting, whose rows would pass for seeds of one run."""
    for column in free:
        is_setting = any(_matches(column, pattern) for pattern in (_TOKENS, "d", _RATE, _BATCH))
        if is_setting and _count(size, length, column) > _count(size, length):
            name = table.handle(column)
            raise advice.UnclearError(
                f"{table.source}: runs with the same {size.name} and {length.name} differ in "
                f"{column.title}, so they are no repeats of one run",
                [advice.where(name, column.labels[0])],
                f"Keep only the best run of each, or choose one value with --where {name}=VALUE",
            )


def _spell(column: Column) -> str:
    """Write a column as a formula names it."""
    return column.name if column.name.isidentifier() else f"${column.number}"
