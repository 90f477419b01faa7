"""This module parses the options of ``read``, from Python objects or from the command's strings."""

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
from torchscale.errors import InputError, describe_unknown_name

ROLES = ("L", "T", "h", "A", "dA", "successes", "trials", "set", "system")
KEYWORDS = (
    *("columns", "where", "sizes", "t_range", "a_range", "average", "covariance", "name_pattern"),
    *("block_sizes", "separator", "decimal", "header", "skip", "encoding", "axes"),
)
SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "blank"}
DECIMAL_MARKS = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class ReadOptions:
    """ReadOptions hold what the user said about reading. ``read`` describes the other fields.

    Attributes:
        columns: A name, 1-based number or formula for each role; ``None`` says there is none.
        where: The accepted values for each name.
        ranges: Inclusive bounds on L, T or A, by the names of their options.
        raw: Whether rows are raw samples, as ``average`` says.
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
        """Check and parse the keywords of ``read``."""
        raw, covariance = bool(keywords.get("average")), keywords.get("covariance")
        if raw and covariance is not None:
            raise InputError("--average finds the errors itself, so it cannot take a covariance")
        pattern = keywords.get("name_pattern")
        if not isinstance(pattern, str | os.PathLike | None):
            raise InputError(f"--name-pattern takes text, not {pattern!r}")
        if unknown := sorted(keywords.keys() - set(KEYWORDS)):
            raise TypeError(describe_unknown_name("keyword", unknown[0], KEYWORDS))
        header = _parse_text_option(
            keywords, "header", r"none|\W*(?:0*[1-9]\d{0,8}\b\W*)+", "lines, from 1, or none"
        )
        header_lines = tuple(sorted({int(line) for line in re.findall(r"\d+", header)}))
        axes = _parse_text_option(keywords, "axes", r"\W*(?:L\W+T|T\W+L)\W*", "L,T or T,L")
        return cls(
            columns=parse_columns(keywords.get("columns")),
            where=parse_where(keywords.get("where")),
            ranges=parse_ranges(keywords),
            name_pattern=None if pattern is None else os.fsdecode(pattern),
            block_sizes=parse_block_sizes(keywords.get("block_sizes")),
            raw=raw,
            covariance=covariance,
            separator=_parse_separator(keywords),
            decimal=_parse_mark(keywords, "decimal", DECIMAL_MARKS, "[.,]", {}),
            header=header_lines if header else None,
            skip=int(_parse_text_option(keywords, "skip", r"\d{1,7}", "a number of lines") or 0),
            encoding=_parse_text_option(
                keywords, "encoding", r"[\w-]+", "a name such as utf-8 or cp1252"
            ),
            axes=tuple(re.findall("[LT]", axes)),
        )

    @property
    def selection(self) -> dict[str, Any]:
        """Return the given options that no guess could supply, as the command spells them."""
        is_file = isinstance(self.covariance, str | os.PathLike)
        keywords = {
            "where": [f"{name}={value}" for name, values in self.where.items() for value in values],
            "average": self.raw,
            "name_pattern": self.name_pattern,
            "block_sizes": ",".join(f"{size:.15g}" for size in self.block_sizes),
            "skip": str(self.skip) if self.skip else None,
            "covariance": str(self.covariance) if is_file else None,
        }
        for key, ends in self.ranges.items():
            texts = ("" if math.isinf(end) else repr(end).removesuffix(".0") for end in ends)
            keywords[key] = ":".join(texts)
        return {key: value for key, value in keywords.items() if value}

    def extend(self, keywords: Mapping[str, Any]) -> "ReadOptions | None":
        """Return the options with the keywords of a suggestion added.

        The result is ``None`` if the keywords are faulty, or if they clash with or repeat given
        ones.
        """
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
        """Return the role, "set" or "system", that is to be read off the files' names, if any."""
        return next((role for role in LABELS if self.columns.get(role) == "file"), None)

    def rules_out(self, role: str) -> bool:
        """Return whether the user said that no column has a role, as in ``dA=none``."""
        return role in self.columns and self.columns[role] is None

    @property
    def needs_errors(self) -> bool:
        """Return whether dA is to be read. It is not if averaging or a covariance gives it."""
        return not self.raw and self.covariance is None

    @property
    def names(self) -> set[str]:
        """Return the column names that the user expects to find, those in formulas included."""
        texts = [name for name in self.columns.values() if isinstance(name, str)]
        formulas = [text for text in texts if re.search(r"[-+*/^]", text)]
        in_formulas = [name for text in formulas for name in re.findall(NAME, text)]
        return {name for name in (*texts, *in_formulas, *self.series) if not name.isdecimal()}

    @property
    def item_indices(self) -> set[int]:
        """Return the indices by which the user may be asking for an item of a list."""
        return {int(index) for index in re.findall(r"(?<=\w)[.\[](\d{1,9})", self._requested_text)}

    @property
    def indexed_names(self) -> set[str]:
        """Return the names of which the user asks for an item, such as Corr in ``Corr.mean.0``."""
        paths = re.findall(r"([^\W\d]\w*(?:\.[^\W\d]\w*)*)[.\[]\d", self._requested_text)
        return {name for path in paths for name in path.split(".")}

    @property
    def _requested_text(self) -> str:
        """Return all that ``columns`` and ``where`` ask for, as one text to search in."""
        return " ".join(map(str, (*self.columns.values(), *self.where)))


