"""This module reads the priors that a user gives, and supplies a weak one where there is none."""

import copy
import math
import re
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, Uniform, constraints

from torchscale.errors import InputError
from torchscale.model.mapped_prior import Conversion, MappedPrior

_WIDTH = 3.0  # the sd of the weak prior of an unbounded parameter
_LOG_WIDTH = 1.5  # the sd of the log distance from the bound, for a parameter with one bound
_FAMILIES = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}


def as_prior(name: str, prior: str | Distribution) -> Distribution:
    """Return a prior as a torch distribution of one number.

    Args:
        name: What a message calls the parameter.
        prior: A torch distribution, which is only checked, or text such as ``normal(1, 0.1)``.

    Raises:
        InputError: The text cannot be read, or the distribution is discrete or not scalar.
    """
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
    """Return whether ``as_prior`` accepts a prior.

    It may not after loading, since a saved result has only a description of a torch distribution.
    """
    try:
        as_prior("", prior)
    except InputError:
        return False
    return True


@lru_cache(maxsize=64)
def copy_to_device(prior: Distribution, device: torch.device) -> Distribution:
    """Copy a prior to a device, and turn off its validation, which would wait for the device."""
    moved = copy.copy(prior)
    for name, part in vars(prior).items():
        if isinstance(part, Tensor):
            vars(moved)[name] = part.to(device)
        elif isinstance(part, Distribution):
            vars(moved)[name] = copy_to_device(part, device)
    moved._validate_args = False
    return moved


class Weak(Distribution):
    """A Weak prior stands in for the prior of one number in a user's GPyTorch module.

    Args:
        bounds: The ends of the support, which may be infinite.
        centre: The median of a wide normal prior, or of a log-normal one if there is one bound.
            Between two bounds the prior is uniform instead. ``None`` says that the number has a
            GPyTorch prior, which is counted elsewhere, so this one has a log density of zero.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, bounds: tuple[float, float], centre: float | None) -> None:
        super().__init__(validate_args=False)
        self.low, self.high = bounds
        self.centre = centre

    @property
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    def __repr__(self) -> str:
        return f"Weak({self.low:g}, {self.high:g})"

    def _standardise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Map a value to a variable in which the prior is normal with a width of one.

        The second result is the logarithm of the modulus of that map's slope.
        """
        if math.isinf(self.low) and math.isinf(self.high):
            return value / _WIDTH, torch.full_like(value, -math.log(_WIDTH))
        gap = value - self.low if math.isfinite(self.low) else self.high - value
        return gap.log() / _LOG_WIDTH, -(gap * _LOG_WIDTH).log()

    def log_prob(self, value: Tensor) -> Tensor:
        if self.centre is None:
            return 0 * value
        if math.isfinite(self.high - self.low):
            return 0 * value - math.log(self.high - self.low)
        standardised, log_slope = self._standardise(value)
        centre, _ = self._standardise(value.new_tensor(self.centre))
        return Normal(centre, 1.0).log_prob(standardised) + log_slope
