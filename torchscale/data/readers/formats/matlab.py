"""This module reads MATLAB's files. Structs and cell arrays become groups of arrays, as in HDF5."""

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchscale.data.readers.formats.groups import Group, count_axes, tabulate_groups
from torchscale.data.readers.formats.unnamed_axes import find_role
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable

# A variable is an array, a dict for a struct, or a list for a cell array or an array of structs.
Variable = Any


def read_matlab(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Read a .mat file up to version 7. Later ones are HDF5."""
    from scipy.io import loadmat, whosmat

    def convert(value: Any, depth: int) -> Variable:
        """Convert what SciPy loaded into arrays, dicts and lists."""
        check_limits(source, levels_of_nesting=depth)
        if not isinstance(value, np.ndarray):
            return np.asarray(value if np.isscalar(value) else type(value).__name__)
        if names := value.dtype.names:
            structs = [{n: convert(item[n], depth + 1) for n in names} for item in value.flat]
            return structs[0] if len(structs) == 1 else structs
        if value.dtype != object:
            return value
        if not value.ndim:
            return convert(value.item(), depth + 1)
        return [convert(item, depth + 1) for item in value]

    shapes = [shape for _, shape, _ in whosmat(io.BytesIO(content))]
    check_limits(source, numbers=sum(map(math.prod, shapes)))
    loaded = loadmat(io.BytesIO(content), squeeze_me=True).items()
    variables = {name: convert(value, 0) for name, value in loaded if name[0] != "_"}
    return _tabulate(variables, source, options)


def read_matlab_references(file: Any, source: str, options: ReadOptions) -> list[RawTable]:
    """Read an open file of version 7.3 that has cell arrays, whose items it keeps in ``#refs#``."""
    import h5py

    numbers = 0

    def convert(node: Any, depth: int) -> Variable:
        """Convert a node of the file into arrays, dicts and lists, following its references."""
        nonlocal numbers
        check_limits(source, levels_of_nesting=depth)
        if isinstance(node, h5py.Group):
            inside = (n for n in node if isinstance(node.get(n, getlink=True), h5py.HardLink))
            return {name: convert(node[name], depth + 1) for name in inside if name[0] != "#"}
        if isinstance(node, h5py.Reference):
            return convert(file[node], depth + 1)
        if isinstance(node, np.ndarray):  # it holds references
            return [convert(item, depth + 1) for item in node]
        if node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:
            return np.zeros(0)
        numbers += max(node.size, 100)  # references may lead to one item any number of times
        check_limits(source, numbers=numbers)
        array = np.asarray(node[()]).T.squeeze()
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.asarray("".join(map(chr, array.flat)))
        if array.dtype == object:
            return convert(array if array.ndim else array.item(), depth)
        return array

    return _tabulate(convert(file, 0), source, options)


def _tabulate(variables: dict[str, Variable], source: str, options: ReadOptions) -> list[RawTable]:
    return tabulate_groups(dict(_list_groups(variables, "", {}, options)), source, options, {})


def _list_groups(
    struct: dict[str, Variable], path: str, above: Group, options: ReadOptions
) -> Iterator[tuple[str, Group]]:
    """Yield a struct's groups with their paths. Single values hold for all that lies below them."""
    struct = {name: _join_single_values(value) for name, value in struct.items()}
    arrays = {
        name: value
        for name, value in struct.items()
        if isinstance(value, np.ndarray) and value.size
    }
    cells = {name: value for name, value in struct.items() if isinstance(value, list)}
    single = above | {name: array for name, array in arrays.items() if not array.ndim}

    count, along = _find_axis_of_cells(arrays, cells, options)
    for index in range(count):
        item = arrays | {name: _take_item(values, index) for name, values in along.items()}
        yield from _list_groups(item, f"{path}/{index + 1}", above, options)
    if arrays and not count:
        yield path, single | arrays
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _list_groups(value, f"{path}/{name}", single, options)
        elif isinstance(value, list) and name not in along:
            for number, item in enumerate(value, 1):
                if isinstance(item, dict):
                    yield from _list_groups(item, f"{path}/{name}/{number}", single, options)


def _find_axis_of_cells(
    arrays: Group, cells: dict[str, list[Variable]], options: ReadOptions
) -> tuple[int, dict[str, Variable]]:
    """Find the axis along which a struct's cell arrays run, so that each item becomes a group.

    Cells run along the sizes, or else along T, or else they hold all the data.

    Returns:
        The length of that axis, which is 0 if the struct is not to be split, and the cell arrays
        and vectors that run along it.
    """
    roles = {name: find_role(name, options) for name in (*arrays, *cells)}
    vector_lengths = {name: len(array) for name, array in arrays.items() if array.ndim == 1}
    cell_lengths = [len(cell) for cell in cells.values()]
    matching = [name for name, length in vector_lengths.items() if length in cell_lengths]
    axes = [name for role in ("L", "T") for name in matching if roles[name] == role]
    axis = axes[0] if axes else None
    holds_table = count_axes(arrays) >= 2
    if axis is None:
        count = cell_lengths[0] if cell_lengths and not holds_table else 0
    elif roles[axis] == "T" and holds_table and not any(roles[name] == "A" for name in cells):
        count = 0  # the cells only accompany that table
    else:
        count = vector_lengths[axis]
    along: dict[str, Variable] = {name: cell for name, cell in cells.items() if len(cell) == count}
    if axis is not None:
        for name, length in vector_lengths.items():
            if length == count and (name == axis or roles[name] not in ("L", "T")):
                along[name] = arrays[name]
    return count, along


def _take_item(values: Variable, index: int) -> Variable:
    """Return one item of a cell array, or of a vector as an array without axes."""
    return values[index] if isinstance(values, list) else np.asarray(values[index])


def _join_single_values(value: Variable) -> Variable:
    """Turn a cell array of single numbers or texts into an ordinary array."""
    if isinstance(value, list) and all(isinstance(v, np.ndarray) and not v.ndim for v in value):
        return np.array(value)
    return value
