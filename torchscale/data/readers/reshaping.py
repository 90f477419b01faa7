"""This module gives a row for each point to tables that have another shape.

A *long* table has that shape already. A *wide* one has a column for each size or each T. Others are
transposed, have a row for a value and another for its error, or are spread over files that hold
one array each.
"""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.cells import spell_number
from torchscale.data.readers.column import Column, make_text_cells
from torchscale.data.readers.formats.arrays import from_mapping
from torchscale.data.readers.formats.groups import share_axes
from torchscale.data.readers.formats.header_names import strip_corner
from torchscale.data.readers.paths import parse_number
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable
from torchscale.errors import list_briefly

# These find the L or the T in the name of a wide table's column: a size that is marked as one
# (U_L8), that stands apart (U_8) or that is attached (U8), or a fraction (U_2.27).
_MARKED = re.compile(r"(?:L|(?<![A-Za-z])(?:[lNd]|[Ss]ize))\s*[=_ ]?\s*(\d+(?:\.\d+)?)")
_APART = re.compile(r"(?<![^\W_])(\d+(?:\.0+)?)(?: ?[x×] ?\1)*(?![^\W_])")
_FRACTION = re.compile(r"(?:(?<![^\W_])[^\W\d_]+ ?= ?|(?<![^\W_]))(-?\d+[.,]\d+)(?![^\W_])")
_ATTACHED = re.compile(r"(?<=[^\W\d_])(\d+)$")
# In the name of an array's file, this finds L16, p=0.05, h0.1 or a bare number, but not m2.
_PARAMETER = re.compile(
    r"(?<![^\W_])(?:(?:[LNd]|size)_?[\dx]*\d|[^\W\d_]+=-?[\d.]*\d|[^\W\d_]*\d+\.\d+|\d+)(?![^\W_])"
)
_WIDEST = 5  # a long table without a header has at most the columns set, L, T, A and dA
_MOST_LABELS = 50
Places = dict[Column, tuple[str, float]]  # the quantity and the L or T of a wide table's columns
MOST_QUANTITIES = 5  # a longer vector for one point holds samples, and not different quantities
_FEWEST_POINTS = 6  # fewer points cannot show that quantities differ in kind


def lengthen(table: RawTable, options: ReadOptions, stated: Collection[str]) -> RawTable:
    """Reshape a table so that it has a row for each point.

    Args:
        table: Any table. A long one is left as it is.
        options: The user's choices. Naming a column that would go keeps the table as it is.
        stated: Those of the roles L and T that the file's name or comments give.
    """
    asked = [str(name) for name in (*options.columns.values(), *options.where) if name]
    if any(column.usual for column in table.columns):
        return table
    if not table.has_header:
        return _transpose(table, options.raw) if all(map(str.isidentifier, asked)) else table
    table = _turn_labels_into_columns(table, asked)
    axis, placed = _find_wide_axis(table, stated)
    if not placed or options.columns.get(axis, axis) != axis or options.block_sizes:
        return table
    quantities = {quantity for quantity, _ in placed.values()}
    if any(table.find(name) in placed for name in asked if name not in quantities):
        return table
    return _stack_wide_table(table, axis, placed)


def _find_wide_axis(table: RawTable, stated: Collection[str]) -> tuple[str, Places]:
    """Return the role, L or T, that the names of the columns may hold, and the place of each."""
    sizes = [c for c in table.columns if vocabulary.singularise(c.name) in vocabulary.SIZE]
    if sizes:
        axis = "T"
        patterns = [] if "T" in stated or sizes[0].recurs else [_FRACTION]
    else:
        axis = "L"
        patterns = [_MARKED] if "L" in stated else [_MARKED, _APART, _ATTACHED]
    for pattern in patterns:
        if placed := _place_columns(table, pattern):
            return axis, placed
    return axis, {}


def _stack_wide_table(table: RawTable, axis: str, placed: Places) -> RawTable:
    """Stack the columns of each quantity, repeat the others, and add a column for the axis."""
    column_at = {place: column for column, place in placed.items()}
    for column, place in placed.items():
        if column_at[place] is not column:
            raise table.make_error(
                f"{column.title} and another column are the same {axis} and quantity"
            )
    quantities = dict.fromkeys(quantity for quantity, _ in column_at)
    values = list(dict.fromkeys(value for _, value in column_at))
    columns = []
    for column in table.columns:
        if column not in placed and not column.is_plus_minus:
            cells, name = np.tile(column.cells, len(values)), strip_corner(column.name) or "T"
            columns.append(replace(column, cells=cells, name=name, path=()))
    for quantity in quantities:
        of_quantity = [column_at.get((quantity, value)) for value in values]
        columns.append(_stack_columns(table, of_quantity, quantity))
    columns.append(Column(np.repeat(values, len(table)), axis))
    listed = list_briefly(map(spell_number, values), most=20)
    note = f"a wide table, with columns for {axis} = {listed}"
    return table.with_columns(columns, lines=np.tile(table.lines, len(values))).with_notes(note)


