"""Spend one budget in two ways, as result.suggest() advises and on an even grid, and refit.

    python examples/plan_measurements.py

The "simulation" is the paper's first artificial set. A point with the first round's error costs
(L / 24)^2. Both plans draw on the same sizes and the same window.
"""

import argparse

import numpy as np

import torchscale as ts
from torchscale.data.artificial import artificial_curve

KIND, ERROR, Z = 1, 1e-3, 2.0
SIZES = np.array([6.0, 8.0, 12.0, 16.0, 24.0])
POINTS = 9  # of each size, in the first round and again in the even grid
BUDGET = POINTS * ((SIZES / SIZES.max()) ** Z).sum()

Plan = tuple[np.ndarray, np.ndarray, np.ndarray]  # sizes, temperatures and errors


def fit(data: ts.ScalingData) -> ts.Result:
    """Fit one fixed model, so that only the choice of points differs between the plans."""
    return ts.fit(data, fix={"c2": 0}, order=1, field_order=0, scan=False, draws=0)


def cost(plan: Plan) -> float:
    """Compute what some runs cost. Half the error takes a run that is four times as long."""
    L, _, dA = plan
    return float(((L / SIZES.max()) ** Z * (ERROR / dA) ** 2).sum())


def even_plan() -> Plan:
    """Plan the same number of points for each size, spread evenly over the window."""
    grid = ts.artificial_data(KIND, sizes=SIZES, points=POINTS)
    return grid.L.numpy(), grid.T.numpy(), np.full(len(grid), ERROR)


def suggested_plan(result: ts.Result, parameter: str) -> Plan:
    """Plan the runs that the fit proposes for the budget."""
    runs = result.suggest(parameter, L=SIZES, z=Z, budget=BUDGET)
    L, T, repeats = np.array([(run.L, run.T, run.repeats) for run in runs]).T
    return L, T, ERROR / np.sqrt(repeats)


def extended(data: ts.ScalingData, plan: Plan, rng: np.random.Generator) -> ts.ScalingData:
    """Return the table with the plan's measurements added."""
    L, T, dA = plan
    new = (L, T, rng.normal(artificial_curve(KIND, L, T), dA), dA)
    old = (data.L, data.T, data.A, data.dA)
    return ts.ScalingData(*(np.append(a, b) for a, b in zip(old, new, strict=True)))


def compare(parameter: str, seed: int) -> dict[str, tuple[float, ts.Result]]:
    """Return the added cost and the fit, for the first round and for each way to continue it."""
    data = ts.artificial_data(KIND, ERROR, seed, sizes=SIZES, points=POINTS)
    first, rng = fit(data), np.random.default_rng([seed, 1])
    plans = {"even grid": even_plan(), "suggested": suggested_plan(first, parameter)}
    refits = {name: (cost(plan), fit(extended(data, plan, rng))) for name, plan in plans.items()}
    return {"first round": (0.0, first), **refits}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parameter", choices=("tc", "c1", "c3"), default="tc")
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()

    runs = [compare(args.parameter, seed) for seed in range(args.seeds)]
    truth = ts.artificial_truth(KIND)[args.parameter]
    print(f"{args.parameter:12} further cost   mean sd   rms miss   (over {args.seeds} seeds)")
    for name in runs[0]:
        costs, results = zip(*(run[name] for run in runs), strict=True)
        estimates = [result.parameters[args.parameter] for result in results]
        sd = np.mean([estimate.sd for estimate in estimates])
        miss = np.sqrt(np.mean([(estimate.value - truth) ** 2 for estimate in estimates]))
        print(f"{name:12} {np.mean(costs):12.1f} {sd:9.4f} {miss:10.4f}")


if __name__ == "__main__":
    main()
