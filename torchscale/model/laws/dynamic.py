"""Scaling in time, with no critical point to find."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.laws.decades import bin_in_decades, drop_faint_rows
from torchscale.model.parameters import Parameter

_KNEE = 3.0  # e-folds before x1 = 0, where sizes usually begin to matter


class DynamicLaw(ScalingLaw):
    """A = L^c2 F[T / L^z, x2] for T > 0.

    The earliest times have corrections whatever L is, and the smallest sizes have them once they
    feel their size. So x2 is T^(-c3/z), plus L^-c3 from about T = L^z on.
    """

    x_label = r"${T}\,/\,{L}^z$"
    y_label = r"${A}\,/\,{L}^{{c_2}}$"
    exponent = "z"
    key_parameters: tuple[str, ...] = ("z", "c2")
    log_x = True
    takes_h = False
    holds = {"drift_c1": 0.0}  # x1 is a logarithm, so it is its shift that mimics z

    @property
    def log_A(self) -> bool:  # type: ignore[override]
        """Wherever A is positive."""
        return self.frame.of_log_a is not None

    @classmethod
    def prepared(cls, data: ScalingData) -> ScalingData:
        return drop_faint_rows(cls.binned(data))

    @classmethod
    def binned(cls, data: ScalingData, given_as: str | None = None) -> ScalingData:
        """Give the table before its faint rows are dropped, which a resample may not share."""
        return bin_in_decades(data, counted=False)

    def declare(self) -> list[Parameter]:
        return [
            Parameter("z", 1.5, 1.0, positive=True),
            Parameter("c2", 0.0, 5.0, step=1.0, shared=False),
            *self._of_corrections(),
        ]

    def _of_corrections(self) -> list[Parameter]:
        if self.frame.t_low <= 0:
            raise InputError(f"this law needs T > 0, but there is T = {self.frame.t_low:g}")
        size = 0.01 * (1.0 if self.log_A else self.frame.a_half)
        parameters = [
            Parameter("roughness", size, 2.0, positive=True, shared=False),
            Parameter("roughness_decay", 1.0, 0.5, positive=True),
        ]
        return [Parameter("c3", 1.0, 0.7, positive=True), *parameters] if self.order else parameters

    @property
    def _origin(self) -> float:
        """The T of the largest size at which x1 is zero, and the warp resolves F most finely.

        It lies just beyond the data, as F bends more and more towards a cut-off. Placed sooner, it
        would leave the corrections to make up for that, which biases the exponents.
        """
        return (self.frame.t_mid + self.frame.t_half) * math.e

    def forward(self, points: Points, p: Values) -> Scaled:
        return Scaled(*self._arguments(points, p), p["c2"] * points.log_to_largest)

    def _arguments(self, points: Points, p: Values) -> tuple[Tensor, Tensor | None]:
        z = p[self.exponent]
        x1 = (points.T / self._origin).log() - z * points.log_to_largest
        if not self.order:
            return x1, None
        early = (self.frame.t_low / points.T) ** (p["c3"] / z)
        return x1, early + (x1 + _KNEE).sigmoid() * (p["c3"] * points.log_from_smallest).exp()

    def roughness(self, points: Points, p: Values) -> Tensor:
        """The first few steps of a lattice model often alternate, which no series describes."""
        return p["roughness"] * (self.frame.t_low / points.T) ** p["roughness_decay"]

    def guesses(self) -> dict[str, Sequence[float]]:
        return {"z": [0.5, 1.0, 1.5, 2.0, 3.0, 4.5], "c2": [-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0]}

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        return self._origin / self.frame.l_max ** p["z"], self.frame.l_max ** p["c2"]

    def derived(self, p: Values) -> dict[str, Tensor]:
        return {"c2/z": p["c2"] / p["z"]}
