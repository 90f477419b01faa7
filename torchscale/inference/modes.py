"""Finding the maxima of a batch of log densities with a torch optimizer, and their curvature."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchscale.inference.bfgs import BatchedBFGS
from torchscale.inference.density import LogDensity, for_rows, value_and_gradient
from torchscale.inference.laplace import WIDEST, Modes, whiten

# A torch.optim class, or any function from a list of parameters to an optimizer.
MakeOptimizer = Callable[[list[Tensor]], Optimizer]

# Squared distances to the mode, in standard deviations.
_NEAR, _EXACT = 0.01, 1e-12
_ROUNDS = 5  # how often the Hessian is measured afresh before giving up
_STALLED = 1e-3  # the share of Newton's step at which BFGS needs a better Hessian

# For an optimizer that the user gives.
_ARRIVED = 1e-5  # the squared distance at which it may stop
_MOST_CALLS = 3000  # of its closure
_RATE = 0.1  # in standard deviations; the default rates of torch's classes are meant for networks
_PATIENCE = 20  # steps without a gain before that rate is halved


def find_modes(
    density: LogDensity, starts: Tensor, factors: Tensor | None = None, exact: bool = False
) -> Modes:
    """Climb from each start to its mode with ``BatchedBFGS``. No start affects another's result.

    Args:
        density: The log density, or ``Densities`` with a case for each start.
        starts: Shape (B, P).
        factors: Rough factors of the inverse Hessians, shape (B, P, P), from a similar problem.
        exact: Go on until round-off, and measure the Hessian by central differences along the
            given factors, so that all of a mode is a smooth function of the density.
    """
    count, size = starts.shape
    points = starts.detach().clone()
    if size == 0:
        with torch.no_grad():
            heights = density(points)
        return Modes(points, heights, points.new_zeros(count, 0, 0), heights.isfinite())
    if factors is None:
        small = 1e-4 * torch.eye(size, dtype=starts.dtype, device=starts.device)
        slopes = value_and_gradient(density, points)[1]
        factors = whiten(density, points, small.expand(count, size, size), slopes)[0]
    factors, heights = factors.clone(), points.new_zeros(count)
    converged = torch.zeros_like(heights, dtype=torch.bool)
    for attempt in range(_ROUNDS):
        i = (~converged & heights.isfinite()).nonzero().squeeze(-1)
        if len(i) == 0:
            break
        unsolved = for_rows(density, i)
        points[i], heights[i], slopes, inverse = _climb(
            unsolved, points[i], factors[i], _EXACT if exact else _NEAR
        )
        if attempt or not exact:
            root, failed = torch.linalg.cholesky_ex(inverse)
            # Along a flat direction BFGS learns a huge width, which would swamp the other probes.
            failed = failed.bool() | (root.abs().amax((-1, -2)) > 3 * WIDEST)
            factors[i] = torch.where(failed[:, None, None], factors[i], root)
        factors[i], settled = whiten(unsolved, points[i], factors[i], None if exact else slopes)
        remaining = _squared_distance(slopes, factors[i])
        converged[i] = settled & (remaining < (_NEAR if exact else 20 * _NEAR))
    return Modes(points, heights, factors, converged & heights.isfinite())


def _climb(
    density: LogDensity, starts: Tensor, factors: Tensor, tolerance: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run BFGS, and give its last points, with their heights, slopes and inverse Hessians."""
    points = starts.clone().requires_grad_()
    optimizer = BatchedBFGS(
        [points],
        max_iter=12 + 4 * starts.shape[-1],
        tolerance=tolerance,
        min_length=_STALLED,
        inverse_hessian=factors @ factors.mT,
    )
    active, rows = None, torch.arange(len(starts), device=starts.device)

    def closure() -> Tensor:
        nonlocal active, rows
        if optimizer.active is not None and optimizer.active is not active:
            active, rows = optimizer.active, optimizer.active.nonzero().squeeze(-1)
        heights, slopes = value_and_gradient(for_rows(density, rows), points.detach()[rows])
        points.grad = torch.zeros_like(starts).index_copy(0, rows, -slopes)
        return starts.new_zeros(len(starts)).index_copy(0, rows, -heights)

    losses = optimizer.step(closure)
    assert points.grad is not None and optimizer.inverse_hessian is not None
    return points.detach(), -losses, -points.grad, optimizer.inverse_hessian


def find_modes_with(
    make_optimizer: MakeOptimizer, density: LogDensity, near: Modes
) -> tuple[Modes, Tensor]:
    """Climb to the modes with a user's optimizer alone, and say which of them it reached.

    The optimizer sees one tensor of shape (B, P), in units of the widths of ``near``. It starts
    one standard deviation away from those points, so that where it ends is its own doing.
    """
    size = near.points.shape[-1]
    white = torch.full_like(near.points, size**-0.5, requires_grad=True)
    optimizer = make_optimizer([white])
    schedule = _adapt_default_rate(make_optimizer, optimizer)
    origin, slopes = value_and_gradient(density, near.points)
    points, heights, calls = near.points, torch.full_like(origin, -torch.inf), 0

    def closure() -> Tensor:
        nonlocal points, heights, slopes, calls
        trial = near.points + (near.factors @ white.detach().unsqueeze(-1)).squeeze(-1)
        trial_heights, trial_slopes = value_and_gradient(density, trial)
        white.grad = -(trial_slopes.unsqueeze(-2) @ near.factors).squeeze(-2)
        higher, calls = trial_heights > heights, calls + 1
        points = trial.where(higher[:, None], points)
        slopes = trial_slopes.where(higher[:, None], slopes)
        heights = trial_heights.where(higher, heights)
        # A line search interpolates, so a failed factorisation must be a finite setback.
        return (origin - trial_heights).nan_to_num(1e6).clamp(-1e6, 1e6).sum()

    closure()
    while calls < _MOST_CALLS and _squared_distance(slopes, near.factors).max() > _ARRIVED:
        before, calls_before = white.detach().clone(), calls
        loss: Any = optimizer.step(closure)  # type: ignore[arg-type]
        if calls == calls_before:  # an optimizer that ignores closures needs the next gradient
            loss = closure()
        if torch.equal(white, before) or not white.isfinite().all():
            break
        if schedule is not None:
            schedule.step(loss)
    closure()
    factors, settled = whiten(density, points, near.factors)
    arrived = heights.isfinite() & (_squared_distance(slopes, factors) < _NEAR)
    return Modes(points, heights, factors, settled & arrived), arrived


def _adapt_default_rate(
    make_optimizer: MakeOptimizer, optimizer: Optimizer
) -> ReduceLROnPlateau | None:
    """Give one of torch's own classes a rate that suits whitened parameters, and a schedule.

    An optimizer that the user has set up keeps its settings.
    """
    if not (isinstance(make_optimizer, type) and make_optimizer.__module__.startswith("torch.")):
        return None
    (group,) = optimizer.param_groups
    if isinstance(optimizer, LBFGS):
        group["line_search_fn"] = "strong_wolfe"
        return None
    group["lr"] = max(group["lr"], _RATE)
    return ReduceLROnPlateau(optimizer, factor=0.5, patience=_PATIENCE, threshold=0)


def _squared_distance(slopes: Tensor, factors: Tensor) -> Tensor:
    """Estimate how far each mode is, in its standard deviations, from the slope at a point."""
    return (slopes.unsqueeze(-2) @ factors).square().sum((-1, -2))
