"""From estimates to the rows of a table, with a covariance that is safe to invert."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from torchscale.data.table_file import SMALLEST_EIGENVALUE, MeasuredTable
from torchscale.errors import InputError, listing
from torchscale.series.jackknife import Spread
from torchscale.warnings import RowsDroppedWarning

# With 30 degrees of freedom, the rows' errors grow by 1%, and by 4% if this were 10.
FREEDOM_PER_MODE = 6


class Estimate(Protocol):
    """The values of some rows, and what is needed to find their covariance."""

    @property
    def values(self) -> np.ndarray:
        """The value of each row."""

    def defined(self) -> np.ndarray:
        """Tell which rows have a finite value, and an error that is finite and not zero."""

    def select(self, rows: np.ndarray) -> Self:
        """Keep the rows that a mask picks."""

    def spread(self) -> Spread:
        """Compute the covariance of the rows."""


class Block(NamedTuple):
    """Correlated rows. They run over the observables, and within each over the points (L, T).

    One number may stand for L, if the points share it.
    """

    L: float | np.ndarray
    T: np.ndarray
    estimate: Estimate
    tau: np.ndarray


def tabulate(blocks: Sequence[Block], names: Sequence[str], t_name: str) -> MeasuredTable:
    """The rows by observable, size and temperature. Those without a finite error are left out."""
    parts, matrices, dropped = [], [], []
    for L, T, estimate, tau in blocks:
        which, every_T = np.repeat(np.arange(len(names)), len(T)), np.tile(T, len(names))
        every_L = np.resize(L, len(which))
        keep = estimate.defined()
        dropped += [(names[which[i]], every_L[i], every_T[i]) for i in np.flatnonzero(~keep)]
        if keep.any():
            own = np.array([which, every_L, every_T, estimate.values, tau])
            parts.append(own[:, keep])
            matrices.append(conditioned(estimate.select(keep).spread()))
    columns = np.hstack(parts) if parts else np.empty((5, 0))
    for name in (name for index, name in enumerate(names) if index not in columns[0]):
        hint = ". It needs <sk> below V <m^2>: check --dim and sk" if name == "xi" else ""
        raise InputError(f"{name} is constant or not finite at every point{hint}")
    order = np.lexsort(columns[2::-1])
    rows = np.split(order.argsort(), np.cumsum([len(matrix) for matrix in matrices])[:-1])
    which, sizes, temperatures, values, taus = columns[:, order]
    return MeasuredTable(
        np.array(names)[which.astype(int)],
        sizes,
        temperatures,
        values,
        taus,
        blocks=tuple(zip(rows, matrices, strict=True)),
        names=("L", t_name, names[0] if len(names) == 1 else "A"),
        warnings=(_left_out(dropped, t_name),) if dropped else (),
    )


def _left_out(dropped: list[tuple[str, float, float]], t_name: str) -> RowsDroppedWarning:
    places = (f"{name} at L = {L:g}, {t_name} = {T:g}" for name, L, T in dropped)
    return RowsDroppedWarning(
        f"left out {len(dropped)} of the rows, which are constant or not finite and so have no "
        f"error: {listing(places, 3)}. Run longer there, or nearer the transition."
    )


def conditioned(spread: Spread) -> np.ndarray:
    """The covariance, with the small eigenvalues of its correlation matrix raised to a floor.

    Reweighted rows are almost linearly dependent, and a fit leans hardest on the combinations
    that seem most exact. With p noisy modes and n degrees of freedom, it understates variances by
    about 2p/n. So only the largest n/6 are believed, and the rest are raised to the next one.
    """
    scale = np.sqrt(spread.covariance.diagonal())
    values, vectors = np.linalg.eigh(spread.covariance / np.outer(scale, scale))
    doubted = values[: -max(int(spread.freedom / FREEDOM_PER_MODE), 1)]
    floor = doubted.max(initial=SMALLEST_EIGENVALUE)
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, floor))
    return root @ root.T
