"""This module checks the values in a study's grid, which may come from Python or from TOML."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sized
from numbers import Integral
from typing import Any

from torchscale.errors import InputError, describe_unknown_name

MOST_SEEDS = 10_000

Labels = dict[str, str | int | float | bool]


def read_settings(given: Any, known: Iterable[str] | None = None) -> dict[str, Any]:
    """Copy a mapping of settings. If ``known`` is given, refuse a key that is not in it."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"expected names with their values, not {given!r}")
    if known is not None:
        choices = list(known)
        if unknown := [name for name in given if name not in choices]:
            raise InputError(describe_unknown_name("setting", unknown[0], choices))
    return {str(name): value for name, value in given.items()}


def read_list(name: str, given: Any) -> list[Any]:
    """Turn one value, or a collection of them, into a list. Refuse an empty one, and repeats."""
    given = _convert_to_python(given)
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    if not values:
        raise InputError(f"{name} is empty")
    seen = set()
    for value in values:
        key = value if isinstance(value, Hashable) else repr(value)
        if key in seen:
            raise InputError(f"{name} holds {value!r} twice")
        seen.add(key)
    return [_convert_to_python(value) for value in values]


def read_seeds(given: Any) -> list[int]:
    """Return the seeds, from a list of them or from their count."""
    count = 1
    if _is_whole(given):
        count = given
    elif isinstance(given, Sized):
        count = len(given)
    if count > MOST_SEEDS:
        raise InputError(f"there are {count:,} seeds, and the limit is {MOST_SEEDS:,}")
    seeds = read_list("seeds", range(given) if _is_whole(given) else given)
    if not all(_is_whole(seed) and seed >= 0 for seed in seeds):
        raise InputError(f"seeds must be a count, or a list of whole numbers from 0: {given!r}")
    return seeds


def read_number(name: str, given: Any) -> float:
    """Return a finite number as a float, and refuse anything else."""
    given = _convert_to_python(given)
    if isinstance(given, bool) or not isinstance(given, int | float) or not math.isfinite(given):
        raise InputError(f"{name} must be a finite number, not {given!r}")
    return float(given)


def read_labels(given: Any) -> Labels:
    """Check the labels, which become columns of the table and so must be text or numbers."""
    labels = {name: _convert_to_python(value) for name, value in read_settings(given).items()}
    for name, value in labels.items():
        if not isinstance(value, str | int | float):
            raise InputError(f"the label {name} must be text or a number, not {value!r}")
    return labels


def _is_whole(value: Any) -> Any:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _convert_to_python(value: Any) -> Any:
    """Turn an array or a NumPy number into its counterpart in plain Python."""
    return value.tolist() if hasattr(value, "tolist") else value
