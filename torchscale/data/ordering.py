"""This module sorts the rows of a table, and splits them into a curve for each part and size."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData


class MeasuredCurve(NamedTuple):
    """A MeasuredCurve holds the rows of one observable of one system at one size, by rising T.

    In a table with a second variable, it holds the rows at every h.

    Attributes:
        part: The index of that observable and system in ``data.parts``.
        L: The size.
        rows: The index in the table of each point.
    """

    part: int
    L: float
    rows: np.ndarray
    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray


def find_canonical_order(data: ScalingData) -> Tensor:
    """Return the indices that sort the rows by part, L, T and h, and then by A and dA.

    With the rows in this order, not even round-off depends on the order in which they were given.
    """
    keys = (data.dA, data.A, data.h, data.T, data.L, data.part)
    order = np.lexsort([key.detach().cpu().numpy() for key in keys if key is not None])
    return torch.from_numpy(order).to(data.device)


def split_into_curves(data: ScalingData, mask: Tensor | None = None) -> list[MeasuredCurve]:
    """Split a table, or its masked rows, into curves, by part and then by rising size."""
    order = find_canonical_order(data)
    if mask is not None:
        order = order[mask[order]]
    rows = order.cpu().numpy()
    columns = (data.part, data.L, data.T, data.A, data.dA)
    part, L, T, A, dA = (column.detach().cpu().numpy() for column in columns)
    ends = np.flatnonzero((np.diff(L[rows]) != 0) | (np.diff(part[rows]) != 0)) + 1
    return [
        MeasuredCurve(
            int(part[of_curve[0]]),
            float(L[of_curve[0]]),
            of_curve,
            T[of_curve],
            A[of_curve],
            dA[of_curve],
        )
        for of_curve in np.split(rows, ends)
        if len(of_curve)
    ]
