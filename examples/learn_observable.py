"""A small network learns the observable of the 2D Ising model that pins tc down best.

    python examples/learn_observable.py --seed 0

The network sees a configuration as 4 x 4 block spins, and is told neither its size nor its
temperature. Its loss is the total error of tc, differentiated through the whole fit by FitLayer.
The observable is then measured on Markov chains that the training never saw, and fitted as usual.
"""

import argparse
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchscale as ts

EXACT = {"tc": 2 / math.log(1 + math.sqrt(2)), "c1": 1.0}
SIZES, TEMPERATURES, BLOCKS = (8, 12, 16), np.linspace(2.1, 2.7, 9), 4
SAMPLES, WARMUP = 24, 6  # of each chain, L^2 / 8 sweeps apart


class Outcome(NamedTuple):
    """An Outcome holds the fits to unseen chains, before and after the training."""

    before: ts.Result
    after: ts.Result


def sweep(up: np.ndarray, rng: np.random.Generator) -> None:
    """Make a Metropolis sweep in place, one colour of a checkerboard at a time.

    ``up`` says which spins point up, and has the shape (L, L, temperatures, chains).
    """
    black = (np.indices(up.shape[:2]).sum(0) % 2 == 0)[..., None, None]
    odds = np.exp(-4 / TEMPERATURES, dtype=np.float32)[:, None]
    draw = rng.random(up.shape, dtype=np.float32)
    for colour in (black, ~black):
        unlike = sum(
            (up ^ np.roll(up, step, axis)).view(np.uint8) for step in (-1, 1) for axis in (0, 1)
        )
        up ^= colour & ((unlike >= 2) | ((unlike == 1) & (draw < odds)) | (draw < odds**2))


def simulate(chains: int, rng: np.random.Generator) -> Tensor:
    """Sample block spins of unit mean square, shape (sizes x temperatures, chains, samples, 16)."""
    tables = []
    for size in SIZES:
        up, side, samples = (
            np.ones((size, size, len(TEMPERATURES), chains), bool),
            size // BLOCKS,
            [],
        )
        for _ in range(WARMUP + SAMPLES):
            for _ in range(size**2 // 8):
                sweep(up, rng)
            blocks = up.reshape(BLOCKS, side, BLOCKS, side, -1, chains).mean((1, 3)) - 0.5
            samples.append(blocks.reshape(BLOCKS**2, -1, chains))
        tables.append(np.stack(samples[WARMUP:]).transpose(2, 3, 0, 1))
    spins = torch.from_numpy(np.concatenate(tables)).float()
    return BLOCKS * nn.functional.normalize(spins, dim=-1)


def measure(network: nn.Module, spins: Tensor) -> tuple[Tensor, Tensor]:
    """Return the network's mean output at each point, and its error from the chains' scatter."""
    by_chain = (network(spins) + network(-spins)).mean((-2, -1))
    A, dA = by_chain.mean(1), by_chain.std(1) / math.sqrt(spins.shape[1])
    # The layer keeps the units of its first table, so the scale of A is held.
    return (A - A.mean()) / A.std(), dA / A.std()


def fit(network: nn.Module, spins: Tensor, scan: bool = True) -> ts.Result:
    L, T = np.repeat(SIZES, len(TEMPERATURES)), np.tile(TEMPERATURES, len(SIZES))
    data = ts.ScalingData(L, T, *measure(network, spins))
    return ts.fit(data, fix={"c2": 0}, draws=0, scan=scan)


def train(network: nn.Module, spins: Tensor, steps: int) -> None:
    """Minimise the error of tc, which includes what the corrections to scaling add."""
    layer = ts.FitLayer(fit(network, spins, scan=False), follow=True)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    for _ in range(steps):
        # Other chains at each step, or the network would learn to cancel the noise of one set.
        batch = torch.randperm(spins.shape[1])[: spins.shape[1] // 2]
        out = layer(*measure(network, spins[:, batch]))
        if out.converged:
            optimizer.zero_grad()
            out.total["tc"].log().backward()
            optimizer.step()


def run(seed: int = 0, chains: int = 128, steps: int = 60) -> Outcome:
    """Train on one half of the chains, and fit on the other."""
    torch.manual_seed(seed)
    seen, unseen = simulate(chains, np.random.default_rng(seed)).chunk(2, 1)
    network = nn.Sequential(nn.Linear(BLOCKS**2, 8), nn.Tanh(), nn.Linear(8, 1))
    before = fit(network, unseen)
    train(network, seen, steps)
    return Outcome(before, fit(network, unseen))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    print("exact:", *(f"{name} = {value:.3f} " for name, value in EXACT.items()))
    for label, result in zip(("untrained", "trained"), run(parser.parse_args().seed), strict=True):
        found = {name: result.parameters[name] for name in EXACT}
        print(f"{label}:", *(f"{n} = {e.value:.3f} +- {e.total:.3f} " for n, e in found.items()))


if __name__ == "__main__":
    main()
