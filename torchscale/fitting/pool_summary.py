"""This module estimates every quantity of a pool, from its draws or from its maxima alone."""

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
    compute_added_variance,
    compute_mixture_moments,
    estimate_from_draws,
    find_mixture_interval,
)
from torchscale.inference.diagnostics import effective_sample_size, r_hat
from torchscale.inference.laplace import draw_normal
from torchscale.inference.sampling import Chains
from torchscale.model.evaluation.critical_value import predict_critical_values
from torchscale.plain_data import keep_if_finite

_LAPLACE_DRAWS = 1000  # a fit without sampling gets so many draws from Laplace's approximation


class Summary(NamedTuple):
    """A Summary holds each quantity's estimate and draws, and the weight that each member got."""

    estimates: dict[str, Estimate]
    samples: dict[str, Tensor]
    weights: list[float]


def summarise_draws(pool: Pool, chains: Chains, seed: int) -> Summary:
    """Estimate every quantity from the sampler's draws.

    A critical value is uncertain even at fixed parameters, so each draw adds noise from ``seed``.
    """
    variation = pool.cases.select(chains.members).variation
    quantities = pool.posterior.quantities(chains.points, variation)
    at_map = {name: value for name, (value, _) in pool.best.estimates.items()}
    # The best member's maximum goes first, in the same batch as the draws.
    best_values, _ = pool.posterior.space(pool.best.modes.points, pool.best.cases.variation)
    drawn_values, _ = pool.posterior.space(chains.points, variation)
    values = torch.cat([best_values, drawn_values.flatten(0, -2)])
    generator = torch.Generator("cpu").manual_seed(seed)
    for name, (means, spread) in predict_critical_values(pool.posterior, values).items():
        draws = means[1:] + spread[1:].sqrt() * draw_normal(generator, means, len(means) - 1)
        quantities[name] = draws.view(chains.members.shape)
        at_map[name] = float(means[0])

    members = chains.members.flatten().cpu()
    counts = members.bincount(minlength=len(pool.members))
    estimates = _make_held_estimates(pool)
    for name in quantities.keys() - estimates.keys():
        draws = quantities[name].cpu()
        estimate = estimate_from_draws(draws.flatten().numpy(), members.numpy(), at_map[name])
        estimates[name] = replace(
            estimate,
            systematic=estimate.systematic if len(counts) > 1 else None,
            ess=keep_if_finite(effective_sample_size(draws)),
            r_hat=keep_if_finite(r_hat(draws)),
        )
    samples = {name: draws.flatten().cpu() for name, draws in quantities.items()}
    weights = (counts.double() / len(members)).tolist()
    return Summary({name: estimates[name] for name in quantities}, samples, weights)


def summarise_maxima(pool: Pool, seed: int) -> Summary:
    """Estimate every quantity from the Gaussian approximation at each member's maximum.

    The samples are drawn from that approximation with ``seed``. The estimates do not use them.
    """
    modes = pool.modes
    generator = torch.Generator("cpu").manual_seed(seed)
    # Evenly spaced quantiles give each member a share of the draws that equals its weight.
    quantiles = modes.heights.new_tensor((np.arange(_LAPLACE_DRAWS) + 0.5) / _LAPLACE_DRAWS)
    members = (quantiles[:, None] > pool.weights.cumsum(0)[:-1]).sum(-1)
    white = draw_normal(generator, quantiles, _LAPLACE_DRAWS, modes.points.shape[-1])
    points = torch.empty_like(white)
    for member in members.unique().tolist():
        rows = members == member
        points[rows] = modes.points[member] + white[rows] @ modes.factors[member].mT
    quantities = pool.posterior.quantities(points, pool.cases.select(members).variation)
    for name, (values, slopes, spread) in pool.critical_values.items():
        noise = spread[members].sqrt() * draw_normal(generator, quantiles, _LAPLACE_DRAWS)
        quantities[name] = values[members] + (slopes[members] * white).sum(-1) + noise
    samples = {name: draws.cpu() for name, draws in quantities.items()}
    return Summary(estimate_by_laplace(pool, list(quantities)), samples, pool.weights.tolist())


def estimate_by_laplace(pool: Pool, names: Sequence[str]) -> dict[str, Estimate]:
    """Estimate some quantities from the Gaussian approximation at each member's maximum."""
    held, positive = _make_held_estimates(pool), _find_positive_names(pool)
    # Flat priors often leave a direction with no maximum, which does not spoil the others.
    has_errors = pool.converged or pool.posterior.space.flat
    estimates = {}
    for name in names:
        if name in held:
            estimates[name] = held[name]
            continue
        moments = _find_moments(pool, name)
        mean, within, between = map(float, compute_mixture_moments(pool.weights, *moments))
        values, _ = moments
        at_map = float(values[pool.ranking[0]])
        if has_errors and math.isfinite(within):
            systematic = math.sqrt(between) if len(pool.members) > 1 else None
            interval = find_mixture_interval(pool.weights, *moments, name in positive)
            estimates[name] = Estimate(mean, math.sqrt(within), systematic, at_map, interval)
        else:
            estimates[name] = Estimate(mean, None, None, at_map)
    return estimates


def _find_moments(pool: Pool, name: str) -> tuple[Tensor, Tensor]:
    """Return each member's value and variance of a parameter, derived or critical value."""
    return pool.laplace[name] if name in pool.laplace else pool.critical_values[name].moments


def add_distance_from_reference(
    estimates: Mapping[str, Estimate], pool: Pool, reference: Pool
) -> dict[str, Estimate]:
    """Widen the errors of a model of given orders, so that they reach the default pool's answer."""
    widened = dict(estimates)
    positive = _find_positive_names(pool)
    shared = [name for name in pool.physical_names if name in reference.laplace]
    critical_values = [name for name in estimates if name not in pool.laplace]
    for name in shared + critical_values:
        estimate = estimates[name]
        if estimate.total is not None:
            mean, total = reference.mix(*_find_moments(reference, name))
            numbers = [estimate.value - mean, estimate.total**2, total**2]
            tensors = torch.tensor(numbers, dtype=torch.float64, device="cpu")
            systematic = math.sqrt(compute_added_variance(*tensors))
            widened[name] = add_systematic(estimate, systematic, name in positive)
    return widened


def _find_positive_names(pool: Pool) -> set[str]:
    """Name nu and the parameters that are learned on a log scale. Under flat priors none is."""
    space = pool.posterior.space
    if space.flat:
        return set()
    of_nu = (name for part in pool.posterior.parts for name in part.spell("nu"))
    return {*of_nu, *(p.name for p in space.free if p.positive)}


def _make_held_estimates(pool: Pool) -> dict[str, Estimate]:
    """Make the estimates of the held parameters, and of what follows from them alone."""
    held = [name for name, (_, variance) in pool.best.laplace.items() if not variance.any()]
    values = {name: pool.best.estimates[name][0] for name in held}
    return {name: Estimate.held(value) for name, value in values.items()}
