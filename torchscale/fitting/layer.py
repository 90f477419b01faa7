"""A fit as a torch layer: many tables at once, with gradients of the answers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, unknown_name
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.plan import Family, FitPlan
from torchscale.fitting.pool import Pool, delta_method, planned_pool
from torchscale.fitting.uncertainty import mixture_moments, variance_beyond, weigh_members
from torchscale.inference.implicit import implicit_modes
from torchscale.inference.laplace import Modes
from torchscale.inference.threads import one_thread


@runtime_checkable
class Fitted(Protocol):
    """The layer needs only this much of a ``Result``."""

    @property
    def data(self) -> ScalingData: ...
    def require_plan(self) -> FitPlan: ...


class Fits(NamedTuple):
    """What a ``FitLayer`` returns. Each tensor has the batch's shape, and is NaN where a fit fails.

    Attributes:
        value: Each parameter and derived quantity, averaged over the pool.
        total: Their total errors, by Laplace's method; zero for what is held.
        log_evidence: The log density of the table, averaged over the members.
        converged: Whether the table has proper maxima.
    """

    value: dict[str, Tensor]
    total: dict[str, Tensor]
    log_evidence: Tensor
    converged: Tensor


class FitLayer(nn.Module):
    """Refits tables with a result's plan, all in one batch and differentiably in A and dA.

    Each table gets the answer of ``fit(table, plan=result.plan, draws=0)``, without its warnings.
    One that fails has a zero gradient, and leaves the others as they are. The work is in float64,
    and the outputs have the type of A.

    Examples:
        >>> import torchscale as ts
        >>> result = ts.fit(ts.artificial_data(1, points=7), fix={"c2": 0}, draws=0)
        >>> A = result.data.A.repeat(3, 1).requires_grad_()
        >>> out = ts.FitLayer(result)(A, result.data.dA)
        >>> out.total["tc"].sum().backward()
        >>> out.converged.tolist(), A.grad.shape
        ([True, True, True], torch.Size([3, 28]))

    Args:
        result: The fit whose rows, models and modes to use.
        follow: In training mode, start each call from the modes of the call before, so that the
            data can move far from the result's. The modes are the layer's ``state_dict``.
        chunk: The most tables to work on at once, which bounds the memory.
    """

    def __init__(self, result: Fitted, *, follow: bool = False, chunk: int = 256) -> None:
        super().__init__()
        if not isinstance(result, Fitted):
            raise InputError(f"FitLayer takes the result of a fit, not a {type(result).__name__}")
        if not isinstance(chunk, int) or chunk < 1:
            raise InputError(f"chunk must be a whole number of at least 1, not {chunk!r}")
        plan, self.follow, self.chunk = result.require_plan(), follow, chunk
        with torch.inference_mode(False):
            self.pool = _Members(result, plan.family)
            self.reference = None if plan.reference is None else _Members(result, plan.reference)

    def forward(self, A: Tensor, dA: Tensor | None = None) -> Fits:
        """Fit tables of shape (..., N), over the rows of ``result.data``; dA defaults to its."""
        keeps_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(keeps_graph):
            measured, valid = self._measured(A, dA)
            tables = measured.reshape(valid.numel(), -1)
            parts = [self._fitted(part) for part in tables.split(self.chunk)]
            converged = torch.cat([part.converged for part in parts]).view(valid.shape) & valid
            dtype = A.dtype if torch.is_tensor(A) and A.is_floating_point() else torch.float64

            def joined(pieces: list[Tensor]) -> Tensor:
                return torch.cat(pieces).view(valid.shape).where(converged, torch.nan).to(dtype)

            return Fits(
                {name: joined([part.value[name] for part in parts]) for name in parts[0].value},
                {name: joined([part.total[name] for part in parts]) for name in parts[0].total},
                joined([part.log_evidence for part in parts]),
                converged,
            )

    def _measured(self, A: Tensor, dA: Tensor | None) -> tuple[Tensor, Tensor]:
        """A and dA side by side, and which tables are valid. The result's stands in for others."""
        posterior = self.pool.planned().posterior
        data, columns = posterior.data, []
        for name, column in (("A", A), ("dA", data.dA if dA is None else dA)):
            if torch.is_tensor(column) and column.device != data.device:
                raise InputError(f"{name} is on {column.device}, but the layer is on {data.device}")
            columns.append(torch.as_tensor(column, dtype=torch.float64, device=data.device))
        shapes = " and ".join(str(tuple(column.shape)) for column in columns)
        refusal = f"A and dA must have shapes (..., {len(data)}) that broadcast, not {shapes}"
        if columns[0].shape[-1:] != (len(data),) or columns[0].numel() == 0:
            raise InputError(refusal)
        try:
            A, dA = torch.broadcast_tensors(*columns)
        except RuntimeError:
            raise InputError(refusal) from None
        sound = A.isfinite() & dA.isfinite() & ((dA > 0) | (data.dA == 0))
        valid = (sound | ~posterior.rows).all(-1)
        kept = valid.unsqueeze(-1) & posterior.rows
        return torch.cat([A.where(kept, data.A), dA.where(kept, data.dA)], -1), valid

    def _fitted(self, measured: Tensor) -> Fits:
        follows = self.follow and self.training
        fits = self.pool(measured, follows)
        if self.reference is None:
            return fits
        # At given orders, the total errors reach the default pool's answer.
        other, total = self.reference(measured, follows), dict(fits.total)
        for name in self.pool.physical_names & other.value.keys():
            offset = fits.value[name] - other.value[name]
            beyond = variance_beyond(offset, total[name], other.total[name])
            total[name] = _root(total[name].square() + beyond)
        return fits._replace(total=total, converged=fits.converged & other.converged)


