"""Parameters in the names of files, folders, sheets and groups, as guessed or by a pattern."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from torchscale.data.readers import vocabulary
from torchscale.data.readers.table import GIVEN, GUESSED, NAMED, Stated
from torchscale.errors import InputError

SIZE_KEY = ""  # the key of the size among a source's parameters
_BARE = "#"  # the key of a number without a name
DIGITS = r"\d+(?:\.\d+)?"
_SIDES = rf"{DIGITS}(?:[x×]{DIGITS})*"
_SIZE = re.compile(rf"(?:(?<![A-Z])L|(?<![A-Za-z])(?i:l_?x?|size))[=_ -]?({_SIDES})")
_OTHER_SIDE = re.compile(rf"(?<![A-Z])L_?[yz][=_ -]?({DIGITS})")
_LIKELY_SIZES = (
    re.compile(r"(?<![\d.])(\d+(?:[x×]\d+)+)(?!\d)"),
    re.compile(rf"(?<![A-Za-z])[NnDd][=_-]?({DIGITS})"),
)
_VALUE = r"(?:\d+(?:\.\d+|p\d++(?!\.\d))?|\.\d+)(?:[eE][+-]?\d++(?!\.\d))?"
_NUMBER = re.compile(rf"((?<=L)\d+(?=p)|\d+(?:x\d+)+|{_VALUE})")
_NAMED = re.compile(
    rf"(?<![^\W\d_])(?!(?<=\d)x\d)([^\W\d_]++)([=_ ]?)(-?)({_VALUE})(_\d++(?![.\dx]))?"
)
_COUNTER = re.compile(r"(?i)(?:run|seed|part|job|rep|sample|batch|set|sheet|file|v)[\W_]*$")
_FOLDERS = 4
_FIELD = r"[+-]?(?:\d+(?:[.p_,]\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_MOST_WILDCARDS = 8  # matching takes a time that grows with their number as a power
Parameters = dict[str, Stated]


def find_path_parameters(sources: Sequence[str], pattern: str | None) -> list[Parameters]:
    """The parameters in each source's path. What changes among the paths tells their meaning."""
    found = _named_parameters(sources)
    unsure = [i for i, own in enumerate(found) if get_size_certainty(own) == GUESSED]
    for i, size in zip(unsure, _guessed_sizes([sources[i] for i in unsure]), strict=False):
        # A name before the size, as in rho_16.dat, is the observable's.
        found[i] = {
            key: value._replace(certainty=GUESSED) if value.steps == size.steps else value
            for key, value in found[i].items()
            if key != SIZE_KEY
        } | {SIZE_KEY: size}
    for own, control in zip(found, _guessed_controls(sources), strict=False):
        if not any(value.steps == control.steps for value in own.values()):
            own[_BARE] = control
    for own, source in zip(found, sources, strict=True) if pattern else ():
        matched = match_name_pattern(source, str(pattern))
        if matched is None:
            raise InputError(f"{source}: the name pattern {pattern!r} does not match")
        own |= matched
    return mark_variation(found)


def find_in_path(source: str, name: str) -> Parameters:
    """The parameter with this name, if the path gives it a value."""
    pattern = re.compile(rf"(?<![^\W\d_]){re.escape(name)}(?:[=_ ]|-(?!-))?(-?{_VALUE})")
    match = next(filter(None, map(pattern.search, split_path(source))), None)
    return {name: state_constant(name, "the name", match[1], NAMED)} if match else {}


def state_constant(
    name: str, origin: str, text: str, certainty: int, is_size: bool = False
) -> Stated:
    """One value for a whole source."""
    return Stated(name, origin, ((-1, text),), certainty, is_size, differs=False)


def get_size_certainty(found: Parameters) -> int:
    """How sure the size among some parameters is."""
    return found[SIZE_KEY].certainty if SIZE_KEY in found else GUESSED


def mark_variation(found: Sequence[Parameters]) -> list[Parameters]:
    """Mark the parameters that take several values among the sources."""
    texts: dict[str, set[str]] = defaultdict(set)
    for own in found:
        for key, stated in own.items():
            texts[key].update(text for _, text in stated.steps)
    return [
        {key: s._replace(differs=s.differs or len(texts[key]) > 1) for key, s in own.items()}
        for own in found
    ]


def parse_number(text: str) -> float:
    """The value of ``2.27``, or of ``2p27`` as names have it; NaN for a word."""
    try:
        return float(re.sub(r"(?<=\d)[p_,](?=\d)", ".", text))
    except ValueError:
        return math.nan


def parse_sides(text: str) -> tuple[float, ...]:
    """The sides in ``8 x 14``."""
    return tuple(parse_number(side) for side in re.split("[x×X*]|by", text))


