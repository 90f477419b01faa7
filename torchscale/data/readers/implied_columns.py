"""This module adds a column to each table for every parameter that stands outside its columns.

``paths`` finds such parameters in the names of files, ``comment_parameters`` in the comments, and
``row_blocks`` in the option ``block_sizes``. This module decides which of them gives the size.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from torchscale.data.readers import paths, vocabulary
from torchscale.data.readers.column import GIVEN, GUESSED, NAMED, Column, Stated, make_text_cells
from torchscale.data.readers.comment_parameters import (
    add_from_comments,
    find_in_comments,
    find_likely_size,
    find_listed_sizes,
)
from torchscale.data.readers.paths import SIZE_KEY, Parameters, parse_sides
from torchscale.data.readers.read_options import ROLES, ReadOptions
from torchscale.data.readers.reshaping import lengthen, name_columns_by_sizes
from torchscale.data.readers.row_blocks import count_blocks, state_block_sizes
from torchscale.data.readers.table import RawTable
from torchscale.data.readers.training_runs import find_size_in_name

GEOMETRIC_MEAN = "as the geometric mean of the sides that grow"


def add_parameters(
    tables: Sequence[RawTable], options: ReadOptions, in_paths: Sequence[Parameters] | None = None
) -> list[RawTable]:
    """Return the tables with a row for each point, and with a column for each stated parameter.

    Args:
        tables: The tables. What changes from one to the next decides what a number means.
        options: The user's choices.
        in_paths: The parameters in each table's path, if they were found among more sources.
    """
    tables = list(tables)
    if not in_paths:
        sources = [table.source for table in tables]
        in_paths = paths.find_path_parameters(sources, options.name_pattern)
    stated = [add_from_comments(*pair) for pair in zip(tables, in_paths, strict=True)]

    # Each of the following sources of a size overrules those before it.
    for table, parameters in zip(tables, stated, strict=True):
        if options.name_pattern is None and (count := find_size_in_name(table)):
            parameters[SIZE_KEY] = paths.state_constant("L", "the name", count, NAMED, is_size=True)
    if options.block_sizes:
        sizes = dict(enumerate(state_block_sizes(tables, options.block_sizes)))
    else:
        sizes = _guess_sizes_from_comments(tables, stated)
    for index, size in sizes.items():
        stated[index][SIZE_KEY] = size
    for index, (table, parameters) in enumerate(zip(tables, stated, strict=True)):
        if table.listed_size:
            parameters[SIZE_KEY] = paths.state_constant(
                "L", "the list of files", table.listed_size, GIVEN, is_size=True
            )
        elif not _has_size(parameters) and (listed := find_listed_sizes(table)):
            # A list of sizes in a comment belongs to the columns, or else to the blocks of rows.
            blocks = count_blocks(table)
            if blocks == 1:
                tables[index] = name_columns_by_sizes(table, listed)
            elif blocks == len(listed) and not any(column.is_whole for column in table.columns):
                (size,) = state_block_sizes([table], listed)
                parameters[SIZE_KEY] = size._replace(origin="the comments")

    stated = paths.mark_variation(stated)
    stated_sizes = [parameters[SIZE_KEY] for parameters in stated if SIZE_KEY in parameters]
    linear_sizes = compute_linear_sizes({text for size in stated_sizes for _, text in size.steps})
    completed = []
    for table, parameters in zip(tables, stated, strict=True):
        long_table = lengthen(table, options, _list_stated_roles(parameters))
        completed.append(_attach_columns(long_table, parameters, linear_sizes, options))
    return completed


def _guess_sizes_from_comments(
    tables: Sequence[RawTable], stated: Sequence[Parameters]
) -> dict[int, Stated]:
    """Take N or d in the comments for the size of each table that has no sure one, by its index.

    The result is empty unless all those tables have such a comment, and its value changes.
    """
    sizes = {}
    for index, (table, parameters) in enumerate(zip(tables, stated, strict=True)):
        if paths.get_size_certainty(parameters) == GUESSED:
            size = find_likely_size(table)
            if size is None:
                return {}
            sizes[index] = size
    texts = {text for size in sizes.values() for _, text in size.steps}
    return sizes if len(texts) > 1 else {}


def find_likely_controls(table: RawTable, differing: bool) -> list[Column]:
    """Find the likeliest candidates for T among a table's stated parameters.

    Only those count that differ among the sources, or, if ``differing`` is false, that do not.
    """
    ranks = {
        column: _rank_as_control(column)
        for column in table.parameters
        if column.stated.differs == differing
    }
    best = max(ranks.values(), default=0)
    return [column for column, rank in ranks.items() if rank == best and rank > 0]


def _rank_as_control(column: Column) -> int:
    """Rank a stated parameter as a candidate for T, from 5 for the best to 0 for none."""
    if not column.is_numeric or column.gives_h:
        return 0
    certainty, differs = column.stated.certainty, column.stated.differs
    is_control = column.stem in vocabulary.CONTROL
    if certainty == GIVEN and is_control:
        return 5
    if certainty == GIVEN and not column.is_whole:
        return 4
    is_setting = certainty >= NAMED and vocabulary.is_setting(column.name, column.is_whole)
    if is_setting and is_control:
        return 3 if differs or column.stem in vocabulary.TEMPERATURE else 2
    if differs and (is_setting or not column.is_whole):
        return 1
    return 0


def names_its_size(table: RawTable) -> bool:
    """Return whether the path or the comments call a size L, and it differs among the sources.

    A single size may only belong to a name like "up_to_L64".
    """
    return bool(table.size and table.size.stated.certainty > GUESSED and table.size.stated.differs)


def compute_linear_sizes(texts: Collection[str]) -> dict[str, float]:
    """Return the size L of each lattice such as "8x14": the geometric mean of its sides.

    Sides of 1 do not count, and nor do those that are the same in all lattices, like layers.
    """
    shapes = {text: parse_sides(text) for text in texts}
    distinct = set(shapes.values())
    fixed_axes = set()
    if len(distinct) > 1 and len(set(map(len, distinct))) == 1:
        sides_by_axis = zip(*distinct, strict=True)
        fixed_axes = {axis for axis, sides in enumerate(sides_by_axis) if len(set(sides)) == 1}
    sizes = {}
    for text, shape in shapes.items():
        growing = [side for axis, side in enumerate(shape) if axis not in fixed_axes and side != 1]
        if not growing:
            sizes[text] = 1.0
        elif len(set(growing)) == 1:
            sizes[text] = growing[0]  # a root would not give it exactly
        else:
            sizes[text] = math.prod(growing) ** (1 / len(growing))
    return sizes


def _list_stated_roles(parameters: Parameters) -> set[str]:
    """Return those of the roles L and T that some stated parameters clearly give."""
    roles = set()
    if _has_size(parameters):
        roles.add("L")
    if any(
        vocabulary.stem(stated.name) in vocabulary.TEMPERATURE for stated in parameters.values()
    ):
        roles.add("T")
    return roles


def _has_size(parameters: Parameters) -> bool:
    """Return whether a size is stated that is more than a guess, or differs among the sources."""
    size = parameters.get(SIZE_KEY)
    return size is not None and (size.differs or size.certainty > GUESSED)


def _attach_columns(
    table: RawTable, parameters: Parameters, linear_sizes: dict[str, float], options: ReadOptions
) -> RawTable:
    """Return the table with a column for each parameter, and for any other that is asked for."""
    parameters = parameters | _find_requested(table, parameters, options)
    # A column t may be the time, and so it does not hide a stated T.
    own_stems = {column.stem for column in table.columns if column.name != "t"}
    columns = list(table.every)
    for key, stated in parameters.items():
        is_also_column = table.has_header and vocabulary.stem(stated.name) in own_stems
        if key == SIZE_KEY:
            columns.append(_make_size_column(table, stated, linear_sizes))
        elif stated.certainty == GIVEN or not is_also_column:
            values = np.array([paths.parse_number(text) for _, text in stated.steps])
            columns.append(_make_column(table, stated, values))
    return table.with_columns(columns)


def _find_requested(table: RawTable, parameters: Parameters, options: ReadOptions) -> Parameters:
    """Look in the comments and the path for further names that the options use, such as Ly."""
    known = {*ROLES, *options.series, "file", "sheet"} - {
        "h"
    }  # h is a usual name of a parameter too
    known |= {stated.name for stated in parameters.values()}
    requested: Parameters = {}
    for name in sorted({*options.names, *options.where} - known):
        is_new = name.lower() not in map(str.lower, known)
        if name.isidentifier() and is_new and not table.find(name):
            in_comments = find_in_comments(table, is_wanted=name.__eq__)
            requested |= in_comments or paths.find_in_path(table.source, name)
    return requested


def _make_size_column(table: RawTable, size: Stated, linear_sizes: dict[str, float]) -> Column:
    """Make the column of a stated size. For unequal sides, its origin explains the mean."""
    texts = [text for _, text in size.steps]
    if oblong := [text for text in texts if len(set(parse_sides(text))) > 1]:
        example = f"{oblong[0]} is {linear_sizes[oblong[0]]:.4g}"
        size = size._replace(origin=f"{size.origin}, {GEOMETRIC_MEAN} ({example})")
    return _make_column(table, size, np.array([linear_sizes[text] for text in texts]))


def _make_column(table: RawTable, stated: Stated, values: np.ndarray) -> Column:
    """Make the column of a parameter from its values, each of which holds below its line."""
    lines, texts = zip(*stated.steps, strict=True)
    if np.isnan(values).any():  # the values are labels
        values = make_text_cells(texts)
    # A single value above or below all the rows holds for all of them.
    if len(lines) > 1 or table.lines.min() <= lines[0] <= table.lines.max():
        step = np.searchsorted(lines, table.lines) - 1
        values = np.append(values, math.nan)[step]  # rows above the first step get -1, and so NaN
        if step.min() < 0:
            stated = stated._replace(
                fault=f"no comment such as '# {stated.name} = {texts[0]}' stands above the "
                f"rows from {table.unit} {table.lines[0]} on"
            )
    return Column(np.broadcast_to(values, len(table)), stated.name, stated=stated)
