"""What the runs say of themselves: their tau, whether they agree, and the warnings that follow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from torchscale.errors import listing
from torchscale.series.jackknife import (
    Bins,
    Evaluate,
    Jackknifed,
    covariance_of_sum,
    jackknife,
    window,
)
from torchscale.series.quantities import Quantities
from torchscale.series.runs import Point, Run
from torchscale.warnings import ReplicasDisagreeWarning, ScalingWarning, ShortRunWarning

SHORTEST_RUN = 100  # in tau; errors are then uncertain by a quarter
FALSE_ALARMS = 0.002  # the chance that a table of sound replicas is warned of


@dataclass(frozen=True)
class Diagnosis:
    """A point as it was simulated.

    Attributes:
        tau: For each observable, the integrated autocorrelation time in samples: the variance is
            2 tau times that of independent samples. NaN for one that is undefined or constant.
        run_taus: For each replica, that of its slowest observable.
        agreement: For each observable, the p-value of the scatter between replicas.
        slopes: The observables' derivatives by the means of the moments.
        means: Those means.
    """

    point: Point
    estimate: Jackknifed
    tau: np.ndarray
    run_taus: list[float]
    agreement: np.ndarray
    slopes: np.ndarray
    means: np.ndarray

    @property
    def independent(self) -> float:
        """The number of independent samples, for the slowest observable."""
        return len(self.point) / (2 * np.fmax.reduce(self.tau, initial=0.5))


def diagnose(point: Point, quantities: Quantities) -> Diagnosis:
    """Measure a point without reweighting."""
    bins = point.binned(quantities.moments)
    evaluate = quantities.at(point.L, np.array([point.T]))
    estimate = jackknife([bins], evaluate)
    means = np.concatenate([run.sums for run in bins]).sum(axis=0)[0, 1:] / len(point)
    tau, agreement = np.full((2, len(estimate.values)), np.nan)
    with np.errstate(all="ignore"):
        scatters = [_scatter(run, quantities.moments, means) for run in point.runs]
        slopes = _slopes(evaluate, means, np.sqrt(np.sum(scatters, axis=0).diagonal()) / len(point))
        naive = np.array([((slopes @ s) * slopes).sum(axis=1) for s in scatters]) / len(point) ** 2
        good = estimate.defined() & (naive.sum(axis=0) > 0)
        if not good.any():
            return Diagnosis(point, estimate, tau, [np.nan] * len(bins), agreement, slopes, means)
        defined = estimate.select(good)
        tau[good] = defined.spread().covariance.diagonal() / (2 * naive.sum(axis=0)[good])
        (chains,) = defined.influences
        own = [_centred(chain, run) for chain, run in zip(chains, bins, strict=True)]
        run_taus = [_slowest(chain, row[good]) for chain, row in zip(own, naive, strict=True)]
        if len(bins) > 1:
            agreement[good] = _agreement(chains, own, np.array([len(run) for run in point.runs]))
    return Diagnosis(point, estimate, tau, run_taus, agreement, slopes, means)


def _scatter(run: Run, moments: list[str], means: np.ndarray) -> np.ndarray:
    """The sum of products of single samples' deviations."""
    deviations = (rows[:, 1:] - means for _, rows in run.chunks(moments))
    return np.sum([part.T @ part for part in deviations], axis=0)


