"""This module parses numbers as people write them.

Examples are ``1.0D-03``, ``0,5``, ``0.123(4)`` and ``0.123 +- 0.004``. A cell holds a number, which
may come with its error, or a missing value such as ``NA``, or else it is text.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

PLUS_MINUS = r"(?:\+/?-|±|\\pm)"
ERROR_CELL = r"#(?:N/A|NV\b|NAME\?|¡?[A-Z/0]+!)"  # as spreadsheets write them
_MISSING = re.compile(
    r"|[+-]?(?:nan[qs]?(?:\(\w*\))?|1\.#(?:ind|qnan)0*)|na|n/a|<na>|null|none|missing|-+|—|\?"
    rf"|(?i:{ERROR_CELL})|err:5\d\d"
)
_MANTISSA = r"(?:\d+(?:\.\d*)?|\.\d+)"
# An exponent may be written e-3, D-3, Q-3, *^-3 or x10^-3.
_EXPONENT = r"(?:[edq]|\*\^| ?[x×*] ?10\^)([+-]?\d{1,4})"
_ORDINARY = re.compile(rf" *-?{_MANTISSA}(?:e[+-]?\d+)?")
_PLAIN = re.compile(rf"([+-]?{_MANTISSA})(?:{_EXPONENT})?")
# Fortran leaves the letter out of a three-digit exponent: 1.0-100.
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)([+-][1-3]\d\d)")
# This matches 1.23(4), with an exponent before or after the brackets.
_CONCISE = re.compile(
    rf"([+-]?{_MANTISSA})(?:{_EXPONENT})? ?\(({_MANTISSA})\)(?:{_EXPONENT})?",
)
# This matches (1.23 +- 0.04)e-3.
_SHARED_EXPONENT = re.compile(rf"\(([^ ]+?) ?{PLUS_MINUS} ?([^ ]+)\)(e[+-]?\d+)")
_INFINITE = re.compile(r"[+-]?inf(?:inity)?")
# Programs print a number inside np.float64(...), tensor(...) or quotes.
_WRAPPED = re.compile(
    r"np\.(?:float|int)\d+\((.*)\)|tensor\((.*)\)|'(.*)'|=?\"(.*)\""
    r"|\(?(\S+?) ?[+-] ?0(?:\.0*)?(?:e\+00)?(?:j|im)\)?"  # a complex number that is real
)
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?")
# In a number like 1,024 the mark may be a decimal one, or may part the thousands.
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# For each decimal mark, this matches the numbers in which the other mark can only part thousands.
_THOUSANDS = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:,\d{3})+\.\d*|(?:,\d{3}){2,})"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:\.\d{3})+,\d*|(?:\.\d{3}){2,})"),
}
_OTHER_MARK = {".": ",", ",": "."}
_TIDY = str.maketrans({"−": "-", "–": "-", "\u200b": "", "\u200e": "", "\u200f": ""})
_LONGEST_CELL = 200


class Numbers(NamedTuple):
    """Numbers holds the cells of a column once they are parsed.

    Attributes:
        values: The value of each cell. It is NaN where the cell is missing or is no number.
        errors: The errors written in the cells, if any cell has one.
        bad: True where the cell is neither a number nor missing.
    """

    values: np.ndarray
    errors: np.ndarray | None
    bad: np.ndarray


@lru_cache(maxsize=1024)  # finding the dialect and the header looks at the same cells many times
def parse_cell(cell: str, decimal: str = ".") -> tuple[float, float] | None:
    """Return a cell's value and error, each NaN if it is missing, or ``None`` for text."""
    if len(cell) > _LONGEST_CELL:
        return None
    if decimal == "." and _ORDINARY.fullmatch(cell):
        return float(cell), math.nan
    if not cell.isascii():
        # Only blanks and full-width forms are normalised, since NFKC would read 10² as 102.
        cell = "".join(
            unicodedata.normalize("NFKC", char) if char.isspace() or char > "\uff00" else char
            for char in cell.translate(_TIDY)
        )
    cell = cell.strip().lower()
    if wrapped := _WRAPPED.fullmatch(cell):
        cell = wrapped[wrapped.lastindex or 0]
    if shared := _SHARED_EXPONENT.fullmatch(cell):
        cell = shared.expand(r"\1\3±\2\3")
    parts = [_convert_to_point(part.strip(), decimal) for part in re.split(PLUS_MINUS, cell)]
    if len(parts) == 1 and (concise := _CONCISE.fullmatch(parts[0])):
        return _parse_concise(*concise.groups())
    if len(parts) > 2 or (len(parts) == 2 and not parts[0]):
        return None
    value = _parse_number(parts[0])
    error = _parse_number(parts[1]) if len(parts) == 2 else math.nan
    return None if value is None or error is None else (value, error)


