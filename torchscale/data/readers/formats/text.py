"""This module turns delimited text into a table.

``text_lines`` tells the rows from the comments, and ``text_form`` finds the separator, the header
and the decimal mark from a sample of them. This module then splits all rows by that form. A long
file of plain numbers is read piece by piece.
"""

from dataclasses import replace
from typing import IO

import numpy as np

from torchscale.data.readers.cells import (
    is_missing,
    is_number,
)
from torchscale.data.readers.column import Column, make_text_cells
from torchscale.data.readers.formats.dialect import BLANKS, split_cells
from torchscale.data.readers.formats.header_names import (
    fit_names,
    is_default_header,
    list_header_splits,
    reads_as_names,
)
from torchscale.data.readers.formats.text_encoding import decode
from torchscale.data.readers.formats.text_form import MOST_TITLES, TextForm, find_form
from torchscale.data.readers.formats.text_lines import (
    COMMENT,
    Lines,
    drop_repeated_titles,
    restore_rows,
    sort_lines,
)
from torchscale.data.readers.formats.text_pairs import from_pairs, holds_pairs
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.read_options import SEPARATORS, ReadOptions
from torchscale.data.readers.table import NoRowsError, RawTable
from torchscale.errors import InputError, list_briefly

# A long file's form is found from its first _HEAD bytes, and the rest is read in pieces of _PIECE.
_HEAD, _PIECE = 2**18, 2**22


def parse_text(text: str, table: RawTable, options: ReadOptions) -> RawTable:
    """Parse a whole text. ``table`` is an empty table that gives the source's name and unit."""
    lines = sort_lines(text, table.source, skip=options.skip)
    by_number = any(str(name).isdecimal() for name in (*options.columns.values(), *options.where))
    if not (options.separator or by_number) and holds_pairs(lines.texts):
        return from_pairs(lines, table, options)
    try:
        form, lines = find_form(lines, table, options)
    except NoRowsError:
        # All rows may begin with a quoted label that looks like a comment, such as "#clusters".
        quoted = {number for number, line in lines.marked.items() if line[0] == '"'}
        if not quoted:
            raise
        form, lines = find_form(restore_rows(lines, quoted), table, options)
    form, lines = _sort_marked_rows(form, lines)
    return _finish_table(_split_lines(lines, form), form)


def _sort_marked_rows(form: TextForm, lines: Lines) -> tuple[TextForm, Lines]:
    """Tell rows whose label begins like a comment, as "#clusters" does, from comments.

    A quoted cell, or that of a sheet, is a label unless it only strikes out a known one. Other
    lines with the shape of a row stay comments, and get a note.
    """
    table, separator, typical = form.table, form.separator, form.rows[0]
    if is_number(typical[0]) or is_missing(typical[0]) or not lines.marked:
        return form, lines
    known_labels = {split_cells(line, separator)[0].strip() for line in lines.texts}
    rows, comments = set(), []
    for number, line in lines.marked.items():
        cells = split_cells(line, separator)
        if len(cells) > len(typical) and separator == BLANKS:
            cells = cells[1:]  # the mark stands apart, as in "# U 8 2.2 0.6"
        if list(map(is_number, cells)) == list(map(is_number, typical)):
            is_cell = line.lstrip()[0] == '"' or table.unit == "row"
            if is_cell and COMMENT.sub("", cells[0], 1).strip() not in known_labels:
                rows.add(number)
            else:
                comments.append(str(number))
    if comments:
        table = table.with_notes(
            f"skipped as comments, although they have the shape of rows: {table.unit} "
            f"{list_briefly(comments, 5)}. Put a label in quotes if it begins with a comment's mark"
        )
    return form._replace(table=table), restore_rows(lines, rows)


def read_long_text(file: IO[bytes], source: str, options: ReadOptions) -> RawTable | None:
    """Read a long file of plain numbers piece by piece, keeping only 8 bytes for each number.

    The result is ``None`` for any other file, which must then be parsed as a whole.
    """
    head = file.read(_HEAD) + file.readline(_HEAD)
    has_bare_returns = head.count(b"\r") > head.count(b"\r\n")
    if len(head) <= _HEAD or not head.endswith(b"\n") or has_bare_returns:
        return None
    try:
        text, encoding = decode(head, source, options.encoding)
        lines = sort_lines(text, source, skip=options.skip)
        form, lines = find_form(lines, RawTable(source, form=encoding), options)
        piece = _split_lines(lines, form)
    except InputError:
        return None
    if b"\0" in head or any(column.cells.dtype.kind != "f" for column in piece.columns):
        return None
    chunks_by_column = [[column.cells] for column in piece.columns]
    line_numbers, comments = [piece.lines], list(piece.comments)
    lines_read = head.count(b"\n")
    while content := file.read(_PIECE) + file.readline(_HEAD):
        text, _ = decode(content, source, options.encoding)
        piece = _parse_next_piece(text, form, lines_read)
        for chunks, column in zip(chunks_by_column, piece.columns, strict=True):
            if column.parsed.bad.any() or column.parsed.errors is not None:
                # Too many rows to read as text would only get "too large", so name the faulty cell.
                if lines_read > 10**6:
                    piece.require_numbers(column)
                return None
            chunks.append(column.parsed.values.copy())
        line_numbers.append(piece.lines)
        comments += piece.comments
        lines_read += content.count(b"\n") or len(content)
        check_limits(source, numbers=lines_read * len(chunks_by_column), rows=len(comments))
    # The columns are joined one by one, so that their chunks are freed as the whole is built.
    columns = [
        replace(column, cells=np.concatenate(chunks_by_column.pop(0))) for column in piece.columns
    ]
    whole = piece.with_columns(
        columns, lines=np.concatenate(line_numbers), comments=tuple(comments)
    )
    return _finish_table(whole, form)


