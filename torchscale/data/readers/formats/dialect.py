"""This module splits the lines of a text table into cells, and finds the separator to split at."""

import csv
import re
from collections.abc import Sequence

from torchscale.data.readers.cells import (
    ERROR_CELL,
    PLUS_MINUS,
    is_missing,
    is_number,
    is_plus_minus,
    parse_cell,
)
from torchscale.data.readers.read_options import SEPARATORS

BLANKS = " "  # as a separator, this stands for any run of white space
_MOST_CELLS = 50  # further cells of a line are not looked at to find the separator
# A sign or bracket that touches only one of its numbers still makes one cell of the two.
_LOOSE_ERROR = re.compile(
    rf"(?<=\d)\s+(?={PLUS_MINUS}[\d.]|\(\d+\))|(?:(?<=\d±)|(?<=\d\+-)|(?<=\d\+/-))\s+"
)
# Between blanks, a cell is either in quotes or one word.
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
# This matches the start of a comment that follows the cells of a row.
_REMARK = re.compile(
    rf"(?<=[^\s,;|])(?:\s+|(?<=\d)(?<!#DIV/0))(?:(?!{ERROR_CELL})#|//|!|%\s*[A-Za-z])"
)
# This matches a label in brackets at the start of a line.
BRACKETED = re.compile(r"\s*[(\[].*[)\]](?=\s|$)")


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without their quotes and without a comment at the line's end."""
    if "#" in line or "!" in line or "%" in line or "//" in line:
        line = _strip_remark(line)
    if separator == BLANKS:
        if "(" in line or "+" in line or "±" in line or "\\" in line:
            line = _LOOSE_ERROR.sub("", line)
        if '"' in line:
            return [quoted or plain for quoted, plain in _WORD.findall(line)]
        return line.split()
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass  # a cell is too long for csv, so the count of cells will decide about the line
    return line.split(separator)


def find_separator(lines: Sequence[str]) -> tuple[str, str]:
    """Return the separator of some lines, and the reason for choosing it.

    It is usually the one that yields the most numbers. Blanks win only if no other does as well.
    """

    def count_numbers(separator: str) -> int:
        count = 0
        for line in lines:
            for cell in split_cells(line, separator)[:_MOST_CELLS]:
                if is_number(cell):
                    count += 2 if re.search(PLUS_MINUS, cell) else 1
        return count

    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        return stated[1], "the first line says so"
    present = [mark for mark in SEPARATORS if any(mark in line for line in lines)]
    best = max(dict.fromkeys([*present, BLANKS]), key=count_numbers)
    if best == "\t" and _count_widths(lines, "\t") > _count_widths(lines, BLANKS):
        return BLANKS, "the tabs only align the columns"
    # A cell may hold a list with a separator of its own, and more numbers than the rest of its row.
    for rival in present:
        cells = split_cells(lines[-1], best)
        lists = [
            index for index, cell in enumerate(cells) if _holds_numbers(split_cells(cell, rival))
        ]
        first_line_by_rival = split_cells(lines[0], rival)
        is_ragged = len(split_cells(lines[0], best)) != len(cells)
        if lists and not is_number(cells[lists[0]]) and is_ragged:
            if len(first_line_by_rival) == len(split_cells(lines[-1], rival)):
                return rival, "it splits the first line like the rows"
        elif lists == [0] and rival != BLANKS and any(map(is_number, first_line_by_rival)):
            return rival, "the last cell is a list"
    return best, "it gives the most numbers"


def quote_labels(lines: list[str]) -> list[str]:
    """Put quotes around a label of several words, like (Binder ratio), at the start of each row.

    The cells of the lines are separated by blanks, so the label would otherwise be several cells.
    The last line shows whether the rows have such labels, and how many numbers follow.
    """
    last_label, last_cells = _split_off_label(lines[-1])
    width = len(last_cells)
    if not last_label or width < 2 or '"' in lines[-1]:
        return lines
    split_lines = [_split_off_label(line) for line in lines]
    word_counts = {len(label.split()) for label, cells in split_lines if len(cells) == width}
    ends_in_numbers = all(parse_cell(cell) or is_plus_minus(cell) for cell in last_cells)
    if not (BRACKETED.fullmatch(last_label) or (len(word_counts) > 1 and ends_in_numbers)):
        return lines
    quoted = []
    for line, (label, cells) in zip(lines, split_lines, strict=True):
        if BRACKETED.fullmatch(label):
            label = label[1:-1].strip()
        is_row = label and len(cells) == width
        quoted.append(" ".join([f'"{label}"', *cells]) if is_row else line)
    return quoted


def _split_off_label(line: str) -> tuple[str, list[str]]:
    """Return the words before a line's first number or missing value, and the cells from there."""
    cells = split_cells(line, BLANKS)
    for index, cell in enumerate(cells):
        if is_number(cell) or is_missing(cell):
            return " ".join(cells[:index]), cells[index:]
    return " ".join(cells), []


def _count_widths(lines: Sequence[str], separator: str) -> int:
    """Count how many different lengths the rows of numbers have with this separator."""
    rows = (split_cells(line, separator) for line in lines)
    return len({len(row) for row in rows if _holds_numbers(row)})


def _holds_numbers(cells: Sequence[str]) -> bool:
    """Return whether at least two of the first cells are numbers."""
    return sum(map(is_number, cells[:_MOST_CELLS])) > 1


def _strip_remark(line: str) -> str:
    """Return a line without the comment that follows its cells. A mark inside quotes is none."""
    quotes = start = 0
    for match in _REMARK.finditer(line):
        quotes += line.count('"', start, match.start())
        start = match.start()
        # A mark that touches a number is more likely a typo than the start of a comment.
        if quotes % 2 == 0 and (match[0][0].isspace() or line[match.end() :][:1].isspace()):
            return line[:start]
    return line
