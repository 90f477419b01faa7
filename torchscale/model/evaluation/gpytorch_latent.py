"""This module conditions any model's process on the data, from its dense GPyTorch covariance."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.fitted_rows import ObservableRows, find_group
from torchscale.model.evaluation.latent import Residuals, compute_irregular_spread, compute_misfits
from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.modules.process import Process, stack_axes
from torchscale.model.modules.training_data import stack_inputs
from torchscale.model.modules.user_model import call_with_values

Outcome = TypeVar("Outcome")

_ALL_ROWS = slice(None)


class GPyTorchLatent:
    """A GPyTorchLatent is the ``Latent`` of a model with a user's kernel, mean or subclass.

    It conditions on the N fitted rows of all observables. Whatever the ``forward`` of a subclass
    adds counts as part of A, but not of the scaling function F.

    Args:
        posterior: The model and the fitted rows.
        fitted: The observable to predict, which is one of ``posterior.observables``.
        values: The value of every parameter by its full name, each of shape (1,).
    """

    def __init__(self, posterior: Posterior, fitted: ObservableRows, values: Values) -> None:
        self._model = posterior.model
        self._own = fitted
        self._p = fitted.part.select_values(values)
        self._values = {name: value[0] for name, value in values.items()}
        self._user_tensors = posterior.user_tensors
        self._group = find_group(posterior.groups, fitted)
        self._rows = torch.cat([observable.rows for observable in posterior.observables])
        self._mine = posterior.data.part[self._rows] == fitted.number  # marks its rows among those
        self._inputs = self._model.train_inputs[0][self._rows]
        mean, self._sigma, errors = self._call_at_values(self._evaluate_prior)
        self._residual = torch.cat([observable.A for observable in posterior.observables]) - mean
        learned = [
            _compute_learned_noise(
                observable, observable.points, observable.part.select_values(values)
            )
            for observable in posterior.observables
        ]
        self._noise = errors + torch.cat(learned).diag_embed()

    def _call_at_values(self, function: Callable[[], Outcome]) -> Outcome:
        """Call a function without gradients, while the model's parameters have our values."""
        with torch.no_grad():
            return call_with_values(self._model, self._values, self._user_tensors, function)

    def _evaluate_prior(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the fitted rows' prior mean, their covariance Sigma, and that of their errors."""
        prior = self._model(*self._model.train_inputs)
        # The likelihood adds the errors to a covariance, so it gives them alone for a zero one.
        certain = type(prior)(prior.mean, 0 * prior.lazy_covariance_matrix)
        errors = self._model.likelihood(certain).covariance_matrix
        sigma = prior.covariance_matrix + errors
        rows = self._rows
        return prior.mean[rows], sigma[rows][:, rows], errors[rows][:, rows]

    def _condition(
        self, mean: Tensor, cross: Tensor, prior: Tensor, seen: Tensor | slice
    ) -> tuple[Tensor, Tensor]:
        """Condition n quantities on some of the fitted rows.

        Args:
            mean: Their prior mean, shape (n,).
            cross: Their covariance with the fitted rows, shape (N, n).
            prior: Their prior variances, shape (n,), or their covariance, (n, n).
            seen: The rows to condition on.

        Returns:
            The posterior versions of ``mean`` and ``prior``. The mean is NaN if Sigma is singular.
        """
        factor, info = torch.linalg.cholesky_ex(self._sigma[seen][:, seen])
        targets = torch.cat([self._residual[seen][:, None], cross[seen]], -1)
        solved = torch.linalg.solve_triangular(factor, targets, upper=False)
        white_residual, white_cross = solved[:, 0], solved[:, 1:]
        mean = torch.where(info == 0, mean + white_residual @ white_cross, torch.nan)
        if prior.ndim == 2:
            return mean, prior - white_cross.mT @ white_cross
        return mean, (prior - white_cross.square().sum(0)).clamp_min(0)

    def predict_combination(self, places: Scaled, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Predict weighted sums of the process, as ``Latent`` describes."""
        part = self._own.part
        scaled = part.scale(self._own.points, self._p)
        fitted_places = stack_axes(scaled)
        summands = list(zip(stack_axes(places), weights, strict=True))

        def evaluate() -> tuple[Tensor, ...]:
            process = Process.of(self._model, self._own.number, self._p)
            means, crosses, variances = [], [], []
            for x, weight in summands:
                means.append(weight * process.compute_mean(x))
                crosses.append(weight * process.compute_covariance(fitted_places, x))
                for z, z_weight in summands:
                    variances.append(weight * z_weight * process.compute_covariance(x, z, True))
            return tuple(torch.stack(terms).sum(0) for terms in (means, crosses, variances))

        mean, process_cross, variance = self._call_at_values(evaluate)
        # The rows of other observables have no covariance with this process.
        cross = process_cross.new_zeros(len(self._rows), len(mean))
        cross[self._mine] = process_cross * (scaled.log_scale.exp() * part.level.a_half)[:, None]
        return self._condition(mean, cross, variance, _ALL_ROWS)

    def predict_observable(
        self, points: Points, joint: bool, smooth: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Predict A without noise, as ``Latent`` describes."""
        return self._predict_from(_ALL_ROWS, points, joint, smooth)

    def _predict_from(
        self, seen: Tensor | slice, points: Points, joint: bool, smooth: bool
    ) -> tuple[Tensor, Tensor]:
        """Predict A from those of the fitted rows that are ``seen``."""
        part = self._own.part
        index = torch.full_like(points.L, self._own.number) if len(self._model.parts) > 1 else None
        inputs = torch.cat([self._inputs, stack_inputs(points.L, points.T, points.h, index)])

        def evaluate() -> tuple[Tensor, Tensor]:
            both = self._model.forward(inputs)
            return both.mean, both.covariance_matrix

        # The fitted rows come first in these, and the new points after them.
        mean, covariance = self._call_at_values(evaluate)
        count = len(self._inputs)
        learned_noise = _compute_learned_noise(self._own, points, self._p)
        prior = covariance[count:, count:] - learned_noise.diag_embed()
        cross = covariance[:count, count:]
        if smooth:
            prior = prior - compute_irregular_spread(part, points, self._p, joint=True)
            if (scatter := part.law.compute_scatter(self._own.points, points, self._p)) is not None:
                cross = cross.clone()
                cross[self._mine] -= scatter
        return self._condition(mean[count:], cross, prior if joint else prior.diagonal(), seen)

    def predict_held_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the rows of one size from the other sizes, as ``Latent`` describes."""
        points = self._own.points.select(rows)
        other_sizes = self._inputs[:, 0] != points.L[0]
        mean, variance = self._predict_from(other_sizes, points, joint=False, smooth=False)
        return self._own.A[rows] - mean, variance

    def compute_residuals(self) -> Residuals:
        """Compute how this observable's rows lie against the model, from the inverse of Sigma."""
        inverse, _ = torch.linalg.inv_ex(self._sigma)
        alpha = inverse @ self._residual
        leave_one_out = alpha * inverse.diagonal().rsqrt()
        of_all_rows = Residuals(leave_one_out, *compute_misfits(alpha, self._noise))
        return Residuals(*(field[self._mine] for field in of_all_rows))

    def compute_freedom(self) -> list[Tensor]:
        """Compute how the misfits respond to A, as ``Conditioned.compute_freedom`` describes."""
        inverse, _ = torch.linalg.inv_ex(self._sigma)
        linked = torch.isin(self._rows, self._group.rows)
        response = (self._noise @ inverse)[linked][:, linked]
        if not self._group.blocks:
            return [response.diagonal()[:, None, None]]
        return [response[rows[:, :, None], rows[:, None, :]] for rows, _ in self._group.blocks]


def _compute_learned_noise(fitted: ObservableRows, points: Points, p: Values) -> Tensor:
    """Compute the variance that the parameter ``noise`` adds at each point, in the units of A."""
    unit = fitted.part.scale(points, p).log_scale.exp() * fitted.part.level.a_half
    return (unit * p["noise"]).square()
