"""This module finds the classes that the user names in a flag or a config.

It imports code, so a name that comes from a saved result must never be passed to it.
"""

import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from torchscale.errors import InputError, describe_unknown_name


def resolve_classes(options: Mapping[str, Any]) -> dict[str, Any]:
    """Replace the names of an optimizer and of a user's law by their classes, in a copy."""
    resolved = dict(options)
    if isinstance(optimizer := resolved.get("optimizer"), str):
        resolved["optimizer"] = _find_optimizer(optimizer)
    if isinstance(law := resolved.get("law"), str) and ":" in law:
        resolved["law"] = _import_law(law)
    return resolved


def _import_law(text: str) -> type:
    """Import a law from ``file.py:Class``, or from ``module:Class``, also in the current folder."""
    from torchscale.model.laws import ScalingLaw

    place, _, name = text.rpartition(":")
    file = Path(place).expanduser().resolve() if place.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"law {text}: there is no file {place}")
    # The folder goes last on the path, so that a stray random.py in it breaks nothing.
    if (folder := str(file.parent if file else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        module = import_module(file.stem if file else place)
    except Exception as error:
        raise InputError(f"law {text}: cannot import it: {error!r}") from None
    origin = getattr(module, "__file__", None) or "Python itself"
    if file and Path(origin).resolve() != file:
        raise InputError(f"law {text}: {origin} has the same name as that file; rename yours")
    law = getattr(module, name, None)
    if not (isinstance(law, type) and issubclass(law, ScalingLaw)):
        raise InputError(f"law {text}: {origin} has no subclass of ScalingLaw named {name!r}")
    return law


def _find_optimizer(name: str) -> type:
    """Find the optimizer with this name, in any case, among torch's and ``BatchedBFGS``."""
    from torch import optim

    from torchscale.inference.bfgs import BatchedBFGS

    # Optimizer is abstract, SparseAdam needs sparse gradients, and Muon needs matrices.
    unusable = ("Optimizer", "SparseAdam", "Muon")
    classes = {
        key.lower(): value
        for key, value in (vars(optim) | {"BatchedBFGS": BatchedBFGS}).items()
        if isinstance(value, type) and issubclass(value, optim.Optimizer) and key not in unusable
    }
    key = name.lower().removeprefix("torch.optim.").replace("-", "")
    if key not in classes:
        raise InputError(describe_unknown_name("optimizer", name, classes))
    return classes[key]
