"""Keeping different experiments from being merged into one.

One rule holds within and across files. Anything that labels rows may tell experiments apart: an
unused column, a parameter of the path, the file. A setting does so once it has two values that
do not just follow from L or T. Any other label does so if its groups of rows disagree.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchscale.data.curves import describe_disagreement
from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.extract import Assignment, Extract
from torchscale.data.readers.paths import mask_numbers, mask_own_values, split_path, split_source
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.role_h import offer_either_as_h, split_into_scans
from torchscale.data.readers.table import GIVEN, NAMED, Column, Decision, make_text_cells, spread
from torchscale.data.readers.training_runs import mask_size_in_name
from torchscale.data.rows import LABELS, Values, codes, number_parts, take_rows
from torchscale.errors import InputError, listing

_MOST_GROUPS = 50
_MERGE = advice.suggest_columns("set=none", "to merge them all the same")
_JOINTLY = {
    "set": "to fit them jointly, as observables with one critical point",
    "system": "to fit them jointly, as systems that each have their own",
}


class _Label(NamedTuple):
    """A column across all tables: where it first is, its values, and each row's; "" for none."""

    part: Extract
    column: Column
    names: list[str]
    group: np.ndarray


def join_error_files(parts: list[Extract], options: ReadOptions) -> list[Extract]:
    """Take a file like U_err_L8.dat as the errors of U_L8.dat, if both hold the same points."""
    has_roles = any({"dA", "set"} & {*part.values, *options.columns} for part in parts)
    if has_roles or not options.needs_errors or not all(len(part.table) for part in parts):
        return parts
    at_points = defaultdict(list)
    for part, label in zip(parts, label_by_path(parts), strict=True):
        points = tuple(part.values[role].tobytes() for role in "LTh" if role in part.values)
        at_points[points].append((label, part))
    joined = {part: part for part in parts}
    for found in at_points.values():
        for label, errors in found:
            names, is_bare = vocabulary.list_error_owners(label), vocabulary.is_error_word(label)
            others = [(n, p) for n, p in found if p is not errors] if names or is_bare else []
            owners = [p for n, p in others if is_bare or names & vocabulary.list_spellings(n)]
            if len(owners) == 1 and owners[0] in joined and errors.values["A"].min() >= 0:
                role = Assignment(Decision("", "it is named so"), "", f"from the file {label!r}")
                layout = owners[0].layout._replace(roles=owners[0].layout.roles | {"dA": role})
                values = owners[0].values | {"dA": joined.pop(errors).values["A"]}
                joined[owners[0]] = replace(owners[0], layout=layout, values=values)
    return list(joined.values())


def check_alike(parts: Sequence[Extract], options: ReadOptions) -> list[str]:
    """Refuse files that differ in their roles or in what T is. A note says if there is no T."""
    for role, what in (("dA", "errors"), ("set", "a set column"), ("system", "systems")):
        sources = {role in part.values: part.table.source for part in reversed(parts)}
        if len(sources) > 1:
            raise advice.UnclearError(
                f"{sources[True]} has {what}, but {sources[False]} has none",
                [
                    advice.suggest_columns(
                        f"{role}=none", "to ignore them, unless all files can have them"
                    )
                ],
                "Give them to all files",
            )
    notes = _compare_names(parts)
    if not (lacking := [part for part in parts if "T" not in part.layout.roles]):
        return notes
    if "T" not in options.columns:
        _check_no_scan(parts, lacking, options)
    if "h" in parts[0].values:
        return [*notes, "there is no T, so all rows are taken to be at the critical point"]
    return [*notes, "there is no T, so it is taken as 0: A is read against L alone"]


