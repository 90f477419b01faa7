"""What inference knows of a model: a log density over a vector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscale.sparsity import Sparsity

# Takes points of shape (..., P) to values of shape (...), differentiably. An attribute
# `per_pass` is the most points that it should be given at once, and `sparsity` says which of its
# second derivatives vanish.
LogDensity = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Densities:
    """Several densities that share a batch: row i of the points belongs to case ``index[i]``."""

    evaluate: Callable[[Tensor, Tensor], Tensor]
    index: Tensor
    per_pass: int = 2**30
    sparsity: Sparsity | None = None

    def __call__(self, points: Tensor) -> Tensor:
        return self.evaluate(points, self.index)


def for_rows(density: LogDensity, rows: Tensor | slice) -> LogDensity:
    """The density for some rows of its batch, which may repeat."""
    if isinstance(density, Densities):
        return replace(density, index=density.index[rows])
    return density


def passes(density: LogDensity, count: int) -> Iterator[slice]:
    """The rows of a batch, in equal parts that each free their graph before the next."""
    parts = math.ceil(count / getattr(density, "per_pass", count))
    return (slice(at * count // parts, (at + 1) * count // parts) for at in range(parts))


def value_and_gradient(density: LogDensity, points: Tensor) -> tuple[Tensor, Tensor]:
    """At points of shape (B, P). Where either is not finite they are -inf and zero."""
    if points.ndim > 1 and len(points) > getattr(density, "per_pass", len(points)):
        return _in_parts(density, points, passes(density, len(points)))
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = density(points)
        try:
            (gradient,) = torch.autograd.grad(value.sum(), points)
        except RuntimeError as error:
            # The caller's anomaly detection raises on what is only a rejected step here.
            if "returned nan values" not in str(error):
                raise
            if len(points) > 1:
                return _in_parts(density, points, (slice(i, i + 1) for i in range(len(points))))
            gradient = torch.full_like(points, math.nan)
    bad = ~(value.detach() + gradient.sum(-1)).isfinite()
    return value.detach().masked_fill(bad, -math.inf), gradient.masked_fill(bad.unsqueeze(-1), 0.0)


def _in_parts(density: LogDensity, points: Tensor, rows: Iterator[slice]) -> tuple[Tensor, Tensor]:
    parts = [value_and_gradient(for_rows(density, own), points[own]) for own in rows]
    return torch.cat([value for value, _ in parts]), torch.cat([slope for _, slope in parts])
