"""The Gaussian process of one observable, conditioned on the data at given parameter values."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchscale.model.definition.specification import Observable
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.fitted_rows import (
    LinkedRows,
    ObservableRows,
    divide_by_lengthscale,
)
from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.likelihoods import Query, System, gradients, prediction
from torchscale.model.likelihoods.problem import IGNORED, powers
from torchscale.model.modules.process import Process, stack_axes
from torchscale.model.modules.training_data import stack_inputs
from torchscale.model.modules.user_model import call_with_values

Pair = tuple[Tensor, Tensor]


class Residuals(NamedTuple):
    """How the fitted rows lie against the model; each has shape (N,).

    Attributes:
        leave_one_out: Each point's miss when it is left out, over its predicted spread.
        misfit: Each point less the fitted curve, in the units of A.
        noise: The noise that the model gives each point, in the units of A.
        white: The misfit over the noise, with the correlations of the noise taken out.
    """

    leave_one_out: Tensor
    misfit: Tensor
    noise: Tensor
    white: Tensor


def _of_noise(alpha: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The last three fields, from Sigma^-1 y, (..., m), and the noise, (..., m, m)."""
    column, root = alpha.unsqueeze(-1), torch.linalg.cholesky_ex(noise)[0]
    return (noise @ column)[..., 0], noise.diagonal(0, -2, -1).sqrt(), (root.mT @ column)[..., 0]


def _rough_variance(part: Observable, points: Points, p: Values) -> Tensor:
    roughness = part.law.roughness(points, p)
    return torch.zeros_like(points.L) if roughness is None else roughness.square()


def _compute_own_spread(part: Observable, points: Points, p: Values, joint: bool) -> Tensor:
    """Give the prior variance or covariance of what does not scale: the roughness and scatter."""
    rough = _rough_variance(part, points, p)
    spread = rough.diag_embed() if joint else rough
    if (scatter := part.law.compute_scatter(points, points, p)) is None:
        return spread
    return spread + (scatter if joint else scatter.diagonal())


def _find_group(posterior: Posterior, own: ObservableRows) -> LinkedRows:
    return next(g for g in posterior.groups if any(other is own for other in g.observables))


