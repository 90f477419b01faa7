"""GPyTorch parts without the defaults that would silently change this model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.priors import Prior
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor, nn
from torch.distributions import constraints

from torchscale.data.covariance import BlockCovariance, BlockGroup
from torchscale.data.scaling_data import ScalingData
from torchscale.model.definition.noise import Blocks, adjusted, as_matrix, quoted_blocks
from torchscale.model.definition.space import ParameterSpace


def log_normal(residual: Tensor, covariance: Tensor) -> Tensor:
    """log N(residual; 0, covariance), and -inf where the factorisation fails."""
    factor, info = torch.linalg.cholesky_ex(covariance)
    white = torch.linalg.solve_triangular(factor, residual.unsqueeze(-1), upper=False)
    log_volume = factor.diagonal(0, -2, -1).log().sum(-1)
    misfit = white.square().sum((-1, -2)) + residual.shape[-1] * math.log(2 * math.pi)
    return torch.where(info == 0, -0.5 * misfit - log_volume, -math.inf)


class ExactNormal(MultivariateNormal):
    """A normal whose density and variance do not depend on GPyTorch's global settings.

    The marginal likelihood is evaluated in the user's loop too. By default, GPyTorch would
    estimate it by Lanczos above 800 points, and raise variances to 1e-10.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        return log_normal(value - self.mean, self.covariance_matrix)

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().clamp_min(0).expand(self.mean.shape)


def condition_on_targets(
    joint: ExactNormal,
    likelihood: Callable[..., MultivariateNormal],
    inputs: Tensor,
    targets: Tensor,
) -> ExactNormal:
    """Predict the last points of a joint prior, given noisy ``targets`` at its first ``inputs``.

    GPyTorch's own prediction is exact only under switches that all threads share.
    """
    count, mean, covariance = targets.shape[-1], joint.mean, joint.covariance_matrix
    seen = ExactNormal(mean[..., :count], to_linear_operator(covariance[..., :count, :count]))
    marginal = likelihood(seen, inputs)
    factor, info = torch.linalg.cholesky_ex(marginal.covariance_matrix)
    if info.any():
        raise NotPSDError("the covariance of the data is singular at these parameters")
    residual = (targets - marginal.mean).unsqueeze(-1)
    white = torch.linalg.solve_triangular(factor, residual, upper=False)
    cross = torch.linalg.solve_triangular(factor, covariance[..., :count, count:], upper=False)
    mean = mean[..., count:] + (cross.mT @ white).squeeze(-1)
    covariance = covariance[..., count:, count:] - cross.mT @ cross
    return ExactNormal(mean, to_linear_operator(covariance.expand(*mean.shape, -1)))


class _Variances(FixedGaussianNoise):
    def __getstate__(self) -> dict[str, Any]:
        # They may hang on a network's graph, which cannot be copied.
        return super().__getstate__() | {"noise": self.noise.detach()}


class MeasuredErrors(FixedNoiseGaussianLikelihood):
    """The quoted variances, or a covariance, exactly as they are; GPyTorch floors them at 1e-6.

    Attributes:
        adjustment: Where the model learns them, the arguments of ``noise.adjusted``.
    """

    def __init__(self, variances: Tensor) -> None:
        super().__init__(torch.ones_like(variances))
        self.noise_covar = _Variances(self.noise)
        self.blocks: Blocks = ()
        self.learns_correlation = False
        self.adjustment: tuple[Tensor, Tensor] | None = None

    def measure(self, data: ScalingData, correlated: Sequence[bool], like: Tensor) -> None:
        """Take the errors of a table, with the device and the type of ``like``."""
        self.noise_covar.noise = data.dA.square().to(like)
        blocks = quoted_blocks(data, torch.arange(len(data), device=data.device), correlated)
        self.blocks = tuple(BlockGroup(rows.to(like.device), m.to(like)) for rows, m in blocks)
        self.learns_correlation, self.adjustment = any(correlated), None

    @property
    def given_covariance(self) -> BlockCovariance | None:
        """The covariance of the table, if it came with one."""
        if not self.blocks or self.learns_correlation:
            return None
        return BlockCovariance(tuple(BlockGroup(rows, m.double()) for rows, m in self.blocks))

    def _apply(self, move: Callable[[Tensor], Tensor], *args: Any) -> "MeasuredErrors":
        self.blocks = tuple(BlockGroup(*map(move, group)) for group in self.blocks)
        return super()._apply(move, *args)

    def __getstate__(self) -> dict[str, Any]:
        blocks = tuple(BlockGroup(rows, matrices.detach()) for rows, matrices in self.blocks)
        return super().__getstate__() | {"blocks": blocks, "adjustment": None}

    def marginal(self, function_dist: Any, *params: Any, **kwargs: Any) -> MultivariateNormal:
        if "noise" in kwargs or function_dist.mean.shape[-1] != len(self.noise):
            return super().marginal(function_dist, *params, **kwargs)
        covariance = function_dist.lazy_covariance_matrix + self._covariance()
        return type(function_dist)(function_dist.mean, covariance)

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> Any:
        if function_samples.shape[-1] == len(self.noise):
            kwargs.setdefault("noise", self._covariance().diagonal())
        return super().forward(function_samples, *params, **kwargs)

    def _covariance(self) -> LinearOperator:
        factor, places = self.adjustment or (torch.ones_like(self.noise), None)
        if not self.blocks:
            return DiagLinearOperator(self.noise * factor.square())
        blocks = adjusted(self.blocks, factor, places if self.learns_correlation else None)
        return to_linear_operator(as_matrix(blocks))


class JointPrior(Prior, nn.Module):
    """The prior of the whole raw vector. It is joint because the lengthscales are tied."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, space: ParameterSpace) -> None:
        nn.Module.__init__(self)
        shape = torch.Size([len(space.free)])
        torch.distributions.Distribution.__init__(self, event_shape=shape, validate_args=False)
        self.space = space

    def _apply(self, move: Callable[[Tensor], Tensor], recurse: bool = True) -> "JointPrior":
        """Follow ``.to()`` to another device, but stay in float64, as the raw vector does."""
        self.space.to(move(torch.empty(0, device=self.space.device)).device)
        return self

    def __repr__(self) -> str:
        return f"JointPrior({', '.join(parameter.name for parameter in self.space.free)})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "JointPrior":
        """GPyTorch passes the shape of the vector here, which is this prior's event."""
        return self

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.space.sample(tuple(sample_shape))

    def log_prob(self, raw: Tensor) -> Tensor:
        return self.space(raw)[1]
