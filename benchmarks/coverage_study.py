"""How often the 95% interval, from the total error, holds the truth.

    python benchmarks/coverage_study.py

Fits are saved as they end, so the same command resumes. It prints a Markdown table.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchscale as ts
from torchscale.data.artificial import artificial_curve

FIRST_SEED = 1000  # the rule for the systematic error was settled on other seeds
PRECISION = 1e-3
NO_C2 = {"fix": {"c2": 0}}

Curve = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Case(NamedTuple):
    """A noiseless curve on the grid of one of the paper's sets, and how it is measured."""

    kind: int
    options: dict[str, Any]
    curve: Curve | None = None
    noise: Curve = lambda L, T: np.full_like(L, PRECISION)
    quoted_share: float = 1.0
    c2: float | None = None


def scaled(L: np.ndarray, T: np.ndarray) -> np.ndarray:
    return T * (L / 48) ** 1.5


def two_exponents(L: np.ndarray, T: np.ndarray) -> np.ndarray:
    second = 5e-4 * (L / 48) ** -2 * np.exp(-((scaled(L, T) - 0.5) ** 2) / 2)
    return artificial_curve(1, L, T) + second


def rational_field(L: np.ndarray, T: np.ndarray) -> np.ndarray:
    """No field order contains it."""
    return artificial_curve(1, L, T / (1 - 0.012 * T))


def cubic_field(L: np.ndarray, T: np.ndarray) -> np.ndarray:
    """Its last term lies beyond the field orders that can be chosen, but not beyond the scan."""
    return artificial_curve(1, L, T * (1 + 4e-3 * T + 1e-4 * T**2 + 3e-6 * T**3))


def susceptibility(L: np.ndarray, T: np.ndarray) -> np.ndarray:
    """A peak with a correction, on a background that varies with T."""
    peak = 1 / (1 + (scaled(L, T) + 0.5) ** 2) + 0.01 * (L / 48) ** -0.8
    return (L / 48) ** 1.75 * peak + 4e-3 * (1 + T / 40)


def peaked_noise(L: np.ndarray, T: np.ndarray) -> np.ndarray:
    """Largest at the transition, as in a simulation, so that no constant noise can mend it."""
    return 2 * PRECISION * (0.05 + np.cosh(scaled(L, T)) ** -2)


CASES = {
    "set 1": Case(1, NO_C2),
    "set 2": Case(2, NO_C2),
    "set 3": Case(3, {}),
    "set 2, c2 free": Case(2, {}),
    "set 2, plain order 1": Case(2, {**NO_C2, "order": 1, "field_order": 0, "scan": False}),
    "two correction exponents": Case(1, NO_C2, two_exponents),
    "cubic field": Case(1, NO_C2, cubic_field),
    "rational field": Case(1, NO_C2, rational_field),
    "background": Case(1, {}, susceptibility, lambda L, T: 2e-3 * susceptibility(L, T), c2=1.75),
    "errors quoted at half": Case(1, NO_C2, noise=peaked_noise, quoted_share=0.5),
}


def entry(name: str, seed: int) -> dict[str, Any]:
    """One data set, as an entry of a study."""
    case = CASES[name]
    grid = ts.artificial_data(case.kind, precision=0)
    L, T = grid.L.numpy(), grid.T.numpy()
    curve = case.curve(L, T) if case.curve else grid.A.numpy()
    noise = case.noise(L, T)
    A = curve + noise * np.random.default_rng(seed).standard_normal(len(L))
    truth = ts.artificial_truth(case.kind) | ({} if case.c2 is None else {"c2": case.c2})
    return {
        "data": ts.ScalingData(L, T, A, noise * case.quoted_share),
        "truth": truth,
        "options": case.options,
        "labels": {"case": name, "data_seed": seed},
    }


def summary(rows: list[dict[str, Any]]) -> str:
    """For each case and parameter. A fit that failed counts as a miss."""
    groups = defaultdict(list)
    fits: dict[str, dict[int, str]] = defaultdict(dict)
    for row in rows:
        fits[row["case"]][row["data_seed"]] = row["warnings"] or row["reason"] or ""
        if row["parameter"] in ("tc", "c1", "c2") and not row["fixed"]:
            groups[row["case"], row["parameter"]].append(row)
    lines = [
        "| case | parameter | holds the truth | mean pull | rms pull | systematic / sd | warned |",
        "|---|---|---|---|---|---|---|",
    ]
    for name in fits:
        warned = f"{np.mean([bool(codes) for codes in fits[name].values()]):.0%}"
        for index, parameter in enumerate(p for p in ("tc", "c1", "c2") if (name, p) in groups):
            group = groups[name, parameter]
            pulls = np.array([row["pull"] for row in group])
            ratio = np.median([(row["systematic"] or 0) / row["sd"] for row in group])
            cells = [
                "" if index else name,
                parameter,
                f"{(abs(pulls) < 1.96).sum() / len(fits[name]):.0%}",
                f"{pulls.mean():+.2f}",
                f"{np.sqrt(np.mean(pulls**2)):.2f}",
                f"{ratio:.2f}",
                "" if index else warned,
            ]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=100, help="data sets for each case")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--draws", type=int, default=0, help="0 gives Laplace errors")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=Path("runs/coverage"))
    args = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + args.sets)
    data = {f"{name} {seed}": entry(name, seed) for seed in seeds for name in args.cases}
    print(
        summary(ts.study(data, options={"draws": args.draws}, out=args.out, workers=args.workers))
    )


if __name__ == "__main__":
    main()
