"""Averaging neighbouring points of each curve, in even or in logarithmic bins."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance
from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData

_STEP = 1.25  # the ratio of the ends of a bin, which bends a power law by well under 1%
_MOST_ROWS = 80  # of a curve that is left as it is


def bin_evenly(data: ScalingData, most_rows: int, bins: int) -> tuple[ScalingData, Tensor]:
    """Average a table of more than ``most_rows`` in about ``bins``, and give each row's bin.

    Both numbers are for each system. The bins are narrow against any lengthscale that the data
    resolve. A size must have only one h.
    """
    counts = data.system.bincount().cpu().numpy()
    if counts.max() <= most_rows:
        return data, torch.arange(len(data), device=data.device)
    L, T, A, dA, part = (c.cpu().numpy() for c in (data.L, data.T, data.A, data.dA, data.part))
    index, count = np.empty(len(data), dtype=np.int64), 0
    widest = np.where(counts > most_rows, -(-counts // bins), 1)[data.system.cpu().numpy()]
    for curve in split_into_curves(data):
        # A sparsely sampled size keeps its points, since wide bins would flatten its curve.
        width = np.clip(len(curve.rows) // 60, 1, widest[curve.rows[0]])
        index[curve.rows] = count + np.arange(len(curve.rows)) // width
        count = index[curve.rows[-1]] + 1

    weights = dA**-2.0 if (dA > 0).all() else np.ones_like(dA)
    weights = weights / np.bincount(index, weights)[index]
    first = np.unique(index, return_index=True)[1]
    errors = np.sqrt(np.bincount(index, (weights * dA) ** 2))
    covariance = None if data.blocks is None else _of_means(data.blocks, index, weights)
    means = ScalingData(
        L[first],
        np.bincount(index, weights * T),
        torch.from_numpy(np.bincount(index, weights * A)).to(data.device),
        errors if data.has_errors and covariance is None else None,
        h=data.get_h(first),
        covariance=covariance,
        **data.label_parts(part[first]),
    )
    return means, torch.from_numpy(index).to(data.device)


def _of_means(blocks: BlockCovariance, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The covariance of the bins."""
    count = index.max() + 1
    total = np.zeros(count * count)
    for group in blocks.groups:
        rows, matrices = (part.cpu().numpy() for part in group)
        cells = index[rows][:, :, None] * count + index[rows][:, None, :]
        entries = weights[rows][:, :, None] * matrices * weights[rows][:, None, :]
        total += np.bincount(cells.ravel(), entries.ravel(), count * count)
    return total.reshape(count, count)


def bin_logarithmically(data: ScalingData, counted: bool) -> ScalingData:
    """Average long curves in bins of log T, since their many late rows would outweigh the rest.

    ``counted`` says whether A comes from counts of events, as against one series in time.
    """
    curves = []
    for number, size, _, T, A, dA in split_into_curves(data):
        curve = np.array([T, A, dA])
        curve = _means(curve, counted) if len(np.unique(T)) > _MOST_ROWS else curve
        curves += [(number, size, *row) for row in curve.T]
    if len(curves) == len(data):
        return data
    errors = "independent" if counted else "fully correlated within a bin, as those of one run are"
    note = (
        f"Averaged the {len(data)} rows in {len(curves)} logarithmic bins of "
        f"{data.provenance.names[1]}, taking the errors to be {errors}."
    )
    return replace_rows(data, np.array(curves), note)


def replace_rows(data: ScalingData, rows: np.ndarray, note: str) -> ScalingData:
    """Make a table like another from the rows (part, L, T, A, dA), with a note that says why."""
    (index, L, T, A, dA), origin = rows.T, data.provenance
    return ScalingData(
        L,
        T,
        torch.from_numpy(A).to(data.device),
        dA if data.has_errors else None,
        **data.label_parts(index),
        provenance=replace(origin, notes=(*origin.notes, note)),
    )


def average_over_steps(curve: np.ndarray) -> np.ndarray:
    """Average the rows T, A and dA of counted events in logarithmic bins.

    T rises in multiples of one step, and each bin holds a whole number of those. The values that
    are not listed count as zero.
    """
    T, A, dA = curve
    step = (T[1] - T[0]) / round((T[1] - T[0]) / np.diff(T).min())
    cells, bins = _assign_log_bins(T)
    first, end = (np.ceil(T[0] * (_STEP**c - 1) / step - 1e-9) for c in (cells, cells + 1))
    sites = np.maximum(end.clip(max=round((T[-1] - T[0]) / step) + 1) - first, np.bincount(bins))
    centres = np.sqrt((T[0] + step * first) * (T[0] + step * (first + sites - 1)))
    variances = np.bincount(bins, dA**2 * (A != 0))
    return np.array([centres, np.bincount(bins, A) / sites, np.sqrt(variances) / sites])


def _has_even_steps(T: np.ndarray) -> bool:
    """Say whether T rises by the same step from each row to the next."""
    steps = np.diff(T)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _assign_log_bins(T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the logarithmic bins that hold a value of a rising T, and give each row's index."""
    return np.unique(np.floor(np.log(T / T[0]) / np.log(_STEP)), return_inverse=True)


def _means(curve: np.ndarray, counted: bool) -> np.ndarray:
    """The rows T, A and dA of the bins, from those of a curve by rising T."""
    T, A, dA = curve
    if counted and _has_even_steps(T):
        return average_over_steps(curve)
    _, bins = _assign_log_bins(T)
    counts = np.bincount(bins)
    centres = np.exp(np.bincount(bins, np.log(T)) / counts)
    errors = np.sqrt(np.bincount(bins, dA**2 * (A != 0))) if counted else np.bincount(bins, dA)
    return np.array([centres, np.bincount(bins, A) / counts, errors / counts])