def _transpose(table: RawTable, raw: bool) -> RawTable:
    """Turn the lines of a table without a header into columns, if they seem to be meant so.

    That is the case for ``raw`` samples side by side in one line, and for a line each for T, A and
    dA, which may begin with its name.
    """
    names = _find_line_names(table)
    if names:
        columns = table.columns[1:]
        is_wide = len(columns) > 2
    else:
        columns = table.columns
        has_few_lines = len(table) == 1 if raw else 1 < len(table) < _WIDEST
        is_wide = has_few_lines and len(columns) > _WIDEST
    if not is_wide or not all(column.is_numeric for column in columns):
        return table
    rows = np.array([table.require_numbers(column) for column in columns]).T
    if not names:
        steps = np.diff(rows[0])
        if raw:
            names = ["A"]
        elif steps.all():
            names = ["T", "A", "dA"]
        else:  # a first line that repeats its values holds the sizes
            names = ["L", "T", "A", "dA"]
        is_sorted = (steps >= 0).all() or (steps <= 0).all()
        if len(rows) > len(names) or not (raw or is_sorted):
            return table
    lines = np.repeat(table.lines[0], len(columns))
    table = table.with_columns(map(Column, rows, names), lines=lines, has_header=True)
    return table.with_notes("its lines are read as columns")


def _find_line_names(table: RawTable) -> list[str]:
    """Return the words that begin the lines, if they are distinct and one of them names a T."""
    if not table[1].is_text or len(table) >= _MOST_LABELS:
        return []
    names = list(table[1].labels)
    has_control = "T" in map(vocabulary.suggest_role, names)
    return names if has_control and len(set(names)) == len(names) else []


def _turn_labels_into_columns(table: RawTable, asked: list[str]) -> RawTable:
    """Give labels like "mean" and "error", or "U" and "U_err", columns in place of rows.

    A column of labels whose name the user ``asked`` for is left as it is.
    """
    for label_column in table.columns:
        if (
            label_column.name in asked
            or label_column.cells.dtype != object
            or not label_column.is_text
        ):
            continue
        labels = list(dict.fromkeys(label_column.labels))
        if not 1 < len(labels) < _MOST_LABELS or not _include_error(labels) or table.error_owners:
            continue
        groups = [table.take(label_column.labels == label) for label in labels]
        first, *rest = groups
        if any(len(group) != len(first) for group in rest):
            continue
        others = [column for column in first.columns if column.number != label_column.number]
        differing = [
            column
            for column in others
            if any((group[column.number].labels != column.labels).any() for group in rest)
        ]
        measured = [column for column in differing if not column.is_counter]
        if len(measured) != 1:  # with more, the rows of each label may be in another order
            continue
        (value,) = measured
        is_nameless = value.name in ("A", "value") or value.name.startswith("__")
        columns = [column for column in others if column not in differing]
        for label, group in zip(labels, groups, strict=True):
            name = label if is_nameless else f"{value.name}_{label}"
            columns.append(replace(group[value.number], name=name, path=()))
        return first.with_columns(columns).with_notes(
            f"a column for each label in {label_column.title}"
        )
    return table


def _include_error(labels: list[str]) -> bool:
    """Return whether some label is a word for an error, or names the error of another label."""
    spellings = {form for label in labels for form in vocabulary.list_spellings(label)}
    return any(
        vocabulary.is_error_word(label) or vocabulary.list_error_owners(label) & spellings
        for label in labels
    )


def name_columns_by_sizes(table: RawTable, sizes: list[float]) -> RawTable:
    """Name the columns, if they can be T and a value, perhaps with an error, for each size."""
    first, *rest = (c for c in table.columns if not c.is_plus_minus and not c.is_empty)
    count = len(sizes)
    if table.has_header or first.recurs or len(rest) not in (count, 2 * count):
        return table
    errors: list[Column]
    if len(rest) == count:
        values, errors = rest, []
    else:
        # Errors stand after each value or after all of them: the smaller numbers are the errors.
        orders = [(rest[::2], rest[1::2]), (rest[:count], rest[count:])]
        values, errors = min(
            orders, key=lambda order: sum(np.abs(c.present).sum() for c in order[1])
        )
    columns = [replace(first, name="T")]
    for quantity, of_quantity in (("A", values), ("dA", errors)):
        for column, L in zip(of_quantity, sizes, strict=False):
            columns.append(replace(column, name=f"{quantity}_L{L:g}"))
    return table.with_columns(columns, has_header=True)


