"""This module guesses the layout of one table: which rows count, and which column has which role.

The user's choices come first. ``by_name`` finds the other roles if the table has a header, and
``by_position`` if it has none.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from difflib import get_close_matches
from itertools import pairwise

import numpy as np

from torchscale.data.formulas import Formula
from torchscale.data.readers import advice, training_runs, vocabulary
from torchscale.data.readers.by_name import Roles, find_roles_by_name
from torchscale.data.readers.by_position import find_roles_by_position
from torchscale.data.readers.column import GIVEN, Column, list_titles
from torchscale.data.readers.comment_parameters import SIDES
from torchscale.data.readers.extract import Assignment, TableLayout, mark_matching_rows
from torchscale.data.readers.implied_columns import GEOMETRIC_MEAN, names_its_size
from torchscale.data.readers.read_options import ROLES, ReadOptions
from torchscale.data.readers.table import Decision, RawTable
from torchscale.errors import InputError, list_briefly

_LONGEST_FORMULA = 200


def guess_layout(table: RawTable, options: ReadOptions) -> TableLayout:
    """Decide which rows count and where each role's values are. T may be absent."""
    conditions: dict[int | str, tuple[str, ...]] = {}
    for name, wanted in options.where.items():
        if name in ("file", options.by_file) or (name == "sheet" and not table.find(name)):
            continue  # these choose among the tables
        if column := table.find(options.columns.get(name) or name):
            # The rows that are left decide which columns vary.
            table = table.take(mark_matching_rows(table, column, wanted))
            conditions[column.number] = wanted
        else:
            conditions[_spell_as_role(name)] = wanted
    _check_conditions(table, conditions, ROLES)
    roles = _assign_series(table, options) if options.series else _assign_roles(table, options)
    roles = {role: roles[role] for role in (*ROLES, *roles) if role in roles}  # in the usual order
    _check_conditions(table, conditions, roles)
    return TableLayout(table.source, tuple(table.names), table.form, roles, conditions)


def _spell_as_role(name: str) -> str:
    """Return the role that a name spells in any case, or else the name itself."""
    for role in ROLES:
        # H is a usual name of a column, and so it does not stand for the role h.
        if role != "h" and role.lower() == name.lower():
            return role
    return name


def _check_conditions(table: RawTable, keys: Iterable[int | str], roles: Collection[str]) -> None:
    """Refuse a condition that names neither a column, by its number, nor one of the roles."""
    if unknown := [key for key in keys if isinstance(key, str) and key not in roles]:
        cause = f"no such column as {unknown[0]!r} to choose rows by; {table.describe_columns()}"
        raise advice.NoColumnError(f"{table.source}: {cause}")


def _assign_series(table: RawTable, options: ReadOptions) -> dict[str, Assignment]:
    """Find L, T and the time series that ``measure`` asks for, each of which is its own role."""
    if table.measured or {"set", "A", "dA", "tau"} <= set(table.names):
        raise advice.NoColumnError(f"{table.source}: this is a table of results, and no series")
    axes = {role: column for role, column in options.columns.items() if role in ("L", "T")}
    series = {role: column for role, column in options.columns.items() if role not in axes}
    taken = {table.find(column) for column in options.columns.values() if column}
    free = [column for column in table.columns if column not in taken]
    for name in options.series:
        if name in series:
            continue
        column = table.find(name)
        if column and column in free:
            series[name] = column.number
    numeric = [column for column in free if column.is_numeric]
    if not series and len(numeric) == 1 and numeric[0].name in ("", "A"):
        series[options.series[0]] = numeric[0].number
    if not series:
        raise table.make_error(
            f"found no column for {' or '.join(options.series)}; {table.describe_columns()}. Give "
            "the name or number of each with the option --columns, or other formulas with "
            "--observables"
        )
    # The rules for L and T need an A, so the first series stands in for it. The others get a
    # leading blank, so that a series called h or set is not taken for that role.
    first, *others = series
    stand_ins = {"A": first} | {f" {name}": name for name in others}
    columns = axes | {stand_in: series[name] for stand_in, name in stand_ins.items()}
    roles = _assign_roles(table, replace(options, columns=columns | {"dA": None, "set": None}))
    return {stand_ins.get(role, role): assignment for role, assignment in roles.items()}


