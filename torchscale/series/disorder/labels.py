"""The label of each row's sample: where it stands, and a number for it that all tables share."""

from dataclasses import replace

import numpy as np

from torchscale.data.readers.implied_columns import likely_controls
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.sample_columns import find_sample_columns, find_scanned_columns
from torchscale.data.readers.table import GUESSED, Column, RawTable
from torchscale.errors import InputError

MISSING = -1
EACH_FILE, EACH_ROW = "file", "row"
_EXACT_UP_TO = 2.0**53


class LabelNumbers(dict[float | str, int]):
    """A number for each label, in the order in which they were met. 7, 7.0 and 007 are one."""

    def number_cells(self, column: Column) -> np.ndarray:
        """Give the number of each cell's label, or ``MISSING`` for an empty cell."""
        cells = column.cells
        if len(column.stated.steps) == 1:  # the text in a path has all its digits
            cells = np.array([column.stated.steps[0][1]], object)
            column = replace(column, cells=cells)
        values, _, is_text = column.parsed
        if cells.dtype != object:
            distinct, inverse = np.unique(values, return_inverse=True)
            return np.array([self.number(value) for value in distinct.tolist()], np.int32)[inverse]
        rows = {cell: row for row, cell in enumerate(cells)}
        numbers = {}
        for cell, row in rows.items():
            text = cell.strip()
            if text.isascii() and text.isdecimal() and len(text) < 100:  # exact for 64-bit seeds
                numbers[cell] = self.number(int(text))
            else:
                numbers[cell] = self.number(text if is_text[row] else values[row])
        return np.fromiter(map(numbers.__getitem__, cells), np.int32, len(cells))

    def number(self, label: float | str) -> int:
        """Give the number of one label."""
        if isinstance(label, float) and np.isnan(label):
            return MISSING
        return self.setdefault(label, len(self))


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
        raise table.error(
            f"an average over samples, [x], needs to know each row's sample, but no column or "
            f"file name has a usual name for it, such as sample, realization or seed; "
            f"{table.contents()}. Give --columns sample=NAME, or sample=row if each row is a "
            "sample, or sample=file if each file is one. The average in time is written <x>"
        )
    column = table.find(given)
    if column is None and given not in (EACH_FILE, EACH_ROW):
        raise table.error(f"no such column as {given!r} for sample; {table.contents()}")
    if column and column in {table.find(own) for own in options.columns.values() if own}:
        raise table.error(f"{column.title} is given two roles")
    return column


def set_label_aside(table: RawTable, label: Column | None, options: ReadOptions) -> RawTable:
    """Keep the labels from being taken for L or T, and point out T in the table of one sample."""
    changed = {}
    if label:
        stated = label.stated._replace(certainty=GUESSED, differs=False, fault="")
        changed[label] = replace(label, is_minor=True, is_setting=False, stated=stated)
    # In a series, the control parameter is known by its repeats. One sample has a row for each.
    is_one_sample = label is None or bool(label.stated.origin) or len(set(label.cells[:2])) == 1
    outside = [column for column in likely_controls(table, differing=True) if column is not label]
    if is_one_sample and not outside and "T" not in options.columns:
        taken = {label, *_find_taken(table, options)}
        scans = find_scanned_columns([column for column in table.columns if column not in taken])
        if len(scans) == 1 and not scans[0].recurs and not _has_steady_control(table):
            changed[scans[0]] = replace(scans[0], usual="T")
    return table.having(changed.get(column, column) for column in table.every)


def refuse_rounded_labels(table: RawTable, label: Column) -> None:
    """Refuse labels that are so long, and so close, that reading them as numbers merged some."""
    if label.cells.dtype == object or label.stated.origin:
        return
    long = np.unique(label.cells[abs(label.cells) >= _EXACT_UP_TO])
    if (np.diff(long) <= abs(np.spacing(long[1:]))).any():
        raise InputError(
            f"{table.source}: the labels in {label.title} have too many digits to be told apart "
            "as numbers. Number the samples from 0, or put a letter before each label"
        )


def _has_steady_control(table: RawTable) -> bool:
    return any(column.name in ("T", "beta") and column.varies for column in table.columns)


def _find_taken(table: RawTable, options: ReadOptions) -> set[Column | None]:
    series = (name for name in options.series if name not in options.columns)
    return {table.find(column) for column in (*options.columns.values(), *series) if column}
