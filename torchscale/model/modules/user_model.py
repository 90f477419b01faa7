"""This module lets a fit work with a user's own kernel, mean or subclass of ``ScalingGP``.

It declares a parameter for each number that the user's modules learn. It also evaluates such a
model through GPyTorch, since the fast likelihoods know only the built-in kernel.
"""

import math
import os
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn
from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.model.definition.space import ParameterSpace
from torchscale.model.definition.specification import Observable, Specification
from torchscale.model.modules.exact import compute_normal_log_density
from torchscale.model.parameters import Parameter
from torchscale.model.priors import Weak

Outcome = TypeVar("Outcome")

# A user's own code may evaluate a lazy kernel. GPyTorch then flips a process-wide switch and puts
# back what it found, so two threads that overlapped would leave it flipped for good.
_ONE_AT_A_TIME = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child process must not inherit it locked
    os.register_at_fork(
        before=_ONE_AT_A_TIME.acquire,
        after_in_parent=_ONE_AT_A_TIME.release,
        after_in_child=_ONE_AT_A_TIME.release,
    )


class UserTensor(NamedTuple):
    """A UserTensor is one trainable tensor of a user's module.

    Attributes:
        path: Its key in the model's ``state_dict``.
        shape: Its shape.
        constraint: Its GPyTorch constraint, or ``None``.
        parameters: A declaration for each number in it, in row-major order.
    """

    path: str
    shape: torch.Size
    constraint: Any
    parameters: list[Parameter]

    def values(self, raw: Tensor) -> dict[str, Tensor]:
        """Convert a raw tensor (..., *shape) to the value of each number, of shape (...)."""
        value = raw if self.constraint is None else self.constraint.transform(raw)
        numbers = value.reshape(*value.shape[: value.ndim - len(self.shape)], -1).unbind(-1)
        return {p.name: number for p, number in zip(self.parameters, numbers, strict=True)}

    def to_raw(self, values: Mapping[str, Tensor]) -> Tensor:
        """Assemble the raw tensor from the value of each of its numbers."""
        value = torch.stack([values[p.name] for p in self.parameters], -1).reshape(self.shape)
        return value if self.constraint is None else self.constraint.inverse_transform(value)


class GPModel(Protocol):
    """A GPModel is as much of a ``ScalingGP`` as the code that evaluates one needs.

    That code cannot import ``ScalingGP``, which itself imports it in order to search for a start.
    """

    specification: Specification
    parts: list[Observable]
    train_inputs: Sequence[Tensor]
    train_targets: Tensor
    likelihood: Callable[[MultivariateNormal], MultivariateNormal]
    prior: Distribution

    @property
    def data(self) -> ScalingData: ...
    @property
    def is_stock(self) -> bool: ...
    def __call__(self, *inputs: Tensor) -> MultivariateNormal: ...
    def forward(self, inputs: Tensor) -> MultivariateNormal: ...
    def named_priors(self) -> Iterator[tuple[Any, ...]]: ...
    def module(self, stem: str, index: int) -> Any: ...
    def frozen(self) -> dict[str, float]: ...
    def user_tensors(self) -> list[UserTensor]: ...
    def space(
        self, fixed: Mapping[str, float], user_tensors: Sequence[UserTensor]
    ) -> ParameterSpace: ...
    def raw_tensors(
        self, values: Mapping[str, Any], user_tensors: Sequence[UserTensor]
    ) -> dict[str, Tensor]: ...


def find_user_tensors(model: Module, known: Collection[str]) -> Iterator[UserTensor]:
    """Yield each trainable tensor of a GPyTorch module whose path is not among the ``known``.

    A number is named by its tensor's path without ``raw_``, and by its index if there are several.
    """
    for path, raw in model.named_parameters():
        if path in known or not raw.requires_grad:
            continue
        constraint = model.constraint_for_parameter_name(path)
        value = (raw if constraint is None else constraint.transform(raw)).detach()
        module, _, attribute = path.rpartition(".")
        stem = f"{module or 'model'}.{attribute.removeprefix('raw_')}"
        parameters = []
        for number, index in enumerate(np.ndindex(*raw.shape)):
            start = float(value[index])
            name = f"{stem}.{number}" if raw.numel() > 1 else stem
            prior = make_stand_in_prior(model, path, start, index)
            if prior is None:
                prior = Weak((-math.inf, math.inf), start)
            parameters.append(Parameter(name, start, prior=prior))
        yield UserTensor(path, raw.shape, constraint, parameters)


