"""The runs at one size and temperature, and their sums in bins."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchscale.errors import InputError
from torchscale.series.jackknife import Bins
from torchscale.series.observables import parsed

BINS = 2**14  # for one point; they fix its errors to 1% if tau is short
CHUNK = 2**14  # samples at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Run:
    """One time series: the rows of one source and replica at one L and T, in their order.

    Attributes:
        t_name: What the source calls T; empty if nothing names it.
        columns: The finite series of each role.
        notes: How the source was understood.
        cut: How many samples were left out at the start, for thermalisation.
        drifts: Whether the thermalisation seems to outlast that.
    """

    source: str
    L: float
    T: float
    t_name: str
    columns: Mapping[str, np.ndarray]
    notes: tuple[str, ...]
    cut: int = 0
    drifts: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def chunks(
        self, moments: Sequence[str], length: int = CHUNK
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Consecutive parts, with a 1 and the moments of each sample, (n, 1 + moments)."""
        for start in range(0, len(self), length):
            part = slice(start, min(start + length, len(self)))
            columns = {name: column[part] for name, column in self.columns.items()}
            values = (parsed(moment).evaluate(columns.__getitem__) for moment in moments)
            rows = np.array([np.ones(part.stop - start), *values])
            if not np.isfinite(rows).all():
                sample, moment = np.argwhere(~np.isfinite(rows.T))[0]
                raise InputError(
                    f"{self.source}: {moments[moment - 1]} is not finite in sample "
                    f"{self.cut + start + sample + 1}"
                )
            yield part, rows.T


@dataclass(frozen=True, eq=False)
class Point:
    """The independent replicas at one size and one value of the control parameter."""

    L: float
    T: float
    runs: list[Run]

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    @cached_property
    def energy(self) -> tuple[float, float]:
        """The mean and the standard deviation of e."""
        energies, lengths = [run.columns["e"] for run in self.runs], list(map(len, self.runs))
        mean = np.average([e.mean() for e in energies], weights=lengths)
        variances = [e.var() + (e.mean() - mean) ** 2 for e in energies]
        return float(mean), float(np.sqrt(np.average(variances, weights=lengths)))

    def binned(
        self,
        moments: Sequence[str],
        weigh: Callable[[np.ndarray], np.ndarray] | None = None,
        bins: int = BINS,
    ) -> list[Bins]:
        """Each run's sums. ``weigh`` maps n values of e to weights of shape (n, temperatures)."""
        length = -(-len(self) // bins)
        return [_binned(run, moments, weigh, length) for run in self.runs]


def _binned(
    run: Run, moments: Sequence[str], weigh: Callable[[np.ndarray], np.ndarray] | None, length: int
) -> Bins:
    def in_bins(rows: np.ndarray) -> np.ndarray:
        whole = np.pad(rows, ((0, -len(rows) % length), (0, 0))) if len(rows) % length else rows
        return whole.reshape(-1, length, rows.shape[1])

    sums = []
    for part, rows in run.chunks(moments, length * max(CHUNK // length, 1)):
        weights = rows[:, :1] if weigh is None else weigh(run.columns["e"][part])
        sums.append(in_bins(weights).swapaxes(1, 2) @ in_bins(rows))
    return Bins(np.concatenate(sums), np.diff([*range(0, len(run), length), len(run)]))
