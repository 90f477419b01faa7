"""From whatever ``read`` is given to tables."""

import glob
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchscale.data.readers.formats import arrays, content
from torchscale.data.readers.formats.nested_records import from_records
from torchscale.data.readers.formats.netcdf import from_xarray
from torchscale.data.readers.formats.programs import apply_conventions
from torchscale.data.readers.paths import match_name_pattern, split_source
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import LIMITS, RawTable, UnfinishedError, check_limits
from torchscale.errors import InputError, listing
from torchscale.own_files import find_own_files

_NOT_DATA = re.compile(
    r"(?i)(?:readme|licen[cs]e|copying|notice|citation|authors|changelog|makefile)\b.*"
    r"|(?:\.|~\$|__).*|.*~|thumbs\.db|desktop\.ini"
    r"|.*\.(?:md|rst|tex|bib|html|pdf|png|jpe?g|svg|eps|py|pyc|ipynb|sh|jl|c|cc|cpp|h|f|f90"
    r"|gp|plt|gnu|toml|ya?ml|log|bak)|_success"
    r"|(?:config|param|meta|setting)\w*\.json"
)
_OF_THE_RUN = re.compile(r"(?i).*\.json|(?:config|params|parameters|settings)\.(?:txt|ini?)")


class _Content(NamedTuple):
    """What a stream held, since it can be read only once."""

    name: str
    content: bytes


def gather(sources: Sequence[Any], options: ReadOptions) -> tuple[list[Any], list[str]]:
    """The files and objects in the sources, and notes on the files that were passed over."""
    notes: list[str] = []
    items = [item for source in sources for item in _expand(source, notes)]
    if not items:
        raise InputError("there is nothing to read: the list of sources is empty")
    items = _once_each(items, notes)
    own = find_own_files(item for item in items if isinstance(item, Path))
    if 0 < len(own) < len(items):
        notes.append(f"skipped, as torchscale wrote them: {listing(map(str, own), most=2)}")
        items = [item for item in items if not (isinstance(item, Path) and item in own)]
    if pattern := options.name_pattern:
        paths = [item for item in items if isinstance(item, Path)]
        others = {path for path in paths if match_name_pattern(str(path), pattern) is None}
        if 0 < len(others) < len(paths):  # if none matches, it may describe sheets or groups
            skipped = listing((str(path) for path in paths if path in others), most=4)
            notes.append(f"skipped, as the name pattern does not match: {skipped}")
            items = [item for item in items if not (isinstance(item, Path) and item in others)]
    if "file" in options.where and len(items) > 1:  # one alone may be a list of files
        chosen = _chosen_files([str(item) for item in items if isinstance(item, Path)], options)
        items = [item for item in items if isinstance(item, Path) and str(item) in chosen]
    numbered = ((item, f" {i}" * (len(items) > 1)) for i, item in enumerate(items, 1))
    return [_content(item, n) if _is_stream(item) else item for item, n in numbered], notes


def load_each(items: list[Any], options: ReadOptions, notes: list[str]) -> Iterator[list[RawTable]]:
    """Load the tables of one item at a time. A file that has no rows yet gets a note."""
    unfinished = []
    for position, item in enumerate(items, 1):
        try:
            tables = _load(item, f" {position}" if len(items) > 1 else "", options)
        except UnfinishedError as error:
            unfinished.append(error)
            notes.append(f"skipped {error}")
        else:
            yield [apply_conventions(table) for table in tables]
            del tables  # before the next one is loaded
    if len(unfinished) == len(items):
        raise unfinished[0]


def load_listed_files(tables: list[RawTable], options: ReadOptions) -> list[RawTable]:
    """Replace a list of paths and sizes, like autoScale's, with the tables that it names."""
    loaded = {os.path.realpath(table.source): table for table in tables}
    listed, used = [], set()
    for table in (t for t in tables if len(t.columns) == 2 and t[1].is_text and t[2].is_whole):
        paths = [Path(table.source).parent / name for name in table[1].labels]
        if options.raw or not (os.path.isfile(paths[0]) or paths[0].suffix in (".dat", ".txt")):  # noqa: PTH113
            continue
        used.add(table)
        for path, size in zip(paths, table[2].labels, strict=True):
            own = loaded.get(os.path.realpath(path)) or _load(path, "", options)[0]
            listed.append(replace(own, listed_size=size))
            used.add(own)
    return [*listed, *(table for table in tables if table not in used)]


