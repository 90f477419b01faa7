"""This module finds the maxima of the posterior with no guess from the user.

It works in three steps, each of which starts from the last. ``find_starts`` fits a plain collapse,
which has no corrections to scaling. ``fit_pilots`` fits a few members of the pool from each of its
maxima. ``fit_members`` then fits all the other members.

A "mode" is one local maximum. During the search, a pool may hold several modes of one member.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.planning.members import choose_tempering, make_member, remake_member
from torchscale.crosschecks.interpolation import find_crossings
from torchscale.errors import AnalysisError
from torchscale.fitting.plan import Member
from torchscale.fitting.pool import Pool, make_cases
from torchscale.model.evaluation.starts import mark_search_rows, rank_starts
from torchscale.model.posterior import LogPosterior

Values = Mapping[str, float | Tensor]  # These are parameters by name, in the user's units.

_POINTS_FOR_A_SLOPE = 4
_FAINT_AMPLITUDE = 3e-3  # A correction that starts at this amplitude1 is all but absent.


def find_starts(
    target: LogPosterior, start: Mapping[str, float], only_start: bool = False
) -> list[Values]:
    """Find the values from which to fit a model.

    The list begins with the maxima of a plain collapse, best first. Then come the user's ``start``
    and a start from the crossings. These two are also kept as they are, because the plain collapse
    may lead them far astray.

    With ``only_start``, a ``start`` that is not empty gives the only entry: the maximum that the
    plain collapse reaches from there.
    """
    plain = make_plain(target)
    users = [rank_starts(plain, start)[0]] if start else []
    is_users_alone = bool(start) and only_start
    guesses = users if is_users_alone else [*_pick_guesses(plain), *users]
    maxima = optimise_members(plain, [Member()] * len(guesses), torch.stack(guesses))
    maxima = drop_repeated_modes(maxima)
    starts: list[Values] = [maxima.get_values(index) for index in range(len(maxima.members))]
    if not is_users_alone:
        starts += [plain.to_values(raw) for raw in users]
        if from_crossing := _read_start_from_crossing(plain, starts[0]):
            starts.append(plain.to_values(rank_starts(plain, from_crossing)[0]))
    # A parameter that only the full model has, such as c3, starts where the user said.
    of_full_model = {}
    for part in target.parts:
        for bare_name, name in part.names.items():
            value = part.lookup(start, bare_name)
            if name not in starts[0] and value is not None:
                of_full_model[name] = value
    return [{**values, **of_full_model} for values in starts]


def make_plain(target: LogPosterior) -> LogPosterior:
    """Return the model without corrections to scaling, on few enough rows to search on."""
    free = target.specification.free - {"correlation", "error_scale"}
    return target.variant(mark_search_rows(target), order=0, field_order=0, pooled=False, free=free)


def _pick_guesses(posterior: LogPosterior) -> list[Tensor]:
    """Pick up to three raw starts that lie far apart, from the law's grid of guesses.

    The grid is split into thirds along the first parameter, usually tc, and the best guess of each
    third is taken. A table with one T has no tc to search for, so its grid is split along ch.
    """
    ranked = rank_starts(posterior, {})
    if ranked.shape[-1] == 0:  # Every parameter is held.
        return [ranked[0]]
    column = 0
    if posterior.parts[0].frame.scans_only_h and "ch" in posterior.names:
        column = posterior.names.index("ch")
    distinct, positions = ranked[:, column].unique(return_inverse=True)
    best_of_third: dict[int, Tensor] = {}
    for row, third in enumerate((3 * positions // len(distinct)).tolist()):
        if third not in best_of_third:
            best_of_third[third] = ranked[row]
    return list(best_of_third.values())


def find_crossing_of_largest(posterior: LogPosterior, values: Values) -> float | None:
    """Find the T at which the first observable's curves cross as at a critical point.

    The curves are those of A / L^c2, with the c2 of ``values``. The two largest sizes are tried
    first, and then the smallest and the largest. The result is ``None`` if neither pair crosses so.
    """
    observable = posterior.observables[0]
    # With a second variable, only curves at the same h L^ch would cross, and the table has none.
    if observable.part.frame.h is not None:
        return None
    sizes = observable.points.L.unique().tolist()
    c2 = _get_first_c2(posterior, values)
    for pair in (sizes[-2:], sizes):
        brackets = find_crossings(posterior.data, c2, sizes=(pair[0], pair[-1]))
        if critical := [bracket for bracket in brackets if bracket.sharpening > 0]:
            return max(critical, key=lambda bracket: bracket.sharpening).T
    return None


def _get_first_c2(posterior: LogPosterior, values: Values) -> float:
    """Return the c2 of the first observable, or zero if the law has none."""
    name = posterior.observables[0].part.names.get("c2", "")
    return float(values.get(name, 0.0))


def _read_start_from_crossing(plain: LogPosterior, values: Values) -> dict[str, float]:
    """Read tc from where the sizes cross, and c1 from how their slopes there grow with L.

    If they do not cross, the tc of ``values`` is used. The result is empty if no c1 can be read.
    """
    if "tc" not in values or "c1" not in values or plain.data.scans_h:
        return {}
    observable = plain.observables[0]
    columns = (observable.points.L, observable.points.T, plain.data.A[observable.rows])
    L, T, A = (column.cpu().numpy() for column in columns)
    tc = find_crossing_of_largest(plain, values)
    if tc is None:
        tc = float(np.clip(float(values["tc"]), T.min(), T.max()))
    slopes = {}
    for size in np.unique(L):
        rows = np.flatnonzero(size == L)
        near = rows[np.argsort(abs(T[rows] - tc), kind="stable")[:_POINTS_FOR_A_SLOPE]]
        if np.ptp(T[near]) > 0 and np.ptp(A[near]) > 0:
            slopes[size] = np.ptp(A[near]) / np.ptp(T[near])
    if len(slopes) < 2:
        return {}
    power = np.polyfit(np.log(list(slopes)), np.log(list(slopes.values())), 1)[0]
    c1 = power - _get_first_c2(plain, values)
    return {"tc": tc, "c1": float(c1)} if c1 > 0 else {}


def optimise_members(
    posterior: LogPosterior,
    members: Sequence[Member],
    starts: Tensor,
    factors: Tensor | None = None,
) -> Pool:
    """Take each member from its start to a mode.

    ``starts`` holds raw parameters, with shape (members, P). ``factors`` may hold a rough factor of
    each member's covariance, with shape (members, P, P), which speeds up the first steps.

    Raises:
        AnalysisError: The density cannot be evaluated for any member.
    """
    pool = Pool.optimise(posterior, members, starts, factors, tempering=choose_tempering(posterior))
    if not pool.modes.heights.isfinite().any():
        raise AnalysisError(
            "the likelihood could not be evaluated at any start, because the covariance matrix is "
            "singular there. If noise is fixed, free it or fix it at a larger value"
        )
    return pool


def drop_repeated_modes(pool: Pool) -> Pool:
    """Keep each member's best mode, and those of its other modes that lie apart and may matter."""
    kept: list[int] = []
    converged = pool.modes.converged.tolist()
    least_evidence = max(pool.log_evidences) - policy.DECISIVE
    for index in pool.ranking:
        better = [earlier for earlier in kept if pool.members[earlier] == pool.members[index]]
        may_matter = converged[index] and pool.log_evidences[index] > least_evidence
        if not better or (may_matter and all(_lie_apart(pool, index, one) for one in better)):
            kept.append(index)
    return pool.select(kept)


