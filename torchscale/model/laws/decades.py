"""Making a table whose T spans decades fit for a law in log T, with a note on every change."""

from dataclasses import replace

from torch import Tensor

from torchscale.data.binning import bin_logarithmically
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.warnings import ZeroErrorsWarning

_CLEAR = 3.0  # errors above zero, from where the logarithm of a value is close to Gaussian


def in_decades(data: ScalingData, counted: bool) -> ScalingData:
    """With long curves in logarithmic bins, and without rows that have no logarithm.

    Args:
        data: The table.
        counted: Whether A comes from counts of events, as against one series followed in time.
    """
    _, T, A = data.provenance.names
    data = _without(_without_idle_warning(data), data.T <= 0, f"{T} is not positive")
    if data.blocks is None:
        data = bin_logarithmically(data, counted)
    signed = data.observable[-(_CLEAR + 1) * data.dA > data.A]
    faint = (_CLEAR * data.dA >= data.A) & (data.observable[:, None] != signed).all(-1)
    return _without(data, faint, f"{A} is within three errors of zero, and has no sound logarithm")


def _without_idle_warning(data: ScalingData) -> ScalingData:
    """Errors of zero are no fault at time zero or in empty bins, which are not fitted."""
    idle, origin = f"{int(((data.T <= 0) | (data.A == 0)).sum())} of ", data.provenance
    warnings = tuple(
        warning
        for warning in origin.warnings
        if not (isinstance(warning, ZeroErrorsWarning) and warning.message.startswith(idle))
    )
    return data.subset(data.L > 0, replace(origin, warnings=warnings))


def _without(data: ScalingData, rows: Tensor, reason: str) -> ScalingData:
    if not rows.any():
        return data
    note = f"Left out {int(rows.sum())} of {len(data)} rows, where {reason}."
    try:
        return data.subset(~rows, replace(data.provenance, notes=(*data.provenance.notes, note)))
    except InputError as error:
        raise InputError(f"{note} Then {error}") from None
