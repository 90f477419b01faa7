"""This module averages neighbouring points of each curve, in even or in logarithmic bins."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance
from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData

_BIN_RATIO = 1.25  # the ratio of the ends of a bin, which bends a power law by well under 1%
_MOST_ROWS = 80  # a curve with no more values of T gets no logarithmic bins
_FEWEST_BINS = 60  # even bins leave a curve at least so many points, if it has them


def bin_evenly(data: ScalingData, most_rows: int, bins: int) -> tuple[ScalingData, Tensor]:
    """Average a table of more than ``most_rows`` rows in about ``bins`` bins.

    Both numbers are for each system. The bins are narrow against any lengthscale that the data
    resolve. A size must have only one h.

    Returns:
        The table of the bins, and for each row of ``data`` the index of its bin.
    """
    counts = data.system.bincount().cpu().numpy()
    if counts.max() <= most_rows:
        return data, torch.arange(len(data), device=data.device)
    L, T, A, dA, part = (
        column.cpu().numpy() for column in (data.L, data.T, data.A, data.dA, data.part)
    )
    index, next_bin = np.empty(len(data), dtype=np.int64), 0
    rows_per_bin = np.ceil(counts / bins).astype(np.int64)
    widest = np.where(counts > most_rows, rows_per_bin, 1)[data.system.cpu().numpy()]
    for curve in split_into_curves(data):
        # A sparsely sampled size keeps its points, since wide bins would flatten its curve.
        width = np.clip(len(curve.rows) // _FEWEST_BINS, 1, widest[curve.rows[0]])
        index[curve.rows] = next_bin + np.arange(len(curve.rows)) // width
        next_bin = index[curve.rows[-1]] + 1

    weights = dA**-2.0 if (dA > 0).all() else np.ones_like(dA)
    weights = weights / np.bincount(index, weights)[index]
    first_rows = np.unique(index, return_index=True)[1]
    errors = np.sqrt(np.bincount(index, (weights * dA) ** 2))
    covariance = (
        None if data.blocks is None else _compute_covariance_of_bins(data.blocks, index, weights)
    )
    means = ScalingData(
        L[first_rows],
        np.bincount(index, weights * T),
        torch.from_numpy(np.bincount(index, weights * A)).to(data.device),
        errors if data.has_errors and covariance is None else None,
        h=data.get_h(first_rows),
        covariance=covariance,
        **data.label_parts(part[first_rows]),
    )
    return means, torch.from_numpy(index).to(data.device)


def _compute_covariance_of_bins(
    blocks: BlockCovariance, index: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the dense covariance of the bins' means, from each row's bin and its weight in it."""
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
    rows = []
    for curve in split_into_curves(data):
        columns = np.array([curve.T, curve.A, curve.dA])
        if len(np.unique(curve.T)) > _MOST_ROWS:
            columns = _average_in_log_bins(columns, counted)
        rows += [(curve.part, curve.L, *row) for row in columns.transpose()]
    if len(rows) == len(data):
        return data
    errors = "independent" if counted else "fully correlated within a bin, as those of one run are"
    note = (
        f"Averaged the {len(data)} rows in {len(rows)} logarithmic bins of "
        f"{data.provenance.names[1]}, taking the errors to be {errors}."
    )
    return replace_rows(data, np.array(rows), note)


def replace_rows(data: ScalingData, rows: np.ndarray, note: str) -> ScalingData:
    """Make a table like another from the rows (part, L, T, A, dA), with a note that says why."""
    index, L, T, A, dA = rows.T
    origin = data.provenance
    return ScalingData(
        L,
        T,
        torch.from_numpy(A).to(data.device),
        dA if data.has_errors else None,
        **data.label_parts(index),
        provenance=replace(origin, notes=(*origin.notes, note)),
    )


def average_over_steps(curve: np.ndarray) -> np.ndarray:
    """Average T, A and dA of counted events, given in shape (3, points), in logarithmic bins.

    T rises in multiples of one step, and each bin holds a whole number of those. The values that
    are not listed count as zero. The result has the shape (3, bins).
    """
    T, A, dA = curve
    step = (T[1] - T[0]) / round((T[1] - T[0]) / np.diff(T).min())
    cells, bins = _assign_log_bins(T)
    # Counted in steps from T[0], a bin covers the sites from ``first`` to just before ``end``.
    first = np.ceil(T[0] * (_BIN_RATIO**cells - 1) / step - 1e-9)
    end = np.ceil(T[0] * (_BIN_RATIO ** (cells + 1) - 1) / step - 1e-9)
    sites = np.maximum(end.clip(max=round((T[-1] - T[0]) / step) + 1) - first, np.bincount(bins))
    centres = np.sqrt((T[0] + step * first) * (T[0] + step * (first + sites - 1)))
    variances = np.bincount(bins, dA**2 * (A != 0))
    return np.array([centres, np.bincount(bins, A) / sites, np.sqrt(variances) / sites])


def _has_even_steps(T: np.ndarray) -> bool:
    """Return whether T rises by the same step from each row to the next."""
    steps = np.diff(T)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _assign_log_bins(T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the logarithmic bins that hold a value of a rising T, and give each row's index."""
    return np.unique(np.floor(np.log(T / T[0]) / np.log(_BIN_RATIO)), return_inverse=True)


def _average_in_log_bins(curve: np.ndarray, counted: bool) -> np.ndarray:
    """Average T, A and dA, given in shape (3, points) by rising T, in logarithmic bins."""
    T, A, dA = curve
    if counted and _has_even_steps(T):
        return average_over_steps(curve)
    _, bins = _assign_log_bins(T)
    counts = np.bincount(bins)
    centres = np.exp(np.bincount(bins, np.log(T)) / counts)
    errors = np.sqrt(np.bincount(bins, dA**2 * (A != 0))) if counted else np.bincount(bins, dA)
    return np.array([centres, np.bincount(bins, A) / counts, errors / counts])
