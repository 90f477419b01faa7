"""Tables from arrays: dicts, DataFrames, matrices and pyfssa's grids."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.cells import find_decimal_mark
from torchscale.data.readers.formats.unnamed_axes import Dims, name_axes
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.sample_columns import names_samples
from torchscale.data.readers.table import (
    Column,
    Decision,
    RawTable,
    UnfinishedError,
    check_limits,
    make_text_cells,
    spread,
)
from torchscale.data.readers.vocabulary import suggest_role
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError, listing


def from_sequence(arrays: Sequence[Any], source: str, options: ReadOptions) -> RawTable:
    """The arrays (L, T, A) or (L, T, A, dA), as columns or as a grid."""
    if len(arrays) not in (3, 4):
        raise InputError(f"{source}: expected (L, T, A) or (L, T, A, dA), not {len(arrays)} items")
    return from_mapping(dict(zip(("L", "T", "A", "dA"), arrays, strict=False)), source, options)


def from_matrix(values: Any, source: str) -> RawTable:
    """A matrix with a row for each point, or a structured array."""
    array = as_array(values, source)
    if array.dtype.names:
        fields = {name: array[name] for name in array.dtype.names}
        return from_mapping(fields, source, ReadOptions())
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise InputError(f"{source}: expected a row for each point, not the shape {array.shape}")
    check_limits(source, columns=array.shape[1])
    return from_columns(None, list(array.T), source)


def from_frame(frame: Any, source: str) -> RawTable:
    """A pandas or polars DataFrame. Named index levels follow the columns."""
    if not hasattr(frame, "iloc"):
        return from_columns(frame.columns, [frame[n].to_numpy() for n in frame.columns], source)
    labels = list(frame.columns)
    series = [frame.iloc[:, i] for i in range(len(labels))]
    for level, label in enumerate(frame.index.names):
        if label is not None and label not in labels:
            labels.append(label)
            series.append(frame.index.get_level_values(level))
    columns = [column.to_numpy() for column in series]
    if labels == list(range(len(labels))):
        return from_columns(None, columns, source)
    levels = (label if isinstance(label, tuple) else (label,) for label in labels)
    paths = [tuple(str(part) for part in label if part != "") or ("",) for label in levels]
    return from_nested(vocabulary.move_statistic_last(paths), columns, source)


def from_nested(
    paths: Sequence[vocabulary.Keys], columns: list[np.ndarray], source: str
) -> RawTable:
    """Columns under one key or several."""
    table = from_columns(None, columns, source)
    return table.having(name_nested_columns(paths, table.columns), has_header=True)


def name_nested_columns(
    paths: Sequence[vocabulary.Keys], columns: Sequence[Column]
) -> list[Column]:
    """The columns with these paths, each under its shortest name."""
    names, minor = vocabulary.shorten_names(paths)
    return [
        replace(column, name=_tidy(names[i]), path=paths[i], is_minor=i in minor)
        for i, column in enumerate(columns)
    ]


def from_measured(measured: MeasuredTable, source: str) -> RawTable:
    """The table that ``measure`` saved."""
    roles, names = ["set", "L", "T", "A", "dA"], ["set", "L", measured.names[1], "A", "dA"]
    arrays = [measured.labels, measured.L, measured.T, measured.A, measured.dA]
    if measured.systems is not None:
        roles.append("system")
        names.append(measured.system_name)
        arrays.append(measured.systems)
    table = from_columns(names, arrays, source)
    pairs = zip(table.columns, roles, strict=True)
    return table.having((replace(column, usual=role) for column, role in pairs), measured=measured)


def from_mapping(
    given: Mapping[Any, Any], source: str, options: ReadOptions, dims: Dims | None = None
) -> RawTable:
    """Named arrays: columns of equal length, or L[n], T[m] or T[n, m], and A[n, m].

    Single numbers apply to every row. Raw samples may add a last axis to A. Arrays whose axes
    have names, in ``dims``, may have any number of them in any order.
    """
    arrays = {
        str(name): as_array(values, f"{source}[{name}]")
        for name, values in given.items()
        if values is not None
    }
    dims = dims or {}
    shaped = [array for array in arrays.values() if array.ndim or array.dtype.names]
    if len(shaped) == 1 and (shaped[0].ndim == 2 or shaped[0].dtype.names):
        settings = [(0, f"{name} = {array}") for name, array in arrays.items() if not array.ndim]
        return replace(from_matrix(shaped[0], source), comments=tuple(settings))
    if not arrays:
        raise UnfinishedError(f"{source}: there are no rows")
    arrays, dims, how = name_axes(arrays, dims, source, options)
    shape = _shape(arrays, dims, options)
    axes = next((own for name, own in dims.items() if arrays[name].shape == shape), ())
    sizes = [a for a in (*arrays, *axes) if a == options.columns.get("L") or suggest_role(a) == "L"]
    # The axis that L goes with, where the lengths do not tell.
    order = axes or options.axes or ("L", "T")
    first = int(len(order) > 1 and (order[1] in (*sizes, "L") or suggest_role(order[0]) == "T"))
    placed = {
        name: _aligned(array, dims.get(name, (name,)), axes)
        if name in axes or (axes and name in dims)
        else _placed(array, shape, first if name in sizes else 1 - first)
        for name, array in arrays.items()
    }
    if options.series and len(shape) == 3 and not axes:  # labels go with the axis of samples
        labels = (
            name for name, a in arrays.items() if names_samples(name) and a.shape == shape[2:]
        )
        placed |= {name: arrays[name][None, None] for name in labels}
    fitting = {name: array for name, array in placed.items() if array is not None}
    others = [name for name in arrays if name not in fitting]
    needed = ("L", "T") if "A" in options.columns else ("L", "T", "A", "dA", "set")
    is_lacking = any(suggest_role(name) in needed or name in options.names for name in others)
    is_too_deep = len(shape) > max(2 + options.raw, len(axes))
    if is_lacking or is_too_deep or len(fitting) < min(2, len(arrays)):
        shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{source}: the shapes {shapes} do not fit together. Give columns of equal "
            "length, or L[n], T[m], A[n, m] and dA[n, m]"
        )
    sample_axes = {name for name in axes if options.series and names_samples(name)}
    for name in (vocabulary.REPLICA | sample_axes).intersection(axes).difference(fitting):
        fitting[name] = np.indices(shape, sparse=True)[axes.index(name)]
    check_limits(source, numbers=math.prod(shape) * sum(a.size > 1 for a in fitting.values()))
    columns = [np.broadcast_to(array, shape).reshape(-1) for array in fitting.values()]
    table = from_columns(list(fitting), columns, source).with_notes(*how)
    is_square = len(shape) > 1 and shape[0] == shape[1]
    if is_square and not axes and any(arrays[name].ndim == 1 for name in sizes):
        reason = "given" if options.axes else "the grid is square, and this is the usual order"
        table = replace(table, form={"axes": Decision(",".join(order), reason)})
        table = table.with_notes(
            f"a square grid, read as A[{', '.join(order)}]; --axes sets the order"
        )
    return (
        table.with_notes(f"skipped arrays of other shapes: {listing(others)}") if others else table
    )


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


def _shape(arrays: dict[str, np.ndarray], dims: Dims, options: ReadOptions) -> tuple[int, ...]:
    """The shape of the measurements. A matrix beside whole columns is something else."""
    if (asked := arrays.get(str(options.columns.get("A")))) is not None and asked.ndim:
        return asked.shape
    shapes = [array.shape for array in arrays.values() if array.ndim]
    for name, array in arrays.items():
        is_measured = suggest_role(name) in ("A", "dA")
        if is_measured and array.ndim == 1 and shapes.count(array.shape) >= 3:
            return array.shape
    best = (2, 3) if options.raw else (2,)
    owners = {owner for name in arrays for owner in vocabulary.list_error_owners(name)}
    with_errors = [
        a.shape for n, a in arrays.items() if n in dims and vocabulary.list_spellings(n) & owners
    ]
    shapes = with_errors or shapes
    return max(shapes, key=lambda shape: (len(shape) in best, math.prod(shape)), default=(1,))


def _aligned(array: np.ndarray, own: tuple[str, ...], axes: tuple[str, ...]) -> np.ndarray | None:
    """An array with named axes, turned along those of the measurements."""
    if own == axes or not array.ndim:
        return array
    if not set(own) <= set(axes) or len(set(own)) != array.ndim:
        return None
    turned = array.transpose([own.index(axis) for axis in axes if axis in own])
    return np.expand_dims(turned, [i for i, axis in enumerate(axes) if axis not in own])


def _placed(array: np.ndarray, shape: tuple[int, ...], likely: int) -> np.ndarray | None:
    """An array turned along the axes that it fits. A vector takes the likely one if it can."""
    if array.size == 1:
        return array.reshape(())

    def fits(array: np.ndarray) -> bool:
        return all(n in (1, m) for n, m in zip(array.shape, shape, strict=False))

    if array.ndim == 2 and array.size in array.shape and not fits(array):
        array = array.reshape(-1)  # MATLAB and Julia may store a vector as a matrix of one row
    if array.ndim == 1 < len(shape):
        axis = likely if shape[likely] == len(array) else 1 - likely
        array = np.expand_dims(array, 1 - axis)
    if array.ndim == 2 < len(shape):
        array = array[:, :, None]
    return array if fits(array) and array.ndim == len(shape) else None


def from_columns(names: Sequence[str] | None, arrays: list[np.ndarray], source: str) -> RawTable:
    """Columns of equal length."""
    rows = len(arrays[0]) if arrays else 0
    if not rows:
        raise UnfinishedError(f"{source}: there are no rows")
    check_limits(source, columns=len(arrays), numbers=rows * sum(a.strides != (0,) for a in arrays))
    every = [_column(array) for array in arrays]
    decimal = find_decimal_mark(
        cell for own in every if own.dtype == object for cell in spread(own)
    )
    table = RawTable(source, np.arange(1, rows + 1), has_header=bool(names), unit="row")
    return table.having(
        Column(own, _tidy(names[i]) if names else "", i + 1, decimal) for i, own in enumerate(every)
    )


def _tidy(name: str) -> str:
    return re.sub(r"^Unnamed: \d+$", "", name.strip())


def _column(array: np.ndarray) -> np.ndarray:
    if array.strides == (0,) and len(array) > 1:  # one value for all rows
        return np.broadcast_to(_column(array[:1]), len(array))
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    return make_text_cells(
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in array
    )
