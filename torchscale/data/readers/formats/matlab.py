"""MATLAB's files. Structs and cell arrays become groups of arrays, as HDF5 has them."""

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchscale.data.readers.formats.groups import Group, count_axes, tabulate_groups
from torchscale.data.readers.formats.unnamed_axes import find_role
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, check_limits

# A variable: an array, a struct as a dict, or a cell array or struct array as a list.
Variable = Any


def read_matlab(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Read a .mat file up to version 7. Later ones are HDF5."""
    from scipy.io import loadmat, whosmat

    def convert(value: Any, depth: int) -> Variable:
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

    check_limits(source, numbers=sum(math.prod(s) for _, s, _ in whosmat(io.BytesIO(content))))
    loaded = loadmat(io.BytesIO(content), squeeze_me=True).items()
    variables = {name: convert(value, 0) for name, value in loaded if name[0] != "_"}
    return _tabulate(variables, source, options)


def read_matlab_references(file: Any, source: str, options: ReadOptions) -> list[RawTable]:
    """Read an open file of version 7.3 that has cell arrays, whose items it keeps in ``#refs#``."""
    import h5py

    numbers = 0

    def convert(node: Any, depth: int) -> Variable:
        nonlocal numbers
        check_limits(source, levels_of_nesting=depth)
        if isinstance(node, h5py.Group):
            inside = (n for n in node if isinstance(node.get(n, getlink=True), h5py.HardLink))
            return {name: convert(node[name], depth + 1) for name in inside if name[0] != "#"}
        if isinstance(node, h5py.Reference):
            return convert(file[node], depth + 1)
        if isinstance(node, np.ndarray):  # of references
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
    """List a struct's groups with their paths. Single values hold for all that lies below them."""
    struct = {name: _join_single_values(value) for name, value in struct.items()}
    arrays = {n: v for n, v in struct.items() if isinstance(v, np.ndarray) and v.size}
    cells = {name: value for name, value in struct.items() if isinstance(value, list)}
    single = above | {name: array for name, array in arrays.items() if not array.ndim}

    roles = {name: find_role(name, options) for name in struct}

    # Cells run along the sizes, or else along T, or else they hold all the data.
    vectors = {name: len(array) for name, array in arrays.items() if array.ndim == 1}
    lengths = [len(cell) for cell in cells.values()]
    axes = [n for key in "LT" for n in vectors if roles[n] == key and vectors[n] in lengths]
    axis = axes[0] if axes else None
    count = vectors[axis] if axis else lengths[0] if lengths and count_axes(arrays) < 2 else 0
    if axis and roles[axis] == "T" and not any(roles[name] == "A" for name in cells):
        count = 0 if count_axes(arrays) >= 2 else count  # they only accompany a table
    along: dict[str, Variable] = {n: cell for n, cell in cells.items() if len(cell) == count}
    if axis:
        own = (n for n in vectors if n == axis or roles[n] not in ("L", "T"))
        along |= {name: arrays[name] for name in own if vectors[name] == count}
    for at in range(count):
        item = arrays | {name: _take_item(values, at) for name, values in along.items()}
        yield from _list_groups(item, f"{path}/{at + 1}", above, options)
    if arrays and not count:
        yield path, single | arrays
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _list_groups(value, f"{path}/{name}", single, options)
        elif isinstance(value, list) and name not in along:
            for at, item in enumerate(value, 1):
                if isinstance(item, dict):
                    yield from _list_groups(item, f"{path}/{name}/{at}", single, options)


def _take_item(values: Variable, at: int) -> Variable:
    return values[at] if isinstance(values, list) else np.asarray(values[at])


def _join_single_values(value: Variable) -> Variable:
    """Turn a cell array of single numbers or texts into an ordinary array."""
    if isinstance(value, list) and all(isinstance(v, np.ndarray) and not v.ndim for v in value):
        return np.array(value)
    return value
