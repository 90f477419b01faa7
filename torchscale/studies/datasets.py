"""The data axis of a grid. It is read here, so that workers need no files."""

import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from torchscale.data.artificial import artificial_data, artificial_truth
from torchscale.data.read import read
from torchscale.data.readers.read_options import KEYWORDS
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, about
from torchscale.studies.entries import Labels, labels_of, number, seeds_of, settings_of, several
from torchscale.warnings import ScalingWarning

_SHARED = ("labels", "truth", "options")
_SETTINGS = {
    "file": KEYWORDS,
    "artificial": ("precision", "seeds", "sizes", "points", "correction"),
    "data": (),
}


@dataclass(frozen=True)
class Dataset:
    """One table, with its labels, its known values, and the options that go with it."""

    data: ScalingData
    labels: Labels = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)


def load_datasets(given: Any) -> list[Dataset]:
    """The tables of one entry, of a list of entries, or of a mapping from names to entries."""
    datasets: list[Dataset] = []
    for name, entry in _named(given):
        with about(f"data {name!r}"):
            datasets += _load(name, _as_settings(entry))
    if not datasets:
        raise InputError("a study needs data")
    return datasets


def _named(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping) and not _is_entry(given):
        return [(str(name), entry) for name, entry in given.items()]
    entries = given if isinstance(given, list | tuple) else [given]
    return [(_default_name(entry, at), entry) for at, entry in enumerate(entries, 1)]


def _is_entry(given: Mapping[Any, Any]) -> bool:
    """A set may itself be named "artificial"; then its value is a mapping."""
    return any(kind in given and not isinstance(given[kind], Mapping) for kind in _SETTINGS)


def _default_name(entry: Any, position: int) -> str:
    if isinstance(entry, Mapping):
        if "artificial" in entry:
            return "artificial"
        entry = entry.get("file")
    return os.fspath(entry) if isinstance(entry, str | os.PathLike) else f"data {position}"


def _as_settings(entry: Any) -> dict[str, Any]:
    if isinstance(entry, ScalingData):
        return {"data": entry}
    if isinstance(entry, str | os.PathLike):
        return {"file": entry}
    kinds = [kind for kind in _SETTINGS if kind in settings_of(entry)]
    if len(kinds) != 1:
        raise InputError(f"give exactly one of {', '.join(_SETTINGS)}")
    return settings_of(entry, (kinds[0], *_SETTINGS[kinds[0]], *_SHARED))


def _load(name: str, settings: dict[str, Any]) -> Iterator[Dataset]:
    labels = labels_of(settings.pop("labels", None))
    if "data" in labels:
        raise InputError("the label data holds the entry's name; choose another")
    known = settings_of(settings.pop("truth", None))
    truth = {key: number(f"the truth of {key}", value) for key, value in known.items()}
    options = settings_of(settings.pop("options", None))
    for found in _artificial(settings) if "artificial" in settings else [_measured(settings)]:
        every = {"data": name, **found.labels, **labels}
        yield Dataset(found.data, every, found.truth | truth, options)


def _measured(settings: dict[str, Any]) -> Dataset:
    if "file" in settings:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScalingWarning)  # they reach the table as codes
            return Dataset(read(settings.pop("file"), **settings))
    if not isinstance(settings["data"], ScalingData):
        raise InputError(f"data must be a ScalingData, not a {type(settings['data']).__name__}")
    return Dataset(settings["data"].detach())


def _artificial(settings: dict[str, Any]) -> Iterator[Dataset]:
    kinds = several("artificial", settings.pop("artificial"))
    precisions = [
        number("precision", p) for p in several("precision", settings.pop("precision", 1e-3))
    ]
    seeds = seeds_of(settings.pop("seeds", 1))
    for kind, precision, seed in product(kinds, precisions, seeds):
        truth = artificial_truth(kind)
        try:
            data = artificial_data(kind, precision, seed, **settings)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot make a set with {settings}: {error}") from None
        yield Dataset(data, {"kind": kind, "precision": precision, "data_seed": seed}, truth)
