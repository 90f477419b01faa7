"""Two habits of result files that would mislead a fit: errors of zero, and copies of rows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchscale.data.rows import codes
from torchscale.warnings import ZeroErrorsWarning

if TYPE_CHECKING:
    from torchscale.data.scaling_data import ScalingData

# Copies are dropped if chance gives as many this rarely. A wrong verdict costs a row or two.
_SIGNIFICANCE = 0.01
# A row that would repeat this often by chance is no evidence of copying.
_COMMON = 0.25


class Repairs(NamedTuple):
    """What to do with a table.

    Attributes:
        rows: The rows to keep.
        donors: For each of them, the row whose error it takes.
        notes: What to tell the user.
        warnings: What to warn of.
    """

    rows: np.ndarray
    donors: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[ZeroErrorsWarning, ...]


def repaired(data: ScalingData) -> ScalingData:
    """The table without copies of rows or stray errors of zero; itself if it has neither.

    Its provenance says what was changed. A table with a covariance is left alone.
    """
    from torchscale.data.scaling_data import ScalingData

    if data.blocks is not None:
        return data
    columns = (data.part, data.L, data.T, data.A, data.dA)
    part, L, T, A, dA = (column.detach().cpu().numpy() for column in columns)
    h = None if data.h is None else data.h.detach().cpu().numpy()
    rows, donors, notes, warnings = find_repairs(part, L, T, A, dA if data.has_errors else None, h)
    if not notes and not warnings:
        return data
    origin = data.provenance
    return ScalingData(
        data.L[rows.tolist()],
        data.T[rows.tolist()],
        data.A[rows.tolist()],
        data.dA[donors.tolist()] if data.has_errors else None,
        h=data.get_h(rows.tolist()),
        **data.label_parts(part[rows]),
        provenance=replace(
            origin, notes=(*origin.notes, *notes), warnings=(*origin.warnings, *warnings)
        ),
    )


def find_repairs(
    series: np.ndarray,
    L: np.ndarray,
    T: np.ndarray,
    A: np.ndarray,
    dA: np.ndarray | None,
    h: np.ndarray | None = None,
) -> Repairs:
    """The repairs for these columns. Rows of different ``series`` have nothing in common."""
    h = np.zeros(len(A)) if h is None else h
    donors = np.arange(len(A)) if dA is None else _error_donors(series, L, T, h, A, dA)
    point = codes(series, L, T, h)
    rows = np.arange(len(A))
    while (copies := _copies(point[rows], A[rows], None if dA is None else dA[donors[rows]])).any():
        rows = rows[~copies]
    notes, warnings = [], []
    if dropped := len(A) - len(rows):
        first = np.setdiff1d(np.arange(len(A)), rows)[0]
        notes.append(
            f"dropped {dropped} duplicate row{'s' * (dropped > 1)}: exact copies of others, more "
            f"than chance explains (the first at L = {L[first]:g}, T = {T[first]:g})"
        )
    if zeros := int((donors[rows] != rows).sum()):
        message = (
            f"{zeros} of {len(rows)} rows have an error of zero. That was taken to mean too few "
            "events to tell, so each has the error of the nearest point of its size that has one. "
            "Give counts of successes and trials, or a small positive error if a value is exact."
        )
        warnings.append(ZeroErrorsWarning(message))
    return Repairs(rows, donors[rows], tuple(notes), tuple(warnings))


class Copies(dict[int, str]):
    """Knows a whole table or run again. Even samples and small counts do not repeat throughout."""

    def original(self, source: str, values: np.ndarray, *axes: np.ndarray) -> str:
        """The earlier source with these values at these points; empty if there is none."""
        key = hash(tuple(hash(array.tobytes()) for array in (values, *axes)))
        if key in self and np.count_nonzero(np.diff(values)) >= 10:
            return self[key]
        self.setdefault(key, source)
        return ""


def _error_donors(
    series: np.ndarray, L: np.ndarray, T: np.ndarray, h: np.ndarray, A: np.ndarray, dA: np.ndarray
) -> np.ndarray:
    """For a row without an error, the nearest that has one; for any other, the row itself."""
    donors = np.arange(len(A))
    # The spread of equal samples may come out as rounding noise instead of zero.
    zero = (dA == 0) | ((dA < 1e-14 * np.abs(A)) & (dA < 1e-6 * dA.max()))
    if h.any():  # and so may a magnetisation at zero field, with an error in proportion to it
        zero |= (h == 0) & (dA < 1e-14 * np.abs(A).max())
    curve = codes(series, L, h)
    for code in np.unique(curve[zero]):
        lacking = np.flatnonzero(zero & (curve == code))
        having = np.flatnonzero(~zero & (series == series[lacking[0]]))
        if len(having):  # otherwise the observable is exact throughout
            distance = np.abs(np.log(L[having] / L[lacking[0]]))
            having = having[distance == distance.min()]
            distance = np.abs(h[having] - h[lacking[0]])
            having = having[distance == distance.min()]
            having = having[np.lexsort((dA[having], T[having]))]
            nearest = np.searchsorted((T[having][1:] + T[having][:-1]) / 2, T[lacking])
            donors[lacking] = having[nearest]
    return donors


def _copies(point: np.ndarray, A: np.ndarray, dA: np.ndarray | None) -> np.ndarray:
    """Which rows repeat an earlier one, if more do so than independent measurements would."""
    value = codes(point, A) if dA is None else codes(point, A, dA)
    _, first, count = np.unique(value, return_index=True, return_counts=True)
    repeats = np.ones(len(A), bool)
    repeats[first] = False
    if not repeats.any():
        return repeats
    peers = np.bincount(point)[point] - 1
    if dA is None:
        # Raw samples scatter at some points, unless they take only a few values.
        are_samples = len(first) > len(np.unique(point)) or 2 * len(np.unique(A)) <= len(first)
        return repeats & (not are_samples)
    chance = _chance_of_a_tie(A, dA) * peers / 2
    telling = chance < _COMMON
    if not _is_beyond_chance(int((repeats & telling).sum()), chance[telling].sum()):
        return np.zeros(len(A), bool)
    # Where ties are common, only a factor by which all values of a point repeat is copying.
    factor = np.zeros(point.max() + 1, int)
    np.gcd.at(factor, point[first], count)
    order = np.argsort(value, kind="stable")
    occurrence = np.empty(len(A), int)
    occurrence[order] = np.arange(len(A)) - np.repeat(np.cumsum(count) - count, count)
    return np.where(telling, repeats, occurrence >= count[value] // factor[point])


def _chance_of_a_tie(A: np.ndarray, dA: np.ndarray) -> np.ndarray:
    """How often two independent measurements agree: their step over 2 sqrt(pi) errors."""
    with np.errstate(all="ignore"):
        # A rate out of n trials moves in steps of 1/n, however many digits it is written with.
        step = np.fmax(_step(A), np.where((A >= 0) & (A <= 1), dA**2 / (A * (1 - A)), 0))
        return np.where(dA > 0, np.fmin(step / (2 * math.sqrt(math.pi) * dA), 1), 0)


def _step(A: np.ndarray) -> float:
    """The spacing of a grid on which all values lie, from their digits or from their gaps."""
    distinct = np.unique(A)
    gap = np.diff(distinct).min() if len(distinct) > 2 else 0.0
    for step in sorted([gap, *10.0 ** -np.arange(13)], reverse=True):
        steps = (distinct - distinct[0]) / step
        if np.abs(steps - steps.round()).max() < 0.05 and steps[-1] >= len(distinct) - 1.5:
            return float(step)
    return 0.0


def _is_beyond_chance(seen: int, expected: float) -> bool:
    """Poisson's test. The expectation is rough, so a slight excess never counts."""
    if seen <= 2 * expected or expected == 0:
        return seen > 2 * expected
    # A geometric series bounds the tail.
    first_term = math.exp(seen * math.log(expected) - expected - math.lgamma(seen + 1))
    return first_term / (1 - expected / (seen + 1)) < _SIGNIFICANCE
