"""This module identifies the axes of an array like data[run, L, T, observable] by length."""

from itertools import permutations

import numpy as np

from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.vocabulary import suggest_role
from torchscale.errors import InputError, list_briefly

Arrays = dict[str, np.ndarray]
Dims = dict[str, tuple[str, ...]]  # the names of each array's axes

_RUN, _ITEM = "run", "observable"
_MOST_ITEMS = 50


def name_axes(
    arrays: Arrays, dims: Dims, source: str, options: ReadOptions
) -> tuple[Arrays, Dims, list[str]]:
    """Name the axes of measurements that have one or two besides those of L and T.

    An axis of samples is called "run". One of observables is split into arrays such as ``data.0``.

    Returns:
        The arrays, the names of their axes, and a note on what was decided, if anything was.
    """
    vectors = {}  # the names of the vectors of L and of T, by those roles
    for name, array in arrays.items():
        role = find_role(name, options)
        if role in ("L", "T") and array.size in array.shape:
            vectors[role] = name
    others = {name: array for name, array in arrays.items() if name not in vectors.values()}
    deep = {name: array for name, array in others.items() if array.ndim in (3, 4)}
    if dims or len(vectors) < 2 or not deep:
        return arrays, dims, []
    L, T = vectors["L"], vectors["T"]
    lengths = (arrays[L].size, arrays[T].size)
    first_name, first = next(iter(deep.items()))
    has_grid = any(array.shape in (lengths, lengths[::-1]) for array in others.values())
    is_asked = any(name in deep for name in options.indexed_names | options.names)
    ends_in_samples = options.raw and first.ndim == 3 and {*first.shape[:2]} == {*lengths}
    if (has_grid and not is_asked) or (ends_in_samples and not options.item_indices):
        return arrays, dims, []

    pairs = permutations(range(first.ndim), 2)
    places = [(i, j) for i, j in pairs if (first.shape[i], first.shape[j]) == lengths]
    if not places or first.dtype.kind not in "biuf":
        return arrays, dims, []
    # Of several ways to place L and T, the usual one has T right after L, and L as late as it can.
    adjacent = [(i, j) for i, j in places if j == i + 1]
    size_axis, control_axis = max(adjacent or places, key=lambda place: place[0])
    further = [axis for axis in range(first.ndim) if axis not in (size_axis, control_axis)]
    names = {size_axis: L, control_axis: T} | _name_further_axes(first, further, options)
    axes = tuple(names[axis] for axis in range(first.ndim))
    is_unexplained = _RUN not in axes and not options.item_indices
    if is_unexplained or (_ITEM in axes and first.shape[axes.index(_ITEM)] > _MOST_ITEMS):
        raise InputError(
            f"{source}: {first_name} has the shape {first.shape}, with a further axis beside those "
            f"of {L} and {T}. Add --average if it holds samples, or name an item, as in --columns "
            f"A={first_name}.0"
        )

    named = {name: array for name, array in arrays.items() if not array.ndim}
    named |= {name: arrays[name].reshape(-1) for name in (L, T)}
    dims = {L: (L,), T: (T,)}
    for name, array in deep.items():
        if array.shape != first.shape:
            continue
        if _ITEM in axes:
            items = np.moveaxis(array, axes.index(_ITEM), 0)
            pieces = {f"{name}.{index}": item for index, item in enumerate(items)}
        else:
            pieces = {name: array}
        named |= pieces
        dims |= dict.fromkeys(pieces, tuple(axis for axis in axes if axis != _ITEM))
    notes = [f"the axes of {first_name} are read as [{', '.join(axes)}]"]
    if skipped := [name for name, a in others.items() if a.ndim and a.shape != first.shape]:
        notes.append(f"skipped arrays of other shapes: {list_briefly(skipped)}")
    return named, dims, notes


def find_role(name: str, options: ReadOptions) -> str | None:
    """Return the role L or T if the user gave it to a name, or else the role that it suggests."""
    for role in ("L", "T"):
        if options.columns.get(role) == name:
            return role
    return suggest_role(name)


def _name_further_axes(
    array: np.ndarray, further: list[int], options: ReadOptions
) -> dict[int, str]:
    """Name the one or two axes beside those of L and T, and return the names by axis.

    Of two axes, the observables lie along the one whose slices differ more.
    """
    if len(further) == 1:
        return {further[0]: _RUN if options.raw and not options.item_indices else _ITEM}

    def measure_spread(axis: int, other: int) -> float:
        """Return how much the means over ``other`` vary along ``axis``, scaled to one entry."""
        if array.shape[axis] == 1:
            return 0.0
        means = np.nan_to_num(array).mean(other, keepdims=True)
        return array.shape[other] * float(means.var(axis, ddof=1).mean())

    one, other = further
    is_usual = measure_spread(one, other) <= measure_spread(other, one)
    return {one: _RUN, other: _ITEM} if is_usual else {one: _ITEM, other: _RUN}
