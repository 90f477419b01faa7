"""This module defines the law of a power-law distribution that the system's size cuts off."""

import math
from collections.abc import Collection, Sequence

from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.laws.decades import bin_in_decades
from torchscale.model.laws.dynamic import DynamicLaw
from torchscale.model.parameters import Parameter


class DistributionLaw(DynamicLaw):
    """DistributionLaw describes the distribution P of a quantity s, such as an avalanche's mass.

    P = s^-tau G[s / L^D, x2] / Z(L), with T = s and A = P, and x2 as in ``DynamicLaw``

    Z is 1 unless the optional ``norm`` is learned. A histogram that is normalised for each size
    needs it: the cut-off removes a share of the events that changes as L^(D (1 - tau)).
    """

    x_label = r"${T}\,/\,{L}^D$"
    y_label = r"${T}^\tau\,{A}$"
    exponent = "D"
    key_parameters = ("tau", "D")
    log_A = True
    _z_name = "D"

    @classmethod
    def binned(cls, data: ScalingData, given_as: str | None = None) -> ScalingData:
        """Return the table as a density, with long curves in logarithmic bins."""
        return bin_in_decades(data, counted=True, given_as=given_as)

    @classmethod
    def make_frames(cls, data: ScalingData, named: Collection[str]) -> tuple[Frame, ...]:
        """Make plain frames, since a cut-off always grows with L and there is no background."""
        return ScalingLaw.make_frames(data, named)

    def declare(self) -> list[Parameter]:
        return [
            Parameter("tau", 1.5, 2.0, step=1.0, shared=False),
            Parameter("D", 1.5, 1.0, positive=True),
            *self._declare_corrections(),
            Parameter("norm", 0.0, 0.5, held=0.0, optional=True, shared=False),
        ]

    @property
    def _typical_s(self) -> float:
        """Return the middle of the range of s on a logarithmic scale, where s^-tau is set to 1."""
        return math.sqrt(self.frame.t_low * self.frame.t_high)

    def forward(self, points: Points, p: Values) -> Scaled:
        log_scale = p["tau"] * (self._typical_s / points.T).log()
        if "norm" in p:
            log_scale = log_scale - self._compute_log_norm(points, p)
        x1, x2 = self._compute_arguments(points, p)
        return Scaled(x1, x2, log_scale)

    def _compute_log_norm(self, points: Points, p: Values) -> Tensor:
        """Compute ln Z, which is 0 on the largest size and -``norm`` on the smallest."""
        power = p["D"] * (1 - p["tau"])
        power = power.where(power.abs() > 1e-6, 1e-6)  # at tau = 1, Z is linear in ln L
        smallest = math.log(self.frame.l_min / self.frame.l_max)
        share = (power * points.log_to_largest).expm1() / (power * smallest).expm1()
        return (share * (-p["norm"]).expm1()).log1p()

    def guesses(self) -> dict[str, Sequence[float]]:
        return {"D": [0.5, 1.0, 1.5, 2.0, 2.7, 4.0], "tau": [0.3, 0.7, 1.1, 1.5, 2.0, 2.5]}

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        return self._origin / self.frame.l_max ** p["D"], self._typical_s ** -p["tau"]

    def derived(self, p: Values) -> dict[str, Tensor]:
        return {}
