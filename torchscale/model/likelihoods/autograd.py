"""Hand-derived gradients as a node of autograd, which ``torch.func`` can transform."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchscale.model.likelihoods.problem import Solver, System, flatten_system, refill_system


def differentiable(solver: Solver, system: System) -> Tensor:
    """The solver's value, attached to the autograd graph of the system."""
    fields = flatten_system(system)

    def solve(fields: Sequence[Any], wanted: bool) -> tuple[Tensor | None, ...]:
        value, gradients = solver(refill_system(system, fields), wanted)
        return (value,) if gradients is None else (value, *flatten_system(gradients))

    return _Solved.apply(solve, _wants_gradients(fields), *fields)[0]


def _wants_gradients(fields: Sequence[Tensor | None]) -> bool:
    return torch.is_grad_enabled() and any(f is not None and f.requires_grad for f in fields)


class _Solved(torch.autograd.Function):
    """The gradients reuse the factors of the value, so they are further outputs of ``forward``."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor | None, ...]:
        solve, wanted, *fields = inputs
        return solve(fields, wanted)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])

    @staticmethod
    def backward(ctx: Any, outer: Tensor | None, *second: Any) -> tuple[Tensor | None, ...]:
        if any(gradient is not None for gradient in second):
            raise RuntimeError("the fast likelihoods have no second derivative; ScalingGP has")
        if outer is None:
            return (None,) * len(ctx.needs_input_grad)
        scaled = [
            g if g is None else g * outer.reshape(outer.shape + (1,) * (g.ndim - outer.ndim))
            for g in ctx.saved_tensors
        ]
        return None, None, *scaled

    @staticmethod
    def vmap(info: Any, axes: Any, solve: Any, wanted: bool, *fields: Any) -> tuple[Any, Any]:
        def leading(field: Tensor, axis: int | None) -> Tensor:
            if axis is None:
                return field.expand(info.batch_size, *field.shape)
            return field.movedim(axis, 0)

        batched = [f if f is None else leading(f, a) for f, a in zip(fields, axes[2:], strict=True)]
        outputs = _Solved.apply(solve, wanted or _wants_gradients(batched), *batched)
        return outputs, tuple(None if output is None else 0 for output in outputs)
