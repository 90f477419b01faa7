"""Subsets of the rows to refit: without the smallest sizes, and in narrower windows."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchscale.analysis.candidate import Candidate

_WINDOWS = (0.75, 0.5)  # shares of the rows
_MOST_SIZE_CUTS = 4
_SIZE_STEP = 1.15  # dropping sizes closer together than this would change too little
_FEWEST_POINTS = 12  # of each observable


class Cut(NamedTuple):
    """A mask of rows, and what it keeps in words."""

    kind: Literal["sizes", "window"]
    label: str
    rows: Tensor


def scaling_variable(candidate: Candidate) -> Tensor:
    """The modulus of the scaling variable in the user's units; inf for a row not fitted."""
    x = torch.full_like(candidate.posterior.data.T, torch.inf)
    for process in candidate.processes:
        x[process.model.rows] = (process.scaled.x1 * process.x_unit).abs()
    return x


def cuts(candidate: Candidate) -> list[Cut]:
    """Each kind of cut, mildest first, as long as enough rows remain for a fit."""
    found = [*_size_cuts(candidate), *_windows(candidate)]
    return [cut for cut in found if leaves(candidate, cut.rows, 2, _FEWEST_POINTS)]


def leaves(candidate: Candidate, rows: Tensor, sizes: int, points: int) -> bool:
    """Whether every observable keeps so many sizes and points, and some row is dropped."""
    data = candidate.posterior.data
    kept = [data.L[rows & (data.observable == index)] for index in range(len(data.observables))]
    enough = all(len(L.unique()) >= sizes and len(L) >= points for L in kept)
    return enough and int(rows.sum()) < candidate.posterior.points


def _size_cuts(candidate: Candidate) -> Iterator[Cut]:
    L, rows = candidate.posterior.data.L, candidate.posterior.rows
    sizes = L[rows].unique().tolist()
    # Two sizes cannot tell a correction from a change of the exponents.
    fewest = 2 if len(sizes) <= 3 else 3
    smallest, count = sizes[0], 0
    for size in sizes[1 : len(sizes) - fewest + 1]:
        if size >= _SIZE_STEP * smallest and count < _MOST_SIZE_CUTS:
            smallest, count = size, count + 1
            yield Cut("sizes", f"L >= {size:g}", rows & (size <= L))


def _windows(candidate: Candidate) -> Iterator[Cut]:
    x = scaling_variable(candidate)
    ordered = x[candidate.posterior.rows].sort().values
    for share in _WINDOWS:
        limit = float(ordered[int(share * (len(ordered) - 1))])
        yield Cut("window", f"|x| <= {limit:.3g}", x <= limit)
