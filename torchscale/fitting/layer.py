"""This module defines ``FitLayer``, a fit as a torch layer.

The layer fits many tables at once, and its answers have gradients by the measurements.
``layer_members.py`` does the fitting, and ``layer_checkpoint.py`` the saving.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, describe_unknown_name, list_briefly
from torchscale.fitting.layer_checkpoint import decode_checkpoint, encode_checkpoint
from torchscale.fitting.layer_members import LayerMembers
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.options import Options
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.uncertainty import compute_added_variance
from torchscale.inference.once_differentiable import call_sealed
from torchscale.inference.threads import one_thread

_CHECKPOINT_KEY = "_extra_state"  # torch's name for what get_extra_state returns


@runtime_checkable
class Fitted(Protocol):
    """A Fitted is as much of a ``Result`` as the layer needs: a table and its plan."""

    @property
    def data(self) -> ScalingData: ...
    def require_plan(self) -> FitPlan: ...


class Fits(NamedTuple):
    """Fits holds what a ``FitLayer`` returns for a batch of tables.

    Each tensor has the shape (...) of the batch, and the numbers are NaN where a fit fails.

    Attributes:
        value: Each parameter and derived quantity, averaged over the pool.
        total: Their total errors, by Laplace's method. They are zero for what is held.
        log_evidence: The log density of the table, averaged over the members.
        converged: Whether the table has proper maxima.
    """

    value: dict[str, Tensor]
    total: dict[str, Tensor]
    log_evidence: Tensor
    converged: Tensor


class FitLayer(nn.Module):
    """A FitLayer refits tables with a result's plan, in one batch and differentiably in A and dA.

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
            state_dict: The ``state_dict`` of a ``FitLayer``, which holds its table and its plan.
            follow: Whether to follow the modes in training mode, as in the constructor.
            chunk: The most tables to work on at once.

        Raises:
            InputError: The layer had a user's own law, kernel or torch prior, which a checkpoint
                cannot hold. Call ``load_state_dict`` of a layer that has the same.
        """
        if _CHECKPOINT_KEY not in state_dict and "pool.points" not in state_dict:
            raise InputError(
                f"this is not the state_dict of a FitLayer, since its keys are "
                f"{list_briefly(map(str, state_dict))}. If it is a larger checkpoint, pass only "
                "the layer's part of it"
            )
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
        """Build the modules that fit the plan's family, and any reference family, on a table."""
        with one_thread(), torch.inference_mode(False):
            self._data, self._plan = data, plan
            self._rows = plan.rows.mask(data)
            self.pool = LayerMembers(data, plan, plan.family)
            self.reference = None
            if plan.reference is not None:
                self.reference = LayerMembers(data, plan, plan.reference)

    def get_extra_state(self) -> Tensor:
        """Return the table and the plan for the ``state_dict``, as a 1-D tensor of bytes."""
        return encode_checkpoint(self._data, self._plan)

    def set_extra_state(self, state: Tensor) -> None:
        """Become the layer that was saved, whose pool may have another number of members.

        Args:
            state: The tensor of bytes that ``get_extra_state`` returned.
        """
        if not torch.equal(state.to("cpu", torch.uint8), self.get_extra_state()):
            device = self.pool.points.device
            self._set_up(*decode_checkpoint(state, self._plan.options, self._plan.model))
            self.to(device)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # The checkpoints of early releases hold only the modes, and so keep this layer's plan.
        if prefix + _CHECKPOINT_KEY not in state_dict:
            state_dict[prefix + _CHECKPOINT_KEY] = self.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(self, A: Tensor, dA: Tensor | None = None) -> Fits:
        """Fit a batch of tables, each of which has the N rows of ``result.data``.

        Args:
            A: The measured values, with shape (..., N).
            dA: Their errors, which broadcast with A. The default is those of ``result.data``.

        Returns:
            The values, the total errors and the log evidence of every table, and whether its fit
                converged. Each tensor has shape (...).
        """
        numbers = call_sealed(self._fit_tables, self._join_columns(A, dA))
        if torch.is_tensor(A):
            is_coarse = A.is_floating_point() and A.dtype != torch.float64
            numbers = numbers.to(torch.float32 if is_coarse else torch.float64).to(A.device)
        *columns, log_evidence = numbers.unbind(-1)
        names = self.pool.names
        return Fits(
            value=dict(zip(names, columns[: len(names)], strict=True)),
            total=dict(zip(names, columns[len(names) :], strict=True)),
            log_evidence=log_evidence,
            converged=~log_evidence.isnan(),
        )

    def _join_columns(self, A: Any, dA: Any) -> Tensor:
        """Join A and dA into one tensor of shape (..., 2 N), in float64 on the layer's device."""
        if isinstance(A, ScalingData):
            raise InputError("the layer takes tensors, not a table: call layer(data.A, data.dA)")
        device, count = self.pool.points.device, len(self._data)
        columns = []
        for column in (A, self._data.dA if dA is None else dA):
            # A tensor moves before it is cast, since its own device may have no float64.
            if torch.is_tensor(column):
                column = column.to(device)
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
        """Fit tables of shape (..., 2 N), and return NaN for one that is invalid or fails.

        For Q quantities the result has shape (..., 2 Q + 1): their values, their total errors, and
        the log evidence.
        """
        A, dA = measured.reshape(-1, measured.shape[-1]).chunk(2, -1)
        planned_A, planned_dA, rows = (
            c.to(A.device) for c in (self._data.A, self._data.dA, self._rows)
        )
        # Only the fitted rows have to be sound. The others are replaced by the result's numbers.
        is_sound = A.isfinite() & dA.isfinite() & ((dA > 0) | ((dA == 0) & (planned_dA == 0)))
        valid = (is_sound | ~rows).all(-1).nonzero().squeeze(-1)
        tables = torch.cat([A.where(rows, planned_A), dA.where(rows, planned_dA)], -1)
        numbers = A.new_full((len(A), 2 * len(self.pool.names) + 1), torch.nan)
        if len(valid):
            fitted = [self._fit_chunk(chunk) for chunk in tables[valid].split(self.chunk)]
            numbers = numbers.index_copy(0, valid, torch.cat(fitted))
        return numbers.view(*measured.shape[:-1], -1)

    def _fit_chunk(self, tables: Tensor) -> Tensor:
        """Fit valid tables of shape (B, 2 N). The result is as that of ``_fit_tables``."""
        follows = self.follow and self.training
        means, variances, log_evidence, converged = self.pool(tables, follows)
        if self.reference is not None:
            # At given orders, the errors are widened until they reach the default pool's answer.
            default = self.reference(tables, follows)
            converged = converged & default.converged
            for name in default.means.keys() & self.pool.physical_names:
                offset = means[name] - default.means[name]
                added = compute_added_variance(offset, variances[name], default.variances[name])
                variances[name] = variances[name] + added
        numbers = [*means.values(), *map(_take_root, variances.values()), log_evidence]
        return torch.stack(numbers, -1).where(converged[:, None], torch.nan)


