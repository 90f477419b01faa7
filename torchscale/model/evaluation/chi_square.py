"""This module computes chi-square against the quoted errors, and its degrees of freedom.

Both the Gaussian process and the parameters use up some of those, and neither a whole number.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchscale.data.table_file import SMALLEST_EIGENVALUE
from torchscale.model.definition.space import Variation
from torchscale.model.definition.terms import is_of_the_covariance
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.conditioned import Conditioned

# `measure` raises the eigenvalues of a correlation matrix to a floor. One below this lies on it.
_AT_THE_FLOOR = 1.05 * SMALLEST_EIGENVALUE
_STEP = 1e-2  # the step of the finite differences, in standard deviations


def compute_chi_square(
    posterior: Posterior, processes: Sequence[Conditioned]
) -> tuple[float, float]:
    """Compute chi-square, and its degrees of freedom as if the parameters had been known.

    Reweighted rows are almost linear combinations of one another. Such combinations have no noise
    to test, and count in neither number.

    Args:
        posterior: The model and the fitted rows.
        processes: The conditioned process of each of its parts.
    """
    data, chi2, dof = posterior.data, 0.0, 0.0
    for group in posterior.groups:
        linked = [processes[fitted.number] for fitted in group.observables]
        misfits = torch.cat([process.residuals.misfit for process in linked]) / data.dA[group.rows]
        freedom = linked[0].compute_freedom()  # this covers the whole group
        if data.blocks is None:
            chi2 += float(misfits.square().sum())
            dof += sum(float(block.diagonal(0, -2, -1).sum()) for block in freedom)
            continue
        for (rows, covariance), response in zip(group.blocks, freedom, strict=True):
            sd = covariance.diagonal(0, -2, -1).sqrt()
            variances, modes = torch.linalg.eigh(covariance / (sd[:, :, None] * sd[:, None, :]))
            counted = variances > _AT_THE_FLOOR
            squares = (modes.mT @ misfits[rows].unsqueeze(-1)).squeeze(-1).square()
            response = modes.mT @ (response * sd[:, None, :] / sd[:, :, None]) @ modes
            chi2 += float((squares / variances)[counted].sum())
            dof += float(response.diagonal(0, -2, -1)[counted].sum())
    return chi2, dof


def count_effective_parameters(
    posterior: Posterior, point: Tensor, factor: Tensor, variation: Variation
) -> float:
    """Count the parameters that move the curves, each by how far the data narrow its prior.

    Args:
        posterior: The model.
        point: The raw parameters at a maximum, shape (P,).
        factor: A factor of their covariance there, shape (P, P).
        variation: The priors of the member.
    """
    declared = posterior.declared
    moving = [not is_of_the_covariance(declared[name].name) for name in posterior.names]
    if posterior.space.flat or not any(moving):
        return float(sum(moving))
    with torch.enable_grad():
        places = torch.cat([point[None], point + _STEP * factor.mT]).detach().requires_grad_()
        _, log_prior = posterior.space(places, variation)
        (slopes,) = torch.autograd.grad(log_prior.sum(), places)
    # This is the diagonal of the prior's precision times the posterior's covariance. It is 1 for
    # a parameter of which the data say nothing, and 0 for one that they determine.
    left_to_prior = ((slopes[0] - slopes[1:]) / _STEP * factor.mT).sum(0).tolist()
    count = sum(1 - share for share, moves in zip(left_to_prior, moving, strict=True) if moves)
    return min(max(count, 0.0), float(sum(moving)))
