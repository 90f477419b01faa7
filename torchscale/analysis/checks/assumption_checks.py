"""Warnings that the data contradict what the user said: held values, a class, priors, omega."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.assumptions import measure_shifts
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.crosschecks.against_size import SizeFit, fit_against_size
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.mapped_prior import RECIPROCAL, Conversion
from torchscale.model.parameters import Parameter
from torchscale.results.assumption_records import ASSUMED, Assumption
from torchscale.results.notation import with_errors
from torchscale.results.records import Measured


def check_held_values(fit: FinishedFit) -> Warnings:
    """Warn if the data prefer another value of a held tc or exponent."""
    for name, held, found in _find_rejected_values(fit):
        yield kinds.HeldValueWarning(
            f"{name} is held at {held:g}, but the data collapse at least about as well "
            f"with {name} = {with_errors(found.value, found.sd)}. Unless the held value is exact, "
            "leave it free; if it is, drop the smallest sizes."
        )
        return


def check_assumptions(fit: FinishedFit) -> Warnings:
    """Warn of the first assumption that the data contradict, since it may spoil the others."""
    for message in (*_contradict_class(fit), *_contradict_priors(fit), *_contradict_made(fit)):
        yield kinds.AssumptionRejectedWarning(message)
        return


def check_against_size(fit: SizeFit) -> Warnings:
    """Warn if a fit against L alone is contradicted by one that leaves the corrections open."""
    result, options = fit.result, fit.result.options
    if options.corrections == "any" and "c3" not in options.fix:
        return
    fix = {name: value for name, value in options.fix.items() if name != "c3"}
    default = fit_against_size(result.data, replace(options, fix=fix, corrections="any"))
    own = {name: e for name, e in result.parameters.items() if not name.startswith("c3")}
    shift = max(measure_shifts(own, default.result.parameters).values(), default=0.0)
    scaled_up = [max(each.error_factors.values(), default=1.0) > 1 for each in (fit, default)]
    if shift > policy.SIGNIFICANT or scaled_up == [True, False]:
        held = options.fix.get("c3")
        statement = ASSUMED["none"] if held is None else f"c3 = {held:g}"
        yield kinds.AssumptionRejectedWarning(
            f"The data contradict the assumption that {statement}. Leave it out, or drop the "
            "smallest sizes."
        )


def _contradict_class(fit: FinishedFit) -> Iterator[str]:
    known = fit.plan.options.universality
    for name, held, found in _find_rejected_values(fit):
        if known and name.startswith(("c1", "c2")) and held != 0:  # c2 = 0 is so in every class
            yield (
                f"The data contradict the class {known}: it has {name} = {held:.5g}, and they give "
                f"{with_errors(found.value, found.sd)}. Fit with --dim and without --class to see "
                "which classes they allow, or drop the smallest sizes."
            )


def _contradict_priors(fit: FinishedFit) -> Iterator[str]:
    free, priors = _estimate_without(fit, "default priors"), fit.plan.options.priors
    posterior = fit.pool.posterior
    for parameter in posterior.space.free:
        name = parameter.name
        prior = priors.get(name, priors.get(posterior.declared[name].name))
        if prior is None or name not in free or name == "c3":  # which is only an effective one
            continue
        found = free[name]
        shift = abs(fit.estimates[name].value - found.value) / found.sd
        if max(shift, _measure_surprise(parameter, found)) > policy.SIGNIFICANT:
            conversion, text = Conversion.read(str(prior))
            if name == "c1" and conversion == RECIPROCAL:  # as the user gave it
                name, prior, found = (
                    "nu",
                    text,
                    Measured(1 / found.value, found.sd / found.value**2),
                )
            yield (
                f"The data contradict the prior of {name}, {prior}: without it they give "
                f"{name} = {with_errors(found.value, found.sd)}. Check the prior, or leave it out."
            )


def _contradict_made(fit: FinishedFit) -> Iterator[str]:
    options = fit.plan.options
    for made in fit.assumptions.values():
        # A fit with no proper maximum has no evidence, and a warning of its own.
        is_judged = made.log_odds is not None or made.shift >= policy.SIGNIFICANT
        if not made.made or made.accepted or not is_judged:
            continue
        subject = f"the assumption that {made.statement}"
        remedy = "Leave the assumption out, or drop the smallest sizes."
        if CRITICAL_VALUE in made.statement:
            remedy = (
                "Check that the value is for your definition of the observable and for your "
                "boundaries, or leave it out."
            )
        elif options.universality and options.corrections == "any":
            subject = f"the class {options.universality} with {made.statement}"
            remedy = (
                "Check the class with --dim alone. If it is right, other corrections matter, as "
                "at open boundaries: add --free omega."
            )
        seen = _describe_rejection(made, fit.assumptions["any"])
        yield f"The data contradict {subject}: {seen}. {remedy}"


def _describe_rejection(made: Assumption, default: Assumption) -> str:
    if made.shift < policy.SIGNIFICANT:
        return f"a fit without it is better by {-(made.log_odds or 0.0):.1f} in log evidence"
    shifts = measure_shifts(made.estimates, default.estimates)
    name = max(shifts, key=shifts.__getitem__)
    without = with_errors(default.estimates[name].value, default.estimates[name].total or 0.0)
    return f"without it {name} = {without}, which is {made.shift:.1f} total errors away"


def _find_rejected_values(fit: FinishedFit) -> Iterator[tuple[str, float, Measured]]:
    """List each held value that lies far from its estimate, with that estimate."""
    posterior = fit.pool.posterior
    keys = posterior.parts[0].law.key_parameters
    held = {n: v for n, v in posterior.space.fixed.items() if posterior.declared[n].name in keys}
    for name, found in _estimate_without(fit, "freed").items():
        if name in held and abs(found.value - held[name]) > policy.SIGNIFICANT * found.sd:
            yield name, held[name], found


def _estimate_without(fit: FinishedFit, role: str) -> dict[str, Measured]:
    """Give the estimates of an alternative that is told less, unless it fits clearly worse."""
    other = fit.estimated.alternatives.get(role)
    # Freeing a value costs evidence for its wide prior, so a tie already speaks against it.
    if other is None or (gain := fit.gain(other)) < -policy.SIGNIFICANT:
        return {}
    # It is a single member, so unless it wins, its errors must allow for what a pool adds.
    pool = fit.estimated.reference or fit.pool
    keys = pool.posterior.key_names
    ratios = [pool.estimates[n][1] / (pool.best.estimates[n][1] or math.inf) for n in keys]
    widening = max(min(ratios, default=1.0), 1.0) if gain < 0 else 1.0
    pairs = {name: other.estimates[name] for name in other.posterior.names}
    return {name: Measured(value, widening * sd) for name, (value, sd) in pairs.items() if sd > 0}


def _measure_surprise(parameter: Parameter, found: Measured) -> float:
    """Measure how far out in a prior an estimate lies, as standard deviations of a normal."""
    assert parameter.prior is not None
    steps = torch.linspace(-6, 6, 1201, dtype=torch.float64, device="cpu")
    places = (found.value + found.sd * steps).clamp(*parameter.bounds)
    try:
        below = parameter.prior.cdf(places) @ (-0.5 * steps.square()).softmax(0)
    except (NotImplementedError, RuntimeError, ValueError):  # some distributions have no cdf here
        return 0.0
    return abs(float(torch.special.ndtri(below.clamp(1e-12, 1 - 1e-12))))