def parse_with_either_mark(cell: str) -> tuple[float, float] | None:
    """Parse a cell with a decimal point or, failing that, with a decimal comma."""
    return parse_cell(cell) or parse_cell(cell, ",")


def is_number(cell: str) -> bool:
    """Return whether a cell holds a value, with either decimal mark."""
    parsed = parse_with_either_mark(cell)
    return parsed is not None and not math.isnan(parsed[0])


def has_error(cell: str) -> bool:
    """Return whether a cell holds a value and its error."""
    parsed = parse_with_either_mark(cell)
    return parsed is not None and not math.isnan(parsed[1])


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or spells a missing value."""
    return bool(_MISSING.fullmatch(cell.strip().lower()))


def is_plus_minus(cell: str) -> bool:
    """Return whether a cell holds only the sign between a value and its error."""
    return bool(re.fullmatch(PLUS_MINUS, cell.strip()))


def find_decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark that most numbers use. Numbers like 1,024 only break a tie."""
    clear_votes = {".": 0, ",": 0}
    doubtful_votes = {".": 0, ",": 0}
    for cell in cells:
        for mark in ".,":
            if mark not in cell or parse_cell(cell, mark) is None:
                continue
            if _MAY_BE_GROUPED.fullmatch(cell.strip()):
                doubtful_votes[mark] += 1
            else:
                clear_votes[mark] += 1
    return max(".,", key=lambda mark: (clear_votes[mark], doubtful_votes[mark]))


def parse_column(cells: np.ndarray, decimal: str) -> Numbers:
    """Parse a column of floats or of strings, whose numbers have this decimal mark."""
    values = cells if cells.dtype.kind == "f" else _parse_plain_floats(cells, decimal)
    if values is not None:
        return Numbers(values, None, np.zeros(len(cells), bool))
    parsed = {cell: parse_cell(cell, decimal) for cell in set(cells)}
    pairs = np.array([parsed[cell] or (math.nan, math.nan) for cell in cells]).reshape(-1, 2)
    bad = np.array([parsed[cell] is None for cell in cells], bool)
    return Numbers(pairs[:, 0], None if np.isnan(pairs[:, 1]).all() else pairs[:, 1], bad)


def explain_bad_cell(cell: str, decimal: str) -> str:
    """Say why a cell is no number, in words that end an error message."""
    shown = repr(cell.strip()[:40])
    if parse_cell(cell, _OTHER_MARK[decimal]):
        return (
            f"{shown} is ambiguous, because other numbers have {decimal!r} as their decimal "
            "mark. Use one mark throughout, and no thousands separators"
        )
    return f"{shown} is not a number"


def spell_number(value: float) -> str:
    """Return the shortest spelling of a number: "8" for 8.0, and "" for NaN."""
    return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")


def _parse_plain_floats(cells: np.ndarray, decimal: str) -> np.ndarray | None:
    """Convert a column of ordinary numbers quickly, or return ``None`` if it has other cells."""
    text = "\0".join(cells)
    if "_" in text or _OTHER_MARK[decimal] in text:  # float() would take 1_0 for 10
        return None
    spelt = text.replace(",", ".").replace("D", "e").split("\0")
    try:
        return np.fromiter((float(cell or "nan") for cell in spelt), float, len(cells))
    except ValueError:
        return None


def _convert_to_point(text: str, decimal: str) -> str:
    """Rewrite a number with a decimal point and without marks between its thousands."""
    other = _OTHER_MARK[decimal]
    if _SPACED_THOUSANDS.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    elif _THOUSANDS[decimal].fullmatch(text):
        text = text.replace(other, "")
    # Swapping the marks leaves a comma, which no pattern takes, where the wrong one was used.
    return text if decimal == "." else text.translate(str.maketrans(",.", ".,"))


def _parse_number(text: str) -> float | None:
    """Return the value of a number without an error, NaN if it is missing, or ``None`` for text."""
    if match := _PLAIN.fullmatch(text) or _FORTRAN.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    if _INFINITE.fullmatch(text):
        return float(text)
    return math.nan if _MISSING.fullmatch(text) else None


def _parse_concise(
    value: str, before: str | None, error: str, after: str | None
) -> tuple[float, float]:
    """Return the value and the error of a number in the concise notation.

    In 1.23(4) the error counts last digits, and in 12.3(1.4) it is written out. An exponent may
    stand ``before`` or ``after`` the brackets.
    """
    exponent = int(before or 0) + int(after or 0)
    places = 0 if "." in error else len(value.partition(".")[2])
    return float(f"{value}e{exponent}"), float(f"{error}e{exponent - places}")
