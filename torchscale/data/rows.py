"""Choosing and grouping rows, and the least that must be left for a fit. It needs no torch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchscale.errors import InputError

MIN_POINTS = 4
MIN_SIZES_AT_ONE_T = 3
RANGES = {
    "sizes": "L",
    "t_range": "T",
    "a_range": "A",
}  # each option, and the column that it bounds
Bounds = tuple[float, float]
Values = dict[str, np.ndarray]  # columns by their roles
LABELS = ("system", "set")  # the roles whose values are labels, and not numbers


class Part(NamedTuple):
    """The labels of one observable of one system, which has a scaling function of its own.

    A label is empty if the table has only one observable, or only one system.
    """

    observable: str
    system: str

    @property
    def label(self) -> str:
        """Both labels as one, which ends the names of the part's own parameters."""
        return "_".join(filter(None, self))

    def describe(self) -> str:
        """Name the part as a sentence would. A table with a single part needs no words."""
        named = zip(("observable", "system"), self, strict=True)
        return " of ".join(f"{kind} {label!r}" for kind, label in named if label)


def parse_range(given: Any, flag: str) -> Bounds:
    """Bounds from ``(low, high)`` or ``"LO:HI"``; an open end becomes infinite."""
    try:
        ends = [end.strip() or None for end in given.split(":")] if type(given) is str else given
        first, second = ends
        low = -math.inf if first is None else float(first)
        high = math.inf if second is None else float(second)
    except (TypeError, ValueError):
        low = high = math.nan
    if math.isnan(low) or math.isnan(high):
        raise InputError(f"{flag} takes LO:HI, two numbers of which either may be empty: {given!r}")
    if low > high:
        raise InputError(f"{flag}: the lower end, {low:g}, is above the upper end, {high:g}")
    return low, high


def parse_ranges(keywords: Mapping[str, Any]) -> dict[str, Bounds]:
    """The bounds that are among some keywords."""
    given = (key for key in RANGES if keywords.get(key) is not None)
    return {key: parse_range(keywords[key], "--" + key.replace("_", "-")) for key in given}


def within(values: Values, ranges: Mapping[str, Bounds]) -> np.ndarray:
    """Which rows no range leaves out. A missing value is outside of none."""
    keep = np.ones(np.shape(values["L"]), bool)
    for key, (low, high) in ranges.items():
        if (column := values.get(RANGES[key])) is not None:
            keep &= ~((column < low) | (column > high))
    return keep


def mark_selected_rows(values: Values, ranges: Mapping[str, Bounds]) -> np.ndarray:
    """The same, but a range that leaves no row is an error."""
    keep = np.ones(len(values["L"]), bool)
    for key, bounds in ranges.items():
        keep &= within(values, {key: bounds})
        if not keep.any():
            column = values[RANGES[key]]
            raise InputError(
                f"no rows are left after --{key.replace('_', '-')}: {RANGES[key]} runs from "
                f"{column.min():g} to {column.max():g}"
            )
    return keep


def take_rows(values: Values, rows: np.ndarray) -> Values:
    """The rows picked by a mask or by indices, in every column."""
    return {role: column[rows] for role, column in values.items()}


def codes(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct combination of values, in their sorted order."""
    code = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        distinct, inverse = np.unique(column, return_inverse=True)
        if len(distinct) > 1:
            code = np.unique(code * len(distinct) + inverse, return_inverse=True)[1]
    return code


def number_parts(values: Values) -> np.ndarray:
    """Give each row a number from 0 for its system and its set."""
    labels = (values[role] for role in LABELS if role in values)
    return codes(np.zeros(len(values["L"])), *labels)


def scans_h(values: Values, *curves: np.ndarray) -> bool:
    """Say whether some size has several values of h, in rows that agree in any further columns.

    With one h for each size, as in beta = L, a table has only one variable.
    """
    if "h" not in values:
        return False
    size = codes(values["L"], *curves)
    return bool(codes(size, values["h"]).max() > size.max())


def check_coverage(values: Values, index: np.ndarray, parts: Sequence[Part]) -> None:
    """Refuse a table with too few sizes or rows. ``index`` numbers each row's part."""
    if len(index) == 0:
        raise InputError("there are no rows")
    for number, part in enumerate(parts):
        own = take_rows(values, index == number)
        _check_one(own, f" of {part.describe()}" if part.label else "")


def list_parts(observable: np.ndarray, system: np.ndarray, index: np.ndarray) -> tuple[Part, ...]:
    """List the parts of a table, from each row's two labels and the number of its part."""
    first = np.unique(index, return_index=True)[1]
    columns = (observable[first].astype(str), system[first].astype(str))
    shown = [column.tolist() if len(set(column)) > 1 else [""] * len(first) for column in columns]
    return tuple(map(Part, *shown))


def _check_one(values: Values, whose: str) -> None:
    L, T, A = (values[role] for role in "LTA")
    if L.min() == L.max():
        raise InputError(f"all rows{whose} have one size, L = {L[0]:g}; at least two are needed")
    against_size = T.min() == T.max() and len(np.unique(L)) >= MIN_SIZES_AT_ONE_T
    if len(L) < MIN_POINTS and not against_size:
        raise InputError(f"too few rows{whose}: {len(L)}; at least {MIN_POINTS} are needed")
    if T.min() == T.max() and not against_size and not scans_h(values):
        raise InputError(
            f"all rows{whose} have T = {T[0]:g}; it must vary, unless there are "
            f"{MIN_SIZES_AT_ONE_T} sizes or more"
        )
    if A.min() == A.max():
        raise InputError(f"all rows{whose} have A = {A[0]:g}; it must vary")
