"""Delimited text. Its form is found from a sample, and then all lines are split by that form."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np

from torchscale.data.readers.cells import (
    ERROR_CELL,
    PLUS_MINUS,
    find_decimal_mark,
    is_missing,
    is_number,
    is_plus_minus,
)
from torchscale.data.readers.formats import dialect
from torchscale.data.readers.formats.arrays import name_nested_columns
from torchscale.data.readers.formats.dialect import BLANKS, split_cells
from torchscale.data.readers.formats.nested_records import from_records
from torchscale.data.readers.read_options import DECIMAL_MARKS, SEPARATORS, ReadOptions
from torchscale.data.readers.table import (
    Column,
    Decision,
    NoRowsError,
    RawTable,
    UnfinishedError,
    check_limits,
    make_text_cells,
    spread,
)
from torchscale.data.readers.vocabulary import suggest_role
from torchscale.errors import InputError, listing

_COMMENT = re.compile(rf'[\s,;]*("?)(?:(?!{ERROR_CELL})#|[%!@&]|//)[#%!]*')
_RULE = re.compile(r'[\s,;|"=+:*_-]*|```\w*\s*')
_BLOCK_TITLE = re.compile(
    r'[\s"*=-]*(?:[A-Za-z]{2,} )*(?:L|[Ss]ize)\s*[=:]\s*[\d.]+(?:\s*[x×]\s*[\d.]+)*[\s,;:"*=-]*'
)
_VALUE = r"[-+]?(?:[\d.]|nan\b)[^\s,;|±]*"
_PAIR = re.compile(
    rf"([^\s\d=:,;.+-][^=:,;\t]{{0,40}}?)\s*[=:]\s*"
    rf"(?:\[([^][]*)\]|({_VALUE}(?: ?{PLUS_MINUS} ?{_VALUE})?)(?!,\d))"
)
_BRACKETED_ROWS = re.compile(
    r"[\s\[]*[({][\s({]*-?[\d.][^\s,()]*,|\s*\[\[ *-?[\d.][^\s,]* +-?[\d.]"
)
_INNERMOST = re.compile(r"[(\[{]([^][(){}]*)[)\]}]")
_WORD_FIRST = re.compile(r'(?i)[\s,;"]*(?!nan|inf|null|none)[a-z]{3}')
_TOTALS = re.compile(r"(?i)\s*(?:totals?|sum|mean|average)\b")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t]) ?"(?:[^"]|"")*+$')
_MOST_TITLES, _MOST_LEVELS = 1000, 6
_HEAD, _PIECE = 2**18, 2**22  # bytes of a long file


class _Lines(NamedTuple):
    """The lines that may be rows, with their numbers, and the comments among them.

    ``marked`` has the whole line of each comment that begins with a mark, by its number.
    """

    texts: list[str]
    numbers: list[int]
    comments: list[tuple[int, str]]
    marked: dict[int, str]


class _Form(NamedTuple):
    """How to split lines.

    Attributes:
        table: The table that they fill, with named columns that have no cells yet.
        titles: The lines above the rows, which joined files repeat further down.
        rows: The cells of some typical rows.
    """

    table: RawTable
    delimiter: str
    titles: list[str]
    rows: list[list[str]]


def parse_text(text: str, table: RawTable, options: ReadOptions) -> RawTable:
    """Fill an empty table from a whole text."""
    lines = _sort_lines(text, table.source, skip=options.skip)
    by_number = any(str(name).isdecimal() for name in (*options.columns.values(), *options.where))
    if not (options.separator or by_number) and _holds_pairs(lines.texts):
        return _from_pairs(lines, table, options)
    try:
        form, lines = _find_form(lines, table, options)
    except NoRowsError:
        if not (quoted := {number for number, line in lines.marked.items() if line[0] == '"'}):
            raise
        form, lines = _find_form(_restore_rows(lines, quoted), table, options)
    form, lines = _sort_marked_rows(form, lines)
    return _finished(_split_lines(lines, form), form)


def _sort_marked_rows(form: _Form, lines: _Lines) -> tuple[_Form, _Lines]:
    """Tell rows whose label begins like a comment, as "#clusters" does, from comments.

    A quoted cell, or that of a sheet, is a label unless it only strikes out a known one. Other
    lines with the shape of a row stay comments, and get a note.
    """
    table, delimiter, _, (typical, *_) = form
    if is_number(typical[0]) or is_missing(typical[0]) or not lines.marked:
        return form, lines
    known = {split_cells(line, delimiter)[0].strip() for line in lines.texts}
    rows, comments = set(), []
    for number, line in lines.marked.items():
        cells = split_cells(line, delimiter)
        cells = cells[1:] if len(cells) > len(typical) and delimiter == BLANKS else cells
        if list(map(is_number, cells)) == list(map(is_number, typical)):
            is_cell = line.lstrip()[0] == '"' or table.unit == "row"
            if is_cell and _COMMENT.sub("", cells[0], 1).strip() not in known:
                rows.add(number)
            else:
                comments.append(str(number))
    if comments:
        table = table.with_notes(
            f"skipped as comments, although they have the shape of rows: {table.unit} "
            f"{listing(comments, 5)}. Put a label in quotes if it begins with a comment's mark"
        )
    return form._replace(table=table), _restore_rows(lines, rows)


def _restore_rows(lines: _Lines, rows: set[int]) -> _Lines:
    """Take the comments with these line numbers for rows."""
    if not rows:
        return lines
    every = dict(zip(lines.numbers, lines.texts, strict=True)) | {n: lines.marked[n] for n in rows}
    return _Lines(
        [every[number] for number in sorted(every)],
        sorted(every),
        [comment for comment in lines.comments if comment[0] not in rows],
        {number: line for number, line in lines.marked.items() if number not in rows},
    )


def read_long_text(file: IO[bytes], source: str, options: ReadOptions) -> RawTable | None:
    """A long file of plain numbers, piece by piece at 8 bytes a number; ``None`` for any other."""
    head = file.read(_HEAD) + file.readline(_HEAD)
    if len(head) <= _HEAD or not head.endswith(b"\n") or head.count(b"\r") > head.count(b"\r\n"):
        return None
    try:
        text, encoding = dialect.decode(head, source, options.encoding)
        lines = _sort_lines(text, source, skip=options.skip)
        form, lines = _find_form(lines, RawTable(source, form=encoding), options)
        piece = _split_lines(lines, form)
    except InputError:
        return None
    if b"\0" in head or any(column.cells.dtype.kind != "f" for column in piece.columns):
        return None
    parts = [[column.cells] for column in piece.columns]
    numbers, comments, done = [piece.lines], list(piece.comments), head.count(b"\n")
    while content := file.read(_PIECE) + file.readline(_HEAD):
        piece = _next_piece(dialect.decode(content, source, options.encoding)[0], form, done)
        for part, column in zip(parts, piece.columns, strict=True):
            if column.parsed.bad.any() or column.parsed.errors is not None:
                # Too many rows to read as text would only get "too large", so name the faulty cell.
                if done > 10**6:
                    piece.require_numbers(column)
                return None
            part.append(column.parsed.values.copy())
        numbers.append(piece.lines)
        comments += piece.comments
        done += content.count(b"\n") or len(content)
        check_limits(source, numbers=done * len(parts), rows=len(comments))
    # Column by column, so that the pieces are freed as the whole is built.
    columns = [replace(column, cells=np.concatenate(parts.pop(0))) for column in piece.columns]
    whole = piece.having(columns, lines=np.concatenate(numbers), comments=tuple(comments))
    return _finished(whole, form)


def _next_piece(text: str, form: _Form, done: int) -> RawTable:
    """The rows that follow ``done`` lines. Plain numbers need no look at each line."""
    texts = text.removesuffix("\n").split("\n")
    if (matrix := _plain_matrix(texts, form)) is None:
        lines = _sort_lines(text, form.table.source, done + 1)
        return _split_lines(_without_repeated(lines, form.titles), form)
    return _filled(form, matrix, np.arange(done + 1, done + 1 + len(texts)), [])


def _sort_lines(text: str, source: str, first: int = 1, skip: int = 0) -> _Lines:
    """Tell the rows from comments, rules and empty lines."""
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    check_limits(source, rows=text.count("\n"))
    lines = _Lines([], [], [], {})
    every, first = text.split("\n")[skip:], first + skip
    for index, line in _records(every) if '"' in text else enumerate(every):
        if not line.lstrip()[:1].isdigit():
            if _RULE.fullmatch(line):
                continue
            if comment := _COMMENT.match(line):
                lines.comments.append((first + index, comment[1] + line[comment.end() :]))
                lines.marked[first + index] = line
                continue
            if _BLOCK_TITLE.fullmatch(line):
                lines.comments.append((first + index, line))
                continue
        lines.texts.append(line)
        lines.numbers.append(first + index)
    return lines


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The lines with their indices, of which those that a quoted cell spans are joined."""
    end = 0
    while end < len(lines):
        start, end = end, end + 1
        line = lines[start]
        if line.count('"') % 2 and not _COMMENT.match(line) and _OPEN_QUOTE.search(line):
            ahead = range(end, min(end + 20, len(lines)))
            end = next((i + 1 for i in ahead if lines[i].count('"') % 2), end)
        yield start, " ".join(lines[start:end])


