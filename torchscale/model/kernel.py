"""Harada's composite kernel, as an ordinary GPyTorch kernel."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchscale.errors import InputError
from torchscale.model.parameters import Parameter


class CompositeKernel(Kernel):
    """The sum over n = 0..order of amplitude_n^2 RBF_n(X1, X1') (X2 X2')^n.

    The last column of the input is X2, and the columns before it are X1. A single column is X1
    in the thermodynamic limit, X2 = 0. The parameters ``raw_amplitude<n>`` and
    ``raw_lengthscale<n>`` are logarithms, so each can be frozen on its own.

    Args:
        order: The number of correction terms, the paper's M.
        **kwargs: Those of any GPyTorch kernel, such as ``batch_shape`` and ``active_dims``.
    """

    def __init__(self, order: int = 1, **kwargs: Any) -> None:
        if isinstance(order, bool) or not isinstance(order, int) or order < 0:
            raise InputError(f"order must be a whole number, 0 or more, not {order!r}")
        super().__init__(**kwargs)
        self.order = order
        self._bounded: dict[str, Parameter] = {}
        for n in range(order + 1):
            for name, start in (("amplitude", math.exp(-2) if n else 1.0), ("lengthscale", 1.0)):
                raw = torch.full((*self.batch_shape, 1), math.log(start))
                self.register_parameter(f"raw_{name}{n}", nn.Parameter(raw))

    @property
    def amplitudes(self) -> Tensor:
        """Shape (..., order + 1); can be assigned to."""
        return torch.cat(self._logs("amplitude"), -1).exp()

    @amplitudes.setter
    def amplitudes(self, values: Any) -> None:
        self._assign("amplitude", values)

    @property
    def lengthscales(self) -> Tensor:
        """Shape (..., order + 1); can be assigned to."""
        return torch.cat(self._logs("lengthscale"), -1).exp()

    @lengthscales.setter
    def lengthscales(self, values: Any) -> None:
        self._assign("lengthscale", values)

    def learn(self, parameter: Parameter, value: Tensor, fixed: bool) -> None:
        """Set one parameter. With a prior of its own, its raw number keeps it in the support."""
        if parameter.prior is not None and not fixed:
            self._bounded[parameter.name] = parameter
        self._set(parameter.name, value)
        getattr(self, f"raw_{parameter.name}").requires_grad_(not fixed)

    def _logs(self, kind: str) -> list[Tensor]:
        logs = []
        for name in (f"{kind}{n}" for n in range(self.order + 1)):
            raw = getattr(self, f"raw_{name}")
            logs.append(self._bounded[name].link(raw).log() if name in self._bounded else raw)
        return logs

    def _assign(self, kind: str, values: Any) -> None:
        values = torch.as_tensor(values, dtype=torch.float64)
        for n, value in enumerate(values.expand(*self.batch_shape, self.order + 1).split(1, -1)):
            name = f"{kind}{n}"
            parameter = self._bounded.get(name, Parameter(name, 1.0, positive=True))
            self._set(name, parameter.checked(value))

    def _set(self, name: str, value: Tensor) -> None:
        raw = self._bounded[name].to_raw(value) if name in self._bounded else value.log()
        with torch.no_grad():
            getattr(self, f"raw_{name}").copy_(raw)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The kernel between rows of ``x1``, shape (..., n, d), and of ``x2``, (..., m, d)."""
        if params.get("last_dim_is_batch"):
            raise InputError("CompositeKernel couples its columns, so they cannot be a batch")
        if not diag:
            x1, x2 = x1.unsqueeze(-2), x2.unsqueeze(-3)
        # Direct differences and plain torch: GPyTorch's own RBF cancels at short lengthscales,
        # and its hand-written backward pass has no correct second derivative.
        columns = max(x1.shape[-1] - 1, 1)
        squares = (x1[..., :columns] - x2[..., :columns]).square().sum(-1)
        product = (x1[..., columns:] * x2[..., columns:]).sum(-1)
        total = torch.zeros_like(squares)
        pairs = list(zip(self._logs("amplitude"), self._logs("lengthscale"), strict=True))
        for log_amplitude, log_lengthscale in reversed(pairs):
            if not diag:
                log_amplitude, log_lengthscale = (
                    log_amplitude[..., None],
                    log_lengthscale[..., None],
                )
            exponent = (-0.5 * squares * (-2 * log_lengthscale).exp()).clamp_min(-70)
            total = total * product + (2 * log_amplitude + exponent).exp()
        return total
