"""The one order of a table's rows, and its curves: the rows of one part at one size."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData


class MeasuredCurve(NamedTuple):
    """The measurements of one observable of one system at one size, by rising T.

    In a table with a second variable, they are those at every h.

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


def canonical_order(data: ScalingData) -> Tensor:
    """Sort the rows by part, L, T and h, so that not even round-off depends on their order."""
    keys = (data.dA, data.A, data.h, data.T, data.L, data.part)
    order = np.lexsort([key.detach().cpu().numpy() for key in keys if key is not None])
    return torch.from_numpy(order).to(data.device)


def split_into_curves(data: ScalingData, mask: Tensor | None = None) -> list[MeasuredCurve]:
    """Split a table, or its masked rows, into curves, by part and then by rising size."""
    order = canonical_order(data)
    rows = (order if mask is None else order[mask[order]]).cpu().numpy()
    columns = (data.part, data.L, data.T, data.A, data.dA)
    part, L, T, A, dA = (column.detach().cpu().numpy() for column in columns)
    ends = np.flatnonzero((np.diff(L[rows]) != 0) | (np.diff(part[rows]) != 0)) + 1
    return [
        MeasuredCurve(int(part[at[0]]), float(L[at[0]]), at, T[at], A[at], dA[at])
        for at in np.split(rows, ends)
        if len(at)
    ]
