"""This module defines a run, the point that its replicas form, and their sums in bins.

A moment is an expression in the columns, such as ``m ** 4``, whose mean an observable needs.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchscale.errors import InputError
from torchscale.series.jackknife import Bins
from torchscale.series.observables import parse_formula

# A point is summed in about so many bins at most. They fix its errors to 1% if tau is short.
BINS = 2**14
# So many samples are evaluated at a time, which bounds the memory.
CHUNK = 2**14


@dataclass(frozen=True, eq=False)
class Run:
    """A Run is one time series: the rows of one source and replica at one L and T, in their order.

    Attributes:
        source: Where the run came from, for notes and messages.
        L: The size.
        T: The value of the control parameter.
        t_name: What the source calls T. It is empty if nothing names T.
        columns: The series of each role, such as m and e. All their values are finite.
        notes: How the source was understood.
        cut: How many samples were left out at the start, for thermalisation.
        drifts: Whether the thermalisation seems to last beyond that cut.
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

    def evaluate_in_chunks(
        self, moments: Sequence[str], length: int = CHUNK
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the slice of each consecutive chunk of the run, and the moments of its samples.

        The moments have shape (samples, 1 + moments), and their first column holds ones.
        """
        for start in range(0, len(self), length):
            part = slice(start, min(start + length, len(self)))
            columns = {name: column[part] for name, column in self.columns.items()}
            values = (parse_formula(moment).evaluate(columns.__getitem__) for moment in moments)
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
    """A Point holds the independent replicas at one size and one value of the control parameter.

    Its length is the number of samples in all of them.
    """

    L: float
    T: float
    runs: list[Run]

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    @cached_property
    def energy(self) -> tuple[float, float]:
        """Return the mean and the standard deviation of e, over all replicas."""
        energies = [run.columns["e"] for run in self.runs]
        lengths = [len(run) for run in self.runs]
        mean = np.average([e.mean() for e in energies], weights=lengths)
        variances = [e.var() + (e.mean() - mean) ** 2 for e in energies]
        return float(mean), float(np.sqrt(np.average(variances, weights=lengths)))

    def sum_in_bins(
        self,
        moments: Sequence[str],
        weigh: Callable[[np.ndarray], np.ndarray] | None = None,
        bins: int = BINS,
    ) -> list[Bins]:
        """Sum the moments of each run in consecutive bins, of which the point gets about ``bins``.

        For reweighting, ``weigh`` maps n values of e to weights of shape (n, temperatures).
        """
        length = math.ceil(len(self) / bins)
        return [_sum_run_in_bins(run, moments, weigh, length) for run in self.runs]


def _sum_run_in_bins(
    run: Run, moments: Sequence[str], weigh: Callable[[np.ndarray], np.ndarray] | None, length: int
) -> Bins:
    """Sum a run's weighted moments in bins of ``length`` samples. The last bin may be shorter."""

    def split_into_bins(rows: np.ndarray) -> np.ndarray:
        missing = -len(rows) % length
        if missing:
            rows = np.pad(rows, ((0, missing), (0, 0)))
        return rows.reshape(-1, length, rows.shape[1])

    chunk_length = length * max(CHUNK // length, 1)  # A chunk must hold whole bins.
    sums = []
    for part, rows in run.evaluate_in_chunks(moments, chunk_length):
        weights = rows[:, :1] if weigh is None else weigh(run.columns["e"][part])
        sums.append(split_into_bins(weights).swapaxes(1, 2) @ split_into_bins(rows))
    edges = [*range(0, len(run), length), len(run)]
    return Bins(np.concatenate(sums), np.diff(edges))
