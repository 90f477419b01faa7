"""This module reweights the runs of one size to other temperatures, by multiple histograms.

It groups the simulated points whose histograms of the energy overlap, finds the ranges of T in
which each group keeps enough samples, and estimates the observables at evenly spaced T within those
ranges.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from torchscale.errors import AnalysisError, InputError
from torchscale.series.diagnosis import Diagnosis
from torchscale.series.jackknife import Bins, jackknife
from torchscale.series.quantities import Quantities
from torchscale.series.runs import BINS, Point
from torchscale.series.tabulation import Block

# A temperature is supported if its weights keep this share of the nearest point's samples. For a
# Gaussian histogram, that is a shift of the mean energy by 1.2 widths.
KEPT_SHARE = 0.25
# A short run must keep a larger share, but never more than this.
MOST_ASKED = 0.9
# Two histograms overlap if they meet within so many widths of their means.
JOINED_WITHIN = 2.0
# Support is tested at the couplings that shift a point's mean energy by so many widths.
SCAN = np.linspace(-2, 2, 161)
# The free energies are solved for on a grid of so many energies.
CELLS = 2**13


class _Peak(NamedTuple):
    """A _Peak holds a simulated point's coupling, and the mean and width of its histogram of e."""

    diagnosis: Diagnosis
    beta: float
    mean: float
    width: float


def reweight(
    diagnoses: Sequence[Diagnosis], quantities: Quantities, count: int, t_range: tuple[float, float]
) -> Iterator[Block]:
    """Estimate the observables of one size at ``count`` temperatures within ``t_range``.

    The temperatures lie evenly over what the runs support. Each group of overlapping points yields
    one block. A row's tau is that of its observable at the nearest simulated temperature.
    """
    L = diagnoses[0].point.L
    sites = quantities.count_sites(L)
    peaks = sorted((_measure_peak(d, quantities) for d in diagnoses), key=lambda peak: peak.beta)
    groups = []
    for group in _group_overlapping(peaks):
        betas = np.array([peak.beta for peak in group])
        points = [peak.diagnosis.point for peak in group]
        groups.append((group, Histograms(points, betas * sites, quantities.moments)))

    spans = []
    for index, (group, histograms) in enumerate(groups):
        for low, high in _find_supported_ranges(group, histograms, quantities):
            low, high = max(low, t_range[0]), min(high, t_range[1])
            if low <= high:
                spans.append((low, high, index))
    if not spans:
        raise InputError(f"the runs of L = {L:g} cannot be reweighted to anywhere in --t-range")

    temperatures, group_indices = _space_evenly(sorted(spans), count)
    for index in np.unique(group_indices):
        group, histograms = groups[index]
        T = temperatures[group_indices == index]
        betas = quantities.convert_to_beta(T)
        estimate = jackknife(histograms.sum_in_bins(betas * sites), quantities.at(L, T))
        taus = np.array([peak.diagnosis.tau for peak in group])
        yield Block(L, T, estimate, taus[_find_nearest(group, betas)].T.ravel())


def _measure_peak(diagnosis: Diagnosis, quantities: Quantities) -> _Peak:
    point = diagnosis.point
    mean, width = point.energy
    if all(np.ptp(run.columns["e"]) == 0 for run in point.runs):
        raise InputError(f"{point.runs[0].source}: e is constant, so it cannot be reweighted")
    return _Peak(diagnosis, float(quantities.convert_to_beta(np.array(point.T))), mean, width)


def _group_overlapping(peaks: list[_Peak]) -> list[list[_Peak]]:
    """Split some peaks, in the order of their couplings, wherever two neighbours do not overlap."""
    groups = [[peaks[0]]]
    for below, above in pairwise(peaks):
        if abs(above.mean - below.mean) > JOINED_WITHIN * (above.width + below.width):
            groups.append([])
        groups[-1].append(above)
    return groups


def _find_nearest(group: list[_Peak], betas: np.ndarray) -> np.ndarray:
    """Return, for each coupling, the index of the group's nearest simulated point."""
    return abs(betas[:, None] - [peak.beta for peak in group]).argmin(axis=1)


