"""This module writes the notes on time series, and warns of runs that cannot be trusted.

It works from the diagnoses of the simulated points. ``disorder/sample_checks.py`` does the same job
for disorder samples.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from torchscale.errors import list_briefly
from torchscale.series.diagnosis import Diagnosis
from torchscale.series.quantities import Quantities
from torchscale.series.runs import Point, Run
from torchscale.warnings import ReplicasDisagreeWarning, ScalingWarning, ShortRunWarning

# A run should last so many tau. Even then its errors are uncertain by a quarter.
SHORTEST_RUN = 100
# This is the chance that a table of sound replicas gets a warning.
FALSE_ALARMS = 0.002


def describe_runs(diagnoses: Sequence[Diagnosis], t_name: str) -> list[str]:
    """Write a note on each run, with its length, its cut and its autocorrelation time."""
    notes = []
    for run, tau in _list_runs(diagnoses):
        place = _name_place(run, t_name)
        cut = f" after {run.cut:,} cut" if run.cut else ""
        time = "not defined" if np.isnan(tau) else f"= {tau:.3g}"
        notes.append(f"{run.source}: {place}, {len(run):,} samples{cut}, tau {time}")
    return notes


def check_runs(
    diagnoses: Sequence[Diagnosis], quantities: Quantities, t_name: str
) -> list[ScalingWarning]:
    """Warn of runs that are short or drift, and of replicas that disagree."""
    return [
        *_check_lengths(_list_runs(diagnoses)),
        *_check_replicas(diagnoses, quantities, t_name),
    ]


def _list_runs(diagnoses: Sequence[Diagnosis]) -> list[tuple[Run, float]]:
    """Return every run with its autocorrelation time."""
    return [pair for d in diagnoses for pair in zip(d.point.runs, d.run_taus, strict=True)]


def _check_lengths(runs: list[tuple[Run, float]]) -> Iterator[ScalingWarning]:
    """Warn of runs that are short for their tau, or that do not settle."""
    short = [(len(run) / tau, run.source) for run, tau in runs if len(run) < SHORTEST_RUN * tau]
    if short:
        shown = list_briefly(
            (f"{source} ({length:.0f} tau)" for length, source in sorted(short)), 3
        )
        yield ShortRunWarning(
            f"too short for the autocorrelation time: {shown}. Below {SHORTEST_RUN} tau, both tau "
            "and the errors tend to come out too small. Run longer."
        )
    if drifting := [run.source for run, _ in runs if run.drifts]:
        yield ShortRunWarning(
            f"still drifting after a third of the run: {list_briefly(drifting, 3)}. The second "
            "half was used, and may not be in equilibrium. Run longer, or set --discard."
        )


def _check_replicas(
    diagnoses: Sequence[Diagnosis], quantities: Quantities, t_name: str
) -> Iterator[ScalingWarning]:
    """Warn of points whose replicas scatter more than their errors allow."""
    # Multiplying each p-value by the number of tests is Bonferroni's correction.
    tests = sum(np.isfinite(diagnosis.agreement).sum() for diagnosis in diagnoses)
    places = []
    for diagnosis in diagnoses:
        if (diagnosis.agreement * tests < FALSE_ALARMS).any():
            worst = quantities.observables[int(np.nanargmin(diagnosis.agreement))]
            sources = list_briefly((run.source for run in diagnosis.point.runs), 3)
            places.append(f"{worst.name} at {_name_place(diagnosis.point, t_name)} ({sources})")
    if places:
        yield ReplicasDisagreeWarning(
            f"replicas differ by more than their errors allow: {list_briefly(places, 3)}. They "
            "were pooled, so the errors there may be too small. Look for a run that is stuck, or "
            "that had other settings. If each has its own disorder, write [x] for the average."
        )


def check_energy_histograms(
    diagnoses: Sequence[Diagnosis], quantities: Quantities, t_name: str
) -> Iterator[ScalingWarning]:
    """Warn if neighbouring points contradict d<e>/d(beta) = -V var(e), which reweighting needs."""
    places = [
        f"{_name_place(first.point, t_name)} and {second.point.T:g}"
        for first, second in pairwise(diagnoses)
        if first.point.L == second.point.L and _has_wrong_shift(first, second, quantities)
    ]
    if places:
        yield ReplicasDisagreeWarning(
            f"the mean energy does not move with {t_name} as its variance demands, at "
            f"{list_briefly(places, 2)}, so the reweighted values are wrong. Check --dim, "
            "--control, and that e is the energy per site, with its sign."
        )


def _has_wrong_shift(first: Diagnosis, second: Diagnosis, quantities: Quantities) -> bool:
    """Return whether the mean energy moves between two points otherwise than var(e) predicts.

    The prediction from either point's variance may be off by a factor of 3, and by 5 errors more.
    """
    means, widths = np.transpose([first.point.energy, second.point.energy])
    shift = means[1] - means[0]
    if abs(shift) > 4 * widths.sum():  # A peak of var(e) may lie between points so far apart.
        return False
    step = np.diff(quantities.convert_to_beta(np.array([first.point.T, second.point.T]))).item()
    expected = -quantities.count_sites(first.point.L) * step * np.outer(widths**2, [1 / 3, 3])
    inverse_counts = [1 / first.independent_samples, 1 / second.independent_samples]
    margin = 5 * np.sqrt(widths**2 @ inverse_counts)
    return not expected.min() - margin <= shift <= expected.max() + margin


def _name_place(point: Point | Run, t_name: str) -> str:
    return f"L = {point.L:g}, {t_name} = {point.T:.8g}" if t_name else f"L = {point.L:g}"
