"""Adding to each table, as columns, what its path, its comments and the block sizes say."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

import numpy as np

from torchscale.data.readers import paths, vocabulary
from torchscale.data.readers.cells import spell_number
from torchscale.data.readers.paths import DIGITS, SIZE_KEY, Parameters, parse_sides
from torchscale.data.readers.read_options import ROLES, ReadOptions
from torchscale.data.readers.reshaping import lengthen, name_columns_by_sizes
from torchscale.data.readers.table import (
    GIVEN,
    GUESSED,
    NAMED,
    Column,
    RawTable,
    Stated,
    make_text_cells,
)
from torchscale.data.readers.training_runs import find_size_in_name
from torchscale.errors import InputError

SIDES = rf"{DIGITS}(?:\s*(?:[x×X*]|by)\s*{DIGITS})*"
GEOMETRIC_MEAN = "as the geometric mean of the sides that grow"
_START = r"(?<![\w/^*])"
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
_LIST = re.compile(
    rf"{_START}(?:Ls?|(?i:sizes?))\s*[=:]\s*[\[({{]?\s*(\d+(?:[ ,\t]+[1-9]\d*)+)"
    r"(?![\w.]|\s*[A-Za-z=])"
)
_LONGEST = 1000


def add_parameters(
    tables: Sequence[RawTable], options: ReadOptions, in_paths: Sequence[Parameters] | None = None
) -> list[RawTable]:
    """The tables in long form, with a column for each parameter.

    Args:
        tables: The tables. What changes from one to the next decides what a paths.parse_number means.
        options: The user's choices.
        in_paths: Each table's ``paths.find_path_parameters``, if they were found among more sources.
    """
    in_paths = in_paths or paths.find_path_parameters(
        [table.source for table in tables], options.name_pattern
    )
    found = [_with_comments(table, own) for table, own in zip(tables, in_paths, strict=True)]
    for table, own in zip(tables, found, strict=True):
        if options.name_pattern is None and (count := find_size_in_name(table)):
            own[SIZE_KEY] = paths.state_constant("L", "the name", count, NAMED, True)
    unsure = [i for i, own in enumerate(found) if paths.get_size_certainty(own) == GUESSED]
    likely = Stated("L", "N or d in the comments", (), GUESSED, is_size=True)
    sizes = {i: size for i in unsure if (size := _size(tables[i], _LIKELY_SIZE, likely))}
    if len(sizes) < len(unsure) or len({t for s in sizes.values() for _, t in s.steps}) < 2:
        sizes = {}
    if options.block_sizes:
        sizes = dict(enumerate(_block_sizes(tables, options.block_sizes)))
    for i, size in sizes.items():
        found[i][SIZE_KEY] = size
    tables = list(tables)
    for i, table in enumerate(tables):
        if table.listed_size:
            found[i][SIZE_KEY] = paths.state_constant(
                "L", "the list of files", table.listed_size, GIVEN, True
            )
        elif not _has_size(found[i]) and (listed := _sizes_in_comments(table)):
            if count_blocks(table) == 1:
                tables[i] = name_columns_by_sizes(table, listed)
            elif count_blocks(table) == len(listed) and not any(c.is_whole for c in table.columns):
                found[i][SIZE_KEY] = _block_sizes([table], listed)[0]._replace(
                    origin="the comments"
                )
    found = paths.mark_variation(found)
    linear = compute_linear_sizes(
        {text for own in found if SIZE_KEY in own for _, text in own[SIZE_KEY].steps}
    )
    return [
        _attach(lengthen(table, options, _stated_roles(own)), own, linear, options)
        for table, own in zip(tables, found, strict=True)
    ]


def likely_controls(table: RawTable, differing: bool) -> list[Column]:
    """The likeliest candidates for T among the parameters that do, or do not, differ."""

    def rank(column: Column) -> int:
        stem, whole, certainty = column.stem, column.is_whole, column.stated.certainty
        if column.stated.differs != differing or not column.is_numeric or column.usual == "h":
            return 0
        if certainty == GIVEN and (stem in vocabulary.CONTROL or not whole):
            return 5 if stem in vocabulary.CONTROL else 4
        is_setting = certainty >= NAMED and vocabulary.is_setting(column.name, whole)
        if is_setting and stem in vocabulary.CONTROL:
            return 3 if differing or stem in vocabulary.TEMPERATURE else 2
        return int(differing and (is_setting or not whole))

    ranks = {column: rank(column) for column in table.parameters}
    return [column for column in ranks if ranks[column] == max(1, *ranks.values())]


def names_its_size(table: RawTable) -> bool:
    """Whether a size from outside is called L. One alone may belong to a name like "up_to_L64"."""
    return bool(table.size and table.size.stated.certainty > GUESSED and table.size.stated.differs)


def compute_linear_sizes(texts: Collection[str]) -> dict[str, float]:
    """The geometric mean of each lattice's sides, without sides that stay fixed, like layers."""
    shapes = {text: parse_sides(text) for text in texts}
    distinct = set(shapes.values())
    is_comparable = len(distinct) > 1 and len(set(map(len, distinct))) == 1
    columns = zip(*distinct, strict=True) if is_comparable else ()
    fixed = {i for i, column in enumerate(columns) if len(set(column)) == 1}
    sizes = {}
    for text, shape in shapes.items():
        growing = [side for i, side in enumerate(shape) if i not in fixed and side != 1] or [1.0]
        is_cube = len(set(growing)) == 1
        sizes[text] = growing[0] if is_cube else math.prod(growing) ** (1 / len(growing))
    return sizes


