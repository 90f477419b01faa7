"""This module stores a covariance as blocks, since errors are correlated only within a run."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.data.tensors import as_tensor, resolve_device
from torchscale.errors import InputError

# This tolerance for a correlation matrix lets through one that was printed with seven digits.
ROUNDING = 1e-6


class BlockGroup(NamedTuple):
    """A BlockGroup stacks all B blocks of a covariance that have the same number m of rows.

    Attributes:
        rows: The indices in the table of each block's rows, of shape (B, m).
        matrices: The covariance of each block, of shape (B, m, m).
    """

    rows: Tensor
    matrices: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class BlockCovariance:
    """A BlockCovariance is the covariance of N rows that fall into independent blocks.

    Build one with ``from_matrix`` or ``from_blocks``, which check it. The rows of a block need not
    be adjacent. Time and memory are linear in the number of blocks.

    Attributes:
        groups: The blocks, stacked by their number of rows, with the shortest first. Together they
            hold every row once.
    """

    groups: tuple[BlockGroup, ...]

    @classmethod
    def from_matrix(cls, matrix: Any) -> "BlockCovariance":
        """Find the blocks of a full matrix. Gradients flow back to the entries inside them.

        Args:
            matrix: A symmetric, positive semi-definite array or tensor of shape (N, N). Entries of
                exactly zero separate its blocks.
        """
        matrix = _as_square_matrix(matrix)
        linked = (matrix.detach() != 0).cpu().numpy()
        blocks = _find_components(linked | linked.T)
        indices = (torch.as_tensor(rows, device=matrix.device) for rows in blocks)
        groups = (BlockGroup(rows, matrix[rows[:, :, None], rows[:, None, :]]) for rows in indices)
        return _check_blocks(_merge_groups(groups))

    @classmethod
    def from_blocks(cls, blocks: Iterable[tuple[Any, Any]]) -> "BlockCovariance":
        """Build a covariance from its blocks.

        Args:
            blocks: A pair (rows, matrix) for each block, with m row indices and their covariance of
                shape (m, m). The rows of all blocks together must be 0 to N - 1, each once.
        """
        groups: list[BlockGroup] = []
        for rows, matrix in blocks:
            matrix = _as_square_matrix(matrix, groups[0].matrices.device if groups else None)
            rows = torch.as_tensor(rows, device=matrix.device)
            if rows.shape != matrix.shape[:1] or rows.is_floating_point():
                raise InputError(
                    f"block {len(groups)} of the covariance has shape {tuple(matrix.shape)}, so it "
                    f"needs {len(matrix)} row numbers, as integers"
                )
            groups.append(BlockGroup(rows.long()[None], matrix[None]))
        return _check_blocks(_merge_groups(groups))

    def __len__(self) -> int:
        return sum(group.rows.numel() for group in self.groups)

    def __repr__(self) -> str:
        blocks = sum(len(group.rows) for group in self.groups)
        return f"BlockCovariance({len(self)} rows in {blocks} blocks)"

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each block's rows and matrix, as ``from_blocks`` takes them."""
        for group in self.groups:
            yield from zip(group.rows, group.matrices, strict=True)

    def dense(self) -> Tensor:
        """Return the full matrix, of shape (N, N)."""
        matrix = self._make_zeros(len(self), len(self))
        for rows, matrices in self.groups:
            matrix[rows[:, :, None], rows[:, None, :]] = matrices
        return matrix

    def diagonal(self) -> Tensor:
        """Return the variances, of shape (N,)."""
        variances = self._make_zeros(len(self))
        for rows, matrices in self.groups:
            variances[rows] = matrices.diagonal(dim1=-2, dim2=-1)
        return variances

    def select(self, rows: Any) -> "BlockCovariance":
        """Return the covariance of some of the rows, which are numbered anew in their order.

        Args:
            rows: A boolean mask of shape (N,), some indices, or a slice.
        """
        device = self._make_zeros(0).device
        if not isinstance(rows, slice):
            rows = torch.as_tensor(rows, device=device)
        picked = torch.arange(len(self), device=device)[rows]
        groups: list[BlockGroup] = []
        for group in self.groups:
            groups += _select_from_group(group, picked, len(self))
        return _merge_groups(groups)

    def to(self, device: str | torch.device) -> "BlockCovariance":
        """Return the covariance on another device.

        Args:
            device: A device that can compute in float64, such as ``"cpu"`` or ``"cuda"``.
        """
        device = resolve_device(device)
        return BlockCovariance(
            tuple(BlockGroup(rows.to(device), blocks.to(device)) for rows, blocks in self.groups)
        )

    def detach(self) -> "BlockCovariance":
        """Return the covariance without its autograd graph."""
        return BlockCovariance(
            tuple(BlockGroup(rows, blocks.detach()) for rows, blocks in self.groups)
        )

    def _make_zeros(self, *shape: int) -> Tensor:
        device = self.groups[0].matrices.device if self.groups else None
        return torch.zeros(shape, dtype=torch.float64, device=device)


