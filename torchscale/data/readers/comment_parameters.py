"""This module finds the parameters that comments state, such as ``# L = 16`` or ``# T = 2.27``.

A value holds for the rows below its comment, until a later comment gives another.
"""

import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.column import GIVEN, GUESSED, NAMED, Stated
from torchscale.data.readers.paths import DIGITS, SIZE_KEY, Parameters, parse_sides
from torchscale.data.readers.table import RawTable

# This matches a size such as 16, 8 x 14 or 8 by 14.
SIDES = rf"{DIGITS}(?:\s*(?:[x×X*]|by)\s*{DIGITS})*"
# A name must not continue a word or a formula, as the L of xi/L does.
_START = r"(?<![\w/^*])"
# The last group of _SIZE and of _SETTING matches what makes the value part of a list or a range.
_SIZE = re.compile(
    rf"{_START}(?:L_?x?\s*[=:]?|(?i:(?<!bin )(?<!step )(?<!batch )(?<!sample )size)\s*[=:])"
    rf"\s*({SIDES})(\s*(?:,|-|\.\.+|to|and)?\s*\b\d+\s*(?:,|$))?"
)
_OTHER_SIDE = re.compile(rf"{_START}L_?[yz]\s*[=:]\s*({DIGITS})")
_LIKELY_SIZE = re.compile(rf"{_START}[Nnd]\s*[=:]\s*({SIDES})()")
_SETTING = re.compile(
    rf"{_START}([^\W\d]\w*)\s*[=:]\s*([+-]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][+-]?\d+)?)"
    r"(\s*(?:[,:/*^-]|\.\.+|to|and)?\s*[+-]?\.?\d)?"
)
# This matches a list of sizes, as in "L: 8 16 32" or "sizes = [8, 16, 32]".
_LIST = re.compile(
    rf"{_START}(?:Ls?|(?i:sizes?))\s*[=:]\s*[\[({{]?\s*(\d+(?:[ ,\t]+[1-9]\d*)+)"
    r"(?![\w.]|\s*[A-Za-z=])"
)
_LONGEST_COMMENT = 1000  # further characters are not searched


def add_from_comments(table: RawTable, in_path: Parameters) -> Parameters:
    """Return the parameters of a table's path, with the size and usual settings of its comments.

    A comment overrules the path, unless the user's name pattern gave the value. If it contradicts
    the file's name, the parameter gets a fault.
    """
    in_comments = find_in_comments(table, lambda name: vocabulary.stem(name) in vocabulary.SETTING)
    if size := _find_size_in_comments(table, _SIZE, Stated("L", "the comments", is_size=True)):
        in_comments[SIZE_KEY] = size
    parameters = dict(in_path)
    for key, comment in in_comments.items():
        named = in_path.get(key, Stated(differs=False))
        if named.certainty == GIVEN:
            continue
        parameters[key] = comment._replace(differs=named.differs)
        is_in_name = named.certainty == NAMED and named.origin == "the name"
        if not is_in_name or len({text for _, text in comment.steps}) != 1:
            continue
        _, name_text = named.steps[0]
        line, comment_text = comment.steps[0]
        if not _agree(name_text, comment_text):
            parameters[key] = parameters[key]._replace(
                fault=f"the name says {comment.name} = {name_text}, but the comment in "
                f"{table.unit} {line} says {comment.name} = {comment_text}. Correct one of them"
            )
        elif len(parse_sides(name_text)) > len(parse_sides(comment_text)):
            parameters[key] = named  # the name gives more of the lattice's sides
    return parameters


def find_likely_size(table: RawTable) -> Stated | None:
    """Find an N or a d in the comments, which may be the size if nothing else gives one."""
    size = Stated("L", "N or d in the comments", certainty=GUESSED, is_size=True)
    return _find_size_in_comments(table, _LIKELY_SIZE, size)


def find_in_comments(table: RawTable, is_wanted: Callable[[str], bool]) -> Parameters:
    """Find the parameters with wanted names in comments such as ``# T = 2.27, h = 0``."""
    steps_by_name = defaultdict(list)
    for line, text in table.comments:
        for name, value, continuation in _SETTING.findall(text[:_LONGEST_COMMENT]):
            # A comment that gives a range or a list says nothing of a row.
            if not continuation and is_wanted(name):
                steps_by_name[name].append((line, value))
    return {
        name: Stated(name, "the comments", tuple(steps)) for name, steps in steps_by_name.items()
    }


def find_listed_sizes(table: RawTable) -> list[float]:
    """Find the sizes that a comment lists above a table, unless a column holds them."""
    for line, comment in table.comments:
        if line < table.lines[0] and (sizes := _parse_size_list(comment)):
            is_held = any(np.isin(column.sample, sizes).mean() > 0.5 for column in table.columns)
            return [] if is_held else sizes
    return []


def _parse_size_list(comment: str) -> list[float]:
    """Return the sizes in a comment like ``L: 8 16 32``, if they rise or fall throughout."""
    match = _LIST.search(_simplify_sizes(comment[:_LONGEST_COMMENT]))
    sizes = [float(size) for size in re.findall(r"\d+", match[1])] if match else []
    return sizes if sorted(set(sizes)) in (sizes, sizes[::-1]) else []


def _agree(name_text: str, comment_text: str) -> bool:
    """Return whether the value in a name is that in a comment, perhaps with fewer digits."""
    in_name, in_comment = parse_sides(name_text)[0], parse_sides(comment_text)[0]
    places = len(name_text.replace("p", ".").partition(".")[2])
    is_rounded = in_comment % 1 != 0 and abs(in_name - in_comment) < 10.0**-places
    return in_name == in_comment or is_rounded


def _find_size_in_comments(
    table: RawTable, pattern: re.Pattern[str], size: Stated
) -> Stated | None:
    """Return ``size`` with the values that a pattern finds in the comments, if it finds any."""
    steps: list[tuple[int, str]] = []
    for line, comment in table.comments:
        text = _simplify_sizes(comment[:_LONGEST_COMMENT])
        matches = pattern.findall(text)
        is_header_of_wide_table = re.fullmatch(r"\w+(?:\t+\d+){2,}\s*", text)
        goes_on = any(continuation for _, continuation in matches)
        is_list = is_header_of_wide_table or goes_on or _parse_size_list(comment)
        if len({parse_sides(value) for value, _ in matches}) == 1 and not is_list:
            steps.append((line, matches[0][0]))
        elif matches and steps and table.lines[0] < line < table.lines[-1]:
            # The size above must not go on to hold for this block.
            fault = f"the comment in {table.unit} {line} gives no one size: {comment[:40]!r}"
            size = size._replace(fault=size.fault or fault)
        if steps and (other_sides := _OTHER_SIDE.findall(text)):
            last_line, last_text = steps[-1]
            steps[-1] = (last_line, "x".join([last_text, *other_sides]))
    return size._replace(steps=tuple(steps)) if steps else None


def _simplify_sizes(text: str) -> str:
    """Rewrite sizes such as 2^5, 1e3 or (8, 14) as 32, 1000 and 8x14, which the patterns know."""
    text = re.sub(r"(?<![\w.])2(?:\^|\*\*)(\d\d?)\b", lambda match: str(2 ** int(match[1])), text)
    text = re.sub(r"\b\d(?:\.\d+)?[eE]\+?0?\d\b", lambda match: f"{float(match[0]):.15g}", text)
    # Three different numbers, or any in square brackets, are the sizes of a whole study.
    shape = r"\(((\d+), ?(?:\2, ?)?\d+)\)"
    return re.sub(shape, lambda match: re.sub(", ?", "x", match[1]), text)
