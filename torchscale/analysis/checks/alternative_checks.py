"""These checks compare the answer with other fits: another maximum, fewer rows, another law."""

import math
from collections.abc import Sequence

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings, join_with_and
from torchscale.fitting.estimates import Z95, Estimate
from torchscale.fitting.pool import Pool


def check_other_maximum(fit: FinishedFit) -> Warnings:
    """Warn if another maximum lies outside the errors and fits about as well."""
    rival = fit.estimated.alternatives.get("maximum")
    if rival is None:
        return
    if rival.log_evidences[0] < fit.pool.best.log_evidences[0] - policy.SIGNIFICANT:
        return
    names = fit.pool.posterior.key_names
    if _lies_outside_errors(fit, rival, names):
        place = ", ".join(f"{name} = {rival.estimates[name][0]:.6g}" for name in names)
        yield kinds.MultimodalWarning(
            f"Another optimum, at {place}, fits about as well, and the errors cover only one "
            "of them. Narrow the range of T to one transition, or fix what is known."
        )


def check_stability(fit: FinishedFit) -> Warnings:
    """Warn if a cut of the rows, or a model with more corrections, moves an estimate too far."""
    shift, name, rows = _find_largest_shift(fit)
    if shift > policy.SIGNIFICANT:
        yield kinds.UnstableWarning(
            f"With only {rows}, {name} moves {shift:.1f} times as far as its total error and the "
            "loss of points allow. Fit those rows alone, and add larger sizes if you can."
        )
        return
    if fit.pool.best.is_grid:  # The default pool has the models with more corrections already.
        return
    names = fit.pool.posterior.key_names
    if moved := [name for name in names if _is_mostly_systematic(fit.estimates[name])]:
        yield kinds.UnstableWarning(
            f"Models with more corrections move {join_with_and(moved)} by several sd. Quote "
            "the total error, never sd alone, or leave the orders to the default."
        )


def _find_largest_shift(fit: FinishedFit) -> tuple[float, str, str]:
    """Find the cut of the rows that moves the critical point or an exponent furthest.

    Returns:
        The shift in units of what chance allows, the name of the parameter, and the rows of the
        cut in words. Without any cut, the shift is zero.
    """
    best = fit.pool.best
    shifts = [(0.0, "", "")]
    for check, refit in fit.estimated.checks:
        if check.kind == "wider":  # Those rows were given up because they did not fit.
            continue
        for name in best.posterior.key_names:
            before, sd = best.estimates[name]
            after, cut_sd = refit.estimates[name]
            total = fit.estimates[name].total or sd
            # Fewer rows shift an estimate by chance, with the difference of the two variances.
            allowed = math.sqrt(total**2 + max(cut_sd**2 - sd**2, 0.0))
            if allowed > 0:
                shifts.append((abs(after - before) / allowed, name, check.rows.label))
    return max(shifts)


def _is_mostly_systematic(estimate: Estimate) -> bool:
    return (estimate.systematic or 0.0) > policy.SIGNIFICANT * (estimate.sd or math.inf)


def check_logarithms(fit: FinishedFit) -> Warnings:
    """Warn if the corrections look logarithmic, or slower than the pool allows for."""
    logarithmic = fit.estimated.alternatives.get("logarithms")
    if logarithmic is None:
        return
    # These are the exponents of the logarithms. One that is held has an sd of zero.
    hats = {
        name: value_and_sd
        for name, value_and_sd in logarithmic.estimates.items()
        if name.startswith(("c1_hat", "c2_hat"))
    }
    has_logs = any(sd > 0 and abs(value) > policy.SIGNIFICANT * sd for value, sd in hats.values())
    gain = fit.measure_gain(logarithmic)
    is_moved = _lies_outside_errors(fit, logarithmic, fit.default_pool.posterior.key_names)
    if has_logs and gain > policy.SIGNIFICANT and is_moved:
        seen = f"The law with logarithms describes the data better, by {gain:.1f} in log evidence"
    elif not _has_assumption(fit) and (ratio := _find_slowest_ratio(fit)) < policy.RATIOS[0]:
        seen = f"The corrections are slower than any that the pool expects (c3/c1 = {ratio:.2f})"
    else:
        return
    held = {**fit.plan.options.fix, **{name: 0 for name, (_, sd) in hats.items() if sd == 0}}
    flags = "".join(f" --fix {name}={value:g}" for name, value in held.items() if name != "c3")
    yield kinds.LogarithmicCorrectionsWarning(
        f"{seen}, so the exponents may be effective ones. Try the same command with: "
        f"--law log{flags}"
    )


def _has_assumption(fit: FinishedFit) -> bool:
    """Return whether the user has assumed something that constrains c3."""
    if "c3" in fit.plan.options.fix:
        return True
    return any(assumption.made for name, assumption in fit.assumptions.items() if name != "any")


def _find_slowest_ratio(fit: FinishedFit) -> float:
    """Return the smallest c3/c1 that the default pool gives to any observable."""
    pool = fit.estimated.reference or fit.pool
    pairs = ((part.names["c3"], part.names["c1"]) for part in pool.posterior.parts)
    return min(pool.estimates[c3][0] / pool.estimates[c1][0] for c3, c1 in pairs)


def _lies_outside_errors(fit: FinishedFit, alternative: Pool, names: Sequence[str]) -> bool:
    """Return whether an alternative puts any of some parameters outside the fit's 95% range."""
    for name in names:
        estimate = fit.estimates[name]
        if abs(alternative.estimates[name][0] - estimate.value) > Z95 * (estimate.total or 0.0):
            return True
    return False
