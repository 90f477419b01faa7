"""The container of a saved result: a zip of one JSON record and some .npy arrays. No pickle."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchscale.errors import InputError

FORMAT = 4
EARLIER_FORMAT = 3  # which is written wherever it will do, so that earlier releases read it too
_RECORD = "result.json"
_MOST_INFLATION = 200  # files are written unpacked; this leaves room for one that was zipped anew


def pack(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], number: int) -> bytes:
    """Give the bytes of a file in a format. With no time stamp, one result gives one file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        text = json.dumps({"format": number, **record}, indent=1, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_RECORD), text)
        for name, array in arrays.items():
            content = io.BytesIO()
            np.save(content, np.ascontiguousarray(array), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue())
    return buffer.getvalue()


def unpack(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record and the arrays. The zip's checksums catch any change to them."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read a saved result: {error.strerror}") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MOST_INFLATION * len(content):
                raise ValueError("it unpacks to far more than a result does")
            record = json.loads(archive.read(_RECORD))
            _check_format(path, record["format"])
            return record, {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, json and numpy each have errors of their own
        raise damaged(path, error) from None


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn the errors that a record of the wrong form causes into one that names the file."""
    try:
        yield
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(path, error) from None


def damaged(path: Path, cause: Exception) -> InputError:
    """The error for a file that is not a whole result."""
    reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause)
    return InputError(f"{path} is damaged, or is not a saved result ({reason}); run the fit again")


def _check_format(path: Path, number: Any) -> None:
    if type(number) is not int or number < 1:
        raise ValueError(f"its format is {number!r}")
    if number > FORMAT:
        raise InputError(
            f"{path} has format {number}, from a newer torchscale; this one reads up to format "
            f"{FORMAT}. Upgrade torchscale to load it"
        )