def unwrap_bracketed_rows(text: str) -> str:
    """Rows like {8, 2.2, 0.6}, as Mathematica, Python and NumPy print them, each on a line."""
    if not _BRACKETED_ROWS.match(text) or re.search(r"\w", _INNERMOST.sub("", text)):
        return text
    return "\n".join(" ".join(row.split()) for row in _INNERMOST.findall(text))


def _holds_pairs(texts: list[str]) -> bool:
    """Whether the numbers follow names, as in L=8 T=2.2, and blanks make no table of them."""
    sample = [" ".join(t[:10_000].split()) for t in (*spread(texts), *texts[-2:])]
    sample = [text for text in sample if re.search(r"\d", text)]
    named = sum(not re.search(r"\d", _PAIR.sub("", text)) for text in sample)
    if len(sample) < 2 or 2 * named <= len(sample) or not _PAIR.search(sample[-1]):
        return False
    before, last = map(_PAIR.findall, sample[-2:])
    stand_apart = all(value and f" {value} " in f" {sample[-1]} " for *_, value in last)
    return not stand_apart or [name for name, *_ in before] != [name for name, *_ in last]


def _from_pairs(lines: _Lines, table: RawTable, options: ReadOptions) -> RawTable:
    """A name that comes again begins a new row. What the lines before its first said holds on."""
    rows: dict[int, dict[str, Any]] = {}
    held: list[dict[str, Any]] = []
    for number, text in zip(lines.numbers, lines.texts, strict=True):
        pairs = _PAIR.findall(text)
        own = {name: value or items.replace(",", " ").split() for name, items, value in pairs}
        if len(own) < len(pairs) or re.search(r"\d", _PAIR.sub("", text)):
            raise InputError(
                f"{table.place()}, {table.unit} {number}: {text.strip()[:60]!r} does not give each "
                "number a name of its own, as in T = 2.2. Begin the line with # to leave it out"
            )
        again = [i for i, earlier in enumerate(held) if earlier.keys() & own]
        if rows and not again:
            rows.popitem()  # the row goes on
        held = [*held[: min(again, default=None)], own]
        rows[number] = {name: value for part in held for name, value in part.items()}
        check_limits(table.source, columns=len(held))
    found = from_records(list(rows.values()), table.source, options)
    if len(found) > len(rows):  # there are lists
        return found
    return table.having(
        found.every, lines=np.array(list(rows)), comments=tuple(lines.comments), has_header=True
    )


