"""Warnings that come from other fits: other maxima, other models and fewer rows."""

import itertools
import math
from collections.abc import Sequence

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings, join_with_and
from torchscale.fitting.estimates import Z95
from torchscale.fitting.pool import Pool


def check_other_maximum(fit: FinishedFit) -> Warnings:
    """Warn if a maximum outside the errors fits about as well."""
    names, rival = fit.pool.posterior.key_names, fit.estimated.alternatives.get("maximum")
    if (
        rival is None
        or rival.log_evidences[0] < fit.pool.best.log_evidences[0] - policy.SIGNIFICANT
    ):
        return
    if _outside(fit, rival, names):
        place = ", ".join(f"{name} = {rival.estimates[name][0]:.6g}" for name in names)
        yield kinds.MultimodalWarning(
            f"Another optimum, at {place}, fits about as well, and the errors cover only one "
            "of them. Narrow the range of T to one transition, or fix what is known."
        )


def check_stability(fit: FinishedFit) -> Warnings:
    """Warn if a cut of the rows, or a model with more corrections, moves an estimate too far."""
    estimates, best = fit.estimates, fit.pool.best
    names = best.posterior.key_names
    cuts = [(check, cut) for check, cut in fit.estimated.checks if check.kind != "wider"]
    shifts = [(0.0, "", "")]
    for (check, cut), name in itertools.product(cuts, names):
        (before, sd), (after, cut_sd) = best.estimates[name], cut.estimates[name]
        # Fewer rows shift an estimate by chance, with the difference of the two variances.
        allowed = math.sqrt((estimates[name].total or sd) ** 2 + max(cut_sd**2 - sd**2, 0.0))
        if allowed > 0:
            shifts.append((abs(after - before) / allowed, name, check.rows.label))
    shift, name, label = max(shifts)
    doubted = [
        name
        for name in names
        if not best.is_grid
        and (estimates[name].systematic or 0.0)
        > policy.SIGNIFICANT * (estimates[name].sd or math.inf)
    ]
    if shift > policy.SIGNIFICANT:
        yield kinds.UnstableWarning(
            f"With only {label}, {name} moves {shift:.1f} times as far as its total error and the "
            "loss of points allow. Fit those rows alone, and add larger sizes if you can."
        )
    elif doubted:
        yield kinds.UnstableWarning(
            f"Models with more corrections move {join_with_and(doubted)} by several sd. Quote "
            "the total error, never sd alone, or leave the orders to the default."
        )


def check_logarithms(fit: FinishedFit) -> Warnings:
    """Warn if the corrections look logarithmic, or slower than the pool allows for."""
    logarithmic = fit.estimated.alternatives.get("logarithms")
    if logarithmic is None:
        return
    power, gain = fit.default, fit.gain(logarithmic)
    hats = {n: e for n, e in logarithmic.estimates.items() if n.startswith(("c1_hat", "c2_hat"))}
    has_logs = any(abs(value) > policy.SIGNIFICANT * sd > 0 for value, sd in hats.values())
    is_assumed = "c3" in fit.plan.options.fix or any(
        each.made and name != "any" for name, each in fit.assumptions.items()
    )
    moves = _outside(fit, logarithmic, power.posterior.key_names)
    if has_logs and gain > policy.SIGNIFICANT and moves:
        seen = f"The law with logarithms describes the data better, by {gain:.1f} in log evidence"
    elif not is_assumed and (ratio := _find_slowest_ratio(fit)) < policy.RATIOS[0]:
        seen = f"The corrections are slower than any that the pool expects (c3/c1 = {ratio:.2f})"
    else:
        return
    held = {**fit.plan.options.fix, **{name: 0 for name, (_, sd) in hats.items() if sd == 0}}
    fixes = "".join(f" --fix {name}={value:g}" for name, value in held.items() if name != "c3")
    yield kinds.LogarithmicCorrectionsWarning(
        f"{seen}, so the exponents may be effective ones. Try the same command with: "
        f"--law log{fixes}"
    )


def _find_slowest_ratio(fit: FinishedFit) -> float:
    pool = fit.estimated.reference or fit.pool
    pairs = ((part.names["c3"], part.names["c1"]) for part in pool.posterior.parts)
    return min(pool.estimates[c3][0] / pool.estimates[c1][0] for c3, c1 in pairs)


def _outside(fit: FinishedFit, other: Pool, names: Sequence[str]) -> bool:
    """Whether the errors fail to reach another model's answer."""
    return any(
        abs(other.estimates[name][0] - fit.estimates[name].value)
        > Z95 * (fit.estimates[name].total or 0.0)
        for name in names
    )
