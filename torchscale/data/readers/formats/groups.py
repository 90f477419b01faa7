"""Groups of named arrays, as .npz, HDF5, netCDF and xarray hold them."""

import io
import math
import os
import re
from collections import ChainMap, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.formats.arrays import Dims, from_mapping
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, check_limits
from torchscale.errors import InputError, listing

_OF_A_SIZE = re.compile(r"(?:(?:L|N|size)[=_ ]?)?(\d+)(?:[_, ]*[^\W\d]+[=_]?[\d.]+)*")
_SIZE_IN_NAME = re.compile(r"(.*?)[_ ]?(?:L[=_]?|(?<=[_ ]))(\d+)(?:_(\w+))?|L(\d+)[_/](\w+)")
_OF_AXES = re.compile(r"(?i).*/(?:param\w*|ax[ei]s|coord\w*|grid|inputs?)")
Group = dict[str, np.ndarray]


def read_hdf5(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """A table for each group that holds arrays. Attributes apply to every row below them."""
    import h5py

    groups: dict[str, Group] = {}
    dims: dict[str, Dims] = defaultdict(dict)
    with h5py.File(io.BytesIO(content), "r") as file:
        nodes = [file]
        file.visititems(lambda _, node: nodes.append(node))
        datasets = [node for node in nodes if isinstance(node, h5py.Dataset) and node.shape]
        check_limits(source, bytes=sum(dataset.nbytes for dataset in datasets))
        for group in (node for node in nodes if isinstance(node, h5py.Group)):
            path = group.name.rstrip("/")
            found = _datasets(group, source)
            for dataset, name in () if all(own.is_scale for own in found) else found.items():
                named = groups.setdefault(path, _attributes(group))
                named |= _attributes(dataset, inherited=False) if len(group) == 1 else {}
                fill = {"_FillValue": dataset.fillvalue} if dataset.dtype.kind == "f" else {}
                given = {key: value for key, value in fill.items() if value} | dict(dataset.attrs)
                named[name] = _unpacked(dataset[()], given)
                if "MATLAB_class" in given:  # it stores every array as a matrix, column by column
                    named[name] = named[name].T.squeeze()
                if any(axes := tuple(map(_axis_name, dataset.dims))):
                    dims[path][name] = axes
    groups = groups if "set" in options.columns else _with_statistics_lifted(groups)
    every, groups = list(groups), with_shared_axes(groups, options)
    for least in (2, 1, 0):  # a table or, failing that, a series or the numbers of one point
        if chosen := [path for path, named in groups.items() if _extent(named) >= least]:
            break
    else:
        raise InputError(f"{source}: there are no rows: no group holds the arrays of a table")
    skipped = listing(f"{path}/" for path in every if path not in chosen)
    return [
        table.noting(f"skipped groups that hold no table: {skipped}") if skipped else table
        for path in chosen
        for inner in [path.strip("/") if len(chosen) > 1 else ""]
        for table in from_group(groups[path], source, inner, options, dims[path])
    ]


def _with_statistics_lifted(groups: dict[str, Group]) -> dict[str, Group]:
    """Groups of one statistic each, like U/mean with U/error, become arrays of the group above."""
    lifted: dict[str, dict[str, Group]] = defaultdict(dict)
    for path, named in groups.items():
        above, _, name = path.removesuffix("/mean").rpartition("/")
        errors = [key for key in named if vocabulary.is_error_word(key)]
        values = [key for key in named if vocabulary.key(key) in vocabulary.VALUE]
        has_axis = any(vocabulary.role_of(key) in ("L", "T") and named[key].ndim for key in named)
        is_observable = vocabulary.role_of(name) == "A" or not re.search(r"\d", name)
        if len(errors) == len(values) == 1 and is_observable and not has_axis:
            own = {name: values[0], f"{name}_{errors[0]}": errors[0]}
            single = {key: named[key] for key in named.keys() - own.values() if not named[key].ndim}
            lifted[above][f"{above}/{name}/"] = single | {
                new: named[key] for new, key in own.items()
            }
    for above, parts in lifted.items():
        if len(parts) > 1:
            groups = {
                p: named for p, named in groups.items() if not f"{p}/".startswith(tuple(parts))
            }
            groups[above] = dict(ChainMap(groups.get(above, {}), *parts.values()))
    return groups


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
    return above | _single_values(node.attrs)


def _single_values(attributes: Mapping[Any, Any]) -> Group:
    found = {str(key): np.asarray(value, object) for key, value in attributes.items()}
    return {key: np.asarray(value.item()) for key, value in found.items() if value.size == 1}


def _extent(named: Group) -> int:
    """Two columns, a matrix and a structured array each count as two."""
    return sum(array.ndim + bool(array.dtype.names) for array in named.values())


def read_netcdf3(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """The classic format, which xarray writes if it has only SciPy."""
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(content), maskandscale=True) as file:
        named = {name: variable[...] for name, variable in file.variables.items()}
        dims = {name: variable.dimensions for name, variable in file.variables.items()}
    for name in [name for name, array in named.items() if array.dtype == "S1" and array.ndim]:
        letters = np.ascontiguousarray(named[name])  # text has an axis for its letters
        named[name], dims[name] = letters.view(f"S{letters.shape[-1]}")[..., 0], dims[name][:-1]
    return from_group(named, source, "", options, dims)


def read_matlab(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """The variables of a .mat file up to version 7. Later ones are HDF5."""
    from scipy.io import loadmat, whosmat

    check_limits(source, numbers=sum(math.prod(s) for _, s, _ in whosmat(io.BytesIO(content))))
    variables = loadmat(io.BytesIO(content), squeeze_me=True).items()
    return from_group({n: np.asarray(v) for n, v in variables if n[0] != "_"}, source, "", options)


def from_xarray(given: Any, source: str, options: ReadOptions) -> list[RawTable]:
    """A Dataset or a DataArray."""
    whole = given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or "A")
    named = {str(name): _unpacked(v.values, v.attrs) for name, v in whole.variables.items()}
    dims = {str(name): tuple(map(str, v.dims)) for name, v in whole.variables.items()}
    return from_group(_single_values(given.attrs) | named, source, "", options, dims)


def _unpacked(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """Stored numbers as netCDF's conventions mean them: with NaN for a fill value, and scaled."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        return array
    for key in {"_FillValue", "missing_value"}.intersection(attributes):
        if (missing := np.isin(array, np.asarray(attributes[key]).astype(array.dtype))).any():
            array = np.where(missing, np.nan, array)
    if {"scale_factor", "add_offset"}.intersection(attributes):
        array = array * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return array


def with_shared_axes(groups: dict[str, Group], options: ReadOptions) -> dict[str, Group]:
    """Hand the values of L and T from groups that hold nothing else to those that lack them."""

    def role(name: str) -> str:
        given = (key for key in ("L", "T") if options.columns.get(key) == name)
        return next(given, vocabulary.role_of(name) or name)

    def measured(path: str) -> list[np.ndarray]:
        named = {} if _OF_AXES.fullmatch(path) else groups[path]
        kept = (name for name in named if vocabulary.singular(name) not in vocabulary.BOOKKEEPING)
        kept = (name for name in kept if named[name].ndim or role(name) == "dA")
        return [named[name] for name in kept if role(name) not in ("L", "T")]

    lenders = [path for path in groups if not measured(path)]
    shared, lent = {}, set()
    for path, own in groups.items():
        shared[path] = dict(own)
        shape = max((array.shape for array in measured(path)), key=len, default=())
        common = {
            lender: len(os.path.commonprefix([lender + "/", path + "/"])) for lender in lenders
        }
        nearest = sorted(lenders, key=common.__getitem__, reverse=True) if measured(path) else []
        for lender, name, array in ((p, *item) for p in nearest for item in groups[p].items()):
            if array.ndim:
                fits = set(array.shape) <= set(shape) and (role(name) != "L" or len(shape) > 1)
            else:  # a group with a number in its name has a value of its own
                fits = not re.search(r"\d", path[common[lender] :])
            is_axis = role(name) in ("L", "T") or (array.ndim and _OF_AXES.fullmatch(lender))
            if is_axis and fits and role(name) not in map(role, shared[path]):
                shared[path] = {name: array} | shared[path]
                lent.add(lender)
    return {path: named for path, named in shared.items() if path not in lent}


def from_group(
    named: Group, file: str, group: str, options: ReadOptions, dims: Dims | None = None
) -> list[RawTable]:
    """The arrays of an .npz file or of a group: one table, or one for each size."""
    single = {name: value for name, value in named.items() if not value.shape}
    shaped = {name: value for name, value in named.items() if value.shape}
    parts: dict[str, Group] = defaultdict(dict)
    if len(shaped) > 1 and all(map(_OF_A_SIZE.fullmatch, shaped)):
        for name, value in shaped.items():
            parts[name]["A"] = value
    elif len({value.shape for value in shaped.values()}) > 1:
        # T_L8 and U_L8 beside longer T_L16 and U_L16. At equal lengths, this is a wide table.
        for name, value in shaped.items():
            if match := _SIZE_IN_NAME.fullmatch(name):
                quantity = "_".join(filter(None, (match[1], match[3], match[5])))
                parts[f"L{match[2] or match[4]}"][quantity] = value
    if len(parts) < 2:
        return [from_mapping(named, f"{file}[{group}]" if group else file, options, dims)]
    return [
        from_mapping(single | own, f"{file}[{f'{group}/{key}'.lstrip('/')}]", options)
        for key, own in parts.items()
    ]
