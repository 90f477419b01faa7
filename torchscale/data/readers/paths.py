"""This module finds the parameters in the names of files, folders, sheets and groups.

A value may follow its name, as in ``L16_T2.27.dat``. A bare number is guessed to be L or T if it
changes from one path to the next. The user's name pattern, such as ``{L}/T{T}.txt``, overrules
both.
"""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from torchscale.data.readers import vocabulary
from torchscale.data.readers.column import GIVEN, GUESSED, NAMED, Stated
from torchscale.errors import InputError

SIZE_KEY = ""  # the key of the size among a source's parameters
_BARE_KEY = "#"  # the key of a number without a name
DIGITS = r"\d+(?:\.\d+)?"
_SIDES = rf"{DIGITS}(?:[x×]{DIGITS})*"
# The size is written as in L16, l_x=16, size-16 or L8x14, and a further side as in Ly14.
_SIZE = re.compile(rf"(?:(?<![A-Z])L|(?<![A-Za-z])(?i:l_?x?|size))[=_ -]?({_SIDES})")
_OTHER_SIDE = re.compile(rf"(?<![A-Z])L_?[yz][=_ -]?({DIGITS})")
# Failing that, sides like 8x14 may be the size, or a number after N or d.
_LIKELY_SIZES = (
    re.compile(r"(?<![\d.])(\d+(?:[x×]\d+)+)(?!\d)"),
    re.compile(rf"(?<![A-Za-z])[NnDd][=_-]?({DIGITS})"),
)
# A value may have p for its decimal point, as in T2p27.
_VALUE = r"(?:\d+(?:\.\d+|p\d++(?!\.\d))?|\.\d+)(?:[eE][+-]?\d++(?!\.\d))?"
# This matches any number in a name, with the sides of a lattice as one.
_NUMBER = re.compile(rf"((?<=L)\d+(?=p)|\d+(?:x\d+)+|{_VALUE})")
# The groups are the name, the mark after it, a dash, the value, and a doubtful ending like "_5".
_NAMED = re.compile(
    rf"(?<![^\W\d_])(?!(?<=\d)x\d)([^\W\d_]++)([=_ ]?)(-?)({_VALUE})(_\d++(?![.\dx]))?"
)
# A number that follows one of these words only counts files.
_COUNTER = re.compile(r"(?i)(?:run|seed|part|job|rep|sample|batch|set|sheet|file|v)[\W_]*$")
_MOST_FOLDERS = 4  # only the nearest folders above a file are searched
# This is the number that a field such as {T} in a name pattern takes.
_FIELD = r"[+-]?(?:\d+(?:[.p_,]\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_MOST_WILDCARDS = 8  # matching takes a time that grows with their number as a power
Parameters = dict[str, Stated]  # those of one source, by their names or by the two keys above


def find_path_parameters(sources: Sequence[str], pattern: str | None) -> list[Parameters]:
    """Find the parameters in each source's path. How the paths differ tells their meaning."""
    stated = _find_named_parameters(sources)
    unsure = [
        index
        for index, parameters in enumerate(stated)
        if get_size_certainty(parameters) == GUESSED
    ]
    sizes = _guess_sizes([sources[index] for index in unsure])
    for index, size in zip(unsure, sizes, strict=False):
        parameters = stated[index]
        parameters.pop(SIZE_KEY, None)
        for key, parameter in parameters.items():
            # A name before the size, as in rho_16.dat, is the observable's.
            if parameter.steps == size.steps:
                parameters[key] = parameter._replace(certainty=GUESSED)
        parameters[SIZE_KEY] = size
    for parameters, control in zip(stated, _guess_controls(sources), strict=False):
        if not any(parameter.steps == control.steps for parameter in parameters.values()):
            parameters[_BARE_KEY] = control
    if pattern:
        for parameters, source in zip(stated, sources, strict=True):
            fields = match_name_pattern(source, pattern)
            if fields is None:
                raise InputError(f"{source}: the name pattern {pattern!r} does not match")
            parameters |= fields
    return mark_variation(stated)


def find_in_path(source: str, name: str) -> Parameters:
    """Find the parameter with this name in a path. The result is empty if it has no value there."""
    pattern = re.compile(rf"(?<![^\W\d_]){re.escape(name)}(?:[=_ ]|-(?!-))?(-?{_VALUE})")
    for part in split_path(source):
        if match := pattern.search(part):
            return {name: state_constant(name, "the name", match[1], NAMED)}
    return {}


