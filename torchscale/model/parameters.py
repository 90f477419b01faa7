"""One parameter: its prior, and the map between its value and a raw number of order one."""

import copy
import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    LogNormal,
    Normal,
    Transform,
    Uniform,
    biject_to,
    constraints,
)
from torch.distributions.transforms import AffineTransform, ComposeTransform, ExpTransform

from torchscale.errors import InputError
from torchscale.model.mapped_prior import Conversion, MappedPrior


@dataclass(frozen=True)
class Parameter:
    """The declaration of a parameter, in the user's units.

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
        """The change of the value, or of its logarithm, for one raw unit."""
        return 1.0 if self.positive else self.step or self.width

    @property
    def bounds(self) -> tuple[float, float]:
        """The open interval in which the value lies."""
        support = None if self.prior is None else self.prior.support
        low = float(getattr(support, "lower_bound", -math.inf))
        high = float(getattr(support, "upper_bound", math.inf))
        return max(low, 0.0) if self.positive else low, high

    @property
    def link(self) -> Transform:
        """The bijection from the raw number to the value."""
        if self.prior is not None and self.prior.support is not constraints.real:
            # From plain numbers: the prior's own tensors have a device and a dtype.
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
        """A value that a user assigns, as a tensor, provided that it lies within the bounds."""
        value = torch.as_tensor(value, dtype=torch.float64)
        low, high = self.bounds
        if not ((value > low) & (value < high)).all():
            raise InputError(
                f"{self.name} cannot be {value.tolist()}; it lies between {low:g} and {high:g}"
            )
        return value

    def check_setting(self, name: str, value: float) -> None:
        """Refuse a fixed value, or a start, that this parameter cannot take."""
        may_vanish = self.held == 0 or self.name == "noise"
        if self.positive and not (value > 0 or (value == 0 and may_vanish)):
            raise InputError(f"{name} must be positive, not {value:g}")

    def to_raw(self, value: Tensor) -> Tensor:
        """The raw number of a value. A value outside the prior's support is moved inside."""
        if self.prior is not None:
            low, high = self.bounds
            margin = 0.01 * (high - low if math.isfinite(high - low) else self.unit)
            value = torch.where(value <= low, low + margin, value)
            value = torch.where(value >= high, high - margin, value)
        return self.link.inv(value)


def store(module: nn.Module, attribute: str, raw: Tensor, sampled: bool = False) -> None:
    """Put a raw number, or a batch of them, in a module's parameter.

    In the ``sampled`` copy that ``pyro_sample_from_prior`` makes, the tensor itself takes the
    parameter's place, so that gradients reach the sampler.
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


_WIDTH, _LOG_WIDTH = 3.0, 1.5  # of the weak prior of a parameter that has none
_FAMILIES = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}


def as_prior(name: str, prior: str | Distribution) -> Distribution:
    """A scalar torch distribution, from itself or from text such as ``normal(1, 0.1)``."""
    if isinstance(prior, Distribution):
        if (prior.batch_shape + prior.event_shape) != ():
            raise InputError(f"the prior of {name} must be a distribution of one number")
        if getattr(prior.support, "is_discrete", False):
            raise InputError(f"the prior of {name} must be a continuous distribution")
        return prior
    conversion, text = Conversion.read(str(prior))
    if conversion is not None:
        return MappedPrior(as_prior(name, text), conversion)
    match = re.fullmatch(r"\s*(\w+)\s*\(([^,]+),([^,]+)\)\s*", text)
    try:
        if match:
            numbers = torch.tensor([float(match[2]), float(match[3])], dtype=torch.float64)
            if numbers.isfinite().all():
                return _FAMILIES[match[1].lower()](numbers[0], numbers[1], validate_args=True)
    except (KeyError, ValueError):
        pass
    raise InputError(
        f"the prior of {name}, {prior!r}, is none of normal(MEAN, SD), lognormal(MEAN_OF_LOG, SD) "
        "and uniform(LOW, HIGH), with SD > 0 and LOW < HIGH"
    )


def is_prior(prior: str | Distribution) -> bool:
    """Whether it can be used. Of a torch distribution, a saved result has only a description."""
    try:
        as_prior("", prior)
    except InputError:
        return False
    return True


def replaced_log_prior(parameter: Parameter, raw: Tensor) -> tuple[Tensor, Tensor]:
    """The value of a parameter that has its own prior, and the log density of its raw number."""
    assert parameter.prior is not None
    link = parameter.link
    value = link(raw)
    # torch raises outside the support, where a sampler expects a rejected step.
    low, high = parameter.bounds
    inside = (value > low) & (value < high)
    if parameter.positive:
        inside = inside & (raw.abs() < 30)
    safe = torch.where(inside, value, link(torch.zeros_like(raw)))
    prior = _on_device(parameter.prior, raw.device)
    density = prior.log_prob(safe) + link.log_abs_det_jacobian(raw, value)
    return value, torch.where(inside, density, -torch.inf)


@lru_cache(maxsize=64)
def _on_device(prior: Distribution, device: torch.device) -> Distribution:
    """A copy on the device, without torch's validation, which waits for it at every call."""
    moved = copy.copy(prior)
    for name, part in vars(prior).items():
        if isinstance(part, Tensor):
            vars(moved)[name] = part.to(device)
        elif isinstance(part, Distribution):
            vars(moved)[name] = _on_device(part, device)
    moved._validate_args = False
    return moved


class Weak(Distribution):
    """A prior within bounds, around ``centre``. Without one it is flat, and GPyTorch's counts."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, bounds: tuple[float, float], centre: float | None) -> None:
        super().__init__(validate_args=False)
        (self.low, self.high), self.centre = bounds, centre

    @property
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    def __repr__(self) -> str:
        return f"Weak({self.low:g}, {self.high:g})"

    def _free(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """A variable in which the prior is normal, and the log of its slope."""
        if math.isinf(self.low) and math.isinf(self.high):
            return value / _WIDTH, torch.full_like(value, -math.log(_WIDTH))
        gap = value - self.low if math.isfinite(self.low) else self.high - value
        return gap.log() / _LOG_WIDTH, -(gap * _LOG_WIDTH).log()

    def log_prob(self, value: Tensor) -> Tensor:
        if self.centre is None:
            return 0 * value
        if math.isfinite(self.high - self.low):
            return 0 * value - math.log(self.high - self.low)
        free, log_slope = self._free(value)
        return Normal(self._free(value.new_tensor(self.centre))[0], 1.0).log_prob(free) + log_slope
