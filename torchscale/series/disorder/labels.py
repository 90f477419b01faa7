"""The label of each row's sample: where it stands, and a number for it that all tables share."""

from collections import Counter
from dataclasses import replace

import numpy as np

from torchscale.data.readers.extract import Extract
from torchscale.data.readers.implied_columns import likely_controls
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.sample_columns import find_sample_columns, find_scanned_column
from torchscale.data.readers.table import Column, RawTable
from torchscale.errors import InputError, listing
from torchscale.series.splitting import group_rows, set_column_aside

MISSING = -1
EACH_FILE, EACH_ROW = "file", "row"
_EXACT_UP_TO = 2.0**53


class Labeller:
    """Numbers the labels in the order in which they are met. 7, 7.0 and 007 are one label.

    Args:
        given: What the user gave for the role, if anything.
    """

    def __init__(self, given: str | int | None) -> None:
        self._given = given
        self._numbers: dict[float | str, int] = {}
        self._rows_at: Counter[tuple[float, float]] = Counter()

    def number_rows(self, rows: Extract, column: Column | None) -> np.ndarray:
        """Give the number of each row's label, or one for all. An empty cell gets ``MISSING``."""
        if column:
            return self._number_cells(column)
        if self._given == EACH_FILE:
            return np.array([self._number(rows.table.source)], np.int32)
        # A row's label is its place among those of its point. Rows with NaN keep their places.
        numbers = np.empty(len(rows.table), np.int32)
        L, T = rows.values["L"], rows.values.get("T", np.zeros(len(numbers)))
        for group in group_rows([L, T]):
            point, count = (L[group][0], T[group][0]), len(L[group])
            numbers[group] = self._rows_at[point] + np.arange(count)
            self._rows_at[point] += count
        return numbers

    def _number_cells(self, column: Column) -> np.ndarray:
        cells = column.cells
        if len(column.stated.steps) == 1:  # the text in a path has all its digits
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
            if text.isascii() and text.isdecimal() and len(text) < 100:  # exact for 64-bit seeds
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
    table: RawTable, options: ReadOptions, given: str | int | None
) -> Column | None:
    """Choose the column of labels. There is none if each file, or each row, is a sample."""
    if given is None:
        if candidates := find_candidates(table, options):
            return candidates[0]
        stated = listing(repr(column.name) for column in table.parameters if column.name)
        in_path = f", and the path gives {stated}" if stated else ""
        raise table.error(
            f"an average over samples, [x], needs to know each row's sample, but no column or "
            f"file name has a usual name for it, such as sample, realization or seed; "
            f"{table.contents()}{in_path}. Give --columns sample=NAME, or sample=row if each row "
            "is a sample, or sample=file if each file is one. The average in time is written <x>"
        )
    column = table.find(given)
    if column is None and given not in (EACH_FILE, EACH_ROW):
        raise table.error(f"no such column as {given!r} for sample; {table.contents()}")
    if column and column in {table.find(own) for own in options.columns.values() if own}:
        raise table.error(f"{column.title} is given two roles")
    return column


def set_label_aside(table: RawTable, label: Column | None, options: ReadOptions) -> RawTable:
    """Keep the labels from being taken for L or T, and point out T in the table of one sample."""
    changed = {label: set_column_aside(label)} if label else {}
    # In a series, the control parameter is known by its repeats. One sample has a row for each.
    is_one_sample = label is None or bool(label.stated.origin) or len(set(label.cells[:2])) == 1
    outside = [column for column in likely_controls(table, differing=True) if column is not label]
    if is_one_sample and not outside and "T" not in options.columns:
        taken = {label, *_find_taken(table, options)}
        scan = find_scanned_column([column for column in table.columns if column not in taken])
        if scan and not scan.recurs:
            changed[scan] = replace(scan, usual="T")
    return table.having(changed.get(column, column) for column in table.every)


def describe_labels(table: RawTable, label: Column) -> str:
    """Say where the labels are. Refuse them if reading them as numbers has merged some."""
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
    series = (name for name in options.series if name not in options.columns)
    return {table.find(column) for column in (*options.columns.values(), *series) if column}
