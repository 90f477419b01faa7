"""This module defines ``read``, which turns files and objects into a ``ScalingData``.

The package ``readers`` does the work without torch. This module only makes the tensors.
"""

import warnings
from typing import Any

from torchscale.data.covariance import BlockCovariance
from torchscale.data.readers.joining import Reading
from torchscale.data.readers.layout import read_sources
from torchscale.data.readers.read_options import KEYWORDS
from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.errors import InputError, list_briefly, prefix_errors


def read(
    source: Any,
    *more_sources: Any,
    columns: Any = None,
    where: Any = None,
    name_pattern: str | None = None,
    block_sizes: Any = None,
    average: bool = False,
    sizes: Any = None,
    t_range: Any = None,
    a_range: Any = None,
    covariance: Any = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: Any = None,
    skip: int | None = None,
    encoding: str | None = None,
    axes: str | None = None,
) -> ScalingData:
    """Read measurements. ``provenance.notes`` of the result says which column became what.

    >>> import torchscale as ts
    >>> ts.read(ts.example_path("ising3d-binder"), sizes=(16, None)).sizes
    [16.0, 24.0, 32.0]

    Args:
        source: A path, a folder, a glob pattern, ``"-"`` for standard input, an open file, a
            DataFrame, an xarray Dataset or DataArray, a dict of arrays, or a list of these.
            Also a tuple ``(L, T, A, dA)`` of columns, or of the shapes (n,), (m,) and twice (n, m).
        *more_sources: Further sources.
        columns: A name, 1-based number or expression for any of the roles L, T, h, A, dA,
            successes, trials, set and system, as a mapping or as ``"L=size,A=m4/m2^2"``. The rest
            go by their usual names, but h, a second scaling variable, is never guessed. Sets are
            observables with one critical point, and each system has its own. Either may be
            ``file``, which takes the labels from the files' names.
        where: Keeps the rows in which columns have these values: a mapping, or ``"NAME=V"``
            strings.
        name_pattern: Where parameters stand in the paths, as in ``"{L}/raw/T{T}.txt"``.
        block_sizes: The size of each block of rows, in order, if nothing else gives it.
        average: Whether rows are raw samples, to be replaced by their mean and its standard
            error at each (L, T).
        sizes: The inclusive range of L to keep: ``(low, high)`` with ``None`` for an open end,
            or ``"LO:HI"``.
        t_range: The inclusive range of T to keep, in the same form.
        a_range: The inclusive range of A to keep, which applies after any averaging.
        covariance: The covariance of A in place of dA, as an array or a text or .npy file. Its
            shape is (N, N) for the N rows as read, before any is selected or left out.
        separator: The character between the cells of a text file, or its name, as in ``"tab"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        header: The line of the header, counted from 1; a list of lines; or ``"none"``.
        skip: The number of lines to pass over at the top of each text or sheet.
        encoding: The encoding of text files, such as ``"cp1252"``.
        axes: ``"T,L"`` if a square grid without named axes has a row for each T.

    Raises:
        InputError: If the input is faulty, or has two plausible readings.

    Warns:
        RowsDroppedWarning: If rows with a missing value were left out.
        ZeroErrorsWarning: If errors of zero stood among positive ones, and were replaced.
    """
    keywords = {key: value for key, value in locals().items() if key in KEYWORDS}
    _, reading = read_sources([source, *more_sources], keywords)
    if reading.shortage:
        raise InputError(reading.shortage)
    with prefix_errors(list_briefly(reading.sources, most=3)):
        data = _build_table(reading)
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=2)
    return data


def _build_table(reading: Reading) -> ScalingData:
    """Turn what was read into a ``ScalingData``. A label that all rows share is left out."""
    values = reading.values
    covariance = (
        BlockCovariance.from_blocks(reading.blocks) if reading.blocks else reading.covariance
    )
    return ScalingData(
        values["L"],
        values["T"],
        values["A"],
        values.get("dA") if covariance is None else None,
        h=values.get("h"),
        observable=values["set"] if len(set(values.get("set", ()))) > 1 else None,
        system=values["system"] if len(set(values.get("system", ()))) > 1 else None,
        covariance=covariance,
        provenance=Provenance(
            reading.sources,
            reading.names,
            tuple(reading.notes),
            tuple(reading.warnings),
            reading.places,
            reading.system_name,
            reading.h_name,
        ),
    )
