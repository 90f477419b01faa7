"""Coordinates in which a posterior is close to a standard normal, for the sampler."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscale.inference.climb import climb
from torchscale.inference.density import LogDensity
from torchscale.inference.laplace import Mode

_CURVED = 3.0  # extra fall of the log density, two standard deviations along the straight ridge
_LONGEST_STEP, _MOST_STEPS = 0.3, 8  # in raw units, on each side of the mode
_FALL = 7.0  # of the marginal log density, beyond which the ridge is not followed


@dataclass(frozen=True)
class Straight:
    """Whitening by the Hessian at the mode."""

    centre: Tensor
    factor: Tensor

    def __call__(self, white: Tensor) -> tuple[Tensor, Tensor | None]:
        """The point of shape (P,), and the log Jacobian unless it is constant."""
        return torch.addmv(self.centre, self.factor, white), None


@dataclass(frozen=True)
class Bent:
    """Whitening that follows a curved ridge.

    The first coordinate moves one parameter. The others are whitened about their conditional
    mode, by their conditional Hessian, both interpolated along the ridge. The map is triangular
    and its Jacobian exact, so a poor interpolation costs speed but not correctness.
    """

    index: int
    mean: float
    sd: float
    knots: Tensor
    table: Tensor  # conditional mode, log scales and unit triangle, in terms of `_basis`

    def __call__(self, white: Tensor) -> tuple[Tensor, Tensor | None]:
        """The point of shape (P,), and the log Jacobian."""
        size = len(white) - 1
        first, others = white.split_with_sizes([1, size])
        row = _basis(first, self.knots) @ self.table
        centre, log_scales, triangle = row.split_with_sizes([size, size, size * size])
        others = torch.addmv(centre, triangle.view(size, size), log_scales.exp() * others)
        return _inserted(others, self.index, first * self.sd + self.mean), log_scales.sum()


Coordinates = Straight | Bent


def coordinates(density: LogDensity, mode: Mode, slow: int | None) -> Coordinates:
    """Straight ones, unless the ridge along the parameter at index ``slow`` is curved."""
    straight = Straight(mode.point, mode.factor)
    if slow is None or len(mode.point) < 2:
        return straight
    sd = mode.factor[slow].norm()
    along = mode.factor @ mode.factor[slow] / sd
    with torch.no_grad():
        ends = density(mode.point + torch.stack([2 * along, -2 * along]))
    if bool((mode.log_density - ends < 2 + _CURVED).all()):
        return straight

    step = min(0.8 * float(sd), _LONGEST_STEP)
    ridge = _follow(density, mode, slow, along / sd, step)
    if len(ridge) < 4:
        return straight
    places = mode.point.new_tensor(sorted(ridge))
    modes = [ridge[place] for place in sorted(ridge)]
    weights = places.new_tensor([conditional.log_evidence for conditional in modes]).softmax(0)
    mean = float(weights @ places)
    spread = max(float((weights @ (places - mean).square()).sqrt()), step)
    knots = (places - mean) / spread
    rows = torch.stack([_row(conditional) for conditional in modes])
    return Bent(slow, mean, spread, knots, _spline(knots, rows))


def _follow(
    density: LogDensity, mode: Mode, slow: int, tangent: Tensor, step: float
) -> dict[float, Mode]:
    """Conditional modes at evenly spaced values of one parameter, outwards from the mode."""
    others = [index for index in range(len(mode.point)) if index != slow]

    def conditional(place: float, start: Tensor, factor: Tensor | None) -> Mode:
        def given(points: Tensor) -> Tensor:
            return density(_inserted(points, slow, torch.full_like(points[..., :1], place)))

        return climb(given, start[None], None if factor is None else factor[None], rounds=3)[0]

    middle = float(mode.point[slow])
    ridge = {middle: conditional(middle, mode.point[others], None)}
    if not ridge[middle].converged:
        return {}
    for direction in (step, -step):
        last, slope = ridge[middle], tangent[others] * direction
        for count in range(1, _MOST_STEPS + 1):
            found = conditional(middle + count * direction, last.point + slope, last.factor)
            if not found.converged:
                break
            ridge[middle + count * direction] = found
            last, slope = found, found.point - last.point
            if found.log_evidence < ridge[middle].log_evidence - _FALL:
                break
    return ridge


def _row(conditional: Mode) -> Tensor:
    # QR gives the Cholesky factor without squaring a condition number of 1e6.
    root = torch.linalg.qr(conditional.factor.mT).R.mT
    scales = root.diagonal()
    return torch.cat([conditional.point, scales.abs().log(), (root / scales).flatten()])


def _basis(place: Tensor, knots: Tensor) -> Tensor:
    cubes = (place - knots).abs() ** 3
    return torch.cat([cubes, place, torch.ones_like(place)], -1)


def _spline(knots: Tensor, rows: Tensor) -> Tensor:
    """The natural cubic spline through the rows, which runs straight beyond the knots."""
    at_knots = _basis(knots[:, None], knots)
    straight_ends = torch.cat([at_knots[:, -2:].mT, at_knots.new_zeros(2, 2)], -1)
    targets = torch.cat([rows, rows.new_zeros(2, rows.shape[-1])])
    return torch.linalg.solve(torch.cat([at_knots, straight_ends]), targets)


def _inserted(points: Tensor, index: int, column: Tensor) -> Tensor:
    before, after = points.split_with_sizes([index, points.shape[-1] - index], -1)
    return torch.cat([before, column, after], -1)
