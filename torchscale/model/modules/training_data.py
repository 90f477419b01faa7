"""Between a table and the tensors that an ``ExactGP`` trains on, which may hold log A."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance, BlockGroup
from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.model.modules.exact import MeasuredErrors


def inputs_of(data: ScalingData) -> Tensor:
    """Rows of L and T, and of the observable's index if there are several."""
    index = [data.observable.double()] * (len(data.observables) > 1)
    return torch.stack([data.L, data.T, *index], -1)


def table_of(
    inputs: Tensor,
    targets: Tensor,
    errors: MeasuredErrors,
    like: tuple[tuple[str, ...], bool, Provenance],
) -> ScalingData:
    """The inverse. ``like`` holds the labels, whether there are errors, and the provenance."""
    labels, has_errors, provenance = like
    given = errors.given_covariance
    return ScalingData(
        inputs[:, 0],
        inputs[:, 1],
        targets,
        errors.noise.sqrt() if given is None and (has_errors or errors.noise.any()) else None,
        observable=_labels(labels, inputs),
        covariance=given,
        provenance=provenance,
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
    labels = _labels(data.observables, rows)
    return ScalingData(
        rows[:, 0], rows[:, 1], A, observable=labels, provenance=data.provenance, **errors
    )


def _labels(labels: tuple[str, ...], inputs: Tensor) -> np.ndarray:
    index = inputs[:, 2].long().cpu().numpy() if len(labels) > 1 else np.zeros(len(inputs), int)
    return np.array(labels)[index]


def logged_rows(data: ScalingData, logged: Sequence[bool]) -> Tensor | None:
    """A mask of the rows of the marked observables, if there are any."""
    return torch.tensor(logged, device=data.device)[data.observable] if any(logged) else None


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
        observable=np.array(data.observables)[data.observable.cpu().numpy()],
        covariance=blocks,
        provenance=data.provenance,
    )
