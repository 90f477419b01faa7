"""What fitting several systems together buys, how often a false sharing is warned of, and its time.

    TORCHSCALE_DATA=FOLDER python benchmarks/systems.py [--only pairs copies sets time]

The systems are the scoreboard's solvable models. Each fit of a pair is appended to --out as it
ends, so the same command resumes.
"""

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

import loky
import numpy as np
from scoreboard import BAD, load, markdown_table
from tables import Table, exact_solutions, join_tables, solvable_tables, system_tables

import torchscale as ts
from torchscale.results.notation import with_errors

Record = dict[str, Any]

CLASSES = {
    "Ising": ("ising-strip-length", "honeycomb-strip", "twisted-torus", "chain-correlation"),
    "Potts": ("potts-strip", "hard-hexagons"),
    "mean field": ("curie-weiss-m", "curie-weiss-binder", "heisenberg-moment"),
    "quantum mean field": ("lipkin-gap", "rabi"),
}
# Neighbouring classes, whose c1 differ by a fifth and by a third.
RIVALS = (("Ising", "Potts"), ("mean field", "quantum mean field"))
COUNTS = (1, 2, 4, 8, 12)
COPIES = 6


def list_pairs(seed: int) -> Iterator[Table]:
    """List every pair within a class, and every pair across neighbouring classes."""
    tables = list(solvable_tables(seed, tuple(itertools.chain(*CLASSES.values()))))
    pairs = [pair for models in CLASSES.values() for pair in itertools.combinations(models, 2)]
    pairs += [pair for a, b in RIVALS for pair in itertools.product(CLASSES[a], CLASSES[b])]
    for pair, variant in itertools.product(pairs, dict.fromkeys(t.variant for t in tables)):
        if len(own := [t for t in tables if t.model in pair and t.variant == variant]) == 2:
            yield join_tables(own)


def fit_quietly(data: ts.ScalingData, **options: Any) -> ts.Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ScalingWarning)
        return ts.fit(data, **options)


def fit_pair(table: Table) -> Record:
    """Keep the joint estimates, and each system's c1 alone."""
    result = fit_quietly(table.data, draws=0, **table.options)
    found = {name: result.parameters[name] for name in table.truth}
    return {
        "table": table.name,
        "pulls": {n: (e.value - table.truth[n]) / (e.total or np.nan) for n, e in found.items()},
        "held": [
            bool(e.interval and e.interval[0] < table.truth[n] < e.interval[1])
            for n, e in found.items()
        ],
        "c1": [result.parameters["c1"].value, result.parameters["c1"].total],
        "alone": [[own["c1"].value, own["c1"].total] for own in result.alone.values()],
        "tension": result.tension,
        "warnings": [warning.code for warning in result.warnings],
    }


def summarise_pairs(records: list[Record]) -> str:
    rows = []
    for title, is_one_class in (("one class", True), ("two classes", False)):
        own = [record for record in records if bool(record["pulls"]) == is_one_class]
        warned = sum("systems-disagree" in record["warnings"] for record in own)
        cells = ["", "", "", ""]
        if is_one_class:
            widths = [r["c1"][1] / min(total for _, total in r["alone"]) for r in own]
            bad = [r for r in own if max(map(abs, r["pulls"].values())) > BAD]
            cells = [
                f"{fmean(held for r in own for held in r['held']):.0%}",
                f"{geometric_mean(widths):.2f}",
                str(sum(width < 1 for width in widths)),
                f"{sum(not r['warnings'] for r in bad)} of {len(bad)}",
            ]
        rows.append([title, str(len(own)), str(warned), *cells])
    header = ["pairs of", "fits", "`systems-disagree`", "interval holds", "width", "narrower"]
    return markdown_table([*header, "unwarned bad fits"], rows)


def list_lattices(records: list[Record], seed: int) -> str:
    """Show c1 for the pairs that are on the scoreboard."""
    by_name, rows = {record["table"]: record for record in records}, []
    for table in system_tables(seed):
        record = by_name[table.name]
        estimates = [with_errors(*own) for own in (*record["alone"], record["c1"])]
        tension, codes = f"{record['tension']['c1']:.1f}", ", ".join(record["warnings"])
        rows.append(
            [" + ".join(table.data.systems), table.variant.split()[0], *estimates, tension, codes]
        )
    header = ["systems", "noise", "first alone", "second alone", "together", "tension", "warnings"]
    return markdown_table(header, rows)


def fit_copies(model: str) -> list[tuple[bool, float, float]]:
    """Fit one table of a model, then several with other noise. Give c1's coverage, miss, error."""
    seeds = range(200, 200 + COPIES)
    tables = [next(solvable_tables(seed, (model,)))._replace(model=f"s{seed}") for seed in seeds]
    found = []
    for table in (tables[0], join_tables(tables)):
        c1 = fit_quietly(table.data, draws=0, scan=False, **table.options).parameters["c1"]
        exact = table.truth["c1"]
        found.append((c1.interval[0] < exact < c1.interval[1], abs(c1.value - exact), c1.total))
    return found


