"""Finished fits on disk: a JSON file each, named by a hash of all that decides its outcome."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torchscale
from torchscale.errors import AnalysisError, InputError
from torchscale.fitting.options import Options
from torchscale.model.definition.noise import MOST_IN_A_BLOCK
from torchscale.own_files import STUDY_FITS
from torchscale.studies.entries import Labels
from torchscale.studies.task import Outcome, Task

FORMAT = 1
# A key covers all code but these folders, which only read input or show results. A study's key
# holds the numbers that were read.
_NOT_NUMERICS = ("cli", "output", "series", "data/readers")
_LIBRARIES = ("torchscale", "torch", "gpytorch", "pyro", "builtins", "abc", "typing")

# What the releases put into their names: the digest of their numerics, and their default options.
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


class Store:
    """The folder ``fits`` inside a study's folder, which is made at once."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.folder = Path(out).expanduser() / STUDY_FITS
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {self.folder}: {error.strerror}") from None

    def load(self, key: str) -> Outcome | None:
        """The saved outcome; ``None`` if it is missing, damaged, or in another format."""
        try:
            saved = json.loads((self.folder / f"{key}.json").read_bytes())
            found = (saved["format"], saved["key"], saved["checksum"])
            return saved["outcome"] if found == (FORMAT, key, _checksum(saved["outcome"])) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def save(self, key: str, labels: Labels, outcome: Outcome) -> None:
        """Write beside the target and rename, so that no reader sees half a file."""
        saved = {
            "format": FORMAT,
            "key": key,
            "torchscale": torchscale.__version__,
            "labels": labels,
            "checksum": _checksum(outcome),
            "outcome": outcome,
        }
        partial = self.folder / f".{uuid.uuid4().hex}.partial"
        try:
            with partial.open("w", encoding="utf-8") as file:
                json.dump(saved, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.folder / f"{key}.json")
        except OSError as error:
            raise AnalysisError(f"cannot save a fit in {self.folder}: {error.strerror}") from None
        finally:
            partial.unlink(missing_ok=True)


def _checksum(outcome: Outcome) -> str:
    return hashlib.sha256(json.dumps(outcome).encode()).hexdigest()


def fingerprint(task: Task) -> str:
    """Labels and file names are left out, so renaming a part of the grid costs no fits."""
    software = [torchscale.__version__, _source_digest()]
    return _hashed(task, software, task.data.blocks, vars(task.options))


def released_fingerprints(task: Task) -> Iterator[str]:
    """The names under which the releases that could make this fit saved it, the newest first."""
    defaults, data = vars(Options()), task.data
    asked = {name: value for name, value in vars(task.options).items() if value != defaults[name]}
    if asked.keys() <= _THIRD_DEFAULTS.keys():
        yield _hashed(task, ["0.1.0", _THIRD_DIGEST], data.blocks, _THIRD_DEFAULTS | asked)
    if asked.keys() <= _SECOND_DEFAULTS.keys():
        yield _hashed(task, ["0.1.0", _SECOND_DIGEST], data.blocks, _SECOND_DEFAULTS | asked)
    fits_in_a_matrix = data.blocks is None or len(data) <= MOST_IN_A_BLOCK
    if asked.keys() <= _FIRST_DEFAULTS.keys() and fits_in_a_matrix:
        yield _hashed(task, ["0.1.0", _FIRST_DIGEST], data.covariance, _FIRST_DEFAULTS | asked)


def _hashed(task: Task, software: list[str], covariance: Any, options: Mapping[str, Any]) -> str:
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
    if len(data.systems) > 1:  # a table of one system keeps the name that the releases gave it
        described["systems"] = [data.system, data.systems]
    if data.h is not None:
        described["h"] = data.h
    text = json.dumps(_describe(described, ()), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@cache
def _source_digest() -> str:
    """Hash the code that computes fits, which in a checkout changes while the version stays."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in numerical_files())).hexdigest()


def numerical_files() -> list[Path]:
    """List the source files on which the outcome of a fit may depend."""
    package = Path(torchscale.__file__).parent
    return [
        path
        for path in sorted(package.rglob("*.py"))
        if not any(path.is_relative_to(package / folder) for folder in _NOT_NUMERICS)
    ]


def _describe(value: Any, within: tuple[int, ...]) -> Any:
    """JSON that is the same in every process, even for a user's law, prior or optimizer."""
    if value is None or isinstance(value, str | int | float):
        return value
    if id(value) in within:
        return "itself"
    inner = partial(_describe, within=(*within, id(value)))
    if isinstance(value, Mapping):
        return {str(name): inner(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(json.dumps(inner(item)) for item in value)
    return inner(_parts(value))


def _parts(value: Any) -> Any:
    if isinstance(value, type | FunctionType):
        if str(value.__module__).partition(".")[0] in _LIBRARIES:
            return f"{value.__module__}.{value.__qualname__}"
        return _class_parts(value) if isinstance(value, type) else _function_parts(value)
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


def _class_parts(kind: type) -> list[Any]:
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [kind.__name__, kind.__bases__, members]


def _function_parts(function: FunctionType) -> list[Any]:
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed]
