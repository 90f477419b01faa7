"""What true assumptions about the corrections buy, and how often false ones are warned of.

    TORCHSCALE_DATA=FOLDER python benchmarks/assumptions.py

The tables are the scoreboard's, of the models whose leading correction is known. Since no real
model is free of corrections, `none` is true only of copies that are made to collapse exactly.
Each fit is appended to --out as it ends, so the same command resumes.
"""

import argparse
import json
import math
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any, NamedTuple

import loky
import numpy as np
from scipy.interpolate import CubicSpline
from scoreboard import load, markdown_table
from tables import NOISES, Table, exact_solutions, measured_tables, solvable_tables

import torchscale as ts

# The leading omega of each observable, from its exact solution or from its class.
_MODELS_BY_OMEGA = {
    1 / 3: ("lipkin-gap", "random-graph", "tricritical", "long-range-spherical"),
    1 / 2: ("curie-weiss-m", "curie-weiss-binder", "epidemic", "pinning", "heisenberg-moment"),
    3 / 5: ("graded-chain",),
    2 / 3: ("rabi", "unitary-matrix"),
    4 / 5: ("potts-strip", "hard-hexagons", "potts3-binder"),
    0.832: ("ising3d-binder", "ising3d-susceptibility"),
    1: (
        *("xy-chain-gap", "chain-ends", "chain-fidelity", "open-chain-gap", "queue", "bose-gas"),
        *("tree-cluster", "spherical-length", "repetition-code"),
        *("chern", "kasteleyn", "exclusion", "square-crossing"),
    ),
    2: (
        *("twisted-torus", "chain-correlation", "chain-gap", "honeycomb-strip"),
        *("ising-strip-length", "ising-torus-chi"),
        *("ising2d-binder", "ising2d-magnetisation", "ising2d-susceptibility"),
    ),
}
OMEGA = {model: omega for omega, models in _MODELS_BY_OMEGA.items() for model in models}
WRONG_BY = 2.5  # the factor in a false omega


class Trial(NamedTuple):
    """One table under one assumption, which is true or false of it."""

    table: Table
    assumption: str
    is_true: bool
    options: dict[str, Any]


def list_trials(seed: int) -> Iterator[Trial]:
    """Pair each table with the default, and with each assumption."""
    solvable = list(solvable_tables(seed, tuple(OMEGA)))
    for table in [*(t for t in measured_tables() if t.model in OMEGA), *solvable]:
        omega, fix = OMEGA[table.model], table.options["fix"]
        yield Trial(table, "any", True, {})
        yield Trial(table, "fast", omega >= table.truth["c1"], {"corrections": "fast"})
        yield Trial(table, "none", False, {"corrections": "none"})
        yield Trial(table, "omega", True, {"fix": {**fix, "c3": omega}})
        yield Trial(table, "omega", False, {"fix": {**fix, "c3": WRONG_BY * omega}})
    for table in make_exact_collapses(solvable):
        yield Trial(table, "any", True, {})
        yield Trial(table, "none", True, {"corrections": "none"})


def make_exact_collapses(tables: list[Table]) -> Iterator[Table]:
    """Give every size the curve of the largest, so that there are no corrections."""
    solutions = {name: (columns, truth) for name, columns, truth in exact_solutions(tuple(OMEGA))}
    for table in tables:
        (L, T, A), truth = solutions[table.model]
        x, y, largest = (T - truth["tc"]) * L ** truth["c1"], A / L ** truth["c2"], L.max() == L
        A = CubicSpline(x[largest], y[largest])(x) * L ** truth["c2"]
        inside = (x >= x[largest].min()) & (x <= x[largest].max())
        L, T, A = L[inside], T[inside], A[inside]
        dA = next(n for n in NOISES if table.variant.startswith(f"{n:g} ")) * abs(A)
        generator = np.random.default_rng(zlib.crc32(f"exact {table.name}".encode()))
        data = ts.ScalingData(L, T, generator.normal(A, dA), dA)
        yield table._replace(variant=f"{table.variant} exact collapse", data=data)


def fit_trial(trial: Trial, draws: int) -> dict[str, Any]:
    """Fit one trial, and keep what the summary needs."""
    table = trial.table
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ScalingWarning)
        result = ts.fit(table.data, draws=draws, **table.options | trial.options)
    estimates = {}
    for name, truth in table.truth.items():
        found = result.parameters[name]
        low, high = found.interval or (math.nan, math.nan)
        pull = abs(found.value - truth) / (found.total or math.nan)
        estimates[name] = {"total": found.total, "held": low <= truth <= high, "pull": pull}
    made = next(each for each in result.assumptions.values() if each.made)
    return {
        "key": [table.name, trial.assumption, trial.is_true],
        "estimates": estimates,
        "warnings": [warning.code for warning in result.warnings],
        "log_odds": made.log_odds,
        "shift": made.shift,
    }


def summarise(records: list[dict[str, Any]]) -> str:
    """Hold each assumption against the default on the same tables."""
    defaults = {r["key"][0]: r for r in records if r["key"][1] == "any"}
    rows = []
    for is_true in (True, False):
        for assumption in ("fast", "omega", "none"):
            own = [r for r in records if r["key"][1:] == [assumption, is_true]]
            pairs = [
                (estimate, defaults[r["key"][0]]["estimates"][name])
                for r in own
                for name, estimate in r["estimates"].items()
            ]
            widths = [a["total"] / b["total"] for a, b in pairs if a["total"] and b["total"]]
            bad = [r for r in own if max(e["pull"] for e in r["estimates"].values()) > 3]
            rows.append(
                [
                    f"{assumption}, {'true' if is_true else 'false'}",
                    str(len(own)),
                    f"{fmean(a['held'] for a, _ in pairs):.0%}",
                    f"{fmean(b['held'] for _, b in pairs):.0%}",
                    f"{geometric_mean(widths):.2f}",
                    str(_count_rejected(own)),
                    f"{_count_rejected(bad)} of {len(bad)}",
                ]
            )
    header = ["assumption", "fits", "interval holds", "the default's", "width", "rejected"]
    return markdown_table([*header, "rejected among the bad fits"], rows)


def _count_rejected(records: list[dict[str, Any]]) -> int:
    return sum("assumption-rejected" in record["warnings"] for record in records)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=2, help="0 and 1 were used in the design")
    parser.add_argument("--draws", type=int, default=0)
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("runs/assumptions.jsonl"))
    args = parser.parse_args()
    done = [record["key"] for record in load(args.out)]
    trials = [t for t in list_trials(args.seed) if [t.table.name, *t[1:3]] not in done]
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with loky.ProcessPoolExecutor(args.workers) as pool, args.out.open("a") as out:
        for fit in [pool.submit(fit_trial, trial, args.draws) for trial in trials]:
            print(json.dumps(fit.result()), file=out, flush=True)
    records = load(args.out)
    print(summarise(records))


if __name__ == "__main__":
    main()
