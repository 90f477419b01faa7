"""Taking the numbers out of one table as its layout says. Nothing is guessed here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from torchscale.data.formulas import Formula
from torchscale.data.readers.advice import NothingSelectedError
from torchscale.data.readers.cells import parse_cell, spell_number
from torchscale.data.readers.implied_columns import compute_linear_sizes
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Column, Decision, RawTable
from torchscale.data.rows import LABELS, Values, take_rows, within
from torchscale.errors import about, listing


class Assignment(NamedTuple):
    """Where the values of L, T, A or another role are.

    Attributes:
        decision: What ``--columns`` takes for it, empty if it follows from A, and the reason.
        name: The user's name for it.
        title: What messages call it.
        column: The number of its column, or 0.
        way: Whether it is that column's numbers, the errors written in its cells or the mean of
            sides like 8x14; or a formula, or the error that is propagated through A's formula.
        inputs: The column of each name in the formula, or of its error. L and T may be roles.
    """

    decision: Decision
    name: str
    title: str
    column: int = 0
    way: Literal["numbers", "errors", "sides", "formula", "propagated"] = "numbers"
    formula: Formula | None = None
    inputs: dict[str, int] = {}

    @property
    def columns(self) -> list[int]:
        """The numbers of all the columns that it uses."""
        return [self.column] if self.column else list(self.inputs.values())


class TableLayout(NamedTuple):
    """Every decision about one file, sheet, group or object.

    Attributes:
        columns: The names of its columns, once it has a row for each point.
        form: The separator, the header and the like, by the names of their options.
        conditions: The values that chosen rows have in a column, by its number, or in a role.
    """

    source: str
    columns: tuple[str, ...]
    form: dict[str, Decision]
    roles: dict[str, Assignment]
    conditions: dict[int | str, tuple[str, ...]]

    def unused(self, table: RawTable) -> list[Column]:
        """The columns and parameters that have no role, but for minor ones and a size."""
        used = {number for role in self.roles.values() for number in role.columns}
        left = (c for c in (*table.columns, *table.parameters) if c.number not in used)
        return [column for column in left if column.is_setting or not column.is_minor]

    def describe(self, role: str) -> str:
        """Where a role's values are."""
        return re.sub(
            r"^(\w+) = (?:'\1' )?from ", r"\1 from ", f"{role} = {self.roles[role].title}"
        )

    def name(self, role: str) -> str:
        """The user's name for L, T or A."""
        if role == "A" and "trials" in self.roles and any(self.columns):
            return "/".join(self.roles[key].name or key for key in ("successes", "trials"))
        return (self.roles[role].name if role in self.roles else "") or role


@dataclass(frozen=True, eq=False)
class Extract:
    """The chosen rows of one table.

    Attributes:
        table: Those rows, with all their columns.
        values: An array for each role, and ``row``: each one's position among all rows read.
        start: The position of the table's first row as it was read.
        dropped: Lines of the rows left out for a missing value.
    """

    table: RawTable
    layout: TableLayout
    values: Values
    start: int = 0
    dropped: tuple[int, ...] = ()

    def take(self, keep: np.ndarray) -> "Extract":
        """The rows picked by a mask."""
        if keep.all():
            return self
        return replace(self, table=self.table.take(keep), values=take_rows(self.values, keep))

    def notes(self) -> list[str]:
        """How the table was understood, and which column became what."""
        table = self.table
        if table.measured:
            return [*table.notes, *table.measured.notes]
        said = ", ".join(map(self.layout.describe, self.layout.roles))
        own = (c for c in self.layout.unused(table) if not c.stated.origin and not c.is_minor)
        if unused := [repr(c.name) if c.name else c.title for c in own if not c.is_plus_minus]:
            said += f"; not used: {listing(unused, most=5)}"
        return [*table.notes, said]

    def check(self, role: str, bad: np.ndarray, rule: str) -> None:
        """Refuse the first row in which a role's value breaks a rule."""
        if bad.any():
            row, what = int(bad.argmax()), "the error dA" if role == "dA" else role
            title, value = self.layout.roles[role].title, self.values[role][row]
            raise self.table.error(f"{what}, in {title}, must {rule}, but is {value:g}", row)


def extract(table: RawTable, layout: TableLayout, options: ReadOptions, start: int = 0) -> Extract:
    """The chosen rows of a table whose first row is number ``start`` of all rows."""
    positions = np.arange(start, start + len(table), dtype=np.int32)
    for key, wanted in layout.conditions.items():
        if isinstance(key, int):
            keep = matching_rows(table, table[key], wanted)
            table, positions = table.take(keep), positions[keep]
    columns = _role_columns(table, layout.roles)
    for key, wanted in layout.conditions.items():
        if isinstance(key, str):
            keep = matching_rows(table, replace(columns[key], name=key), wanted)
            table, positions = table.take(keep), positions[keep]
            columns = {role: column.take(keep) for role, column in columns.items()}
    values = {
        key: c.labels if key in LABELS else table.require_numbers(c) for key, c in columns.items()
    }
    table = table.with_notes(*_formula_notes(layout.roles, options))
    rows = Extract(table, layout, values | {"row": positions}, start)
    rows.check("L", values["L"] <= 0, "be positive")
    return rows


