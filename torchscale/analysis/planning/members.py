"""The models that a fit averages over: a grid of the corrections' ratio c3/c1 and strength."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from torchscale.analysis import policy
from torchscale.fitting.options import Options
from torchscale.fitting.plan import Member
from torchscale.model.definition.specification import Observable, Specification
from torchscale.model.definition.terms import DRIFTS, FASTER_DRIFTS
from torchscale.model.evaluation.fitted_rows import ObservableRows
from torchscale.model.laws import LogLaw, ScalingLaw, find_law
from torchscale.model.posterior import LogPosterior

_OF_THE_KERNEL = ("amplitude", "lengthscale", "noise", "drift", "decay")
# The members set the strengths of the drifts by their priors, and hold their own amplitude1.
_HELD_BY_MEMBERS = {"drift": 1.0, "amplitude1": 0.1, "decay": policy.DECAY}

Place = tuple[float | None, float]  # on the grid: the ratio c3/c1, if it sets one, and the strength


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
        separate=frozenset(options.separate),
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
    of_c3 = {name for part in posterior.parts for name in part.spell("c3")}
    fix = {name: value for name, value in power.fix.items() if name not in of_c3}
    fix |= {name.replace("c2", "c2_hat", 1): 0.0 for name in flat}
    priors = {name: prior for name, prior in power.priors.items() if name not in of_c3}
    return replace(power, law=LogLaw, fix=fix, priors=priors)


def choose_tempering(posterior: LogPosterior) -> float:
    """Choose the power of the evidence in the members' weights.

    Similar systems have similar corrections, and so mislead the evidence in the same way. Many of
    them must not count as so many independent witnesses.
    """
    systems = len(posterior.data.systems)
    return policy.TEMPERING * min(systems, policy.MOST_INDEPENDENT_SYSTEMS) / systems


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


def _is_c3_left_to_the_grid(posterior: LogPosterior, part: Observable) -> bool:
    """Say whether c3 is learned, with no prior of the user's, in a law that does not hold it."""
    name = part.names.get("c3")
    is_learned = name in posterior.names and part.declared[name].held is None
    return is_learned and not part.is_named("c3", posterior.specification.priors)


def make_member(
    posterior: LogPosterior, given: Collection[str], ratio: float | None, strength: float
) -> Member:
    """Make the member at one point of the grid."""
    return place_member(posterior, given, [(ratio, strength)] * len(posterior.data.systems))


def remake_member(
    posterior: LogPosterior, given: Collection[str], member: Member, ratio: float | None = None
) -> Member:
    """Make the same member of a related model, or the one that has another ratio."""
    if member.strength is None:
        return member
    places = member.places or [(member.ratio, member.strength)]
    moved = [(ratio or own, strength) for own, strength in places]
    return place_member(posterior, given, moved, member.log_count)


def place_member(
    posterior: LogPosterior, given: Collection[str], places: Sequence[Place], log_count: float = 0.0
) -> Member:
    """Make the member that has each system at its own point of the grid.

    What the user has ``given`` wins over the grid, so some members may coincide.
    """
    fix: dict[str, float] = {}
    priors: dict[str, tuple[float, float]] = {}
    ratios: dict[str, float] = {}  # by the name of each c3
    kept: list[Place] = [(None, strength) for _, strength in places]
    for own in posterior.observables:
        system = int(posterior.data.system[own.rows[0]])
        ratio, strength = places[system]
        own_fix, own_priors = _set_strength(posterior, own, given, strength)
        fix, priors = fix | own_fix, priors | own_priors
        if ratio is not None and _is_c3_left_to_the_grid(posterior, own.part):
            ratios[own.part.names["c3"]], kept[system] = ratio, (ratio, strength)
    name, log_prior = f"strength {_join_numbers([strength for _, strength in places])}", log_count
    if ratios:
        name = f"c3/c1 near {_join_numbers(list(ratios.values()))}, {name}"
    for c3, ratio in ratios.items():
        slowest_fast, its_width = policy.SLOWEST_FAST_RATIO, policy.SLOWEST_FAST_WIDTH
        priors[c3] = math.log(ratio), its_width if ratio == slowest_fast else policy.MEMBER_WIDTH
        log_prior -= 0.5 * (math.log(ratio / policy.MEDIAN_RATIO) / policy.RATIO_WIDTH) ** 2
    return Member(
        name,
        tuple(fix.items()),
        tuple((parameter, *prior) for parameter, prior in priors.items()),
        log_prior,
        kind="grid",
        ratio=ratios.get("c3"),
        strength=max(strength for _, strength in places),
        places=tuple(kept) if len(places) > 1 else (),
        log_count=log_count,
    )


def _set_strength(
    posterior: LogPosterior, own: ObservableRows, given: Collection[str], strength: float
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Give the held values and the priors by which one part's corrections have a strength."""
    part, data = own.part, posterior.data
    widths = dict.fromkeys(DRIFTS, 1.0 if "drift" in given else strength)
    widths |= {
        faster: policy.FASTER_SHARE * widths[name] for faster, (name, _) in FASTER_DRIFTS.items()
    }
    # A regular part is one more correction, as large as the others on the smallest size.
    smallest = own.rows[own.points.L.min() == own.points.L]
    widths["background"] = strength * (float(data.A[smallest].abs().median()) or part.frame.a_half)
    fix, priors = {}, {}
    for bare, name in part.names.items():
        if part.is_named(bare, given):
            continue
        if bare == "amplitude1":  # the kernel sees x2 times the decay
            fix[name] = policy.SHAPE_SHARE * strength / policy.DECAY
        elif bare == "noise" and data.has_errors:
            priors[name] = policy.NOISE_PRIOR
        elif bare in widths and name not in posterior.space.fixed:
            priors[name] = 0.0, widths[bare]
    return fix, priors


def _join_numbers(numbers: Sequence[float]) -> str:
    return " / ".join(f"{number:g}" for number in numbers)
