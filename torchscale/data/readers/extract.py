"""This module takes the numbers out of one table as its layout says. It guesses nothing."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from torchscale.data.formulas import Formula
from torchscale.data.readers.advice import NothingSelectedError
from torchscale.data.readers.cells import parse_with_either_mark, spell_number
from torchscale.data.readers.column import Column
from torchscale.data.readers.implied_columns import compute_linear_sizes
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Decision, RawTable
from torchscale.data.rows import LABELS, Values, mark_within, take_rows
from torchscale.errors import list_briefly, prefix_errors


class Assignment(NamedTuple):
    """An Assignment says where the values of one role, such as L, T or A, are.

    Attributes:
        decision: What ``--columns`` takes for the role, and the reason. The value is empty for a dA
            that follows from A.
        name: The user's name for the role's quantity.
        title: The words by which messages refer to the values.
        column: The number of the column, or 0 if the values are computed from several.
        way: How the values arise. They are the column's "numbers", the "errors" that are written in
            its cells, the geometric mean of "sides" like 8x14, the result of a "formula", or the
            error that is "propagated" through A's formula.
        formula: The parsed formula, if there is one.
        inputs: For each name in the formula, the number of its column, or for a propagated error
            that
            of its error's column. L and T are absent where they mean those roles.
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
        """Return the numbers of all the columns that the role uses."""
        return [self.column] if self.column else list(self.inputs.values())


class TableLayout(NamedTuple):
    """A TableLayout holds every decision about one file, sheet, group or object.

    Attributes:
        source: The name of the table in messages.
        columns: The names of its columns, once it has a row for each point.
        form: The separator, the header and the like, by the names of their options.
        roles: Where the values of each role are.
        conditions: The values that a row must have to be chosen. A key is the number of a column,
            or
            a role.
    """

    source: str
    columns: tuple[str, ...]
    form: dict[str, Decision]
    roles: dict[str, Assignment]
    conditions: dict[int | str, tuple[str, ...]]

    def unused(self, table: RawTable) -> list[Column]:
        """Return the columns and stated parameters that have no role.

        A stated size is left out, and so are minor columns unless they are settings.

        Args:
            table: The table that this layout describes.
        """
        used = {number for assignment in self.roles.values() for number in assignment.columns}
        left = (c for c in (*table.columns, *table.parameters) if c.number not in used)
        return [column for column in left if column.is_setting or not column.is_minor]

    def describe(self, role: str) -> str:
        """Say where a role's values are, as in "T = column 2 ('beta')" or "L from the name".

        Args:
            role: A key of ``roles``.
        """
        text = f"{role} = {self.roles[role].title}"
        # "T = 'T' from the name" and "L = from the name" both lose their middle.
        return re.sub(r"^(\w+) = (?:'\1' )?from ", r"\1 from ", text)

    def name(self, role: str) -> str:
        """Return the user's name for a role's quantity, or the role itself if there is none.

        Args:
            role: A role such as "L", "T" or "A". The table need not have it.
        """
        if role == "A" and "trials" in self.roles and any(self.columns):
            return "/".join(self.roles[count].name or count for count in ("successes", "trials"))
        if role in self.roles and self.roles[role].name:
            return self.roles[role].name
        return role


@dataclass(frozen=True, eq=False)
class Extract:
    """An Extract holds the chosen rows of one table, with the values of each role.

    Attributes:
        table: The chosen rows, with all their columns.
        layout: The decisions by which they were chosen and read.
        values: An array for each role. Under "row" is each row's position among all rows read.
        start: The position among all rows read of the table's first row, chosen or not.
        dropped: The lines of the rows that were left out for a missing value.
    """

    table: RawTable
    layout: TableLayout
    values: Values
    start: int = 0
    dropped: tuple[int, ...] = ()

    def take(self, keep: np.ndarray) -> "Extract":
        """Return an extract of the rows that a mask picks."""
        if keep.all():
            return self
        return replace(self, table=self.table.take(keep), values=take_rows(self.values, keep))

    def list_notes(self) -> list[str]:
        """Return notes on how the table was understood, and on which column became what."""
        table = self.table
        if table.measured:
            return [*table.notes, *table.measured.notes]
        note = ", ".join(map(self.layout.describe, self.layout.roles))
        unused = [
            repr(column.name) if column.name else column.title
            for column in self.layout.unused(table)
            if not (column.stated.origin or column.is_minor or column.is_plus_minus)
        ]
        if unused:
            note += f"; not used: {list_briefly(unused, most=5)}"
        return [*table.notes, note]

    def check(self, role: str, bad: np.ndarray, rule: str) -> None:
        """Refuse the first row that ``bad`` marks, with a message that states the ``rule``."""
        if bad.any():
            row = int(bad.argmax())
            subject = "the error dA" if role == "dA" else role
            title, value = self.layout.roles[role].title, self.values[role][row]
            raise self.table.make_error(
                f"{subject}, in {title}, must {rule}, but is {value:g}", row
            )


