"""These checks warn if the data contradict what the user said.

The user may have held a parameter, named a universality class, given a prior, or assumed something
of the corrections to scaling. Each check compares the answer with a fit that was not told so.
"""

import math
from collections.abc import Iterator

import torch

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.assumptions import measure_shifts
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.mapped_prior import RECIPROCAL, Conversion
from torchscale.model.parameters import Parameter
from torchscale.results.assumption_records import Assumption
from torchscale.results.notation import with_errors
from torchscale.results.records import Measured


def check_held_values(fit: FinishedFit) -> Warnings:
    """Warn of the first held critical point or exponent for which the data prefer another value."""
    if rejected := _find_rejected_values(fit):
        name, held, freed = rejected[0]
        yield kinds.HeldValueWarning(
            f"{name} is held at {held:g}, but the data collapse at least about as well "
            f"with {name} = {with_errors(freed.value, freed.sd)}. Unless the held value is exact, "
            "leave it free; if it is, drop the smallest sizes."
        )


def check_assumptions(fit: FinishedFit) -> Warnings:
    """Warn of the first assumption that the data contradict, since it may spoil the others."""
    messages = [
        *_list_conflicts_with_class(fit),
        *_list_conflicts_with_priors(fit),
        *_list_rejected_assumptions(fit),
    ]
    if messages:
        yield kinds.AssumptionRejectedWarning(messages[0])


def _list_conflicts_with_class(fit: FinishedFit) -> Iterator[str]:
    """Yield a message for each exponent of the user's universality class that the data reject."""
    class_name = fit.plan.options.universality
    if not class_name:
        return
    for name, held, freed in _find_rejected_values(fit):
        # A dimensionless observable has c2 = 0 in every class, so that says nothing of this one.
        if name.startswith(("c1", "c2")) and held != 0:
            yield (
                f"The data contradict the class {class_name}: it has {name} = {held:.5g}, and they "
                f"give {with_errors(freed.value, freed.sd)}. Fit with --dim and without --class to "
                "see which classes they allow, or drop the smallest sizes."
            )


def _list_conflicts_with_priors(fit: FinishedFit) -> Iterator[str]:
    """Yield a message for each of the user's priors that the data contradict."""
    without_priors = _read_alternative(fit, "default priors")
    posterior, priors = fit.pool.posterior, fit.plan.options.priors
    for parameter in posterior.space.free:
        name = parameter.name
        prior = priors.get(name, priors.get(posterior.declared[name].name))
        # The c3 of a fit is only an effective exponent, which cannot contradict a known one.
        if prior is None or name not in without_priors or name == "c3":
            continue
        measured = without_priors[name]
        shift = abs(fit.estimates[name].value - measured.value) / measured.sd
        if max(shift, _measure_surprise(parameter, measured)) > policy.SIGNIFICANT:
            conversion, text = Conversion.read(str(prior))
            if name == "c1" and conversion == RECIPROCAL:  # The user gave it as a prior on nu.
                name, prior = "nu", text
                measured = Measured(1 / measured.value, measured.sd / measured.value**2)
            yield (
                f"The data contradict the prior of {name}, {prior}: without it they give "
                f"{name} = {with_errors(measured.value, measured.sd)}. Check the prior, or leave "
                "it out."
            )


def _list_rejected_assumptions(fit: FinishedFit) -> Iterator[str]:
    """Yield a message if the data reject what was assumed of omega or of a critical value."""
    options = fit.plan.options
    for assumption in fit.assumptions.values():
        # A fit with no proper maximum has no evidence, and gets another warning.
        is_judged = assumption.log_odds is not None or assumption.shift >= policy.SIGNIFICANT
        if not assumption.made or assumption.accepted or not is_judged:
            continue
        subject = f"the assumption that {assumption.statement}"
        remedy = "Leave the assumption out, or drop the smallest sizes."
        if CRITICAL_VALUE in assumption.statement:
            remedy = (
                "Check that the value is for your definition of the observable and for your "
                "boundaries, or leave it out."
            )
        elif options.universality and options.corrections == "any":
            subject = f"the class {options.universality} with {assumption.statement}"
            remedy = (
                "Check the class with --dim alone. If it is right, other corrections matter, as "
                "at open boundaries: add --free omega."
            )
        seen = _describe_rejection(assumption, fit.assumptions["any"])
        yield f"The data contradict {subject}: {seen}. {remedy}"


