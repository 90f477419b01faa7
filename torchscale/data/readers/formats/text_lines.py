"""This module sorts the lines of a text into those that may be rows, and comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from torchscale.data.readers.cells import ERROR_CELL
from torchscale.data.readers.limits import check_limits

# A comment begins with #, %, !, @, & or //, perhaps inside quotes. #N/A and its like are cells.
COMMENT = re.compile(rf'[\s,;]*("?)(?:(?!{ERROR_CELL})#|[%!@&]|//)[#%!]*')
# This matches an empty line, a rule such as -----, or a fence of Markdown.
_RULE = re.compile(r'[\s,;|"=+:*_-]*|```\w*\s*')
# This matches a title such as "Results for L = 16", which counts as a comment.
_BLOCK_TITLE = re.compile(
    r'[\s"*=-]*(?:[A-Za-z]{2,} )*(?:L|[Ss]ize)\s*[=:]\s*[\d.]+(?:\s*[x×]\s*[\d.]+)*[\s,;:"*=-]*'
)
_BRACKETED_ROWS = re.compile(
    r"[\s\[]*[({][\s({]*-?[\d.][^\s,()]*,|\s*\[\[ *-?[\d.][^\s,]* +-?[\d.]"
)
_INNERMOST = re.compile(r"[(\[{]([^][(){}]*)[)\]}]")
# This matches a quoted cell that the line does not close.
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t]) ?"(?:[^"]|"")*+$')


class Lines(NamedTuple):
    """Lines holds the lines of a text that may be rows, and the comments among them.

    Attributes:
        texts: The lines that may be rows. Titles and a header are among them at first.
        numbers: The number of each of those lines, counted from 1.
        comments: The number and the text, without its mark, of each comment.
        marked: The whole line of each comment that begins with a mark such as #, by its number.
    """

    texts: list[str]
    numbers: list[int]
    comments: list[tuple[int, str]]
    marked: dict[int, str]


def sort_lines(text: str, source: str, first: int = 1, skip: int = 0) -> Lines:
    """Tell the lines that may be rows from comments, rules and empty lines.

    ``first`` is the number of the text's first line, and ``skip`` lines at its top are passed over.
    """
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    check_limits(source, rows=text.count("\n"))
    lines = Lines([], [], [], {})
    all_lines = text.split("\n")[skip:]
    first += skip
    indexed_lines = _join_quoted_lines(all_lines) if '"' in text else enumerate(all_lines)
    for index, line in indexed_lines:
        if not line.lstrip()[:1].isdigit():  # most lines begin with a digit, and need no pattern
            if _RULE.fullmatch(line):
                continue
            if comment := COMMENT.match(line):
                lines.comments.append((first + index, comment[1] + line[comment.end() :]))
                lines.marked[first + index] = line
                continue
            if _BLOCK_TITLE.fullmatch(line):
                lines.comments.append((first + index, line))
                continue
        lines.texts.append(line)
        lines.numbers.append(first + index)
    return lines


def restore_rows(lines: Lines, numbers: set[int]) -> Lines:
    """Turn the comments with these line numbers back into rows."""
    if not numbers:
        return lines
    text_at = dict(zip(lines.numbers, lines.texts, strict=True))
    text_at |= {number: lines.marked[number] for number in numbers}
    return Lines(
        texts=[text_at[number] for number in sorted(text_at)],
        numbers=sorted(text_at),
        comments=[(number, text) for number, text in lines.comments if number not in numbers],
        marked={number: line for number, line in lines.marked.items() if number not in numbers},
    )


def drop_repeated_titles(lines: Lines, titles: list[str]) -> Lines:
    """Leave out the lines that repeat a title, in any case or spacing, as in joined files."""
    exact, loose = set(titles), {"".join(title.casefold().split()) for title in titles}
    kept = [
        index
        for index, text in enumerate(lines.texts)
        if text not in exact
        and (text[:1].isdigit() or "".join(text.casefold().split()) not in loose)
    ]
    return lines._replace(
        texts=[lines.texts[index] for index in kept],
        numbers=[lines.numbers[index] for index in kept],
    )


def _join_quoted_lines(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each line with its index. The lines that one quoted cell spans are joined."""
    end = 0
    while end < len(lines):
        start, end = end, end + 1
        line = lines[start]
        if line.count('"') % 2 and not COMMENT.match(line) and _OPEN_QUOTE.search(line):
            ahead = range(end, min(end + 20, len(lines)))
            end = next((i + 1 for i in ahead if lines[i].count('"') % 2), end)
        yield start, " ".join(lines[start:end])


def unwrap_bracketed_rows(text: str) -> str:
    """Put rows like {8, 2.2, 0.6}, as Mathematica, Python and NumPy print them, each on a line.

    Any other text is returned as it is.
    """
    if not _BRACKETED_ROWS.match(text) or re.search(r"\w", _INNERMOST.sub("", text)):
        return text
    return "\n".join(" ".join(row.split()) for row in _INNERMOST.findall(text))
