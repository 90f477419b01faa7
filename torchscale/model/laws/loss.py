"""This module defines a neural scaling law: a model's loss against its size and its training."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Uniform
from torch.nn.functional import logsigmoid

from torchscale.data.scaling_data import ScalingData
from torchscale.data.training_curves import thin_training_curves
from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.laws.decades import drop_rows_without_log_T
from torchscale.model.parameters import Parameter

_DEPARTURE = 0.1  # at an amplitude of one, F departs from the two-term form by this share
_USUAL_NOISE = 0.03  # the typical error in units of that departure, if the table has no errors
_MEMORY = 1.0  # over so many e-folds of T, a training curve forgets how far it was off the law
ABOVE_LOWEST = 1.05  # noise may put the lowest loss a little below the floor


class LossLaw(ScalingLaw):
    """LossLaw describes the loss A of a model of size L that has seen T tokens.

    A = floor + L^-alpha F[T / L^z, L^-c3]

    F is the two-term form a + b x^(-alpha/z), times a Gaussian process around one. In place of a
    and b, which depend strongly on the exponents, the parameters are ``level``, the loss at the
    table's median L and T, and ``balance``, the logarithm of the ratio of the two terms there.
    """

    x_label = r"${T}\,/\,{L}^z$"
    y_label = r"$({A} - \mathrm{{floor}})\,{L}^\alpha$"
    exponent = "alpha"
    key_parameters = ("alpha", "z", "floor")
    universal = ("alpha", "z", "c3", "allocation", "beta")
    log_x = True
    takes_h = False
    describes_runs = True
    # A far longer lengthscale would let the Gaussian process take the place of the exponents.
    holds = {"drift_c1": 0.0, "warp": 0.0, "lengthscale0": 2.0}

    def __init__(self, frame: Frame, order: int = 1, field_order: int = 0, *_: Any) -> None:
        assert frame.bulk is not None
        self._bulk = bulk = frame.bulk
        if frame.t_low <= 0:
            raise InputError(f"this law needs T > 0, but there is T = {frame.t_low:g}")
        if bulk.a_low <= 0:
            raise InputError(
                f"the law loss needs positive losses, but there is {bulk.a_low:g}. Add a constant "
                "to them, as in --columns A=loss+10, and take it off the floor afterwards"
            )
        error = bulk.dA / (_DEPARTURE * bulk.A / 2) if bulk.dA else _USUAL_NOISE
        super().__init__(replace(frame, a_mid=1.0, a_half=_DEPARTURE, error=error), order, 0)

    @classmethod
    def prepared(cls, data: ScalingData) -> ScalingData:
        """Drop the rows from before the first step, and thin long training curves."""
        return thin_training_curves(drop_rows_without_log_T(data))

    def declare(self) -> list[Parameter]:
        bulk = self._bulk
        highest = min(ABOVE_LOWEST * bulk.a_low, (bulk.a_low + bulk.A) / 2)
        ends = torch.tensor([0.0, highest], dtype=torch.float64, device="cpu")
        parameters = [
            Parameter("alpha", 0.4, 1.0, positive=True),
            Parameter("z", 1.0, 1.0, positive=True),
            Parameter("floor", highest / 2, highest, shared=False, prior=Uniform(*ends)),
            Parameter("level", bulk.A, 0.5, positive=True, shared=False),
            Parameter("balance", 0.0, 2.0, shared=False),
            Parameter("scatter_size", 0.003, 1.5, positive=True, shared=False),
            Parameter("scatter_run", 0.003, 1.5, positive=True, shared=False),
            Parameter("scatter_seed", 0.001, 1.5, positive=True, shared=False),
            Parameter("scatter_early", 0.01, 1.5, positive=True, shared=False),
            Parameter("scatter_decay", 1.5, 0.4, positive=True),
            Parameter("scatter_delay", 0.0, 1.5),
        ]
        if self.order:
            parameters.append(Parameter("c3", 0.5, 0.7, positive=True))
        return parameters

    def forward(self, points: Points, p: Values) -> Scaled:
        log_size = (points.L / self._bulk.L).log()
        return Scaled(
            x1=(points.T / self._bulk.T).log() - p["z"] * log_size,
            x2=(p["c3"] * points.log_from_smallest).exp() if self.order else None,
            log_scale=self._compute_excess(p).log() - p["alpha"] * log_size,
            background=p["floor"],
        )

    def _compute_excess(self, p: Values) -> Tensor:
        """Compute the loss above the floor at the table's median L and T."""
        return (p["level"] - p["floor"]).clamp_min(1e-9 * self._bulk.A)

    def compute_trend(self, x1: Tensor, p: Values) -> Tensor:
        """Compute the logarithm of the two-term form, which is scaled to one at x1 = 0."""
        return logsigmoid(-p["balance"]) - logsigmoid(p["alpha"] / p["z"] * x1 - p["balance"])

    def _compute_two_terms(self, points: Points, p: Values) -> Tensor:
        """Compute the loss above the floor by the two-term form alone, with shape (..., N)."""
        scaled = self.forward(points, p)
        return (scaled.log_scale + self.compute_trend(scaled.x1, p)).exp()

    def roughness(self, points: Points, p: Values) -> Tensor:
        """Return the sd of a noise that is in proportion to the whole loss.

        The model's own ``noise`` is in proportion to the loss above the floor. With only that one,
        the fit would move the floor to suit the noise.
        """
        return p["scatter_seed"] * (p["floor"] + self._compute_two_terms(points, p))

    def compute_scatter(self, points: Points, others: Points, p: Values) -> Tensor:
        """Compute the covariance of each size's offset from the law, and of its wandering in T.

        Only rows of one size are linked, as the points of one training curve are.
        """
        offset, wander = self._measure_scatter(points, p)
        other_offset, other_wander = offset, wander
        if others is not points:
            other_offset, other_wander = self._measure_scatter(others, p)
        is_same_size = (points.L.unsqueeze(-1) == others.L.unsqueeze(-2)).to(offset)
        distance = (points.T.unsqueeze(-1) / others.T.unsqueeze(-2)).log().abs()
        memory = is_same_size * (-distance / _MEMORY).exp()
        # As products of matrices, these have a far cheaper backward pass.
        of_offsets = offset.unsqueeze(-1) @ other_offset.unsqueeze(-2)
        of_wanders = wander.unsqueeze(-1) @ other_wander.unsqueeze(-2)
        return (of_offsets * is_same_size).addcmul(of_wanders, memory)

    def _measure_scatter(self, points: Points, p: Values) -> tuple[Tensor, Tensor]:
        """Compute the sd of the offset and that of the wandering, each with shape (..., N).

        The wandering is larger early in training.
        """
        excess = self._compute_two_terms(points, p)
        loss = p["floor"] + excess
        # The early steps end at the same T for all sizes, at the same T / L^z, or in between.
        delay = -p["scatter_delay"].sigmoid() * p["z"] * points.log_from_smallest
        age = (points.T / self.frame.t_low).log() - delay
        early = (p["scatter_early"].log() - p["scatter_decay"] * age).sigmoid() * excess
        return p["scatter_size"] * loss, torch.hypot(p["scatter_run"] * loss, early)

    def guesses(self) -> dict[str, Sequence[float]]:
        return {
            "alpha": [0.15, 0.35, 0.8],
            "z": [0.5, 1.0, 2.0],
            "floor": [share * self._bulk.a_low for share in (0.2, 0.6, 0.9)],
            "balance": [-1.5, 0.0, 1.5],
        }

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        bulk = self._bulk
        return bulk.T / bulk.L ** p["z"], bulk.L ** -p["alpha"] / self._compute_excess(p)

    def derived(self, p: Values) -> dict[str, Tensor]:
        return {"allocation": 1 / (1 + p["z"]), "beta": p["alpha"] / p["z"]}
