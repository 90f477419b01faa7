"""Which column is what: the user's choice first, then the usual names."""

from collections.abc import Collection

import numpy as np

from torchscale.data.readers import vocabulary as words
from torchscale.data.readers.options import Options
from torchscale.data.readers.positions import Roles, looks_like_sets, roles_by_position
from torchscale.data.readers.sizes import OuterSize
from torchscale.data.readers.table import Table, listing
from torchscale.errors import InputError


def assign_roles(table: Table, options: Options, outer: OuterSize | None) -> dict[str, int]:
    """The column of each role. L is absent if it comes from outside the columns."""
    given = _given_roles(table, options)
    if table.names is None:
        roles = roles_by_position(table, given, outer)
    else:
        roles = _Header(table, given).complete(outer, options.needs_errors)
    if not options.needs_errors:
        roles.pop("dA", None)
    return {role: index for role, index in roles.items() if index is not None}


def _given_roles(table: Table, options: Options) -> Roles:
    roles: Roles = {}
    for role, column in options.columns.items():
        index = None if column is None else table.find(column)
        if index is None and column is not None and (role, column) != ("set", "file"):
            raise table.error(f"--columns {role}={column}: no such column; {table.layout()}")
        if index is not None and index in roles.values():
            raise table.error(f"--columns gives {table.title(index)} two roles")
        roles[role] = index
    return roles


