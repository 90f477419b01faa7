"""These tests hold reweighted values and errors to exact enumeration and to pymbar."""

import numpy as np
import pytest

from torchscale import InputError
from torchscale.series.measure import measure_table
from torchscale.warnings import ReplicasDisagreeWarning


@pytest.mark.parametrize("betas", [[0.4], [0.25, 0.35, 0.35, 0.5]])
@pytest.mark.parametrize("control", ["beta", "T"])
def test_agrees_with_exact_enumeration(ising, rng, betas, control):
    runs = [ising.run(beta, 60_000, rng, stay=0.5) for beta in betas]
    for run in runs if control == "T" else ():
        run["T"] = 1 / run.pop("beta")
    table = measure_table(runs, observables="binder,m,m2,chi,heat,xi", dim=2, reweight=9)
    couplings = table.T if control == "beta" else 1 / table.T
    exact = np.array(list(map(ising.exact, table.labels, couplings)))
    assert len(exact) == 54 and len(table.blocks) == 1 and not table.warnings
    assert couplings.min() < min(betas) - 0.03 and couplings.max() > max(betas) + 0.03
    assert (abs(table.A - exact) < 3.5 * table.dA).all()
    assert np.median(table.dA / exact) < 0.01


@pytest.mark.versions
def test_values_and_errors_agree_with_pymbar(rng):
    pymbar = pytest.importorskip("pymbar")
    betas, counts = np.array([0.9, 1.0, 1.15]), [20_000, 8_000, 12_000]
    energies = [rng.gamma(100, 1 / beta, n) for beta, n in zip(betas, counts, strict=True)]
    runs = [{"L": 10, "K": K, "e": E / 100} for K, E in zip(betas, energies, strict=True)]
    table = measure_table(runs, observables="e", dim=2, reweight=7, discard=0)
    E = np.concatenate(energies)
    # The default solver goes on iterating on rounding errors.
    solver = ({"method": "adaptive", "tol": 1e-9, "options": {"maxiter": 30, "min_sc_iter": 0}},)
    mbar = pymbar.MBAR(np.outer(betas, E), counts, solver_protocol=solver, initialize="BAR")
    theirs = mbar.compute_expectations(E / 100, u_kn=np.outer(table.T, E))
    np.testing.assert_allclose(table.A, theirs["mu"], rtol=1e-8)
    np.testing.assert_allclose(table.dA, theirs["sigma"], rtol=0.07)


def test_the_covariance_matches_the_scatter_of_repeats(ising, rng):
    """The ranges overlap only a little, so the free energy carries much of the error."""
    pulls, squares = [], []
    for _ in range(50):
        runs = [ising.run(beta, 3_000, rng, stay=0.6) for beta in (0.22, 0.5)]
        table = measure_table(runs, observables="m,e", dim=2, reweight=5, t_range=(0.25, 0.45))
        if not pulls:
            exact = np.array(list(map(ising.exact, table.labels, table.T)))
        ((rows, covariance),) = table.blocks
        pulls.append((table.A - exact) / table.dA)
        squares.append(
            (table.A - exact)[rows] @ np.linalg.solve(covariance, (table.A - exact)[rows])
        )
    assert 0.85 < np.sqrt(np.mean(np.square(pulls))) < 1.15
    assert 4 < np.mean(squares) < 11  # ten rows, of which the floor quiets some


def gaussian_runs(rng, betas, samples=20_000):
    """E has the width 10, so a step of 0.1 in beta moves it by one width."""
    return [{"L": 10, "beta": b, "e": rng.normal(-100 * b, 10, samples) / 100} for b in betas]


def test_it_reaches_only_as_far_as_the_overlap(rng):
    table = measure_table(gaussian_runs(rng, [1, 3]), observables="e", dim=2, reweight=20)
    reach = np.minimum(abs(table.T - 1), abs(table.T - 3))
    assert reach.max() == pytest.approx(0.1 * np.sqrt(np.log(4)), rel=0.1)
    assert len(table.A) == 20 and len(table.blocks) == 2
    assert (abs(table.A + table.T) < 4 * table.dA).all()


def test_a_short_run_reaches_less_far(rng):
    table = measure_table(gaussian_runs(rng, [1], 250), observables="e", dim=2, reweight=3)
    assert abs(table.T - 1).max() < 0.07


def test_the_heat_holds_its_errors_at_the_ends_of_its_range(rng):
    pulls = []
    for _ in range(150):
        runs = gaussian_runs(rng, [1], 1000)
        table = measure_table(runs, observables="heat", dim=2, reweight=2, discard=0)
        pulls += list((table.A - table.T**2) / table.dA)
    assert np.mean(np.abs(pulls) > 2) < 0.09 and np.mean(pulls) > -0.3


def test_a_range_out_of_reach_is_refused(rng):
    with pytest.raises(InputError, match="L = 10 cannot be reweighted"):
        measure_table(gaussian_runs(rng, [1]), observables="e", dim=2, reweight=3, t_range="2:3")


@pytest.mark.parametrize("mistake", [{"dim": 3}, {"dim": 1}, {"dim": 2, "control": "temperature"}])
def test_histograms_that_contradict_the_options_are_warned_of(rng, mistake):
    with pytest.warns(ReplicasDisagreeWarning, match="Check --dim"):
        measure_table(gaussian_runs(rng, [1, 1.1]), observables="e", reweight=3, **mistake)