def _compare_names(parts: Sequence[Extract]) -> list[str]:
    """Refuse two names for the T of one system. A note says if the systems name A differently."""
    controls: dict[str, dict[str, str]] = defaultdict(dict)
    for part in parts:
        if (T := part.layout.roles.get("T")) and T.name:
            for system in set(part.values.get("system", [""])):
                controls[system][_control(T.name)] = f"{T.name!r} in {part.table.source}"
    for named in controls.values():
        if len(named) > 1:
            raise InputError(
                f"the files name T differently: {listing(named.values())}. Use one name and one "
                "variable, or give --columns system=file if they are different models"
            )
    names = list_names(parts, "A")
    if "system" in parts[0].values and "set" not in parts[0].values and len(names) > 1:
        return [
            f"{listing(names)} are taken as one observable, so the systems share its c2; if they "
            "are different quantities, give --separate c2"
        ]
    return []


def list_names(parts: Sequence[Extract], role: str) -> list[str]:
    """List the different names that the tables' headers give a role."""
    names = (part.layout.name(role) for part in parts if part.table.has_header)
    return list({vocabulary.stem(name): name for name in names}.values())


def _control(name: str) -> str:
    word = vocabulary.singularise(name)
    return "t" if word.startswith("temp") else word.replace("β", "beta")


def _check_no_scan(parts: Sequence[Extract], lacking: list[Extract], options: ReadOptions) -> None:
    """Accept tables without T only if nothing in them can be a scan."""
    table = lacking[0].table
    left = [c for c in lacking[0].layout.unused(table) if not c.is_minor]
    left = [c for c in left if (c.stated.differs if c.stated.origin else c.varies)]
    left = [c for c in left if not (c in table.error_owners or c.is_bookkeeping or c.is_counter)]
    left = [column for column in left if column.recurs or not options.raw]
    keys = (
        zip(*(p.values[k] for k in ("L", "h", *LABELS) if k in p.values), strict=True)
        for p in parts
    )
    every = [key for own in keys for key in (set(own) if options.raw else own)]
    is_alone = len(set(every)) == len(every) or options.by_file
    if len(lacking) < len(parts) or not is_alone or (options.raw and left):
        # A step or a time is the T of a law in time.
        clocks = [c for c in lacking[0].layout.unused(table) if c.stem in vocabulary.CLOCK]
        left += [column for column in clocks if column not in left and not options.raw]
        choices = [advice.suggest_columns(f"T={table.handle(column)}") for column in left[:8]]
        raise advice.UnclearError(
            f"{table.source}: found no column for T; {table.contents()}",
            [*choices, advice.suggest_columns("T=none", "if all rows are at one T")],
            advice.NO_CONTROL,
        )


def check_one_experiment(parts: Sequence[Extract], values: Values, options: ReadOptions) -> None:
    """Refuse rows of one observable that come from different experiments.

    Args:
        parts: The tables.
        values: Their joined columns, with ``set`` and ``system`` if they hold several.
        options: The user's choices. ``set=none`` merges anything.
    """
    if options.columns.get("set", "") is None:
        return
    is_labelled, values = bool(values.keys() & set(LABELS)), split_into_scans(values)
    sets = number_parts(values)
    members = [np.flatnonzero(sets == code) for code in range(min(sets.max() + 1, _MOST_GROUPS))]
    for label in sorted(_labels(parts), key=lambda label: label.column.is_numeric):
        for rows in members:
            if _tells_apart(label, rows, values):
                raise _mixed_rows(label, rows, len(parts) > 1, "h" not in options.columns)
    if len(parts) > 1 and not options.by_file:
        _check_files(parts, values, members, is_labelled)


def is_declared(column: Column) -> bool:
    """Whether the source or the user says that a column is a setting."""
    return (column.is_setting or column.stated.certainty == GIVEN) and not column.is_bookkeeping


def is_named_setting(column: Column, values: Sequence[str]) -> bool:
    """Whether a column with these values is named as a setting."""
    are_whole = all(value.isdecimal() for value in values if value)
    return column.stated.certainty >= NAMED and vocabulary.is_setting(column.name, are_whole)


def _labels(parts: Sequence[Extract]) -> Iterator[_Label]:
    places: dict[str, dict[Extract, Column]] = defaultdict(dict)
    for part in parts:
        for column in part.layout.unused(part.table):
            places[column.name or str(column.number)].setdefault(part, column)
    return filter(None, (_label(parts, columns) for columns in places.values()))


