"""Checking that a torch device can do the work."""

import torch

from torchscale.errors import InputError


def resolve_device(device: str | torch.device) -> torch.device:
    """The device, once it is known to exist and to hold float64."""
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
