"""From a table to its measurements: selected, checked, and without incomplete rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchscale.data.readers import selection
from torchscale.data.readers.options import ROLES, Options
from torchscale.data.readers.roles import assign_roles
from torchscale.data.readers.sizes import OuterSize
from torchscale.data.readers.table import Table, listing
from torchscale.errors import InputError


class NothingSelectedError(InputError):
    """No row of one table meets the conditions. Other tables may still have some."""


@dataclass(frozen=True, eq=False)
class Points:
    """The usable rows of one table.

    Attributes:
        table: Those rows, with all their columns.
        roles: The column of each role.
        values: An array for L, T and A and, where there are any, for the other roles.
        rows: Each row's position among all rows of all tables.
        outer: Where L came from, if not from a column.
        dropped: Lines of the rows left out for a missing value.
    """

    table: Table
    roles: dict[str, int]
    values: dict[str, np.ndarray]
    rows: np.ndarray
    outer: OuterSize | None
    dropped: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def take(self, keep: np.ndarray) -> "Points":
        """The rows picked by a mask."""
        if keep.all():
            return self
        values = {role: column[keep] for role, column in self.values.items()}
        return replace(self, table=self.table.take(keep), values=values, rows=self.rows[keep])

    def name(self, role: str) -> str:
        """The user's name for L, T or A."""
        if role == "A" and "trials" in self.roles and self.table.names:
            return "/".join(self.table.name(self.roles[r]) or r for r in ("successes", "trials"))
        return (self.table.name(self.roles[role]) if role in self.roles else "") or role

    def describe(self) -> str:
        """Which column became what."""
        table, roles = self.table, self.roles
        parts = [f"L from {self.outer.origin}"] if self.outer else []
        parts += [f"{role} = {table.title(roles[role])}" for role in ROLES if role in roles]
        if "dA" in self.values and "A" in roles and "dA" not in roles:
            parts.append("dA from the same cells")
        unused = [
            repr(table.name(i)) if table.name(i) else f"column {i + 1}"
            for i in table.indices
            if i not in roles.values() and not (len(table) and table.is_plus_minus(i))
        ]
        return ", ".join(parts) + (f"; not used: {listing(unused, most=5)}" if unused else "")


def extract_points(table: Table, options: Options, outer: OuterSize | None, start: int) -> Points:
    """The measurements in a table whose first row is number ``start`` of all rows."""
    rows = start + np.arange(len(table))
    # Conditions on named columns come first: what is left decides which columns vary.
    by_role = {}
    for name, wanted in options.where.items():
        if name == "file" or (name == "sheet" and table.find(name) is None):
            continue  # met already, by the choice of tables
        if name == "set" and options.columns.get("set") == "file":
            continue  # met later, once all names are known
        index = table.find(options.columns.get(name) or name)
        if index is None:
            by_role[name] = wanted
            continue
        keep = selection.matches(table, index, wanted)
        _require_some(keep, table, name, wanted, index)
        table, rows = table.take(keep), rows[keep]
    roles = assign_roles(table, options, outer)
    outer = None if "L" in roles else outer
    points = Points(table, roles, {"L": outer.values(table)} if outer else {}, rows, outer)
    for name, wanted in by_role.items():
        points = _where_role(points, name, wanted)
    points = replace(points, values=points.values | _role_values(points, options))
    _check_values(points)
    return _complete_rows(points, options)


def count_estimates(successes: np.ndarray, trials: np.ndarray) -> dict[str, np.ndarray]:
    """The rate and its error: the posterior's sd under Jeffreys' prior, which is never zero."""
    smoothed = (successes + 0.5) / (trials + 1)
    return {"A": successes / trials, "dA": np.sqrt(smoothed * (1 - smoothed) / (trials + 2))}


def _require_some(
    keep: np.ndarray, table: Table, name: str, wanted: tuple[str, ...], seen: int | np.ndarray
) -> None:
    if not keep.any():
        values = table.labels(seen) if isinstance(seen, int) else seen
        raise NothingSelectedError(str(selection.nothing_matches(table, name, wanted, values)))


def _where_role(points: Points, name: str, wanted: tuple[str, ...]) -> Points:
    table = points.table
    role = next((role for role in ROLES if role.lower() == name.lower()), "")
    if role in points.roles:
        keep = selection.matches(table, points.roles[role], wanted)
        _require_some(keep, table, name, wanted, points.roles[role])
    elif role in points.values:
        keep = selection.matches_numbers(points.values[role], wanted)
        _require_some(keep, table, name, wanted, points.values[role])
    else:
        raise table.error(f"--where {name}={wanted[0]}: no such column; {table.layout()}")
    return points.take(keep)


def _role_values(points: Points, options: Options) -> dict[str, np.ndarray]:
    table, roles = points.table, points.roles
    values = {r: table.labels(i) if r == "set" else table.numbers(i) for r, i in roles.items()}
    if "A" in roles and "dA" not in {*roles, *options.columns} and options.needs_errors:
        errors = table.parsed(roles["A"]).errors
        if errors is not None:
            values["dA"] = errors
    return values


def _check_values(points: Points) -> None:
    values = {role: column for role, column in points.values.items() if role != "set"}
    faults = [(role, np.isinf(column), "be finite") for role, column in values.items()]
    faults.append(("L", values["L"] <= 0, "be positive"))
    for role in sorted(values.keys() & {"dA", "successes", "trials"}):
        faults.append((role, values[role] < 0, "not be negative"))
        if role != "dA":
            fraction = np.abs(np.nan_to_num(values[role]) - np.nan_to_num(values[role].round()))
            faults.append((role, fraction > 1e-6, "be a whole number"))
    if "trials" in values:
        faults.append(("successes", values["successes"] > values["trials"], "not exceed trials"))
    for role, bad, rule in faults:
        if bad.any():
            row = int(bad.argmax())
            what = "the error dA" if role == "dA" else role
            if role in points.roles:
                what += f", in {points.table.title(points.roles[role])},"
            raise points.table.error(f"{what} must {rule}, but is {values[role][row]:g}", row)


def _complete_rows(points: Points, options: Options) -> Points:
    values = points.values
    gaps = [column == "" if role == "set" else np.isnan(column) for role, column in values.items()]
    if "trials" in values:
        gaps.append(values["trials"] == 0)
    missing = np.logical_or.reduce(gaps)
    # Rows that the ranges leave out anyway are not worth a warning.
    reported = missing.copy()
    for role in options.ranges.keys() & values.keys():
        low, high = options.ranges[role]
        reported &= ~((values[role] < low) | (values[role] > high))
    dropped = points.table.lines[reported]
    points = points.take(~missing)
    values = points.values
    if "trials" in values:
        values = values | count_estimates(values["successes"], values["trials"])
    return replace(points, values=values, dropped=dropped)
