"""Telling the axes of an array like data[run, L, T, observable] apart, by their lengths."""

from itertools import permutations

import numpy as np

from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.vocabulary import suggest_role
from torchscale.errors import InputError, listing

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
    vectors = {
        role: name
        for name, array in arrays.items()
        for role in ("L", "T")
        if array.size in array.shape and find_role(name, options) == role
    }
    others = {name: array for name, array in arrays.items() if name not in vectors.values()}
    deep = {name: array for name, array in others.items() if array.ndim in (3, 4)}
    if dims or len(vectors) < 2 or not deep:
        return arrays, dims, []
    L, T = vectors["L"], vectors["T"]
    lengths, first = (arrays[L].size, arrays[T].size), next(iter(deep.values()))
    has_grid = any(array.shape in (lengths, lengths[::-1]) for array in others.values())
    is_asked = any(name in deep for name in options.indexed_names | options.names)
    ends_in_samples = options.raw and first.ndim == 3 and {*first.shape[:2]} == {*lengths}
    if (has_grid and not is_asked) or (ends_in_samples and not options.items):
        return arrays, dims, []

    # Of several ways to place L and T, the usual one has T right after L.
    pairs = permutations(range(first.ndim), 2)
    places = [(i, j) for i, j in pairs if (first.shape[i], first.shape[j]) == lengths]
    if not places or first.dtype.kind not in "biuf":
        return arrays, dims, []
    at_size, at_control = min(places, key=lambda place: (place[1] - place[0] != 1, -place[0]))
    further = [axis for axis in range(first.ndim) if axis not in (at_size, at_control)]
    names = {at_size: L, at_control: T} | _name_further_axes(first, further, options)
    axes = tuple(names[axis] for axis in range(first.ndim))
    is_unexplained = _RUN not in axes and not options.items
    if is_unexplained or (_ITEM in axes and first.shape[axes.index(_ITEM)] > _MOST_ITEMS):
        name = next(iter(deep))
        raise InputError(
            f"{source}: {name} has the shape {first.shape}, with a further axis beside those of "
            f"{L} and {T}. Add --average if it holds samples, or name an item, as in --columns "
            f"A={name}.0"
        )

    named = {name: array for name, array in arrays.items() if not array.ndim}
    named |= {name: arrays[name].reshape(-1) for name in (L, T)}
    dims = {L: (L,), T: (T,)}
    for name, array in deep.items():
        if array.shape != first.shape:
            continue
        if _ITEM in axes:
            items = np.moveaxis(array, axes.index(_ITEM), 0)
            parts = {f"{name}.{at}": item for at, item in enumerate(items)}
        else:
            parts = {name: array}
        named |= parts
        dims |= dict.fromkeys(parts, tuple(axis for axis in axes if axis != _ITEM))
    notes = [f"the axes of {next(iter(deep))} are read as [{', '.join(axes)}]"]
    if skipped := [name for name, a in others.items() if a.ndim and a.shape != first.shape]:
        notes.append(f"skipped arrays of other shapes: {listing(skipped)}")
    return named, dims, notes


def find_role(name: str, options: ReadOptions) -> str | None:
    """Give the role of L or T that the user gave a name, or else the one that it suggests."""
    return next(
        (role for role in ("L", "T") if options.columns.get(role) == name), suggest_role(name)
    )


def _name_further_axes(
    array: np.ndarray, further: list[int], options: ReadOptions
) -> dict[int, str]:
    """Of two axes, the observables lie along the one whose slices differ more."""
    if len(further) == 1:
        return {further[0]: _RUN if options.raw and not options.items else _ITEM}

    def measure_spread(axis: int, other: int) -> float:
        if array.shape[axis] == 1:
            return 0.0
        means = np.nan_to_num(array).mean(other, keepdims=True)
        return array.shape[other] * float(means.var(axis, ddof=1).mean())

    one, other = further
    is_usual = measure_spread(one, other) <= measure_spread(other, one)
    return {one: _RUN, other: _ITEM} if is_usual else {one: _ITEM, other: _RUN}
