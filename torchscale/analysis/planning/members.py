"""This module defines the members of the pool, which are the models that a fit averages over.

The members share one specification, and differ only in held values and in priors. They lie on a
grid with two axes. The "ratio" c3/c1 says how fast the corrections to scaling decay, and the
"strength" says how large they are on the smallest size.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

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

# A place on the grid is a ratio c3/c1 and a strength. The ratio is None if the grid sets no c3.
Place = tuple[float | None, float]


def specify_model(options: Options) -> Specification:
    """Return the model that the options ask for, or what the members of its pool share."""
    order, field_order = options.order, options.field_order
    if options.paper:
        order = 1 if order == "auto" else order
        field_order = 0
    is_automatic = "auto" in (order, field_order)
    free, law = frozenset(options.free), find_law(options.law)
    return Specification(
        law,
        policy.ORDER if order == "auto" else order,
        _choose_field_order(law) if field_order == "auto" else field_order,
        options.fix,
        (free | {"warp"}) if is_automatic else free,
        options.priors,
        pooled=is_automatic and order != 0,
        control=options.control,
        separate=frozenset(options.separate),
    )


def _choose_field_order(law: type[ScalingLaw]) -> int:
    """Return the default field order. A law in log T has no critical point to expand around."""
    return 0 if law.log_x else policy.FIELD_ORDER


def specify_default_model(stated: Specification) -> Specification:
    """Return the pooled model that a stated one is compared with, for its systematic error.

    It keeps the user's settings, except those of the kernel, which the pool sets in its own way.
    """
    return replace(
        stated,
        order=policy.ORDER,
        field_order=_choose_field_order(stated.law),
        fix=_drop_settings_of_kernel(stated.fix),
        free=stated.free | {"warp"},
        priors=_drop_settings_of_kernel(stated.priors),
        pooled=True,
    )


def _drop_settings_of_kernel(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if not name.startswith(_OF_THE_KERNEL)}


def specify_logarithmic_model(posterior: LogPosterior) -> Specification:
    """Return the model of a power law with the law ``log`` in its place.

    A dimensionless observable gets no logarithmic factor. The settings of c3 are dropped.
    """
    power = posterior.specification
    dimensionless = [part.names["c2"] for part in posterior.parts if part.law.dimensionless]
    of_c3 = {name for part in posterior.parts for name in part.spell("c3")}
    fix = {name: value for name, value in power.fix.items() if name not in of_c3}
    fix |= {name.replace("c2", "c2_hat", 1): 0.0 for name in dimensionless}
    priors = {name: prior for name, prior in power.priors.items() if name not in of_c3}
    return replace(power, law=LogLaw, fix=fix, priors=priors)


def choose_tempering(posterior: LogPosterior) -> float:
    """Choose the power of the evidence in the members' weights.

    Similar systems have similar corrections, and so mislead the evidence in the same way. Many of
    them must not count as so many independent tests.
    """
    systems = len(posterior.data.systems)
    return policy.TEMPERING * min(systems, policy.MOST_INDEPENDENT_SYSTEMS) / systems


def name_given(specification: Specification) -> set[str]:
    """Name the parameters that are fixed, freed or given a prior."""
    return {*specification.fix, *specification.free, *specification.priors}


def add_held_by_members(specification: Specification, given: Collection[str]) -> Specification:
    """Fix in a pooled specification the parameters that its members hold.

    A member can change the value of a fixed parameter, but it cannot fix a learned one.
    """
    if not specification.pooled:
        return specification
    held = {name: value for name, value in _HELD_BY_MEMBERS.items() if name not in given}
    return replace(specification, fix={**held, **specification.fix})


def _is_c3_left_to_the_grid(posterior: LogPosterior, part: Observable) -> bool:
    """Return whether c3 is learned, with no prior of the user's, in a law that does not hold it."""
    name = part.names.get("c3")
    is_learned = name in posterior.names and part.declared[name].held is None
    return is_learned and not part.is_named("c3", posterior.specification.priors)


