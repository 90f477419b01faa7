"""This module attaches the hand-derived gradients of a likelihood to autograd.

The node that it adds can be transformed by ``torch.func``, but has no second derivative.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchscale.model.likelihoods.problem import Solver, System, flatten_system, refill_system


def solve_differentiably(solver: Solver, system: System) -> Tensor:
    """Return a solver's value, shape (...), attached to the autograd graph of the system."""
    fields = flatten_system(system)

    def solve(fields: Sequence[Any], with_gradients: bool) -> tuple[Tensor | None, ...]:
        value, gradients = solver(refill_system(system, fields), with_gradients)
        return (value,) if gradients is None else (value, *flatten_system(gradients))

    return _Solved.apply(solve, _wants_gradients(fields), *fields)[0]


def _wants_gradients(fields: Sequence[Tensor | None]) -> bool:
    return torch.is_grad_enabled() and any(f is not None and f.requires_grad for f in fields)


class _Solved(torch.autograd.Function):
    """This node solves a system, whose fields are its inputs.

    The gradients reuse the factorisation of the value. So ``forward`` computes them at once, and
    returns them as further outputs, which ``backward`` only has to scale.
    """

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor | None, ...]:
        solve, with_gradients, *fields = inputs
        return solve(fields, with_gradients)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])

    @staticmethod
    def backward(ctx: Any, outer: Tensor | None, *second: Any) -> tuple[Tensor | None, ...]:
        """Scale the saved gradients by ``outer``, which is the gradient by the value."""
        if any(gradient is not None for gradient in second):
            raise RuntimeError("the fast likelihoods have no second derivative; ScalingGP has")
        if outer is None:
            return (None,) * len(ctx.needs_input_grad)
        scaled = []
        for gradient in ctx.saved_tensors:
            if gradient is not None:
                # `outer` has only the batch axes, which come first in each gradient.
                further_axes = (1,) * (gradient.ndim - outer.ndim)
                gradient = gradient * outer.reshape(outer.shape + further_axes)
            scaled.append(gradient)
        return None, None, *scaled  # the first two inputs are not tensors

    @staticmethod
    def vmap(
        info: Any, axes: Any, solve: Any, with_gradients: bool, *fields: Any
    ) -> tuple[Any, Any]:
        """Make the mapped axis the first batch axis of every field, and solve them together."""

        def move_to_front(field: Tensor | None, axis: int | None) -> Tensor | None:
            if field is None:
                return None
            if axis is None:
                return field.expand(info.batch_size, *field.shape)
            return field.movedim(axis, 0)

        batched = [move_to_front(field, axis) for field, axis in zip(fields, axes[2:], strict=True)]
        outputs = _Solved.apply(solve, with_gradients or _wants_gradients(batched), *batched)
        return outputs, tuple(None if output is None else 0 for output in outputs)
