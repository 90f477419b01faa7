"""Choosing rows with ``where``."""

from collections.abc import Sequence

import numpy as np

from torchscale.data.readers.cells import number_text, parse_cell
from torchscale.data.readers.table import Table, listing
from torchscale.errors import InputError


def matches(table: Table, index: int, wanted: Sequence[str]) -> np.ndarray:
    """The rows in which a column has one of the values. Numbers compare as numbers."""
    numbers = [_number(value) for value in wanted]
    if table.is_numeric(index) and not np.isnan(numbers).any():
        return matches_numbers(table.numbers(index), wanted)  # a typo must not just fail to match
    texts = {v if np.isnan(n) else number_text(n) for v, n in zip(wanted, numbers, strict=True)}
    return np.array([label in texts for label in table.labels(index)], bool)


def matches_numbers(values: np.ndarray, wanted: Sequence[str]) -> np.ndarray:
    """The values that equal a wanted one, but for rounding as in 0.1 + 0.2."""
    close = [np.isclose(values, _number(value), rtol=1e-13, atol=0) for value in wanted]
    return np.logical_or.reduce(close)


def nothing_matches(table: Table, name: str, wanted: Sequence[str], seen: np.ndarray) -> InputError:
    """The error for a condition that no row meets."""
    texts = (value if isinstance(value, str) else number_text(value) for value in seen)
    values = listing(dict.fromkeys(texts), most=20)
    return table.error(f"no rows are left after --where {name}={wanted[0]}; {name} is {values}")


def _number(text: str) -> float:
    return (parse_cell(text) or parse_cell(text, ",") or (np.nan,))[0]
