"""This module judges from the numbers alone whether rows can be measurements of one quantity.

``experiments`` asks whether groups of rows, such as two files, contradict each other. ``sense``
asks whether a reading that is being tried gives plausible curves.
"""

from collections.abc import Sequence

import numpy as np

from torchscale.data.curves import Sketch, find_brackets
from torchscale.data.rows import Values, number_parts, number_rows

# Two curves differ if many points are _FAR standard errors apart, or if the median point is
# _OFFSET to one side. Of 1,000 triples of runs of one curve on random grids, these limits refuse
# one, even if the errors are half of the truth.
_FAR, _OFFSET = 5, 3
_MOST_PARTS = 50  # further observables and systems are not looked at


def describe_disagreement(groups: Sequence[Values]) -> str:
    """Say how some group of rows contradicts earlier ones, or return "" if none does.

    Each curve is compared with the first and with the latest earlier curve of its size.
    """
    earlier_curves: dict[float, list[Sketch]] = {}
    earlier_groups: list[dict[float, Sketch]] = []
    for curves in map(_sketch_each_size, groups):
        first_and_latest = [0] if earlier_groups else []
        if len(earlier_groups) > 1:
            first_and_latest.append(-1)
        for index in first_and_latest:
            pairs = [
                (earlier_curves[size][index], curve)
                for size, curve in curves.items()
                if size in earlier_curves
            ]
            if _differ(pairs):
                return "their values at the same L and T disagree"
            if sum(_fail_to_join(*pair) for pair in pairs) > max(1, len(pairs) / 2):
                return "their curves do not join up"
        if any(_cross_apart(earlier_groups[index], curves) for index in first_and_latest):
            return "their curves cross at different T"
        earlier_groups.append(curves)
        for size, curve in curves.items():
            earlier_curves.setdefault(size, []).append(curve)
    return ""


def describe_inconsistency(values: Values) -> str:
    """Say why rows cannot be a measured curve for each size, or return "" if they can."""
    parts = number_parts(values)
    for part in range(min(parts.max() + 1, _MOST_PARTS)):
        L, T, A = (values[role][parts == part] for role in "LTA")
        point, temperatures = number_rows(L, T), len(np.unique(T))
        if 1 < temperatures < len(T) and point.max() == number_rows(L).max():
            return "no size has two values of T"
        depends_only_on_T = number_rows(T, A).max() + 1 == temperatures
        sizes_share_T = 2 * temperatures <= point.max() + 1
        # At zero field a magnetisation is 0 for all sizes, and that is no fault.
        if A.any() and depends_only_on_T and sizes_share_T:
            return "A is the same for all sizes, as an axis is"
        count = np.bincount(point)[point]
        if "dA" in values and (count > 1).mean() > 1 / 3:
            means = np.bincount(point, A)[point] / count
            offsets = np.abs(A - means) / values["dA"][parts == part]
            if np.median(offsets[count > 1]) > _OFFSET:
                return "rows at the same L and T disagree"
    return ""


def _sketch_each_size(values: Values) -> dict[float, Sketch]:
    """Return a sketch of the curve of each size, by the size."""
    order = np.argsort(values["L"], kind="stable")
    sizes, starts = np.unique(values["L"][order], return_index=True)
    return {
        size: _sketch_curve(
            {role: values[role][rows] for role in ("T", "A", "dA") if role in values}
        )
        for size, rows in zip(sizes, np.split(order, starts[1:]), strict=False)
    }


def _sketch_curve(values: Values) -> Sketch:
    """Sketch the rows of one size, averaging those at one T.

    The errors are not reduced by averaging. Without errors, the scatter of the rows stands in for
    them, since raw samples may be correlated.
    """
    T, point, count = np.unique(values["T"], return_inverse=True, return_counts=True)
    A = np.bincount(point, values["A"]) / count
    if "dA" in values and values["dA"].any():
        error = np.bincount(point, values["dA"]) / count
        return Sketch(T, A, np.where(error > 0, error, error.max()), np.zeros(len(T)))
    scatter = np.sqrt(np.bincount(point, (values["A"] - A[point]) ** 2) / count)
    roughness = np.median(np.abs(np.diff(A, 2))) if len(A) > 2 else np.abs(A).max()
    return Sketch(T, A, np.maximum(scatter, roughness), np.zeros(len(T)))