class _Restored(NamedTuple):
    """A _Restored holds a table and a plan from a checkpoint, and stands in for a result."""

    data: ScalingData
    plan: FitPlan

    def require_plan(self) -> FitPlan:
        return self.plan


def _take_root(variance: Tensor) -> Tensor:
    """Take the square root, with a gradient of zero for what is held."""
    return variance.where(variance > 0, 1.0).sqrt().where(variance > 0, 0.0)


def compute_influences(result: Fitted, names: Sequence[str]) -> dict[str, Tensor]:
    """Compute how far each named estimate moves if one row's A rises by that row's error.

    Each result has shape (N,), and is NaN if the fit does not converge. If any row has no error,
    the noise that the model finds is used for all fitted rows.
    """
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        data, plan = result.data, result.require_plan()
        A, errors = data.A, data.dA
        fits = FitLayer(result)(A.requires_grad_())
        if not errors.all():
            for process in find_maxima(data, plan, plan.family).processes:
                errors[process.rows] = process.residuals.noise
        shifts = {}
        for name in names:
            if name not in fits.value:
                raise InputError(describe_unknown_name("parameter", name, fits.value))
            (slopes,) = torch.autograd.grad(fits.value[name], A, retain_graph=True)
            shifts[name] = (slopes * errors).where(fits.converged, torch.nan)
    return shifts
