"""This module lists a study's fits from its four axes, and finds mistakes before any fit runs."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

from torchscale.data.rows import RANGES, parse_ranges
from torchscale.errors import InputError, prefix_errors
from torchscale.fitting.options import Options
from torchscale.model.laws import find_law
from torchscale.studies.datasets import Dataset, load_datasets
from torchscale.studies.entries import Labels, read_labels, read_seeds, read_settings
from torchscale.studies.task import Task
from torchscale.studies.tidy_table import COLUMNS

_OPTIONS = tuple(option.name for option in fields(Options))
_MERGED_BY_NAME = ("fix", "start", "priors")
Entry = tuple[Labels, dict[str, Any]]


@dataclass(frozen=True)
class Cell:
    """A Cell is one place in the grid, with its labels, the known values, and the fit to do."""

    labels: Labels
    truth: dict[str, float]
    task: Task


def build_grid(
    data: Any, selections: Any, models: Any, seeds: Any, options: Any, curves: bool
) -> list[Cell]:
    """List every combination of data, selection, model and seed. The seed varies fastest."""
    with prefix_errors("options"):
        shared = _read_options(options)
    axes = (
        _read_axis("selection", selections, "all", tuple(RANGES)),
        _read_axis("model", models, "default", _OPTIONS),
        read_seeds(seeds),
    )
    cells = []
    for dataset, selection, model, seed in product(load_datasets(data), *axes):
        (selection_labels, limits), (model_labels, model_options) = selection, model
        labels = _merge_labels(dataset.labels, selection_labels, model_labels, {"seed": seed})
        with prefix_errors(f"selection {labels['selection']!r}"):
            ranges = parse_ranges(limits)
        with prefix_errors(f"model {labels['model']!r} of data {labels['data']!r}"):
            settings = _merge_options([shared, dataset.options, model_options], dataset, seed)
        cells.append(Cell(labels, dataset.truth, Task(dataset.data, ranges, settings, curves)))
    _check_distinct(cells)
    return cells


def _read_axis(axis: str, given: Any, default: str, known: tuple[str, ...]) -> list[Entry]:
    """Return the labels and the settings of each entry of an axis.

    An axis that was not given has one empty entry, with the name ``default``.
    """
    with prefix_errors(f"{axis}s"):
        named = read_settings(given) or {default: {}}
    entries = []
    for name, entry in named.items():
        with prefix_errors(f"{axis} {name!r}"):
            settings = read_settings(entry, (*known, "labels"))
            labels = _merge_labels({axis: name}, read_labels(settings.pop("labels", None)))
        entries.append((labels, settings))
    return entries


def _merge_labels(*parts: Labels) -> Labels:
    """Merge labels, and refuse one that would be a second column with the same name."""
    labels: Labels = {}
    for part in parts:
        if taken := [name for name in part if name in labels or name in COLUMNS]:
            raise InputError(f"the table already has a column {taken[0]}; rename that label")
        labels |= part
    return labels


def _read_options(given: Any) -> dict[str, Any]:
    """Check options of ``fit``, and refuse the two that the study sets itself."""
    options = read_settings(given, _OPTIONS)
    for name, instead in (("seed", "seeds"), ("workers", "workers")):
        if name in options:
            raise InputError(f"a study sets {name} for each fit; give the study's own {instead}")
    return options


def _merge_options(layers: list[dict[str, Any]], dataset: Dataset, seed: int) -> Options:
    """Merge the options of one fit, where later layers win.

    ``fix``, ``start`` and ``priors`` are merged name by name, so that the data can fix one
    parameter and the model another.
    """
    merged: dict[str, Any] = {}
    for layer in layers:
        for name, value in _read_options(layer).items():
            are_mappings = isinstance(value, Mapping) and isinstance(merged.get(name), Mapping)
            if are_mappings and name in _MERGED_BY_NAME:
                merged[name] = {**merged[name], **value}
            else:
                merged[name] = value
    if merged.get("start") == "truth":
        if not dataset.truth:
            raise InputError('start = "truth" needs data with a truth')
        held = read_settings(merged.get("fix"))
        merged["start"] = {name: v for name, v in dataset.truth.items() if name not in held}
    options = Options(**merged, seed=seed, workers=1)
    find_law(options.law)  # refuses an unknown law
    return options


def _check_distinct(cells: list[Cell]) -> None:
    """Refuse two cells with the same labels, which the table could not tell apart."""
    seen = set()
    for cell in cells:
        if (labels := frozenset(cell.labels.items())) in seen:
            raise InputError(
                f"two entries of the data have the name {cell.labels['data']!r} and the same "
                "labels; name them apart"
            )
        seen.add(labels)
