"""This module packs and unpacks the file of a saved result.

The file is a zip archive of one JSON record and some .npy arrays. It holds no pickle, so loading it
runs no code. ``storage`` decides what goes into the record and the arrays.
"""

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
# This format is written wherever it can hold the result, so that earlier releases read it too.
EARLIER_FORMAT = 3
_RECORD = "result.json"
# The most that a file may grow on unpacking. Files are written without compression, and this
# factor leaves room for one that a user has zipped anew.
_MOST_INFLATION = 200


def pack(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], format_number: int) -> bytes:
    """Return the bytes of a file. It has no time stamp, so one result always gives one file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        text = json.dumps({"format": format_number, **record}, indent=1, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_RECORD), text)
        for name, array in arrays.items():
            content = io.BytesIO()
            np.save(content, np.ascontiguousarray(array), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue())
    return buffer.getvalue()


def unpack(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read the record and the arrays from a file. The zip's checksums catch any change to them."""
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
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    stream = io.BytesIO(archive.read(name))
                    arrays[name.removesuffix(".npy")] = np.load(stream, allow_pickle=False)
            return record, arrays
    except InputError:
        raise
    except Exception as error:  # Each of zipfile, zlib, json and NumPy has errors of its own.
        raise _make_damage_error(path, error) from None


@contextmanager
def report_damage(path: Path) -> Iterator[None]:
    """Turn the errors that a record of the wrong form causes into one that names the file."""
    try:
        yield
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise _make_damage_error(path, error) from None


def _make_damage_error(path: Path, cause: Exception) -> InputError:
    """Make the error to raise for a file that does not hold a whole result."""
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
