"""This module predicts the critical value, which is F at tc in the infinite system.

The prediction is conditioned on the data, at each of a batch of values of the parameters.
"""

import torch
from torch import Tensor

from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.conditioned import Conditioned, Moments
from torchscale.model.likelihoods import compute_gradients
from torchscale.model.likelihoods.problem import add_point_at_origin, split_columns

_PROBE_VARIANCE = 1.0  # so large that one observable's probe tells nothing about another's


@torch.no_grad()
def predict_critical_values(posterior: Posterior, values: Tensor) -> dict[str, Moments]:
    """Predict every critical value that the user has not imposed.

    Args:
        posterior: The model and the rows.
        values: B sets of all parameters, in the order of ``posterior.space.names``. The shape is
            (B, len(names)).

    Returns:
        The mean and the variance of each critical value, both of shape (B,), by its full name.
    """
    names = {
        number: part.critical_name
        for number, part in enumerate(posterior.parts)
        if part.critical_name is not None and not part.is_pinned
    }
    if not names:
        return {}
    predict = _predict_with_probes if posterior.is_fast else _predict_one_case
    passes = [predict(posterior, batch, list(names)) for batch in values.split(posterior.per_pass)]
    predictions = {}
    for number, name in names.items():
        means, variances = zip(*(moments[number] for moments in passes), strict=True)
        predictions[name] = Moments(torch.cat(means), torch.cat(variances))
    return predictions


def _predict_one_case(
    posterior: Posterior, values: Tensor, numbers: list[int]
) -> dict[int, Moments]:
    """Predict the critical values of some parts of a user's model, whose batch has one entry."""
    named = dict(zip(posterior.space.names, values[0], strict=True))
    origin = values.new_zeros(1)
    return {
        number: Conditioned(posterior, number, named).predict_term(0, origin) for number in numbers
    }


def _predict_with_probes(
    posterior: Posterior, values: Tensor, numbers: list[int]
) -> dict[int, Moments]:
    """Predict the critical values of some parts of a built-in model, for a whole batch at once.

    Each process gets a probe, which is a point at the origin with y = 0 and a large variance. The
    probe's leave-one-out prediction is the critical value. It follows from the gradients of the
    likelihood, which unlike the predictions can be computed for a batch.
    """
    named = dict(zip(posterior.space.names, split_columns(values), strict=True))
    predictions = {}
    for group in posterior.groups:
        system, _ = group.standardise(posterior.model, named)
        system, _ = group.pin(system, named)
        probed = {
            index: fitted
            for index, fitted in enumerate(group.observables)
            if fitted.number in numbers
        }
        for index in probed:
            system = add_point_at_origin(system, index, 0.0, _PROBE_VARIANCE)
        gradients = compute_gradients(system).problems
        for index, fitted in probed.items():
            d_y, d_variance = gradients[index].y[:, -1:], gradients[index].variance[:, -1:]
            # This is the leave-one-out variance, which includes the probe's own.
            spread = 1 / (d_y.square() - 2 * d_variance)
            level = fitted.part.level
            _, unit = fitted.part.law.units(fitted.part.select_values(named))
            mean = (level.a_mid + level.a_half * d_y * spread) / unit
            variance = (spread - _PROBE_VARIANCE).clamp_min(0) * (level.a_half / unit) ** 2
            predictions[fitted.number] = Moments(mean[:, 0], variance[:, 0])
    return predictions
