"""Tables from nested records, as JSON, JSON Lines, JSON5 and Parquet hold them."""

import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.formats import arrays
from torchscale.data.readers.formats.programs import count_panqec_outcomes, split_tempered_task
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, UnfinishedError, check_limits
from torchscale.data.readers.vocabulary import Keys
from torchscale.errors import InputError, listing

_SKIPPED = r"(?:\s|(?://|#|```)[^\n]*+|/\*(?s:.*?)\*/)*+"
# An object, or a list of lists or objects; not a title in brackets.
_CERTAIN = re.compile(rf"""{_SKIPPED}(?:\[\s*+)*+\{{{_SKIPPED}(?:["'}}]|[\w$]+\s*:)|\s*\[\s*\[""")
_BETWEEN = re.compile(rf"{_SKIPPED}(?:,{_SKIPPED})?")
_STRING = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?')
_SETTINGS = {"parameters", "params", "inputs", "input", "settings", "config", "json_metadata"}
_SHORT = 6  # the longest list whose items all become columns without being asked for
_KEY = re.compile(r"([^\W\d_]*)[=_ ]*([+-]?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)")
Leaves = dict[Keys, Any]


def read_json(text: str, source: str, options: ReadOptions) -> RawTable | None:
    """A table from one document or from one on each line; ``None`` if the text is not JSON."""
    text = text.replace("\ufeff", "").rstrip("\x1a")
    is_certain = _CERTAIN.match(text)
    if not is_certain and not re.match(r"\s*\[", text):
        return None
    check_limits(source, bytes_of_JSON=len(text))
    check_limits(source, levels_of_nesting=_depth(text))
    if "\n" not in text:
        text = text.replace("\r", "\n")
    try:
        lines, documents = _documents(text, json.JSONDecoder().raw_decode)
    except (ValueError, RecursionError):  # the lenient parser takes more, and reports the rest
        try:
            lenient = partial(_lenient, source, io.StringIO(text, newline=""))
            lines, documents = _documents(text, lenient)
        except InputError:
            if is_certain:
                raise
            return None
    table = from_records(documents[0] if len(documents) == 1 else documents, source, options)
    if len(table) == len(documents) == len(set(lines)) > 1:
        return replace(table, lines=np.array(lines), unit="line")
    return table


def _depth(text: str) -> int:
    marks = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8) | 0x20
    # That bit is all that tells [ from { and ] from }.
    opens = marks[(marks == ord("{")) | (marks == ord("}"))] == ord("{")
    return int(np.where(opens, np.int8(1), np.int8(-1)).cumsum(dtype=np.int32).max(initial=0))


def _documents(text: str, decode: Callable[[str, int], tuple[Any, int]]) -> tuple[list[int], list]:
    """Each one's line, and the documents. ``decode`` gives the one at a position, and its end."""
    lines, documents = [], []
    line, start, end = 1, 0, 0
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        document, end = decode(text, start)
        lines.append(line)
        documents.append(document)
    return lines, documents


def _lenient(source: str, stream: io.StringIO, text: str, start: int) -> tuple[Any, int]:
    """Decode one document of JSON5, whose keys need no quotes."""
    import pyjson5

    stream.seek(start)
    try:
        return pyjson5.decode_io(stream, some=True), stream.tell()
    except (pyjson5.Json5Exception, ValueError):
        end = stream.tell()
    line = text.count("\n", 0, end - 1) + 1
    seen = text[max(start, end - 30) : end].strip()
    cause = "it ends after" if end == len(text) else "it fails at the end of"
    raise InputError(f"{source}, line {line}: not valid JSON: {cause} {seen!r}")