def _find_form(whole: _Lines, table: RawTable, options: ReadOptions) -> tuple[_Form, _Lines]:
    """The form of a text, and its lines from the first row on, with its titles as comments."""
    source = table.source
    texts, numbers, comments, marked = whole
    sample = spread(texts)
    for mark in options.separator or SEPARATORS:
        check_limits(source, columns=max((_rough_width(s, mark) for s in sample), default=0))
    delimiter, why = (
        (options.separator, "given") if options.separator else dialect.find_delimiter(sample)
    )
    end = _end_of_rows(texts, delimiter)
    if footer := listing(map(str, numbers[end:])):
        table = table.with_notes(f"skipped as a footer: {table.unit} {footer}")
    texts, numbers, has_sets = texts[:end], numbers[:end], False
    if delimiter == BLANKS and texts:
        has_sets, texts = (
            bool(dialect.BRACKETED.match(texts[-1])),
            dialect.quote_labels(texts),
        )
    start = bisect(numbers, max(options.header or [0]))
    start += _first_row(texts[start:], delimiter, source, options.header is None)
    titles = dict(zip(numbers[:start], texts[:start], strict=True))
    lines = _Lines(texts[start:], numbers[start:], sorted([*titles.items(), *comments]), marked)
    lines = _without_repeated(lines, texts[:start])
    rows = [split_cells(line, delimiter) for line in spread(lines.texts)]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    check_limits(source, columns=width, cells=len(lines.texts) * width)
    above = [(line, text) for line, text in lines.comments if line < lines.numbers[0]]
    form = _Form(table, delimiter, texts[:start], rows)
    table = _with_header(form, dict(above[-_MOST_TITLES:]), titles, options)
    decimal = options.decimal or find_decimal_mark(cell for row in rows for cell in row[:50])
    columns = [replace(column, decimal=decimal) for column in table.columns]
    if has_sets and not is_number(rows[0][0]):
        columns[0] = replace(columns[0], usual="set")
    reason = "given" if options.decimal else "most numbers have it"
    decided = {
        "separator": Decision(SEPARATORS.get(delimiter, delimiter), why),
        "decimal": Decision(DECIMAL_MARKS[decimal], reason),
    }
    table = table.having(columns, form=decided | table.form)
    return form._replace(table=table), lines


