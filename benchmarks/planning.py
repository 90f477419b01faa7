"""Whether following `suggest` beats an even grid of the same cost, on solvable models.

    python benchmarks/planning.py

Each model's table is extended for ten times its own cost, where a point costs L^2. One even grid
repeats the table. The other also has the larger sizes that `suggest` may choose.
"""

import argparse
import warnings
from statistics import geometric_mean

import numpy as np
from scoreboard import markdown_table
from solvable import MODELS, Solvable, tabulated

import torchscale as ts

# These can be solved quickly at four times their largest size.
NAMES = ("xy-chain-gap", "chain-fidelity", "twisted-torus", "curie-weiss-m", "queue", "pinning")
NOISE, EFFORT, Z = 3e-3, 10, 2.0
Plan = tuple[np.ndarray, np.ndarray, np.ndarray]  # sizes, temperatures, and repeats of each


def measure(model: Solvable, plan: Plan, generator: np.random.Generator) -> np.ndarray:
    """Simulate a plan, as the rows L, T, A and dA."""
    L, T, repeats = plan
    A = np.array([model.observable(int(size), t) for size, t in zip(L, T, strict=True)])
    dA = NOISE * np.abs(A) / np.sqrt(repeats)
    return np.array([L, T, generator.normal(A, dA), dA])


def spread_evenly(model: Solvable, budget: float) -> Plan:
    """Spend a budget on the same number of runs at every point of a model's grid."""
    L, T, _ = tabulated(model).T
    return L, T, np.full(len(L), budget / (L**Z).sum())


def compare_plans(name: str, parameter: str, seed: int) -> dict[str, float]:
    """Give the total error before and after each plan, the promised one, and the pull."""
    model, generator = MODELS[name], np.random.default_rng(seed)
    largest, options = max(model.sizes), {"fix": {"c2": 0} if model.c2 == 0 else {}, "draws": 0}
    L, T, _ = tabulated(model).T
    first, budget = measure(model, (L, T, np.ones(len(L))), generator), EFFORT * (L**Z).sum()
    before = ts.fit(ts.ScalingData(*first), **options)
    runs = before.suggest(parameter, z=Z, budget=budget / largest**Z)
    larger = tuple(round(largest * factor) for factor in (1.5, 2, 3, 4))
    plans = {
        "even": spread_evenly(model, budget),
        "even, larger": spread_evenly(model._replace(sizes=model.sizes + larger), budget),
        "suggested": tuple(np.array([(run.L, run.T, run.repeats) for run in runs]).T),
    }
    found = {"before": before.parameters[parameter].total, "promised": runs[-1].total}
    for title, plan in plans.items():
        rows = np.hstack([first, measure(model, plan, generator)])
        estimate = ts.fit(ts.ScalingData(*rows), **options).parameters[parameter]
        found[title] = estimate.total
    return found | {"pull": abs(estimate.value - model.truth[parameter]) / estimate.total}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1, help="0 was used in the design")
    seed = parser.parse_args().seed
    warnings.simplefilter("ignore", ts.ScalingWarning)
    titles, rows = ("even", "even, larger", "suggested", "promised"), []
    for parameter in ("tc", "c1"):
        found = [compare_plans(name, parameter, seed) for name in NAMES]
        shares = (geometric_mean(each[t] / each["before"] for each in found) for t in titles)
        wins = (sum(each["suggested"] < each[t] for each in found) for t in titles[:2])
        beaten = " and ".join(f"{count} of {len(found)}" for count in wins)
        worst = max(each["pull"] for each in found)
        rows.append([parameter, *(f"{share:.2f}" for share in shares), beaten, f"{worst:.1f}"])
    print(markdown_table(["", *titles, "beats the grids in", "worst pull"], rows))


if __name__ == "__main__":
    main()
