"""This module drops the rows that only sum up or average others, as spreadsheets have them."""

import re
from collections import Counter

import numpy as np

from torchscale.data.readers.table import RawTable
from torchscale.data.rows import MIN_SIZES_AT_ONE_T
from torchscale.errors import list_briefly

_SUMMARY = re.compile(
    r"(?i)\W*(?:(?:grand|sub)[ -]?)?"
    r"(?:totals?|sums?|means?|averages?|avg|median|overall|std|st\.? ?dev|min|max|count)\W*"
)
_FEWEST_ROWS = 5
_MOST_RARE = 6  # more rare labels in one column are the names of runs
_MOST_SUSPECTS = 200  # more rows than these are not tested, since their label is an observable
_ROUNDING = 0.005  # a mean may be off by this share of its column's range, and a sum of itself


def drop_summary_rows(table: RawTable) -> RawTable:
    """Leave out rows of totals or averages, with a note.

    A word like "Total" in the first column marks such a row, if too few rows have it to be an
    observable. For any other rare label, in any language, and for the last row, the numbers decide.
    """
    if len(table) < _FEWEST_ROWS or table.measured:
        return table
    is_summary, is_suspect = np.zeros((2, len(table)), bool)
    for column in table.columns:
        if not column.parsed.bad.any():
            continue
        counts = Counter(column.cells[column.parsed.bad])
        rare = [label for label, count in counts.items() if count < MIN_SIZES_AT_ONE_T]
        words = [label for label in counts if _SUMMARY.fullmatch(label)]
        suspects = words + rare if len(rare) <= _MOST_RARE else words
        is_suspect |= np.isin(column.cells, suspects)
        if column.number == 1:
            is_summary |= np.isin(column.cells, [word for word in words if word in rare])
    # A row may sum up all those above it, or only those since the last such row.
    block = np.cumsum(np.diff(is_suspect, prepend=False) & ~is_suspect)
    for row in np.flatnonzero(is_suspect & ~is_summary)[:_MOST_SUSPECTS].tolist():
        above = np.flatnonzero(~is_suspect[:row])
        groups = (above, above[block[above] == block[row]])
        is_summary[row] = any(_sums_up(table, rows, row, means_too=True) for rows in groups)
    if not is_suspect.any():
        is_summary[-1] = _sums_up(table, slice(0, -1), len(table) - 1, means_too=False)
    if not is_summary.any():
        return table
    lines = list_briefly(map(str, table.lines[is_summary]))
    return table.take(~is_summary).with_notes(
        f"skipped as a total or an average: {table.unit} {lines}"
    )


def _sums_up(table: RawTable, rows: np.ndarray | slice, row: int, means_too: bool) -> bool:
    """Return whether a row holds the sum of some other ``rows`` in every column that can tell.

    With ``means_too``, their mean counts as well. At least two columns must be able to tell.
    """
    matches = 0
    for column in table.columns:
        above, value = column.parsed.values[rows], column.parsed.values[row]
        if len(above) < 3 or not np.isfinite(value):
            continue
        total = above.sum()
        if not np.isfinite(total):
            continue
        span = np.ptp(above)
        if span == 0:
            continue
        # Sizes that double come close to their sum, so whole numbers must match exactly.
        slack = 0.0 if column.is_whole else _ROUNDING * abs(total)
        is_sum = abs(value - total) <= slack and abs(value) > abs(above).max()
        is_mean = means_too and abs(value - above.mean()) <= _ROUNDING * span
        if not (is_sum or is_mean or abs(value - total) <= 1e-9 * span):
            return False
        matches += 1
    return matches >= 2
