"""This module finds the blocks of rows in a table that has one block for each size.

A block ends at an empty line, or where the scan of T starts again.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from torchscale.data.readers.cells import spell_number
from torchscale.data.readers.column import GIVEN, Stated
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError


def state_block_sizes(tables: Sequence[RawTable], sizes: Sequence[float]) -> list[Stated]:
    """Return for each table the parameter L that gives its blocks these sizes in their order.

    The blocks are counted on from one table to the next. The first way to divide the tables that
    gives as many blocks as there are sizes is taken.
    """
    divisions = zip(*map(_list_divisions, tables), strict=True)
    starts = next(
        (division for division in divisions if sum(map(len, division)) == len(sizes)), None
    )
    if starts is None:
        raise InputError(
            f"{tables[0].source}: {len(sizes)} sizes are given for "
            f"{sum(map(count_blocks, tables))} blocks of rows. A block ends at an empty line, "
            "or where T starts again"
        )
    texts = map(spell_number, sizes)
    stated = []
    for table, first_rows in zip(tables, starts, strict=True):
        # A value holds below its line, so it is put just above the first row of its block.
        steps = tuple((int(table.lines[row]) - 1, next(texts)) for row in first_rows)
        stated.append(Stated("L", "the block sizes", steps, GIVEN, is_size=True))
    return stated


def count_blocks(table: RawTable) -> int:
    """Return how many blocks a table most likely has."""
    for first_rows in _list_divisions(table):
        if len(first_rows) > 1:
            return len(first_rows)
    return 1


def _list_divisions(table: RawTable) -> Iterator[np.ndarray]:
    """Yield the ways to divide a table, the likeliest first, as the first rows of its blocks."""
    yield _find_starts_after_gaps(table, 1)
    yield _find_starts_after_gaps(table, 2)  # gnuplot parts its sets by two empty lines
    yield _find_restarts(table)
    yield np.zeros(1, int)


def _find_starts_after_gaps(table: RawTable, gap: int) -> np.ndarray:
    """Find the first row, and each row above which at least ``gap`` lines hold no row."""
    return np.flatnonzero(np.diff(table.lines, prepend=-gap - 1) > gap)


def _find_restarts(table: RawTable) -> np.ndarray:
    """Find the first row, and each row at which the first column that varies turns back."""
    scanned = next((column for column in table.columns if column.varies), table[1])
    directions = np.sign(np.diff(scanned.parsed.values))
    backwards = -1 if np.nansum(directions) >= 0 else 1
    turns = np.flatnonzero(directions == backwards) + 1
    if 3 * len(turns) >= len(table):  # so many turns are noise, and no scans
        return np.zeros(1, int)
    return np.concatenate([[0], turns]).astype(int)
