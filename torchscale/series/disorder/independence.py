"""Two marks of disorder samples: each is independent of the next, and each has its own mean."""

from collections.abc import Sequence

import numpy as np

from torchscale.series.disorder.sample_values import Samples

# benchmarks/disorder.py measures how often clean runs pass these, and disordered ones fail them.
SIGNIFICANCE, LEAST_CORRELATION = 4.0, 0.1


def follow_each_other(points: Sequence[Samples]) -> bool:
    """Tell whether consecutive labels are correlated, as the stretches of one run are."""
    scores, error = _correlate([(own.values[:-1], own.values[1:]) for own in points])
    # Points may share their samples, so those of one size count as one piece of evidence.
    sizes = len({own.point.L for own in points})
    return _stands_out(scores, error * np.sqrt(max(len(points), 1) / max(sizes, 1)))


def differ_beyond_noise(points: Sequence[Samples]) -> bool:
    """Tell whether half of a sample's series foretells its other half, but not the next sample."""
    within, error = _correlate([(own.halves[0], own.halves[1]) for own in points])
    across, _ = _correlate([(own.halves[1, :-1], own.halves[0, 1:]) for own in points])
    return _stands_out(within - across.clip(min=0), error)


def _stands_out(scores: np.ndarray, error: float) -> bool:
    return bool(scores.max() > max(SIGNIFICANCE * error, LEAST_CORRELATION))


def _correlate(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, float]:
    """Pool Fisher's z of each term over pairs of arrays (samples, terms), and give its error."""
    scores, weights = [], []
    for first, second in pairs:
        both = np.isfinite(first + second).all(axis=1)
        if (count := np.count_nonzero(both)) > 3:
            a, b = (values[both] - values[both].mean(axis=0) for values in (first, second))
            with np.errstate(all="ignore"):
                correlation = (a * b).sum(axis=0) / np.sqrt((a**2).sum(axis=0) * (b**2).sum(axis=0))
            scores.append(np.arctanh(np.nan_to_num(correlation).clip(-0.999, 0.999)))
            weights.append(count - 3)
    if not scores:
        return np.zeros(1), np.inf
    return np.average(scores, axis=0, weights=weights), 1 / np.sqrt(sum(weights))
