"""The benchmarks' exact answers against brute force, and their tables."""

import importlib
import itertools
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize("field", [0.7, 1.0, 1.3])
def test_the_chains_gap_matches_diagonalisation(script, field):
    def acting(matrix, sites):
        return reduce(np.kron, [matrix if site in sites else np.eye(2) for site in range(6)])

    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    energy = -sum(acting(x, {i, (i + 1) % 6}) + field * acting(z, {i}) for i in range(6))
    ground, first = np.linalg.eigvalsh(energy)[:2]
    assert script("held_out").chain_gap(6, field) == pytest.approx(first - ground)


@pytest.mark.parametrize("beta", [0.35, 0.5])
def test_the_specific_heat_matches_enumeration(script, beta):
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    energy = -sum((spins * np.roll(spins, 1, axis)).sum((1, 2)) for axis in (1, 2))
    variance = np.cov(energy, aweights=np.exp(-beta * energy), ddof=0)
    assert script("held_out").specific_heat(4, beta) == pytest.approx(beta**2 * variance / 16)


def test_the_stock_route_is_the_same_posterior(script):
    data = ts.artificial_data(1, points=7)
    raw = torch.linspace(-0.3, 0.3, 6, dtype=torch.float64)
    stock = script("stock_route").StockPosterior(data).at(raw)
    assert stock.item() == pytest.approx(ts.LogPosterior(data, order=0)(raw).item(), abs=1e-5)


def test_the_coverage_table_counts_hits(script):
    coverage = script("coverage_study")
    data = {str(seed): coverage.entry("set 2, plain order 1", seed) for seed in (0, 1)}
    rows = ts.study(data, options={"draws": 0}, workers=1)
    for row in rows:
        row["pull"] = 3.0 * row["data_seed"]
    assert "| tc | 50% | +1.50 |" in coverage.summary(rows)


@pytest.mark.slow
def test_real_data_lie_within_their_errors(script):
    rows = ts.study(script("validation").entries(), options={"draws": 0})
    pulls = np.abs([row["pull"] for row in rows if row["truth"] is not None])
    assert {row["status"] for row in rows} == {"ok"}
    assert (pulls <= 2).mean() >= 0.9 and pulls.max() < 3.5
