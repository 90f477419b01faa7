"""This module makes tables from arrays: dicts, DataFrames, matrices and pyfssa's grids."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.cells import find_decimal_mark
from torchscale.data.readers.column import Column, make_text_cells, pick_evenly
from torchscale.data.readers.formats.unnamed_axes import Arrays, Dims, name_axes
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.nested_names import Keys, move_statistic_last, shorten_names
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.sample_columns import names_samples
from torchscale.data.readers.table import Decision, RawTable, UnfinishedError
from torchscale.data.readers.vocabulary import suggest_role
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError, list_briefly


def from_sequence(arrays: Sequence[Any], source: str, options: ReadOptions) -> RawTable:
    """Make a table from the arrays (L, T, A) or (L, T, A, dA), given as columns or as a grid."""
    if len(arrays) not in (3, 4):
        raise InputError(f"{source}: expected (L, T, A) or (L, T, A, dA), not {len(arrays)} items")
    return from_mapping(dict(zip(("L", "T", "A", "dA"), arrays, strict=False)), source, options)


def from_matrix(values: Any, source: str) -> RawTable:
    """Make a table from a matrix with a row for each point, or from a structured array."""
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
    """Make a table from a pandas or polars DataFrame. Named index levels follow the columns."""
    if not hasattr(frame, "iloc"):  # polars has no index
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
    return from_nested(move_statistic_last(paths), columns, source)


def from_nested(paths: Sequence[Keys], columns: list[np.ndarray], source: str) -> RawTable:
    """Make a table from columns that each stand under a path of one key or several."""
    table = from_columns(None, columns, source)
    return table.with_columns(name_nested_columns(paths, table.columns), has_header=True)


def name_nested_columns(paths: Sequence[Keys], columns: Sequence[Column]) -> list[Column]:
    """Give each column its path, and the shortest name that tells it from the others."""
    names, minor = shorten_names(paths)
    return [
        replace(column, name=_tidy_name(names[i]), path=paths[i], is_minor=i in minor)
        for i, column in enumerate(columns)
    ]


def from_measured(measured: MeasuredTable, source: str) -> RawTable:
    """Make a raw table from one that ``measure`` saved, with the role of each column recorded."""
    roles, names = ["set", "L", "T", "A", "dA"], ["set", "L", measured.names[1], "A", "dA"]
    arrays = [measured.labels, measured.L, measured.T, measured.A, measured.dA]
    if measured.systems is not None:
        roles.append("system")
        names.append(measured.system_name)
        arrays.append(measured.systems)
    table = from_columns(names, arrays, source)
    pairs = zip(table.columns, roles, strict=True)
    return table.with_columns(
        (replace(column, usual=role) for column, role in pairs), measured=measured
    )


def from_mapping(
    mapping: Mapping[Any, Any], source: str, options: ReadOptions, dims: Dims | None = None
) -> RawTable:
    """Make a table from named arrays: columns of equal length, or L[n], T[m] and A[n, m].

    T may also have the shape (n, m). Single numbers apply to every row. Raw samples may add a last
    axis to A. Arrays whose axes have names, in ``dims``, may have any number of them in any order.
    """
    arrays = {
        str(name): as_array(values, f"{source}[{name}]")
        for name, values in mapping.items()
        if values is not None
    }
    shaped = [array for array in arrays.values() if array.ndim or array.dtype.names]
    if len(shaped) == 1 and (shaped[0].ndim == 2 or shaped[0].dtype.names):
        # One array is the whole table, and single values beside it are read as its comments.
        settings = [(0, f"{name} = {array}") for name, array in arrays.items() if not array.ndim]
        return replace(from_matrix(shaped[0], source), comments=tuple(settings))
    if not arrays:
        raise UnfinishedError(f"{source}: there are no rows")
    arrays, dims, notes = name_axes(arrays, dims or {}, source, options)
    return _flatten_grid(arrays, dims, source, options, notes)


def _flatten_grid(
    arrays: Arrays, dims: Dims, source: str, options: ReadOptions, notes: list[str]
) -> RawTable:
    """Broadcast the arrays to the shape of the measurements, and make a row of each entry."""
    shape = _find_shape(arrays, dims, options)
    axes = next((names for name, names in dims.items() if arrays[name].shape == shape), ())
    size_names = [
        name
        for name in (*arrays, *axes)
        if name == options.columns.get("L") or suggest_role(name) == "L"
    ]
    # Where the lengths do not tell which axis L goes with, this order does.
    order = axes or options.axes or ("L", "T")
    is_size_second = len(order) > 1 and (
        order[1] in (*size_names, "L") or suggest_role(order[0]) == "T"
    )
    size_axis, control_axis = (1, 0) if is_size_second else (0, 1)

    fitting: Arrays = {}
    ends_in_samples = bool(options.series) and len(shape) == 3 and not axes
    for name, array in arrays.items():
        if ends_in_samples and names_samples(name) and array.shape == shape[2:]:
            placed: np.ndarray | None = array[None, None]  # labels go with the axis of samples
        elif name in axes or (axes and name in dims):
            placed = _align_named_axes(array, dims.get(name, (name,)), axes)
        else:
            placed = _place_by_lengths(
                array, shape, size_axis if name in size_names else control_axis
            )
        if placed is not None:
            fitting[name] = placed
    skipped = [name for name in arrays if name not in fitting]
    needed = ("L", "T") if "A" in options.columns else ("L", "T", "A", "dA", "set")
    is_lacking = any(suggest_role(name) in needed or name in options.names for name in skipped)
    most_axes = 3 if options.raw else 2
    is_too_deep = len(shape) > max(most_axes, len(axes))
    if is_lacking or is_too_deep or len(fitting) < min(2, len(arrays)):
        shapes = list_briefly(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{source}: the shapes {shapes} do not fit together. Give columns of equal "
            "length, or L[n], T[m], A[n, m] and dA[n, m]"
        )

    # An axis of runs or of samples that has no values of its own is numbered.
    sample_axes = {name for name in axes if options.series and names_samples(name)}
    for name in (vocabulary.REPLICA | sample_axes).intersection(axes).difference(fitting):
        fitting[name] = np.indices(shape, sparse=True)[axes.index(name)]
    check_limits(source, numbers=math.prod(shape) * sum(a.size > 1 for a in fitting.values()))
    columns = [np.broadcast_to(array, shape).reshape(-1) for array in fitting.values()]
    table = from_columns(list(fitting), columns, source).with_notes(*notes)
    is_square = len(shape) > 1 and shape[0] == shape[1]
    if is_square and not axes and any(arrays[name].ndim == 1 for name in size_names):
        reason = "given" if options.axes else "the grid is square, and this is the usual order"
        table = replace(table, form={"axes": Decision(",".join(order), reason)})
        table = table.with_notes(
            f"a square grid, read as A[{', '.join(order)}]; --axes sets the order"
        )
    if skipped:
        table = table.with_notes(f"skipped arrays of other shapes: {list_briefly(skipped)}")
    return table


def as_array(values: Any, source: str) -> np.ndarray:
    """Return a NumPy array from a list, an array or a tensor, with NaN for what is masked."""
    try:
        if hasattr(values, "detach"):
            tensor = values.detach().cpu()
            values = (tensor.double() if tensor.is_floating_point() else tensor).numpy()
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        return np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{source}: not a regular array: {error}") from None


def _find_shape(arrays: Arrays, dims: Dims, options: ReadOptions) -> tuple[int, ...]:
    """Find the shape of the measurements among the shapes of some arrays."""
    asked = arrays.get(str(options.columns.get("A")))
    if asked is not None and asked.ndim:
        return asked.shape
    shapes = [array.shape for array in arrays.values() if array.ndim]
    # Beside three whole columns, a matrix is something else than the measurements.
    for name, array in arrays.items():
        is_measured = suggest_role(name) in ("A", "dA")
        if is_measured and array.ndim == 1 and shapes.count(array.shape) >= 3:
            return array.shape
    owners = {owner for name in arrays for owner in vocabulary.list_error_owners(name)}
    shapes_with_errors = [
        array.shape
        for name, array in arrays.items()
        if name in dims and vocabulary.list_spellings(name) & owners
    ]
    usual_ndims = (2, 3) if options.raw else (2,)
    return max(
        shapes_with_errors or shapes,
        key=lambda shape: (len(shape) in usual_ndims, math.prod(shape)),
        default=(1,),
    )


def _align_named_axes(
    array: np.ndarray, array_axes: tuple[str, ...], axes: tuple[str, ...]
) -> np.ndarray | None:
    """Turn an array with named axes so that it broadcasts along the measurements' ``axes``.

    The result is ``None`` if it has an axis that the measurements lack.
    """
    if array_axes == axes or not array.ndim:
        return array
    if not set(array_axes) <= set(axes) or len(set(array_axes)) != array.ndim:
        return None
    turned = array.transpose([array_axes.index(axis) for axis in axes if axis in array_axes])
    return np.expand_dims(turned, [i for i, axis in enumerate(axes) if axis not in array_axes])


def _place_by_lengths(
    array: np.ndarray, shape: tuple[int, ...], likely_axis: int
) -> np.ndarray | None:
    """Turn an array so that it broadcasts to a shape, or return ``None`` if it cannot.

    A vector goes along the likely axis if its length allows that.
    """
    if array.size == 1:
        return array.reshape(())

    def fits(array: np.ndarray) -> bool:
        return all(n in (1, m) for n, m in zip(array.shape, shape, strict=False))

    if array.ndim == 2 and array.size in array.shape and not fits(array):
        array = array.reshape(-1)  # MATLAB and Julia may store a vector as a matrix of one row
    if array.ndim == 1 and len(shape) > 1:
        axis = likely_axis if shape[likely_axis] == len(array) else 1 - likely_axis
        array = np.expand_dims(array, 1 - axis)
    if array.ndim == 2 and len(shape) > 2:
        array = array[:, :, None]
    return array if fits(array) and array.ndim == len(shape) else None


def from_columns(names: Sequence[str] | None, arrays: list[np.ndarray], source: str) -> RawTable:
    """Make a table from columns of equal length. Without ``names`` it has no header."""
    rows = len(arrays[0]) if arrays else 0
    if not rows:
        raise UnfinishedError(f"{source}: there are no rows")
    stored = sum(array.strides != (0,) for array in arrays)  # a broadcast value takes no memory
    check_limits(source, columns=len(arrays), numbers=rows * stored)
    cells_by_column = [_make_cells(array) for array in arrays]
    texts = (cells for cells in cells_by_column if cells.dtype == object)
    decimal = find_decimal_mark(cell for cells in texts for cell in pick_evenly(cells))
    table = RawTable(source, np.arange(1, rows + 1), has_header=bool(names), unit="row")
    return table.with_columns(
        Column(cells, _tidy_name(names[index]) if names else "", index + 1, decimal)
        for index, cells in enumerate(cells_by_column)
    )


def _tidy_name(name: str) -> str:
    """Strip a name, and drop the one that pandas makes up for a column that has none."""
    return re.sub(r"^Unnamed: \d+$", "", name.strip())


def _make_cells(array: np.ndarray) -> np.ndarray:
    """Convert a vector to the cells of a column: floats if it holds numbers, or else strings."""
    if array.strides == (0,) and len(array) > 1:  # one value for all rows
        return np.broadcast_to(_make_cells(array[:1]), len(array))
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    return make_text_cells(
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in array
    )
