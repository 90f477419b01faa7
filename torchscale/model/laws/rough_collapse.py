"""A quick collapse of A = floor + L^c2 F[T / L^z] by least squares, with a polynomial for log F.

It has no errors. It only tells which form of the dynamic law a table calls for.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData

_DEGREE, _MOST_ROWS = 6, 200
_Z_GRID = np.linspace(-2, 5, 71)
_Z_NEAR_ZERO = 0.2
_LEAST_Z_OF_A_TIME = 1.0  # a time grows at least in proportion to L
_RULED_OUT = 2.0  # the factor in the misfit, over the best


class Rows(NamedTuple):
    """Some rows of one observable. Without quoted errors, ``dA`` is one."""

    L: np.ndarray
    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray

    @classmethod
    def of(cls, data: ScalingData, mask: Tensor) -> "Rows":
        """Take evenly from the masked rows whose T is positive."""
        curves = split_into_curves(data, mask & (data.T > 0))
        columns = np.hstack([[np.full_like(c.T, c.L), c.T, c.A, c.dA] for c in curves])
        stride = math.ceil(columns.shape[1] / _MOST_ROWS)
        L, T, A, dA = columns[:, ::stride]
        return cls(L, T, A, dA if (dA > 0).all() else np.ones_like(A))


class RoughCollapse(NamedTuple):
    """The exponents of a collapse, and its sum of squared misfits."""

    misfit: float
    z: float
    c2: float


def collapse_roughly(rows: Rows, floor: float) -> RoughCollapse:
    """Find the best z and c2, for a floor that lies below every A."""
    z = _Z_GRID[_measure_misfits(rows, floor, _Z_GRID)[0].argmin()]
    finer = z + np.linspace(-0.1, 0.1, 41)
    misfits, c2 = _measure_misfits(rows, floor, finer)
    at = misfits.argmin()
    return RoughCollapse(float(misfits[at]), float(finer[at]), float(c2[at]))


def find_floor(rows: Rows) -> float:
    """Find the floor, between zero and the lowest A, above which the sizes collapse best."""
    lowest, log_gaps = rows.A.min(), np.linspace(np.log(0.003), 0, 9)
    for _ in range(3):
        floors = lowest * (1 - np.exp(log_gaps))
        best = np.argmin([collapse_roughly(rows, floor).misfit for floor in floors])
        spacing = np.diff(log_gaps).max()
        log_gaps = (log_gaps[best] + np.linspace(-0.75, 0.75, 7) * spacing).clip(max=0)
    return float(floors[best])


def allows_nonpositive_z(rows: Rows, has_floor: bool) -> bool:
    """Say whether z may be zero or negative. Data that say nothing of z pass for a time."""
    if len(rows.A) <= _DEGREE + 3 or np.ptp(rows.T) == 0:
        return False
    if rows.A.min() <= 0:
        floor = rows.A.min() - np.ptp(rows.A)
    else:
        floor = find_floor(rows) if has_floor else 0.0
    misfits = _measure_misfits(rows, floor, _Z_GRID)[0]
    allowed = _Z_GRID[misfits <= _RULED_OUT * misfits.min()]
    A = rows.A[rows.L.max() == rows.L]
    has_optimum = any(len(A) / 5 < at + 0.5 < len(A) * 4 / 5 for at in (A.argmin(), A.argmax()))
    is_too_low_for_a_time = allowed.max() < _LEAST_Z_OF_A_TIME
    return bool(allowed.min() <= _Z_NEAR_ZERO and (is_too_low_for_a_time or has_optimum))


def _measure_misfits(rows: Rows, floor: float, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the misfit and c2 at each z."""
    logs = np.log(rows.L) - np.log(rows.L).mean()
    x = np.log(rows.T) - z[:, None] * logs
    x = 2 * (x - x.min(1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True).clip(1e-12) - 1
    terms = np.polynomial.chebyshev.chebvander(x, _DEGREE)
    weights = (rows.A - floor) / rows.dA
    design = np.dstack([np.broadcast_to(logs, x.shape), terms]) * weights[:, None]
    y = np.log(rows.A - floor) * weights
    coefficients = np.linalg.pinv(design) @ y
    misses = (design @ coefficients[..., None])[..., 0] - y
    return (misses**2).sum(1), coefficients[:, 0]
