"""This module chooses and groups the rows of a table, and checks that enough are left for a fit.

It works on NumPy arrays and needs no torch, so the readers and ``ScalingData`` can share it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchscale.errors import InputError

MIN_POINTS = 4
MIN_SIZES_AT_ONE_T = 3
# These are the options that select a range, each with the column that it bounds.
RANGES = {"sizes": "L", "t_range": "T", "a_range": "A"}
Bounds = tuple[float, float]
Values = dict[str, np.ndarray]  # columns by their roles
LABELS = ("system", "set")  # the roles whose values are labels, and not numbers


class Part(NamedTuple):
    """A Part names one observable of one system, which has a scaling function of its own.

    A label is empty if the table has only one observable, or only one system.
    """

    observable: str
    system: str

    @property
    def label(self) -> str:
        """Return both labels joined by "_", as they end the names of the part's parameters."""
        return "_".join(filter(None, self))

    def describe(self) -> str:
        """Return words for the part, such as "observable 'U'", or "" if a table has no other."""
        named = zip(("observable", "system"), self, strict=True)
        return " of ".join(f"{kind} {label!r}" for kind, label in named if label)


def parse_range(given: Any, flag: str) -> Bounds:
    """Parse a range that is given as ``(low, high)`` or ``"LO:HI"``. An open end becomes infinite.

    ``flag`` is the name of the option, for error messages.
    """
    try:
        if type(given) is str:
            first, second = (end.strip() or None for end in given.split(":"))
        else:
            first, second = given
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
    """Parse the options of ``RANGES`` that are among some keywords, and return them by name."""
    keys = (key for key in RANGES if keywords.get(key) is not None)
    return {key: parse_range(keywords[key], "--" + key.replace("_", "-")) for key in keys}


def mark_within(values: Values, ranges: Mapping[str, Bounds]) -> np.ndarray:
    """Mark the rows that lie within all the ranges. A missing value lies within every range."""
    keep = np.ones(np.shape(values["L"]), bool)
    for key, (low, high) in ranges.items():
        if (column := values.get(RANGES[key])) is not None:
            keep &= ~((column < low) | (column > high))
    return keep


def mark_selected_rows(values: Values, ranges: Mapping[str, Bounds]) -> np.ndarray:
    """Mark the rows that lie within all the ranges, and refuse a range that leaves no row."""
    keep = np.ones(len(values["L"]), bool)
    for key, bounds in ranges.items():
        keep &= mark_within(values, {key: bounds})
        if not keep.any():
            column = values[RANGES[key]]
            raise InputError(
                f"no rows are left after --{key.replace('_', '-')}: {RANGES[key]} runs from "
                f"{column.min():g} to {column.max():g}"
            )
    return keep


def take_rows(values: Values, rows: np.ndarray) -> Values:
    """Return every column at the rows that a mask or some indices pick."""
    return {role: column[rows] for role, column in values.items()}


def number_rows(*columns: np.ndarray) -> np.ndarray:
    """Give each row a number from 0, so that rows get the same one if they agree in every column.

    The numbers have no gaps, and follow the sorted order of the values, first column first.
    """
    code = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        distinct, inverse = np.unique(column, return_inverse=True)
        if len(distinct) > 1:
            code = np.unique(code * len(distinct) + inverse, return_inverse=True)[1]
    return code


def number_parts(values: Values) -> np.ndarray:
    """Give each row a number from 0 for its system and its set."""
    labels = (values[role] for role in LABELS if role in values)
    return number_rows(np.zeros(len(values["L"])), *labels)


def scans_h(values: Values, *curves: np.ndarray) -> bool:
    """Return whether some size has several values of h, in rows that also agree in ``curves``.

    ``curves`` are any further columns that tell curves apart. With one h for each size, as in
    beta = L, a table has only one variable.
    """
    if "h" not in values:
        return False
    size = number_rows(values["L"], *curves)
    return bool(number_rows(size, values["h"]).max() > size.max())


def check_coverage(values: Values, index: np.ndarray, parts: Sequence[Part]) -> None:
    """Refuse a table with too few sizes or rows. ``index`` numbers each row's part."""
    if len(index) == 0:
        raise InputError("there are no rows")
    for number, part in enumerate(parts):
        of_part = take_rows(values, index == number)
        _check_part(of_part, f" of {part.describe()}" if part.label else "")


def list_parts(observable: np.ndarray, system: np.ndarray, index: np.ndarray) -> tuple[Part, ...]:
    """List the parts of a table, from each row's two labels and the number of its part."""
    first_rows = np.unique(index, return_index=True)[1]

    def list_labels(column: np.ndarray) -> list[str]:
        labels = column[first_rows].astype(str).tolist()
        return labels if len(set(labels)) > 1 else [""] * len(labels)

    return tuple(map(Part, list_labels(observable), list_labels(system)))


def _check_part(values: Values, whose: str) -> None:
    """Refuse a part whose rows cannot be fitted. ``whose`` names the part in the message."""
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
