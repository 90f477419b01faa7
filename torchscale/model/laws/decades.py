"""Making a table whose T spans decades fit for a law in log T, with a note on every change."""

from dataclasses import replace

from torch import Tensor

from torchscale.data.binning import bin_logarithmically
from torchscale.data.frequencies import convert_to_density
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.warnings import ZeroErrorsWarning

_CLEAR = 3.0  # errors above zero, from where the logarithm of a value is close to Gaussian


def bin_in_decades(data: ScalingData, counted: bool, given_as: str | None = None) -> ScalingData:
    """Drop the rows that have no log T, and put long curves into logarithmic bins.

    Args:
        data: The table.
        counted: Whether A comes from counts of events, as against one series followed in time.
        given_as: For counted events, whether A holds ``"counts"`` or a ``"density"``.
    """
    data = drop_rows_without_log_T(data)
    if counted:
        data = convert_to_density(data, given_as)
    return data if data.blocks is not None else bin_logarithmically(data, counted)


def drop_rows_without_log_T(data: ScalingData) -> ScalingData:
    """Drop the rows whose T is not positive, such as the state before the first step."""
    reason = f"{data.provenance.names[1]} is not positive"
    return _without(_without_idle_warning(data), data.T <= 0, reason)


def drop_faint_rows(data: ScalingData) -> ScalingData:
    """Drop the rows that have no sound log A, unless their observable goes clearly negative."""
    signed = data.part[-(_CLEAR + 1) * data.dA > data.A]
    faint = (_CLEAR * data.dA >= data.A) & (data.part[:, None] != signed).all(-1)
    A = data.provenance.names[2]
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