class _Header:
    """Hands out the roles one by one, each among the columns that are still free."""

    def __init__(self, table: Table, given: Roles) -> None:
        self.table = table
        self.roles = dict(given)
        self.stems = [words.stem(table.name(i)) for i in table.indices]
        self.owners = _error_owners(table)

    def complete(self, outer: OuterSize | None, needs_errors: bool) -> Roles:
        value_given = "A" in self.roles
        self._find_set()
        self._find_size(outer)
        self._find_counts()
        if "T" not in self.roles:
            self._settle("T", self._controls())
        if "trials" not in self.roles:
            if not value_given:
                self._settle("A", self._observables())
            if "dA" not in self.roles and needs_errors:
                self._find_error(value_given)
        return self.roles

    def _free(self) -> list[int]:
        taken = set(self.roles.values())
        return [i for i in self.table.indices if i not in taken and self.table.name(i)]

    def _named(self, names: Collection[str]) -> list[int]:
        return [i for i in self._free() if self.stems[i] in names and i not in self.owners]

    def _varying(self, found: list[int]) -> list[int]:
        return [i for i in found if self.table.varies(i)] or found

    def _settle(self, role: str, found: list[int]) -> None:
        if len(found) != 1:
            raise self._unclear(role, found)
        self.roles[role] = found[0]

    def _unclear(self, role: str, found: list[int]) -> InputError:
        table = self.table
        if found:
            titles = listing(table.title(i) for i in found)
            flags = " or ".join(f"--columns {role}={table.handle(i)}" for i in found[:4])
            flags += " or --columns dA=none" if role == "dA" else ""
            return table.error(f"{role} could be {titles}. Add {flags}")
        advice = f"Add --columns {role}=NAME, with the column's name or number"
        if role == "L":
            advice += ", or put the size in the file name (L16.dat) or a comment (# L = 16)"
        return table.error(f"found no column for {role}; {table.layout()}. {advice}")

    def _find_set(self) -> None:
        table = self.table
        found = [
            i
            for i in self._named(words.SET)
            if self.stems[i] == "set"
            or looks_like_sets(table, i)
            or (self.stems[i] != "id" and table.parsed(i).bad.all())
        ]
        if found and "set" not in self.roles:
            self._settle("set", found)

    def _find_size(self, outer: OuterSize | None) -> None:
        if "L" in self.roles:
            return
        found = self._named(words.SIZE)
        if not found and not (outer and outer.explicit):
            found = self._named(words.LIKELY_SIZE)
            if self._counts(words.SUCCESSES) and not self._counts(words.TRIALS):
                found = [i for i in found if self.stems[i] != "n"]
        if found or not outer:
            self._settle("L", self._distinct(self._varying(found)))

    def _distinct(self, found: list[int]) -> list[int]:
        """Columns with equal numbers, such as Lx and Ly, leave nothing to choose."""
        values = [self.table.parsed(i).values for i in found]
        return found[:1] if all(np.array_equal(v, values[0]) for v in values) else found

    def _counts(self, names: Collection[str]) -> list[int]:
        return [i for i in self._free() if words.count_stem(self.table.name(i)) in names]

    def _find_counts(self) -> None:
        table = self.table
        trials = self._named({"trials"}) or self._counts(words.TRIALS)
        asked = "successes" in self.roles or "trials" in self.roles
        # "errors" may be error bars, unless they are whole numbers out of some trials.
        successes = [
            i
            for i in self._counts(words.SUCCESSES)
            if self.stems[i] != "errors" or ((trials or asked) and table.is_whole(i))
        ]
        trials = trials or self._counts(words.LIKELY_TRIALS)
        if not asked:
            if not (successes and trials) or "A" in self.roles or "dA" in self.roles:
                return
            measured = [i for i in self._values() if self._has_error(i) and i not in successes]
            if measured:
                raise table.error(
                    "there are both counts and a value with an error. Add --columns "
                    f"A={table.handle(measured[0])} or --columns "
                    f"successes={table.handle(successes[0])},trials={table.handle(trials[0])}"
                )
        for role, found in (("successes", successes), ("trials", trials)):
            if role not in self.roles:
                self._settle(role, found)

    def _errors_of(self, index: int) -> list[int]:
        return [error for error, owner in self.owners.items() if owner == index]

    def _has_error(self, index: int) -> bool:
        return bool(self._errors_of(index)) or self.table.parsed(index).errors is not None

    def _loose_errors(self) -> list[int]:
        """Columns named as errors, without saying of what."""
        free = (i for i in self._free() if i not in self.owners)
        return [i for i in free if words.is_error(self.table.name(i)) and self._may_be_numbers(i)]

    def _may_be_numbers(self, index: int) -> bool:
        return not self.table.is_plus_minus(index) and not self.table.is_empty(index)

    def _values(self) -> list[int]:
        """Columns that could be T or A."""
        other = {*self.owners, *self._loose_errors()}
        unlikely = words.BOOKKEEPING | words.LIKELY_SIZE
        return self._varying(
            [
                i
                for i in self._free()
                if i not in other
                and (self._has_error(i) or self.stems[i] not in unlikely)
                and (self.table.is_numeric(i) or self.stems[i] in words.OBSERVABLE)
            ]
        )

    def _controls(self) -> list[int]:
        named = self._named(words.CONTROL)
        if self.table.settings:  # in sinter's files p is the noise, and h or k describe the code
            named = self._named({"p"}) or named
        # In L, p, P, dP the column with an error is the measured one.
        values = self._values()
        if sum(map(self._has_error, values)) == 1 or not all(map(self._has_error, named)):
            named = [i for i in named if not self._has_error(i)]
        if any(map(self.table.varies, named)) or (named and len(values) < 2):
            return self._varying(named)
        loose = self._loose_errors()
        found = [i for i in values if not self._has_error(i) and i + 1 not in loose]
        likely = [i for i in found if self.stems[i] in words.LIKELY_CONTROL]
        found = [i for i in found if i in likely or self.stems[i] not in words.OBSERVABLE]
        if len(values) == 1 and not {"A", "trials"} & set(self.roles):
            found = []
        if len(values) == 2 and likely == values[:1]:
            return likely
        return found or named

    def _observables(self) -> list[int]:
        values, loose = self._values(), self._loose_errors()
        error = self.roles.get("dA")
        usual = [i for i in values if self.stems[i] in words.OBSERVABLE]
        clues = (
            [i for i in values if error is not None and self.owners.get(error) == i],
            [i for i in values if self.table.name(i) == "A"],
            [] if loose else [i for i in values if self._has_error(i)],
            usual if len(loose) == 1 and all(i + 1 in loose for i in usual) else [],
        )
        return next((found for found in clues if len(found) == 1), values)

    def _find_error(self, value_given: bool) -> None:
        value = self.roles["A"]
        assert value is not None
        if self.table.parsed(value).errors is not None:
            return
        loose, others = self._loose_errors(), self._values()
        found = [i for i in self._errors_of(value) if self._may_be_numbers(i)]
        if not found and value + 1 in loose and value + 2 not in loose:
            found = [value + 1]
        if not found and loose:
            found = loose
            if any(i - 1 in others and self.table.varies(i - 1) for i in loose):
                raise self._unclear("dA", loose)
        if found:
            self._settle("dA", found)
        elif not value_given and value + 1 in self.table.indices:
            after = value + 1  # it may be the error, under a name that is new to us
            is_free = after not in self.roles.values() and self.table.varies(after)
            if is_free and (after in others or not self.table.name(after)):
                raise self._unclear("dA", [after])


def _error_owners(table: Table) -> dict[int, int]:
    """For each column that is the error of another, that other."""
    exact: dict[str, int] = {}
    folded: dict[str, int] = {}
    for index in table.indices:
        for spelling in words.spellings(table.name(index)):
            exact.setdefault(spelling, index)
            folded.setdefault(spelling.casefold(), index)
    owners = {}
    for index in table.indices:
        names = sorted(words.error_owners(table.name(index)))
        found = [exact[n] for n in names if n in exact]
        found += [folded[n.casefold()] for n in names if n.casefold() in folded]
        if index >= 2 and table.is_plus_minus(index - 1):
            owners[index] = index - 2
        elif found and found[0] != index:
            owners[index] = found[0]
    return owners