def _assign_roles(original: RawTable, options: ReadOptions) -> dict[str, Assignment]:
    """Return where the values of each role are, from the user's choices and then by guessing."""
    if not options.series:
        options = training_runs.add_roles_of_training_runs(original, options)
    table = _name_columns_for_formulas(original, options)
    table, given, formulas = _find_given_roles(table, options)
    find_roles = find_roles_by_name if table.has_header else find_roles_by_position
    columns = find_roles(table, given, options)

    roles = {}
    for role, column in columns.items():
        if column is None or (role == "dA" and not options.needs_errors):
            continue
        reason = "given" if given.get(role) else _explain_role(original, role, column)
        reason = options.reasons.get(role, reason)
        roles[role] = formulas.get(role) or _assign_column(original, role, column, reason)
    for role, reason in options.reasons.items():
        if name := training_runs.NAMES_OF_FORMULAS.get(reason):
            decision = Decision(roles[role].decision.value, reason)
            roles[role] = roles[role]._replace(name=name, decision=decision)
    for assignment in roles.values():
        for number in assignment.columns:
            if fault := table[number].stated.fault:
                raise table.make_error(fault.removesuffix("."))

    value = columns.get("A")
    if not value or not options.needs_errors or options.rules_out("dA"):
        return roles
    if "A" in formulas and (errors := _find_input_errors(table, formulas["A"].inputs, columns)):
        decision, title = (
            Decision("", "A is a formula"),
            f"from the errors of {list_briefly(errors)}",
        )
        roles["dA"] = Assignment(decision, "", title, way="propagated", inputs=errors)
    elif "dA" not in roles and value.parsed.errors is not None:
        decision = Decision("", "A is written with its error")
        roles["dA"] = Assignment(decision, "", "from the same cells", value.number, way="errors")
    return roles


def _assign_column(table: RawTable, role: str, column: Column, reason: str) -> Assignment:
    """Make the assignment that gives a role the values of one column."""
    handle = "L" if column.stated.is_size else table.spell_column(table[column.number])
    assignment = Assignment(Decision(handle, reason), column.name, column.title, column.number)
    if role == "L" and column.is_text and all(re.fullmatch(SIDES, s) for s in set(column.labels)):
        title = f"from {column.title}, {GEOMETRIC_MEAN}"
        return assignment._replace(name="L", title=title, way="sides")
    if role in ("L", "T", "A") and table.measured and column.usual == role:
        return assignment._replace(name=table.measured.names["LTA".index(role)])
    return assignment


def _explain_role(table: RawTable, role: str, column: Column) -> str:
    """Return in words why a column was guessed to have a role."""
    if column.stated.origin:
        return "no column holds it"
    if column.usual == role:
        return "the convention of the format"
    if not table.has_header:
        return "its place in the order [set] L T A dA"
    if role == "dA":
        return "it is named or placed as the error of A"
    if role == "A":
        return "the measured column that is left"
    is_named = vocabulary.is_known(column.name)
    return "a usual name" if is_named else "the only other column that can be it"


def _find_given_roles(
    table: RawTable, options: ReadOptions
) -> tuple[RawTable, Roles, dict[str, Assignment]]:
    """Find the roles that the options settle, so that they need no guess.

    Returns:
        The table, in which the columns of formulas are no candidates for other roles; the column
        of each settled role, or ``None`` if it is to have none; and the roles that are formulas.
        Among the columns, a formula is represented by one that holds only NaN.
    """
    # A field of the name pattern, such as {T}, gives the role with its name.
    numbers: dict[str, int | None] = {
        column.name: column.number for column in table.every if column.stated.certainty == GIVEN
    }
    settled = {"L", "T", "set", *options.columns}
    for candidate in table.columns:
        if candidate.usual == "system":  # only a table from ``measure`` has such a column
            numbers["system"] = candidate.number
            settled.add("system")

    formulas = {}
    for role, wanted in options.columns.items():
        column = None if wanted is None else _find_column(table, role, wanted)
        if column is None:
            if wanted is not None and role != options.by_file:
                formulas[role] = _assign_formula(table, role, str(wanted))
            numbers[role] = None
        elif any(numbers.get(other) == column.number for other in options.columns if other != role):
            raise table.make_error(f"{column.title} is given two roles")
        else:
            numbers[role] = column.number

    inputs = {number for formula in formulas.values() for number in formula.columns}
    table = table.with_columns(
        replace(column, is_minor=True, is_setting=False) if column.number in inputs else column
        for column in table.every
    )
    # What h is made of, as beta in h=1/beta, is no candidate for T. In h=H/T, though, T is.
    inputs_of_h = formulas["h"].columns if "h" in formulas else [numbers.get("h")]
    if "h" in options.columns and len(inputs_of_h) == 1:
        table = table.with_columns(
            replace(column, usual="", gives_h=True) if column.number in inputs_of_h else column
            for column in table.every
        )

    given: Roles = {
        role: table[number] if number else None
        for role, number in numbers.items()
        if role in settled
    }
    given |= {role: Column(np.broadcast_to(np.nan, len(table))) for role in formulas}
    if "A" in formulas:
        given.setdefault("dA", None)
    return table, given, formulas


