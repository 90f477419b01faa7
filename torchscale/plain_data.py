"""From typed records to what JSON can hold, and back with every value held to its annotation."""

import math
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from torchscale.warnings import ScalingWarning


def finite(number: float) -> float | None:
    """The number, or ``None`` if it is NaN or infinite."""
    return number if math.isfinite(number) else None


def plain(value: Any) -> Any:
    """Records and warnings as dicts, tuples as lists, and ``None`` for NaN or infinity."""
    if isinstance(value, ScalingWarning):
        return {"code": value.code, "message": value.message}
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return finite(value) if isinstance(value, float) else value


def rebuild(kind: Any, value: Any) -> Any:
    """The inverse of ``plain``. Raises ``TypeError`` or ``ValueError`` for a misfit."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (UnionType, Union):  # always some type or None
        return None if value is None else rebuild(parts[0], value)
    if origin is tuple:
        items = _checked(value, list)
        kinds = parts[:1] * len(items) if parts[-1] is ... else parts
        return tuple(rebuild(part, item) for part, item in zip(kinds, items, strict=True))
    if origin in (dict, Mapping):
        return {key: rebuild(parts[1], item) for key, item in _checked(value, dict).items()}
    if origin is Literal:
        return _checked(value, type(parts[0]))
    if isinstance(kind, type) and is_dataclass(kind):
        hints, saved = get_type_hints(kind), _checked(value, dict)
        return kind(**{name: rebuild(hints[name], saved[name]) for name in hints if name in saved})
    if kind is float:
        return math.nan if value is None else float(_checked(value, int | float))
    return _checked(value, kind)


def _checked(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"found {value!r:.40} in the place of {getattr(kind, '__name__', kind)}")
    return value
