"""The estimate of every quantity from a pool: from its draws, or from its maxima alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.fitting.estimates import Estimate
from torchscale.fitting.pool import Pool
from torchscale.fitting.uncertainty import (
    add_systematic,
    estimate_from_draws,
    mixture_interval,
    mixture_moments,
    variance_beyond,
)
from torchscale.inference.diagnostics import effective_sample_size, r_hat
from torchscale.inference.laplace import normal
from torchscale.inference.sampling import Chains
from torchscale.model.evaluation.critical_value import predict_critical_values
from torchscale.plain_data import finite

_LAPLACE_DRAWS = 1000


class Summary(NamedTuple):
    """Every quantity's estimate and samples, and the weight that each member got."""

    estimates: dict[str, Estimate]
    samples: dict[str, Tensor]
    weights: list[float]


def summarise_draws(pool: Pool, chains: Chains, seed: int) -> Summary:
    """Estimate every quantity from the sampler's draws."""
    variation = pool.cases.at(chains.members).variation
    found = pool.posterior.quantities(chains.points, variation)
    at_map = {name: value for name, (value, _) in pool.best.estimates.items()}
    # The best member's maximum goes first, in the same batch as the draws.
    best = pool.posterior.space(pool.best.modes.points, pool.best.cases.variation)[0]
    values = torch.cat([best, pool.posterior.space(chains.points, variation)[0].flatten(0, -2)])
    generator = torch.Generator("cpu").manual_seed(seed)
    for name, (means, spread) in predict_critical_values(pool.posterior, values).items():
        draws = means[1:] + spread[1:].sqrt() * normal(generator, means, len(means) - 1)
        found[name], at_map[name] = draws.view(chains.members.shape), float(means[0])

    members = chains.members.flatten().cpu()
    counts = members.bincount(minlength=len(pool.members))
    estimates = _held_estimates(pool)
    for name in found.keys() - estimates.keys():
        draws = found[name].cpu()
        estimate = estimate_from_draws(draws.flatten().numpy(), members.numpy(), at_map[name])
        estimates[name] = replace(
            estimate,
            systematic=estimate.systematic if len(counts) > 1 else None,
            ess=finite(effective_sample_size(draws)),
            r_hat=finite(r_hat(draws)),
        )
    samples = {name: draws.flatten().cpu() for name, draws in found.items()}
    weights = (counts.double() / len(members)).tolist()
    return Summary({name: estimates[name] for name in found}, samples, weights)


def summarise_maxima(pool: Pool, seed: int) -> Summary:
    """Estimate every quantity from the Gaussian approximation at each member's maximum."""
    modes, generator = pool.modes, torch.Generator("cpu").manual_seed(seed)
    places = modes.heights.new_tensor((np.arange(_LAPLACE_DRAWS) + 0.5) / _LAPLACE_DRAWS)
    members = (places[:, None] > pool.weights.cumsum(0)[:-1]).sum(-1)
    white = normal(generator, places, _LAPLACE_DRAWS, modes.points.shape[-1])
    points = torch.empty_like(white)
    for at in members.unique().tolist():
        points[members == at] = modes.points[at] + white[members == at] @ modes.factors[at].mT
    found = pool.posterior.quantities(points, pool.cases.at(members).variation)
    for name, (values, slopes, spread) in pool.critical_values.items():
        own = spread[members].sqrt() * normal(generator, places, _LAPLACE_DRAWS)
        found[name] = values[members] + (slopes[members] * white).sum(-1) + own
    samples = {name: draws.cpu() for name, draws in found.items()}
    return Summary(estimate_by_laplace(pool, list(found)), samples, pool.weights.tolist())


def estimate_by_laplace(pool: Pool, names: Sequence[str]) -> dict[str, Estimate]:
    """Estimate some quantities from the Gaussian approximation at each member's maximum."""
    held, positive = _held_estimates(pool), _positive_names(pool)
    # Flat priors often leave a direction with no maximum, which does not spoil the others.
    has_errors = pool.converged or pool.posterior.space.flat
    estimates = {}
    for name in names:
        if name in held:
            estimates[name] = held[name]
            continue
        moments = _find_moments(pool, name)
        mean, within, between = map(float, mixture_moments(pool.weights, *moments))
        at_map = float(moments[0][pool.ranking[0]])
        if has_errors and math.isfinite(within):
            systematic = math.sqrt(between) if len(pool.members) > 1 else None
            interval = mixture_interval(pool.weights, *moments, name in positive)
            estimates[name] = Estimate(mean, math.sqrt(within), systematic, at_map, interval)
        else:
            estimates[name] = Estimate(mean, None, None, at_map)
    return estimates


def _find_moments(pool: Pool, name: str) -> tuple[Tensor, Tensor]:
    return pool.laplace[name] if name in pool.laplace else pool.critical_values[name].moments


def add_distance_from_reference(
    estimates: Mapping[str, Estimate], pool: Pool, reference: Pool
) -> dict[str, Estimate]:
    """Widen the errors of a model of given orders, so that they reach the default pool's answer."""
    found, positive = dict(estimates), _positive_names(pool)
    shared = [name for name in pool.physical_names if name in reference.laplace]
    for name in (*shared, *(name for name in estimates if name not in pool.laplace)):
        estimate = estimates[name]
        if estimate.total is not None:
            mean, total = reference.mix(*_find_moments(reference, name))
            numbers = [estimate.value - mean, estimate.total**2, total**2]
            systematic = math.sqrt(
                variance_beyond(*torch.tensor(numbers, dtype=torch.float64, device="cpu"))
            )
            found[name] = add_systematic(estimate, systematic, name in positive)
    return found


def _positive_names(pool: Pool) -> set[str]:
    """Name what is learned on a logarithmic scale. Under flat priors nothing is."""
    space = pool.posterior.space
    if space.flat:
        return set()
    of_nu = (name for part in pool.posterior.parts for name in part.spell("nu"))
    return {*of_nu, *(p.name for p in space.free if p.positive)}


def _held_estimates(pool: Pool) -> dict[str, Estimate]:
    """Give the estimates of the held parameters, and of what follows from them alone."""
    held = [n for n, (_, variance) in pool.best.laplace.items() if not variance.any()]
    values = {name: pool.best.estimates[name][0] for name in held}
    return {name: Estimate.held(value) for name, value in values.items()}
