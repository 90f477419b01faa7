"""A fit as a torch layer: many tables at once, with gradients of the answers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, unknown_name
from torchscale.fitting.layer_checkpoint import decode_checkpoint, encode_checkpoint
from torchscale.fitting.layer_members import LayerMembers
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.options import Options
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.uncertainty import variance_beyond
from torchscale.inference.once_differentiable import call_sealed
from torchscale.inference.threads import one_thread

_CHECKPOINT_KEY = "_extra_state"  # torch's name for what get_extra_state returns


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
    One that collapses far worse than the result's is also searched with no guess, in case it has a
    higher maximum. A table that fails has a zero gradient, and leaves the others as they are. The
    work is in float64, on one thread. The outputs are on the device of A and have its type, but
    are never coarser than float32.

    First derivatives work in reverse mode, also under ``torch.func``. Any other derivative raises
    an error. The ``state_dict`` holds the table and the plan, so it restores the whole layer.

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
        follow: In training mode, remember the modes of the table that collapsed best. Later calls
            then also start from there, and keep the higher maximum. That costs a second search,
            and lets the data move far from the result's.
        chunk: The most tables to work on at once, which bounds the memory.
    """

    pool: LayerMembers
    reference: LayerMembers | None

    def __init__(self, result: Fitted, *, follow: bool = False, chunk: int = 256) -> None:
        super().__init__()
        if not isinstance(result, Fitted):
            raise InputError(f"FitLayer takes the result of a fit, not a {type(result).__name__}")
        if not isinstance(chunk, int) or chunk < 1:
            raise InputError(f"chunk must be a whole number of at least 1, not {chunk!r}")
        self.follow, self.chunk = follow, chunk
        self._set_up(result.data, result.require_plan())

    @classmethod
    def from_state_dict(
        cls, state_dict: Mapping[str, Tensor], *, follow: bool = False, chunk: int = 256
    ) -> "FitLayer":
        """Rebuild a layer from its ``state_dict`` alone.

        Args:
            state_dict: That of a ``FitLayer``, which holds its table and its plan.
            follow: Whether to follow the modes in training mode, as in the constructor.
            chunk: The most tables to work on at once.

        Raises:
            InputError: The layer had a user's own law, kernel or torch prior, which a checkpoint
                cannot hold. Call ``load_state_dict`` of a layer that has the same.
        """
        if _CHECKPOINT_KEY not in state_dict:
            raise InputError(
                f"this state_dict has no {_CHECKPOINT_KEY!r}, and so no plan. Load it into a "
                "FitLayer of the result that it was made from"
            )
        saved = _Restored(*decode_checkpoint(state_dict[_CHECKPOINT_KEY], Options(), None))
        layer = cls(saved, follow=follow, chunk=chunk)
        layer.load_state_dict(state_dict)
        return layer

    def _set_up(self, data: ScalingData, plan: FitPlan) -> None:
        with one_thread(), torch.inference_mode(False):
            self._data, self._plan, self._rows = data, plan, plan.rows.mask(data)
            self.pool = LayerMembers(data, plan, plan.family)
            self.reference = None
            if plan.reference is not None:
                self.reference = LayerMembers(data, plan, plan.reference)

    def get_extra_state(self) -> Tensor:
        """Give the table and the plan for the ``state_dict``, as a tensor of bytes."""
        return encode_checkpoint(self._data, self._plan)

    def set_extra_state(self, state: Tensor) -> None:
        """Become the layer that was saved, whose pool may have another size."""
        if not torch.equal(state.to("cpu", torch.uint8), self.get_extra_state()):
            device = self.pool.points.device
            self._set_up(*decode_checkpoint(state, self._plan.options, self._plan.model))
            self.to(device)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if prefix + _CHECKPOINT_KEY not in state_dict:  # the first checkpoints held only the modes
            state_dict[prefix + _CHECKPOINT_KEY] = self.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(self, A: Tensor, dA: Tensor | None = None) -> Fits:
        """Fit tables of shape (..., N), over the rows of ``result.data``.

        Args:
            A: The measured values.
            dA: Their errors, which broadcast with A. The default is those of ``result.data``.
        """
        numbers = call_sealed(self._fit_tables, self._join_columns(A, dA))
        if torch.is_tensor(A):
            is_coarse = A.is_floating_point() and A.dtype != torch.float64
            numbers = numbers.to(torch.float32 if is_coarse else torch.float64).to(A.device)
        *columns, log_evidence = numbers.unbind(-1)
        names = self.pool.names
        return Fits(
            dict(zip(names, columns[: len(names)], strict=True)),
            dict(zip(names, columns[len(names) :], strict=True)),
            log_evidence,
            ~log_evidence.isnan(),
        )

    def _join_columns(self, A: Any, dA: Any) -> Tensor:
        """Put A and dA side by side, in float64 on the layer's device."""
        if isinstance(A, ScalingData):
            raise InputError("the layer takes tensors, not a table: call layer(data.A, data.dA)")
        device, count, columns = self.pool.points.device, len(self._data), []
        for column in (A, self._data.dA if dA is None else dA):
            # A tensor moves before it is cast, since its own device may have no float64.
            column = column.to(device) if torch.is_tensor(column) else column
            columns.append(torch.as_tensor(column, dtype=torch.float64, device=device))
        shapes = " and ".join(str(tuple(column.shape)) for column in columns)
        refusal = f"A and dA must have shapes (..., {count}) that broadcast, not {shapes}"
        if columns[0].shape[-1:] != (count,) or columns[0].numel() == 0:
            raise InputError(refusal)
        try:
            return torch.cat(torch.broadcast_tensors(*columns), -1)
        except RuntimeError:
            raise InputError(refusal) from None

    def _fit_tables(self, measured: Tensor) -> Tensor:
        """Map shape (..., 2 N) to the values, totals and evidence, with NaN where a fit fails."""
        A, dA = measured.reshape(-1, measured.shape[-1]).chunk(2, -1)
        own_A, own_dA, rows = (c.to(A.device) for c in (self._data.A, self._data.dA, self._rows))
        is_sound = A.isfinite() & dA.isfinite() & ((dA > 0) | ((dA == 0) & (own_dA == 0)))
        valid = (is_sound | ~rows).all(-1).nonzero().squeeze(-1)
        tables = torch.cat([A.where(rows, own_A), dA.where(rows, own_dA)], -1)
        numbers = A.new_full((len(A), 2 * len(self.pool.names) + 1), torch.nan)
        if len(valid):
            fitted = [self._fit_chunk(chunk) for chunk in tables[valid].split(self.chunk)]
            numbers = numbers.index_copy(0, valid, torch.cat(fitted))
        return numbers.view(*measured.shape[:-1], -1)

    def _fit_chunk(self, tables: Tensor) -> Tensor:
        follows = self.follow and self.training
        means, variances, log_evidence, converged = self.pool(tables, follows)
        if (
            self.reference is not None
        ):  # at given orders, the errors reach the default pool's answer
            other = self.reference(tables, follows)
            converged = converged & other.converged
            for name in other.means.keys() & self.pool.physical_names:
                offset = means[name] - other.means[name]
                beyond = variance_beyond(offset, variances[name], other.variances[name])
                variances[name] = variances[name] + beyond
        numbers = [*means.values(), *map(_take_root, variances.values()), log_evidence]
        return torch.stack(numbers, -1).where(converged[:, None], torch.nan)


class _Restored(NamedTuple):
    """A table and a plan from a checkpoint, which stand in for a result."""

    data: ScalingData
    plan: FitPlan

    def require_plan(self) -> FitPlan:
        return self.plan


def _take_root(variance: Tensor) -> Tensor:
    """Take the square root, with a gradient of zero for what is held."""
    return variance.where(variance > 0, 1.0).sqrt().where(variance > 0, 0.0)


def influences(result: Fitted, names: Sequence[str]) -> dict[str, Tensor]:
    """Differentiate some estimates by each row's A, and multiply by that row's error."""
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        data, plan = result.data, result.require_plan()
        A, errors = data.A, data.dA
        fits, found = FitLayer(result)(A.requires_grad_()), {}
        if not errors.all():
            for process in find_maxima(data, plan, plan.family).processes:
                errors[process.rows] = process.residuals.noise
        for name in names:
            if name not in fits.value:
                raise InputError(unknown_name("parameter", name, fits.value))
            (slopes,) = torch.autograd.grad(fits.value[name], A, retain_graph=True)
            found[name] = (slopes * errors).where(fits.converged, torch.nan)
    return found
