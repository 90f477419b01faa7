"""This module turns a table of how often each value s occurred into a probability density.

A distribution, such as that of avalanches or clusters, is fitted with s as T and P(s) as A. The
user may give counts or a density, and a note says which of the two the table was taken to hold.
"""

from dataclasses import replace

import numpy as np
import torch

from torchscale.data.binning import average_over_steps
from torchscale.data.ordering import MeasuredCurve, split_into_curves
from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.errors import InputError

_ROUNDING = 0.02  # the relative error that printing may have given a number


def convert_to_density(data: ScalingData, given_as: str | None) -> ScalingData:
    """Convert a table of counts to a density, or keep a density as it is. A note says which.

    Args:
        data: The table, with s as T.
        given_as: ``"counts"`` or ``"density"``; ``None`` has it guessed.
    """
    curves = split_into_curves(data)
    _, s, P = data.provenance.names
    kind, reason = (given_as, "as given") if given_as else _guess_kind(curves)
    if kind == "density" or data.blocks is not None:
        if given_as == "counts":
            raise InputError("a table with a covariance must hold a density, and not counts")
        note = f"{P} is taken as a density in {s}"
        if given_as is None:
            note += ". If it counts the events in each bin, add --given-as counts"
        every_row = torch.ones(len(data), dtype=torch.bool, device=data.device)
        return data.subset(every_row, _add_note(data, f"{note}."))

    rows = [(curve.part, curve.L, *row) for curve in curves for row in _find_density(curve).T]
    index, L, T, A, dA = np.array(rows).T
    note = (
        f"{P} is taken as counts, {reason}, and divided by each bin's width and each size's total."
    )
    if len(A) != len(data):
        note += f" The {len(data)} rows give {len(A)} logarithmic bins."
    if not given_as:
        note += " If it is a density already, add --given-as density."
    return ScalingData(
        L,
        T,
        torch.from_numpy(A).to(data.device),
        dA if dA.any() else None,
        **data.label_parts(index),
        provenance=_add_note(data, note),
    )


def is_normalised(data: ScalingData) -> bool:
    """Return whether each size's density integrates to about 1.

    It need not do so exactly, since the table may lack the events at zero or a thin tail.
    """
    areas = np.array([curve.A @ _measure_widths(curve.T) for curve in split_into_curves(data)])
    return bool(((areas > 0.8) & (areas < 1.2)).all())


def _add_note(data: ScalingData, note: str) -> Provenance:
    """Return a table's provenance with one more note."""
    return replace(data.provenance, notes=(*data.provenance.notes, note))


def _guess_kind(curves: list[MeasuredCurve]) -> tuple[str, str]:
    """Return "counts" or "density", and for counts the reason in words."""
    if all((curve.A.round() == curve.A).all() and curve.A.min() >= 0 for curve in curves):
        return "counts", "since it holds whole numbers"
    if any(map(_skips_absent_values, curves)):
        return "counts", "since its tail lists single events"
    sums = np.array([curve.A.sum() for curve in curves])
    areas = np.array([curve.A @ _measure_widths(curve.T) for curve in curves])
    # Unit steps give the same sum as area, and then it makes no difference.
    if (abs(sums - 1) < _ROUNDING).all() and (abs(areas - 1) > 0.2).all():
        return "counts", "since it adds up to 1 for each size"
    return "density", ""


def _skips_absent_values(curve: MeasuredCurve) -> bool:
    """Return whether a curve lists every value that occurred, and no other.

    Its gaps then open where values occur once or twice. A density in ever wider bins has gaps too,
    but it falls on across them.
    """
    gaps, positive = np.diff(curve.T), curve.A[curve.A > 0]
    if len(gaps) < 3 or gaps.min() <= 0 or not len(positive):
        return False
    steps = gaps / gaps.min()
    events = curve.A[1:][steps > 1.5] / positive.min()
    is_on_lattice = (abs(steps - steps.round()) < 0.25).all()
    is_single = abs(events - 1) < _ROUNDING
    return bool(is_on_lattice and is_single.sum() > max(2, len(events) / 4))


def _find_density(curve: MeasuredCurve) -> np.ndarray:
    """Return s, P and dP, in shape (3, bins), from one size's counts.

    Whole counts without errors get Poisson's.
    """
    T, A, dA = curve.T, curve.A, curve.dA
    if not dA.any() and (A.round() == A).all():
        dA = np.sqrt(A)
    if len(T) < 2 or (step := np.diff(T).min()) <= 0:
        raise InputError(
            f"counts need two values of T or more for L = {curve.L:g}, each in one row. Add up the "
            "rows of one T, or give a density with --given-as density"
        )
    if _skips_absent_values(curve):
        return average_over_steps(np.array([T, A / step / A.sum(), dA / step / A.sum()]))
    widths = _measure_widths(T)
    return np.array([T, A / widths / A.sum(), dA / widths / A.sum()])


def _measure_widths(T: np.ndarray) -> np.ndarray:
    """Return the width of each bin, judged from the centres T of the bins in ascending order."""
    if len(T) < 3:
        return np.full(len(T), np.ptp(T))
    # A bin at an end is as much wider or narrower as the gaps beside it grow.
    gaps = np.diff(T).clip(1e-300)
    return np.sqrt(np.r_[gaps[0] ** 2 / gaps[1], gaps] * np.r_[gaps, gaps[-1] ** 2 / gaps[-2]])
