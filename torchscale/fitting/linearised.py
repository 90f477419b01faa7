"""This module carries the errors of the raw parameters over to the quantities that are reported.

It uses the delta method: a quantity is taken to be linear near a mode, and its slope along each
axis of Laplace's approximation is measured by a finite difference.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.inference.laplace import Modes
from torchscale.model.evaluation.base_posterior import Cases
from torchscale.model.evaluation.critical_value import predict_critical_values
from torchscale.model.posterior import LogPosterior

_STEP = 1e-2  # the step of the finite differences, in standard deviations


class Linearised(NamedTuple):
    """A Linearised describes one quantity near the modes of M members.

    Attributes:
        values: Its value at each mode, shape (M,).
        slopes: Its change for one standard deviation along each axis of the mode, shape (M, P).
        spread: Its variance at fixed parameters, shape (M,).
    """

    values: Tensor
    slopes: Tensor
    spread: Tensor

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Return each member's value and variance, both of shape (M,)."""
        return self.values, self.slopes.square().sum(-1) + self.spread


def apply_delta_method(
    posterior: LogPosterior, cases: Cases, points: Tensor, factors: Tensor
) -> dict[str, tuple[Tensor, Tensor]]:
    """Compute the value and the variance of every parameter and derived quantity.

    Args:
        posterior: The model.
        cases: M variations of it.
        points: The raw parameters at the mode of each case, shape (M, P).
        factors: Factors of their covariances, shape (M, P, P).

    Returns:
        For each name, the values and the variances, both of shape (M,).
    """
    steps = _STEP * factors.mT.movedim(-2, 0)
    places = torch.cat([points[None], points + steps, points - steps])
    moments = {}
    for name, values in posterior.quantities(places, cases.variation).items():
        ahead, behind = values[1:].unflatten(0, (2, len(steps)))
        moments[name] = values[0], ((ahead - behind) / (2 * _STEP)).square().sum(0)
    return moments


def linearise_critical_values(
    posterior: LogPosterior, cases: Cases, modes: Modes
) -> dict[str, Linearised]:
    """Linearise each critical value that is not imposed, at the mode of each case.

    Every step needs the likelihood's gradients, so this costs as much as a Hessian.
    """
    sparsity = posterior.sparsity
    steps = _STEP * modes.factors.mT
    if sparsity is not None:
        steps = sparsity.merge(steps)
    places = torch.cat([modes.points[None], modes.points + steps.movedim(-2, 0)])
    values, _ = posterior.space(places, cases.variation)
    linearised = {}
    for name, moments in predict_critical_values(posterior, values.flatten(0, 1)).items():
        means = moments.mean.view(places.shape[:2])
        variances = moments.spread.view(places.shape[:2])
        slopes = (means[1:] - means[0]).mT / _STEP
        if sparsity is not None:
            slopes = sparsity.unmerge_slopes(slopes, _mark_moving_axes(posterior, name))
        linearised[name] = Linearised(means[0], slopes, variances[0])
    return linearised


def _mark_moving_axes(posterior: LogPosterior, critical_name: str) -> Tensor:
    """Mark the aligned axes that move one critical value: all but those of the other systems."""
    assert posterior.sparsity is not None
    system = next(p.labels.system for p in posterior.parts if p.critical_name == critical_name)
    in_system: set[str] = set()
    for part in posterior.parts:
        if part.labels.system == system:
            in_system.update(part.names.values())
    is_in_system = [name in in_system for name in posterior.names]
    axes = torch.tensor(is_in_system, device=posterior.data.device)
    return axes.index_fill(0, posterior.sparsity.shared, True)
