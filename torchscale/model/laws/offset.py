"""This module defines the law of a scaling function on top of any offset for each size."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.laws.power import PowerLaw
from torchscale.model.parameters import Parameter

_MOST_SIZES = 40  # each size adds a parameter


class OffsetLaw(PowerLaw):
    """OffsetLaw describes an observable, such as an entropy, whose value at tc depends on L.

    A = F[(T - tc) L^c1, L^-c3] + offset(L) + (tilt + log_tilt ln(L/Lmax)) (T - tc)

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
        self._level = frame.a_mid
        self._logs = np.log(np.array(frame.sizes) / frame.l_max)
        # Each size but the smallest, the median and the largest has a parameter, with its index.
        self._others = {f"offset{i}": i for i in range(1, count - 1) if i != count // 2}
        self._names = []
        if count >= 2:
            self._names.append("log_term")
        if count >= 3:
            self._names += ["bend", *self._others]

    def declare(self) -> list[Parameter]:
        half = self.frame.a_half
        width = 10 * (half + abs(self._level))
        parameters = [parameter for parameter in super().declare() if parameter.name != "c2"]
        parameters += [Parameter(name, 0.0, width, step=half, shared=False) for name in self._names]
        if self.field_order and not self.frame.scans_only_h:
            for name in ("tilt", "log_tilt"):
                parameters.append(Parameter(name, 0.0, half / self.frame.t_span, shared=False))
        return parameters

    def _compute_basis(self, log: torch.Tensor) -> dict[str, torch.Tensor]:
        """Compute the function of log(L/Lmax) that each parameter of the offsets multiplies.

        Each has the shape of ``log``, and vanishes at Lmax.
        """
        logs = self._logs
        shapes = {"log_term": log, "bend": (-log).expm1() * np.exp(logs[0])}
        # A size's own offset falls linearly to zero at its neighbours, which gives predictions
        # between the sizes.
        for name, index in self._others.items():
            rising = (log - logs[index - 1]) / (logs[index] - logs[index - 1])
            falling = (logs[index + 1] - log) / (logs[index + 1] - logs[index])
            shapes[name] = torch.minimum(rising, falling).clamp_min(0)
        return {name: shapes[name] for name in self._names}

    def forward(self, points: Points, p: Values) -> Scaled:
        log = points.log_to_largest
        terms = [p[name] * shape for name, shape in self._compute_basis(log).items()]
        if "tilt" in p:
            terms.append((p["tilt"] + p["log_tilt"] * log) * (points.T - p["tc"]))
        scaled = super().forward(points, p)
        return scaled._replace(background=sum(terms, 0 * log + self._level))

    def levelled(self, sizes: np.ndarray, at_tc: np.ndarray) -> dict[str, np.ndarray]:
        """Fit the offsets to each size's A at each guess of tc, by least squares."""
        shapes = self._compute_basis(torch.from_numpy(np.log(sizes / self.frame.l_max)))
        design = np.stack([shape.numpy() for shape in shapes.values()], -1)
        coefficients = np.linalg.lstsq(design, at_tc - at_tc[-1], rcond=None)[0]
        return dict(zip(shapes, coefficients, strict=True))
