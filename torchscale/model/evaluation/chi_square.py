"""Chi-square against the quoted errors, and the degrees of freedom that the curves leave."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchscale.data.table_file import SMALLEST_EIGENVALUE
from torchscale.model.definition.space import Variation
from torchscale.model.definition.terms import is_of_the_covariance
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.conditioned import Conditioned

_AT_THE_FLOOR = 1.05 * SMALLEST_EIGENVALUE
_STEP = 1e-2  # standard deviations


def compute_chi_square(
    posterior: Posterior, processes: Sequence[Conditioned]
) -> tuple[float, float]:
    """Give chi-square, and its degrees of freedom as if the parameters had been known.

    Reweighted rows are almost linear combinations of one another. Such combinations have no
    noise to test, and count in neither number.
    """
    data, chi2, dof = posterior.data, 0.0, 0.0
    for group in posterior.groups:
        own = [processes[each.number] for each in group.observables]
        misfits = torch.cat([process.residuals.misfit for process in own]) / data.dA[group.rows]
        freedom = own[0].freedom()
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
        (slopes,) = torch.autograd.grad(posterior.space(places, variation)[1].sum(), places)
    # The diagonal of the prior's precision times the posterior's covariance.
    left_to_prior = ((slopes[0] - slopes[1:]) / _STEP * factor.mT).sum(0).tolist()
    count = sum(1 - share for share, moves in zip(left_to_prior, moving, strict=True) if moves)
    return min(max(count, 0.0), float(sum(moving)))
