"""How much of a sampled answer is Monte Carlo error, on the tables of the scoreboard.

    TORCHSCALE_DATA=FOLDER python benchmarks/sampler.py

Each table is planned once and sampled. Where the total error is well below Laplace's, a run twenty
times as long says which is right. The real tables, and every third of the others, are sampled with
five seeds. Each table is appended to --out as it ends, so the same command resumes.
"""

import argparse
import json
import math
import warnings
from pathlib import Path
from typing import Any

import loky
import numpy as np
from scoreboard import load
from tables import SET_ASIDE, Table, all_tables

import torchscale as ts

SEEDS, LONGER = 5, 20
NARROW = 0.85  # of Laplace's total error, or of the long run's
Record = dict[str, Any]


def sample_table(table: Table, seeds: int) -> Record:
    """Give each estimate's value, total error and ESS, for every seed and for any long run."""
    warnings.simplefilter("ignore", ts.ScalingWarning)
    laplace = ts.fit(table.data, draws=0, **table.options)

    def summarise(result: ts.Result) -> list[list[float | None]]:
        estimates = [(result.parameters | result.derived)[name] for name in table.truth]
        return [[each.value, each.total, each.ess] for each in estimates]

    def sample(**options: int) -> list[list[float | None]]:
        return summarise(ts.fit(table.data, plan=laplace.plan, **options))

    record: Record = {"table": table.name, "set_aside": table.model in SET_ASIDE}
    record |= {"laplace": summarise(laplace), "seeds": [sample(seed=n) for n in range(seeds)]}
    if find_narrow(record).any():
        longer = {name: LONGER * getattr(ts.Options, name) for name in ("draws", "warmup")}
        record["long"] = sample(seed=SEEDS, **longer)
    return record


def find_narrow(record: Record) -> np.ndarray:
    """Mark the estimates whose sampled total error is well below Laplace's."""
    sampled, laplace = (np.array(x, float)[:, 1] for x in (record["seeds"][0], record["laplace"]))
    return sampled < NARROW * laplace


def report_scatter(title: str, records: list[Record]) -> None:
    scatters, expected = {}, []
    for record in records:
        values, totals, sizes = np.array(record["seeds"], float).transpose(2, 0, 1)
        scatters[record["table"]] = values.var(0, ddof=1) / totals.mean(0) ** 2
        expected += (1 / sizes).mean(0).tolist()
    variance = np.concatenate(list(scatters.values())).mean()
    worst = max(scatters, key=lambda table: scatters[table].mean())
    beyond = sum(each.mean() > 0.1**2 for each in scatters.values())
    print(
        f"{title}, {len(records)} tables: estimates scatter by {math.sqrt(variance):.3f} total "
        f"errors, where their ESS predicts {math.sqrt(np.mean(expected)):.3f}. {beyond} tables "
        f"exceed 0.1, and the worst is {worst}, with {math.sqrt(scatters[worst].mean()):.2f}."
    )


def report_narrow(records: list[Record]) -> None:
    ratios = [
        (record["seeds"][0][at][1] / record["long"][at][1], record["table"])
        for record in records
        for at in np.flatnonzero(find_narrow(record))
    ]
    count = sum(len(record["laplace"]) for record in records)
    print(f"{len(ratios)} of {count} total errors are below {NARROW} of Laplace's.")
    print("Over the long run's, they are:", ", ".join(f"{r:.2f} ({t})" for r, t in sorted(ratios)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("runs/sampler.jsonl"))
    args = parser.parse_args()
    done = {record["table"] for record in load(args.out)}
    tables = [table for table in all_tables(1) if table.truth and table.group != "systems"]
    tables = [table for table in tables if table.data.h is None]
    jobs = [
        (table, SEEDS if table.group == "real" or at % 3 == 0 else 1)
        for at, table in enumerate(tables)
        if table.name not in done
    ]
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with loky.ProcessPoolExecutor(args.workers) as pool, args.out.open("a") as out:
        for future in [pool.submit(sample_table, *job) for job in jobs]:
            print(json.dumps(future.result()), file=out, flush=True)
    records = load(args.out)
    repeated = [record for record in records if len(record["seeds"]) == SEEDS]
    report_scatter("All", repeated)
    report_scatter("Set aside", [record for record in repeated if record["set_aside"]])
    report_narrow(records)


if __name__ == "__main__":
    main()
