"""This module defines the table that ``measure`` returns, and the .npz file in which it is saved.

The file keeps the covariance. Neither the table nor the file needs torch.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from torchscale.errors import InputError
from torchscale.warnings import ScalingWarning

if TYPE_CHECKING:
    from torchscale.data.covariance import BlockCovariance
    from torchscale.data.scaling_data import ScalingData

FORMAT_KEY, FORMAT = "torchscale_table", 1
FORMAT_WITH_SYSTEMS = 2  # a release that knows no systems must not merge them
# This is the floor for the eigenvalues of a correlation matrix. In linear fits to 150 reweighted
# Ising runs, errors fall short of the scatter by up to 4% with it, 8% with 1e-4 and 16% with 1e-6.
SMALLEST_EIGENVALUE = 1e-2


@dataclass(frozen=True, eq=False)
class MeasuredTable:
    """A MeasuredTable holds what was measured from time series.

    It has one row for each observable, size and temperature. Each column has the shape (N,).

    Attributes:
        labels: Each row's observable.
        L: Each row's size.
        T: Each row's temperature, or other control parameter.
        A: Each row's measured value.
        tau: Each row's integrated autocorrelation time, in samples; NaN if unknown.
        blocks: For each group of correlated rows, their indices and their covariance matrix.
        names: The user's names for L, T and A.
        sources: The names of the files that were read.
        notes: How the input was understood.
        warnings: The warnings that the measurement gave.
        systems: Each row's system, or ``None`` if the role ``system`` was not given.
        system_name: The user's name for what labels the systems.
    """

    labels: np.ndarray
    L: np.ndarray
    T: np.ndarray
    A: np.ndarray
    tau: np.ndarray
    blocks: tuple[tuple[np.ndarray, np.ndarray], ...]
    names: tuple[str, str, str] = ("L", "T", "A")
    sources: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[ScalingWarning, ...] = ()
    systems: np.ndarray | None = None
    system_name: str = "system"

    @property
    def dA(self) -> np.ndarray:
        """Return the standard errors of A, of shape (N,)."""
        errors = np.empty(len(self.A))
        for rows, matrix in self.blocks:
            errors[rows] = np.sqrt(matrix.diagonal())
        return errors

    def rows(self) -> list[dict[str, Any]]:
        """Return a dict of plain numbers and labels for each row, without the covariance."""
        tau = [None if np.isnan(value) else value for value in self.tau.tolist()]
        columns = [column.tolist() for column in (self.labels, self.L, self.T, self.A, self.dA)]
        keys = ("set", "L", "T", "A", "dA", "tau")
        rows = [dict(zip(keys, row, strict=True)) for row in zip(*columns, tau, strict=True)]
        if self.systems is None:
            return rows
        systems = self.systems.tolist()
        return [{"system": system} | row for system, row in zip(systems, rows, strict=True)]

    def covariance(self) -> BlockCovariance:
        """Return the covariance of A in the form that ``ScalingData`` takes."""
        from torchscale.data.covariance import BlockCovariance

        return BlockCovariance.from_blocks(self.blocks)

    def data(self) -> ScalingData:
        """Return the table as a ``ScalingData`` with its covariance, ready to be fitted."""
        from torchscale.data.scaling_data import Provenance, ScalingData

        return ScalingData(
            self.L,
            self.T,
            self.A,
            observable=self.labels,
            covariance=self.covariance(),
            provenance=Provenance(
                self.sources, self.names, self.notes, self.warnings, system_name=self.system_name
            ),
            system=self.systems,
        )

    def save(self, file: str | IO[bytes]) -> None:
        """Write the table to an .npz file. It holds plain arrays, so ``numpy.load`` opens it too.

        Args:
            file: A path, or a file that is open for writing bytes.
        """
        texts: dict[str, Any] = {
            "set": self.labels,
            "names": self.names,
            "sources": self.sources,
            "notes": self.notes,
            "warning_codes": [warning.code for warning in self.warnings],
            "warning_messages": [warning.message for warning in self.warnings],
        }
        if self.systems is not None:
            texts |= {"system": self.systems, "system_name": self.system_name}
        arrays: dict[str, Any] = {
            FORMAT_KEY: FORMAT if self.systems is None else FORMAT_WITH_SYSTEMS,
            **{name: getattr(self, name) for name in ("L", "T", "A", "dA", "tau")},
            **{name: np.array(values, dtype=str) for name, values in texts.items()},
            "block_sizes": [len(rows) for rows, _ in self.blocks],
            "block_rows": np.concatenate([rows for rows, _ in self.blocks]),
            "block_values": np.concatenate([matrix.ravel() for _, matrix in self.blocks]),
        }
        np.savez_compressed(file, **arrays)


def load_table(arrays: Mapping[str, np.ndarray], source: str) -> MeasuredTable | None:
    """Return the table in the arrays of an .npz file, or ``None`` unless ``save`` wrote them."""
    if FORMAT_KEY not in arrays:
        return None
    if (version := arrays[FORMAT_KEY].tolist()) not in (FORMAT, FORMAT_WITH_SYSTEMS):
        raise InputError(
            f"{source}: this table has format {version}; upgrade torchscale to read it"
        )
    try:
        return _unpack_table(arrays)
    except KeyError as error:
        raise InputError(f"{source}: the table is damaged: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: the table is damaged: {error}") from None


def _unpack_table(arrays: Mapping[str, np.ndarray]) -> MeasuredTable:
    """Rebuild a table from its saved arrays, and raise ``ValueError`` if they do not agree."""

    def get_texts(name: str) -> tuple[str, ...]:
        return tuple(map(str, arrays[name]))

    L, T, A, tau = (arrays[name].astype(float) for name in ("L", "T", "A", "tau"))
    labels = arrays["set"].astype(str)
    lengths = arrays["block_sizes"].astype(int, casting="safe")
    rows = arrays["block_rows"].astype(int, casting="safe")
    if {column.shape for column in (labels, L, T, A, tau, rows)} != {(lengths.sum(),)}:
        raise ValueError("its columns and blocks differ in length")
    if not np.array_equal(np.sort(rows), np.arange(len(A))):
        raise ValueError("its blocks do not hold each row once")
    entries_by_block = np.split(arrays["block_values"].astype(float), np.cumsum(lengths**2)[:-1])
    rows_by_block = np.split(rows, np.cumsum(lengths)[:-1])
    blocks = tuple(
        (block_rows, entries.reshape(len(block_rows), len(block_rows)))
        for block_rows, entries in zip(rows_by_block, entries_by_block, strict=True)
    )
    l_name, t_name, a_name = get_texts("names")
    warnings = map(
        ScalingWarning.from_code, get_texts("warning_codes"), get_texts("warning_messages")
    )
    table = MeasuredTable(
        labels,
        L,
        T,
        A,
        tau,
        blocks,
        names=(l_name, t_name, a_name),
        sources=get_texts("sources"),
        notes=get_texts("notes"),
        warnings=tuple(warnings),
    )
    if arrays[FORMAT_KEY] == FORMAT_WITH_SYSTEMS:
        systems = arrays["system"].astype(str)
        if systems.shape != A.shape:
            raise ValueError("it does not have a system for each row")
        table = replace(table, systems=systems, system_name=str(arrays["system_name"]))
    if not np.allclose(arrays["dA"], table.dA, atol=0):
        raise ValueError("its dA is not the root of the diagonal of its covariance")
    return table
