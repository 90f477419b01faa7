"""This module makes a table from nested records, as JSON, Parquet and dicts hold them.

A record is a dict, and its leaves are the values at the ends of its paths of keys. It gives one
row, or several if its lists run along T, the sizes or the samples. Records may lie inside others,
whose single values they inherit.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.formats import arrays
from torchscale.data.readers.formats.programs import count_panqec_outcomes, split_tempered_task
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.nested_names import Keys
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, UnfinishedError
from torchscale.errors import InputError, list_briefly

# The values under these keys describe the experiment.
_SETTINGS = {"parameters", "params", "inputs", "input", "settings", "config", "json_metadata"}
_SHORT = 6  # the longest list whose items all become columns without being asked for
# This splits a key such as "L=16", "run3" or "2.27" into a name and a number.
_KEY = re.compile(r"([^\W\d_]*)[=_ ]*([+-]?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)")
Leaves = dict[Keys, Any]
# A block is some rows: their leaves, each a single value or a list with one item for each row, and
# the number of those rows.
Block = tuple[Leaves, int]


def from_records(root: Any, source: str, options: ReadOptions) -> RawTable:
    """Make a table from records, from lists of columns or rows, or from any nesting of those."""
    root = _undo_pandas_layout(root)
    if isinstance(root, list) and root and all(map(_is_flat_list, root)):
        return _from_rows(root, source)
    if _is_flat_list(root) and root:
        return arrays.from_matrix(_make_array(root), source)
    finder = _RowFinder(source, options)
    blocks = list(finder.find_blocks(root, {}, is_whole=isinstance(root, dict)))
    paths = list(dict.fromkeys(path for leaves, _ in blocks for path in leaves))
    if not paths:
        raise UnfinishedError(f"{source}: there are no rows")
    check_limits(source, columns=len(paths), cells=len(paths) * sum(count for _, count in blocks))
    parents = {path[:end] for path in paths for end in range(1, len(path))}
    columns = {}
    for path in paths:
        cells: list[Any] = []
        for leaves, count in blocks:
            value = leaves.get(path)
            cells += value if isinstance(value, list) else [value] * count
        # A key that is null where others hold an object stands for that object's keys.
        if path not in parents or cells.count(None) < len(cells):
            columns[path] = _make_array(cells)
    table = arrays.from_nested(list(columns), list(columns.values()), source)
    marked = (replace(c, is_setting=not _SETTINGS.isdisjoint(c.path[:-1])) for c in table.columns)
    return table.with_columns(marked, unit="record").with_notes(*finder.notes)


class _RowFinder:
    """A _RowFinder walks through nested records and finds their blocks of rows.

    In its methods, ``above`` holds the single values that a node inherits. ``is_whole`` says that
    a record may hold a whole table, as the root does, and is not just one of a list.

    Attributes:
        source: The name used in messages.
        raw: Whether the rows are raw samples.
        item_indices: The indices of the items of lists that the user may be asking for.
        wanted_keys: The last key of each name that the user asks for.
        indexed_names: The names of which the user asks for an item.
        control_key: The last key of the name that the user gave for T.
        notes: The notes for the user, as the keys of a dict, which keeps each once and in order.
        cells: The number of cells that were found so far.
    """

    def __init__(self, source: str, options: ReadOptions) -> None:
        self.source = source
        self.raw = options.raw
        self.item_indices = sorted(options.item_indices)
        self.wanted_keys = {name.rpartition(".")[2] for name in options.names}
        self.indexed_names = options.indexed_names
        self.control_key = str(options.columns.get("T")).rpartition(".")[2]
        self.notes: dict[str, None] = {}
        self.cells = 0

    def find_blocks(self, node: Any, above: Leaves, is_whole: bool) -> Iterator[Block]:
        """Yield the blocks in any node: a list, a record, or records under keys."""
        if isinstance(node, list):
            for item in node:
                yield from self.find_blocks(item, above, is_whole=False)
        elif not isinstance(node, dict):
            if node is not None:
                raise InputError(f"{self.source}: {str(node)[:40]!r} stands among the records")
        elif _is_keyed(node) or (is_whole and _are_alike(node)):
            yield from self._find_under_keys(node, "", above)
        elif tasks := split_tempered_task(node, self.indexed_names):
            yield from self.find_blocks(tasks, above, is_whole=False)
        else:
            leaves = _flatten_record(count_panqec_outcomes(node), ())
            yield from self._find_in_record(leaves, above, is_whole)

    def _find_in_record(self, leaves: Leaves, above: Leaves, is_whole: bool) -> Iterator[Block]:
        """Yield the blocks of the longest set of records inside a record, or else its own."""
        inner = [path for path, value in leaves.items() if _holds_records(value, is_whole)]
        if not inner:
            yield from self._spread_into_rows(above | leaves, is_whole)
            return
        # pandas' layout "table" lists its columns under "fields", and those are no rows.
        chosen = max(inner, key=lambda path: (path[-1] != "fields", len(leaves[path])))
        if others := [".".join(map(str, path)) for path in inner if path != chosen]:
            self.notes[f"read the records in {chosen[-1]!r}, and not {list_briefly(others)}"] = None
        single = {
            path: value for path, value in leaves.items() if not isinstance(value, list | dict)
        }
        if isinstance(leaves[chosen], dict):
            yield from self._find_under_keys(leaves[chosen], str(chosen[-1]), above | single)
        else:
            yield from self.find_blocks(leaves[chosen], above | single, is_whole=False)

    def _find_under_keys(self, node: dict, parent: str, above: Leaves) -> Iterator[Block]:
        """Yield the blocks of records under keys such as "16", "L=16" or "run3".

        The keys become a column. ``parent`` is the key under which the node itself stands.
        """
        matches = [match for key in node if (match := _KEY.fullmatch(str(key)))]
        numbers = [float(match[2]) for match in matches]
        if len(matches) < len(node):
            name = "name"
        else:
            name = matches[0][1] or self._name_bare_keys(node, numbers, parent, above)
        values = list(node) if name == "name" else numbers
        for item, value in zip(node.values(), values, strict=True):
            record = _as_record(item, self.raw)
            yield from self.find_blocks(record, above | {(name,): value}, is_whole=False)

    def _name_bare_keys(self, node: dict, numbers: list[float], parent: str, above: Leaves) -> str:
        """Return a name for the column of keys that are nothing but numbers."""
        if vocabulary.suggest_role(parent) in ("L", "T"):
            return parent
        if not all(number % 1 == 0 for number in numbers):
            return "key"
        if min(numbers) < 2:
            name = "index"
        elif ("N",) in above:
            name = "key"
        else:
            name = "N"  # a likely size, which yields to a column L
        self.notes[f"the keys {list_briefly(map(str, node), 4)} are read as {name}"] = None
        return name

    def _spread_into_rows(self, leaves: Leaves, is_whole: bool) -> Iterator[Block]:
        """Yield a record as one row or, if its lists run along T, the sizes or samples, as many."""
        lists = {
            path: value
            for path, value in leaves.items()
            if isinstance(value, list) and len(value) > 1
        }
        vectors = {path: value for path, value in lists.items() if _is_flat_list(value)}
        if along := self._find_first_axis(lists, vectors, is_whole):
            for index in range(len(leaves[along[0]])):
                one_slice = leaves | {path: leaves[path][index] for path in along}
                yield from self._spread_into_rows(one_slice, is_whole=True)
            return
        count = self._count_rows(leaves, vectors, is_whole)
        block: Leaves = {}
        for path, value in leaves.items():
            if count > 1 and len(vectors.get(path, ())) == count:
                block[path] = value
            else:
                self._add_items(block, path, value)
        self.cells += count * len(block)
        check_limits(self.source, cells=self.cells, columns=len(block))
        yield block, count

    def _find_first_axis(self, lists: Leaves, vectors: Leaves, is_whole: bool) -> list[Keys]:
        """Find the lists that run along the first axis of a grid, such as L and A[L][T].

        The result is empty if the record holds no grid along L or T.
        """
        grids = {
            path: value
            for path, value in lists.items()
            if all(isinstance(row, list) for row in value)
        }
        axes = [path for path in vectors if self._suggest_role(path) in ("L", "T")]
        if not is_whole and not any(self._suggest_role(path) == "T" for path in axes):
            return []
        for axis in sorted(axes, key=self._suggest_role):  # L is tried before T
            count = len(vectors[axis])
            along = [path for path, grid in grids.items() if len(grid) == count]
            if along:
                # In a square grid, any other vector is taken to run along the second axis.
                is_square = len(grids[along[0]][0]) == count
                for path, vector in vectors.items():
                    if path == axis or (len(vector) == count and not is_square):
                        along.append(path)
                return along
        return []

    def _count_rows(self, leaves: Leaves, vectors: Leaves, is_whole: bool) -> int:
        """Return how many rows a record holds, from the lengths of its lists of single values."""
        lengths = Counter(map(len, vectors.values()))
        for path, vector in vectors.items():
            role = self._suggest_role(path)
            is_scanned = role == "T" and not _SETTINGS.intersection(path)
            is_axis = is_scanned or (is_whole and role in ("L", "T"))
            if is_axis and lengths[len(vector)] > 1:
                return len(vector)
        other_paths = [path for path in leaves if path not in vectors]
        if self.raw:
            asked = [
                len(vector)
                for path, vector in vectors.items()
                if self.wanted_keys.intersection(path)
            ]
            if asked:
                return max(asked)
            asks_for_single_value = any(self.wanted_keys.intersection(path) for path in other_paths)
            longest = max(lengths, default=1)
            return 1 if asks_for_single_value and longest <= _SHORT else longest
        has_control = any(self._suggest_role(path) == "T" for path in other_paths)
        if not is_whole or has_control or not lengths:
            return 1
        length, vectors_of_length = lengths.most_common(1)[0]
        return length if vectors_of_length > 1 else 1

    def _suggest_role(self, path: Keys) -> str:
        """Return the role that the last key of a path suggests, or "" if it suggests none."""
        key = str(path[-1])
        if key == self.control_key:
            return "T"
        return vocabulary.suggest_role(key) or ""

    def _add_items(self, block: Leaves, path: Keys, value: Any) -> None:
        """Add a value to a block as single values, with a path for each of its items.

        Of a long list or a matrix, only the first item is added, and those that may be asked for.
        """
        if isinstance(value, dict):
            for key, item in value.items():
                self._add_items(block, (*path, str(key)), item)
        elif not isinstance(value, list):
            block[path] = value
        elif len(value) == 1:
            self._add_items(block, path, value[0])
        else:
            is_short = len(value) <= _SHORT and _is_flat_list(value)
            indices = range(len(value)) if is_short else {0, *self.item_indices}
            for index in indices:
                if index < len(value):
                    self._add_items(block, (*path, index), value[index])


def _flatten_record(record: dict, prefix: Keys) -> Leaves:
    """Return the leaves of a record by their paths. Records under keys like "16" stay one leaf."""
    leaves: Leaves = {}
    for key, value in record.items():
        if isinstance(value, dict) and not _is_keyed(value):
            leaves |= _flatten_record(value, (*prefix, str(key)))
        else:
            leaves[(*prefix, str(key))] = value
    return leaves


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and {list, dict}.isdisjoint(map(type, value))


def _is_keyed(node: dict) -> bool:
    """Return whether a dict's keys are values of a parameter, or count runs. m2 and m4 are not."""
    is_scan = any("." in str(key) for key in node)
    for key, value in node.items():
        match = _KEY.fullmatch(str(key))
        if not match:
            return False
        stem = vocabulary.stem(match[1])
        is_parameter = vocabulary.suggest_role(stem) in ("L", "T") or stem in vocabulary.BOOKKEEPING
        if stem and not is_parameter:
            return False
        # Bare numbers under keys such as "2.27" are measurements, and under "h1" settings.
        if (_is_flat_list(value) or not isinstance(value, dict | list)) and not is_scan:
            return False
    return bool(node)


