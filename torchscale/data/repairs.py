"""This module repairs two faults of result files that would mislead a fit.

An error of zero among positive ones is replaced by the error of the nearest point. Copies of rows
are dropped if there are more of them than chance explains. ``read`` repairs the columns before it
builds a table, and ``fit`` and ``crossings`` repair a table that the user built.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchscale.data.rows import number_rows
from torchscale.warnings import ZeroErrorsWarning

if TYPE_CHECKING:
    from torchscale.data.scaling_data import ScalingData

# Copies are dropped if chance gives as many this rarely. A wrong verdict costs a row or two.
_SIGNIFICANCE = 0.01
# A row that would repeat this often by chance is no evidence of copying.
_COMMON = 0.25
# Values must change so often from row to row before an equal table counts as a copy.
_FEWEST_CHANGES = 10


class Repairs(NamedTuple):
    """Repairs say which rows of a table to keep, and which errors to give them.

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


def repair_table(data: ScalingData) -> ScalingData:
    """Return a table without copies of rows or stray errors of zero.

    The provenance of the new table says what was changed. A table that has neither fault, or that
    has a covariance, is returned itself.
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
    """Find the repairs that these columns need. Each has the shape (N,).

    ``series`` gives each row a number, and rows with different numbers are never compared.
    """
    h = np.zeros(len(A)) if h is None else h
    donors = np.arange(len(A)) if dA is None else _find_error_donors(series, L, T, h, A, dA)
    point = number_rows(series, L, T, h)
    rows = np.arange(len(A))
    while True:  # dropping some copies may reveal others
        errors = None if dA is None else dA[donors[rows]]
        is_copy = _mark_copies(point[rows], A[rows], errors)
        if not is_copy.any():
            break
        rows = rows[~is_copy]
    notes, warnings = [], []
    if dropped := len(A) - len(rows):
        first = np.setdiff1d(np.arange(len(A)), rows)[0]
        noun = "rows" if dropped > 1 else "row"
        notes.append(
            f"dropped {dropped} duplicate {noun}: exact copies of others, more "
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
    """Copies remembers whole tables or runs, so that a copy of one is recognised.

    It maps a hash of the values to their first source. This test is safe for raw samples and small
    counts too: single values of those repeat by chance, but a whole series does not.
    """

    def find_original(self, source: str, values: np.ndarray, *axes: np.ndarray) -> str:
        """Return the earlier source with these values at these points, or "" if there is none.

        ``axes`` are the arrays that locate the values, such as L and T. New values are remembered.
        """
        key = hash(tuple(hash(array.tobytes()) for array in (values, *axes)))
        if key in self and np.count_nonzero(np.diff(values)) >= _FEWEST_CHANGES:
            return self[key]
        self.setdefault(key, source)
        return ""


def _find_error_donors(
    series: np.ndarray, L: np.ndarray, T: np.ndarray, h: np.ndarray, A: np.ndarray, dA: np.ndarray
) -> np.ndarray:
    """Return for each row the index of the row whose error it should take.

    A row with an error keeps it. Any other takes that of the nearest row of its series that has
    one: the nearest in L, among those the nearest in h, and among those the nearest in T.
    """
    donors = np.arange(len(A))
    # The spread of equal samples may come out as rounding noise instead of zero.
    is_zero = (dA == 0) | ((dA < 1e-14 * np.abs(A)) & (dA < 1e-6 * dA.max()))
    # A magnetisation at zero field may itself be rounding noise, with an error in proportion to it.
    if h.any():
        is_zero |= (h == 0) & (dA < 1e-14 * np.abs(A).max())
    curve = number_rows(series, L, h)
    for code in np.unique(curve[is_zero]):
        lacking = np.flatnonzero(is_zero & (curve == code))
        candidates = np.flatnonzero(~is_zero & (series == series[lacking[0]]))
        if len(candidates):  # otherwise the observable is exact throughout
            distance = np.abs(np.log(L[candidates] / L[lacking[0]]))
            candidates = candidates[distance == distance.min()]
            distance = np.abs(h[candidates] - h[lacking[0]])
            candidates = candidates[distance == distance.min()]
            candidates = candidates[np.lexsort((dA[candidates], T[candidates]))]
            nearest = np.searchsorted((T[candidates][1:] + T[candidates][:-1]) / 2, T[lacking])
            donors[lacking] = candidates[nearest]
    return donors


def _mark_copies(point: np.ndarray, A: np.ndarray, dA: np.ndarray | None) -> np.ndarray:
    """Mark the rows that repeat an earlier one, if more do so than independent measurements would.

    ``point`` numbers the distinct combinations of series, L, T and h.
    """
    # Rows with the same number in ``value`` are equal. All but the first of them are repeats.
    value = number_rows(point, A) if dA is None else number_rows(point, A, dA)
    _, first, count = np.unique(value, return_index=True, return_counts=True)
    repeats = np.ones(len(A), bool)
    repeats[first] = False
    if not repeats.any():
        return repeats
    if dA is None:
        # Raw samples scatter at some points, unless they take only a few values.
        are_samples = len(first) > len(np.unique(point)) or 2 * len(np.unique(A)) <= len(first)
        return np.zeros(len(A), bool) if are_samples else repeats
    # Each row is expected to make so many ties with the others at its point. A pair counts once.
    peers = np.bincount(point)[point] - 1
    chance = _estimate_chance_of_tie(A, dA) * peers / 2
    is_evidence = chance < _COMMON
    if not _is_beyond_chance(int((repeats & is_evidence).sum()), chance[is_evidence].sum()):
        return np.zeros(len(A), bool)
    # Where ties are common, only a factor by which all values of a point repeat is copying.
    factor = np.zeros(point.max() + 1, int)
    np.gcd.at(factor, point[first], count)
    order = np.argsort(value, kind="stable")
    occurrence = np.empty(len(A), int)  # how many equal rows come before each row
    occurrence[order] = np.arange(len(A)) - np.repeat(np.cumsum(count) - count, count)
    return np.where(is_evidence, repeats, occurrence >= count[value] // factor[point])


def _estimate_chance_of_tie(A: np.ndarray, dA: np.ndarray) -> np.ndarray:
    """Estimate for each row the probability that an independent measurement gives the same value.

    It is the step between possible values, divided by 2 sqrt(pi) times the error.
    """
    with np.errstate(all="ignore"):
        # A rate out of n trials moves in steps of 1/n, however many digits it is written with.
        step = np.fmax(_find_grid_step(A), np.where((A >= 0) & (A <= 1), dA**2 / (A * (1 - A)), 0))
        return np.where(dA > 0, np.fmin(step / (2 * math.sqrt(math.pi) * dA), 1), 0)


def _find_grid_step(A: np.ndarray) -> float:
    """Return the spacing of a grid on which all values lie, or 0 if there is none.

    The candidates are the smallest gap between the values, and the powers of ten that rounding to
    some digits would give.
    """
    distinct = np.unique(A)
    gap = np.diff(distinct).min() if len(distinct) > 2 else 0.0
    for step in sorted([gap, *10.0 ** -np.arange(13)], reverse=True):
        steps = (distinct - distinct[0]) / step
        if np.abs(steps - steps.round()).max() < 0.05 and steps[-1] >= len(distinct) - 1.5:
            return float(step)
    return 0.0


def _is_beyond_chance(seen: int, expected: float) -> bool:
    """Return whether a count is significantly above the mean of a Poisson distribution.

    The expectation is rough, so a count of up to twice that mean is never significant.
    """
    if seen <= 2 * expected or expected == 0:
        return seen > 2 * expected
    # A geometric series bounds the tail.
    first_term = math.exp(seen * math.log(expected) - expected - math.lgamma(seen + 1))
    return first_term / (1 - expected / (seen + 1)) < _SIGNIFICANCE
