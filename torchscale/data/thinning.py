"""This module chooses some rows of a table with two variables that cover the same surface."""

import numpy as np
import torch
from torch import Tensor

from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData

_FEWEST_OF_A_SIZE = 12  # so many rows of each size are kept, if it has them


def measure_distances(data: ScalingData, rows: np.ndarray) -> np.ndarray:
    """Return the squared distances between some rows in T and h, of shape (rows, rows).

    They are counted in steps of the grid, so an even and a logarithmic one are treated alike.
    """
    distances = np.zeros((len(rows), len(rows)))
    for column in (data.T, data.h):
        if column is not None:
            rank = np.unique(column.detach().cpu().numpy()[rows], return_inverse=True)[1]
            distances += np.subtract.outer(rank, rank) ** 2
    return distances


def thin_surface(data: ScalingData, most: int, mask: Tensor | None = None) -> Tensor:
    """Keep about ``most`` of the masked rows of each part, and map each row to a kept one.

    The result has the shape (N,), and holds for each row the index of the nearest kept row. A row
    that is kept, or not masked, gets its own index. Neighbours are not averaged, as they are along
    one variable, because in two variables they lie too far apart.
    """
    curves = split_into_curves(data, mask)
    nearest = np.arange(len(data))
    rows_of_part = np.bincount(
        [curve.part for curve in curves], [len(curve.rows) for curve in curves]
    )
    for curve in curves:
        count = max(round(most * len(curve.rows) / rows_of_part[curve.part]), _FEWEST_OF_A_SIZE)
        if count < len(curve.rows):
            distances = measure_distances(data, curve.rows)
            kept = _spread_out(distances, count)
            nearest[curve.rows] = curve.rows[kept][distances[kept].argmin(0)]
    return torch.from_numpy(nearest).to(data.device)


def _spread_out(distances: np.ndarray, count: int) -> list[int]:
    """Choose points one after another, each as far as it can be from those before."""
    kept, gaps = [0], distances[0]
    while len(kept) < count and gaps.any():
        kept.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, distances[kept[-1]])
    return kept
