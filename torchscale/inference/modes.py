"""This module finds the maxima of a batch of log densities, and the curvature at each.

``find_modes`` climbs with ``BatchedBFGS``, and ``find_modes_with`` with a user's torch optimizer.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchscale.inference.bfgs import BatchedBFGS
from torchscale.inference.density import LogDensity, select_rows, value_and_gradient
from torchscale.inference.laplace import WIDEST, Modes, whiten

# This is a torch.optim class, or any function from a list of parameters to an optimizer.
MakeOptimizer = Callable[[list[Tensor]], Optimizer]

# A search stops at one of these squared distances from the mode, in standard deviations.
_NEAR, _EXACT = 0.01, 1e-12
_ROUNDS = 5  # how often the Hessian is measured afresh before giving up
_STALLED = 1e-3  # the share of Newton's step at which BFGS needs a better Hessian

# The next four apply to an optimizer that the user gives.
_ARRIVED = 1e-5  # the squared distance at which it may stop
_MOST_CALLS = 3000  # the most calls of its closure
_RATE = 0.1  # its least learning rate, in sd; the defaults of torch are meant for networks
_PATIENCE = 20  # after so many steps without a gain, that rate is halved


def find_modes(
    density: LogDensity, starts: Tensor, factors: Tensor | None = None, exact: bool = False
) -> Modes:
    """Climb from each start to its mode with ``BatchedBFGS``. No start affects another's result.

    Args:
        density: The log density, or ``Densities`` with a case for each start.
        starts: The points to start from, shape (B, P).
        factors: Rough factors of the inverse Hessians, shape (B, P, P), from a similar problem.
        exact: Go on until round-off, and measure the Hessian by central differences along the
            given factors, so that all of a mode is a smooth function of the density.
    """
    count, dimension = starts.shape
    points = starts.detach().clone()
    if dimension == 0:
        with torch.no_grad():
            heights = density(points)
        return Modes(points, heights, points.new_zeros(count, 0, 0), heights.isfinite())
    if factors is None:
        small = 1e-4 * torch.eye(dimension, dtype=starts.dtype, device=starts.device)
        _, slopes = value_and_gradient(density, points)
        factors, _ = whiten(density, points, small.expand(count, dimension, dimension), slopes)
    factors = factors.clone()
    heights = points.new_zeros(count)
    converged = torch.zeros_like(heights, dtype=torch.bool)
    for attempt in range(_ROUNDS):
        rows = (~converged & heights.isfinite()).nonzero().squeeze(-1)
        if len(rows) == 0:
            break
        unsolved = select_rows(density, rows)
        points[rows], heights[rows], slopes, inverse = _climb(
            unsolved, points[rows], factors[rows], _EXACT if exact else _NEAR
        )
        # BFGS has learned better axes for the probes. But the first round of an exact search keeps
        # the given ones, so that its result does not depend on the path of the climb.
        if attempt > 0 or not exact:
            root, failed = torch.linalg.cholesky_ex(inverse)
            # Along a flat direction BFGS learns a huge width, which would swamp the other probes.
            failed = failed.bool() | (root.abs().amax((-1, -2)) > 3 * WIDEST)
            factors[rows] = torch.where(failed[:, None, None], factors[rows], root)
        factors[rows], settled = whiten(
            unsolved, points[rows], factors[rows], None if exact else slopes
        )
        remaining = _estimate_squared_distance(slopes, factors[rows])
        converged[rows] = settled & (remaining < (_NEAR if exact else 20 * _NEAR))
    return Modes(points, heights, factors, converged & heights.isfinite())


def _climb(
    density: LogDensity, starts: Tensor, factors: Tensor, tolerance: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run BFGS from starts (B, P), with rough factors (B, P, P) of the inverse Hessians.

    Returns:
        The last points, and the log densities, the gradients and the inverse Hessians there.
    """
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
        """Evaluate the problems that are still active. The others get a loss of zero."""
        nonlocal active, rows
        # Listing the rows waits for the device, so it is done only when the mask is a new one.
        if optimizer.active is not None and optimizer.active is not active:
            active = optimizer.active
            rows = active.nonzero().squeeze(-1)
        heights, slopes = value_and_gradient(select_rows(density, rows), points.detach()[rows])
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

    Args:
        make_optimizer: The function from a list of parameters to the optimizer.
        density: The log density, or ``Densities`` with a case for each mode.
        near: Approximate modes.

    Returns:
        The highest point that each problem visited, and a mask (B,) of those that are at a mode.
    """
    dimension = near.points.shape[-1]
    white = torch.full_like(near.points, dimension**-0.5, requires_grad=True)
    optimizer = make_optimizer([white])
    schedule = _adapt_default_rate(make_optimizer, optimizer)
    near_heights, slopes = value_and_gradient(density, near.points)
    # The closure keeps the best point of each problem in `points`, `heights` and `slopes`.
    points = near.points
    heights = torch.full_like(near_heights, -torch.inf)
    calls = 0

    def closure() -> Tensor:
        """Evaluate the optimizer's point, set its gradient, and return the summed loss."""
        nonlocal points, heights, slopes, calls
        trial = near.points + (near.factors @ white.detach().unsqueeze(-1)).squeeze(-1)
        trial_heights, trial_slopes = value_and_gradient(density, trial)
        white.grad = -(trial_slopes.unsqueeze(-2) @ near.factors).squeeze(-2)
        calls += 1
        higher = trial_heights > heights
        points = trial.where(higher[:, None], points)
        slopes = trial_slopes.where(higher[:, None], slopes)
        heights = trial_heights.where(higher, heights)
        # A line search interpolates, so a failed factorisation must be a finite setback.
        return (near_heights - trial_heights).nan_to_num(1e6).clamp(-1e6, 1e6).sum()

    closure()
    while calls < _MOST_CALLS and _estimate_squared_distance(slopes, near.factors).max() > _ARRIVED:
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
    arrived = heights.isfinite() & (_estimate_squared_distance(slopes, factors) < _NEAR)
    return Modes(points, heights, factors, settled & arrived), arrived


def _adapt_default_rate(
    make_optimizer: MakeOptimizer, optimizer: Optimizer
) -> ReduceLROnPlateau | None:
    """Give one of torch's own classes a rate that suits whitened parameters, and a schedule.

    L-BFGS gets a line search instead, and no schedule. An optimizer that the user has set up keeps
    its settings.
    """
    if not (isinstance(make_optimizer, type) and make_optimizer.__module__.startswith("torch.")):
        return None
    (group,) = optimizer.param_groups
    if isinstance(optimizer, LBFGS):
        group["line_search_fn"] = "strong_wolfe"
        return None
    group["lr"] = max(group["lr"], _RATE)
    return ReduceLROnPlateau(optimizer, factor=0.5, patience=_PATIENCE, threshold=0)


def _estimate_squared_distance(slopes: Tensor, factors: Tensor) -> Tensor:
    """Estimate the squared distance to each mode, in sd, from the slopes (B, P) at a point."""
    return (slopes.unsqueeze(-2) @ factors).square().sum((-1, -2))