def influences(result: Fitted, names: Sequence[str]) -> dict[str, Tensor]:
    """The derivatives of some estimates by each row's A, times that row's error."""
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        layer, A, errors = FitLayer(result), result.data.A.clone(), result.data.dA.clone()
        fits, found = layer(A.requires_grad_()), {}
        for process in () if errors.all() else layer.pool.planned().processes:
            errors[process.rows] = process.residuals.noise
        for name in names:
            if name not in fits.value:
                raise InputError(unknown_name("parameter", name, fits.value))
            (slopes,) = torch.autograd.grad(fits.value[name], A, retain_graph=True)
            found[name] = (slopes * errors).where(fits.converged, torch.nan)
    return found


class _Members(nn.Module):
    """One family of a plan, with the modes from which its members start."""

    points: Tensor
    factors: Tensor

    def __init__(self, result: Fitted, family: Family) -> None:
        super().__init__()
        self._source = result.data, result.require_plan(), family
        self._pool = find_maxima(*self._source)
        self.physical_names = set(self._pool.physical_names)
        self.register_buffer("points", self._pool.modes.points.clone())
        self.register_buffer("factors", self._pool.modes.factors.clone())

    def planned(self) -> Pool:
        """The members, on the device to which the layer was last moved."""
        data, plan, family = self._source
        if self._pool.posterior.data.device != self.points.device:
            self._pool = planned_pool(data.to(self.points.device), plan, family)
        return self._pool

    def forward(self, measured: Tensor, follows: bool) -> Fits:
        pool = self.planned()
        posterior, shape = pool.posterior, (len(measured), len(pool.members))
        member = torch.arange(shape[1], device=measured.device).repeat(shape[0])
        cases = pool.cases.at(member)

        def density(points: Tensor, own: Tensor, at: Tensor) -> Tensor:
            given = cases.at(at)._replace(measured=posterior.measurements(None, *own.chunk(2, -1)))
            return posterior.of_cases(given, points, torch.arange(len(at), device=at.device))

        near = pool.modes._replace(points=self.points.double(), factors=self.factors.double())
        tables = measured.repeat_interleave(shape[1], 0)
        flat = implicit_modes(density, tables, near.at(member), posterior.per_pass)
        modes = Modes(*(field.unflatten(0, shape) for field in flat))
        log_priors, evidence = pool.log_priors, modes.log_evidence
        weights, converged = weigh_members(log_priors + pool.tempering * evidence, modes.converged)
        value, total = {}, {}
        for name, moments in delta_method(posterior, cases, flat.points, flat.factors).items():
            value[name], within, between = mixture_moments(
                weights, *(each.view(shape) for each in moments)
            )
            total[name] = _root(within + between)
        if follows:
            self._move_to(modes)
        log_terms = log_priors.log_softmax(0) + evidence.where(modes.converged, -1e300)
        return Fits(value, total, log_terms.logsumexp(-1), converged)

    @torch.no_grad()
    def _move_to(self, modes: Modes) -> None:
        """Each member to its mode on the first table for which it has one."""
        first, found = modes.converged.long().argmax(0), modes.converged.any(0)
        own = modes.at((first, torch.arange(len(first), device=first.device)))
        self.points.copy_(own.points.where(found[:, None], self.points))
        self.factors.copy_(own.factors.where(found[:, None, None], self.factors))


def _root(variance: Tensor) -> Tensor:
    """The square root, with a gradient of zero for what is held."""
    return variance.where(variance > 0, 1.0).sqrt() * (variance > 0)