def _stated_roles(found: Parameters) -> set[str]:
    has_control = any(vocabulary.stem(s.name) in vocabulary.TEMPERATURE for s in found.values())
    return {role for role, is_stated in (("L", _has_size(found)), ("T", has_control)) if is_stated}


def _has_size(found: Parameters) -> bool:
    return SIZE_KEY in found and (found[SIZE_KEY].differs or found[SIZE_KEY].certainty > GUESSED)


def _attach(
    table: RawTable, found: Parameters, linear: dict[str, float], options: ReadOptions
) -> RawTable:
    """The table with a column for each parameter, and for any other that is asked for, like Ly."""
    known = {*ROLES, *options.series, "file", "sheet"} - {"h"}  # which is a usual name too
    known |= {stated.name for stated in found.values()}
    for name in sorted({*options.names, *options.where} - known):
        is_new = name.lower() not in map(str.lower, known)
        if name.isidentifier() and is_new and not table.find(name):
            found = found | (
                _in_comments(table, name.__eq__) or paths.find_in_path(table.source, name)
            )
    own = {column.stem for column in table.columns if column.name != "t"}  # t may be time
    columns = list(table.every)
    for key, stated in found.items():
        is_column = table.has_header and vocabulary.stem(stated.name) in own
        if key != SIZE_KEY and stated.certainty < GIVEN and is_column:
            continue
        lines, texts = zip(*stated.steps, strict=True)
        values = np.array(
            [linear[text] if key == SIZE_KEY else paths.parse_number(text) for text in texts]
        )
        if key == SIZE_KEY and (
            shape := next((t for t in texts if len(set(parse_sides(t))) > 1), None)
        ):
            example = f"{shape} is {linear[shape]:.4g}"
            stated = stated._replace(origin=f"{stated.origin}, {GEOMETRIC_MEAN} ({example})")
        if np.isnan(values).any():
            values = make_text_cells(texts)
        if len(lines) > 1 or table.lines.min() <= lines[0] <= table.lines.max():
            block = np.searchsorted(lines, table.lines) - 1
            values = np.append(values, math.nan)[block]
            if block.min() < 0:
                stated = stated._replace(
                    fault=f"no comment such as '# {stated.name} = {texts[0]}' stands above the "
                    f"rows from {table.unit} {table.lines[0]} on"
                )
        columns.append(Column(np.broadcast_to(values, len(table)), stated.name, stated=stated))
    return table.having(columns)


def _in_comments(table: RawTable, is_wanted: Callable[[str], bool]) -> Parameters:
    """What comments such as ``# T = 2.27, h = 0`` say. Each holds until the next one."""
    steps = defaultdict(list)
    for line, text in table.comments:
        for name, value, more in _SETTING.findall(text[:_LONGEST]):
            # A comment that gives a range or a list says nothing of a row.
            if not more and is_wanted(name):
                steps[name].append((line, value))
    return {name: Stated(name, "the comments", tuple(own)) for name, own in steps.items()}


def _sizes_in_comments(table: RawTable) -> list[float]:
    """The sizes that a comment lists above a table, if no column holds them."""
    lists = (_listed(text) for line, text in table.comments if line < table.lines[0])
    sizes = next(filter(None, lists), [])
    is_held = sizes and any(np.isin(c.sample, sizes).mean() > 0.5 for c in table.columns)
    return [] if is_held else sizes


def _listed(comment: str) -> list[float]:
    """The sizes in ``L: 8 16 32``."""
    match = _LIST.search(_plain(comment[:_LONGEST]))
    sizes = [float(size) for size in re.findall(r"\d+", match[1])] if match else []
    return sizes if sorted(set(sizes)) in (sizes, sizes[::-1]) else []


