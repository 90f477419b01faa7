"""How a text table is written: its encoding, how its lines split, and what reads as a header."""

import codecs
import csv
import re
from collections.abc import Collection, Iterator, Sequence

from torchscale.data.readers import vocabulary
from torchscale.data.readers.cells import (
    ERROR_CELL,
    PLUS_MINUS,
    has_error,
    is_missing,
    is_number,
    is_plus_minus,
    parse_cell,
)
from torchscale.data.readers.read_options import SEPARATORS
from torchscale.data.readers.table import Decision
from torchscale.data.readers.vocabulary import Keys, move_statistic_last
from torchscale.errors import InputError

BLANKS = " "
# A sign or bracket that touches only one of its numbers still makes one cell of the two.
_LOOSE_ERROR = re.compile(
    rf"(?<=\d)\s+(?={PLUS_MINUS}[\d.]|\(\d+\))|(?:(?<=\d±)|(?<=\d\+-)|(?<=\d\+/-))\s+"
)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_REMARK = re.compile(
    rf"(?<=[^\s,;|])(?:\s+|(?<=\d)(?<!#DIV/0))(?:(?!{ERROR_CELL})#|//|!|%\s*[A-Za-z])"
)
BRACKETED = re.compile(r"\s*[(\[].*[)\]](?=\s|$)")
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = bytes([*range(9), *range(14, 26), *range(28, 32)])
_CODE_PAGES = ("cp1252", "cp1253", "cp932", "gb18030", "cp949", "cp437")
_SYMBOLS = re.compile(r"[±−°µ²\xa0]|(?<![A-Za-z])[βχσδΔξρλ](?![a-z]{2})")
_LONE_BETA = re.compile(r'(?<![^\s,;"#])β(?![^\s,;"])')
_SAMPLE = 20_000
_PROSE = re.compile(r"(?i)of|the|for|and|at|in|on|with|vs\.?|versus|from|by|is|scan|[1-4]d")
_LEAD_IN = re.compile(r"(?i)^\s*(?:columns?|cols?|fields?|format|header|variables)\s*[:=]\s*")
_NUMBERING = re.compile(r"(?:(?<=[\s,;])|^)(?:\d+[:)]|\d+\.(?!\d)|[\[(]\d+[\])]:?)\s*(?=[^\s,;])")
_UNIT = re.compile(r"(?<=\S) (?=[(\[][^()\[\]]*[)\]])")
_LONGEST = 100_000


def decode(content: bytes, source: str, given: str = "") -> tuple[str, dict[str, Decision]]:
    """The text, and its encoding unless that is plainly UTF-8."""
    form = {}
    if encoding := given or _wide_encoding(content):
        form["encoding"] = Decision(encoding, "given" if given else "its first bytes")
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise InputError(f"--encoding: {encoding!r} is no known encoding of text") from None
        except UnicodeError:
            raise InputError(f"{source}: a binary file, or damaged {encoding} text") from None
    _refuse_binary(content, source)
    try:
        return content.decode(), form
    except UnicodeDecodeError:
        content = content.removeprefix(codecs.BOM_UTF8)
    encoding = _code_page(content)
    reason = "it is not UTF-8; this affects names, not digits"
    return content.decode(encoding, errors="replace"), {"encoding": Decision(encoding, reason)}


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as digits with a zero byte on one side.
    head = content[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(content: bytes, source: str) -> None:
    found = [position for byte in _CONTROL if (position := content.find(byte)) >= 0]
    if found:
        line = content.count(b"\n", 0, min(found)) + 1
        raise InputError(
            f"{source}, line {line}: a binary file (byte {content[min(found)]:#04x}), not a "
            "table. Save it as text, .xlsx, .npz or HDF5"
        )


def _code_page(content: bytes) -> str:
    """A table has too few words for statistics, so look first for the symbols of physics."""
    lines = [line[:1000] for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:200])
    for encoding in _CODE_PAGES:
        text = sample.decode(encoding, errors="replace")
        if _SYMBOLS.sub("", text).isascii() or _LONE_BETA.search(text):
            return encoding
    # Western text has single accents among plain letters; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_CODE_PAGES, "cp1251", "euc_jp", "big5"]).best()
    return best.encoding if best else "cp1252"


