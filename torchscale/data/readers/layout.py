"""Reading sources, and the record of how they were read."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchscale.data.readers import advice, sources
from torchscale.data.readers.experiments import join_error_files
from torchscale.data.readers.extract import Extract, TableLayout, extract, keep_complete_points
from torchscale.data.readers.guess import guess_layout
from torchscale.data.readers.implied_columns import add_parameters
from torchscale.data.readers.joining import Reading, join
from torchscale.data.readers.paths import find_path_parameters
from torchscale.data.readers.read_options import ROLES, ReadOptions, as_flags
from torchscale.data.readers.reshaping import join_array_files, turn_vectors_into_rows
from torchscale.data.readers.sense import check_sense
from torchscale.data.readers.summary_rows import drop_summary_rows
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError, listing


@dataclass(frozen=True)
class Layout:
    """A record of every decision about how some sources are read. Print it to see the reasons.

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
        """Read some sources as ``read`` would, and give only the decisions. This needs no torch.

        Args:
            source: A path, a folder, a pattern or an object, as for ``read``.
            *more_sources: Further sources.
            **options: Any keywords of ``read``.
        """
        return read_sources([source, *more_sources], options)[0]

    def flags(self) -> str:
        """The keywords as flags of the command."""
        return as_flags(self.keywords)

    def toml(self, **more: Any) -> str:
        """The keywords, after any others, as a config of the command."""
        items = (more | self.keywords).items()
        return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in items)

    def __str__(self) -> str:
        alike: dict[tuple[str, ...], list[str]] = {}
        for table in self.tables:
            lines = [f"{key} = {value}: {reason}" for key, (value, reason) in table.form.items()]
            lines += [
                f"{table.describe(key)}: {a.decision.reason}" for key, a in table.roles.items()
            ]
            alike.setdefault(tuple(lines), []).append(table.source)
        return "\n".join("\n  ".join([listing(own, 1), *lines]) for lines, own in alike.items())


def read_sources(inputs: Sequence[Any], keywords: Mapping[str, Any]) -> tuple[Layout, Reading]:
    """Read sources with the keywords of ``read``. Each is parsed once, whatever is tried."""
    given = ReadOptions.of(keywords)
    items, notes = sources.gather(inputs, given)
    loaded = [table for tables in sources.load_each(items, given, notes) for table in tables]
    loaded = join_array_files(sources.load_listed_files(loaded, given), given)
    loaded = [drop_summary_rows(table) for table in turn_vectors_into_rows(loaded, given)]
    covariance = sources.load_covariance(given.covariance)

    def attempt(options: ReadOptions) -> tuple[Layout, Reading]:
        tables, own = add_parameters(sources.choose_tables(loaded, options), options), list(notes)
        parts = [keep_complete_points(rows, options) for rows in read_rows(tables, options, own)]
        parts = join_error_files(parts, options)
        own += [f"{key} was unclear: it is {reason}" for key, reason in options.reasons.items()]
        found = join(parts, sum(map(len, tables)), replace(options, covariance=covariance), own)
        check_sense(found, parts, options, given)
        layouts = tuple(part.layout for part in parts)
        return Layout(layouts, _keywords(layouts, options)), found

    with np.errstate(all="ignore"):  # clues are sought before infinite values are refused
        return advice.settle_reading(attempt, given)


def _keywords(tables: Sequence[TableLayout], options: ReadOptions) -> dict[str, Any]:
    """The decisions that all tables share, and what the user said."""
    forms = list(dict.fromkeys((key, d.value) for table in tables for key, d in table.form.items()))
    form = {key: value for key, value in forms if [k for k, _ in forms].count(key) == 1}
    if any("encoding" not in table.form for table in tables):
        form.pop("encoding", None)  # some are UTF-8
    columns = {}
    for key in ROLES:
        values = {t.roles[key].decision.value if key in t.roles else "none" for t in tables}
        can_lack = key == "T" or (key == "dA" and options.needs_errors and "A" in tables[0].roles)
        if key in options.columns:
            columns[key] = options.columns[key] or "none"
        elif len(values) == 1 and (value := values.pop()) and (value != "none" or can_lack):
            columns[key] = value
    roles = ",".join(f"{key}={value}" for key, value in columns.items())
    return form | ({"columns": roles} if roles else {}) | options.selection


def one_by_one(items: list[Any], options: ReadOptions, notes: list[str]) -> Iterator[RawTable]:
    """The tables with their parameters, of which only one file's are in memory at a time."""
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
        del tables


def read_rows(
    tables: Iterable[RawTable], options: ReadOptions, notes: list[str]
) -> Iterator[Extract]:
    """Guess and extract each table that has chosen rows, for ``read`` and ``measure`` alike."""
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
        start, count = start + len(table), count + 1
        del table  # before the next one is loaded
    if len(causes) == count:
        raise InputError(causes[0])
