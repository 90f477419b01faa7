"""This module defines Harada's composite kernel as an ordinary GPyTorch kernel.

It also has ``evaluate_kernel``, which computes any GPyTorch kernel as a dense matrix.
"""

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
from torchscale.model.parameters import Parameter, store_raw

_KINDS = ("amplitude", "lengthscale")
_H_LENGTHSCALE = "lengthscale_h"
_FIRST_LOG_AMPLITUDE = -2.0  # each correction starts out small
_LOWEST_EXPONENT = -70.0  # an RBF below e^-70 changes nothing, and subnormal numbers are slow


class CompositeKernel(Kernel):
    """A CompositeKernel is the covariance of a scaling function with corrections to scaling.

    It is the sum over n = 0..order of amplitude_n^2 k(X1 / l_n, X1' / l_n) (X2 X2')^n, where l_n
    is lengthscale_n.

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
        **kwargs: The keywords of any GPyTorch kernel, such as ``batch_shape`` and ``active_dims``.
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
        # These parameters have a prior of their own, whose support their raw numbers map onto.
        self._bounded: dict[str, Parameter] = {}
        self.names = [f"{kind}{n}" for n in range(order + 1) for kind in _KINDS]
        if tied:
            self.names = self.names[:3]  # amplitude0, lengthscale0 and any amplitude1
        for name in self.names:
            is_correction_amplitude = name.startswith("amplitude") and name != "amplitude0"
            raw = _FIRST_LOG_AMPLITUDE if is_correction_amplitude else 0.0
            self.register_parameter(
                f"raw_{name}", nn.Parameter(torch.full((*self.batch_shape, 1), raw))
            )
        self.base_kernel = copy.deepcopy(base_kernel)
        start = 1.0
        if self.base_kernel is not None and self.base_kernel.has_lengthscale:
            prior, constraint, start = _take_lengthscale(self.base_kernel)
            if lengthscale_prior is None:
                lengthscale_prior = prior
            if lengthscale_constraint is None:
                lengthscale_constraint = constraint
        self._restrict_lengthscales(lengthscale_prior, lengthscale_constraint, start)
        self.set_h_axis(h_axis)

    def set_h_axis(self, wanted: bool) -> None:
        """Add or remove the axis Xh. Its lengthscale starts as a copy of ``lengthscale0``.

        Args:
            wanted: Whether the kernel is to have that axis.
        """
        if wanted and not self.h_axis:
            self.names = [*self.names, _H_LENGTHSCALE]
            self.register_parameter(
                f"raw_{_H_LENGTHSCALE}", nn.Parameter(self.raw_lengthscale0.data.clone())
            )
            if (constraint := self._get_constraint("lengthscale0")) is not None:
                self.register_constraint(f"raw_{_H_LENGTHSCALE}", constraint)
        elif self.h_axis and not wanted:
            self.names = self.names[:-1]
            delattr(self, f"raw_{_H_LENGTHSCALE}")
        self.h_axis = wanted

    def _restrict_lengthscales(
        self, prior: Prior | None, constraint: Interval | None, start: float
    ) -> None:
        """Give every lengthscale the prior and the constraint, and set it to ``start``.

        A lengthscale is not set if the constraint excludes ``start`` or has an initial value.
        """
        for name in self._list_names("lengthscale"):
            if constraint is not None:
                self.register_constraint(f"raw_{name}", constraint)
            inside = constraint is None or constraint.check(torch.tensor(start))
            if inside and getattr(constraint, "initial_value", None) is None:
                self.assign(name, torch.tensor(start))
        if prior is not None:
            self.register_prior("lengthscale_prior", prior, _lengthscales, _set_lengthscales)

    @property
    def amplitudes(self) -> Tensor:
        """Return the amplitude of each term, shape (..., order + 1). They can be assigned to."""
        return self.shapes(self.values())[0]

    @amplitudes.setter
    def amplitudes(self, values: Any) -> None:
        self._assign_all(self._list_names("amplitude"), values)

    @property
    def lengthscales(self) -> Tensor:
        """Return the lengthscale in X1 of each term. They can be assigned to.

        The shape is (..., order + 1), or (..., 1) if the kernel is ``tied``.
        """
        return self.shapes(self.values())[1]

    @lengthscales.setter
    def lengthscales(self, values: Any) -> None:
        self._assign_all(self._list_names("lengthscale"), values)

    @property
    def lengthscale_h(self) -> Tensor:
        """Return the lengthscale in Xh, shape (..., 1). It can be assigned to."""
        return self.value_of(_H_LENGTHSCALE, self.raw_lengthscale_h)

    @lengthscale_h.setter
    def lengthscale_h(self, value: Any) -> None:
        self._assign_all([_H_LENGTHSCALE], value)

    def values(self) -> dict[str, Tensor]:
        """Return the value of each of ``names``, with shape (..., 1)."""
        return {name: self.value_of(name, getattr(self, f"raw_{name}")) for name in self.names}

    def shapes(self, p: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Arrange values of the parameters as the amplitudes and lengthscales of the terms.

        Args:
            p: A value of shape (..., 1) for each of ``names``. Other entries are ignored.

        Returns:
            The amplitudes, shape (..., order + 1), and the lengthscales, which have that shape too,
                or (..., 1) if the kernel is ``tied``.
        """
        amplitudes = [p[name] for name in self._list_names("amplitude")]
        lengthscales = [p[name] for name in self._list_names("lengthscale")]
        if self.tied and self.order:
            leading, ratio = amplitudes
            amplitudes = [leading] + [ratio * leading] * self.order
        return _join_columns(amplitudes), _join_columns(lengthscales)

    def learn(self, parameter: Parameter, fixed: bool) -> None:
        """Adopt a model's declaration of one of the kernel's parameters, and keep its value.

        Args:
            parameter: The declaration. If it has a prior of its own, and the parameter is neither
                fixed nor constrained, the raw number from then on maps onto that prior's support.
            fixed: Whether to freeze the parameter, so that it takes no gradient.
        """
        name = parameter.name
        value = self.values()[name].detach()
        if parameter.prior is not None and not fixed and self._get_constraint(name) is None:
            self._bounded[name] = parameter
            self.assign(name, value)
        if fixed:
            getattr(self, f"raw_{name}").requires_grad_(False)

    def value_of(self, name: str, raw: Tensor) -> Tensor:
        """Convert a raw number to the value of a parameter.

        Args:
            name: One of ``names``.
            raw: A tensor of any shape, such as ``raw_<name>``. The result has the same shape.
        """
        if (constraint := self._get_constraint(name)) is not None:
            return constraint.transform(raw)
        return self._bounded[name].link(raw) if name in self._bounded else raw.exp()

    def raw_of(self, name: str, value: Tensor) -> Tensor:
        """Convert the value of a parameter to its raw number. This is the inverse of ``value_of``.

        Args:
            name: One of ``names``.
            value: A tensor of any shape. The result has the same shape.
        """
        if (constraint := self._get_constraint(name)) is not None:
            return constraint.inverse_transform(value)
        return self._bounded[name].to_raw(value) if name in self._bounded else value.log()

    def assign(self, name: str, value: Tensor) -> None:
        """Set one parameter in place, without checking the value.

        Args:
            name: One of ``names``.
            value: A tensor that broadcasts with the parameter's shape (..., 1).
        """
        raw = self.raw_of(name, value.to(self.raw_amplitude0.device))
        store_raw(self, f"raw_{name}", raw, isinstance(self, RandomModuleMixin))

    def _list_names(self, kind: str) -> list[str]:
        """List the names of the amplitudes, or of the lengthscales in X1, in the terms' order."""
        return [name for name in self.names if name.startswith(kind) and name != _H_LENGTHSCALE]

    def _get_constraint(self, name: str) -> Interval | None:
        return self.constraint_for_parameter_name(f"raw_{name}")

    def _assign_all(self, names: list[str], values: Any) -> None:
        """Check and set several parameters, from values that expand to (..., len(names))."""
        values = torch.as_tensor(values, dtype=torch.float64)
        values = values.expand(*values.shape[:-1], len(names))
        for name, value in zip(names, values.split(1, -1), strict=True):
            parameter = self._bounded.get(name, Parameter(name, 1.0, positive=True))
            if (constraint := self._get_constraint(name)) is not None and not constraint.check(
                value
            ):
                raise InputError(f"{name} cannot be {value.tolist()}, under {constraint}")
            self.assign(name, parameter.checked(value))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Compute the kernel between two sets of points.

        Args:
            x1: The first points, of shape (..., n, columns). The name is GPyTorch's: this tensor
                holds both X1 and X2.
            x2: The second points, of shape (..., m, columns).
            diag: Whether to compute only the diagonal, which needs n = m.
            **params: GPyTorch's further keywords. ``last_dim_is_batch`` is refused.

        Returns:
            A tensor of shape (..., n, m), or (..., n) with ``diag``.
        """
        if params.get("last_dim_is_batch"):
            raise InputError("CompositeKernel couples its columns, so they cannot be a batch")
        if self.h_axis and x1.shape[-1] not in (2, 3):
            raise InputError(f"the columns must be X1, Xh and perhaps X2, but are {x1.shape[-1]}")
        # The first so many columns are scaling variables, and any further one is X2.
        columns = 2 if self.h_axis else max(x1.shape[-1] - 1, 1)
        left, right = (x1, x2) if diag else (x1.unsqueeze(-2), x2.unsqueeze(-3))
        product = (left[..., columns:] * right[..., columns:]).sum(-1)
        amplitudes, lengthscales = self.shapes(self.values())
        shapes = [
            self._evaluate_shape(x1[..., :columns], x2[..., :columns], lengthscale[..., None], diag)
            for lengthscale in lengthscales.split(1, -1)
        ]
        # Horner's rule sums the powers of X2 X2'. A tied kernel has one shape for all terms.
        total = torch.zeros_like(product)
        for n, amplitude in reversed(list(enumerate(amplitudes.split(1, -1)))):
            height = amplitude.square() if diag else amplitude.square()[..., None]
            total = total * product + height * shapes[min(n, len(shapes) - 1)]
        return total

    def _evaluate_shape(self, x1: Tensor, x2: Tensor, lengthscale: Tensor, diag: bool) -> Tensor:
        """Evaluate k on the scaling variables alone, for a lengthscale of shape (..., 1, 1)."""
        if self.h_axis:
            # Xh is converted to the units of X1, so that one lengthscale serves both.
            ratio = lengthscale / self.lengthscale_h.unsqueeze(-1)
            factors = torch.cat([torch.ones_like(ratio), ratio], -1)
            x1, x2 = x1 * factors, x2 * factors
        if (base := self.base_kernel) is not None:
            # The base kernel divides by its own frozen lengthscale, which this factor cancels.
            stretch = (base.lengthscale if base.has_lengthscale else 1.0) / lengthscale
            return evaluate_kernel(base, x1 * stretch, x2 * stretch, diag)
        # GPyTorch's own RBF is not used. It loses digits to cancellation at short lengthscales,
        # and its hand-written backward pass has no correct second derivative.
        squares = (x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1)
        width = lengthscale[..., 0] if diag else lengthscale
        return (-0.5 * squares / width.square()).clamp_min(_LOWEST_EXPONENT).exp()


def evaluate_kernel(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """Compute any GPyTorch kernel as a dense tensor, without touching GPyTorch's settings.

    Calling a kernel gives a lazy tensor, whose evaluation flips a switch that all threads share.
    For points of shapes (..., n, columns) and (..., m, columns), the result has shape (..., n, m),
    or (..., n) with ``diag``.
    """
    if diag:  # GPyTorch computes a diagonal at once, not lazily
        return to_dense(kernel(x1, x2, diag=True))
    if kernel.active_dims is not None:
        x1, x2 = (x.index_select(-1, kernel.active_dims) for x in (x1, x2))
    return _evaluate_on_active_columns(kernel, x1, x2)


def _evaluate_on_active_columns(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """Compute a kernel on points from which its ``active_dims`` have already been selected.

    GPyTorch's sums, products and scale kernels call their parts lazily, so they are taken apart.
    """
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


def _join_columns(parts: list[Tensor]) -> Tensor:
    """Broadcast K tensors of shape (..., 1), and join them into one of shape (..., K)."""
    return parts[0] if len(parts) == 1 else torch.cat(torch.broadcast_tensors(*parts), -1)


def _take_lengthscale(base: Kernel) -> tuple[Prior | None, Interval | None, float]:
    """Freeze a base kernel's lengthscale, and remove its prior.

    Returns:
        That prior; the lengthscale's constraint, or ``None`` if it only keeps it positive; and its
            mean value, or 1 if it was never set.
    """
    base.raw_lengthscale.requires_grad_(False)
    if (prior := getattr(base, "lengthscale_prior", None)) is not None:
        del base.lengthscale_prior
        del base._priors["lengthscale_prior"]  # GPyTorch has no public way to take a prior away
    bounds = base.raw_lengthscale_constraint
    restricted = bounds.lower_bound.max() > 0 or bounds.upper_bound.min() < math.inf
    value = float(base.lengthscale.mean()) if base.raw_lengthscale.any() else 1.0
    return prior, bounds if restricted else None, value


# GPyTorch keeps the next two functions with the prior. Pickled kernels refer to them by name, so
# they cannot be lambdas and must not be renamed.
def _lengthscales(kernel: CompositeKernel) -> Tensor:
    """Return all lengthscales side by side, with any of Xh last."""
    if kernel.h_axis:
        return torch.cat([kernel.lengthscales, kernel.lengthscale_h], -1)
    return kernel.lengthscales


def _set_lengthscales(kernel: CompositeKernel, values: Tensor) -> None:
    kernel._assign_all([name for name in kernel.names if name.startswith("lengthscale")], values)
