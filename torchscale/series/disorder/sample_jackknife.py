"""The jackknife over samples: the errors at each point, and the covariance between points.

Leaving out a sample moves every row in which it takes part, and no other. So the covariance is a
sum of products over samples, which is positive semi-definite however many of them are missing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchscale.series.jackknife import Bins, Evaluate, Spread, jackknife

_CHUNK = 2**12  # samples at a time, which bounds the memory


class BySample(NamedTuple):
    """Numbers for each sample of one point: ascending ``labels``, and a row of ``values`` each."""

    labels: np.ndarray
    values: np.ndarray


class SampleEstimate(NamedTuple):
    """Some rows and their covariance, which rests on so many samples. Undefined rows have 0."""

    values: np.ndarray
    covariance: np.ndarray
    samples: float

    def defined(self) -> np.ndarray:
        """Tell which rows have an error."""
        return self.covariance.diagonal() > 0

    def select(self, rows: np.ndarray) -> "SampleEstimate":
        """Keep the rows that a mask picks, or put them in the order of some indices."""
        return SampleEstimate(self.values[rows], self.covariance[np.ix_(rows, rows)], self.samples)

    def spread(self) -> Spread:
        """Give the covariance with its degrees of freedom."""
        return Spread(self.covariance, self.samples - 1)


def leave_each_out(values: np.ndarray, evaluate: Evaluate) -> tuple[np.ndarray, np.ndarray]:
    """Compute the observables from each sample's terms, and each sample's share of their error.

    The squares of the shares, (samples, observables), add up to the variances. Those of an
    observable that is constant or not finite are 0.
    """
    count = len(values)
    sums = np.column_stack([np.ones(count), values])[:, None]
    estimate = jackknife([[Bins(sums, np.ones(count))]], evaluate)
    with np.errstate(all="ignore"):
        ((influences,),) = estimate.influences
        shares = (influences - influences.mean(axis=0)) * np.sqrt(count / max(count - 1, 1))
        return estimate.values, np.where(estimate.defined(), shares, 0)


def join_points(values: Sequence[np.ndarray], shares: Sequence[BySample]) -> SampleEstimate:
    """Join points that share their samples. Rows run over observables, and in each over points."""
    samples = float(np.median([len(own.labels) for own in shares]))
    estimate = SampleEstimate(np.concatenate(values), sum_products(shares), samples)
    return estimate.select(np.arange(len(estimate.values)).reshape(len(values), -1).T.ravel())


def sum_products(points: Sequence[BySample]) -> np.ndarray:
    """Sum the products of all columns of all points, over the labels that both points have."""
    edges = np.cumsum([0, *(point.values.shape[1] for point in points)])
    columns = [slice(low, high) for low, high in zip(edges, edges[1:], strict=False)]
    labels, counts = np.unique(np.concatenate([p.labels for p in points]), return_counts=True)
    shared, products = labels[counts > 1], np.zeros((edges[-1], edges[-1]))
    for start in range(0, len(shared), _CHUNK):
        chunk = shared[start : start + _CHUNK]
        table = np.zeros((len(chunk), edges[-1]))
        for point, own in zip(points, columns, strict=True):
            rows = np.searchsorted(point.labels, chunk).clip(max=len(point.labels) - 1)
            is_there = point.labels[rows] == chunk
            table[is_there, own] = point.values[rows[is_there]]
        products += table.T @ table
    for point, own in zip(points, columns, strict=True):
        products[own, own] = point.values.T @ point.values
    return products
