"""How often a fit holds the known answer, how far it misses, and how often it warns.

    TORCHSCALE_DATA=FOLDER python benchmarks/scoreboard.py --update docs/validation.md

Each table is fitted with the defaults, with Laplace's errors, and by the paper's recipe. Each fit
is appended to --out as it ends, so the same command resumes. data/baseline.jsonl is this script's
--out for the defaults of commit c4985e8, against which a change is judged.
"""

import argparse
import json
import math
import re
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import fmean, geometric_mean, median
from typing import Any, NamedTuple

import loky
from tables import SET_ASIDE, Table, all_tables

import torchscale as ts

BASELINE = Path(__file__).parent / "data" / "baseline.jsonl"
RECIPES: dict[str, dict[str, Any]] = {
    "default": {},
    "laplace": {"draws": 0},
    "paper": {"paper": True, "draws": 0},  # its posterior is often improper, so it is not sampled
}
GOOD, BAD = 2.5, 3.0  # total errors: a good fit misses by no more, a bad one by more
Record = dict[str, Any]


class Miss(NamedTuple):
    """One estimate against its known value. Without an error, its pull is infinite."""

    distance: float
    total: float
    held: bool

    @property
    def pull(self) -> float:
        return self.distance / self.total if self.total else math.inf


def fitted(table: Table, recipe: str = "default") -> Record:
    """What the scoreboard keeps of one fit."""
    began, estimates, codes, ess = time.process_time(), {}, ["failed"], None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ScalingWarning)
            result = ts.fit(table.data, workers=1, **table.options, **RECIPES[recipe])
    except (ts.AnalysisError, ts.InputError):
        pass
    else:
        codes = [w.code for w in result.warnings if w not in table.data.provenance.warnings]
        for name, truth in table.truth.items():
            found = {**result.parameters, **result.derived}[name]
            numbers = {"value": found.value, "total": found.total, "interval": found.interval}
            estimates[name] = {"truth": truth, **numbers}
            ess = found.ess and round(min(found.ess, ess or math.inf))
    return {
        "table": table.name,
        "recipe": recipe,
        "group": table.group,
        "set_aside": table.model in SET_ASIDE,
        "must_warn": table.must_warn,
        "estimates": estimates,
        "warnings": codes,
        "ess": ess,
        "core_seconds": round(time.process_time() - began, 1),
    }


def load(path: Path) -> list[Record]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def misses(records: Iterable[Record]) -> dict[tuple[str, str], Miss]:
    """By table and parameter."""
    found = {}
    for record in records:
        for name, estimate in record["estimates"].items():
            truth, (low, high) = estimate["truth"], estimate["interval"] or (math.nan, math.nan)
            distance, total = abs(estimate["value"] - truth), estimate["total"] or 0.0
            found[record["table"], name] = Miss(distance, total, low <= truth <= high)
    return found


def worst_pull(record: Record) -> float:
    if record["must_warn"] or "failed" in record["warnings"]:
        return math.inf
    return max(miss.pull for miss in misses([record]).values())


def groups_of(records: list[Record]) -> dict[str, list[Record]]:
    """The hard tables are there to be warned of, so they stand apart."""
    groups = {
        "all": [r for r in records if r["group"] in ("solvable", "real")],
        "solvable": [r for r in records if r["group"] == "solvable"],
        "set aside": [r for r in records if r["set_aside"] and r["group"] == "solvable"],
        "real": [r for r in records if r["group"] == "real"],
        "other laws": [r for r in records if r["group"] == "laws"],
        "systems": [r for r in records if r["group"] == "systems"],
        "T and h": [r for r in records if r["group"] == "surfaces"],
        "T and h, set aside": [r for r in records if r["group"] == "surfaces" and r["set_aside"]],
        "h alone": [r for r in records if r["group"] == "along h"],
        "h alone, set aside": [r for r in records if r["group"] == "along h" and r["set_aside"]],
        "losses": [r for r in records if r["group"] == "losses"],
        "losses, set aside": [r for r in records if r["group"] == "losses" and r["set_aside"]],
        "hard": [r for r in records if r["group"] == "hard"],
    }
    return {title: group for title, group in groups.items() if group}


