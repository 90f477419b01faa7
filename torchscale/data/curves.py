"""Comparing curves by straight lines between their points: where they cross, and if they agree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchscale.data.rows import Values, codes, number_parts

FEWEST_POINTS = 3
CLEAR = 4.0  # errors by which curves must differ on each side of a crossing
_MOST_SKETCHED = 100
# In standard errors. Of 1,000 triples of runs of one curve on random grids they refuse one,
# even if the errors are half of the truth.
_FAR, _OFFSET = 5, 3


class Sketch(NamedTuple):
    """A few points of a curve, by rising T, and how far the lines between them may be off."""

    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray
    bend: np.ndarray

    @classmethod
    def of(cls, T: np.ndarray, A: np.ndarray, dA: np.ndarray | None) -> Sketch:
        """From rows in any order. Repeats are averaged, and so are neighbours in a long run.

        Without errors, or with any of zero, the roughness of the curve stands in for them.
        """
        known = dA is not None and dA.all()
        weights = dA**-2.0 if dA is not None and known else np.ones(len(T))
        order = np.lexsort([weights, A, T])  # so that even the rounding is the same
        T, A, weights = T[order], A[order], weights[order]
        distinct, place = np.unique(T, return_inverse=True)
        bins = place * min(len(distinct), _MOST_SKETCHED) // len(distinct)
        total = np.bincount(bins, weights)
        T, A = (np.bincount(bins, weights * column) / total for column in (T, A))
        bend = np.abs(np.diff(np.diff(A) / np.diff(T)) / (T[2:] - T[:-2]))
        scatter = np.median(bend * np.diff(T)[1:] * np.diff(T)[:-1])
        errors = total**-0.5 if known else np.full(len(T), scatter)
        return cls(T, A, errors, np.r_[bend[0], bend, bend[-1]])

    def at(self, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values on those lines, and their errors."""
        after = np.searchsorted(self.T, T).clip(1, len(self.T) - 1)
        reach = (T - self.T[after - 1]) * (self.T[after] - T)
        bend = np.maximum(self.bend[after - 1], self.bend[after]) * reach
        return np.interp(T, self.T, self.A), np.hypot(np.interp(T, self.T, self.dA), bend / 2)


class Bracket(NamedTuple):
    """Two curves differ clearly at ``low`` and at ``high``, and cross between, at about ``T``.

    ``slopes`` are those of the smaller and of the larger size, from one end to the other.
    """

    low: float
    high: float
    T: float
    slopes: tuple[float, float]

    @property
    def sharpening(self) -> float:
        """How much steeper the larger size is, if both go one way. It is positive at tc."""
        small, large = self.slopes
        return abs(large) - abs(small) if small * large > 0 else 0.0


def brackets_of(small: Sketch, large: Sketch, errors: float = CLEAR) -> list[Bracket]:
    """Each place, by rising T, at which two curves change their order by so many errors."""
    T = np.union1d(small.T, large.T)
    T = T[(max(small.T[0], large.T[0]) <= T) & (min(small.T[-1], large.T[-1]) >= T)]
    (below, d_below), (above, d_above) = small.at(T), large.at(T)
    gap = above - below
    (clear,) = np.nonzero(np.abs(gap) > errors * np.hypot(d_below, d_above))
    (changes,) = np.nonzero(np.diff(gap[clear] > 0))
    found = []
    for first, last in zip(clear[changes], clear[changes + 1], strict=True):
        part, low, high = slice(first, last + 1), float(T[first]), float(T[last])
        zero = zero_of(T[part], gap[part], (low + high) / 2)
        gentle, steep = (float(A[last] - A[first]) / (high - low) for A in (below, above))
        found.append(Bracket(low, high, low if zero is None else zero, (gentle, steep)))
    return found


def zero_of(T: np.ndarray, values: np.ndarray, near: float) -> float | None:
    """Where values on a fine grid change sign; of several places, the one nearest to ``near``."""
    (at,) = np.nonzero((values[:-1] > 0) != (values[1:] > 0))
    zeros = T[at] - values[at] * (T[at + 1] - T[at]) / (values[at + 1] - values[at])
    return float(zeros[np.abs(zeros - near).argmin()]) if len(at) else None


def describe_disagreement(groups: Sequence[Values]) -> str:
    """How some group contradicts the first or the previous curve of a size; empty if none does."""
    seen: dict[float, list[Sketch]] = {}
    earlier: list[dict[float, Sketch]] = []
    for curves in map(_curves, groups):
        for which in (0, -1)[: len(earlier)]:
            pairs = [(seen[size][which], own) for size, own in curves.items() if size in seen]
            if _differ(pairs):
                return "their values at the same L and T disagree"
            if sum(_breaks(*pair) for pair in pairs) > max(1, len(pairs) / 2):
                return "their curves do not join up"
        if any(_cross_apart(other, curves) for other in earlier[:1] + earlier[1:][-1:]):
            return "their curves cross at different T"
        earlier.append(curves)
        for size, curve in curves.items():
            seen.setdefault(size, []).append(curve)
    return ""


