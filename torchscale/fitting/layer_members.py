"""This module fits one family of a plan to a batch of tables, inside a ``FitLayer``.

Every pair of a table and a member is one case of a single batch. In the shapes, B is the number of
tables, M that of the members, and N that of the rows of a table.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchscale.data.scaling_data import ScalingData
from torchscale.data.tensors import resolve_device
from torchscale.errors import InputError
from torchscale.fitting.linearised import apply_delta_method
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.plan import Family, FitPlan
from torchscale.fitting.pool import Pool, make_planned_pool
from torchscale.fitting.uncertainty import compute_mixture_moments, weigh_members
from torchscale.inference.density import Densities, select_rows
from torchscale.inference.implicit import attach_gradients
from torchscale.inference.laplace import Modes
from torchscale.inference.modes import find_modes
from torchscale.model.evaluation.starts import mark_search_rows, rank_starts
from torchscale.model.posterior import LogPosterior

_SAME_MAXIMUM = 0.01  # two maxima whose log posteriors differ by less count as one
# A table collapses badly if its log evidence for each row is this much below the result's. Its
# points are then predicted e times less sharply, in units of their errors.
_WORSE_COLLAPSE = 1.0
_GUESSES = 3  # such a table is searched afresh from so many points of the coarse grid


class Moments(NamedTuple):
    """Moments holds the pooled fits of B tables. Each tensor has shape (B,)."""

    means: dict[str, Tensor]
    variances: dict[str, Tensor]
    log_evidence: Tensor
    converged: Tensor


class LayerMembers(nn.Module):
    """LayerMembers fits the members of a family to tables, and keeps the modes that it follows.

    Attributes:
        names: The names of all quantities.
        physical_names: The names of those that belong to the law.
        points: The modes of the table that was last followed, shape (M, P). At first they are those
            of the result.
        factors: The factors of their covariances, shape (M, P, P).
    """

    points: Tensor
    factors: Tensor

    def __init__(self, data: ScalingData, plan: FitPlan, family: Family) -> None:
        super().__init__()
        maxima = find_maxima(data, plan, family)
        self.names = list(maxima.laplace)
        self.physical_names = maxima.physical_names
        self._planned_modes = maxima.modes
        # The pool is built from these, and is built again after a move to another device.
        self._source = _fill_missing_errors(data, plan), plan, family
        self._pool = make_planned_pool(*self._source)
        rating = self._rate_collapse(_average_evidence(maxima, maxima.modes), data.dA)
        self._least_rating = float(rating) - _WORSE_COLLAPSE
        self.register_buffer("points", maxima.modes.points.clone())
        self.register_buffer("factors", maxima.modes.factors.clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Follow ``.to()`` to any device that has float64, and stay in float64."""
        try:
            device = resolve_device(fn(self.points.new_empty(0, dtype=torch.float32)).device)
        except InputError:
            device = torch.device("cpu")
        return super()._apply(lambda tensor: tensor.to(device), recurse)

    def forward(self, measured: Tensor, follows: bool) -> Moments:
        """Fit tables of shape (B, 2 N), which hold A and dA side by side.

        With ``follows``, the modes of the table that collapses best are kept for later calls.
        """
        pool = self._get_pool_on_device()
        posterior = pool.posterior
        table_count, member_count = len(measured), len(pool.members)
        shape = (table_count, member_count)
        # The B M cases run through the members for the first table, then the second, and so on.
        member = torch.arange(member_count, device=measured.device).repeat(table_count)
        cases = pool.cases.select(member)
        tables = measured.repeat_interleave(member_count, 0)

        def density(points: Tensor, table: Tensor, index: Tensor) -> Tensor:
            """Evaluate the log posterior of the cases ``index``, given each one's measurements."""
            A, dA = table.chunk(2, -1)
            chosen = cases.select(index)._replace(measured=posterior.measurements(A=A, dA=dA))
            return posterior.of_cases(chosen, points, torch.arange(len(index), device=index.device))

        # The search runs on detached tables, and the gradients are attached to its outcome.
        detached = tables.detach()
        densities = Densities(
            lambda points, index: density(points, detached[index], index),
            torch.arange(len(tables), device=measured.device),
            posterior.per_pass,
            posterior.sparsity,
        )
        flat = self._find_best_modes(densities, measured.detach())
        flat = attach_gradients(density, tables, flat, posterior.per_pass)
        modes = Modes(*(field.unflatten(0, shape) for field in flat))
        log_weights = pool.log_priors + pool.tempering * modes.log_evidence
        weights, converged = weigh_members(log_weights, modes.converged)
        means, variances = {}, {}
        moments = apply_delta_method(posterior, cases, flat.points, flat.factors)
        for name, (values, member_variances) in moments.items():
            means[name], within, between = compute_mixture_moments(
                weights, values.view(shape), member_variances.view(shape)
            )
            variances[name] = within + between
        fits = Moments(means, variances, _average_evidence(pool, modes), converged)
        if follows:
            _, dA = measured.chunk(2, -1)
            self._follow(modes, fits, dA)
        return fits

    def _get_pool_on_device(self) -> Pool:
        """Return the pool, after rebuilding it if the layer has moved to another device."""
        data, plan, family = self._source
        if self._pool.posterior.data.device != self.points.device:
            self._pool = make_planned_pool(data.to(self.points.device), plan, family)
        return self._pool

    def _find_best_modes(self, densities: Densities, measured: Tensor) -> Modes:
        """Climb from up to three starts, and keep the highest maximum of each table and member.

        The planned modes always count, so what the layer has followed cannot spoil an answer. A
        table that still collapses badly may be at a false maximum, and is searched with no guess.
        The result has an entry for each of the B M cases.
        """
        pool = self._pool
        A, dA = measured.chunk(2, -1)
        rows = densities.index.view(len(measured), -1)  # the cases of each table, shape (B, M)
        member = densities.index % len(pool.members)
        planned = Modes(*(field.to(member.device) for field in self._planned_modes))
        modes = find_modes(densities, planned.points[member], planned.factors[member], exact=True)
        if not torch.equal(self.points, planned.points):
            followed = find_modes(densities, self.points[member], self.factors[member], exact=True)
            _keep_higher(modes, densities.index, followed)
        ratings = self._rate_collapse(_average_evidence(pool, modes.select(rows)), dA)
        collapses = ratings > self._least_rating  # this is false for NaN too
        for table in (~collapses).nonzero().flatten().tolist():
            if (start := _search_afresh(pool.posterior, A[table], dA[table])) is not None:
                density = select_rows(densities, rows[table])
                rough = find_modes(density, start.expand(len(pool.members), -1))
                searched = find_modes(density, rough.points, rough.factors, exact=True)
                _keep_higher(modes, rows[table], searched)
        return modes

    @torch.no_grad()
    def _follow(self, modes: Modes, fits: Moments, dA: Tensor) -> None:
        """Move to the modes of the table that collapses best, unless even that one does badly."""
        ratings = self._rate_collapse(fits.log_evidence, dA).where(fits.converged, -torch.inf)
        if ratings.max() > self._least_rating:
            best = modes.select(ratings.argmax())
            self.points.copy_(best.points.where(best.converged[:, None], self.points))
            self.factors.copy_(best.factors.where(best.converged[:, None, None], self.factors))

    def _rate_collapse(self, log_evidence: Tensor, dA: Tensor) -> Tensor:
        """Rate how well tables collapse, by the log evidence per row of A in units of its errors.

        ``log_evidence`` and the result have shape (...), and ``dA`` has shape (..., N).
        """
        posterior = self._pool.posterior
        errors = dA.where(dA > 0, posterior.data.dA)[..., posterior.rows]
        return log_evidence / posterior.points + errors.log().mean(-1)


