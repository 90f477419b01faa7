"""This module defines ``RawTable``, the form of every source before its columns get roles."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchscale.data.readers import cells, vocabulary
from torchscale.data.readers.column import Column, list_titles
from torchscale.data.readers.nested_names import find_matching_paths
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError, list_briefly


class NoRowsError(InputError):
    """A source holds no rows of numbers."""


class UnfinishedError(NoRowsError):
    """A source holds at most a header, as that of a run which has only begun does."""


class Decision(NamedTuple):
    """A Decision records one choice about how a source is read.

    Attributes:
        value: What was chosen, spelt as the option for it would take it.
        reason: Why it was chosen, in words for the user.
    """

    value: str
    reason: str


@dataclass(frozen=True, eq=False)
class RawTable:
    """A RawTable holds the columns of one file, sheet or object, before they have roles.

    ``table[n]`` is the column with the number n, counted from 1.

    Attributes:
        source: The name used in messages.
        lines: Each row's line in the source.
        every: The source's own columns, followed by those for the parameters that its path and its
            comments state.
        has_header: Whether the source names its columns.
        unit: What ``lines`` counts: "line", "row" or "record".
        comments: The line and text of each comment and title.
        unfitting_header: The words of a line that reads like a header but does not fit the columns.
        is_batched: Whether rows are batches of counts, to be summed where their settings agree.
        measured: The table that ``measure`` saved, if that is the source.
        listed_size: The size L of all rows, if a list of files gives it.
        form: The decisions that were made in parsing it, by the name of the option for each.
        notes: How the source was understood.
    """

    source: str
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    every: tuple[Column, ...] = ()
    has_header: bool = False
    unit: str = "line"
    comments: tuple[tuple[int, str], ...] = ()
    unfitting_header: tuple[str, ...] = ()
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
        """Return the source's own columns, without those from its path or its comments."""
        return [column for column in self.every if not column.stated.origin]

    @property
    def names(self) -> list[str]:
        """Return the names of the source's own columns."""
        return [column.name for column in self.columns]

    @property
    def parameters(self) -> list[Column]:
        """Return the columns that the path and the comments state, other than the size."""
        return [c for c in self.every if c.stated.origin and not c.stated.is_size]

    @property
    def size(self) -> Column | None:
        """Return the column of sizes that the path or a comment states, if there is one."""
        return next((column for column in self.every if column.stated.is_size), None)

    @cached_property
    def error_owners(self) -> dict[Column, Column]:
        """Return a map from each column that is the error of another to that other column.

        The names tell, as in ``U`` and ``U_err``, or a ``+-`` that stands between the two.
        """
        by_spelling: dict[str, Column] = {}
        by_folded_spelling: dict[str, Column] = {}
        # Of p and p_est, the error p_se belongs to the second, so means come first.
        for column in sorted(self.columns, key=lambda column: not vocabulary.is_mean(column.name)):
            for spelling in vocabulary.list_spellings(column.name):
                by_spelling.setdefault(spelling, column)
                by_folded_spelling.setdefault(spelling.casefold(), column)
        owners = {}
        for column in self.columns:
            names = sorted(vocabulary.list_error_owners(column.name))
            folded_names = [name.casefold() for name in names]
            candidates = [by_spelling[name] for name in names if name in by_spelling]
            candidates += [by_folded_spelling[n] for n in folded_names if n in by_folded_spelling]
            if column.number > 2 and self[column.number - 1].is_plus_minus:
                owners[column] = self[column.number - 2]
            elif candidates and candidates[0] is not column:
                owners[column] = candidates[0]
        return owners

    def with_columns(self, columns: Iterable[Column], **changes: Any) -> "RawTable":
        """Return a copy with these columns, numbered in their order, and any other changes."""
        # Columns are compared by identity, so one whose number is right must not be copied.
        numbered = tuple(
            column if column.number == number else replace(column, number=number)
            for number, column in enumerate(columns, 1)
        )
        return replace(self, every=numbered, **changes)

    def take(self, rows: np.ndarray) -> "RawTable":
        """Return a table of the rows that a mask or some indices pick."""
        return self.with_columns(
            (column.take(rows) for column in self.every), lines=self.lines[rows]
        )

    def with_notes(self, *notes: str) -> "RawTable":
        """Return a copy of the table with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def get_neighbour(self, column: Column, step: int = 1) -> Column | None:
        """Return the column ``step`` places right of another, if both are the source's own."""
        own_numbers = range(1, len(self.columns) + 1)
        if column.number in own_numbers and column.number + step in own_numbers:
            return self[column.number + step]
        return None

    def spell_column(self, column: Column) -> str:
        """Return a column as ``--columns`` takes it without shell quotes: by name, or by number."""
        name = column.name
        is_plain = name.replace(".", "_").isidentifier() and name.lower() not in ("none", "file")
        # A parameter is not among ``names``, and any column with its name would hide it.
        is_unique = self.names.count(name) == (0 if column.stated.origin else 1)
        return name if is_plain and is_unique else str(column.number)

    def find(self, wanted: str | int) -> Column | None:
        """Find the column with a name, a number or a path of keys. Two such are an error.

        A name comes first, in its exact case and then in any. As a last resort, "U" finds "U_mean".
        """
        text = str(wanted)
        if isinstance(wanted, str) and wanted:
            for fold in (str, str.casefold):
                for columns in (self.columns, self.parameters):
                    matches = [column for column in columns if fold(column.name) == fold(text)]
                    if matches:
                        return self._require_one(matches, text)
        if text.isdecimal():
            numbered = {str(column.number): column for column in (*self.columns, *self.parameters)}
            return numbered.get(text.lstrip("0"))
        paths = [column.path for column in self.columns]
        matches = [self.columns[index] for index in find_matching_paths(paths, text)]
        if not matches:
            matches = [c for c in self.columns if vocabulary.is_mean_of(c.name, text)]
        return self._require_one(matches, text) if matches else None

    def _require_one(self, matches: list[Column], wanted: str) -> Column:
        """Return the only column that matches what the user asked for, and refuse several."""
        if len(matches) > 1:
            raise self.make_error(
                f"{list_titles(matches)} are all named {wanted!r}; give the number or the whole "
                "name"
            )
        return matches[0]

    def require_numbers(self, column: Column) -> np.ndarray:
        """Return a column's numbers, with NaN where one is missing. Any other text is an error."""
        values, _, bad = column.parsed
        if bad.any():
            row = int(bad.argmax())
            cause = cells.explain_bad_cell(column.cells[row], column.decimal)
            raise self.make_error(f"in {column.title}, {cause}", row)
        return values

    def make_error(self, cause: str, row: int | None = None) -> InputError:
        """Make an error whose message names the source and, if a row is given, its line."""
        return InputError(f"{self.describe_place(row)}: {cause}")

    def describe_place(self, row: int | None = None) -> str:
        """Return the name of the source and, if a row is given, its line."""
        return self.source if row is None else f"{self.source}, {self.unit} {self.lines[row]}"

    def describe_columns(self) -> str:
        """Describe the columns, for a message that asks the user to choose among them."""
        if not self.has_header:
            return f"there are {len(self.columns)} columns and no header"
        ordered = sorted(self.columns, key=lambda column: column.is_minor)
        return "the columns are " + list_briefly((repr(column.name) for column in ordered), most=30)
