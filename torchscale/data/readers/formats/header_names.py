"""This module judges whether a line of text names the columns, and fits its names to them."""

import re
from collections.abc import Collection, Iterator, Sequence

from torchscale.data.readers import vocabulary
from torchscale.data.readers.cells import has_error, is_number, is_plus_minus
from torchscale.data.readers.formats.dialect import BLANKS, split_cells
from torchscale.data.readers.nested_names import Keys, move_statistic_last

# These words show that a comment is a sentence, and no header.
_PROSE = re.compile(r"(?i)of|the|for|and|at|in|on|with|vs\.?|versus|from|by|is|scan|[1-4]d")
# A header may begin with a word like "columns:", and may number its names, as in "1:L 2:T".
_LEAD_IN = re.compile(r"(?i)^\s*(?:columns?|cols?|fields?|format|header|variables)\s*[:=]\s*")
_NUMBERING = re.compile(r"(?:(?<=[\s,;])|^)(?:\d+[:)]|\d+\.(?!\d)|[\[(]\d+[\])]:?)\s*(?=[^\s,;])")
# This matches the blank between a name and its unit, as in "T (K)".
_UNIT = re.compile(r"(?<=\S) (?=[(\[][^()\[\]]*[)\]])")
_LONGEST_HEADER = 100_000


def list_header_splits(text: str, separator: str) -> Iterator[list[str]]:
    """Yield the ways to split a line into names. A header need not use the rows' separator."""
    if len(text) > _LONGEST_HEADER:
        return
    text = _NUMBERING.sub("", _LEAD_IN.sub("", text))
    spaced = re.sub(r"(?<=\bL) ?= ?", "=", _UNIT.sub("", text.strip()))
    marks = (separator, "\t", ",", ";", "|")
    ways = [split_cells(text, mark) for mark in marks if mark != BLANKS]
    ways += [split_cells(spaced, BLANKS), re.split(r"\s{2,}|\t", text.strip())]
    for way in ways:
        yield [" ".join(name.split()).strip("'\"“”") for name in way]


def fit_names(names: list[str], rows: Sequence[list[str]]) -> list[str] | None:
    """Return one name for each column of these rows, or ``None`` if the names do not fit them.

    A header may skip empty columns, ``+-`` signs, the errors after those, or an index. It may also
    have two names for a cell that holds a value and its error. A skipped column gets "".
    """
    first_row = rows[0]
    width = len(first_row)
    if len(names) >= width and not any(names[width:]):
        return names[:width]
    words = [name for name in names if name]
    filled = _list_filled_columns(rows)
    values = [index for index in filled if not is_plus_minus(first_row[index])]
    without_errors = [i for i in values if i == 0 or not is_plus_minus(first_row[i - 1])]
    named_twice = sorted(values + [index for index in values if has_error(first_row[index])])
    # Each of these lists the columns that the names may belong to.
    candidates = [filled, values, without_errors, named_twice]
    if len(rows) > 2 and _counts_rows([row[0] for row in rows]):
        candidates.append(values[1:])  # R and pandas give their index no name
    for indices in candidates:
        if len(indices) == len(words):
            name_at: dict[int, str] = {}
            for index, word in zip(indices, words, strict=True):
                name_at.setdefault(index, word)  # of two names, the first is the value's
            return [name_at.get(index, "") for index in range(width)]
    return None


def _list_filled_columns(rows: Sequence[list[str]]) -> list[int]:
    """List the indices of the columns in which some row holds anything."""
    return [index for index in range(len(rows[0])) if any(row[index].strip() for row in rows)]


def count_familiar_names(names: Sequence[str], wanted: Collection[str] = ()) -> int:
    """Count the distinct names that are usual for a role, or that the user asked for."""
    return sum(name in wanted or vocabulary.suggest_role(name) is not None for name in set(names))


def reads_as_names(names: Sequence[str], wanted: Collection[str]) -> bool:
    """Return whether the words of a comment are column names, as opposed to prose or settings.

    ``wanted`` holds the names that the user asked for.
    """
    words = [name for name in names if name]
    if not words:
        return False
    is_control = vocabulary.suggest_role(strip_corner(words[0])) == "T"
    if len(words) > 2 and is_control and _carry_sizes(words[1:]):
        return True
    if any(_PROSE.fullmatch(name) or _is_setting(name) for name in words):
        return False
    roles = {vocabulary.suggest_role(name) for name in words}
    if {"L", "T"} <= roles or any(name in wanted for name in words):
        return True
    if all(map(vocabulary.is_known, words)) and roles & {"A", "T"}:
        return True
    owners = {owner for name in words for owner in vocabulary.list_error_owners(name)}
    is_anchored = bool(roles & {"L", "T"} or owners & set(words))
    # The word "errors" alone does not make names of the phrases between the commas of a sentence.
    tokens = words if is_anchored else [re.sub(r"[ ,;.]", "", name) for name in words]
    symbols = sum(
        bool(vocabulary.suggest_role(name)) or len(token) < 4 or not token.isalpha()
        for name, token in zip(words, tokens, strict=True)
    )
    return (is_anchored or "dA" in roles) and 2 * symbols > len(words)


