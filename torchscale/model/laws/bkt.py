"""This module defines the law of a Berezinskii-Kosterlitz-Thouless transition."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.laws.log import compute_log_log_ratio, require_sizes_above_one
from torchscale.model.parameters import Parameter


class BKTLaw(ScalingLaw):
    """BKTLaw describes a correlation length xi that diverges faster than any power of t = T - tc.

    A = L^c2 (ln L)^c2_hat F[sign(t) L / xi, L^-c3], with xi = exp(b |t|^-sigma)

    The sign lets either side be the disordered one. sigma is held at 1/2 unless it is
    freed. The logarithmic factor is an optional term, and stands for all logarithmic
    corrections: over a practical range of L, a series in 1/ln L could mimic any c2. So L^-c3 is
    the lattice's correction, with c3 held at 2.
    """

    x_label = r"$\pm {L}\,/\,\xi$"
    y_label = r"${A}\,/\,{L}^{{c_2}} (\ln {L})^{{\hat c_2}}$"
    brackets_tc = False
    takes_h = False
    has_critical_value = False  # logarithms that the law leaves out decide the value at tc

    def declare(self) -> list[Parameter]:
        require_sizes_above_one(self.frame)
        span = self.frame.t_span
        # The prior of tc is wider than usual, since tc often lies outside the data.
        parameters = [
            replace(p, width=2 * span) if p.name == "tc" else p for p in super().declare()
        ]
        parameters += [
            Parameter("b", 3 * math.sqrt(span), 1.5, positive=True),
            Parameter("sigma", 0.5, 0.5, positive=True, held=0.5),
            Parameter("c2_hat", 0.0, 0.125, held=0.0, optional=True, shared=False),
        ]
        if self.order:
            parameters.append(Parameter("c3", 2.0, 0.3, positive=True, held=2.0))
        return parameters

    def forward(self, points: Points, p: Values) -> Scaled:
        t = self.field(points, p)
        log_ratio = (
            points.log_to_largest - self._compute_log_xi(t, p) + self._compute_shortest_log_xi(p)
        )
        x2 = (p["c3"] * points.log_from_smallest).exp() if self.order else None
        log_scale = p["c2"] * points.log_to_largest
        if "c2_hat" in p:
            log_scale = log_scale + p["c2_hat"] * compute_log_log_ratio(points, self.frame.l_max)
        return Scaled(t.sign() * log_ratio.exp(), x2, *self.regular_parts(points, p, log_scale))

    def _compute_log_xi(self, t: Tensor, p: Values) -> Tensor:
        """Compute log xi for the scaling field t. It stays finite at t = 0."""
        return p["b"] * t.abs().clamp_min(1e-12 * self.frame.t_span) ** -p["sigma"]

    def _compute_shortest_log_xi(self, p: Values) -> Tensor:
        """Compute log xi at the end of the data that is farthest from tc.

        Measuring xi against this keeps x1 within about one, whatever b is.
        """
        far = torch.maximum(p["tc"] - self.frame.t_low, self.frame.t_high - p["tc"])
        return self._compute_log_xi(far, p)

    def guesses(self) -> dict[str, Sequence[float]]:
        low, span = self.frame.t_low, self.frame.t_span
        places = [-2, -1, -0.5, -0.2, 0.05, 0.25, 0.5, 0.75, 0.95, 1.2, 1.5, 2, 3]
        return {
            "tc": [low + span * place for place in places],
            "b": [math.sqrt(span) * factor for factor in (0.5, 1.2, 3, 7, 16)],
        }

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        frame = self.frame
        return (
            frame.l_max * (-self._compute_shortest_log_xi(p)).exp(),
            frame.l_max ** p["c2"] * math.log(frame.l_max) ** p.get("c2_hat", 0.0),
        )
