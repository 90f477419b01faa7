"""These tests cover ``crossings``: the values of each pair of sizes, and their limits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import torchscale as ts
from torchscale.crosschecks.crossings import pair_sizes


def step(x, u):
    return np.tanh(x) + 0.5 * u


def rising(x, u):
    return np.exp(x / 2) * (1 + u)


def pull(estimate, truth):
    return abs(estimate.value - truth) / estimate.total


@pytest.mark.parametrize(
    ("sizes", "pairs"),
    [
        ([8, 12, 16, 24], [(8, 16), (12, 24)]),
        ([5, 7, 9], [(5, 7), (7, 9)]),
        ([4, 8, 16, 20], [(4, 8), (8, 16), (16, 20)]),
        ([8], []),
    ],
)
def test_pairs_are_doubles_or_else_neighbours(sizes, pairs):
    assert pair_sizes(sizes) == pairs


def test_each_pair_is_that_of_the_formula(table):
    def curve(L, T):
        return step((T - 2) * L**1.25, 1 / L)

    def slope(L, T):
        return (curve(L, T + 1e-7) - curve(L, T - 1e-7)) / 2e-7

    for pair in ts.crossings(table(step, noise=1e-5)).pairs:
        small, large = pair.sizes
        T = brentq(lambda T, a, b: curve(a, T) - curve(b, T), 1.99, 2.01, pair.sizes)
        exact = T, curve(small, T), np.log2(slope(large, T) / slope(small, T))
        for found, value in zip((pair.T, pair.A, pair.c1), exact, strict=True):
            assert abs(found.value - value) < 4 * found.sd < 5e-3


def test_the_errors_of_the_pairs_are_their_scatter_and_the_limits_hold_the_truth(table):
    runs = [ts.crossings(table(step, sizes=(8, 16, 32, 64), seed=seed)) for seed in range(30)]
    for name in ("T", "A", "c1"):
        found = [getattr(run.pairs[1], name) for run in runs]
        assert np.std([m.value for m in found]) / found[0].sd == pytest.approx(1, abs=0.35)
    for name, truth in (("tc", 2.0), ("c1", 1.25), ("a", 0.0)):
        assert np.mean([pull(run.parameters[name], truth) < 2 for run in runs]) >= 0.9
    assert runs[0].parameters["tc"].total < abs(runs[0].pairs[0].T.value - 2) / 10


def test_a_second_observable_gets_its_exponent(table, together):
    data = together(U=table(step), chi=table(rising, 1.75, seed=1))
    for fix in ({"c2_U": 0}, None):
        found = ts.crossings(data, fix=fix)
        assert (found.observable, list(found.pairs[0].c2)) == ("U", ["chi"])
        assert pull(found.parameters["c2_chi"], 1.75) < 2.5
        assert found.parameters["c2_chi"].total < 0.03
    assert pull(ts.crossings(data, fix={"c2_chi": 1.75}).parameters["tc"], 2) < 2.5


def test_noise_that_all_sizes_share_does_not_move_a_crossing(table):
    data = table(step, sizes=(8, 16, 32))
    covariance = 1e-6 * np.eye(len(data)) + 1e-4
    alone, shared = (
        ts.crossings(each).pairs[1]
        for each in (data, ts.ScalingData(data.L, data.T, data.A, covariance=covariance))
    )
    assert shared.T.sd == pytest.approx(alone.T.sd, rel=0.15)
    assert shared.A.sd == pytest.approx(0.01, rel=0.05)


def test_data_without_errors_and_long_runs_will_do(table):
    data = table(step, noise=0.02, points=1500, sizes=(8, 16, 32))
    for each in (data, ts.ScalingData(data.L, data.T, data.A), table(step, noise=0)):
        tc = ts.crossings(each).parameters["tc"]
        assert pull(tc, 2) < 3 and tc.total < 1e-3


def test_curves_that_do_not_cross_or_cross_twice_say_so(table):
    with pytest.raises(ts.AnalysisError, match="do not cross.*L = 8 and 16.*--fix c2="):
        ts.crossings(table(rising, 1.75))
    twice = ts.crossings(table(lambda x, u: np.exp(-((x - 0.5) ** 2))))
    assert any("cross twice" in note for note in twice.notes)
    assert pull(twice.parameters["tc"], 2) < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"c1": 1}}, "unknown parameter"),
        ({"fix": {"c3": 0}}, "positive"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(table, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.crossings(table(step), **options)


@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-6, 6), st.sampled_from([-1, 1]), st.randoms())
def test_units_and_the_order_of_the_rows_do_not_matter(table, t_power, a_power, sign, random):
    data, t_unit, a_unit = table(step, sizes=(8, 16, 32)), sign * 10**t_power, 10**a_power
    rows = random.sample(range(len(data)), len(data))
    columns = data.L, data.T * t_unit, data.A * a_unit, data.dA * a_unit
    before = ts.crossings(data).pairs[0]
    after = ts.crossings(ts.ScalingData(*(column[rows] for column in columns))).pairs[0]
    assert after.T.value / t_unit == pytest.approx(before.T.value, abs=before.T.sd / 100)
    assert after.c1.sd == pytest.approx(before.c1.sd, rel=0.01)


def test_the_3d_ising_data_give_the_published_values():
    found = ts.crossings(ts.read(ts.example_path()), fix={"c2": 0})
    assert pull(found.parameters["tc"], 0.221654626) < 2 and found.parameters["tc"].total < 2e-5
    assert pull(found.derived["nu"], 0.63002) < 2 and not found.notes
