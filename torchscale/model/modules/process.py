"""This module evaluates the prior of one scaling function with GPyTorch's kernel and mean."""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.kernel import evaluate_kernel
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.modules.user_model import GPModel


class Process(NamedTuple):
    """A Process is a kernel and a mean, conditioned on any critical value that is imposed.

    Its inputs have the columns of ``stack_axes``. The critical value is the value at their origin.

    Attributes:
        kernel: The GPyTorch kernel.
        mean_module: The GPyTorch mean.
        pin: The imposed value in the units of the process, shape (..., 1), or ``None``.
        pin_variance: The variance with which it is imposed.
    """

    kernel: Kernel
    mean_module: Mean
    pin: Tensor | None
    pin_variance: float

    @classmethod
    def of(cls, model: GPModel, index: int, p: Values) -> "Process":
        """Take one observable's process from a model, at the values ``p`` of its parameters."""
        part = model.parts[index]
        pin = part.convert_to_process_units(p[CRITICAL_VALUE], p) if part.is_pinned else None
        kernel = model.module("covar_module", index)
        mean = model.module("mean_module", index)
        return cls(kernel, mean, pin, part.pin_variance)

    def compute_mean(self, x: Tensor) -> Tensor:
        """Compute the mean, shape (..., n), at points ``x`` of shape (..., n, axes)."""
        if self.pin is None:
            return self.mean_module(x)
        miss = self.pin - self.mean_module(_make_origin(x))
        return self.mean_module(x) + self._covary_with_origin(
            x
        ) * miss / self._compute_origin_variance(x)

    def compute_covariance(self, x: Tensor, z: Tensor, diag: bool = False) -> Tensor:
        """Compute the covariance between points ``x``, (..., n, axes), and ``z``, (..., m, axes).

        The result has shape (..., n, m), or (..., n) with ``diag``.
        """
        prior = evaluate_kernel(self.kernel, x, z, diag)
        if self.pin is None:
            return prior
        left, right = (
            self._covary_with_origin(x) / self._compute_origin_variance(x),
            self._covary_with_origin(z),
        )
        return prior - (left * right if diag else left.unsqueeze(-1) * right.unsqueeze(-2))

    def _covary_with_origin(self, x: Tensor) -> Tensor:
        """Compute the prior covariance between each point and the origin, shape (..., n)."""
        return evaluate_kernel(self.kernel, x, _make_origin(x)).squeeze(-1)

    def _compute_origin_variance(self, like: Tensor) -> Tensor:
        """Compute the prior variance at the origin plus that of the pin, shape (..., 1)."""
        return self._covary_with_origin(_make_origin(like)) + self.pin_variance


def stack_axes(scaled: Scaled) -> Tensor:
    """Stack a law's output into a kernel's input, of shape (..., N, axes).

    The columns are (X1, X2), or (X1, Xh, X2) with a second variable.
    """
    x2 = torch.zeros_like(scaled.x1) if scaled.x2 is None else scaled.x2
    axes = [axis for axis in (scaled.x1, scaled.xh, x2) if axis is not None]
    return torch.stack(torch.broadcast_tensors(*axes), -1)


def _make_origin(like: Tensor) -> Tensor:
    """Make one point at the origin, of shape (..., 1, axes)."""
    return torch.zeros_like(like[..., :1, :])