def as_blocks(covariance: Any, points: int) -> BlockCovariance:
    """Convert the user's covariance to blocks, and check that it covers ``points`` rows.

    It may be a full matrix, a list of matrices for consecutive rows, or a ``BlockCovariance``.
    """
    if isinstance(covariance, BlockCovariance):
        blocks = covariance
    elif _is_list_of_matrices(covariance):
        matrices = [_as_square_matrix(matrix) for matrix in covariance]
        lengths = [len(matrix) for matrix in matrices]
        rows = torch.arange(sum(lengths)).split(lengths)
        blocks = BlockCovariance.from_blocks(zip(rows, matrices, strict=True))
    else:
        matrix = as_tensor("covariance", covariance)
        if matrix.shape != (points, points):
            raise InputError(
                f"covariance has shape {tuple(matrix.shape)}, but there are {points} rows"
            )
        if matrix.requires_grad:  # a correlation that is being learned may pass through zero
            return BlockCovariance.from_blocks([(torch.arange(points), matrix)])
        return BlockCovariance.from_matrix(matrix)
    if len(blocks) != points:
        raise InputError(f"covariance has blocks for {len(blocks)} rows, but there are {points}")
    return blocks


def _is_list_of_matrices(covariance: Any) -> bool:
    """Return whether a covariance has three levels, as a list of matrices does, and not two."""
    try:
        return len(covariance[0][0]) > 0 and not isinstance(covariance[0][0], str | np.matrix)
    except (TypeError, LookupError):
        return False


def _as_square_matrix(matrix: Any, device: torch.device | None = None) -> Tensor:
    """Convert a matrix to a float64 tensor, and refuse one that is not square."""
    matrix = as_tensor("covariance", matrix, device)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"covariance must be square, but has shape {tuple(matrix.shape)}")
    return matrix


def _find_components(linked: np.ndarray) -> list[np.ndarray]:
    """Find the connected components of a symmetric adjacency matrix, by a breadth-first search.

    The B components that have m rows each are stacked in one array of shape (B, m).
    """
    by_length = defaultdict(list)
    unvisited = np.ones(len(linked), dtype=bool)
    for start in range(len(linked)):
        if not unvisited[start]:
            continue
        frontier, visited = np.array([start]), []
        while len(frontier):
            visited.append(frontier)
            unvisited[frontier] = False
            frontier = np.flatnonzero(linked[frontier].any(0) & unvisited)
        rows = np.sort(np.concatenate(visited))
        by_length[len(rows)].append(rows)
    return [np.stack(blocks) for blocks in by_length.values()]


def _select_from_group(group: BlockGroup, picked: Tensor, points: int) -> Iterator[BlockGroup]:
    """Yield what is left of a group when old row ``picked[i]`` becomes new row i.

    Its blocks may lose different numbers of rows, so it may fall into several groups.
    """
    length = group.rows.shape[1]
    # A row's slot is its position in the flattened group, or -1 if it is in another group.
    slots = picked.new_full((points,), -1)
    slots[group.rows.flatten()] = torch.arange(group.rows.numel(), device=picked.device)
    (rows,) = (slots[picked] >= 0).nonzero(as_tuple=True)
    block, order = (slots[picked[rows]] // length).sort(stable=True)
    rows = rows[order]
    place = slots[picked[rows]] % length
    rows_left = block.bincount()[block]
    for count in rows_left.unique().tolist():
        new_rows, blocks, places = (
            values[rows_left == count].view(-1, count) for values in (rows, block, place)
        )
        yield BlockGroup(
            new_rows, group.matrices[blocks[:, :, None], places[:, :, None], places[:, None, :]]
        )


def _merge_groups(groups: Iterable[BlockGroup]) -> BlockCovariance:
    """Join the groups whose blocks have equally many rows, and leave out empty blocks."""
    by_length = defaultdict(list)
    for group in groups:
        by_length[group.rows.shape[1]].append(group)
    merged = []
    for length in sorted(by_length.keys() - {0}):
        rows = torch.cat([group.rows for group in by_length[length]])
        matrices = torch.cat([group.matrices for group in by_length[length]])
        merged.append(BlockGroup(rows, matrices))
    return BlockCovariance(tuple(merged))


def _check_blocks(blocks: BlockCovariance) -> BlockCovariance:
    """Return the blocks, after checking that they hold each row once and are valid covariances."""
    listed = [row for group in blocks.groups for row in group.rows.flatten().tolist()]
    if missing := set(range(len(listed))).difference(listed):
        raise InputError(
            f"the blocks of the covariance must hold each row once, but lack row {min(missing)}"
        )
    for rows, matrices in blocks.detach().groups:
        _refuse_bad_block(rows, ~matrices.isfinite(), "holds a value that is not finite")
        # Judge the correlation matrix, since variances can span many orders of magnitude.
        scale = matrices.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        scale = torch.where(scale > 0, scale, 1.0)
        correlation = matrices / scale[:, :, None] / scale[:, None, :]
        _refuse_bad_block(
            rows, ~correlation.isclose(correlation.mT, atol=ROUNDING), "is not symmetric"
        )
        _refuse_bad_block(
            rows, torch.linalg.eigvalsh(correlation) < -ROUNDING, "is not positive semi-definite"
        )
    return blocks


def _refuse_bad_block(rows: Tensor, bad: Tensor, fault: str) -> None:
    """Raise an error that names the first block of a group in which ``bad`` marks anything."""
    if bad.any():
        first = int(rows[bad.nonzero()[0, 0]].min())
        raise InputError(f"covariance {fault}, in the block of row {first}")
