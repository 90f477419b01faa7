"""From raw events, such as avalanche sizes, to their probability density in logarithmic bins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchscale.errors import InputError
from torchscale.series.jackknife import Bins, jackknife
from torchscale.series.runs import BINS, Point, Run
from torchscale.series.tabulation import Block

RATIO = 2**0.5  # of a bin's ends
# With fewer events, ln P is far from Gaussian, and a bin that is high by chance is favoured.
FEWEST_EVENTS = 16
MOST_NODES = 64  # values at which a power law is averaged over a bin
_MOST_SITES = 200  # common values that show the step
_ON_LATTICE = 0.95  # the share that they must have of the events in their range


@dataclass(frozen=True)
class LogBins:
    """Bins that hold whole numbers of the values that can occur.

    Attributes:
        edges: Halfway between possible values.
        step: From one possible value to the next: 1 for integers, 2 for return times, and
            next to nothing for a continuous variable.
    """

    edges: np.ndarray
    step: float

    @classmethod
    def of(cls, series: Sequence[Run], column: str) -> "LogBins":
        """The bins for the runs of one size. They start at its smallest positive value."""
        for run in series:
            _check_events(run.columns[column], run.source)
        events = np.concatenate([run.columns[column] for run in series])
        values, counts = np.unique(events[events > 0], return_counts=True)
        # 0.1 + 0.2 and 0.3 are one value.
        firsts = np.flatnonzero(np.diff(values, prepend=0) > 1e-9 * values)
        if len(firsts) < 2:
            raise InputError(f"{series[0].source}: the events take fewer than two positive values")
        low, step = _find_lattice(values[firsts], np.add.reduceat(counts, firsts))
        count = int(np.log(values[-1] / low) / np.log(RATIO)) + 3
        steps = np.unique(np.ceil(low * (RATIO ** np.arange(count) - 1) / step - 1e-6))
        return cls(low + (steps - 0.5) * step, step)

    def numbered(self, run: Run, column: str) -> Run:
        """The run with each event's bin, from 1, in place of its value. Zeros are in bin 0."""
        values = run.columns[column]
        numbers = np.where(values > 0, np.searchsorted(self.edges, values), 0)
        return replace(run, columns={"bin": numbers.astype(float)})

    def abscissae(self, which: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Where a power law with the local slope equals its own mean over each of these bins.

        A fixed centre would bend a power law, since narrow bins of integers differ in shape.
        """
        nodes = []
        for low, high in zip(self.edges[which], self.edges[which + 1], strict=True):
            count = min(round((high - low) / self.step), MOST_NODES)
            nodes.append(low + (high - low) * (np.arange(count) + 0.5) / count)
        s = np.array([values.mean() for values in nodes])
        for _ in range(3 if len(s) > 1 else 0):
            slopes = np.gradient(np.log(density), np.log(s))
            slopes[abs(slopes) < 1e-6] = 1e-6
            s *= [
                np.mean((x / c) ** p) ** (1 / p) for x, c, p in zip(nodes, s, slopes, strict=True)
            ]
        return s


def _find_lattice(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Give the least possible value and the step, from the values that occur often.

    A stray event between them then changes nothing. Without such values, the variable is
    continuous, or its steps are too small to matter.
    """
    often = np.flatnonzero(counts >= FEWEST_EVENTS / 2)[:_MOST_SITES]
    if len(often) < 3 or counts[often].sum() < _ON_LATTICE * counts[often[0] : often[-1] + 1].sum():
        return values[0], np.diff(values).min()
    origin, step = values[often[0]], np.diff(values[often]).min()
    # Fractions such as s / L^2 may be printed with few digits, so their step is fitted. Up to the
    # last value that is very common, none is missing by chance.
    run = values[often[: np.flatnonzero(counts[often] >= 2 * FEWEST_EVENTS).max(initial=-1) + 1]]
    if len(run) > 3 and (run != run.round()).any() and np.ptp(np.diff(run)) > 1e-6 * step:
        slope, start = np.polyfit(np.arange(len(run)), run, 1)
        if abs(run - start - slope * np.arange(len(run))).max() < 0.6 * slope:
            is_multiple = abs(start / slope - round(start / slope)) < 0.2
            origin, step = (slope * round(start / slope) if is_multiple else start), slope
    sites = origin + step * np.round((values - origin) / step)
    return sites[sites > 1e-6 * step][0], step


def density_of(point: Point, bins: LogBins) -> tuple[Block, str]:
    """P(s) of numbered runs, and a note of what it leaves out."""
    length = -(-len(point) // BINS)
    runs = [_counted(run.columns["bin"], len(bins.edges), length) for run in point.runs]
    zeros, *others = np.concatenate([run.sums for run in runs]).sum(axis=0)[0, 1:]
    counts, widths = np.array(others), np.diff(bins.edges)
    estimate = jackknife([runs], lambda shares: shares[:, 0, 1:] / widths)
    which = np.flatnonzero((counts >= FEWEST_EVENTS) & estimate.defined())
    if len(which):
        variances = estimate.select(which).spread().covariance.diagonal()
        independent = estimate.values[which] ** 2 / variances
        which, independent = (x[independent >= FEWEST_EVENTS] for x in (which, independent))
    if not len(which):
        raise InputError(
            f"{point.runs[0].source}: no bin of L = {point.L:g} holds {FEWEST_EVENTS} independent "
            "events. Run longer, or leave this size out with --sizes"
        )
    tau = counts[which] / independent / (2 * (1 - counts[which] / len(point)))
    note = (
        f"L = {point.L:g}: {len(which)} bins from {len(point):,} events. Counted in the total, but "
        f"in no row: {zeros:,.0f} zeros, and {counts.sum() - counts[which].sum():,.0f} events in "
        f"bins with fewer than {FEWEST_EVENTS} independent ones"
    )
    s = bins.abscissae(which, estimate.values[which])
    return Block(point.L, s, estimate.select(which), tau), note


def _counted(numbers: np.ndarray, kinds: int, length: int) -> Bins:
    """How often each bin occurs in consecutive stretches of a run."""
    stretch = np.arange(len(numbers)) // length
    cells = stretch * kinds + numbers.astype(int)
    counts = np.bincount(cells, minlength=(stretch[-1] + 1) * kinds).reshape(-1, kinds)
    totals = counts.sum(axis=1)
    return Bins(np.column_stack([totals, counts])[:, None].astype(float), totals)


def _check_events(values: np.ndarray, source: str) -> None:
    if values.min() < 0:
        raise InputError(
            f"{source}: event {np.argmax(values < 0) + 1} is negative, and logarithmic bins cannot "
            "hold it. For magnitudes, give a formula, as in --histogram 'abs(s)'"
        )
    changes = np.diff(values)
    if len(values) > FEWEST_EVENTS and (changes.min() >= 0) != (changes.max() <= 0):
        raise InputError(
            f"{source}: the events are sorted, so their correlation cannot be measured. Give them "
            "in the order of the run, one to a row, or shuffle them if they are independent"
        )
