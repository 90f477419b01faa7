"""This check warns if the optimizer or the sampler has not done its job."""

import math

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings, join_with_and
from torchscale.results.records import Sampling


def check_convergence(fit: FinishedFit) -> Warnings:
    """Warn if no proper maximum was found, or if the chains have not mixed."""
    if missed := fit.estimated.stopped_short:
        yield kinds.NotConvergedWarning(
            f"The optimizer that was given stopped short of the maximum, for {missed} of "
            f"{len(fit.pool.members)} models, so the estimates and their errors may be wrong. "
            "Change its learning rate, or leave the optimizer to the default."
        )
    elif not fit.pool.converged:
        yield kinds.NotConvergedWarning(
            "The optimiser found no proper maximum, so there are no errors to trust. Fix "
            "parameters that the data do not determine, or narrow the range of T."
        )
    elif fit.sampling is not None:
        yield from _check_chains(fit, fit.sampling)


def _check_chains(fit: FinishedFit, sampling: Sampling) -> Warnings:
    """Warn if the draws of the critical point and the exponents are too poor to give errors."""
    posterior = fit.pool.posterior
    watched = [fit.estimates[name] for name in posterior.key_names or posterior.names]
    r_hat = max(estimate.r_hat or math.inf for estimate in watched)
    ess = min(estimate.ess or 0.0 for estimate in watched)
    faults, remedy = [], "Take more draws and a longer warm-up"
    if r_hat > policy.MOST_R_HAT:
        faults.append(f"R-hat is {r_hat:.2f}")
    if ess < policy.LEAST_ESS:
        faults.append(f"the effective sample size is only {ess:.0f}")
    if sampling.divergences > policy.MOST_DIVERGENT * sampling.draws:
        if not faults:  # The chains have mixed, so more draws would not help.
            remedy = "Compare with Laplace's errors (--draws 0)"
        faults.append(f"{sampling.divergences} of {sampling.draws} draws diverged")
    if faults:
        yield kinds.NotConvergedWarning(
            f"The errors may be wrong: {join_with_and(faults)}. {remedy}, or fix parameters that "
            "the data do not determine."
        )
