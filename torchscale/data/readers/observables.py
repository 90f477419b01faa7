"""Keeping different quantities, or different experiments, from being merged into one."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.options import Options
from torchscale.data.readers.points import Points
from torchscale.data.readers.sizes import name_parts, without_size
from torchscale.data.readers.table import listing
from torchscale.errors import InputError

_MOST_GROUPS = 50
_MERGE = "or --columns set=none to merge them all the same"
Values = dict[str, np.ndarray]


def chosen_files(parts: list[Points], options: Options) -> list[Points]:
    """The tables that ``where`` asks for, if their names give the sets."""
    wanted = options.where.get("set")
    if not wanted or options.columns.get("set") != "file" or "set" in parts[0].values:
        return parts
    labels = _file_labels(parts)
    if set(wanted).isdisjoint(labels):
        raise InputError(f"--where set={wanted[0]}: the sets are {listing(dict.fromkeys(labels))}")
    return [part for part, label in zip(parts, labels, strict=True) if label in wanted]


def label_rows(parts: Sequence[Points], options: Options) -> np.ndarray | None:
    """Each row's observable; ``None`` if there is only one."""
    _check_alike(parts)
    if options.columns.get("set", "") is not None:
        for part in parts:
            for rows in _by_set(part):
                _check_columns(rows)
    if "set" in parts[0].values:
        return np.concatenate([part.values["set"] for part in parts])
    if options.columns.get("set") == "file":
        labels = np.array(_file_labels(parts), object)
        return np.repeat(labels, [len(part.rows) for part in parts])
    if "set" not in options.columns and len(parts) > 1:
        _check_files(parts)
    return None


def _check_alike(parts: Sequence[Points]) -> None:
    first = parts[0]
    for part in parts[1:]:
        for role, what, way_out in (("dA", "errors", "dA"), ("set", "a set column", "set")):
            if (role in part.values) != (role in first.values):
                has, lacks = (part, first) if role in part.values else (first, part)
                raise InputError(
                    f"{has.table.source} has {what}, but {lacks.table.source} has none. Give "
                    f"them to all files, or ignore them with --columns {way_out}=none"
                )
    named = {_control(part): part for part in parts if part.table.names}
    if len(named) > 1:
        found = listing(f"{part.name('T')!r} in {part.table.source}" for part in named.values())
        raise InputError(f"the files name T differently: {found}. Use one name and one variable")


def _control(part: Points) -> str:
    word = vocabulary.stem(part.name("T"))
    return "t" if word.startswith("temp") else word.replace("β", "beta")


def _by_set(part: Points) -> list[Points]:
    labels = part.values.get("set")
    if labels is None:
        return [part]
    return [part.take(labels == label) for label in sorted(set(labels))[:_MOST_GROUPS]]


def _check_columns(part: Points) -> None:
    """Refuse a table in which an unused column tells apart rows that are not repeats."""
    table, values = part.table, part.values
    unused = [i for i in table.indices if i not in part.roles.values()]
    if not unused:
        return
    point = np.unique(values["L"] + 1j * values["T"], return_inverse=True)[1]
    points = point.max() + 1
    if points == len(point) and not table.settings:
        return
    for index in sorted(unused, key=table.is_numeric):
        is_text = not table.is_numeric(index)
        # Among raw samples, another measured column can split the rows in any way.
        if not (is_text or "dA" in values or index in table.settings or _is_parameter(part, index)):
            continue
        labels = table.labels(index)
        codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        if len(codes) < 2 or (len(codes) > _MOST_GROUPS and index not in table.settings):
            continue
        group = np.array([codes[label] for label in labels])
        splits = len(np.unique(point * len(codes) + group)) > points
        if index in table.settings:
            mixed = is_text or splits
        else:
            mixed = splits and _any_disagree([_rows(values, group == c) for c in codes.values()])
        if mixed:
            name = table.handle(index)
            choice = shlex.quote(f"{name}={labels[0]}")
            raise table.error(
                f"the rows are not one experiment: {table.title(index)} is {listing(codes, 20)}. "
                f"Add --where {choice} to choose one, --columns set={name} to fit them jointly, "
                + _MERGE
            )


