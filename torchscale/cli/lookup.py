"""Classes that the user names in a flag or a config. A saved result's names never come here."""

import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from torchscale.errors import InputError, unknown_name


def with_classes(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options with an optimizer's class and a user's law in place of their names."""
    found = dict(options)
    if isinstance(optimizer := found.get("optimizer"), str):
        found["optimizer"] = _optimizer(optimizer)
    if isinstance(law := found.get("law"), str) and ":" in law:
        found["law"] = _own_law(law)
    return found


def _own_law(text: str) -> type:
    """From ``module:Class``, which may be in the current folder, or from ``file.py:Class``."""
    from torchscale.model.laws import ScalingLaw

    place, _, name = text.rpartition(":")
    file = Path(place).expanduser().resolve() if place.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"law {text}: there is no file {place}")
    # Last on the path, so that a stray random.py in the folder breaks nothing.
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


def _optimizer(name: str) -> type:
    from torch import optim

    from torchscale.inference.bfgs import BatchedBFGS

    # The other two need sparse gradients, and parameters that are matrices.
    unusable = ("Optimizer", "SparseAdam", "Muon")
    classes = {
        key.lower(): value
        for key, value in (vars(optim) | {"BatchedBFGS": BatchedBFGS}).items()
        if isinstance(value, type) and issubclass(value, optim.Optimizer) and key not in unusable
    }
    key = name.lower().removeprefix("torch.optim.").replace("-", "")
    if key not in classes:
        raise InputError(unknown_name("optimizer", name, classes))
    return classes[key]
