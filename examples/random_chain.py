"""Disorder samples of the random transverse-field Ising chain, for ``torchscale measure``.

    python examples/random_chain.py chain.csv

The bonds J are uniform on (0, 1) and the fields on (0, h). With the last spin held, the first has
the magnetisation m = (1 + sum_l prod_{j <= l} (h_j / J_j)^2)^(-1/2), exactly, in every sample. The
chain is critical at h = 1, where [m] falls as L^(-1/2), and 1/nu = 1/2. The same random numbers
serve every h, and each size has its own.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

SIZES = (32, 64, 128, 256, 512)
FIELDS = tuple(np.linspace(0.92, 1.08, 9).round(2))


def compute_magnetisation(ratios: np.ndarray) -> np.ndarray:
    """Give the first spin's magnetisation from the ratios h_j / J_j, shape (samples, L - 1)."""
    logarithms = 2 * np.log(ratios).cumsum(axis=1)
    largest = logarithms.max(axis=1, initial=0)  # the products can overflow
    total = np.exp(-largest) + np.exp(logarithms - largest[:, None]).sum(axis=1)
    return np.exp(-largest / 2) / np.sqrt(total)


def simulate(
    samples: int,
    rng: np.random.Generator,
    sizes: Sequence[int] = SIZES,
    fields: Sequence[float] = FIELDS,
) -> dict[str, np.ndarray]:
    """Make a table with a row for each size, field and sample."""
    m = []
    for size in sizes:
        ratios = rng.random((samples, size - 1)) / rng.random((samples, size - 1))
        m += [compute_magnetisation(field * ratios) for field in fields]
    L, h, sample = np.meshgrid(sizes, fields, np.arange(samples), indexing="ij")
    return {"L": L.ravel(), "h": h.ravel(), "sample": sample.ravel(), "m": np.concatenate(m)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    table = simulate(args.samples, np.random.default_rng(args.seed))
    rows = np.column_stack(list(table.values()))
    np.savetxt(args.file, rows, fmt="%.8g", delimiter=",", header=",".join(table), comments="")


if __name__ == "__main__":
    main()
