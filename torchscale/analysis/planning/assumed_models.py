"""This module fits the models under what a user assumes of the corrections or the critical values.

A fit first finds the models that assume none of this, and derives the others from them. So the
rows and the terms never depend on an assumption, and there is always something to test it against.
"""

from collections.abc import Collection
from dataclasses import replace

import torch

from torchscale.analysis import policy
from torchscale.analysis.planning import search
from torchscale.analysis.planning.members import name_given, remake_member, specify_model
from torchscale.analysis.request import Request
from torchscale.errors import InputError
from torchscale.fitting.member_models import make_posterior
from torchscale.fitting.plan import Member
from torchscale.fitting.pool import Pool
from torchscale.model.definition.specification import Specification
from torchscale.model.definition.terms import CRITICAL_VALUE, FASTER_DRIFTS
from torchscale.model.evaluation.starts import LOOSE_NOISE
from torchscale.model.frame import Frame
from torchscale.model.laws import declare_law, find_law
from torchscale.model.posterior import LogPosterior


def name_imposed(request: Request) -> list[str]:
    """Name the settings that are assumptions: held values or priors of c3 and critical values."""
    data, options, _ = request
    settings = [*options.fix, *options.priors]
    names = [name for name in settings if name.startswith(CRITICAL_VALUE)]
    if "c3" in settings and options.order != 0:
        c3 = declare_law(find_law(options.law), Frame.of(data)).get("c3")
        if c3 is not None and c3.held is None:  # A c3 that the law holds is not omega.
            names.append("c3")
    return names


def drop_assumptions(request: Request, keep: Collection[str] = ()) -> Request:
    """Return the request without its assumptions, except for the settings named in ``keep``."""
    options, dropped = request.options, set(name_imposed(request)) - set(keep)
    fix = {name: value for name, value in options.fix.items() if name not in dropped}
    priors = {name: prior for name, prior in options.priors.items() if name not in dropped}
    return request._replace(options=replace(options, fix=fix, priors=priors, corrections="any"))


def reduce_to_survey(request: Request) -> Request:
    """Return the request as it is surveyed, which is without its assumptions.

    A stated model keeps its setting of c3, since it has no pool to derive that from.
    """
    is_pooled = specify_model(request.options).pooled
    return drop_assumptions(request, keep=() if is_pooled else ("c3",))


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
    """Return whether the members differ in omega, and the law has a c1 to compare it with."""
    return pool.members[0].ratio is not None and pool.posterior.declared["c3"].tied_to is not None


def fit_fast_corrections(pool: Pool, request: Request) -> Pool:
    """Keep the members in which omega exceeds 1/nu, and add some in which it about equals it."""
    slowest, ratios = policy.SLOWEST_FAST_RATIO, [member.ratio or 0.0 for member in pool.members]
    fast = pool.select([index for index, ratio in enumerate(ratios) if ratio > slowest])
    nearest = min(ratios, key=lambda ratio: abs(ratio - slowest))
    near = pool.select([index for index, ratio in enumerate(ratios) if ratio == nearest])
    given = name_given(specify_model(drop_assumptions(request).options))
    members = [remake_member(pool.posterior, given, member, slowest) for member in near.members]
    fast = search.refit_under_new_priors(near, members).join(fast)
    if faster := _name_faster_drifts(pool, highest_power=2):
        old = pool.posterior.specification
        posterior = _rebuild_posterior(pool, replace(old, free=old.free | faster), request)
        fast = search.refit_members(fast.keep_heavy(policy.LEAST_WEIGHT), posterior, given)
    return search.drop_repeated_modes(fast)


def fit_without_corrections(pool: Pool, request: Request) -> Pool:
    """Fit the model of order 0, from each maximum of the best member."""
    options, old = drop_assumptions(request).options, pool.posterior.specification
    # A background that the user did not ask for is one more correction.
    free = {name for name in old.free if not name.startswith("background")} | set(options.free)
    specification = replace(old, order=0, pooled=False, fix=options.fix, free=frozenset(free))
    posterior = _rebuild_posterior(pool, specification, request)
    best = pool.select(search.index_modes_of_best(pool))
    # Corrections that are left out may have to pass for noise.
    loose = {part.names["noise"]: LOOSE_NOISE for part in posterior.parts}
    starts = torch.cat([best.make_starts(posterior), best.make_starts(posterior, loose)])
    fits = search.optimise_members(posterior, [Member()] * len(starts), starts)
    return search.drop_repeated_modes(fits)


def _impose_values(pool: Pool, request: Request) -> Pool:
    """Refit the members with c3 and the critical values held, or under their priors."""
    options, old = request.options, pool.posterior.specification
    names = [name for name in name_imposed(request) if name not in name_given(old)]
    if not names:
        return pool
    fix = {name: options.fix[name] for name in names if name in options.fix}
    priors = {name: options.priors[name] for name in names if name in options.priors}
    faster = _name_faster_drifts(pool, highest_power=4) if "c3" in names else set()
    specification = replace(
        old, fix={**old.fix, **fix}, priors={**old.priors, **priors}, free=old.free | faster
    )
    posterior = _rebuild_posterior(pool, specification, request)
    values = {}
    # A critical value with a prior becomes a parameter, which starts where each member has it.
    if any(name.startswith(CRITICAL_VALUE) for name in posterior.names):
        values = {name: critical.values for name, critical in pool.critical_values.items()}
    given = name_given(specify_model(options))
    refitted = search.refit_members(pool, posterior, given, values)
    if "c3" in names and pool.members[0].places:
        refitted = refitted.select(_find_nearest_ratio(pool, refitted))
    return search.drop_repeated_modes(refitted)


def _find_nearest_ratio(before: Pool, after: Pool) -> list[int]:
    """Find the indices of the members whose ratio c3/c1 was nearest to the imposed c3.

    ``before`` and ``after`` are the pool without and with that c3. The strengths of several systems
    were combined for each ratio, so only these members suit it.
    """
    ratios = [member.ratio for member in before.members]
    if None in ratios:
        return list(range(len(ratios)))
    misses = (before.values["c3"] / after.best.values["c3"]).log().abs()
    nearest = ratios[int(misses.argmin())]
    return [index for index, ratio in enumerate(ratios) if ratio == nearest]


def _name_faster_drifts(pool: Pool, highest_power: int) -> set[str]:
    """Name the drifts of faster corrections, as far as the sizes can tell them from a shift of tc.

    A free c3 is an effective exponent, and stands for those corrections too. One that is held or
    bounded cannot, so they need terms of their own.
    """
    posterior = pool.posterior
    data, learned = posterior.data, {posterior.declared[name].name for name in posterior.names}
    names = set()
    for label in data.systems:
        size_count = len(data.L[posterior.rows & data.mark_system(label)].unique())
        suffix = f"_{label}" if len(data.systems) > 1 else ""
        for faster, (name, power) in FASTER_DRIFTS.items():
            is_resolved = power <= highest_power and size_count >= policy.SIZES_FOR_POWER[power]
            if name in learned and is_resolved:
                names.add(faster + suffix)
    return names


def _rebuild_posterior(pool: Pool, specification: Specification, request: Request) -> LogPosterior:
    """Build the posterior of another specification, on the rows and in the frames of a pool."""
    old = pool.posterior
    frames = [part.frame for part in old.parts]
    return make_posterior(old.data, specification, old.rows, frames, request.model)
