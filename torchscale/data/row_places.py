"""This module records where the rows of a table stand in their files, for messages."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class RowPlaces:
    """RowPlaces holds the file and the line of each row that was read.

    A row is looked up by its numbers, so any selection or order of the rows can use this.

    Attributes:
        points: L, T and A, shape (rows, 3).
        sources: Each source with what it counts, such as ``"a.dat, line"``.
        source: Each row's index into ``sources``.
        lines: Each row's line, row or record there.
    """

    points: np.ndarray
    sources: tuple[str, ...]
    source: np.ndarray
    lines: np.ndarray

    def find(self, L: float, T: float, A: float) -> str:
        """Return the place of the row with these values, such as "a.dat, line 7".

        The result is "" for a row that was not read as it is, such as a mean of several.
        """
        rows = np.flatnonzero((self.points == (L, T, A)).all(1))
        if not len(rows):
            return ""
        return f"{self.sources[self.source[rows[0]]]} {self.lines[rows[0]]}"