def state_constant(
    name: str, origin: str, text: str, certainty: int, is_size: bool = False
) -> Stated:
    """Make a parameter that has one value for a whole source."""
    return Stated(name, origin, ((-1, text),), certainty, is_size, differs=False)


def get_size_certainty(parameters: Parameters) -> int:
    """Return how certain the size among some parameters is. An absent one counts as GUESSED."""
    return parameters[SIZE_KEY].certainty if SIZE_KEY in parameters else GUESSED


def mark_variation(stated: Sequence[Parameters]) -> list[Parameters]:
    """Return each source's parameters, with ``differs`` set on those with several values."""
    texts: dict[str, set[str]] = defaultdict(set)
    for parameters in stated:
        for key, parameter in parameters.items():
            texts[key].update(text for _, text in parameter.steps)
    marked = [dict(parameters) for parameters in stated]
    for parameters in marked:
        for key, parameter in parameters.items():
            if len(texts[key]) > 1:
                parameters[key] = parameter._replace(differs=True)
    return marked


def parse_number(text: str) -> float:
    """Return the value of ``2.27``, or of ``2p27`` as names have it, or NaN for a word."""
    try:
        return float(re.sub(r"(?<=\d)[p_,](?=\d)", ".", text))
    except ValueError:
        return math.nan


def parse_sides(text: str) -> tuple[float, ...]:
    """Return the sides of a lattice such as ``8 x 14``. A single number gives one side."""
    return tuple(parse_number(side) for side in re.split("[x×X*]|by", text))


def split_path(source: str) -> list[str]:
    """Split a source into its sheet or group, its file's name and its nearest folders.

    The list goes from the inside out and always has the same length, with "" for what is absent.
    The file's name has no extensions.
    """
    path, inner = split_source(source)
    *folders, name = Path(os.path.normpath(Path(path).absolute())).parts
    stem = re.sub(r"(?:\.(?:[A-Za-z]+|h5|hdf5|bz2|json5))+$", "", name)
    nearest = folders[::-1][:_MOST_FOLDERS]
    padding = [""] * (_MOST_FOLDERS - len(nearest))
    return [inner, stem, *nearest, *padding]


def split_source(source: str) -> tuple[str, str]:
    """Split a source like ``a.xlsx[L8]`` into its file and its sheet or group, which may be ""."""
    match = re.fullmatch(r"(.*\.\w+)\[(.*)\]", source)
    return (match[1], match[2]) if match else (source, "")


def _find_named_parameters(sources: Sequence[str]) -> list[Parameters]:
    """Find in each source the values that follow a name: ``L16``, ``beta0.44`` or ``h=-1``."""
    stated: list[Parameters] = [{} for _ in sources]
    for depth, names in enumerate(zip(*map(split_path, sources), strict=True)):
        is_folder = depth > 1
        is_shared = is_folder and len(set(names)) == 1
        origin = "the folder name" if is_folder else "the name"
        for parameters, name in zip(stated, names, strict=True):
            # A folder that holds all files counts only if its name is nothing but parameters.
            if is_shared and _NAMED.sub("", name).strip("_-, "):
                continue
            for key, parameter in _find_in_name(name, origin, is_shared).items():
                parameters.setdefault(key, parameter)
    return stated


def _guess_sizes(sources: Sequence[str]) -> list[Stated]:
    """Guess each source's size from a number that changes among the names, or return []."""
    origin = "the number that changes among the names"
    texts = _find_size_at_any_depth(sources) or _find_growing_run_numbers(sources)
    return [state_constant("L", origin, text, GUESSED, is_size=True) for text in texts]


def _find_size_at_any_depth(sources: Sequence[str]) -> Sequence[str]:
    """Find the number that may be each source's size, in the innermost names that have one."""
    names_by_depth = list(zip(*map(split_path, sources), strict=True))
    # In rho_16.dat the number is a size, but only if nothing else is.
    for excluded in (vocabulary.SETTING, vocabulary.TEMPERATURE):
        for names in names_by_depth:
            if texts := _find_changing_size([_remove_values(name, excluded) for name in names]):
                return texts
    return []