def _describe_rejection(rejected: Assumption, default: Assumption) -> str:
    """Say why an assumption was rejected: for the estimate that it moves, or for its evidence."""
    if rejected.shift < policy.SIGNIFICANT:
        return f"a fit without it is better by {-(rejected.log_odds or 0.0):.1f} in log evidence"
    shifts = measure_shifts(rejected.estimates, default.estimates)
    name = max(shifts, key=lambda name: shifts[name])
    without = with_errors(default.estimates[name].value, default.estimates[name].total or 0.0)
    return f"without it {name} = {without}, which is {rejected.shift:.1f} total errors away"


def _find_rejected_values(fit: FinishedFit) -> list[tuple[str, float, Measured]]:
    """Find the held critical points and exponents that move far once they are freed.

    Each entry has the name, the held value, and the estimate of the freed parameter.
    """
    posterior = fit.pool.posterior
    held, key_parameters = posterior.space.fixed, posterior.parts[0].law.key_parameters
    rejected = []
    for name, freed in _read_alternative(fit, "freed").items():
        if name not in held or posterior.declared[name].name not in key_parameters:
            continue
        if abs(freed.value - held[name]) > policy.SIGNIFICANT * freed.sd:
            rejected.append((name, held[name], freed))
    return rejected


def _read_alternative(fit: FinishedFit, role: str) -> dict[str, Measured]:
    """Return the estimates of the alternative that has some role in the plan.

    The result is empty if there is no such alternative, or if it fits clearly worse.
    """
    alternative = fit.estimated.alternatives.get(role)
    if alternative is None:
        return {}
    # Freeing a value costs evidence for its wide prior, so a tie already speaks against the value.
    gain = fit.measure_gain(alternative)
    if gain < -policy.SIGNIFICANT:
        return {}
    # The alternative is a single model. Unless it wins, its errors must allow for what a pool adds.
    widening = _measure_widening(fit) if gain < 0 else 1.0
    estimates = {}
    for name in alternative.posterior.names:
        value, sd = alternative.estimates[name]
        if sd > 0:
            estimates[name] = Measured(value, widening * sd)
    return estimates


def _measure_widening(fit: FinishedFit) -> float:
    """Return the least factor by which the default pool's errors exceed its best member's."""
    pool = fit.estimated.reference or fit.pool
    ratios = [
        pool.estimates[name][1] / (pool.best.estimates[name][1] or math.inf)
        for name in pool.posterior.key_names
    ]
    return max(min(ratios, default=1.0), 1.0)


def _measure_surprise(parameter: Parameter, estimate: Measured) -> float:
    """Measure how far out in a parameter's prior an estimate lies, in standard deviations.

    The share of the prior below the estimate is averaged over the estimate's error. The result is
    the distance from the centre at which a normal distribution has that share below it.
    """
    assert parameter.prior is not None
    steps = torch.linspace(-6, 6, 1201, dtype=torch.float64, device="cpu")
    values = (estimate.value + estimate.sd * steps).clamp(*parameter.bounds)
    weights = (-0.5 * steps.square()).softmax(0)
    try:
        share_below = parameter.prior.cdf(values) @ weights
    except (NotImplementedError, RuntimeError, ValueError):  # Some distributions have no cdf here.
        return 0.0
    return abs(float(torch.special.ndtri(share_below.clamp(1e-12, 1 - 1e-12))))
