"""The smaller table on which the models of a large one are compared."""

from torch import Tensor

from torchscale.analysis import policy
from torchscale.data.binning import bin_evenly
from torchscale.data.scaling_data import ScalingData
from torchscale.data.thinning import thin_surface


def make_stand_in(data: ScalingData) -> tuple[ScalingData, Tensor]:
    """Bin or thin a large table, and give the index of the row that stands for each of its own.

    A small table stands for itself. The final fit always uses the rows themselves.
    """
    if data.scans_h and data.part.bincount().max() > policy.MOST_POINTS_WITH_H:
        kept, index = thin_surface(data, policy.THINNED).unique(return_inverse=True)
        return data.subset(kept), index
    return bin_evenly(data, len(data) if data.scans_h else policy.MOST_POINTS, policy.BINS)
