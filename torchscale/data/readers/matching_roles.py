"""This module checks that tables which are to be joined have the same roles and the same T."""

from collections import defaultdict
from collections.abc import Sequence

from torchscale.data.readers import advice, vocabulary
from torchscale.data.readers.column import Column
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable
from torchscale.data.rows import LABELS
from torchscale.errors import InputError, list_briefly


def check_alike(extracts: Sequence[Extract], options: ReadOptions) -> list[str]:
    """Refuse tables that differ in their roles or in what T is, and return notes for the user.

    The notes say if there is no T, or if the systems name A differently.
    """
    for role, what in (("dA", "errors"), ("set", "a set column"), ("system", "systems")):
        with_role = [extract.table.source for extract in extracts if role in extract.values]
        without = [extract.table.source for extract in extracts if role not in extract.values]
        if with_role and without:
            purpose = "to ignore them, unless all files can have them"
            raise advice.UnclearError(
                f"{with_role[0]} has {what}, but {without[0]} has none",
                [advice.suggest_columns(f"{role}=none", purpose)],
                "Give them to all files",
            )
    notes = _compare_names(extracts)
    lacking = [extract for extract in extracts if "T" not in extract.layout.roles]
    if not lacking:
        return notes
    if "T" not in options.columns:
        _check_no_scan(extracts, lacking, options)
    if "h" in extracts[0].values:
        return [*notes, "there is no T, so all rows are taken to be at the critical point"]
    return [*notes, "there is no T, so it is taken as 0: A is read against L alone"]


def _compare_names(extracts: Sequence[Extract]) -> list[str]:
    """Refuse two names for the T of one system. A note says if the systems name A differently."""
    names_by_system: dict[str, dict[str, str]] = defaultdict(dict)
    for extract in extracts:
        T = extract.layout.roles.get("T")
        if T is None or not T.name:
            continue
        described = f"{T.name!r} in {extract.table.source}"
        for system in set(extract.values.get("system", [""])):
            names_by_system[system][_normalise_control_name(T.name)] = described
    for names_of_T in names_by_system.values():
        if len(names_of_T) > 1:
            raise InputError(
                f"the files name T differently: {list_briefly(names_of_T.values())}. Use one name "
                "and one variable, or give --columns system=file if they are different models"
            )
    names = list_names(extracts, "A")
    if "system" in extracts[0].values and "set" not in extracts[0].values and len(names) > 1:
        return [
            f"{list_briefly(names)} are taken as one observable, so the systems share its c2; if "
            "they are different quantities, give --separate c2"
        ]
    return []


def list_names(extracts: Sequence[Extract], role: str) -> list[str]:
    """List the different names that the tables' headers give a role."""
    names = (extract.layout.name(role) for extract in extracts if extract.table.has_header)
    return list({vocabulary.stem(name): name for name in names}.values())


def _normalise_control_name(name: str) -> str:
    """Return one spelling for all the names of one control parameter, such as T and temps."""
    word = vocabulary.singularise(name)
    return "t" if word.startswith("temp") else word.replace("β", "beta")


def _check_no_scan(
    extracts: Sequence[Extract], lacking: list[Extract], options: ReadOptions
) -> None:
    """Accept the tables that are ``lacking`` a T only if nothing in them can be a scan."""
    table = lacking[0].table
    unused = lacking[0].layout.unused(table)
    candidates = [column for column in unused if _may_be_scanned(table, column, options.raw)]
    is_one_row_a_size = options.by_file or not _repeat_a_size(extracts, options.raw)
    if len(lacking) == len(extracts) and is_one_row_a_size and not (options.raw and candidates):
        return
    if not options.raw:
        # A step or a time is the T of a law in time.
        clocks = [column for column in unused if column.stem in vocabulary.CLOCK]
        candidates += [column for column in clocks if column not in candidates]
    choices = [
        advice.suggest_columns(f"T={table.spell_column(column)}") for column in candidates[:8]
    ]
    raise advice.UnclearError(
        f"{table.source}: found no column for T; {table.describe_columns()}",
        [*choices, advice.suggest_columns("T=none", "if all rows are at one T")],
        advice.NO_CONTROL,
    )


def _may_be_scanned(table: RawTable, column: Column, raw: bool) -> bool:
    """Return whether an unused column varies as a control parameter would."""
    varies = column.stated.differs if column.stated.origin else column.varies
    if column.is_minor or not varies:
        return False
    if column in table.error_owners or column.is_bookkeeping or column.is_counter:
        return False
    return column.recurs or not raw


def _repeat_a_size(extracts: Sequence[Extract], raw: bool) -> bool:
    """Return whether two points agree in L, h, set and system.

    Raw samples of one point within one table count once.
    """
    points: list[tuple] = []
    for extract in extracts:
        columns = [extract.values[role] for role in ("L", "h", *LABELS) if role in extract.values]
        rows = zip(*columns, strict=True)
        points += set(rows) if raw else rows
    return len(set(points)) < len(points)
