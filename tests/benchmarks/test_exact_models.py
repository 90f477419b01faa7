"""These tests compare the exact solutions of the benchmarks with brute force and with theory."""

import itertools
from functools import reduce

import numpy as np
import pytest
import torch

import torchscale as ts


@pytest.mark.parametrize("field", [0.7, 1.0, 1.3])
def test_the_chains_gap_matches_diagonalisation(script, field):
    def acting(matrix, sites):
        return reduce(np.kron, [matrix if site in sites else np.eye(2) for site in range(6)])

    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    energy = -sum(acting(x, {i, (i + 1) % 6}) + field * acting(z, {i}) for i in range(6))
    ground, first = np.linalg.eigvalsh(energy)[:2]
    assert script("solvable").chain_gap(6, field) == pytest.approx(first - ground)


@pytest.mark.parametrize("beta", [0.35, 0.5])
def test_the_specific_heat_matches_enumeration(script, beta):
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    energy = -sum((spins * np.roll(spins, 1, axis)).sum((1, 2)) for axis in (1, 2))
    variance = np.cov(energy, aweights=np.exp(-beta * energy), ddof=0)
    assert script("make_tables").specific_heat(4, beta) == pytest.approx(beta**2 * variance / 16)


def test_the_stock_route_is_the_same_posterior(script):
    data = ts.artificial_data(1, points=7)
    raw = torch.linspace(-0.3, 0.3, 6, dtype=torch.float64)
    stock = script("stock_route").StockPosterior(data).at(raw)
    assert stock.item() == pytest.approx(ts.LogPosterior(data, order=0)(raw).item(), abs=1e-5)


def test_the_twisted_torus_matches_enumeration(script):
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    energy = -sum((spins * np.roll(spins, 1, axis)).sum((1, 2)) for axis in (1, 2))
    twisted = energy + 2 * (spins[:, 0] * spins[:, -1]).sum(1)
    ratio = np.exp(-0.4 * twisted).sum() / np.exp(-0.4 * energy).sum()
    assert script("solvable").twisted_torus(4, 0.4) == pytest.approx(ratio)


def test_the_random_graph_matches_enumeration(script):
    pairs, mean = list(itertools.combinations(range(4), 2)), 0.0
    for present in itertools.product([0, 1], repeat=6):
        links = np.eye(4)
        for (i, j), on in zip(pairs, present, strict=True):
            links[i, j] = links[j, i] = on
        chance = 0.3 ** sum(present) * 0.7 ** (6 - sum(present))
        mean += chance * np.count_nonzero(np.linalg.matrix_power(links, 3)[0])
    assert script("solvable").random_graph_cluster(4, 1.2) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        *{
            **dict.fromkeys(
                ("chain-ends", "lipkin-gap", "pinning", "epidemic", "diamond"), (128, 512)
            ),
            **dict.fromkeys(
                ("chain-correlation", "queue", "tree-cluster", "tricritical"), (128, 256)
            ),
            **dict.fromkeys(("heisenberg-moment", "rabi"), (512, 1024)),
            **dict.fromkeys(("hard-hexagons", "contact-ring"), (9, 12)),
            **dict.fromkeys(("chern", "kasteleyn", "unitary-matrix", "graded-chain"), (32, 128)),
            **dict.fromkeys(("exclusion", "random-chain", "long-range-spherical"), (512, 1024)),
            **{
                "polymer-collapse": (128, 256),
                "dimerised-xxz": (12, 14),
                "square-crossing": (6, 8),
            },
        }.items()
    ],
)
def test_a_solvable_model_scales_with_its_stated_exponents(script, name, sizes):
    model = (script("solvable").MODELS | script("set_aside").MODELS)[name]
    small, large = (
        [model.observable(L, model.tc + x * L**-model.c1) / L**model.c2 for x in (0, 0.3)]
        for L in sizes
    )
    assert small == pytest.approx(large, rel=0.05)


@pytest.mark.parametrize("name", ["gradient-flow", "memoriser", "ridge-regression", "histogram"])
def test_a_model_of_a_loss_tends_to_its_exponents(script, name):
    case = script("loss_models").CASES[name]
    N = np.array([4000.0, 8000.0])
    excess = case.loss(N, 0.3 * N ** case.truth["z"]) - case.truth["floor"]
    assert np.log2(excess[0] / excess[1]) == pytest.approx(case.truth["alpha"], abs=2e-3)
