"""This module checks what a user passes to the methods of a ``Result`` that evaluate curves.

Numbers become float64 tensors on the CPU, and labels become the index of a part of the table. A
mistake raises ``InputError``.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, describe_unknown_name
from torchscale.model.evaluation.fitted_rows import ObservableRows

# How far an h may lie from the table's path h(L), as a share of the h on the path. This allows for
# an inverse temperature that was rounded.
_PATH_TOLERANCE = 0.05


def find_part(data: ScalingData, observable: str | None, system: Any = None) -> int:
    """Return the index in ``data.parts`` of the observable and the system with these labels.

    A label may be ``None`` only where there is no choice.
    """
    candidates = np.arange(len(data.parts))
    labels_by_role = data.label_parts(candidates)
    for role, wanted in (("system", system), ("observable", observable)):
        labels = labels_by_role[role][candidates]
        known = list(dict.fromkeys(labels.tolist()))
        if wanted is None:
            if len(known) > 1:
                raise InputError(f"this is a joint fit; pass {role}=, one of {', '.join(known)}")
        elif str(wanted) in known:
            candidates = candidates[labels == str(wanted)]
        else:
            raise InputError(describe_unknown_name(role, wanted, known))
    return int(candidates[0])


def as_numbers(name: str, values: Any) -> Tensor:
    """Convert the argument ``name`` to a tensor that holds one or more finite numbers."""
    if values is None:
        raise InputError(f"{name} must be given")
    try:
        numbers = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {values!r:.60}") from None
    if numbers.numel() == 0 or not numbers.isfinite().all():
        raise InputError(f"{name} must hold one or more finite numbers")
    return numbers


def as_positive_number(name: str, value: Any) -> float:
    """Convert the argument ``name``, which may be a tensor or an array, to one positive number."""
    numbers = as_numbers(name, value)
    if numbers.numel() != 1 or numbers <= 0:
        raise InputError(f"{name} must be one positive number, not {value!r:.60}")
    return float(numbers)


def as_points(L: Any, T: Any) -> tuple[Tensor, Tensor]:
    """Convert a user's sizes and temperatures to tensors of one shape."""
    L, T = as_numbers("L", L), as_numbers("T", T)
    if (L <= 0).any():
        raise InputError("L must be positive")
    L, T = broadcast_arguments(L=L, T=T)
    return L, T


def broadcast_arguments(**arguments: Tensor) -> list[Tensor]:
    """Broadcast some tensors together. If that fails, the error gives each name and shape."""
    try:
        return list(torch.broadcast_tensors(*arguments.values()))
    except RuntimeError:
        shapes = [(name, tuple(tensor.shape)) for name, tensor in arguments.items()]
        first_name, first_shape = shapes[0]
        rest = " and ".join(f"{name} has {shape}" for name, shape in shapes[1:])
        raise InputError(f"{first_name} has shape {first_shape}, but {rest}") from None


def choose_h(fitted: ObservableRows, L: Tensor, h: Any, h_name: str) -> Tensor:
    """Return the h at which to predict for the sizes ``L``, given the user's ``h`` or ``None``.

    A table with one h for each size knows A only along that path, which is taken for a power of
    L. Then ``h`` may be left out, and if it is given it must lie on the path.
    """
    points = fitted.points
    if points.h is None:
        raise InputError("this fit has no second variable, so leave h out")
    if fitted.part.frame.h is not None:
        if h is None:
            raise InputError(f"give h too, as in predict(L, T, h); in this fit h is {h_name}")
        return as_numbers("h", h)

    path = torch.zeros_like(L)
    if points.h.all():
        power, level = np.polyfit(points.L.log().numpy(), points.h.abs().log().numpy(), 1)
        path = points.h[0].sign() * np.exp(level) * L**power
    if h is None:
        return path
    h, path = broadcast_arguments(h=as_numbers("h", h), L=path)
    is_in_table = ((L[..., None] == points.L) & (h[..., None] == points.h)).any(-1)
    is_on_path = (h - path).abs() <= _PATH_TOLERANCE * path.abs()
    if not (is_in_table | is_on_path).all():
        raise InputError("each size has only one h, so the fit predicts no other; leave h out")
    return h
