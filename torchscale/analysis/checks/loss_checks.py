"""These checks concern losses, which fall towards a floor as the model and its training grow.

They find a loss or a floor in a table that was fitted with another law. Under the law of a loss,
they warn of a table that is no loss, and of runs that cannot determine z.
"""

import numpy as np
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.data.rows import number_rows
from torchscale.fitting.estimates import Z95, Estimate
from torchscale.model.laws.rough_collapse import Rows, collapse_roughly, find_floor
from torchscale.warnings import PriorDominatedWarning, WrongLawWarning

_POWERS_OF_T = np.geomspace(0.05, 2.0, 45)
_POWERS_OF_L = _POWERS_OF_T[::4]
_FEWEST_ROWS = 12


def falls_like_a_loss(rows: Rows) -> bool:
    """Return whether A is nearly floor + a L^-p + b T^-q, with a positive floor and a positive b.

    For each p and q of a grid, the other three numbers follow from linear least squares.
    """
    if len(rows.A) < _FEWEST_ROWS or rows.A.min() <= 0:
        return False
    if rows.T.max() < policy.LEAST_TRAINING_RANGE * rows.T.min():
        return False
    of_size = (rows.L.min() / rows.L) ** _POWERS_OF_L[:, None, None]
    of_length = (rows.T.min() / rows.T) ** _POWERS_OF_T[:, None]
    # Each row is divided by its A, so the misses are relative and the target is a column of ones.
    design = np.stack(np.broadcast_arrays(1.0, of_size, of_length), -1) / rows.A[:, None]
    coefficients = np.linalg.pinv(design).sum(-1)
    fitted_over_A = (design @ coefficients[..., None])[..., 0]
    misfits = (np.log(fitted_over_A.clip(1e-30)) ** 2).mean(-1)
    floor, size_term, length_term = coefficients.reshape(-1, 3)[misfits.argmin()]
    has_floor = floor + min(size_term, 0) > policy.LEAST_FLOOR * np.median(rows.A)
    fits_well = misfits.min() < policy.LOSS_MISFIT * _measure_variance_along_T(rows)
    return bool(has_floor and length_term > 0 and fits_well)


def _measure_variance_along_T(rows: Rows) -> float:
    """Return the variance of log A within the sizes, or over all rows if the sizes have too few.

    The variance between the sizes is left out, because the power of L alone would account for most
    of any table whose sizes lie far apart.
    """
    logs, size_index = np.log(rows.A), number_rows(rows.L)
    if len(logs) < 2 * (size_index.max() + 1):
        return float(logs.var())
    means = np.bincount(size_index, logs) / np.bincount(size_index)
    return float((logs - means[size_index]).var())


def check_floor(fit: FinishedFit) -> Warnings:
    """Warn if a fit of log A under the dynamic law lacks a constant under A.

    The warning needs a floor that improves a rough collapse by far, and that is large or moves the
    exponents. The floor is sought whatever the residuals are, since the corrections to scaling can
    absorb it and leave no misfit.
    """
    posterior = fit.pool.posterior
    part = posterior.parts[0]
    if len(posterior.parts) > 1 or not part.law.log_A:
        return
    rows = Rows.of(posterior.data, posterior.rows)
    if len(rows.A) < 2 * _FEWEST_ROWS:
        return
    floor = find_floor(rows)
    best = collapse_roughly(rows, floor)
    is_moved = _excludes(fit.estimates["z"], best.z) or _excludes(fit.estimates["c2"], best.c2)
    matters = is_moved or floor > policy.LEAST_FLOOR * np.median(rows.A)
    if matters and policy.FLOOR_MUST_GAIN * best.misfit < collapse_roughly(rows, 0.0).misfit:
        seen = f"The sizes collapse far better above a floor of about {floor:.3g}"
        remedy = "Add --free background."
        if falls_like_a_loss(rows):
            remedy = "It falls like a loss, so try --law loss, or else add --free background."
        yield WrongLawWarning(
            f"{seen}, which this law lacks, and so z and c2 are in doubt. {remedy}"
        )
    elif falls_like_a_loss(rows):
        yield WrongLawWarning(
            "A falls towards a floor as T grows, as a loss does, and this law has no floor. "
            "Try --law loss, or add --free background."
        )


def _excludes(estimate: Estimate, value: float) -> bool:
    """Return whether a parameter was learned, and a value lies outside its 95% range."""
    return not estimate.fixed and abs(value - estimate.value) > Z95 * (estimate.total or 0.0)


def check_spread_of_runs(fit: FinishedFit) -> Warnings:
    """Warn if the runs lie along one line in log L and log T, which cannot tell alpha from z."""
    posterior = fit.pool.posterior
    if not posterior.parts[0].law.describes_runs or not posterior.names_of("z"):
        return
    spreads = []
    for observable in posterior.observables:
        log_L = observable.points.L.log().cpu().numpy()
        log_T = observable.points.T.log().cpu().numpy()
        line = np.polyval(np.polyfit(log_L, log_T, 1), log_L)
        spreads.append(np.std(log_T - line))
    if max(spreads) < policy.LEAST_SPREAD_OF_RUNS:
        yield PriorDominatedWarning(
            "T goes as one power of L in all runs, so z and the compute-optimal size rest on the "
            "priors, and only predictions along that line are sound. Train some sizes for longer "
            "or for less."
        )


def check_is_loss(fit: FinishedFit) -> Warnings:
    """Warn if the law of a loss was given curves that rise with T, at once or after a minimum."""
    for process in fit.pool.processes:
        L, A = process.points.L, fit.pool.posterior.data.A[process.rows]
        curves = [A[size == L] for size in L.unique()]  # The rows of each come by rising T.
        curves = [curve for curve in curves if len(curve) > 3]
        rising = [curve for curve in curves if _ends_above_its_minimum(curve)]
        if len(rising) <= len(curves) / 2:
            continue
        if all(curve.argmin() == 0 for curve in rising):
            yield WrongLawWarning(
                "A rises with T, but a loss falls. If A is a score, fit its distance from the best "
                "possible, as in --columns A=1-accuracy."
            )
        else:
            yield WrongLawWarning(
                "A rises again at large T, which the law of a loss cannot describe. For a learning "
                "rate or a batch size, try --law dynamic. If the models overfit, cut their late "
                "steps with --t-range."
            )
        return


def _ends_above_its_minimum(A: Tensor) -> bool:
    return bool(A[-1] - A.min() > policy.LEAST_REBOUND * (A.max() - A.min()))
