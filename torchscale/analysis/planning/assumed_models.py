"""The models under what a user assumes of the corrections, and of the critical values.

A fit first finds the models that assume none of this, and derives the others from them. So the
rows and the terms never depend on an assumption, and there is always something to test it against.
"""

from collections.abc import Collection
from dataclasses import replace

import torch

from torchscale.analysis import policy
from torchscale.analysis.planning import search
from torchscale.analysis.planning.members import given_names, remake_member, specification_of
from torchscale.analysis.request import Request
from torchscale.errors import InputError
from torchscale.fitting.plan import Member
from torchscale.fitting.pool import Pool, posterior_of
from torchscale.model.definition.specification import Specification
from torchscale.model.definition.terms import CRITICAL_VALUE, FASTER_DRIFTS
from torchscale.model.evaluation.starts import LOOSE_NOISE
from torchscale.model.frame import Frame
from torchscale.model.laws import declare_law, find_law
from torchscale.model.posterior import LogPosterior


def name_imposed(request: Request) -> list[str]:
    """Name the held values and the priors that are imposed on the default models afterwards."""
    data, options, _ = request
    settings = [*options.fix, *options.priors]
    names = [name for name in settings if name.startswith(CRITICAL_VALUE)]
    if "c3" in settings and options.order != 0:
        c3 = declare_law(find_law(options.law), Frame.of(data)).get("c3")
        if c3 is not None and c3.held is None:  # else it is part of the law, and not omega
            names.append("c3")
    return names


def drop_assumptions(request: Request, keep: Collection[str] = ()) -> Request:
    """Give the request without its assumptions, but for the settings that are named in ``keep``."""
    options, dropped = request.options, set(name_imposed(request)) - set(keep)
    fix = {name: value for name, value in options.fix.items() if name not in dropped}
    priors = {name: prior for name, prior in options.priors.items() if name not in dropped}
    return request._replace(options=replace(options, fix=fix, priors=priors, corrections="any"))


def impose_assumptions(pool: Pool, request: Request) -> Pool:
    """Turn models that assume nothing into those that the request asks for."""
    corrections = request.options.corrections
    if corrections == "none":
        pool = fit_without_corrections(pool, request)
    elif corrections == "fast":
        if not can_be_fast(pool):
            raise InputError(
                "corrections=fast compares omega with 1/nu, but this model does not learn both; "
                "leave the option out, or hold c3"
            )
        pool = fit_fast_corrections(pool, request)
    return _impose_values(pool, request)


def can_be_fast(pool: Pool) -> bool:
    """Say whether the members differ in omega, and the law has an exponent to compare it with."""
    return pool.members[0].ratio is not None and pool.posterior.declared["c3"].tied_to is not None


def fit_fast_corrections(pool: Pool, request: Request) -> Pool:
    """Keep the members in which omega exceeds 1/nu, and add some in which it about equals it."""
    edge, ratios = policy.SLOWEST_FAST_RATIO, [member.ratio or 0.0 for member in pool.members]
    fast = pool.select([at for at, ratio in enumerate(ratios) if ratio > edge])
    nearest = min(ratios, key=lambda ratio: abs(ratio - edge))
    near = pool.select([at for at, ratio in enumerate(ratios) if ratio == nearest])
    given = given_names(specification_of(drop_assumptions(request).options))
    members = [remake_member(pool.posterior, given, member, edge) for member in near.members]
    fast = search.refit_under_new_priors(near, members).join(fast)
    if faster := _name_faster_drifts(pool, highest_power=2):
        old = pool.posterior.specification
        posterior = _rebuild(pool, replace(old, free=old.free | faster), request)
        fast = search.refit_members(fast.keep_heavy(policy.LEAST_WEIGHT), posterior, given)
    return search.drop_repeated_modes(fast)


def fit_without_corrections(pool: Pool, request: Request) -> Pool:
    """Fit the model of order 0, from each maximum of the best member."""
    options, old = drop_assumptions(request).options, pool.posterior.specification
    # A background that the user did not ask for is one more correction.
    free = {name for name in old.free if not name.startswith("background")} | set(options.free)
    specification = replace(old, order=0, pooled=False, fix=options.fix, free=frozenset(free))
    posterior = _rebuild(pool, specification, request)
    best = pool.select([at for at in pool.ranking if pool.members[at] == pool.best.members[0]])
    # Corrections that are left out may have to pass for noise.
    loose = {part.names["noise"]: LOOSE_NOISE for part in posterior.parts}
    starts = torch.cat([best.starts_for(posterior), best.starts_for(posterior, loose)])
    fits = search.optimise_members(posterior, [Member()] * len(starts), starts)
    return search.drop_repeated_modes(fits)


def _impose_values(pool: Pool, request: Request) -> Pool:
    """Refit the members with c3 and the critical values held, or under their priors."""
    options, old = request.options, pool.posterior.specification
    names = [name for name in name_imposed(request) if name not in given_names(old)]
    if not names:
        return pool
    specification = replace(
        old,
        fix={**old.fix, **{name: options.fix[name] for name in names if name in options.fix}},
        priors={**old.priors, **{n: options.priors[n] for n in names if n in options.priors}},
        free=old.free | (_name_faster_drifts(pool, highest_power=4) if "c3" in names else set()),
    )
    posterior = _rebuild(pool, specification, request)
    values = {}
    if any(name.startswith(CRITICAL_VALUE) for name in posterior.names):
        values = {name: each.values for name, each in pool.critical_values.items()}
    given = given_names(specification_of(options))
    refitted = search.refit_members(pool, posterior, given, values)
    if "c3" in names and pool.members[0].places:
        refitted = refitted.select(_find_nearest_ratio(pool, refitted))
    return search.drop_repeated_modes(refitted)


def _find_nearest_ratio(before: Pool, after: Pool) -> list[int]:
    """Find the members whose ratio was nearest to the imposed c3.

    The strengths of several systems were combined for each ratio, so only these suit that c3.
    """
    ratios = [member.ratio for member in before.members]
    if None in ratios:
        return list(range(len(ratios)))
    misses = (before.values["c3"] / after.best.values["c3"]).log().abs()
    return [at for at, ratio in enumerate(ratios) if ratio == ratios[int(misses.argmin())]]


def _name_faster_drifts(pool: Pool, highest_power: int) -> set[str]:
    """Name the drifts of faster corrections, as far as the sizes can tell them from a shift of tc.

    A free c3 is an effective exponent, and stands for those corrections too. One that is held or
    bounded cannot, so they need terms of their own.
    """
    posterior = pool.posterior
    data, learned = posterior.data, {posterior.declared[name].name for name in posterior.names}
    names = set()
    for label in data.systems:
        sizes = len(data.L[posterior.rows & data.mark_system(label)].unique())
        suffix = f"_{label}" if len(data.systems) > 1 else ""
        for faster, (name, power) in FASTER_DRIFTS.items():
            is_seen = power <= highest_power and sizes >= policy.SIZES_FOR_POWER[power]
            if name in learned and is_seen:
                names.add(faster + suffix)
    return names


def _rebuild(pool: Pool, specification: Specification, request: Request) -> LogPosterior:
    old = pool.posterior
    frames = [part.frame for part in old.parts]
    return posterior_of(old.data, specification, old.rows, frames, request.model)
