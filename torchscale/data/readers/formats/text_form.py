"""This module finds the form of delimited text from a sample of its lines.

The form is the separator, the line at which the rows begin and end, the header and the decimal
mark. The user's options overrule each guess.
"""

import re
from bisect import bisect
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchscale.data.readers.cells import find_decimal_mark, is_missing, is_number, is_plus_minus
from torchscale.data.readers.column import Column, pick_evenly
from torchscale.data.readers.formats.arrays import name_nested_columns
from torchscale.data.readers.formats.dialect import (
    BLANKS,
    BRACKETED,
    find_separator,
    quote_labels,
    split_cells,
)
from torchscale.data.readers.formats.header_names import (
    count_familiar_names,
    find_header_paths,
    fit_names,
    is_numeric_header,
    is_units,
    list_header_splits,
    reads_as_names,
)
from torchscale.data.readers.formats.text_lines import Lines, drop_repeated_titles
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.read_options import DECIMAL_MARKS, SEPARATORS, ReadOptions
from torchscale.data.readers.table import Decision, NoRowsError, RawTable, UnfinishedError
from torchscale.data.readers.vocabulary import suggest_role
from torchscale.errors import InputError, list_briefly

# This matches a line that begins with a word other than one for a missing or infinite value.
_WORD_FIRST = re.compile(r'(?i)[\s,;"]*(?!nan|inf|null|none)[a-z]{3}')
_TOTALS = re.compile(r"(?i)\s*(?:totals?|sum|mean|average)\b")
MOST_TITLES = 1000  # further lines above the rows are not searched
_MOST_LEVELS = 6  # a header has at most so many lines


class TextForm(NamedTuple):
    """A TextForm says how the lines of a text are split, and into which columns.

    Attributes:
        table: The table that the lines will fill, with named columns that have no cells yet.
        separator: The character between the cells.
        titles: The lines above the rows, which joined files repeat further down.
        rows: The cells of some typical rows.
    """

    table: RawTable
    separator: str
    titles: list[str]
    rows: list[list[str]]


def find_form(lines: Lines, table: RawTable, options: ReadOptions) -> tuple[TextForm, Lines]:
    """Find the form of a text, and return it with the lines that are rows.

    The lines above the first row, the header included, join the comments.
    """
    source = table.source
    sample = pick_evenly(lines.texts)
    for mark in options.separator or SEPARATORS:
        width = max((_estimate_width(line, mark) for line in sample), default=0)
        check_limits(source, columns=width)
    if options.separator:
        separator, separator_reason = options.separator, "given"
    else:
        separator, separator_reason = find_separator(sample)

    end = _find_end_of_rows(lines.texts, separator)
    if footer := list_briefly(map(str, lines.numbers[end:])):
        table = table.with_notes(f"skipped as a footer: {table.unit} {footer}")
    texts, numbers = lines.texts[:end], lines.numbers[:end]
    has_bracketed_labels = False
    if separator == BLANKS and texts:
        has_bracketed_labels = bool(BRACKETED.match(texts[-1]))
        texts = quote_labels(texts)
    start = bisect(numbers, max(options.header or [0]))  # the rows begin below a given header
    start += _find_first_row(texts[start:], separator, source, options.header is None)
    titles = dict(zip(numbers[:start], texts[:start], strict=True))
    comments = sorted([*titles.items(), *lines.comments])
    body = Lines(texts[start:], numbers[start:], comments, lines.marked)
    body = drop_repeated_titles(body, texts[:start])

    rows = [split_cells(line, separator) for line in pick_evenly(body.texts)]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    check_limits(source, columns=width, cells=len(body.texts) * width)
    above = [(line, text) for line, text in comments if line < body.numbers[0]]
    form = TextForm(table, separator, texts[:start], rows)
    table = _apply_header(form, dict(above[-MOST_TITLES:]), titles, options)

    decimal = options.decimal or find_decimal_mark(cell for row in rows for cell in row[:50])
    columns = [replace(column, decimal=decimal) for column in table.columns]
    if has_bracketed_labels and not is_number(rows[0][0]):
        columns[0] = replace(columns[0], usual="set")
    decimal_reason = "given" if options.decimal else "most numbers have it"
    decisions = {
        "separator": Decision(SEPARATORS.get(separator, separator), separator_reason),
        "decimal": Decision(DECIMAL_MARKS[decimal], decimal_reason),
    }
    table = table.with_columns(columns, form=decisions | table.form)
    return form._replace(table=table), body


