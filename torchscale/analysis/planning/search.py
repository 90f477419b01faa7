"""Finding the maxima with no guess: starts, then a few pilot fits, and from those every member."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.planning.members import choose_tempering, make_member, remake_member
from torchscale.crosschecks.interpolation import find_crossings
from torchscale.errors import AnalysisError
from torchscale.fitting.plan import Member
from torchscale.fitting.pool import Pool, cases_of
from torchscale.model.evaluation.starts import ranked_starts, thinned_rows
from torchscale.model.posterior import LogPosterior

Values = Mapping[str, float | Tensor]


def find_starts(
    target: LogPosterior, start: Mapping[str, float], only_start: bool = False
) -> list[Values]:
    """Find starts: the maxima of a plain collapse, best first, then the crossings', the user's.

    The last two are not taken through the plain collapse, which may lead far astray.
    """
    plain = make_plain(target)
    given = [ranked_starts(plain, start)[0]] if start else []
    guesses = given if start and only_start else [*_best_guesses(plain), *given]
    found = drop_repeated_modes(
        optimise_members(plain, [Member()] * len(guesses), torch.stack(guesses))
    )
    starts: list[Values] = [found.values_of(at) for at in range(len(found.members))]
    if not (start and only_start):
        crossing = _crossing(plain, starts[0])
        given += [ranked_starts(plain, crossing)[0]] if crossing else []
        starts += [plain.to_values(raw) for raw in given]
    # What only the full model has, such as c3, starts where the user said.
    own = {
        name: value
        for part in target.parts
        for bare, name in part.names.items()
        if name not in starts[0] and (value := part.lookup(start, bare)) is not None
    }
    return [{**values, **own} for values in starts]


def make_plain(target: LogPosterior) -> LogPosterior:
    """Give the model without corrections, on few enough rows to search on."""
    free = target.specification.free - {"correlation", "error_scale"}
    return target.variant(thinned_rows(target), order=0, field_order=0, pooled=False, free=free)


def _best_guesses(posterior: LogPosterior) -> list[Tensor]:
    """Pick the best start in each third of the guesses for the first parameter, usually tc.

    A table with one T is divided by ch.
    """
    ranked = ranked_starts(posterior, {})
    if ranked.shape[-1] == 0:
        return [ranked[0]]
    has_only_ch = posterior.parts[0].frame.scans_only_h and "ch" in posterior.names
    first = posterior.names.index("ch") if has_only_ch else 0
    guesses, place = ranked[:, first].unique(return_inverse=True)
    thirds = (3 * place // len(guesses)).tolist()
    return [ranked[thirds.index(third)] for third in dict.fromkeys(thirds)]


def find_crossing_of_largest(posterior: LogPosterior, values: Values) -> float | None:
    """Find where the two largest sizes of the first observable cross as at a critical point."""
    own = posterior.observables[0]
    if own.part.frame.h is not None:  # curves at the same h L^ch would cross, but there are none
        return None
    sizes = own.points.L.unique().tolist()
    c2 = float(values.get(own.part.names.get("c2", ""), 0.0))
    for pair in (sizes[-2:], [sizes[0], sizes[-1]]):
        found = find_crossings(posterior.data, c2, sizes=(pair[0], pair[-1]))
        if critical := [bracket for bracket in found if bracket.sharpening > 0]:
            return max(critical, key=lambda bracket: bracket.sharpening).T
    return None


def _crossing(plain: LogPosterior, values: Values) -> dict[str, float]:
    """Read tc from where the sizes cross, and c1 from their slopes there."""
    if not {"tc", "c1"} <= set(values) or plain.data.scans_h:
        return {}
    own = plain.observables[0]
    L, T, A = (c.cpu().numpy() for c in (own.points.L, own.points.T, plain.data.A[own.rows]))
    crossing = find_crossing_of_largest(plain, values)
    tc = float(np.clip(float(values["tc"]), T.min(), T.max())) if crossing is None else crossing
    slopes = {}
    for size in np.unique(L):
        near = np.flatnonzero(size == L)[np.argsort(abs(T[size == L] - tc), kind="stable")[:4]]
        if np.ptp(T[near]) > 0 and np.ptp(A[near]) > 0:
            slopes[size] = np.ptp(A[near]) / np.ptp(T[near])
    if len(slopes) < 2:
        return {}
    c2 = float(values.get(own.part.names.get("c2", ""), 0.0))
    c1 = np.polyfit(np.log(list(slopes)), np.log(list(slopes.values())), 1)[0] - c2
    return {"tc": tc, "c1": float(c1)} if c1 > 0 else {}


def optimise_members(
    posterior: LogPosterior,
    members: Sequence[Member],
    starts: Tensor,
    factors: Tensor | None = None,
) -> Pool:
    """Take the members to their modes, provided that the density can be evaluated at all."""
    pool = Pool.optimise(posterior, members, starts, factors, tempering=choose_tempering(posterior))
    if not pool.modes.heights.isfinite().any():
        raise AnalysisError(
            "the likelihood could not be evaluated at any start, because the covariance matrix is "
            "singular there. If noise is fixed, free it or fix it at a larger value"
        )
    return pool


def drop_repeated_modes(pool: Pool) -> Pool:
    """Keep each member's best mode, and those of its others that lie apart and may matter."""
    kept: list[int] = []
    converged = pool.modes.converged.tolist()
    for at in pool.ranking:
        twins = [other for other in kept if pool.members[other] == pool.members[at]]
        plausible = (
            converged[at] and pool.log_evidences[at] > max(pool.log_evidences) - policy.DECISIVE
        )
        if not twins or (plausible and all(_apart(pool, at, other) for other in twins)):
            kept.append(at)
    return pool.select(kept)