def accuracy(records: list[Record], yardstick: list[Record]) -> str:
    """The miss and the width are geometric means, over those of the yardstick's fits."""
    rows, others = [], misses(yardstick)
    for recipe in RECIPES:
        for title, group in groups_of([r for r in records if r["recipe"] == recipe]).items():
            found = misses(group)
            pairs = [(miss, others[key]) for key, miss in found.items() if key in others]
            distances = [own.distance / other.distance for own, other in pairs if other.distance]
            widths = [own.total / other.total for own, other in pairs if own.total and other.total]
            silent = misses(r for r in group if not r["warnings"]).values()
            rows.append(
                [
                    recipe,
                    title,
                    f"{len(group)}, {len(found)}",
                    f"{fmean(miss.held for miss in found.values()):.1%}" if found else "",
                    f"{max((miss.pull for miss in silent), default=0):.1f}",
                    *(
                        f"{geometric_mean(each):.2f}" if each else ""
                        for each in (distances, widths)
                    ),
                    f"{median(r['core_seconds'] for r in group):.1f}",
                ]
            )
    header = ["fit", "tables", "fits, estimates", "interval holds", "worst unwarned pull"]
    return markdown_table([*header, "miss", "width", "median seconds"], rows)


def warned(records: list[Record]) -> str:
    """How many of the good fits and of the bad ones carry each warning."""
    good = [r for r in records if worst_pull(r) <= GOOD]
    bad = [r for r in records if worst_pull(r) > BAD]
    codes = sorted({code for record in records for code in record["warnings"]})
    wanted = {f"`{code}`": {code} for code in codes} | {"any": set(codes)}
    rows = [
        [title, *(str(sum(bool(some & set(r["warnings"])) for r in kind)) for kind in (good, bad))]
        for title, some in wanted.items()
    ]
    return markdown_table(["warning", f"of {len(good)} good fits", f"of {len(bad)} bad fits"], rows)


def real_data(records: list[Record]) -> str:
    rows = [
        [r["table"], *(_cell(r["estimates"].get(name)) for name in ("tc", "c1", "c2"))]
        + [", ".join(r["warnings"])]
        for r in records
        if r["group"] == "real"
    ]
    return markdown_table(["real data", "tc", "c1", "c2", "warnings"], rows)


def laplace_over_sampled(records: list[Record]) -> Iterator[str]:
    sampled, laplace = (misses(r for r in records if r["recipe"] == n) for n in list(RECIPES)[:2])
    both = [key for key in sampled if key in laplace and sampled[key].total and laplace[key].total]
    if ratios := [laplace[key].total / sampled[key].total for key in both]:
        close = sum(abs(ratio - 1) <= 1 / 3 for ratio in ratios)
        yield (
            f"Laplace's total error is within a third of the sampled one for {close} of "
            f"{len(ratios)} estimates. The ratio runs from {min(ratios):.2f} to {max(ratios):.2f}."
        )


def _cell(found: Record | None) -> str:
    if found is None or not found["total"]:
        return ""
    digits = max(0, 1 - math.floor(math.log10(found["total"])))
    pull = (found["value"] - found["truth"]) / found["total"]
    return f"{found['value']:.{digits}f}({found['total'] * 10**digits:.0f}), {pull:+.1f}"


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    parser.add_argument("--design-only", action="store_true", help="skip the models set aside")
    parser.add_argument("--out", type=Path, default=Path("runs/scoreboard.jsonl"))
    parser.add_argument("--update", type=Path, help="a page whose marked tables to replace")
    args = parser.parse_args()
    tables = [t for t in all_tables(args.seeds) if not (args.design_only and t.model in SET_ASIDE)]
    wanted = {(table.name, recipe): table for recipe in args.recipes for table in tables}
    done = {(record["table"], record["recipe"]) for record in load(args.out)}
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with loky.ProcessPoolExecutor(args.workers) as pool, args.out.open("a") as out:
        fits = [pool.submit(fitted, t, key[1]) for key, t in wanted.items() if key not in done]
        for fit in fits:
            print(json.dumps(fit.result()), file=out, flush=True)
    records = [r for r in load(args.out) if (r["table"], r["recipe"]) in wanted]
    first = [r for r in records if r["recipe"] == args.recipes[0]]
    parts = [accuracy(records, first), *laplace_over_sampled(records)]
    text = "\n\n".join([*parts, warned(first), real_data(first)])
    baseline = load(BASELINE)
    print(text, "Against the baseline:", accuracy(records, baseline), sep="\n\n")
    print("\nThe baseline itself:", accuracy(baseline, baseline), warned(baseline), sep="\n\n")
    if args.update:
        marked = re.compile(r"(?<=<!-- scoreboard -->\n).*?(?=<!-- end -->)", re.DOTALL)
        args.update.write_text(marked.sub(lambda _: f"\n{text}\n\n", args.update.read_text()))


if __name__ == "__main__":
    main()
