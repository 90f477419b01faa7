"""This module estimates observables and their covariance from sums in bins.

It uses a jackknife, and then the Gamma-method. Leaving out each bin of a run in turn gives a chain,
which is an array (bins, quantities) of what the bins add to the estimate. The autocovariances of
the chains are pooled over replicas, and summed under a Parzen window. One window serves all
quantities, so their covariance is positive semi-definite and keeps linear relations.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# The window's half-width, in units of the lag at which the correlation sinks into its noise.
# On autoregressive series, errors then fall 1% short (benchmarks/series_errors.py).
WINDOW_FACTOR = 6
ROUNDING = 1e-12  # A quantity with a smaller relative error is a constant.
# Such a function maps means of shape (n, temperatures, moments) to observables of shape (n, rows).
# The first axis runs over the jackknife's resamples.
Evaluate = Callable[[np.ndarray], np.ndarray]


class Spread(NamedTuple):
    """A Spread holds an estimate of a covariance matrix, and its degrees of freedom."""

    covariance: np.ndarray
    freedom: float


def estimate_covariance_of_sum(chains: Sequence[np.ndarray], width: int, means: int = 1) -> Spread:
    """Estimate the covariance of the sum over all bins of some independent chains.

    ``width`` is the half-width of the window, in bins. ``means`` is the number of means that were
    subtracted from the chains: one for all of them together, or one for each.
    """
    quantities = chains[0].shape[1]
    covariance: np.ndarray = np.zeros((quantities, quantities))
    bins = sum(map(len, chains))
    lost = 0.0  # This is the share of the covariance that went with the subtracted means.
    noise = 0.0  # This is one over the degrees of freedom, before those of the means are taken.
    for chain in chains:
        # Convolving the chain with the window, by FFT, sums the autocovariances under it.
        lags = np.arange(1 - len(chain), len(chain))
        weights = _evaluate_parzen(abs(lags) / width)
        length = _pad_length(len(chain) + min(width, len(chain)))
        kernel = np.bincount(lags % length, weights, length)
        spectrum = np.fft.rfft(chain, length, axis=0) * np.fft.rfft(kernel).real[:, None]
        covariance += chain.T @ np.fft.irfft(spectrum, length, axis=0)[: len(chain)]

        pairs = len(chain) - abs(lags)
        bins_in_mean = bins if means == 1 else len(chain)
        lost += weights @ pairs * (1 / bins_in_mean) / bins
        noise += weights**2 @ pairs / bins**2
    # Subtracting the mean lowers every autocovariance by the variance of that mean.
    return Spread((covariance + covariance.T) / (2 * (1 - lost)), max(1 / noise - means, 1.0))


def choose_window(chains: Sequence[np.ndarray]) -> int:
    """Choose a half-width that holds the slowest quantity's correlation, weak tails included.

    As in Politis's rule, it is a multiple of the first lag at which the correlation is within
    two standard errors of zero and stays there, here for one more lag. The bound grows with the
    number of quantities, or the noise of one of them would set the window.
    """
    longest = max(map(len, chains))
    products = np.zeros((longest + 2, chains[0].shape[1]))
    for chain in chains:
        length = _pad_length(2 * len(chain))
        power = abs(np.fft.rfft(chain, length, axis=0)) ** 2
        products[: len(chain)] += np.fft.irfft(power, length, axis=0)[: len(chain)]
    rho = products / np.where(products[0] > 0, products[0], 1)
    # This is Bartlett's variance of the correlation at one lag, if it vanished from that lag on.
    variance = (2 * np.cumsum(rho**2, axis=0) - rho[0])[:-2] / sum(map(len, chains))
    faded = np.maximum(rho[1:-1] ** 2, rho[2:] ** 2) <= (4 + np.log(rho.shape[1])) * variance
    return round(WINDOW_FACTOR * (faded.argmax(axis=0).max() + 0.5))


def _evaluate_parzen(x: np.ndarray) -> np.ndarray:
    """Evaluate the Parzen window, which falls smoothly from 1 at x = 0 to 0 at x = 1."""
    return np.where(x < 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


def _pad_length(length: int) -> int:
    """Return the smallest power of two above a length, which suits an FFT."""
    return 1 << length.bit_length()


class Bins(NamedTuple):
    """Bins hold the sums of one run in consecutive bins.

    Attributes:
        sums: The sum of the weights, followed by those of the weighted moments. The shape is (bins,
            temperatures, 1 + moments).
        counts: The number of samples in each bin.
    """

    sums: np.ndarray
    counts: np.ndarray


class Jackknifed(NamedTuple):
    """A Jackknifed estimate holds the values of some rows, and what each bin adds to them.

    Attributes:
        values: The value of each row, which is one observable at one T.
        influences: For each simulated point and each of its replicas, a chain of shape (bins,
            rows).
    """

    values: np.ndarray
    influences: list[list[np.ndarray]]

    def select(self, rows: np.ndarray) -> "Jackknifed":
        """Keep the rows that a mask or some indices pick."""
        influences = [[chain[:, rows] for chain in point] for point in self.influences]
        return Jackknifed(self.values[rows], influences)

    def mark_defined(self) -> np.ndarray:
        """Return a mask of the rows that vary, and are finite with and without each bin."""
        squares = sum((chain**2).sum(axis=0) for point in self.influences for chain in point)
        return np.isfinite(squares) & (squares > (ROUNDING * self.values) ** 2)

    def compute_spread(self) -> Spread:
        """Compute the covariance of the rows, allowing for the correlation between bins.

        The simulated points are independent, so their covariances add up.
        """
        parts = [
            estimate_covariance_of_sum(point, choose_window(point)) for point in self.influences
        ]
        # A row may rest on any one point, so the least certain of them counts.
        return Spread(np.sum([p.covariance for p in parts], axis=0), min(p.freedom for p in parts))


def jackknife(points: Sequence[Sequence[Bins]], evaluate: Evaluate) -> Jackknifed:
    """Estimate observables from the binned replicas of some points, leaving out each bin in turn.

    When a bin is left out, the other bins of its point are scaled up, so each point keeps its
    weight.
    """
    totals = [np.sum([run.sums.sum(axis=0) for run in point], axis=0) for point in points]
    whole = np.sum(totals, axis=0)

    def compute_observables(sums: np.ndarray) -> np.ndarray:
        return evaluate(sums[..., 1:] / sums[..., :1])

    def compute_influence(run: Bins, total: np.ndarray, samples: int) -> np.ndarray:
        share = (run.counts / samples)[:, None, None]
        left_out = compute_observables(whole - (run.sums - share * total) / (1 - share))
        return (values - left_out) * (1 - share[:, 0])

    with np.errstate(all="ignore"):  # The caller asks which rows are defined.
        values = compute_observables(whole[None])[0]
        samples = [sum(run.counts.sum() for run in point) for point in points]
        influences = [
            [compute_influence(run, total, count) for run in point]
            for point, total, count in zip(points, totals, samples, strict=True)
        ]
    return Jackknifed(values, influences)