def split_path(source: str) -> list[str]:
    """The sheet or group or "", the file name without extensions, and the nearest folders."""
    path, inner = split_source(source)
    *folders, name = Path(os.path.normpath(Path(path).absolute())).parts
    stem = re.sub(r"(?:\.(?:[A-Za-z]+|h5|hdf5|bz2|json5))+$", "", name)
    return [inner, stem, *[*reversed(folders), *[""] * _FOLDERS][:_FOLDERS]]


def split_source(source: str) -> tuple[str, str]:
    """The file, and the sheet or group within it."""
    match = re.fullmatch(r"(.*\.\w+)\[(.*)\]", source)
    return (match[1], match[2]) if match else (source, "")


def _named_parameters(sources: Sequence[str]) -> list[Parameters]:
    """For each source, the values that follow a name: ``L16``, ``beta0.44``, ``h=-1``."""
    parts = [split_path(source) for source in sources]
    found: list[Parameters] = [{} for _ in sources]
    for depth, names in enumerate(zip(*parts, strict=True)):
        is_shared = depth > 1 and len(set(names)) == 1
        for own, name in zip(found, names, strict=True):
            # A folder that holds all files counts only if its name is nothing but parameters.
            if not is_shared or not _NAMED.sub("", name).strip("_-, "):
                for key, parameter in _in_name(name, depth, is_shared).items():
                    own.setdefault(key, parameter)
    return found


def _guessed_sizes(sources: Sequence[str]) -> list[Stated]:
    """Sizes that only count as such because they change from one name to the next."""
    origin = "the number that changes among the names"
    levels = list(zip(*map(split_path, sources), strict=True))
    # In rho_16.dat the number is a size, but only if nothing else is.
    for others in (vocabulary.SETTING, vocabulary.TEMPERATURE):
        for names in levels:
            if texts := _changing_size([_without(name, others) for name in names]):
                return [state_constant("L", origin, text, GUESSED, is_size=True) for text in texts]
    # What follows "run" counts runs, unless it grows as sizes do.
    runs = [re.fullmatch(r"(?i)\D*run[\W_]*(\d+)\D*", split_path(s)[1]) for s in sources]
    texts = [match[1] for match in runs if match]
    sizes = sorted(map(int, texts))
    grow = all(b % 2 == a % 2 == 0 and b >= 1.2 * a >= 4 for a, b in pairwise(sizes))
    is_clear = grow and len(texts) == len(sources) > 2
    return [state_constant("L", origin, text, GUESSED, is_size=True) for text in texts if is_clear]


def _guessed_controls(sources: Sequence[str]) -> list[Stated]:
    """The one fraction without a name that changes from one source to the next."""
    bare = re.compile(r"(?:(?<![\w.])|(?<=_))-?\d+\.\d+(?:[eE][+-]?\d+)?")
    changing = []
    for names in zip(*map(split_path, sources), strict=True):
        found = [bare.findall(_without(name, vocabulary.SETTING)) for name in names]
        if len(set(map(len, found))) == 1:
            changing += [texts for texts in zip(*found, strict=True) if len(set(texts)) > 1]
    origin = "the fraction that changes among the names"
    texts = changing[0] if len(changing) == 1 else ()
    return [state_constant("", origin, text, GUESSED) for text in texts]


def mask_numbers(name: str) -> str:
    """A name with ``*`` in place of every number."""
    return _NUMBER.sub("*", name)


def mask_own_values(names: Sequence[str], values: Sequence[Sequence[float]]) -> list[str]:
    """Each name with ``*`` in place of its own values.

    A place counts only if it holds such a value in every name of the same form. The first 4 of
    ``q4_L4`` is no size, as ``q4_L8`` shows.
    """
    forms = [mask_numbers(name) for name in names]
    pieces = [_NUMBER.split(name) for name in names]  # the numbers are at the odd places
    kept = defaultdict(set)
    for form, own, texts in zip(forms, values, pieces, strict=True):
        for place in range(1, len(texts), 2) if own else ():
            if "x" not in texts[place] and parse_number(texts[place]) not in map(abs, own):
                kept[form].add(place)
    return [
        "".join(
            "*" if own and place % 2 and place not in kept[form] else text
            for place, text in enumerate(texts)
        )
        for form, own, texts in zip(forms, values, pieces, strict=True)
    ]


