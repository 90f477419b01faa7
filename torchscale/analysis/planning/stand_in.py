"""This module makes the smaller table on which the models of a large one are compared."""

import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.data.binning import bin_evenly
from torchscale.data.scaling_data import ScalingData
from torchscale.data.thinning import thin_surface


def make_stand_in(data: ScalingData) -> tuple[ScalingData, Tensor]:
    """Bin or thin a large table. The final fit always uses the rows themselves.

    Returns:
        The smaller table, and for each row of ``data`` the index of the row that stands for it. A
        small table stands for itself.
    """
    if not data.scans_h:
        return bin_evenly(data, policy.MOST_POINTS, policy.BINS)
    if data.part.bincount().max() <= policy.MOST_POINTS_WITH_H:
        return data, torch.arange(len(data), device=data.device)
    kept, index = thin_surface(data, policy.THINNED).unique(return_inverse=True)
    return data.subset(kept), index
