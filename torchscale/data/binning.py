"""A smaller stand-in for a large table, on which models are compared and scanned."""

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance
from torchscale.data.scaling_data import ScalingData


def binned(data: ScalingData, most_rows: int, bins: int) -> tuple[ScalingData, Tensor]:
    """Weighted means over neighbouring temperatures of one size, and each row's bin.

    So many bins are narrow against any lengthscale that the data resolve. The final fit uses
    the rows themselves.
    """
    if len(data) <= most_rows:
        return data, torch.arange(len(data), device=data.device)
    L, T, A, dA, observable = (
        c.cpu().numpy() for c in (data.L, data.T, data.A, data.dA, data.observable)
    )
    order = np.lexsort((A, T, L, observable))
    new_curve = np.r_[True, (np.diff(L[order]) != 0) | (np.diff(observable[order]) != 0)]
    curve = np.cumsum(new_curve) - 1
    place = np.arange(len(data)) - np.flatnonzero(new_curve)[curve]
    # A sparsely sampled size keeps its points, since wide bins would flatten its curve.
    width = np.clip(np.bincount(curve) // 60, 1, -(-len(data) // bins))[curve]
    index = np.empty(len(data), dtype=np.int64)
    index[order] = np.cumsum(place % width == 0) - 1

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
        covariance=covariance,
        observable=np.array(data.observables)[observable[first]],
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
