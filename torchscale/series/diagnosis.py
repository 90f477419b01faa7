"""This module measures a simulated point, with its autocorrelation and its replicas' scatter.

An autocorrelation time tau is half the ratio of the true variance of an estimate to its naive
variance, which is what it would have if the samples were independent.
"""

from dataclasses import dataclass

import numpy as np

from torchscale.series.jackknife import (
    Bins,
    Evaluate,
    Jackknifed,
    choose_window,
    estimate_covariance_of_sum,
    jackknife,
)
from torchscale.series.quantities import Quantities
from torchscale.series.runs import Point, Run


@dataclass(frozen=True)
class Diagnosis:
    """A Diagnosis holds what was measured at one point, as it was simulated.

    Attributes:
        point: The runs.
        estimate: The value of each observable, with what each bin adds to it.
        tau: For each observable, the integrated autocorrelation time in samples: the variance is 2
            tau times that of independent samples. It is NaN for one that is undefined or constant.
        run_taus: For each replica, the autocorrelation time of its slowest observable.
        agreement: For each observable, the p-value of the scatter between replicas. It is NaN if
            there is only one replica.
        slopes: The derivatives of the observables by the means, of shape (observables, moments).
        means: The mean of each moment.
    """

    point: Point
    estimate: Jackknifed
    tau: np.ndarray
    run_taus: list[float]
    agreement: np.ndarray
    slopes: np.ndarray
    means: np.ndarray

    @property
    def independent_samples(self) -> float:
        """Return the number of independent samples, for the slowest observable."""
        return len(self.point) / (2 * np.fmax.reduce(self.tau, initial=0.5))


def diagnose(point: Point, quantities: Quantities) -> Diagnosis:
    """Measure the observables at a point without reweighting, and diagnose its runs."""
    bins = point.sum_in_bins(quantities.moments)
    evaluate = quantities.at(point.L, np.array([point.T]))
    estimate = jackknife([bins], evaluate)
    means = np.concatenate([run.sums for run in bins]).sum(axis=0)[0, 1:] / len(point)
    tau = np.full(len(estimate.values), np.nan)
    agreement = np.full(len(estimate.values), np.nan)
    with np.errstate(all="ignore"):
        scatters = [_sum_deviation_products(run, quantities.moments, means) for run in point.runs]
        errors_of_means = np.sqrt(np.sum(scatters, axis=0).diagonal()) / len(point)
        slopes = _differentiate(evaluate, means, errors_of_means)
        # This is each run's share of the naive variance, of shape (runs, observables).
        naive = np.array([((slopes @ s) * slopes).sum(axis=1) for s in scatters]) / len(point) ** 2
        good = estimate.mark_defined() & (naive.sum(axis=0) > 0)
        if not good.any():
            return Diagnosis(point, estimate, tau, [np.nan] * len(bins), agreement, slopes, means)

        defined = estimate.select(good)
        variances = defined.compute_spread().covariance.diagonal()
        tau[good] = variances / (2 * naive.sum(axis=0)[good])
        (chains,) = defined.influences
        centred = [_centre_chain(chain, run) for chain, run in zip(chains, bins, strict=True)]
        run_taus = [
            _find_slowest_tau(chain, row[good]) for chain, row in zip(centred, naive, strict=True)
        ]
        if len(bins) > 1:
            lengths = np.array([len(run) for run in point.runs])
            agreement[good] = _compare_replicas(chains, centred, lengths)
    return Diagnosis(point, estimate, tau, run_taus, agreement, slopes, means)


def _sum_deviation_products(run: Run, moments: list[str], means: np.ndarray) -> np.ndarray:
    """Sum the products of the samples' deviations from the means, with shape (moments, moments)."""
    deviations = (rows[:, 1:] - means for _, rows in run.evaluate_in_chunks(moments))
    return np.sum([part.T @ part for part in deviations], axis=0)


def _differentiate(evaluate: Evaluate, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the derivatives of the observables by the means, of shape (observables, moments).

    They are central differences, with steps far below the ``errors`` of the means.
    """
    steps = np.maximum(1e-3 * errors, 1e-12 * abs(means) + 1e-300)
    above, below = (evaluate((means + sign * np.diag(steps))[:, None]) for sign in (1, -1))
    return (above - below).T / (2 * steps)


def _centre_chain(chain: np.ndarray, run: Bins) -> np.ndarray:
    """Refer a replica's chain to its own mean, in place of the mean of all replicas."""
    return chain - np.outer(run.counts / run.counts.sum(), chain.sum(axis=0))


def _find_slowest_tau(chain: np.ndarray, naive: np.ndarray) -> float:
    """Return the longest tau of one replica, from its centred chain and its naive variances."""
    if len(chain) < 2:
        return np.nan
    variances = estimate_covariance_of_sum([chain], choose_window([chain])).covariance.diagonal()
    return float(np.fmax.reduce(variances / (2 * naive)))


def _compare_replicas(
    chains: list[np.ndarray], centred: list[np.ndarray], lengths: np.ndarray
) -> np.ndarray:
    """Return, for each observable, the p-value of the replicas' agreement.

    This is an analysis of variance, which holds the scatter between the replicas against the error
    within them.
    """
    # This import adds a warning filter, so it waits until it is needed.
    from scipy.special import fdtrc

    within = estimate_covariance_of_sum(centred, choose_window(centred), means=len(centred))
    offsets = np.array([chain.sum(axis=0) for chain in chains])
    between = (lengths.sum() / lengths) @ offsets**2 / (len(chains) - 1)
    return fdtrc(len(chains) - 1, within.freedom, between / within.covariance.diagonal())
