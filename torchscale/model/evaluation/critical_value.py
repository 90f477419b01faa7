"""F at tc in the infinite system, given the data and the values of the parameters."""

import torch
from torch import Tensor

from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.conditioned import Conditioned, Moments
from torchscale.model.likelihoods import gradients
from torchscale.model.likelihoods.problem import add_point_at_origin, columns

_PROBE_VARIANCE = 1.0  # so large that one observable's probe tells nothing about another's


@torch.no_grad()
def predict_critical_values(posterior: Posterior, values: Tensor) -> dict[str, Moments]:
    """Give the mean and the variance, each (B,), of every critical value that is not imposed.

    Args:
        posterior: The model and the rows.
        values: All parameters in the order of ``posterior.space.names``, shape (B, all).
    """
    names = {
        number: part.critical_name
        for number, part in enumerate(posterior.parts)
        if part.critical_name is not None and not part.is_pinned
    }
    if not names:
        return {}
    predict = _predict_with_probes if posterior.is_fast else _predict_one_case
    passes = [predict(posterior, part, list(names)) for part in values.split(posterior.per_pass)]
    return {
        name: Moments(*map(torch.cat, zip(*(found[number] for found in passes), strict=True)))
        for number, name in names.items()
    }


def _predict_one_case(
    posterior: Posterior, values: Tensor, numbers: list[int]
) -> dict[int, Moments]:
    named = dict(zip(posterior.space.names, values[0], strict=True))
    return {n: Conditioned(posterior, n, named).term(0, values.new_zeros(1)) for n in numbers}


def _predict_with_probes(
    posterior: Posterior, values: Tensor, numbers: list[int]
) -> dict[int, Moments]:
    """Add a vague point at the origin, whose leave-one-out prediction is what is wanted.

    The gradients of the likelihood hold that prediction, and work on a whole batch.
    """
    named, found = dict(zip(posterior.space.names, columns(values), strict=True)), {}
    for group in posterior.groups:
        system = group.pin(group.standardise(posterior.model, named)[0], named)[0]
        probed = {at: own for at, own in enumerate(group.observables) if own.number in numbers}
        for at in probed:
            system = add_point_at_origin(system, at, 0.0, _PROBE_VARIANCE)
        slopes = gradients(system).problems
        for at, own in probed.items():
            d_y, d_variance = slopes[at].y[:, -1:], slopes[at].variance[:, -1:]
            spread = 1 / (d_y.square() - 2 * d_variance)
            level, unit = own.part.level, own.part.law.units(own.part.own_values(named))[1]
            mean = (level.a_mid + level.a_half * d_y * spread) / unit
            variance = (spread - _PROBE_VARIANCE).clamp_min(0) * (level.a_half / unit) ** 2
            found[own.number] = Moments(mean[:, 0], variance[:, 0])
    return found
