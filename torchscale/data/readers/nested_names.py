"""This module names the columns that stand under several keys, as in JSON or a tiered header.

Such a column has a path of keys, such as ``("results", "U", "mean")``. It gets the shortest name
that tells it from the others, and the user may ask for it by any ending of its path.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from torchscale.data.readers import vocabulary

# This is the path to a nested column. Strings are keys, and integers are positions in a list.
Keys = tuple[str | int, ...]


def shorten_names(paths: Sequence[Keys]) -> tuple[list[str], frozenset[int]]:
    """Return the shortest distinct name for each path, and the indices of the minor columns.

    ``results.U.mean`` becomes ``U``, and the ``error`` beside it ``U.error``. A minor column only
    accompanies a measurement, is an item of a list, or has a key that begins with an underscore.
    """
    children: dict[Keys, set[str]] = defaultdict(set)
    for path in paths:
        parent, leaf, _ = _split_at_last_key(path)
        children[parent].add(leaf)
    value_keys = {parent: _find_value_key(leaves) for parent, leaves in children.items() if parent}
    # The core of a path names its quantity and is shortened. The suffix is kept whole.
    cores: list[Keys] = []
    suffixes: list[Keys] = []
    minor = set()
    for index, path in enumerate(paths):
        parent, leaf, items = _split_at_last_key(path)
        value_key = value_keys.get(parent)
        if value_key and (leaf == value_key or vocabulary.is_error_word(leaf)):
            cores.append(parent + items)
            suffixes.append(() if leaf == value_key else (leaf,))
        elif value_key and not _is_axis_or_count(leaf):
            cores.append(parent)
            suffixes.append((leaf, *items))
            minor.add(index)
        else:
            cores.append(path)
            suffixes.append(())
        if items or any(str(key).startswith("_") for key in path):
            minor.add(index)
    ending_counts = Counter(core[start:] for core in set(cores) for start in range(len(core)))
    names = [
        _join_keys(_find_shortest_ending(core, ending_counts) + suffix)
        for core, suffix in zip(cores, suffixes, strict=True)
    ]
    return names, frozenset(minor)


def move_statistic_last(paths: Sequence[Keys]) -> list[Keys]:
    """Turn paths like ("mean", "U") into ("U", "mean"), if the top level names the statistics."""
    top_keys = {vocabulary.normalise(str(path[0])) for path in paths if len(path) > 1}
    if top_keys & vocabulary.VALUE and any(map(vocabulary.is_error_word, top_keys)):
        return [path[1:] + path[:1] for path in paths]
    return list(paths)


def find_matching_paths(paths: Sequence[Keys], wanted: str) -> list[int]:
    """Return the indices of the paths that end as wanted, with "." or "_" between the keys."""
    text = re.sub(r"\[(\d+)\]", r".\1", wanted).casefold()
    # A list of one item is stored as that item.
    for spelling in (text, text.removesuffix(".0")):
        for without_value in (False, True):
            matches = [
                index
                for index, path in enumerate(paths)
                if spelling in _spell_endings(path, without_value)
            ]
            if matches:
                return matches
    return []


def _join_keys(path: Keys) -> str:
    """Join the keys of a path into a name, with dots between them."""
    name = str(path[0])
    for key in path[1:]:
        # A key that is a number is a size, and must not look like the index of a list.
        is_size = isinstance(key, str) and key[:1].isdigit()
        name += f"_{key}" if is_size else f".{key}"
    return name


def _spell_endings(path: Keys, without_value: bool) -> set[str]:
    """Return every ending of a path as a user may write it, in lower case.

    With ``without_value``, only a path whose last key is like "mean" has any, and they leave
    that key out.
    """
    if without_value:
        parent, leaf, items = _split_at_last_key(path)
        is_value = vocabulary.normalise(leaf) in vocabulary.VALUE | {"name"}
        path = parent + items if is_value else ()
    endings = [path[start:] for start, key in enumerate(path) if isinstance(key, str)]
    endings.append(path[-1:] + path[:-1])  # the order before ``move_statistic_last``
    return {mark.join(map(str, ending)).casefold() for ending in endings for mark in "._"}


def _split_at_last_key(path: Keys) -> tuple[Keys, str, Keys]:
    """Return what stands before the last key of a path, that key, and the positions after it."""
    last = max((i for i, key in enumerate(path) if isinstance(key, str)), default=0)
    return path[:last], str(path[last]) if path else "", path[last + 1 :]


def _find_value_key(leaves: set[str]) -> str | None:
    """Return the key of the measured value, if these sibling keys describe one measurement."""
    usual = [leaf for leaf in leaves if vocabulary.normalise(leaf) in vocabulary.VALUE]
    if len(usual) == 1:
        return usual[0]
    others = [leaf for leaf in leaves if not vocabulary.is_error_word(leaf)]
    has_error = len(others) < len(leaves)
    if has_error and len(others) == 1 and not vocabulary.is_known(others[0]):
        return others[0]
    return None


def _is_axis_or_count(leaf: str) -> bool:
    return vocabulary.stem(leaf) in vocabulary.SIZE | vocabulary.CONTROL | vocabulary.SUCCESSES


def _find_shortest_ending(core: Keys, ending_counts: Counter[Keys]) -> Keys:
    """Return the shortest ending of a path that begins with a word and that no other path has."""
    for start in reversed(range(len(core))):
        first = core[start]
        is_word = isinstance(first, str) and not first[:1].isdigit() and first != "name"
        if is_word and ending_counts[core[start:]] == 1:
            return core[start:]
    return core
