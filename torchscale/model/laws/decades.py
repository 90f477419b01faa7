"""This module prepares a table whose T spans decades for a law in log T.

It drops and bins rows, and adds a note to the table for every such change.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchscale.data.binning import bin_logarithmically
from torchscale.data.frequencies import convert_to_density
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.warnings import ZeroErrorsWarning

_CLEAR = 3.0  # the logarithm of a value that is so many errors above zero is close to Gaussian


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
    return _drop_rows(_remove_needless_warning(data), data.T <= 0, reason)


def drop_faint_rows(data: ScalingData) -> ScalingData:
    """Drop the rows that have no sound log A, unless their observable goes clearly negative."""
    signed_parts = data.part[-(_CLEAR + 1) * data.dA > data.A]
    faint = (_CLEAR * data.dA >= data.A) & ~torch.isin(data.part, signed_parts)
    A = data.provenance.names[2]
    return _drop_rows(
        data, faint, f"{A} is within three errors of zero, and has no sound logarithm"
    )


def _remove_needless_warning(data: ScalingData) -> ScalingData:
    """Remove the warning about errors of zero, if it concerns only rows that are not fitted.

    Such errors are no fault at time zero or in empty bins. The warning begins with its count of
    rows, which is compared with the count of those.
    """
    unfitted = int(((data.T <= 0) | (data.A == 0)).sum())
    opening = f"{unfitted} of "
    warnings = tuple(
        warning
        for warning in data.provenance.warnings
        if not (isinstance(warning, ZeroErrorsWarning) and warning.message.startswith(opening))
    )
    every_row = data.L > 0
    return data.subset(every_row, replace(data.provenance, warnings=warnings))


def _drop_rows(data: ScalingData, rows: Tensor, reason: str) -> ScalingData:
    """Drop the masked rows, and add a note that gives the reason."""
    if not rows.any():
        return data
    note = f"Left out {int(rows.sum())} of {len(data)} rows, where {reason}."
    try:
        return data.subset(~rows, replace(data.provenance, notes=(*data.provenance.notes, note)))
    except InputError as error:
        raise InputError(f"{note} Then {error}") from None
