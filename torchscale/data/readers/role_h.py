"""A second variable h in the readers: offering it, and checking rows that have one."""

from collections.abc import Sequence

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.table import Column, RawTable
from torchscale.data.rows import LABELS, Values, codes, number_parts, scans_h


def offer_h(table: RawTable, column: Column) -> list[advice.Choice]:
    """Offer a setting as the second variable, if its name suggests one."""
    if not (column.is_numeric and column.stem in vocabulary.SECOND_VARIABLE):
        return []
    return [
        advice.suggest_columns(
            f"h={_spell_h(table, column)}", "to fit it as a second scaling variable"
        )
    ]


def offer_either_as_h(part: Extract, column: Column) -> list[advice.Choice]:
    """Offer a setting as h, or else as T, with the temperature that was taken for T as h."""
    table, T = part.table, part.layout.roles.get("T")
    if choices := offer_h(table, column):
        return choices
    if (
        T is None
        or not T.column
        or not column.is_numeric
        or column.stem not in vocabulary.LIKELY_CONTROL
    ):
        return []
    control = table[T.column]
    if control.stem not in vocabulary.TEMPERATURE:
        return []
    roles = f"T={table.handle(column)},h={_spell_h(table, control)}"
    return [advice.suggest_columns(roles, "at a quantum critical point")]


def _spell_h(table: RawTable, column: Column) -> str:
    """Write the quantity that vanishes at the critical point, which may be the column's inverse."""
    handle = table.handle(column)
    if column.stem not in vocabulary.GROWS_WITH_SIZE:
        return handle
    return f"1/${handle}" if handle.isdecimal() else f"1/{handle}"


def note_fixed_h(parts: Sequence[Extract]) -> list[str]:
    """Point out a second variable of which one value was chosen, or each value made a set."""
    table, roles = parts[0].table, parts[0].layout.roles
    if "h" in roles or "T" not in roles:
        return []
    chosen = [number for number in parts[0].layout.conditions if isinstance(number, int)]
    chosen += [roles["set"].column] if "set" in roles and roles["set"].column else []
    columns = (table[number] for number in chosen if number != roles["T"].column)
    return [
        f"if {(h := _spell_h(table, column))} is zero at the critical point, mind that "
        f"{advice.NO_FIXED_H}; --columns h={h} fits all its values together"
        for column in columns
        if offer_h(table, column) and column.present.any()
    ]


def split_into_scans(values: Values) -> Values:
    """Recast rows in T and h as curves in one variable, with a set for each value of the other.

    So the checks of curves apply. The variable that has the longer scans takes the place of T.
    """
    parts = number_parts(values)
    if not scans_h(values, parts):
        return values
    along, across = values["T"], values["h"]
    if codes(values["L"], along).max() < codes(values["L"], across).max():
        along, across = across, along
    others = {role: column for role, column in values.items() if role not in ("h", *LABELS)}
    return others | {"T": along, "set": codes(parts, across).astype(np.str_)}
