"""This module finds roughly where two curves cross, by joining their points with straight lines.

It needs no fit and no torch. The crossings and the search for tc start from its brackets, and the
readers use them to tell experiments apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

FEWEST_POINTS = 3
CLEAR = 4.0  # curves must differ by so many standard errors on each side of a crossing
_MOST_SKETCHED = 100  # a longer curve is averaged down to so many points


class Sketch(NamedTuple):
    """A Sketch is a curve reduced to a few points, by rising T, that straight lines join.

    Attributes:
        T: The distinct temperatures.
        A: The value at each.
        dA: The error of each value.
        bend: Half the modulus of the second derivative at each point. It says how far the lines may
            be from the true curve.
    """

    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray
    bend: np.ndarray

    @classmethod
    def of(cls, T: np.ndarray, A: np.ndarray, dA: np.ndarray | None) -> Sketch:
        """Sketch a curve from its rows, which may be in any order.

        Rows at one T are averaged, and so are neighbours in a long curve. Without errors, or with
        any of zero, the roughness of the curve stands in for them.
        """
        if dA is not None and not dA.all():
            dA = None
        weights = np.ones(len(T)) if dA is None else dA**-2.0
        order = np.lexsort([weights, A, T])  # so that not even rounding depends on the rows' order
        T, A, weights = T[order], A[order], weights[order]
        distinct, rank = np.unique(T, return_inverse=True)
        bins = rank * min(len(distinct), _MOST_SKETCHED) // len(distinct)
        total = np.bincount(bins, weights)
        T, A = (np.bincount(bins, weights * column) / total for column in (T, A))
        bend = np.abs(np.diff(np.diff(A) / np.diff(T)) / (T[2:] - T[:-2]))
        scatter = np.median(bend * np.diff(T)[1:] * np.diff(T)[:-1])
        errors = np.full(len(T), scatter) if dA is None else total**-0.5
        return cls(T, A, errors, np.r_[bend[0], bend, bend[-1]])

    def interpolate(self, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values on the straight lines at some T, and errors that allow for the bend."""
        after = np.searchsorted(self.T, T).clip(1, len(self.T) - 1)
        reach = (T - self.T[after - 1]) * (self.T[after] - T)
        bend = np.maximum(self.bend[after - 1], self.bend[after]) * reach
        return np.interp(T, self.T, self.A), np.hypot(np.interp(T, self.T, self.dA), bend / 2)


class Bracket(NamedTuple):
    """A Bracket is a range of T in which the curves of two sizes cross.

    Attributes:
        low: The T below the crossing at which the curves differ clearly.
        high: The T above the crossing at which they differ clearly, in the other order.
        T: Where the straight lines cross.
        slopes: The mean slopes of the smaller and of the larger size, from ``low`` to ``high``.
    """

    low: float
    high: float
    T: float
    slopes: tuple[float, float]

    @property
    def sharpening(self) -> float:
        """Return how much steeper the larger size is, or 0 if one curve rises and the other falls.

        It is positive at a critical point.
        """
        small, large = self.slopes
        return abs(large) - abs(small) if small * large > 0 else 0.0


def find_brackets(small: Sketch, large: Sketch, errors: float = CLEAR) -> list[Bracket]:
    """Find each range, by rising T, in which the curves of two sizes change their order.

    At both ends of a range the curves differ by more than ``errors`` standard errors.
    """
    T = np.union1d(small.T, large.T)
    T = T[(max(small.T[0], large.T[0]) <= T) & (min(small.T[-1], large.T[-1]) >= T)]
    A_small, dA_small = small.interpolate(T)
    A_large, dA_large = large.interpolate(T)
    gap = A_large - A_small
    (clear,) = np.nonzero(np.abs(gap) > errors * np.hypot(dA_small, dA_large))
    (changes,) = np.nonzero(np.diff(gap[clear] > 0))
    brackets = []
    for first, last in zip(clear[changes], clear[changes + 1], strict=True):
        low, high = float(T[first]), float(T[last])
        zero = find_zero(T[first : last + 1], gap[first : last + 1], (low + high) / 2)
        slope_small = float(A_small[last] - A_small[first]) / (high - low)
        slope_large = float(A_large[last] - A_large[first]) / (high - low)
        brackets.append(
            Bracket(low, high, low if zero is None else zero, (slope_small, slope_large))
        )
    return brackets


def find_zero(T: np.ndarray, values: np.ndarray, near: float) -> float | None:
    """Find the T nearest to ``near`` at which values on a fine grid change sign, if they do."""
    (left,) = np.nonzero((values[:-1] > 0) != (values[1:] > 0))
    if not len(left):
        return None
    right = left + 1
    zeros = T[left] - values[left] * (T[right] - T[left]) / (values[right] - values[left])
    return float(zeros[np.abs(zeros - near).argmin()])
