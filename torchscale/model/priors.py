"""Priors that replace the default ones."""

import re

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, Uniform, constraints

from torchscale.errors import InputError
from torchscale.model.parameters import Parameter

_FAMILIES = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}


def as_prior(name: str, prior: str | Distribution) -> Distribution:
    """A scalar torch distribution, from itself or from text such as ``normal(1, 0.1)``."""
    if isinstance(prior, Distribution):
        if (prior.batch_shape + prior.event_shape) != ():
            raise InputError(f"the prior of {name} must be a distribution of one number")
        return prior
    match = re.fullmatch(r"\s*(\w+)\s*\(([^,]+),([^,]+)\)\s*", str(prior))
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


def replaced_log_prior(parameter: Parameter, raw: Tensor) -> tuple[Tensor, Tensor]:
    """The value of a parameter that has its own prior, and the log density of its raw number."""
    assert parameter.prior is not None
    link = parameter.link
    value = link(raw)
    # torch raises outside the support, where a sampler expects a rejected step.
    inside = raw.abs() < 30 if parameter.positive else value.isfinite()
    inside = inside & (parameter.prior.support or constraints.real).check(value)
    safe = torch.where(inside, value, link(torch.zeros_like(raw)))
    density = parameter.prior.log_prob(safe) + link.log_abs_det_jacobian(raw, value)
    return value, torch.where(inside, density, -torch.inf)