class FastLatent:
    """One observable's process, for the built-in kernel."""

    def __init__(self, posterior: Posterior, own: ObservableRows, values: Values) -> None:
        self._own, self._p = own, own.part.own_values(values)
        self._group = _find_group(posterior, own)
        self._index = own.number - self._group.observables[0].number
        self._system, self._log_units = self._group.standardise(posterior.model, values)
        self._values = values

    def _pin(self, system: System) -> System:
        return self._group.pin(system, self._values)[0]

    def combination(self, at: Scaled, weights: Tensor) -> Pair:
        """The weighted sum over the first axis of Y at some places. One x1 may serve for all."""
        assert at.x2 is not None
        terms = weights[:, None] * powers(at.x2, self._own.part.order + 1)
        terms = terms if len(at.x1) == len(at.x2) else terms.sum(0, keepdim=True)
        query = Query(self._index, at.x1, terms, xh=divide_by_lengthscale(at.xh, self._p))
        return prediction(self._pin(self._system), query)

    def observable(
        self, points: Points, joint: bool, smooth: bool = False, system: System | None = None
    ) -> Pair:
        """Predict A without noise; if ``smooth``, also without the law's roughness and scatter."""
        part, frame = self._own.part, self._own.part.level
        scaled = part.scale(points, self._p)
        x1, x2, log_scale, background = scaled
        xh = None if scaled.xh is None else divide_by_lengthscale(scaled.xh[None], self._p)
        scale = log_scale.exp()
        terms = scale * frame.a_half * powers(x1 if x2 is None else x2, part.order + 1)
        scatter = None if smooth else part.law.compute_scatter(self._own.points, points, self._p)
        if scatter is not None:
            units = self._log_units.split(self._system.counts)[self._index].exp()
            scatter = pad(scatter / units[:, None], (0, 0, 0, int(part.is_pinned)))
        query = Query(self._index, x1[None], terms[None], joint, xh, scatter)
        mean, spread = prediction(self._pin(system or self._system), query)
        if not smooth:
            spread = spread + _compute_own_spread(part, points, self._p, joint)
        spread = spread if joint else spread.clamp_min(0)
        return mean + scale * frame.a_mid + (0.0 if background is None else background), spread

    def held_out(self, rows: Tensor) -> Pair:
        """The misses of the masked rows, which have one size, and the variances of the curve."""
        points = self._own.points.select(rows)
        problems = tuple(
            p._replace(variance=p.variance.masked_fill(points.L[0] == own.points.L, IGNORED))
            for p, own in zip(self._system.problems, self._group.observables, strict=True)
        )
        system = System(problems, self._system.blocks)
        mean, variance = self.observable(points, joint=False, system=system)
        return self._own.A[rows] - mean, variance

    @cached_property
    def _slopes(self) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Alpha = Sigma^-1 y, the diagonal of Sigma^-1, and the likelihood's slopes by the blocks.

        They follow in closed form from gradients that every form of the likelihood already has.
        """
        found = gradients(self._pin(self._system))
        pairs = list(zip(found.problems, self._system.counts, strict=True))
        alpha = -torch.cat([problem.y[:count] for problem, count in pairs])
        d_variance = torch.cat([problem.variance[:count] for problem, count in pairs])
        # The slope by any entry of Sigma is that entry of (alpha alpha^T - Sigma^-1) / 2.
        d_blocks = [matrices for _, matrices in found.blocks[: len(self._system.blocks)]]
        return alpha, alpha.square() - 2 * d_variance, d_blocks

    @cached_property
    def _independent_noise(self) -> Tensor:
        """Each point's variance beside the blocks, without the roughness, which is part of A."""
        rough = [
            _rough_variance(own.part, own.points, own.part.own_values(self._values))
            for own in self._group.observables
        ]
        return self._system.column("variance") - torch.cat(rough) / self._log_units.exp().square()

    def residuals(self) -> Residuals:
        """Compute how this observable's rows lie against the model."""
        system, variance, unit = self._system, self._independent_noise, self._log_units.exp()
        alpha, precision, _ = self._slopes
        fields = torch.stack(_of_noise(alpha[:, None], variance[:, None, None]))[..., 0]
        for rows, matrices in system.blocks:
            noise = matrices + variance[rows].diag_embed()
            fields[:, rows] = torch.stack(_of_noise(alpha[rows], noise))
        left_out = (alpha * precision.rsqrt()).nan_to_num(0.0, 0.0, 0.0)
        every = (left_out, fields[0] * unit, fields[1] * unit, fields[2])
        return Residuals(*(field.split(system.counts)[self._index] for field in every))

    def freedom(self) -> list[Tensor]:
        """Compute how the misfits of the linked rows respond to their A; see ``Conditioned``."""
        (alpha, precision, d_blocks), variance = self._slopes, self._independent_noise
        if not self._system.blocks:
            return [(variance * precision)[:, None, None]]
        found = []
        for (rows, matrices), slopes in zip(self._system.blocks, d_blocks, strict=True):
            inverse = alpha[rows][:, :, None] * alpha[rows][:, None, :] - 2 * slopes
            unit, noise = self._log_units[rows].exp(), matrices + variance[rows].diag_embed()
            found.append(unit[:, :, None] * (noise @ inverse) / unit[:, None, :])
        return found


