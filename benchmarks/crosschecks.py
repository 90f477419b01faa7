"""How often the crossings' limits and the fits against L alone hold the known answer.

    TORCHSCALE_DATA=FOLDER python benchmarks/crosschecks.py

The models, the noises and the third that is set aside are the scoreboard's.
"""

import argparse
import math
import zlib
from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from solvable import MODELS
from tables import NOISES, SET_ASIDE, Table, all_tables, exact_solutions

import torchscale as ts
from torchscale.crosschecks.against_size import fit_against_size
from torchscale.crosschecks.crossings import crossings

METHODS = ("crossings", "one T", "peaks")
# The slope in T of these has a maximum, which grows as L^(c1 + c2).
WITH_INFLECTION = ("twisted-torus", "chain-ends", "curie-weiss-m", "pinning", "diamond", "bose-gas")


class Miss(NamedTuple):
    """One estimate against its known value."""

    method: str
    model: str
    real: bool
    name: str
    pull: float
    error: float
    held: bool


def noisy(model: str, columns: np.ndarray, truth: dict[str, float], seeds: int) -> Iterator[Table]:
    L, T, A = columns
    for noise in NOISES:
        for seed in range(seeds):
            variant = f"{noise:g} seed {seed}"
            generator = np.random.default_rng(zlib.crc32(f"{model} {variant}".encode()))
            data = ts.ScalingData(L, T, generator.normal(A, noise * abs(A)), noise * abs(A))
            yield Table(model, variant, False, data, {}, truth)


def at_tc() -> Iterator[tuple[str, np.ndarray, dict[str, float]]]:
    """Each model at its critical point. The tabulated ones are interpolated to it."""
    for model, (L, T, A), truth in exact_solutions():
        sizes, tc = np.unique(L), truth["tc"]
        if model in MODELS:
            values = [MODELS[model].observable(int(size), tc) for size in sizes]
        else:
            values = [Chebyshev.fit(T[size == L], A[size == L], 8)(tc) for size in sizes]
        yield model, np.array([sizes, np.full(len(sizes), tc), values]), {"c2": truth["c2"]}


def with_peaks() -> Iterator[tuple[str, np.ndarray, dict[str, float]]]:
    """The fidelity susceptibility, and the slopes of other models over a wider window."""
    yield from exact_solutions(("chain-fidelity",))
    for name in WITH_INFLECTION:
        model, rows = MODELS[name], []
        for size in model.sizes:
            unit = size**-model.c1
            for T in model.tc + unit * np.linspace(*np.multiply(model.window, 2), 19):
                below, above = (model.observable(size, T + h * unit) for h in (-1e-3, 1e-3))
                rows.append((size, T, abs(above - below) / (2e-3 * unit)))
        yield name, np.array(rows).T, {"tc": model.tc, "c1": model.c1, "c2": model.c1 + model.c2}


def cases(method: str, seeds: int) -> list[Table]:
    if method == "crossings":
        single = (t for t in all_tables(seeds) if t.group in ("real", "solvable", "laws"))
        return [table for table in single if table.options["law"] == "power"]
    exact = at_tc() if method == "one T" else with_peaks()
    return [table for solution in exact for table in noisy(*solution, seeds)]


def misses(method: str, table: Table) -> list[Miss]:
    """The crossings are told c2. Empty if the method refuses the table."""
    truth = dict(table.truth)
    try:
        if method == "crossings":
            found = crossings(table.data, fix={"c2": truth.pop("c2", 0.0)}).parameters
        else:
            found = fit_against_size(
                table.data, ts.Options(peaks=method == "peaks")
            ).result.parameters
    except ts.AnalysisError:
        return []
    rows = []
    for name, value in truth.items():
        estimate = found[name]
        pull, (low, high) = (estimate.value - value) / estimate.total, estimate.interval
        numbers = pull, estimate.total, low <= value <= high
        rows.append(Miss(method, table.model, table.real, name, *numbers))
    return rows


def row(title: str, found: list[Miss]) -> str:
    held, pulls = fmean(m.held for m in found), [abs(m.pull) for m in found]
    rms = math.sqrt(fmean(pull**2 for pull in pulls))
    return f"| {title} | {len(found)} | {held:.1%} | {rms:.2f} | {max(pulls):.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    print("| | estimates | interval holds | rms pull | worst pull |\n" + "| --- " * 5 + "|")
    refused = []
    for method in METHODS:
        each = [(table, misses(method, table)) for table in cases(method, args.seeds)]
        refused += [f"{method}: {table.name}" for table, found in each if not found]
        found = [miss for _, own in each for miss in own]
        groups = {
            method: found,
            f"{method}, set aside": [miss for miss in found if miss.model in SET_ASIDE],
            f"{method}, real data": [miss for miss in found if miss.real],
        }
        print("\n".join(row(title, group) for title, group in groups.items() if group))
    print("\nRefused:", "; ".join(refused) or "none")


if __name__ == "__main__":
    main()