def _in_name(name: str, depth: int, is_shared: bool) -> Parameters:
    origin = "the name" if depth < 2 else "the folder name"
    found = {}
    sizes = _SIZE.findall(name)
    if len(set(map(parse_sides, sizes))) == 1:
        text = "x".join([sizes[0], *_OTHER_SIDE.findall(name)])
        found[SIZE_KEY] = state_constant(
            "L", origin, text, GUESSED if is_shared else NAMED, is_size=True
        )
    rest = _OTHER_SIDE.sub("|", _SIZE.sub("|", name))
    for word, mark, dash, value, more in _NAMED.findall(rest):
        key = _last_word(word)
        # In T-2.27 the dash only separates, as it does in L-16.
        is_positive = vocabulary.stem(key) in vocabulary.TEMPERATURE | {"p", "k", "n", "d"}
        is_sign = mark or not (is_positive or re.search(r"(?i)(?:L|size)-\d", name))
        fault = ""
        if more and value.isdecimal():
            fault = (
                f"{word}{mark}{value}{more} in the path may mean {value} or {value}.{more[1:]}. "
                "Say which with the option --name-pattern."
            )
        text = (dash if is_sign else "") + value
        found.setdefault(key, state_constant(key, origin, text, NAMED)._replace(fault=fault))
    return found


def _last_word(word: str) -> str:
    """``T`` of ``binderT``."""
    last = re.sub(r".*[a-z](?=[A-Z][a-z]*$)", "", word)
    is_joined = vocabulary.stem(word) not in vocabulary.SETTING
    return last if is_joined and vocabulary.stem(last) in vocabulary.CONTROL else word


def _without(name: str, words: frozenset[str]) -> str:
    """A name without the values of some parameters."""

    def blank(match: re.Match[str]) -> str:
        is_named = vocabulary.stem(_last_word(match[1])) in words
        return f"|{match[5] or ''}" if is_named else match[0]

    return _NAMED.sub(blank, name)


def _changing_size(names: Sequence[str]) -> Sequence[str]:
    candidates: list[Sequence[str]] = []
    for pattern in _LIKELY_SIZES:
        found = [pattern.findall(name) for name in names]
        if all(len(texts) == 1 for texts in found):
            candidates.append([texts[0] for texts in found])
    if not any(len(set(texts)) > 1 for texts in candidates):
        matches = [
            [m[0] for m in re.finditer(DIGITS, name) if not _COUNTER.search(name[: m.start()])]
            for name in names
        ]
        if len(set(map(len, matches))) == 1:
            candidates = list(zip(*matches, strict=True))
    # Fractions are couplings, and numbers that start at 0 or 1 count files.
    changing = [
        texts
        for texts in candidates
        if len(set(map(parse_sides, texts))) > 1
        and not any(s % 1 for t in texts for s in parse_sides(t))
    ]
    return changing[0] if len(changing) == 1 and min(map(parse_sides, changing[0]))[0] > 1 else []


def match_name_pattern(source: str, pattern: str) -> Parameters | None:
    """The fields of the pattern, if it matches the end of the path."""
    path, inner = split_source(source)
    whole = Path(path).absolute().as_posix()
    expression = _compiled(pattern)
    match = (inner and expression.search(f"{whole}/{inner}")) or expression.search(whole)
    if not match:
        return None
    return {
        SIZE_KEY if name == "L" else name: state_constant(
            name, "the name pattern", text, GIVEN, name == "L"
        )
        for name, text in match.groupdict().items()
    }


@lru_cache(maxsize=8)
def _compiled(pattern: str) -> re.Pattern[str]:
    pieces = re.split(r"(\{[^{}]*\}|\*\*/|\*+)", pattern.replace("\\", "/").removeprefix("./"))
    names: list[str] = []
    parts = [re.escape(piece) for piece in pieces]
    for i in range(1, len(pieces), 2):
        name = pieces[i].strip("{}").partition(":")[0].strip()  # a format may follow the name
        if name in ("", "_") or name.startswith("*"):
            parts[i] = "(?:[^/]+/)*" if name == "**/" else "[^/]*?"
        elif not name.isidentifier():
            raise InputError(f"in the name pattern, {pieces[i]} must hold a name such as L or T")
        else:
            parts[i] = f"(?P={name})" if name in names else f"(?P<{name}>{_field(name)})"
            names.append(name)
    if not names or len(pieces) // 2 > _MOST_WILDCARDS:
        raise InputError(
            f"a name pattern needs a field such as {{L}} or {{T}}, and may have {_MOST_WILDCARDS} "
            f"fields and wildcards: {pattern!r}"
        )
    return re.compile(rf"(?:^|/){''.join(parts)}(?:\.[A-Za-z]\w*)*$")


def _field(name: str) -> str:
    if name == "L":
        return rf"(?<!\d){DIGITS}(?:x{DIGITS})*?(?!\d)"
    is_number = vocabulary.stem(name) in vocabulary.CONTROL
    return rf"(?<!\d){_FIELD}(?!\d)" if is_number else "[^/]+?"
