"""The reasons not to believe a fit, from what was computed. Each message ends with a remedy."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.transition import shows_transition
from torchscale.analysis.checks.wrong_law import sizes_apart, wrong_law
from torchscale.analysis.goodness import is_smooth, misses_smoothly
from torchscale.analysis.planning.search import crossing_of_largest
from torchscale.fitting.estimate import Estimated
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.pool import Pool
from torchscale.fitting.uncertainty import Z95, Estimate
from torchscale.results.notation import with_errors
from torchscale.results.records import Goodness, Sampling
from torchscale.warnings import ScalingWarning

Warnings = Iterator[ScalingWarning]


class Case(NamedTuple):
    """All that a verdict rests on."""

    plan: FitPlan
    estimated: Estimated
    estimates: Mapping[str, Estimate]
    goodness: Goodness
    sampling: Sampling | None

    @property
    def pool(self) -> Pool:
        """The models whose average is the answer."""
        return self.estimated.pool


def judge(case: Case) -> list[ScalingWarning]:
    """All warnings about a fit, the gravest first."""
    checks = (
        _wrong_law,
        _no_transition,
        _not_converged,
        _tc_outside_range,
        _multimodal,
        _misfit,
        _errors,
        _held_value,
        _unstable,
        _logarithmic_corrections,
        _prior_dominated,
    )
    return [warning for check in checks for warning in check(case)]


def undetermined(case: Case) -> list[str]:
    """The physical parameters whose posterior is nearly as wide as their default prior."""
    names, posterior = [], case.pool.posterior
    for parameter in posterior.space.free:
        estimate = case.estimates[parameter.name]
        physical = parameter.name in (*posterior.key_names, "c3", "sigma")
        if physical and parameter.prior is None and estimate.total is not None:
            width, prior = estimate.total, parameter.width
            if parameter.positive and estimate.interval and estimate.interval[0] > 0:
                width = math.log(estimate.interval[1] / estimate.interval[0]) / (2 * Z95)
            if parameter.name == "c3" and case.pool.members[0].name is not None:
                prior = policy.SPEED_PRIOR[1]
            if width > policy.PRIOR_SHARE * prior:
                names.append(parameter.name)
    return names


def _prior_dominated(case: Case) -> Warnings:
    asked_for_c3 = case.plan.options.order != "auto" or case.plan.options.paper
    names = [name for name in undetermined(case) if name != "c3" or asked_for_c3]
    if names == ["c3"]:
        yield kinds.PriorDominatedWarning(
            "The data do not determine c3; its value is the prior's, so do not quote it. Add "
            "smaller sizes or more precise points, fix c3 at a known value, or use order 0."
        )
    elif names:
        yield kinds.PriorDominatedWarning(
            f"The data hardly narrow the prior of {_listed(names)}. Add sizes or points near the "
            "transition, or fix what is known."
        )


def _wrong_law(case: Case) -> Warnings:
    if case.plan.family.law == "power":
        tc, c1 = (case.estimates[name].value for name in ("tc", "c1"))
        yield from wrong_law(case.pool.posterior.data, tc, c1)
    elif case.pool.posterior.parts[0].law.log_x:
        yield from sizes_apart(case.pool.processes[0])


def _no_transition(case: Case) -> Warnings:
    if "tc" not in case.estimates:
        return
    if not shows_transition(case.pool, case.estimates.get("c1"), case.goodness):
        yield kinds.NoTransitionWarning(
            "The curves neither cross nor sharpen with size, so the data show no transition and "
            "the estimates mean nothing. Look at the raw data, and widen the range of T or of L."
        )


def _tc_outside_range(case: Case) -> Warnings:
    posterior, tc = case.pool.posterior, case.estimates.get("tc")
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
        crossing = crossing_of_largest(posterior, case.pool.lead.values_of(0))
        if crossing is not None:
            advice = (
                f"although the curves cross at {crossing:.6g}. Fit the points around there, with "
                "--t-range, and fix c2 if it is known."
            )
        yield kinds.TcOutsideRangeWarning(f"{seen}, {advice}")


def _multimodal(case: Case) -> Warnings:
    names, rival = case.pool.posterior.key_names, case.estimated.alternatives.get("maximum")
    if rival is None or rival.scores[0] < case.pool.lead.scores[0] - policy.SIGNIFICANT:
        return
    if _outside(case, rival, names):
        place = ", ".join(f"{name} = {rival.estimates[name][0]:.6g}" for name in names)
        yield kinds.MultimodalWarning(
            f"Another optimum, at {place}, fits about as well, and the errors cover only one "
            "of them. Narrow the range of T to one transition, or fix what is known."
        )


def _held_value(case: Case) -> Warnings:
    freed = case.estimated.alternatives.get("freed")
    # Freeing a value costs evidence for its wide prior, so a tie already speaks against it.
    if freed is None or (gain := _gain(case, freed)) < -policy.SIGNIFICANT:
        return
    # It is a single member, so unless it wins, its errors must allow for what a pool adds.
    pool = case.estimated.reference or case.pool
    keys = pool.posterior.key_names
    ratios = [pool.estimates[n][1] / (pool.lead.estimates[n][1] or math.inf) for n in keys]
    widening = max(min(ratios, default=1.0), 1.0) if gain < 0 else 1.0
    for name in freed.posterior.key_names:
        held, (value, sd) = case.estimates[name], freed.estimates[name]
        sd *= widening
        if held.fixed and abs(value - held.value) > policy.SIGNIFICANT * sd:
            yield kinds.HeldValueWarning(
                f"{name} is held at {held.value:g}, but the data collapse at least about as well "
                f"with {name} = {with_errors(value, sd)}. Unless the held value is exact, leave it "
                "free; if it is, drop the smallest sizes."
            )
            return


def _gain(case: Case, other: Pool | None) -> float:
    """By how much an alternative beats every member of the default pool, in log evidence."""
    if other is None or not other.converged:
        return -math.inf
    return other.scores[0] - max((case.estimated.reference or case.pool).scores)


def _outside(case: Case, other: Pool, names: Sequence[str]) -> bool:
    """Whether the errors fail to reach another model's answer."""
    return any(
        abs(other.estimates[name][0] - case.estimates[name].value)
        > Z95 * (case.estimates[name].total or 0.0)
        for name in names
    )


