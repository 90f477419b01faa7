"""This module finds how much of the start of a time series is not yet in equilibrium."""

from collections.abc import Iterable

import numpy as np

from torchscale.series.jackknife import choose_window, estimate_covariance_of_sum

# A series is split into about so many batches, so a cut is a multiple of half a percent of it.
BATCHES = 200
# The start of a series is a transient if its mean lies so many sd from that of the rest.
SIGNIFICANCE = 4.0
# A cut will do if it leaves at most this multiple of the smallest variance. One batch that lies
# three sigma out changes the variance as much.
NEAR_ENOUGH = 1.05


def find_transient(series: Iterable[np.ndarray]) -> tuple[int, bool]:
    """Return how many samples to cut from some series of one run, and whether they still drift.

    White's marginal standard error rule finds the cut that leaves the smallest naive error. It
    also cuts noise, so what it removes must stand out against the rest. And it stops where the
    transient sinks into the noise, not where it ends, so the cut is doubled, up to half the run.
    The slowest series sets the cut. It drifts if its transient lasts more than a third of the run.
    """
    cut = length = 0
    for values in series:
        length = len(values)
        batch = max(length // BATCHES, 1)
        batches = values[: length // batch * batch].reshape(-1, batch)
        centre = batches[len(batches) // 2 :].mean()
        means = batches.mean(axis=1) - centre
        squares = np.array([np.mean(np.square(row - centre)) for row in batches])
        by_means = _count_transient_batches(means, len(batches) // 2)
        # Squares show a brief start far from equilibrium, which would spoil a variance. Later on,
        # their heavy tails would pass for a drift.
        by_squares = _count_transient_batches(squares, len(batches) // 20)
        cut = max(cut, batch * max(by_means, by_squares))
    return min(2 * cut, length // 2), 3 * cut > length


def _count_transient_batches(means: np.ndarray, most: int) -> int:
    """Count the leading batches, up to ``most``, whose means are not those of equilibrium."""
    cut = _apply_whites_rule(means, most)
    if cut == 0:
        return 0
    rest = means[min(2 * cut, len(means) // 2) :]
    # A straight line is taken out of the rest, since a drift that goes on must not count as noise.
    steps = np.arange(len(rest))
    noise = rest - np.polynomial.Polynomial.fit(steps, rest, 1)(steps)
    chains = [noise[:, None]]
    # The mean of n batches has this variance divided by n, if n is large.
    long_run = estimate_covariance_of_sum(chains, choose_window(chains)).covariance.item() / len(
        rest
    )
    # Keep the longest cut, up to White's, for which the mean of what it removes stands out.
    cuts = np.arange(1, cut + 1)
    offsets = np.cumsum(means[:cut]) / cuts - rest.mean()
    variances = np.minimum(long_run / cuts, noise.var()) + long_run / len(rest)
    return int(cuts[offsets**2 > SIGNIFICANCE**2 * variances].max(initial=0))


def _apply_whites_rule(means: np.ndarray, most: int) -> int:
    """Return the shortest cut, up to ``most``, that leaves about the smallest naive variance."""
    left = np.arange(len(means), 0, -1)
    shifted = means - means[-1]
    # Entry i of these is a sum over the batches from i to the end.
    sums = np.cumsum(shifted[::-1])[::-1]
    squares = np.cumsum((shifted**2)[::-1])[::-1]
    variances = ((squares - sums**2 / left) / left**2)[: most + 1]
    return int((variances <= NEAR_ENOUGH * variances.min()).argmax())
