"""What inference knows of a model: a log density over a vector."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Takes points of shape (..., P) to values of shape (...), differentiably.
LogDensity = Callable[[Tensor], Tensor]


def value_and_gradient(density: LogDensity, points: Tensor) -> tuple[Tensor, Tensor]:
    """At points of shape (B, P). Where either is not finite they are -inf and zero."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = density(points)
        (gradient,) = torch.autograd.grad(value.sum(), points)
    bad = ~(value.detach() + gradient.sum(-1)).isfinite()
    return value.detach().masked_fill(bad, -math.inf), gradient.masked_fill(bad.unsqueeze(-1), 0.0)
