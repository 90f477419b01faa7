"""This module offers a column as the second variable h, and prepares rows with an h for checks.

The readers never guess h. They only suggest it in messages and notes.
"""

from collections.abc import Sequence

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.column import Column
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.table import RawTable
from torchscale.data.rows import LABELS, Values, number_parts, number_rows, scans_h


def offer_h(table: RawTable, column: Column) -> list[advice.Choice]:
    """Offer a setting as the second variable, if its name suggests one."""
    if not (column.is_numeric and column.stem in vocabulary.SECOND_VARIABLE):
        return []
    purpose = "to fit it as a second scaling variable"
    return [advice.suggest_columns(f"h={_spell_h(table, column)}", purpose)]


def offer_either_as_h(extract: Extract, column: Column) -> list[advice.Choice]:
    """Offer a setting as h, or else as T, with the temperature that was taken for T as h."""
    table, T = extract.table, extract.layout.roles.get("T")
    if choices := offer_h(table, column):
        return choices
    may_be_control = column.is_numeric and column.stem in vocabulary.LIKELY_CONTROL
    if T is None or not T.column or not may_be_control:
        return []
    control = table[T.column]
    if control.stem not in vocabulary.TEMPERATURE:
        return []
    roles = f"T={table.spell_column(column)},h={_spell_h(table, control)}"
    return [advice.suggest_columns(roles, "at a quantum critical point")]


def _spell_h(table: RawTable, column: Column) -> str:
    """Write the quantity that vanishes at the critical point, which may be the column's inverse."""
    handle = table.spell_column(column)
    if column.stem not in vocabulary.GROWS_WITH_SIZE:
        return handle
    return f"1/${handle}" if handle.isdecimal() else f"1/{handle}"


def note_fixed_h(extracts: Sequence[Extract]) -> list[str]:
    """Point out a possible h of which the user chose one value, or made each value a set."""
    table, layout = extracts[0].table, extracts[0].layout
    roles = layout.roles
    if "h" in roles or "T" not in roles:
        return []
    numbers = [key for key in layout.conditions if isinstance(key, int)]
    if "set" in roles and roles["set"].column:
        numbers.append(roles["set"].column)
    notes = []
    for number in numbers:
        column = table[number]
        if number != roles["T"].column and offer_h(table, column) and column.present.any():
            h = _spell_h(table, column)
            notes.append(
                f"if {h} is zero at the critical point, mind that {advice.NO_FIXED_H}; "
                f"--columns h={h} fits all its values together"
            )
    return notes


def split_into_scans(values: Values) -> Values:
    """Recast rows in T and h as curves in one variable, with a set for each value of the other.

    The checks of ordinary curves then apply. The variable that has the longer scans takes the place
    of T. If no size has several values of h, ``values`` itself is returned.
    """
    parts = number_parts(values)
    if not scans_h(values, parts):
        return values
    along, across = values["T"], values["h"]
    if number_rows(values["L"], along).max() < number_rows(values["L"], across).max():
        along, across = across, along
    others = {role: column for role, column in values.items() if role not in ("h", *LABELS)}
    return others | {"T": along, "set": number_rows(parts, across).astype(np.str_)}