def _find_supported_ranges(
    group: list[_Peak], histograms: "Histograms", quantities: Quantities
) -> Iterator[tuple[float, float]]:
    """Yield the ranges of the control parameter in which a group's weights keep enough samples."""
    sites = quantities.count_sites(group[0].diagnosis.point.L)
    scans = []
    for index, peak in enumerate(group):
        betas = peak.beta + SCAN / (sites * peak.width)
        if not quantities.is_coupling:  # A small, hot lattice would reach infinite temperature.
            betas = betas[betas >= peak.beta / 2]
        betas = betas[_find_nearest(group, betas) == index]
        needed = _find_needed_share(peak, quantities.moments) * len(peak.diagnosis.point)
        scans.append((betas, histograms.count_effective_samples(betas * sites) >= needed))
    betas, enough = (np.concatenate(parts) for parts in zip(*scans, strict=True))
    # These edges come in pairs, which enclose each stretch of couplings with enough samples.
    edges = np.flatnonzero(np.diff(np.concatenate([[0], enough, [0]])))
    for start, stop in edges.reshape(-1, 2):
        low, high = np.sort(quantities.convert_to_beta(betas[[start, stop - 1]]))
        yield low, high


def _find_needed_share(peak: _Peak, moments: list[str]) -> float:
    """Return the share of its samples that a point must keep for all errors to hold.

    An error is decided by energies some widths from the mean: 1.7 for e, 2.2 for its variance. A
    shift of the mean by d widths moves them out by 2d, and keeps the share exp(-d^2). Beyond the
    furthest energy that the run has seen, both the value and its error come out too small.
    """
    diagnosis = peak.diagnosis
    slopes = diagnosis.slopes[np.isfinite(diagnosis.tau)]
    variances, weighted = np.zeros((2, len(slopes)))
    for run in diagnosis.point.runs:
        for part, rows in run.evaluate_in_chunks(moments):
            squares = ((rows[:, 1:] - diagnosis.means) @ slopes.T) ** 2
            variances += squares.sum(axis=0)
            weighted += ((run.columns["e"][part] - peak.mean) / peak.width) ** 2 @ squares
    deciding = np.sqrt((weighted / variances).max(initial=1))
    seen = -NormalDist().inv_cdf(1 / max(diagnosis.independent_samples, 2))
    shift = max(seen - deciding, 0) / 2
    return float(np.clip(np.exp(-(shift**2)), KEPT_SHARE, MOST_ASKED))


