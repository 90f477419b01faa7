"""Between a table and the tensors that an ``ExactGP`` trains on, which may hold log A."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance, BlockGroup
from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.model.modules.exact import MeasuredErrors


class Description(NamedTuple):
    """What a table has besides its numbers. ``labels`` holds the observable and system of parts."""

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
        """Give the keywords ``h``, ``observable`` and ``system`` of a table with these inputs."""
        index = np.zeros(len(inputs), int)
        if len(self.labels["system"]) > 1:
            index = inputs[:, -1].long().cpu().numpy()
        keywords = {role: labels[index] for role, labels in self.labels.items()}
        return {**keywords, "h": inputs[:, 2] if self.has_h else None}


def inputs_of(data: ScalingData) -> Tensor:
    """Rows of L, T and any h, and of the index into ``data.parts`` if there are several."""
    return stack_inputs(data.L, data.T, data.h, data.part if len(data.parts) > 1 else None)


def stack_inputs(L: Tensor, T: Tensor, h: Tensor | None, part: Tensor | None) -> Tensor:
    """Put side by side those of the columns that a model has."""
    return torch.stack([column.to(L) for column in (L, T, h, part) if column is not None], -1)


def table_of(
    inputs: Tensor, targets: Tensor, errors: MeasuredErrors, like: Description
) -> ScalingData:
    """Turn the tensors of a model back into a table."""
    given = errors.given_covariance
    return ScalingData(
        inputs[:, 0],
        inputs[:, 1],
        targets,
        errors.noise.sqrt() if given is None and (like.has_errors or errors.noise.any()) else None,
        covariance=given,
        provenance=like.provenance,
        **like.label_inputs(inputs),
    )


def extended(
    data: ScalingData, inputs: Tensor, targets: Tensor, variances: Tensor | None
) -> ScalingData:
    """A table with further, independent rows. Of a batch of those, the first is taken."""
    if variances is None and data.has_errors:
        raise RuntimeError("the data have errors, so new points need their variances: pass noise=")
    count = targets.shape[-1]
    rows = torch.cat([inputs_of(data), inputs.reshape(-1, count, inputs.shape[-1])[0]])
    A = torch.cat([data.A, targets.reshape(-1, count)[0]])
    errors: dict[str, Tensor | BlockCovariance] = {}
    if variances is not None:
        new = torch.as_tensor(variances).to(A).expand(targets.shape).reshape(-1, count)[0]
        errors = {"dA": torch.cat([data.dA, new.sqrt()])}
        if data.blocks is not None:
            lone = [([len(data) + at], value.view(1, 1)) for at, value in enumerate(new)]
            errors = {"covariance": BlockCovariance.from_blocks([*data.blocks, *lone])}
    labels = Description.of(data).label_inputs(rows)
    return ScalingData(rows[:, 0], rows[:, 1], A, provenance=data.provenance, **labels, **errors)


def logged_rows(data: ScalingData, logged: Sequence[bool]) -> Tensor | None:
    """A mask of the rows of the marked observables, if there are any."""
    return torch.tensor(logged, device=data.device)[data.part] if any(logged) else None


def in_logarithms(data: ScalingData, logged: Sequence[bool], inverse: bool = False) -> ScalingData:
    """With log A and its errors, to first order, for the marked observables; or back again."""
    if (rows := logged_rows(data, logged)) is None:
        return data
    A = data.A.where(rows, 1.0)
    values, slopes = (A.exp(), A.exp()) if inverse else (A.log(), 1 / A)
    slopes, blocks = slopes.where(rows, 1.0), data.blocks
    if blocks is not None:
        groups = [(at, m * slopes[at][:, None] * slopes[at][..., None]) for at, m in blocks.groups]
        blocks = BlockCovariance(tuple(BlockGroup(*group) for group in groups))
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
