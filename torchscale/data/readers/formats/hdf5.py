"""HDF5 files, which netCDF-4 and MATLAB 7.3 files are too."""

import io
from collections import defaultdict
from typing import Any

from torchscale.data.readers.formats.groups import Group, pick_single_values, tabulate_groups
from torchscale.data.readers.formats.matlab import read_matlab_references
from torchscale.data.readers.formats.netcdf import DEFAULT_FILLS, unpack_numbers
from torchscale.data.readers.formats.unnamed_axes import Dims
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, check_limits
from torchscale.errors import InputError


def read_hdf5(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """A table for each group that holds arrays. Attributes apply to every row below them."""
    import h5py

    groups: dict[str, Group] = {}
    dims: dict[str, Dims] = defaultdict(dict)
    with h5py.File(io.BytesIO(content), "r") as file:
        if "#refs#" in file:
            return read_matlab_references(file, source, options)
        nodes = _list_nodes(file, source)
        datasets = [node for node in nodes if isinstance(node, h5py.Dataset) and node.shape]
        check_limits(source, bytes=sum(dataset.nbytes for dataset in datasets))
        for group in (node for node in nodes if isinstance(node, h5py.Group)):
            path = group.name.rstrip("/")
            found = _datasets(group, source)
            for dataset, name in () if all(own.is_scale for own in found) else found.items():
                named = groups.setdefault(path, _attributes(group))
                named |= _attributes(dataset, inherited=False) if len(group) == 1 else {}
                given = _find_fill_value(dataset) | dict(dataset.attrs)
                named[name] = unpack_numbers(dataset[()], given)
                if "MATLAB_class" in given:  # it stores every array as a matrix, column by column
                    named[name] = named[name].T.squeeze()
                if any(axes := tuple(map(_axis_name, dataset.dims))):
                    dims[path][name] = axes
    return tabulate_groups(groups, source, options, dims)


def _list_nodes(file: Any, source: str) -> list[Any]:
    nodes = [file]

    def add(name: str, node: Any) -> None:
        check_limits(source, levels_of_nesting=name.count("/"))
        nodes.append(node)

    file.visititems(add)
    return nodes


def _find_fill_value(dataset: Any) -> dict[str, Any]:
    """Give what unwritten cells hold, as netCDF's attribute, unless it may be a measurement."""
    kind = dataset.dtype
    fill = dataset.fillvalue if kind.kind in "iuf" else 0
    is_telling = kind.kind == "f" or fill == DEFAULT_FILLS.get(kind.str[1:])
    return {"_FillValue": fill} if fill and is_telling else {}


def _datasets(group: Any, source: str) -> dict[Any, str]:
    """A group's own and linked datasets, and their axes, with their names."""
    import h5py

    found: dict[Any, str] = {}
    for name in sorted(group):
        is_outside = isinstance(group.get(name, getlink=True), h5py.ExternalLink)
        node = None if is_outside else group.get(name)
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            if node.external or node.is_virtual:
                raise InputError(f"{source}: {node.name} is stored in another file")
            found.setdefault(node, name)
    for axis in [axis for node in found for axis in node.dims if len(axis)]:
        found.setdefault(axis[0], _axis_name(axis))
    # netCDF stores an axis without values as a dataset that says so.
    return {n: name for n, name in found.items() if "not a netCDF" not in str(n.attrs.get("NAME"))}


def _axis_name(axis: Any) -> str:
    return axis[0].name.rpartition("/")[2] if len(axis) else axis.label


def _attributes(node: Any, inherited: bool = True) -> Group:
    above = _attributes(node.parent) if inherited and node.name != "/" else {}
    return above | pick_single_values(node.attrs)
