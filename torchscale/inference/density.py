"""This module defines all that inference knows of a model, which is a log density over a vector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscale.sparsity import Sparsity

# A log density takes points of shape (..., P) to values of shape (...), differentiably. It may have
# the attributes `per_pass` and `sparsity`, which `Densities` describes.
LogDensity = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Densities:
    """Densities is a batch of B log densities, each of which takes its own row of the points.

    Attributes:
        evaluate: The function from points (B, P) and their cases (B,) to log densities (B,).
        index: The case of each row, shape (B,).
        per_pass: The most points to evaluate at once, which bounds the memory.
        sparsity: Which second derivatives vanish, if any are known to.
    """

    evaluate: Callable[[Tensor, Tensor], Tensor]
    index: Tensor
    per_pass: int = 2**30
    sparsity: Sparsity | None = None

    def __call__(self, points: Tensor) -> Tensor:
        return self.evaluate(points, self.index)


def select_rows(density: LogDensity, rows: Tensor | slice) -> LogDensity:
    """Return the density for some rows of its batch, which may repeat.

    A plain function is the same for every row, and is returned as it is.
    """
    if isinstance(density, Densities):
        return replace(density, index=density.index[rows])
    return density


def split_into_passes(density: LogDensity, count: int) -> Iterator[slice]:
    """Split ``count`` rows into nearly equal slices, each within the density's ``per_pass``."""
    passes = math.ceil(count / getattr(density, "per_pass", count))
    for number in range(passes):
        yield slice(number * count // passes, (number + 1) * count // passes)


def value_and_gradient(density: LogDensity, points: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the log density, shape (B,), and its gradient, (B, P), at points (B, P).

    Both are detached. At a point where either is not finite, they are -inf and zero.
    """
    if points.ndim > 1 and len(points) > getattr(density, "per_pass", len(points)):
        return _compute_in_parts(density, points, split_into_passes(density, len(points)))
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = density(points)
        try:
            (gradient,) = torch.autograd.grad(value.sum(), points)
        except RuntimeError as error:
            # The caller's anomaly detection raises on a NaN, which here is only a rejected step.
            # Evaluating the points one at a time finds those that are to blame.
            if "returned nan values" not in str(error):
                raise
            if len(points) > 1:
                return _compute_in_parts(
                    density, points, (slice(i, i + 1) for i in range(len(points)))
                )
            gradient = torch.full_like(points, math.nan)
    bad = ~(value.detach() + gradient.sum(-1)).isfinite()
    return value.detach().masked_fill(bad, -math.inf), gradient.masked_fill(bad.unsqueeze(-1), 0.0)


def _compute_in_parts(
    density: LogDensity, points: Tensor, rows: Iterator[slice]
) -> tuple[Tensor, Tensor]:
    """Compute values and gradients slice by slice, so that each frees its graph before the next."""
    parts = [value_and_gradient(select_rows(density, span), points[span]) for span in rows]
    return torch.cat([value for value, _ in parts]), torch.cat([slope for _, slope in parts])