def _file_bytes(path: Path) -> bytes:
    try:
        check_limits(str(path), bytes=path.stat().st_size)
        with path.open("rb") as file:
            return _stream_bytes(file, str(path))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def _expand(source: Any, notes: list[str]) -> Iterator[Any]:
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("standard input: nothing is piped in; name a file instead of '-'")
        yield sys.stdin
    elif isinstance(source, str | os.PathLike):
        yield from _paths(os.fsdecode(source), notes)
    elif isinstance(source, Iterator) and not hasattr(source, "read"):
        yield from _expand(list(source), notes)  # such as Path.glob()
    elif isinstance(source, list | tuple) and all(map(_is_source, source)):
        for item in source:
            yield from _expand(item, notes)
    else:
        yield source


def _is_source(item: Any) -> bool:
    is_named = isinstance(item, str | os.PathLike | Mapping)
    return is_named or any(hasattr(item, name) for name in ("read", "columns", "coords"))


def _paths(text: str, notes: list[str]) -> list[Path]:
    if not text or "\0" in text or "\n" in text:
        raise InputError(f"{text[:40]!r} is no file name; pass text as io.StringIO(text)")
    # os.path answers False where pathlib raises, as for a name that is too long.
    if not os.path.lexists(text):
        text = os.path.expanduser(text)  # noqa: PTH111
    if os.path.isdir(text):  # noqa: PTH112
        return _data_files(text, list(_walk(Path(text))), notes)
    if os.path.lexists(text) or not re.search(r"[*?[]", text):
        return [Path(text)]
    matches = [Path(match) for match in glob.glob(text, recursive=True)]  # noqa: PTH207
    if not matches:
        raise InputError(f"{text}: no such file, and no file matches it as a pattern")
    found = [path for match in matches for path in (_walk(match) if match.is_dir() else [match])]
    # A pattern that ends in an extension asks for just those files.
    return _data_files(text, found, notes, keep_all=bool(re.search(r"\.\w+$", text)))


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}")

    for parent, folders, files in os.walk(folder, onerror=refuse):
        passed = [name for name in folders if name.startswith((".", "__"))]
        folders[:] = [name for name in folders if name not in passed]
        yield from (Path(parent, name) for name in [*files, *passed])
        for name in folders:
            if Path(parent, name).is_symlink():  # one level only, so that loops end
                yield from (path for path in Path(parent, name).iterdir() if path.is_file())


def _data_files(
    text: str, found: list[Path], notes: list[str], keep_all: bool = False
) -> list[Path]:
    found.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))
    is_data = {path: keep_all or not _NOT_DATA.fullmatch(path.name) for path in found}
    # Beside other tables, such files more likely describe the run.
    if any(is_data[path] and not _OF_THE_RUN.match(path.name) for path in found) and not keep_all:
        is_data |= {path: False for path in found if _OF_THE_RUN.fullmatch(path.name)}
    if skipped := [path.name for path in found if not is_data[path]]:
        notes.append(f"{text}: skipped as not data: {listing(skipped)}")
    if not any(is_data.values()):
        others = f". To read {listing(skipped, 3)} all the same, name them" if skipped else ""
        raise InputError(f"{text}: there are no data files in it{others}")
    return [path for path in found if is_data[path]]


def _once_each(items: list[Any], notes: list[str]) -> list[Any]:
    """A file named twice would count as two independent measurements."""
    unique: dict[Any, Any] = {}
    for item in items:
        identity = os.path.realpath(item) if isinstance(item, Path) else id(item)
        if identity in unique:
            name = item if isinstance(item, Path) else "a source"
            notes.append(f"{name}: given twice, read once")
        unique.setdefault(identity, item)
    return list(unique.values())


