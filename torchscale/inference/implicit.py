"""This module differentiates modes by the measurements, with the implicit function theorem.

Nothing of the optimiser is unrolled. The backward pass needs the density's third derivatives, but
only contracted with one matrix, so second differences of its gradient along that matrix's axes
give them. That is 2 P + 3 gradients, all of first order.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchscale.inference.density import Densities, value_and_gradient
from torchscale.inference.laplace import PROBE, Modes

# This takes parameters (B, P), measurements (B, N) and their cases (B,) to log densities (B,).
Conditional = Callable[[Tensor, Tensor, Tensor], Tensor]


def attach_gradients(density: Conditional, measured: Tensor, modes: Modes, per_pass: int) -> Modes:
    """Return the same modes, made differentiable, once, in the measurements.

    The factors may enter a loss only through the covariance that they stand for. A case that has
    not converged passes no gradient back.

    Args:
        density: The log density of the parameters, given the measurements.
        measured: The measurements of each of B cases, shape (B, N).
        modes: The mode of each case, found to round-off.
        per_pass: The most points at which to evaluate the density at once.
    """
    return Modes(*_Modes.apply(measured, density, modes, per_pass))


class _Modes(torch.autograd.Function):
    """This node passes the modes through, and takes gradients by them back to the measurements."""

    @staticmethod
    def forward(
        ctx: Any, measured: Tensor, density: Conditional, modes: Modes, per_pass: int
    ) -> tuple[Tensor, ...]:
        dimension = modes.points.shape[-1]

        def evaluate_jointly(both: Tensor, index: Tensor) -> Tensor:
            """Evaluate the density at the parameters and the measurements, joined as (B, P + N)."""
            return density(both[:, :dimension], both[:, dimension:], index)

        cases = torch.arange(len(measured), device=measured.device)
        ctx.joint = Densities(evaluate_jointly, cases, per_pass)
        ctx.save_for_backward(measured, modes.points, modes.factors, modes.converged)
        ctx.mark_non_differentiable(modes.converged)
        return tuple(modes)

    @staticmethod
    def backward(
        ctx: Any, d_point: Tensor, d_height: Tensor, d_factor: Tensor, _: Tensor
    ) -> tuple[Tensor | None, ...]:
        """Turn the gradients by the fields of the modes into that by the measurements, (B, N)."""
        measured, points, factors, converged = ctx.saved_tensors
        dimension = points.shape[-1]

        def compute_slopes(step: Tensor) -> Tensor:
            """Compute the joint gradient, (B, P + N), at a step (B, P) away from the modes."""
            return value_and_gradient(ctx.joint, torch.cat([points + step, measured], -1))[1]

        centre = compute_slopes(torch.zeros_like(points))
        # The whitened Hessian is the identity, and a change dH moves the factor by -factor dH / 2.
        d_hessian = (factors.mT @ d_factor).nan_to_num(0.0, 0.0, 0.0)
        strengths, axes = torch.linalg.eigh((d_hessian + d_hessian.mT) / 4)
        total = torch.zeros_like(centre)
        steps = PROBE * factors @ axes
        for strength, step in zip(strengths.unbind(-1), steps.unbind(-1), strict=True):
            second_difference = compute_slopes(step) + compute_slopes(-step) - 2 * centre
            total += strength[:, None] * second_difference / PROBE**2

        # The mode moves by the covariance times the change of the gradient.
        white = (d_point + total[:, :dimension]).unsqueeze(-2) @ factors
        length = white.norm(dim=-1).clamp_min(1e-300)
        step = PROBE * (white @ factors.mT).squeeze(-2) / length
        first_difference = compute_slopes(step) - compute_slopes(-step)
        total += length * first_difference / (2 * PROBE) + d_height[:, None] * centre
        return total[:, dimension:].where(converged[:, None], 0.0), None, None, None