def _with_comments(table: RawTable, of_path: Parameters) -> Parameters:
    """Add the size and the usual settings in the comments, which must agree with the name."""
    comments = _in_comments(table, lambda name: vocabulary.stem(name) in vocabulary.SETTING)
    if size := _size(table, _SIZE, Stated("L", "the comments", is_size=True)):
        comments[SIZE_KEY] = size
    found = dict(of_path)
    for key, comment in comments.items():
        named = of_path.get(key, Stated(differs=False))
        if named.certainty == GIVEN:
            continue
        found[key] = comment._replace(differs=named.differs)
        is_checked = named.certainty == NAMED and named.origin == "the name"
        if is_checked and len({text for _, text in comment.steps}) == 1:
            (_, short), (line, long) = named.steps[0], comment.steps[0]
            if not _agree(short, long):
                found[key] = found[key]._replace(
                    fault=f"the name says {comment.name} = {short}, but the comment in "
                    f"{table.unit} {line} says {comment.name} = {long}. Correct one of them"
                )
            elif len(parse_sides(short)) > len(parse_sides(long)):
                found[key] = named
    return found


def _agree(short: str, long: str) -> bool:
    """Whether a name's value is a comment's, perhaps with fewer digits."""
    a, b = parse_sides(short)[0], parse_sides(long)[0]
    places = len(short.replace("p", ".").partition(".")[2])
    return a == b or (b % 1 != 0 and abs(a - b) < 10.0**-places)


def _size(table: RawTable, pattern: re.Pattern[str], size: Stated) -> Stated | None:
    """The size with the values that the comments give it."""
    steps: list[tuple[int, str]] = []
    for line, comment in table.comments:
        text = _plain(comment[:_LONGEST])
        found = pattern.findall(text)
        is_level = re.fullmatch(r"\w+(?:\t+\d+){2,}\s*", text)  # of a wide table's header
        is_list = is_level or any(more for _, more in found) or _listed(comment)
        if len({parse_sides(own) for own, _ in found}) == 1 and not is_list:
            steps.append((line, found[0][0]))
        elif found and steps and table.lines[0] < line < table.lines[-1]:
            # The size above must not go on to hold for this block.
            fault = f"the comment in {table.unit} {line} gives no one size: {comment[:40]!r}"
            size = size._replace(fault=size.fault or fault)
        if steps and (others := _OTHER_SIDE.findall(text)):
            steps[-1] = steps[-1][0], "x".join([steps[-1][1], *others])
    return size._replace(steps=tuple(steps)) if steps else None


def _plain(text: str) -> str:
    """Sizes written as 2^5, 1e3 or (8, 14), in the form that the patterns know."""
    text = re.sub(r"(?<![\w.])2(?:\^|\*\*)(\d\d?)\b", lambda m: str(2 ** int(m[1])), text)
    text = re.sub(r"\b\d(?:\.\d+)?[eE]\+?0?\d\b", lambda m: f"{float(m[0]):.15g}", text)
    # Three different numbers, or any in square brackets, are the sizes of a whole study.
    shape = r"\(((\d+), ?(?:\2, ?)?\d+)\)"
    return re.sub(shape, lambda m: re.sub(", ?", "x", m[1]), text)


def _block_sizes(tables: Sequence[RawTable], sizes: Sequence[float]) -> list[Stated]:
    """The sizes of each table's blocks, which are counted on from one table to the next."""
    ways = [[way(table) for table in tables] for way in _WAYS]
    starts = next((way for way in ways if sum(map(len, way)) == len(sizes)), None)
    if starts is None:
        raise InputError(
            f"{tables[0].source}: {len(sizes)} sizes are given for "
            f"{sum(map(count_blocks, tables))} blocks of rows. A block ends at an empty line, "
            "or where T starts again"
        )
    size, texts = Stated("L", "the block sizes", (), GIVEN, is_size=True), map(spell_number, sizes)
    return [
        size._replace(steps=tuple((int(table.lines[row]) - 1, next(texts)) for row in rows))
        for table, rows in zip(tables, starts, strict=True)
    ]


def count_blocks(table: RawTable) -> int:
    """How many blocks a table most likely has."""
    return next((count for way in _WAYS if (count := len(way(table))) > 1), 1)


def _after_gaps(lines: int) -> Callable[[RawTable], np.ndarray]:
    return lambda table: np.flatnonzero(np.diff(table.lines, prepend=-lines - 1) > lines)


def _restarts(table: RawTable) -> np.ndarray:
    """Where the first column that varies turns back."""
    scanned = next((column for column in table.columns if column.varies), table[1])
    steps = np.sign(np.diff(scanned.parsed.values))
    turns = np.flatnonzero(steps == (-1 if np.nansum(steps) >= 0 else 1)) + 1
    return np.concatenate([[0], turns if 3 * len(turns) < len(table) else []]).astype(int)


# Each gives the first row of every block. gnuplot parts its sets by two empty lines.
_WAYS = (_after_gaps(1), _after_gaps(2), _restarts, lambda table: np.zeros(1, int))
