"""This module defines the default law, that of an ordinary continuous transition."""

from collections.abc import Sequence

from torch import Tensor

from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.parameters import Parameter

# These starts for ch range from the exponent of a bond dimension to that of a field in 3D.
H_GUESSES = (0.5, 1.0, 1.8, 3.0)


class PowerLaw(ScalingLaw):
    """PowerLaw is the default law, A = L^c2 F[(T - tc) L^c1, (h - hc) L^ch, L^-c3].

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
        """List the base class's parameters, and those of c1, ch and c3 that the model needs."""
        parameters = super().declare()
        if not self.frame.scans_only_h:
            parameters.append(Parameter("c1", 1.0, 1.0, positive=True))
        if self.frame.has_h:
            parameters.append(Parameter("ch", 1.0, 1.0, positive=True))
        if self.order:
            parameters.append(Parameter("c3", 1.0, 0.7, positive=True))
        return parameters

    def forward(self, points: Points, p: Values) -> Scaled:
        """Evaluate the law, with x1 = t (L/Lmax)^c1 / Rx and x2 = (Lmin/L)^c3.

        Here t is the scaling field, and Rx is half the range of T.

        Args:
            points: The N places at which to evaluate it.
            p: The value of each parameter, with shape (..., 1).

        Returns:
            The arguments and the prefactor of F, each of which broadcasts to shape (..., N).
        """
        frame, log_size = self.frame, points.log_to_largest
        if frame.scans_only_h:
            x1, xh = self._scale_h(points, p), None
        else:
            x1 = self.field(points, p) * (p["c1"] * log_size).exp() / frame.t_half
            xh = None if frame.h is None else self._scale_h(points, p)
        x2 = (p["c3"] * points.log_from_smallest).exp() if self.order else None
        log_scale, background = self.regular_parts(points, p, p.get("c2", 0.0) * log_size)
        return Scaled(x1, x2, log_scale, background, xh=xh)

    def _scale_h(self, points: Points, p: Values) -> Tensor:
        """Compute the scaling variable of h, which is its field times (L/Lmax)^ch."""
        return self.h_field(points, p) * (p["ch"] * points.log_to_largest).exp()

    def guesses(self) -> dict[str, Sequence[float]]:
        """Return the base class's values to try as starts, and a few of c1 and of any ch."""
        guesses = super().guesses()
        if not self.frame.scans_only_h:
            guesses["c1"] = [0.4, 0.8, 1.5]
        if self.frame.h is not None:
            guesses["ch"] = H_GUESSES
        return guesses

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        """Return the factors that turn x1 into (T - tc) L^c1, and the prefactor into L^c2.

        If the table scans only h, the first factor is ``h_unit``.

        Args:
            p: The value of each parameter, all with one shape.

        Returns:
            The two factors, each a number or a tensor of that shape.
        """
        frame = self.frame
        x_unit = self.h_unit(p) if frame.scans_only_h else frame.t_half * frame.l_max ** p["c1"]
        return x_unit, frame.l_max ** p.get("c2", 0.0)

    def h_unit(self, p: Values) -> Tensor | float:
        """Return the factor that turns xh into (h - hc) L^ch.

        Args:
            p: The value of each parameter, all with one shape.

        Returns:
            A tensor of that shape, or 1 if the table does not scan h.
        """
        frame = self.frame
        return 1.0 if frame.h is None else frame.h.half * frame.l_max ** p["ch"]
