"""The ordinary continuous transition."""

from collections.abc import Sequence

from torch import Tensor

from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.parameters import Parameter

H_GUESSES = (0.5, 1.0, 1.8, 3.0)  # of ch, from a bond dimension's to a field's in three dimensions


class PowerLaw(ScalingLaw):
    """The default law, A = L^c2 F[(T - tc) L^c1, (h - hc) L^ch, L^-c3].

    F has only those of the first two arguments that vary in the table. If there is one T, the
    scaled h is the only scaling variable, and so it is x1. A fit builds the law itself, so you need
    these arguments only in the constructor of a subclass.

    Args:
        frame: The ranges of the table, which bring the variables to order one.
        order: The number of terms of corrections to scaling.
        field_order: The number of nonlinear terms in the scaling field.
        dimensionless: Whether c2 is held at 0, which leaves no analytic factor or background.
    """

    x_label = r"$({T} - {T}_c)\,{L}^{{c_1}}$"
    h_label = r"$({h} - {h}_c)\,{L}^{{c_h}}$"
    y_label = r"${A}\,/\,{L}^{{c_2}}$"

    def declare(self) -> list[Parameter]:
        parameters = super().declare()
        if not self.frame.scans_only_h:
            parameters.append(Parameter("c1", 1.0, 1.0, positive=True))
        if self.frame.has_h:
            parameters.append(Parameter("ch", 1.0, 1.0, positive=True))
        if self.order:
            parameters.append(Parameter("c3", 1.0, 0.7, positive=True))
        return parameters

    def forward(self, points: Points, p: Values) -> Scaled:
        frame, log = self.frame, points.log_to_largest
        if frame.scans_only_h:
            x1, xh = self._scale_h(points, p), None
        else:
            x1 = self.field(points, p) * (p["c1"] * log).exp() / frame.t_half
            xh = None if frame.h is None else self._scale_h(points, p)
        x2 = (p["c3"] * points.log_from_smallest).exp() if self.order else None
        log_scale, background = self.regular_parts(points, p, p.get("c2", 0.0) * log)
        return Scaled(x1, x2, log_scale, background, xh=xh)

    def _scale_h(self, points: Points, p: Values) -> Tensor:
        return self.h_field(points, p) * (p["ch"] * points.log_to_largest).exp()

    def guesses(self) -> dict[str, Sequence[float]]:
        guesses = super().guesses()
        if not self.frame.scans_only_h:
            guesses["c1"] = [0.4, 0.8, 1.5]
        if self.frame.h is not None:
            guesses["ch"] = H_GUESSES
        return guesses

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        frame = self.frame
        x_unit = self.h_unit(p) if frame.scans_only_h else frame.t_half * frame.l_max ** p["c1"]
        return x_unit, frame.l_max ** p.get("c2", 0.0)

    def h_unit(self, p: Values) -> Tensor | float:
        frame = self.frame
        return 1.0 if frame.h is None else frame.h.half * frame.l_max ** p["ch"]