def is_numeric_header(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Return whether a row of numbers is a header: the axis of a wide table, or pandas' 0, 1, 2.

    ``below`` holds the cells of the next line.
    """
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
    """Return the name of the rows in a corner cell like ``T/L``, which names the columns too."""
    return re.sub(r"(?<=\w) ?[\\/] ?[LNT]$", "", name)


def is_units(cells: Sequence[str]) -> bool:
    """Return whether a line below the header can be its units or glosses, and no garbled row."""
    return len(cells) > 1 and not any(re.search(r"\d[.,]|[.,]\d|\d\d", cell) for cell in cells)


def is_default_header(cells: Sequence[str]) -> bool:
    """Return whether the cells are the 0, 1, 2, ... that pandas writes for nameless columns."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return len(filled) > 2 and filled == [str(i) for i in range(len(filled))]


def _is_whole(cell: str) -> bool:
    """Return whether a cell holds a positive whole number."""
    return bool(re.fullmatch(r"[1-9]\d*(?:[.,]0+)?", cell.strip()))


def _is_setting(name: str) -> bool:
    """Return whether a word belongs to a setting such as "L = 8", and so is no column's name."""
    return "=" in name or name.endswith(":") or is_number(name)


def _carry_sizes(names: Sequence[str]) -> bool:
    """Return whether the names end in different sizes, as those of a wide table do."""
    numbers = [re.findall(r"\d+", name) for name in names if not vocabulary.is_error(name)]
    keys = {name.partition("=")[0][-1:] for name in names if "=" in name}
    return all(numbers) and len({n[-1] for n in numbers}) > 1 and keys <= set("LNd")


def _counts_rows(cells: Sequence[str]) -> bool:
    """Return whether the first cells of some rows, in their order, rise as an index does."""
    if not all(cell.strip().isdecimal() and len(cell) < 20 for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    return numbers[0] <= 1 and numbers == sorted(set(numbers))


def find_header_paths(
    lines: Sequence[list[str]], rows: Sequence[list[str]], is_certain: bool
) -> tuple[list[Keys], int]:
    """Find a header of several lines, which gives each column a path of names.

    Args:
        lines: The cells of the lines above the rows.
        rows: The cells of some rows.
        is_certain: Whether the lines are known to be the header.

    Returns:
        The path of each column, and how many of the last lines the header takes. If there is no
        such header, they are [] and 0.
    """
    width = len(rows[0])
    levels: list[list[str]] = []
    for cells in reversed(lines):
        if len(cells) != width or (levels and not any(cell.strip() for cell in cells[1:])):
            break  # this line is a title
        levels.insert(0, [" ".join(cell.split()) for cell in cells])
    filled = _list_filled_columns(rows)
    if len(levels) < 2 or not (is_certain or _form_one_header(levels, filled)):
        return [], 0
    line_count = len(levels)
    # pandas ends with a line that names only the index. What stands above that names the levels.
    named = [index for index, cell in enumerate(levels[-1]) if cell]
    names_only_index = named == list(range(len(named))) and named != filled
    index_names = levels.pop()[: len(named)] if names_only_index else []
    paths: list[Keys] = [(name,) for name in index_names]
    path = [""] * len(levels)
    for keys in list(zip(*levels, strict=True))[len(index_names) :]:
        # A merged cell is named only once, so empty cells at the top repeat the previous column's.
        first_named = next((level for level, key in enumerate(keys) if key), 0)
        path = [*path[:first_named], *keys[first_named:]]
        paths.append(tuple(dict.fromkeys(filter(None, path))) or ("",))
    return move_statistic_last(paths), line_count


def _form_one_header(levels: list[list[str]], filled: list[int]) -> bool:
    """Return whether some lines are one header, rather than a header with a title or units."""
    top, last = levels[0], levels[-1]
    names_value = any(vocabulary.normalise(cell) in vocabulary.VALUE for cell in last)
    has_statistics = names_value and any(map(vocabulary.is_error_word, last))
    if any(_names_all(level, filled) for level in levels) and not has_statistics:
        return False
    # Other words below the names of L and T are their units.
    axes = [index for index, cell in enumerate(top) if vocabulary.suggest_role(cell) in ("L", "T")]
    has_words_below_axes = any(last[index] not in ("", top[index]) for index in axes)
    has_units = _names_all(top, filled, distinct=False) and has_words_below_axes
    return not has_units or not any(last[filled[-1] :])


def _names_all(level: list[str], filled: list[int], distinct: bool = True) -> bool:
    """Return whether a line has a name, and by default a different one, for each filled column."""
    names = [level[i] for i in filled if i or level[i]]  # an index may have no name
    return all(names) and (not distinct or len(set(names)) == len(names))
