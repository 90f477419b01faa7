"""The Gaussian approximation at a mode, and the evidence that follows from it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchscale.inference.density import LogDensity, for_rows, value_and_gradient

PROBE = 0.02  # standard deviations; well above round-off, and well within the quadratic region
WIDEST = 10.0  # raw units; stands in along directions that are flat
_WELL_SCALED = 50.0  # the most by which a curvature may differ from what its probes assumed


class Modes(NamedTuple):
    """Maxima of log densities.

    Attributes:
        points: Where they are, shape (B, P).
        heights: The log density there, shape (B,).
        factors: Matrices whose ``factor @ factor.T`` is the inverse Hessian, shape (B, P, P).
        converged: Whether the gradient vanishes there and the curvature is positive.
    """

    points: Tensor
    heights: Tensor
    factors: Tensor
    converged: Tensor

    @property
    def log_evidence(self) -> Tensor:
        """The logarithm of each density's integral, in Laplace's approximation."""
        volume = torch.linalg.slogdet(self.factors)[1]
        return self.heights + volume + 0.5 * self.points.shape[-1] * math.log(2 * math.pi)

    def at(self, index: Any) -> "Modes":
        """Some of them."""
        return Modes(*(field[index] for field in self))


def normal(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Standard normal numbers on the device of ``like``, and the same ones on every device."""
    numbers = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    return numbers.to(like.device)


def whiten(
    density: LogDensity, points: Tensor, factors: Tensor, gradients: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Better factors of the inverse Hessian at points (B, P), from rough ones (B, P, P).

    Widths run from 1e-6 to 1, so no one step suits a difference of gradients. Steps along the
    columns of a rough factor do. Negative curvature counts by its size, which sends Newton's
    method away from saddles. Given the ``gradients`` at the points, the differences are
    one-sided, which is half the work and less exact.

    Returns:
        The factors, and whether the curvature is positive and the rough factor was good enough.
    """
    sparsity = getattr(density, "sparsity", None)
    if sparsity is None:
        steps = PROBE * factors.mT
    else:
        factors = sparsity.align(factors)
        steps = sparsity.merge(PROBE * factors.mT)
    probes = points.unsqueeze(-2) + (torch.cat([steps, -steps], -2) if gradients is None else steps)
    rows = torch.arange(len(points), device=points.device).repeat_interleave(probes.shape[-2])
    values, slopes = value_and_gradient(for_rows(density, rows), probes.flatten(0, 1))
    if gradients is None:
        ahead, behind = slopes.reshape(probes.shape).chunk(2, -2)
        hessian = (behind - ahead) @ factors / (2 * PROBE)
    else:
        hessian = (gradients.unsqueeze(-2) - slopes.reshape(probes.shape)) @ factors / PROBE
    if sparsity is not None:
        hessian = sparsity.unmerge(hessian)
    # Next to a wall the differences mean nothing; a smaller factor backs away from it.
    usable = values.reshape(probes.shape[:-1]).isfinite().all(-1) & hessian.isfinite().all((-1, -2))
    identity = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
    hessian = torch.where(usable[:, None, None], (hessian + hessian.mT) / 2, 100 * identity)
    curvatures, axes = torch.linalg.eigh(hessian)
    directions = factors @ axes
    floor = directions.square().sum(-2) / WIDEST**2
    settled = usable & ((curvatures > 1 / _WELL_SCALED) & (curvatures < _WELL_SCALED)).all(-1)
    factors = directions * torch.maximum(curvatures.abs(), floor).rsqrt().unsqueeze(-2)
    return factors if sparsity is None else sparsity.align(factors), settled
