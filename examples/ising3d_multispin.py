"""Multi-spin Metropolis simulation of the Ising model on the periodic simple cubic lattice.

    python examples/ising3d_multispin.py examples/runs/ising3d --bins 400

Each size has one long run next to the critical point, of 256 lattices at once. A bin keeps only
its means, reweighted to thirteen couplings, and is saved at once. The same command resumes an
interrupted run, after thermalising anew, and a larger ``--bins`` extends a finished one.
ising3d_table.py turns the bins into a table. Needs a C compiler, GCC or Clang.
"""

import argparse
import ctypes
import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

LANES, POOL, MAX_SIZE = 256, 512, 128  # as in multispin.c
HEADS = 211  # of the pool's coins, which sets the coupling
BETA = -np.log(HEADS / POOL) / 4  # 0.221617
MOMENTS = ("weight", "|m|", "m^2", "m^4", "|m(k)|^2")
# Measurements of each lattice in one bin. Most of the time goes to the largest sizes.
SAMPLES_PER_BIN = {6: 3000, 8: 3000, 12: 2000, 16: 1200, 24: 400, 32: 120, 48: 24}


def couplings(size: int) -> np.ndarray:
    """Choose 13 values of beta, out to about 1.5 widths of the run's energy histogram."""
    return np.round(0.22165 + np.linspace(-0.3, 0.3, 13) * size**-1.587, 7)


@functools.cache
def compiled() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("multispin.c"), Path(folder) / "multispin.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-o", library, source, "-lm"]
        subprocess.run([os.environ.get("CC", "cc"), *flags], check=True)
        return ctypes.CDLL(str(library))


def aligned(values: np.ndarray) -> np.ndarray:
    """Copy bytes to an address that vector instructions can load from."""
    spare = np.empty(values.size + 64, np.uint8)
    copy = spare[-spare.ctypes.data % 64 :][: values.size]
    copy[:] = values.ravel()
    return copy


class Lattices:
    """Lattices holds 256 thermalised lattices of one size, at the coupling ``BETA``."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        if not 4 <= size <= MAX_SIZE:
            raise ValueError(f"the size must be from 4 to {MAX_SIZE}")
        self.size, self.rng = size, rng
        self.gap = max(4, size**2 // 16)  # sweeps between measurements, about one tau
        self.spins = aligned(self._bytes(size**3))
        self.series(100)

    def series(self, samples: int) -> np.ndarray:
        """Simulate the next values of e, m and |m(k)|^2, shape (3, samples, 256)."""
        coins = self.rng.permuted(np.tile(np.arange(POOL)[:, None] < HEADS, LANES), axis=0)
        pool, seed = aligned(np.packbits(coins, axis=1)), aligned(self._bytes(4))
        out = np.empty((samples, 3, LANES))
        compiled().run(
            self.spins.ctypes, self.size, pool.ctypes, seed.ctypes, samples, self.gap, out.ctypes
        )
        return out.swapaxes(0, 1)

    def _bytes(self, words: int) -> np.ndarray:
        return self.rng.integers(256, size=words * LANES // 8, dtype=np.uint8)


def reweighted_means(series: np.ndarray, size: int) -> np.ndarray:
    """Return the means of the weight, and of the weight times each moment, shape (13, 5)."""
    e, m, mode = series.reshape(3, -1)
    level = np.rint((e + 3) * size**3 / 4).astype(int)  # energies are four apart
    square = m * m
    sums = [np.bincount(level, values) for values in (None, abs(m), square, square**2, mode)]
    # Counting the energy from -1 per site, near its mean, keeps the weights near 1.
    energy = 4 * np.arange(level.max() + 1) - 2 * size**3
    weights = np.exp(-np.outer(couplings(size) - BETA, energy))
    return weights @ np.transpose(sums) / len(e)


class Run:
    """A Run holds the saved bins of one size, and the lattices that add to them."""

    def __init__(self, folder: Path, size: int, seed: int) -> None:
        self.path = folder / f"L{size}-seed{seed}.npz"
        self.size, self.seed = size, seed
        self.means, self.seconds = np.empty((0, len(couplings(size)), len(MOMENTS))), 0.0
        if self.path.exists():
            with np.load(self.path) as saved:
                self.means, self.seconds = saved["means"], float(saved["seconds"])

    @functools.cached_property
    def lattices(self) -> Lattices:
        return Lattices(self.size, np.random.default_rng([self.seed, self.size, len(self.means)]))

    def add_bin(self) -> None:
        start = time.process_time()
        means = reweighted_means(self.lattices.series(SAMPLES_PER_BIN[self.size]), self.size)
        self.means = np.concatenate([self.means, means[None]], dtype=np.float32)
        self.seconds += time.process_time() - start
        partial = self.path.with_suffix(".partial")
        with partial.open("wb") as file:
            np.savez_compressed(
                file, L=self.size, beta=couplings(self.size), means=self.means, seconds=self.seconds
            )
        partial.replace(self.path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, help="folder for the saved bins")
    parser.add_argument("--bins", type=int, default=400, help="bins for each size")
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=list(SAMPLES_PER_BIN), choices=SAMPLES_PER_BIN
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.runs.mkdir(parents=True, exist_ok=True)
    runs = [Run(args.runs, size, args.seed) for size in args.sizes]
    # Bin by bin over all sizes, so that they are in balance whenever the run is stopped.
    for bins in range(min(len(run.means) for run in runs) + 1, args.bins + 1):
        for run in runs:
            if len(run.means) < bins:
                run.add_bin()
        hours = sum(run.seconds for run in runs) / 3600
        print(f"{bins} of {args.bins} bins, {hours:.3f} core-hours", flush=True)


if __name__ == "__main__":
    main()
