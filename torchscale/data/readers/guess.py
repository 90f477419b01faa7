"""Guessing the layout of one table: the user's choices first, then the usual names or order."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from torchscale.data.formulas import Formula
from torchscale.data.readers import advice, training_runs, vocabulary
from torchscale.data.readers.by_name import Roles, find_roles_by_name
from torchscale.data.readers.by_position import find_roles_by_position
from torchscale.data.readers.extract import Assignment, TableLayout, matching_rows
from torchscale.data.readers.implied_columns import GEOMETRIC_MEAN, SIDES, names_its_size
from torchscale.data.readers.read_options import ROLES, ReadOptions
from torchscale.data.readers.table import GIVEN, Column, Decision, RawTable, list_titles
from torchscale.errors import InputError, listing

_LONGEST_FORMULA = 200


def guess_layout(table: RawTable, options: ReadOptions) -> TableLayout:
    """Decide which rows count and where each role's values are. T may be absent."""
    conditions: dict[int | str, tuple[str, ...]] = {}
    for name, wanted in options.where.items():
        if name in ("file", options.by_file) or (name == "sheet" and not table.find(name)):
            continue  # these choose among the tables
        if column := table.find(options.columns.get(name) or name):
            # What is left decides which columns vary.
            table = table.take(matching_rows(table, column, wanted))
        role = next((role for role in ROLES if role.lower() == name.lower() != "h"), name)
        conditions[column.number if column else role] = wanted
    _check_conditions(table, conditions, ROLES)
    roles = _series_roles(table, options) if options.series else _roles(table, options)
    roles = {key: roles[key] for key in (*ROLES, *roles) if key in roles}
    _check_conditions(table, conditions, roles)
    return TableLayout(table.source, tuple(table.names), table.form, roles, conditions)


def _check_conditions(table: RawTable, keys: Iterable[int | str], roles: Collection[str]) -> None:
    if unknown := [key for key in keys if isinstance(key, str) and key not in roles]:
        cause = f"no such column as {unknown[0]!r} to choose rows by; {table.contents()}"
        raise advice.NoColumnError(f"{table.source}: {cause}")


def _series_roles(table: RawTable, options: ReadOptions) -> dict[str, Assignment]:
    """Series go by their own names. The first stands in for A, in the rules for L and T."""
    if table.measured or {"set", "A", "dA", "tau"} <= set(table.names):
        raise advice.NoColumnError(f"{table.source}: this is a table of results, and no series")
    axes = {role: column for role, column in options.columns.items() if role in ("L", "T")}
    series = {role: column for role, column in options.columns.items() if role not in axes}
    taken = {table.find(column) for column in options.columns.values() if column}
    free = [column for column in table.columns if column not in taken]
    for name in options.series:
        if name not in series and (column := table.find(name)) and column in free:
            series[name] = column.number
    numeric = [column for column in free if column.is_numeric]
    if not series and len(numeric) == 1 and numeric[0].name in ("", "A"):
        series[options.series[0]] = numeric[0].number
    if not series:
        raise table.error(
            f"found no column for {' or '.join(options.series)}; {table.contents()}. Give the name "
            "or number of each with the option --columns, or other formulas with --observables"
        )
    stand_ins = {f" {name}" if i else "A": name for i, name in enumerate(series)}
    given = axes | {key: series[name] for key, name in stand_ins.items()}
    roles = _roles(table, replace(options, columns=given | {"dA": None, "set": None}))
    return {stand_ins.get(key, key): role for key, role in roles.items()}


