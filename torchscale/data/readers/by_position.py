"""Which column is what, in a table without a header."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.by_name import Roles
from torchscale.data.readers.implied_columns import count_blocks, likely_controls, names_its_size
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Column, RawTable, list_titles
from torchscale.data.rows import codes

_MOST_COUNTS = 6  # whole columns that are tried as successes and trials


def find_roles_by_position(table: RawTable, given: Roles, options: ReadOptions) -> Roles:
    """Complete the roles from the usual order: ``[set] [L] [T] A [dA]``."""
    signed = {
        table.get_neighbour(sign, -1): table.get_neighbour(sign)
        for sign in table.columns
        if sign.is_plus_minus
    }
    roles = _Order(table, given, options.raw, signed).complete()
    if (value := roles.get("A")) and signed.get(value):
        roles.setdefault("dA", signed[value])
    return roles


class _Order:
    """Tries the usual orders on the columns that are still free."""

    def __init__(self, table: RawTable, given: Roles, raw: bool, signed: dict) -> None:
        """``signed`` maps each column before a ``+-`` to the one after it."""
        self.table, self.given, self.raw = table, given, raw
        self.size = given.get("L") or table.size
        taken = {*given.values(), *signed.values()}
        left = [c for c in table.columns if not (c in taken or c.is_minor or c.is_plus_minus)]
        self.labels = [column for column in left if column.is_text]
        self.free = [column for column in left if not column.is_text and not column.is_empty]
        counted = {"successes", "trials"} & set(given)
        self.values = [r for r in (("successes", "trials") if counted else "A") if r not in given]
        value = given.get("A", self.free[-1] if self.free else None)
        has_error = value and (value in signed or value.parsed.errors is not None)
        self.error = [] if has_error or counted or given.get("dA") else ["dA"]

    def complete(self) -> Roles:
        roles = dict(self.given)
        if "T" not in roles and (control := self._outside_control()):
            roles["T"] = control
        outside = control if (control := roles.get("T")) and control.stated.origin else None
        if outside and len(self.free) > len(self.values) and self._counts_samples():
            del self.free[0]
        missing = [role for role in ("T", *self.values) if role not in roles]
        if missing == ["T"] and not self.free:
            missing = []  # every column has been named
        if missing or not self.size:
            # Two columns beside a T from the path may be any two series.
            order = self._order(missing, bool(outside and not self._is_one_row_a_point(outside)))
            roles = dict(zip(order, self.free, strict=True)) | roles
            if not self.given:
                _check_hint(self.table, order)
        if self.labels and "set" not in roles and self._labels_are_sets(roles):
            roles["set"] = self.labels[0]
        return {"L": self.size} | roles

    def _outside_control(self) -> Column | None:
        """T from the path or a comment, unless a column looks like it."""
        table = self.table
        free = self.free[0 if self.size and not self._starts_with_sizes() else 1 :]
        has_room = len(free) > len(self.values)
        found = likely_controls(table, differing=True)
        if not found and not (has_room and (self.values or not self.raw)):
            found = likely_controls(table, differing=False)
        if not found or (has_room and self._holds_control(free, found)):
            return None
        if len(found) > 1:
            choices = (advice.suggest_columns(f"T={table.handle(column)}") for column in found)
            raise advice.UnclearError(f"{table.source}: T could be {list_titles(found)}", choices)
        return found[0]

    def _holds_control(self, free: list[Column], outside: list[Column]) -> bool:
        """Whether the first of these columns is T, although the path offers one too."""
        first, rows = free[0], len(self.table)
        if first.repeats(outside):
            return True
        if self.raw:
            return first.is_scan(raw=True)
        if self._is_one_row_a_point(outside[0]):
            return rows > 1 and not first.varies and free != self.free
        if outside[0].stem in vocabulary.TEMPERATURE:
            return rows > 2 and first.is_scan()
        is_full = len(free) > len(self.values) + len(self.error) and not self._counts_samples()
        return is_full or first.is_scan()

    def _is_one_row_a_point(self, control: Column) -> bool:
        size = self.free[0] if self._starts_with_sizes() else self.size
        axes = [column.parsed.values for column in (size, control) if column]
        # A row may be named for its observable, but the time of day names none.
        axes += [c.labels for c in self.labels[:1] if all(s[:1].isalpha() for s in c.labels[:50])]
        return not self.raw and codes(*axes).max() + 1 == len(self.table)

    def _counts_samples(self) -> bool:
        return self.free[0].is_counter and (self.raw or self.free[0].present[0] in (0, 1))

    def _order(self, missing: list[str], is_series: bool) -> list[str]:
        """The roles of the free columns."""
        tails = [missing] if is_series else [missing, missing + self.error]
        orders = [["L", *tail] for tail in tails if self._starts_with_sizes()]
        orders += tails if self.size else []
        if not self.labels and self._starts_with_sets():
            orders.append(["set", "L", *tails[-1]])
        for order in orders:
            if len(order) == len(self.free):
                return order
        raise self._unclear(missing)

    def _starts_with_sizes(self) -> bool:
        if not self.free or "L" in self.given:
            return False
        first, *rest = self.free
        values = first.present
        # With a size from outside, the first column is T unless it repeats as sizes do.
        if self.size and names_its_size(self.table):
            return bool(len(values)) and np.isin(values, self.size.present).mean() > 0.5
        if self.size:
            repeats = 2 * len(np.unique(values)) <= len(values)
            return first.is_whole and repeats and values.min() > 0 and bool(rest)
        # T L A dA and T A dA must not pass for L T A.
        is_swapped = rest and not first.is_whole and _is_size(rest[0])
        return not is_swapped and first.may_be_sizes and not self._scans_first_column()

    def _scans_first_column(self) -> bool:
        """Whether the first column changes from row to row, as T does in blocks of T A dA."""
        table, free = self.table, self.free
        if len(free) < 3 or len(table) < 2 or "T" in self.given:
            return False
        first, second = (column.parsed.values for column in free[:2])
        if min((first[1:] != first[:-1]).mean(), (second[1:] != second[:-1]).mean()) < 0.5:
            return False
        distinct, is_measured = np.unique(free[0].present), 2 * len(np.unique(second)) > len(second)
        if not free[0].is_whole:
            return is_measured or len(distinct) ** 2 > len(table)
        # Whole temperatures look like sizes, but a scan has more of them, in equal steps.
        is_even = len(distinct) > max(4, count_blocks(table)) and not np.diff(distinct, 2).any()
        return is_even and free[0].is_scan() and len(free) == 3 and is_measured

    def _starts_with_sets(self) -> bool:
        if len(self.free) < 2 or "L" in self.given or self.given.get("set"):
            return False
        first, second = self.free[:2]
        if first.may_be_sets and (first.present.min() == 0 or second.is_whole):
            return True
        # One set of several, cut out of a larger file.
        is_one = first.is_whole and not first.varies
        return is_one and second.is_whole and first.present[0] < second.present.min()

    def _labels_are_sets(self, roles: Roles) -> bool:
        """Whether words in the first column name observables, each measured at several sizes."""
        size, first = roles.get("L"), self.labels[0]
        if first.usual == "set":
            return first not in roles.values()
        if not size or size not in self.table.columns or first.number > 1 or "dA" not in roles:
            return False
        pairs = set(zip(first.labels, size.labels, strict=True))
        return self.given.keys() <= {"L"} and len(pairs) >= 2 * len(set(first.labels))

    def _unclear(self, missing: list[str]) -> advice.UnclearError:
        table, free = self.table, self.free
        needed = missing if self.size else ["L", *missing]
        if len(free) < len(needed):
            return advice.UnclearError(
                f"{table.place(0)}: too few columns: {len(table.columns)}. Expected L T A dA",
                advice.suggest_block_sizes(count_blocks(table)) if len(free) > 1 else (),
                "L and T may instead be in the file name (L16_T2.2.dat), in a comment (# L = 16), "
                "or in paths that the option --name-pattern describes",
            )
        order = needed if self.raw else needed + self.error
        cause = f"{table.source}: {table.contents()}, and they do not read as {' '.join(order)}"
        otherwise = "Give the number of each column with the option --columns"
        lacks_size = not self.size and not self._starts_with_sizes()
        if lacks_size and len(values := free[0].present):
            otherwise += f". {advice.NO_SIZE}"
            cause += (
                f": {free[0].title} would give {len(np.unique(values))} sizes between "
                f"{values.min():g} and {values.max():g}"
            )
        return advice.UnclearError(cause, self._choices(order, lacks_size), otherwise)

    def _choices(self, order: list[str], lacks_size: bool) -> Iterator[advice.Choice]:
        free = self.free

        def choice(roles: list[str], columns: list[Column]) -> advice.Choice:
            text = ",".join(f"{role}={c.number}" for role, c in zip(roles, columns, strict=False))
            return advice.suggest_columns(
                text, "or the numbers that apply" if len(free) > 5 else ""
            )

        if order in (["A"], ["A", "dA"]):
            if len(self.table) > 2 and not self.raw:
                flags = {"columns": f"A={free[0].number}", "average": True}
                yield advice.Choice(flags, "if the rows are samples")
            if len(free) > 1 and not self.raw:
                yield choice(order, free)
            yield from (advice.suggest_columns(f"A={column.number}") for column in free)
        elif not lacks_size or self._counts_samples():
            yield from self._suggest_counts(order)
            if order == ["L", "T", "A", "dA"] and len(free) == 5 and _splits_points(*free[:3]):
                yield choice(["L", "T", "h", "A", "dA"], free)
            yield choice(order, free[self._counts_samples() :])
            # Programs often repeat the size, or write a column that is always zero.
            telling = [c for c in free[self._counts_samples() :] if not self._is_idle(c)]
            if len(telling) < len(free) - self._counts_samples():
                yield choice(order, telling)
            if len(free) == 5 and "L" in order:
                yield choice(["set", *order], free)
        else:
            sizes = list(filter(_is_size, free[1:]))
            if not sizes or not sizes[0].varies:
                yield from advice.suggest_block_sizes(count_blocks(self.table))
            for size in sizes:
                yield choice(
                    order, [size, *(c for c in free if c is not size and not c.is_counter)]
                )

    def _is_idle(self, column: Column) -> bool:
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
    """Whether a third column was set, and tells the rows of one L and T apart as an h would."""
    point = codes(L.parsed.values, T.parsed.values)
    return third.recurs and point.max() < codes(point, third.parsed.values).max() == len(point) - 1


def _is_size(column: Column) -> bool:
    return column.is_whole and column.present.min() > 1


def _check_hint(table: RawTable, order: list[str]) -> None:
    """A header that does not fit the columns may still say that their order is another."""
    for word, role in zip(table.hint[:2], order, strict=False):
        if vocabulary.suggest_role(word) != role:
            named = [*map(vocabulary.suggest_role, table.hint[:2]), *order[2:]]
            raise advice.UnclearError(
                f"{table.source}: the header {' '.join(table.hint)!r} has {len(table.hint)} names "
                f"for {len(table.columns)} columns",
                [advice.suggest_columns(",".join(f"{r}={i}" for i, r in enumerate(named, 1)))],
                "Correct it, or give the number of each column with the option --columns",
            )
