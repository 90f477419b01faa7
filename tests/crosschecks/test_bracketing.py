"""These tests cover ``find_crossings``, which brackets the places where two sizes clearly cross."""

import numpy as np
import pytest

import torchscale as ts
from torchscale.crosschecks.interpolation import find_crossings


def test_it_brackets_the_critical_point_of_a_scaled_observable(table):
    data = table(lambda x, _: 2 + np.tanh(x), c2=1.75)
    (found,) = find_crossings(data, 1.75)
    assert found.low < 2 < found.high and abs(found.T - 2) < 1e-4 and found.sharpening > 0
    assert np.log(found.slopes[1] / found.slopes[0]) / np.log(6) == pytest.approx(1.25, abs=0.05)
    assert find_crossings(data) == []


def test_it_lists_each_crossing_and_none_within_the_noise():
    L, T = (a.ravel() for a in np.meshgrid([8.0, 16], np.linspace(0.5, 7, 40)))
    noise = np.random.default_rng(0).normal(0, 0.01, len(L))
    found = find_crossings(ts.ScalingData(L, T, L * np.sin(T) + noise, 0.01))
    np.testing.assert_allclose([bracket.T for bracket in found], [np.pi, 2 * np.pi], atol=0.01)
    assert find_crossings(ts.ScalingData(L, T, np.sin(T) + noise, 0.01)) == []


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_rows_does_not_matter(table, seed):
    one, other = (table(lambda x, _: np.tanh(x), seed=s) for s in (0, 1))
    columns = np.hstack([[d.L, d.T, d.A, d.dA] for d in (one, other)])
    shuffled = np.random.default_rng(seed).permutation(columns, axis=1)
    found = find_crossings(ts.ScalingData(*columns))
    assert found and found == find_crossings(ts.ScalingData(*shuffled))
