"""Warnings about what the data leave open: tc beyond them, or parameters left to their priors."""

import math

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings, join_with_and
from torchscale.analysis.planning.search import crossing_of_largest
from torchscale.fitting.estimates import Z95


def find_undetermined(fit: FinishedFit) -> list[str]:
    """Name the physical parameters whose posterior is nearly as wide as their default prior."""
    names, posterior = [], fit.pool.posterior
    for parameter in posterior.space.free:
        estimate = fit.estimates[parameter.name]
        bare = posterior.declared[parameter.name].name
        physical = parameter.name in posterior.key_names or bare in ("c3", "sigma")
        if physical and parameter.prior is None and estimate.total is not None:
            width, prior = estimate.total, parameter.width
            if parameter.positive and estimate.interval and estimate.interval[0] > 0:
                width = math.log(estimate.interval[1] / estimate.interval[0]) / (2 * Z95)
            if bare == "c3" and fit.pool.is_grid:
                is_fast = fit.plan.options.corrections == "fast"
                prior = policy.FAST_WIDTH if is_fast else policy.RATIO_WIDTH
            may_vanish = bare == "ch" and estimate.value < max(
                policy.CH_FROM_ZERO * estimate.total, policy.LEAST_STEEPENING
            )
            if width > policy.PRIOR_SHARE * prior or may_vanish:
                names.append(parameter.name)
    return names


def check_priors(fit: FinishedFit) -> Warnings:
    """Warn if the data hardly narrow the prior of tc or of an exponent."""
    asked_for_c3 = fit.plan.options.order != "auto" or fit.pool.posterior.space.flat
    of_c3 = fit.pool.posterior.names_of("c3")
    names = [name for name in find_undetermined(fit) if name not in of_c3 or asked_for_c3]
    if fit.pool.posterior.data.h is not None:  # ch has a check of its own
        names = [name for name in names if name not in fit.pool.posterior.names_of("ch")]
    if names == ["c3"]:
        yield kinds.PriorDominatedWarning(
            "The data do not determine c3; its value is the prior's, so do not quote it. Add "
            "smaller sizes or more precise points, fix c3 at a known value, or use order 0."
        )
    elif names:
        yield kinds.PriorDominatedWarning(
            f"The data hardly narrow the prior of {join_with_and(names)}. Add sizes or points "
            "near the transition, or fix what is known."
        )


def check_tc_in_range(fit: FinishedFit) -> Warnings:
    """Warn if the critical point is an extrapolation beyond the data."""
    posterior, tc = fit.pool.posterior, fit.estimates.get("tc")
    if tc is None or tc.fixed:
        return
    law, frame = posterior.parts[0].law, posterior.parts[0].frame
    beyond, error = max(frame.t_low - tc.value, tc.value - frame.t_high), tc.total or 0.0
    seen = (
        f"tc = {tc.value:.6g} lies outside the data, which run from {frame.t_low:.6g} to "
        f"{frame.t_high:.6g}"
    )
    if not law.brackets_tc:  # one side is then the rule, but it must reach close to tc
        far = beyond - Z95 * error > policy.REACH * frame.t_span
        if far or min(beyond, error - frame.t_span) > 0:
            yield kinds.TcOutsideRangeWarning(
                f"{seen}, and they do not pin it down: it rests on the form of the law. Measure "
                "closer to it. For a stiffness or a helicity modulus, use --law stiffness."
            )
    # Data that end right at the transition put the estimate outside half the time.
    elif beyond > policy.SIGNIFICANT * error or beyond > policy.REACH * frame.t_span:
        advice = "so it is an extrapolation. Measure on both sides of it."
        crossing = crossing_of_largest(posterior, fit.pool.best.values_of(0))
        if crossing is not None:
            advice = (
                f"although the curves cross at {crossing:.6g}. Fit the points around there, with "
                "--t-range, and fix c2 if it is known."
            )
        yield kinds.TcOutsideRangeWarning(f"{seen}, {advice}")