def _lie_apart(pool: Pool, first: int, second: int) -> bool:
    """Return whether two modes differ clearly in the critical point or in an exponent."""
    for name in pool.posterior.key_names:
        values, variances = pool.laplace[name]
        smaller_sd = variances[[first, second]].min().sqrt()
        if abs(values[first] - values[second]) > policy.DISTINCT * smaller_sd:
            return True
    return False


def index_best_modes(pool: Pool) -> list[int]:
    """Return the index of each member's best mode."""
    # The better modes come later, and so overwrite the worse ones.
    return list({pool.members[index]: index for index in reversed(pool.ranking)}.values())


def keep_best_modes(pool: Pool) -> Pool:
    """Keep only the best mode of each member."""
    return pool.select(sorted(index_best_modes(pool)))


def index_modes_of_best(pool: Pool) -> list[int]:
    """Return the indices of all the modes of the best member, the best mode first."""
    return [index for index in pool.ranking if pool.members[index] == pool.best.members[0]]


def find_second_mode(pool: Pool) -> Pool | None:
    """Return the best member at its second best mode, or ``None`` if it has only one."""
    modes = index_modes_of_best(pool)
    return pool.select([modes[1]]) if len(modes) > 1 else None


def fit_pilots(
    target: LogPosterior, starts: Sequence[Values], given: Collection[str], as_stated: bool = False
) -> Pool:
    """Fit the pilots from every start, and keep their distinct modes.

    The pilots of a pool are its members with the strongest corrections, one for each ratio c3/c1.
    If the model is no pool, or with ``as_stated``, the only pilot is that model itself.
    """
    members, changes = _list_pilots(target, starts[0], given, as_stated)
    if not target.parts[0].law.brackets_tc:  # Under such a law the plain collapse is a poor guide.
        guesses = _pick_guesses(target.variant(mark_search_rows(target)))
        starts = [*starts, *(target.to_values(raw) for raw in guesses)]
    points = []
    for values in starts:
        c1 = values.get(target.parts[0].law.exponent, 1.0)
        for change in changes:
            changed = {**values, **change}
            if "c3" in change:
                changed["c3"] = change["c3"] * c1
            points.append(target.to_raw(changed))
    return drop_repeated_modes(optimise_members(target, members * len(starts), torch.stack(points)))