def _keep_higher(modes: Modes, rows: Tensor, others: Modes) -> None:
    """Replace some rows of ``modes``, in place, where other maxima are higher."""
    present = modes.select(rows)
    is_higher = others.heights > present.heights + _SAME_MAXIMUM
    is_as_high = others.heights > present.heights - _SAME_MAXIMUM
    wins = is_higher | (is_as_high & others.converged & ~present.converged)
    for field, other in zip(modes, others, strict=True):
        field[rows[wins]] = other[wins]


def _search_afresh(posterior: LogPosterior, A: Tensor, dA: Tensor) -> Tensor | None:
    """Find a raw start, shape (P,), from the plain collapse of one table's A and dA.

    The result is ``None`` if they do not make a valid table.
    """
    free = posterior.specification.free - {"correlation", "error_scale"}
    plain = replace(
        posterior.specification, order=0, field_order=0, pooled=False, paper=False, free=free
    )
    frames = [part.frame for part in posterior.parts]
    try:
        table = _replace_measurements(posterior.data, A, dA)
        search = LogPosterior.of(table, plain, posterior.rows, frames)
    except InputError:
        return None
    search = search.variant(mark_search_rows(search))
    modes = find_modes(search, rank_starts(search, {})[:_GUESSES])
    return posterior.to_raw(search.to_values(modes.points[modes.heights.argmax()]))


def _average_evidence(pool: Pool, modes: Modes) -> Tensor:
    """Return the log of the members' mean evidence. They lie along the last batch axis."""
    evidence = modes.log_evidence.where(modes.converged, -1e300)
    return (pool.log_priors.log_softmax(0) + evidence).logsumexp(-1)


def _fill_missing_errors(data: ScalingData, plan: FitPlan) -> ScalingData:
    """Give rows without an error a typical one, since a call's errors enter as ratios to these."""
    if data.blocks is not None or data.dA.all():
        return data
    typical = data.A.new_tensor([frame.error * frame.a_half for frame in plan.frames])
    return _replace_measurements(data, data.A, data.dA.where(data.dA > 0, typical[data.part]))


def _replace_measurements(data: ScalingData, A: Tensor, dA: Tensor) -> ScalingData:
    """Make a table with the same places and labels, but other values and errors."""
    return ScalingData(data.L, data.T, A, dA, h=data.h, **data.label_parts())
