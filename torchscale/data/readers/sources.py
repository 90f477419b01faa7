"""This module turns whatever ``read`` is given into tables.

``gather`` expands folders, patterns and lists into single files and objects, which are called
items here. ``load_each`` hands each item to the adapter for its format.
"""

import glob
import os
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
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
from torchscale.data.readers.limits import LIMITS, check_limits
from torchscale.data.readers.paths import match_name_pattern, split_source
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, UnfinishedError
from torchscale.errors import InputError, list_briefly
from torchscale.own_files import find_own_files

# Files with these names are passed over in a folder.
_NOT_DATA = re.compile(
    r"(?i)(?:readme|licen[cs]e|copying|notice|citation|authors|changelog|makefile)\b.*"
    r"|(?:\.|~\$|__).*|.*~|thumbs\.db|desktop\.ini"
    r"|.*\.(?:md|rst|tex|bib|html|pdf|png|jpe?g|svg|eps|py|pyc|ipynb|sh|jl|c|cc|cpp|h|f|f90"
    r"|gp|plt|gnu|toml|ya?ml|log|bak)|_success"
    r"|(?:config|param|meta|setting)\w*\.json"
)
# These are passed over only if the folder holds other tables.
_OF_THE_RUN = re.compile(r"(?i).*\.json|(?:config|params|parameters|settings)\.(?:txt|ini?)")


class _StreamContent(NamedTuple):
    """A _StreamContent keeps the bytes of a stream, since a stream can be read only once."""

    name: str
    content: bytes


def gather(sources: Sequence[Any], options: ReadOptions) -> tuple[list[Any], list[str]]:
    """Return the files and objects in the sources, and notes on the files that were passed over."""
    notes: list[str] = []
    items = [item for source in sources for item in _expand(source, notes)]
    if not items:
        raise InputError("there is nothing to read: the list of sources is empty")
    items = _drop_repeated_items(items, notes)
    own_files = find_own_files(_list_paths(items))
    if 0 < len(own_files) < len(items):
        notes.append(
            f"skipped, as torchscale wrote them: {list_briefly(map(str, own_files), most=2)}"
        )
        items = _drop_paths(items, own_files)
    if pattern := options.name_pattern:
        paths = _list_paths(items)
        unmatched = [path for path in paths if match_name_pattern(str(path), pattern) is None]
        if 0 < len(unmatched) < len(paths):  # if none matches, it may describe sheets or groups
            skipped = list_briefly(map(str, unmatched), most=4)
            notes.append(f"skipped, as the name pattern does not match: {skipped}")
            items = _drop_paths(items, set(unmatched))
    if "file" in options.where and len(items) > 1:  # one alone may be a list of files
        paths = _list_paths(items)
        chosen = _choose_files(list(map(str, paths)), options)
        items = [path for path in paths if str(path) in chosen]
    for index, item in enumerate(items):
        if _is_stream(item):
            items[index] = _read_stream(item, _number_item(index, items))
    return items, notes


def _list_paths(items: list[Any]) -> list[Path]:
    return [item for item in items if isinstance(item, Path)]


def _drop_paths(items: list[Any], paths: Collection[Path]) -> list[Any]:
    return [item for item in items if not (isinstance(item, Path) and item in paths)]


def _number_item(index: int, items: list[Any]) -> str:
    """Return the suffix, such as " 2", that tells an item without a name from the others."""
    return f" {index + 1}" if len(items) > 1 else ""


def load_each(items: list[Any], options: ReadOptions, notes: list[str]) -> Iterator[list[RawTable]]:
    """Yield the tables of one item at a time. A file without rows yet only adds to the notes."""
    unfinished = []
    for index, item in enumerate(items):
        try:
            tables = _load(item, _number_item(index, items), options)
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
    listed, replaced = [], set()
    for table in tables:
        if options.raw or len(table.columns) != 2 or not (table[1].is_text and table[2].is_whole):
            continue
        paths = [Path(table.source).parent / name for name in table[1].labels]
        if not (os.path.isfile(paths[0]) or paths[0].suffix in (".dat", ".txt")):  # noqa: PTH113
            continue
        replaced.add(table)
        for path, size in zip(paths, table[2].labels, strict=True):
            named_table = loaded.get(os.path.realpath(path)) or _load(path, "", options)[0]
            listed.append(replace(named_table, listed_size=size))
            replaced.add(named_table)
    return [*listed, *(table for table in tables if table not in replaced)]


