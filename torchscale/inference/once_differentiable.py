"""This module seals a function that uses autograd inside, so that torch sees it as one node.

torch's own ``once_differentiable`` lets ``jvp``, ``vhp`` and ``hessian`` return zeros, and
``torch.func`` allows no call of autograd within a transform. A sealed function always gets plain
tensors, and any derivative but the first, in reverse mode, raises an error.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchscale.inference.threads import one_thread

_REFUSAL = (
    "FitLayer has only first derivatives, in reverse mode. Use backward, torch.autograd.grad, "
    "torch.func.grad or torch.func.jacrev; for jvp or a second derivative, take differences"
)


def call_sealed(function: Callable[[Tensor], Tensor], argument: Tensor) -> Tensor:
    """Call a function that maps shape (..., N) to (..., M), on one thread in both passes."""
    return _Value.apply(_Tape(function, torch.is_grad_enabled()), argument)


class _Tape:
    """A _Tape holds the private autograd graph of one call."""

    def __init__(self, function: Callable[[Tensor], Tensor], is_recorded: bool) -> None:
        self._function, self._is_recorded = function, is_recorded

    def run(self, argument: Tensor) -> Tensor:
        """Call the function on a copy of the argument, and keep the graph if it is recorded."""
        with (
            one_thread(),
            torch.inference_mode(False),
            torch.set_grad_enabled(self._is_recorded),
        ):
            self._argument = argument.detach().clone().requires_grad_(self._is_recorded)
            self._value = self._function(self._argument)
        return self._value.detach().clone()

    def pull_back(self, d_value: Tensor) -> Tensor:
        """Turn a gradient by the function's value into the gradient by its argument."""
        if not self._value.requires_grad:
            return torch.zeros_like(self._argument)
        with one_thread():
            return torch.autograd.grad(self._value, self._argument, d_value, retain_graph=True)[0]


class _Value(torch.autograd.Function):
    """This node is the sealed function. Its backward pass is the node ``_Gradient``."""

    @staticmethod
    def forward(tape: _Tape, argument: Tensor) -> Tensor:
        return tape.run(argument)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[_Tape, Tensor], output: Tensor) -> None:
        ctx.tape = inputs[0]
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, d_value: Tensor) -> tuple[None, Tensor]:
        return None, _Gradient.apply(ctx.tape, *ctx.saved_tensors, d_value)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise RuntimeError(_REFUSAL)

    @staticmethod
    def vmap(info: Any, axes: Any, tape: _Tape, argument: Tensor) -> tuple[Tensor, int]:
        return _Value.apply(tape, argument.movedim(axes[1], 0)), 0


class _Gradient(torch.autograd.Function):
    """This node is the backward pass of a sealed function, and refuses to be differentiated.

    It does not need the function's argument, but takes it as an input. A second derivative by that
    argument then has to come this way.
    """

    @staticmethod
    def forward(tape: _Tape, argument: Tensor, d_value: Tensor) -> Tensor:
        return tape.pull_back(d_value)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Keep nothing, since this node has no backward pass."""

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> NoReturn:
        raise RuntimeError(_REFUSAL)

    @staticmethod
    def vmap(
        info: Any, axes: Any, tape: _Tape, argument: Tensor, d_value: Tensor
    ) -> tuple[Tensor, int]:
        _, argument_axis, gradient_axis = axes
        if gradient_axis is None:
            d_value = d_value.expand(info.batch_size, *d_value.shape)
        else:
            d_value = d_value.movedim(gradient_axis, 0)
        if argument_axis is None:  # these are several gradients of one call, as for a Jacobian
            return torch.stack([_Gradient.apply(tape, argument, row) for row in d_value]), 0
        return _Gradient.apply(tape, argument.movedim(argument_axis, 0), d_value), 0
