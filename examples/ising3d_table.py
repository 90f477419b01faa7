"""The table of the 3D Ising model, with its covariance, from the bins of ising3d_multispin.py.

    python examples/ising3d_table.py examples/runs/ising3d examples/data/ising3d-reweighted.npz

The simulation has summed its billions of samples into bins already. From there on, this is what
``torchscale measure --observables binder,xi,chi --reweight 13`` does.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchscale.data.table_file import MeasuredTable
from torchscale.series.jackknife import Bins, jackknife
from torchscale.series.observables import parse_observables
from torchscale.series.quantities import Quantities
from torchscale.series.tabulation import Block, tabulate

QUANTITIES = Quantities(parse_observables("binder,xi,chi"), dim=3, is_coupling=True)
SAVED = ("abs(m)", "m ** 2", "m ** 4", "sk")  # after the weight; the last as |m(k)|^2 = sk / V


def block_of(size: int, runs: list[dict[str, np.ndarray]]) -> Block:
    """Estimate the rows of one size from its runs. Runs with different seeds are replicas."""
    order = [0, *(1 + SAVED.index(moment) for moment in QUANTITIES.moments)]
    sums = [(run["means"] * [1.0, 1, 1, 1, size**3])[..., order] for run in runs]
    beta = runs[0]["beta"]
    replicas = [Bins(bins, np.ones(len(bins))) for bins in sums]
    estimate = jackknife([replicas], QUANTITIES.at(size, beta))
    return Block(size, beta, estimate, tau=np.full(len(estimate.values), np.nan))


def table_of(folder: Path) -> MeasuredTable:
    by_size = defaultdict(list)
    for path in sorted(folder.glob("L*.npz")):
        with np.load(path) as saved:
            by_size[int(saved["L"])].append(dict(saved))
    if not by_size:
        raise SystemExit(f"{folder} holds no runs of ising3d_multispin.py")
    blocks = [block_of(size, by_size[size]) for size in sorted(by_size)]
    hours = sum(run["seconds"] for runs in by_size.values() for run in runs) / 3600
    notes = (
        f"Ising model, simple cubic lattice; multi-spin Metropolis, {hours:.2f} core-hours",
        *(f"{observable.name} = {observable.formula}" for observable in QUANTITIES.observables),
        *(
            f"L = {b.L:g}: reweighted to {len(b.T)} beta from {b.T[0]:.6g} to {b.T[-1]:.6g}"
            for b in blocks
        ),
    )
    names = [observable.name for observable in QUANTITIES.observables]
    return replace(tabulate(blocks, names, "beta"), notes=notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, help="the folder of the saved bins")
    parser.add_argument("table", help="the .npz file to write")
    args = parser.parse_args()
    table = table_of(args.runs)
    table.save(args.table)
    print(f"{len(table.A)} rows: {table.notes[0]}")


if __name__ == "__main__":
    main()
