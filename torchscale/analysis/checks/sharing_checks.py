"""Warnings that a joint fit shares what it should not: exponents, or a critical point."""

from contextlib import suppress
from dataclasses import replace

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.planning import search
from torchscale.analysis.planning.members import (
    default_specification,
    given_names,
    shared_by_members,
)
from torchscale.analysis.planning.stand_in import make_stand_in
from torchscale.analysis.sharing import measure_tension
from torchscale.errors import AnalysisError, InputError, listing
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.pool_summary import estimate_by_laplace
from torchscale.model.definition.naming import name_within_system
from torchscale.model.definition.noise import group_linked_parts
from torchscale.model.posterior import LogPosterior
from torchscale.results.notation import with_errors


def check_systems(fit: FinishedFit) -> Warnings:
    """Warn if the systems, each fitted alone, contradict an exponent that they share."""
    posterior = fit.pool.posterior
    shared = {name: tension for name, tension in fit.tension.items() if name in posterior.names}
    if not shared or (tension := max(shared.values())) < policy.SYSTEMS_APART:
        return
    name = max(shared, key=shared.__getitem__)
    alone = {}
    for label, estimates in fit.alone.items():
        own = estimates.get(name_within_system(name, posterior.data.parts, label) or "")
        if own is not None and own.total:
            alone[label] = own
    yield kinds.SystemsDisagreeWarning(
        f"Fitted alone, the systems disagree about {name} by {tension:.1f} standard deviations: "
        f"{_list_estimates(alone, fit.estimates[name].value)}. The shared value is then neither's, "
        "and it moves the critical points. Leave the odd system out, or give each its own "
        f"exponents with --separate {posterior.declared[name].name} --separate c3."
    )


def check_sets(fit: FinishedFit) -> Warnings:
    """Warn if observables that were given one critical point plainly have different ones."""
    posterior = fit.pool.posterior
    data = posterior.data
    # Errors that are correlated come from the same runs, and so from one system.
    if "tc" not in posterior.names or len(group_linked_parts(data)) == 1:
        return
    alone = {}
    for number, label in enumerate(data.observables):
        with suppress(AnalysisError, InputError):  # a set may be too small to be fitted alone
            if (tc := _estimate_tc_alone(posterior, number)).total:
                alone[label] = tc
    if len(alone) > 1 and measure_tension(alone.values()) > policy.SETS_APART:
        yield kinds.SetsDisagreeWarning(
            "The sets were fitted with one critical point, but alone they have different ones: "
            f"{_list_estimates(alone, fit.estimates['tc'].value)}. If they are different models "
            "or lattices, give their column the role system in place of set, as in "
            "--columns system=model."
        )


def _estimate_tc_alone(posterior: LogPosterior, number: int) -> Estimate:
    """Fit one observable with strong corrections, whose wide errors show only what is plain."""
    data, part = posterior.data, posterior.parts[number]
    own = make_stand_in(data.subset(data.part == number))[0]
    if own.scans_h and own.T.min() == own.T.max():
        raise InputError("this set has one T, and so no critical point of its own")
    fix = {bare: part.fixed[name] for bare, name in part.names.items() if name in part.fixed}
    fix = {name: value for name, value in fix.items() if name in part.law.key_parameters}
    free = frozenset({"hc"} if part.names.get("hc") in posterior.names else ())
    bare = replace(posterior.specification, fix=fix, free=free, priors={}, paper=False)
    default = default_specification(bare)
    given = given_names(default)
    target = LogPosterior.of(own, shared_by_members(default, given))
    pilots = search.fit_pilots(target, search.find_starts(target, {}), given)
    return estimate_by_laplace(pilots, ["tc"])["tc"]


def _list_estimates(estimates: dict[str, Estimate], joint: float) -> str:
    """List the estimates that lie furthest from the joint one first."""
    pairs = sorted(
        estimates.items(), key=lambda pair: -abs(pair[1].value - joint) / (pair[1].total or 1)
    )
    return listing((f"{with_errors(e.value, e.total or 0.0)} for {label}" for label, e in pairs), 4)