def read_parquet(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """A Parquet file's columns. Structs and lists are read as JSON's objects and lists are."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.py_buffer(content))
    about = file.metadata
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
    unpacked = sum(group.total_byte_size for group in groups)
    check_limits(source, columns=about.num_columns, numbers=values, bytes=unpacked)
    table = file.read(use_threads=False)
    # pandas stores an index of even steps only as its start, its stop and its step.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == table.num_rows:
                table = table.append_column(str(index["name"]), pyarrow.array(steps))
    if any(pyarrow.types.is_nested(kind) for kind in table.schema.types):
        check_limits(source, rows=table.num_rows, cells=values)
        return [replace(from_records(table.to_pylist(), source, options), unit="row")]
    # In a categorical column, to_numpy would turn a null into a category.
    kinds = [getattr(kind, "value_type", kind) for kind in table.schema.types]
    columns = [column.cast(k).to_numpy() for column, k in zip(table.columns, kinds, strict=True)]
    return [arrays.from_nested(list(map(_parquet_path, table.column_names)), columns, source)]


def _parquet_path(name: str) -> Keys:
    """pandas stores a name of several levels as the text of a tuple."""
    levels = re.findall(r"'([^']*)'", name) if re.fullmatch(r"\('.*'\)", name) else [name]
    return tuple(filter(None, levels)) or (name,)


def from_records(root: Any, source: str, options: ReadOptions) -> RawTable:
    """A table from records, from lists of columns or rows, or from any nesting of those."""
    root = _from_pandas(root)
    if isinstance(root, list) and root and all(map(_is_flat_list, root)):
        return _from_rows(root, source)
    if _is_flat_list(root) and root:
        return arrays.from_matrix(_column(root), source)
    walker = _Walker(source, options)
    blocks = list(walker.blocks(root, {}, is_whole=isinstance(root, dict)))
    paths = list(dict.fromkeys(path for block, _ in blocks for path in block))
    if not paths:
        raise UnfinishedError(f"{source}: there are no rows")
    check_limits(source, columns=len(paths), cells=len(paths) * sum(n for _, n in blocks))
    parents = {path[:end] for path in paths for end in range(1, len(path))}
    columns = {}
    for path in paths:
        parts = ((block.get(path), count) for block, count in blocks)
        cells = [v for own, n in parts for v in (own if isinstance(own, list) else [own] * n)]
        # A key that is null where others hold an object stands for that object's keys.
        if path not in parents or cells.count(None) < len(cells):
            columns[path] = _column(cells)
    table = arrays.from_nested(list(columns), list(columns.values()), source)
    marked = (replace(c, is_setting=not _SETTINGS.isdisjoint(c.path[:-1])) for c in table.columns)
    return table.having(marked, unit="record").with_notes(*walker.notes)


class _Walker:
    """Finds the rows. A block is a dict of single values and of lists with one item a row."""

    def __init__(self, source: str, options: ReadOptions) -> None:
        self.source, self.raw, self.items = source, options.raw, sorted(options.items)
        self.wanted = {name.rpartition(".")[2] for name in options.names}
        self.indexed = options.indexed_names
        self.control = str(options.columns.get("T")).rpartition(".")[2]
        self.notes: dict[str, None] = {}
        self.cells = 0

    def blocks(self, node: Any, above: Leaves, is_whole: bool) -> Iterator[tuple[Leaves, int]]:
        """The blocks in a node, which inherit the values above it."""
        if isinstance(node, list):
            for item in node:
                yield from self.blocks(item, above, is_whole=False)
        elif not isinstance(node, dict):
            if node is not None:
                raise InputError(f"{self.source}: {str(node)[:40]!r} stands among the records")
        elif _is_keyed(node) or (is_whole and _are_alike(node)):
            yield from self._keyed(node, "", above)
        elif tasks := split_tempered_task(node, self.indexed):
            yield from self.blocks(tasks, above, is_whole=False)
        else:
            yield from self._record(_leaves(count_panqec_outcomes(node), ()), above, is_whole)

    def _record(self, own: Leaves, above: Leaves, is_whole: bool) -> Iterator[tuple[Leaves, int]]:
        inner = [p for p, value in own.items() if _holds_records(value, is_whole)]
        if not inner:
            yield from self._spread(above | own, is_whole)
            return
        chosen = max(inner, key=lambda path: (path[-1] != "fields", len(own[path])))
        if others := [".".join(map(str, path)) for path in inner if path != chosen]:
            self.notes[f"read the records in {chosen[-1]!r}, and not {listing(others)}"] = None
        single = {p: v for p, v in own.items() if not isinstance(v, list | dict)}
        if isinstance(own[chosen], dict):
            yield from self._keyed(own[chosen], str(chosen[-1]), above | single)
        else:
            yield from self.blocks(own[chosen], above | single, is_whole=False)

    def _keyed(self, node: dict, parent: str, above: Leaves) -> Iterator[tuple[Leaves, int]]:
        """Records under keys such as "16", "L=16" or "run3"."""
        matches = [_KEY.fullmatch(str(key)) for key in node]
        values = [float(match[2]) for match in matches if match]
        name = matches[0][1] if matches[0] and len(values) == len(node) else "name"
        if not name and vocabulary.suggest_role(parent) in ("L", "T"):
            name = parent
        elif not name and all(value % 1 == 0 for value in values):
            name = "index" if min(values) < 2 else "key" if ("N",) in above else "N"
            self.notes[f"the keys {listing(map(str, node), 4)} are read as {name}"] = None
        for item, value in zip(node.values(), values if name != "name" else node, strict=True):
            record = _as_record(item, self.raw)
            yield from self.blocks(record, above | {(name or "key",): value}, is_whole=False)

    def _spread(self, leaves: Leaves, is_whole: bool) -> Iterator[tuple[Leaves, int]]:
        """A record as one row or, if its lists run along T, the sizes or the samples, as many."""
        lists = {p: v for p, v in leaves.items() if isinstance(v, list) and len(v) > 1}
        grids = {p: v for p, v in lists.items() if all(isinstance(row, list) for row in v)}
        flat = {p: v for p, v in lists.items() if _is_flat_list(v)}
        axes = sorted((p for p in flat if self._role(p) in ("L", "T")), key=self._role)
        for axis in axes if is_whole or any(self._role(p) == "T" for p in axes) else ():
            count = len(flat[axis])
            if along := [p for p, grid in grids.items() if len(grid) == count]:
                width = len(grids[along[0]][0])
                along += [p for p in flat if p == axis or len(flat[p]) == count != width]
                for i in range(count):
                    yield from self._spread(leaves | {p: leaves[p][i] for p in along}, True)
                return
        count = self._length(leaves, flat, is_whole)
        block: Leaves = {}
        for path, value in leaves.items():
            if count > 1 and len(flat.get(path, ())) == count:
                block[path] = value
            else:
                self._add_items(block, path, value)
        self.cells += count * len(block)
        check_limits(self.source, cells=self.cells, columns=len(block))
        yield block, count

    def _length(self, leaves: Leaves, flat: Leaves, is_whole: bool) -> int:
        """How many rows a record holds."""
        lengths = Counter(map(len, flat.values()))
        for path, value in flat.items():
            is_scanned = self._role(path) == "T" and not _SETTINGS.intersection(path)
            is_axis = is_scanned or (is_whole and self._role(path) in ("L", "T"))
            if is_axis and lengths[len(value)] > 1:
                return len(value)
        if self.raw:
            asked = [len(v) for path, v in flat.items() if self.wanted.intersection(path)]
            has_single = any(self.wanted.intersection(p) for p in leaves if p not in flat)
            longest = max(lengths, default=1)
            return max(asked) if asked else longest if longest > _SHORT or not has_single else 1
        has_control = any(self._role(path) == "T" for path in leaves if path not in flat)
        common = lengths.most_common(1)
        return common[0][0] if is_whole and not has_control and common and common[0][1] > 1 else 1

    def _role(self, path: Keys) -> str:
        name = str(path[-1])
        return "T" if name == self.control else vocabulary.suggest_role(name) or ""

    def _add_items(self, block: Leaves, path: Keys, value: Any) -> None:
        """Of a long list or a matrix, only the first item and those that may be asked for."""
        if isinstance(value, dict):
            for key, item in value.items():
                self._add_items(block, (*path, str(key)), item)
        elif not isinstance(value, list):
            block[path] = value
        elif len(value) == 1:
            self._add_items(block, path, value[0])
        else:
            is_short = len(value) <= _SHORT and _is_flat_list(value)
            for i in range(len(value)) if is_short else {0, *self.items}:
                if i < len(value):
                    self._add_items(block, (*path, i), value[i])


def _leaves(record: dict, above: Keys) -> Leaves:
    leaves: Leaves = {}
    for key, value in record.items():
        if isinstance(value, dict) and not _is_keyed(value):
            leaves |= _leaves(value, (*above, str(key)))
        else:
            leaves[(*above, str(key))] = value
    return leaves


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and {list, dict}.isdisjoint(map(type, value))


def _is_keyed(node: dict) -> bool:
    """Whether the keys are values of a parameter, or count runs. m2 and m4 are names."""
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
    """Numbers without names under a key: A, [A, dA], samples of A, or rows [T, A, dA]."""
    if _is_flat_list(item):
        return (
            dict(zip(("A", "dA"), item, strict=True)) if len(item) == 2 and not raw else {"A": item}
        )
    if isinstance(item, list) and all(_is_flat_list(row) and len(row) in (2, 3) for row in item):
        return [dict(zip(("T", "A", "dA"), row, strict=False)) for row in item]
    return item if isinstance(item, dict | list) else {"A": item}


def _are_alike(node: dict) -> bool:
    """Whether the values are records of one kind, under names of their own."""
    kinds = {frozenset(v) if isinstance(v, dict) else None for v in node.values()}
    return len(node) > 1 and len(kinds) == 1 and _holds_records(list(node.values()), False)


def _holds_records(value: Any, is_whole: bool) -> bool:
    """Whether a value holds the rows, unlike a list of complex numbers, say."""
    if isinstance(value, dict):
        return True
    while isinstance(value, list) and value:
        value = value[0]
    if not isinstance(value, dict):
        return False
    return is_whole or any(
        vocabulary.suggest_role(str(p[-1])) in ("L", "T") for p in _leaves(value, ())
    )


def _from_pandas(root: Any) -> Any:
    """Records from the layouts of ``DataFrame.to_json`` called split and columns."""
    if not isinstance(root, dict):
        return root
    if _is_flat_list(root.get("columns")) and isinstance(root.get("data"), list):
        return [root["columns"], *root["data"]]
    labels = {tuple(v) if isinstance(v, dict) else () for v in root.values()}
    if len(labels) == 1 and (rows := labels.pop()) and all(str(row).isdecimal() for row in rows):
        return {name: list(column.values()) for name, column in root.items()}
    return root


def _from_rows(rows: list[list[Any]], source: str) -> RawTable:
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"{source}, row {number}: {len(row)} values, not {len(rows[0])}")
    has_header = all(isinstance(cell, str) for cell in rows[0]) and len(rows) > 1
    columns = [_column(list(column)) for column in zip(*rows[has_header:], strict=True)]
    return arrays.from_columns(rows[0] if has_header else None, columns, source)


def _column(values: list[Any]) -> np.ndarray:
    if set(map(type, values)) <= {float, int, bool, type(None)}:
        try:
            return np.array(values, float)
        except OverflowError:
            pass
    return np.array(["" if value is None else str(value) for value in values], object)
