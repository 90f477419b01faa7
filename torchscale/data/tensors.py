"""This module turns users' arrays into float64 tensors, on a device that can hold them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.errors import InputError


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device with this name, after checking that it exists and can hold float64."""
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"unknown device {device!r}: {error}") from None
    if resolved.type == "cuda" and not torch.cuda.is_available():
        raise InputError(
            f"device {str(device)!r} was asked for, but CUDA is not available: this build of torch "
            "or this machine has none. Use the device 'cpu'"
        )
    try:
        # Reading a value back also refuses devices that hold no data, such as 'meta'.
        torch.ones(1, dtype=torch.float64, device=resolved).item()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(
            f"device {str(device)!r} cannot compute in float64, which torchscale needs ({cause}). "
            "Use the device 'cpu'"
        ) from None
    return resolved


def as_tensor(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """Return a float64 copy of some values that keeps their autograd graph.

    ``name`` is what error messages call the values. Without a ``device``, a tensor stays where it
    is.
    """
    if not isinstance(values, Tensor):
        try:
            if np.ma.is_masked(values):
                raise InputError("it has masked entries; leave those rows out")
            array = np.asarray(values)
            values = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from None
    if values.is_complex():
        raise InputError(f"{name} is complex; pass its real part or its modulus")
    return values.to(resolve_device(device or values.device), torch.float64, copy=True)
