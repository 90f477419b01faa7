"""Tables from arrays: dicts, DataFrames, matrices and pyfssa's grids."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.cells import decimal_mark
from torchscale.data.readers.dialect import spread
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.table import Table, listing, strings
from torchscale.errors import InputError


def from_sequence(arrays: Sequence[Any], source: str) -> Table:
    """The arrays (L, T, A) or (L, T, A, dA), as columns or as a grid."""
    if len(arrays) not in (3, 4):
        raise InputError(f"{source}: expected (L, T, A) or (L, T, A, dA), not {len(arrays)} items")
    return from_mapping(dict(zip(("L", "T", "A", "dA"), arrays, strict=False)), source)


def from_matrix(values: Any, source: str) -> Table:
    """A matrix with a row for each point, or a structured array."""
    array = as_array(values, source)
    if array.dtype.names:
        return from_mapping({name: array[name] for name in array.dtype.names}, source)
    if array.ndim != 2:
        raise InputError(f"{source}: expected a row for each point, not the shape {array.shape}")
    check_limits(source, columns=array.shape[1])
    return _table(source, None, list(array.T))


def from_frame(frame: Any, source: str) -> Table:
    """A pandas or polars DataFrame. Named index levels follow the columns."""
    if not hasattr(frame, "iloc"):
        return from_mapping({name: frame[name].to_numpy() for name in frame.columns}, source)
    labels = list(frame.columns)
    series = [frame.iloc[:, i] for i in range(len(labels))]
    for level, label in enumerate(frame.index.names):
        if label is not None and label not in labels:
            labels.append(label)
            series.append(frame.index.get_level_values(level))
    parts = [label if isinstance(label, tuple) else (label,) for label in labels]
    names = ["_".join(str(part) for part in label if part != "") for label in parts]
    unnamed = labels == list(range(len(labels)))
    return _table(source, None if unnamed else names, [column.to_numpy() for column in series])


def from_mapping(given: Mapping[Any, Any], source: str, size: str | int | None = None) -> Table:
    """Named arrays: columns of equal length, or L[n], T[m] and A[n, m].

    Args:
        given: The arrays. Single numbers apply to every row.
        source: Their name, for messages.
        size: The name of L, if the user gave it.
    """
    arrays = {
        str(name): as_array(values, f"{source}[{name}]")
        for name, values in given.items()
        if values is not None
    }
    shaped = [array for array in arrays.values() if array.ndim or array.dtype.names]
    if len(shaped) == 1 and (shaped[0].ndim == 2 or shaped[0].dtype.names):
        settings = [(0, f"{name} = {array}") for name, array in arrays.items() if not array.ndim]
        return replace(from_matrix(shaped[0], source), comments=tuple(settings))
    if not shaped:
        raise InputError(f"{source}: there are no rows")
    shape = _shape(arrays)
    check_limits(source, rows=int(np.prod(shape)), cells=int(np.prod(shape)) * len(arrays))
    placed = _on_grid(arrays, shape, size) if len(shape) == 2 else arrays
    fitting = {name: array for name, array in placed.items() if _fits(array, shape)}
    others = [name for name in arrays if name not in fitting]
    if len(shape) > 2 or len(fitting) < 2 or any(vocabulary.role_of(name) for name in others):
        shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{source}: the shapes {shapes} do not fit together. Give columns of equal "
            "length, or L[n], T[m], A[n, m] and dA[n, m]"
        )
    columns = [np.broadcast_to(array, shape).ravel() for array in fitting.values()]
    table = _table(source, list(fitting), columns)
    return table.noting(f"skipped arrays of other shapes: {listing(others)}") if others else table


def as_array(values: Any, source: str) -> np.ndarray:
    """A numpy array from a list, array or tensor, with NaN for what is masked."""
    try:
        if hasattr(values, "detach"):
            tensor = values.detach().cpu()
            values = (tensor.double() if tensor.is_floating_point() else tensor).numpy()
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        return np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{source}: not a regular array: {error}") from None


def _shape(arrays: dict[str, np.ndarray]) -> tuple[int, ...]:
    """The shape of the measurements. A matrix beside whole columns is something else."""
    shapes = [array.shape for array in arrays.values() if array.ndim]
    for name, array in arrays.items():
        is_measured = vocabulary.role_of(name) in ("A", "dA")
        if is_measured and array.ndim == 1 and shapes.count(array.shape) >= 3:
            return array.shape
    return max(shapes, key=lambda shape: (len(shape) == 2, np.prod(shape)), default=(1,))


def _on_grid(
    arrays: dict[str, np.ndarray], shape: tuple[int, ...], size: str | int | None
) -> dict[str, np.ndarray]:
    """Turn each vector along its axis. On a square grid, sizes go with the rows."""
    rows, columns = shape
    placed = dict(arrays)
    for name, array in arrays.items():
        is_size = name == size or vocabulary.role_of(name) == "L"
        if array.shape == (rows,) and (rows != columns or is_size):
            placed[name] = array[:, None]
    return placed


def _fits(array: np.ndarray, shape: tuple[int, ...]) -> bool:
    along_an_axis = ((shape[0], 1), (shape[-1],), (1, shape[-1])) if len(shape) == 2 else ()
    return array.shape in (shape, (), (1,), *along_an_axis)


def _table(source: str, names: list[str] | None, arrays: list[np.ndarray]) -> Table:
    rows = len(arrays[0]) if arrays else 0
    if not rows:
        raise InputError(f"{source}: there are no rows")
    check_limits(source, rows=rows, columns=len(arrays), cells=rows * len(arrays))
    columns = [
        array.astype(float) if array.dtype.kind in "biuf" else strings(map(_text, array))
        for array in arrays
    ]
    texts = (cell for column in columns if column.dtype == object for cell in spread(list(column)))
    if names:
        names = [re.sub(r"^Unnamed: \d+$", "", name.strip()) for name in names]
    return Table(source, columns, np.arange(1, rows + 1), names, "row", decimal_mark(texts))


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
