"""This module records which model to fit, and works out each observable's share of it.

A ``Specification`` is what a user or the planner asks for. An ``Observable`` applies it to one part
of a table: it builds the law, and settles which parameters are learned, held or left out.
"""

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
    apply_terms,
    declare_critical_value,
    declare_h_warps,
    declare_process_parameters,
    hidden_exponent,
)
from torchscale.model.frame import Frame, Points
from torchscale.model.laws import PowerLaw, ScalingLaw, has_h_axis
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.parameters import Parameter
from torchscale.model.priors import as_prior


@dataclass(frozen=True)
class Specification:
    """A Specification records which model to fit: its law, its orders and its user's settings.

    In a joint fit, a bare name such as ``c2`` stands for that parameter of every observable,
    and ``c2_<label>`` for one. The same holds for ``tc`` and the labels of the systems.

    Attributes:
        law: The scaling law.
        order: The number of correction terms, the paper's M.
        field_order: The number of nonlinear terms in the scaling field.
        fix: Values that stay as they are.
        free: Parameters to learn although they are held by default.
        priors: Distributions of values that replace the default priors.
        paper: Whether to use the paper's likelihood, without the Jacobian, and its flat priors.
        pooled: Whether the model has the structure of the default fit's members, which needs an
            order of 1 or more. Its terms then share one lengthscale, their amplitudes form a
            geometric series, and it has the drifts.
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
    return specification.law.make_frames(data, named)


Setting = TypeVar("Setting")

_POOLED_C3_WIDTH = 0.5  # with drifts, a very slow correction could mimic any exponent
_PIN = 0.02  # an imposed critical value holds to this share of a typical error


def _declare_pooled_c3(parameters: Sequence[Parameter], exponent: str) -> Parameter:
    """Declare c3 for a pooled model, with a narrower prior that is centred on ``exponent``.

    That exponent is usually c1. The prior is then the same whether L is a length or a number of
    sites. Both must be positive, and the exponent must come before c3 among the ``parameters``.
    """
    index = [p.name for p in parameters].index("c3")
    c3 = parameters[index]
    c3 = replace(c3, width=min(c3.width, _POOLED_C3_WIDTH))
    if c3.positive and any(p.name == exponent and p.positive for p in parameters[:index]):
        return replace(c3, tied_to=exponent)
    return c3


class Observable:
    """An Observable holds the law and the parameters of one observable of one system.

    The law knows each parameter by a bare name, such as ``c2``. The whole model knows it by a full
    name, such as ``c2_chi``. The first four attributes are set by ``declare``.

    Args:
        labels: The labels of the observable and of the system, which end the full names.
        frame: The normalisation of its rows.
        specification: The model.

    Attributes:
        names: The full name for each bare name.
        parameters: The parameters that are in this model, fixed or not, under their full names.
        fixed: The values of the fixed ones, by their full names.
        declared: Every declaration by its full name, even of optional terms that are left out. The
            declarations themselves have the bare names.
        critical_name: The full name of F at tc, or ``None`` if the law has no such value.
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
                _declare_pooled_c3(self._of_law, self.law.exponent) if p.name == "c3" else p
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
        """Return the frame of what the Gaussian process describes, which is A or log A."""
        return self.law.frame.in_logarithms() if self.law.log_A else self.law.frame

    @property
    def is_dense(self) -> bool:
        """Return whether the likelihood needs the whole covariance, however many rows there are."""
        has_scatter = type(self.law).compute_scatter is not ScalingLaw.compute_scatter
        return self.has_h_axis or has_scatter

    def spell(self, name: str) -> list[str]:
        """List the names by which a user can refer to a bare name, from the full one to itself."""
        return self._naming.spell(name, self._is_shared.get(name, False))

    def lookup(self, settings: Mapping[str, Setting], name: str) -> Setting | None:
        """Return this part's setting for a bare name, or ``None``. The most specific key wins."""
        return next((settings[key] for key in self.spell(name) if key in settings), None)

    def is_named(self, name: str, names: Collection[str]) -> bool:
        """Return whether any spelling of a bare name is among ``names``."""
        return any(key in names for key in self.spell(name))

    def declare(self, of_kernel: Sequence[Parameter]) -> None:
        """Settle which parameters are learned, held or left out, given those of the kernel."""
        self.names: dict[str, str] = {}
        self.parameters: list[Parameter] = []
        self.fixed: dict[str, float] = {}
        self.declared: dict[str, Parameter] = {}
        of_process = declare_process_parameters(
            self.level, self.order, self.specification.pooled, self._name_drifts()
        )
        # Saved raw vectors fix this order: the warp and the noise, the kernel's leading term, the
        # factor a and the drifts, and then the kernel's corrections.
        beyond_law = [*of_process[:4], *of_kernel[:2], *of_process[4:], *of_kernel[2:]]
        if self.frame.scans_only_h:
            beyond_law = [parameter for parameter in beyond_law if parameter.name != "warp"]
        free = set(self.specification.free)
        if self.frame.h is not None and (self.has_h_axis or self.frame.scans_only_h):
            beyond_law += declare_h_warps(self.frame.h, self.has_h_axis)
            if self.is_named("warp", free):
                free.update(H_WARPS)
        for parameter in [*self._of_law, *beyond_law]:
            self._settle(parameter, free)

    def _settle(self, parameter: Parameter, free: Collection[str]) -> None:
        """Record one parameter as learned or as held, unless it is an optional term that is off."""
        self._is_shared[parameter.name] = parameter.shared
        name = self.spell(parameter.name)[0]
        self.declared[name] = parameter
        prior = self.lookup(self.specification.priors, parameter.name)
        value = self.lookup(self.specification.fix, parameter.name)
        # Freeing a parameter overrides its default value, but not one that the law holds.
        if value is None and prior is None:
            value = self.law.holds.get(parameter.name)
            if value is None and not self.is_named(parameter.name, free):
                value = parameter.held
        has_only_a_prior = value is None and prior is not None
        if parameter.optional and value == parameter.held and not has_only_a_prior:
            return
        if value is not None:
            parameter.check_setting(name, value)
            self.fixed[name] = value
        self.names[parameter.name] = name
        self.parameters.append(
            replace(
                parameter,
                name=name,
                tied_to=self.names[parameter.tied_to] if parameter.tied_to else None,
                prior=parameter.prior if prior is None else as_prior(name, prior),
            )
        )

    def _name_drifts(self) -> list[str]:
        """Name the drifts of each scaling variable that there is, and of the prefactor."""
        drifts = ["drift_c2"] if self.frame.scans_only_h else [*T_DRIFTS, "drift_c2"]
        if not (self.has_h_axis or self.frame.scans_only_h):
            return drifts
        # A zero field or temperature is critical at every size, so corrections cannot shift it.
        specification = self.specification
        is_learned = self.is_named("hc", specification.free) or self.is_named(
            "hc", specification.priors
        )
        may_shift = is_learned or bool(self.lookup(specification.fix, "hc"))
        return [*drifts, *H_DRIFTS] if may_shift else [*drifts, "drift_ch"]

    @property
    def law_names(self) -> list[str]:
        """Return the full names of the law's parameters, without those of the Gaussian process."""
        return [self.names[p.name] for p in self._of_law if p.name in self.names]

    @property
    def is_pinned(self) -> bool:
        """Return whether the user has held the critical value, or given it a prior."""
        return self.critical_name is not None and CRITICAL_VALUE in self.names

    def convert_to_process_units(self, value: Tensor, p: Values) -> Tensor:
        """Convert a value of F from the user's units to those of the Gaussian process."""
        _, scale_unit = self.law.units(p)
        return (value * scale_unit - self.level.a_mid) / self.level.a_half

    @property
    def pin_variance(self) -> float:
        """Return the variance with which the process is held at the critical value.

        It is far below any point's, but not zero, since the Fourier form divides by it.
        """
        return (_PIN * self.level.error) ** 2

    def list_couplings(self, fixed: Mapping[str, float]) -> list[Coupling]:
        """List the couplings between this part's parameters, given those that are ``fixed``."""
        # A coupling may change only what is learned under its default prior.
        learned = {
            bare_name
            for bare_name, parameter in zip(self.names, self.parameters, strict=True)
            if parameter.name not in fixed and parameter.prior is None
        }
        couplings: list[Coupling] = []
        # The data fix the apparent exponent, so a and c2 would form a thin, curved ridge.
        if {"a", "c3"} <= set(self.names) and "c2" in learned and not self.labels.system:
            shift = partial(hidden_exponent, math.log(self.frame.l_max / self.frame.l_min))
            couplings.append(Shear(self.names["c2"], (self.names["a"], self.names["c3"]), shift))
        terms = [f"b{k}" for k in range(1, self.law.field_order + 1)]
        # The field is left alone if the user has given a term a prior, or any value but zero.
        zeros = {bare_name for bare_name, name in self.names.items() if fixed.get(name) == 0}
        may_be_scaled = all(b in learned or b in zeros for b in terms)
        centre = "hc" if self.frame.scans_only_h else "tc"
        if centre in self.names and learned & set(terms) and may_be_scaled:
            names = tuple(self.names[b] for b in terms)
            couplings.append(MonotonicField(self.names[centre], names, *self.frame.scanned_range))
        return couplings

    def select_values(self, values: Values) -> dict[str, Tensor]:
        """Select this part's values from those of the whole model, under their bare names."""
        return {bare_name: values[name] for bare_name, name in self.names.items()}

    def derive_quantities(self, values: Values) -> dict[str, Tensor]:
        """Compute the law's derived quantities. Both they and ``values`` have full names."""
        derived = self.law.derived(self.select_values(values))
        return {self._name_derived(name): value for name, value in derived.items()}

    def _name_derived(self, name: str) -> str:
        """Return the full name of a derived quantity, such as ``c2_chi/c1`` for ``c2/c1``."""
        if "/" in name:
            return "/".join(self.names.get(term, term) for term in name.split("/"))
        return self.names.get(name) or self._naming.spell(name, shared=True)[0]

    def compute_scaling_variable(self, x1: Tensor, p: Values) -> Tensor:
        """Convert the law's x1 to the scaling variable in the user's units, such as t L^c1."""
        variable = x1.exp() if self.law.log_x else x1
        x_unit, _ = self.law.units(p)
        return variable * x_unit

    def scale(self, points: Points, p: Values) -> Scaled:
        """Compute the kernel's inputs and the prefactor at some points, for the values ``p``."""
        # Calling `forward` directly saves the overhead of the module's `__call__`.
        return self.apply_terms(self.law.forward(points, p), p)

    def apply_terms(self, scaled: Scaled, p: Values) -> Scaled:
        """Turn the output of the law into the kernel's inputs and the prefactor.

        If the process describes log A, the logarithm of the prefactor adds to it. So it is returned
        as the background, with a ``log_scale`` of zero.
        """
        scaled = apply_terms(scaled, p, self.law)
        if not self.law.log_A:
            return scaled
        if scaled.background is not None:
            raise InputError("a law that describes log A can have no background")
        zero = torch.zeros_like(scaled.log_scale)
        return scaled._replace(log_scale=zero, background=scaled.log_scale)