def _label(parts: Sequence[Extract], columns: dict[Extract, Column]) -> _Label | None:
    """The label, unless the column has so many values that it is a measured one."""
    owner, first = next(iter(columns.items()))
    most = np.inf if is_declared(first) else _MOST_GROUPS
    known: dict[str, int] = {}
    groups = []
    for part in parts:
        column = columns.get(part) or Column(np.full(len(part.table), np.nan))
        if len(np.unique(spread(column.cells, 1000))) > most:
            return None
        _, rows, inverse = np.unique(column.cells, return_index=True, return_inverse=True)
        texts = column.take(rows).labels
        for text in texts[np.argsort(rows)]:
            known.setdefault(text, len(known))
        groups.append(np.array([known[text] for text in texts])[inverse])
        if len(known) > most:
            return None
    return _Label(owner, first, list(known), np.concatenate(groups))


def _tells_apart(label: _Label, rows: np.ndarray, values: Values) -> bool:
    column = label.column
    declared, named = is_declared(column), is_named_setting(column, label.names)
    if not declared and "" in label.names:
        rows = rows[label.group[rows] != label.names.index("")]
    if not len(rows) or not (group := codes(label.group[rows])).any():
        return False
    own: Values = {role: values[role][rows] for role in ("L", "T", "A", "dA") if role in values}
    size, is_text = codes(own["L"]), not column.is_numeric
    curve = codes(group, size)
    groups, sizes, curves = group.max() + 1, size.max() + 1, curve.max() + 1
    if groups == sizes == curves:
        return False  # another way to say L
    point = codes(size, own["T"])
    pairs = np.unique(codes(group, point), return_index=True)[1]
    splits = len(pairs) > point.max() + 1
    longest = np.zeros(groups, int)
    np.maximum.at(longest, group[pairs], np.bincount(curve[pairs])[curve[pairs]])
    # Among raw samples, another measured column can split the rows in any way.
    is_measured = not ("dA" in own or is_text or column.stated.origin)
    if declared or (named and not is_measured):
        sizes_of = np.bincount(group[np.unique(curve, return_index=True)[1]])
        if curves == sizes:  # each size has one value, as the rounds of a code may
            return bool(sizes_of.min() > 1 or (is_text and declared))
        holds_curves = longest.max() > 1 if declared else longest.min() > 1
        is_shared = (declared or is_text or column.stated.origin) and len(pairs) > groups
        if holds_curves or (splits and is_shared):
            return True
    counts = np.sort(np.bincount(group))
    # A group of under three rows can show nothing.
    if groups > _MOST_GROUPS or counts[-2] < 3 or (is_measured and curves < groups * sizes):
        return False
    # Values that were set stand in equal numbers, and measured ones do not.
    if is_measured and named and counts[0] == counts[-1]:
        return True
    return bool(describe_disagreement([take_rows(own, group == code) for code in range(groups)]))


def _mixed_rows(
    label: _Label, rows: np.ndarray, several: bool, may_be_h: bool
) -> advice.UnclearError:
    table = label.part.table
    handle = table.handle(label.column)
    names = [label.names[code] for code in np.unique(label.group[rows])]
    choices = [advice.suggest_where(handle, name) for name in names[:8]]
    as_h = offer_either_as_h(label.part, label.column) if may_be_h else []
    return advice.UnclearError(
        f"{table.source}{' and others' if several else ''}: the rows are not one experiment: "
        f"{label.column.title} is {listing((name or 'absent' for name in names), 20)}",
        [*as_h, *choices, *_offer_joint_fits(handle), _MERGE],
    )


def _offer_joint_fits(handle: str) -> list[advice.Choice]:
    return [advice.suggest_columns(f"{role}={handle}", effect) for role, effect in _JOINTLY.items()]