def _misfit(case: Case) -> Warnings:
    goodness, points = case.goodness, case.pool.posterior.points
    missed = [size for size, miss in goodness.sizes if miss > policy.SIGNIFICANT]
    if misses_smoothly(goodness, points):
        seen = "The points lie off the fitted curves in runs, by more than their errors"
    elif goodness.worst > math.sqrt(2 * math.log(points)) + 2:
        seen = f"A point lies {goodness.worst:.1f} standard deviations from the others' prediction"
    elif missed:
        seen = f"The other sizes do not predict L = {missed[0]:g}"
    else:
        return
    orders = "" if case.plan.family.pooled else "leave the orders to the default, "
    yield kinds.PoorFitWarning(
        f"{seen}. Look at the residuals for outliers; {orders}drop the smallest sizes, narrow "
        "the range of T, or try another law."
    )


def _errors(case: Case) -> Warnings:
    goodness, posterior = case.goodness, case.pool.posterior
    data, scatter = posterior.data, goodness.scatter or 1.0
    misfit, by_chance = (
        misses_smoothly(goodness, posterior.points),
        3 / math.sqrt(2 * posterior.points),
    )
    learned = any("correlation" in part.names for part in posterior.parts)
    if not data.dA.any():
        yield kinds.NoErrorsWarning(
            "The data have no errors, so one noise level was learned for all points. Supply "
            "errors if the precision differs from point to point."
        )
    elif factor := case.plan.too_large_errors:
        yield kinds.ErrorsOverestimatedWarning(
            f"The quoted errors are about {factor:.2g} times the scatter of the points, so the "
            "errors of the estimates are too large as well. If dA is the spread of the samples, "
            "and not the error of their mean, divide it by the root of their number."
        )
        return
    if not misfit and scatter > max(policy.MOST_SCATTER, 1 + by_chance):
        yield kinds.ErrorsUnderestimatedWarning(
            f"The points scatter {scatter:.2g} times as much as their errors allow. The fit has "
            "learned the excess, but check the errors for autocorrelation, by binning for example."
        )
    quoted = data.has_errors and data.blocks is None
    if quoted and (learned or (is_smooth(goodness, posterior.points) and not misfit)):
        effect = (
            "the fit has estimated their correlation" if learned else "sd is probably too small"
        )
        yield kinds.CorrelatedErrorsWarning(
            "The residuals are much smoother than independent errors would be, as after "
            f"reweighting, and {effect}. Pass the covariance matrix, or use independent runs."
        )


