"""This module defines the two records that a scaling law is handed.

A ``Frame`` holds the constants that bring a table to order one, and ``Points`` holds the places at
which the law is evaluated.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from torchscale.data.rows import scans_h
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError

_ASSUMED_ERROR = 0.03  # in units of half the range of A, for a table without errors


class _PointsOfOneVariable(NamedTuple):
    """These are the four fields into which ``Points`` unpacks."""

    L: Tensor
    T: Tensor
    log_to_largest: Tensor
    log_from_smallest: Tensor


class Points(_PointsOfOneVariable):
    """Points are the places at which a law is evaluated. Each field has shape (N,).

    This is a named tuple of the first four fields. ``h`` is a further attribute, which you read as
    ``points.h``. So ``L, T, up, down = points`` works whether or not the table has an h.

    Attributes:
        L: The sizes.
        T: The temperatures.
        log_to_largest: log(L / Lmax).
        log_from_smallest: log(Lmin / L).
        h: The second variable, or ``None`` if the table has none.
    """

    h: Any = None

    def __new__(
        cls,
        L: Tensor,
        T: Tensor,
        log_to_largest: Tensor,
        log_from_smallest: Tensor,
        *,
        h: Tensor | None = None,
    ) -> "Points":
        # The compiler of torch 2.6 cannot trace the named tuple's own constructor.
        points = tuple.__new__(cls, (L, T, log_to_largest, log_from_smallest))
        points.h = h
        return points

    def _replace(self, **changes: Any) -> "Points":
        """Return a copy with some fields changed. Unlike a named tuple's method, this keeps h."""
        return Points(**{**self._asdict(), "h": self.h, **changes})

    def select(self, rows: Tensor) -> "Points":
        """Return some of the points.

        Args:
            rows: A mask of shape (N,), or the indices of the points.
        """
        h = None if self.h is None else self.h[rows]
        return Points(*(column[rows] for column in self), h=h)


@dataclass(frozen=True)
class HRange:
    """An HRange describes the values that a second variable h takes in a table.

    Attributes:
        mid: The middle of its range on the largest size.
        half: Half that range.
        low: The lowest h of any size.
        high: The highest h of any size.
        typical: The median of its distinct nonzero moduli on the largest size.
    """

    mid: float
    half: float
    low: float
    high: float
    typical: float

    @classmethod
    def of(cls, L: Tensor, h: Tensor) -> "HRange":
        """Measure the range of an h that varies.

        Args:
            L: The size of each row, shape (N,).
            h: The second variable of each row, shape (N,).
        """
        largest = L[h != 0].max()
        moduli = h[(largest == L) & (h != 0)].abs().unique()
        return cls(*_measure_range(L, h), float(h.min()), float(h.max()), float(moduli.median()))


@dataclass(frozen=True)
class Bulk:
    """A Bulk says where most rows of a table lie, over all sizes.

    It serves a law whose sizes may have only one row each, and so no range.

    Attributes:
        L: The median size.
        T: The median of T.
        A: The median of A.
        dA: The median error, which is zero in a table without errors.
        a_low: The lowest A.
    """

    L: float
    T: float
    A: float
    dA: float
    a_low: float


