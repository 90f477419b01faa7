"""This module defines the law with logarithmic factors, as at an upper critical dimension."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.laws.power import H_GUESSES
from torchscale.model.parameters import Parameter


def compute_log_log_ratio(points: Points, size: float) -> Tensor:
    """Compute log(ln L / ln size) at each point, with shape (N,)."""
    return (points.L.log() / math.log(size)).log()


def require_sizes_above_one(frame: Frame) -> None:
    """Refuse a table with L <= 1, since powers of ln L exist only where it is positive."""
    if frame.l_min <= 1:
        raise InputError(
            f"this law has powers of ln L, so it needs L > 1, but there is L = {frame.l_min:g}"
        )


class LogLaw(ScalingLaw):
    """LogLaw is a power law in which each power of L comes with a power of ln L.

    A = L^c2 (ln L)^c2_hat F[(T - tc) L^c1 (ln L)^c1_hat, (ln L)^-c3] + log_term ln(L/Lmax)

    c3 is held at 1. The last term is optional; the specific heat of the 2D Ising model has it. A
    second variable enters F as (h - hc) L^ch (ln L)^ch_hat.
    """

    x_label = r"$({T} - {T}_c)\,{L}^{{c_1}} (\ln {L})^{{\hat c_1}}$"
    h_label = r"$({h} - {h}_c)\,{L}^{{c_h}} (\ln {L})^{{\hat c_h}}$"
    y_label = r"${A}\,/\,{L}^{{c_2}} (\ln {L})^{{\hat c_2}}$"

    def declare(self) -> list[Parameter]:
        require_sizes_above_one(self.frame)
        parameters = super().declare()
        if not self.frame.scans_only_h:
            parameters += [Parameter("c1", 1.0, 1.0, positive=True), Parameter("c1_hat", 0.0, 0.5)]
        parameters.append(Parameter("c2_hat", 0.0, 1.0, shared=False))
        if not self.frame.is_logged:
            parameters.append(
                Parameter("log_term", 0.0, self.frame.a_half, held=0.0, optional=True, shared=False)
            )
        if self.frame.has_h:
            parameters.append(Parameter("ch", 1.0, 1.0, positive=True))
        if self.frame.h is not None:
            parameters.append(Parameter("ch_hat", 0.0, 0.5))
        if self.order:
            parameters.append(Parameter("c3", 1.0, 0.7, positive=True, held=1.0))
        return parameters

    def forward(self, points: Points, p: Values) -> Scaled:
        log_size = points.log_to_largest
        log_log_size = compute_log_log_ratio(points, self.frame.l_max)
        xh = None
        if self.frame.h is not None:
            xh = self.h_field(points, p) * (p["ch"] * log_size + p["ch_hat"] * log_log_size).exp()
        if xh is not None and self.frame.scans_only_h:
            x1, xh = xh, None
        else:
            stretch = (p["c1"] * log_size + p["c1_hat"] * log_log_size).exp()
            x1 = self.field(points, p) * stretch / self.frame.t_half
        x2 = None
        if self.order:
            x2 = (-p["c3"] * compute_log_log_ratio(points, self.frame.l_min)).exp()
        log_scale = p["c2"] * log_size + p["c2_hat"] * log_log_size
        log_scale, background = self.regular_parts(points, p, log_scale)
        if "log_term" in p:
            # The analytic factor multiplies the whole singular part, this term included.
            log_factor, _ = self.regular_parts(points, p, torch.zeros_like(log_size))
            factor = log_factor.exp()
            term = p["log_term"] * log_size * factor
            background = term if background is None else background + term
        return Scaled(x1, x2, log_scale, background, xh=xh)

    def guesses(self) -> dict[str, Sequence[float]]:
        guesses = super().guesses()
        if not self.frame.scans_only_h:
            guesses["c1"] = [0.5, 1.0, 2.0]
        if self.frame.h is not None:
            guesses["ch"] = H_GUESSES
        return guesses

    def h_unit(self, p: Values) -> Tensor | float:
        frame = self.frame
        if frame.h is None:
            return 1.0
        return frame.h.half * frame.l_max ** p["ch"] * math.log(frame.l_max) ** p["ch_hat"]

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        frame = self.frame
        log_l_max = math.log(frame.l_max)
        scale_unit = frame.l_max ** p["c2"] * log_l_max ** p["c2_hat"]
        if frame.scans_only_h:
            return self.h_unit(p), scale_unit
        return frame.t_half * frame.l_max ** p["c1"] * log_l_max ** p["c1_hat"], scale_unit
