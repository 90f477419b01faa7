"""A scaling function on top of a value that depends on the size in any way."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.laws.power import PowerLaw
from torchscale.model.parameters import Parameter

_MOST_SIZES = 40  # each has a parameter


class OffsetLaw(PowerLaw):
    """A = F[(T - tc) L^c1, L^-c3] + offset(L) + (tilt + log_tilt ln(L/Lmax)) (T - tc).

    The offsets are free. Those of the smallest, the median and the largest size are written as
    log_term ln L + bend / L, which makes ``log_term`` their slope at infinite size. Each other
    size has its distance from that curve as a parameter. The last term is the regular part of A.
    """

    y_label = r"${A} - \mathrm{{offset}}({L})$"
    key_parameters = ("tc", "c1", "log_term", "hc", "ch")
    has_critical_value = False
    # F has no natural zero to scale about, and a warp would draw tc to its sharpest feature.
    holds = {"drift_c2": 0.0, "warp": 0.0}

    def __init__(self, frame: Frame, order: int = 1, field_order: int = 0, *_: Any) -> None:
        # F is centred, or corrections in proportion to it would depend on where A has its zero.
        super().__init__(replace(frame, a_mid=0.0), order, field_order, dimensionless=True)
        if (count := len(frame.sizes)) > _MOST_SIZES:
            raise InputError(f"there are {count} sizes, and this law takes at most {_MOST_SIZES}")
        self._level, self._logs = frame.a_mid, np.log(np.array(frame.sizes) / frame.l_max)
        self._others = {f"offset{at}": at for at in range(1, count - 1) if at != count // 2}
        self._names = ["log_term", "bend"][: count - 1] + list(self._others)

    def declare(self) -> list[Parameter]:
        half, inherited = self.frame.a_half, super().declare()
        width, tilts = (
            10 * (half + abs(self._level)),
            ("tilt", "log_tilt") if self.field_order and not self.frame.scans_only_h else (),
        )
        return [
            *(parameter for parameter in inherited if parameter.name != "c2"),
            *(Parameter(name, 0.0, width, step=half, shared=False) for name in self._names),
            *(Parameter(name, 0.0, half / self.frame.t_span, shared=False) for name in tilts),
        ]

    def _shapes(self, log: torch.Tensor) -> dict[str, torch.Tensor]:
        """What each parameter of the offsets multiplies, at log(L/Lmax). All vanish at Lmax."""
        logs, shapes = self._logs, {"log_term": log, "bend": (-log).expm1() * np.exp(self._logs[0])}
        for name, at in self._others.items():  # linear between the sizes, for predictions
            rising = (log - logs[at - 1]) / (logs[at] - logs[at - 1])
            falling = (logs[at + 1] - log) / (logs[at + 1] - logs[at])
            shapes[name] = torch.minimum(rising, falling).clamp_min(0)
        return {name: shapes[name] for name in self._names}

    def forward(self, points: Points, p: Values) -> Scaled:
        log = points.log_to_largest
        terms = [p[name] * shape for name, shape in self._shapes(log).items()]
        if "tilt" in p:
            terms.append((p["tilt"] + p["log_tilt"] * log) * (points.T - p["tc"]))
        return super().forward(points, p)._replace(background=sum(terms, 0 * log + self._level))

    def levelled(self, sizes: np.ndarray, at_tc: np.ndarray) -> dict[str, np.ndarray]:
        shapes = self._shapes(torch.from_numpy(np.log(sizes / self.frame.l_max)))
        design = np.stack([shape.numpy() for shape in shapes.values()], -1)
        return dict(
            zip(shapes, np.linalg.lstsq(design, at_tc - at_tc[-1], rcond=None)[0], strict=True)
        )
