"""This module reads HDF5 files, which include those of netCDF-4 and of MATLAB 7.3."""

import io
from collections import defaultdict
from typing import Any

from torchscale.data.readers.formats.groups import Group, pick_single_values, tabulate_groups
from torchscale.data.readers.formats.matlab import read_matlab_references
from torchscale.data.readers.formats.netcdf import DEFAULT_FILLS, unpack_numbers
from torchscale.data.readers.formats.unnamed_axes import Dims
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError


def read_hdf5(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Make a table of each group that holds arrays. Attributes apply to every row below them."""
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
            names = _find_datasets(group, source)
            if all(dataset.is_scale for dataset in names):  # it holds only axes, or nothing
                continue
            arrays = groups.setdefault(path, _collect_attributes(group))
            for dataset, name in names.items():
                if len(group) == 1:  # the attributes of a lone dataset describe the whole group
                    arrays |= pick_single_values(dataset.attrs)
                attributes = _find_fill_value(dataset) | dict(dataset.attrs)
                arrays[name] = unpack_numbers(dataset[()], attributes)
                if "MATLAB_class" in attributes:
                    # MATLAB stores every array as a matrix, column by column.
                    arrays[name] = arrays[name].T.squeeze()
                axes = tuple(map(_get_axis_name, dataset.dims))
                if any(axes):
                    dims[path][name] = axes
    return tabulate_groups(groups, source, options, dims)


def _list_nodes(file: Any, source: str) -> list[Any]:
    """List the root of an open file and all its groups and datasets, within the nesting limit."""
    nodes = [file]

    def add(name: str, node: Any) -> None:
        check_limits(source, levels_of_nesting=name.count("/"))
        nodes.append(node)

    file.visititems(add)
    return nodes


def _find_fill_value(dataset: Any) -> dict[str, Any]:
    """Return what unwritten cells hold as netCDF's attribute, unless it may be a measurement."""
    kind = dataset.dtype
    fill = dataset.fillvalue if kind.kind in "iuf" else 0
    is_telling = kind.kind == "f" or fill == DEFAULT_FILLS.get(kind.str[1:])
    return {"_FillValue": fill} if fill and is_telling else {}


def _find_datasets(group: Any, source: str) -> dict[Any, str]:
    """Find a group's own and linked datasets and those of their axes, each with its name."""
    import h5py

    names: dict[Any, str] = {}
    for name in sorted(group):
        is_outside = isinstance(group.get(name, getlink=True), h5py.ExternalLink)
        node = None if is_outside else group.get(name)
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            if node.external or node.is_virtual:
                raise InputError(f"{source}: {node.name} is stored in another file")
            names.setdefault(node, name)
    for dataset in list(names):
        for axis in dataset.dims:
            if len(axis):  # a dataset with the values of the axis is attached to it
                names.setdefault(axis[0], _get_axis_name(axis))
    # netCDF stores an axis without values as a dataset that says so.
    return {
        node: name
        for node, name in names.items()
        if "not a netCDF" not in str(node.attrs.get("NAME"))
    }


def _get_axis_name(axis: Any) -> str:
    """Return the name of the dataset that holds an axis's values, or else the axis's label."""
    return axis[0].name.rpartition("/")[2] if len(axis) else axis.label


def _collect_attributes(group: Any) -> Group:
    """Collect the single values among the attributes of a group and of the groups above it."""
    inherited = {} if group.name == "/" else _collect_attributes(group.parent)
    return inherited | pick_single_values(group.attrs)
