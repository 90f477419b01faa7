"""This module replaces those parts of GPyTorch whose defaults would silently change the model.

It has an exact normal distribution and prediction, a likelihood that takes the quoted errors as
they are, and the joint prior of all parameters.
"""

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
from torchscale.model.definition.noise import (
    Blocks,
    adjust_blocks,
    assemble_matrix,
    make_error_blocks,
)
from torchscale.model.definition.space import ParameterSpace


def compute_normal_log_density(residual: Tensor, covariance: Tensor) -> Tensor:
    """Compute log N(residual; 0, covariance), from shapes (..., N) and (..., N, N).

    The result has shape (...), and is -inf where the Cholesky factorisation fails.
    """
    factor, info = torch.linalg.cholesky_ex(covariance)
    white = torch.linalg.solve_triangular(factor, residual.unsqueeze(-1), upper=False)
    log_volume = factor.diagonal(0, -2, -1).log().sum(-1)
    misfit = white.square().sum((-1, -2)) + residual.shape[-1] * math.log(2 * math.pi)
    return torch.where(info == 0, -0.5 * misfit - log_volume, -math.inf)


class ExactNormal(MultivariateNormal):
    """An ExactNormal has a density and variances that ignore GPyTorch's global settings.

    The marginal likelihood is evaluated in the user's loop too. By default, GPyTorch would
    estimate it by Lanczos above 800 points, and raise variances to 1e-10.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        return compute_normal_log_density(value - self.mean, self.covariance_matrix)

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

    Args:
        joint: The prior at the N training points, followed by the M points to predict.
        likelihood: The function that adds the measured errors to a prior.
        inputs: The training points, shape (..., N, columns).
        targets: The values measured there, shape (..., N).

    Returns:
        The posterior at the M points.
    """
    count = targets.shape[-1]
    mean, covariance = joint.mean, joint.covariance_matrix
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
    """This noise model holds the quoted variances, and can be copied while they need gradients."""

    def __getstate__(self) -> dict[str, Any]:
        # The variances may be part of a network's autograd graph, which cannot be copied.
        return super().__getstate__() | {"noise": self.noise.detach()}


class MeasuredErrors(FixedNoiseGaussianLikelihood):
    """MeasuredErrors adds the quoted variances, or a covariance, exactly as they are.

    GPyTorch's own likelihood would raise variances to 1e-6.

    Attributes:
        blocks: The covariance in blocks. It is empty if the errors are independent.
        learns_correlation: Whether the blocks stand for a correlation that the model learns.
        adjustment: The arguments ``factor`` and ``places`` of ``adjust_blocks``, if the model
            learns a factor on the errors or their correlation. The model sets them at each call.
    """

    def __init__(self, variances: Tensor) -> None:
        super().__init__(torch.ones_like(variances))
        self.noise_covar = _Variances(self.noise)
        self.blocks: Blocks = ()
        self.learns_correlation = False
        self.adjustment: tuple[Tensor, Tensor] | None = None

    def measure(self, data: ScalingData, correlated: Sequence[bool], like: Tensor) -> None:
        """Take the errors of a table, with the device and the type of ``like``.

        ``correlated`` says for each part whether the model learns a correlation of its errors.
        """
        self.noise_covar.noise = data.dA.square().to(like)
        blocks = make_error_blocks(data, torch.arange(len(data), device=data.device), correlated)
        self.blocks = tuple(BlockGroup(rows.to(like.device), m.to(like)) for rows, m in blocks)
        self.learns_correlation = any(correlated)
        self.adjustment = None

    @property
    def given_covariance(self) -> BlockCovariance | None:
        """Return the covariance that the table came with, or ``None`` if it had none."""
        if not self.blocks or self.learns_correlation:
            return None
        return BlockCovariance(tuple(BlockGroup(rows, m.double()) for rows, m in self.blocks))

    def _apply(self, move: Callable[[Tensor], Tensor], *args: Any) -> "MeasuredErrors":
        """Move the blocks along with the module under ``.to()``."""
        self.blocks = tuple(BlockGroup(*map(move, group)) for group in self.blocks)
        return super()._apply(move, *args)

    def __getstate__(self) -> dict[str, Any]:
        blocks = tuple(BlockGroup(rows, matrices.detach()) for rows, matrices in self.blocks)
        return super().__getstate__() | {"blocks": blocks, "adjustment": None}

    def marginal(self, function_dist: Any, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """Add the errors to a distribution at the training points.

        With ``noise=``, or at another number of points, GPyTorch's own method applies.
        """
        if "noise" in kwargs or function_dist.mean.shape[-1] != len(self.noise):
            return super().marginal(function_dist, *params, **kwargs)
        covariance = function_dist.lazy_covariance_matrix + self._compute_covariance()
        return type(function_dist)(function_dist.mean, covariance)

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> Any:
        """Return the distribution of the measurements given A, without any correlations."""
        if function_samples.shape[-1] == len(self.noise):
            kwargs.setdefault("noise", self._compute_covariance().diagonal())
        return super().forward(function_samples, *params, **kwargs)

    def _compute_covariance(self) -> LinearOperator:
        """Compute the covariance of the errors, shape (..., N, N), under any adjustment."""
        if self.adjustment is None:
            factor, places = torch.ones_like(self.noise), None
        else:
            factor, places = self.adjustment
        if not self.blocks:
            return DiagLinearOperator(self.noise * factor.square())
        blocks = adjust_blocks(self.blocks, factor, places if self.learns_correlation else None)
        return to_linear_operator(assemble_matrix(blocks))


class JointPrior(Prior, nn.Module):
    """A JointPrior is the prior of the whole raw vector, as GPyTorch expects one.

    It has to be joint, because the priors of some lengthscales are tied to another lengthscale.
    """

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
        """Return this prior unchanged. GPyTorch passes the vector's shape, which is no batch."""
        return self

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.space.sample(tuple(sample_shape))

    def log_prob(self, raw: Tensor) -> Tensor:
        return self.space(raw)[1]
