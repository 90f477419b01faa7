"""The benchmarks' exact answers against brute force, and their tables."""

import importlib
import itertools
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts

ISING_3D = {"tc": 0.221654626, "c1": 1.5873, "c3": 0.832}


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


def test_a_hard_table_has_an_answer_or_needs_a_warning(script):
    tables = list(script("tables").hard_tables())
    assert {table.group for table in tables} == {"hard"}
    assert all(table.must_warn != bool(table.truth) for table in tables)


@pytest.mark.slow
def test_a_seeded_part_of_the_scoreboard(script):
    """Fast, slow and vanishing corrections, with c2 held and free."""
    scoreboard = script("scoreboard")
    models = ("twisted-torus", "epidemic", "chain-ends", "pinning", "curie-weiss-m", "diamond")
    records = [scoreboard.fitted(t, "laplace") for t in script("tables").solvable_tables(0, models)]
    misses = scoreboard.misses(records).values()
    assert len(misses) >= 30
    assert sum(miss.held for miss in misses) >= 0.9 * len(misses)
    assert max(miss.pull for miss in misses) < 3.2
    assert sum(bool(record["warnings"]) for record in records) <= 1
    assert f"| laplace | all | 12, {len(misses)} |" in scoreboard.accuracy(records, records)


def test_the_readmes_example_holds_the_known_values_and_raises_no_warning():
    """The known tc lies near the end of the interval, which the draws of one seed place roughly.

    So the interval that must hold it is Laplace's, which needs no seed, and the draws must agree.
    """
    result = ts.fit(ts.read(ts.example_path()), fix={"c2": 0})
    assert result.warnings == () and result.undetermined == ()
    by_laplace = ts.fit(result.data, plan=result.plan, draws=0)
    for name, known in ISING_3D.items():
        sampled, expected = result.parameters[name], by_laplace.parameters[name]
        assert expected.interval[0] < known < expected.interval[1], name
        assert sampled.value == pytest.approx(expected.value, abs=0.25 * expected.total), name
        assert sampled.total == pytest.approx(expected.total, rel=0.5), name


@pytest.mark.slow
def test_the_draws_of_several_seeds_together_hold_the_readmes_known_values():
    data = ts.read(ts.example_path())
    plan = ts.fit(data, fix={"c2": 0}, draws=0).plan
    results = [ts.fit(data, plan=plan, seed=seed) for seed in range(5)]
    for name, known in ISING_3D.items():
        low, high = np.quantile(torch.cat([r.draws[name] for r in results]), [0.025, 0.975])
        assert low < known < high, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
def test_no_table_of_the_power_law_is_told_to_try_another(script):
    tables = script("tables")
    designed = [t for t in tables.all_tables(1) if t.model not in tables.SET_ASIDE]
    power = [table for table in designed if table.options.get("law") == "power"]
    power = [table for table in power if table.data.h is None]  # The check is run only on these.

    def is_told_to_try_another(table):
        result = ts.fit(table.data, **table.options, draws=0, scan=False)
        return "wrong-law" in [warning.code for warning in result.warnings]

    assert len(power) > 30
    assert [table.name for table in power if is_told_to_try_another(table)] == []


@pytest.mark.parametrize("name", ["gradient-flow", "memoriser", "ridge-regression", "histogram"])
def test_a_model_of_a_loss_tends_to_its_exponents(script, name):
    case = script("loss_models").CASES[name]
    N = np.array([4000.0, 8000.0])
    excess = case.loss(N, 0.3 * N ** case.truth["z"]) - case.truth["floor"]
    assert np.log2(excess[0] / excess[1]) == pytest.approx(case.truth["alpha"], abs=2e-3)


@pytest.mark.slow
def test_the_huber_fit_recovers_the_two_term_form(script):
    models = script("loss_models")
    N, D = models.CASES["hoffmann-ladder"].grid
    predict = script("language_models").fit_huber(ts.ScalingData(N, D, models.hoffmann(N, D)))
    assert predict(1e10, 1e12) == pytest.approx(models.hoffmann(1e10, 1e12), rel=1e-3)
