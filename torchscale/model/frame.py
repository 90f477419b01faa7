"""The constants that bring a table to order one, and the points that a law is evaluated at."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchscale.data.scaling_data import ScalingData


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

    @classmethod
    def of(cls, data: ScalingData, observable: int = 0) -> "Frame":
        """The frame of one observable. Those of a joint table share the scale of T."""
        L, T, A, dA = (column.detach() for column in (data.L, data.T, data.A, data.dA))
        t_mid, t_half = _middle_and_half(L, T)
        rows = data.observable == observable
        L, A, dA = L[rows], A[rows], dA[rows]
        a_mid, a_half = _middle_and_half(L, A)
        errors = dA[dA > 0]
        error = float(errors.quantile(0.5)) / a_half if len(errors) else 0.03
        sizes, temperatures = (float(L.min()), float(L.max())), (float(T.min()), float(T.max()))
        return cls(*sizes, t_mid, t_half, *temperatures, a_mid, a_half, error)

    @property
    def t_span(self) -> float:
        """The range of T over all sizes."""
        return self.t_high - self.t_low

    def points(self, L: Tensor, T: Tensor) -> Points:
        """Sizes and temperatures, with the logarithms that every law needs."""
        return Points(L, T, (L / self.l_max).log(), (self.l_min / L).log())


def _middle_and_half(L: Tensor, column: Tensor) -> tuple[float, float]:
    """Over the largest size; the next ones join in if it has only a single value."""
    for size in L.unique().flip(0):
        low, high = column[size <= L].aminmax()
        if high > low:
            break
    return float(low + high) / 2, float(high - low) / 2
