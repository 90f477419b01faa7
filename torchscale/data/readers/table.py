"""The form that every source takes before its columns get a meaning, and the limits on its size."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from torchscale.data.readers import cells, vocabulary
from torchscale.data.readers.cells import Numbers
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError, listing

# For one input, and far above real use, so that a wrong file fails quickly.
LIMITS = {
    "bytes": 256 * 2**20,
    "rows": 5_000_000,
    "columns": 2_000,
    "cells": 30_000_000,
    "numbers": 50_000_000,  # in arrays and in plain numeric text, which take 8 bytes each
    "bytes_of_JSON": 64 * 2**20,
    "levels_of_nesting": 32,
}
GUESSED, NAMED, GIVEN = range(3)
_LOOKED_AT = 2000  # rows, so that a long series costs no more than a short one
Items = TypeVar("Items", bound="Sequence[Any] | np.ndarray")


class NoRowsError(InputError):
    """A source holds no rows of numbers."""


class UnfinishedError(NoRowsError):
    """A source holds at most a header, as that of a run which has only begun does."""


class Decision(NamedTuple):
    """What was decided, as its option spells it, and why."""

    value: str
    reason: str


class Stated(NamedTuple):
    """A parameter that stands outside the columns, as in a path or a comment.

    Attributes:
        name: Its name; empty for a bare number.
        origin: Where it stands, for messages.
        steps: Pairs of a line and the text of the value that holds below it.
        certainty: Whether its meaning is GUESSED, NAMED by the source, or GIVEN by the user.
        is_size: Whether it is a candidate for L, and for nothing else.
        differs: Whether it takes several values among all the sources.
        fault: Why it cannot be given a role, if it cannot.
    """

    name: str = ""
    origin: str = ""
    steps: tuple[tuple[int, str], ...] = ()
    certainty: int = NAMED
    is_size: bool = False
    differs: bool = True
    fault: str = ""


@dataclass(frozen=True, eq=False)
class Column:
    """One column, and what its values say about it.

    Attributes:
        cells: Floats, or an object array of strings.
        number: Its place in the table, from 1.
        decimal: The decimal mark of the strings.
        path: The keys that lead to it in a nested source.
        usual: Its role in the program that wrote the source.
        is_minor: Whether it is used only when asked for, like the items of a vector.
        is_setting: Whether it is known to describe the experiment, so that its values must not mix.
        stated: Where it comes from, if it is none of the source's own columns.
    """

    cells: np.ndarray
    name: str = ""
    number: int = 0
    decimal: str = "."
    path: vocabulary.Keys = ()
    usual: str = ""
    is_minor: bool = False
    is_setting: bool = False
    stated: Stated = Stated()

    def take(self, rows: np.ndarray | slice) -> "Column":
        """The rows picked by a mask, by indices or by a slice."""
        return replace(self, cells=self.cells[rows])

    @cached_property
    def parsed(self) -> Numbers:
        """As numbers, with the bad cells marked."""
        return cells.parse_column(self.cells, self.decimal)

    @property
    def present(self) -> np.ndarray:
        """The finite numbers."""
        return self.parsed.values[np.isfinite(self.parsed.values)]

    @property
    def sample(self) -> np.ndarray:
        """Some numbers from all over it."""
        return spread(self.parsed.values, _LOOKED_AT)

    @property
    def labels(self) -> np.ndarray:
        """As strings, in which equal numbers are spelt alike."""
        values, _, bad = self.parsed
        distinct, inverse = np.unique(values, return_inverse=True)
        labels = make_text_cells(map(cells.spell_number, distinct))[inverse]
        labels[bad] = [cell.strip() for cell in self.cells[bad]]
        return labels

    @property
    def stem(self) -> str:
        """Its name as the vocabulary lists it."""
        return vocabulary.stem(self.name)

    @property
    def title(self) -> str:
        """What messages call it."""
        if self.stated.origin:
            shown = f"{self.name!r} " if self.name and not self.stated.is_size else ""
            return f"{shown}from {self.stated.origin}"
        if self.path or not self.number:
            return repr(self.name)
        return f"column {self.number}" + (f" ({self.name!r})" if self.name else "")

    @property
    def is_bookkeeping(self) -> bool:
        """Whether it is about the run, like a seed, rather than about the system."""
        return vocabulary.stem(self.name.rpartition(".")[2]) in vocabulary.BOOKKEEPING

    @property
    def is_text(self) -> bool:
        """Whether it holds labels, and not one number."""
        return bool(self.parsed.bad.any()) and not len(self.present)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it holds more numbers than text."""
        return len(self.present) > self.parsed.bad.sum()

    @property
    def is_empty(self) -> bool:
        """Whether it holds nothing at all."""
        return self.cells.dtype.kind != "f" and not any(cell.strip() for cell in self.cells)

    @cached_property
    def is_plus_minus(self) -> bool:
        """Whether it holds the ``+-`` between a value and its error."""
        return any(cells.is_plus_minus(str(cell)) for cell in self.cells[:1])

    @cached_property
    def varies(self) -> bool:
        """Whether it holds two different numbers."""
        values = self.present
        return bool(len(values) and values.min() < values.max())

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds numbers, all of them integers."""
        values = self.present
        return bool(len(values) and (values == values.round()).all())

    @cached_property
    def recurs(self) -> bool:
        """Whether it has two rows or more for each of its values, on average."""
        return not self.varies or 2 * len(np.unique(self.present)) <= len(self.cells)

    @property
    def is_counter(self) -> bool:
        """Whether it numbers the rows, or clocks them, in equal steps."""
        values = self.parsed.values[:_LOOKED_AT]
        steps = np.diff(values)
        is_even = len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all()
        return bool(is_even and (values % 1 == 0).all())

    @property
    def may_be_sizes(self) -> bool:
        """Whether its values are plausible as sizes. They need not be whole."""
        values = self.present
        if not len(values) or (values % 1 == 0).mean() > 0.75:  # a typo is reported later
            return True
        return bool(values.min() > 1) and self.recurs

    @property
    def may_be_sets(self) -> bool:
        """Whether it holds small whole numbers, each for several rows."""
        values = self.present
        return self.is_whole and 0 <= values.min() <= 1 and values.max() < len(values) / 3

    def is_scan(self, raw: bool = False) -> bool:
        """Whether it runs through a range as T does. Raw samples repeat each value."""
        values, head = self.sample, self.parsed.values[:_LOOKED_AT]
        distinct, period = len(np.unique(values)), len(np.unique(head))
        is_sorted = (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all()
        is_cyclic = 1 < period < len(head) and np.array_equal(head[period:], head[:-period])
        if raw:
            return bool((is_sorted and 1 < distinct <= len(values) / 2) or is_cyclic)
        numbers_rows = self.is_counter and head[0] in (0, 1)
        return bool(((is_sorted and distinct > 1) or is_cyclic) and not numbers_rows)

    def repeats(self, parameters: Iterable["Column"]) -> bool:
        """Whether it holds what one of these does, which names often round."""
        return any(np.allclose(self.sample, p.sample, rtol=5e-3, atol=0) for p in parameters)


@dataclass(frozen=True, eq=False)
class RawTable:
    """The columns of one file, sheet or object.

    Attributes:
        source: The name used in messages.
        lines: Each row's line in the source.
        every: Its own columns, and then its parameters.
        unit: What ``lines`` counts: "line", "row" or "record".
        comments: The line and text of each comment and title.
        hint: Words of a line that reads like a header but does not fit the columns.
        is_batched: Whether rows are batches of counts, to be summed where their settings agree.
        measured: What ``measure`` saved, if that is the source.
        listed_size: Its size, if a list of files gives it.
        form: What was decided in parsing it, by the name of the option.
        notes: How the source was understood.
    """

    source: str
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    every: tuple[Column, ...] = ()
    has_header: bool = False
    unit: str = "line"
    comments: tuple[tuple[int, str], ...] = ()
    hint: tuple[str, ...] = ()
    is_batched: bool = False
    measured: MeasuredTable | None = None
    listed_size: str = ""
    form: dict[str, Decision] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, number: int) -> Column:
        return self.every[number - 1]

    @cached_property
    def columns(self) -> list[Column]:
        """The source's own columns."""
        return [column for column in self.every if not column.stated.origin]

    @property
    def names(self) -> list[str]:
        """The names of those."""
        return [column.name for column in self.columns]

    @property
    def parameters(self) -> list[Column]:
        """What paths and comments state, other than the size."""
        return [c for c in self.every if c.stated.origin and not c.stated.is_size]

    @property
    def size(self) -> Column | None:
        """The size from a path or a comment."""
        return next((column for column in self.every if column.stated.is_size), None)

    @cached_property
    def error_owners(self) -> dict[Column, Column]:
        """For each column that is the error of another, that other."""
        exact: dict[str, Column] = {}
        folded: dict[str, Column] = {}
        # Of p and p_est, the error p_se belongs to the second.
        for column in sorted(self.columns, key=lambda column: not vocabulary.is_mean(column.name)):
            for spelling in vocabulary.list_spellings(column.name):
                exact.setdefault(spelling, column)
                folded.setdefault(spelling.casefold(), column)
        owners = {}
        for column in self.columns:
            names = sorted(vocabulary.list_error_owners(column.name))
            found = [exact[n] for n in names if n in exact]
            found += [folded[n.casefold()] for n in names if n.casefold() in folded]
            if column.number > 2 and self[column.number - 1].is_plus_minus:
                owners[column] = self[column.number - 2]
            elif found and found[0] is not column:
                owners[column] = found[0]
        return owners

    def having(self, columns: Iterable[Column], **changes: Any) -> "RawTable":
        """The same table with these columns, numbered in their order."""
        every = (c if c.number == n else replace(c, number=n) for n, c in enumerate(columns, 1))
        return replace(self, every=tuple(every), **changes)

    def take(self, rows: np.ndarray) -> "RawTable":
        """The rows picked by a mask or by indices."""
        return self.having((column.take(rows) for column in self.every), lines=self.lines[rows])

    def with_notes(self, *notes: str) -> "RawTable":
        """The same table with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def get_neighbour(self, column: Column, step: int = 1) -> Column | None:
        """The column that stands so many places to the right of one of its own."""
        is_inside = min(column.number, column.number + step) > 0
        is_own = max(column.number, column.number + step) <= len(self.columns)
        return self[column.number + step] if is_inside and is_own else None

    def handle(self, column: Column) -> str:
        """A column as ``--columns`` takes it, without any need for shell quotes."""
        name = column.name
        is_plain = name.replace(".", "_").isidentifier() and name.lower() not in ("none", "file")
        is_first = self.names.count(name) == (not column.stated.origin)
        return name if is_plain and is_first else str(column.number)

    def find(self, wanted: str | int) -> Column | None:
        """The column with this name, number or path."""
        text = str(wanted)
        for fold in (str, str.casefold) if isinstance(wanted, str) and wanted else ():
            for among in (self.columns, self.parameters):
                if found := [column for column in among if fold(column.name) == fold(text)]:
                    return self._only(found, text)
        if text.isdecimal():
            numbered = {str(c.number): c for c in (*self.columns, *self.parameters)}
            return numbered.get(text.lstrip("0"))
        found = [
            self.columns[i]
            for i in vocabulary.find_matching_paths([c.path for c in self.columns], text)
        ]
        found = found or [c for c in self.columns if vocabulary.is_mean_of(c.name, text)]
        return self._only(found, text) if found else None

    def _only(self, found: list[Column], wanted: str) -> Column:
        if len(found) > 1:
            raise self.error(
                f"{list_titles(found)} are all named {wanted!r}; give the number or the whole name"
            )
        return found[0]

    def require_numbers(self, column: Column) -> np.ndarray:
        """A column as numbers, NaN where missing. Any other text is an error."""
        values, _, bad = column.parsed
        if bad.any():
            row = int(bad.argmax())
            cause = cells.explain_bad_cell(column.cells[row], column.decimal)
            raise self.error(f"in {column.title}, {cause}", row)
        return values

    def error(self, cause: str, row: int | None = None) -> InputError:
        """An error that names the source and, for a row, its line."""
        return InputError(f"{self.place(row)}: {cause}")

    def place(self, row: int | None = None) -> str:
        """The source and, for a row, its line."""
        return self.source if row is None else f"{self.source}, {self.unit} {self.lines[row]}"

    def contents(self) -> str:
        """The columns, for a message that asks the user to choose."""
        if not self.has_header:
            return f"there are {len(self.columns)} columns and no header"
        ordered = sorted(self.columns, key=lambda column: column.is_minor)
        return "the columns are " + listing((repr(column.name) for column in ordered), most=30)


def check_limits(source: str, **counts: int) -> None:
    """Refuse a source that is past a limit."""
    for unit, count in counts.items():
        if count > LIMITS[unit]:
            unpacked = ", unpacked" if unit == "bytes" else ""
            raise InputError(
                f"{source}: too large: the limit is {LIMITS[unit]:,} {unit.replace('_', ' ')}"
                f"{unpacked}. Keep only the rows and columns that the fit needs"
            )


def make_text_cells(values: Iterable[str]) -> np.ndarray:
    """A column of text. Unlike numpy's own strings, one long cell does not widen all others."""
    return np.fromiter(values, object)


def list_titles(columns: Iterable[Column]) -> str:
    """Some columns, as messages call them."""
    return listing(column.title for column in columns)


def spread(items: Items, count: int = 40) -> Items:
    """About ``count`` items, evenly spaced."""
    return cast(Items, items[:: max(1, len(items) // count)])
