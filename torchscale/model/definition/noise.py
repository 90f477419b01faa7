"""The measured errors as a model sees them: rescaled, and perhaps correlated within a size."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance, BlockGroup
from torchscale.data.rows import codes
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError

Blocks = tuple[BlockGroup, ...]

MOST_IN_A_BLOCK = 2_000  # rows; time grows as their cube, and memory as their square
_LONGEST_RUN = 400  # neighbouring points of one size between which a correlation is learned


def quoted_blocks(data: ScalingData, rows: Tensor, correlated: Sequence[bool]) -> Blocks:
    """The covariance of some rows, in their order; no blocks if their errors are independent.

    For an observable that is marked ``correlated``, the errors of each size are given as fully
    correlated, which ``adjusted`` then lets decay with distance.
    """
    if data.blocks is not None:
        if any(correlated):
            raise InputError("correlation cannot be learned when a covariance is given")
        return data.blocks.select(rows).groups
    if not any(correlated):
        return ()
    L, T, index = (c[rows].detach().cpu().numpy() for c in (data.L, data.T, data.part))
    # Errors are correlated along T, within one h, unless h is the only variable.
    curve_of_row = codes(index, L)
    if (h := data.get_h(rows)) is not None and np.ptp(T) > 0:
        curve_of_row = codes(curve_of_row, h.detach().cpu().numpy())
    order = np.lexsort((T, curve_of_row))
    ends = np.flatnonzero(np.diff(curve_of_row[order])) + 1
    runs = [
        run
        for curve in np.split(order, ends)
        for run in np.array_split(
            curve, -(-len(curve) // _LONGEST_RUN) if correlated[index[curve[0]]] else len(curve)
        )
    ]
    dA = data.dA[rows]
    groups = []
    for size in sorted({len(run) for run in runs}):
        members = torch.from_numpy(np.stack([r for r in runs if len(r) == size])).to(dA.device)
        groups.append(BlockGroup(members, dA[members].unsqueeze(-1) * dA[members].unsqueeze(-2)))
    return tuple(groups)


def adjusted(blocks: Blocks, factor: Tensor, places: Tensor | None) -> Blocks:
    """With each error multiplied by ``factor``, and correlations that fall as exp(-distance).

    Both have shape (..., N). Without ``places`` the correlations stay as they are.
    """
    groups = []
    for rows, matrices in blocks:
        own = factor[..., rows]
        matrices = matrices * own.unsqueeze(-1) * own.unsqueeze(-2)
        if places is not None:
            own = places[..., rows]
            distances = (own.unsqueeze(-1) - own.unsqueeze(-2)).abs()
            matrices = matrices * distances.clamp_max(60).neg().exp()
        groups.append(BlockGroup(rows, matrices))
    return tuple(groups)


def as_matrix(blocks: Blocks) -> Tensor:
    """Shape (..., N, N)."""
    count, like = sum(rows.numel() for rows, _ in blocks), blocks[0].matrices
    matrix = like.new_zeros(*like.shape[:-3], count, count)
    for rows, matrices in blocks:
        matrix[..., rows[:, :, None], rows[:, None, :]] = matrices
    return matrix


def links_systems(data: ScalingData) -> bool:
    """Say whether a block of the covariance holds rows of several systems."""
    return _has_mixed_block(data, data.system)


def group_linked_parts(data: ScalingData) -> list[list[int]]:
    """Put the parts of a table into groups whose errors are independent of one another."""
    numbers = range(len(data.parts))
    if links_systems(data):
        return [list(numbers)]
    if not _has_mixed_block(data, data.part):
        return [[number] for number in numbers]
    return [list(own) for _, own in groupby(numbers, key=lambda at: data.parts[at].system)]


def _has_mixed_block(data: ScalingData, index: Tensor) -> bool:
    groups = () if data.blocks is None else data.blocks.groups
    return any(bool(index[rows].diff().any()) for rows, _ in groups)


def check_block_sizes(blocks: BlockCovariance | None) -> None:
    """Refuse a covariance whose fit would take hours, and gigabytes."""
    if blocks is not None and (size := blocks.groups[-1].rows.shape[1]) > MOST_IN_A_BLOCK:
        raise InputError(
            f"the covariance links {size:,} rows in one block, and the limit is "
            f"{MOST_IN_A_BLOCK:,}. Set the entries between independent runs or sizes to exactly "
            "zero, or select fewer rows"
        )
