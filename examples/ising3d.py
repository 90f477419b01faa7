"""Swendsen-Wang simulation of the Ising model on the periodic simple cubic lattice.

    python examples/ising3d.py runs/ising3d --tables examples/data

Every (L, beta) is an independent Markov chain with its own seed. Its spins and finished bins
are saved after each bin, so the same command resumes an interrupted run, and a larger
``--bins`` extends a finished one. Needs Numba, which torchscale itself does not.
"""

import argparse
from pathlib import Path

import numba
import numpy as np

# Sweeps in one bin. Small lattices are cheap, and they carry the corrections to scaling.
SWEEPS_PER_BIN = {4: 100_000, 6: 60_000, 8: 40_000, 12: 20_000, 16: 12_000, 24: 5_000, 32: 3_000}
THERMALISATION = 1_000  # sweeps; the autocorrelation time is of order ten at L = 32
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def temperatures(size: int) -> np.ndarray:
    """Choose 17 values of beta, over which the Binder ratio falls from about 2.2 to about 1.1."""
    places = np.linspace(-0.28, 0.38, 17)
    if size <= 8:
        places[-1] = 0.35  # the smallest lattices order a little sooner
    return np.round(0.22165 + places * size**-1.587, 7)


@numba.njit(inline="always")
def splitmix64(counter: np.uint64) -> np.uint64:
    """Steele, Lea and Flood's generator. It is a hash of a counter, so loops over it vectorise."""
    z = counter * GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@numba.njit(inline="always")
def find_root(parent: np.ndarray, site: np.uint32) -> np.uint32:
    site = parent[parent[site]]
    while parent[site] != site:
        site = parent[site]
    return site


@numba.njit(cache=True)
def sweep(
    spins: np.ndarray, neighbours: np.ndarray, beta: float, sweeps: int, counter: np.uint64
) -> tuple[float, float]:
    """Update ``spins`` in place; return the means of the improved estimators of M^2 and M^4."""
    sites = spins.size
    threshold = np.uint64(-np.expm1(-2 * beta) * 2.0**32)
    parent = np.empty(sites, np.uint32)
    mass = np.empty(sites, np.int32)
    tails = np.empty(3 * sites + 1, np.uint32)
    heads = np.empty(3 * sites + 1, np.uint32)
    coins = np.empty((4, sites), np.uint8)  # three bonds and a new spin for each site
    low, high = np.uint64(2**32 - 1), np.uint64(32)
    sum_m2 = sum_m4 = 0.0
    for _ in range(sweeps):
        for i in range(sites):
            first = splitmix64(counter + np.uint64(2 * i))
            second = splitmix64(counter + np.uint64(2 * i + 1))
            coins[0, i] = (first & low) < threshold
            coins[1, i] = (first >> high) < threshold
            coins[2, i] = (second & low) < threshold
            coins[3, i] = second >> np.uint64(63)
            parent[i] = i
            mass[i] = 0
        counter += np.uint64(2 * sites)

        # List the open bonds without branching: mispredictions would dominate the cost.
        bonds = np.uint64(0)
        for axis in range(3):
            for i in range(sites):
                j = neighbours[axis, i]
                tails[bonds], heads[bonds] = i, j
                bonds += np.uint64(coins[axis, i] & (spins[i] == spins[j]))
        for bond in range(bonds):
            tail, head = tails[bond], heads[bond]
            a, b = find_root(parent, tail), find_root(parent, head)
            root = min(a, b)
            parent[max(a, b)] = parent[tail] = parent[head] = root

        # A parent always precedes its child, so one pass in order reaches every root.
        for i in range(sites):
            root = parent[i] = parent[parent[i]]
            mass[root] += 1
            spins[i] = coins[3, root]
        squares, fourths = 0, 0
        for i in range(sites):
            square = np.int64(mass[i]) * np.int64(mass[i])
            squares += square
            fourths += square * square  # fits in 64 bits up to L = 38
        sum_m2 += squares
        sum_m4 += 3.0 * float(squares) ** 2 - 2.0 * fourths
    return sum_m2 / sweeps, sum_m4 / sweeps


