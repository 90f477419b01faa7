"""A measured table and its .npz file, which keeps the covariance. Neither needs torch."""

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
# Of a correlation matrix. In linear fits to 150 reweighted Ising runs, errors fall short of the
# scatter by up to 4% with this floor, 8% with 1e-4 and 16% with 1e-6.
SMALLEST_EIGENVALUE = 1e-2


@dataclass(frozen=True, eq=False)
class MeasuredTable:
    """What was measured from time series, one row for each observable, size and temperature.

    Attributes:
        labels: Each row's observable.
        tau: Each row's integrated autocorrelation time, in samples; NaN if unknown.
        blocks: The rows and the covariance of each group of correlated rows.
        names: The user's names for L, T and A.
        systems: Each row's system, if the role was given.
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
        """The standard errors."""
        errors = np.empty(len(self.A))
        for rows, matrix in self.blocks:
            errors[rows] = np.sqrt(matrix.diagonal())
        return errors

    def rows(self) -> list[dict[str, Any]]:
        """The table as plain numbers, without the covariance."""
        tau = [None if np.isnan(value) else value for value in self.tau.tolist()]
        columns = [column.tolist() for column in (self.labels, self.L, self.T, self.A, self.dA)]
        keys = ("set", "L", "T", "A", "dA", "tau")
        rows = [dict(zip(keys, row, strict=True)) for row in zip(*columns, tau, strict=True)]
        if self.systems is None:
            return rows
        return [{"system": own} | row for own, row in zip(self.systems.tolist(), rows, strict=True)]

    def covariance(self) -> BlockCovariance:
        """The blocks, as ``ScalingData`` takes them."""
        from torchscale.data.covariance import BlockCovariance

        return BlockCovariance.from_blocks(self.blocks)

    def data(self) -> ScalingData:
        """The table to fit."""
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
        """Write the .npz file. It holds plain arrays, so ``numpy.load`` opens it too."""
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
    """The table in the arrays of an .npz file, or ``None`` if ``save`` did not write them."""
    if FORMAT_KEY not in arrays:
        return None
    if (version := arrays[FORMAT_KEY].tolist()) not in (FORMAT, FORMAT_WITH_SYSTEMS):
        raise InputError(
            f"{source}: this table has format {version}; upgrade torchscale to read it"
        )
    try:
        return _unpacked(arrays)
    except KeyError as error:
        raise InputError(f"{source}: the table is damaged: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: the table is damaged: {error}") from None


def _unpacked(arrays: Mapping[str, np.ndarray]) -> MeasuredTable:
    def texts(name: str) -> tuple[str, ...]:
        return tuple(map(str, arrays[name]))

    L, T, A, tau = (arrays[name].astype(float) for name in ("L", "T", "A", "tau"))
    labels = arrays["set"].astype(str)
    sizes, rows = (
        arrays[f"block_{name}"].astype(int, casting="safe") for name in ("sizes", "rows")
    )
    if {column.shape for column in (labels, L, T, A, tau, rows)} != {(sizes.sum(),)}:
        raise ValueError("its columns and blocks differ in length")
    if not np.array_equal(np.sort(rows), np.arange(len(A))):
        raise ValueError("its blocks do not hold each row once")
    values = np.split(arrays["block_values"].astype(float), np.cumsum(sizes**2)[:-1])
    blocks = tuple(
        (own, flat.reshape(len(own), len(own)))
        for own, flat in zip(np.split(rows, np.cumsum(sizes)[:-1]), values, strict=True)
    )
    l_name, t_name, a_name = texts("names")
    warnings = map(ScalingWarning.from_code, texts("warning_codes"), texts("warning_messages"))
    described = (l_name, t_name, a_name), texts("sources"), texts("notes"), tuple(warnings)
    table = MeasuredTable(labels, L, T, A, tau, blocks, *described)
    if arrays[FORMAT_KEY] == FORMAT_WITH_SYSTEMS:
        if (systems := arrays["system"].astype(str)).shape != A.shape:
            raise ValueError("it does not have a system for each row")
        table = replace(table, systems=systems, system_name=str(arrays["system_name"]))
    if not np.allclose(arrays["dA"], table.dA, atol=0):
        raise ValueError("its dA is not the root of the diagonal of its covariance")
    return table
