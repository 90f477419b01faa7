"""This module finds coordinates in which each of several posteriors is near a standard normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscale.inference.density import (
    Densities,
    select_rows,
    split_into_passes,
    value_and_gradient,
)
from torchscale.inference.laplace import PROBE, Modes, draw_normal

_REACH = 5.0  # a bend levels off beyond so many standard deviations
_TRIAL_POINTS = 12  # bent coordinates are compared with straight ones at so many points
_TOLERATED_LOSS = 1.0  # a bend is kept if the log density there falls by less, in the median


@dataclass(frozen=True)
class Whitened:
    """A Whitened holds several posteriors, in units of their widths and with their modes at zero.

    The widths are those of Laplace's approximation.

    Precise data tie the tight parameters to a curved function of the loose ones. So each tight
    axis is bent: it is shifted by a quadratic in the loose ones, from third derivatives at the
    mode. The map is triangular with a constant Jacobian, so a poor one costs only speed.

    Attributes:
        density: The log densities of the parameters.
        modes: Their modes, with triangular factors.
        pairs: The pairs of loose axes, shape (2, pairs).
        bends: The coefficient of each pair's product, shape (posteriors, P, pairs).
    """

    density: Densities
    modes: Modes
    pairs: Tensor
    bends: Tensor

    @classmethod
    def of(cls, density: Densities, modes: Modes, ridge: Sequence[int] = ()) -> "Whitened":
        """Whiten with axes that correspond, so that the posteriors can learn a metric together.

        ``ridge`` has the indices of the loose parameters that the others bend with. They come
        first in each triangular factor, and the others follow by falling width.
        """
        by_width = modes.factors[0].norm(dim=-1).argsort(descending=True).tolist()
        others = [index for index in by_width if index not in ridge]
        order = density.index.new_tensor([*ridge, *others])
        # QR gives the Cholesky factor without squaring a condition number of 1e6.
        root = torch.linalg.qr(modes.factors[:, order].mT).R.mT
        factors = (root * root.diagonal(0, -2, -1).sign().unsqueeze(-2))[:, order.argsort()]
        modes = modes._replace(factors=factors)
        pairs, bends = _measure_bends(density, modes, len(ridge))
        bent = cls(density, modes, pairs, bends)
        return bent._drop_harmful_bends() if ridge else bent

    def points(self, white: Tensor, index: Tensor) -> Tensor:
        """Map whitened points, shape (..., P), to the parameters of the posterior of each index."""
        # This equals `white` near zero, and levels off smoothly at plus or minus _REACH.
        limited = white * (1 + (white / _REACH) ** 8) ** -0.125
        products = limited[..., self.pairs[0]] * limited[..., self.pairs[1]]
        bent = white[..., None] + self.bends[index] @ products[..., None]
        return self.modes.points[index] + (self.modes.factors[index] @ bent)[..., 0]

    def __call__(self, white: Tensor, index: Tensor) -> Tensor:
        """Evaluate the log density less that at the mode, at points (B, P) of the cases (B,)."""
        return self.density.evaluate(self.points(white, index), index) - self.modes.heights[index]

    def _drop_harmful_bends(self) -> "Whitened":
        """Straighten the posteriors whose bends mostly lead to lower densities than none.

        That happens where the round-off of an ill-conditioned likelihood swamps the derivatives.
        """
        generator = torch.Generator("cpu").manual_seed(0)
        dimension = self.modes.points.shape[-1]
        trials = draw_normal(generator, self.modes.points, _TRIAL_POINTS, dimension)
        straight = replace(self, bends=torch.zeros_like(self.bends))
        gains = self._evaluate_all(trials) - straight._evaluate_all(trials)
        is_kept = self.modes.converged & (gains.nanmedian(-1).values > -_TOLERATED_LOSS)
        return replace(self, bends=self.bends.where(is_kept[:, None, None], 0.0))

    @torch.no_grad()
    def _evaluate_all(self, white: Tensor) -> Tensor:
        """Evaluate every posterior at the same n points. The result has shape (posteriors, n)."""
        index = self.density.index.repeat_interleave(len(white))
        points = white.repeat(len(self.density.index), 1)
        parts = [
            self(points[span], index[span]) for span in split_into_passes(self.density, len(index))
        ]
        return torch.cat(parts).view(-1, len(white))


def _measure_bends(density: Densities, modes: Modes, loose: int) -> tuple[Tensor, Tensor]:
    """Return the pairs of the first ``loose`` axes, and how each pair bends the other axes.

    These are the fields ``pairs`` and ``bends`` of a ``Whitened``.

    The differences are central. On a sharply curved ridge, one-sided ones are ruined by the
    fourth derivatives, which grow as the square of the bend.
    """
    factors, device = modes.factors, modes.factors.device
    pairs = torch.triu_indices(loose, loose, device="cpu").to(device)
    first, second = pairs
    along = factors.mT[:, first] + factors.mT[:, second]
    steps = torch.cat([0 * factors[:, :1], along, -along], 1)
    rows = density.index.repeat_interleave(steps.shape[1])
    probes = (modes.points[:, None] + PROBE * steps).flatten(0, 1)
    _, gradients = value_and_gradient(select_rows(density, rows), probes)
    slopes = gradients.view(steps.shape) @ factors  # along the whitened axes
    centre, ahead, behind = slopes.split([1, len(first), len(first)], 1)
    shifts = (ahead + behind - 2 * centre).mT / (2 * PROBE**2)
    # The shift along the sum of two axes is that of their product, and of the square of each.
    is_square = first == second
    squares = shifts[..., is_square] / 4
    bends = torch.where(is_square, shifts / 4, shifts - squares[..., first] - squares[..., second])
    is_tight = torch.arange(factors.shape[-1], device=device)[:, None] >= loose
    return pairs, bends.where(is_tight, 0.0)
