"""The log posterior: the one function that optimisation, curvature and sampling share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, unknown_name
from torchscale.model.frame import Frame
from torchscale.model.laws import ScalingLaw, find_law
from torchscale.model.likelihoods import log_likelihood
from torchscale.model.likelihoods.problem import columns
from torchscale.model.observable import ObservableModel
from torchscale.model.parameters import Parameter
from torchscale.model.space import ParameterSpace
from torchscale.model.specification import Specification

# Points in one pass over a batch. Larger passes leave the cache, and are slower for it.
_POINTS_PER_PASS = {"cpu": 1_000}


class LogPosterior:
    """The log density of the raw parameters given the data, up to the evidence.

    Call it with a tensor of shape (..., P), in the order of ``names``. Raw parameters are
    unconstrained and of order one. The result has shape (...), is differentiable in the raw
    parameters and in the data's A and dA, and is -inf or NaN where a factorisation fails.

    Args:
        data: The measurements.
        order: The number of correction terms.
        field_order: The number of nonlinear terms in the scaling field.
        law: ``"power"``, ``"bkt"``, ``"log"``, or a subclass of ``ScalingLaw``.
        fix: Values, in the user's units, of parameters to leave out of the raw vector.
        free: Parameters to learn although they are held by default.
        priors: Distributions of values that replace the default priors.
        paper: Use the paper's likelihood and flat priors.
    """

    def __init__(
        self,
        data: ScalingData,
        *,
        order: int = 1,
        field_order: int = 0,
        law: str | type[ScalingLaw] = "power",
        fix: Mapping[str, float] | None = None,
        free: Iterable[str] = (),
        priors: Mapping[str, Distribution | str] | None = None,
        paper: bool = False,
    ) -> None:
        specification = Specification(
            find_law(law), order, field_order, fix or {}, frozenset(free), priors or {}, paper
        )
        self._build(data, specification, None, None)
        self.check_settings(specification.fix, [*specification.free, *specification.priors])

    @classmethod
    def of(
        cls,
        data: ScalingData,
        specification: Specification,
        rows: Tensor | None = None,
        frames: list[Frame] | None = None,
    ) -> "LogPosterior":
        """The posterior given some rows. Raw numbers mean the same whichever rows those are."""
        posterior = cls.__new__(cls)
        posterior._build(data, specification, rows, frames)
        return posterior

    def _build(
        self,
        data: ScalingData,
        specification: Specification,
        rows: Tensor | None,
        frames: list[Frame] | None,
    ) -> None:
        self.data, self.specification = data, specification
        self.rows = torch.ones_like(data.L, dtype=torch.bool) if rows is None else rows
        self.observables = [
            ObservableModel(data, index, specification, rows, frames[index] if frames else None)
            for index in range(len(data.observables))
        ]
        parameters = {p.name: p for model in self.observables for p in model.parameters}
        fixed = {name: value for model in self.observables for name, value in model.fixed.items()}
        shears = [shear for model in self.observables for shear in model.shears()]
        self.space = ParameterSpace(
            list(parameters.values()), fixed, data.device, specification.paper, shears
        )
        self.points = sum(len(model.rows) for model in self.observables)
        self._log_unit = sum(len(m.rows) * math.log(m.frame.a_half) for m in self.observables)

    def variant(self, rows: Tensor | None = None, **changes: object) -> "LogPosterior":
        """The same data under a changed specification, or with other rows."""
        specification = replace(self.specification, **changes)  # type: ignore[arg-type]
        frames = [model.frame for model in self.observables]
        return self.of(self.data, specification, self.rows if rows is None else rows, frames)

    @property
    def names(self) -> list[str]:
        """The free parameters, in the order of the raw vector."""
        return [parameter.name for parameter in self.space.free]

    @property
    def declared(self) -> dict[str, Parameter]:
        """Every parameter that this law and these orders have, optional terms included."""
        return {name: p for model in self.observables for name, p in model.declared.items()}

    def parameter(self, name: str) -> Parameter:
        """The declaration behind a full or a bare name."""
        known = self.declared | {p.name: p for p in self.declared.values()}
        if name not in known:
            raise InputError(unknown_name("parameter", name, known))
        return known[name]

    def check_settings(self, values: Mapping[str, float], names: Iterable[str] = ()) -> None:
        """Refuse names that the model does not have, and values that it cannot take."""
        for name in names:
            self.parameter(name)
        for name, value in values.items():
            parameter = self.parameter(name)
            may_vanish = parameter.held == 0 or parameter.name == "noise"
            if parameter.positive and not (value > 0 or (value == 0 and may_vanish)):
                raise InputError(f"{name} must be positive, not {value:g}")

    def to_values(self, raw: Tensor) -> dict[str, Tensor]:
        """Every parameter's value, in the user's units, each of shape (...)."""
        return self.space.to_values(raw)

    def to_raw(self, values: Mapping[str, Tensor | float]) -> Tensor:
        """The raw vector of some values; the others take the centres of their priors."""
        return self.space.to_raw(values)

    def __call__(self, raw: Tensor) -> Tensor:
        per_pass = max(1, _POINTS_PER_PASS.get(raw.device.type, 20_000) // self.points)
        if raw.shape[:-1].numel() > per_pass:
            parts = raw.flatten(0, -2).split(per_pass)
            return torch.cat([self(part) for part in parts]).reshape(raw.shape[:-1])
        values, log_prior = self.space(raw)
        return log_prior + self._log_likelihood(values)

    def log_likelihood(self, raw: Tensor) -> Tensor:
        """The log density of the measured A, without priors; of Y in paper mode."""
        return self._log_likelihood(self.space(raw)[0])

    def _log_likelihood(self, values: Tensor) -> Tensor:
        named = dict(zip(self.space.names, columns(values), strict=True))
        parts = []
        for model in self.observables:
            problem, scaled = model.standardise(model.own_values(named))
            part = log_likelihood(problem)
            # Y depends on c2, so its density has no maximum; that of A needs this Jacobian.
            parts.append(part if self.specification.paper else part - scaled.log_scale.sum(-1))
        total = sum(parts[1:], parts[0])
        return total if self.specification.paper else total - self._log_unit
