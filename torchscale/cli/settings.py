"""This module merges a config and the flags into the settings of one fit."""

import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torchscale.cli.config import check_keys, load_toml, resolve_law, resolve_path
from torchscale.cli.flags import (
    ASSIGNMENTS,
    COUNT,
    KINDS,
    NAMES,
    ORDER,
    SWITCH,
    TEXT,
    get_config_key,
    get_flag,
)
from torchscale.data.readers.read_options import (
    KEYWORDS,
    parse_block_sizes,
    parse_columns,
    parse_where,
)
from torchscale.data.rows import parse_range
from torchscale.errors import InputError
from torchscale.fitting.options import PLAIN, Options

_RANGES = ("sizes", "t_range", "a_range")
READING_KEYS = KEYWORDS
_FIELD_BY_KEY = {get_config_key(field.name): field.name for field in fields(Options)}
_KINDS = KINDS | {
    **dict.fromkeys(("average", "no_scan", "json", "quiet", "verbose"), SWITCH),
    **dict.fromkeys(("name_pattern", "covariance", "out"), TEXT),
}
_KEYS = tuple(dict.fromkeys(["files", *READING_KEYS, *_KINDS]))
_ASSIGNMENTS = tuple(key for key, kind in KINDS.items() if kind is ASSIGNMENTS)
_MAPPINGS = (*_ASSIGNMENTS, "columns", "where")


@dataclass(frozen=True)
class Settings:
    """Settings holds only what the user asked for, by the names of the flags."""

    given: Mapping[str, Any]

    @classmethod
    def of(cls, flags: Mapping[str, Any], config: Path | None) -> "Settings":
        """Merge the flags into the config, and check them. Skip any that is ``None`` or empty."""
        given = _parse_settings(
            {key: value for key, value in flags.items() if value not in (None, [], ())}
        )
        if config:
            given = _override(_read_config(config), given)
        settings = cls(given)
        if not settings.given.get("files"):
            raise InputError("no input: name a FILE, or - for standard input, or files in a config")
        # The optimizer is still a name. All else is checked now, before torch is imported.
        Options(**{key: value for key, value in settings.for_fit.items() if key != "optimizer"})
        return settings

    @property
    def for_read(self) -> dict[str, Any]:
        """Return the settings that are keywords of ``read``."""
        return {key: self.given[key] for key in READING_KEYS if key in self.given}

    @property
    def for_fit(self) -> dict[str, Any]:
        """Return the settings that are keywords of ``fit``."""
        return {
            option: self.given[key] for key, option in _FIELD_BY_KEY.items() if key in self.given
        }

    @property
    def command(self) -> str:
        """Return a command line that repeats the fit, and needs no config."""
        words = [
            word
            for key in (*READING_KEYS, *_FIELD_BY_KEY, "out")
            if key in self.given
            for word in _format_as_flags(key, self.given[key])
        ]
        # A name that begins with a dash would be taken for a flag.
        files = [f"./{name}" if re.match("-.", name) else name for name in self.given["files"]]
        return shlex.join(["torchscale", "fit", *files, *words])