def extend_run(
    folder: Path, size: int, beta: float, bins: int, sweeps: int, seed: int = 0
) -> np.ndarray:
    """Bring one point's saved run up to ``bins`` bins; return all its (M^2, M^4) bin means."""
    if size > 38:
        raise ValueError("sizes above 38 overflow the 64-bit sum of cluster masses")
    path = folder / f"L{size}-beta{beta:.7f}-sweeps{sweeps}-seed{seed}.npz"
    index = np.arange(size**3, dtype=np.uint32).reshape(size, size, size)
    neighbours = np.stack([np.roll(index, 1, axis).ravel() for axis in (2, 1, 0)])

    def stream(number: int) -> np.uint64:
        entropy = np.random.SeedSequence([seed, size, round(beta * 1e7), number])
        return entropy.generate_state(1, np.uint64)[0]

    if path.exists():
        with np.load(path) as saved:
            spins, means = saved["spins"], saved["means"]
    else:
        spins, means = np.ones(size**3, np.uint8), np.empty((0, 2))
        sweep(spins, neighbours, beta, THERMALISATION, stream(0))
    while len(means) < bins:
        means = np.vstack([means, sweep(spins, neighbours, beta, sweeps, stream(len(means) + 1))])
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, spins=spins, means=means)
        partial.replace(path)
    return means


def observables(means: np.ndarray, size: int) -> dict[str, tuple[float, float]]:
    """Compute the Binder ratio and the susceptibility <M^2>/L^3, with their jackknife errors."""
    bins = len(means)
    m2, m4 = ((means.sum(0) - means) / (bins - 1)).T
    left_out = {"binder": m4 / m2**2, "susceptibility": m2 / size**3}
    return {name: (x.mean(), np.sqrt((bins - 1) * x.var())) for name, x in left_out.items()}


def write_tables(folder: Path, runs: dict[tuple[int, float], np.ndarray], seed: int) -> None:
    sweeps = {size: len(means) * SWEEPS_PER_BIN[size] for (size, _), means in runs.items()}
    titles = {"binder": "Binder ratio <m^4>/<m^2>^2", "susceptibility": "susceptibility <M^2>/V"}
    for name, title in titles.items():
        lines = [
            f"# Ising model, periodic simple cubic lattice: {title}",
            f"# Swendsen-Wang with improved estimators and jackknife errors; seed {seed}",
            "# Sweeps at each point, by size: " + ", ".join(f"{k}: {v}" for k, v in sweeps.items()),
            "# L beta A dA",
        ]
        for (size, beta), means in runs.items():
            value, error = observables(means, size)[name]
            lines.append(f"{size} {beta:.7f} {value:.8g} {error:.3g}")
        (folder / f"ising3d-{name}.dat").write_text("\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, help="folder for the saved runs")
    parser.add_argument("--tables", type=Path, help="folder for the tables (default: RUNS)")
    parser.add_argument("--bins", type=int, default=64, help="bins at each point (2 or more)")
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=list(SWEEPS_PER_BIN), choices=SWEEPS_PER_BIN
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    tables = args.tables or args.runs
    for folder in (args.runs, tables):
        folder.mkdir(parents=True, exist_ok=True)
    # Bin by bin over all points, so that the tables are complete whenever the run is stopped.
    for bins in range(2, args.bins + 1):
        runs = {
            (size, beta): extend_run(args.runs, size, beta, bins, SWEEPS_PER_BIN[size], args.seed)
            for size in args.sizes
            for beta in temperatures(size)
        }
        write_tables(tables, runs, args.seed)
        print(f"{bins} of {args.bins} bins", flush=True)


if __name__ == "__main__":
    main()