def join_array_files(tables: list[RawTable], options: ReadOptions) -> list[RawTable]:
    """Join files that hold one array each, such as temps_L8.npy, U_L8.npy and U_err_L8.npy.

    The words of a path name the array, and its numbers say which arrays belong together.
    """
    if options.raw or len(tables) < 2 or any(table.has_header for table in tables):
        return tables
    paths = [Path(table.source) for table in tables]
    folder = Path(*os.path.commonprefix([path.parent.parts for path in paths]))
    texts = [path.relative_to(folder).with_suffix("").as_posix() for path in paths]
    words_by_file = [re.findall(r"[^\W_]+", _PARAMETER.sub(" ", text)) for text in texts]
    common = set.intersection(*map(set, words_by_file))
    names = [
        "_".join(word for word in words if word not in common) or "A" for words in words_by_file
    ]

    def holds_control(table: RawTable, name: str) -> bool:
        is_vector = len(table) == 1 or len(table.columns) == 1
        is_usual = vocabulary.singularise(name) in vocabulary.CONTROL | vocabulary.LIKELY_CONTROL
        return is_vector and (is_usual or name == options.columns.get("T"))

    if (
        not any(map(holds_control, tables, names))
        or len(set(names)) < 2
        or max(map(len, tables)) < 2
    ):
        return tables
    groups: dict[str, dict[str, np.ndarray]] = {}
    for table, text, name in zip(tables, texts, names, strict=True):
        group = groups.setdefault("/".join(["", *_PARAMETER.findall(text)]), {})
        if name in group:
            raise table.make_error(f"another file holds the array {name!r} for the same parameters")
        group[name] = np.column_stack([table.require_numbers(c) for c in table.columns]).squeeze()
    joined = []
    for key, arrays in share_axes(groups, options).items():
        source = folder / f"*{key.replace('/', '_')}{paths[0].suffix}"
        table = from_mapping(arrays, str(source), options)
        joined.append(table.with_notes("joined files that hold one array each"))
    return joined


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
        table.with_columns(
            (Column(table.require_numbers(table[1])[[index]]) for index in range(length)),
            lines=table.lines[:1],
            has_header=False,
        ).with_notes(f"its {length} numbers are read as one row")
        for table in tables
    ]


def differ_in_kind(values: np.ndarray) -> bool:
    """Return whether the columns of a (points, k) array are different quantities, and no repeats.

    They are if one is under half the first, or over twice it, at nine points in ten.
    """
    first, others = np.abs(values[:, :1]), np.abs(values[:, 1:])
    shares = np.maximum((2 * others < first).mean(0), (others > 2 * first).mean(0))
    return len(values) >= _FEWEST_POINTS and bool((shares >= 0.9).any())


def _place_columns(table: RawTable, pattern: re.Pattern[str]) -> Places:
    """Find the quantity and the L or T of each column in whose name a pattern finds a number.

    An error without a number belongs to the column before it. The result is empty if the table
    is long.
    """
    placed: Places = {}
    for column in table.columns:
        name, before = column.name, table.get_neighbour(column, -1)
        is_error = vocabulary.is_error(name) and not re.search(r"(?<![.\d])\d", name)
        if before and before.is_plus_minus:
            before = table.get_neighbour(before, -1)
            is_error = is_error or not name
        if before and before in placed and is_error:
            quantity, value = placed[before]
            placed[column] = (f"{quantity}_err", value)
        elif not column.is_minor and (matches := list(pattern.finditer(name))):
            match = matches[-1]
            rest = f"{name[: match.start()]} {name[match.end() :]}"
            quantity = "_".join(re.findall(r"[^\s_=,.:()\[\]]+", rest)) or "A"
            if quantity == "d":
                quantity = "dA"
            placed[column] = (quantity, parse_number(match[1]))
    values = {value for _, value in placed.values()}
    # Names like m2 and m4 are moments, and run_1 and run_2 are repeats.
    if len(values) < 2 or (pattern in (_APART, _ATTACHED) and min(values) < 3):
        return {}
    quantities = {quantity for quantity, _ in placed.values()}
    return placed if len(quantities) < len(placed) else {}


def _stack_columns(table: RawTable, columns: list[Column | None], name: str) -> Column:
    """Put columns one below the other, with missing values where one is ``None``."""
    decimal = table[1].decimal
    pieces = [column.cells if column else np.full(len(table), np.nan) for column in columns]
    if all(piece.dtype.kind == "f" for piece in pieces):
        return Column(np.concatenate(pieces), name)
    texts = (
        cell if isinstance(cell, str) else spell_number(cell).replace(".", decimal)
        for piece in pieces
        for cell in piece
    )
    return Column(make_text_cells(texts), name, decimal=decimal)
