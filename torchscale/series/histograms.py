"""This module estimates the density of events, such as avalanche sizes, in logarithmic bins.

Events often take only values on a lattice, such as the integers. The edges of the bins then lie
halfway between its sites, or narrow bins would hold unequal numbers of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchscale.errors import InputError
from torchscale.series.jackknife import Bins, jackknife
from torchscale.series.runs import BINS, Point, Run
from torchscale.series.tabulation import Block

# The upper end of a bin is about this multiple of its lower end.
RATIO = 2**0.5
# A bin needs so many independent events. With fewer, ln P is far from Gaussian, and a bin that is
# high by chance is favoured.
FEWEST_EVENTS = 16
# A power law is averaged over a bin at up to so many values.
MOST_NODES = 64
# The step of a lattice is found from up to so many common values. They must hold this share of the
# events in their range.
_MOST_SITES, _ON_LATTICE = 200, 0.95


@dataclass(frozen=True)
class LogBins:
    """LogBins are logarithmic bins, each of which holds a whole number of the possible values.

    Attributes:
        edges: The edges of the bins, which lie halfway between possible values.
        step: The distance from one possible value to the next. It is 1 for integers, 2 for return
            times, and next to nothing for a continuous variable.
    """

    edges: np.ndarray
    step: float

    @classmethod
    def from_runs(cls, series: Sequence[Run], column: str) -> "LogBins":
        """Make the bins for the runs of one size. They start at the smallest positive value."""
        for run in series:
            _check_events(run.columns[column], run.source)
        events = np.concatenate([run.columns[column] for run in series])
        values, counts = np.unique(events[events > 0], return_counts=True)
        # Values that differ only by rounding, as 0.1 + 0.2 and 0.3 do, count as one.
        firsts = np.flatnonzero(np.diff(values, prepend=0) > 1e-9 * values)
        if len(firsts) < 2:
            raise InputError(f"{series[0].source}: the events take fewer than two positive values")
        low, step = _find_lattice(values[firsts], np.add.reduceat(counts, firsts))
        count = int(np.log(values[-1] / low) / np.log(RATIO)) + 3
        steps = np.unique(np.ceil(low * (RATIO ** np.arange(count) - 1) / step - 1e-6))
        return cls(low + (steps - 0.5) * step, step)

    def number_events(self, run: Run, column: str) -> Run:
        """Return a run whose only series, "bin", holds the number of each event's bin.

        The bins are numbered from 1, and an event of value zero gets the number 0.
        """
        values = run.columns[column]
        numbers = np.where(values > 0, np.searchsorted(self.edges, values), 0)
        return replace(run, columns={"bin": numbers.astype(float)})

    def find_abscissae(self, which: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Find the s at which to place the density of each of the bins with the indices ``which``.

        That is where a power law with the local slope equals its own mean over the bin. A fixed
        centre would bend a power law, since narrow bins of integers differ in shape.
        """
        nodes = []
        for low, high in zip(self.edges[which], self.edges[which + 1], strict=True):
            count = min(round((high - low) / self.step), MOST_NODES)
            nodes.append(low + (high - low) * (np.arange(count) + 0.5) / count)
        s = np.array([values.mean() for values in nodes])
        if len(s) < 2:  # One bin shows no slope.
            return s
        for _ in range(3):  # The slopes depend on s, so the two are found in turns.
            slopes = np.gradient(np.log(density), np.log(s))
            slopes[abs(slopes) < 1e-6] = 1e-6
            s *= [
                np.mean((values / centre) ** power) ** (1 / power)
                for values, centre, power in zip(nodes, s, slopes, strict=True)
            ]
        return s


def _find_lattice(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Return the least possible value and the step, from the distinct values and their counts.

    Only values that occur often are used, so a stray event between them changes nothing. Without
    such values, the variable is continuous, or its steps are too small to matter.
    """
    often = np.flatnonzero(counts >= FEWEST_EVENTS / 2)[:_MOST_SITES]
    if len(often) < 3 or counts[often].sum() < _ON_LATTICE * counts[often[0] : often[-1] + 1].sum():
        return values[0], np.diff(values).min()
    origin, step = values[often[0]], np.diff(values[often]).min()

    # Up to the last value that is very common, no site of the lattice is missing by chance.
    last = np.flatnonzero(counts[often] >= 2 * FEWEST_EVENTS).max(initial=-1)
    unbroken = values[often[: last + 1]]
    # Fractions such as s / L^2 may be printed with few digits, so their step is fitted.
    has_fractions = (unbroken != unbroken.round()).any()
    if len(unbroken) > 3 and has_fractions and np.ptp(np.diff(unbroken)) > 1e-6 * step:
        indices = np.arange(len(unbroken))
        slope, start = np.polyfit(indices, unbroken, 1)
        if abs(unbroken - start - slope * indices).max() < 0.6 * slope:
            multiple = round(start / slope)
            origin = slope * multiple if abs(start / slope - multiple) < 0.2 else start
            step = slope
    sites = origin + step * np.round((values - origin) / step)
    return sites[sites > 1e-6 * step][0], step


def estimate_density(point: Point, bins: LogBins) -> tuple[Block, str]:
    """Estimate P(s) from runs whose events are numbered by bin.

    Return the rows, and a note of the events that are in none of them.
    """
    length = math.ceil(len(point) / BINS)
    runs = [_count_events(run.columns["bin"], len(bins.edges), length) for run in point.runs]
    zeros, *others = np.concatenate([run.sums for run in runs]).sum(axis=0)[0, 1:]
    counts, widths = np.array(others), np.diff(bins.edges)
    estimate = jackknife([runs], lambda shares: shares[:, 0, 1:] / widths)
    which = np.flatnonzero((counts >= FEWEST_EVENTS) & estimate.mark_defined())
    if len(which):
        variances = estimate.select(which).compute_spread().covariance.diagonal()
        # So many independent events would give the relative error that a bin has.
        independent = estimate.values[which] ** 2 / variances
        has_enough = independent >= FEWEST_EVENTS
        which, independent = which[has_enough], independent[has_enough]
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
    s = bins.find_abscissae(which, estimate.values[which])
    return Block(point.L, s, estimate.select(which), tau), note


def _count_events(numbers: np.ndarray, kinds: int, length: int) -> Bins:
    """Count the events of each kind in each consecutive stretch of ``length`` events.

    The stretches are the jackknife's bins in time, and the kinds are the numbers of the bins in s.
    """
    stretch = np.arange(len(numbers)) // length
    cells = stretch * kinds + numbers.astype(int)
    counts = np.bincount(cells, minlength=(stretch[-1] + 1) * kinds).reshape(-1, kinds)
    totals = counts.sum(axis=1)
    return Bins(np.column_stack([totals, counts])[:, None].astype(float), totals)


def _check_events(values: np.ndarray, source: str) -> None:
    """Refuse events that are negative, or that were sorted by their value."""
    if values.min() < 0:
        raise InputError(
            f"{source}: event {np.argmax(values < 0) + 1} is negative, and logarithmic bins cannot "
            "hold it. For magnitudes, give a formula, as in --histogram 'abs(s)'"
        )
    if len(values) <= FEWEST_EVENTS:
        return
    changes = np.diff(values)
    never_falls, never_rises = changes.min() >= 0, changes.max() <= 0
    if never_falls != never_rises:  # If both hold, the events are all equal.
        raise InputError(
            f"{source}: the events are sorted, so their correlation cannot be measured. Give them "
            "in the order of the run, one to a row, or shuffle them if they are independent"
        )