def _read_config(path: Path) -> dict[str, Any]:
    """Read the settings of a config, with its paths resolved."""
    table = check_keys(load_toml(path), _KEYS, path)
    try:
        given = _parse_settings(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    given |= {key: resolve_path(path, given[key]) for key in ("covariance", "out") if key in given}
    if "law" in given:
        given["law"] = resolve_law(path, given["law"])
    return given | {"files": [resolve_path(path, name) for name in given.get("files", ())]}


def _parse_settings(raw: Mapping[str, Any]) -> dict[str, Any]:
    """Bring the flags, or the entries of a config, into one form with the config's keys."""
    keyed = {get_config_key(name): value for name, value in raw.items()}
    given = {key: _parse_value(key, value) for key, value in keyed.items()}
    if "no_scan" in given:
        if "scan" in given:
            raise InputError("give either scan or no_scan")
        given["scan"] = not given.pop("no_scan")
    return given


def _parse_value(key: str, value: Any) -> Any:
    """Parse a flag's text or a config's value, so that both give the same."""
    kind = _KINDS.get(key)
    if kind is SWITCH and not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}")
    if kind is TEXT and not (isinstance(value, str) and value):
        raise InputError(f"{key} must be a name, not {value!r}")
    if kind in (COUNT, ORDER) and re.fullmatch(r"[-+]?\d{1,9}", str(value)):
        return int(value)
    if key in _RANGES:
        return parse_range(value, get_flag(key))
    if key in _ASSIGNMENTS:
        return _parse_assignments(key, value)
    if kind is NAMES:
        return [name.strip() for text in _parse_texts(key, value) for name in text.split(",")]
    if key == "files":
        return _parse_texts(key, value)
    if key == "block_sizes":
        return parse_block_sizes(value)
    if key == "columns":
        return parse_columns(value)
    if key == "where":
        return parse_where(value)
    return value


def _parse_texts(key: str, value: Any) -> list[str]:
    """Return a text or a list of texts as a list, and refuse anything else."""
    texts = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) and text for text in texts):
        raise InputError(f"{key} must be text or a list of texts, not {value!r}")
    return texts


def _parse_assignments(key: str, value: Any) -> dict[str, Any]:
    """Parse texts such as ``c2=0,c3=1`` into a dict. A config may give the dict itself."""
    if isinstance(value, Mapping):
        return dict(value)
    pairs: dict[str, Any] = {}
    for text in _parse_texts(key, value):
        # A comma belongs to the value unless another NAME= follows it.
        for item in re.split(r",(?=[^,=]*=)", text):
            name, _, setting = (part.strip() for part in item.rpartition("="))
            if not name or not setting:
                raise InputError(f"{get_flag(key)} takes NAME=VALUE, not {item!r}")
            if pairs.setdefault(name, setting) != setting:
                raise InputError(f"{get_flag(key)} gives {name} two values")
    return pairs


def _override(config: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Override a config by flags, name by name. ``--start c2=0.1`` also undoes a fix of c2."""
    loosened = {name for key in ("start", "prior", "free") for name in flags.get(key, ())}
    if flags.get("plain"):
        config = {key: value for key, value in config.items() if key not in PLAIN}
    elif config.get("plain") and "plain" not in flags and PLAIN.keys() & flags.keys():
        # A flag changes one of the options that plain stands for, so spell out the others.
        config = config | PLAIN | {"plain": False}
    merged = config | flags
    for key in _MAPPINGS:
        undone = set()
        if key == "fix":
            undone = loosened
        elif key in _ASSIGNMENTS:  # a parameter that a flag holds needs no start and no prior
            undone = set(flags.get("fix", ()))
        kept = {name: value for name, value in config.get(key, {}).items() if name not in undone}
        merged[key] = kept | flags.get(key, {})
    still_free = [name for name in config.get("free", ()) if name not in flags.get("fix", ())]
    return merged | {"free": list(dict.fromkeys([*still_free, *flags.get("free", ())]))}


def _format_as_flags(key: str, value: Any) -> Iterator[str]:
    """Yield the words of a command line that give one setting."""
    if isinstance(value, bool):
        yield get_flag(key if value else f"no_{key}")
        return
    if key in _RANGES:
        texts = [":".join("" if abs(end) == float("inf") else f"{end!r}" for end in value)]
    elif key == "block_sizes":
        texts = [",".join(f"{size:.15g}" for size in value)]
    elif key == "where":
        texts = [f"{name}={item}" for name, items in value.items() for item in items]
    elif key in _MAPPINGS:
        texts = [f"{name}={item}" for name, item in value.items()]
        if key == "columns" and texts:
            texts = [",".join(texts)]
    else:
        texts = value if _KINDS.get(key) is NAMES else [str(value)]
    for text in texts:
        yield from (get_flag(key), text)
