"""Averages over disorder: do errors match the scatter, do the warnings tell, and is time linear?

    python benchmarks/disorder.py scatter
    python benchmarks/disorder.py coverage runs/disorder.jsonl [--samples 30]
    python benchmarks/disorder.py warnings
    python benchmarks/disorder.py time

The first two simulate the random transverse-field Ising chain of examples/random_chain.py, whose
samples serve every field. Fits are appended to the file, so the same command resumes.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

from random_chain import simulate
from series_coverage import print_coverage

import torchscale as ts
from torchscale.data.table_file import MeasuredTable

OBSERVABLES = {"m": "[m]", "typical": "exp([log(m)])", "ratio": "[log(m)^2]/[log(m)]^2"}
FITTED = {"m": "[m]", "log_m": "-[log(m)]"}
EXACT = {"tc": 1.0, "c1": 0.5, "c2_m": -0.5, "c2_log_m": 0.5}
FIRST_SEED = 1000  # the thresholds were chosen on seeds below it
Rng = np.random.Generator


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def report_scatter(seeds: int, samples: int) -> None:
    """Compare the scatter of the values, and of their steps between fields, with their errors."""
    tables = [
        ts.measure_table(simulate(samples, np.random.default_rng(seed)), observables=OBSERVABLES)
        for seed in range(FIRST_SEED, FIRST_SEED + seeds)
    ]
    values = np.array([table.A for table in tables])
    covariances = np.array([table.covariance().dense().numpy() for table in tables])
    labels, L = tables[0].labels, tables[0].L
    print_row("observable", "error / scatter", "within 2 errors", "steps", "steps, as independent")
    for name, formula in OBSERVABLES.items():
        rows = np.flatnonzero(labels == name)
        errors = np.sqrt(covariances[:, rows, rows])
        deviations = (values[:, rows] - values[:, rows].mean(axis=0)) * np.sqrt(seeds / (seeds - 1))
        a = rows[:-1][np.diff(L[rows]) == 0]
        apart = (covariances[:, a, a] + covariances[:, a + 1, a + 1]).mean(axis=0)
        linked = apart - 2 * covariances[:, a, a + 1].mean(axis=0)
        steps = (values[:, a + 1] - values[:, a]).var(axis=0, ddof=1)
        print_row(
            formula,
            f"{np.sqrt((errors**2).mean(axis=0) / (deviations**2).mean(axis=0)).mean():.2f}",
            f"{(abs(deviations) < 2 * errors).mean():.1%}",
            *(f"{np.sqrt(variance / steps).mean():.2f}" for variance in (linked, apart)),
        )


def fit_one_simulation(seed: int, samples: int) -> dict[str, dict[str, list[float]]]:
    table = simulate(samples, np.random.default_rng(seed))
    outcome = {}
    kept = ts.measure(table, observables=FITTED)
    labels = np.array(kept.observables)[kept.observable]
    ignored = ts.ScalingData(kept.L, kept.T, kept.A, kept.dA, observable=labels)
    for covariance, data in (("kept", kept), ("ignored", ignored)):
        found = ts.fit(data, draws=0, scan=False).parameters
        outcome[covariance] = {name: [found[name].value, found[name].total] for name in EXACT}
    return outcome


def report_coverage(path: Path, seeds: int, samples: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        for seed in range(len(path.read_text().splitlines()), seeds):
            print(json.dumps(fit_one_simulation(FIRST_SEED + seed, samples)), file=file, flush=True)
    print_coverage([json.loads(line) for line in path.read_text().splitlines()], EXACT)


def make_table(values: np.ndarray) -> dict[str, np.ndarray]:
    """Make a long table from values of shape (sizes, temperatures, samples, steps)."""
    size, T, sample, step = np.indices(values.shape).reshape(4, -1)
    return {"L": 8.0 + size, "T": 1.0 + T, "sample": sample, "step": step, "x": values.ravel()}


def make_noise(rng: Rng, tau: float, *shape: int) -> np.ndarray:
    """Make stationary series of variance 1 along the last axis."""
    rho = (2 * tau - 1) / (2 * tau + 1)
    start = rho * rng.normal(size=(*shape[:-1], 1))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=shape), zi=start)[0]


def has_warning(table: MeasuredTable, words: str) -> bool:
    return any(words in warning.message for warning in table.warnings)


def report_tails(seeds: int) -> None:
    laws: dict[str, tuple[Callable[[Rng, int], np.ndarray], float]] = {
        "Gaussian": (lambda rng, n: rng.normal(size=n), 0),
        "exponential": (lambda rng, n: rng.exponential(size=n), 1),
        **{
            f"log-normal, sigma = {s}": (
                lambda rng, n, s=s: rng.lognormal(0, s, n),
                np.exp(s**2 / 2),
            )
            for s in (1, 2, 3)
        },
        "Pareto, index 1.5": (lambda rng, n: 1 + rng.pareto(1.5, n), 3),
    }
    print_row("values at 5 points", "samples", "within 2 errors", "tables warned")
    for name, (draw, mean) in laws.items():
        for samples in (100, 1000, 10_000):
            covered, warned = [], []
            for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + seeds)):
                values = draw(rng, 5 * samples).reshape(5, 1, samples, 1)
                table = ts.measure_table(make_table(values), observables="a=[x]")
                covered.append(abs(table.A - mean) < 2 * table.dA)
                warned.append(has_warning(table, "carry the average"))
            print_row(name, samples, f"{np.mean(covered):.0%}", f"{np.mean(warned):.0%}")


def report_bias(seeds: int) -> None:
    print_row("[<x>^2]: tau", "steps", "plain bias / error", "left", "warned", "drift warned")
    for tau, steps in ((0.5, 4), (0.5, 100), (5, 400), (5, 100), (5, 40), (20, 100), (20, 40)):
        outcomes = []
        for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + seeds)):
            values = 0.5 * rng.normal(size=(1000, 1)) + make_noise(rng, tau, 1000, steps)
            table = ts.measure_table(make_table(values[None, None]), observables="q=[<x>^2]")
            biases = (np.array([np.mean(values.mean(axis=1) ** 2), table.A[0]]) - 0.25) / table.dA
            outcomes.append([*biases, has_warning(table, "too short"), has_warning(table, "drift")])
        plain, left, warned, drifts = np.mean(outcomes, axis=0)
        print_row(tau, steps, f"{plain:.1f}", f"{left:.1f}", f"{warned:.0%}", f"{drifts:.0%}")


def report_sharing(seeds: int) -> None:
    print_row("correlation", "samples", "sizes linked across T", "tables linked across L")
    for correlation, samples in ((0, 20), (0, 1000), (0.1, 1000), (0.3, 20), (0.9, 10)):
        in_T, in_L = [], []
        for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + seeds)):
            common, own = rng.normal(size=(5, 1, samples, 1)), rng.normal(size=(5, 9, samples, 1))
            values = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
            table = ts.measure_table(make_table(values), observables="a=[x]")
            rows = [len(rows) for rows, _ in table.blocks]
            in_T.append(1 - rows.count(1) / 45)
            in_L.append(rows == [45])
        print_row(correlation, samples, f"{np.mean(in_T):.1%}", f"{np.mean(in_L):.1%}")


def report_recognition(seeds: int) -> None:
    print_row("<x>: spread of samples / error of one", "samples", "steps / tau", "read as disorder")
    cases = (0, 4, 200), (0, 50, 200), (0, 50, 20), (0.5, 50, 200), (1, 50, 200), (3, 8, 200)
    for spread, samples, length in cases:
        taken = []
        for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + seeds)):
            offsets = spread * np.sqrt(2 / length) * rng.normal(size=(2, 3, samples, 1))
            values = offsets + make_noise(rng, 2, 2, 3, samples, 2 * length)
            table = ts.measure_table(make_table(values), observables="a=<x>", discard=0)
            taken.append(np.isnan(table.tau).all())
        print_row(spread, samples, length, f"{np.mean(taken):.0%}")
    for length in (2, 10, 30):
        taken = []
        for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + seeds)):
            rows = make_table(make_noise(rng, 2, 6, 200 * length).reshape(2, 3, 100, -1))
            table = ts.measure_table(rows | {"step": None}, observables="a=<x>", discard=0)
            taken.append(np.isnan(table.tau).all())
        print_row("bins of one run", 100, length, f"{np.mean(taken):.0%}")


def report_time() -> None:
    print_row("samples at each of 45 points", "seconds", "microseconds for a row")
    for samples in (1000, 1000, 10_000, 100_000):  # the first pays for the imports
        table = simulate(samples, np.random.default_rng(0), sizes=(4, 6, 8, 12, 16))
        start = time.perf_counter()
        ts.measure_table(table, observables=OBSERVABLES)
        seconds = time.perf_counter() - start
        print_row(f"{samples:,}", f"{seconds:.2f}", f"{1e6 * seconds / len(table['m']):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["scatter", "coverage", "warnings", "time"])
    parser.add_argument("file", type=Path, nargs="?", default=Path("runs/disorder.jsonl"))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--samples", type=int, default=2000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ts.ScalingWarning)
    if args.what == "scatter":
        report_scatter(args.seeds, args.samples)
    elif args.what == "coverage":
        report_coverage(args.file, args.seeds, args.samples)
    elif args.what == "time":
        report_time()
    else:
        for report in (report_tails, report_bias, report_sharing, report_recognition):
            report(args.seeds)
            print()


if __name__ == "__main__":
    main()
