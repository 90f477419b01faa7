"""This module measures the Gaussian approximation at a mode, and the evidence that follows."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchscale.inference.density import LogDensity, select_rows, value_and_gradient

# Finite differences step so many standard deviations, which is well above round-off, and well
# within the region where the log density is quadratic.
PROBE = 0.02
WIDEST = 10.0  # the standard deviation, in raw units, that a flat direction is given
_WELL_SCALED = 50.0  # the most by which a curvature may differ from what its probes assumed


class Modes(NamedTuple):
    """Modes holds a maximum of each of B log densities, with the curvature there.

    Attributes:
        points: Where they are, shape (B, P).
        heights: The log density there, shape (B,).
        factors: Matrices whose ``factor @ factor.T`` is the inverse Hessian, shape (B, P, P).
        converged: Whether the gradient vanishes there and the curvature is positive, shape (B,).
    """

    points: Tensor
    heights: Tensor
    factors: Tensor
    converged: Tensor

    @property
    def log_evidence(self) -> Tensor:
        """Return the log of each density's integral in Laplace's approximation, shape (B,)."""
        _, log_volume = torch.linalg.slogdet(self.factors)
        return self.heights + log_volume + 0.5 * self.points.shape[-1] * math.log(2 * math.pi)

    def select(self, index: Any) -> "Modes":
        """Return the modes at an index, which may be anything that indexes a tensor."""
        return Modes(*(field[index] for field in self))


def draw_normal(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Draw standard normal numbers of some shape, and put them on the device of ``like``.

    They are drawn on the CPU, so that a seed gives the same numbers on every device.
    """
    numbers = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    return numbers.to(like.device)


def whiten(
    density: LogDensity, points: Tensor, factors: Tensor, gradients: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Measure the Hessians at some points, and return factors of their inverses.

    Widths run from 1e-6 to 1, so no one step suits a difference of gradients. Steps along the
    columns of a rough factor do. Negative curvature counts by its modulus, which sends Newton's
    method away from saddles.

    Args:
        density: The log density, or ``Densities`` with a case for each point.
        points: The points, shape (B, P).
        factors: Rough factors of the inverse Hessians there, shape (B, P, P).
        gradients: The gradients at the points, shape (B, P). With them the differences are
            one-sided, which is half the work and less exact.

    Returns:
        The better factors, and for each point whether the curvature is positive and the rough
            factor was good enough.
    """
    sparsity = getattr(density, "sparsity", None)
    if sparsity is None:
        steps = PROBE * factors.mT
    else:
        factors = sparsity.align(factors)
        steps = sparsity.merge(PROBE * factors.mT)
    if gradients is None:
        steps = torch.cat([steps, -steps], -2)
    probes = points.unsqueeze(-2) + steps
    rows = torch.arange(len(points), device=points.device).repeat_interleave(probes.shape[-2])
    values, slopes = value_and_gradient(select_rows(density, rows), probes.flatten(0, 1))
    # This Hessian is of the negative log density, in the coordinates of the rough factor's axes.
    if gradients is None:
        ahead, behind = slopes.reshape(probes.shape).chunk(2, -2)
        hessian = (behind - ahead) @ factors / (2 * PROBE)
    else:
        hessian = (gradients.unsqueeze(-2) - slopes.reshape(probes.shape)) @ factors / PROBE
    if sparsity is not None:
        hessian = sparsity.unmerge(hessian)
    # Next to a place where the density is not finite, the differences mean nothing. A large
    # curvature is assumed there, so that the next probes are shorter.
    usable = values.reshape(probes.shape[:-1]).isfinite().all(-1) & hessian.isfinite().all((-1, -2))
    identity = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
    hessian = torch.where(usable[:, None, None], (hessian + hessian.mT) / 2, 100 * identity)
    curvatures, axes = torch.linalg.eigh(hessian)
    directions = factors @ axes
    # This least curvature keeps the width along each direction within WIDEST.
    floor = directions.square().sum(-2) / WIDEST**2
    settled = usable & ((curvatures > 1 / _WELL_SCALED) & (curvatures < _WELL_SCALED)).all(-1)
    factors = directions * torch.maximum(curvatures.abs(), floor).rsqrt().unsqueeze(-2)
    if sparsity is not None:
        factors = sparsity.align(factors)
    return factors, settled