def _as_record(item: Any, raw: bool) -> Any:
    """Give names to bare numbers under a key: A, [A, dA], samples of A, or rows [T, A, dA]."""
    if _is_flat_list(item):
        if len(item) == 2 and not raw:
            return {"A": item[0], "dA": item[1]}
        return {"A": item}
    if isinstance(item, list) and all(_is_flat_list(row) and len(row) in (2, 3) for row in item):
        return [dict(zip(("T", "A", "dA"), row, strict=False)) for row in item]
    return item if isinstance(item, dict | list) else {"A": item}


def _are_alike(node: dict) -> bool:
    """Return whether a dict's values are records of one kind, under names of their own."""
    kinds = {frozenset(v) if isinstance(v, dict) else None for v in node.values()}
    return len(node) > 1 and len(kinds) == 1 and _holds_records(list(node.values()), is_whole=False)


def _holds_records(value: Any, is_whole: bool) -> bool:
    """Return whether a leaf holds the rows, unlike a list of complex numbers, say."""
    if isinstance(value, dict):
        return True
    while isinstance(value, list) and value:
        value = value[0]
    if not isinstance(value, dict):
        return False
    if is_whole:
        return True
    last_keys = (str(path[-1]) for path in _flatten_record(value, ()))
    return any(vocabulary.suggest_role(key) in ("L", "T") for key in last_keys)