def split_cells(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes or a trailing comment."""
    if "#" in line or "!" in line or "%" in line or "//" in line:
        line = _without_remark(line)
    if delimiter == BLANKS:
        if "(" in line or "+" in line or "±" in line or "\\" in line:
            line = _LOOSE_ERROR.sub("", line)
        if '"' in line:
            return [quoted or plain for quoted, plain in _WORD.findall(line)]
        return line.split()
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass  # a cell too long for csv; the count of cells decides what becomes of the line
    return line.split(delimiter)


def find_delimiter(lines: Sequence[str]) -> tuple[str, str]:
    """The delimiter that yields the most numbers; blanks only if no other does as well. And why."""

    def numbers(delimiter: str) -> int:
        cells = (cell for line in lines for cell in split_cells(line, delimiter)[:50])
        return sum(1 + bool(re.search(PLUS_MINUS, cell)) for cell in cells if is_number(cell))

    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        return stated[1], "the first line says so"
    present = [mark for mark in SEPARATORS if any(mark in line for line in lines)]
    best = max(dict.fromkeys([*present, BLANKS]), key=numbers)
    if best == "\t" and _widths(lines, "\t") > _widths(lines, BLANKS):
        return BLANKS, "the tabs only align the columns"
    # A cell may hold a list with a separator of its own, and more numbers than the rest of its row.
    for rival in present:
        cells, others = split_cells(lines[-1], best), split_cells(lines[-1], rival)
        lists = [
            i for i, c in enumerate(cells) if sum(map(is_number, split_cells(c, rival)[:50])) > 1
        ]
        if (
            lists
            and not is_number(cells[lists[0]])
            and len(split_cells(lines[0], best)) != len(cells)
        ):
            if len(split_cells(lines[0], rival)) == len(others):
                return rival, "it splits the first line like the rows"
        elif lists == [0] and rival != BLANKS and any(map(is_number, split_cells(lines[0], rival))):
            return rival, "the last cell is a list"
    return best, "it gives the most numbers"


def quote_labels(lines: list[str]) -> list[str]:
    """Lines between blanks, with the words that begin each, like (Binder ratio), as one cell."""

    def parts(line: str) -> tuple[str, list[str]]:
        cells = split_cells(line, BLANKS)
        start = next((i for i, c in enumerate(cells) if is_number(c) or is_missing(c)), len(cells))
        return " ".join(cells[:start]), cells[start:]

    def quoted(line: str) -> str:
        label, rest = parts(line)
        label = label[1:-1].strip() if BRACKETED.fullmatch(label) else label
        return " ".join([f'"{label}"', *rest]) if label and len(rest) == width else line

    label, width = (last := parts(lines[-1]))[0], len(last[1])
    if not label or width < 2 or '"' in lines[-1]:
        return lines
    lengths = {len(own.split()) for own, rest in map(parts, lines) if len(rest) == width}
    vary = len(lengths) > 1 and all(parse_cell(cell) or is_plus_minus(cell) for cell in last[1])
    return list(map(quoted, lines)) if BRACKETED.fullmatch(label) or vary else lines


def _widths(lines: Sequence[str], delimiter: str) -> int:
    rows = (split_cells(line, delimiter) for line in lines)
    return len({len(row) for row in rows if sum(map(is_number, row[:50])) > 1})


def _without_remark(line: str) -> str:
    quotes = start = 0
    for match in _REMARK.finditer(line):
        quotes += line.count('"', start, match.start())
        start = match.start()
        # A mark that touches a number is more likely a typo than the start of a comment.
        if quotes % 2 == 0 and (match[0][0].isspace() or line[match.end() :][:1].isspace()):
            return line[:start]
    return line


def list_header_splits(text: str, delimiter: str) -> Iterator[list[str]]:
    """The ways to split a line into names. A header need not use the rows' delimiter."""
    if len(text) > _LONGEST:
        return
    text = _NUMBERING.sub("", _LEAD_IN.sub("", text))
    spaced = re.sub(r"(?<=\bL) ?= ?", "=", _UNIT.sub("", text.strip()))
    ways = [split_cells(text, mark) for mark in (delimiter, "\t", ",", ";", "|") if mark != BLANKS]
    ways += [split_cells(spaced, BLANKS), re.split(r"\s{2,}|\t", text.strip())]
    for way in ways:
        yield [" ".join(name.split()).strip("'\"“”") for name in way]


def fit_names(names: list[str], rows: Sequence[list[str]]) -> list[str] | None:
    """One name for each column of these rows, or ``None`` if the names do not fit them."""
    width = len(rows[0])
    if len(names) >= width and not any(names[width:]):
        return names[:width]
    given = [name for name in names if name]
    filled = [i for i in range(width) if any(row[i].strip() for row in rows)]
    values = [i for i in filled if not is_plus_minus(rows[0][i])]
    without_errors = [i for i in values if not (i and is_plus_minus(rows[0][i - 1]))]
    named_twice = sorted([*values, *(i for i in values if has_error(rows[0][i]))])
    layouts = [filled, values, without_errors, named_twice]
    if len(rows) > 2 and _counts_rows([row[0] for row in rows]):
        layouts.append(values[1:])  # R and pandas give their index no name
    for layout in layouts:
        if len(layout) == len(given):
            placed = dict(zip(layout[::-1], given[::-1], strict=True))
            return [placed.get(i, "") for i in range(width)]
    return None


def count_familiar_names(names: Sequence[str], wanted: Collection[str] = ()) -> int:
    """How many of the names are usual ones, or were asked for."""
    return sum(name in wanted or vocabulary.suggest_role(name) is not None for name in set(names))


def reads_as_names(names: Sequence[str], wanted: Collection[str]) -> bool:
    """Whether the words of a comment are column names, as opposed to prose or settings."""
    given = [name for name in names if name]
    if not given:
        return False
    is_control = vocabulary.suggest_role(strip_corner(given[0])) == "T"
    if len(given) > 2 and is_control and _carry_sizes(given[1:]):
        return True
    if any(_PROSE.fullmatch(name) or _is_setting(name) for name in given):
        return False
    roles = {vocabulary.suggest_role(name) for name in given}
    if {"L", "T"} <= roles or any(name in wanted for name in given):
        return True
    if all(map(vocabulary.is_known, given)) and roles & {"A", "T"}:
        return True
    owners = {owner for name in given for owner in vocabulary.list_error_owners(name)}
    is_anchored = bool(roles & {"L", "T"} or owners & set(given))
    # The word "errors" alone does not make names of the phrases between the commas of a sentence.
    words = given if is_anchored else [re.sub(r"[ ,;.]", "", name) for name in given]
    symbols = sum(
        bool(vocabulary.suggest_role(name)) or len(word) < 4 or not word.isalpha()
        for name, word in zip(given, words, strict=True)
    )
    return (is_anchored or "dA" in roles) and 2 * symbols > len(given)


def is_numeric_header(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row of numbers is a header: the axis of a wide table, or pandas' 0, 1, 2."""
    first, *rest = (cell.strip() for cell in cells)
    if is_default_header(cells):
        return True
    values = [cell for cell in rest if cell and not vocabulary.is_error(cell)]
    if len(values) < 2 or is_number(first) or not all(map(is_number, values)):
        return False
    role = vocabulary.suggest_role(strip_corner(first))
    if all(map(_is_whole, values)):
        return role == "T" or not any(_is_whole(cell) for cell in below[1:])
    # Temperatures stand above sizes, or above the line that names the index.
    return role in ("L", "T") and (_is_whole(below[0]) or not any(map(is_number, below)))


def strip_corner(name: str) -> str:
    """The name of the rows in a corner cell like ``T/L``, which also names the columns."""
    return re.sub(r"(?<=\w) ?[\\/] ?[LNT]$", "", name)


def is_units(cells: Sequence[str]) -> bool:
    """Whether a line below the header can be its units or glosses, rather than a garbled row."""
    return len(cells) > 1 and not any(re.search(r"\d[.,]|[.,]\d|\d\d", cell) for cell in cells)


def is_default_header(cells: Sequence[str]) -> bool:
    """Whether the cells are the 0, 1, 2, ... that pandas writes for columns without names."""
    given = [cell.strip() for cell in cells if cell.strip()]
    return len(given) > 2 and given == [str(i) for i in range(len(given))]


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[1-9]\d*(?:[.,]0+)?", cell.strip()))


def _is_setting(name: str) -> bool:
    return "=" in name or name.endswith(":") or is_number(name)


def _carry_sizes(names: Sequence[str]) -> bool:
    numbers = [re.findall(r"\d+", name) for name in names if not vocabulary.is_error(name)]
    keys = {name.partition("=")[0][-1:] for name in names if "=" in name}
    return all(numbers) and len({n[-1] for n in numbers}) > 1 and keys <= set("LNd")


def _counts_rows(cells: Sequence[str]) -> bool:
    """Whether cells of rows in their order rise as an index does."""
    if not all(cell.strip().isdecimal() and len(cell) < 20 for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    return numbers[0] <= 1 and numbers == sorted(set(numbers))


def find_header_paths(
    lines: Sequence[list[str]], rows: Sequence[list[str]], is_certain: bool
) -> tuple[list[Keys], int]:
    """The names above each column, and how many of the last lines they take; 0 for a plain header.

    Args:
        lines: The cells of the lines above the rows.
        rows: The cells of some rows.
        is_certain: Whether the lines are known to be the header.
    """
    width = len(rows[0])
    levels: list[list[str]] = []
    for cells in reversed(lines):
        if len(cells) != width or (levels and not any(cell.strip() for cell in cells[1:])):
            break  # a title
        levels.insert(0, [" ".join(cell.split()) for cell in cells])
    filled = [i for i in range(width) if any(row[i].strip() for row in rows)]
    if len(levels) < 2 or not (is_certain or _needs_all(levels, filled)):
        return [], 0
    count = len(levels)
    # pandas ends with a line that names the index. What stands above that names the levels.
    named = [i for i, cell in enumerate(levels[-1]) if cell]
    index = levels.pop()[: len(named)] if named == list(range(len(named))) != filled else []
    paths: list[Keys] = [(name,) for name in index]
    above = [""] * len(levels)
    for keys in list(zip(*levels, strict=True))[len(index) :]:
        first = next((i for i, cell in enumerate(keys) if cell), 0)
        above = [*above[:first], *keys[first:]]  # a merged cell is named only once
        paths.append(tuple(dict.fromkeys(filter(None, above))) or ("",))
    return move_statistic_last(paths), count


def _needs_all(levels: list[list[str]], filled: list[int]) -> bool:
    """Whether the lines are one header, rather than a header with a title or with units."""
    top, last = levels[0], levels[-1]
    has_statistics = any(map(vocabulary.is_error_word, last)) and any(
        vocabulary.normalise(cell) in vocabulary.VALUE for cell in last
    )
    if any(_names_all(level, filled) for level in levels) and not has_statistics:
        return False
    axes = [i for i, cell in enumerate(top) if vocabulary.suggest_role(cell) in ("L", "T")]
    has_units = _names_all(top, filled, distinct=False) and any(
        last[i] not in ("", top[i]) for i in axes
    )
    return not has_units or not any(last[filled[-1] :])


def _names_all(level: list[str], filled: list[int], distinct: bool = True) -> bool:
    names = [level[i] for i in filled if i or level[i]]  # an index may have no name
    return all(names) and (not distinct or len(set(names)) == len(names))
