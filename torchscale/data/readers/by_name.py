"""This module finds the role of each column in a table with a header.

The usual names decide first, and then the values. If several columns fit a role equally well, or
none does, an ``UnclearError`` offers the choices.
"""

from collections.abc import Collection

import numpy as np

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.column import Column, list_titles
from torchscale.data.readers.implied_columns import find_likely_controls, names_its_size
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.row_blocks import count_blocks
from torchscale.data.readers.table import RawTable

Roles = dict[str, Column | None]  # the column of each role; None says that it is to have none


def find_roles_by_name(table: RawTable, given: Roles, options: ReadOptions) -> Roles:
    """Return the given roles, completed from the names of the other columns."""
    return _RolesByName(table, given, options.raw).complete(options.needs_errors)


def _prefer_varying(candidates: list[Column]) -> list[Column]:
    """Return the candidates whose values vary, or all of them if none does."""
    return [column for column in candidates if column.varies] or candidates


class _RolesByName:
    """A _RolesByName hands out the roles one by one, each among the columns that are still free.

    Attributes:
        table: The table, which has a header.
        raw: Whether its rows are raw samples.
        roles: The roles that are settled so far.
        owners: For each column that is the error of another, that other column.
    """

    def __init__(self, table: RawTable, given: Roles, raw: bool) -> None:
        self.table, self.raw = table, raw
        self.roles = dict(given)
        self.owners = table.error_owners

    def complete(self, needs_errors: bool) -> Roles:
        """Assign set, L, any counts, T, A and dA, in this order, and return all roles."""
        self._assign_usual_roles()
        is_value_given = "A" in self.roles
        self._assign_set()
        if "L" not in self.roles:
            self._assign_size()
        self._assign_counts()
        if "T" not in self.roles and (controls := self._list_controls()):
            self._assign("T", controls)
        if "trials" not in self.roles:
            value = self.roles.get("A") or self._assign("A", self._list_observables())
            if "dA" not in self.roles and needs_errors and value.parsed.errors is None:
                self._assign_error(value, is_value_given)
        return self.roles

    def _list_free(self) -> list[Column]:
        """List the named columns that have no role yet."""
        taken = set(self.roles.values())
        free = (column for column in self.table.columns if column not in taken)
        return [column for column in free if column.name and not column.gives_h]

    def _find_named(self, names: Collection[str], skipped: Collection[Column] = ()) -> list[Column]:
        """Find the free columns with one of these names or, failing that, with its plural."""
        free = [c for c in self._list_free() if c not in self.owners and c not in skipped]
        exact = [column for column in free if column.stem in names]
        return exact or [column for column in free if vocabulary.singularise(column.name) in names]

    def _assign(self, role: str, candidates: list[Column]) -> Column:
        """Give a role to its only candidate and return it. Several, or none, are unclear."""
        if len(candidates) != 1:
            raise self._make_unclear_error(role, candidates)
        self.roles[role] = candidates[0]
        return candidates[0]

    def _make_unclear_error(self, role: str, candidates: list[Column]) -> advice.UnclearError:
        """Make the error for a role with several candidates or none, with the choices to try."""
        table = self.table
        otherwise = "Name its column with the option --columns"
        choices = []
        are_rivals = bool(candidates) and role in ("L", "T")
        if candidates:
            cause = f"{role} could be {list_titles(candidates)}"
        else:
            cause = f"found no column for {role}; {table.describe_columns()}"
            candidates = [c for c in self._list_free() if c.varies and c not in self.owners]
            if role in ("L", "successes", "trials"):
                candidates = [column for column in candidates if column.is_whole]
            if role == "L":
                candidates = [column for column in candidates if column.recurs]
                candidates.sort(key=lambda column: column.present.max())
                if not candidates:
                    choices = advice.suggest_block_sizes(count_blocks(table))
                otherwise += f". {advice.NO_SIZE}"
        for column in candidates:
            # The values of L and of T were set, and so they recur.
            keywords = {"columns": f"{role}={table.spell_column(column)}"}
            choices.append(advice.Choice(keywords, may_win=are_rivals and column.recurs))
        if role == "L" and len(candidates) == 2 and all(c.name.startswith("L") for c in candidates):
            choices.append(
                advice.suggest_columns(f"L=sqrt({candidates[0].name}*{candidates[1].name})")
            )
        if role in ("dA", "set"):
            choices = [*choices[:3], advice.suggest_columns(f"{role}=none")]
        return advice.UnclearError(f"{table.source}: {cause}", choices, otherwise)

    def _assign_usual_roles(self) -> None:
        """Give the columns the roles that they have in the program that wrote the table."""
        has_value = bool({"A", "dA"} & set(self.roles))
        # A file may hold p fixed and scan something else.
        has_scan = any(c.is_setting and c.varies for c in self._find_named(vocabulary.CONTROL))
        for column in self._list_free():
            is_replaced = column.usual in ("successes", "trials") and has_value
            is_idle = column.usual == "T" and has_scan and not column.varies
            if column.usual and not is_replaced and not is_idle:
                self.roles.setdefault(column.usual, column)

    def _assign_set(self) -> None:
        """Assign the column that labels the observables, if its name and its values suggest one."""
        candidates = [
            c
            for c in self._find_named(vocabulary.SET)
            if c.stem in ("set", "sets") or c.may_be_sets or (c.stem != "id" and c.is_text)
        ]
        if candidates and "set" not in self.roles:
            self._assign("set", candidates)

    def _assign_size(self) -> None:
        """Assign L: a column with a sure name, one with a likely name, or the stated size."""
        candidates = self._find_named(vocabulary.SIZE)
        if not candidates:
            # The items of a list of sides are named size.0, size.1 and so on.
            candidates = [
                column
                for column in self._list_free()
                if vocabulary.stem(column.name.rpartition(".")[0]) in vocabulary.SIZE
                and column.name[-1].isdigit()
            ]
        if not candidates and not names_its_size(self.table):
            names = vocabulary.SIDES if self._find_named({"lx"}) else vocabulary.LIKELY_SIZE
            candidates = [column for column in self._find_named(names) if column.may_be_sizes]
            has_successes = self._find_named_counts(vocabulary.SUCCESSES)
            if has_successes and not self._find_named_counts(vocabulary.TRIALS):
                candidates = [c for c in candidates if c.stem != "n"]  # n then counts the trials
        if candidates or not self.table.size:
            column = self._assign("L", _drop_equivalent_sizes(_prefer_varying(candidates)))
            self._check_against_stated_size(column)
        else:
            self.roles["L"] = self.table.size

    def _check_against_stated_size(self, column: Column) -> None:
        """Refuse a column for L that contradicts the size in the file's name or its comments.

        Beside L8 and L16 in the names, a column "size" may be that of a cluster.
        """
        table, size, values = self.table, self.table.size, column.present
        if not size or not names_its_size(table) or column.name == "L" or not len(values):
            return
        # A name such as L8-32 gives only an end of the range of the sizes.
        is_end = values.min() > 1 and {values.min(), values.max()} & set(size.sample)
        if not is_end and not column.repeats([size]):
            raise advice.UnclearError(
                f"{table.source}: L could be {column.title} or the size {size.title}, which differ",
                [
                    advice.suggest_columns("L=L", f"for the size {size.title}"),
                    advice.suggest_columns(f"L={table.spell_column(column)}", "for the column"),
                ],
                "Say which with the option --columns, where L=L is the size in the name",
            )

    def _find_named_counts(self, names: Collection[str]) -> list[Column]:
        """Find the free columns with one of these names, or with one such as ``n_trials``."""
        return [
            c
            for c in self._list_free()
            if not c.is_minor and vocabulary.stem_count_name(c.name) in names
        ]

    def _assign_counts(self) -> None:
        """Assign successes and trials, if the user gave one of them or the table has both."""
        trials = self._find_named({"trials"}) or self._find_named_counts(vocabulary.TRIALS)
        is_asked = "successes" in self.roles or "trials" in self.roles
        # "errors" may be error bars, unless they are whole numbers out of some trials.
        successes = [
            column
            for column in self._find_named_counts(vocabulary.SUCCESSES)
            if column.stem != "errors" or ((trials or is_asked) and column.is_whole)
        ]
        trials = trials or self._find_named_counts(vocabulary.LIKELY_TRIALS)
        if not is_asked:
            if not (successes and trials) or "A" in self.roles or "dA" in self.roles:
                return
            measured = [c for c in self._list_values() if self._has_error(c) and c not in successes]
            if measured:
                table = self.table
                as_value = f"A={table.spell_column(measured[0])}"
                counted, tried = table.spell_column(successes[0]), table.spell_column(trials[0])
                as_counts = f"successes={counted},trials={tried}"
                raise advice.UnclearError(
                    f"{table.source}: there are both counts and a value with an error",
                    map(advice.suggest_columns, (as_value, as_counts)),
                )
        for role, candidates in (("successes", successes), ("trials", trials)):
            if role not in self.roles:
                self._assign(role, candidates)

    def _has_error(self, column: Column) -> bool:
        """Return whether a column has an error, in its own cells or in another column."""
        return column in self.owners.values() or column.parsed.errors is not None

    def _list_loose_errors(self) -> list[Column]:
        """List the free columns that are named as errors without saying of what."""
        free = (c for c in self._list_free() if c not in self.owners and not c.is_minor)
        return [
            c for c in free if vocabulary.is_error(c.name) and not (c.is_plus_minus or c.is_empty)
        ]

    def _find_columns_before_errors(self) -> set[Column | None]:
        """Find the columns just left of such loose errors, which are probably the measured ones."""
        return {self.table.get_neighbour(column, -1) for column in self._list_loose_errors()}

    def _list_values(self) -> list[Column]:
        """List the free columns that could be T or A."""
        errors = {*self.owners, *self._list_loose_errors()}
        unlikely = vocabulary.BOOKKEEPING | vocabulary.LIKELY_SIZE
        free = (c for c in self._list_free() if c not in errors and not c.is_minor)
        likely = (c for c in free if self._has_error(c) or c.stem not in unlikely)
        return _prefer_varying(
            [c for c in likely if c.is_numeric or c.stem in vocabulary.OBSERVABLE]
        )

    def _list_controls(self) -> list[Column]:
        """List the best candidates for T. The list is empty if the table seems to have no T."""
        if event_sizes := self._find_event_sizes():
            return event_sizes
        values = self._list_values()
        named = self._find_named_controls(values)
        guessed = self._guess_controls(values)
        if stated := self._find_stated_controls(named, guessed):
            return stated
        temperatures = [column for column in named if column.stem in vocabulary.TEMPERATURE]
        if self.raw and temperatures:
            return _prefer_varying(temperatures)
        if any(column.varies for column in named) or (named and len(values) < 2):
            return _prefer_varying(named)
        fixed = find_likely_controls(self.table, differing=False)
        if self.raw:  # any other series varies too
            guessed = [c for c in guessed if c.recurs and (not fixed or c.is_scan(raw=True))]
        return guessed or named or fixed

    def _find_named_controls(self, values: list[Column]) -> list[Column]:
        """Find the columns with a usual name for T, but for those that seem to be measured."""
        named = self._find_named(vocabulary.CONTROL)
        measured = self._find_columns_before_errors()
        if all(self._has_error(column) or column in measured for column in named):
            # In the header ps, P, err the exact name is the measured column, and the plural is T.
            named = self._find_named(vocabulary.CONTROL, skipped=named) or named
        named = [column for column in named if not column.is_minor] or named
        if self.raw:  # t may be the time, and p or h a series
            named = [column for column in named if column.name == "T" or column.recurs]
        # In L, p, P, dP the column with an error is the measured one.
        if sum(map(self._has_error, values)) == 1 or not all(map(self._has_error, named)):
            named = [column for column in named if not self._has_error(column)]
        return named

    def _find_event_sizes(self) -> list[Column]:
        """Find the s of a distribution that is headed s, P. Elsewhere P may be a pressure."""
        pairs = ((column, self.table.get_neighbour(column)) for column in self._list_free())
        candidates = [
            s for s, P in pairs if s.name == "s" and P and P.name in vocabulary.DISTRIBUTION
        ]
        scanned = (column for column in self._find_named(vocabulary.CONTROL) if column.varies)
        is_alone = all(column.name in vocabulary.DISTRIBUTION for column in scanned)
        return candidates if is_alone and not self.raw else []

    def _guess_controls(self, values: list[Column]) -> list[Column]:
        """Return those of the values that may be T, with or without a usual name for it."""
        measured = self._find_columns_before_errors()
        candidates = [
            column for column in values if not self._has_error(column) and column not in measured
        ]
        if settings := [column for column in candidates if column.is_setting]:
            return settings
        likely = [column for column in candidates if column.stem in vocabulary.LIKELY_CONTROL]
        if len(values) == 2 and likely == values[:1]:
            return likely
        if len(values) == 1 and not {"A", "trials"} & set(self.roles):
            return []
        return [
            column
            for column in candidates
            if column in likely or column.stem not in vocabulary.OBSERVABLE
        ]

    def _find_stated_controls(self, named: list[Column], guessed: list[Column]) -> list[Column]:
        """Find a T in the path or the comments, or the column that repeats it.

        The list is empty if one of the ``named`` or ``guessed`` columns is the better candidate.
        """
        stated = find_likely_controls(self.table, differing=True)
        if not stated:
            return []
        for column in named:
            if column.repeats(stated):
                return [column]
        for column in named:
            if column.name == "t" and column.is_counter:
                continue  # it is the time
            if column.stem in vocabulary.TEMPERATURE or (column.varies and not self.raw):
                return []
        if any(column.is_scan(self.raw) for column in (*named, *guessed)):
            return []
        return stated

    def _list_observables(self) -> list[Column]:
        """List the best candidates for A. The first clue that points to a single column decides."""
        values = [column for column in self._list_values() if not column.is_setting]
        if self.raw:
            values = [column for column in values if not column.is_counter] or values
        error = self.roles.get("dA")
        before_errors = self._find_columns_before_errors()
        # Beside values with errors, one without is a setting or a remark.
        measured = [] if before_errors else [column for column in values if self._has_error(column)]
        clues = [
            [column for column in values if error and self.owners.get(error) is column],
            [column for column in values if column.name == "A"],
            measured,
        ]
        usual = [column for column in values if column.stem in vocabulary.OBSERVABLE]
        if len(before_errors) == 1 and before_errors.issuperset(usual):
            clues.append(usual)
        for candidates in clues:
            if len(candidates) == 1:
                return candidates
        return measured or values

    def _assign_error(self, value: Column, is_value_given: bool) -> None:
        """Assign dA: the column that is named as the error of A, or a loose error after it."""
        table = self.table
        taken = set(self.roles.values())
        loose, other_values = self._list_loose_errors(), self._list_values()
        after = table.get_neighbour(value)
        candidates = [
            error
            for error, owner in self.owners.items()
            if owner is value and error not in taken and not (error.is_plus_minus or error.is_empty)
        ]
        if not candidates and after and after in loose and table.get_neighbour(after) not in loose:
            candidates = [after]
        # The error of another column is no candidate.
        claimed = {table.get_neighbour(column) for column in other_values if column.varies}
        if not candidates and claimed.intersection(loose):
            unclaimed = [column for column in loose if column not in claimed]
            raise self._make_unclear_error("dA", unclaimed or loose)
        if candidates or loose:
            self._assign("dA", candidates or loose)
        elif after and not is_value_given and table.unit != "record":
            is_free = after not in taken and after.varies
            if is_free and (after in other_values or not after.name):
                raise self._make_unclear_error(
                    "dA", [after]
                )  # it may be the error, under a new name


def _drop_equivalent_sizes(sizes: list[Column]) -> list[Column]:
    """Keep only the first candidate for L if all are equal, or are sides in a fixed ratio."""
    values = [column.parsed.values for column in sizes]
    if all(column.stem in vocabulary.SIDES for column in sizes):
        values = [side / side[0] for side in values]
        sizes = sorted(sizes, key=lambda column: column.stem)
    are_equal = all(np.allclose(column, values[0], rtol=1e-12, atol=0) for column in values)
    return sizes[:1] if are_equal else sizes
