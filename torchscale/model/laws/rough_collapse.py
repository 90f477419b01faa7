"""This module collapses a table quickly, to tell which form of the dynamic law it calls for.

It fits A = floor + L^c2 F[T / L^z] by least squares, with a polynomial for log F. The exponents
that it finds have no errors.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData

_DEGREE = 6  # the degree of the polynomial for log F
_MOST_ROWS = 200
_Z_GRID = np.linspace(-2, 5, 71)
_Z_NEAR_ZERO = 0.2
_LEAST_Z_OF_A_TIME = 1.0  # a time grows at least in proportion to L
_RULED_OUT = 2.0  # a z is ruled out if its misfit is more than so many times the best


class Rows(NamedTuple):
    """Rows holds some rows of one observable, each column with shape (N,).

    Unless every row has a quoted error, ``dA`` is one throughout.
    """

    L: np.ndarray
    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray

    @classmethod
    def of(cls, data: ScalingData, mask: Tensor) -> "Rows":
        """Take up to 200 of the masked rows whose T is positive, evenly along the curves."""
        curves = split_into_curves(data, mask & (data.T > 0))
        columns = np.hstack([[np.full_like(c.T, c.L), c.T, c.A, c.dA] for c in curves])
        stride = math.ceil(columns.shape[1] / _MOST_ROWS)
        L, T, A, dA = columns[:, ::stride]
        return cls(L, T, A, dA if (dA > 0).all() else np.ones_like(A))


class RoughCollapse(NamedTuple):
    """A RoughCollapse holds the sum of squared misfits of a collapse, and its exponents."""

    misfit: float
    z: float
    c2: float


def collapse_roughly(rows: Rows, floor: float) -> RoughCollapse:
    """Find the best z and c2, for a floor that lies below every A."""
    misfits, _ = _measure_misfits(rows, floor, _Z_GRID)
    finer = _Z_GRID[misfits.argmin()] + np.linspace(-0.1, 0.1, 41)
    misfits, c2 = _measure_misfits(rows, floor, finer)
    best = misfits.argmin()
    return RoughCollapse(float(misfits[best]), float(finer[best]), float(c2[best]))


def find_floor(rows: Rows) -> float:
    """Find the floor, between zero and the lowest A, above which the sizes collapse best."""
    lowest = rows.A.min()
    # The grid is in the logarithm of the floor's relative gap to the lowest A. Each round zooms in.
    log_gaps = np.linspace(np.log(0.003), 0, 9)
    for _ in range(3):
        floors = lowest * (1 - np.exp(log_gaps))
        best = np.argmin([collapse_roughly(rows, floor).misfit for floor in floors])
        spacing = np.diff(log_gaps).max()
        log_gaps = (log_gaps[best] + np.linspace(-0.75, 0.75, 7) * spacing).clip(max=0)
    return float(floors[best])


def allows_nonpositive_z(rows: Rows, has_floor: bool) -> bool:
    """Return whether z may be zero or negative, in which case T is not a time.

    The collapse must allow a z near zero or below. Data that say nothing of z would pass that test,
    so it must also rule out the z of a time, or the largest size must have an optimum inside its
    range.
    """
    if len(rows.A) <= _DEGREE + 3 or np.ptp(rows.T) == 0:
        return False
    if rows.A.min() <= 0:
        floor = rows.A.min() - np.ptp(rows.A)
    elif has_floor:
        floor = find_floor(rows)
    else:
        floor = 0.0
    misfits, _ = _measure_misfits(rows, floor, _Z_GRID)
    allowed = _Z_GRID[misfits <= _RULED_OUT * misfits.min()]
    A = rows.A[rows.L.max() == rows.L]
    # An extremum counts as an optimum if it lies in the middle three fifths of the curve.
    has_optimum = any(len(A) / 5 < row + 0.5 < len(A) * 4 / 5 for row in (A.argmin(), A.argmax()))
    is_too_low_for_a_time = allowed.max() < _LEAST_Z_OF_A_TIME
    return bool(allowed.min() <= _Z_NEAR_ZERO and (is_too_low_for_a_time or has_optimum))


def _measure_misfits(rows: Rows, floor: float, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the collapse at each z, and return the misfits and the c2, each with the shape of z."""
    logs = np.log(rows.L) - np.log(rows.L).mean()
    x = np.log(rows.T) - z[:, None] * logs
    # The Chebyshev polynomials need x between -1 and 1.
    x = 2 * (x - x.min(1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True).clip(1e-12) - 1
    terms = np.polynomial.chebyshev.chebvander(x, _DEGREE)
    weights = (rows.A - floor) / rows.dA
    design = np.dstack([np.broadcast_to(logs, x.shape), terms]) * weights[:, None]
    y = np.log(rows.A - floor) * weights
    coefficients = np.linalg.pinv(design) @ y
    misses = (design @ coefficients[..., None])[..., 0] - y
    return (misses**2).sum(1), coefficients[:, 0]
