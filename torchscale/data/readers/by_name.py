"""Which column is what, in a table with a header."""

from collections.abc import Collection

import numpy as np

from torchscale.data.readers import advice
from torchscale.data.readers import vocabulary as words
from torchscale.data.readers.implied_columns import count_blocks, likely_controls, names_its_size
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Column, RawTable, list_titles

Roles = dict[str, Column | None]


def find_roles_by_name(table: RawTable, given: Roles, options: ReadOptions) -> Roles:
    """Complete the roles from the usual names."""
    return _Header(table, given, options.raw).complete(options.needs_errors)


def _varying(found: list[Column]) -> list[Column]:
    return [column for column in found if column.varies] or found


class _Header:
    """Hands out the roles one by one, each among the columns that are still free."""

    def __init__(self, table: RawTable, given: Roles, raw: bool) -> None:
        self.table, self.raw = table, raw
        self.roles = dict(given)
        self.owners = table.error_owners

    def complete(self, needs_errors: bool) -> Roles:
        self._take_usual()
        value_given = "A" in self.roles
        self._find_set()
        if "L" not in self.roles:
            self._find_size()
        self._find_counts()
        if "T" not in self.roles and (controls := self._controls()):
            self._settle("T", controls)
        if "trials" not in self.roles:
            value = self.roles.get("A") or self._settle("A", self._observables())
            if "dA" not in self.roles and needs_errors and value.parsed.errors is None:
                self._find_error(value, value_given)
        return self.roles

    def _free(self) -> list[Column]:
        taken = set(self.roles.values())
        free = (column for column in self.table.columns if column not in taken)
        return [column for column in free if column.name and column.usual != "h"]

    def _named(self, names: Collection[str], skipped: Collection[Column] = ()) -> list[Column]:
        """The free columns with one of these names or, failing that, with its plural."""
        free = [c for c in self._free() if c not in self.owners and c not in skipped]
        exact = [column for column in free if column.stem in names]
        return exact or [column for column in free if words.singularise(column.name) in names]

    def _settle(self, role: str, found: list[Column]) -> Column:
        if len(found) != 1:
            raise self._unclear(role, found)
        self.roles[role] = found[0]
        return found[0]

    def _unclear(self, role: str, found: list[Column]) -> advice.UnclearError:
        table = self.table
        cause = f"{role} could be {list_titles(found)}"
        otherwise = "Name its column with the option --columns"
        choices, are_rivals = [], bool(found) and role in ("L", "T")
        if not found:
            cause = f"found no column for {role}; {table.contents()}"
            found = [c for c in self._free() if c.varies and c not in self.owners]
            if role in ("L", "successes", "trials"):
                found = [column for column in found if column.is_whole]
            if role == "L":
                found = sorted((c for c in found if c.recurs), key=lambda c: c.present.max())
                choices = [] if found else advice.suggest_block_sizes(count_blocks(table))
                otherwise += f". {advice.NO_SIZE}"
        for column in found:
            # The values of L and of T were set, and so they recur.
            keywords = {"columns": f"{role}={table.handle(column)}"}
            choices.append(advice.Choice(keywords, may_win=are_rivals and column.recurs))
        if role == "L" and len(found) == 2 and all(column.name[:1] == "L" for column in found):
            choices.append(advice.suggest_columns(f"L=sqrt({found[0].name}*{found[1].name})"))
        if role in ("dA", "set"):
            choices = [*choices[:3], advice.suggest_columns(f"{role}=none")]
        return advice.UnclearError(f"{table.source}: {cause}", choices, otherwise)

    def _take_usual(self) -> None:
        """The roles that the program which wrote the table gives its columns."""
        has_value = bool({"A", "dA"} & set(self.roles))
        # A file may hold p fixed and scan something else.
        scans = any(c.is_setting and c.varies for c in self._named(words.CONTROL))
        for column in self._free():
            is_replaced = column.usual in ("successes", "trials") and has_value
            is_idle = column.usual == "T" and scans and not column.varies
            if column.usual and not is_replaced and not is_idle:
                self.roles.setdefault(column.usual, column)

    def _find_set(self) -> None:
        found = [
            c
            for c in self._named(words.SET)
            if c.stem in ("set", "sets") or c.may_be_sets or (c.stem != "id" and c.is_text)
        ]
        if found and "set" not in self.roles:
            self._settle("set", found)

    def _find_size(self) -> None:
        # The items of a list of sides are named size.0, size.1 and so on.
        listed = [c for c in self._free() if words.stem(c.name.rpartition(".")[0]) in words.SIZE]
        found = self._named(words.SIZE) or [c for c in listed if c.name[-1].isdigit()]
        if not found and not names_its_size(self.table):
            found = self._named(words.SIDES if self._named({"lx"}) else words.LIKELY_SIZE)
            found = [column for column in found if column.may_be_sizes]
            if self._counts(words.SUCCESSES) and not self._counts(words.TRIALS):
                found = [column for column in found if column.stem != "n"]
        if found or not self.table.size:
            self._check_against_names(self._settle("L", _distinct(_varying(found))))
        else:
            self.roles["L"] = self.table.size

    def _check_against_names(self, column: Column) -> None:
        """Beside L8 and L16 in the names, a column "size" may be that of a cluster."""
        table, size, values = self.table, self.table.size, column.present
        if not size or not names_its_size(table) or column.name == "L" or not len(values):
            return
        is_end = values.min() > 1 and {values.min(), values.max()} & set(size.sample)  # as in L8-32
        if not is_end and not column.repeats([size]):
            raise advice.UnclearError(
                f"{table.source}: L could be {column.title} or the size {size.title}, which differ",
                [
                    advice.suggest_columns("L=L", f"for the size {size.title}"),
                    advice.suggest_columns(f"L={table.handle(column)}", "for the column"),
                ],
                "Say which with the option --columns, where L=L is the size in the name",
            )

    def _counts(self, names: Collection[str]) -> list[Column]:
        return [
            c for c in self._free() if not c.is_minor and words.stem_count_name(c.name) in names
        ]

    def _find_counts(self) -> None:
        handle = self.table.handle
        trials = self._named({"trials"}) or self._counts(words.TRIALS)
        asked = "successes" in self.roles or "trials" in self.roles
        # "errors" may be error bars, unless they are whole numbers out of some trials.
        successes = [
            column
            for column in self._counts(words.SUCCESSES)
            if column.stem != "errors" or ((trials or asked) and column.is_whole)
        ]
        trials = trials or self._counts(words.LIKELY_TRIALS)
        if not asked:
            if not (successes and trials) or "A" in self.roles or "dA" in self.roles:
                return
            if measured := [c for c in self._values() if self._has_error(c) and c not in successes]:
                counts = f"successes={handle(successes[0])},trials={handle(trials[0])}"
                raise advice.UnclearError(
                    f"{self.table.source}: there are both counts and a value with an error",
                    map(advice.suggest_columns, (f"A={handle(measured[0])}", counts)),
                )
        for role, found in (("successes", successes), ("trials", trials)):
            if role not in self.roles:
                self._settle(role, found)

    def _has_error(self, column: Column) -> bool:
        return column in self.owners.values() or column.parsed.errors is not None

    def _loose_errors(self) -> list[Column]:
        """Columns named as errors, without saying of what."""
        free = (c for c in self._free() if c not in self.owners and not c.is_minor)
        return [c for c in free if words.is_error(c.name) and not (c.is_plus_minus or c.is_empty)]

    def _before_errors(self) -> set[Column | None]:
        return {self.table.get_neighbour(column, -1) for column in self._loose_errors()}

    def _values(self) -> list[Column]:
        """Columns that could be T or A."""
        errors = {*self.owners, *self._loose_errors()}
        unlikely = words.BOOKKEEPING | words.LIKELY_SIZE
        free = (c for c in self._free() if c not in errors and not c.is_minor)
        likely = (c for c in free if self._has_error(c) or c.stem not in unlikely)
        return _varying([c for c in likely if c.is_numeric or c.stem in words.OBSERVABLE])

    def _controls(self) -> list[Column]:
        if sizes := self._find_event_sizes():
            return sizes
        named, measured = self._named(words.CONTROL), self._before_errors()
        if all(self._has_error(column) or column in measured for column in named):
            named = self._named(words.CONTROL, skipped=named) or named  # as in ps, P, err
        named = [column for column in named if not column.is_minor] or named
        if self.raw:  # t may be the time, and p or h a series
            named = [column for column in named if column.name == "T" or column.recurs]
        # In L, p, P, dP the column with an error is the measured one.
        values = self._values()
        if sum(map(self._has_error, values)) == 1 or not all(map(self._has_error, named)):
            named = [column for column in named if not self._has_error(column)]
        guessed = self._guessed_controls(values)
        if outside := self._outside_controls(named, guessed):
            return outside
        if self.raw and (steady := [c for c in named if c.stem in words.TEMPERATURE]):
            return _varying(steady)
        if any(column.varies for column in named) or (named and len(values) < 2):
            return _varying(named)
        fixed = likely_controls(self.table, differing=False)
        if self.raw:  # any other series varies too
            guessed = [c for c in guessed if c.recurs and (not fixed or c.is_scan(raw=True))]
        return guessed or named or fixed

    def _find_event_sizes(self) -> list[Column]:
        """Find the s of a distribution that is headed s, P. Elsewhere P may be a pressure."""
        pairs = ((column, self.table.get_neighbour(column)) for column in self._free())
        found = [s for s, P in pairs if s.name == "s" and P and P.name in words.DISTRIBUTION]
        scans = (column for column in self._named(words.CONTROL) if column.varies)
        is_alone = all(column.name in words.DISTRIBUTION for column in scans)
        return found if is_alone and not self.raw else []

    def _guessed_controls(self, values: list[Column]) -> list[Column]:
        measured = self._before_errors()
        found = [c for c in values if not self._has_error(c) and c not in measured]
        if settings := [column for column in found if column.is_setting]:
            return settings
        likely = [column for column in found if column.stem in words.LIKELY_CONTROL]
        if len(values) == 2 and likely == values[:1]:
            return likely
        if len(values) == 1 and not {"A", "trials"} & set(self.roles):
            return []
        return [c for c in found if c in likely or c.stem not in words.OBSERVABLE]

    def _outside_controls(self, named: list[Column], guessed: list[Column]) -> list[Column]:
        """T from the path or a comment, or the column that repeats it; none if a column scans."""
        if not (outside := likely_controls(self.table, differing=True)):
            return []
        if same := [column for column in named if column.repeats(outside)]:
            return same[:1]
        for c in named:
            is_time = c.name == "t" and c.is_counter
            if not is_time and (c.stem in words.TEMPERATURE or (c.varies and not self.raw)):
                return []
        return [] if any(column.is_scan(self.raw) for column in (*named, *guessed)) else outside

    def _observables(self) -> list[Column]:
        values = [column for column in self._values() if not column.is_setting]
        if self.raw:
            values = [column for column in values if not column.is_counter] or values
        error, before = self.roles.get("dA"), self._before_errors()
        usual = [column for column in values if column.stem in words.OBSERVABLE]
        # Beside values with errors, one without is a setting or a remark.
        measured = [] if before else [column for column in values if self._has_error(column)]
        signs = (
            [column for column in values if error and self.owners.get(error) is column],
            [column for column in values if column.name == "A"],
            measured,
            usual if len(before) == 1 and before.issuperset(usual) else [],
        )
        return next((found for found in signs if len(found) == 1), measured or values)

    def _find_error(self, value: Column, value_given: bool) -> None:
        table, taken = self.table, set(self.roles.values())
        loose, others, after = self._loose_errors(), self._values(), table.get_neighbour(value)
        own = (c for c, owner in self.owners.items() if owner is value and c not in taken)
        found = [c for c in own if not (c.is_plus_minus or c.is_empty)]
        if not found and after and after in loose and table.get_neighbour(after) not in loose:
            found = [after]
        # The error of another column is no candidate.
        claimed = {table.get_neighbour(column) for column in others if column.varies}
        if not found and claimed.intersection(loose):
            raise self._unclear("dA", [c for c in loose if c not in claimed] or loose)
        if found or loose:
            self._settle("dA", found or loose)
        elif after and not value_given and table.unit != "record":
            is_free = after not in taken and after.varies
            if is_free and (after in others or not after.name):
                raise self._unclear("dA", [after])  # it may be the error, under a new name


def _distinct(sizes: list[Column]) -> list[Column]:
    """Equal columns leave nothing to choose, and nor do sides in a fixed ratio."""
    values = [column.parsed.values for column in sizes]
    if all(column.stem in words.SIDES for column in sizes):
        values = [side / side[0] for side in values]
        sizes = sorted(sizes, key=lambda column: column.stem)
    return sizes[:1] if all(np.allclose(v, values[0], 1e-12, 0) for v in values) else sizes
