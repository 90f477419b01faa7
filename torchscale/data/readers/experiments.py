"""This module keeps different experiments from being merged into one.

One rule holds within and across files. Anything that labels rows may tell experiments apart: an
unused column, a parameter of the path, or the file. A setting does so once it has two values that
do not just follow from L or T. Any other label does so if its groups of rows disagree.
"""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.column import GIVEN, NAMED, Column, pick_evenly
from torchscale.data.readers.curve_agreement import describe_disagreement
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.file_labels import list_stated_values
from torchscale.data.readers.matching_roles import list_names
from torchscale.data.readers.paths import mask_numbers, mask_own_values, split_source
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.role_h import offer_either_as_h, split_into_scans
from torchscale.data.readers.training_runs import mask_size_in_name
from torchscale.data.rows import LABELS, Values, number_parts, number_rows, take_rows
from torchscale.errors import list_briefly

_MOST_GROUPS = 50  # a column with more values is taken for a measured one
_MERGE = advice.suggest_columns("set=none", "to merge them all the same")
_JOINTLY = {
    "set": "to fit them jointly, as observables with one critical point",
    "system": "to fit them jointly, as systems that each have their own",
}


class _Label(NamedTuple):
    """A _Label is a column without a role, followed through all tables.

    Attributes:
        extract: The first table that has the column.
        column: The column in that table.
        names: Its distinct values as text. "" stands for a missing value or a missing column.
        group: For each row of the joined tables, its index into ``names``.
    """

    extract: Extract
    column: Column
    names: list[str]
    group: np.ndarray


def check_one_experiment(extracts: Sequence[Extract], values: Values, options: ReadOptions) -> None:
    """Refuse rows of one observable that come from different experiments.

    Args:
        extracts: The chosen rows of each table.
        values: Their joined columns, with ``set`` and ``system`` if they hold several.
        options: The user's choices. ``set=none`` merges anything.
    """
    if options.rules_out("set"):
        return
    is_labelled = any(role in values for role in LABELS)
    values = split_into_scans(values)
    parts = number_parts(values)
    rows_by_part = [
        np.flatnonzero(parts == part) for part in range(min(parts.max() + 1, _MOST_GROUPS))
    ]
    has_several_tables = len(extracts) > 1
    # Labels of text are tried before numbers.
    for label in sorted(_list_labels(extracts), key=lambda label: label.column.is_numeric):
        for rows in rows_by_part:
            if _tells_apart(label, rows, values):
                may_be_h = "h" not in options.columns
                raise _make_mixed_rows_error(label, rows, has_several_tables, may_be_h)
    if has_several_tables and not options.by_file:
        _check_files(extracts, values, rows_by_part, is_labelled)


def is_declared(column: Column) -> bool:
    """Return whether the source or the user says that a column is a setting."""
    return (column.is_setting or column.stated.certainty == GIVEN) and not column.is_bookkeeping


def is_named_setting(column: Column, values: Sequence[str]) -> bool:
    """Return whether a column with these values is named as a setting."""
    are_whole = all(value.isdecimal() for value in values if value)
    return column.stated.certainty >= NAMED and vocabulary.is_setting(column.name, are_whole)


def _list_labels(extracts: Sequence[Extract]) -> list[_Label]:
    """List the unused columns that may label rows, matched across tables by name or number."""
    columns_by_name: dict[str, dict[Extract, Column]] = defaultdict(dict)
    for extract in extracts:
        for column in extract.layout.unused(extract.table):
            columns_by_name[column.name or str(column.number)].setdefault(extract, column)
    labels = (_collect_label(extracts, columns) for columns in columns_by_name.values())
    return [label for label in labels if label is not None]


def _collect_label(extracts: Sequence[Extract], columns: dict[Extract, Column]) -> _Label | None:
    """Make a label of one column, or return ``None`` if it has as many values as a measured one.

    ``columns`` holds the column of each table that has it.
    """
    owner, first = next(iter(columns.items()))
    most = np.inf if is_declared(first) else _MOST_GROUPS
    index_of: dict[str, int] = {}
    groups = []
    for extract in extracts:
        column = columns.get(extract) or Column(np.full(len(extract.table), np.nan))
        if len(np.unique(pick_evenly(column.cells, 1000))) > most:
            return None
        _, first_rows, inverse = np.unique(column.cells, return_index=True, return_inverse=True)
        texts = column.take(first_rows).labels
        for text in texts[np.argsort(first_rows)]:
            index_of.setdefault(text, len(index_of))
        groups.append(np.array([index_of[text] for text in texts])[inverse])
        if len(index_of) > most:
            return None
    return _Label(owner, first, list(index_of), np.concatenate(groups))


