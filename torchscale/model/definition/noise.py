"""This module arranges the measured errors in the blocks that the likelihoods take.

A model may rescale the errors, and may learn a correlation between the errors of one size.
"""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance, BlockGroup
from torchscale.data.rows import number_rows
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError

Blocks = tuple[BlockGroup, ...]

MOST_IN_A_BLOCK = 2_000  # rows; time grows as their cube, and memory as their square
_LONGEST_RUN = 400  # the most neighbouring points between which a correlation is learned

_FARTHEST = 60  # a correlation of e^-60 changes nothing, and subnormal numbers are slow


def make_error_blocks(data: ScalingData, rows: Tensor, correlated: Sequence[bool]) -> Blocks:
    """Return the covariance of some rows as blocks, or no blocks if their errors are independent.

    Args:
        data: The table.
        rows: The indices of N rows. The blocks number them from 0 to N - 1, in this order.
        correlated: For each of ``data.parts``, whether the model learns a correlation. The errors
            of each curve of such a part are returned as fully correlated, and ``adjust_blocks``
            then lets that decay with distance.
    """
    if data.blocks is not None:
        if any(correlated):
            raise InputError("correlation cannot be learned when a covariance is given")
        return data.blocks.select(rows).groups
    if not any(correlated):
        return ()
    L, T, part = (c[rows].detach().cpu().numpy() for c in (data.L, data.T, data.part))
    # Errors are correlated along T, within one h, unless h is the only variable.
    curve_of_row = number_rows(part, L)
    if (h := data.get_h(rows)) is not None and np.ptp(T) > 0:
        curve_of_row = number_rows(curve_of_row, h.detach().cpu().numpy())
    order = np.lexsort((T, curve_of_row))
    ends = np.flatnonzero(np.diff(curve_of_row[order])) + 1
    runs = []
    for curve in np.split(order, ends):
        if correlated[part[curve[0]]]:
            runs += np.array_split(curve, math.ceil(len(curve) / _LONGEST_RUN))
        else:  # each row is a block of its own
            runs += np.array_split(curve, len(curve))
    dA = data.dA[rows]
    groups = []
    for length in sorted({len(run) for run in runs}):
        equal_runs = [run for run in runs if len(run) == length]
        index = torch.from_numpy(np.stack(equal_runs)).to(dA.device)
        groups.append(BlockGroup(index, dA[index].unsqueeze(-1) * dA[index].unsqueeze(-2)))
    return tuple(groups)


def adjust_blocks(blocks: Blocks, factor: Tensor, places: Tensor | None) -> Blocks:
    """Rescale the errors in some blocks, and let their correlations decay with distance.

    Args:
        blocks: The covariance of N rows.
        factor: The factor on each row's error, shape (..., N).
        places: The position of each row, shape (..., N). Correlations are multiplied by
            exp(-distance). With ``None`` they stay as they are.
    """
    groups = []
    for rows, matrices in blocks:
        scale = factor[..., rows]
        matrices = matrices * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        if places is not None:
            x = places[..., rows]
            distances = (x.unsqueeze(-1) - x.unsqueeze(-2)).abs()
            matrices = matrices * distances.clamp_max(_FARTHEST).neg().exp()
        groups.append(BlockGroup(rows, matrices))
    return tuple(groups)


def assemble_matrix(blocks: Blocks) -> Tensor:
    """Assemble the blocks of N rows into one dense covariance, of shape (..., N, N)."""
    count = sum(rows.numel() for rows, _ in blocks)
    like = blocks[0].matrices
    matrix = like.new_zeros(*like.shape[:-3], count, count)
    for rows, matrices in blocks:
        matrix[..., rows[:, :, None], rows[:, None, :]] = matrices
    return matrix


def links_systems(data: ScalingData) -> bool:
    """Return whether a block of the covariance holds rows of several systems."""
    return _has_mixed_block(data, data.system)


def group_linked_parts(data: ScalingData) -> list[list[int]]:
    """Group the indices of a table's parts, so that errors of different groups are independent."""
    numbers = range(len(data.parts))
    if links_systems(data):
        return [list(numbers)]
    if not _has_mixed_block(data, data.part):
        return [[number] for number in numbers]
    by_system = groupby(numbers, key=lambda number: data.parts[number].system)
    return [list(group) for _, group in by_system]


def _has_mixed_block(data: ScalingData, index: Tensor) -> bool:
    """Return whether ``index``, which has an entry for each row, varies within any block."""
    groups = () if data.blocks is None else data.blocks.groups
    return any(bool(index[rows].diff().any()) for rows, _ in groups)


def check_block_sizes(blocks: BlockCovariance | None) -> None:
    """Refuse a covariance whose fit would take hours, and gigabytes."""
    if blocks is None:
        return
    most_rows = blocks.groups[-1].rows.shape[1]  # the groups are in ascending order
    if most_rows > MOST_IN_A_BLOCK:
        raise InputError(
            f"the covariance links {most_rows:,} rows in one block, and the limit is "
            f"{MOST_IN_A_BLOCK:,}. Set the entries between independent runs or sizes to exactly "
            "zero, or select fewer rows"
        )
