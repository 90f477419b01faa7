"""The constants that bring a table to order one, and the points that a law is evaluated at."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from torchscale.data.rows import scans_h
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError


class _PointsOfOneVariable(NamedTuple):
    L: Tensor
    T: Tensor
    log_to_largest: Tensor
    log_from_smallest: Tensor


class Points(_PointsOfOneVariable):
    """Where a law is evaluated; each field has shape (N,).

    Attributes:
        L: Sizes.
        T: Temperatures.
        log_to_largest: log(L / Lmax).
        log_from_smallest: log(Lmin / L).
        h: The second variable, or ``None`` if the table has none. Only its name reaches it, so
            the points always unpack into the four others.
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
        return Points(**{**self._asdict(), "h": self.h, **changes})

    def select(self, rows: Tensor) -> "Points":
        """Pick some of the points."""
        h = None if self.h is None else self.h[rows]
        return Points(*(column[rows] for column in self), h=h)


@dataclass(frozen=True)
class HRange:
    """The values that a second variable h takes.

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
        """Measure the range of a column that varies."""
        largest = L[h != 0].max()
        moduli = h[(largest == L) & (h != 0)].abs().unique()
        return cls(*_middle_and_half(L, h), float(h.min()), float(h.max()), float(moduli.median()))


@dataclass(frozen=True)
class Bulk:
    """Where most rows of all sizes lie, for a law whose sizes may have only one row each.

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
    """The paper's normalisation. Ranges are those of the largest size.

    Attributes:
        l_min: The smallest size.
        l_max: The largest size.
        t_mid: The middle of the range of T.
        t_half: Half that range, the paper's Rx.
        t_low: The lowest T of any size.
        t_high: The highest T of any size.
        a_mid: The middle of the range of A, the paper's Y0.
        a_half: Half that range, the paper's Ry.
        error: The median of dA in units of ``a_half``, or a stand-in where there is none.
        of_log_a: Those three for log A, if A is positive.
        sizes: All sizes, in ascending order.
        rises: Whether A tends to rise with T.
        has_h: Whether the table has a second variable.
        h: Its range, provided that some size has several values of it.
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
        """Make the frame of one of ``data.parts``. Those of one system share the scale of T."""
        L, T, A, dA = (column.detach() for column in (data.L, data.T, data.A, data.dA))
        rows = data.part == observable
        of_system = data.system == data.system[rows][0]
        t_mid, t_half = _middle_and_half(L[of_system], T[of_system])
        temperatures = float(T[of_system].min()), float(T[of_system].max())
        L, T, A, dA = L[rows], T[rows], A[rows], dA[rows]
        sizes, largest = tuple(L.unique().tolist()), L.max() == L
        h_range = None
        if (h := data.get_h(rows)) is not None:
            h = h.detach()
            if scans_h({"L": L.cpu().numpy(), "h": h.cpu().numpy()}):
                h_range = HRange.of(L, h)
        return cls(
            *(sizes[0], sizes[-1], t_mid, t_half, *temperatures, *_level(L, A, dA)),
            of_log_a=_level(L, A.log(), dA / A) if (A > 0).all() else None,
            sizes=sizes,
            rises=bool((T[largest] - T[largest].mean()) @ A[largest] > 0),
            has_h=h is not None,
            h=h_range,
            bulk=Bulk(
                *[float(x) for x in (L.median(), T.median(), A.median(), dA.median(), A.min())]
            ),
        )

    def in_logarithms(self) -> "Frame":
        """The frame of log A."""
        if self.of_log_a is None:
            raise InputError("this law describes log A, but there is an A of 0 or less")
        middle, half, error = self.of_log_a
        return replace(self, a_mid=middle, a_half=half, error=error)

    @property
    def t_span(self) -> float:
        """The range of T over all sizes."""
        return self.t_high - self.t_low

    @property
    def scans_only_h(self) -> bool:
        """Whether the table has one T, which is taken for tc, and h as its only variable."""
        return self.h is not None and self.t_span == 0

    @property
    def scanned_range(self) -> tuple[float, float]:
        """The lowest and the highest value of the variable behind x1: T, or else h."""
        if self.h is not None and self.scans_only_h:
            return self.h.low, self.h.high
        return self.t_low, self.t_high

    def points(self, L: Tensor, T: Tensor, h: Tensor | None = None) -> Points:
        """Sizes, temperatures and any h, with the logarithms that every law needs."""
        return Points(L, T, (L / self.l_max).log(), (self.l_min / L).log(), h=h)

    def points_of(self, data: ScalingData, rows: Tensor) -> Points:
        """Give the points of some rows of a table."""
        return self.points(data.L[rows], data.T[rows], data.get_h(rows))


def _level(L: Tensor, A: Tensor, dA: Tensor) -> tuple[float, float, float]:
    middle, half = _middle_and_half(L, A)
    errors = dA[dA > 0]
    return middle, half, float(errors.quantile(0.5)) / half if len(errors) else 0.03


def _middle_and_half(L: Tensor, column: Tensor) -> tuple[float, float]:
    """Over the largest size; the next ones join in if it has only a single value."""
    for size in L.unique().flip(0):
        low, high = column[size <= L].aminmax()
        if high > low:
            break
    return float(low + high) / 2, float(high - low) / 2
