"""This module loads a study's tables. The calling process reads them, so workers need no files."""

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
from torchscale.errors import InputError, prefix_errors
from torchscale.studies.entries import (
    Labels,
    read_labels,
    read_list,
    read_number,
    read_seeds,
    read_settings,
)
from torchscale.warnings import ScalingWarning

_SHARED = ("labels", "truth", "options")
_SETTINGS = {
    "file": KEYWORDS,
    "artificial": ("precision", "seeds", "sizes", "points", "correction"),
    "data": (),
}


@dataclass(frozen=True)
class Dataset:
    """A Dataset is one table, with its labels, its known values, and its own options."""

    data: ScalingData
    labels: Labels = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)


def load_datasets(given: Any) -> list[Dataset]:
    """Load the tables of one entry, of a list of entries, or of a mapping from names to entries."""
    datasets: list[Dataset] = []
    for name, entry in _name_entries(given):
        with prefix_errors(f"data {name!r}"):
            datasets += _load(name, _read_entry(entry))
    if not datasets:
        raise InputError("a study needs data")
    return datasets


def _name_entries(given: Any) -> list[tuple[str, Any]]:
    """Pair each entry with its name, and make up a name for one that has none."""
    if isinstance(given, Mapping) and not _is_entry(given):
        return [(str(name), entry) for name, entry in given.items()]
    entries = given if isinstance(given, list | tuple) else [given]
    return [(_make_up_name(entry, position), entry) for position, entry in enumerate(entries, 1)]


def _is_entry(given: Mapping[Any, Any]) -> bool:
    """Return whether a mapping is one entry, and not a mapping from names to entries.

    An entry may itself be named "artificial" or "file", but then its value is a mapping.
    """
    return any(kind in given and not isinstance(given[kind], Mapping) for kind in _SETTINGS)


def _make_up_name(entry: Any, position: int) -> str:
    if isinstance(entry, Mapping):
        if "artificial" in entry:
            return "artificial"
        entry = entry.get("file")
    return os.fspath(entry) if isinstance(entry, str | os.PathLike) else f"data {position}"


def _read_entry(entry: Any) -> dict[str, Any]:
    """Write an entry as a mapping, whichever form it was given in, and check its keys."""
    if isinstance(entry, ScalingData):
        return {"data": entry}
    if isinstance(entry, str | os.PathLike):
        return {"file": entry}
    kinds = [kind for kind in _SETTINGS if kind in read_settings(entry)]
    if len(kinds) != 1:
        raise InputError(f"give exactly one of {', '.join(_SETTINGS)}")
    return read_settings(entry, (kinds[0], *_SETTINGS[kinds[0]], *_SHARED))


def _load(name: str, settings: dict[str, Any]) -> Iterator[Dataset]:
    """Yield the tables of one entry. An artificial entry may stand for several."""
    labels = read_labels(settings.pop("labels", None))
    if "data" in labels:
        raise InputError("the label data holds the entry's name; choose another")
    known = read_settings(settings.pop("truth", None))
    truth = {key: read_number(f"the truth of {key}", value) for key, value in known.items()}
    options = read_settings(settings.pop("options", None))
    if "artificial" in settings:
        tables = list(_make_artificial(settings))
    else:
        tables = [_load_measured(settings)]
    for table in tables:
        all_labels = {"data": name, **table.labels, **labels}
        yield Dataset(table.data, all_labels, table.truth | truth, options)


def _load_measured(settings: dict[str, Any]) -> Dataset:
    """Load the table of an entry that has a ``file`` or its ``data``."""
    if "file" in settings:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScalingWarning)  # they reach the table as codes
            return Dataset(read(settings.pop("file"), **settings))
    if not isinstance(settings["data"], ScalingData):
        raise InputError(f"data must be a ScalingData, not a {type(settings['data']).__name__}")
    return Dataset(settings["data"].detach())


def _make_artificial(settings: dict[str, Any]) -> Iterator[Dataset]:
    """Yield an artificial table for each combination of the entry's kinds, precisions and seeds."""
    kinds = read_list("artificial", settings.pop("artificial"))
    precisions = [
        read_number("precision", p) for p in read_list("precision", settings.pop("precision", 1e-3))
    ]
    seeds = read_seeds(settings.pop("seeds", 1))
    for kind, precision, seed in product(kinds, precisions, seeds):
        truth = artificial_truth(kind)
        try:
            data = artificial_data(kind, precision, seed, **settings)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot make a set with {settings}: {error}") from None
        yield Dataset(data, {"kind": kind, "precision": precision, "data_seed": seed}, truth)
