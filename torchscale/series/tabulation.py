"""This module makes a table from blocks of estimates, with a covariance that is safe to invert."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from torchscale.data.readers.joining import merge_notes
from torchscale.data.table_file import SMALLEST_EIGENVALUE, MeasuredTable
from torchscale.errors import InputError, list_briefly
from torchscale.series.jackknife import Spread
from torchscale.series.runs import Run
from torchscale.warnings import RowsDroppedWarning, ScalingWarning

# One eigenvalue of a covariance is believed for so many of its degrees of freedom. With 30 degrees
# of freedom, the rows' errors then grow by 1%. They would grow by 4% if this were 10.
FREEDOM_PER_MODE = 6


class Estimate(Protocol):
    """An Estimate holds the values of some rows, and can compute their covariance.

    The jackknife over bins in time gives one kind, and that over disorder samples another.
    """

    @property
    def values(self) -> np.ndarray:
        """Return the value of each row."""

    def mark_defined(self) -> np.ndarray:
        """Return a mask of the rows with a finite value and a finite, nonzero error."""

    def select(self, rows: np.ndarray) -> Self:
        """Keep the rows that a mask picks."""

    def compute_spread(self) -> Spread:
        """Compute the covariance of the rows."""


class Block(NamedTuple):
    """A Block holds rows that are correlated with each other, and with no others.

    The rows run over the observables, and within each observable over the points (L, T).

    Attributes:
        L: The size of each point, or one number if the points share it.
        T: The T of each point.
        estimate: The values of the rows, and their covariance.
        tau: The autocorrelation time of each row, or NaN if it has none.
    """

    L: float | np.ndarray
    T: np.ndarray
    estimate: Estimate
    tau: np.ndarray


def tabulate(blocks: Sequence[Block], names: Sequence[str], t_name: str) -> MeasuredTable:
    """Make a table whose rows are sorted by observable, size and T.

    ``names`` are those of the observables. A row without a finite error is left out, with a
    warning.
    """
    parts, matrices, dropped = [], [], []
    for block in blocks:
        observable = np.repeat(np.arange(len(names)), len(block.T))
        L = np.resize(block.L, len(observable))
        T = np.tile(block.T, len(names))
        keep = block.estimate.mark_defined()
        dropped += [(names[observable[row]], L[row], T[row]) for row in np.flatnonzero(~keep)]
        if keep.any():
            parts.append(np.array([observable, L, T, block.estimate.values, block.tau])[:, keep])
            matrices.append(condition_covariance(block.estimate.select(keep).compute_spread()))
    indices, L, T, values, taus = np.hstack(parts) if parts else np.empty((5, 0))
    observable = indices.astype(int)
    for index, name in enumerate(names):
        if index not in observable:
            hint = ". It needs <sk> below V <m^2>: check --dim and sk" if name == "xi" else ""
            raise InputError(f"{name} is constant or not finite at every point{hint}")

    order = np.lexsort((T, L, observable))
    # Each matrix goes with the places that its rows have after sorting.
    ends = np.cumsum([len(matrix) for matrix in matrices])
    rows_of_blocks = np.split(order.argsort(), ends[:-1])
    return MeasuredTable(
        np.array(names)[observable[order]],
        L[order],
        T[order],
        values[order],
        taus[order],
        blocks=tuple(zip(rows_of_blocks, matrices, strict=True)),
        names=("L", t_name, names[0] if len(names) == 1 else "A"),
        warnings=(_make_dropped_warning(dropped, t_name),) if dropped else (),
    )


def annotate_table(
    table: MeasuredTable, runs: list[Run], notes: list[str], warnings: list[ScalingWarning]
) -> MeasuredTable:
    """Give a table the sources of the runs, and their notes followed by ``notes``.

    The ``warnings`` go before those that the table has.
    """
    sources = tuple(dict.fromkeys(run.source for run in runs))
    notes = merge_notes((run.source, run.notes) for run in runs) + notes
    return replace(
        table, sources=sources, notes=tuple(notes), warnings=(*warnings, *table.warnings)
    )


def _make_dropped_warning(
    dropped: list[tuple[str, float, float]], t_name: str
) -> RowsDroppedWarning:
    places = (f"{name} at L = {L:g}, {t_name} = {T:g}" for name, L, T in dropped)
    return RowsDroppedWarning(
        f"left out {len(dropped)} of the rows, which are constant or not finite and so have no "
        f"error: {list_briefly(places, 3)}. Run longer there, or nearer the transition."
    )


def condition_covariance(spread: Spread) -> np.ndarray:
    """Return a covariance with the small eigenvalues of its correlation matrix raised to a floor.

    Reweighted rows are almost linearly dependent, and a fit leans hardest on the combinations
    that seem most exact. With p noisy modes and n degrees of freedom, it understates variances by
    about 2p/n. So only the largest n/6 are believed, and the rest are raised to the next one.
    """
    scale = np.sqrt(spread.covariance.diagonal())
    values, vectors = np.linalg.eigh(spread.covariance / np.outer(scale, scale))
    believed = max(int(spread.freedom / FREEDOM_PER_MODE), 1)
    doubted = values[:-believed]
    floor = doubted.max(initial=SMALLEST_EIGENVALUE)
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, floor))
    return root @ root.T
