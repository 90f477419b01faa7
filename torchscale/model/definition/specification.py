"""Which model to fit, and each observable's part of it: its law and its parameters."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchscale.data.rows import Part
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.definition.monotonic import MonotonicField
from torchscale.model.definition.naming import Naming
from torchscale.model.definition.space import Coupling, Shear
from torchscale.model.definition.terms import (
    CRITICAL_VALUE,
    H_DRIFTS,
    H_WARPS,
    T_DRIFTS,
    declare_critical_value,
    declare_h_warps,
    hidden_exponent,
    process_parameters,
    with_terms,
)
from torchscale.model.frame import Frame, Points
from torchscale.model.laws import PowerLaw, ScalingLaw, has_h_axis
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.parameters import Parameter, as_prior


@dataclass(frozen=True)
class Specification:
    """The one record of a model: its law, its orders, and what is fixed, freed or given a prior.

    In a joint fit, a bare name such as ``c2`` stands for that parameter of every observable,
    and ``c2_<label>`` for one. The same holds for ``tc`` and the labels of the systems.

    Attributes:
        law: The scaling law.
        order: The number of correction terms, the paper's M.
        field_order: The number of nonlinear terms in the scaling field.
        fix: Values that stay as they are.
        free: Parameters to learn although they are held by default.
        priors: Distributions of values that replace the default priors.
        paper: The paper's likelihood, without the Jacobian, and its flat priors.
        pooled: The structure of the default fit's members, for an order of 1 or more: terms that
            share one lengthscale, with amplitudes in a geometric series, and the drifts.
        control: Whether T is a temperature or a coupling, for a law that depends on it.
        separate: Exponents of which each system has its own.
    """

    law: type[ScalingLaw] = PowerLaw
    order: int = 1
    field_order: int = 0
    fix: Mapping[str, float] = field(default_factory=dict)
    free: frozenset[str] = frozenset()
    priors: Mapping[str, Distribution | str] = field(default_factory=dict)
    paper: bool = False
    pooled: bool = False
    control: str | None = None
    separate: frozenset[str] = frozenset()


def make_frames(data: ScalingData, specification: Specification) -> tuple[Frame, ...]:
    """Make the frame of each part of a table, with whatever the law decides from the rows."""
    held = [name for name, value in specification.fix.items() if value != 0]
    named = [*held, *specification.free, *specification.priors]
    indices = range(len(data.parts))
    return tuple(specification.law.make_frame(data, index, named) for index in indices)


Setting = TypeVar("Setting")

_POOLED_C3_WIDTH = 0.5  # with drifts, a very slow correction could mimic any exponent
_PIN = 0.02  # of a typical error


def _pooled_c3(parameters: Sequence[Parameter], exponent: str) -> Parameter:
    """Centred on c1, so that it is the same prior whether L is a length or a number of sites."""
    names = [p.name for p in parameters]
    c3 = parameters[names.index("c3")]
    tied = c3.positive and any(
        p.name == exponent and p.positive for p in parameters[: names.index("c3")]
    )
    width = min(c3.width, _POOLED_C3_WIDTH)
    return replace(c3, width=width, tied_to=exponent if tied else c3.tied_to)


class Observable:
    """The law and the declarations of one observable of one system.

    Args:
        labels: What they are called in a joint fit, which ends the names of their own parameters.
        frame: Its normalisation.
        specification: The model.

    Attributes:
        names: For each name that the law uses, the name in the whole model.
        parameters: Those in this model, under their names in the whole model.
        fixed: The values of the fixed ones.
        declared: Every parameter, optional terms that are left out included.
        critical_name: What the whole model calls F at tc, if the law has such a value.
        has_h_axis: Whether F has the second argument xh.
    """

    critical_name: str | None = None
    has_h_axis = False

    def __init__(self, labels: Part, frame: Frame, specification: Specification) -> None:
        self.labels = labels
        self._naming = Naming.of(labels, specification.law.universal, specification.separate)
        self._is_shared: dict[str, bool] = {}
        self.frame, self.specification, self.order = frame, specification, specification.order
        self.has_h_axis = has_h_axis(specification.law, frame)
        dimensionless = self.lookup(specification.fix, "c2") == 0
        self.law = specification.law(frame, self.order, specification.field_order, dimensionless)
        self.law.control = specification.control
        self._of_law = self.law.declare()
        if specification.pooled:
            self._of_law = [
                _pooled_c3(self._of_law, self.law.exponent) if p.name == "c3" else p
                for p in self._of_law
            ]
        names = {p.name for p in self._of_law}
        is_at_tc = "tc" in names and not (self.law.log_x or self.law.log_A)
        if self.law.has_critical_value and is_at_tc and CRITICAL_VALUE not in names:
            prior = self.lookup(specification.priors, CRITICAL_VALUE)
            self._of_law = [*self._of_law, declare_critical_value(self.level, prior)]
            self.critical_name = self._naming.spell(CRITICAL_VALUE, shared=False)[0]

    @cached_property
    def level(self) -> Frame:
        """The normalisation of what the Gaussian process describes."""
        return self.law.frame.in_logarithms() if self.law.log_A else self.law.frame

    @property
    def is_dense(self) -> bool:
        """Whether the likelihood needs the whole covariance matrix, however many rows there are."""
        has_scatter = type(self.law).compute_scatter is not ScalingLaw.compute_scatter
        return self.has_h_axis or has_scatter

    def spell(self, name: str) -> list[str]:
        """List the names by which a user can set one of the law's, the full one first."""
        return self._naming.spell(name, self._is_shared.get(name, False))

    def lookup(self, settings: Mapping[str, Setting], name: str) -> Setting | None:
        """Find this part's entry among some settings. The most specific name wins."""
        return next((settings[key] for key in self.spell(name) if key in settings), None)

    def is_named(self, name: str, names: Collection[str]) -> bool:
        """Say whether some full or bare names include one of this part's parameters."""
        return any(key in names for key in self.spell(name))

    def declare(self, of_kernel: Sequence[Parameter]) -> None:
        """Settle which parameters there are, given those of the kernel."""
        specification = self.specification
        self.names: dict[str, str] = {}
        self.parameters: list[Parameter] = []
        self.fixed: dict[str, float] = {}
        self.declared: dict[str, Parameter] = {}
        of_process = process_parameters(
            self.level, self.order, specification.pooled, self._name_drifts()
        )
        # Raw vectors of the first release have the factor a after the leading term of the kernel.
        every = [*of_process[:4], *of_kernel[:2], *of_process[4:], *of_kernel[2:]]
        if self.frame.scans_only_h:
            every = [parameter for parameter in every if parameter.name != "warp"]
        free = set(specification.free)
        if self.frame.h is not None and (self.has_h_axis or self.frame.scans_only_h):
            every += declare_h_warps(self.frame.h, self.has_h_axis)
            if self.is_named("warp", free):
                free.update(H_WARPS)
        for parameter in [*self._of_law, *every]:
            self._is_shared[parameter.name] = parameter.shared
            name = self.spell(parameter.name)[0]
            self.declared[name] = parameter
            prior = self.lookup(specification.priors, parameter.name)
            value = self.lookup(specification.fix, parameter.name)
            freed = prior is not None or self.is_named(parameter.name, free)
            if value is None and prior is None:
                value = self.law.holds.get(parameter.name)
            if value is None and not freed:
                value = parameter.held
            has_only_a_prior = value is None and prior is not None
            if parameter.optional and value == parameter.held and not has_only_a_prior:
                continue
            if value is not None:
                parameter.check_setting(name, value)
                self.fixed[name] = value
            self.names[parameter.name] = name
            self.parameters.append(
                replace(
                    parameter,
                    name=name,
                    tied_to=parameter.tied_to and self.names[parameter.tied_to],
                    prior=parameter.prior if prior is None else as_prior(name, prior),
                )
            )

    def _name_drifts(self) -> list[str]:
        """Name the drifts of each scaling variable that there is, and of the prefactor."""
        drifts = ["drift_c2"] if self.frame.scans_only_h else [*T_DRIFTS, "drift_c2"]
        if not (self.has_h_axis or self.frame.scans_only_h):
            return drifts
        # A zero field or temperature is critical at every size, so corrections cannot shift it.
        stated = self.specification
        is_learned = self.is_named("hc", stated.free) or self.is_named("hc", stated.priors)
        may_shift = is_learned or bool(self.lookup(stated.fix, "hc"))
        return [*drifts, *H_DRIFTS] if may_shift else [*drifts, "drift_ch"]

    @property
    def law_names(self) -> list[str]:
        """The parameters of the law, as against those of the Gaussian process."""
        return [self.names[p.name] for p in self._of_law if p.name in self.names]

    @property
    def is_pinned(self) -> bool:
        """Whether the user has held the critical value, or given it a prior."""
        return self.critical_name is not None and CRITICAL_VALUE in self.names

    def to_process_units(self, value: Tensor, p: Values) -> Tensor:
        """Turn a value of F in the user's units into one of the Gaussian process."""
        return (value * self.law.units(p)[1] - self.level.a_mid) / self.level.a_half

    @property
    def pin_variance(self) -> float:
        """The variance with which the process is held at the critical value.

        It is far below any point's, but not zero, since the Fourier form divides by it.
        """
        return (_PIN * self.level.error) ** 2

    def couplings(self, fixed: Mapping[str, float]) -> list[Coupling]:
        """List the maps that adjust some values in the light of others, given the held ones."""
        learned = {
            own
            for own, p in zip(self.names, self.parameters, strict=True)
            if p.name not in fixed and p.prior is None
        }
        found: list[Coupling] = []
        # The data fix the apparent exponent, so a and c2 would form a thin, curved ridge.
        if {"a", "c3"} <= set(self.names) and "c2" in learned and not self.labels.system:
            shift = partial(hidden_exponent, math.log(self.frame.l_max / self.frame.l_min))
            found.append(Shear(self.names["c2"], (self.names["a"], self.names["c3"]), shift))
        terms = [f"b{k}" for k in range(1, self.law.field_order + 1)]
        # A term that the user has set is left as it is.
        is_ours = all(b in learned or fixed.get(self.names.get(b, "")) == 0 for b in terms)
        centre = "hc" if self.frame.scans_only_h else "tc"
        if centre in self.names and learned & set(terms) and is_ours:
            names = tuple(self.names[b] for b in terms)
            found.append(MonotonicField(self.names[centre], names, *self.frame.scanned_range))
        return found

    def own_values(self, values: Values) -> dict[str, Tensor]:
        """The values of the whole model, under the names that this observable's law uses."""
        return {own: values[name] for own, name in self.names.items()}

    def derived(self, values: Values) -> dict[str, Tensor]:
        """What the law derives from the values of the whole model, under names in that model."""
        found = self.law.derived(self.own_values(values))
        return {self._name_derived(name): value for name, value in found.items()}

    def _name_derived(self, name: str) -> str:
        if "/" in name:
            return "/".join(self.names.get(term, term) for term in name.split("/"))
        return self.names.get(name) or self._naming.spell(name, shared=True)[0]

    def scaling_variable(self, x1: Tensor, p: Values) -> Tensor:
        """In the user's units."""
        return (x1.exp() if self.law.log_x else x1) * self.law.units(p)[0]

    def scale(self, points: Points, p: Values) -> Scaled:
        """The kernel's inputs and the prefactor. Going round ``__call__`` saves its overhead."""
        return self.with_terms(self.law.forward(points, p), p)

    def with_terms(self, scaled: Scaled, p: Values) -> Scaled:
        """The same from a law's output. In log A, a prefactor is a background."""
        scaled = with_terms(scaled, p, self.law)
        if not self.law.log_A:
            return scaled
        if scaled.background is not None:
            raise InputError("a law that describes log A can have no background")
        zero = torch.zeros_like(scaled.log_scale)
        return scaled._replace(log_scale=zero, background=scaled.log_scale)
