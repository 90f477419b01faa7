"""These checks warn if a joint fit shares what it should not: exponents, or a critical point.

The systems of a joint fit share their exponents. The observables of one system, which the command
line calls sets, share their critical point too.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.planning import search
from torchscale.analysis.planning.members import (
    add_held_by_members,
    name_given,
    specify_default_model,
)
from torchscale.analysis.planning.stand_in import make_stand_in
from torchscale.analysis.sharing import measure_tension
from torchscale.errors import AnalysisError, InputError, list_briefly
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.pool_summary import estimate_by_laplace
from torchscale.model.definition.naming import name_within_system
from torchscale.model.definition.noise import group_linked_parts
from torchscale.model.posterior import LogPosterior
from torchscale.results.notation import with_errors

_MOST_LISTED = 4  # A message lists at most this many estimates.


def check_systems(fit: FinishedFit) -> Warnings:
    """Warn if the systems, each fitted alone, contradict an exponent that they share."""
    posterior = fit.pool.posterior
    shared = {name: tension for name, tension in fit.tension.items() if name in posterior.names}
    if not shared or (tension := max(shared.values())) < policy.SYSTEMS_APART:
        return
    name = max(shared, key=lambda name: shared[name])
    alone = {}
    for label, estimates in fit.alone.items():
        estimate = estimates.get(name_within_system(name, posterior.data.parts, label) or "")
        if estimate is not None and estimate.total:
            alone[label] = estimate
    yield kinds.SystemsDisagreeWarning(
        f"Fitted alone, the systems disagree about {name} by {tension:.1f} standard deviations: "
        f"{_list_estimates(alone, fit.estimates[name].value)}. The shared value is then neither's, "
        "and it moves the critical points. Leave the odd system out, or give each its own "
        f"exponents with --separate {posterior.declared[name].name} --separate c3."
    )


def check_sets(fit: FinishedFit) -> Warnings:
    """Fit each observable alone, and warn if they plainly have different critical points."""
    posterior = fit.pool.posterior
    data = posterior.data
    # Errors that are correlated come from the same runs, and so from one system.
    if "tc" not in posterior.names or len(group_linked_parts(data)) == 1:
        return
    alone = {}
    for number, label in enumerate(data.observables):
        with suppress(AnalysisError, InputError):  # A set may be too small to be fitted alone.
            tc = _estimate_tc_alone(posterior, number)
            if tc.total:
                alone[label] = tc
    yield from compare_critical_points(alone, fit.estimates["tc"].value)


def compare_critical_points(alone: Mapping[str, Estimate], joint: float) -> Warnings:
    """Warn if the estimates of tc that the observables give alone lie far apart.

    ``alone`` has those estimates by the labels of the observables, and ``joint`` is the shared tc.
    """
    if len(alone) > 1 and measure_tension(alone.values()) > policy.SETS_APART:
        yield kinds.SetsDisagreeWarning(
            "The sets were fitted with one critical point, but alone they have different ones: "
            f"{_list_estimates(alone, joint)}. If they are different models "
            "or lattices, give their column the role system in place of set, as in "
            "--columns system=model."
        )


def _estimate_tc_alone(posterior: LogPosterior, number: int) -> Estimate:
    """Estimate tc from one observable of a joint fit.

    Only the members with the strongest corrections are fitted. Their errors are wide, so only a
    plain disagreement shows.
    """
    data, part = posterior.data, posterior.parts[number]
    table, _ = make_stand_in(data.subset(data.part == number))
    if table.scans_h and table.T.min() == table.T.max():
        raise InputError("this set has one T, and so no critical point of its own")
    fix = {
        bare_name: part.fixed[name]
        for bare_name, name in part.names.items()
        if name in part.fixed and bare_name in part.law.key_parameters
    }
    free = frozenset({"hc"} if part.names.get("hc") in posterior.names else ())
    stated = replace(posterior.specification, fix=fix, free=free, priors={}, paper=False)
    default = specify_default_model(stated)
    given = name_given(default)
    target = LogPosterior.of(table, add_held_by_members(default, given))
    pilots = search.fit_pilots(target, search.find_starts(target, {}), given)
    return estimate_by_laplace(pilots, ["tc"])["tc"]


def _list_estimates(estimates: Mapping[str, Estimate], joint: float) -> str:
    """List some labelled estimates in words, beginning with those furthest from the joint one."""

    def measure_distance(label: str) -> float:
        return abs(estimates[label].value - joint) / (estimates[label].total or 1)

    texts = []
    for label in sorted(estimates, key=measure_distance, reverse=True):
        estimate = estimates[label]
        texts.append(f"{with_errors(estimate.value, estimate.total or 0.0)} for {label}")
    return list_briefly(texts, _MOST_LISTED)
