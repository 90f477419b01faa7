"""A small network learns an observable of the 2D Ising model by making it collapse.

    python examples/learn_observable.py

The network sees a configuration as 4 x 4 block spins, and is told neither its size nor its
temperature. Its weights and the scaling transform are trained on one marginal likelihood. The
observable is then measured on Markov chains that the training never saw, and fitted as usual.
"""

import argparse
import math
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

import torchscale as ts

EXACT = {"tc": 2 / math.log(1 + math.sqrt(2)), "c1": 1.0}
SIZES, TEMPERATURES, BLOCKS = (8, 12, 16), np.linspace(2.1, 2.7, 9), 4
SAMPLES, WARMUP = 24, 6  # of each chain, L^2 / 8 sweeps apart


class Outcome(NamedTuple):
    """The trained transform, and fits to unseen chains before and after the training."""

    transform: dict[str, float]
    before: ts.Result
    after: ts.Result


def sweep(up: np.ndarray, rng: np.random.Generator) -> None:
    """Metropolis, in place, on each colour of a checkerboard. Shape (L, L, T, chains)."""
    black = (np.indices(up.shape[:2]).sum(0) % 2 == 0)[..., None, None]
    odds = np.exp(-4 / TEMPERATURES, dtype=np.float32)[:, None]
    draw = rng.random(up.shape, dtype=np.float32)
    for colour in (black, ~black):
        unlike = sum(
            (up ^ np.roll(up, step, axis)).view(np.uint8) for step in (-1, 1) for axis in (0, 1)
        )
        up ^= colour & ((unlike >= 2) | ((unlike == 1) & (draw < odds)) | (draw < odds**2))


def simulate(chains: int, rng: np.random.Generator) -> Tensor:
    """Block spins with unit mean square, shape (sizes x temperatures, chains, samples, 16)."""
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


def measure(network: nn.Module, spins: Tensor) -> ts.ScalingData:
    """The table of the network's mean output, with errors from the scatter between chains."""
    by_chain = (network(spins) + network(-spins)).mean((-2, -1))
    A, dA = by_chain.mean(1), by_chain.std(1) / math.sqrt(spins.shape[1])
    L, T = np.repeat(SIZES, len(TEMPERATURES)), np.tile(TEMPERATURES, len(SIZES))
    # A constant collapses perfectly. With the spread held at one, it is out of reach.
    return ts.ScalingData(L, T, (A - A.mean()) / A.std(), dA / A.std())


def train(network: nn.Module, spins: Tensor, steps: int) -> ts.ScalingGP:
    """Maximise the marginal likelihood over the network, the transform and the kernel."""
    model = ts.ScalingGP(measure(network, spins).detach(), order=0, fix={"c2": 0})
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam([*network.parameters(), *model.parameters()], lr=0.02)
    for _ in range(steps):
        # Other chains at each step, or the network would learn to cancel the noise of one set.
        batch = torch.randperm(spins.shape[1])[: spins.shape[1] // 2]
        model.set_data(measure(network, spins[:, batch]))
        optimizer.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimizer.step()
    return model


def fit(network: nn.Module, spins: Tensor) -> ts.Result:
    data = measure(network, spins)
    return ts.fit(data, fix={"c2": 0}, order=0, field_order=0, scan=False, draws=0)


def run(seed: int = 0, chains: int = 128, steps: int = 200) -> Outcome:
    """Train on one half of the chains, and fit on the other."""
    torch.manual_seed(seed)
    seen, unseen = simulate(chains, np.random.default_rng(seed)).chunk(2, 1)
    network = nn.Sequential(nn.Linear(BLOCKS**2, 8), nn.Tanh(), nn.Linear(8, 1))
    before = fit(network, unseen)
    values = train(network, seen, steps).transform.values()
    return Outcome({name: values[name].item() for name in EXACT}, before, fit(network, unseen))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    outcome = run(parser.parse_args().seed)
    print("exact:", *(f"{name} = {value:.3f} " for name, value in EXACT.items()))
    print("trained transform:", *(f"{n} = {v:.3f} " for n, v in outcome.transform.items()))
    for label, result in (("untrained", outcome.before), ("trained", outcome.after)):
        found = {name: result.parameters[name] for name in EXACT}
        print(
            f"unseen chains, {label}:",
            *(f"{name} = {e.value:.3f} +- {e.sd:.3f} " for name, e in found.items()),
            f"log likelihood {result.log_likelihood:.1f}",
        )


if __name__ == "__main__":
    main()
