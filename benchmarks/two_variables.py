"""Exactly solvable models with a second scaling variable: a field or a temperature.

Each function gives an observable at one size, one value of the control parameter and one h. The
models in SET_ASIDE were first fitted after all else was final.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, eigsh
from solvable import ISING_KC


def strip_length(size: int, coupling: float, field: float) -> float:
    """xi / L of a periodic Ising strip in a field, from its transfer matrix."""
    spins = 1 - 2 * np.indices((2,) * size)
    half_row = np.exp((coupling * spins * np.roll(spins, 1, 0) + field * spins).sum(0) / 2)

    def transfer(vector: np.ndarray) -> np.ndarray:
        state = vector.reshape(half_row.shape) * half_row
        for axis in range(size):
            state = math.exp(coupling) * state + math.exp(-coupling) * np.flip(state, axis)
        return (state * half_row).ravel()

    start = np.linspace(1, 2, 2**size)
    second, first = eigsh(LinearOperator((2**size,) * 2, transfer), 2, which="LA", v0=start)[0]
    return 1 / (size * math.log(first / second))


def chain_entropy(size: int, field: float, temperature: float) -> float:
    """The entropy per site of the open transverse-field Ising chain, from its free fermions."""
    energies = 2 * np.linalg.svd(field * np.eye(size) - np.eye(size, k=1), compute_uv=False)
    filled = special.expit(-energies / temperature)
    return float((special.entr(filled) + special.entr(1 - filled)).mean())


def imported_epidemic(size: int, rate: float, imports: float) -> float:
    """The share of the sick in a mixed population that is also infected from outside."""
    sick = np.arange(size)
    ratios = (size - sick) * (rate * sick / size + imports) / (sick + 1)
    return float(special.softmax(np.r_[0, np.log(ratios).cumsum()]) @ np.arange(size + 1) / size)


def chain_magnetisation(size: int, transverse: float, field: float) -> float:
    """The magnetisation of the periodic quantum Ising chain in a longitudinal field."""
    states = np.arange(2**size)
    spins = 1 - 2 * (states[:, None] >> np.arange(size) & 1)
    diagonal = -(spins * np.roll(spins, 1, 1) + field * spins).sum(1)
    flipped = (states[:, None] ^ 1 << np.arange(size)).ravel()
    flips = sparse.csr_array((np.ones(len(flipped)), (states.repeat(size), flipped)))
    hamiltonian = sparse.diags_array(diagonal * 1.0) - transverse * flips
    ground = eigsh(hamiltonian, 1, which="SA", v0=np.ones(2**size))[1][:, 0]
    return float(ground**2 @ spins.mean(1))


def band_filling(size: int, potential: float, temperature: float) -> float:
    """The number of free fermions on an open chain, as its band begins to fill."""
    energies = -2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    return float(special.expit((potential - energies) / temperature).sum())


def tricritical_susceptibility(size: int, coupling: float, field: float) -> float:
    """L times the variance of m, for spins 0 and +-1 on the complete graph at tricriticality."""
    weights = np.ones(1)
    for _ in range(size):  # a spin is 0 with the chance 2/3
        weights = np.convolve(weights, [1 / 6, 2 / 3, 1 / 6])
    total = np.arange(-size, size + 1)[weights > 0]
    logs = np.log(weights[weights > 0]) + coupling * total**2 / (2 * size) + field * total
    chances = special.softmax(logs)
    return float(chances @ total**2 - (chances @ total) ** 2) / size


class Surface(NamedTuple):
    """A model, its answer, and its grid in the scaling variables (T - tc) L^c1 and h L^ch."""

    observable: Callable[[int, float, float], float]
    tc: float
    c1: float
    c2: float
    ch: float
    sizes: tuple[int, ...]
    window: tuple[float, float]
    fields: tuple[float, ...]

    @property
    def truth(self) -> dict[str, float]:
        return {"tc": self.tc, "c1": self.c1, "c2": self.c2, "ch": self.ch}


_OCTAVES = (32, 64, 128, 256, 512)
DESIGN = {
    "strip-in-field": Surface(
        strip_length,
        ISING_KC,
        1,
        0,
        15 / 8,
        (4, 5, 6, 8, 10),
        (-0.4, 0.3),
        (0, 0.15, 0.3, 0.5, 0.8),
    ),
    "warm-chain": Surface(
        chain_entropy, 1, 1, -1, 1, (8, 12, 16, 24, 32), (-1.5, 1.5), (1, 1.5, 2.2, 3.3, 5)
    ),
    "imported-epidemic": Surface(
        imported_epidemic, 1, 0.5, -0.5, 1, _OCTAVES, (-1.5, 2), (0.05, 0.15, 0.4, 1, 2.5)
    ),
}
SET_ASIDE = {
    "chain-in-field": Surface(
        chain_magnetisation,
        1,
        1,
        -1 / 8,
        15 / 8,
        (5, 6, 8, 10, 12),
        (-1, 1.5),
        (-0.8, -0.3, 0.1, 0.5, 1.2),
    ),
    "warm-band": Surface(
        band_filling, -2, 2, 0, 2, (12, 16, 24, 32, 48), (-25, 40), (8, 12, 18, 26, 40)
    ),
    "tricritical-in-field": Surface(
        tricritical_susceptibility,
        3,
        2 / 3,
        2 / 3,
        5 / 6,
        (16, *_OCTAVES[:4]),
        (-4, 3),
        (0, 0.4, 0.8, 1.3, 2),
    ),
}
MODELS = DESIGN | SET_ASIDE
_GOLDEN = (math.sqrt(5) - 1) / 2


@cache
def tabulate(model: Surface, points: int = 6) -> np.ndarray:
    """Give rows of L, T, h and A. Each size's grid is a little off, as those of real runs are.

    With one point, that is at tc.
    """
    rows = []
    for index, size in enumerate(model.sizes):
        offset, grid = (index * _GOLDEN) % 1 - 0.5, np.zeros(1)
        if points > 1:
            grid, step = np.linspace(*model.window, points, retstep=True)
            grid += step * offset
        for T in model.tc + grid * size**-model.c1:
            for h in np.array(model.fields) * (1 - 0.3 * offset) * size**-model.ch:
                rows.append((size, T, h, model.observable(size, T, h)))
    return np.array(rows)