def _list_pilots(
    target: LogPosterior, start: Values, given: Collection[str], as_stated: bool
) -> tuple[list[Member], list[dict[str, float]]]:
    """List the pilots, and for each the values that it changes in a start.

    A c3 among those values is in units of c1, or of whichever exponent the law has in its place.
    """
    if target.specification.pooled and not as_stated:
        grid = (make_member(target, given, ratio, policy.STRENGTHS[0]) for ratio in policy.RATIOS)
        members = list(dict.fromkeys(grid))  # They coincide if the user has set c3.
        return members, [{} if member.ratio is None else {"c3": member.ratio} for member in members]
    if "c3" not in target.names or "c3" in start:
        return [Member()], [{}]
    # A slow correction can mimic other exponents, and a fast one can touch only the smallest size.
    slow, fast = policy.RATIOS[1], policy.RATIOS[3]
    changes = [{"c3": slow}, {"c3": fast}]
    if "a" in target.specification.free:  # That term may take over the whole correction.
        names = [part.names["amplitude1"] for part in target.parts if "amplitude1" in part.names]
        faint = dict.fromkeys(names, _FAINT_AMPLITUDE)
        changes.append({"c3": slow, **faint})
    return [Member()] * len(changes), changes


def refit_members(
    pool: Pool,
    posterior: LogPosterior,
    given: Collection[str],
    further: Values | None = None,
) -> Pool:
    """Fit the members of a pool again under a related model, each from its present mode.

    ``further`` may give starts to parameters that only the related model has.
    """
    members = [remake_member(posterior, given, member) for member in pool.members]
    starts = pool.make_starts(posterior, further)
    return Pool.optimise(posterior, members, starts, tempering=choose_tempering(posterior))


def refit_with_users_model(built_in: Pool, users: LogPosterior, given: Collection[str]) -> Pool:
    """Fit a user's model, from the modes that were found with the built-in kernel and mean.

    A single model also starts from the values that the user left it at.
    """
    if built_in.is_grid:
        return drop_repeated_modes(refit_members(built_in, users, given))
    present = users.model.values()
    for tensor in users.user_tensors:
        present |= tensor.values(users.model.get_parameter(tensor.path))
    at_best_mode = present | built_in.get_values(built_in.ranking[0])
    starts = torch.stack([users.to_raw(at_best_mode), users.to_raw(present)]).detach()
    return drop_repeated_modes(optimise_members(users, [Member(), Member()], starts))


def fit_members(pilots: Pool, given: Collection[str]) -> Pool:
    """Optimise every member of the pool. Each starts from the pilot fit with its ratio c3/c1.

    A stated model has no further members. Those of several systems are all there already, since
    they start from the fits of each system alone.
    """
    if not pilots.is_grid or pilots.members[0].places:
        return pilots
    parents: list[int] = []
    members: list[Member] = []
    for index, pilot in enumerate(pilots.members):
        distinct = {}  # What the user has set can make the strengths coincide.
        for strength in policy.STRENGTHS:
            member = make_member(pilots.posterior, given, pilot.ratio, strength)
            distinct[member.fix, member.priors] = member
        members += distinct.values()
        parents += [index] * len(distinct)
    return drop_repeated_modes(refit_under_new_priors(pilots.select(parents), members))


def refit_under_new_priors(near: Pool, members: Sequence[Member]) -> Pool:
    """Optimise other members of the same posterior, each from the mode of its match in ``near``."""
    posterior = near.posterior
    # A narrower prior adds a known curvature to that of the old mode. With the sum of the two, the
    # optimizer's first step is Newton's.
    precisions = near.modes.points.new_tensor([p.unit / p.width for p in posterior.space.free])
    before, after = (
        near.cases.variation.stiffness,
        make_cases(posterior, members).variation.stiffness,
    )
    added = (precisions.square() * (after.square() - before.square())).clamp_min(0)
    factors = near.modes.factors
    hessians = factors.mT @ (added[..., None] * factors) + torch.eye(len(precisions)).to(factors)
    roots = torch.linalg.cholesky_ex(hessians)[0]
    factors = torch.linalg.solve_triangular(roots.mT, factors, upper=True, left=False)
    return optimise_members(posterior, members, near.modes.points, factors)