def _differ(pairs: list[tuple[Sketch, Sketch]]) -> bool:
    """Return whether a third of the points of some pairs lie far apart, or most lie to one side."""
    # Either curve of a pair may be the reference. The one that can judge more points is taken.
    offsets = [max(_measure_offsets(a, b), -_measure_offsets(b, a), key=len) for a, b in pairs]
    scores = np.concatenate([[], *offsets])
    far = int((np.abs(scores) > _FAR).sum())
    return far >= max(3, len(scores) / 3) or (len(scores) > 5 and abs(np.median(scores)) > _OFFSET)


def _measure_offsets(reference: Sketch, curve: Sketch) -> np.ndarray:
    """Return by how many errors a curve lies above a reference, where that is known well enough."""
    T0, A0, error0, _ = reference
    is_inside = (T0[0] <= curve.T) & (T0[-1] >= curve.T)
    T, A, error, _ = (column[is_inside] for column in curve)
    above = np.searchsorted(T0, T)
    is_shared = T0[above] == T
    # Between two points, a curve is known only as well as its slope is steady.
    gaps = np.diff(T0, prepend=T0[0])
    slopes = np.diff(A0) / gaps[1:]
    if len(T0) > 2:
        bends = np.pad(np.abs(np.diff(slopes)), 1, "edge")
    else:
        bends = np.abs(A0 - A0[::-1]) / max(gaps[-1], 1e-300)
    slack = np.where(is_shared, 0, gaps[above] * np.maximum(bends[above], bends[above - 1]))
    difference = A - np.interp(T, T0, A0)
    excess = np.sign(difference) * np.maximum(np.abs(difference) - slack, 0)
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(excess / np.hypot(error, np.interp(T, T0, error0)))
    # A gap that holds several of the other's points may hide a peak.
    points_in_gap = np.bincount(above[~is_shared], minlength=len(T0))[above]
    return scores[is_shared | (points_in_gap <= 2)]


def _fail_to_join(one: Sketch, other: Sketch) -> bool:
    """Return whether two ranges of T both rise while the step between them falls, or vice versa."""
    left, right = sorted((one, other), key=lambda curve: curve.T[0])
    if left.T[-1] >= right.T[0] or min(len(left.T), len(right.T)) < 3:
        return False
    ends = [(curve.A[i], curve.dA[i]) for curve in (left, right) for i in (0, -1)]
    A, error = np.array(ends).T
    steps = np.diff(A)
    is_clear = (np.abs(steps) > _FAR * np.hypot(error[1:], error[:-1])).all()
    along_left, between, along_right = steps
    return bool(is_clear and along_left * along_right > 0 and along_left * between < 0)


def _cross_apart(one: dict[float, Sketch], other: dict[float, Sketch]) -> bool:
    """Return whether two sizes cross once in each group, the same way but at different T."""
    sizes = sorted(one.keys() & other.keys())
    if len(sizes) < 2:
        return False
    crossings = []
    for curves in (one, other):
        small, large = curves[sizes[0]], curves[sizes[-1]]
        # Only the gentler curve is interpolated.
        T = large.T[(small.T[0] <= large.T) & (small.T[-1] >= large.T)]
        if not len(T):
            return False
        interpolated = Sketch(T, *small.interpolate(T), bend=np.zeros(len(T)))
        brackets = find_brackets(interpolated, large, _OFFSET)
        if len(brackets) != 1:
            return False
        crossings += brackets
    a, b = crossings
    is_alike = (a.slopes[0] < a.slopes[1]) == (b.slopes[0] < b.slopes[1])
    return is_alike and (a.high < b.low or b.high < a.low)
