"""This module runs the steps of reading in order, and records the decisions in a ``Layout``."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchscale.data.readers import advice, sources
from torchscale.data.readers.extract import Extract, TableLayout, extract, keep_complete_points
from torchscale.data.readers.file_labels import join_error_files
from torchscale.data.readers.guess import guess_layout
from torchscale.data.readers.implied_columns import add_parameters
from torchscale.data.readers.joining import Reading, join
from torchscale.data.readers.paths import find_path_parameters
from torchscale.data.readers.read_options import ROLES, ReadOptions, as_flags
from torchscale.data.readers.reshaping import join_array_files, turn_vectors_into_rows
from torchscale.data.readers.sense import check_sense
from torchscale.data.readers.summary_rows import drop_summary_rows
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError, list_briefly


@dataclass(frozen=True)
class Layout:
    """A Layout records every decision about how some sources are read. Print it for the reasons.

    ``read`` does not take a layout. To repeat its decisions, pass its ``keywords`` to ``read``.

    >>> import torchscale as ts
    >>> ts.Layout.guess({"size": [8, 8, 16, 16], "beta": [1, 2, 1, 2], "U": [5, 6, 4, 7]}).flags()
    '--columns L=size,T=beta,A=U,dA=none'

    Attributes:
        tables: The decisions about each file, sheet, group or object.
        keywords: The keywords with which ``read`` follows these decisions, also for other files.
            What differs from one table to the next is left out.
    """

    tables: tuple[TableLayout, ...]
    keywords: dict[str, Any]

    @classmethod
    def guess(cls, source: Any, *more_sources: Any, **options: Any) -> "Layout":
        """Read some sources as ``read`` would, and return the decisions. This needs no torch.

        Args:
            source: A path, a folder, a pattern or an object, as for ``read``.
            *more_sources: Further sources.
            **options: Any keywords of ``read``.
        """
        return read_sources([source, *more_sources], options)[0]

    def flags(self) -> str:
        """Return the keywords as flags of the command."""
        return as_flags(self.keywords)

    def toml(self, **more: Any) -> str:
        """Return the keywords as the text of a config file for the command.

        Args:
            **more: Further entries, such as ``files``, which are written first.
        """
        items = (more | self.keywords).items()
        return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in items)

    def __str__(self) -> str:
        # Sources about which the same was decided share one paragraph.
        sources_by_lines: dict[tuple[str, ...], list[str]] = {}
        for table in self.tables:
            lines = [f"{key} = {value}: {reason}" for key, (value, reason) in table.form.items()]
            for role, assignment in table.roles.items():
                lines.append(f"{table.describe(role)}: {assignment.decision.reason}")
            sources_by_lines.setdefault(tuple(lines), []).append(table.source)
        return "\n".join(
            "\n  ".join([list_briefly(names, 1), *lines])
            for lines, names in sources_by_lines.items()
        )


def read_sources(inputs: Sequence[Any], keywords: Mapping[str, Any]) -> tuple[Layout, Reading]:
    """Read sources with the keywords of ``read``, and return the decisions and the numbers.

    Each source is parsed once, however many readings of it are tried.
    """
    user_options = ReadOptions.of(keywords)
    items, loading_notes = sources.gather(inputs, user_options)
    loaded: list[RawTable] = []
    for tables_of_item in sources.load_each(items, user_options, loading_notes):
        loaded += tables_of_item
    loaded = sources.load_listed_files(loaded, user_options)
    loaded = join_array_files(loaded, user_options)
    loaded = turn_vectors_into_rows(loaded, user_options)
    loaded = [drop_summary_rows(table) for table in loaded]
    covariance = sources.load_covariance(user_options.covariance)

    def attempt(options: ReadOptions) -> tuple[Layout, Reading]:
        """Read the loaded tables with the user's options, to which a choice may have been added."""
        notes = list(loading_notes)
        tables = add_parameters(sources.choose_tables(loaded, options), options)
        extracts = [
            keep_complete_points(rows, options) for rows in read_rows(tables, options, notes)
        ]
        extracts = join_error_files(extracts, options)
        notes += [f"{role} was unclear: it is {reason}" for role, reason in options.reasons.items()]
        total_rows = sum(map(len, tables))
        reading = join(extracts, total_rows, replace(options, covariance=covariance), notes)
        check_sense(reading, extracts, options, user_options)
        layouts = tuple(rows.layout for rows in extracts)
        return Layout(layouts, _collect_keywords(layouts, options)), reading

    with np.errstate(all="ignore"):  # clues are sought before infinite values are refused
        return advice.settle_reading(attempt, user_options)