@dataclass(frozen=True)
class Frame:
    """A Frame holds the constants that bring one part of a table to order one.

    This is the paper's normalisation. Ranges are those of the largest size. If that size has only
    one value of a column, the next sizes are included until there is a range.

    Attributes:
        l_min: The smallest size.
        l_max: The largest size.
        t_mid: The middle of the range of T.
        t_half: Half that range, the paper's Rx.
        t_low: The lowest T of any size.
        t_high: The highest T of any size.
        a_mid: The middle of the range of A, the paper's Y0.
        a_half: Half that range, the paper's Ry.
        error: The median of dA in units of ``a_half``, or 0.03 if the table has no errors.
        of_log_a: The middle, the half range and the median error of log A, like the last three
            fields. It is ``None`` unless every A is positive.
        sizes: All sizes, in ascending order.
        rises: Whether A tends to rise with T.
        has_h: Whether the table has a second variable.
        h: The range of that variable, or ``None`` unless some size has several values of it.
        is_logged: Whether a plan has chosen to fit log A, under a law that by itself fits A.
        bulk: Where most rows lie. Earlier releases did not save it.
        is_z_signed: Whether the dynamic law lets z have either sign, as T need not be a time.
        has_background: Whether the dynamic law has a background, and so describes A itself.
    """

    l_min: float
    l_max: float
    t_mid: float
    t_half: float
    t_low: float
    t_high: float
    a_mid: float
    a_half: float
    error: float
    of_log_a: tuple[float, float, float] | None = None
    sizes: tuple[float, ...] = ()
    rises: bool = False
    has_h: bool = False
    h: HRange | None = None
    is_logged: bool = False
    bulk: Bulk | None = None
    is_z_signed: bool = False
    has_background: bool = False

    @classmethod
    def of(cls, data: ScalingData, observable: int = 0) -> "Frame":
        """Measure the frame of one part of a table.

        The scale of T comes from all rows of the part's system, so its observables share it.

        Args:
            data: The measurements.
            observable: The part's index into ``data.parts``.
        """
        L, T, A, dA = (column.detach() for column in (data.L, data.T, data.A, data.dA))
        rows = data.part == observable
        in_system = data.system == data.system[rows][0]
        t_mid, t_half = _measure_range(L[in_system], T[in_system])
        t_low, t_high = float(T[in_system].min()), float(T[in_system].max())
        L, T, A, dA = L[rows], T[rows], A[rows], dA[rows]
        a_mid, a_half, error = _measure_level(L, A, dA)
        sizes = tuple(L.unique().tolist())
        largest = L.max() == L
        h_range = None
        if (h := data.get_h(rows)) is not None:
            h = h.detach()
            if scans_h({"L": L.cpu().numpy(), "h": h.cpu().numpy()}):
                h_range = HRange.of(L, h)
        return cls(
            l_min=sizes[0],
            l_max=sizes[-1],
            t_mid=t_mid,
            t_half=t_half,
            t_low=t_low,
            t_high=t_high,
            a_mid=a_mid,
            a_half=a_half,
            error=error,
            of_log_a=_measure_level(L, A.log(), dA / A) if (A > 0).all() else None,
            sizes=sizes,
            rises=bool((T[largest] - T[largest].mean()) @ A[largest] > 0),
            has_h=h is not None,
            h=h_range,
            bulk=Bulk(
                L=float(L.median()),
                T=float(T.median()),
                A=float(A.median()),
                dA=float(dA.median()),
                a_low=float(A.min()),
            ),
        )

    def in_logarithms(self) -> "Frame":
        """Return a copy whose ``a_mid``, ``a_half`` and ``error`` are those of log A.

        Raises:
            InputError: Some A is not positive.
        """
        if self.of_log_a is None:
            raise InputError("this law describes log A, but there is an A of 0 or less")
        middle, half, error = self.of_log_a
        return replace(self, a_mid=middle, a_half=half, error=error)

    @property
    def t_span(self) -> float:
        """Return the width of the range of T over all sizes."""
        return self.t_high - self.t_low

    @property
    def scans_only_h(self) -> bool:
        """Return whether h is the table's only variable. Its one T is then taken for tc."""
        return self.h is not None and self.t_span == 0

    @property
    def scanned_range(self) -> tuple[float, float]:
        """Return the lowest and the highest value of the variable behind x1: T, or else h."""
        if self.h is not None and self.scans_only_h:
            return self.h.low, self.h.high
        return self.t_low, self.t_high

    def points(self, L: Tensor, T: Tensor, h: Tensor | None = None) -> Points:
        """Make the ``Points`` that a law takes, with the logarithms of the sizes in this frame.

        Args:
            L: The sizes, shape (N,).
            T: The temperatures, shape (N,).
            h: The second variable, shape (N,), if the table has one.
        """
        return Points(L, T, (L / self.l_max).log(), (self.l_min / L).log(), h=h)

    def points_of(self, data: ScalingData, rows: Tensor) -> Points:
        """Make the ``Points`` of some rows of a table.

        Args:
            data: The table.
            rows: A mask of its rows, or their indices.
        """
        return self.points(data.L[rows], data.T[rows], data.get_h(rows))


def _measure_level(L: Tensor, A: Tensor, dA: Tensor) -> tuple[float, float, float]:
    """Return the middle of A's range, half that range, and the median error in units of it."""
    middle, half = _measure_range(L, A)
    errors = dA[dA > 0]
    if len(errors) == 0:
        return middle, half, _ASSUMED_ERROR
    return middle, half, float(errors.quantile(0.5)) / half


def _measure_range(L: Tensor, column: Tensor) -> tuple[float, float]:
    """Return the middle and half the width of a column's range on the largest size.

    If that size has only a single value, the next sizes are included until there is a range.
    """
    for size in L.unique().flip(0):
        low, high = column[size <= L].aminmax()
        if high > low:
            break
    return float(low + high) / 2, float(high - low) / 2