def _find_column(table: RawTable, role: str, wanted: str | int) -> Column | None:
    """Find the column that the user asks for in a role.

    If no column is called L, then ``L=L`` means the size from the path or the comments.
    """
    column = table.find(wanted)
    asks_for_stated_size = role == "L" and wanted == "L" and "L" not in table.names
    if asks_for_stated_size and (not column or names_its_size(table)):
        return table.size
    return column


def _assign_formula(table: RawTable, role: str, text: str) -> Assignment:
    """Make the assignment that gives a role a formula, from a text that names no column."""
    try:
        if len(text) > _LONGEST_FORMULA:
            raise InputError(f"a formula may have {_LONGEST_FORMULA} characters")
        formula = Formula.parse(text, table.names)
    except InputError as error:
        raise _make_missing_column_error(
            table, role, text, f", nor is it a formula: {error}"
        ) from None
    # A whole number is more likely a mistaken column than an error.
    may_be_constant = role == "trials" or (role == "dA" and not text.isdecimal())
    if not formula.names and not may_be_constant:
        raise _make_missing_column_error(table, role, text)
    inputs = {}
    for name in formula.names:
        if name in ("L", "T") and name != role and name not in table.names:
            continue  # it means the values of that role, wherever they come from
        column = _find_column(table, role, name.removeprefix("$"))
        if column is None:
            raise _make_missing_column_error(table, role, name)
        inputs[name] = column.number
    decision = Decision(text, "given")
    return Assignment(decision, text, repr(text), way="formula", formula=formula, inputs=inputs)


def _make_missing_column_error(table: RawTable, role: str, name: str, more: str = "") -> InputError:
    """Make the error for a name that finds no column. ``more`` continues its first clause."""
    if f"{name}.0" in table.names:
        return table.make_error(f"{name!r} is a list; for {role}, name one item, such as {name}.0")
    close = get_close_matches(name, table.names, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return table.make_error(
        f"no such column as {name!r} for {role}{more}; {table.describe_columns()}.{guess}"
    )


def _name_columns_for_formulas(table: RawTable, options: ReadOptions) -> RawTable:
    """Name the columns of a table without a header, if formulas only transform them.

    A formula such as ``T=1/T`` means the column that the usual order would have made T. Any other
    table is returned as it is.
    """
    texts = {
        role: text
        for role, text in options.columns.items()
        if role in ("L", "T", "A") and isinstance(text, str) and not _find_column(table, role, text)
    }
    if table.has_header or not texts:
        return table
    other_columns = {role: wanted for role, wanted in options.columns.items() if role not in texts}
    plain_options = replace(options, columns=other_columns)
    try:
        _, given, formulas = _find_given_roles(table, plain_options)
        roles = {} if formulas else find_roles_by_position(table, given, plain_options)
    except InputError:
        return table

    def uses(text: str, role: str) -> bool:
        column = roles.get(role)
        return bool(column and re.search(rf"\b{role}\b|\${column.number}\b", text))

    if not all(uses(text, role) and not uses(text, "dA") for role, text in texts.items()):
        return table
    names = {column: role for role, column in roles.items() if column in table.columns}
    named = (replace(c, name=names[c]) if c in names else c for c in table.every)
    return table.with_columns(named, has_header=True)


def _find_input_errors(table: RawTable, inputs: dict[str, int], roles: Roles) -> dict[str, int]:
    """Find the number of the column that holds the error of each input of A's formula.

    An input whose cells hold their own errors maps to its own number, and one without an error is
    left out. If the user gave a dA that belongs to no input, it is the error of the whole formula,
    and the result is empty.
    """
    owners = dict(table.error_owners)
    for before, column in pairwise(table.columns):
        if vocabulary.is_error(column.name) and before not in owners:
            owners.setdefault(column, before)
    given = roles.get("dA")
    if given and (given not in owners or owners[given].number not in inputs.values()):
        return {}
    errors = {}
    for name, number in inputs.items():
        value = table[number]
        if value in (roles.get("L"), roles.get("T")):
            continue
        candidates = [
            error for error, owner in owners.items() if owner is value and not error.is_empty
        ]
        if given and given in candidates:
            candidates = [given]
        if len(candidates) > 1:
            raise advice.UnclearError(
                f"{table.source}: the error of {name} could be {list_titles(candidates)}",
                (
                    advice.suggest_columns(f"dA={table.spell_column(column)}")
                    for column in candidates
                ),
                "Give dA as a formula too",
            )
        if candidates:
            errors[name] = candidates[0].number
        elif value.parsed.errors is not None:
            errors[name] = number
    return errors
