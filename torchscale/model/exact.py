"""GPyTorch parts without the defaults that would silently change this model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from linear_operator import to_linear_operator
from torch import Tensor


@contextmanager
def exact_algebra() -> Iterator[None]:
    """Cholesky at any size, without jitter, and kernels evaluated while their inputs hold."""
    with (
        settings.fast_computations(False, False, False),
        settings.fast_pred_var(False),
        settings.cholesky_jitter(double_value=0.0),
        settings.lazily_evaluate_kernels(False),
        settings.detach_test_caches(False),  # or predictions would have wrong gradients
        settings.debug(False),
    ):
        yield


class ExactNormal(MultivariateNormal):
    """A normal whose density and variance do not depend on GPyTorch's global settings.

    The marginal likelihood is evaluated in the user's loop, outside any scope of ours. There
    GPyTorch would estimate it by Lanczos above 800 points, and raise variances to 1e-10.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        factor, info = torch.linalg.cholesky_ex(self.covariance_matrix)
        white = torch.linalg.solve_triangular(
            factor, (value - self.mean).unsqueeze(-1), upper=False
        )
        log_volume = factor.diagonal(0, -2, -1).log().sum(-1)
        misfit = white.square().sum((-1, -2)) + value.shape[-1] * math.log(2 * math.pi)
        return torch.where(info == 0, -0.5 * misfit - log_volume, -math.inf)

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().clamp_min(0).expand(self.mean.shape)


class _Variances(FixedGaussianNoise):
    def __getstate__(self) -> dict[str, Any]:
        # They may hang on a network's graph, which cannot be copied.
        return super().__getstate__() | {"noise": self.noise.detach()}


class MeasuredErrors(FixedNoiseGaussianLikelihood):
    """The quoted variances, or a covariance, exactly as they are; GPyTorch floors them at 1e-6."""

    def __init__(self, variances: Tensor, covariance: Tensor | None) -> None:
        super().__init__(torch.ones_like(variances))
        self.noise_covar = _Variances(self.noise)
        self.noise_covar.noise = variances
        self.register_buffer("covariance", covariance, persistent=False)

    def __getstate__(self) -> dict[str, Any]:
        covariance = None if self.covariance is None else self.covariance.detach()
        return super().__getstate__() | {"_buffers": {"covariance": covariance}}

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if self.covariance is None or "noise" in kwargs or base_shape[-1] != len(self.covariance):
            return super()._shaped_noise_covar(base_shape, *params, **kwargs)
        return to_linear_operator(self.covariance)
