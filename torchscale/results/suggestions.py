"""What to simulate next: the points that shrink a parameter's error most for their cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.errors import InputError, unknown_name
from torchscale.inference.threads import one_thread
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.results.predictions import Curves, as_points, observable_index

_PLACES = 21  # default candidates of each size
_MOST_SIZES, _MOST_CANDIDATES = 12, 5_000
_STEP = 0.1  # standard deviations, for the slopes of the prediction


@dataclass(frozen=True)
class Suggestion:
    """One measurement to make.

    Attributes:
        L: Its size.
        T: Its temperature.
        dA: The error assumed for it: that of the present points at the same scaling variable.
        cost: (L / Lmax)^z, so one point of the largest present size costs 1.
        sd: The parameter's expected sd after this measurement and those ranked above it.
    """

    L: float
    T: float
    dA: float
    cost: float
    sd: float


@one_thread()
def suggest(
    curves: Curves, parameter: str, L: Any, T: Any, z: float, count: int, observable: str | None
) -> list[Suggestion]:
    """Rank greedily by the fall in variance for the cost, in the model linearised at its mode."""
    posterior, process = curves.posterior, curves.at_map(observable)
    if parameter not in posterior.names:
        raise InputError(unknown_name("free parameter", parameter, posterior.names))
    L, T = _candidates(process, L, T)
    errors, costs = _expected_errors(process, L, T), (L / process.frame.l_max) ** z
    slopes, own_slopes = _slopes(curves, observable, parameter, L, T)
    covariance = slopes.mT @ slopes + process.observable(L, T, joint=True)[1]
    cross, variance = own_slopes @ slopes, own_slopes.square().sum()

    ranked = []
    for _ in range(count):
        spread = covariance.diagonal().clamp_min(0) + errors.square()
        gains = (cross.square() / spread).nan_to_num(0.0)
        best = int((gains / costs).argmax())
        # Condition on that measurement, so that the next one adds what it leaves open.
        column = covariance[best] / spread[best]
        variance = (variance - gains[best]).clamp_min(0)
        cross = cross - cross[best] * column
        covariance = covariance - column[:, None] * covariance[best]
        numbers = (L[best], T[best], errors[best], costs[best], variance.sqrt())
        ranked.append(Suggestion(*map(float, numbers)))
    return ranked


def _candidates(process: Conditioned, L: Any, T: Any) -> tuple[Tensor, Tensor]:
    if T is not None:
        if L is None:
            raise InputError("candidate temperatures T need candidate sizes L")
        L, T = (column.flatten() for column in as_points(L, T))
    else:
        if L is None:
            sizes = process.points.L.unique().flip(0)
            L = [*sizes[:: -(-len(sizes) // _MOST_SIZES)].tolist(), 2 * process.frame.l_max]
        sizes = as_points(L, 0.0)[0].flatten()
        L = sizes.repeat_interleave(_PLACES)
        T = torch.cat([_across_window(process, float(size)) for size in sizes])
    if len(L) > _MOST_CANDIDATES:
        raise InputError(f"there are {len(L)} candidates; at most {_MOST_CANDIDATES} are ranked")
    return L, T


def _across_window(process: Conditioned, size: float) -> Tensor:
    """Temperatures at which a size covers the fitted window of the scaling variable."""
    spaced = np.geomspace if process.part.law.log_x else np.linspace
    low, high = process.points.T.aminmax()
    T = torch.from_numpy(spaced(float(low), float(high), 20_000))
    x1 = process.part.law(process.frame.points(torch.full_like(T, size), T), process.p).x1
    inside = T[(x1 >= process.scaled.x1.min()) & (x1 <= process.scaled.x1.max())]
    low, high = (inside if len(inside) else T).aminmax()
    return torch.from_numpy(spaced(float(low), float(high), _PLACES))


def _expected_errors(process: Conditioned, L: Tensor, T: Tensor) -> Tensor:
    """The noise of the nearest fitted size, at the same scaling variable, in scaled terms."""
    scaled = process.part.law(process.frame.points(L, T), process.p)
    fitted_L, fitted_x = process.points.L.numpy(), process.scaled.x1.numpy()
    noise = (process.residuals.noise / process.scaled.log_scale.exp()).numpy()
    sizes = np.unique(fitted_L)
    nearest = sizes[np.abs(np.log(L.numpy()[:, None] / sizes)).argmin(1)]
    errors = np.empty(len(L))
    for size in np.unique(nearest):
        rows = np.flatnonzero(fitted_L == size)
        rows, wanted = rows[np.argsort(fitted_x[rows])], nearest == size
        errors[wanted] = np.interp(scaled.x1.numpy()[wanted], fitted_x[rows], noise[rows])
    return torch.from_numpy(errors) * scaled.log_scale.exp()


def _slopes(
    curves: Curves, observable: str | None, parameter: str, L: Tensor, T: Tensor
) -> tuple[Tensor, Tensor]:
    """How the predictions, and the parameter, move along each axis of the posterior."""
    posterior = curves.posterior
    # The members of a pool give their raw numbers different meanings, so the leading one counts.
    fixed = [curves.samples[name] == value for name, value in posterior.space.fixed.items()]
    raw = posterior.to_raw(curves.samples)
    raw = raw[torch.stack(fixed).all(0)] if fixed and posterior.specification.pooled else raw
    variances, axes = torch.linalg.eigh(torch.atleast_2d(raw.mT.cov()))
    centre = posterior.to_raw(curves.at_mode)
    rows = []
    for step in _STEP * (axes * variances.clamp_min(0).sqrt()).mT:
        ends = []
        for point in (centre + step, centre - step):
            values = posterior.to_values(point)
            mean = Conditioned(
                posterior, observable_index(posterior.data, observable), values
            ).observable(L, T)[0]
            ends.append(torch.cat([mean, values[parameter][None]]))
        rows.append((ends[0] - ends[1]) / (2 * _STEP))
    slopes = torch.stack(rows)
    return slopes[:, :-1], slopes[:, -1]
