"""The constants that bring a table to order one, and the points that a law is evaluated at."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError


class Points(NamedTuple):
    """Where a law is evaluated; each field has shape (N,).

    Attributes:
        L: Sizes.
        T: Temperatures.
        log_to_largest: log(L / Lmax).
        log_from_smallest: log(Lmin / L).
    """

    L: Tensor
    T: Tensor
    log_to_largest: Tensor
    log_from_smallest: Tensor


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
        return cls(
            *(sizes[0], sizes[-1], t_mid, t_half, *temperatures, *_level(L, A, dA)),
            of_log_a=_level(L, A.log(), dA / A) if (A > 0).all() else None,
            sizes=sizes,
            rises=bool((T[largest] - T[largest].mean()) @ A[largest] > 0),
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

    def points(self, L: Tensor, T: Tensor) -> Points:
        """Sizes and temperatures, with the logarithms that every law needs."""
        return Points(L, T, (L / self.l_max).log(), (self.l_min / L).log())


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
