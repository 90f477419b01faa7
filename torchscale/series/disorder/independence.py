"""This module tests for two marks of disorder samples.

Each sample is independent of the next, and each has a mean of its own. The stretches of one run
lack the first mark, and independent runs of a clean system lack the second.
"""

from collections.abc import Sequence

import numpy as np

from torchscale.series.disorder.sample_values import Samples

# A correlation counts if it exceeds both so many standard errors, and this least value.
# benchmarks/disorder.py measures how often clean runs pass these, and disordered ones fail them.
SIGNIFICANCE, LEAST_CORRELATION = 4.0, 0.1


def are_serially_correlated(points: Sequence[Samples]) -> bool:
    """Return whether consecutive samples are correlated, as the stretches of one run are."""
    scores, error = _correlate([(samples.values[:-1], samples.values[1:]) for samples in points])
    # Points may share their samples, so those of one size count as one piece of evidence.
    sizes = len({samples.point.L for samples in points})
    return _stands_out(scores, error * np.sqrt(max(len(points), 1) / max(sizes, 1)))


def differ_beyond_noise(points: Sequence[Samples]) -> bool:
    """Return whether the halves of a sample's series are more alike than neighbouring samples."""
    within, error = _correlate([(samples.halves[0], samples.halves[1]) for samples in points])
    across, _ = _correlate([(samples.halves[1, :-1], samples.halves[0, 1:]) for samples in points])
    return _stands_out(within - across.clip(min=0), error)


def _stands_out(scores: np.ndarray, error: float) -> bool:
    """Return whether the highest of some correlations is both significant and not tiny."""
    return bool(scores.max() > max(SIGNIFICANCE * error, LEAST_CORRELATION))


def _correlate(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, float]:
    """Return each term's correlation within some pairs of arrays (samples, terms), and its error.

    The correlations are given as Fisher's z, and are pooled over the pairs.
    """
    scores, weights = [], []
    for first, second in pairs:
        both = np.isfinite(first + second).all(axis=1)
        count = np.count_nonzero(both)
        if count > 3:  # The variance of Fisher's z is 1 / (count - 3).
            a, b = (values[both] - values[both].mean(axis=0) for values in (first, second))
            with np.errstate(all="ignore"):
                correlation = (a * b).sum(axis=0) / np.sqrt((a**2).sum(axis=0) * (b**2).sum(axis=0))
            scores.append(np.arctanh(np.nan_to_num(correlation).clip(-0.999, 0.999)))
            weights.append(count - 3)
    if not scores:
        return np.zeros(1), np.inf
    return np.average(scores, axis=0, weights=weights), 1 / np.sqrt(sum(weights))
