"""Do the errors match the scatter between simulations, from raw series to exponents?

    python benchmarks/series_coverage.py runs/series-coverage.jsonl

Each seed simulates the 2D Ising model once at each size, reweights the Binder ratio and |m|, and
fits them jointly: with their covariance, and with the same errors taken as independent. Results
are appended to the file, so the same command resumes.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

from ising2d_series import simulate

import torchscale as ts

SIZES, BETA, SWEEPS, TEMPERATURES = (8, 12, 16, 24), 0.44, 20_000, 9
EXACT = {"tc": np.log1p(np.sqrt(2)) / 2, "c1": 1.0, "c2_m": -0.125}
OPTIONS = {"fix": {"c2_binder": 0}, "draws": 0, "scan": False}
ONE_MODEL = {"order": 1, "field_order": 1}  # a quarter of the time of the default pool


def one_simulation(seed: int, pooled: bool) -> dict[str, dict[str, list[float]]]:
    rng = np.random.default_rng(seed)
    runs = [simulate(size, BETA, SWEEPS, rng) for size in SIZES]
    data = ts.measure(runs, observables="binder,m", dim=2, reweight=TEMPERATURES)
    labels = np.array(data.observables)[data.observable]
    plain = ts.ScalingData(data.L, data.T, data.A, data.dA, observable=labels)
    options = OPTIONS if pooled else OPTIONS | ONE_MODEL
    fits = {"kept": ts.fit(data, **options), "ignored": ts.fit(plain, **options)}
    return {
        covariance: {n: [e.value, e.total] for n, e in result.parameters.items() if n in EXACT}
        for covariance, result in fits.items()
    }


def print_coverage(outcomes: list[dict], exact_values: dict[str, float]) -> None:
    print(f"{len(outcomes)} simulations\n")
    print(
        "| covariance | | scatter | rms error | error / scatter | mean - exact | within 2 errors |"
    )
    print("|---|---|---|---|---|---|---|")
    for covariance in outcomes[0]:
        for name, exact in exact_values.items():
            values, errors = np.array([outcome[covariance][name] for outcome in outcomes]).T
            scatter, error = values.std(ddof=1), np.sqrt(np.mean(errors**2))
            covered = np.mean(abs(values - exact) < 2 * errors)
            print(
                f"| {covariance} | {name} | {scatter:.2g} | {error:.2g} | {error / scatter:.2f} "
                f"| {values.mean() - exact:+.2g} | {covered:.0%} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--seeds", type=int, default=120)
    parser.add_argument("--pooled", action="store_true", help="fit the default pool of models")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ts.ScalingWarning)
    args.file.parent.mkdir(parents=True, exist_ok=True)
    with args.file.open("a") as file:
        for seed in range(len(args.file.read_text().splitlines()), args.seeds):
            print(json.dumps(one_simulation(seed, args.pooled)), file=file, flush=True)
    print_coverage([json.loads(line) for line in args.file.read_text().splitlines()], EXACT)


if __name__ == "__main__":
    main()
