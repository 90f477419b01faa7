"""This module makes tables from groups of named arrays.

Such groups are what .npz, HDF5, netCDF and MATLAB files, and xarray objects, hold.
"""

import os
import re
from collections import ChainMap, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.formats.arrays import from_mapping
from torchscale.data.readers.formats.unnamed_axes import Dims, find_role
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, UnfinishedError
from torchscale.errors import list_briefly

# This matches the name of an array that is named only for its size, such as "L16" or "16_T2.2".
_OF_A_SIZE = re.compile(r"(?:(?:L|N|size)[=_ ]?)?(\d+)(?:[_, ]*[^\W\d]+[=_]?[\d.]+)*")
# This matches a name with a quantity and a size, such as "U_L8", "U_8_err" or "L8/U".
_SIZE_IN_NAME = re.compile(r"(.*?)[_ ]?(?:L[=_]?|(?<=[_ ]))(\d+)(?:_(\w+))?|L(\d+)[_/](\w+)")
# This matches the path of a group whose name says that it holds the axes.
_OF_AXES = re.compile(r"(?i).*/(?:param\w*|ax[ei]s|coord\w*|grid|inputs?)")
Group = dict[str, np.ndarray]


def tabulate_groups(
    groups: dict[str, Group], source: str, options: ReadOptions, dims: Mapping[str, Dims]
) -> list[RawTable]:
    """Make a table of each group that holds one. The keys are paths such as ``/L8/run1``."""
    if "set" not in options.columns:
        groups = _lift_statistics(groups)
    all_paths = list(groups)
    groups = share_axes(groups, options)
    if not groups:
        raise UnfinishedError(f"{source}: there are no rows: no group holds the arrays of a table")
    # Two axes make a table. Failing that, one makes a series, and none the numbers of one point.
    fewest_axes = min(2, max(map(count_axes, groups.values())))
    chosen = [path for path, group in groups.items() if count_axes(group) >= fewest_axes]
    tables = []
    for path in chosen:
        name = path.strip("/") if len(chosen) > 1 else ""
        tables += from_group(groups[path], source, name, options, dims.get(path))
    if skipped := list_briefly(f"{path}/" for path in all_paths if path not in chosen):
        return [
            table.with_notes(f"skipped groups that hold no table: {skipped}") for table in tables
        ]
    return tables


def _lift_statistics(groups: dict[str, Group]) -> dict[str, Group]:
    """Turn groups like U, with the arrays mean and error, into U and U_error of the group above.

    This is done where a group has at least two such groups below it.
    """
    lifted: dict[str, dict[str, Group]] = defaultdict(dict)
    for path, group in groups.items():
        parent, _, name = path.removesuffix("/mean").rpartition("/")
        errors = [key for key in group if vocabulary.is_error_word(key)]
        values = [key for key in group if vocabulary.normalise(key) in vocabulary.VALUE]
        has_axis = any(
            vocabulary.suggest_role(key) in ("L", "T") and group[key].ndim for key in group
        )
        is_observable = vocabulary.suggest_role(name) == "A" or not re.search(r"\d", name)
        if len(errors) == len(values) == 1 and is_observable and not has_axis:
            (value,), (error,) = values, errors
            single = {
                key: group[key] for key in group.keys() - {value, error} if not group[key].ndim
            }
            renamed = {name: group[value], f"{name}_{error}": group[error]}
            lifted[parent][f"{parent}/{name}/"] = single | renamed
    for parent, children in lifted.items():
        if len(children) > 1:
            prefixes = tuple(children)
            groups = {
                path: group for path, group in groups.items() if not f"{path}/".startswith(prefixes)
            }
            groups[parent] = dict(ChainMap(groups.get(parent, {}), *children.values()))
    return groups


def pick_single_values(attributes: Mapping[Any, Any]) -> Group:
    """Keep the attributes that hold one number or one text."""
    arrays = {str(key): np.asarray(value, object) for key, value in attributes.items()}
    return {key: np.asarray(value.item()) for key, value in arrays.items() if value.size == 1}


def count_axes(group: Group) -> int:
    """Count the axes of a group. Two columns, a matrix and a structured array each have two."""
    return sum(array.ndim + bool(array.dtype.names) for array in group.values())


def share_axes(groups: dict[str, Group], options: ReadOptions) -> dict[str, Group]:
    """Hand the values of L and T from groups that hold nothing else to those that lack them.

    The nearest such group is asked first. A group that has lent anything is left out of the result.
    """

    def identify(name: str) -> str:
        """Return the role of a name or else the name, so that "beta" and "T" count as the same."""
        return find_role(name, options) or name

    def list_measurements(path: str) -> list[np.ndarray]:
        if _OF_AXES.fullmatch(path):
            return []
        return [
            array
            for name, array in groups[path].items()
            if vocabulary.singularise(name) not in vocabulary.BOOKKEEPING
            and (array.ndim or identify(name) == "dA")
            and identify(name) not in ("L", "T")
        ]

    lenders = [path for path in groups if not list_measurements(path)]
    completed = {path: dict(group) for path, group in groups.items()}
    have_lent = set()
    for path in groups:
        measurements = list_measurements(path)
        if not measurements:
            continue
        shape = max((array.shape for array in measurements), key=len)
        common_length = {
            lender: len(os.path.commonprefix([lender + "/", path + "/"])) for lender in lenders
        }
        for lender in sorted(lenders, key=common_length.__getitem__, reverse=True):
            for name, array in groups[lender].items():
                role = identify(name)
                if array.ndim:
                    fits = set(array.shape) <= set(shape) and (role != "L" or len(shape) > 1)
                else:  # a group with a number in its name has a value of its own
                    fits = not re.search(r"\d", path[common_length[lender] :])
                is_axis = role in ("L", "T") or (array.ndim and _OF_AXES.fullmatch(lender))
                if is_axis and fits and role not in map(identify, completed[path]):
                    completed[path] = {name: array} | completed[path]
                    have_lent.add(lender)
    return {path: group for path, group in completed.items() if path not in have_lent}


def from_group(
    group: Group, file: str, group_name: str, options: ReadOptions, dims: Dims | None = None
) -> list[RawTable]:
    """Make one table from the arrays of a group or an .npz file, or one for each size they name."""
    single = {name: array for name, array in group.items() if not array.shape}
    shaped = {name: array for name, array in group.items() if array.shape}
    by_size: dict[str, Group] = defaultdict(dict)
    if len(shaped) > 1 and all(map(_OF_A_SIZE.fullmatch, shaped)):
        for name, array in shaped.items():
            by_size[name]["A"] = array
    elif len({array.shape for array in shaped.values()}) > 1:
        # T_L8 and U_L8 may stand beside longer T_L16 and U_L16. At equal lengths they are left to
        # become a wide table.
        for name, array in shaped.items():
            if match := _SIZE_IN_NAME.fullmatch(name):
                quantity = "_".join(filter(None, (match[1], match[3], match[5])))
                by_size[f"L{match[2] or match[4]}"][quantity] = array
    if len(by_size) < 2:
        source = f"{file}[{group_name}]" if group_name else file
        return [from_mapping(group, source, options, dims)]
    tables = []
    for size, arrays in by_size.items():
        path = f"{group_name}/{size}".lstrip("/")
        tables.append(from_mapping(single | arrays, f"{file}[{path}]", options))
    return tables
