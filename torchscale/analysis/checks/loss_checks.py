"""The signs of a loss or of a floor under another law, and of a table that is no loss at all."""

import numpy as np

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.data.rows import codes
from torchscale.fitting.estimates import Z95
from torchscale.model.laws.rough_collapse import Rows, collapse_roughly, find_floor
from torchscale.warnings import PriorDominatedWarning, WrongLawWarning

_POWERS = np.geomspace(0.05, 2.0, 45)  # of L and of T, in the two-term form
_FEWEST_ROWS = 12


def falls_like_a_loss(rows: Rows) -> bool:
    """Say whether a positive floor, a power of L and a falling power of T nearly make up A."""
    if len(rows.A) < _FEWEST_ROWS or rows.A.min() <= 0:
        return False
    if rows.T.max() < policy.LEAST_TRAINING_RANGE * rows.T.min():
        return False
    of_size = (rows.L.min() / rows.L) ** _POWERS[::4, None, None]
    of_length = (rows.T.min() / rows.T) ** _POWERS[:, None]
    design = np.stack(np.broadcast_arrays(1.0, of_size, of_length), -1) / rows.A[:, None]
    terms = np.linalg.pinv(design).sum(-1)  # the least squares of relative misses
    misfits = (np.log((design @ terms[..., None])[..., 0].clip(1e-30)) ** 2).mean(-1)
    floor, size_term, length_term = terms.reshape(-1, 3)[misfits.argmin()]
    has_floor = floor + min(size_term, 0) > policy.LEAST_FLOOR * np.median(rows.A)
    # The power of L alone would account for most of any table whose sizes lie far apart.
    logs, size = np.log(rows.A), codes(rows.L)
    along_T = logs - (np.bincount(size, logs) / np.bincount(size))[size]
    variance = along_T.var() if 2 * (size.max() + 1) <= len(logs) else logs.var()
    return bool(has_floor and length_term > 0 and misfits.min() < policy.LOSS_MISFIT * variance)


def check_floor(fit: FinishedFit) -> Warnings:
    """Warn if the dynamic law needs a constant under A, which is large or moves its exponents."""
    posterior = fit.pool.posterior
    part = posterior.parts[0]
    if len(posterior.parts) > 1 or not part.law.log_A:
        return
    rows = Rows.of(posterior.data, posterior.rows)
    if len(rows.A) < 2 * _FEWEST_ROWS:
        return
    floor = find_floor(rows)
    best, is_moved = collapse_roughly(rows, floor), False
    for name, value in (("z", best.z), ("c2", best.c2)):
        estimate = fit.estimates[name]
        if not estimate.fixed and abs(value - estimate.value) > Z95 * (estimate.total or 0.0):
            is_moved = True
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


def check_spread_of_runs(fit: FinishedFit) -> Warnings:
    """Warn if the runs lie along one line in log L and log T, which cannot tell alpha from z."""
    posterior = fit.pool.posterior
    if not posterior.parts[0].law.describes_runs or not posterior.names_of("z"):
        return
    spreads = []
    for own in posterior.observables:
        L, T = (column.log().cpu().numpy() for column in (own.points.L, own.points.T))
        spreads.append(np.std(T - np.polyval(np.polyfit(L, T, 1), L)))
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
        curves = [curve for size in L.unique() if len(curve := A[size == L]) > 3]  # by rising T
        rising = [c for c in curves if c[-1] - c.min() > policy.LEAST_REBOUND * (c.max() - c.min())]
        if 2 * len(rising) <= len(curves):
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
