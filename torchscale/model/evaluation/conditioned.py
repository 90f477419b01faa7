"""This module gives the predictions and residuals of one observable, in the user's units.

``Conditioned`` converts between those units and the model's. It leaves the linear algebra to a
``Latent``, of which there is a fast one and one for any GPyTorch model.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.fast_latent import FastLatent
from torchscale.model.evaluation.gpytorch_latent import GPyTorchLatent
from torchscale.model.evaluation.latent import Latent, Residuals
from torchscale.model.laws.base import Scaled


class Moments(NamedTuple):
    """Moments hold a mean, shape (n,), and either variances, (n,), or a covariance, (n, n)."""

    mean: Tensor
    spread: Tensor


class Conditioned:
    """A Conditioned is one observable's process, given the data and one value of each parameter.

    Args:
        posterior: The model and the fitted rows.
        number: The observable's index into ``data.parts``.
        values: One value of every parameter, by its full name. Other entries are ignored.

    Attributes:
        part: The observable's law and declarations.
        frame: Its normalisation.
        rows: The indices of its N fitted rows in the table.
        points: The places of those rows.
        p: The values of its parameters by their bare names, each of shape (1,).
        scaled: The law at the fitted rows, before the model's further terms.
        x_unit: The factor that turns x1 into the user's units.
        scale_unit: The factor that turns the prefactor into the user's units.
    """

    def __init__(
        self, posterior: Posterior, number: int, values: Mapping[str, Tensor | float]
    ) -> None:
        fitted = posterior.observables[number]
        self._own = fitted
        self.part = fitted.part
        self.frame = fitted.part.frame
        self.rows = fitted.rows
        self.points = fitted.points
        named = {
            name: torch.as_tensor(values[name], dtype=torch.float64).to(fitted.A.device).reshape(1)
            for name in posterior.space.names
        }
        self.p = self.part.select_values(named)
        self.scaled = self.part.law(self.points, self.p)
        self.x_unit, self.scale_unit = self.part.law.units(self.p)
        self._log_A = fitted.A if self.part.law.log_A else None
        self._latent: Latent
        if posterior.is_fast:
            self._latent = FastLatent(posterior, fitted, named)
        else:
            self._latent = GPyTorchLatent(posterior, fitted, named)

    def predict_term(self, n: int, x: Tensor, xh: Tensor | None = None) -> Moments:
        """Predict the coefficient f_n of x2^n in F. The scaling function itself is f_0.

        It is the coefficient of the polynomial through F at evenly spaced x2 from 0 to 1. That is
        exact unless the model has drifts or a user's own kernel. Under ``log_A``, a correction is
        a term of log A.

        Args:
            n: The power of x2.
            x: Values of the scaling variable in the user's units, shape (points,).
            xh: Values of any second scaling variable, of the same shape. With ``None``, h is at
                its critical value.

        Returns:
            The mean and the variance at each point.
        """
        degree = 0  # the leading term is simply F at x2 = 0
        if n > 0:
            # The factor 1 + a x2 raises the degree by one.
            degree = self.part.order + 1 if "a" in self.p else self.part.order
        nodes = np.linspace(0, 1, degree + 1)
        node_weights = np.linalg.inv(np.vander(nodes, increasing=True))[n]
        x2 = x.new_tensor(nodes)[:, None].expand(-1, len(x))
        weights = x.new_tensor(node_weights)[:, None].expand(-1, len(x))
        moments = self._predict_combination(x, xh, x2, weights)
        return moments if n > 0 else self._undo_logarithm(moments)

    def subtract_corrections(self, y: Tensor, x: Tensor, xh: Tensor | None, x2: Tensor) -> Tensor:
        """Remove the predicted corrections to scaling from scaled measurements ``y``.

        The correction at a point is F(x, xh, x2) - F(x, xh, 0). All tensors have shape (points,),
        and all but x2 are in the user's units.
        """
        both = torch.stack([x2, torch.zeros_like(x2)])
        signs = x.new_tensor([[1.0], [-1.0]]).expand_as(both)
        correction = self._predict_combination(x, xh, both, signs).mean
        return y - correction if self._log_A is None else y / correction.exp()

    def _predict_combination(
        self, x: Tensor, xh: Tensor | None, x2: Tensor, weights: Tensor
    ) -> Moments:
        """Predict a weighted sum of F, or of log F, over J values of x2 at each of n points.

        ``x`` and ``xh`` have shape (n,), and ``x2`` and ``weights`` have shape (J, n).
        """
        part = self.part
        x1 = x / self.x_unit
        if part.law.log_x:
            x1 = x1.log()
        log_scale = torch.zeros_like(x2) - torch.as_tensor(self.scale_unit).to(x).log()
        if part.has_h_axis:
            xh = torch.zeros_like(x)[None] if xh is None else xh[None] / part.law.h_unit(self.p)
        places = part.apply_terms(Scaled(x1[None], x2, log_scale, xh=xh), self.p)
        scales = weights * places.log_scale.exp()
        mean, variance = self._latent.predict_combination(places, scales * part.level.a_half)
        background = 0.0 if places.background is None else weights * places.background
        return Moments(mean + (scales * part.level.a_mid + background).sum(0), variance)

    def _undo_logarithm(self, moments: Moments) -> Moments:
        """Convert moments of log A to those of A, to first order, if the law describes log A."""
        if self._log_A is None:
            return moments
        A, spread = moments.mean.exp(), moments.spread
        return Moments(A, spread * A * (A[:, None] if spread.ndim == 2 else A))

    def predict_observable(
        self, L: Tensor, T: Tensor, joint: bool = False, *, h: Tensor | None = None
    ) -> Moments:
        """Predict A without noise, at points whose L, T and any h have shape (n,).

        The result has the variances or, if ``joint``, the covariance.
        """
        points = self.frame.points(L, T, h)
        return self._undo_logarithm(Moments(*self._latent.predict_observable(points, joint)))

    def predict_law(self, L: Tensor, T: Tensor) -> Moments:
        """Predict the mean and the covariance of A without its noise, roughness or scatter."""
        points = self.frame.points(L, T)
        mean, covariance = self._latent.predict_observable(points, joint=True, smooth=True)
        return self._undo_logarithm(Moments(mean, covariance))

    @cached_property
    def residuals(self) -> Residuals:
        """Return how the fitted rows lie against the model."""
        residuals, unit = self._latent.compute_residuals(), self._unit
        return residuals._replace(misfit=residuals.misfit * unit, noise=residuals.noise * unit)

    def compute_freedom(self) -> list[Tensor]:
        """Compute the derivative of the misfits by the measured values, at fixed parameters.

        Its trace counts the degrees of freedom that the Gaussian process leaves.

        Returns:
            The derivative within the blocks of the errors, for this observable and those linked
            to it. Each tensor holds B blocks of m rows, with shape (B, m, m). Independent rows are
            blocks of one.
        """
        return self._latent.compute_freedom()

    @property
    def relative_error(self) -> Tensor:
        """Return the median quoted error of the fitted rows, as a share of A."""
        return (self._own.variance.sqrt() / self._own.A).median()

    @property
    def _unit(self) -> Tensor:
        """Return the change of each row's A for a unit change of what the process describes."""
        return torch.ones_like(self.points.L) if self._log_A is None else self._log_A.exp()

    def compute_held_out_pulls(self, rows: Tensor) -> Tensor:
        """Predict the rows of one size from the other sizes, and return each miss over its sd.

        ``rows`` is a mask of the fitted rows, with shape (N,).
        """
        miss, variance = self._latent.predict_held_out(rows)
        noise = (self.residuals.noise / self._unit)[rows]
        return miss / (variance + noise.square()).sqrt()
