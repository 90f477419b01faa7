"""This module reads text in which every number follows its name, as in ``L=8 T=2.2 U=0.61``."""

import re
from typing import Any

import numpy as np

from torchscale.data.readers.cells import PLUS_MINUS
from torchscale.data.readers.column import pick_evenly
from torchscale.data.readers.formats.nested_records import from_records
from torchscale.data.readers.formats.text_lines import Lines
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError

_VALUE = r"[-+]?(?:[\d.]|nan\b)[^\s,;|±]*"
# The groups are the name, the items of a list in brackets, and a single value.
_PAIR = re.compile(
    rf"([^\s\d=:,;.+-][^=:,;\t]{{0,40}}?)\s*[=:]\s*"
    rf"(?:\[([^][]*)\]|({_VALUE}(?: ?{PLUS_MINUS} ?{_VALUE})?)(?!,\d))"
)


def holds_pairs(texts: list[str]) -> bool:
    """Return whether most lines give their numbers names, and are no table between blanks.

    Lines like ``L = 8 T = 2.2`` that always have the same names do read as such a table.
    """
    sample = [" ".join(text[:10_000].split()) for text in (*pick_evenly(texts), *texts[-2:])]
    sample = [text for text in sample if re.search(r"\d", text)]
    fully_named = sum(not _has_nameless_number(text) for text in sample)
    if len(sample) < 2 or 2 * fully_named <= len(sample) or not _PAIR.search(sample[-1]):
        return False
    before, last = map(_PAIR.findall, sample[-2:])
    stand_apart = all(value and f" {value} " in f" {sample[-1]} " for _, _, value in last)
    have_same_names = [name for name, _, _ in before] == [name for name, _, _ in last]
    return not (stand_apart and have_same_names)


def _has_nameless_number(text: str) -> bool:
    return re.search(r"\d", _PAIR.sub("", text)) is not None


def from_pairs(lines: Lines, table: RawTable, options: ReadOptions) -> RawTable:
    """Make a table from lines of named values.

    A row may take several lines, and a name that comes again begins a new one. The new row keeps
    the values of the lines above that name's previous line, as those of an outer loop.
    """
    rows: dict[int, dict[str, Any]] = {}  # by the number of each row's last line
    in_force: list[dict[str, Any]] = []  # the values of each line that still holds
    for number, text in zip(lines.numbers, lines.texts, strict=True):
        pairs = _PAIR.findall(text)
        values = {name: value or items.replace(",", " ").split() for name, items, value in pairs}
        if len(values) < len(pairs) or _has_nameless_number(text):
            raise InputError(
                f"{table.describe_place()}, {table.unit} {number}: {text.strip()[:60]!r} does not "
                "give each number a name of its own, as in T = 2.2. Begin the line with # to leave "
                "it out"
            )
        repeated = [index for index, earlier in enumerate(in_force) if earlier.keys() & values]
        if repeated:
            del in_force[repeated[0] :]
        elif rows:
            rows.popitem()  # the row goes on, and is stored again below
        in_force.append(values)
        rows[number] = {name: value for line in in_force for name, value in line.items()}
        check_limits(table.source, columns=len(in_force))
    parsed = from_records(list(rows.values()), table.source, options)
    if len(parsed) > len(rows):  # lists gave further rows, which have no line of their own
        return parsed
    return table.with_columns(
        parsed.every, lines=np.array(list(rows)), comments=tuple(lines.comments), has_header=True
    )
