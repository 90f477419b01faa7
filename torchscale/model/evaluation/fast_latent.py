"""This module conditions the built-in kernel's process on the data, with the fast likelihoods."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.fitted_rows import (
    ObservableRows,
    divide_by_lengthscale,
    find_group,
)
from torchscale.model.evaluation.latent import (
    Residuals,
    compute_irregular_spread,
    compute_misfits,
    compute_rough_variance,
)
from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.likelihoods import Query, System, compute_gradients, predict
from torchscale.model.likelihoods.problem import IGNORED, stack_powers


class FastLatent:
    """A FastLatent is the ``Latent`` of a model that has only built-in parts.

    It conditions on the observable's own rows, and on those whose errors are linked to them.

    Args:
        posterior: The model and the fitted rows.
        fitted: The observable to predict, which is one of ``posterior.observables``.
        values: The value of every parameter by its full name, each of shape (1,).
    """

    def __init__(self, posterior: Posterior, fitted: ObservableRows, values: Values) -> None:
        self._own = fitted
        self._values = values
        self._p = fitted.part.select_values(values)
        self._group = find_group(posterior.groups, fitted)
        self._index = fitted.number - self._group.observables[0].number  # within the group
        self._system, self._log_units = self._group.standardise(posterior.model, values)

    def _pin(self, system: System) -> System:
        """Add each imposed critical value to a system, as one more point."""
        pinned, _ = self._group.pin(system, self._values)
        return pinned

    def predict_combination(self, places: Scaled, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Predict weighted sums of the process, as ``Latent`` describes."""
        assert places.x2 is not None
        term_weights = weights[:, None] * stack_powers(places.x2, self._own.part.order + 1)
        if len(places.x1) != len(places.x2):  # all places of a sum share one x1
            term_weights = term_weights.sum(0, keepdim=True)
        xh = divide_by_lengthscale(places.xh, self._p)
        return predict(self._pin(self._system), Query(self._index, places.x1, term_weights, xh=xh))

    def predict_observable(
        self, points: Points, joint: bool, smooth: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Predict A without noise, as ``Latent`` describes."""
        return self._predict_from(self._system, points, joint, smooth)

    def _predict_from(
        self, system: System, points: Points, joint: bool, smooth: bool
    ) -> tuple[Tensor, Tensor]:
        """Predict A from a version of the fitted system, in which some rows may be ignored."""
        part, frame = self._own.part, self._own.part.level
        scaled = part.scale(points, self._p)
        x1, x2, log_scale, background = scaled
        xh = None if scaled.xh is None else divide_by_lengthscale(scaled.xh[None], self._p)
        scale = log_scale.exp()
        # Without an x2 there is only the zeroth power, for which any tensor of that shape will do.
        term_weights = scale * frame.a_half * stack_powers(x1 if x2 is None else x2, part.order + 1)
        scatter = None if smooth else part.law.compute_scatter(self._own.points, points, self._p)
        if scatter is not None:
            units = self._log_units.split(system.counts)[self._index].exp()
            scatter = scatter / units[:, None]
            if part.is_pinned:  # the imposed value is a further row, which has no scatter
                scatter = pad(scatter, (0, 0, 0, 1))
        query = Query(self._index, x1[None], term_weights[None], joint, xh, scatter)
        mean, spread = predict(self._pin(system), query)
        if not smooth:
            spread = spread + compute_irregular_spread(part, points, self._p, joint)
        if not joint:
            spread = spread.clamp_min(0)
        return mean + scale * frame.a_mid + (0.0 if background is None else background), spread

    def predict_held_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the rows of one size from the other sizes, as ``Latent`` describes."""
        points = self._own.points.select(rows)
        problems = []
        for problem, fitted in zip(self._system.problems, self._group.observables, strict=True):
            variance = problem.variance.masked_fill(points.L[0] == fitted.points.L, IGNORED)
            problems.append(problem._replace(variance=variance))
        system = System(tuple(problems), self._system.blocks)
        mean, variance = self._predict_from(system, points, joint=False, smooth=False)
        return self._own.A[rows] - mean, variance

    @cached_property
    def _slopes(self) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return alpha = Sigma^-1 y, the diagonal of Sigma^-1, and the gradients by the blocks.

        The first two have an entry for each row of the group. They follow in closed form from
        gradients that every form of the likelihood already has.
        """
        gradients = compute_gradients(self._pin(self._system))
        # The counts leave out the points that stand for imposed values.
        pairs = list(zip(gradients.problems, self._system.counts, strict=True))
        alpha = -torch.cat([problem.y[:count] for problem, count in pairs])
        d_variance = torch.cat([problem.variance[:count] for problem, count in pairs])
        # The slope by any entry of Sigma is that entry of (alpha alpha^T - Sigma^-1) / 2.
        d_blocks = [matrices for _, matrices in gradients.blocks[: len(self._system.blocks)]]
        return alpha, alpha.square() - 2 * d_variance, d_blocks

    @cached_property
    def _independent_noise(self) -> Tensor:
        """Return the variance of each row's noise outside the blocks, in normalised units.

        It leaves out the roughness, which is part of A and not noise.
        """
        rough = [
            compute_rough_variance(
                fitted.part, fitted.points, fitted.part.select_values(self._values)
            )
            for fitted in self._group.observables
        ]
        variance = self._system.join_field("variance")
        return variance - torch.cat(rough) / self._log_units.exp().square()

    def compute_residuals(self) -> Residuals:
        """Compute how this observable's rows lie against the model."""
        variance, unit = self._independent_noise, self._log_units.exp()
        alpha, precision, _ = self._slopes
        # Every row is first taken as a block of one. Rows in real blocks are then overwritten.
        fields = torch.stack(compute_misfits(alpha[:, None], variance[:, None, None]))[..., 0]
        for rows, matrices in self._system.blocks:
            covariance = matrices + variance[rows].diag_embed()
            fields[:, rows] = torch.stack(compute_misfits(alpha[rows], covariance))
        misfit, noise, white = fields
        leave_one_out = (alpha * precision.rsqrt()).nan_to_num(0.0, 0.0, 0.0)
        of_group = Residuals(leave_one_out, misfit * unit, noise * unit, white)
        return Residuals(*(field.split(self._system.counts)[self._index] for field in of_group))

    def compute_freedom(self) -> list[Tensor]:
        """Compute how the misfits respond to A, as ``Conditioned.compute_freedom`` describes."""
        alpha, precision, d_blocks = self._slopes
        variance = self._independent_noise
        if not self._system.blocks:
            return [(variance * precision)[:, None, None]]
        responses = []
        for (rows, matrices), slopes in zip(self._system.blocks, d_blocks, strict=True):
            inverse = alpha[rows][:, :, None] * alpha[rows][:, None, :] - 2 * slopes
            noise = matrices + variance[rows].diag_embed()
            unit = self._log_units[rows].exp()
            responses.append(unit[:, :, None] * (noise @ inverse) / unit[:, None, :])
        return responses
