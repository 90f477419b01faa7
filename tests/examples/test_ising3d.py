"""These tests compare the Swendsen-Wang simulator with all 256 states of a 2 x 2 x 2 lattice."""

import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

numba = pytest.importorskip("numba")

SCRIPT = Path(__file__).parents[2] / "examples" / "ising3d.py"


@pytest.fixture(scope="module")
def ising(tmp_path_factory):
    # Numba's cache names the module that compiled it, so keep the script's own cache apart.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba.config, "CACHE_DIR", str(tmp_path_factory.mktemp("numba")))
        yield SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def enumerated(beta):
    """At L = 2 the periodic lattice joins each pair of neighbours twice, as the rolls do."""
    spins = np.array(list(itertools.product((-1, 1), repeat=8))).reshape(-1, 2, 2, 2)
    bonds = sum((spins * np.roll(spins, 1, axis)).sum((1, 2, 3)) for axis in (1, 2, 3))
    moment = spins.sum((1, 2, 3))
    m2, m4 = (np.average(moment**n, weights=np.exp(beta * bonds)) for n in (2, 4))
    return {"binder": m4 / m2**2, "susceptibility": m2 / 8}


@pytest.mark.parametrize("beta", [0.1, 0.2216546, 0.35])
def test_agrees_with_exact_enumeration(ising, tmp_path, beta):
    measured = ising.observables(ising.extend_run(tmp_path, 2, beta, bins=40, sweeps=20_000), 2)
    for name, exact in enumerated(beta).items():
        value, error = measured[name]
        assert 0 < error < 2e-3 * exact
        assert abs(value - exact) < 3.5 * error


def test_jackknife_errors_match_the_scatter_between_seeds(ising, tmp_path):
    runs = [ising.extend_run(tmp_path, 2, 0.22, 12, 500, seed) for seed in range(40)]
    values, errors = np.array([ising.observables(run, 2)["binder"] for run in runs]).T
    pulls = (values - enumerated(0.22)["binder"]) / errors
    assert 0.7 < np.sqrt(np.mean(pulls**2)) < 1.5


def test_a_resumed_run_equals_an_unbroken_one(ising, tmp_path_factory):
    broken, whole = tmp_path_factory.mktemp("broken"), tmp_path_factory.mktemp("whole")
    ising.extend_run(broken, 4, 0.22, 2, 50)
    resumed = ising.extend_run(broken, 4, 0.22, 5, 50)
    assert np.array_equal(resumed, ising.extend_run(whole, 4, 0.22, 5, 50))
    assert not np.array_equal(resumed, ising.extend_run(whole, 4, 0.22, 5, 50, seed=1))