def _find_growing_run_numbers(sources: Sequence[str]) -> Sequence[str]:
    """Find the number after "run" in each name, if they grow as sizes do and so count no runs."""
    file_names = [split_path(source)[1] for source in sources]
    matches = [re.fullmatch(r"(?i)\D*run[\W_]*(\d+)\D*", name) for name in file_names]
    texts = [match[1] for match in matches if match]
    if len(texts) < len(sources) or len(texts) < 3:
        return []
    sizes = sorted(map(int, texts))
    are_even = all(size % 2 == 0 for size in sizes)
    grow = all(larger >= 1.2 * smaller for smaller, larger in pairwise(sizes))
    return texts if are_even and grow and sizes[0] >= 4 else []


def _guess_controls(sources: Sequence[str]) -> list[Stated]:
    """Guess each source's T from the one nameless fraction that changes, or return []."""
    bare = re.compile(r"(?:(?<![\w.])|(?<=_))-?\d+\.\d+(?:[eE][+-]?\d+)?")
    changing = []
    for names in zip(*map(split_path, sources), strict=True):
        fractions = [bare.findall(_remove_values(name, vocabulary.SETTING)) for name in names]
        if len(set(map(len, fractions))) == 1:
            changing += [texts for texts in zip(*fractions, strict=True) if len(set(texts)) > 1]
    origin = "the fraction that changes among the names"
    texts = changing[0] if len(changing) == 1 else ()
    return [state_constant("", origin, text, GUESSED) for text in texts]


def mask_numbers(name: str) -> str:
    """Return a name with ``*`` in place of every number."""
    return _NUMBER.sub("*", name)


def mask_own_values(names: Sequence[str], values: Sequence[Sequence[float]]) -> list[str]:
    """Return each name with ``*`` in place of its own values, such as its L and its T.

    A place counts only if it holds such a value in every name of the same form. The first 4 of
    ``q4_L4`` is no size, as ``q4_L8`` shows.
    """
    forms = [mask_numbers(name) for name in names]
    split_names = [_NUMBER.split(name) for name in names]  # the numbers are at the odd places
    kept_places = defaultdict(set)
    for form, own_values, pieces in zip(forms, values, split_names, strict=True):
        if not own_values:
            continue
        for place in range(1, len(pieces), 2):
            if "x" not in pieces[place] and parse_number(pieces[place]) not in map(abs, own_values):
                kept_places[form].add(place)
    for form, own_values, pieces in zip(forms, values, split_names, strict=True):
        for place in range(1, len(pieces), 2):
            if own_values and place not in kept_places[form]:
                pieces[place] = "*"
    return ["".join(pieces) for pieces in split_names]


def _find_in_name(name: str, origin: str, is_shared: bool) -> Parameters:
    """Find the named values in the name of one file, sheet or folder.

    ``is_shared`` says that it is a folder above all the sources, whose size is only a guess.
    """
    parameters = {}
    sizes = _SIZE.findall(name)
    if len(set(map(parse_sides, sizes))) == 1:
        text = "x".join([sizes[0], *_OTHER_SIDE.findall(name)])
        certainty = GUESSED if is_shared else NAMED
        parameters[SIZE_KEY] = state_constant("L", origin, text, certainty, is_size=True)
    without_sizes = _OTHER_SIDE.sub("|", _SIZE.sub("|", name))
    for word, mark, dash, value, ending in _NAMED.findall(without_sizes):
        key = _find_last_word(word)
        # In T-2.27 the dash only separates, as it does in L-16.
        is_positive = vocabulary.stem(key) in vocabulary.TEMPERATURE | {"p", "k", "n", "d"}
        is_sign = mark or not (is_positive or re.search(r"(?i)(?:L|size)-\d", name))
        fault = ""
        if ending and value.isdecimal():
            fault = (
                f"{word}{mark}{value}{ending} in the path may mean {value} or "
                f"{value}.{ending[1:]}. Say which with the option --name-pattern."
            )
        text = dash + value if is_sign else value
        parameters.setdefault(key, state_constant(key, origin, text, NAMED)._replace(fault=fault))
    return parameters


def _find_last_word(word: str) -> str:
    """Return the control parameter that ends a word, as T ends ``binderT``, or else the word."""
    last = re.sub(r".*[a-z](?=[A-Z][a-z]*$)", "", word)
    is_joined = vocabulary.stem(word) not in vocabulary.SETTING
    return last if is_joined and vocabulary.stem(last) in vocabulary.CONTROL else word