def _parse_next_piece(text: str, form: TextForm, lines_read: int) -> RawTable:
    """Parse a further piece of a long file. Plain numbers need no look at each line."""
    texts, first = text.removesuffix("\n").split("\n"), lines_read + 1
    matrix = _parse_plain_matrix(texts, form)
    if matrix is None:
        lines = sort_lines(text, form.table.source, first)
        return _split_lines(drop_repeated_titles(lines, form.titles), form)
    return _fill_table(form, matrix, np.arange(first, first + len(texts)), [])


def _split_lines(lines: Lines, form: TextForm) -> RawTable:
    """Split the rows into a table. Its cells are floats if all are plain numbers, or else text."""
    table, separator, _, rows = form
    texts, numbers, comments, _ = lines
    if (matrix := _parse_plain_matrix(texts, form)) is not None:
        return _fill_table(form, matrix, np.array(numbers), comments)
    width = len(table.columns)
    # Only text may be missing from a row's end: with a number gone, the rest may have moved.
    numeric = (index for row in rows for index, cell in enumerate(row) if is_number(cell))
    needed = 1 + max(numeric, default=0)
    all_cells: list[str] = []
    for number, line in zip(numbers, texts, strict=True):
        cells = split_cells(line, separator)
        if len(cells) != width:
            if separator == BLANKS or len(cells) < needed or "".join(cells[width:]).strip():
                raise InputError(
                    f"{table.source}, {table.unit} {number}: expected {width} values separated by "
                    f"{SEPARATORS.get(separator, repr(separator))}s, but found {len(cells)} in "
                    f"{line.strip()[:60]!r}. Write nan for a missing value, or begin the line with "
                    "# to leave it out. The option --skip passes over the first lines"
                )
            cells = (cells + [""] * width)[:width]
        all_cells += cells
    return _fill_table(
        form, make_text_cells(all_cells).reshape(-1, width), np.array(numbers), comments
    )


def _parse_plain_matrix(texts: list[str], form: TextForm) -> np.ndarray | None:
    """Return the lines as a matrix if they hold only plain numbers, and otherwise ``None``.

    This is several times faster and leaner than splitting them into text.
    """
    is_plain = form.table[1].decimal == "." and all(map(is_number, form.rows[0]))
    if not is_plain or not texts or not texts[0].strip():
        return None
    try:
        mark = None if form.separator == BLANKS else form.separator
        matrix = np.loadtxt(texts, delimiter=mark, comments=None, ndmin=2)
    except ValueError:
        return None
    return matrix if matrix.shape == (len(texts), len(form.table.columns)) else None


def _fill_table(
    form: TextForm, matrix: np.ndarray, numbers: np.ndarray, comments: list[tuple[int, str]]
) -> RawTable:
    """Return the form's table with these cells, these numbers of its lines, and these comments."""
    columns = (replace(column, cells=matrix[:, column.number - 1]) for column in form.table.columns)
    return form.table.with_columns(
        columns, lines=numbers.astype(np.int32), comments=tuple(comments)
    )


def _finish_table(table: RawTable, form: TextForm) -> RawTable:
    """Refuse a second header, and drop the numbers that pandas writes in place of names."""
    if table.has_header and not table[1].path:
        _refuse_second_header(table, form)
    if not is_default_header(table.names):
        return table
    # The column without such a number is pandas' index, and is emptied so that it gets no role.
    empty = Column(make_text_cells([""] * len(table)))
    columns = (replace(column, name="") if column.name else empty for column in table.columns)
    return table.with_columns(columns, has_header=False)


def _refuse_second_header(table: RawTable, form: TextForm) -> None:
    """Refuse a comment between the rows that gives the columns other names than the header."""
    first_line_of = {text: line for line, text in reversed(table.comments) if line > table.lines[0]}
    for text, line in list(first_line_of.items())[-MOST_TITLES:]:
        for words in list_header_splits(text, form.separator):
            names = fit_names(words, form.rows)
            if names and line < table.lines[-1] and reads_as_names(names, ()):
                if names == table.names:
                    break
                raise InputError(
                    f"{table.source}, {table.unit} {line}: a second header, {text.strip()!r}, "
                    "differs from the first. Put each table in a file of its own"
                )
