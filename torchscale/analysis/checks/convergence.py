"""The warning that the optimizer or the sampler has not done its job."""

import math

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings, join_with_and


def check_convergence(fit: FinishedFit) -> Warnings:
    """Warn if no proper maximum was found, or if the chains have not mixed."""
    sampling, posterior = fit.sampling, fit.pool.posterior
    if missed := fit.estimated.stopped_short:
        yield kinds.NotConvergedWarning(
            f"The optimizer that was given stopped short of the maximum, for {missed} of "
            f"{len(fit.pool.members)} models, so the estimates and their errors may be wrong. "
            "Change its learning rate, or leave the optimizer to the default."
        )
        return
    if not fit.pool.converged:
        yield kinds.NotConvergedWarning(
            "The optimiser found no proper maximum, so there are no errors to trust. Fix "
            "parameters that the data do not determine, or narrow the range of T."
        )
        return
    if sampling is None:
        return
    watched = [fit.estimates[name] for name in posterior.key_names or posterior.names]
    r_hat = max(estimate.r_hat or math.inf for estimate in watched)
    ess = min(estimate.ess or 0.0 for estimate in watched)
    faults, remedy = [], "Take more draws and a longer warm-up"
    if r_hat > policy.MOST_R_HAT:
        faults.append(f"R-hat is {r_hat:.2f}")
    if ess < policy.LEAST_ESS:
        faults.append(f"the effective sample size is only {ess:.0f}")
    if sampling.divergences > policy.MOST_DIVERGENT * sampling.draws:
        remedy = remedy if faults else "Compare with Laplace's errors (--draws 0)"
        faults.append(f"{sampling.divergences} of {sampling.draws} draws diverged")
    if faults:
        yield kinds.NotConvergedWarning(
            f"The errors may be wrong: {join_with_and(faults)}. {remedy}, or fix parameters that "
            "the data do not determine."
        )
