"""This module defines ``Parameter``, which declares one parameter of a model.

A declaration gives the prior, and the map between the value and a raw number of order one.
Optimisers and samplers see only the raw numbers.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    Transform,
    biject_to,
    constraints,
)
from torch.distributions.transforms import AffineTransform, ComposeTransform, ExpTransform

from torchscale.errors import InputError

# Pickled models look for Weak in this module.
from torchscale.model.priors import Weak as Weak
from torchscale.model.priors import copy_to_device

_LARGEST_RAW = 30  # a positive parameter whose raw number goes beyond this is rejected


@dataclass(frozen=True)
class Parameter:
    """A Parameter declares one parameter of a law or a model, in the user's units.

    Attributes:
        name: What ``fix``, ``start`` and the result call it.
        centre: The median of its prior.
        width: The standard deviation of its normal prior; of its logarithm if ``positive``.
        positive: Whether it is learned on a logarithmic scale.
        step: The change that one raw unit stands for. The default is ``width``.
        held: A value at which it stays unless it is freed.
        optional: Whether it is a term that model choice may add. While it is at ``held``, it
            is left out of the model altogether.
        shared: Whether the observables of a joint fit have it in common.
        tied_to: A positive parameter whose value takes the place of ``centre`` in the prior.
        prior: A distribution of the value that replaces the normal prior.
    """

    name: str
    centre: float = 0.0
    width: float = 1.0
    positive: bool = False
    step: float | None = None
    held: float | None = None
    optional: bool = False
    shared: bool = True
    tied_to: str | None = None
    prior: Distribution | None = None

    def __post_init__(self) -> None:
        if self.width <= 0 or (self.positive and self.centre <= 0):
            raise ValueError(
                f"parameter {self.name!r} needs a positive width, "
                "and a positive centre if it is positive itself"
            )
        if self.positive and self.bounds[1] <= 0:
            raise InputError(f"{self.name} is positive, but its prior allows no positive value")

    @property
    def unit(self) -> float:
        """Return the change of the value for one raw unit; of its logarithm if it is positive."""
        return 1.0 if self.positive else self.step or self.width

    @property
    def bounds(self) -> tuple[float, float]:
        """Return the ends of the open interval in which the value lies. They may be infinite."""
        support = None if self.prior is None else self.prior.support
        low = float(getattr(support, "lower_bound", -math.inf))
        high = float(getattr(support, "upper_bound", math.inf))
        if self.positive:
            low = max(low, 0.0)
        return low, high

    @property
    def link(self) -> Transform:
        """Return the bijection from the raw number to the value, as a torch ``Transform``."""
        if self.prior is not None and self.prior.support is not constraints.real:
            # The map is built from plain numbers, since the prior's own tensors would tie it
            # to one device and type.
            low, high = self.bounds
            if math.isfinite(high - low):
                return biject_to(constraints.interval(low, high))
            if math.isfinite(low):
                return biject_to(constraints.greater_than(low))
            if math.isfinite(high):
                return biject_to(constraints.less_than(high))
        if self.positive:
            return ComposeTransform([AffineTransform(math.log(self.centre), 1.0), ExpTransform()])
        return AffineTransform(self.centre, self.unit)

    def checked(self, value: Any) -> Tensor:
        """Check a value that a user assigns, and return it as a float64 tensor.

        Args:
            value: A number or a tensor of any shape.

        Raises:
            InputError: The value lies outside ``bounds``.
        """
        value = torch.as_tensor(value, dtype=torch.float64)
        low, high = self.bounds
        if not ((value > low) & (value < high)).all():
            raise InputError(
                f"{self.name} cannot be {value.tolist()}; it lies between {low:g} and {high:g}"
            )
        return value

    def check_setting(self, name: str, value: float) -> None:
        """Refuse a fixed value, or a start, that this parameter cannot take.

        Args:
            name: What the message calls the parameter, such as ``c1_A``.
            value: The value, in the user's units.

        Raises:
            InputError: The parameter is positive, but the value is not. Zero is allowed for
                ``noise``, and for a parameter that is held at zero by default.
        """
        may_vanish = self.held == 0 or self.name == "noise"
        if self.positive and not (value > 0 or (value == 0 and may_vanish)):
            raise InputError(f"{name} must be positive, not {value:g}")

    def to_raw(self, value: Tensor) -> Tensor:
        """Convert a value to its raw number.

        Args:
            value: A tensor of any shape, in the user's units. Entries outside the support of
                ``prior`` are first moved just inside it.

        Returns:
            The raw numbers, with the same shape.
        """
        if self.prior is not None:
            low, high = self.bounds
            margin = 0.01 * (high - low if math.isfinite(high - low) else self.unit)
            value = torch.where(value <= low, low + margin, value)
            value = torch.where(value >= high, high - margin, value)
        return self.link.inv(value)


def store_raw(module: nn.Module, attribute: str, raw: Tensor, sampled: bool = False) -> None:
    """Put a raw number, or a batch of them, into the parameter ``attribute`` of a module.

    ``sampled`` says that the module is the copy that ``pyro_sample_from_prior`` makes. There the
    tensor itself takes the parameter's place, so that gradients reach the sampler.
    """
    current = getattr(module, attribute)
    raw = torch.broadcast_tensors(raw.to(current), current.detach())[0]
    if sampled:
        delattr(module, attribute)
        setattr(module, attribute, raw)
    elif raw.shape != current.shape:
        current.data = raw.detach().clone()
    else:
        with torch.no_grad():
            current.copy_(raw)


def evaluate_replaced_prior(parameter: Parameter, raw: Tensor) -> tuple[Tensor, Tensor]:
    """Return the value of a parameter that has its own prior, and the raw number's log density.

    Both have the shape of ``raw``. The log density is -inf outside the prior's support.
    """
    assert parameter.prior is not None
    link = parameter.link
    value = link(raw)
    # torch raises outside the support, where a sampler expects a rejected step.
    low, high = parameter.bounds
    inside = (value > low) & (value < high)
    if parameter.positive:
        inside = inside & (raw.abs() < _LARGEST_RAW)
    safe = torch.where(inside, value, link(torch.zeros_like(raw)))
    prior = copy_to_device(parameter.prior, raw.device)
    density = prior.log_prob(safe) + link.log_abs_det_jacobian(raw, value)
    return value, torch.where(inside, density, -torch.inf)