def as_flags(keywords: Mapping[str, Any]) -> str:
    """Return keywords as flags for a shell. Each value is ``True``, a text or a list of texts."""
    words: list[str] = []
    for key, value in keywords.items():
        flag = "--" + key.replace("_", "-")
        values = value if isinstance(value, list) else [value]
        for text in values:
            words.append(flag)
            if text is not True:
                words.append(text)
    return shlex.join(words)


def parse_columns(option: Any, *, any_role: bool = False) -> dict[str, str | int | None]:
    """Parse the option ``columns``, which is a mapping or a text like ``"L=size,T=1"``.

    The result holds the column of each role, or ``None`` for one that is given as "none". With
    ``any_role``, unknown roles are accepted as the names of time series.
    """
    # Among time series, H and h are names like any other.
    roles = {role.lower(): role for role in ROLES if not (any_role and role == "h")}
    columns: dict[str, str | int | None] = {}
    for name, column in _parse_pairs(option, "--columns", "ROLE=COLUMN"):
        role = roles.get(name.lower(), name if any_role else None)
        if role is None:
            raise InputError(f"--columns: {describe_unknown_name('role', name, ROLES)}")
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


def parse_where(option: Any) -> dict[str, tuple[str, ...]]:
    """Parse the option ``where`` into the accepted values by name. A name may be given twice."""
    where: dict[str, tuple[str, ...]] = {}
    for name, value in _parse_pairs(option, "--where", "NAME=VALUE"):
        value = value.tolist() if hasattr(value, "tolist") else value
        values = value if isinstance(value, list | tuple | set | range) else [value]
        if not values:
            raise InputError(f"--where: no value is given for {name}")
        where[name] = (*where.get(name, ()), *map(str, values))
    return where


def parse_block_sizes(option: Any) -> tuple[float, ...]:
    """Parse the option ``block_sizes``, which is a sequence or a text like ``"8,16,32"``."""
    if option is None:
        return ()
    try:
        items = option.replace(",", " ").split() if isinstance(option, str) else option
        sizes = tuple(float(item) for item in items)
    except (TypeError, ValueError):
        sizes = ()
    if not sizes or not all(0 < size < math.inf for size in sizes):
        raise InputError(f"--block-sizes takes positive numbers with commas between: {option!r}")
    return sizes


def _parse_text_option(keywords: Mapping[str, Any], key: str, pattern: str, form: str) -> str:
    """Return an option as text, or "" if it is not given. It must match the pattern.

    ``form`` describes the pattern in words, for the error message.
    """
    option = keywords.get(key)
    if option is not None and not re.fullmatch(pattern, str(option)):
        raise InputError(f"--{key} takes {form}, not {option!r}")
    return "" if option is None else str(option)


def _parse_separator(keywords: Mapping[str, Any]) -> str:
    aliases = {"space": " ", "whitespace": " ", r"\t": "\t"}
    return _parse_mark(keywords, "separator", SEPARATORS, r'[^\w"\n\r.+-]', aliases)


def _parse_mark(
    keywords: Mapping[str, Any],
    key: str,
    names: dict[str, str],
    allowed: str,
    aliases: dict[str, str],
) -> str:
    """Return the character that an option gives as itself or by name, or "" if it is not given.

    Args:
        keywords: The keywords of ``read``.
        key: The name of the option.
        names: The name of each usual character.
        allowed: A pattern for the characters that may be given as themselves.
        aliases: The character for each further name, which messages do not list.
    """
    marks = {name: mark for mark, name in names.items()} | aliases
    pattern = "|".join([*map(re.escape, marks), allowed])
    form = f"{', '.join(names.values())} or the character"
    text = _parse_text_option(keywords, key, pattern, form)
    return marks.get(text, text)


def _parse_pairs(option: Any, flag: str, form: str) -> list[tuple[str, Any]]:
    """Return the pairs (name, value) in a mapping, or in one or more texts like ``"a=1,b=2"``."""
    if option is None:
        return []
    if isinstance(option, Mapping):
        return [(str(name), value) for name, value in option.items()]
    pairs = []
    is_several = isinstance(option, Iterable) and not isinstance(option, str)
    texts = option if is_several else [option]
    for text in texts:
        # A comma belongs to the value unless another NAME= follows it.
        for item in filter(None, re.split(r",(?=[^,=]*=)", str(text).strip(", "))):
            name, _, value = (part.strip() for part in item.partition("="))
            if not name or not value:
                raise InputError(f"{flag} takes {form}, not {item!r}")
            pairs.append((name, value))
    return pairs
