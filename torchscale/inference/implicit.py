"""Modes as differentiable functions of the measurements, by the implicit function theorem.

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

# From parameters (B, P), measurements (B, N) and the cases (B,) to log densities (B,).
Conditional = Callable[[Tensor, Tensor, Tensor], Tensor]


def attach_gradients(density: Conditional, measured: Tensor, modes: Modes, per_pass: int) -> Modes:
    """Make the exact modes of some cases differentiable, once, in their rows of ``measured``.

    The factors may enter a loss only through the covariance that they stand for. A case that has
    not converged passes no gradient back.
    """
    return Modes(*_Modes.apply(measured, density, modes, per_pass))


class _Modes(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, measured: Tensor, density: Conditional, modes: Modes, per_pass: int
    ) -> tuple[Tensor, ...]:
        size, cases = modes.points.shape[-1], torch.arange(len(measured), device=measured.device)
        ctx.joint = Densities(
            lambda both, at: density(both[:, :size], both[:, size:], at), cases, per_pass
        )
        ctx.save_for_backward(measured, modes.points, modes.factors, modes.converged)
        ctx.mark_non_differentiable(modes.converged)
        return tuple(modes)

    @staticmethod
    def backward(
        ctx: Any, by_point: Tensor, by_height: Tensor, by_factor: Tensor, _: Tensor
    ) -> tuple[Tensor | None, ...]:
        measured, points, factors, converged = ctx.saved_tensors
        size = points.shape[-1]

        def slopes(step: Tensor) -> Tensor:
            """In the parameters and the measurements, a step away from the modes."""
            return value_and_gradient(ctx.joint, torch.cat([points + step, measured], -1))[1]

        centre = slopes(torch.zeros_like(points))
        # The whitened Hessian is the identity, and a change dH moves the factor by -factor dH / 2.
        by_hessian = (factors.mT @ by_factor).nan_to_num(0.0, 0.0, 0.0)
        strengths, axes = torch.linalg.eigh((by_hessian + by_hessian.mT) / 4)
        total = torch.zeros_like(centre)
        steps = PROBE * factors @ axes
        for strength, step in zip(strengths.unbind(-1), steps.unbind(-1), strict=True):
            total += strength[:, None] * (slopes(step) + slopes(-step) - 2 * centre) / PROBE**2

        # The mode moves by the covariance times the change of the gradient.
        white = (by_point + total[:, :size]).unsqueeze(-2) @ factors
        length = white.norm(dim=-1).clamp_min(1e-300)
        step = PROBE * (white @ factors.mT).squeeze(-2) / length
        total += length * (slopes(step) - slopes(-step)) / (2 * PROBE) + by_height[:, None] * centre
        return total[:, size:].where(converged[:, None], 0.0), None, None, None