def describe_inconsistency(values: Values) -> str:
    """Why rows cannot be curves of a measured quantity, one for each size; empty if they can."""
    sets = number_parts(values)
    for code in range(min(sets.max() + 1, 50)):
        L, T, A = (values[role][sets == code] for role in "LTA")
        point, controls = codes(L, T), len(np.unique(T))
        if 1 < controls < len(T) and point.max() == codes(L).max():
            return "no size has two values of T"
        # At zero field a magnetisation is 0 for all sizes.
        if A.any() and codes(T, A).max() + 1 == controls <= (point.max() + 1) / 2:
            return "A is the same for all sizes, as an axis is"
        count = np.bincount(point)[point]
        if "dA" in values and (count > 1).mean() > 1 / 3:
            offsets = np.abs(A - np.bincount(point, A)[point] / count) / values["dA"][sets == code]
            if np.median(offsets[count > 1]) > _OFFSET:
                return "rows at the same L and T disagree"
    return ""


def _curves(values: Values) -> dict[float, Sketch]:
    order = np.argsort(values["L"], kind="stable")
    sizes, starts = np.unique(values["L"][order], return_index=True)
    return {
        size: _curve({role: values[role][rows] for role in ("T", "A", "dA") if role in values})
        for size, rows in zip(sizes, np.split(order, starts[1:]), strict=False)
    }


def _curve(values: Values) -> Sketch:
    """Repeats at one T are averaged. Raw samples may be correlated, so their scatter counts."""
    T, point, count = np.unique(values["T"], return_inverse=True, return_counts=True)
    A = np.bincount(point, values["A"]) / count
    if "dA" in values and values["dA"].any():
        error = np.bincount(point, values["dA"]) / count
        return Sketch(T, A, np.where(error > 0, error, error.max()), np.zeros(len(T)))
    scatter = np.sqrt(np.bincount(point, (values["A"] - A[point]) ** 2) / count)
    roughness = np.median(np.abs(np.diff(A, 2))) if len(A) > 2 else np.abs(A).max()
    return Sketch(T, A, np.maximum(scatter, roughness), np.zeros(len(T)))


def _differ(pairs: list[tuple[Sketch, Sketch]]) -> bool:
    """Whether a third of the points lie far off, or most lie off to one side."""
    found = [max(_scores(a, b), -_scores(b, a), key=len) for a, b in pairs]
    scores = np.concatenate([[], *found])
    far = int((np.abs(scores) > _FAR).sum())
    return far >= max(3, len(scores) / 3) or (len(scores) > 5 and abs(np.median(scores)) > _OFFSET)


def _scores(reference: Sketch, curve: Sketch) -> np.ndarray:
    """By how many errors a curve lies above a reference, where that is known well enough."""
    T0, A0, error0, _ = reference
    T, A, error, _ = (column[(T0[0] <= curve.T) & (T0[-1] >= curve.T)] for column in curve)
    above = np.searchsorted(T0, T)
    is_shared = T0[above] == T
    # Between two points, a curve is known only as well as its slope is steady.
    gaps = np.diff(T0, prepend=T0[0])
    slopes = np.diff(A0) / gaps[1:]
    bends = (
        np.pad(np.abs(np.diff(slopes)), 1, "edge")
        if len(T0) > 2
        else np.abs(A0 - A0[::-1]) / max(gaps[-1], 1e-300)
    )
    slack = np.where(is_shared, 0, gaps[above] * np.maximum(bends[above], bends[above - 1]))
    difference = A - np.interp(T, T0, A0)
    excess = np.sign(difference) * np.maximum(np.abs(difference) - slack, 0)
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(excess / np.hypot(error, np.interp(T, T0, error0)))
    # A gap that holds several of the other's points may hide a peak.
    return scores[is_shared | (np.bincount(above[~is_shared], minlength=len(T0))[above] <= 2)]


def _breaks(one: Sketch, other: Sketch) -> bool:
    """Whether two ranges of T both rise while the step between them falls, or the reverse."""
    left, right = sorted((one, other), key=lambda curve: curve.T[0])
    if left.T[-1] >= right.T[0] or min(len(left.T), len(right.T)) < 3:
        return False
    ends = [(curve.A[i], curve.dA[i]) for curve in (left, right) for i in (0, -1)]
    A, error = np.array(ends).T
    steps = np.diff(A)
    is_clear = (np.abs(steps) > _FAR * np.hypot(error[1:], error[:-1])).all()
    return bool(is_clear and steps[0] * steps[2] > 0 > steps[0] * steps[1])


def _cross_apart(one: dict[float, Sketch], other: dict[float, Sketch]) -> bool:
    """Whether the same two sizes cross once in each group, the same way but at different T."""
    shared, found = sorted(one.keys() & other.keys()), []
    for curves in (one, other) if len(shared) > 1 else ():
        small, large = curves[shared[0]], curves[shared[-1]]
        # Only the gentler curve is interpolated.
        T = large.T[large.T.clip(small.T[0], small.T[-1]) == large.T]
        found.append(brackets_of(Sketch(T, *small.at(T), 0 * T), large, _OFFSET) if len(T) else [])
    if list(map(len, found)) != [1, 1]:
        return False
    (a,), (b,) = found
    is_alike = (a.slopes[0] < a.slopes[1]) == (b.slopes[0] < b.slopes[1])
    return is_alike and (a.high < b.low or b.high < a.low)