def keep_complete_points(rows: Extract, options: ReadOptions) -> Extract:
    """The rows once they are checked, without incomplete ones, and with T and A in any case."""
    numbers = {role: column for role, column in rows.values.items() if role not in (*LABELS, "row")}
    for role, column in numbers.items():
        rows.check(role, np.isinf(column), "be finite")
        if role in ("dA", "successes", "trials"):
            rows.check(role, column < 0, "not be negative")
        if role in ("successes", "trials"):
            rows.check(role, np.abs(column - column.round()) > 1e-6, "be a whole number")
    missing = np.logical_or.reduce([np.isnan(column) for column in numbers.values()])
    for role in LABELS:
        missing |= rows.values.get(role) == ""
    if "trials" in numbers:
        rows.check("successes", numbers["successes"] > numbers["trials"], "not exceed trials")
        missing |= numbers["trials"] == 0
    values = {"T": np.zeros(len(missing))} | rows.values
    # Rows that the ranges leave out anyway are not worth a warning.
    dropped = tuple(rows.table.lines[missing & within(values, options.ranges)].tolist())
    if "trials" in values:
        values |= estimate_rates(values["successes"], values["trials"])
    return replace(rows, values=values, dropped=dropped).take(~missing)


def estimate_rates(successes: np.ndarray, trials: np.ndarray) -> dict[str, np.ndarray]:
    """The rate and its error: the posterior's sd under Jeffreys' prior, which is never zero."""
    smoothed = (successes + 0.5) / (trials + 1)
    return {"A": successes / trials, "dA": np.sqrt(smoothed * (1 - smoothed) / (trials + 2))}


def _role_columns(table: RawTable, roles: dict[str, Assignment]) -> dict[str, Column]:
    columns = {key: table[role.column] for key, role in roles.items() if role.column}
    # A formula may use L and T, so they come first.
    for key in sorted(roles, key=lambda key: (key != "L", key != "T")):
        role = roles[key]
        if role.way == "errors":
            columns[key] = Column(np.asarray(columns[key].parsed.errors))
        elif role.way == "sides":
            linear = compute_linear_sizes(set(labels := columns[key].labels))
            columns[key] = Column(np.array([linear[label] for label in labels]), key)
        elif role.formula:
            inputs = columns | {name: table[number] for name, number in role.inputs.items()}
            is_propagated = key == "A" and "dA" in roles and roles["dA"].way == "propagated"
            errors = roles["dA"].inputs if is_propagated else {}
            value, error = _evaluated(table, role.formula, inputs, errors)
            columns[key] = Column(value, key)
            if error is not None:
                columns["dA"] = Column(error)
    return columns


def _evaluated(
    table: RawTable, formula: Formula, inputs: dict[str, Column], error_columns: dict[str, int]
) -> tuple[np.ndarray, np.ndarray | None]:
    if lacking := [name for name in formula.names if name not in inputs]:
        raise table.error(f"a formula uses {lacking[0]}, which the table does not have")
    values = {name: table.require_numbers(inputs[name]) for name in formula.names}
    errors = {}
    for name, number in error_columns.items():
        is_in_cells = table[number] is inputs[name]
        error = inputs[name].parsed.errors if is_in_cells else table.require_numbers(table[number])
        errors[name] = np.asarray(error)
        if (negative := errors[name] < 0).any():
            raise table.error(f"the error of {name} is negative", int(negative.argmax()))
    with about(f"{table.source}: {formula.text!r} is no formula"):
        result = np.broadcast_to(formula.evaluate(values.__getitem__), len(table))
    # A missing input only costs its row, but a division by zero is a mistake.
    if (bad := ~np.isfinite(result) & ~np.isnan(list(values.values())).any(0)).any():
        row = int(bad.argmax())
        shown = listing(f"{name} = {column[row]:g}" for name, column in values.items())
        raise table.error(f"{formula.text} is not a finite number for {shown}", row)
    return result, formula.error(values, errors) if errors else None


def _formula_notes(roles: dict[str, Assignment], options: ReadOptions) -> list[str]:
    value, error = roles.get("A"), roles.get("dA")
    if value and error and error.way == "propagated":
        axes = [roles[key].column for key in ("L", "T") if key in roles]
        exact = [
            n for n, column in value.inputs.items() if n not in error.inputs and column not in axes
        ]
        note = f"the error of {value.name} is propagated, taking the columns as independent"
        return [f"{note} and {listing(exact)} as exact" if exact else note]
    if value and value.formula and options.raw:
        return [f"{value.name} is computed for each sample, before averaging"]
    return []


def matching_rows(table: RawTable, column: Column, wanted: Sequence[str]) -> np.ndarray:
    """The rows in which a column has one of the values, which may stand between commas."""
    for texts in (wanted, [part.strip() for text in wanted for part in text.split(",")]):
        numbers = [_number(text) for text in texts]
        if column.is_numeric and not np.isnan(numbers).any():
            values = table.require_numbers(column)  # a typo must not just fail to match
            # Numbers compare as numbers, but for rounding as in 0.1 + 0.2.
            keep = np.any([np.isclose(values, n, rtol=1e-13, atol=0) for n in numbers], axis=0)
        else:
            spelt = {*texts, *filter(None, map(spell_number, numbers))}
            keep = np.array([label in spelt for label in column.labels], bool)
        if keep.any():
            return keep
    name, present = column.name or column.title, listing(dict.fromkeys(column.labels), most=20)
    raise NothingSelectedError(
        f"{table.source}: no rows are left, since none has {name}={wanted[0]}; {name} is {present}"
    )


def _number(text: str) -> float:
    text = {"true": "1", "false": "0"}.get(text.lower(), text)  # as JSON's are stored
    return (parse_cell(text) or parse_cell(text, ",") or (np.nan,))[0]
