"""This module finds errors, and the covariance between points, by a jackknife over samples.

Leaving out a sample moves every row in which it takes part, and no other. So the covariance is a
sum of products over samples, which is positive semi-definite however many of them are missing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchscale.series.jackknife import Bins, Evaluate, Spread, jackknife

_CHUNK = 2**12  # So many samples are multiplied at a time, which bounds the memory.


class BySample(NamedTuple):
    """A BySample holds some numbers for each sample of one point.

    Attributes:
        labels: The number of each sample's label, in ascending order.
        values: A row of numbers for each sample.
    """

    labels: np.ndarray
    values: np.ndarray


class SampleEstimate(NamedTuple):
    """A SampleEstimate holds some rows of the table, as averaged over disorder samples.

    Attributes:
        values: The value of each row.
        covariance: The covariance of the rows. It is 0 for a row that is constant or not finite.
        samples: The number of samples on which the covariance rests, as a median over the points.
    """

    values: np.ndarray
    covariance: np.ndarray
    samples: float

    def mark_defined(self) -> np.ndarray:
        """Return a mask of the rows that have an error."""
        return self.covariance.diagonal() > 0

    def select(self, rows: np.ndarray) -> "SampleEstimate":
        """Keep the rows that a mask picks, or put them in the order of some indices."""
        return SampleEstimate(self.values[rows], self.covariance[np.ix_(rows, rows)], self.samples)

    def compute_spread(self) -> Spread:
        """Return the covariance with its degrees of freedom."""
        return Spread(self.covariance, self.samples - 1)


def leave_each_out(values: np.ndarray, evaluate: Evaluate) -> tuple[np.ndarray, np.ndarray]:
    """Return the observables, and each sample's share of their errors.

    ``values`` holds each sample's terms, with shape (samples, terms). The shares have shape
    (samples, observables), and their squares add up to the variances. The shares of an observable
    that is constant or not finite are 0.
    """
    count = len(values)
    sums = np.column_stack([np.ones(count), values])[:, None]
    estimate = jackknife([[Bins(sums, np.ones(count))]], evaluate)
    with np.errstate(all="ignore"):
        ((influences,),) = estimate.influences
        shares = (influences - influences.mean(axis=0)) * np.sqrt(count / max(count - 1, 1))
        return estimate.values, np.where(estimate.mark_defined(), shares, 0)


def join_points(values: Sequence[np.ndarray], shares: Sequence[BySample]) -> SampleEstimate:
    """Join the observables of points that share their samples into one estimate.

    Its rows run over the observables, and within each observable over the points.
    """
    samples = float(np.median([len(point.labels) for point in shares]))
    by_point = SampleEstimate(np.concatenate(values), sum_products(shares), samples)
    by_observable = np.arange(len(by_point.values)).reshape(len(values), -1).T.ravel()
    return by_point.select(by_observable)


def sum_products(points: Sequence[BySample]) -> np.ndarray:
    """Return the matrix of products of all columns of all points, summed over the samples.

    A product of columns of two points is summed over the labels that both points have.
    """
    edges = np.cumsum([0, *(point.values.shape[1] for point in points)])
    columns = [slice(low, high) for low, high in zip(edges, edges[1:], strict=False)]
    labels, counts = np.unique(np.concatenate([p.labels for p in points]), return_counts=True)
    shared = labels[counts > 1]
    products = np.zeros((edges[-1], edges[-1]))
    for start in range(0, len(shared), _CHUNK):
        chunk = shared[start : start + _CHUNK]
        table = np.zeros((len(chunk), edges[-1]))
        for point, span in zip(points, columns, strict=True):
            rows = np.searchsorted(point.labels, chunk).clip(max=len(point.labels) - 1)
            is_there = point.labels[rows] == chunk
            table[is_there, span] = point.values[rows[is_there]]
        products += table.T @ table
    # The products within a point also include the samples that no other point has.
    for point, span in zip(points, columns, strict=True):
        products[span, span] = point.values.T @ point.values
    return products
