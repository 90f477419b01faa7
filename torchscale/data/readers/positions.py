"""Which column is what, in a table without a header."""

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.sizes import OuterSize
from torchscale.data.readers.table import Table
from torchscale.errors import InputError

Roles = dict[str, int | None]


def roles_by_position(table: Table, given: Roles, outer: OuterSize | None) -> Roles:
    """Complete the roles from the usual order: ``[set] [L] T A [dA]``."""
    roles = dict(given)
    values = ("successes", "trials") if {"successes", "trials"} & set(given) else ("A",)
    errors = {i + 1 for i in table.indices if table.is_plus_minus(i)}
    free = [
        i
        for i in table.indices
        if i not in {*given.values(), *errors} and not (table.is_plus_minus(i) or table.is_empty(i))
    ]
    missing = [role for role in ("T", *values) if role not in roles]
    if missing or ("L" not in roles and outer is None):
        order = _order(table, free, roles, missing, outer)
        roles = dict(zip(order, free, strict=True)) | roles
        if not given:
            _check_hint(table, order)
    value = roles.get("A")
    if value is not None and table.is_plus_minus(value + 1) and value + 2 in table.indices:
        roles.setdefault("dA", value + 2)
    return roles


def looks_like_sets(table: Table, index: int) -> bool:
    """Whether a column holds small whole numbers, each for several rows."""
    values = table.present(index)
    distinct = np.unique(values)
    return table.is_whole(index) and 0 <= distinct[0] <= 1 and distinct[-1] < len(values) / 3


def _order(
    table: Table, free: list[int], roles: Roles, missing: list[str], outer: OuterSize | None
) -> list[str]:
    """The roles of the free columns."""
    value = roles.get("A", free[-1] if free else None)
    has_error = value is not None and (
        table.is_plus_minus(value + 1) or table.parsed(value).errors is not None
    )
    counted = "successes" in roles or "trials" in roles
    error = [] if has_error or counted or roles.get("dA") is not None else ["dA"]
    if "L" in roles:
        orders = [missing, missing + error]
    else:
        orders = [["L", *missing], ["L", *missing, *error]]
        orders = [order for order in orders if free and _may_be_sizes(table, free, outer)]
        if outer:
            orders += [missing, missing + error]
        if len(free) > 1 and roles.get("set") is None and _may_be_sets(table, free):
            orders.append(["set", "L", *missing, *error])
    for order in orders:
        if len(order) == len(free):
            return order
    raise _unclear(table, outer)


def _may_be_sizes(table: Table, free: list[int], outer: OuterSize | None) -> bool:
    values = table.present(free[0])
    distinct = len(np.unique(values))
    # With a size from outside, the first column is T unless it repeats as sizes do.
    if outer and outer.explicit:
        stated = [size for _, size in outer.steps]
        return bool(len(values)) and np.isin(values, stated).mean() > 0.5
    if outer:
        return table.is_whole(free[0]) and 2 * distinct <= len(values)
    if table.is_whole(free[0]) or not len(values):
        return True
    # Sizes need not be whole, but T L A dA and T A dA must not pass for L T A.
    swapped = len(free) > 1 and table.is_whole(free[1]) and table.present(free[1]).min() > 1
    return not swapped and (2 * distinct <= len(values) or np.median(values) % 1 == 0)


def _may_be_sets(table: Table, free: list[int]) -> bool:
    if not table.is_numeric(free[0]):
        return table.is_whole(free[1])
    if not table.is_whole(free[0]):
        return False
    first, second = table.present(free[0]), table.present(free[1])
    if looks_like_sets(table, free[0]) and (first.min() == 0 or table.is_whole(free[1])):
        return True
    # One set of several, cut out of a larger file.
    return not table.varies(free[0]) and table.is_whole(free[1]) and first[0] < second.min()


def _check_hint(table: Table, order: list[str]) -> None:
    """A header that does not fit the columns may still say that their order is another."""
    for word, role in zip(table.hint[:2], order, strict=False):
        if vocabulary.role_of(word) != role:
            raise table.error(
                f"the header {' '.join(table.hint)!r} has {len(table.hint)} names for "
                f"{len(table.columns)} columns. Correct it, or give the columns by number, as "
                "in --columns L=1,T=2,A=3,dA=4"
            )


def _unclear(table: Table, outer: OuterSize | None) -> InputError:
    width = len(table.columns)
    if width < 2 or (width == 2 and not outer):
        return table.error(
            f"too few columns: {width}. Expected L T A dA, or T A dA with the size in the file "
            "name (L16.dat) or in a comment (# L = 16)",
            0,
        )
    roles = ["T", "A", "dA"] if outer else ["L", "T", "A", "dA"]
    usable = [i for i in table.indices if table.is_numeric(i)]
    example = ",".join(f"{role}={i + 1}" for role, i in zip(roles, usable, strict=False))
    advice = f"Say which is which, as in --columns {example or 'L=1,T=2,A=3'}"
    if width == 5 and not outer:
        advice += ", or --columns set=1,L=2,T=3,A=4,dA=5 if the first numbers the data sets"
    elif not outer:
        advice += ". If L is no column, put it in the file name (L16.dat) or a comment (# L = 16)"
    return table.error(f"{table.layout()}, and they do not read as {' '.join(roles)}. {advice}")
