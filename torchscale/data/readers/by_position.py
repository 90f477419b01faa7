"""This module finds the role of each column in a table without a header.

The usual order is ``[set] [L] [T] A [dA]``, where the path or a comment may give L and T instead.
The values decide among the orders that fit the number of columns. If none fits, an
``UnclearError`` offers some choices.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.by_name import Roles
from torchscale.data.readers.column import Column, list_titles
from torchscale.data.readers.implied_columns import find_likely_controls, names_its_size
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.row_blocks import count_blocks
from torchscale.data.readers.table import RawTable
from torchscale.data.rows import number_rows

_MOST_COUNTS = 6  # so many columns of whole numbers are tried as successes and trials


def find_roles_by_position(table: RawTable, given: Roles, options: ReadOptions) -> Roles:
    """Return the given roles, completed from the usual order ``[set] [L] [T] A [dA]``."""
    error_after = {
        table.get_neighbour(sign, -1): table.get_neighbour(sign)
        for sign in table.columns
        if sign.is_plus_minus
    }
    roles = _RolesByPosition(table, given, options.raw, error_after).complete()
    value = roles.get("A")
    if value and error_after.get(value):
        roles.setdefault("dA", error_after[value])
    return roles


class _RolesByPosition:
    """A _RolesByPosition tries the usual orders on the columns that are still free.

    Attributes:
        table: The table, which has no header.
        given: The roles that the user settled.
        raw: Whether the rows are raw samples.
        size: The column for L, if the user, the path or a comment gives one.
        labels: The free columns of text.
        free: The free columns of numbers.
        value_roles: The roles that are still to be found among A, or among successes and trials.
        error_roles: ``["dA"]`` if a column of errors may follow those, and otherwise empty.
    """

    def __init__(self, table: RawTable, given: Roles, raw: bool, error_after: dict) -> None:
        """Sort the columns. ``error_after`` maps each one before a ``+-`` to the one after it."""
        self.table, self.given, self.raw = table, given, raw
        self.size = given.get("L") or table.size
        taken = {*given.values(), *error_after.values()}
        left = [c for c in table.columns if not (c in taken or c.is_minor or c.is_plus_minus)]
        self.labels = [column for column in left if column.is_text]
        self.free = [column for column in left if not column.is_text and not column.is_empty]
        is_counted = "successes" in given or "trials" in given
        needed = ["successes", "trials"] if is_counted else ["A"]
        self.value_roles = [role for role in needed if role not in given]
        value = given.get("A", self.free[-1] if self.free else None)
        has_error = value and (value in error_after or value.parsed.errors is not None)
        self.error_roles = [] if has_error or is_counted or given.get("dA") else ["dA"]

    def complete(self) -> Roles:
        """Assign the roles that were not given, and return all of them."""
        roles = dict(self.given)
        if "T" not in roles and (stated := self._find_stated_control()):
            roles["T"] = stated
        control = roles.get("T")
        stated_control = control if control and control.stated.origin else None
        if (
            stated_control
            and len(self.free) > len(self.value_roles)
            and self._starts_with_counter()
        ):
            del self.free[0]
        missing = [role for role in ("T", *self.value_roles) if role not in roles]
        if missing == ["T"] and not self.free:
            missing = []  # every column has been named
        if missing or not self.size:
            # Two columns beside a T from the path may be any two series.
            is_series = stated_control is not None and not self._is_one_row_a_point(stated_control)
            order = self._choose_order(missing, is_series)
            roles = dict(zip(order, self.free, strict=True)) | roles
            if not self.given:
                _check_unfitting_header(self.table, order)
        if self.labels and "set" not in roles and self._labels_are_sets(roles):
            roles["set"] = self.labels[0]
        return {"L": self.size} | roles

    def _find_stated_control(self) -> Column | None:
        """Find a T in the path or the comments, unless a column looks like T."""
        table = self.table
        has_size_column = not self.size or self._starts_with_sizes()
        after_size = self.free[1:] if has_size_column else self.free
        has_room = len(after_size) > len(self.value_roles)
        candidates = find_likely_controls(table, differing=True)
        if not candidates and not (has_room and (self.value_roles or not self.raw)):
            candidates = find_likely_controls(table, differing=False)
        if not candidates or (has_room and self._holds_control(after_size, candidates)):
            return None
        if len(candidates) > 1:
            choices = (
                advice.suggest_columns(f"T={table.spell_column(column)}") for column in candidates
            )
            raise advice.UnclearError(
                f"{table.source}: T could be {list_titles(candidates)}", choices
            )
        return candidates[0]

    def _holds_control(self, columns: list[Column], stated: list[Column]) -> bool:
        """Return whether the first of these columns is T, although the path offers one too."""
        first, rows = columns[0], len(self.table)
        if first.repeats(stated):
            return True
        if self.raw:
            return first.is_scan(raw=True)
        if self._is_one_row_a_point(stated[0]):
            follows_size_column = columns != self.free
            return rows > 1 and not first.varies and follows_size_column
        if stated[0].stem in vocabulary.TEMPERATURE:
            return rows > 2 and first.is_scan()
        has_spare_column = len(columns) > len(self.value_roles) + len(self.error_roles)
        return (has_spare_column and not self._starts_with_counter()) or first.is_scan()

    def _is_one_row_a_point(self, control: Column) -> bool:
        """Return whether no two rows have the same size, observable and value of this T."""
        size = self.free[0] if self._starts_with_sizes() else self.size
        axes = [column.parsed.values for column in (size, control) if column]
        if self.labels:
            # A row may be named for its observable, but the time of day names none.
            labels = self.labels[0].labels
            if all(label[:1].isalpha() for label in labels[:50]):
                axes.append(labels)
        return not self.raw and number_rows(*axes).max() + 1 == len(self.table)

    def _starts_with_counter(self) -> bool:
        """Return whether the first free column only numbers the rows or the samples."""
        return self.free[0].is_counter and (self.raw or self.free[0].present[0] in (0, 1))

    def _choose_order(self, missing: list[str], is_series: bool) -> list[str]:
        """Return the role of each free column: the first plausible order of the right length.

        ``is_series`` says that the rows are samples, so that no column of errors is expected.
        """
        endings = [missing] if is_series else [missing, missing + self.error_roles]
        orders = []
        if self._starts_with_sizes():
            orders += [["L", *ending] for ending in endings]
        if self.size:
            orders += endings
        if not self.labels and self._starts_with_sets():
            orders.append(["set", "L", *endings[-1]])
        for order in orders:
            if len(order) == len(self.free):
                return order
        raise self._make_unclear_error(missing)

    def _starts_with_sizes(self) -> bool:
        """Return whether the first free column holds the sizes."""
        if not self.free or "L" in self.given:
            return False
        first, *rest = self.free
        values = first.present
        # Beside a stated size, the first column is T unless it repeats as sizes do.
        if self.size and names_its_size(self.table):
            return bool(len(values)) and np.isin(values, self.size.present).mean() > 0.5
        if self.size:
            repeats = 2 * len(np.unique(values)) <= len(values)
            return first.is_whole and repeats and values.min() > 0 and bool(rest)
        # T L A dA and T A dA must not pass for L T A.
        is_swapped = rest and not first.is_whole and _may_be_size(rest[0])
        return not is_swapped and first.may_be_sizes and not self._scans_first_column()

    def _scans_first_column(self) -> bool:
        """Return whether the first column changes in each row, as T does in blocks of T A dA."""
        table, free = self.table, self.free
        if len(free) < 3 or len(table) < 2 or "T" in self.given:
            return False
        first, second = (column.parsed.values for column in free[:2])
        if min((first[1:] != first[:-1]).mean(), (second[1:] != second[:-1]).mean()) < 0.5:
            return False
        distinct = np.unique(free[0].present)
        is_second_measured = 2 * len(np.unique(second)) > len(second)
        if not free[0].is_whole:
            return is_second_measured or len(distinct) ** 2 > len(table)
        # Whole temperatures look like sizes, but a scan has more of them, in equal steps.
        is_even = len(distinct) > max(4, count_blocks(table)) and not np.diff(distinct, 2).any()
        return is_even and free[0].is_scan() and len(free) == 3 and is_second_measured

    def _starts_with_sets(self) -> bool:
        """Return whether the first free column numbers the observables, and the sizes follow it."""
        if len(self.free) < 2 or "L" in self.given or self.given.get("set"):
            return False
        first, second = self.free[:2]
        if first.may_be_sets and (first.present.min() == 0 or second.is_whole):
            return True
        # The table may be one set of several, cut out of a larger file.
        is_one = first.is_whole and not first.varies
        return is_one and second.is_whole and first.present[0] < second.present.min()

    def _labels_are_sets(self, roles: Roles) -> bool:
        """Return whether words in the first column name observables, each with several sizes."""
        size, first = roles.get("L"), self.labels[0]
        if first.usual == "set":
            return first not in roles.values()
        if not size or size not in self.table.columns or first.number > 1 or "dA" not in roles:
            return False
        pairs = set(zip(first.labels, size.labels, strict=True))
        return self.given.keys() <= {"L"} and len(pairs) >= 2 * len(set(first.labels))

    def _make_unclear_error(self, missing: list[str]) -> advice.UnclearError:
        """Make the error for columns that fit no usual order, with the choices to try."""
        table, free = self.table, self.free
        needed = missing if self.size else ["L", *missing]
        if len(free) < len(needed):
            return advice.UnclearError(
                f"{table.describe_place(0)}: too few columns: {len(table.columns)}. "
                "Expected L T A dA",
                advice.suggest_block_sizes(count_blocks(table)) if len(free) > 1 else (),
                "L and T may instead be in the file name (L16_T2.2.dat), in a comment (# L = 16), "
                "or in paths that the option --name-pattern describes",
            )
        order = needed if self.raw else needed + self.error_roles
        cause = (
            f"{table.source}: {table.describe_columns()}, and they do not read as {' '.join(order)}"
        )
        otherwise = "Give the number of each column with the option --columns"
        lacks_size = not self.size and not self._starts_with_sizes()
        if lacks_size and len(values := free[0].present):
            otherwise += f". {advice.NO_SIZE}"
            cause += (
                f": {free[0].title} would give {len(np.unique(values))} sizes between "
                f"{values.min():g} and {values.max():g}"
            )
        return advice.UnclearError(cause, self._suggest_choices(order, lacks_size), otherwise)

    def _suggest_choices(self, order: list[str], lacks_size: bool) -> Iterator[advice.Choice]:
        """Yield ways to give the roles in ``order`` to the free columns, the likeliest first."""
        free = self.free

        def suggest(roles: list[str], columns: list[Column]) -> advice.Choice:
            text = ",".join(f"{role}={c.number}" for role, c in zip(roles, columns, strict=False))
            purpose = "or the numbers that apply" if len(free) > 5 else ""
            return advice.suggest_columns(text, purpose)

        if order in (["A"], ["A", "dA"]):
            if len(self.table) > 2 and not self.raw:
                keywords = {"columns": f"A={free[0].number}", "average": True}
                yield advice.Choice(keywords, "if the rows are samples")
            if len(free) > 1 and not self.raw:
                yield suggest(order, free)
            yield from (advice.suggest_columns(f"A={column.number}") for column in free)
        elif not lacks_size or self._starts_with_counter():
            yield from self._suggest_counts(order)
            if order == ["L", "T", "A", "dA"] and len(free) == 5 and _splits_points(*free[:3]):
                yield suggest(["L", "T", "h", "A", "dA"], free)
            after_counter = free[1:] if self._starts_with_counter() else free
            yield suggest(order, after_counter)
            # Programs often repeat the size, or write a column that is always zero.
            informative = [column for column in after_counter if not self._is_idle(column)]
            if len(informative) < len(after_counter):
                yield suggest(order, informative)
            if len(free) == 5 and "L" in order:
                yield suggest(["set", *order], free)
        else:
            sizes = list(filter(_may_be_size, free[1:]))
            if not sizes or not sizes[0].varies:
                yield from advice.suggest_block_sizes(count_blocks(self.table))
            for size in sizes:
                others = [column for column in free if column is not size and not column.is_counter]
                yield suggest(order, [size, *others])

    def _is_idle(self, column: Column) -> bool:
        """Return whether a column only repeats the size, or is zero throughout."""
        is_size = self.size is not None and column.repeats([self.size])
        return is_size or not column.present.any()

    def _suggest_counts(self, order: list[str]) -> Iterator[advice.Choice]:
        """Offer two whole columns as counts, if one is fixed and the other stays below it."""
        axes = [role for role in order if role in ("L", "T")]
        whole = [c for c in self.free[len(axes) :] if c.is_whole and not self._is_idle(c)]
        for trials, successes in permutations(whole[:_MOST_COUNTS], 2):
            is_below = 0 <= successes.present.min() < successes.present.max() <= trials.present[0]
            if "A" in order and is_below and not trials.varies:
                columns = [*self.free[: len(axes)], trials, successes]
                roles = zip([*axes, "trials", "successes"], columns, strict=True)
                text = ",".join(f"{role}={column.number}" for role, column in roles)
                yield advice.suggest_columns(text, "if those are counts")


def _splits_points(L: Column, T: Column, third: Column) -> bool:
    """Return whether a third column's values recur, and tell apart the rows of one L and T.

    A second variable h would do so.
    """
    point = number_rows(L.parsed.values, T.parsed.values)
    has_repeats = point.max() + 1 < len(point)
    are_told_apart = number_rows(point, third.parsed.values).max() + 1 == len(point)
    return third.recurs and has_repeats and are_told_apart


def _may_be_size(column: Column) -> bool:
    """Return whether a column holds only whole numbers above 1."""
    return column.is_whole and column.present.min() > 1


def _check_unfitting_header(table: RawTable, order: list[str]) -> None:
    """Refuse an order that a header contradicts, although its length does not fit the columns."""
    words = table.unfitting_header
    suggested = [vocabulary.suggest_role(word) for word in words[:2]]
    if any(one != other for one, other in zip(suggested, order, strict=False)):
        roles = enumerate([*suggested, *order[2:]], 1)
        raise advice.UnclearError(
            f"{table.source}: the header {' '.join(words)!r} has {len(words)} names "
            f"for {len(table.columns)} columns",
            [advice.suggest_columns(",".join(f"{role}={number}" for number, role in roles))],
            "Correct it, or give the number of each column with the option --columns",
        )
