"""The model of one observable: from values of the parameters to a Gaussian process problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.likelihoods import Problem
from torchscale.model.likelihoods.problem import joined
from torchscale.model.parameters import Parameter
from torchscale.model.priors import as_prior
from torchscale.model.space import Shear
from torchscale.model.specification import Specification
from torchscale.model.terms import amplified, hidden_exponent, hyperparameters, warped

Setting = TypeVar("Setting")


class Standardised(NamedTuple):
    """The data of one observable as the Gaussian process sees them, and the law's output."""

    problem: Problem
    scaled: Scaled


class ObservableModel:
    """One observable's law, parameters and rows.

    Args:
        data: The whole table, which sets the frame.
        index: Which observable.
        specification: The model.
        rows: A mask of the rows to fit; all by default.
        frame: A normalisation to use in place of the table's own.

    Attributes:
        names: For each name that the law uses, the name in the whole model.
        parameters: Those in this model, under their names in the whole model.
        fixed: The values of the fixed ones.
        declared: Every parameter, optional terms that are left out included.
        process_names: Those of the Gaussian process, as against those of the law.
    """

    def __init__(
        self,
        data: ScalingData,
        index: int,
        specification: Specification,
        rows: Tensor | None = None,
        frame: Frame | None = None,
    ) -> None:
        self._suffix = f"_{data.observables[index]}" if len(data.observables) > 1 else ""
        self.frame = frame or Frame.of(data, index)
        self.order = specification.order
        dimensionless = self.lookup(specification.fix, "c2") == 0
        self.law = specification.law(
            self.frame, self.order, specification.field_order, dimensionless
        )
        self._declare(specification)

        own = data.observable == index
        self.rows = (own if rows is None else own & rows).nonzero().squeeze(-1)
        self.points = self.frame.points(data.L[self.rows], data.T[self.rows])
        self._values = data.A[self.rows] / self.frame.a_half
        self._shift = self._values.new_tensor(-self.frame.a_mid / self.frame.a_half)
        self._variance = (data.dA[self.rows] / self.frame.a_half).square()
        self._covariance = covariance = data.covariance
        if covariance is not None:
            if covariance[own][:, ~own].any():
                raise InputError(
                    "the covariance links different observables, which a joint fit treats as "
                    "independent; set those entries to zero, or fit the observables one by one"
                )
            self._covariance = covariance[self.rows][:, self.rows] / self.frame.a_half**2
        if "correlation" in self.names:
            if covariance is not None:
                raise InputError("correlation cannot be learned when a covariance is given")
            errors, L = data.dA[self.rows] / self.frame.a_half, self.points.L
            self._within_size = errors * errors[:, None] * (L[:, None] == L)

    def lookup(self, settings: Mapping[str, Setting], name: str) -> Setting | None:
        """This observable's entry among settings keyed by full or by bare names."""
        return settings.get(name + self._suffix, settings.get(name))

    def _declare(self, specification: Specification) -> None:
        self.names: dict[str, str] = {}
        self.parameters: list[Parameter] = []
        self.fixed: dict[str, float] = {}
        self.declared: dict[str, Parameter] = {}
        of_process = hyperparameters(self.frame, self.order)
        self.process_names = [parameter.name + self._suffix for parameter in of_process]
        for parameter in [*self.law.declare(), *of_process]:
            name = parameter.name + ("" if parameter.shared else self._suffix)
            self.declared[name] = parameter
            prior = self.lookup(specification.priors, parameter.name)
            value = self.lookup(specification.fix, parameter.name)
            freed = prior is not None or {name, parameter.name} & specification.free
            if value is None and not freed:
                value = parameter.held
            if parameter.optional and value == parameter.held:
                continue
            if value is not None:
                self.fixed[name] = value
            self.names[parameter.name] = name
            self.parameters.append(
                replace(
                    parameter,
                    name=name,
                    tied_to=parameter.tied_to and self.names[parameter.tied_to],
                    prior=None if prior is None else as_prior(name, prior),
                )
            )

    def shears(self) -> list[Shear]:
        """The data fix the apparent exponent, so a and c2 would form a thin, curved ridge."""
        learned = {p.name for p in self.parameters if p.name not in self.fixed and p.prior is None}
        if not {"a", "c3"} <= set(self.names) or self.names.get("c2") not in learned:
            return []
        shift = partial(hidden_exponent, math.log(self.frame.l_max / self.frame.l_min))
        return [Shear(self.names["c2"], (self.names["a"], self.names["c3"]), shift)]

    def own_values(self, values: Values) -> dict[str, Tensor]:
        """The values of the whole model, under the names that this observable's law uses."""
        return {own: values[name] for own, name in self.names.items()}

    def scale(self, points: Points, p: Values) -> Scaled:
        """The law at some points. Going round ``__call__`` saves its hooks' overhead."""
        return amplified(self.law.forward(points, p), p)

    def standardise(self, p: Values) -> Standardised:
        """The fitted rows in the paper's variables; each value has shape (..., 1)."""
        scaled = self.scale(self.points, p)
        shrink = scaled.log_scale.neg().exp()
        values = self._values
        if scaled.background is not None:
            values = values - scaled.background / self.frame.a_half
        y = torch.addcmul(self._shift, values, shrink)
        x1 = warped(scaled.x1, p)
        error_factor = shrink * p["error_scale"] if "error_scale" in p else shrink
        variance, covariance = p["noise"] * p["noise"], self._covariance
        if "correlation" in p:
            distance = (x1.unsqueeze(-1) - x1.unsqueeze(-2)).abs()
            decay = (distance * (-1 / p["correlation"]).unsqueeze(-1)).clamp_min(-60).exp()
            covariance = decay * self._within_size
        if covariance is None:
            variance = torch.addcmul(variance, error_factor * error_factor, self._variance)
        else:
            variance = variance.expand_as(y)
            covariance = covariance * (error_factor.unsqueeze(-1) * error_factor.unsqueeze(-2))
        amplitudes, lengthscales = self._terms(p, "amplitude"), self._terms(p, "lengthscale")
        x2 = scaled.x2 if self.order else None
        problem = Problem(x1, x2, y, variance, amplitudes, lengthscales, covariance)
        return Standardised(problem, scaled)

    def _terms(self, p: Values, name: str) -> Tensor:
        return joined([p[f"{name}{n}"] for n in range(self.order + 1)], -1)
