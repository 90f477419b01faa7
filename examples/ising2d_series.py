"""Time series of the Ising model on the periodic square lattice, for ``torchscale measure``.

    python examples/ising2d_series.py runs/ising2d

A plain Swendsen-Wang simulation that starts from the ordered state, and writes every sweep.
The exact values are beta_c = 0.4406868, 1/nu = 1, beta/nu = 1/8 and gamma/nu = 7/4. Needs Numba.
"""

import argparse
from pathlib import Path

import numba
import numpy as np


@numba.njit
def swendsen_wang(size: int, beta: float, sweeps: int, rng: np.random.Generator) -> np.ndarray:
    """Return the series of m and e per site, and of the structure factor, shape (3, sweeps)."""
    sites = size * size
    x, y = np.arange(sites) % size, np.arange(sites) // size
    right, below = y * size + (x + 1) % size, (y + 1) % size * size + x
    wave = np.exp(2j * np.pi * np.arange(size) / size)
    spins, bond = np.ones(sites, np.int64), -np.expm1(-2 * beta)
    series = np.empty((3, sweeps))
    for sweep in range(sweeps):
        parent = np.arange(sites)
        for site in range(sites):
            for other in (right[site], below[site]):
                if spins[site] == spins[other] and rng.random() < bond:
                    a, b = parent[site], parent[other]
                    while a != parent[a]:
                        a = parent[a]
                    while b != parent[b]:
                        b = parent[b]
                    parent[a] = parent[b] = parent[site] = parent[other] = min(a, b)
        for site in range(sites):  # a parent precedes its children
            is_root = parent[site] == site
            spins[site] = 2 * (rng.random() < 0.5) - 1 if is_root else spins[parent[site]]
        energy, along, across = 0, 0j, 0j
        for site in range(sites):
            energy -= spins[site] * (spins[right[site]] + spins[below[site]])
            along += spins[site] * wave[x[site]]
            across += spins[site] * wave[y[site]]
        series[0, sweep], series[1, sweep] = spins.sum(), energy
        series[2, sweep] = (abs(along) ** 2 + abs(across) ** 2) / 2
    return series / sites


def simulate(size: int, beta: float, sweeps: int, rng: np.random.Generator) -> dict:
    """Simulate one run, and return it in the form that ``torchscale.measure`` takes."""
    m, e, sk = swendsen_wang(size, beta, sweeps, rng)
    return {"L": size, "beta": beta, "m": m, "e": e, "sk": sk}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 12, 16, 24, 32])
    parser.add_argument("--betas", type=float, nargs="+", default=[0.44])
    parser.add_argument("--replicas", type=int, default=2)
    parser.add_argument("--sweeps", type=int, default=30_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    for size in args.sizes:
        folder = args.folder / f"L{size}"
        folder.mkdir(parents=True, exist_ok=True)
        for beta in args.betas:
            for replica in range(args.replicas):
                series = swendsen_wang(size, beta, args.sweeps, rng)
                path = folder / f"beta{beta}_run{replica + 1}.dat"
                np.savetxt(path, series.T, fmt="%.8g", header="m e sk")


if __name__ == "__main__":
    main()
