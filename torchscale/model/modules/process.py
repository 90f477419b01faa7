"""The prior of one observable's scaling function, as GPyTorch's modules give it."""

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
    """A kernel and a mean on ``stack_axes``, conditioned on any imposed value at the origin.

    Attributes:
        kernel: The GPyTorch kernel.
        mean_module: The GPyTorch mean.
        pin: The imposed value, shape (..., 1).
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
        pin = part.to_process_units(p[CRITICAL_VALUE], p) if part.is_pinned else None
        kernel, mean = (model.module(stem, index) for stem in ("covar_module", "mean_module"))
        return cls(kernel, mean, pin, part.pin_variance)

    def mean(self, x: Tensor) -> Tensor:
        """Compute the mean at ``x``, which has shape (..., n, axes)."""
        if self.pin is None:
            return self.mean_module(x)
        miss = self.pin - self.mean_module(_origin(x))
        return self.mean_module(x) + self._with_origin(x) * miss / self._at_origin(x)

    def covariance(self, x: Tensor, z: Tensor, diag: bool = False) -> Tensor:
        """Compute the covariance between the rows of ``x`` and those of ``z``, or its diagonal."""
        prior = evaluate_kernel(self.kernel, x, z, diag)
        if self.pin is None:
            return prior
        left, right = self._with_origin(x) / self._at_origin(x), self._with_origin(z)
        return prior - (left * right if diag else left.unsqueeze(-1) * right.unsqueeze(-2))

    def _with_origin(self, x: Tensor) -> Tensor:
        return evaluate_kernel(self.kernel, x, _origin(x)).squeeze(-1)

    def _at_origin(self, like: Tensor) -> Tensor:
        return self._with_origin(_origin(like)) + self.pin_variance


def stack_axes(scaled: Scaled) -> Tensor:
    """Give a kernel's input, whose columns are (X1, X2), or (X1, Xh, X2) with a second variable."""
    x2 = torch.zeros_like(scaled.x1) if scaled.x2 is None else scaled.x2
    axes = [axis for axis in (scaled.x1, scaled.xh, x2) if axis is not None]
    return torch.stack(torch.broadcast_tensors(*axes), -1)


def _origin(like: Tensor) -> Tensor:
    return torch.zeros_like(like[..., :1, :])
