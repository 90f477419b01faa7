"""The Gaussian process of one observable, conditioned on the data at given parameter values."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.model.likelihoods import Problem, log_likelihood, prediction
from torchscale.model.likelihoods.problem import powers
from torchscale.model.observable import ObservableModel
from torchscale.model.terms import warped


class Residuals(NamedTuple):
    """How the fitted rows lie against the model; each has shape (N,).

    Attributes:
        leave_one_out: Each point's miss when it is left out, over its predicted spread.
        misfit: Each point less the fitted curve, in the units of A.
        noise: The noise that the model gives each point, in the units of A.
    """

    leave_one_out: Tensor
    misfit: Tensor
    noise: Tensor


class Conditioned:
    """Predictions and residuals, in the user's units, at one value of each parameter."""

    def __init__(self, model: ObservableModel, values: Mapping[str, Tensor | float]) -> None:
        self.model, self.frame = model, model.frame
        self.p = {
            own: torch.as_tensor(values[name], dtype=torch.float64).to(model.rows.device).reshape(1)
            for own, name in model.names.items()
        }
        self.problem, self.scaled = model.standardise(self.p)
        self.x_unit, self.scale_unit = model.law.units(self.p)

    def term(self, n: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of f_n at values ``x`` of the scaling variable."""
        weights = x.new_zeros(self.model.order + 2, len(x))
        weights[n] = 1.0
        if n and "a" in self.p:  # the factor 1 + a x2 lifts each term into the next
            weights[n - 1] = self.p["a"]
        mean, variance = prediction(self.problem, warped(x / self.x_unit, self.p), weights[:-1])
        mean = mean * self.frame.a_half + weights[0] * self.frame.a_mid
        return mean / self.scale_unit, variance * (self.frame.a_half / self.scale_unit) ** 2

    def observable(self, L: Tensor, T: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The mean of A without noise, and its variance or, if ``joint``, its covariance."""
        scaled = self.model.scale(self.frame.points(L, T), self.p)
        weights = powers(
            torch.ones_like(L) if scaled.x2 is None else scaled.x2, self.model.order + 1
        )
        mean, spread = prediction(self.problem, warped(scaled.x1, self.p), weights, joint)
        scale = scaled.log_scale.exp()
        mean = scale * (mean * self.frame.a_half + self.frame.a_mid)
        unit = scale * self.frame.a_half
        spread = spread * unit * (unit[:, None] if joint else unit)
        return mean if scaled.background is None else mean + scaled.background, spread

    @cached_property
    def residuals(self) -> Residuals:
        """In closed form, from gradients that both forms of the likelihood already have."""
        with torch.enable_grad():
            y = self.problem.y.detach().requires_grad_()
            variance = self.problem.variance.detach().clone().requires_grad_()
            value = log_likelihood(self.problem._replace(y=y, variance=variance))
            d_y, d_variance = torch.autograd.grad(value, (y, variance))
        # d_y = -alpha, with alpha = Sigma^-1 y, and d_variance = (alpha^2 - diag Sigma^-1) / 2.
        alpha, precision = -d_y, d_y.square() - 2 * d_variance
        misfit = self.problem.variance * alpha
        if self.problem.covariance is not None:
            misfit = misfit + self.problem.covariance @ alpha
        unit = self.scaled.log_scale.exp() * self.frame.a_half
        left_out = (alpha * precision.rsqrt()).nan_to_num(0.0, 0.0, 0.0)
        return Residuals(left_out, misfit * unit, self._noise().sqrt() * unit)

    def held_out(self, rows: Tensor) -> Tensor:
        """The misses of the masked rows, over their spread, when predicted from the others."""
        x1, x2, y, variance, amplitudes, lengthscales, covariance = self.problem
        rest = Problem(
            x1[~rows],
            None if x2 is None else x2[~rows],
            y[~rows],
            variance[~rows],
            amplitudes,
            lengthscales,
            None if covariance is None else covariance[~rows][:, ~rows],
        )
        weights = powers((y if x2 is None else x2)[rows], len(amplitudes))
        mean, spread = prediction(rest, x1[rows], weights)
        return (y[rows] - mean) / (spread + self._noise()[rows]).sqrt()

    def _noise(self) -> Tensor:
        covariance = self.problem.covariance
        return self.problem.variance + (0.0 if covariance is None else covariance.diagonal())