def extract(table: RawTable, layout: TableLayout, options: ReadOptions, start: int = 0) -> Extract:
    """Take the chosen rows out of a table. ``start`` is the number of rows in earlier tables."""
    positions = np.arange(start, start + len(table), dtype=np.int32)
    # Conditions on columns come first, so that no formula is evaluated in rows that they leave out.
    for key, wanted in layout.conditions.items():
        if isinstance(key, int):
            keep = mark_matching_rows(table, table[key], wanted)
            table, positions = table.take(keep), positions[keep]
    columns = _compute_role_columns(table, layout.roles)
    for key, wanted in layout.conditions.items():
        if isinstance(key, str):
            keep = mark_matching_rows(table, replace(columns[key], name=key), wanted)
            table, positions = table.take(keep), positions[keep]
            columns = {role: column.take(keep) for role, column in columns.items()}
    values = {
        role: column.labels if role in LABELS else table.require_numbers(column)
        for role, column in columns.items()
    }
    table = table.with_notes(*_write_formula_notes(layout.roles, options))
    rows = Extract(table, layout, values | {"row": positions}, start)
    rows.check("L", values["L"] <= 0, "be positive")
    return rows


def keep_complete_points(rows: Extract, options: ReadOptions) -> Extract:
    """Check the values of the rows, and leave out the rows that lack one.

    The result always has T, which is 0 if no column gives it, and A, which counts are turned into.
    """
    numbers = {role: column for role, column in rows.values.items() if role not in (*LABELS, "row")}
    for role, column in numbers.items():
        rows.check(role, np.isinf(column), "be finite")
        if role in ("dA", "successes", "trials"):
            rows.check(role, column < 0, "not be negative")
        if role in ("successes", "trials"):
            rows.check(role, np.abs(column - column.round()) > 1e-6, "be a whole number")
    missing = np.logical_or.reduce([np.isnan(column) for column in numbers.values()])
    for role in LABELS:
        if role in rows.values:
            missing |= rows.values[role] == ""
    if "trials" in numbers:
        rows.check("successes", numbers["successes"] > numbers["trials"], "not exceed trials")
        missing |= numbers["trials"] == 0
    values = {"T": np.zeros(len(missing))} | rows.values
    # Rows that the ranges leave out anyway are not worth a warning.
    dropped = tuple(rows.table.lines[missing & mark_within(values, options.ranges)].tolist())
    if "trials" in values:
        values |= estimate_rates(values["successes"], values["trials"])
    return replace(rows, values=values, dropped=dropped).take(~missing)


def estimate_rates(successes: np.ndarray, trials: np.ndarray) -> dict[str, np.ndarray]:
    """Return the rate of successes as A, and its error as dA.

    The error is the standard deviation of the posterior under Jeffreys' prior, which is never zero.
    """
    smoothed = (successes + 0.5) / (trials + 1)
    return {"A": successes / trials, "dA": np.sqrt(smoothed * (1 - smoothed) / (trials + 2))}


def _compute_role_columns(table: RawTable, roles: dict[str, Assignment]) -> dict[str, Column]:
    """Return a column with the values of each role, computing those that the table lacks."""
    columns = {
        role: table[assignment.column] for role, assignment in roles.items() if assignment.column
    }
    # A formula may use L and T, so they come first.
    axes = [role for role in ("L", "T") if role in roles]
    for role in axes + [role for role in roles if role not in axes]:
        assignment = roles[role]
        if assignment.way == "errors":
            columns[role] = Column(np.asarray(columns[role].parsed.errors))
        elif assignment.way == "sides":
            labels = columns[role].labels
            sizes = compute_linear_sizes(set(labels))
            columns[role] = Column(np.array([sizes[label] for label in labels]), role)
        elif assignment.formula:
            inputs = columns | {name: table[number] for name, number in assignment.inputs.items()}
            is_propagated = role == "A" and "dA" in roles and roles["dA"].way == "propagated"
            error_columns = roles["dA"].inputs if is_propagated else {}
            value, error = _evaluate_formula(table, assignment.formula, inputs, error_columns)
            columns[role] = Column(value, role)
            if error is not None:
                columns["dA"] = Column(error)
    return columns