def _apart(pool: Pool, one: int, other: int) -> bool:
    pairs = (pool.laplace[name] for name in pool.posterior.key_names)
    return any(
        abs(value[one] - value[other]) > policy.DISTINCT * variance[[one, other]].min().sqrt()
        for value, variance in pairs
    )


def fit_pilots(
    target: LogPosterior, starts: Sequence[Values], given: Collection[str], as_stated: bool = False
) -> Pool:
    """Fit from every start either one stated model, or the strongest member of each ratio c3/c1."""
    members: list[Member] = [Member()]
    changes: list[dict[str, float]] = [{}]
    if target.specification.pooled and not as_stated:
        grid = (make_member(target, given, ratio, policy.STRENGTHS[0]) for ratio in policy.RATIOS)
        members = list(dict.fromkeys(grid))
        changes = [{} if member.ratio is None else {"c3": member.ratio} for member in members]
    elif "c3" in target.names and "c3" not in starts[0]:
        # A slow correction can mimic other exponents, and a fast one touch only the smallest size.
        changes = [{"c3": ratio} for ratio in policy.RATIOS[1::2]]
        if "a" in target.specification.free:  # which may take over the whole correction
            faint = {part.names.get("amplitude1", ""): 3e-3 for part in target.parts}
            changes.append({**changes[0], **faint})
        members = members * len(changes)
    if not target.parts[0].law.brackets_tc:  # there the plain collapse is a poor guide
        guesses = _best_guesses(target.variant(thinned_rows(target)))
        starts = [*starts, *(target.to_values(raw) for raw in guesses)]
    points = []
    for values in starts:
        unit = values.get(target.parts[0].law.exponent, 1.0)
        for change in changes:
            c3 = {"c3": change["c3"] * unit} if "c3" in change else {}
            points.append(target.to_raw({**values, **change, **c3}))
    return drop_repeated_modes(optimise_members(target, members * len(starts), torch.stack(points)))


def refit_members(
    pool: Pool,
    posterior: LogPosterior,
    given: Collection[str],
    further: Values | None = None,
) -> Pool:
    """Fit the same members of a related model, each from its own mode and ``further`` values."""
    members = [remake_member(posterior, given, member) for member in pool.members]
    starts = pool.starts_for(posterior, further)
    return Pool.optimise(posterior, members, starts, tempering=choose_tempering(posterior))


def refit_with_users_model(built_in: Pool, users: LogPosterior, given: Collection[str]) -> Pool:
    """Fit a user's model from the modes of its built-in twin.

    A single model also starts from the values that the user left it at.
    """
    if built_in.is_grid:
        return drop_repeated_modes(refit_members(built_in, users, given))
    present = users.model.values()
    for tensor in users.user_tensors:
        present |= tensor.values(users.model.get_parameter(tensor.path))
    starts = [
        users.to_raw(present | built_in.values_of(built_in.ranking[0])),
        users.to_raw(present),
    ]
    return drop_repeated_modes(
        optimise_members(users, [Member()] * 2, torch.stack(starts).detach())
    )


def fit_members(pilots: Pool, given: Collection[str]) -> Pool:
    """Optimise every member of the pool. Each starts from the pilot fit with its ratio c3/c1.

    Several systems need no pilots, since their members start from the fits of each alone.
    """
    if not pilots.is_grid or pilots.members[0].places:
        return pilots
    posterior, parents, members = pilots.posterior, [], []
    for at, pilot in enumerate(pilots.members):
        row = [make_member(posterior, given, pilot.ratio, each) for each in policy.STRENGTHS]
        for member in {(member.fix, member.priors): member for member in row}.values():
            parents.append(at)
            members.append(member)
    return drop_repeated_modes(refit_under_new_priors(pilots.select(parents), members))


def refit_under_new_priors(near: Pool, members: Sequence[Member]) -> Pool:
    """Optimise other members of the same posterior, each from the mode of one that is near it."""
    posterior = near.posterior
    # A narrower prior adds its curvature to the pilot's, so the first step is Newton's.
    precisions = near.modes.points.new_tensor([p.unit / p.width for p in posterior.space.free])
    before, after = near.cases.variation.stiffness, cases_of(posterior, members).variation.stiffness
    added = (precisions.square() * (after.square() - before.square())).clamp_min(0)
    factors = near.modes.factors
    hessians = factors.mT @ (added[..., None] * factors) + torch.eye(len(precisions)).to(factors)
    roots = torch.linalg.cholesky_ex(hessians)[0]
    factors = torch.linalg.solve_triangular(roots.mT, factors, upper=True, left=False)
    return optimise_members(posterior, members, near.modes.points, factors)
