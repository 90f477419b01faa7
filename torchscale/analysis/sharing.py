"""Whether several systems are of one class: their exponents alone, and the tension among those."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import torch

from torchscale.fitting.estimates import Estimate
from torchscale.fitting.pool import Pool
from torchscale.fitting.pool_summary import estimate_by_laplace
from torchscale.model.posterior import LogPosterior

Alone = Mapping[str, Mapping[str, Estimate]]


def estimate_alone(pools: Mapping[str, Pool]) -> dict[str, dict[str, Estimate]]:
    """Estimate each system's critical point and exponents from its own rows."""
    found = {}
    for label, pool in pools.items():
        names = [*pool.posterior.key_names, *pool.posterior.names_of("c3")]
        found[label] = estimate_by_laplace(pool, names + ["nu"] if "c1" in names else names)
    return found


def measure_tensions(
    posterior: LogPosterior, pools: Mapping[str, Pool], alone: Alone
) -> dict[str, float]:
    """Give the tension of each exponent that two systems or more determine alone."""
    law = posterior.parts[0].law
    estimates: dict[str, dict[str, Estimate]] = defaultdict(dict)
    own_parts = [part for pool in pools.values() for part in pool.posterior.parts]
    for joint, part in zip(posterior.parts, own_parts, strict=True):
        system = joint.labels.system
        for bare in (name for name in law.key_parameters if name in law.universal):
            estimate = alone[system].get(part.names.get(bare, ""))
            if estimate is not None and estimate.total:
                name = joint.names[bare]
                if bare in posterior.specification.separate:
                    name = name.removesuffix(f"_{system}")
                estimates[name][system] = estimate
    return {name: measure_tension(own.values()) for name, own in estimates.items() if len(own) > 1}


def measure_tension(estimates: Iterable[Estimate]) -> float:
    """Measure how far some estimates are from one value, in standard deviations.

    For two, that is their difference over its total error. For more, it is the distance in a
    normal distribution that is as unlikely as their chi-square about their weighted mean.
    """
    values, errors = torch.tensor(
        [[each.value, each.total] for each in estimates], dtype=torch.float64, device="cpu"
    ).unbind(-1)
    weights = errors**-2
    chi2 = weights @ (values - weights @ values / weights.sum()).square()
    chance = torch.special.gammaincc(chi2.new_tensor((len(values) - 1) / 2), chi2 / 2)
    tension = -float(torch.special.ndtri(chance / 2))
    return abs(tension) if math.isfinite(tension) else math.sqrt(chi2)
