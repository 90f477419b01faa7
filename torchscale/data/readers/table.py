"""The form that every source takes before its columns get a meaning."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from torchscale.data.readers import cells
from torchscale.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one file, sheet or object.

    Attributes:
        source: The name used in messages.
        columns: Arrays of floats, or object arrays of strings.
        lines: Each row's line in the source.
        names: The header, or ``None``.
        unit: What ``lines`` counts: "line" or "row".
        decimal: The decimal mark of the strings.
        comments: The line and text of each comment and title.
        hint: Words of a line that reads like a header but does not fit the columns.
        settings: Columns known to describe the experiment, whose values must not be mixed.
        notes: How the source was understood.
    """

    source: str
    columns: list[np.ndarray]
    lines: np.ndarray
    names: list[str] | None = None
    unit: str = "line"
    decimal: str = "."
    comments: tuple[tuple[int, str], ...] = ()
    hint: tuple[str, ...] = ()
    settings: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    _parsed: dict[int, cells.Numbers] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def indices(self) -> range:
        """The positions of the columns."""
        return range(len(self.columns))

    def take(self, rows: np.ndarray) -> "Table":
        """The rows picked by a mask or by indices."""
        columns = [column[rows] for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def noting(self, *notes: str) -> "Table":
        """The same table with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def name(self, index: int) -> str:
        """A column's name; empty if it has none."""
        return self.names[index] if self.names else ""

    def title(self, index: int) -> str:
        """A column as messages call it."""
        return f"column {index + 1}" + (f" ({self.name(index)!r})" if self.name(index) else "")

    def handle(self, index: int) -> str:
        """A column as ``--columns`` takes it, without any need for shell quotes."""
        name = self.name(index)
        unique = name.isidentifier() and (self.names or []).count(name) == 1
        return name if unique else str(index + 1)

    def find(self, wanted: str | int) -> int | None:
        """The column with this name or 1-based number."""
        for fold in (str, str.casefold) if isinstance(wanted, str) else ():
            found = [i for i in self.indices if fold(self.name(i)) == fold(str(wanted))]
            if len(found) > 1:
                numbers = listing(str(i + 1) for i in found)
                raise self.error(f"columns {numbers} are all named {wanted!r}; give the number")
            if found:
                return found[0]
        text = str(wanted)
        is_position = text.isdecimal() and len(text) < 10 and int(text) - 1 in self.indices
        return int(text) - 1 if is_position else None

    def parsed(self, index: int) -> cells.Numbers:
        """A column as numbers, with its bad cells marked."""
        if index not in self._parsed:
            self._parsed[index] = cells.parse_column(self.columns[index], self.decimal)
        return self._parsed[index]

    def numbers(self, index: int) -> np.ndarray:
        """A column as numbers, NaN where missing. Any other text is an error."""
        values, _, bad = self.parsed(index)
        if bad.any():
            row = int(bad.argmax())
            cause = cells.why_not_a_number(self.columns[index][row], self.decimal)
            raise self.error(f"in {self.title(index)}, {cause}", row)
        return values

    def present(self, index: int) -> np.ndarray:
        """The finite numbers of a column."""
        values = self.parsed(index).values
        return values[np.isfinite(values)]

    def labels(self, index: int) -> np.ndarray:
        """A column as strings, in which equal numbers are spelt alike."""
        values, _, bad = self.parsed(index)
        distinct, inverse = np.unique(values, return_inverse=True)
        labels = np.array([cells.number_text(value) for value in distinct], object)[inverse]
        labels[bad] = [cell.strip() for cell in self.columns[index][bad]]
        return labels

    def is_numeric(self, index: int) -> bool:
        """Whether a column holds more numbers than text."""
        return len(self.present(index)) > self.parsed(index).bad.sum()

    def is_empty(self, index: int) -> bool:
        """Whether a column holds nothing at all."""
        column = self.columns[index]
        return column.dtype.kind != "f" and not any(cell.strip() for cell in column)

    def is_plus_minus(self, index: int) -> bool:
        """Whether a column holds the ``+-`` between a value and its error."""
        return index in self.indices and cells.is_plus_minus(str(self.columns[index][0]))

    def varies(self, index: int) -> bool:
        """Whether a column holds two different numbers."""
        values = self.present(index)
        return bool(len(values) and values.min() < values.max())

    def is_whole(self, index: int) -> bool:
        """Whether a column holds numbers, all of them integers."""
        values = self.present(index)
        return bool(len(values) and (values == values.round()).all())

    def error(self, cause: str, row: int | None = None) -> InputError:
        """An error that names the source and, for a row, its line."""
        place = "" if row is None else f", {self.unit} {self.lines[row]}"
        return InputError(f"{self.source}{place}: {cause}")

    def layout(self) -> str:
        """The columns, for a message that asks the user to choose."""
        if self.names is None:
            return f"there are {len(self.columns)} columns and no header"
        return "the columns are " + listing((repr(name) for name in self.names), most=30)


def strings(values: Iterable[str]) -> np.ndarray:
    """A column of text. Unlike numpy's own strings, one long cell does not widen all others."""
    return np.fromiter(values, object)


def listing(items: Iterable[str], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    every = list(items)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest
