"""One family of a plan inside a ``FitLayer``: its fits to a batch of tables, and their starts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchscale.data.scaling_data import ScalingData
from torchscale.data.tensors import resolve_device
from torchscale.errors import InputError
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.plan import Family, FitPlan
from torchscale.fitting.pool import Pool, delta_method, planned_pool
from torchscale.fitting.uncertainty import mixture_moments, weigh_members
from torchscale.inference.density import Densities, for_rows
from torchscale.inference.implicit import attach_gradients
from torchscale.inference.laplace import Modes
from torchscale.inference.modes import find_modes
from torchscale.model.evaluation.starts import ranked_starts, thinned_rows
from torchscale.model.posterior import LogPosterior

_SAME_MAXIMUM = 0.01  # two maxima whose log posteriors differ by less count as one
# A table collapses badly if its log evidence for each row is this much below the result's. Its
# points are then predicted e times less sharply, in units of their errors.
_WORSE_COLLAPSE = 1.0
_GUESSES = 3  # of the coarse grid, from which such a table is searched afresh


class Moments(NamedTuple):
    """The pooled fits of B tables. Each tensor has shape (B,)."""

    means: dict[str, Tensor]
    variances: dict[str, Tensor]
    log_evidence: Tensor
    converged: Tensor


class LayerMembers(nn.Module):
    """Fits the members of a family to tables, and keeps the modes that it follows.

    Attributes:
        points: The modes of the table that was last followed; at first, those of the result.
        factors: The factors of their covariances.
    """

    points: Tensor
    factors: Tensor

    def __init__(self, data: ScalingData, plan: FitPlan, family: Family) -> None:
        super().__init__()
        own = find_maxima(data, plan, family)
        self.names, self.physical_names = list(own.laplace), own.physical_names
        self._source, self._planned_modes = (_with_some_error(data, plan), plan, family), own.modes
        self._pool = planned_pool(*self._source)
        rating = self._rate_collapse(_pool_evidence(own, own.modes), data.dA)
        self._least_rating = float(rating) - _WORSE_COLLAPSE
        self.register_buffer("points", own.modes.points.clone())
        self.register_buffer("factors", own.modes.factors.clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Follow ``.to()`` to any device that has float64, and stay in float64."""
        try:
            device = resolve_device(fn(self.points.new_empty(0, dtype=torch.float32)).device)
        except InputError:
            device = torch.device("cpu")
        return super()._apply(lambda tensor: tensor.to(device), recurse)

    def forward(self, measured: Tensor, follows: bool) -> Moments:
        """Fit tables of shape (B, 2 N), which hold A and dA side by side."""
        pool = self._pool_on_device()
        posterior, shape = pool.posterior, (len(measured), len(pool.members))
        member = torch.arange(shape[1], device=measured.device).repeat(shape[0])
        cases, tables = pool.cases.at(member), measured.repeat_interleave(shape[1], 0)

        def density(points: Tensor, table: Tensor, at: Tensor) -> Tensor:
            measurements = posterior.measurements(None, *table.chunk(2, -1))
            given = cases.at(at)._replace(measured=measurements)
            return posterior.of_cases(given, points, torch.arange(len(at), device=at.device))

        held, rows = tables.detach(), torch.arange(len(tables), device=measured.device)
        densities = Densities(
            lambda x, at: density(x, held[at], at), rows, posterior.per_pass, posterior.sparsity
        )
        flat = self._find_best_modes(densities, measured.detach())
        flat = attach_gradients(density, tables, flat, posterior.per_pass)
        modes = Modes(*(field.unflatten(0, shape) for field in flat))
        log_weights = pool.log_priors + pool.tempering * modes.log_evidence
        weights, converged = weigh_members(log_weights, modes.converged)
        means, variances = {}, {}
        for name, moments in delta_method(posterior, cases, flat.points, flat.factors).items():
            means[name], within, between = mixture_moments(
                weights, *(m.view(shape) for m in moments)
            )
            variances[name] = within + between
        fits = Moments(means, variances, _pool_evidence(pool, modes), converged)
        if follows:
            self._follow(modes, fits, measured.chunk(2, -1)[1])
        return fits

    def _pool_on_device(self) -> Pool:
        """Give the members, on the device to which the layer was last moved."""
        data, plan, family = self._source
        if self._pool.posterior.data.device != self.points.device:
            self._pool = planned_pool(data.to(self.points.device), plan, family)
        return self._pool

    def _find_best_modes(self, densities: Densities, measured: Tensor) -> Modes:
        """Climb from up to three starts, and keep the highest maximum of each table and member.

        The planned modes always count, so what the layer has followed cannot spoil an answer. A
        table that still collapses badly may be at a false maximum, and is searched with no guess.
        """
        pool, (A, dA) = self._pool, measured.chunk(2, -1)
        rows = densities.index.view(len(measured), -1)
        member = densities.index % len(pool.members)
        planned = Modes(*(field.to(member.device) for field in self._planned_modes))
        modes = find_modes(densities, planned.points[member], planned.factors[member], exact=True)
        if not torch.equal(self.points, planned.points):
            followed = find_modes(densities, self.points[member], self.factors[member], exact=True)
            _keep_higher(modes, densities.index, followed)
        ratings = self._rate_collapse(_pool_evidence(pool, modes.at(rows)), dA)
        for table in (~(ratings > self._least_rating)).nonzero().flatten().tolist():
            if (start := _search_afresh(pool.posterior, A[table], dA[table])) is not None:
                density = for_rows(densities, rows[table])
                rough = find_modes(density, start.expand(len(pool.members), -1))
                found = find_modes(density, rough.points, rough.factors, exact=True)
                _keep_higher(modes, rows[table], found)
        return modes

    @torch.no_grad()
    def _follow(self, modes: Modes, fits: Moments, dA: Tensor) -> None:
        """Move to the modes of the table that collapses best, unless even that one does badly."""
        ratings = self._rate_collapse(fits.log_evidence, dA).where(fits.converged, -torch.inf)
        if ratings.max() > self._least_rating:
            best = modes.at(ratings.argmax())
            self.points.copy_(best.points.where(best.converged[:, None], self.points))
            self.factors.copy_(best.factors.where(best.converged[:, None, None], self.factors))

    def _rate_collapse(self, log_evidence: Tensor, dA: Tensor) -> Tensor:
        """Give the log evidence for each row, as a density of A in units of its errors."""
        posterior = self._pool.posterior
        errors = dA.where(dA > 0, posterior.data.dA)[..., posterior.rows]
        return log_evidence / posterior.points + errors.log().mean(-1)


def _keep_higher(modes: Modes, rows: Tensor, others: Modes) -> None:
    """Replace some rows of ``modes``, in place, where other maxima are higher."""
    present = modes.at(rows)
    is_higher = others.heights > present.heights + _SAME_MAXIMUM
    is_as_high = others.heights > present.heights - _SAME_MAXIMUM
    wins = is_higher | (is_as_high & others.converged & ~present.converged)
    for field, other in zip(modes, others, strict=True):
        field[rows[wins]] = other[wins]


def _search_afresh(posterior: LogPosterior, A: Tensor, dA: Tensor) -> Tensor | None:
    """Find a start for one table from its plain collapse, or none if the table is unusable."""
    free = posterior.specification.free - {"correlation", "error_scale"}
    plain = replace(
        posterior.specification, order=0, field_order=0, pooled=False, paper=False, free=free
    )
    frames = [part.frame for part in posterior.parts]
    try:
        search = LogPosterior.of(
            _with_columns(posterior.data, A, dA), plain, posterior.rows, frames
        )
    except InputError:
        return None
    search = search.variant(thinned_rows(search))
    modes = find_modes(search, ranked_starts(search, {})[:_GUESSES])
    return posterior.to_raw(search.to_values(modes.points[modes.heights.argmax()]))


def _pool_evidence(pool: Pool, modes: Modes) -> Tensor:
    """Average the evidence over the members, which lie along the last axis."""
    evidence = modes.log_evidence.where(modes.converged, -1e300)
    return (pool.log_priors.log_softmax(0) + evidence).logsumexp(-1)


def _with_some_error(data: ScalingData, plan: FitPlan) -> ScalingData:
    """Give rows without an error a typical one, since a call's errors enter as ratios to these."""
    if data.blocks is not None or data.dA.all():
        return data
    typical = data.A.new_tensor([frame.error * frame.a_half for frame in plan.frames])
    return _with_columns(data, data.A, data.dA.where(data.dA > 0, typical[data.part]))


def _with_columns(data: ScalingData, A: Tensor, dA: Tensor) -> ScalingData:
    return ScalingData(data.L, data.T, A, dA, h=data.h, **data.label_parts())
