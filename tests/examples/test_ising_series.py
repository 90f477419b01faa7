"""These tests compare the simulators of time series with Swendsen-Wang and with enumeration."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchscale as ts
from torchscale.series.measure import measure_table

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture(scope="module")
def multispin(script):
    return script("ising3d_multispin")


@needs_compiler
@pytest.mark.parametrize("size", [5, 18])
def test_bitwise_measurements_equal_plain_ones(multispin, size):
    lattices = multispin.Lattices(size, np.random.default_rng(0))
    ours = lattices.series(1)[:, 0].T
    spins = 2.0 * np.unpackbits(lattices.spins).reshape(size, size, size, 256) - 1
    e = -sum((spins * np.roll(spins, 1, axis)).mean((0, 1, 2)) for axis in range(3))
    planes = [spins.mean(axes) for axes in itertools.combinations(range(3), 2)]
    mode = np.mean([abs(np.fft.fft(plane, axis=0)[1] / size) ** 2 for plane in planes], axis=0)
    plain = np.c_[e, spins.mean((0, 1, 2)), mode]
    # The two count the lanes in different orders.
    np.testing.assert_allclose(*(x[x.sum(axis=1).argsort()] for x in (ours, plain)), atol=1e-12)


@needs_compiler
def test_a_resumed_run_agrees_with_swendsen_wang(multispin, script, tmp_path):
    for _ in range(2):
        run = multispin.Run(tmp_path, 6, seed=0)
        for _ in range(5):
            run.add_bin()
    assert len(np.unique(run.means[:, 0, 1])) == 10
    table = script("ising3d_table").table_of(tmp_path)
    beta, ours, errors = (x[table.labels == "binder"] for x in (table.T, table.A, table.dA))
    shipped = np.loadtxt(
        multispin.__file__.replace("ising3d_multispin.py", "data/ising3d-binder.dat")
    )
    _, at, theirs, their_errors = shipped[(shipped[:, 0] == 6) & (shipped[:, 1] < beta[-1])].T
    offsets = np.polynomial.Polynomial.fit(beta, ours, 7)(at) - theirs
    assert np.mean(offsets**2 / (their_errors**2 + np.interp(at, beta, errors) ** 2)) < 3
    assert len(at) > 10 and errors.max() < 0.01


@pytest.mark.slow
def test_the_square_lattice_agrees_with_exact_enumeration(script):
    pytest.importorskip("numba")
    run = script("ising2d_series").simulate(3, 0.35, 100_000, np.random.default_rng(0))
    table = measure_table(run, observables="m2,e,s=<sk>")
    spins = np.array(list(itertools.product((-1, 1), repeat=9))).reshape(-1, 3, 3)
    e = -sum((spins * np.roll(spins, 1, axis)).mean((1, 2)) for axis in (1, 2))
    values = [spins.mean((1, 2)) ** 2, e, abs(np.fft.fft2(spins)[:, 0, 1]) ** 2 / 9]
    exact = np.average(values, axis=1, weights=np.exp(-0.35 * 9 * e))
    assert (abs(table.A - exact) < 3.5 * table.dA).all()
    assert (table.dA < 0.02 * abs(exact)).all()


def test_the_shipped_table_is_that_of_the_saved_bins(script):
    folder = Path(__file__).parents[2] / "examples" / "runs" / "ising3d"
    rebuilt = script("ising3d_table").table_of(folder).data()
    shipped = ts.read(ts.example_path("ising3d-reweighted"))
    assert shipped.observables == ("binder", "chi", "xi")
    np.testing.assert_allclose(shipped.A, rebuilt.A, rtol=1e-10)
    scale = np.outer(shipped.dA, shipped.dA)
    assert (abs(shipped.covariance - rebuilt.covariance).numpy() < 1e-6 * scale).all()
