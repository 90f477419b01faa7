"""Modes as differentiable functions of the measurements, by the implicit function theorem.

Nothing of the optimiser is unrolled. The backward pass needs the density's third derivatives, but
only contracted with one matrix, so second differences of its gradient along that matrix's axes
give them. That is 2 P + 3 gradients, all of first order.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchscale.inference.density import Densities, value_and_gradient
from torchscale.inference.laplace import PROBE, Modes
from torchscale.inference.modes import find_modes

# From parameters (B, P), measurements (B, N) and the cases (B,) to log densities (B,).
Conditional = Callable[[Tensor, Tensor, Tensor], Tensor]


def implicit_modes(density: Conditional, measured: Tensor, near: Modes, per_pass: int) -> Modes:
    """The mode of each case, from one ``near`` it, with gradients back to its ``measured`` row.

    The factors may enter a loss only through the covariance that they stand for. A case that has
    not converged passes no gradient back.
    """
    return Modes(*_Modes.apply(measured, density, near, per_pass))


class _Modes(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, measured: Tensor, density: Conditional, near: Modes, per_pass: int
    ) -> tuple[Tensor, ...]:
        held, size = measured.detach(), near.points.shape[-1]
        cases = torch.arange(len(held), device=held.device)
        given = Densities(lambda points, at: density(points, held[at], at), cases, per_pass)
        modes = find_modes(given, near.points, near.factors, exact=True)
        ctx.joint = replace(
            given, evaluate=lambda both, at: density(both[:, :size], both[:, size:], at)
        )
        ctx.save_for_backward(held, modes.points, modes.factors, modes.converged)
        ctx.mark_non_differentiable(modes.converged)
        return tuple(modes)

    @staticmethod
    @once_differentiable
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
