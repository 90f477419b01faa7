"""This module recognises a file's format by its bytes, and hands it to the adapter for that."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np

from torchscale.data.readers.formats import (
    arrays,
    groups,
    hdf5,
    json_text,
    matlab,
    netcdf,
    parquet,
)
from torchscale.data.readers.formats.text import parse_text, read_long_text
from torchscale.data.readers.formats.text_encoding import decode
from torchscale.data.readers.formats.text_lines import unwrap_bracketed_rows
from torchscale.data.readers.formats.workbook import read_workbook
from torchscale.data.readers.limits import LIMITS, check_limits
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable
from torchscale.data.table_file import load_table
from torchscale.errors import InputError

NPY = b"\x93NUMPY"
_LONG = 2**18  # a file of so many bytes is read without holding all of them, if it can be
_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_EXTRAS = {"h5py": "hdf5", "openpyxl": "excel", "pyarrow": "parquet"}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"%PDF": "a PDF",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded" for protocol in range(2, 6)},
}


def read_content(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Return the tables in a file's bytes, which may be compressed."""
    content = unpack(content, source)
    for magic, kind in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise InputError(f"{source}: a binary file: {kind}. Save it as CSV, .xlsx or .npz")
    for start, kind, adapter in (
        (NPY, ".npy", _read_npy),
        (rb"PK(?:\x03\x04|\x05\x06)", "zip, .npz or .xlsx", _read_zip),
        (rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n", "HDF5", hdf5.read_hdf5),
        (rb"CDF[\x01\x02]", "netCDF", netcdf.read_netcdf3),
        (rb"MATLAB 5", "MATLAB", matlab.read_matlab),
        (rb"PAR1", "Parquet", parquet.read_parquet),
    ):
        if re.match(start, content, re.DOTALL):
            with _report_damage(source, kind):
                return adapter(content, source, options)
    text, form = decode(content, source, options.encoding)
    text = unwrap_bracketed_rows(text)
    table = json_text.read_json(text, source, options)
    return [table or parse_text(text, RawTable(source, form=form), options)]


def read_long_file(path: Path, options: ReadOptions) -> RawTable | None:
    """Read a long file of plain numbers, as text or .npy, without holding its bytes in memory.

    The result is ``None`` for any other file.
    """
    if not path.is_file() or path.stat().st_size < _LONG:  # a pipe can be read only once
        return None
    source = str(path)
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(NPY):
        with _report_damage(source, ".npy"):
            return arrays.from_matrix(np.load(path, mmap_mode="r", allow_pickle=False), source)
    module = next((name for magic, name in _COMPRESSED.items() if start.startswith(magic)), "io")
    with _report_damage(source, module), import_module(module).open(path, "rb") as file:
        return read_long_text(file, source, options)


def unpack(content: bytes, source: str) -> bytes:
    """Return a file's bytes without their compression, if they have any."""
    for magic, module in _COMPRESSED.items():
        if content.startswith(magic):
            with _report_damage(source, module):
                content = import_module(module).open(io.BytesIO(content)).read(LIMITS["bytes"] + 1)
            break
    check_limits(source, bytes=len(content))
    return content


def load_npy(content: bytes, source: str) -> np.ndarray:
    """Return the array in a .npy file. Arrays of objects are refused, since they are pickles."""
    with _report_damage(source, ".npy"):
        return np.load(io.BytesIO(content), allow_pickle=False)


@contextmanager
def _report_damage(source: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a file of this kind into an ``InputError`` for the user."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        module = str(error.name).partition(".")[0]
        raise InputError(
            f"{source}: reading this file needs {module}, from the extra "
            f"{_EXTRAS.get(module, module)!r}. Run: pip install {module}"
        ) from None
    except Exception as error:  # parsers of binary formats raise all kinds on a damaged file
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            raise InputError(
                f"{source}: holds pickled objects, which are never loaded. Save arrays of numbers"
            ) from None
        raise InputError(f"{source}: a binary file, but no valid {kind} file: {error}") from None


def _read_npy(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    return [arrays.from_matrix(load_npy(content, source), source)]


def _read_zip(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Read a zip archive, which may be a workbook, a table from ``measure`` or any other .npz."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never yields more than a member declares, so the declared sizes can be trusted.
        check_limits(source, bytes=sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
        if any(name.startswith("xl/") for name in members):
            return read_workbook(content, source, options)
        if not all(name.endswith(".npy") for name in members):
            raise InputError(
                f"{source}: a binary archive that is neither .npz nor .xlsx. Unpack it, or save "
                "the table as CSV"
            )
        check_limits(source, columns=len(members))
        arrays_by_name = {name[:-4]: load_npy(archive.read(name), source) for name in members}
    if measured := load_table(arrays_by_name, source):
        return [arrays.from_measured(measured, source)]
    if len(arrays_by_name) > 1 and list(arrays_by_name) == [
        f"arr_{i}" for i in range(len(arrays_by_name))
    ]:
        return [arrays.from_sequence(list(arrays_by_name.values()), source, options)]
    return groups.from_group(arrays_by_name, source, "", options)
