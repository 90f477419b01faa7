"""This module defines the law of the stiffness's universal jump at a BKT transition."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.parameters import Parameter

_NEAR = 2 / 3, 1.5  # the range of A over the jump, within which rows are fitted


class StiffnessLaw(ScalingLaw):
    """StiffnessLaw describes a stiffness near a Berezinskii-Kosterlitz-Thouless transition.

    A = line(T) (exp(x/2) + F[t l^2, L^-c3] / l^2), with line = jump temperature^jump_power

    x = sqrt(C) coth(sqrt(C) l) solves Kosterlitz's flow equations, where C = (pi/b)^2 t is positive
    in the ordered phase and l is the logarithm of the size. At tc that gives the known
    1 + 1/(2 l). The Gaussian process F stands for all that is of higher order in 1/l.
    """

    x_label = r"$({T} - {T}_c)\,\ell^2$"
    y_label = r"$\ell^2\,(A - \mathrm{{flow}})\,/\,\mathrm{{jump}}$"
    brackets_tc = False
    takes_h = False
    has_critical_value = False
    key_parameters = ("tc", "jump")
    # The higher orders exist even where the data cannot resolve them, so their amplitude and their
    # lengthscale are held instead of learned.
    holds = {"warp": 0.0, "amplitude0": 3.0, "lengthscale0": 1.5, "drift_c1": 0.0, "drift_c2": 0.0}

    def __init__(self, frame: Frame, order: int = 1, field_order: int = 0, *_: Any) -> None:
        # F is a pure number of order one, and A is about 1/30 of the line for a unit of it.
        error = 30 * frame.error * frame.a_half / max(abs(frame.a_mid), frame.a_half)
        level = replace(frame, a_mid=0.0, a_half=1.0, error=error)
        super().__init__(level, order, field_order, dimensionless=True)

    def declare(self) -> list[Parameter]:
        parameters = [
            *(parameter for parameter in super().declare() if parameter.name != "c2"),
            Parameter("b", 5 * math.sqrt(self.frame.t_span), 1.0, positive=True),
            Parameter("ell", 3.0, 0.6, positive=True, shared=False),
            Parameter("jump", 2 / math.pi, 1.0, positive=True, held=2 / math.pi, shared=False),
            Parameter("roughness", 0.05, 1.5, positive=True, shared=False),
            Parameter("jump_power", 1.0, 1.0, held=1.0, shared=False),
        ]
        if self.order:
            parameters.append(Parameter("c3", 1.0, 0.7, positive=True))
        return parameters

    @property
    def _is_coupling(self) -> bool:
        """Return whether T is a coupling, and not a temperature.

        Unless the user has said which, it is a coupling if the stiffness rises with it.
        """
        return self.control == "coupling" if self.control else self.frame.rises

    def line(self, T: Tensor, p: Values) -> Tensor:
        """Return the A from which the infinite system would jump to zero, were tc equal to T."""
        power = -p["jump_power"] if self._is_coupling else p["jump_power"]
        return p["jump"] * T.abs().clamp_min(1e-300) ** power

    def _compute_log_size(self, log_ratio: Tensor | float, p: Values) -> Tensor:
        """Compute l, the logarithm of the size in the flow equations, from log(L/Lmin).

        It is ``ell`` at Lmin. The last term is the next order of the flow.
        """
        return p["ell"] + log_ratio + 0.5 * (log_ratio / p["ell"]).log1p()

    def _compute_largest_log_size(self, p: Values) -> Tensor:
        """Compute l on the largest size."""
        return self._compute_log_size(math.log(self.frame.l_max / self.frame.l_min), p)

    def forward(self, points: Points, p: Values) -> Scaled:
        log_size = self._compute_log_size(-points.log_from_smallest, p)
        line = self.line(points.T, p)
        variable = self.field(points, p) * log_size.square()
        ordered = variable if self.frame.rises else -variable
        # This is sqrt(|C|) l. On the disordered side it is imaginary, and coth becomes cot.
        root = math.pi / p["b"] * variable.abs().clamp_min(1e-12 * self.frame.t_span).sqrt()
        # Past the pole of the cotangent, vortices are free and the stiffness is gone.
        flow = root / torch.where(ordered >= 0, root.tanh(), root.clamp_max(3.14).tan())
        return Scaled(
            x1=variable / (self._compute_largest_log_size(p).square() * self.frame.t_half),
            x2=(p["c3"] * points.log_from_smallest).exp() if self.order else None,
            log_scale=(line / log_size.square()).log(),
            background=line * (flow / (2 * log_size)).exp(),
        )

    def roughness(self, points: Points, p: Values) -> Tensor:
        """Return an sd that grows away from the jump, as the flow equations fail by degrees."""
        line, flow = self.line(points.T, p), self.forward(points, p).background
        assert flow is not None
        return p["roughness"] * line * (flow / line - 1).abs() ** 3

    def window(self, T: Tensor, A: Tensor, p: Values) -> Tensor:
        """Mark the rows near the jump. Deep in either phase, the flow equations say nothing."""
        ratio = A / self.line(T, p)
        return (ratio > _NEAR[0]) & (ratio < _NEAR[1])

    def notes(self, p: Values) -> list[str]:
        """Say where the jump is taken to be, and whether T is read as a temperature."""
        jump, power = float(p["jump"]), float(p["jump_power"])
        note = f"The jump is taken to be at A = {jump:.4g}"
        if power == 0:
            return [f"{note}."]
        note += " / T" if self._is_coupling else " T"
        if power != 1:
            note += f"^{power:.3g}"
        if self.control is None:
            trend, kind = ("rises", "coupling") if self._is_coupling else ("falls", "temperature")
            note += f": as A {trend}, T is read as a {kind}, which --control would settle"
        return [f"{note}. If A is already divided by the temperature, add --fix jump_power=0."]

    def guesses(self) -> dict[str, Sequence[float]]:
        scales = [factor * math.sqrt(self.frame.t_span) for factor in (2.5, 5, 10)]
        return {**super().guesses(), "b": scales, "ell": [2.0, 5.0], "jump": [0.3, 0.64, 1.3]}

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        return self._compute_largest_log_size(p).square() * self.frame.t_half, 1.0
