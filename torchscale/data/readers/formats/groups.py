"""Groups of named arrays, as .npz, HDF5, netCDF, MATLAB and xarray hold them."""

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
from torchscale.errors import InputError, listing

_OF_A_SIZE = re.compile(r"(?:(?:L|N|size)[=_ ]?)?(\d+)(?:[_, ]*[^\W\d]+[=_]?[\d.]+)*")
_SIZE_IN_NAME = re.compile(r"(.*?)[_ ]?(?:L[=_]?|(?<=[_ ]))(\d+)(?:_(\w+))?|L(\d+)[_/](\w+)")
_OF_AXES = re.compile(r"(?i).*/(?:param\w*|ax[ei]s|coord\w*|grid|inputs?)")
Group = dict[str, np.ndarray]


def tabulate_groups(
    groups: dict[str, Group], source: str, options: ReadOptions, dims: Mapping[str, Dims]
) -> list[RawTable]:
    """Make a table of each group that holds one. The keys are paths such as ``/L8/run1``."""
    groups = groups if "set" in options.columns else _with_statistics_lifted(groups)
    every, groups = list(groups), share_axes(groups, options)
    for least in (2, 1, 0):  # a table or, failing that, a series or the numbers of one point
        if chosen := [path for path, named in groups.items() if count_axes(named) >= least]:
            break
    else:
        kind = InputError if groups else UnfinishedError
        raise kind(f"{source}: there are no rows: no group holds the arrays of a table")
    skipped = listing(f"{path}/" for path in every if path not in chosen)
    return [
        table.with_notes(f"skipped groups that hold no table: {skipped}") if skipped else table
        for path in chosen
        for inner in [path.strip("/") if len(chosen) > 1 else ""]
        for table in from_group(groups[path], source, inner, options, dims.get(path))
    ]


def _with_statistics_lifted(groups: dict[str, Group]) -> dict[str, Group]:
    """Groups of one statistic each, like U/mean with U/error, become arrays of the group above."""
    lifted: dict[str, dict[str, Group]] = defaultdict(dict)
    for path, named in groups.items():
        above, _, name = path.removesuffix("/mean").rpartition("/")
        errors = [key for key in named if vocabulary.is_error_word(key)]
        values = [key for key in named if vocabulary.normalise(key) in vocabulary.VALUE]
        has_axis = any(
            vocabulary.suggest_role(key) in ("L", "T") and named[key].ndim for key in named
        )
        is_observable = vocabulary.suggest_role(name) == "A" or not re.search(r"\d", name)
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


def pick_single_values(attributes: Mapping[Any, Any]) -> Group:
    """Keep the attributes that hold one number or one text."""
    found = {str(key): np.asarray(value, object) for key, value in attributes.items()}
    return {key: np.asarray(value.item()) for key, value in found.items() if value.size == 1}


def count_axes(named: Group) -> int:
    """Count the axes of a group. Two columns, a matrix and a structured array each have two."""
    return sum(array.ndim + bool(array.dtype.names) for array in named.values())


def share_axes(groups: dict[str, Group], options: ReadOptions) -> dict[str, Group]:
    """Hand the values of L and T from groups that hold nothing else to those that lack them."""

    def role(name: str) -> str:
        return find_role(name, options) or name

    def measured(path: str) -> list[np.ndarray]:
        named = {} if _OF_AXES.fullmatch(path) else groups[path]
        kept = (
            name for name in named if vocabulary.singularise(name) not in vocabulary.BOOKKEEPING
        )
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
