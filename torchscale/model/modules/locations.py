"""This module says which tensor of a ``ScalingGP`` holds each named parameter.

The tensor belongs to a law, to a kernel or to the model itself, and each stores it in its own way.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchscale.model.kernel import CompositeKernel
from torchscale.model.parameters import Parameter


class Location(NamedTuple):
    """A Location says where one parameter's raw number is kept, and how to convert it.

    Attributes:
        module: The path of the submodule, which is empty for the model itself.
        attribute: The name of the tensor in that module.
        to_value: The function from the tensor to the parameter's value.
        to_raw: The inverse of that function.
    """

    module: str
    attribute: str
    to_value: Callable[[Tensor], Tensor]
    to_raw: Callable[[Tensor], Tensor]

    @property
    def path(self) -> str:
        """Return the tensor's key in the model's ``state_dict``."""
        return f"{self.module}.{self.attribute}".lstrip(".")

    def get_tensor(self, model: nn.Module) -> Tensor:
        """Return the tensor that holds the raw number in a model."""
        return getattr(model.get_submodule(self.module), self.attribute)


def name_attribute(stem: str, index: int) -> str:
    """Name a model's attribute for the part of this index: ``transform``, ``transform1``, ..."""
    return stem if index == 0 else f"{stem}{index}"


def locate_in_law(module: str, parameter: Parameter, fixed: bool) -> Location:
    """Locate a parameter of a law. A fixed one is a buffer that holds the value itself."""
    if fixed:
        return Location(module, f"fixed_{parameter.name}", _keep_as_it_is, _keep_as_it_is)
    return Location(module, f"raw_{parameter.name}", parameter.link, parameter.to_raw)


def locate_in_kernel(module: str, kernel: CompositeKernel, name: str) -> Location:
    """Locate a parameter of a kernel, whose tensors end in an axis of length one."""
    return Location(
        module,
        f"raw_{name}",
        lambda raw: kernel.value_of(name, raw).squeeze(-1),
        lambda value: kernel.raw_of(name, value.unsqueeze(-1)),
    )


def locate_in_model(parameter: Parameter, index: int, fixed: bool) -> Location:
    """Locate a parameter of the noise, which is kept as its logarithm unless it has a prior."""
    attribute = name_attribute("raw_" + re.sub(r"\W", "_", parameter.name), index)
    if fixed or parameter.prior is None:
        return Location("", attribute, torch.exp, torch.log)
    return Location("", attribute, parameter.link, parameter.to_raw)


def _keep_as_it_is(tensor: Tensor) -> Tensor:
    return tensor
