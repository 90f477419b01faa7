"""This module reads configs, which are TOML files of options."""

import glob
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchscale.errors import InputError, describe_unknown_name

_MOST_BYTES = 1 << 20


def load_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, in any encoding and with any line ends."""
    from torchscale.data.readers.formats.text_encoding import decode

    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the config: {error.strerror}") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"{path}: at over 1 MiB, this is too large to be a config")
    text = decode(content, str(path))[0].lstrip("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        # Text pasted from a web page has spaces that TOML refuses and that nobody can see.
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}") from None


def check_keys(table: Mapping[str, Any], known: Collection[str], place: object) -> dict[str, Any]:
    """Return the table with ``_`` for ``-`` in its keys, and refuse an unknown key."""
    tidy: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            raise InputError(f"{place}: {describe_unknown_name('key', key, known)}")
        if name in tidy:
            raise InputError(f"{place}: {name} is given twice")
        tidy[name] = value
    return tidy


def resolve_law(config: Path, law: Any) -> Any:
    """Resolve the path in a law such as ``file.py:Class``. Leave any other law as it is."""
    return resolve_path(config, law) if isinstance(law, str) and ".py:" in law else law


def resolve_path(config: Path, name: str) -> str:
    """Resolve a path from the config's folder. The name ``-`` stays, and means standard input."""
    if name == "-":
        return name
    path = Path(name).expanduser()
    folder = config.parent
    is_pattern = glob.escape(name) != name and not (folder / path).exists()
    if is_pattern:  # brackets in the folder's name would otherwise be read as part of it
        folder = Path(glob.escape(str(folder)))
    return str(folder / path)
