"""Rows that sum up or average other rows, as spreadsheets have them, and are no measurements."""

import re

import numpy as np

from torchscale.data.readers.table import RawTable
from torchscale.data.rows import MIN_SIZES_AT_ONE_T
from torchscale.errors import listing

_SUMMARY = re.compile(
    r"(?i)\W*(?:(?:grand|sub)[ -]?)?"
    r"(?:totals?|sums?|means?|averages?|avg|median|overall|std|st\.? ?dev|min|max|count)\W*"
)
_FEWEST_ROWS = 5
_ROUNDING = 0.005  # of a column's range for a mean, and of the sum for a sum


def drop_summary_rows(table: RawTable) -> RawTable:
    """Leave out rows of totals or averages, with a note.

    A word like "Total" marks such a row if too few rows have it to be an observable. If it recurs
    more often, or a last row has a label of its own in any language, the numbers decide.
    """
    if len(table) < _FEWEST_ROWS or table.measured:
        return table
    is_summary, is_suspect = np.zeros((2, len(table)), bool)
    for column in (column for column in table.columns if column.parsed.bad.any()):
        texts = column.cells[column.parsed.bad]
        for word in (text for text in set(texts) if _SUMMARY.fullmatch(text)):
            rows = column.cells == word
            (is_summary if rows.sum() < MIN_SIZES_AT_ONE_T else is_suspect)[rows] = True
        is_suspect[-1] |= column.parsed.bad[-1] and (texts == texts[-1]).sum() == 1 < len(texts)
    start = 0
    for row in np.flatnonzero(is_suspect).tolist():
        is_summary[row] |= _sums_up(table, slice(start, row), means_too=True)
        start = row + 1
    is_summary[-1] |= _sums_up(table, slice(0, len(table) - 1), means_too=False)
    if not is_summary.any():
        return table
    lines = listing(map(str, table.lines[is_summary]))
    return table.take(~is_summary).noting(f"skipped as a total or an average: {table.unit} {lines}")


def _sums_up(table: RawTable, rows: slice, means_too: bool) -> bool:
    """Say whether the row below these has their sum, or their mean, in two columns or more."""
    matches = 0
    for column in table.columns:
        above, value = column.parsed.values[rows], column.parsed.values[rows.stop]
        if len(above) < 3 or not np.isfinite(value) or not np.isfinite(total := above.sum()):
            continue
        if (span := np.ptp(above)) == 0:
            continue
        is_sum = abs(value - total) <= _ROUNDING * abs(total) and abs(value) > abs(above).max()
        is_mean = means_too and abs(value - above.mean()) <= _ROUNDING * span
        if not (is_sum or is_mean or abs(value - total) <= 1e-9 * span):
            return False
        matches += 1
    return matches >= 2