def summarise_copies(outcomes: list[list[tuple[bool, float, float]]]) -> str:
    """Summarise the worst case for a joint fit: systems that all have the same corrections."""
    held, misses, errors = np.transpose(outcomes)
    rows = [
        [
            str(count),
            f"{held[at].sum():.0f} of {len(outcomes)}",
            str((misses[at] > BAD * errors[at]).sum()),
            f"{geometric_mean(errors[at] / errors[0]):.2f}",
        ]
        for at, count in enumerate((1, COPIES))
    ]
    return markdown_table(["copies", "interval holds c1", "misses by 3 errors", "width"], rows)


def check_sets(seed: int) -> str:
    """Count `sets-disagree` on sets with one critical point, and with tc a little apart."""
    groups = (("curie-weiss-m", "curie-weiss-binder"), ("lipkin-gap", "rabi"))
    groups += (("ising-strip-length", "twisted-torus"), ("chain-correlation", "chain-fidelity"))
    groups += (("xy-chain-gap", "chain-ends"), ("epidemic", "heisenberg-moment"))
    rows = []
    for share in (0.0, 0.05, 0.2, 1.0):
        warned = []
        for models in groups:
            tables = list(solvable_tables(seed, models))
            for variant in dict.fromkeys(table.variant for table in tables):
                if len(own := [table for table in tables if table.variant == variant]) == 2:
                    warned.append(_is_warned_as_sets(own, share))
        rows.append([f"{share:g}", f"{sum(warned)} of {len(warned)}"])
    return markdown_table(["shift of tc, in windows of the largest size", "`sets-disagree`"], rows)


def _is_warned_as_sets(tables: list[Table], share: float) -> bool:
    data = join_tables(tables).data
    second = data.system == 1
    window = np.ptp(data.T[second & (data.L[second].max() == data.L)].numpy())
    labels = np.array(data.systems)[data.system]
    moved = ts.ScalingData(
        data.L, data.T + share * window * second, data.A, data.dA, observable=labels
    )
    fix = {f"c2_{table.model}": 0.0 for table in tables if table.options["fix"]}
    result = fit_quietly(moved, fix=fix, draws=0, scan=False)
    return any(warning.code == "sets-disagree" for warning in result.warnings)


def make_line(count: int, seed: int = 0) -> ts.ScalingData:
    """Make copies of the twisted Ising torus, each with its own noise and its own units of T."""
    columns = []
    for at in range(count):
        data = next(solvable_tables(seed * 100 + at, ("twisted-torus",))).data
        columns.append([data.L, data.T * (1 + at / 4), data.A, data.dA, np.full(len(data), at)])
    *numbers, labels = (np.concatenate(column) for column in zip(*columns, strict=True))
    return ts.ScalingData(*numbers, system=labels)


def time_systems() -> Iterator[str]:
    """Time the whole fit against the number of systems."""
    yield "| systems | Laplace | sampled | c1 | warnings |\n| --- | --- | --- | --- | --- |"
    fit_quietly(make_line(1), fix={"c2": 0}, draws=8)  # so that imports are not timed
    for count in COUNTS:
        data, cells = make_line(count), []
        for draws in (0, 1000):
            began = time.process_time()
            result = fit_quietly(data, fix={"c2": 0}, draws=draws)
            cells.append(f"{time.process_time() - began:.1f} s")
        c1, codes = result.parameters["c1"], ", ".join(w.code for w in result.warnings)
        yield f"| {count} | {' | '.join(cells)} | {c1.value:.4f} ± {c1.total:.4f} | {codes} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=["pairs", "copies", "sets", "time"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("runs/systems.jsonl"))
    args = parser.parse_args()
    if "pairs" in args.only:
        tables = {table.name: table for seed in args.seeds for table in list_pairs(seed)}
        done = {record["table"] for record in load(args.out)}
        args.out.parent.mkdir(parents=True, exist_ok=True)
        with loky.ProcessPoolExecutor(args.workers) as pool, args.out.open("a") as out:
            for record in pool.map(fit_pair, [t for name, t in tables.items() if name not in done]):
                print(json.dumps(record), file=out, flush=True)
        records = [record for record in load(args.out) if record["table"] in tables]
        print(list_lattices(records, args.seeds[0]), summarise_pairs(records), "", sep="\n\n")
    if "copies" in args.only:
        with loky.ProcessPoolExecutor(args.workers) as pool:
            outcomes = pool.map(fit_copies, [model for model, _, _ in exact_solutions()])
            print(summarise_copies(list(outcomes)), end="\n\n", flush=True)
    if "sets" in args.only:
        print(check_sets(args.seeds[0]), end="\n\n", flush=True)
    for line in time_systems() if "time" in args.only else ():
        print(line, flush=True)


if __name__ == "__main__":
    main()