def _rough_width(line: str, mark: str) -> int:
    return len(line.split(maxsplit=10**5)) if mark == BLANKS else line.count(mark)


def _first_row(texts: list[str], delimiter: str, source: str, seeks_header: bool) -> int:
    """Skip titles and headers, but never a row that merely has a typo."""
    sample = [split_cells(line, delimiter) for line in spread(texts)]
    typical = sorted(sum(map(is_number, row)) for row in sample)[len(sample) // 2] if sample else 0
    for index, line in enumerate(texts[:_MOST_TITLES]):
        cells = split_cells(line, delimiter)
        if len(cells) == 1 and _is_row_of_another_dialect(line):
            return index
        numbers = sum(map(is_number, cells))
        near = sum(bool(re.match(r"\s*[+-]?[.,]?\d[\d.,]", c)) or is_number(c) for c in cells)
        words = sum(not (is_missing(cell) or is_plus_minus(cell)) for cell in cells) - near
        gaps = sum(bool(cell.strip()) and is_missing(cell) for cell in cells)
        if numbers == 0 and (words or near < 2):
            continue
        below = split_cells(texts[min(index + 1, len(texts) - 1)], delimiter)
        is_filled = is_number(cells[0]) or 2 * (near + gaps) > typical
        is_row = near > words or (is_filled and len(cells) == len(below))
        if is_row and not (seeks_header and dialect.is_numeric_header(cells, below)):
            return index
    found = f"; the first line is {texts[0].strip()[:40]!r}" if texts else ""
    is_unfinished = len(texts) <= _MOST_LEVELS and not any(re.match(r"\W*\d", t) for t in texts)
    kind = UnfinishedError if is_unfinished else NoRowsError
    raise kind(f"{source}: there are no rows of numbers{found}")


def _end_of_rows(texts: list[str], delimiter: str) -> int:
    """Where a row of totals or words like "Done in 3 s" begin, below rows of only numbers."""
    end = len(texts)
    while end > max(1, len(texts) - 10) and _WORD_FIRST.match(texts[end - 1]):
        end -= 1
    last, *rest = [split_cells(text, delimiter) for text in texts[end - 1 :]] or [[]]
    is_footer = all(len(row) != len(last) or _TOTALS.match(" ".join(row)) for row in rest)
    filled = [cell for cell in last if cell.strip()]
    return end if is_footer and len(filled) > 1 and all(map(is_number, filled)) else len(texts)


def _is_row_of_another_dialect(line: str) -> bool:
    rows = (split_cells(line, mark) for mark in SEPARATORS)
    return any(len(cells) > 1 and all(map(is_number, cells)) for cells in rows)


def _without_repeated(lines: _Lines, titles: list[str]) -> _Lines:
    """The lines that repeat no title, in any case or spacing."""
    exact, loose = set(titles), {"".join(title.casefold().split()) for title in titles}
    kept = [
        i
        for i, text in enumerate(lines.texts)
        if text not in exact
        and (text[:1].isdigit() or "".join(text.casefold().split()) not in loose)
    ]
    return lines._replace(
        texts=[lines.texts[i] for i in kept], numbers=[lines.numbers[i] for i in kept]
    )


def _with_header(
    form: _Form, above: dict[int, str], titles: dict[int, str], options: ReadOptions
) -> RawTable:
    """Take as the header several rows that belong together, or the line with most usual names."""
    table, delimiter, _, rows = form
    given, blank = options.header, Column(np.zeros(0))
    lines = list(titles)[-_MOST_LEVELS:] if given is None else [n for n in given if n in above]
    levels = [split_cells(above[line], delimiter) for line in lines if given or delimiter != BLANKS]
    paths, count = dialect.find_header_paths(levels, rows, is_certain=bool(given))
    if count:
        chosen, columns = lines[-count:], name_nested_columns(paths, [blank] * len(paths))
        table = table.with_notes(f"a header of {count} rows")
    else:
        candidates = above if given is None else {line: above[line] for line in lines}
        line, names, hint = _header_line(form, candidates, titles, options)
        chosen, columns = [line] if line else [], [replace(blank, name=name) for name in names]
        table = replace(table, hint=hint)
    if given and tuple(chosen) != given:
        raise table.error(
            f"--header: {table.unit} {listing(map(str, given))} does not name the {len(rows[0])} "
            "columns of the rows below it"
        )
    for line, text in titles.items():
        if chosen and chosen[-1] < line and not dialect.is_units(split_cells(text, delimiter)):
            raise InputError(
                f"{table.source}, {table.unit} {line}: {text.strip()[:60]!r} is below the header, "
                "but is no row of numbers. Correct it, or begin it with # to leave it out"
            )
    if skipped := [str(line) for line in titles if line not in chosen]:
        table = table.with_notes(f"skipped as a title: {table.unit} {listing(skipped)}")
    reason = "its words fit the columns" if chosen else "no line reads as their names"
    decision = Decision(",".join(map(str, chosen)) or "none", reason if given is None else "given")
    return table.having(columns, has_header=bool(chosen), form=table.form | {"header": decision})


def _header_line(
    form: _Form, candidates: dict[int, str], titles: dict[int, str], options: ReadOptions
) -> tuple[int, list[str], tuple[str, ...]]:
    """The likeliest line or 0, its names, and the words of any that fits but for its length."""
    found = [(-1, False, 0, [""] * len(form.rows[0]))]
    hint: tuple[str, ...] = ()
    for line, text in candidates.items():
        for attempt, words in enumerate(dialect.list_header_splits(text, form.delimiter)):
            # Only a header is delimited like the rows and not commented out.
            certain = line in titles and form.delimiter != BLANKS and attempt == 0
            names = _fitted(words, form.rows, certain)
            if names and (
                certain or options.header or dialect.reads_as_names(names, options.names)
            ):
                familiarity = dialect.count_familiar_names(names, options.names)
                found.append((familiarity, line in titles, line, names))
                break
            has_axis = {"L", "T"}.intersection(map(suggest_role, words[:2]))
            if names is None and has_axis and dialect.count_familiar_names(words[:2]) == 2:
                hint = tuple(words)
    return *max(found)[2:], hint


def _fitted(words: list[str], rows: list[list[str]], certain: bool) -> list[str] | None:
    named = sum(map(bool, words))
    if named < min(2, len(rows[0])) or 3 * named < sum(bool(cell.strip()) for cell in rows[0]):
        return None  # a spreadsheet pads its title with empty cells
    names = dialect.fit_names(words, rows)
    if names is None and certain and len(words) > len(rows[0]):
        return words  # rows may leave out empty cells at their end
    return names


def _split_lines(lines: _Lines, form: _Form) -> RawTable:
    """The cells of the lines, as floats if all are plain numbers."""
    table, delimiter, _, rows = form
    texts, numbers, comments, _ = lines
    if (matrix := _plain_matrix(texts, form)) is not None:
        return _filled(form, matrix, np.array(numbers), comments)
    width = len(table.columns)
    # Only text may be missing from a row's end: with a number gone, the rest may have moved.
    needed = 1 + max((i for row in rows for i, c in enumerate(row) if is_number(c)), default=0)
    flat: list[str] = []
    for number, line in zip(numbers, texts, strict=True):
        cells = split_cells(line, delimiter)
        if len(cells) != width:
            if delimiter == BLANKS or len(cells) < needed or "".join(cells[width:]).strip():
                raise InputError(
                    f"{table.source}, {table.unit} {number}: expected {width} values separated by "
                    f"{SEPARATORS.get(delimiter, repr(delimiter))}s, but found {len(cells)} in "
                    f"{line.strip()[:60]!r}. Write nan for a missing value, or begin the line with "
                    "# to leave it out. The option --skip passes over the first lines"
                )
            cells = (cells + [""] * width)[:width]
        flat += cells
    return _filled(form, make_text_cells(flat).reshape(-1, width), np.array(numbers), comments)


def _plain_matrix(texts: list[str], form: _Form) -> np.ndarray | None:
    """The lines as a matrix, if they hold only plain numbers: several times faster and leaner."""
    is_plain = form.table[1].decimal == "." and all(map(is_number, form.rows[0]))
    if not is_plain or not texts or not texts[0].strip():
        return None
    try:
        mark = None if form.delimiter == BLANKS else form.delimiter
        matrix = np.loadtxt(texts, delimiter=mark, comments=None, ndmin=2)
    except ValueError:
        return None
    return matrix if matrix.shape == (len(texts), len(form.table.columns)) else None


def _filled(
    form: _Form, matrix: np.ndarray, numbers: np.ndarray, comments: list[tuple[int, str]]
) -> RawTable:
    columns = (replace(column, cells=matrix[:, column.number - 1]) for column in form.table.columns)
    return form.table.having(columns, lines=numbers.astype(np.int32), comments=tuple(comments))


def _finished(table: RawTable, form: _Form) -> RawTable:
    """Refuse a later block under other names, and drop the numbers that pandas gives for names."""
    later = {text: line for line, text in reversed(table.comments) if line > table.lines[0]}
    is_checked = table.has_header and not table[1].path
    for text, line in list(later.items())[-_MOST_TITLES:] if is_checked else ():
        for words in dialect.list_header_splits(text, form.delimiter):
            names = dialect.fit_names(words, form.rows)
            if names and line < table.lines[-1] and dialect.reads_as_names(names, ()):
                if names == table.names:
                    break
                raise InputError(
                    f"{table.source}, {table.unit} {line}: a second header, {text.strip()!r}, "
                    "differs from the first. Put each table in a file of its own"
                )
    if not dialect.is_default_header(table.names):
        return table
    index = Column(make_text_cells([""] * len(table)))
    columns = (replace(column, name="") if column.name else index for column in table.columns)
    return table.having(columns, has_header=False)
