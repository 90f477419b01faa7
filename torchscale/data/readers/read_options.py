"""The options of ``read``, from Python objects or from the command's strings."""

import math
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from torchscale.data.formulas import NAME
from torchscale.data.rows import LABELS, Bounds, parse_ranges
from torchscale.errors import InputError, unknown_name

ROLES = ("L", "T", "h", "A", "dA", "successes", "trials", "set", "system")
KEYWORDS = (
    *("columns", "where", "sizes", "t_range", "a_range", "average", "covariance", "name_pattern"),
    *("block_sizes", "separator", "decimal", "header", "skip", "encoding", "axes"),
)
SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "blank"}
DECIMAL_MARKS = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about reading. ``read`` describes most of it.

    Attributes:
        columns: A name, 1-based number or formula for each role; ``None`` says there is none.
        where: The accepted values for each name.
        ranges: Inclusive bounds on L, T or A, by the names of their options.
        raw: Whether rows are raw samples.
        series: The time series to look for, which take the place of A.
        header: The lines of the header, which may be none; ``None`` if they are to be found.
        reasons: Why roles in ``columns`` were chosen, if the user did not choose them.
    """

    columns: dict[str, str | int | None] = field(default_factory=dict)
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    ranges: dict[str, Bounds] = field(default_factory=dict)
    name_pattern: str | None = None
    block_sizes: tuple[float, ...] = ()
    raw: bool = False
    covariance: Any = None
    separator: str = ""
    decimal: str = ""
    header: tuple[int, ...] | None = None
    skip: int = 0
    encoding: str = ""
    axes: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "ReadOptions":
        """The options that the keywords of ``read`` give."""
        raw, covariance = bool(keywords.get("average")), keywords.get("covariance")
        if raw and covariance is not None:
            raise InputError("--average finds the errors itself, so it cannot take a covariance")
        pattern = keywords.get("name_pattern")
        if not isinstance(pattern, str | os.PathLike | None):
            raise InputError(f"--name-pattern takes text, not {pattern!r}")
        if unknown := sorted(keywords.keys() - set(KEYWORDS)):
            raise TypeError(unknown_name("keyword", unknown[0], KEYWORDS))
        header = _matched(
            keywords, "header", r"none|\W*(?:0*[1-9]\d{0,8}\b\W*)+", "lines, from 1, or none"
        )
        axes = _matched(keywords, "axes", r"\W*(?:L\W+T|T\W+L)\W*", "L,T or T,L")
        return cls(
            parse_columns(keywords.get("columns")),
            parse_where(keywords.get("where")),
            parse_ranges(keywords),
            None if pattern is None else os.fsdecode(pattern),
            parse_block_sizes(keywords.get("block_sizes")),
            raw,
            covariance,
            _mark(keywords, "separator", SEPARATORS),
            _mark(keywords, "decimal", DECIMAL_MARKS),
            tuple(sorted({int(line) for line in re.findall(r"\d+", header)})) if header else None,
            int(_matched(keywords, "skip", r"\d{1,7}", "a number of lines") or 0),
            _matched(keywords, "encoding", r"[\w-]+", "a name such as utf-8 or cp1252"),
            tuple(re.findall("[LT]", axes)),
        )

    @property
    def selection(self) -> dict[str, Any]:
        """What no guess supplies, as keywords in the command's spelling."""
        keywords = {
            "where": [f"{name}={value}" for name, own in self.where.items() for value in own],
            "average": self.raw,
            "name_pattern": self.name_pattern,
            "block_sizes": ",".join(f"{size:.15g}" for size in self.block_sizes),
            "skip": self.skip and str(self.skip),
            "covariance": isinstance(self.covariance, str | os.PathLike) and str(self.covariance),
        }
        for key, ends in self.ranges.items():
            texts = ("" if math.isinf(end) else repr(end).removesuffix(".0") for end in ends)
            keywords[key] = ":".join(texts)
        return {key: value for key, value in keywords.items() if value}

    def extend(self, keywords: Mapping[str, Any]) -> "ReadOptions | None":
        """With more keywords; ``None`` if they are faulty, or clash with or repeat given ones."""
        try:
            more = ReadOptions.of({**keywords, "covariance": self.covariance})
            parse_columns(self.columns | more.columns, any_role=True)
        except InputError:
            return None
        repeats = self.columns.keys() & more.columns or self.where.keys() & more.where
        if repeats or (self.raw and more.raw) or (self.block_sizes and more.block_sizes):
            return None
        return replace(
            self,
            columns=self.columns | more.columns,
            where=self.where | more.where,
            block_sizes=self.block_sizes or more.block_sizes,
            raw=self.raw or more.raw,
        )

    @property
    def by_file(self) -> str | None:
        """The role, set or system, that is to be read off the files' names."""
        return next((role for role in LABELS if self.columns.get(role) == "file"), None)

    @property
    def needs_errors(self) -> bool:
        """False if averaging or a covariance supplies the errors."""
        return not self.raw and self.covariance is None

    @property
    def names(self) -> set[str]:
        """The column names that the user expects to find, in formulas too."""
        given = [name for name in self.columns.values() if isinstance(name, str)]
        formulas = [text for text in given if re.search(r"[-+*/^]", text)]
        inside = [name for text in formulas for name in re.findall(NAME, text)]
        return {name for name in (*given, *inside, *self.series) if not name.isdecimal()}

    @property
    def items(self) -> set[int]:
        """The indices by which the user may be asking for an item of a list."""
        return {int(index) for index in re.findall(r"(?<=\w)[.\[](\d{1,9})", self._asked)}

    @property
    def indexed_names(self) -> set[str]:
        """The names of which the user asks for an item, such as Corr of ``Corr.mean.0``."""
        paths = re.findall(r"([^\W\d]\w*(?:\.[^\W\d]\w*)*)[.\[]\d", self._asked)
        return {name for path in paths for name in path.split(".")}

    @property
    def _asked(self) -> str:
        return " ".join(map(str, (*self.columns.values(), *self.where)))