def _remove_values(name: str, words: frozenset[str]) -> str:
    """Return a name with "|" in place of the parameters whose stems are among these words."""

    def blank_out(match: re.Match[str]) -> str:
        is_named = vocabulary.stem(_find_last_word(match[1])) in words
        return f"|{match[5] or ''}" if is_named else match[0]

    return _NAMED.sub(blank_out, name)


def _find_changing_size(names: Sequence[str]) -> Sequence[str]:
    """Find in each name the one whole number that changes as a size may, or return []."""
    candidates: list[Sequence[str]] = []  # each holds one text for every name
    for pattern in _LIKELY_SIZES:
        matches = [pattern.findall(name) for name in names]
        if all(len(texts) == 1 for texts in matches):
            candidates.append([texts[0] for texts in matches])
    if not any(len(set(texts)) > 1 for texts in candidates):
        numbers = [_list_numbers(name) for name in names]
        if len(set(map(len, numbers))) == 1:
            candidates = list(zip(*numbers, strict=True))
    changing = []
    for texts in candidates:
        shapes = set(map(parse_sides, texts))
        has_fraction = any(side % 1 for shape in shapes for side in shape)  # as a coupling has
        if len(shapes) > 1 and not has_fraction:
            changing.append(texts)
    if len(changing) != 1:
        return []
    smallest = min(parse_sides(text)[0] for text in changing[0])
    return changing[0] if smallest > 1 else []  # numbers that start at 0 or 1 count files


def _list_numbers(name: str) -> list[str]:
    """List the numbers in a name, but for those that follow a word like "run" or "seed"."""
    matches = re.finditer(DIGITS, name)
    return [match[0] for match in matches if not _COUNTER.search(name[: match.start()])]


def match_name_pattern(source: str, pattern: str) -> Parameters | None:
    """Return the fields of the user's pattern, or ``None`` unless it matches the path's end."""
    path, inner = split_source(source)
    whole = Path(path).absolute().as_posix()
    expression = _compile_pattern(pattern)
    match = expression.search(f"{whole}/{inner}") if inner else None
    match = match or expression.search(whole)
    if not match:
        return None
    fields = {}
    for name, text in match.groupdict().items():
        key = SIZE_KEY if name == "L" else name
        fields[key] = state_constant(name, "the name pattern", text, GIVEN, is_size=name == "L")
    return fields


@lru_cache(maxsize=8)
def _compile_pattern(pattern: str) -> re.Pattern[str]:
    """Translate a name pattern, with its fields and wildcards, into a regular expression."""
    pieces = re.split(r"(\{[^{}]*\}|\*\*/|\*+)", pattern.replace("\\", "/").removeprefix("./"))
    names: list[str] = []
    parts = [re.escape(piece) for piece in pieces]
    for i in range(1, len(pieces), 2):  # the fields and wildcards are at the odd places
        name = pieces[i].strip("{}").partition(":")[0].strip()  # a format may follow the name
        if name in ("", "_") or name.startswith("*"):
            parts[i] = "(?:[^/]+/)*" if name == "**/" else "[^/]*?"
        elif not name.isidentifier():
            raise InputError(f"in the name pattern, {pieces[i]} must hold a name such as L or T")
        else:
            parts[i] = (
                f"(?P={name})" if name in names else f"(?P<{name}>{_make_field_pattern(name)})"
            )
            names.append(name)
    if not names or len(pieces) // 2 > _MOST_WILDCARDS:
        raise InputError(
            f"a name pattern needs a field such as {{L}} or {{T}}, and may have {_MOST_WILDCARDS} "
            f"fields and wildcards: {pattern!r}"
        )
    return re.compile(rf"(?:^|/){''.join(parts)}(?:\.[A-Za-z]\w*)*$")


def _make_field_pattern(name: str) -> str:
    """Return what a field may match: sides for L, a number for a control parameter, or any text."""
    if name == "L":
        return rf"(?<!\d){DIGITS}(?:x{DIGITS})*?(?!\d)"
    is_number = vocabulary.stem(name) in vocabulary.CONTROL
    return rf"(?<!\d){_FIELD}(?!\d)" if is_number else "[^/]+?"