def _check_files(
    parts: Sequence[Extract], values: Values, members: list[np.ndarray], is_labelled: bool
) -> None:
    """Files belong together if their paths differ only in L and T, or else if they agree."""
    paths = [Path(part.table.source).parts for part in parts]
    shared = len(os.path.commonprefix([path[:-1] for path in paths]))
    patterns = mask_own_values(
        ["/".join(path[shared:]) for path in paths], list(map(_in_path, parts))
    )
    distinct = {pattern: code for code, pattern in enumerate(dict.fromkeys(patterns))}
    group = np.repeat([distinct[pattern] for pattern in patterns], [len(p.table) for p in parts])
    cause = "" if is_labelled else _why_different(parts)
    for rows in members if len(distinct) > 1 else ():
        ordered = rows[np.argsort(group[rows], kind="stable")]
        groups = np.split(ordered, np.unique(group[ordered], return_index=True)[1][1:])
        cause = cause or describe_disagreement([take_rows(values, own) for own in groups])
    if cause:
        choices = [
            advice.suggest_where("sheet", inner)
            if inner and ".xls" in file
            else advice.suggest_where("file", file)
            for file, inner in map(split_source, list(distinct)[:8])
        ]
        raise advice.UnclearError(
            f"{listing(distinct)} seem to hold different observables or experiments: {cause}",
            [*choices, *_offer_joint_fits("file"), _MERGE],
        )


def _why_different(parts: Sequence[Extract]) -> str:
    """What in the names of files or columns shows different observables; empty if nothing."""
    if len(list_names(parts, "A")) > 1:
        return "their columns for A have different names"
    names = (mask_size_in_name(p.table) for p in parts if _in_path(p) and not p.table.listed_size)
    # A random identifier goes first, since its letters differ from file to file.
    forms = (mask_numbers(re.sub(r"[0-9a-f-]{12,}", "", name)) for name in names)
    kinds = {re.sub(r"[\W_]", "", form).casefold() for form in forms}
    return "their names differ by more than numbers" if len(kinds) > 1 else ""


def label_by_path(parts: Sequence[Extract]) -> list[str]:
    """The words of each name that are neither its L or T nor common to all names."""
    names = [" ".join(reversed(split_path(part.table.source))) for part in parts]
    names = mask_own_values(names, list(map(_in_path, parts)))
    words = [re.findall(r"[^\W_]+(?:\.\d+)?", name) for name in names]
    common = set.intersection(*map(set, words))
    return [
        "_".join(word for word in found if word not in common) or part.layout.name("A")
        for found, part in zip(words, parts, strict=True)
    ]


def label_systems(parts: list[Extract], options: ReadOptions) -> list[Extract]:
    """Label each table's rows with its name, if that gives the system, and keep the chosen ones."""
    if options.by_file != "system" or "system" in parts[0].values:
        return parts
    labelled = {
        part: replace(
            part, values=part.values | {"system": make_text_cells([label] * len(part.table))}
        )
        for part, label in zip(parts, label_by_path(parts), strict=True)
    }
    return [labelled[part] for part in choose_labelled_tables(parts, options)]


def choose_labelled_tables(parts: list[Extract], options: ReadOptions) -> list[Extract]:
    """The tables that ``where`` asks for, if their names give the sets or the systems."""
    role = options.by_file
    if role is None or not (wanted := options.where.get(role)) or role in parts[0].values:
        return parts
    labels = label_by_path(parts)
    wanted = (*wanted, *(part.strip() for text in wanted for part in text.split(",")))
    if set(wanted).isdisjoint(labels):
        raise InputError(
            f"there is no {role} {wanted[0]!r}; the {role}s are {listing(dict.fromkeys(labels))}"
        )
    return [part for part, label in zip(parts, labels, strict=True) if label in wanted]


def _in_path(part: Extract) -> list[float]:
    """The values of L, T and h that come from outside the table's own columns."""
    roles = {key: role.column for key, role in part.layout.roles.items() if key in ("L", "T")}
    found = [part.values[key][0] for key, n in roles.items() if n and part.table[n].stated.origin]
    of_h = part.layout.roles["h"].columns if "h" in part.layout.roles else []
    return found + [part.table[n].parsed.values[0] for n in of_h if part.table[n].stated.origin]