def _undo_pandas_layout(root: Any) -> Any:
    """Turn the layouts "split" and "columns" of ``DataFrame.to_json`` into rows or columns."""
    if not isinstance(root, dict):
        return root
    if _is_flat_list(root.get("columns")) and isinstance(root.get("data"), list):
        return [root["columns"], *root["data"]]
    # In the layout "columns", every column is a dict with the same row numbers as its keys.
    key_lists = {tuple(value) if isinstance(value, dict) else () for value in root.values()}
    if len(key_lists) != 1:
        return root
    (keys,) = key_lists
    if keys and all(str(key).isdecimal() for key in keys):
        return {name: list(column.values()) for name, column in root.items()}
    return root


def _from_rows(rows: list[list[Any]], source: str) -> RawTable:
    """Make a table from a list of rows, of which the first is a header if it holds only text."""
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"{source}, row {number}: {len(row)} values, not {len(rows[0])}")
    names = None
    if len(rows) > 1 and all(isinstance(cell, str) for cell in rows[0]):
        names, rows = rows[0], rows[1:]
    columns = [_make_array(list(column)) for column in zip(*rows, strict=True)]
    return arrays.from_columns(names, columns, source)


def _make_array(values: list[Any]) -> np.ndarray:
    """Return JSON's values as floats if all are numbers or null, and otherwise as strings."""
    if set(map(type, values)) <= {float, int, bool, type(None)}:
        try:
            return np.array(values, float)
        except OverflowError:
            pass
    return np.array(["" if value is None else str(value) for value in values], object)