def _collect_keywords(tables: Sequence[TableLayout], options: ReadOptions) -> dict[str, Any]:
    """Return the decisions that all tables share, and what the user said, as keywords."""
    keywords = _find_shared_form(tables)
    if columns := _find_shared_columns(tables, options):
        keywords["columns"] = ",".join(f"{role}={column}" for role, column in columns.items())
    return keywords | options.selection


def _find_shared_form(tables: Sequence[TableLayout]) -> dict[str, str]:
    """Return the separator, the header and the like, where no two tables differ in them."""
    values_by_key: dict[str, set[str]] = {}
    for table in tables:
        for key, decision in table.form.items():
            values_by_key.setdefault(key, set()).add(decision.value)
    form = {key: values.pop() for key, values in values_by_key.items() if len(values) == 1}
    if any("encoding" not in table.form for table in tables):
        form.pop("encoding", None)  # a table without that decision is UTF-8
    return form


def _find_shared_columns(
    tables: Sequence[TableLayout], options: ReadOptions
) -> dict[str, str | int]:
    """Return the column of each role that the user gave, or that is the same in all tables."""
    # The keywords say "none" for these roles if they have no column. Others are just left out.
    stated_if_absent = {"T"}
    if options.needs_errors and "A" in tables[0].roles:
        stated_if_absent.add("dA")
    columns = {}
    for role in ROLES:
        if role in options.columns:
            columns[role] = options.columns[role] or "none"
            continue
        values = {
            table.roles[role].decision.value if role in table.roles else "none" for table in tables
        }
        if len(values) == 1:
            value = values.pop()
            if value and (value != "none" or role in stated_if_absent):
                columns[role] = value
    return columns


def load_one_by_one(items: list[Any], options: ReadOptions, notes: list[str]) -> Iterator[RawTable]:
    """Yield the tables with their parameters, keeping only those of one file in memory at a time.

    ``measure`` reads its long series in this way. Notes on skipped files are added to ``notes``.
    """
    # What a path means depends on all paths, which are known before any file is opened.
    names = [str(item) for item in items if isinstance(item, Path)]
    try:
        in_paths = dict(zip(names, find_path_parameters(names, options.name_pattern), strict=True))
    except InputError:  # the pattern may describe sheets or groups
        in_paths = {}
    loaded = sources.load_each(items, options, notes)
    if options.block_sizes:  # blocks are counted on through all files
        loaded = iter([[table for tables in loaded for table in tables]])
    for tables in loaded:
        known = [in_paths[table.source] for table in tables if table.source in in_paths]
        yield from add_parameters(tables, options, known if len(known) == len(tables) else None)
        del tables  # before the next file is loaded


def read_rows(
    tables: Iterable[RawTable], options: ReadOptions, notes: list[str]
) -> Iterator[Extract]:
    """Guess the layout of each table and yield its chosen rows, for ``read`` and ``measure``.

    A table without chosen rows is passed over, and it is an error only if all tables are. Notes on
    skipped tables are added to ``notes``.
    """
    causes: list[str] = []
    start = count = 0
    for table in tables:
        try:
            with np.errstate(all="ignore"):
                rows = extract(table, guess_layout(table, options), options, start)
        except advice.NoColumnError as error:
            causes.append(str(error))
            notes.append(f"skipped {error}")
        except advice.NothingSelectedError as error:
            causes.insert(0, str(error))
        else:
            yield rows
            del rows
        start += len(table)
        count += 1
        del table  # before the next one is loaded
    if len(causes) == count:
        raise InputError(causes[0])