def _is_parameter(part: Points, index: int) -> bool:
    """Whether every value of a column comes with every size, as a scanned parameter's does."""
    column, sizes = part.table.parsed(index).values, part.values["L"]
    distinct = len(np.unique(column))
    return len(np.unique(sizes + 1j * column)) == distinct * len(np.unique(sizes))


def _check_files(parts: Sequence[Points]) -> None:
    names = {vocabulary.stem(part.name("A")) for part in parts if part.table.names}
    kinds = {re.sub(r"[\W\d_]+", "", _pattern(part)).casefold() for part in parts if part.outer}
    if len(names) > 1:
        cause = "their columns for A have different names"
    elif len(kinds) > 1:
        cause = "their names differ by more than numbers"
    elif _any_disagree([part.values for part in parts]):
        cause = "their values at the same L and T disagree"
    else:
        return
    sheet = re.search(r"\.xls\w\[(.*)\]$", parts[0].table.source)
    choice = shlex.quote(f"sheet={sheet[1]}" if sheet else f"file={_pattern(parts[0])}")
    raise InputError(
        f"{listing(dict.fromkeys(map(_pattern, parts)))} seem to hold different observables: "
        f"{cause}. Add --where {choice} to choose one, --columns set=file to fit them jointly, "
        + _MERGE
    )


def _pattern(part: Points) -> str:
    """The file's name, with ``*`` for its size."""
    name = Path(part.table.source).name
    return without_size(name, part.values["L"][0]) if part.outer else name


def _file_labels(parts: Sequence[Points]) -> list[str]:
    """The words of each name that are neither its size nor common to all names."""
    words = []
    for part in parts:
        name = " ".join(reversed(name_parts(part.table.source)))
        name = without_size(name, part.values["L"][0]) if part.outer else name
        words.append(re.findall(r"[^\W_]+(?:\.\d+)?", name))
    common = set.intersection(*map(set, words))
    return [
        "_".join(word for word in found if word not in common) or part.name("A")
        for found, part in zip(words, parts, strict=True)
    ]


def _rows(values: Values, keep: np.ndarray) -> Values:
    return {role: column[keep] for role, column in values.items()}


def _any_disagree(groups: Sequence[Values]) -> bool:
    """Whether most points of some group are far from the first curve of the same size."""
    curves: dict[float, np.ndarray] = {}
    for values in groups:
        far = []
        order = np.argsort(values["L"], kind="stable")
        sizes, starts = np.unique(values["L"][order], return_index=True)
        for size, rows in zip(sizes, np.split(order, starts[1:]), strict=True):
            curve = _curve(_rows(values, rows))
            if size in curves:
                far += _far_from(curves[size], curve).tolist()
            curves.setdefault(size, curve)
        if len(far) >= 3 and np.mean(far) > 0.5:
            return True
    return False


def _curve(values: Values) -> np.ndarray:
    """Rows T, A and a generous error of A, with repeats at one T averaged."""
    T, point, count = np.unique(values["T"], return_inverse=True, return_counts=True)
    A = np.bincount(point, values["A"]) / count
    if "dA" in values and values["dA"].any():
        return np.array([T, A, np.bincount(point, values["dA"]) / count])
    scatter = np.sqrt(np.bincount(point, (values["A"] - A[point]) ** 2) / count)
    roughness = np.median(np.abs(np.diff(A, 2))) if len(A) > 2 else np.abs(A).max()
    return np.array([T, A, np.maximum(scatter, roughness)])


def _far_from(reference: np.ndarray, curve: np.ndarray) -> np.ndarray:
    T0, A0, error0 = reference
    T, A, error = curve[:, (curve[0] >= T0[0]) & (curve[0] <= T0[-1])]
    above = np.searchsorted(T0, T)
    # Between two points, the curve is known only as well as their difference.
    slack = np.where(T0[above] == T, 0, np.abs(A0[above] - A0[above - 1]))
    sigma = np.hypot(error, np.interp(T, T0, error0))
    return np.abs(A - np.interp(T, T0, A0)) > slack + 5 * sigma