def _unstable(case: Case) -> Warnings:
    estimates, lead = case.estimates, case.pool.lead
    names = lead.posterior.key_names
    cuts = [(check, fit) for check, fit in case.estimated.checks if check.kind != "wider"]
    shifts = [(0.0, "", "")]
    for (check, fit), name in itertools.product(cuts, names):
        (before, sd), (after, cut_sd) = lead.estimates[name], fit.estimates[name]
        # Fewer rows shift an estimate by chance, with the difference of the two variances.
        allowed = math.sqrt((estimates[name].total or sd) ** 2 + max(cut_sd**2 - sd**2, 0.0))
        if allowed > 0:
            shifts.append((abs(after - before) / allowed, name, check.rows.label))
    shift, name, label = max(shifts)
    doubted = [
        name
        for name in names
        if lead.members[0].name is None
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
            f"Models with more corrections move {_listed(doubted)} by several sd. Quote the total "
            "error, never sd alone, or leave the orders to the default."
        )


def _logarithmic_corrections(case: Case) -> Warnings:
    logarithmic = case.estimated.alternatives.get("logarithms")
    if logarithmic is None:
        return
    power, gain = case.estimated.reference or case.pool, _gain(case, logarithmic)
    hats = {n: e for n, e in logarithmic.estimates.items() if n.startswith(("c1_hat", "c2_hat"))}
    has_logs = any(abs(value) > policy.SIGNIFICANT * sd > 0 for value, sd in hats.values())
    speed = power.estimates["c3"][0] / power.estimates["c1"][0]
    moves = _outside(case, logarithmic, power.posterior.key_names)
    if has_logs and gain > policy.SIGNIFICANT and moves:
        seen = f"The law with logarithms describes the data better, by {gain:.1f} in log evidence"
    elif speed < policy.SPEEDS[0] and "c3" not in case.plan.options.fix:
        seen = f"The corrections are slower than any that the pool expects (c3/c1 = {speed:.2f})"
    else:
        return
    held = {**case.plan.options.fix, **{name: 0 for name, (_, sd) in hats.items() if sd == 0}}
    fixes = "".join(f" --fix {name}={value:g}" for name, value in held.items() if name != "c3")
    yield kinds.LogarithmicCorrectionsWarning(
        f"{seen}, so the exponents may be effective ones. Try the same command with: "
        f"--law log{fixes}"
    )


def _not_converged(case: Case) -> Warnings:
    sampling, posterior = case.sampling, case.pool.posterior
    if not case.pool.converged:
        yield kinds.NotConvergedWarning(
            "The optimiser found no proper maximum, so there are no errors to trust. Fix "
            "parameters that the data do not determine, or narrow the range of T."
        )
        return
    if sampling is None:
        return
    watched = [case.estimates[name] for name in posterior.key_names or posterior.names]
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
            f"The errors may be wrong: {_listed(faults)}. {remedy}, or fix parameters that the "
            "data do not determine."
        )


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
