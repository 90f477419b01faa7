"""A user's own kernel, mean or subclass: its parameters, and its density through GPyTorch."""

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
from torchscale.model.modules.exact import log_normal
from torchscale.model.parameters import Parameter, Weak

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
    """One tensor of a user's module, with a declaration for each number in it."""

    path: str
    shape: torch.Size
    constraint: Any
    parameters: list[Parameter]

    def values(self, raw: Tensor) -> dict[str, Tensor]:
        """The numbers by name, from the tensor."""
        value = raw if self.constraint is None else self.constraint.transform(raw)
        numbers = value.reshape(*value.shape[: value.ndim - len(self.shape)], -1).unbind(-1)
        return {p.name: number for p, number in zip(self.parameters, numbers, strict=True)}

    def raw(self, values: Mapping[str, Tensor]) -> Tensor:
        """The tensor, from the numbers."""
        value = torch.stack([values[p.name] for p in self.parameters], -1).reshape(self.shape)
        return value if self.constraint is None else self.constraint.inverse_transform(value)


class GPModel(Protocol):
    """What evaluating a ``ScalingGP`` needs of it. The class imports that, to find its start."""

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


def user_tensors_of(model: Module, known: Collection[str]) -> Iterator[UserTensor]:
    """Every trainable tensor of a GPyTorch module whose path is not among the ``known``."""
    for path, raw in model.named_parameters():
        if path in known or not raw.requires_grad:
            continue
        constraint = model.constraint_for_parameter_name(path)
        value = (raw if constraint is None else constraint.transform(raw)).detach()
        stem, _, last = path.rpartition(".")
        name = f"{stem}.{last.removeprefix('raw_')}"
        parameters: list[Parameter] = []
        for index in np.ndindex(*raw.shape):
            start = float(value[index])
            suffix = f".{len(parameters)}" * (raw.numel() > 1)
            prior = own_prior(model, path, start, index) or Weak((-math.inf, math.inf), start)
            parameters.append(
                Parameter((name if stem else f"model{name}") + suffix, start, prior=prior)
            )
        yield UserTensor(path, raw.shape, constraint, parameters)


def own_prior(model: Module, path: str, start: float, index: tuple[int, ...] = (0,)) -> Weak | None:
    """What stands for the GPyTorch constraint and priors of one number, if it has any."""
    raw, constraint = model.get_parameter(path), model.constraint_for_parameter_name(path)
    limits = [] if constraint is None else [constraint]
    has_prior = False
    for _, module, prior, closure, _ in model.named_priors():
        if module is model and prior is getattr(model, "prior", None):
            continue
        with torch.enable_grad():
            value = closure(module)
            if not (value.requires_grad and raw.requires_grad):
                continue
            if torch.autograd.grad(value.sum(), raw, allow_unused=True)[0] is not None:
                has_prior = True
                # A prior of the value itself, and not of a function of it, also bounds it.
                limits += [prior.support] * bool(((value - start).abs() < 1e-12).any())
    if not (limits or has_prior):
        return None

    def ends(side: str, default: float) -> list[float]:
        bounds = (torch.as_tensor(getattr(limit, side, default)) for limit in limits)
        return [default, *(float(b.expand(raw.shape)[index] if b.ndim else b) for b in bounds)]

    bounds = max(ends("lower_bound", -math.inf)), min(ends("upper_bound", math.inf))
    return Weak(bounds, None if has_prior else start)


class _Caller(nn.Module):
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


def log_densities(
    model: GPModel,
    values: Mapping[str, Tensor],
    user_tensors: Sequence[UserTensor],
    rows: Tensor,
    A: Tensor | None = None,
    error_ratio: Tensor | None = None,
) -> Tensor:
    """The log likelihood of the masked rows, and the log of the user's GPyTorch priors."""

    def evaluate() -> Tensor:
        latent = model(*model.train_inputs)
        marginal = model.likelihood(latent)
        covariance = marginal.covariance_matrix
        if error_ratio is not None:
            errors = covariance - latent.covariance_matrix
            covariance = covariance + errors * (error_ratio * error_ratio[:, None] - 1)
        # A row that does not count gets a unit variance and no residual.
        covariance = torch.where(rows & rows[:, None], covariance, 0.0)
        residual = torch.where(rows, (model.train_targets if A is None else A) - marginal.mean, 0.0)
        ignored = (~rows).to(residual)
        likelihood = log_normal(residual, covariance + ignored.diag_embed())
        priors = torch.zeros_like(likelihood)
        for _, module, prior, closure, _ in model.named_priors():
            if prior is not model.prior:
                priors = priors + _log_prob(prior, closure(module))
        return torch.stack([likelihood + 0.5 * math.log(2 * math.pi) * ignored.sum(), priors])

    return call_with_values(model, values, user_tensors, evaluate)


def _log_prob(prior: Any, value: Tensor) -> Tensor:
    try:
        return prior.log_prob(value).sum()
    except ValueError:  # outside its support, where a sampler expects a rejected step
        return value.sum() * 0 - math.inf