def _estimate_width(line: str, mark: str) -> int:
    """Count the cells of a line roughly and cheaply, so that a huge line is refused unparsed."""
    return len(line.split(maxsplit=10**5)) if mark == BLANKS else line.count(mark)


def _find_first_row(texts: list[str], separator: str, source: str, seeks_header: bool) -> int:
    """Return the index of the first row, past titles and headers but never past a row with a typo.

    With ``seeks_header``, a line of numbers may turn out to be a header too.
    """
    counts = sorted(
        sum(map(is_number, split_cells(line, separator))) for line in pick_evenly(texts)
    )
    typical_numbers = counts[len(counts) // 2] if counts else 0
    for index, line in enumerate(texts[:MOST_TITLES]):
        cells = split_cells(line, separator)
        if len(cells) == 1 and _is_row_of_another_dialect(line):
            return index
        number_like = sum(map(_resembles_number, cells))
        words = sum(not (is_missing(cell) or is_plus_minus(cell)) for cell in cells) - number_like
        gaps = sum(bool(cell.strip()) and is_missing(cell) for cell in cells)
        if not any(map(is_number, cells)) and (words or number_like < 2):
            continue
        below = split_cells(texts[min(index + 1, len(texts) - 1)], separator)
        is_filled = is_number(cells[0]) or 2 * (number_like + gaps) > typical_numbers
        is_row = number_like > words or (is_filled and len(cells) == len(below))
        if is_row and not (seeks_header and is_numeric_header(cells, below)):
            return index
    detail = f"; the first line is {texts[0].strip()[:40]!r}" if texts else ""
    is_unfinished = len(texts) <= _MOST_LEVELS and not any(re.match(r"\W*\d", t) for t in texts)
    error_class = UnfinishedError if is_unfinished else NoRowsError
    raise error_class(f"{source}: there are no rows of numbers{detail}")


def _resembles_number(cell: str) -> bool:
    """Return whether a cell is a number, or begins as one does and may only have a typo."""
    return bool(re.match(r"\s*[+-]?[.,]?\d[\d.,]", cell)) or is_number(cell)


def _find_end_of_rows(texts: list[str], separator: str) -> int:
    """Return the index at which a footer begins, or the number of lines if there is none.

    A footer is a row of totals, or words like "Done in 3 s", below rows of only numbers.
    """
    if not texts:
        return 0
    end = len(texts)
    while end > max(1, len(texts) - 10) and _WORD_FIRST.match(texts[end - 1]):
        end -= 1
    last_row, *footer = (split_cells(text, separator) for text in texts[end - 1 :])
    is_footer = all(len(row) != len(last_row) or _TOTALS.match(" ".join(row)) for row in footer)
    filled = [cell for cell in last_row if cell.strip()]
    return end if is_footer and len(filled) > 1 and all(map(is_number, filled)) else len(texts)


def _is_row_of_another_dialect(line: str) -> bool:
    """Return whether some separator splits a line into nothing but numbers."""
    rows = (split_cells(line, mark) for mark in SEPARATORS)
    return any(len(cells) > 1 and all(map(is_number, cells)) for cells in rows)


def _apply_header(
    form: TextForm, above: dict[int, str], titles: dict[int, str], options: ReadOptions
) -> RawTable:
    """Return the form's table with its columns, which are named if a header is found.

    The header is several lines that belong together, or else the line with the most usual names.

    Args:
        form: The form so far, whose table has no columns yet.
        above: The comments and titles above the rows, by the numbers of their lines.
        titles: Those of them that are not commented out.
        options: The user's choices, which may give the lines of the header.
    """
    table, separator, _, rows = form
    given_lines = options.header
    if given_lines is None:
        lines, candidates = list(titles)[-_MOST_LEVELS:], above
    else:
        lines = [line for line in given_lines if line in above]
        candidates = {line: above[line] for line in lines}
    levels = []
    if (
        given_lines or separator != BLANKS
    ):  # blanks cannot show the empty cells of a header's levels
        levels = [split_cells(above[line], separator) for line in lines]
    paths, line_count = find_header_paths(levels, rows, is_certain=bool(given_lines))
    blank = Column(np.zeros(0))
    if line_count:
        header_lines = lines[-line_count:]
        columns = name_nested_columns(paths, [blank] * len(paths))
        table = table.with_notes(f"a header of {line_count} rows")
    else:
        line, names, unfitting_header = _find_header_line(form, candidates, titles, options)
        header_lines = [line] if line else []
        columns = [replace(blank, name=name) for name in names]
        table = replace(table, unfitting_header=unfitting_header)

    if given_lines and tuple(header_lines) != given_lines:
        raise table.make_error(
            f"--header: {table.unit} {list_briefly(map(str, given_lines))} does not name the "
            f"{len(rows[0])} columns of the rows below it"
        )
    for line, text in titles.items():
        if header_lines and header_lines[-1] < line and not is_units(split_cells(text, separator)):
            raise InputError(
                f"{table.source}, {table.unit} {line}: {text.strip()[:60]!r} is below the header, "
                "but is no row of numbers. Correct it, or begin it with # to leave it out"
            )
    if skipped := [str(line) for line in titles if line not in header_lines]:
        table = table.with_notes(f"skipped as a title: {table.unit} {list_briefly(skipped)}")
    if given_lines is not None:
        reason = "given"
    elif header_lines:
        reason = "its words fit the columns"
    else:
        reason = "no line reads as their names"
    decision = Decision(",".join(map(str, header_lines)) or "none", reason)
    return table.with_columns(
        columns, has_header=bool(header_lines), form=table.form | {"header": decision}
    )


def _find_header_line(
    form: TextForm, candidates: dict[int, str], titles: dict[int, str], options: ReadOptions
) -> tuple[int, list[str], tuple[str, ...]]:
    """Find the line that most likely names the columns.

    Returns:
        The number of that line, or 0 if there is none; a name for each column, which is then "";
        and the words of any line that reads like a header but has the wrong length.
    """
    best_line, best_names = 0, [""] * len(form.rows[0])
    best_rank = (-1, False, 0)
    unfitting_header: tuple[str, ...] = ()
    for line, text in candidates.items():
        for attempt, words in enumerate(list_header_splits(text, form.separator)):
            # Only a header is delimited like the rows and not commented out.
            is_certain = line in titles and form.separator != BLANKS and attempt == 0
            names = _fit_header(words, form.rows, is_certain)
            if names and (is_certain or options.header or reads_as_names(names, options.names)):
                # Usual names count most, then not being commented out, then nearness to the rows.
                rank = (count_familiar_names(names, options.names), line in titles, line)
                if rank > best_rank:
                    best_rank, best_line, best_names = rank, line, names
                break
            has_axis = {"L", "T"}.intersection(map(suggest_role, words[:2]))
            if names is None and has_axis and count_familiar_names(words[:2]) == 2:
                unfitting_header = tuple(words)
    return best_line, best_names, unfitting_header


def _fit_header(words: list[str], rows: list[list[str]], is_certain: bool) -> list[str] | None:
    """Return a name for each column from the words of a line, or ``None`` if they do not fit.

    A line that is certain to be the header may have more names than the rows have cells.
    """
    named = sum(map(bool, words))
    if named < min(2, len(rows[0])) or 3 * named < sum(bool(cell.strip()) for cell in rows[0]):
        return None  # a spreadsheet pads its title with empty cells
    names = fit_names(words, rows)
    if names is None and is_certain and len(words) > len(rows[0]):
        return words  # rows may leave out empty cells at their end
    return names
