"""This module defines ``Column``, one column of a source, with the clues that its values give."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from torchscale.data.readers import cells, vocabulary
from torchscale.data.readers.cells import Numbers
from torchscale.data.readers.nested_names import Keys
from torchscale.errors import list_briefly

# These say, in rising order, how certain the meaning of a stated parameter is.
GUESSED, NAMED, GIVEN = range(3)
_MOST_INSPECTED = 2000  # clues use so many rows, so a long series costs no more than a short one
Items = TypeVar("Items", bound="Sequence[Any] | np.ndarray")


class Stated(NamedTuple):
    """A Stated describes a parameter that stands outside the columns, as in a path or a comment.

    Attributes:
        name: Its name; empty for a bare number.
        origin: Where it stands, for messages. It is empty for one of the source's own columns.
        steps: Pairs of a line and the text of the value that holds below that line.
        certainty: Whether its meaning is GUESSED, NAMED by the source, or GIVEN by the user.
        is_size: Whether it is a candidate for L, and for nothing else.
        differs: Whether it takes several values among all the sources.
        fault: Why it cannot be given a role; empty if it can.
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
    """A Column holds the cells of one column, and tells what its values suggest about its role.

    Columns are compared and hashed by identity.

    Attributes:
        cells: Floats, or an object array of strings.
        name: Its name in the header; empty if it has none.
        number: Its place in the table, from 1.
        decimal: The decimal mark of the strings.
        path: The keys that lead to it in a nested source.
        usual: The role that it has in the program that wrote the source; empty if that is unknown.
        is_minor: Whether it is used only when asked for, like the items of a vector.
        is_setting: Whether it is known to describe the experiment, so that its values must not mix.
        gives_h: Whether the user made h from this column alone, so that it is no candidate for T.
        stated: Where it comes from, if it is none of the source's own columns.
    """

    cells: np.ndarray
    name: str = ""
    number: int = 0
    decimal: str = "."
    path: Keys = ()
    usual: str = ""
    is_minor: bool = False
    is_setting: bool = False
    gives_h: bool = False
    stated: Stated = Stated()

    def take(self, rows: np.ndarray | slice) -> "Column":
        """Return a column of the rows that a mask, some indices or a slice pick."""
        return replace(self, cells=self.cells[rows])

    @cached_property
    def parsed(self) -> Numbers:
        """Return the cells as numbers, with a mask of those that hold other text."""
        return cells.parse_column(self.cells, self.decimal)

    @property
    def present(self) -> np.ndarray:
        """Return the finite numbers, without the cells that are missing or hold text."""
        return self.parsed.values[np.isfinite(self.parsed.values)]

    @property
    def sample(self) -> np.ndarray:
        """Return a few thousand numbers at most, taken evenly from the whole column."""
        return pick_evenly(self.parsed.values, _MOST_INSPECTED)

    @property
    def labels(self) -> np.ndarray:
        """Return the cells as strings, in which equal numbers are spelt alike."""
        values, _, bad = self.parsed
        distinct, inverse = np.unique(values, return_inverse=True)
        labels = make_text_cells(map(cells.spell_number, distinct))[inverse]
        labels[bad] = [cell.strip() for cell in self.cells[bad]]
        return labels

    @property
    def stem(self) -> str:
        """Return the name in the form in which ``vocabulary`` lists names."""
        return vocabulary.stem(self.name)

    @property
    def title(self) -> str:
        """Return the words by which messages refer to the column."""
        if self.stated.origin:
            if self.name and not self.stated.is_size:
                return f"{self.name!r} from {self.stated.origin}"
            return f"from {self.stated.origin}"
        if self.path or not self.number:
            return repr(self.name)
        return f"column {self.number} ({self.name!r})" if self.name else f"column {self.number}"

    @property
    def is_bookkeeping(self) -> bool:
        """Return whether the column describes the run, as a seed does, and not the system."""
        return vocabulary.stem(self.name.rpartition(".")[2]) in vocabulary.BOOKKEEPING

    @property
    def is_text(self) -> bool:
        """Return whether the column holds labels, and not a single number."""
        return bool(self.parsed.bad.any()) and not len(self.present)

    @cached_property
    def is_numeric(self) -> bool:
        """Return whether the column holds more numbers than text."""
        return len(self.present) > self.parsed.bad.sum()

    @property
    def is_empty(self) -> bool:
        """Return whether every cell is blank."""
        return self.cells.dtype.kind != "f" and not any(cell.strip() for cell in self.cells)

    @cached_property
    def is_plus_minus(self) -> bool:
        """Return whether the column holds the ``+-`` between a value and its error."""
        return any(cells.is_plus_minus(str(cell)) for cell in self.cells[:1])

    @cached_property
    def varies(self) -> bool:
        """Return whether the column holds two different numbers."""
        values = self.present
        return bool(len(values) and values.min() < values.max())

    @cached_property
    def is_whole(self) -> bool:
        """Return whether the column holds numbers, and all of them are integers."""
        values = self.present
        return bool(len(values) and (values == values.round()).all())

    @cached_property
    def recurs(self) -> bool:
        """Return whether the column is constant, or has two rows or more a value on average."""
        return not self.varies or 2 * len(np.unique(self.present)) <= len(self.cells)

    @property
    def is_counter(self) -> bool:
        """Return whether the values are whole and rise in equal steps, as row numbers do."""
        values = self.parsed.values[:_MOST_INSPECTED]
        steps = np.diff(values)
        is_even = len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all()
        return bool(is_even and (values % 1 == 0).all())

    @property
    def may_be_sizes(self) -> bool:
        """Return whether the values are plausible as sizes. They need not be whole."""
        values = self.present
        if not len(values) or (values % 1 == 0).mean() > 0.75:  # a typo is reported later
            return True
        return bool(values.min() > 1) and self.recurs

    @property
    def may_be_sets(self) -> bool:
        """Return whether the values are small whole numbers from 0 or 1, each in several rows."""
        values = self.present
        return self.is_whole and 0 <= values.min() <= 1 and values.max() < len(values) / 3

    def is_scan(self, raw: bool = False) -> bool:
        """Return whether the values run through a range as T does, in order or in cycles.

        If the rows are ``raw`` samples, each value must occur several times.
        """
        values = self.sample
        distinct = len(np.unique(values))
        is_sorted = (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all()
        head = self.parsed.values[:_MOST_INSPECTED]
        period = len(np.unique(head))
        is_cyclic = 1 < period < len(head) and np.array_equal(head[period:], head[:-period])
        if raw:
            return bool((is_sorted and 1 < distinct <= len(values) / 2) or is_cyclic)
        is_row_number = self.is_counter and head[0] in (0, 1)
        return bool(((is_sorted and distinct > 1) or is_cyclic) and not is_row_number)

    def repeats(self, parameters: Iterable["Column"]) -> bool:
        """Return whether the column equals one of these parameters, but for a path's rounding."""
        return any(np.allclose(self.sample, p.sample, rtol=5e-3, atol=0) for p in parameters)


def make_text_cells(values: Iterable[str]) -> np.ndarray:
    """Make an object array of strings. In NumPy's own strings, one long cell would widen all."""
    return np.fromiter(values, object)


def list_titles(columns: Iterable[Column]) -> str:
    """Return the titles of some columns as one phrase for a message."""
    return list_briefly(column.title for column in columns)


def pick_evenly(items: Items, count: int = 40) -> Items:
    """Return about ``count`` of the items, evenly spaced."""
    return cast(Items, items[:: max(1, len(items) // count)])