def _roles(original: RawTable, options: ReadOptions) -> dict[str, Assignment]:
    if not options.series:
        options = training_runs.add_roles_of_training_runs(original, options)
    table, given, formulas = _given(_named_for_formulas(original, options), options)
    found = (find_roles_by_name if table.has_header else find_roles_by_position)(
        table, given, options
    )
    roles = {}
    for key, column in found.items():
        if column and (key != "dA" or options.needs_errors):
            reason = "given" if given.get(key) else _reason(original, key, column)
            reason = options.reasons.get(key, reason)
            roles[key] = formulas.get(key) or _of_column(original, key, column, reason)
    for key, reason in options.reasons.items():
        if name := training_runs.NAMES_OF_FORMULAS.get(reason):
            decision = Decision(roles[key].decision.value, reason)
            roles[key] = roles[key]._replace(name=name, decision=decision)
    for number in (number for role in roles.values() for number in role.columns):
        if fault := table[number].stated.fault:
            raise table.error(fault.removesuffix("."))
    value = found.get("A")
    if not value or not options.needs_errors or options.columns.get("dA", "") is None:
        return roles
    if "A" in formulas and (errors := _input_errors(table, formulas["A"].inputs, found)):
        title, reason = f"from the errors of {listing(errors)}", "A is a formula"
        roles["dA"] = Assignment(Decision("", reason), "", title, way="propagated", inputs=errors)
    elif "dA" not in roles and value.parsed.errors is not None:
        decision = Decision("", "A is written with its error")
        roles["dA"] = Assignment(decision, "", "from the same cells", value.number, way="errors")
    return roles


def _of_column(table: RawTable, key: str, column: Column, reason: str) -> Assignment:
    handle = "L" if column.stated.is_size else table.handle(table[column.number])
    role = Assignment(Decision(handle, reason), column.name, column.title, column.number)
    if key == "L" and column.is_text and all(re.fullmatch(SIDES, s) for s in set(column.labels)):
        return role._replace(name="L", title=f"from {column.title}, {GEOMETRIC_MEAN}", way="sides")
    if key in ("L", "T", "A") and table.measured and column.usual == key:
        return role._replace(name=table.measured.names["LTA".index(key)])
    return role


def _reason(table: RawTable, key: str, column: Column) -> str:
    """Why a rule gave a column its role."""
    if column.stated.origin:
        return "no column holds it"
    if column.usual == key:
        return "the convention of the format"
    if not table.has_header:
        return "its place in the order [set] L T A dA"
    if key == "dA":
        return "it is named or placed as the error of A"
    if key == "A":
        return "the measured column that is left"
    is_named = vocabulary.is_known(column.name)
    return "a usual name" if is_named else "the only other column that can be it"


def _given(table: RawTable, options: ReadOptions) -> tuple[RawTable, Roles, dict[str, Assignment]]:
    """The roles that the options settle, and those of them that are formulas.

    In the table that is returned, the columns in formulas are no candidates for other roles.
    """
    numbers = {c.name: c.number for c in table.every if c.stated.certainty == GIVEN}
    # Only a table of measure says which of its columns labels the systems.
    systems = {c.usual: c.number for c in table.columns if c.usual == "system"}
    numbers |= systems
    formulas = {}
    for key, wanted in options.columns.items():
        if wanted is None or not (column := _find(table, key, wanted)):
            if wanted is not None and key != options.by_file:
                formulas[key] = _of_formula(table, key, str(wanted))
            numbers[key] = 0
        elif any(numbers.get(other) == column.number for other in options.columns if other != key):
            raise table.error(f"{column.title} is given two roles")
        else:
            numbers[key] = column.number
    inputs = {number for role in formulas.values() for number in role.columns}
    table = table.having(
        replace(c, is_minor=True, is_setting=False) if c.number in inputs else c
        for c in table.every
    )
    # What h is made of, as beta in h=1/beta, is no candidate for T. In h=H/T, though, T is.
    of_h = formulas["h"].columns if "h" in formulas else [numbers.get("h", 0)]
    if "h" in options.columns and len(of_h) == 1:
        table = table.having(replace(c, usual="h") if c.number in of_h else c for c in table.every)
    keys = [key for key in numbers if key in ("L", "T", "set", *systems, *options.columns)]
    given: Roles = {key: table[numbers[key]] if numbers[key] else None for key in keys}
    given |= {key: Column(np.broadcast_to(np.nan, len(table))) for key in formulas}
    if "A" in formulas:
        given.setdefault("dA", None)
    return table, given, formulas


