"""This module turns typed records into what JSON can hold, and back again with a type check."""

import math
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from torchscale.warnings import ScalingWarning


def keep_if_finite(number: float) -> float | None:
    """Return the number, or ``None`` if it is NaN or infinite."""
    return number if math.isfinite(number) else None


def make_plain_data(value: Any) -> Any:
    """Turn records and warnings into dicts, tuples into lists, and NaN or inf into ``None``."""
    if isinstance(value, ScalingWarning):
        return {"code": value.code, "message": value.message}
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: make_plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [make_plain_data(item) for item in value]
    return keep_if_finite(value) if isinstance(value, float) else value


def rebuild(kind: Any, value: Any) -> Any:
    """Rebuild a value of the type ``kind`` from its plain form.

    Raises:
        TypeError: A part of the value has another type than its annotation.
        ValueError: A tuple has the wrong length.
    """
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (UnionType, Union):  # our only unions are of one type and None
        return None if value is None else rebuild(parts[0], value)
    if origin is tuple:
        items = _check_type(value, list)
        if parts[-1] is ...:
            return tuple(rebuild(parts[0], item) for item in items)
        return tuple(rebuild(part, item) for part, item in zip(parts, items, strict=True))
    if origin in (dict, Mapping):
        return {key: rebuild(parts[1], item) for key, item in _check_type(value, dict).items()}
    if origin is Literal:
        return _check_type(value, type(parts[0]))
    if isinstance(kind, type) and is_dataclass(kind):
        hints, saved = get_type_hints(kind), _check_type(value, dict)
        return kind(**{name: rebuild(hints[name], saved[name]) for name in hints if name in saved})
    if kind is float:
        return math.nan if value is None else float(_check_type(value, int | float))
    return _check_type(value, kind)


def _check_type(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"found {value!r:.40} in the place of {getattr(kind, '__name__', kind)}")
    return value
