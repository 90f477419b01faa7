"""Harada's composite kernel, as an ordinary GPyTorch kernel."""

import copy
import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor, nn

from torchscale.errors import InputError
from torchscale.model.parameters import Parameter, store

_KINDS = ("amplitude", "lengthscale")
_OF_H = "lengthscale_h"


class CompositeKernel(Kernel):
    """The sum over n = 0..order of amplitude_n^2 k(X1 / lengthscale_n, X1' / ...) (X2 X2')^n.

    The last column of the input is X2, and the columns before it are X1. A single column is X1
    in the thermodynamic limit, X2 = 0. The parameters ``raw_amplitude<n>`` and
    ``raw_lengthscale<n>`` are logarithms, unless constrained, and each can be frozen on its own.

    With ``h_axis``, the second column is a further scaling variable Xh, which every term divides
    by ``lengthscale_h``. The columns are then (X1, Xh, X2), or (X1, Xh) in the thermodynamic limit.

    Args:
        order: The number of correction terms, the paper's M.
        base_kernel: The kernel k, which is copied; by default an RBF. The terms share its
            parameters, but the lengthscales of this kernel take over its lengthscale, with any
            prior and constraint.
        tied: Whether all terms have ``lengthscale0``, and all corrections the amplitude
            ``amplitude0 * amplitude1``.
        h_axis: Whether there is an Xh. A ``ScalingGP`` sets this to suit its table.
        lengthscale_prior: A GPyTorch prior of each lengthscale.
        lengthscale_constraint: A GPyTorch constraint of each lengthscale.
        **kwargs: Those of any GPyTorch kernel, such as ``batch_shape`` and ``active_dims``.
    """

    h_axis = False

    def __init__(
        self,
        order: int = 1,
        *,
        base_kernel: Kernel | None = None,
        tied: bool = False,
        h_axis: bool = False,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        if isinstance(order, bool) or not isinstance(order, int) or order < 0:
            raise InputError(f"order must be a whole number, 0 or more, not {order!r}")
        if not isinstance(base_kernel, Kernel | None):
            raise InputError(f"base_kernel must be a GPyTorch kernel, not {base_kernel!r}")
        super().__init__(**kwargs)
        self.order, self.tied = order, tied
        self._bounded: dict[str, Parameter] = {}
        self.names = [f"{kind}{n}" for n in range(order + 1) for kind in _KINDS]
        self.names = self.names[:3] if tied else self.names
        for name in self.names:
            start = -2.0 if name.startswith("amplitude") and name != "amplitude0" else 0.0
            self.register_parameter(
                f"raw_{name}", nn.Parameter(torch.full((*self.batch_shape, 1), start))
            )
        self.base_kernel, start = copy.deepcopy(base_kernel), 1.0
        if self.base_kernel is not None and self.base_kernel.has_lengthscale:
            prior, constraint, start = _take_lengthscale(self.base_kernel)
            lengthscale_prior = prior if lengthscale_prior is None else lengthscale_prior
            if lengthscale_constraint is None:
                lengthscale_constraint = constraint
        self._restrict_lengthscales(lengthscale_prior, lengthscale_constraint, start)
        self.set_h_axis(h_axis)

    def set_h_axis(self, wanted: bool) -> None:
        """Add or remove the axis Xh. Its lengthscale starts as a copy of ``lengthscale0``."""
        if wanted and not self.h_axis:
            self.names = [*self.names, _OF_H]
            self.register_parameter(
                f"raw_{_OF_H}", nn.Parameter(self.raw_lengthscale0.data.clone())
            )
            if (constraint := self._constraint("lengthscale0")) is not None:
                self.register_constraint(f"raw_{_OF_H}", constraint)
        elif self.h_axis and not wanted:
            self.names = self.names[:-1]
            delattr(self, f"raw_{_OF_H}")
        self.h_axis = wanted

    def _restrict_lengthscales(
        self, prior: Prior | None, constraint: Interval | None, start: float
    ) -> None:
        for name in self._of_kind("lengthscale"):
            if constraint is not None:
                self.register_constraint(f"raw_{name}", constraint)
            inside = constraint is None or constraint.check(torch.tensor(start))
            if inside and getattr(constraint, "initial_value", None) is None:
                self.assign(name, torch.tensor(start))
        if prior is not None:
            self.register_prior("lengthscale_prior", prior, _lengthscales, _set_lengthscales)

    @property
    def amplitudes(self) -> Tensor:
        """Shape (..., order + 1); can be assigned to."""
        return self.shapes(self.values())[0]

    @amplitudes.setter
    def amplitudes(self, values: Any) -> None:
        self._assign_all(self._of_kind("amplitude"), values)

    @property
    def lengthscales(self) -> Tensor:
        """Shape (..., order + 1), or (..., 1) if ``tied``; can be assigned to."""
        return self.shapes(self.values())[1]

    @lengthscales.setter
    def lengthscales(self, values: Any) -> None:
        self._assign_all(self._of_kind("lengthscale"), values)

    @property
    def lengthscale_h(self) -> Tensor:
        """That of Xh, shape (..., 1); can be assigned to."""
        return self.value_of(_OF_H, self.raw_lengthscale_h)

    @lengthscale_h.setter
    def lengthscale_h(self, value: Any) -> None:
        self._assign_all([_OF_H], value)

    def values(self) -> dict[str, Tensor]:
        """The kernel's own parameters by name, each of shape (..., 1)."""
        return {name: self.value_of(name, getattr(self, f"raw_{name}")) for name in self.names}

    def shapes(self, p: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The amplitudes and the lengthscales, for given values of the parameters."""
        amplitudes, lengthscales = ([p[name] for name in self._of_kind(kind)] for kind in _KINDS)
        if self.tied and self.order:
            amplitudes += [amplitudes.pop() * amplitudes[0]] * self.order
        return _side_by_side(amplitudes), _side_by_side(lengthscales)

    def learn(self, parameter: Parameter, fixed: bool) -> None:
        """With a prior of its own, a parameter's raw number keeps it in the support."""
        name, value = parameter.name, self.values()[parameter.name].detach()
        if parameter.prior is not None and not fixed and self._constraint(name) is None:
            self._bounded[name] = parameter
            self.assign(name, value)
        if fixed:
            getattr(self, f"raw_{name}").requires_grad_(False)

    def value_of(self, name: str, raw: Tensor) -> Tensor:
        """The value for a number that ``raw_<name>`` holds."""
        if (constraint := self._constraint(name)) is not None:
            return constraint.transform(raw)
        return self._bounded[name].link(raw) if name in self._bounded else raw.exp()

    def raw_of(self, name: str, value: Tensor) -> Tensor:
        """The inverse of ``value_of``."""
        if (constraint := self._constraint(name)) is not None:
            return constraint.inverse_transform(value)
        return self._bounded[name].to_raw(value) if name in self._bounded else value.log()

    def assign(self, name: str, value: Tensor) -> None:
        """Set one parameter."""
        raw = self.raw_of(name, value.to(self.raw_amplitude0.device))
        store(self, f"raw_{name}", raw, isinstance(self, RandomModuleMixin))

    def _of_kind(self, kind: str) -> list[str]:
        return [name for name in self.names if name.startswith(kind) and name != _OF_H]

    def _constraint(self, name: str) -> Interval | None:
        return self.constraint_for_parameter_name(f"raw_{name}")

    def _assign_all(self, names: list[str], values: Any) -> None:
        values = torch.as_tensor(values, dtype=torch.float64)
        values = values.expand(*values.shape[:-1], len(names))
        for name, value in zip(names, values.split(1, -1), strict=True):
            parameter = self._bounded.get(name, Parameter(name, 1.0, positive=True))
            if (constraint := self._constraint(name)) is not None and not constraint.check(value):
                raise InputError(f"{name} cannot be {value.tolist()}, under {constraint}")
            self.assign(name, parameter.checked(value))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The kernel between rows of ``x1``, shape (..., n, d), and of ``x2``, (..., m, d)."""
        if params.get("last_dim_is_batch"):
            raise InputError("CompositeKernel couples its columns, so they cannot be a batch")
        if self.h_axis and x1.shape[-1] not in (2, 3):
            raise InputError(f"the columns must be X1, Xh and perhaps X2, but are {x1.shape[-1]}")
        columns = 2 if self.h_axis else max(x1.shape[-1] - 1, 1)
        left, right = (x1, x2) if diag else (x1.unsqueeze(-2), x2.unsqueeze(-3))
        product = (left[..., columns:] * right[..., columns:]).sum(-1)
        amplitudes, lengthscales = self.shapes(self.values())
        shapes = [
            self._shape(x1[..., :columns], x2[..., :columns], lengthscale[..., None], diag)
            for lengthscale in lengthscales.split(1, -1)
        ]
        total = torch.zeros_like(product)
        for n, amplitude in reversed(list(enumerate(amplitudes.split(1, -1)))):
            height = amplitude.square() if diag else amplitude.square()[..., None]
            total = total * product + height * shapes[min(n, len(shapes) - 1)]
        return total

    def _shape(self, x1: Tensor, x2: Tensor, lengthscale: Tensor, diag: bool) -> Tensor:
        if self.h_axis:  # in the units of X1, so that one lengthscale serves both
            ratio = lengthscale / self.lengthscale_h.unsqueeze(-1)
            factors = torch.cat([torch.ones_like(ratio), ratio], -1)
            x1, x2 = x1 * factors, x2 * factors
        if (base := self.base_kernel) is not None:
            stretch = (base.lengthscale if base.has_lengthscale else 1.0) / lengthscale
            return evaluate_kernel(base, x1 * stretch, x2 * stretch, diag)
        # Direct differences and plain torch: GPyTorch's own RBF cancels at short lengthscales,
        # and its hand-written backward pass has no correct second derivative.
        squares = (x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1)
        width = lengthscale[..., 0] if diag else lengthscale
        return (-0.5 * squares / width.square()).clamp_min(-70).exp()


def evaluate_kernel(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """Compute any GPyTorch kernel as a dense tensor, without touching GPyTorch's settings.

    Calling a kernel gives a lazy tensor, whose evaluation flips a switch that all threads share.
    """
    if diag:  # which is never lazy
        return to_dense(kernel(x1, x2, diag=True))
    if kernel.active_dims is not None:
        x1, x2 = (x.index_select(-1, kernel.active_dims) for x in (x1, x2))
    return _evaluate_on_active_columns(kernel, x1, x2)


def _evaluate_on_active_columns(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """GPyTorch's sums and products call their parts lazily, so they are taken apart here."""
    if type(kernel) is ScaleKernel:
        scale = kernel.outputscale[..., None, None]
        return scale * _evaluate_on_active_columns(kernel.base_kernel, x1, x2)
    if type(kernel) in (AdditiveKernel, ProductKernel):
        combine = torch.add if type(kernel) is AdditiveKernel else torch.mul
        return reduce(combine, (evaluate_kernel(part, x1, x2) for part in kernel.kernels))
    if kernel.ard_num_dims not in (None, x1.shape[-1]):
        raise InputError(
            f"the kernel has ard_num_dims={kernel.ard_num_dims}, but its input has "
            f"{x1.shape[-1]} columns"
        )
    return to_dense(kernel.forward(x1, x2))


def _side_by_side(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(torch.broadcast_tensors(*parts), -1)


def _take_lengthscale(base: Kernel) -> tuple[Prior | None, Interval | None, float]:
    """Freeze a kernel's lengthscale, and give its prior, its constraint and its value, if set."""
    base.raw_lengthscale.requires_grad_(False)
    if (prior := getattr(base, "lengthscale_prior", None)) is not None:
        del base.lengthscale_prior
        del base._priors["lengthscale_prior"]  # GPyTorch has no public way to take a prior away
    bounds = base.raw_lengthscale_constraint
    restricted = bounds.lower_bound.max() > 0 or bounds.upper_bound.min() < math.inf
    value = float(base.lengthscale.mean()) if base.raw_lengthscale.any() else 1.0
    return prior, bounds if restricted else None, value


# Functions of the module, not lambdas, so that the kernel can be pickled.
def _lengthscales(kernel: CompositeKernel) -> Tensor:
    if kernel.h_axis:
        return torch.cat([kernel.lengthscales, kernel.lengthscale_h], -1)
    return kernel.lengthscales


def _set_lengthscales(kernel: CompositeKernel, values: Tensor) -> None:
    kernel._assign_all([name for name in kernel.names if name.startswith("lengthscale")], values)
