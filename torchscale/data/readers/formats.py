"""Recognising a file by its content, and reading the binary formats."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from torchscale.data.readers import arrays
from torchscale.data.readers.decoding import decode
from torchscale.data.readers.extras import import_extra
from torchscale.data.readers.limits import LIMITS, check_limits
from torchscale.data.readers.options import Options
from torchscale.data.readers.table import Table, listing
from torchscale.data.readers.text import parse_text
from torchscale.data.readers.workbook import read_workbook
from torchscale.errors import InputError

NPY = b"\x93NUMPY"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"PAR1": "Parquet",
    b"%PDF": "a PDF",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded" for protocol in range(2, 6)},
}


def read_content(content: bytes, source: str, options: Options) -> list[Table]:
    """The tables in a file's bytes."""
    content = unpack(content, source)
    for magic, kind in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise InputError(f"{source}: a binary file: {kind}. Save it as CSV, .xlsx or .npz")
    if content.startswith(NPY):
        return [arrays.from_matrix(load_npy(content, source), source)]
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with _damage_reported(source, "zip, .npz or .xlsx"):
            return _read_zip(content, source, options)
    if any(content.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        with _damage_reported(source, "HDF5"):
            return _read_hdf5(content, source, options)
    text, notes = decode(content, source)
    return [parse_text(text, source, options.names).noting(*notes)]


def unpack(content: bytes, source: str) -> bytes:
    """The content without its compression, if it has any."""
    for magic, module in _COMPRESSED.items():
        if content.startswith(magic):
            with _damage_reported(source, module):
                content = import_module(module).open(io.BytesIO(content)).read(LIMITS["bytes"] + 1)
            break
    check_limits(source, bytes=len(content))
    return content


def load_npy(content: bytes, source: str) -> np.ndarray:
    """The array in a .npy file. Arrays of objects are refused, since they are pickles."""
    with _damage_reported(source, ".npy"):
        return np.load(io.BytesIO(content), allow_pickle=False)


@contextmanager
def _damage_reported(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # parsers of binary formats raise all kinds on a damaged file
        if "allow_pickle" in str(error):
            raise InputError(
                f"{source}: holds pickled objects, which are never loaded. Save arrays of numbers"
            ) from None
        raise InputError(f"{source}: a binary file, but no valid {kind} file: {error}") from None


def _read_zip(content: bytes, source: str, options: Options) -> list[Table]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never yields more than a member declares, so the declared sizes can be trusted.
        check_limits(source, bytes=sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
        if any(name.startswith("xl/") for name in members):
            return read_workbook(content, source, options.names, options.where.get("sheet", ()))
        if not all(name.endswith(".npy") for name in members):
            raise InputError(
                f"{source}: a binary archive that is neither .npz nor .xlsx. Unpack it, or save "
                "the table as CSV"
            )
        check_limits(source, columns=len(members))
        named = {name[:-4]: load_npy(archive.read(name), source) for name in members}
    if len(named) > 1 and list(named) == [f"arr_{i}" for i in range(len(named))]:
        return [arrays.from_sequence(list(named.values()), source)]
    return [arrays.from_mapping(named, source, options.columns.get("L"))]


def _read_hdf5(content: bytes, source: str, options: Options) -> list[Table]:
    """A table for each group that holds arrays. Links to other files are not followed."""
    h5py = import_extra("h5py", "hdf5", source)
    groups: dict[str, dict[str, Any]] = {}
    with h5py.File(io.BytesIO(content), "r") as file:
        paths: list[str] = []
        file.visit(paths.append)
        datasets = [file[path] for path in paths if isinstance(file[path], h5py.Dataset)]
        check_limits(source, bytes=sum(item.nbytes for item in datasets if item.shape is not None))
        for dataset in datasets:
            if dataset.external or dataset.is_virtual:
                raise InputError(f"{source}: {dataset.name} is stored in another file")
            group, _, name = dataset.name.rpartition("/")
            if group not in groups:
                attributes = dataset.parent.attrs.items()
                groups[group] = {key: value for key, value in attributes if np.isscalar(value)}
            groups[group][name] = dataset[()]
    skipped = [path for path, named in groups.items() if not _may_be_table(named)]
    groups = {path: named for path, named in groups.items() if path not in skipped}
    if not groups:
        raise InputError(f"{source}: there are no rows: no group holds the arrays of a table")
    notes = [f"skipped groups that hold no table: {listing(f'{path}/' for path in skipped)}"]
    return [
        arrays.from_mapping(
            named,
            source if len(groups) == 1 else f"{source}[{path.strip('/')}]",
            options.columns.get("L"),
        ).noting(*(notes if skipped else ()))
        for path, named in groups.items()
    ]


def _may_be_table(named: dict[str, Any]) -> bool:
    """Whether there are two columns, a matrix or a structured array."""
    found = [np.asarray(values) for values in named.values()]
    return sum(array.ndim + bool(array.dtype.names) for array in found) >= 2
