"""These checks find the parameters that the data leave to their priors, and warn of them."""

import math

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings, join_with_and
from torchscale.fitting.estimates import Z95
from torchscale.model.parameters import Parameter


def find_undetermined(fit: FinishedFit) -> list[str]:
    """Name the physical parameters whose posterior is nearly as wide as their default prior.

    The exponent ch is also named if it may be zero, however narrow its posterior is.
    """
    posterior = fit.pool.posterior
    return [
        parameter.name for parameter in posterior.space.free if _is_undetermined(fit, parameter)
    ]


def _is_undetermined(fit: FinishedFit, parameter: Parameter) -> bool:
    posterior, estimate = fit.pool.posterior, fit.estimates[parameter.name]
    bare_name = posterior.declared[parameter.name].name
    is_physical = parameter.name in posterior.key_names or bare_name in ("c3", "sigma")
    if not is_physical or parameter.prior is not None or estimate.total is None:
        return False
    if bare_name == "ch":
        least = max(policy.CH_FROM_ZERO * estimate.total, policy.LEAST_STEEPENING)
        if estimate.value < least:
            return True

    width = estimate.total
    if parameter.positive and estimate.interval and estimate.interval[0] > 0:
        low, high = estimate.interval
        width = math.log(high / low) / (2 * Z95)  # The prior is that of the logarithm too.
    prior_width = parameter.width
    if bare_name == "c3" and fit.pool.is_grid:  # The members together have a wider prior than one.
        is_fast = fit.plan.options.corrections == "fast"
        prior_width = policy.FAST_WIDTH if is_fast else policy.RATIO_WIDTH
    return width > policy.PRIOR_SHARE * prior_width


def check_priors(fit: FinishedFit) -> Warnings:
    """Warn if the data hardly narrow the prior of tc or of an exponent."""
    posterior = fit.pool.posterior
    excused = []
    # The default pool averages over c3, and so does not need the data to determine it.
    if fit.plan.options.order == "auto" and not posterior.space.flat:
        excused += posterior.names_of("c3")
    if posterior.data.h is not None:  # Then check_scaling_of_h warns of ch.
        excused += posterior.names_of("ch")
    names = [name for name in find_undetermined(fit) if name not in excused]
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