def _slopes(evaluate: Evaluate, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Derivatives of the observables by the means, shape (observables, moments)."""
    steps = np.maximum(1e-3 * errors, 1e-12 * abs(means) + 1e-300)
    above, below = (evaluate((means + sign * np.diag(steps))[:, None]) for sign in (1, -1))
    return (above - below).T / (2 * steps)


def _centred(chain: np.ndarray, run: Bins) -> np.ndarray:
    return chain - np.outer(run.counts / run.counts.sum(), chain.sum(axis=0))


def _slowest(chain: np.ndarray, naive: np.ndarray) -> float:
    if len(chain) < 2:
        return np.nan
    variances = covariance_of_sum([chain], window([chain])).covariance.diagonal()
    return float(np.fmax.reduce(variances / (2 * naive)))


def _agreement(chains: list[np.ndarray], own: list[np.ndarray], lengths: np.ndarray) -> np.ndarray:
    """An analysis of variance: the scatter between replicas, against the error within them."""
    from scipy.special import fdtrc  # here, since its import adds a warning filter

    within = covariance_of_sum(own, window(own), means=len(own))
    offsets = np.array([chain.sum(axis=0) for chain in chains])
    between = (lengths.sum() / lengths) @ offsets**2 / (len(chains) - 1)
    return fdtrc(len(chains) - 1, within.freedom, between / within.covariance.diagonal())


def findings(
    diagnoses: Sequence[Diagnosis], quantities: Quantities, t_name: str
) -> tuple[list[str], list[ScalingWarning]]:
    """A note on each run, and warnings of those that are short, drift or disagree."""
    runs = [pair for d in diagnoses for pair in zip(d.point.runs, d.run_taus, strict=True)]
    notes = []
    for run, tau in runs:
        cut = f" after {run.cut:,} cut" if run.cut else ""
        time = "not defined" if np.isnan(tau) else f"= {tau:.3g}"
        notes.append(f"{run.source}: {_place(run, t_name)}, {len(run):,} samples{cut}, tau {time}")
    return notes, [*_short_runs(runs), *_disagreements(diagnoses, quantities, t_name)]


def _short_runs(runs: list[tuple[Run, float]]) -> Iterator[ScalingWarning]:
    """Warnings of runs that are short for their tau, or that do not settle."""
    short = [(len(run) / tau, run.source) for run, tau in runs if len(run) < SHORTEST_RUN * tau]
    if short:
        shown = listing((f"{source} ({length:.0f} tau)" for length, source in sorted(short)), 3)
        yield ShortRunWarning(
            f"too short for the autocorrelation time: {shown}. Below {SHORTEST_RUN} tau, both tau "
            "and the errors tend to come out too small. Run longer."
        )
    if drifting := [run.source for run, _ in runs if run.drifts]:
        yield ShortRunWarning(
            f"still drifting after a third of the run: {listing(drifting, 3)}. The second half "
            "was used, and may not be in equilibrium. Run longer, or set --discard."
        )


def _disagreements(
    diagnoses: Sequence[Diagnosis], quantities: Quantities, t_name: str
) -> Iterator[ScalingWarning]:
    """A warning of points whose replicas scatter more than their errors allow."""
    tests = sum(np.isfinite(diagnosis.agreement).sum() for diagnosis in diagnoses)
    names = [observable.name for observable in quantities.observables]
    places = [
        f"{names[int(np.nanargmin(d.agreement))]} at {_place(d.point, t_name)} "
        f"({listing((run.source for run in d.point.runs), 3)})"
        for d in diagnoses
        if (d.agreement * tests < FALSE_ALARMS).any()
    ]
    if places:
        yield ReplicasDisagreeWarning(
            f"replicas differ by more than their errors allow: {listing(places, 3)}. They were "
            "pooled, so the errors there may be too small. Look for a run that is stuck, or "
            "that had other settings. If each has its own disorder, write [x] for the average."
        )


def mismatched_histograms(
    diagnoses: Sequence[Diagnosis], quantities: Quantities, t_name: str
) -> Iterator[ScalingWarning]:
    """Reweighting rests on d<e>/d(beta) = -V var(e); neighbouring points show whether it holds."""
    places = []
    for pair in (pair for pair in pairwise(diagnoses) if pair[0].point.L == pair[1].point.L):
        points = [diagnosis.point for diagnosis in pair]
        means, widths = np.transpose([point.energy for point in points])
        if abs(means[1] - means[0]) > 4 * widths.sum():  # a peak of var(e) may lie between them
            continue
        step = np.diff(quantities.beta(np.array([point.T for point in points]))).item()
        expected = -quantities.sites(points[0].L) * step * np.outer(widths**2, [1 / 3, 3])
        margin = 5 * np.sqrt(widths**2 @ [1 / diagnosis.independent for diagnosis in pair])
        if not expected.min() - margin <= means[1] - means[0] <= expected.max() + margin:
            places.append(f"{_place(points[0], t_name)} and {points[1].T:g}")
    if places:
        yield ReplicasDisagreeWarning(
            f"the mean energy does not move with {t_name} as its variance demands, at "
            f"{listing(places, 2)}, so the reweighted values are wrong. Check --dim, --control, "
            "and that e is the energy per site, with its sign."
        )


def _place(point: Point | Run, t_name: str) -> str:
    return f"L = {point.L:g}, {t_name} = {point.T:.8g}" if t_name else f"L = {point.L:g}"