def make_member(
    posterior: LogPosterior, given: Collection[str], ratio: float | None, strength: float
) -> Member:
    """Make the member that has every system at the same place on the grid."""
    return place_member(posterior, given, [(ratio, strength)] * len(posterior.data.systems))


def remake_member(
    posterior: LogPosterior, given: Collection[str], member: Member, ratio: float | None = None
) -> Member:
    """Make the member of a related model that has the same place on the grid as ``member``.

    With ``ratio``, it has that ratio c3/c1 instead. A stated model is returned as it is.
    """
    if member.strength is None:
        return member
    places: Sequence[Place] = member.places or [(member.ratio, member.strength)]
    if ratio is not None:
        places = [(ratio, strength) for _, strength in places]
    return place_member(posterior, given, places, member.log_count)


def place_member(
    posterior: LogPosterior, given: Collection[str], places: Sequence[Place], log_count: float = 0.0
) -> Member:
    """Make the member that has each system at its own place on the grid.

    What the user has ``given`` wins over the grid, so members at different places may coincide.
    ``log_count`` is the log of the number of combinations of places that the member stands for.
    """
    fix: dict[str, float] = {}
    priors: dict[str, tuple[float, float]] = {}
    ratios: dict[str, float] = {}  # This has the ratio of each c3 that the grid sets, by its name.
    strengths = [strength for _, strength in places]
    effective_places: list[Place] = [(None, strength) for strength in strengths]
    for observable in posterior.observables:
        system = int(posterior.data.system[observable.rows[0]])
        ratio, strength = places[system]
        more_fix, more_priors = _express_strength(posterior, observable, given, strength)
        fix.update(more_fix)
        priors.update(more_priors)
        if ratio is not None and _is_c3_left_to_the_grid(posterior, observable.part):
            ratios[observable.part.names["c3"]] = ratio
            effective_places[system] = ratio, strength
    name = f"strength {_join_numbers(strengths)}"
    if ratios:
        name = f"c3/c1 near {_join_numbers(list(ratios.values()))}, {name}"
    log_prior = log_count
    for c3, ratio in ratios.items():
        is_slowest_fast = ratio == policy.SLOWEST_FAST_RATIO
        width = policy.SLOWEST_FAST_WIDTH if is_slowest_fast else policy.MEMBER_WIDTH
        priors[c3] = math.log(ratio), width
        log_prior -= 0.5 * (math.log(ratio / policy.MEDIAN_RATIO) / policy.RATIO_WIDTH) ** 2
    return Member(
        name,
        tuple(fix.items()),
        tuple((parameter, *prior) for parameter, prior in priors.items()),
        log_prior,
        kind="grid",
        ratio=ratios.get("c3"),
        strength=max(strengths),
        places=tuple(effective_places) if len(places) > 1 else (),
        log_count=log_count,
    )


def _express_strength(
    posterior: LogPosterior, observable: ObservableRows, given: Collection[str], strength: float
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Return the held values and the priors that give one observable's corrections a strength.

    A prior is the shift of its centre and its width.
    """
    part, data = observable.part, posterior.data
    widths = dict.fromkeys(DRIFTS, 1.0 if "drift" in given else strength)
    for faster, (leading, _) in FASTER_DRIFTS.items():
        widths[faster] = policy.FASTER_SHARE * widths[leading]
    # A background is one more correction, as large as the others on the smallest size.
    smallest = observable.rows[observable.points.L.min() == observable.points.L]
    typical_A = float(data.A[smallest].abs().median()) or part.frame.a_half
    widths["background"] = strength * typical_A
    fix, priors = {}, {}
    for bare_name, name in part.names.items():
        if part.is_named(bare_name, given):
            continue
        if bare_name == "amplitude1":  # The kernel sees x2 times the decay.
            fix[name] = policy.SHAPE_SHARE * strength / policy.DECAY
        elif bare_name == "noise" and data.has_errors:
            priors[name] = policy.NOISE_PRIOR
        elif bare_name in widths and name not in posterior.space.fixed:
            priors[name] = 0.0, widths[bare_name]
    return fix, priors


def _join_numbers(numbers: Sequence[float]) -> str:
    return " / ".join(f"{number:g}" for number in numbers)
