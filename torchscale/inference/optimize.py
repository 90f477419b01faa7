"""The last stretch to the maximum, by a torch optimizer in whitened coordinates."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torchscale.inference.density import LogDensity, value_and_gradient

# A torch.optim class, or any function from a list of parameters to an optimizer.
MakeOptimizer = Callable[[list[Tensor]], Optimizer]

_MOST_STEPS = 500
_FLAT = 1e-3  # gradient, in whitened coordinates


class _LBFGS(LBFGS):
    # torch wraps this method to hide it from its compiler, whose import takes over a second.
    add_param_group = inspect.unwrap(Optimizer.add_param_group)


def default_optimizer(parameters: list[Tensor]) -> Optimizer:
    return _LBFGS(parameters, max_iter=25, tolerance_grad=_FLAT, line_search_fn="strong_wolfe")


def maximise(
    density: LogDensity, start: Tensor, factor: Tensor, optimizer: MakeOptimizer | None = None
) -> Tensor:
    """The maximum next to ``start``, whose rough widths are ``factor``. The default is L-BFGS."""
    white = torch.zeros_like(start, requires_grad=True)
    stepper = (optimizer or default_optimizer)([white])
    origin = value_and_gradient(density, start[None])[0][0]
    best_point, best_value = start, origin

    def closure() -> Tensor:
        nonlocal best_point, best_value
        point = start + factor @ white.detach()
        value, gradient = value_and_gradient(density, point[None])
        white.grad = -(gradient[0] @ factor)
        best_point = torch.where(value[0] > best_value, point, best_point)
        best_value = torch.maximum(value[0], best_value)
        # A line search interpolates, so a failed factorisation must be a finite setback.
        return (origin - value[0]).clamp_max(1e6)

    for _ in range(1 if isinstance(stepper, LBFGS) else _MOST_STEPS):
        stepper.step(closure)  # type: ignore[arg-type]
        if white.grad is None or not white.grad.abs().max() > _FLAT:
            break
    return best_point
