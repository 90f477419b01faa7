"""This module defines the law of dynamic scaling, which has no critical point to find.

T is a time, or any other variable whose typical value goes as a power of L.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.data.training_names import is_tuned_setting
from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.laws.decades import bin_in_decades, drop_faint_rows
from torchscale.model.laws.rough_collapse import Rows, allows_nonpositive_z
from torchscale.model.parameters import Parameter

_KNEE = 3.0  # the size usually begins to matter so many e-folds before x1 = 0


class DynamicLaw(ScalingLaw):
    """DynamicLaw states that A = L^c2 F[T / L^z, x2] + background, for T > 0.

    The earliest times have corrections whatever L is, and the smallest sizes have them once they
    feel their size. So x2 is T^(-c3/z), plus L^-c3 from about T = L^z on.

    T need not be a time. If it is named as a learning rate or a batch size, or if a rough collapse
    allows a z of zero or less, then z may have either sign, and x2 is L^-c3 alone.
    """

    x_label = r"${T}\,/\,{L}^z$"
    y_label = r"${A}\,/\,{L}^{{c_2}}$"
    exponent = "z"
    key_parameters: tuple[str, ...] = ("z", "c2")
    log_x = True
    takes_h = False
    holds = {"drift_c1": 0.0}  # x1 is a logarithm, so it is its shift that mimics z
    only_on_request = ("background",)
    _z_name = "z"  # what the law calls the exponent in T / L^z

    def __init__(self, frame: Frame, *orders: Any, **keywords: Any) -> None:
        if frame.has_background:  # F then starts from about zero, whatever the level of A is
            frame = replace(frame, a_mid=frame.a_half)
        super().__init__(frame, *orders, **keywords)
        if frame.is_z_signed:
            self.exponent = ""  # c3 cannot be measured against a z that may vanish

    @property
    def log_A(self) -> bool:  # type: ignore[override]
        """Return whether the process describes log A, as it does for a positive A alone.

        With a background it describes A itself.
        """
        return self.frame.of_log_a is not None and not self.frame.has_background

    @classmethod
    def make_frames(cls, data: ScalingData, named: Collection[str]) -> tuple[Frame, ...]:
        """Make the frames, and record in them any background and whether z may be negative."""
        has_background = any(name.startswith("background") for name in named)
        # The parts share z, so it has either sign in all of them if any part allows that.
        masks = [(data.part == index) & (data.T > 0) for index in range(len(data.parts))]
        tables = (Rows.of(data, mask) for mask in masks if mask.any())
        is_z_signed = is_tuned_setting(data.provenance.names[1]) or any(
            allows_nonpositive_z(rows, has_background) for rows in tables
        )
        return tuple(
            replace(frame, is_z_signed=is_z_signed, has_background=has_background)
            for frame in super().make_frames(data, named)
        )

    @classmethod
    def prepared(cls, data: ScalingData) -> ScalingData:
        """Bin long curves, and drop the rows that have no sound log T or log A."""
        return drop_faint_rows(cls.binned(data))

    @classmethod
    def binned(cls, data: ScalingData, given_as: str | None = None) -> ScalingData:
        """Return the table in logarithmic bins, but still with its rows of faint A.

        A resample is replayed on this, since other rows may be faint in it. ``given_as`` matters
        only for a distribution.
        """
        return bin_in_decades(data, counted=False)

    def declare(self) -> list[Parameter]:
        if self.frame.is_z_signed:
            z = Parameter("z", 0.0, 1.5, step=1.0)
        else:
            z = Parameter("z", 1.5, 1.0, positive=True)
        lowest, half = self._lowest_A, self.frame.a_half
        background = Parameter(
            "background",
            lowest - half,
            abs(lowest) + half,
            step=half,
            held=0.0,
            optional=True,
            shared=False,
        )
        return [
            z,
            Parameter("c2", 0.0, 5.0, step=1.0, shared=False),
            background,
            *self._declare_corrections(),
        ]

    @property
    def _lowest_A(self) -> float:
        """Return the lowest A, which only a background needs.

        A frame that an earlier release saved lacks it, but never has a background.
        """
        return 0.0 if self.frame.bulk is None else self.frame.bulk.a_low

    def _declare_corrections(self) -> list[Parameter]:
        """Declare c3, and for a time also the roughness of its first steps."""
        if self.frame.t_low <= 0:
            raise InputError(f"this law needs T > 0, but there is T = {self.frame.t_low:g}")
        if self.frame.is_z_signed:
            return [Parameter("c3", 0.7, 0.7, positive=True)] if self.order else []
        parameters = [Parameter("c3", 1.0, 0.7, positive=True)] if self.order else []
        roughness = 0.01 * (1.0 if self.log_A else self.frame.a_half)
        return [
            *parameters,
            Parameter("roughness", roughness, 2.0, positive=True, shared=False),
            Parameter("roughness_decay", 1.0, 0.5, positive=True),
        ]

    @property
    def _origin(self) -> float:
        """Return the T at which x1 is zero on the largest size. The warp resolves F best there.

        It lies just beyond the data, because F bends more and more towards a cut-off. An earlier
        origin would leave the corrections to make up for that bend, which biases the exponents. If
        T is not a time, there is no cut-off, and the origin lies in the middle of the data.
        """
        if self.frame.is_z_signed:
            return math.sqrt(self.frame.t_low * self.frame.t_high)
        return (self.frame.t_mid + self.frame.t_half) * math.e

    def forward(self, points: Points, p: Values) -> Scaled:
        log_scale = p["c2"] * points.log_to_largest
        x1, x2 = self._compute_arguments(points, p)
        return Scaled(x1, x2, log_scale, p.get("background"))

    def _compute_arguments(self, points: Points, p: Values) -> tuple[Tensor, Tensor | None]:
        """Compute x1, which is log(T / L^z) up to a constant, and x2, or ``None`` at order 0."""
        z = p[self._z_name]
        x1 = (points.T / self._origin).log() - z * points.log_to_largest
        if not self.order:
            return x1, None
        if self.frame.is_z_signed:
            return x1, (p["c3"] * points.log_from_smallest).exp()
        early = (self.frame.t_low / points.T) ** (p["c3"] / z)
        return x1, early + (x1 + _KNEE).sigmoid() * (p["c3"] * points.log_from_smallest).exp()

    def roughness(self, points: Points, p: Values) -> Tensor | None:
        """Return an sd that decays with time.

        The first few steps of a lattice model often alternate, which no smooth function describes.
        """
        if self.frame.is_z_signed:
            return None
        return p["roughness"] * (self.frame.t_low / points.T) ** p["roughness_decay"]

    def guesses(self) -> dict[str, Sequence[float]]:
        guesses: dict[str, Sequence[float]] = {
            "z": [0.5, 1.0, 1.5, 2.0, 3.0, 4.5],
            "c2": [-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0],
        }
        if self.frame.is_z_signed:
            guesses["z"] = [-2.0, -1.0, -0.5, 0.0, 0.4, 1.0]
            guesses["c2"] = [-1.0, -0.4, -0.2, -0.1, -0.03, 0.0, 0.1, 0.4, 1.0]
        if self.frame.has_background:
            gaps = (0.1, 1.0, 10.0)
            guesses["background"] = [self._lowest_A - gap * self.frame.a_half for gap in gaps]
        return guesses

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        return self._origin / self.frame.l_max ** p["z"], self.frame.l_max ** p["c2"]

    def derived(self, p: Values) -> dict[str, Tensor]:
        return {} if self.frame.is_z_signed else {"c2/z": p["c2"] / p["z"]}
