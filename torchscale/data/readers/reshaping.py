"""Giving a row for each point to tables that have another shape, such as a column for each size."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.cells import spell_number
from torchscale.data.readers.formats.arrays import from_mapping
from torchscale.data.readers.formats.dialect import strip_corner
from torchscale.data.readers.formats.groups import share_axes
from torchscale.data.readers.paths import parse_number
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Column, RawTable, make_text_cells
from torchscale.errors import listing

_MARKED = re.compile(r"(?:L|(?<![A-Za-z])(?:[lNd]|[Ss]ize))\s*[=_ ]?\s*(\d+(?:\.\d+)?)")
_APART = re.compile(r"(?<![^\W_])(\d+(?:\.0+)?)(?: ?[x×] ?\1)*(?![^\W_])")
_FRACTION = re.compile(r"(?:(?<![^\W_])[^\W\d_]+ ?= ?|(?<![^\W_]))(-?\d+[.,]\d+)(?![^\W_])")
_ATTACHED = re.compile(r"(?<=[^\W\d_])(\d+)$")
# In the name of an array's file: L16, p=0.05, h0.1 or a bare number, but not the 2 of m2.
_PARAMETER = re.compile(
    r"(?<![^\W_])(?:(?:[LNd]|size)_?[\dx]*\d|[^\W\d_]+=-?[\d.]*\d|[^\W\d_]*\d+\.\d+|\d+)(?![^\W_])"
)
_WIDEST = 5  # set L T A dA
_MOST_LABELS = 50
MOST_QUANTITIES, _FEWEST_POINTS = 5, 6  # in a vector for one point, and the points that show it


def lengthen(table: RawTable, options: ReadOptions, stated: Collection[str]) -> RawTable:
    """A table of any shape with a row for each point.

    Args:
        table: Any table. A long one is left as it is.
        options: The user's choices. Naming a column that would go keeps the table as it is.
        stated: Those of L and T that the file's name or comments give.
    """
    asked = [str(name) for name in (*options.columns.values(), *options.where) if name]
    if any(column.usual for column in table.columns):
        return table
    if not table.has_header:
        return _transposed(table, options.raw) if all(map(str.isidentifier, asked)) else table
    table = _unmelted(table, asked)
    sizes = [c for c in table.columns if vocabulary.singularise(c.name) in vocabulary.SIZE]
    axis, patterns = "L", [_MARKED] if "L" in stated else [_MARKED, _APART, _ATTACHED]
    if sizes:
        axis, patterns = "T", [] if "T" in stated or sizes[0].recurs else [_FRACTION]
    placed = next((found for p in patterns if (found := _placed_columns(table, p))), {})
    quantities = list(dict.fromkeys(quantity for quantity, _ in placed.values()))
    if not placed or options.columns.get(axis, axis) != axis or options.block_sizes:
        return table
    if any(table.find(name) in placed for name in asked if name not in quantities):
        return table
    places = {place: column for column, place in placed.items()}
    if len(places) < len(placed):
        twice = next(column for column, place in placed.items() if places[place] is not column)
        raise table.error(f"{twice.title} and another column are the same {axis} and quantity")
    values = list(dict.fromkeys(value for _, value in places))
    long = [
        replace(c, cells=np.tile(c.cells, len(values)), name=strip_corner(c.name) or "T", path=())
        for c in table.columns
        if c not in placed and not c.is_plus_minus
    ]
    long += [_stack(table, [places.get((q, value)) for value in values], q) for q in quantities]
    long.append(Column(np.repeat(values, len(table)), axis))
    note = f"a wide table, with columns for {axis} = {listing(map(spell_number, values), most=20)}"
    return table.having(long, lines=np.tile(table.lines, len(values))).with_notes(note)


def _transposed(table: RawTable, raw: bool) -> RawTable:
    """Samples side by side in one line, or a line each for T, A and dA, perhaps after its name."""
    names = list(table[1].labels) if table[1].is_text and len(table) < _MOST_LABELS else []
    names = (
        names
        if "T" in map(vocabulary.suggest_role, names) and len(set(names)) == len(names)
        else []
    )
    columns = table.columns[1:] if names else table.columns
    is_few = len(table) == 1 if raw else 1 < len(table) < _WIDEST
    is_wide = len(columns) > 2 if names else is_few and len(columns) > _WIDEST
    if not is_wide or not all(column.is_numeric for column in columns):
        return table
    rows = np.array([table.require_numbers(column) for column in columns]).T
    if not names:
        steps = np.diff(rows[0])
        names = ["A"] if raw else ["T", "A", "dA"] if steps.all() else ["L", "T", "A", "dA"]
        if len(rows) > len(names) or not (raw or (steps >= 0).all() or (steps <= 0).all()):
            return table
    lines = np.repeat(table.lines[0], len(columns))
    table = table.having(map(Column, rows, names), lines=lines, has_header=True)
    return table.with_notes("its lines are read as columns")


def _unmelted(table: RawTable, asked: list[str]) -> RawTable:
    """Give labels like "mean" and "error", or "U" and "U_err", columns in place of rows."""
    for kind in (c for c in table.columns if c.cells.dtype == object and c.name not in asked):
        labels = list(dict.fromkeys(kind.labels)) if kind.is_text else []
        spelt = {form for label in labels for form in vocabulary.list_spellings(label)}
        errors = [
            n
            for n in labels
            if vocabulary.is_error_word(n) or vocabulary.list_error_owners(n) & spelt
        ]
        if not errors or table.error_owners or not 1 < len(labels) < _MOST_LABELS:
            continue
        first, *rest = parts = [table.take(kind.labels == label) for label in labels]
        if any(len(part) != len(first) for part in rest):
            continue
        others = [column for column in first.columns if column.number != kind.number]
        differ = [c for c in others if any((p[c.number].labels != c.labels).any() for p in rest)]
        measured = [column for column in differ if not column.is_counter]
        if len(measured) == 1:  # with more, the rows of each label may be in another order
            columns = [column for column in others if column not in differ]
            own = measured[0].name
            for label, part in zip(labels, parts, strict=True):
                name = label if own in ("A", "value") or own[:2] == "__" else f"{own}_{label}"
                columns.append(replace(part[measured[0].number], name=name, path=()))
            return first.having(columns).with_notes(f"a column for each label in {kind.title}")
    return table


def name_columns_by_sizes(table: RawTable, sizes: list[float]) -> RawTable:
    """Name the columns, if they can be T and a value, perhaps with an error, for each size."""
    first, *rest = (c for c in table.columns if not c.is_plus_minus and not c.is_empty)
    count = len(sizes)
    if table.has_header or first.recurs or len(rest) not in (count, 2 * count):
        return table
    # Errors stand after each value or after all of them: the smaller numbers are the errors.
    ways = [(rest[::2], rest[1::2]), (rest[:count], rest[count:])] if rest[count:] else [(rest, [])]
    values, errors = min(ways, key=lambda way: sum(np.abs(c.present).sum() for c in way[1]))
    columns = [replace(first, name="T")]
    for quantity, own in (("A", values), ("dA", errors)):
        columns += [replace(c, name=f"{quantity}_L{L:g}") for c, L in zip(own, sizes, strict=False)]
    return table.having(columns, has_header=True)


def join_array_files(tables: list[RawTable], options: ReadOptions) -> list[RawTable]:
    """Join files that hold one array each, such as temps_L8.npy, U_L8.npy and U_err_L8.npy.

    The words of a path name the array, and its numbers say which arrays belong together.
    """
    if options.raw or len(tables) < 2 or any(table.has_header for table in tables):
        return tables
    paths = [Path(table.source) for table in tables]
    shared = Path(*os.path.commonprefix([path.parent.parts for path in paths]))
    texts = [path.relative_to(shared).with_suffix("").as_posix() for path in paths]
    words = [re.findall(r"[^\W_]+", _PARAMETER.sub(" ", text)) for text in texts]
    common = set.intersection(*map(set, words))
    names = ["_".join(word for word in own if word not in common) or "A" for own in words]
    vectors = [n for n, t in zip(names, tables, strict=True) if 1 in (len(t), len(t.columns))]
    controls = vocabulary.CONTROL | vocabulary.LIKELY_CONTROL
    is_axis = (
        vocabulary.singularise(n) in controls or n == options.columns.get("T") for n in vectors
    )
    if not any(is_axis) or len(set(names)) < 2 or max(map(len, tables)) < 2:
        return tables
    groups: dict[str, dict[str, np.ndarray]] = {}
    for table, text, name in zip(tables, texts, names, strict=True):
        group = groups.setdefault("/".join(["", *_PARAMETER.findall(text)]), {})
        if name in group:
            raise table.error(f"another file holds the array {name!r} for the same parameters")
        group[name] = np.column_stack([table.require_numbers(c) for c in table.columns]).squeeze()
    joined = (
        from_mapping(named, str(shared / f"*{key.replace('/', '_')}{paths[0].suffix}"), options)
        for key, named in share_axes(groups, options).items()
    )
    return [table.with_notes("joined files that hold one array each") for table in joined]


def turn_vectors_into_rows(tables: list[RawTable], options: ReadOptions) -> list[RawTable]:
    """Read files that each hold one short vector, such as [mean, error], as one row each."""
    shapes = {(len(table), len(table.columns)) for table in tables}
    length, width = min(shapes)
    most = 2 if options.raw else MOST_QUANTITIES  # a few samples may differ in kind by chance
    if len(shapes) > 1 or width > 1 or length > most:
        return tables
    if not differ_in_kind(np.array([table[1].parsed.values for table in tables])):
        return tables
    return [
        table.having(
            (Column(table.require_numbers(table[1])[[at]]) for at in range(length)),
            lines=table.lines[:1],
            has_header=False,
        ).with_notes(f"its {length} numbers are read as one row")
        for table in tables
    ]


def differ_in_kind(values: np.ndarray) -> bool:
    """Say whether the columns of (points, k) are different quantities, and no repeats of one.

    They are if one is under half the first, or over twice it, at nine points in ten.
    """
    first, others = np.abs(values[:, :1]), np.abs(values[:, 1:])
    shares = np.maximum((2 * others < first).mean(0), (others > 2 * first).mean(0))
    return len(values) >= _FEWEST_POINTS and bool((shares >= 0.9).any())


def _placed_columns(table: RawTable, pattern: re.Pattern[str]) -> dict[Column, tuple[str, float]]:
    """The quantity and the L or T of each column whose name has one; empty if the table is long."""
    placed: dict[Column, tuple[str, float]] = {}
    for column in table.columns:
        name, before = column.name, table.get_neighbour(column, -1)
        is_error = vocabulary.is_error(name) and not re.search(r"(?<![.\d])\d", name)
        if before and before.is_plus_minus:
            before, is_error = table.get_neighbour(before, -1), is_error or not name
        if before and before in placed and is_error:
            placed[column] = f"{placed[before][0]}_err", placed[before][1]
        elif not column.is_minor and (matches := list(pattern.finditer(name))):
            match = matches[-1]
            rest = f"{name[: match.start()]} {name[match.end() :]}"
            quantity = "_".join(re.findall(r"[^\s_=,.:()\[\]]+", rest)) or "A"
            placed[column] = "dA" if quantity == "d" else quantity, parse_number(match[1])
    values = {value for _, value in placed.values()}
    # Names like m2 and m4 are moments, and run_1 and run_2 are repeats.
    if len(values) < 2 or (pattern in (_APART, _ATTACHED) and min(values) < 3):
        return {}
    return placed if len({quantity for quantity, _ in placed.values()}) < len(placed) else {}


def _stack(table: RawTable, columns: list[Column | None], name: str) -> Column:
    """One below the other, with empty cells for ``None``."""
    decimal = table[1].decimal
    parts = [column.cells if column else np.full(len(table), np.nan) for column in columns]
    if all(part.dtype.kind == "f" for part in parts):
        return Column(np.concatenate(parts), name)
    texts = (
        cell if isinstance(cell, str) else spell_number(cell).replace(".", decimal)
        for part in parts
        for cell in part
    )
    return Column(make_text_cells(texts), name, decimal=decimal)
