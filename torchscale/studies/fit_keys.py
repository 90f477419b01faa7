"""This module computes the key under which a study saves a fit.

The key is a hash of all that decides the outcome: the numbers in the table, the options, and the
code. So a saved fit is used again exactly if running it again would give the same.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torchscale
from torchscale.fitting.options import Options
from torchscale.model.definition.noise import MOST_IN_A_BLOCK
from torchscale.studies.task import Task

# A key covers all code but these folders. They only show results or read input, and the numbers
# that were read are in the key anyway.
_NOT_NUMERICS = ("cli", "output", "series", "data/readers")
_LIBRARIES = ("torchscale", "torch", "gpytorch", "pyro", "builtins", "abc", "typing")

# Each earlier release put the hash of its own code and its own default options into its keys.
_FIRST_DIGEST = "2e54a39558bc83a9185b42102477ae8525ca87e97f1156757d2225c7a85b9e87"
_SECOND_DIGEST = "669b9ffb73fe29013a14ed4e9581537d214efc94af6456849997946379fb8dbf"
_THIRD_DIGEST = "0eb47153d5702d765be490e13a9dc58c5e9e53eab3c327d7b4db127853ee3d59"
_FIRST_DEFAULTS: dict[str, Any] = {
    **{"order": "auto", "field_order": "auto", "law": "power", "paper": False, "scan": True},
    **{"fix": {}, "start": {}, "free": (), "priors": {}, "seed": 0},
    **{"draws": 1000, "chains": 2, "warmup": 75, "sampler": "nuts"},
    **{"device": None, "workers": None, "optimizer": None},
}
_SECOND_DEFAULTS = _FIRST_DEFAULTS | {
    **{"warmup": 30, "sampler": "batched"},
    **{"peaks": False, "dim": None, "universality": None},
}
_THIRD_DEFAULTS = _SECOND_DEFAULTS | {"control": None, "plain": False}


def compute_key(task: Task) -> str:
    """Compute the key of a fit. It has no labels or file names, so renaming those costs no fits."""
    software = [torchscale.__version__, _hash_source()]
    return _hash_task(task, software, task.data.blocks, vars(task.options))


def compute_released_keys(task: Task) -> Iterator[str]:
    """Yield the keys under which earlier releases would have saved this fit, the newest first.

    A release that lacks one of the fit's options cannot have made it, and is left out.
    """
    defaults, data = vars(Options()), task.data
    asked = {name: value for name, value in vars(task.options).items() if value != defaults[name]}
    if asked.keys() <= _THIRD_DEFAULTS.keys():
        yield _hash_task(task, ["0.1.0", _THIRD_DIGEST], data.blocks, _THIRD_DEFAULTS | asked)
    if asked.keys() <= _SECOND_DEFAULTS.keys():
        yield _hash_task(task, ["0.1.0", _SECOND_DIGEST], data.blocks, _SECOND_DEFAULTS | asked)
    fits_in_a_matrix = data.blocks is None or len(data) <= MOST_IN_A_BLOCK
    if asked.keys() <= _FIRST_DEFAULTS.keys() and fits_in_a_matrix:
        yield _hash_task(task, ["0.1.0", _FIRST_DIGEST], data.covariance, _FIRST_DEFAULTS | asked)


def _hash_task(task: Task, software: list[str], covariance: Any, options: Mapping[str, Any]) -> str:
    """Hash a task, with its covariance and its options in the form that a release kept them in."""
    data = task.data
    table = [data.L, data.T, data.A, data.dA, data.observable, covariance]
    described = {
        "software": software,
        "data": [table, data.observables, data.has_errors, str(data.device)],
        "reader": [warning.code for warning in data.provenance.warnings],
        "ranges": task.ranges,
        "options": options,
        "curves": task.curves,
    }
    if len(data.systems) > 1:  # a table of one system keeps the key that the releases gave it
        described["systems"] = [data.system, data.systems]
    if data.h is not None:
        described["h"] = data.h
    text = json.dumps(_describe(described, ()), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@cache
def _hash_source() -> str:
    """Hash the code that computes fits, which in a checkout changes while the version stays."""
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in list_numerical_files())
    ).hexdigest()


def list_numerical_files() -> list[Path]:
    """List the source files on which the outcome of a fit may depend."""
    package = Path(torchscale.__file__).parent
    return [
        path
        for path in sorted(package.rglob("*.py"))
        if not any(path.is_relative_to(package / folder) for folder in _NOT_NUMERICS)
    ]


def _describe(value: Any, within: tuple[int, ...]) -> Any:
    """Describe a value as JSON that is the same in every process, even for a user's own law.

    ``within`` holds the ids of the objects that contain the value, which breaks circular
    references.
    """
    if value is None or isinstance(value, str | int | float):
        return value
    if id(value) in within:
        return "itself"
    describe_part = partial(_describe, within=(*within, id(value)))
    if isinstance(value, Mapping):
        return {str(name): describe_part(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe_part(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(json.dumps(describe_part(item)) for item in value)
    return describe_part(_take_apart(value))


def _take_apart(value: Any) -> Any:
    """Return the simpler values that identify an object, such as the bytecode of a function."""
    if isinstance(value, type | FunctionType):
        if str(value.__module__).partition(".")[0] in _LIBRARIES:
            return f"{value.__module__}.{value.__qualname__}"
        return _take_class_apart(value) if isinstance(value, type) else _take_function_apart(value)
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, property):
        return value.fget
    if hasattr(value, "tolist"):
        return value.tolist()
    return [type(value), vars(value)] if hasattr(value, "__dict__") else repr(value)


def _take_class_apart(kind: type) -> list[Any]:
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [kind.__name__, kind.__bases__, members]


def _take_function_apart(function: FunctionType) -> list[Any]:
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed]
