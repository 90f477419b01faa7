"""This module measures whether several systems are of one universality class.

It estimates the exponents of each system alone, and the "tension" among those estimates, which is
their disagreement in standard deviations.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import torch

from torchscale.fitting.estimates import Estimate
from torchscale.fitting.pool import Pool
from torchscale.fitting.pool_summary import estimate_by_laplace
from torchscale.model.posterior import LogPosterior

Alone = Mapping[str, Mapping[str, Estimate]]  # It has each system's estimates, by its label.


def estimate_alone(pools: Mapping[str, Pool]) -> dict[str, dict[str, Estimate]]:
    """Estimate each system's critical point and exponents from its own rows."""
    alone = {}
    for label, pool in pools.items():
        names = [*pool.posterior.key_names, *pool.posterior.names_of("c3")]
        if "c1" in names:
            names.append("nu")
        alone[label] = estimate_by_laplace(pool, names)
    return alone


def measure_tensions(
    posterior: LogPosterior, pools: Mapping[str, Pool], alone: Alone
) -> dict[str, float]:
    """Return the tension of each exponent that two systems or more determine alone.

    ``posterior`` is that of the joint fit. ``pools`` and ``alone`` have the pool and the estimates
    of each system alone. An exponent is listed even if the joint fit does not share it.
    """
    law = posterior.parts[0].law
    exponents = [name for name in law.key_parameters if name in law.universal]
    parts_alone = [part for pool in pools.values() for part in pool.posterior.parts]
    estimates: dict[str, dict[str, Estimate]] = defaultdict(dict)
    for joint_part, part_alone in zip(posterior.parts, parts_alone, strict=True):
        system = joint_part.labels.system
        for bare_name in exponents:
            estimate = alone[system].get(part_alone.names.get(bare_name, ""))
            if estimate is None or not estimate.total:
                continue
            name = joint_part.names[bare_name]
            if bare_name in posterior.specification.separate:
                name = name.removesuffix(f"_{system}")
            estimates[name][system] = estimate
    return {
        name: measure_tension(by_system.values())
        for name, by_system in estimates.items()
        if len(by_system) > 1
    }


def measure_tension(estimates: Iterable[Estimate]) -> float:
    """Measure how far some estimates are from one value, in standard deviations.

    For two, that is their difference over its total error. For more, it is the distance in a
    normal distribution that is as unlikely as their chi-square about their weighted mean.
    """
    pairs = [[estimate.value, estimate.total] for estimate in estimates]
    values, errors = torch.tensor(pairs, dtype=torch.float64, device="cpu").unbind(-1)
    weights = errors**-2
    mean = weights @ values / weights.sum()
    chi2 = weights @ (values - mean).square()
    chance = torch.special.gammaincc(chi2.new_tensor((len(values) - 1) / 2), chi2 / 2)
    tension = -float(torch.special.ndtri(chance / 2))
    # The chance underflows for a huge chi-square, whose root is then about the same distance.
    return abs(tension) if math.isfinite(tension) else math.sqrt(chi2)
