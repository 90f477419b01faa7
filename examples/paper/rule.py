"""The numbers behind the paper's rule, that the noise must be within a tenth of the correction."""

import math
from itertools import takewhile

import numpy as np

from paper.panels import distinct, pick, print_table
from torchscale.data.artificial import artificial_curve
from torchscale.studies import Row

LARGEST_SIZE = 24.0
SUCCESS = 0.25  # of the bias that ignoring the correction leaves, and of c3 itself


def correction_size(kind: int) -> float:
    """Measure the correction as the paper does: on the largest lattice, at the critical point."""
    L, T = np.array(LARGEST_SIZE), np.array(0.0)
    return float(artificial_curve(kind, L, T) - artificial_curve(kind, L, T, correction=0.0))


def print_rule(rows: list[Row], name: str) -> None:
    """Print how well ``name`` and c3 of one set come out at each precision, and up to which."""
    kind, precisions = rows[0]["kind"], sorted(distinct(rows, "precision"))
    size = correction_size(kind)
    print(
        f"Set {kind}: the correction is {size:.3g}, so the rule allows noise of {size / 10:.2g}.\n"
    )
    header = ["model", "noise", "of the correction", f"bias of {name}", f"rms miss of {name}"]
    header += ["within 2 errors", "bias of c1", "c3 determined", "rms miss of c3", "failed"]
    lines = [
        [model, f"{p:g}", f"{p / size:.1%}", *_scores(pick(rows, model=model, precision=p), name)]
        for model in distinct(rows, "model")
        for p in precisions
    ]
    print_table(header, lines)

    # The first model of the config is the one that ignores the correction.
    plain, *corrected = distinct(rows, "model")
    bias = _rms_miss(pick(rows, model=plain, precision=precisions[0], parameter=name))
    print(f"At the least noise, {plain!r} misses {name} by {bias:.3g}.")
    for model in corrected:
        for parameter, scale, what in ((name, bias, "that"), ("c3", _truth(rows, "c3"), "c3")):
            limit = _noise_allowed(pick(rows, model=model), parameter, SUCCESS * scale)
            reach = f"up to noise of {limit / size:.1%} of the correction" if limit else "nowhere"
            print(
                f"  {model}: the rms miss of {parameter} is within {SUCCESS:.0%} of {what} {reach}"
            )
    print()


def _scores(rows: list[Row], name: str) -> list[str]:
    own, sets = pick(rows, parameter=name), len(distinct(rows, "data_seed"))
    covered = sum(row["pull"] is not None and abs(row["pull"]) <= 2 for row in own)
    c1, c3 = pick(rows, parameter="c1"), pick(rows, parameter="c3")
    return [
        f"{np.mean(_misses(own)):+.2g}" if own else "",
        f"{_rms_miss(own):.2g}" if own else "",
        f"{covered} of {sets}",
        f"{np.mean(_misses(c1)):+.2g}" if c1 else "",
        f"{len(pick(c3, determined=True))} of {sets}",
        f"{_rms_miss(c3):.2g}" if c3 else "",
        str(len(pick(rows, status="failed"))),
    ]


def _noise_allowed(rows: list[Row], name: str, miss: float) -> float | None:
    """Find the largest noise up to which every set determines a parameter closely enough."""

    def succeeds(precision: float) -> bool:
        own = pick(rows, precision=precision, parameter=name, determined=True)
        return len(own) == len(distinct(rows, "data_seed")) and _rms_miss(own) <= miss

    return max(takewhile(succeeds, sorted(distinct(rows, "precision"))), default=None)


def _truth(rows: list[Row], name: str) -> float:
    return next((row["truth"] for row in pick(rows, parameter=name)), math.nan)


def _misses(rows: list[Row]) -> np.ndarray:
    return np.array([row["value"] - row["truth"] for row in rows if row["value"] is not None])


def _rms_miss(rows: list[Row]) -> float:
    return float(np.sqrt(np.mean(_misses(rows) ** 2))) if rows else math.nan