def _evaluate_formula(
    table: RawTable, formula: Formula, inputs: dict[str, Column], error_columns: dict[str, int]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a formula's value in each row, and its error if some inputs have errors.

    ``error_columns`` holds the number of the column with the error of each such input.
    """
    if lacking := [name for name in formula.names if name not in inputs]:
        raise table.make_error(f"a formula uses {lacking[0]}, which the table does not have")
    values = {name: table.require_numbers(inputs[name]) for name in formula.names}
    errors = {}
    for name, number in error_columns.items():
        if table[number] is inputs[name]:  # the errors are written in the same cells
            errors[name] = np.asarray(inputs[name].parsed.errors)
        else:
            errors[name] = table.require_numbers(table[number])
        is_negative = errors[name] < 0
        if is_negative.any():
            raise table.make_error(f"the error of {name} is negative", int(is_negative.argmax()))
    with prefix_errors(f"{table.source}: {formula.text!r} is no formula"):
        result = np.broadcast_to(formula.evaluate(values.__getitem__), len(table))
    # A missing input only costs its row, but a division by zero is a mistake.
    lacks_input = np.isnan(list(values.values())).any(0)
    is_bad = ~np.isfinite(result) & ~lacks_input
    if is_bad.any():
        row = int(is_bad.argmax())
        shown = list_briefly(f"{name} = {column[row]:g}" for name, column in values.items())
        raise table.make_error(f"{formula.text} is not a finite number for {shown}", row)
    return result, formula.propagate_errors(values, errors) if errors else None


def _write_formula_notes(roles: dict[str, Assignment], options: ReadOptions) -> list[str]:
    """Return a note on how a formula for A treats errors or samples, if there is one to make."""
    value, error = roles.get("A"), roles.get("dA")
    if value and error and error.way == "propagated":
        axes = [roles[role].column for role in ("L", "T") if role in roles]
        exact = [
            name
            for name, column in value.inputs.items()
            if name not in error.inputs and column not in axes
        ]
        note = f"the error of {value.name} is propagated, taking the columns as independent"
        return [f"{note} and {list_briefly(exact)} as exact" if exact else note]
    if value and value.formula and options.raw:
        return [f"{value.name} is computed for each sample, before averaging"]
    return []


def mark_matching_rows(table: RawTable, column: Column, wanted: Sequence[str]) -> np.ndarray:
    """Mark the rows in which a column has one of the wanted values. It is an error if none has.

    A wanted text that matches nothing as a whole is tried as a list with commas between its items.
    """
    items = [item.strip() for text in wanted for item in text.split(",")]
    for texts in (wanted, items):
        numbers = [_parse_wanted_number(text) for text in texts]
        if column.is_numeric and not np.isnan(numbers).any():
            values = table.require_numbers(column)  # a typo must not just fail to match
            # Numbers compare as numbers, but for rounding as in 0.1 + 0.2.
            keep = np.any([np.isclose(values, n, rtol=1e-13, atol=0) for n in numbers], axis=0)
        else:
            spellings = {*texts, *filter(None, map(spell_number, numbers))}
            keep = np.array([label in spellings for label in column.labels], bool)
        if keep.any():
            return keep
    name = column.name or column.title
    present = list_briefly(dict.fromkeys(column.labels), most=20)
    raise NothingSelectedError(
        f"{table.source}: no rows are left, since none has {name}={wanted[0]}; {name} is {present}"
    )


def _parse_wanted_number(text: str) -> float:
    """Return the number that the value of a condition spells, or NaN if it is none."""
    text = {"true": "1", "false": "0"}.get(text.lower(), text)  # as JSON's are stored
    parsed = parse_with_either_mark(text)
    return np.nan if parsed is None else parsed[0]
