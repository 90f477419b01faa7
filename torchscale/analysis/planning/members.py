"""The models that a fit averages over: a grid of the corrections' ratio c3/c1 and strength."""

import math
from collections.abc import Collection
from dataclasses import replace

from torchscale.analysis import policy
from torchscale.fitting.options import Options
from torchscale.fitting.plan import Member
from torchscale.model.definition.specification import Specification
from torchscale.model.definition.terms import DRIFTS, FASTER_DRIFTS
from torchscale.model.laws import LogLaw, ScalingLaw, find_law
from torchscale.model.posterior import LogPosterior

_OF_THE_KERNEL = ("amplitude", "lengthscale", "noise", "drift", "decay")
# The members set the strengths of the drifts by their priors, and hold their own amplitude1.
_HELD_BY_MEMBERS = {"drift": 1.0, "amplitude1": 0.1, "decay": policy.DECAY}


def specification_of(options: Options) -> Specification:
    """Give the model that the options ask for, or what the members of its pool share."""
    order, field_order = options.order, options.field_order
    if options.paper:
        order, field_order = 1 if order == "auto" else order, 0
    free, law = frozenset(options.free), find_law(options.law)
    return Specification(
        law,
        policy.ORDER if order == "auto" else order,
        _field_order(law) if field_order == "auto" else field_order,
        options.fix,
        free | {"warp"} if "auto" in (order, field_order) else free,
        options.priors,
        pooled="auto" in (order, field_order) and order != 0,
        control=options.control,
    )


def _field_order(law: type[ScalingLaw]) -> int:
    """A law in log T has no critical point to expand around."""
    return 0 if law.log_x else policy.FIELD_ORDER


def default_specification(explicit: Specification) -> Specification:
    """Give the pooled model that a stated one is compared with, for its systematic error."""
    return replace(
        explicit,
        order=policy.ORDER,
        field_order=_field_order(explicit.law),
        fix={n: v for n, v in explicit.fix.items() if not n.startswith(_OF_THE_KERNEL)},
        free=explicit.free | {"warp"},
        priors={n: v for n, v in explicit.priors.items() if not n.startswith(_OF_THE_KERNEL)},
        pooled=True,
    )


def logarithmic_specification(posterior: LogPosterior) -> Specification:
    """Give a power law's twin with logarithms. A dimensionless A gets no logarithmic factor."""
    power = posterior.specification
    flat = [part.names["c2"] for part in posterior.parts if part.law.dimensionless]
    fix = {name: value for name, value in power.fix.items() if name != "c3"}
    fix |= {name.replace("c2", "c2_hat", 1): 0.0 for name in flat}
    priors = {name: prior for name, prior in power.priors.items() if name != "c3"}
    return replace(power, law=LogLaw, fix=fix, priors=priors)


def given_names(specification: Specification) -> set[str]:
    """Name the parameters that are fixed, freed or given a prior."""
    return {*specification.fix, *specification.free, *specification.priors}


def shared_by_members(specification: Specification, given: Collection[str]) -> Specification:
    """Add to a pooled specification a place for each value that the members hold."""
    held = {name: value for name, value in _HELD_BY_MEMBERS.items() if name not in given}
    return (
        replace(specification, fix={**held, **specification.fix})
        if specification.pooled
        else specification
    )


def _is_c3_left_to_the_grid(posterior: LogPosterior) -> bool:
    """Say whether c3 is learned, with no prior of the user's, in a law that does not hold it."""
    is_learned = "c3" in posterior.names and posterior.declared["c3"].held is None
    return is_learned and "c3" not in posterior.specification.priors


def make_member(
    posterior: LogPosterior, given: Collection[str], ratio: float | None, strength: float
) -> Member:
    """Make the member at one point of the grid.

    What the user has ``given`` wins over the grid, so some members may coincide.
    """
    widths = dict.fromkeys(DRIFTS, 1.0 if "drift" in given else strength)
    widths |= {faster: policy.FASTER * widths[name] for faster, (name, _) in FASTER_DRIFTS.items()}
    fix, priors, data = {}, {}, posterior.data
    for part, own in zip(posterior.parts, posterior.observables, strict=True):
        # A regular part is one more correction, as large as the others on the smallest size.
        smallest = own.rows[own.points.L.min() == own.points.L]
        typical = float(data.A[smallest].abs().median()) or part.frame.a_half
        widths["background"] = strength * typical
        for bare, name in part.names.items():
            if bare in given or name in given:
                continue
            if bare == "amplitude1":  # the kernel sees x2 times the decay
                fix[name] = policy.SHAPE * strength / policy.DECAY
            elif bare == "noise" and data.has_errors:
                priors[name] = policy.NOISE
            elif bare in widths and name in posterior.names:
                priors[name] = 0.0, widths[bare]
    name, log_prior = f"strength {strength:g}", 0.0
    if ratio is None or not _is_c3_left_to_the_grid(posterior):
        ratio = None
    else:
        name = f"c3/c1 near {ratio:g}, {name}"
        slowest_fast, its_width = policy.SLOWEST_FAST
        priors["c3"] = math.log(ratio), its_width if ratio == slowest_fast else policy.CELL
        log_prior = -0.5 * (math.log(ratio / policy.RATIO_PRIOR[0]) / policy.RATIO_PRIOR[1]) ** 2
    listed = tuple((parameter, *prior) for parameter, prior in priors.items())
    return Member(
        name, tuple(fix.items()), listed, log_prior, kind="grid", ratio=ratio, strength=strength
    )
