"""Sizes that stand outside the columns: in a file's name, its folder's name or a comment."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchscale.data.readers.table import Table

_NUMBER = r"(\d+(?:\.\d+)?)"
_IN_NAME = re.compile(rf"(?:(?<![A-Z])L|(?<![A-Za-z])(?i:lx?|size))[=_ -]?{_NUMBER}")
_LIKELY_IN_NAME = (
    re.compile(r"(?<![\d.])(\d+)(?:x\1)+(?!\d)"),
    re.compile(rf"(?<![A-Za-z])[NnDd][=_-]?{_NUMBER}"),
)
_IN_COMMENT = re.compile(
    rf"(?:(?<![\w/^*])(?:Lx?\s*[=:]?|(?<!bin )(?<!step )(?<!sample )(?i:size)\s*[=:]))\s*{_NUMBER}"
    r"(\s*(?:,|-|\.\.+|to|and)?\s*\b\d+\s*(?:,|$))?"
)
_LIKELY_IN_COMMENT = re.compile(rf"(?<![\w/^*])[Nnd]\s*[=:]\s*{_NUMBER}()")
_COUNTER = re.compile(r"(?i)(?:run|seed|part|job|rep|sample|batch|set|sheet|file|v)[\W_]*$")


@dataclass(frozen=True)
class OuterSize:
    """A size found outside the columns.

    Attributes:
        origin: Where, for the notes.
        steps: Pairs of a line and the size that holds below it.
        explicit: Whether it was called L or size, rather than being just a number.
        conflict: Why it cannot be used, if two places disagree.
    """

    origin: str
    steps: tuple[tuple[int, float], ...]
    explicit: bool = True
    conflict: str = ""

    def values(self, table: Table) -> np.ndarray:
        """The size of each row."""
        if self.conflict:
            raise table.error(self.conflict)
        lines, sizes = np.array(self.steps).T
        block = np.searchsorted(lines, table.lines) - 1
        if block.min() < 0:
            raise table.error("no comment such as '# L = 16' gives the size of this block", 0)
        return sizes[block]


def outer_sizes(tables: Sequence[Table]) -> list[OuterSize | None]:
    """The size of each table, where one can be found."""
    found = [_explicit(table) for table in tables]
    if missing := [i for i, size in enumerate(found) if size is None]:
        for i, size in zip(missing, _likely([tables[i] for i in missing]), strict=False):
            found[i] = size
    if len({value for size in found if size for _, value in size.steps}) == 1:
        # One size is no data set, so it more likely belongs to a name like "up_to_L64".
        return [size and replace(size, explicit=False) for size in found]
    return found


def name_parts(source: str) -> list[str]:
    """The sheet or group if there is one, the file name without extensions, and two folders."""
    match = re.fullmatch(r"(.*\.\w+)\[(.*)\]", source)
    path = Path(os.path.normpath(Path(match[1] if match else source).absolute()))
    stem = re.sub(r"(?:\.(?:[A-Za-z]+|h5|hdf5|bz2))+$", "", path.name)
    return [*([match[2]] if match else []), stem, path.parent.name, path.parent.parent.name]


def without_size(name: str, size: float) -> str:
    """A name with ``*`` in place of a size."""
    return re.sub(_NUMBER, lambda match: "*" if float(match[0]) == size else match[0], name)


def _explicit(table: Table) -> OuterSize | None:
    steps = _comment_steps(table, _IN_COMMENT)
    for part in name_parts(table.source)[:-2]:
        if len(sizes := {float(size) for size in _IN_NAME.findall(part)}) == 1:
            size = sizes.pop()
            stated = {value for _, value in steps}
            if len(stated) > 1:
                break
            conflict = ""
            if stated - {size}:
                conflict = (
                    f"the name says L = {size:g}, but the comment in {table.unit} {steps[0][0]} "
                    f"says L = {steps[0][1]:g}. Correct one of them"
                )
            return OuterSize("the name", ((-1, size),), conflict=conflict)
    return OuterSize("the comments", steps) if steps else None


def _comment_steps(table: Table, pattern: re.Pattern[str]) -> tuple[tuple[int, float], ...]:
    """The comments that give one size; those that list several say nothing about a row."""
    steps = []
    for line, text in table.comments:
        found = pattern.findall(text[:1000])
        if len({float(size) for size, _ in found}) == 1 and not any(more for _, more in found):
            steps.append((line, float(found[0][0])))
    if len(steps) == 1 and steps[0][0] > table.lines[-1]:
        return ((-1, steps[0][1]),)
    return tuple(steps)


def _likely(tables: list[Table]) -> list[OuterSize]:
    """Sizes that only count as such because they change from one file or block to the next."""
    parts = [name_parts(table.source) for table in tables]
    folders = [_IN_NAME.findall(names[-2]) or _IN_NAME.findall(names[-1]) for names in parts]
    if all(len(found) == 1 for found in folders) and len({found[0] for found in folders}) > 1:
        return [OuterSize("the folder name", ((-1, float(found[0])),)) for found in folders]
    steps = [_comment_steps(table, _LIKELY_IN_COMMENT) for table in tables]
    if all(steps) and len({size for found in steps for _, size in found}) > 1:
        return [OuterSize("N or d in the comments", found, explicit=False) for found in steps]
    for names in zip(*parts, strict=False):
        if sizes := _changing_number(names):
            origin = "the number that changes among the names"
            return [OuterSize(origin, ((-1, size),), explicit=False) for size in sizes]
    return []


def _changing_number(names: Sequence[str]) -> list[float]:
    candidates = []
    for pattern in _LIKELY_IN_NAME:
        found = [pattern.findall(name) for name in names]
        if all(len(numbers) == 1 for numbers in found):
            candidates.append([float(numbers[0]) for numbers in found])
    if not any(len(set(numbers)) > 1 for numbers in candidates):
        matches = [
            [m[0] for m in re.finditer(_NUMBER, name) if not _COUNTER.search(name[: m.start()])]
            for name in names
        ]
        if len(set(map(len, matches))) == 1:
            candidates = [list(map(float, numbers)) for numbers in zip(*matches, strict=True)]
    changing = [numbers for numbers in candidates if len(set(numbers)) > 1]
    # Numbers that start at 0 or 1 count files, and fractions are couplings.
    if len(changing) == 1 and min(changing[0]) > 1 and all(n.is_integer() for n in changing[0]):
        return changing[0]
    return []
