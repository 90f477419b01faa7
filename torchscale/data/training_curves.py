"""This module prepares tables of training runs, in which A is a loss and T a length of training.

It thins long tables, and it finds the early steps of each run, before scaling sets in.
"""

import numpy as np
import torch
from torch import Tensor

from torchscale.data.binning import replace_rows
from torchscale.data.ordering import MeasuredCurve, split_into_curves
from torchscale.data.rows import number_rows
from torchscale.data.scaling_data import ScalingData

# The time of a fit grows as the cube of its rows, and the points of one curve say much the same.
_MOST_ROWS, _THINNED_ROWS = 250, 150
_FEWEST_IN_A_CURVE = 4
# Points within this distance in log T are averaged, which bends a power law by under 0.1%.
_NEIGHBOURS = 0.1

# Slopes are taken along chords of this length in log T. Shorter ones would be noisy.
_CHORD = 0.7
# A curve begins with a plateau if its first slope is at most this share of its steepest, and if
# log A falls by at least _LEAST_DROP along the steepest chord.
_FLAT_START = 0.5
_LEAST_DROP = 0.05
# The drop must begin within this share of a curve's points. A later one comes from the schedule
# of the learning rate.
_LATEST_DROP = 0.6


def thin_training_curves(data: ScalingData) -> ScalingData:
    """Keep a few points of each curve in a long table, each the mean of its near neighbours.

    They lie evenly in log T. Rows that repeat an L and T are other seeds, and stay apart.
    """
    if data.blocks is not None or data.part.bincount().max() <= _MOST_ROWS:
        return data
    curves = split_into_curves(data)
    tables = [
        _thin_part([curve for curve in curves if curve.part == part])
        for part in range(len(data.parts))
    ]
    rows = np.vstack(tables)
    note = (
        f"Thinned the {len(data)} rows to {len(rows)} that cover the same range. Each is the mean "
        f"of the rows of its run within {_NEIGHBOURS:.0%} of its {data.provenance.names[1]}."
    )
    return replace_rows(data, rows, note)


def _thin_part(curves: list[MeasuredCurve]) -> np.ndarray:
    """Return the rows (part, L, T, A, dA) that stand for the curves of one observable."""
    runs = [run for curve in curves for run in _split_into_seeds(curve)]
    lengths = np.array([len(run.T) for run in runs])
    most_points = _FEWEST_IN_A_CURVE
    while most_points < lengths.max() and lengths.clip(max=most_points + 1).sum() <= _THINNED_ROWS:
        most_points += 1
    rows = np.vstack([_thin_run(run, most_points) for run in runs])
    if len(rows) <= _MOST_ROWS:
        return rows
    # There are very many runs, so some are picked, evenly by their compute.
    by_compute = np.argsort(rows[:, 1] * rows[:, 2], kind="stable")
    picked = np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int)
    return rows[np.sort(by_compute[picked])]


def _split_into_seeds(curve: MeasuredCurve) -> list[MeasuredCurve]:
    """Split a curve into runs: the first row at each T is one run, the second another, etc."""
    order = np.lexsort((curve.rows, curve.T))
    T = curve.T[order]
    seeds = np.arange(len(T)) - np.searchsorted(T, T)
    picks = (order[seeds == seed] for seed in range(seeds.max() + 1))
    return [
        MeasuredCurve(
            curve.part, curve.L, curve.rows[pick], curve.T[pick], curve.A[pick], curve.dA[pick]
        )
        for pick in picks
    ]


def _thin_run(run: MeasuredCurve, most: int) -> np.ndarray:
    """Return at most ``most`` rows (part, L, T, A, dA) for one run, evenly spaced in log T."""
    log_T = np.log(run.T)
    centres = log_T
    if len(log_T) > most:
        targets = np.linspace(log_T[0], log_T[-1], most)
        centres = log_T[np.unique(abs(log_T - targets[:, None]).argmin(1))]
    nearest = abs(log_T[:, None] - centres).argmin(1)
    rows = []
    for index, centre in enumerate(centres):
        is_near = (nearest == index) & (abs(log_T - centre) <= _NEIGHBOURS)
        T = run.T[is_near][0] if is_near.sum() == 1 else np.exp(log_T[is_near].mean())
        # The errors of one run are correlated, so their mean is no smaller than they are.
        rows.append((run.part, run.L, T, run.A[is_near].mean(), run.dA[is_near].mean()))
    return np.array(rows)


def mark_late_steps(data: ScalingData) -> Tensor:
    """Mark every row but those of a curve's first plateau, and of its fall from there.

    A loss that scales flattens steadily on logarithmic axes. A curve that first steepens is
    therefore cut at the middle of its steepest stretch.
    """
    keep = np.ones(len(data), dtype=bool)
    for curve in split_into_curves(data):
        keep[curve.rows] = _find_first_scaling_T(curve) <= curve.T
    return torch.from_numpy(keep).to(data.device)


def _find_first_scaling_T(curve: MeasuredCurve) -> float:
    """Return the middle of a curve's steepest chord, or its first T if it has no plateau."""
    point = number_rows(curve.T)
    T = np.unique(curve.T)
    log_A = np.bincount(point, np.log(curve.A)) / np.bincount(point)  # averaged over the seeds
    ends = np.searchsorted(T, T * np.exp(_CHORD))
    starts = np.flatnonzero(ends[: int(_LATEST_DROP * len(T))] < len(T))
    if len(starts) < 2:
        return T[0]
    drops = log_A[starts] - log_A[ends[starts]]
    slopes = drops / np.log(T[ends[starts]] / T[starts])
    steepest = slopes.argmax()
    if drops[steepest] < _LEAST_DROP or slopes[0] > _FLAT_START * slopes[steepest]:
        return T[0]
    return float(np.sqrt(T[steepest] * T[ends[steepest]]))
