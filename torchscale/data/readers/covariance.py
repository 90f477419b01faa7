"""The covariance matrix of the rows."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torchscale.data.readers.arrays import as_array
from torchscale.data.readers.decoding import decode
from torchscale.data.readers.formats import NPY, load_npy, unpack
from torchscale.data.readers.sources import file_bytes
from torchscale.data.readers.text import parse_text
from torchscale.errors import InputError


def load_covariance(given: Any, rows: int) -> np.ndarray:
    """The matrix from an array, a .npy file or a text file, once it matches the rows as read."""
    is_path = isinstance(given, str | os.PathLike)
    source = f"covariance {given}" if is_path else "covariance"
    matrix = _from_file(Path(given)) if is_path else as_array(given, source)
    if matrix.dtype.kind not in "iuf":
        raise InputError(f"{source} must hold real numbers, not {matrix.dtype}")
    if matrix.shape != (rows, rows):
        raise InputError(
            f"{source} has shape {matrix.shape}, but {rows} rows were read. It needs a row and "
            "a column for each, counted before any is selected or left out"
        )
    return matrix


def _from_file(path: Path) -> np.ndarray:
    content = unpack(file_bytes(path), str(path))
    if content.startswith(NPY):
        return load_npy(content, str(path))
    table = parse_text(decode(content, str(path))[0], str(path))
    columns = [index for index in table.indices if not table.is_empty(index)]
    if len(columns) == len(table) + 1 and np.array_equal(
        table.present(columns[0]), np.arange(len(table))
    ):
        del columns[0]  # the index that pandas writes
    return np.column_stack([table.numbers(index) for index in columns])