def _tells_apart(label: _Label, rows: np.ndarray, values: Values) -> bool:
    """Return whether a label divides these rows, which are one part, into several experiments."""
    column = label.column
    declared, named = is_declared(column), is_named_setting(column, label.names)
    if not declared and "" in label.names:
        rows = rows[label.group[rows] != label.names.index("")]
    if not len(rows):
        return False
    # Each row gets four numbers: that of its label's value (its group), of its size, of its curve,
    # which is a size within a group, and of its point (L, T).
    group = number_rows(label.group[rows])
    if not group.any():
        return False
    part: Values = {role: values[role][rows] for role in ("L", "T", "A", "dA") if role in values}
    size = number_rows(part["L"])
    curve = number_rows(group, size)
    group_count, size_count, curve_count = group.max() + 1, size.max() + 1, curve.max() + 1
    if group_count == size_count == curve_count:
        return False  # the label is another way to say L
    point = number_rows(size, part["T"])
    distinct_rows = np.unique(number_rows(group, point), return_index=True)[
        1
    ]  # one for each group and point
    splits_points = len(distinct_rows) > point.max() + 1
    points_in_curve = np.bincount(curve[distinct_rows])[curve[distinct_rows]]
    longest_curve = np.zeros(group_count, int)
    np.maximum.at(longest_curve, group[distinct_rows], points_in_curve)

    is_text = not column.is_numeric
    # Among raw samples, another measured column can split the rows in any way.
    may_be_measured = not ("dA" in part or is_text or column.stated.origin)
    if declared or (named and not may_be_measured):
        if curve_count == size_count:  # each size has one value, as the rounds of a code may
            sizes_in_group = np.bincount(group[np.unique(curve, return_index=True)[1]])
            return bool(sizes_in_group.min() > 1 or (is_text and declared))
        holds_curves = longest_curve.max() > 1 if declared else longest_curve.min() > 1
        has_several_points = len(distinct_rows) > group_count
        is_shared = (declared or is_text or column.stated.origin) and has_several_points
        if holds_curves or (splits_points and is_shared):
            return True

    rows_in_group = np.sort(np.bincount(group))
    # A group of under three rows can show nothing, and two groups are needed.
    if group_count > _MOST_GROUPS or rows_in_group[-2] < 3:
        return False
    if may_be_measured and curve_count < group_count * size_count:
        return False
    # Values that were set stand in equal numbers, and measured ones do not.
    if may_be_measured and named and rows_in_group[0] == rows_in_group[-1]:
        return True
    groups = [take_rows(part, group == number) for number in range(group_count)]
    return bool(describe_disagreement(groups))


def _make_mixed_rows_error(
    label: _Label, rows: np.ndarray, has_several_tables: bool, may_be_h: bool
) -> advice.UnclearError:
    """Make the error for rows that a label tells apart, with the ways to choose or to join them."""
    table = label.extract.table
    handle = table.spell_column(label.column)
    names = [label.names[code] for code in np.unique(label.group[rows])]
    choices = [advice.suggest_where(handle, name) for name in names[:8]]
    as_h = offer_either_as_h(label.extract, label.column) if may_be_h else []
    sources = f"{table.source} and others" if has_several_tables else table.source
    return advice.UnclearError(
        f"{sources}: the rows are not one experiment: "
        f"{label.column.title} is {list_briefly((name or 'absent' for name in names), 20)}",
        [*as_h, *choices, *_offer_joint_fits(handle), _MERGE],
    )


def _offer_joint_fits(handle: str) -> list[advice.Choice]:
    """Offer a column, or "file", as the label of the sets and as that of the systems."""
    return [advice.suggest_columns(f"{role}={handle}", effect) for role, effect in _JOINTLY.items()]


def _check_files(
    extracts: Sequence[Extract], values: Values, rows_by_part: list[np.ndarray], is_labelled: bool
) -> None:
    """Refuse files that hold different observables or experiments.

    Files belong together if their paths differ only in L and T, or else if their curves agree.
    Unless the rows are labelled with a set or a system, the names of the files and of their
    columns must not show a difference either.
    """
    paths = [Path(extract.table.source).parts for extract in extracts]
    shared_folders = len(os.path.commonprefix([path[:-1] for path in paths]))
    names = ["/".join(path[shared_folders:]) for path in paths]
    patterns = mask_own_values(names, list(map(list_stated_values, extracts)))
    index_of = {pattern: index for index, pattern in enumerate(dict.fromkeys(patterns))}
    lengths = [len(extract.table) for extract in extracts]
    group = np.repeat([index_of[pattern] for pattern in patterns], lengths)
    cause = "" if is_labelled else _explain_different_names(extracts)
    if not cause and len(index_of) > 1:
        cause = _compare_groups(values, rows_by_part, group)
    if not cause:
        return
    choices = []
    for file, sheet in map(split_source, list(index_of)[:8]):
        if sheet and ".xls" in file:
            choices.append(advice.suggest_where("sheet", sheet))
        else:
            choices.append(advice.suggest_where("file", file))
    raise advice.UnclearError(
        f"{list_briefly(index_of)} seem to hold different observables or experiments: {cause}",
        [*choices, *_offer_joint_fits("file"), _MERGE],
    )


def _compare_groups(values: Values, rows_by_part: list[np.ndarray], group: np.ndarray) -> str:
    """Say how the groups of rows disagree within some part, or return "" if they do in none."""
    for rows in rows_by_part:
        ordered = rows[np.argsort(group[rows], kind="stable")]
        starts = np.unique(group[ordered], return_index=True)[1]
        groups = [take_rows(values, of_group) for of_group in np.split(ordered, starts[1:])]
        if cause := describe_disagreement(groups):
            return cause
    return ""


def _explain_different_names(extracts: Sequence[Extract]) -> str:
    """Say what in the names of files or columns shows different observables, or return ""."""
    if len(list_names(extracts, "A")) > 1:
        return "their columns for A have different names"
    names = (
        mask_size_in_name(extract.table)
        for extract in extracts
        if list_stated_values(extract) and not extract.table.listed_size
    )
    # A random identifier goes first, since its letters differ from file to file.
    forms = (mask_numbers(re.sub(r"[0-9a-f-]{12,}", "", name)) for name in names)
    kinds = {re.sub(r"[\W_]", "", form).casefold() for form in forms}
    return "their names differ by more than numbers" if len(kinds) > 1 else ""