def choose_tables(tables: list[RawTable], options: ReadOptions) -> list[RawTable]:
    """The tables that ``where`` chooses by the names of their files and sheets."""
    files = _chosen_files([split_source(table.source)[0] for table in tables], options)
    sheets = options.where.get("sheet")
    return [
        table
        for table in tables
        for file, inner in [split_source(table.source)]
        if file in files and (not sheets or table.unit != "row" or inner in ("", *sheets))
    ]


def _chosen_files(files: list[str], options: ReadOptions) -> set[str]:
    patterns = options.where.get("file", ("*",))
    chosen = {
        file
        for file in files
        if any(fnmatchcase(f"/{Path(file).as_posix()}", f"*/{p}") or file == p for p in patterns)
    }
    if not chosen:
        names = listing(Path(file).name for file in files) or "none"
        raise InputError(f"no file matches {patterns[0]!r}; the files are: {names}")
    return chosen


def load_covariance(given: Any) -> Any:
    """A matrix from a text file, an .npy file or an array. ``None`` and blocks stay as they are."""
    if given is None or (hasattr(given, "groups") and hasattr(given, "select")):
        return given
    if isinstance(given, str | os.PathLike):
        source = str(given)
        raw = content.unpack(_file_bytes(Path(given)), source)
        if raw.startswith(content.NPY):  # which may be wider than a table
            return load_covariance(content.load_npy(raw, source))
        table, *_ = content.read_content(raw, source, ReadOptions())
        columns = [table.require_numbers(column) for column in table.columns if not column.is_empty]
        is_indexed = len(columns) > len(table) and (columns[0] == np.arange(len(table))).all()
        return np.column_stack(columns[1:] if is_indexed else columns)  # as pandas writes it
    matrix = arrays.as_array(given, "covariance")
    if matrix.dtype.kind not in "iuf":
        raise InputError(f"covariance must hold real numbers, not {matrix.dtype}")
    return matrix


def _load(item: Any, position: str, options: ReadOptions) -> list[RawTable]:
    if isinstance(item, Path):
        with suppress(OSError):  # reading its bytes reports that
            if table := content.read_long_file(item, options):
                return [table]
        return content.read_content(_file_bytes(item), str(item), options)
    if isinstance(item, _Content):
        return content.read_content(item.content, item.name, options)
    if hasattr(item, "coords"):
        return from_xarray(item, f"{type(item).__name__}{position}", options)
    if hasattr(item, "columns"):
        return [arrays.from_frame(item, f"DataFrame{position}")]
    if isinstance(item, Mapping):
        if any(isinstance(value, Mapping) for value in item.values()):
            return [from_records(dict(item), f"dict{position}", options)]
        return [arrays.from_mapping(item, f"dict{position}", options)]
    if isinstance(item, tuple) or (isinstance(item, list) and len(item) in (3, 4)):
        return [arrays.from_sequence(item, f"arrays{position}", options)]
    if isinstance(item, list) or hasattr(item, "shape"):
        return [arrays.from_matrix(item, f"array{position}")]
    raise InputError(
        f"cannot read an object of type {type(item).__name__}; give a path, an open file, a "
        "DataFrame, an xarray Dataset, a dict or the arrays (L, T, A, dA)"
    )


def _is_stream(item: Any) -> bool:
    return hasattr(item, "read") and not hasattr(item, "columns")


def _content(item: Any, position: str) -> _Content:
    name = "standard input" if item is sys.stdin else getattr(item, "name", None)
    name = name if isinstance(name, str) else f"open file{position}"
    stream = getattr(item, "buffer", item) if item is sys.stdin else item
    return _Content(name, _stream_bytes(stream, name))


def _stream_bytes(stream: Any, name: str) -> bytes:
    chunks, size = [], 0
    try:
        while size <= LIMITS["bytes"] and (chunk := stream.read(2**22)):
            is_text = isinstance(chunk, str)
            chunks.append(chunk.encode(errors="surrogateescape") if is_text else chunk)
            size += len(chunk)
    except UnicodeError as error:
        raise InputError(f"{name}: {error}. Pass its path, or open it in binary mode") from None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{name}: cannot be read: {error}") from None
    check_limits(name, bytes=size)
    return b"".join(chunks)
