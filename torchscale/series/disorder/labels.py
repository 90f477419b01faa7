"""This module finds the label of each row's disorder sample, and numbers the labels.

A label may stand in a column or in the path, or each file or row may be a sample. Equal labels get
equal numbers in all tables.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from torchscale.data.readers.column import Column
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.implied_columns import find_likely_controls
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.sample_columns import find_sample_columns, find_scanned_column
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError, list_briefly
from torchscale.series.splitting import group_rows, set_column_aside

MISSING = -1  # This is the number of a label that is empty or NaN.
EACH_FILE, EACH_ROW = "file", "row"  # The role ``sample`` takes these words in place of a column.
_EXACT_UP_TO = 2.0**53  # A float64 holds every whole number up to this one.


class Labeller:
    """A Labeller numbers labels in the order in which they come. 7, 7.0 and 007 are one label.

    Args:
        choice: What the user gave for the role ``sample``, if anything.
    """

    def __init__(self, choice: str | int | None) -> None:
        self._choice = choice
        self._numbers: dict[float | str, int] = {}
        self._rows_at: Counter[tuple[float, float]] = Counter()

    def number_rows(self, rows: Extract, column: Column | None) -> np.ndarray:
        """Return the number of each row's label, or a single number if all rows share one label.

        An empty cell gets ``MISSING``. Without a ``column``, each file or each row is a sample.
        """
        if column:
            return self._number_cells(column)
        if self._choice == EACH_FILE:
            return np.array([self._number(rows.table.source)], np.int32)
        # A row's label is its place among those of its point. Rows with NaN keep their places.
        numbers = np.empty(len(rows.table), np.int32)
        L, T = rows.values["L"], rows.values.get("T", np.zeros(len(numbers)))
        for group in group_rows([L, T]):
            point = (L[group][0], T[group][0])
            count = len(L[group])
            numbers[group] = self._rows_at[point] + np.arange(count)
            self._rows_at[point] += count
        return numbers

    def _number_cells(self, column: Column) -> np.ndarray:
        """Return the number of the label in each cell of a column."""
        cells = column.cells
        if len(column.stated.steps) == 1:  # The text in a path still has all its digits.
            cells = np.array([column.stated.steps[0][1]], object)
            column = replace(column, cells=cells)
        values, _, is_text = column.parsed
        if cells.dtype != object:
            distinct, inverse = np.unique(values, return_inverse=True)
            return np.array([self._number(value) for value in distinct.tolist()], np.int32)[inverse]
        rows = {cell: row for row, cell in enumerate(cells)}
        numbers = {}
        for cell, row in rows.items():
            text = cell.strip()
            # An int keeps all digits of a 64-bit seed, which a float would round.
            if text.isascii() and text.isdecimal() and len(text) < 100:
                numbers[cell] = self._number(int(text))
            else:
                numbers[cell] = self._number(text if is_text[row] else values[row])
        return np.fromiter(map(numbers.__getitem__, cells), np.int32, len(cells))

    def _number(self, label: float | str) -> int:
        if isinstance(label, float) and np.isnan(label):
            return MISSING
        return self._numbers.setdefault(label, len(self._numbers))


def find_candidates(table: RawTable, options: ReadOptions) -> list[Column]:
    """Find the columns that may label samples, among those that have no other role."""
    return find_sample_columns(table, _find_taken(table, options))


def choose_label_column(
    table: RawTable, options: ReadOptions, choice: str | int | None
) -> Column | None:
    """Choose the column of labels, or return ``None`` if each file or each row is a sample.

    ``choice`` is what the user gave for the role ``sample``, if anything.
    """
    if choice is None:
        if candidates := find_candidates(table, options):
            return candidates[0]
        stated = list_briefly(repr(column.name) for column in table.parameters if column.name)
        in_path = f", and the path gives {stated}" if stated else ""
        raise table.make_error(
            f"an average over samples, [x], needs to know each row's sample, but no column or "
            f"file name has a usual name for it, such as sample, realization or seed; "
            f"{table.describe_columns()}{in_path}. Give --columns sample=NAME, or sample=row if "
            "each row is a sample, or sample=file if each file is one. The average in time is "
            "written <x>"
        )
    column = table.find(choice)
    if column is None and choice not in (EACH_FILE, EACH_ROW):
        raise table.make_error(
            f"no such column as {choice!r} for sample; {table.describe_columns()}"
        )
    if column and column in {table.find(name) for name in options.columns.values() if name}:
        raise table.make_error(f"{column.title} is given two roles")
    return column


def set_label_aside(table: RawTable, label: Column | None, options: ReadOptions) -> RawTable:
    """Keep the labels from being taken for L or T. In a table of one sample, also point out T."""
    changed = {label: set_column_aside(label)} if label else {}
    # In a series, the control parameter is known by its repeats. One sample has a row for each.
    is_one_sample = label is None or bool(label.stated.origin) or len(set(label.cells[:2])) == 1
    outside = [
        column for column in find_likely_controls(table, differing=True) if column is not label
    ]
    if is_one_sample and not outside and "T" not in options.columns:
        taken = {label, *_find_taken(table, options)}
        scan = find_scanned_column([column for column in table.columns if column not in taken])
        if scan and not scan.recurs:
            changed[scan] = replace(scan, usual="T")
    return table.with_columns(changed.get(column, column) for column in table.every)


def describe_labels(table: RawTable, label: Column) -> str:
    """Name the column of labels for a note. Refuse it if reading as numbers has merged labels."""
    if label.cells.dtype == object or label.stated.origin:
        return label.title
    long = np.unique(label.cells[abs(label.cells) >= _EXACT_UP_TO])
    if (np.diff(long) <= abs(np.spacing(long[1:]))).any():
        raise InputError(
            f"{table.source}: the labels in {label.title} have too many digits to be told apart "
            "as numbers. Number the samples from 0, or put a letter before each label"
        )
    return f"{label.title}, rounded to 16 digits" if len(long) else label.title


def _find_taken(table: RawTable, options: ReadOptions) -> set[Column | None]:
    """Return the columns that already have a role, by the user's word or by their name."""
    series = (name for name in options.series if name not in options.columns)
    return {table.find(column) for column in (*options.columns.values(), *series) if column}