class GPyTorchLatent:
    """The same for any model. What a subclass's ``forward`` adds is no part of F."""

    def __init__(self, posterior: Posterior, own: ObservableRows, values: Values) -> None:
        self._model, self._own, self._p = posterior.model, own, own.part.own_values(values)
        self._values, self._user_tensors = (
            {n: v[0] for n, v in values.items()},
            posterior.user_tensors,
        )
        self._group = _find_group(posterior, own)
        self._rows = torch.cat([each.rows for each in posterior.observables])
        self._mine = posterior.data.part[self._rows] == own.number
        self._inputs = self._model.train_inputs[0][self._rows]
        mean, self._sigma, self._noise = self._call(self._moments)
        self._residual = torch.cat([each.A for each in posterior.observables]) - mean
        learned = [
            self._learned_noise(each, each.points, each.part.own_values(values))
            for each in posterior.observables
        ]
        self._noise = self._noise + torch.cat(learned).diag_embed()

    def _call(self, function: Callable[[], Any]) -> Any:
        with torch.no_grad():
            return call_with_values(self._model, self._values, self._user_tensors, function)

    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        prior = self._model(*self._model.train_inputs)
        bare = type(prior)(prior.mean, 0 * prior.lazy_covariance_matrix)
        noise, rows = self._model.likelihood(bare).covariance_matrix, self._rows
        sigma = prior.covariance_matrix + noise
        return prior.mean[rows], sigma[rows][:, rows], noise[rows][:, rows]

    @staticmethod
    def _learned_noise(own: ObservableRows, points: Points, p: Values) -> Tensor:
        unit = own.part.scale(points, p).log_scale.exp() * own.part.level.a_half
        return (unit * p["noise"]).square()

    def _conditioned(self, mean: Tensor, cross: Tensor, prior: Tensor, seen: Any) -> Pair:
        factor, info = torch.linalg.cholesky_ex(self._sigma[seen][:, seen])
        targets = torch.cat([self._residual[seen][:, None], cross[seen]], -1)
        solved = torch.linalg.solve_triangular(factor, targets, upper=False)
        mean = torch.where(info == 0, mean + solved[:, 0] @ solved[:, 1:], torch.nan)
        if prior.ndim == 2:
            return mean, prior - solved[:, 1:].mT @ solved[:, 1:]
        return mean, (prior - solved[:, 1:].square().sum(0)).clamp_min(0)

    def combination(self, at: Scaled, weights: Tensor) -> Pair:
        """The weighted sum over the first axis of Y at some places."""
        own = self._own
        fitted = own.part.scale(own.points, self._p)
        seen, wanted = stack_axes(fitted), list(zip(stack_axes(at), weights, strict=True))

        def evaluate() -> tuple[Tensor, ...]:
            process = Process.of(self._model, own.number, self._p)
            means = [w * process.mean(x) for x, w in wanted]
            crosses = [w * process.covariance(seen, x) for x, w in wanted]
            priors = [v * w * process.covariance(x, z, True) for x, v in wanted for z, w in wanted]
            return tuple(torch.stack(parts).sum(0) for parts in (means, crosses, priors))

        centre, own_cross, prior = self._call(evaluate)
        cross = own_cross.new_zeros(len(self._rows), len(centre))
        cross[self._mine] = own_cross * (fitted.log_scale.exp() * own.part.level.a_half)[:, None]
        return self._conditioned(centre, cross, prior, slice(None))

    def observable(
        self, points: Points, joint: bool, smooth: bool = False, seen: Any = slice(None)
    ) -> Pair:
        """Predict A without noise; if ``smooth``, also without the law's roughness and scatter."""
        index = torch.full_like(points.L, self._own.number) if len(self._model.parts) > 1 else None
        inputs = torch.cat([self._inputs, stack_inputs(points.L, points.T, points.h, index)])

        def evaluate() -> Pair:
            both = self._model.forward(inputs)
            return both.mean, both.covariance_matrix

        (mean, matrix), count = self._call(evaluate), len(self._inputs)
        prior = (
            matrix[count:, count:] - self._learned_noise(self._own, points, self._p).diag_embed()
        )
        cross, part = matrix[:count, count:].clone(), self._own.part
        if smooth:
            prior = prior - _compute_own_spread(part, points, self._p, joint=True)
            if (scatter := part.law.compute_scatter(self._own.points, points, self._p)) is not None:
                cross[self._mine] -= scatter
        return self._conditioned(mean[count:], cross, prior if joint else prior.diagonal(), seen)

    def held_out(self, rows: Tensor) -> Pair:
        """The misses of the masked rows, which have one size, and the variances of the curve."""
        points = self._own.points.select(rows)
        other_sizes = self._inputs[:, 0] != points.L[0]
        mean, variance = self.observable(points, joint=False, seen=other_sizes)
        return self._own.A[rows] - mean, variance

    def residuals(self) -> Residuals:
        """From the inverse of the covariance."""
        inverse = torch.linalg.inv_ex(self._sigma)[0]
        alpha = inverse @ self._residual
        every = (alpha * inverse.diagonal().rsqrt(), *_of_noise(alpha, self._noise))
        return Residuals(*(field[self._mine] for field in every))

    def freedom(self) -> list[Tensor]:
        """Compute how the misfits of the linked rows respond to their A; see ``Conditioned``."""
        linked = torch.isin(self._rows, self._group.rows)
        whole = (self._noise @ torch.linalg.inv_ex(self._sigma)[0])[linked][:, linked]
        blocks = [whole[rows[:, :, None], rows[:, None, :]] for rows, _ in self._group.blocks]
        return blocks or [whole.diagonal()[:, None, None]]


class Moments(NamedTuple):
    """A mean, and a variance or a covariance."""

    mean: Tensor
    spread: Tensor


