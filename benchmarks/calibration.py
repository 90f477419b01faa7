"""Simulation-based calibration of the default sampler (Talts et al., arXiv:1804.06788).

    python benchmarks/calibration.py

Parameters are drawn from the prior and data from the model. If the sampler is right, the rank of
each true value among the draws is uniform. That is tried for one model, and for a pool.

A pool is a Bayesian posterior only if the evidence has its full weight, so the power is 1 here.
The true member is drawn from the members' prior weights, and the test then covers Laplace's weights
and the mixing of the chains as well.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import stats

import torchscale as ts
from torchscale.fitting.member_models import specify_member

GRID = ts.artificial_data(1, 0.01, points=6)
SHARED = {"tc": "normal(0, 0.3)", "c1": "lognormal(0.4, 0.1)", "lengthscale0": "lognormal(0, 0.3)"}
OF_ONE_MODEL = SHARED | {"c3": "lognormal(0, 0.3)", "amplitude1": "lognormal(-2.5, 0.5)"}
FIX = {"c2": 0, "noise": 0, "amplitude0": 1}
Ranks = dict[str, float]


def simulate(model: ts.ScalingGP) -> tuple[dict[str, float], ts.ScalingData]:
    """Give a model's present values, and a table drawn from it."""
    truth = {name: value.item() for name, value in model.values().items()}
    A = model.likelihood(model(*model.train_inputs)).sample()
    return truth, ts.ScalingData(GRID.L, GRID.T, A, GRID.dA)


def rank(truth: dict[str, float], result: ts.Result, names: list[str]) -> Ranks:
    """Give the share of the draws that lie below each true value."""
    return {name: float((result.draws[name] < truth[name]).double().mean()) for name in names}


def ranks_in_one_model(replications: int) -> Iterator[Ranks]:
    model = ts.ScalingGP(GRID, fix=FIX, priors=OF_ONE_MODEL)
    for seed in range(replications):
        torch.manual_seed(seed)
        model.sample_from_prior("prior")
        truth, data = simulate(model)
        model.set_data(data)
        yield rank(
            truth, ts.fit(model, draws=200, chains=1, scan=False, seed=seed), [*OF_ONE_MODEL]
        )


def ranks_in_a_pool(replications: int) -> Iterator[Ranks]:
    priors = SHARED | {"warp": "lognormal(0, 0.3)"}
    plan = ts.fit(GRID, fix=FIX, priors=priors, field_order=0, scan=False, draws=0).plan
    plan = replace(plan, family=replace(plan.family, tempering=1.0))
    members = plan.family.members
    chances = torch.tensor([member.log_prior for member in members]).softmax(0)
    for seed in range(replications):
        torch.manual_seed(seed)
        member = members[int(chances.multinomial(1))]
        c1 = float(torch.distributions.LogNormal(0.4, 0.1).sample())  # on which c3 is centred
        specification = specify_member(GRID, plan, member, {"c1": c1})
        model = ts.ScalingGP.of(GRID, specification, plan.frames)
        model.sample_from_prior("prior")
        model.assign({"c1": c1})
        truth, data = simulate(model)
        yield rank(truth, ts.fit(data, plan=plan, seed=seed), [*SHARED, "c3", "drift_c1"])


def main() -> None:
    kinds = {"one-model": ranks_in_one_model, "pool": ranks_in_a_pool}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=kinds, default=list(kinds))
    args = parser.parse_args()
    warnings.simplefilter("ignore", ts.ScalingWarning)
    for kind in args.only:
        found = list(kinds[kind](args.replications))
        for name in found[0]:
            column = np.array([ranks[name] for ranks in found])
            inside, uniform = np.mean(abs(column - 0.5) < 0.45), stats.kstest(column, "uniform")
            print(
                f"{kind}, {name}: {inside:.0%} within the central 90%; "
                f"Kolmogorov-Smirnov p = {uniform.pvalue:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