def _space_evenly(
    spans: list[tuple[float, float, int]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``count`` values of T that are evenly spaced once the gaps between spans are closed.

    Each span holds its two ends and the index of its group. The second array gives the index of
    each value's group.
    """
    lows, highs, owners = map(np.array, zip(*spans, strict=True))
    ends = np.cumsum(highs - lows)
    places = np.unique(np.linspace(0, ends[-1], count) if count > 1 else ends[-1:] / 2)
    span = np.searchsorted(ends, places)
    return np.clip(highs[span] - (ends[span] - places), lows[span], highs[span]), owners[span]


class Histograms:
    """Histograms join the overlapping points of one size into one mixture.

    This is the method of Ferrenberg and Swendsen, also known as MBAR. The free energies are solved
    for on a fine grid of energies. The sums use each sample's own energy, and a last Newton step
    removes what the grid left.

    Args:
        points: The simulated points, in the order of their couplings.
        betas: Their couplings, times the number of sites, since e is per site.
        moments: The expressions to reweight.
    """

    def __init__(self, points: Sequence[Point], betas: np.ndarray, moments: list[str]) -> None:
        self.points, self.betas, self.moments = points, betas, moments
        self.samples = np.array([len(point) for point in points], dtype=float)
        self._fill_cells()
        self._solve()

    def count_effective_samples(self, betas: np.ndarray) -> np.ndarray:
        """Return Kish's number of equally weighted samples that each coupling's are worth."""
        weights = self._compute_weights(self._energies, betas, self._compute_free_energies(betas))
        return 1 / (self._counts @ weights**2)

    def sum_in_bins(self, betas: np.ndarray) -> list[list[Bins]]:
        """Return the sums of each run of each point, reweighted to these couplings.

        Each bin's sums include its pull on the free energies. So leaving out a bin also moves the
        free energies, by one Newton step from their solution.
        """
        # The weights at the simulated couplings are summed too, since they give that pull.
        all_betas = np.concatenate([betas, self.betas])
        free = np.concatenate([self._compute_free_energies(betas), self._free_energies])
        weights = self._compute_weights(self._energies, all_betas, free)
        target, simulated = np.split(weights, [len(betas)], 1)
        products = (target[:, :, None] * self._cell_sums[:, None]).reshape(len(target), -1)
        # This says how the reweighted sums respond to an excess of weight at a simulated coupling.
        response = self._invert_jacobian(simulated).T @ (simulated * self.samples).T @ products

        def add_pull(run: Bins) -> Bins:
            sums, norms = run.sums[:, : len(betas)], run.sums[:, len(betas) :, 0]
            residuals = norms - (run.counts / self.samples.sum())[:, None]
            return Bins(sums + (residuals @ response).reshape(sums.shape), run.counts)

        def weigh(e: np.ndarray) -> np.ndarray:
            return self._compute_weights(e - self._origin, all_betas, free)

        # With more points and temperatures there are fewer bins, which bounds the memory.
        bins = int(np.clip(2**19 // (len(self.points) * len(all_betas)), 2**8, BINS))
        return [
            [add_pull(run) for run in point.sum_in_bins(self.moments, weigh, bins)]
            for point in self.points
        ]

    def _fill_cells(self) -> None:
        """Sum all samples in the cells of the grid of energies, and keep the cells that have any.

        Each cell gets its count, its mean energy from ``_origin``, and the sums of the moments.
        """
        runs = [run for point in self.points for run in point.runs]
        low = min(run.columns["e"].min() for run in runs)
        high = max(run.columns["e"].max() for run in runs)
        self._origin = (low + high) / 2
        sums = np.zeros((CELLS, 2 + len(self.moments)))
        for run in runs:
            for part, rows in run.evaluate_in_chunks(self.moments, 16 * CELLS):
                e = run.columns["e"][part]
                cell = ((e - low) * ((CELLS - 1) / (high - low))).astype(int)
                for index, values in enumerate([e - self._origin, *rows.T]):
                    sums[:, index] += np.bincount(cell, values, CELLS)
        sums = sums[sums[:, 1] > 0]
        self._counts, self._cell_sums = sums[:, 1], sums[:, 1:]
        self._energies = sums[:, 0] / self._counts

    def _solve(self) -> None:
        """Find the free energies at which the weights at each simulated coupling sum to 1."""
        # The mean energy is the slope of f, so the trapezoid rule gives a start.
        slopes = np.array([point.energy[0] for point in self.points]) - self._origin
        self._free_energies = np.cumsum(
            [0, *(np.diff(self.betas) * (slopes[1:] + slopes[:-1]) / 2)]
        )
        for _ in range(200):
            weights = self._compute_weights(self._energies, self.betas, self._free_energies)
            residuals = self._counts @ weights - 1
            if abs(residuals).max() < 1e-10:
                return
            if abs(residuals).max() > 0.1:  # This is too far from the solution for Newton's method.
                self._free_energies = self._compute_free_energies(self.betas)
            else:
                step = self._invert_jacobian(weights) @ residuals
                self._free_energies = self._free_energies - step / max(
                    abs(np.diff(step)).max(initial=0), 1
                )
        raise AnalysisError(
            f"the histograms of L = {self.points[0].L:g} cannot be joined; check that e is the "
            "energy per site and that --dim is right"
        )

    def _invert_jacobian(self, weights: np.ndarray) -> np.ndarray:
        """Invert the derivative of the weights' sums by the free energies.

        A constant that is added to all free energies changes nothing, so that direction is held.
        """
        overlap = (weights.T * self._counts) @ weights * self.samples
        return np.linalg.inv(np.eye(len(overlap)) - overlap + self.samples / self.samples.sum())

    def _compute_log_mixture(self, e: np.ndarray) -> np.ndarray:
        """Return the logarithm of the sum over the points of samples times exp(f - beta e)."""
        exponents = self._free_energies[:, None] - np.outer(self.betas, e)
        top = exponents.max(axis=0)
        return top + np.log(self.samples @ np.exp(exponents - top))

    def _compute_free_energies(self, betas: np.ndarray) -> np.ndarray:
        """Return the free energy at each coupling, which makes its weights sum to 1."""
        # This import adds a warning filter, so it waits until it is needed.
        from scipy.special import logsumexp

        exponents = -np.outer(betas, self._energies) - self._compute_log_mixture(self._energies)
        return -logsumexp(exponents, b=self._counts, axis=1)

    def _compute_weights(self, e: np.ndarray, betas: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the weight of each energy at each coupling, with shape (energies, couplings).

        ``free`` holds the free energies of the couplings. Over all samples, each column sums to 1.
        """
        exponents = np.column_stack([e, np.ones_like(e), self._compute_log_mixture(e)])
        return np.exp(exponents @ np.array([-betas, free, -np.ones_like(betas)]))
