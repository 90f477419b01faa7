"""Recognising a table of training runs, whose columns have names that no simulation uses."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Column, RawTable
from torchscale.data.rows import codes

BY_NAME = "a usual name in a table of training runs"
FROM_COMPUTE = "compute is taken to be 6 times the parameters times the tokens"
FROM_PERPLEXITY = "a loss is the logarithm of a perplexity"
# For each reason for which a role is a formula, the name of what that formula gives.
NAMES_OF_FORMULAS = {FROM_COMPUTE: "tokens", FROM_PERPLEXITY: "loss"}

# Each pattern matches a whole name, without its case or its underscores.
_GROUP = "(?:(?:train|trainer|training|model|config|data|throughput)/?)?"  # as in train/tokens
_COUNT = "(?:n|num|numberof|total)?"
_PARAMETERS = f"{_COUNT}(?:model|active|nonembed(?:ding)?)?param(?:eter)?s?(?:count)?|modelsize"
_WIDTH = "width|dmodel|hidden(?:size|dim)?|nembd"
_TOKENS = (
    f"{_COUNT}(?:train(?:ing)?|input)?(?:tokens?|examples)(?:seen|trained|count)?|data(?:set)?size"
)
_COMPUTE = "(?:total|train(?:ing)?)?(?:flops?|compute)|c"
_STEPS = f"{_COUNT}(?:global|train(?:ing)?)?(?:steps?|iter(?:ation)?s?|epochs?)"
_RATE, _BATCH = "lr|(?:peak|max)?learningrate", "batchsize|bs"
_LOSS, _HELD_OUT = ".*loss|loss/?(?:val|eval|test|train).*", "val|test"
_PERPLEXITY = ".*(?:perplexity|ppl)"
# The candidates for L and for T, the best first.
_SIZES = (_PARAMETERS, "n", _WIDTH)
_LENGTHS = (_TOKENS, "d", _COMPUTE, _STEPS, _RATE, _BATCH)
_SIZE_IN_A_NAME = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?)([kKmMbB])(?![a-zA-Z\d])")  # as in gpt-70M
_FACTORS = {"k": 1e3, "m": 1e6, "b": 1e9}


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
    losses = losses or [column for column in free if _matches(column, _PERPLEXITY)]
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
    if "A" in columns and loss and _matches(loss, _PERPLEXITY):
        columns["A"], reasons["A"] = f"log({_spell(loss)})", FROM_PERPLEXITY
    if size and length and "set" not in given and "system" not in given:
        _check_one_recipe(table, size, length, free)
    return replace(options, columns=options.columns | columns, reasons=options.reasons | reasons)


def find_size_in_name(table: RawTable) -> str | None:
    """Give the parameters in the name of a log of training, as "70M" gives 70000000."""
    match = _SIZE_IN_A_NAME.search(PurePath(table.source).name)
    if match is None or not table.has_header or not _is_of_training_runs(table):
        return None
    return f"{float(match[1]) * _FACTORS[match[2].lower()]:.0f}"


def mask_size_in_name(table: RawTable) -> str:
    """Give a file's name, with 0 for a size such as "70M" if the file is a log of training."""
    name = PurePath(table.source).name
    return _SIZE_IN_A_NAME.sub("0", name, count=1) if find_size_in_name(table) else name


def is_tuned_setting(name: str) -> bool:
    """Say whether a column is named as a learning rate or a batch size."""
    return any(_is_named(name, pattern) for pattern in (_RATE, _BATCH))


def doubt_usual_compute(size_name: str, length_name: str) -> str | None:
    """Say why 6 N D is not the cost of a run, if the names of N and D show that."""
    if _is_named(length_name, _STEPS):
        return f"{length_name} counts steps and not tokens"
    if _is_named(size_name, _WIDTH):
        return f"{size_name} is a width and not a count of parameters"
    return None


def _is_of_training_runs(table: RawTable) -> bool:
    def has(*patterns: str) -> bool:
        return any(_matches(column, pattern) for column in table.every for pattern in patterns)

    if has(_PARAMETERS) and has(_LOSS, _PERPLEXITY, _TOKENS, "flops?"):
        return True
    # In physics too there are losses, such as that of photons, and they are scanned in T or p.
    scans = [column for column in table.columns if column.stem in vocabulary.CONTROL]
    is_scanned = any(column.varies for column in scans) and not has(_RATE, _TOKENS)
    return has(_LOSS, _PERPLEXITY) and has(*_LENGTHS) and not is_scanned


def _matches(column: Column, pattern: str) -> bool:
    return _is_named(column.name, pattern)


def _is_named(name: str, pattern: str) -> bool:
    return re.fullmatch(f"{_GROUP}(?:{pattern})", vocabulary.stem(name)) is not None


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
                [advice.suggest_where(name, column.labels[0])],
                f"Keep only the best run of each, or choose one value with --where {name}=VALUE",
            )


def _spell(column: Column) -> str:
    """Write a column as a formula names it."""
    return column.name if column.name.isidentifier() else f"${column.number}"