def _read_file_bytes(path: Path) -> bytes:
    """Return the bytes of a file, and turn any failure into an ``InputError``."""
    try:
        check_limits(str(path), bytes=path.stat().st_size)
        with path.open("rb") as file:
            return _read_stream_bytes(file, str(path))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def _expand(source: Any, notes: list[str]) -> Iterator[Any]:
    """Yield the single files, streams and objects that one source stands for."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("standard input: nothing is piped in; name a file instead of '-'")
        yield sys.stdin
    elif isinstance(source, str | os.PathLike):
        yield from _find_paths(os.fsdecode(source), notes)
    elif isinstance(source, Iterator) and not hasattr(source, "read"):
        yield from _expand(list(source), notes)  # such as Path.glob()
    elif isinstance(source, list | tuple) and all(map(_is_source, source)):
        for item in source:
            yield from _expand(item, notes)
    else:
        yield source


def _is_source(item: Any) -> bool:
    """Return whether an item of a list is a source of its own, and not a row or an array."""
    is_named = isinstance(item, str | os.PathLike | Mapping)
    return is_named or any(hasattr(item, name) for name in ("read", "columns", "coords"))


def _find_paths(text: str, notes: list[str]) -> list[Path]:
    """Find the files that the name of a file, that of a folder or a glob pattern stands for."""
    if not text or "\0" in text or "\n" in text:
        raise InputError(f"{text[:40]!r} is no file name; pass text as io.StringIO(text)")
    # os.path answers False where pathlib raises, as for a name that is too long.
    if not os.path.lexists(text):
        text = os.path.expanduser(text)  # noqa: PTH111
    if os.path.isdir(text):  # noqa: PTH112
        return _keep_data_files(text, list(_walk(Path(text))), notes)
    if os.path.lexists(text) or not re.search(r"[*?[]", text):
        return [Path(text)]
    matches = [Path(match) for match in glob.glob(text, recursive=True)]  # noqa: PTH207
    if not matches:
        raise InputError(f"{text}: no such file, and no file matches it as a pattern")
    paths: list[Path] = []
    for match in matches:
        paths += _walk(match) if match.is_dir() else [match]
    # A pattern that ends in an extension asks for just those files.
    return _keep_data_files(text, paths, notes, keep_all=bool(re.search(r"\.\w+$", text)))


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder. A hidden folder is yielded itself, for a note to name."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}")

    for parent, folders, files in os.walk(folder, onerror=refuse):
        hidden = [name for name in folders if name.startswith((".", "__"))]
        folders[:] = [name for name in folders if name not in hidden]
        yield from (Path(parent, name) for name in [*files, *hidden])
        for name in folders:
            if Path(parent, name).is_symlink():  # one level only, so that loops end
                yield from (path for path in Path(parent, name).iterdir() if path.is_file())


def _keep_data_files(
    text: str, paths: list[Path], notes: list[str], keep_all: bool = False
) -> list[Path]:
    """Sort the files of a folder or a pattern, and leave out those that hold no data, with a note.

    ``text`` is the folder or the pattern as the user wrote it.
    """
    # Numbers are padded, so that L8 comes before L16.
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))
    is_data = {path: keep_all or not _NOT_DATA.fullmatch(path.name) for path in paths}
    # Beside other tables, a JSON file or a params.txt more likely describes the run.
    if any(is_data[path] and not _OF_THE_RUN.match(path.name) for path in paths) and not keep_all:
        is_data |= {path: False for path in paths if _OF_THE_RUN.fullmatch(path.name)}
    if skipped := [path.name for path in paths if not is_data[path]]:
        notes.append(f"{text}: skipped as not data: {list_briefly(skipped)}")
    if not any(is_data.values()):
        others = f". To read {list_briefly(skipped, 3)} all the same, name them" if skipped else ""
        raise InputError(f"{text}: there are no data files in it{others}")
    return [path for path in paths if is_data[path]]


def _drop_repeated_items(items: list[Any], notes: list[str]) -> list[Any]:
    """Keep each item once, since a file named twice would count as two independent measurements."""
    unique: dict[Any, Any] = {}
    for item in items:
        identity = os.path.realpath(item) if isinstance(item, Path) else id(item)
        if identity in unique:
            name = item if isinstance(item, Path) else "a source"
            notes.append(f"{name}: given twice, read once")
        unique.setdefault(identity, item)
    return list(unique.values())


def choose_tables(tables: list[RawTable], options: ReadOptions) -> list[RawTable]:
    """Return the tables that ``where`` chooses by the names of their files and sheets."""
    files = _choose_files([split_source(table.source)[0] for table in tables], options)
    sheets = options.where.get("sheet")
    chosen = []
    for table in tables:
        file, sheet = split_source(table.source)
        is_other_sheet = sheets and table.unit == "row" and sheet and sheet not in sheets
        if file in files and not is_other_sheet:
            chosen.append(table)
    return chosen


def _choose_files(files: list[str], options: ReadOptions) -> set[str]:
    """Return the files that ``--where file=PATTERN`` chooses, or all if there is no such option."""
    patterns = options.where.get("file", ("*",))
    chosen = {
        file
        for file in files
        if any(
            fnmatchcase(f"/{Path(file).as_posix()}", f"*/{pattern}") or file == pattern
            for pattern in patterns
        )
    }
    if not chosen:
        names = list_briefly(Path(file).name for file in files) or "none"
        raise InputError(f"no file matches {patterns[0]!r}; the files are: {names}")
    return chosen


def load_covariance(covariance: Any) -> Any:
    """Return the matrix in a text file, an .npy file or an array.

    ``None`` and a ``BlockCovariance`` are returned as they are.
    """
    # A BlockCovariance is known by its attributes, because importing its class would load torch.
    if covariance is None or (hasattr(covariance, "groups") and hasattr(covariance, "select")):
        return covariance
    if isinstance(covariance, str | os.PathLike):
        source = str(covariance)
        unpacked = content.unpack(_read_file_bytes(Path(covariance)), source)
        if unpacked.startswith(content.NPY):  # a matrix may be wider than a table is allowed to be
            return load_covariance(content.load_npy(unpacked, source))
        table, *_ = content.read_content(unpacked, source, ReadOptions())
        columns = [table.require_numbers(column) for column in table.columns if not column.is_empty]
        # pandas writes the numbers of the rows as a first column.
        is_indexed = len(columns) > len(table) and (columns[0] == np.arange(len(table))).all()
        return np.column_stack(columns[1:] if is_indexed else columns)
    matrix = arrays.as_array(covariance, "covariance")
    if matrix.dtype.kind not in "iuf":
        raise InputError(f"covariance must hold real numbers, not {matrix.dtype}")
    return matrix


def _load(item: Any, suffix: str, options: ReadOptions) -> list[RawTable]:
    """Load the tables of one item. ``suffix`` ends the name of an object that has none."""
    if isinstance(item, Path):
        with suppress(OSError):  # reading its bytes below reports the fault
            if table := content.read_long_file(item, options):
                return [table]
        return content.read_content(_read_file_bytes(item), str(item), options)
    if isinstance(item, _StreamContent):
        return content.read_content(item.content, item.name, options)
    if hasattr(item, "coords"):
        return from_xarray(item, f"{type(item).__name__}{suffix}", options)
    if hasattr(item, "columns"):
        return [arrays.from_frame(item, f"DataFrame{suffix}")]
    if isinstance(item, Mapping):
        if any(isinstance(value, Mapping) for value in item.values()):
            return [from_records(dict(item), f"dict{suffix}", options)]
        return [arrays.from_mapping(item, f"dict{suffix}", options)]
    if isinstance(item, tuple) or (isinstance(item, list) and len(item) in (3, 4)):
        return [arrays.from_sequence(item, f"arrays{suffix}", options)]
    if isinstance(item, list) or hasattr(item, "shape"):
        return [arrays.from_matrix(item, f"array{suffix}")]
    raise InputError(
        f"cannot read an object of type {type(item).__name__}; give a path, an open file, a "
        "DataFrame, an xarray Dataset, a dict or the arrays (L, T, A, dA)"
    )


def _is_stream(item: Any) -> bool:
    return hasattr(item, "read") and not hasattr(item, "columns")


def _read_stream(stream: Any, suffix: str) -> _StreamContent:
    """Read standard input or an open file to its end."""
    if stream is sys.stdin:
        name, stream = "standard input", getattr(stream, "buffer", stream)
    elif isinstance(getattr(stream, "name", None), str):
        name = stream.name
    else:
        name = f"open file{suffix}"
    return _StreamContent(name, _read_stream_bytes(stream, name))


def _read_stream_bytes(stream: Any, name: str) -> bytes:
    """Return all that a stream holds as bytes, but stop and refuse it once it is past the limit."""
    chunks, length = [], 0
    try:
        while length <= LIMITS["bytes"] and (chunk := stream.read(2**22)):
            is_text = isinstance(chunk, str)
            chunks.append(chunk.encode(errors="surrogateescape") if is_text else chunk)
            length += len(chunk)
    except UnicodeError as error:
        raise InputError(f"{name}: {error}. Pass its path, or open it in binary mode") from None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{name}: cannot be read: {error}") from None
    check_limits(name, bytes=length)
    return b"".join(chunks)
