"""Each quantity's estimate: sd within the members, and the systematic error between them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.fitting.pool import Pool, mixed
from torchscale.fitting.uncertainty import Z95, Estimate, finite
from torchscale.inference.diagnostics import effective_sample_size, r_hat
from torchscale.inference.laplace import normal
from torchscale.inference.sampling import Chains

_LAPLACE_DRAWS = 1000


class Errors(NamedTuple):
    """Every quantity's estimate and samples, and the weight that each member got."""

    estimates: dict[str, Estimate]
    samples: dict[str, Tensor]
    weights: list[float]


def from_draws(pool: Pool, chains: Chains) -> Errors:
    """From the sampler's draws."""
    found = pool.posterior.quantities(chains.points, pool.cases.at(chains.members).variation)
    members = chains.members.flatten().cpu()
    counts = members.bincount(minlength=len(pool.members))
    estimates = _fixed(pool)
    for name in found.keys() - estimates.keys():
        draws = found[name].cpu()
        flat = draws.flatten()
        means = (members.bincount(flat, len(counts)) / counts)[members]
        low, high = flat.quantile(flat.new_tensor([0.025, 0.975])).tolist()
        estimates[name] = Estimate(
            float(flat.mean()),
            finite(float((flat - means).std())),
            finite(float(means.std(correction=0))) if len(counts) > 1 else None,
            pool.lead.estimates[name][0],
            (low, high),
            finite(effective_sample_size(draws)),
            finite(r_hat(draws)),
        )
    samples = {name: draws.flatten().cpu() for name, draws in found.items()}
    weights = (counts.double() / len(members)).tolist()
    return Errors({name: estimates[name] for name in found}, samples, weights)


def from_modes(pool: Pool, seed: int) -> Errors:
    """From the Gaussian approximation at each member's mode. Without a maximum there is none."""
    estimates, positive = _fixed(pool), _positive(pool)
    has_errors = pool.converged or pool.posterior.specification.paper
    for name in pool.laplace.keys() - estimates.keys():
        mean, within, between = map(float, mixed(pool.weights, *pool.laplace[name]))
        known = has_errors and math.isfinite(within)
        estimates[name] = Estimate(
            mean,
            math.sqrt(within) if known else None,
            math.sqrt(between) if known and len(pool.members) > 1 else None,
            pool.lead.estimates[name][0],
            _interval(pool.weights, *pool.laplace[name], name in positive) if known else None,
        )
    modes, generator = pool.modes, torch.Generator("cpu").manual_seed(seed)
    places = modes.heights.new_tensor((np.arange(_LAPLACE_DRAWS) + 0.5) / _LAPLACE_DRAWS)
    members = (places[:, None] > pool.weights.cumsum(0)[:-1]).sum(-1)
    white = normal(generator, places, _LAPLACE_DRAWS, modes.points.shape[-1])
    points = torch.empty_like(white)
    for at in members.unique().tolist():
        points[members == at] = modes.points[at] + white[members == at] @ modes.factors[at].mT
    found = pool.posterior.quantities(points, pool.cases.at(members).variation)
    samples = {name: draws.cpu() for name, draws in found.items()}
    return Errors({name: estimates[name] for name in found}, samples, pool.weights.tolist())


def against(estimates: Mapping[str, Estimate], pool: Pool, reference: Pool) -> dict[str, Estimate]:
    """Estimates at given orders, with total errors that reach the default pool's answer."""
    found, positive = dict(estimates), _positive(pool)
    for name in pool.physical_names:
        estimate = estimates[name]
        if estimate.total is not None and name in reference.estimates:
            mean, total = reference.estimates[name]
            excess = max(total**2 - estimate.total**2, 0.0)
            systematic = math.sqrt((estimate.value - mean) ** 2 + excess)
            found[name] = _widened(estimate, systematic, name in positive)
    return found


def _widened(estimate: Estimate, systematic: float, positive: bool) -> Estimate:
    """With a further systematic error, which the interval takes in quadrature."""
    whole = finite(math.hypot(estimate.systematic or 0.0, systematic))
    if estimate.interval is None or whole is None:
        return replace(estimate, systematic=whole)
    value, (low, high), reach = estimate.value, estimate.interval, Z95 * systematic
    lowest = value - math.hypot(value - low, reach)
    if positive and lowest <= 0 < value:  # then in its logarithm
        lowest = value * math.exp(-math.hypot(value - low, reach) / value)
    interval = lowest, value + math.hypot(high - value, reach)
    return replace(estimate, systematic=whole, interval=interval)


def _positive(pool: Pool) -> set[str]:
    """What is learned on a logarithmic scale, which the paper's recipe has not."""
    space = pool.posterior.space
    return set() if space.flat else {"nu", *(p.name for p in space.free if p.positive)}


def _fixed(pool: Pool) -> dict[str, Estimate]:
    """The held parameters, and what follows from them alone."""
    held = [n for n, (_, variance) in pool.lead.laplace.items() if not variance.any()]
    values = {name: pool.lead.estimates[name][0] for name in held}
    return {name: Estimate.held(value) for name, value in values.items()}


def _interval(
    weights: Tensor, values: Tensor, variances: Tensor, positive: bool
) -> tuple[float, float]:
    """The central 95% of a mixture of normal distributions, or of log-normal ones."""
    weights, centres, sds = (c[weights > 0].cpu() for c in (weights, values, variances.sqrt()))
    if positive:
        centres, sds = centres.log(), sds / centres
    shares = weights.new_tensor([0.025, 0.975])
    low, high = (centres - 3 * sds).min().expand(2), (centres + 3 * sds).max().expand(2)
    for _ in range(40):
        middle = (low + high) / 2
        above = torch.special.ndtr((middle[:, None] - centres) / sds) @ weights > shares
        low, high = low.where(above, middle), middle.where(above, high)
    lowest, highest = (low.exp() if positive else low).tolist()
    return lowest, highest