def _find(table: RawTable, key: str, wanted: str | int) -> Column | None:
    """The column that a role asks for. ``L=L`` is the size from outside, if no column is L."""
    column = table.find(wanted)
    if key == wanted == "L" and "L" not in table.names and (not column or names_its_size(table)):
        return table.size
    return column


def _of_formula(table: RawTable, key: str, text: str) -> Assignment:
    """The formula that a text spells, once it is known to name no column."""
    try:
        if len(text) > _LONGEST_FORMULA:
            raise InputError(f"a formula may have {_LONGEST_FORMULA} characters")
        formula = Formula.parse(text, table.names)
    except InputError as error:
        raise _no_column(table, key, text, f", nor is it a formula: {error}") from None
    # A whole number is more likely a mistaken column than an error.
    may_be_constant = key == "trials" or (key == "dA" and not text.isdecimal())
    if not formula.names and not may_be_constant:
        raise _no_column(table, key, text)
    inputs = {}
    for name in formula.names:
        if name not in ("L", "T") or name in (key, *table.names):
            if not (column := _find(table, key, name.removeprefix("$"))):
                raise _no_column(table, key, name)
            inputs[name] = column.number
    return Assignment(Decision(text, "given"), text, repr(text), 0, "formula", formula, inputs)


def _no_column(table: RawTable, key: str, name: str, more: str = "") -> InputError:
    if f"{name}.0" in table.names:
        return table.error(f"{name!r} is a list; for {key}, name one item, such as {name}.0")
    close = get_close_matches(name, table.names, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return table.error(f"no such column as {name!r} for {key}{more}; {table.contents()}.{guess}")


def _named_for_formulas(table: RawTable, options: ReadOptions) -> RawTable:
    """Name columns by their usual order, if formulas only transform them, as T=1/T does."""
    texts = {
        key: text
        for key, text in options.columns.items()
        if key in ("L", "T", "A") and isinstance(text, str) and not _find(table, key, text)
    }
    if table.has_header or not texts:
        return table
    plain = replace(options, columns={k: c for k, c in options.columns.items() if k not in texts})
    try:
        _, given, formulas = _given(table, plain)
        roles = {} if formulas else find_roles_by_position(table, given, plain)
    except InputError:
        return table

    def uses(text: str, key: str) -> bool:
        column = roles.get(key)
        return bool(column and re.search(rf"\b{key}\b|\${column.number}\b", text))

    if not all(uses(text, key) and not uses(text, "dA") for key, text in texts.items()):
        return table
    names = {column: key for key, column in roles.items() if column in table.columns}
    named = (replace(c, name=names[c]) if c in names else c for c in table.every)
    return table.having(named, has_header=True)


def _input_errors(table: RawTable, inputs: dict[str, int], roles: Roles) -> dict[str, int]:
    """The column with each input's error. A given dA is one of them if it belongs to an input."""
    owners, given = dict(table.error_owners), roles.get("dA")
    for before, column in zip(table.columns, table.columns[1:], strict=False):
        if vocabulary.is_error(column.name) and before not in owners:
            owners.setdefault(column, before)
    if given and (given not in owners or owners[given].number not in inputs.values()):
        return {}
    errors = {}
    for name, number in inputs.items():
        own = table[number]
        if own in (roles.get("L"), roles.get("T")):
            continue
        found = [error for error, owner in owners.items() if owner is own and not error.is_empty]
        found = [given] if given and given in found else found
        if len(found) > 1:
            raise advice.UnclearError(
                f"{table.source}: the error of {name} could be {list_titles(found)}",
                (advice.suggest_columns(f"dA={table.handle(column)}") for column in found),
                "Give dA as a formula too",
            )
        if found or own.parsed.errors is not None:
            errors[name] = found[0].number if found else number
    return errors
