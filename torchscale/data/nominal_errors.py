"""This module gives errors to exact data, such as those of DMRG and exact diagonalisation."""

from collections.abc import Sequence

import numpy as np

from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData


def give_nominal_errors(data: ScalingData, share: float, logged: Sequence[bool]) -> ScalingData:
    """Raise each error to at least a share of half the range of its curve.

    Args:
        data: The table. One with a covariance is left as it is.
        share: The smallest error, as a fraction of half the range of a curve.
        logged: For each part, whether it is the range of log A that counts.
    """
    if data.blocks is not None:
        return data
    curves = split_into_curves(data)
    dA = data.dA.cpu().numpy()
    spans = np.array(
        [np.ptp(np.log(curve.A) if logged[curve.part] else curve.A) for curve in curves]
    )
    parts = np.array([curve.part for curve in curves])
    for curve, span in zip(curves, spans, strict=True):
        if span == 0:  # a size with one point takes the widest range of its part
            span = spans[parts == curve.part].max()
        least = share * span / 2 * (curve.A if logged[curve.part] else 1.0)
        dA[curve.rows] = np.maximum(curve.dA, least)
    return ScalingData(
        data.L, data.T, data.A, dA, h=data.h, provenance=data.provenance, **data.label_parts()
    )
