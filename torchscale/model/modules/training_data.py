"""This module converts between a table and the tensors that an ``ExactGP`` trains on.

Under a law that describes log A, the targets are logarithms.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance, BlockGroup
from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.model.modules.exact import MeasuredErrors


class Description(NamedTuple):
    """A Description holds what a table has besides its numbers, so that it can be rebuilt.

    Attributes:
        labels: Under the keys ``"observable"`` and ``"system"``, that label of each part.
        has_errors: Whether the table quotes errors.
        provenance: Where the table came from.
        has_h: Whether the table has a second variable.
    """

    labels: dict[str, np.ndarray]
    has_errors: bool
    provenance: Provenance
    has_h: bool = False

    @classmethod
    def of(cls, data: ScalingData) -> "Description":
        """Describe a table."""
        labels = data.label_parts(np.arange(len(data.parts)))
        return cls(labels, data.has_errors, data.provenance, data.h is not None)

    def label_inputs(self, inputs: Tensor) -> dict[str, Any]:
        """Return the keywords ``h``, ``observable`` and ``system`` for inputs (N, columns)."""
        index = np.zeros(len(inputs), int)
        if len(self.labels["system"]) > 1:
            index = inputs[:, -1].long().cpu().numpy()
        keywords = {role: labels[index] for role, labels in self.labels.items()}
        return {**keywords, "h": inputs[:, 2] if self.has_h else None}


def make_inputs(data: ScalingData) -> Tensor:
    """Make a model's inputs from a table, with shape (N, columns).

    The columns are L, T, any h, and the index into ``data.parts`` if there are several parts.
    """
    return stack_inputs(data.L, data.T, data.h, data.part if len(data.parts) > 1 else None)


def stack_inputs(L: Tensor, T: Tensor, h: Tensor | None, part: Tensor | None) -> Tensor:
    """Stack the columns that are not ``None``, each of shape (N,), into a model's inputs."""
    return torch.stack([column.to(L) for column in (L, T, h, part) if column is not None], -1)


def make_table(
    inputs: Tensor, targets: Tensor, errors: MeasuredErrors, like: Description
) -> ScalingData:
    """Turn the tensors of a model back into a table."""
    covariance = errors.given_covariance
    has_dA = covariance is None and (like.has_errors or errors.noise.any())
    return ScalingData(
        inputs[:, 0],
        inputs[:, 1],
        targets,
        errors.noise.sqrt() if has_dA else None,
        covariance=covariance,
        provenance=like.provenance,
        **like.label_inputs(inputs),
    )


def append_rows(
    data: ScalingData, inputs: Tensor, targets: Tensor, variances: Tensor | None
) -> ScalingData:
    """Return a table with M further rows, whose errors are independent.

    Args:
        data: The table.
        inputs: The new points, shape (..., M, columns). Of a batch, only the first entry is taken.
        targets: Their values, shape (..., M).
        variances: The variances of those values. They may be ``None`` if the table has no errors.
    """
    if variances is None and data.has_errors:
        raise RuntimeError("the data have errors, so new points need their variances: pass noise=")
    count = targets.shape[-1]
    rows = torch.cat([make_inputs(data), inputs.reshape(-1, count, inputs.shape[-1])[0]])
    A = torch.cat([data.A, targets.reshape(-1, count)[0]])
    errors: dict[str, Tensor | BlockCovariance] = {}
    if variances is not None:
        new = torch.as_tensor(variances).to(A).expand(targets.shape).reshape(-1, count)[0]
        errors = {"dA": torch.cat([data.dA, new.sqrt()])}
        if data.blocks is not None:
            singles = [([row], value.view(1, 1)) for row, value in enumerate(new, len(data))]
            errors = {"covariance": BlockCovariance.from_blocks([*data.blocks, *singles])}
    labels = Description.of(data).label_inputs(rows)
    return ScalingData(rows[:, 0], rows[:, 1], A, provenance=data.provenance, **labels, **errors)


def mark_logged_rows(data: ScalingData, logged: Sequence[bool]) -> Tensor | None:
    """Mark the rows of the parts that ``logged`` marks. Return ``None`` if there are none."""
    return torch.tensor(logged, device=data.device)[data.part] if any(logged) else None


def take_logarithms(data: ScalingData, logged: Sequence[bool]) -> ScalingData:
    """Replace A by log A in the parts that ``logged`` marks. The errors follow to first order."""
    if (rows := mark_logged_rows(data, logged)) is None:
        return data
    A = data.A.where(rows, 1.0)
    return _replace_values(data, rows, A.log(), 1 / A)


def undo_logarithms(data: ScalingData, logged: Sequence[bool]) -> ScalingData:
    """Replace log A by A in the parts that ``logged`` marks. The errors follow to first order."""
    if (rows := mark_logged_rows(data, logged)) is None:
        return data
    log_A = data.A.where(rows, 1.0)
    return _replace_values(data, rows, log_A.exp(), log_A.exp())


def _replace_values(data: ScalingData, rows: Tensor, values: Tensor, slopes: Tensor) -> ScalingData:
    """Give the masked rows new values, and multiply their errors by ``slopes``. All are (N,)."""
    slopes = slopes.where(rows, 1.0)
    blocks = None
    if data.blocks is not None:
        groups = [
            BlockGroup(index, matrices * slopes[index][:, None] * slopes[index][..., None])
            for index, matrices in data.blocks.groups
        ]
        blocks = BlockCovariance(tuple(groups))
    return ScalingData(
        data.L,
        data.T,
        values.where(rows, data.A),
        data.dA * slopes if data.has_errors and blocks is None else None,
        h=data.h,
        **data.label_parts(),
        covariance=blocks,
        provenance=data.provenance,
    )
