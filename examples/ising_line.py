"""Points on the critical line of the anisotropic Ising model, for a fit of several systems.

    python examples/ising_line.py line.csv

The square lattice has the coupling 1 along a periodic strip and J across it. The correlation length
is exact (B. Kaufman, Phys. Rev. 76, 1232 (1949)), and gets a little noise. Every J has 1/nu = 1,
and is critical where sinh(2/T) sinh(2J/T) = 1.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

COUPLINGS = (0.5, 1.0, 1.5, 2.0)
SIZES = (8, 12, 16, 24, 32)
NOISE = 1e-3  # relative


def find_critical_point(coupling: float) -> float:
    """Solve for the exact critical temperature."""
    return brentq(lambda T: np.sinh(2 / T) * np.sinh(2 * coupling / T) - 1, 0.1, 100)


def compute_length(size: int, coupling: float, T: float) -> float:
    """Compute the correlation length along a strip, from the gap of its transfer matrix."""
    dual, across = -np.log(np.tanh(1 / T)), 2 * coupling / T
    angles = np.arange(1, 2 * size) * np.pi / size
    cosh = np.cosh(dual) * np.cosh(across) - np.sinh(dual) * np.sinh(across) * np.cos(angles)
    energies = np.r_[across - dual, np.arccosh(cosh)]
    return 2 / (energies[1::2].sum() - energies[::2].sum())


def tabulate(rng: np.random.Generator, couplings: Sequence[float] = COUPLINGS) -> np.ndarray:
    """Make rows of J, L, T, xi / L and its error, in a window of 2% around each critical point."""
    rows = []
    for coupling in couplings:
        temperatures = round(find_critical_point(coupling), 2) * np.linspace(0.98, 1.02, 9)
        for size in SIZES:
            for T in temperatures:
                ratio = compute_length(size, coupling, T) / size
                rows.append([coupling, size, T, rng.normal(ratio, NOISE * ratio), NOISE * ratio])
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rows = tabulate(np.random.default_rng(args.seed))
    np.savetxt(args.file, rows, fmt="%.8g", delimiter=",", header="J,L,T,xi/L,error", comments="")


if __name__ == "__main__":
    main()
