"""Quasi-Newton ascent from a batch of starts at once.

torch's optimizers treat a batch as one problem, with one line search that reads numbers back
from the device. Here each start keeps its own step and its own inverse Hessian, and the only
reads are between stretches of steps.
"""

import torch
from torch import Tensor

from torchscale.inference.density import LogDensity, value_and_gradient
from torchscale.inference.laplace import Mode, whiten

TOLERANCE = 2e-3  # squared distance to the mode, in standard deviations
_STRETCH = 4  # steps between two looks at the progress
_LONGEST_STEP = 1.0  # raw units


def climb(
    density: LogDensity, starts: Tensor, factors: Tensor | None = None, rounds: int = 6
) -> list[Mode]:
    """The mode above each start.

    Args:
        density: The log density.
        starts: Shape (B, P).
        factors: Rough factors of the inverse Hessians, shape (B, P, P), from a similar problem.
        rounds: How often to measure the Hessian afresh before giving up.
    """
    count, size = starts.shape
    if size == 0:
        with torch.no_grad():
            height = float(density(starts[0]))
        return [Mode(starts[0], height, starts.new_zeros(0, 0), True)] * count
    points = starts.detach().clone()
    values, gradients = value_and_gradient(density, points)
    if factors is None:
        rough = 1e-3 * torch.eye(size, dtype=starts.dtype, device=starts.device)
        factors = whiten(density, points, rough.expand(count, size, size))[0]
    factors = factors.clone()
    converged = torch.zeros_like(values, dtype=torch.bool)
    own = torch.arange(count, device=starts.device)
    leaders = own.clone()  # a start that runs into a higher one's mode is dropped in its favour
    for _ in range(rounds):
        active = ~converged & values.isfinite() & (leaders == own)
        if not active.any():
            break
        inverse, lengths, moving = factors @ factors.mT, torch.ones_like(values), active.clone()
        for _ in range(3 + size):
            i = moving.nonzero().squeeze(-1)
            if len(i) == 0:
                break
            state = (points[i], values[i], gradients[i])
            state, inverse[i], lengths[i] = bfgs_steps(
                density, state, inverse[i], lengths[i], _STRETCH
            )
            points[i], values[i], gradients[i] = state
            arrived = _quadratic(inverse, gradients) < TOLERANCE / 2
            if count > 1:
                leaders = _merged(leaders, points, values, inverse, arrived)
            moving &= ~arrived & (lengths > 1e-3) & (leaders == own)
        i = (active & (leaders == own)).nonzero().squeeze(-1)
        if len(i):
            root, failed = torch.linalg.cholesky_ex(inverse[i])
            root = torch.where(failed.bool()[:, None, None], factors[i], root)
            factors[i], settled = whiten(density, points[i], root)
            remaining = (gradients[i].unsqueeze(-2) @ factors[i]).square().sum((-1, -2))
            converged[i] = settled & (remaining < 10 * TOLERANCE)
    return [Mode(points[i], float(values[i]), factors[i], bool(converged[i])) for i in leaders]


def _merged(
    leaders: Tensor, points: Tensor, values: Tensor, inverse: Tensor, arrived: Tensor
) -> Tensor:
    """Hand each start that lies in the bulk of a higher mode over to it."""
    own = torch.arange(len(leaders), device=leaders.device)
    offsets = (points - points.unsqueeze(1)).mT  # from each mode, to each start
    distances = (offsets * torch.linalg.solve_ex(inverse, offsets)[0]).sum(-2).abs()
    absorbs = (distances < 4) & (values[:, None] > values) & (arrived & (leaders == own))[:, None]
    highest = torch.where(absorbs, values[:, None], -torch.inf).argmax(0)
    leaders = torch.where(absorbs.any(0), highest, leaders)
    return leaders[leaders]


def bfgs_steps(
    density: LogDensity,
    state: tuple[Tensor, Tensor, Tensor],
    inverse: Tensor,
    lengths: Tensor,
    steps: int,
) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor, Tensor]:
    """Take BFGS steps from (points, values, gradients), with no read from the device.

    Each step costs one gradient. A start whose trial is no better, or cannot be evaluated, stays
    where it is and shortens its next step: the line search is spread over the steps.
    """
    points, values, gradients = state
    for _ in range(steps):
        direction = (inverse @ gradients.unsqueeze(-1)).squeeze(-1)
        lengths = torch.minimum(lengths, _LONGEST_STEP / direction.abs().amax(-1))
        step = direction * lengths.unsqueeze(-1)
        trial_values, trial_gradients = value_and_gradient(density, points + step)
        better = trial_values > values
        change = gradients - trial_gradients
        curvature = (step * change).sum(-1)

        # A rejected trial still measures the curvature, unless it overshot by far.
        expected = (step * gradients).sum(-1)
        informative = (curvature > 0) & (values - trial_values < 3 * expected)
        rho = torch.where(informative, 1 / curvature, 0.0)[:, None, None]
        moved = inverse @ change.unsqueeze(-1)
        cross = moved * step.unsqueeze(-2)
        along = rho + rho.square() * (change.unsqueeze(-2) @ moved)
        inverse = (
            inverse - rho * (cross + cross.mT) + along * step.unsqueeze(-1) * step.unsqueeze(-2)
        )

        points = torch.where(better.unsqueeze(-1), points + step, points)
        gradients = torch.where(better.unsqueeze(-1), trial_gradients, gradients)
        values = torch.where(better, trial_values, values)
        # Where the density curves upwards BFGS learns nothing, so the step has to grow instead.
        grown = torch.where(curvature > 0, (4 * lengths).clamp_max(1), 3 * lengths)
        lengths = torch.where(better, grown, lengths * torch.where(informative, 0.5, 0.2))
    return (points, values, gradients), inverse, lengths


def _quadratic(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.unsqueeze(-2) @ matrix @ vector.unsqueeze(-1))[:, 0, 0]