def make_stand_in_prior(
    model: Module, path: str, start: float, index: tuple[int, ...] = (0,)
) -> Weak | None:
    """Make the ``Weak`` prior that stands for the GPyTorch constraint and priors of one number.

    Args:
        model: The model.
        path: The path of the tensor that holds the number.
        start: The number's present value.
        index: Its index in that tensor.

    Returns:
        A prior within the same bounds, which is flat if a GPyTorch prior counts instead. The result
        is ``None`` if the number has neither a constraint nor a prior.
    """
    raw = model.get_parameter(path)
    constraint = model.constraint_for_parameter_name(path)
    limits = [] if constraint is None else [constraint]
    has_prior = False
    for _, module, prior, closure, _ in model.named_priors():
        if module is model and prior is getattr(model, "prior", None):
            continue  # this is the model's joint prior, and not one of the user's
        # A prior concerns the tensor if the value that it is placed on has a gradient by it.
        with torch.enable_grad():
            value = closure(module)
            if not (value.requires_grad and raw.requires_grad):
                continue
            if torch.autograd.grad(value.sum(), raw, allow_unused=True)[0] is not None:
                has_prior = True
                # A prior of the value itself, and not of a function of it, also bounds it.
                if ((value - start).abs() < 1e-12).any():
                    limits.append(prior.support)
    if not (limits or has_prior):
        return None

    def list_bounds(side: str, default: float) -> list[float]:
        bounds = [default]
        for limit in limits:
            bound = torch.as_tensor(getattr(limit, side, default))
            bounds.append(float(bound.expand(raw.shape)[index] if bound.ndim else bound))
        return bounds

    low = max(list_bounds("lower_bound", -math.inf))
    high = min(list_bounds("upper_bound", math.inf))
    return Weak((low, high), None if has_prior else start)


class _Caller(nn.Module):
    """A _Caller lets ``functional_call``, which calls only modules, call any function."""

    def __init__(self, model: GPModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[], Outcome]) -> Outcome:
        with _ONE_AT_A_TIME:
            return function()


def call_with_values(
    model: GPModel,
    values: Mapping[str, Any],
    user_tensors: Sequence[UserTensor],
    function: Callable[[], Outcome],
) -> Outcome:
    """Call a function while the model's parameters have some values, differentiably."""
    tensors = {
        f"model.{path}": raw for path, raw in model.raw_tensors(values, user_tensors).items()
    }
    return torch.func.functional_call(_Caller(model), tensors, (function,), tie_weights=False)


def compute_log_densities(
    model: GPModel,
    values: Mapping[str, Tensor],
    user_tensors: Sequence[UserTensor],
    rows: Tensor,
    A: Tensor | None = None,
    error_ratio: Tensor | None = None,
) -> Tensor:
    """Evaluate a model through GPyTorch, at one value of each parameter.

    Args:
        model: The model, whose table has N rows.
        values: A scalar for each parameter, by its name.
        user_tensors: The user's tensors, whose numbers are among the ``values``.
        rows: A mask of the rows that count, shape (N,).
        A: Targets in the place of the model's, shape (N,).
        error_ratio: A factor on each measured error, shape (N,).

    Returns:
        A tensor of shape (2,), with the log likelihood and the log of the user's GPyTorch priors.
    """

    def evaluate() -> Tensor:
        latent = model(*model.train_inputs)
        marginal = model.likelihood(latent)
        covariance = marginal.covariance_matrix
        if error_ratio is not None:
            errors = covariance - latent.covariance_matrix
            covariance = covariance + errors * (error_ratio * error_ratio[:, None] - 1)
        # A row that does not count gets a unit variance and no residual.
        covariance = torch.where(rows & rows[:, None], covariance, 0.0)
        targets = model.train_targets if A is None else A
        residual = torch.where(rows, targets - marginal.mean, 0.0)
        ignored = (~rows).to(residual)
        likelihood = compute_normal_log_density(residual, covariance + ignored.diag_embed())
        priors = torch.zeros_like(likelihood)
        for _, module, prior, closure, _ in model.named_priors():
            if prior is not model.prior:
                priors = priors + _evaluate_prior(prior, closure(module))
        # Each ignored row has added the log density of a standard normal at zero.
        return torch.stack([likelihood + 0.5 * math.log(2 * math.pi) * ignored.sum(), priors])

    return call_with_values(model, values, user_tensors, evaluate)


def _evaluate_prior(prior: Any, value: Tensor) -> Tensor:
    """Sum a prior's log density over a tensor. It is -inf outside the support."""
    try:
        return prior.log_prob(value).sum()
    except ValueError:  # torch raises outside the support, where a sampler expects a rejected step
        return value.sum() * 0 - math.inf