class Conditioned:
    """Predictions and residuals, in the user's units, at one value of each parameter.

    Attributes:
        scaled: The law at the fitted rows, before the model's further terms.
    """

    def __init__(
        self, posterior: Posterior, number: int, values: Mapping[str, Tensor | float]
    ) -> None:
        own = posterior.observables[number]
        self.part, self.frame, self.rows, self.points = (
            own.part,
            own.part.frame,
            own.rows,
            own.points,
        )
        named = {
            name: torch.as_tensor(values[name], dtype=torch.float64).to(own.A.device).reshape(1)
            for name in posterior.space.names
        }
        self.p = self.part.own_values(named)
        self.scaled = self.part.law(self.points, self.p)
        self.x_unit, self.scale_unit = self.part.law.units(self.p)
        self._log_A = own.A if self.part.law.log_A else None
        self._own = own
        self._latent = (FastLatent if posterior.is_fast else GPyTorchLatent)(posterior, own, named)

    def term(self, n: int, x: Tensor, xh: Tensor | None = None) -> Moments:
        """The coefficient f_n of x2^n, at values ``x`` and ``xh`` of the scaling variables.

        Without ``xh``, any second variable is at its critical value.

        It is that of the polynomial through evenly spaced x2 from 0 to 1, which is exact unless
        the model has drifts or a user's own kernel. Under ``log_A`` it is a term of log A.
        """
        nodes = np.linspace(0, 1, self.part.order + 1 + ("a" in self.p) if n else 1)
        weights = np.linalg.inv(np.vander(nodes, increasing=True))[n]
        x2, weights = (
            x.new_tensor(column)[:, None].expand(-1, len(x)) for column in (nodes, weights)
        )
        found = self._combination(x, xh, x2, weights)
        return found if n else self._of_A(found)

    def corrected(self, y: Tensor, x: Tensor, xh: Tensor | None, x2: Tensor) -> Tensor:
        """Scaled values without the mean of all corrections together."""
        both = torch.stack([x2, torch.zeros_like(x2)])
        total = self._combination(x, xh, both, x.new_tensor([[1.0], [-1.0]]).expand_as(both)).mean
        return y - total if self._log_A is None else y / total.exp()

    def _combination(self, x: Tensor, xh: Tensor | None, x2: Tensor, weights: Tensor) -> Moments:
        """The weighted sum of F, or of its logarithm, over several x2, which has shape (J, n)."""
        part, x1 = self.part, x / self.x_unit
        x1 = x1.log() if part.law.log_x else x1
        log_scale = torch.zeros_like(x2) - torch.as_tensor(self.scale_unit).to(x).log()
        if part.has_h_axis:
            xh = torch.zeros_like(x)[None] if xh is None else xh[None] / part.law.h_unit(self.p)
        at = part.with_terms(Scaled(x1[None], x2, log_scale, xh=xh), self.p)
        scales = weights * at.log_scale.exp()
        mean, variance = self._latent.combination(at, scales * part.level.a_half)
        background = 0.0 if at.background is None else weights * at.background
        return Moments(mean + (scales * part.level.a_mid + background).sum(0), variance)

    def _of_A(self, moments: Moments) -> Moments:
        """From those of log A, to first order, where the law describes that."""
        if self._log_A is None:
            return moments
        A, spread = moments.mean.exp(), moments.spread
        return Moments(A, spread * A * (A[:, None] if spread.ndim == 2 else A))

    def observable(
        self, L: Tensor, T: Tensor, joint: bool = False, *, h: Tensor | None = None
    ) -> Moments:
        """A without noise: its mean, and its variance or, if ``joint``, its covariance."""
        return self._of_A(Moments(*self._latent.observable(self.frame.points(L, T, h), joint)))

    def predict_law(self, L: Tensor, T: Tensor) -> Moments:
        """Give the mean and the covariance of A without its noise, roughness or scatter."""
        points = self.frame.points(L, T)
        return self._of_A(Moments(*self._latent.observable(points, joint=True, smooth=True)))

    @cached_property
    def residuals(self) -> Residuals:
        """How the fitted rows lie against the model."""
        found = self._latent.residuals()
        return found._replace(misfit=found.misfit * self._unit, noise=found.noise * self._unit)

    def freedom(self) -> list[Tensor]:
        """Compute the derivative of the misfits by the measured values, at fixed parameters.

        Its trace counts the degrees of freedom that the Gaussian process leaves. It is given for
        this observable and those linked to it, within their blocks, each of shape (B, m, m).
        Independent rows are blocks of one.
        """
        return self._latent.freedom()

    @property
    def relative_error(self) -> Tensor:
        """The typical quoted error of the fitted rows, as a share of A."""
        return (self._own.variance.sqrt() / self._own.A).median()

    @property
    def _unit(self) -> Tensor:
        """The change of A for a unit change of what the process describes."""
        return torch.ones_like(self.points.L) if self._log_A is None else self._log_A.exp()

    def held_out(self, rows: Tensor) -> Tensor:
        """The misses of the masked rows, over their spread, when predicted from other sizes."""
        miss, variance = self._latent.held_out(rows)
        return miss / (variance + (self.residuals.noise / self._unit)[rows].square()).sqrt()