def as_flags(keywords: Mapping[str, Any]) -> str:
    """Keywords as a shell takes them. Each is true, a text, or a list of texts."""
    words: list[str] = []
    for key, value in keywords.items():
        flag = "--" + key.replace("_", "-")
        for text in value if isinstance(value, list) else [value]:
            words += [flag] if text is True else [flag, text]
    return shlex.join(words)


def parse_columns(given: Any, *, any_role: bool = False) -> dict[str, str | int | None]:
    """Roles and their columns, from a mapping or from ``"L=size,T=1"``."""
    # Among time series, H and h are names like any other.
    roles = {role.lower(): role for role in ROLES if not (any_role and role == "h")}
    columns: dict[str, str | int | None] = {}
    for name, column in _pairs(given, "--columns", "ROLE=COLUMN"):
        role = roles.get(name.lower(), name if any_role else None)
        if role is None:
            raise InputError(f"--columns: {unknown_name('role', name, ROLES)}")
        if role in columns:
            raise InputError(f"--columns gives {role} twice")
        if role in ("T", "h", "dA", *LABELS) and str(column).lower() == "none":
            columns[role] = None
        elif isinstance(column, str | Integral) and not isinstance(column, bool):
            columns[role] = column if isinstance(column, str) else int(column)
        else:
            raise InputError(f"--columns: {role} must be a name or a number, not {column!r}")
    if all(columns.get(role) == "file" for role in LABELS):
        raise InputError(
            "--columns: a file's name gives either the set or the system. To take both from it, "
            "add a pattern such as --name-pattern '{model}_{what}_L{L}.dat', and give "
            "--columns system=model,set=what"
        )
    if {"successes", "trials"} & set(columns) and (columns.get("A") or columns.get("dA")):
        raise InputError("--columns: give either A and dA, or successes and trials")
    return columns


def parse_where(given: Any) -> dict[str, tuple[str, ...]]:
    """Accepted values by name. A name given twice accepts either value."""
    where: dict[str, tuple[str, ...]] = {}
    for name, value in _pairs(given, "--where", "NAME=VALUE"):
        value = value.tolist() if hasattr(value, "tolist") else value
        values = value if isinstance(value, list | tuple | set | range) else [value]
        if not values:
            raise InputError(f"--where: no value is given for {name}")
        where[name] = (*where.get(name, ()), *map(str, values))
    return where


def parse_block_sizes(given: Any) -> tuple[float, ...]:
    """Sizes from a sequence or from ``"8,16,32"``."""
    if given is None:
        return ()
    try:
        items = given.replace(",", " ").split() if isinstance(given, str) else given
        sizes = tuple(float(item) for item in items)
    except (TypeError, ValueError):
        sizes = ()
    if not sizes or not all(0 < size < math.inf for size in sizes):
        raise InputError(f"--block-sizes takes positive numbers with commas between: {given!r}")
    return sizes


def _matched(keywords: Mapping[str, Any], key: str, pattern: str, form: str) -> str:
    """An option as text; empty if it is not given."""
    given = keywords.get(key)
    if given is not None and not re.fullmatch(pattern, str(given)):
        raise InputError(f"--{key} takes {form}, not {given!r}")
    return "" if given is None else str(given)


def _mark(keywords: Mapping[str, Any], key: str, names: dict[str, str]) -> str:
    """A character, given as itself or by its name."""
    marks = {name: mark for mark, name in names.items()}
    if is_separator := names is SEPARATORS:
        marks |= {"space": " ", "whitespace": " ", r"\t": "\t"}
    one = r'[^\w"\n\r.+-]' if is_separator else "[.,]"
    pattern = "|".join([*map(re.escape, marks), one])
    text = _matched(keywords, key, pattern, f"{', '.join(names.values())} or the character")
    return marks.get(text, text)


def _pairs(given: Any, flag: str, form: str) -> list[tuple[str, Any]]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return [(str(name), value) for name, value in given.items()]
    pairs = []
    for text in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        # A comma belongs to the value unless another NAME= follows it.
        for item in filter(None, re.split(r",(?=[^,=]*=)", str(text).strip(", "))):
            name, _, value = (part.strip() for part in item.partition("="))
            if not name or not value:
                raise InputError(f"{flag} takes {form}, not {item!r}")
            pairs.append((name, value))
    return pairs
