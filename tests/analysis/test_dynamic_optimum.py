"""These tests follow an optimum under the dynamic law, with a z of either sign or a background."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import torchscale as ts
from torchscale.model.laws.rough_collapse import (
    Rows,
    allows_nonpositive_z,
    collapse_roughly,
    find_floor,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")

INPUTS = Path(__file__).parent / "inputs"
L = np.repeat([64.0, 128, 256, 512], 11)


def sweep(z, sign=1, floor=0.0):
    """Make a sweep whose optimum lies at T = 0.01 (L / 128)^z."""
    T = np.tile(np.geomspace(5e-4, 0.2, 11), 4)
    x = np.log(T / (0.01 * (L / 128) ** z))
    A = floor + L**-0.15 * np.exp(sign * 0.05 * (np.exp(x / 2) - x / 2))
    return ts.ScalingData(L, T, np.random.default_rng(0).normal(A, 3e-4), 3e-4)


def grow(floor):
    T = L**1.5 * np.tile(np.geomspace(0.01, 3, 11), 4)
    A = floor + L**0.5 * np.tanh(3 * T / L**1.5) ** (1 / 3)
    return ts.ScalingData(L, T, np.random.default_rng(0).normal(A, 0.02), 0.02)


def take_rows(data):
    return Rows.of(data, data.L > 0)


@cache
def fit_sweep(z, sign=1):
    return ts.fit(sweep(z, sign), law="dynamic", draws=0)


@pytest.mark.parametrize("z, is_signed", [(-1.0, True), (0.0, True), (0.8, False)])
def test_z_may_change_sign_only_where_the_data_allow_it(z, is_signed):
    assert allows_nonpositive_z(take_rows(sweep(z)), has_floor=False) == is_signed


def test_a_rough_collapse_finds_a_floor_and_the_exponents():
    rows = take_rows(grow(floor=10.0))
    assert find_floor(rows) == pytest.approx(10, rel=0.03)
    assert collapse_roughly(rows, 10.0)[1:] == pytest.approx((1.5, 0.5), abs=0.02)


@pytest.mark.parametrize(
    "z, sign",
    [
        (-0.5, 1),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in ((0, 1), (0.6, 1), (-1, -1))),
    ],
)
def test_the_optimum_is_followed_to_a_larger_size(z, sign):
    result = fit_sweep(z, sign)
    found, best = result.parameters["z"], result.optimum(4096)
    assert abs(found.value - z) < 2.5 * found.total < 0.3 and result.warnings == ()
    truth = 0.01 * 32.0**z
    assert truth / 2 < best.T.interval[0] < truth < best.T.interval[1] < 2 * truth
    assert abs(best.A.value - 4096**-0.15 * np.exp(sign * 0.05)) < 3 * best.A.total
    assert best.is_minimum == (sign > 0)
    assert [each.L for each in result.optima] == [64, 128, 256, 512, 2048]
    assert ", predicted" in repr(result)


def test_a_signed_z_survives_saving(tmp_path):
    result = fit_sweep(-0.5, 1)
    result.save(tmp_path)
    loaded = ts.Result.load(tmp_path)
    assert loaded.optima == result.optima and loaded.optimum(900) == result.optimum(900)
    with pytest.raises(ts.InputError, match="only the law loss"):
        loaded.compute_optimal(1e20)


@pytest.mark.slow
def test_learning_rates_that_fall_with_the_size_give_a_negative_z(tmp_path):
    result = ts.fit(ts.read(INPUTS / "optimum_falls.csv"), law="dynamic")
    for name, truth in (("z", -0.4), ("c2", -0.1)):
        found = result.parameters[name]
        assert abs(found.value - truth) < 2.5 * found.total < 0.4 * abs(truth)
    assert [warning.code for warning in result.warnings] == ["no-errors"]
    assert "Where is the optimum?" in ts.write_report(result, tmp_path).read_text()
    held = ts.fit(result.data, law="dynamic", fix={"z": -0.4}, draws=0)
    assert held.parameters["c2"].value == pytest.approx(-0.1, abs=0.01)


@pytest.mark.slow
def test_a_floor_is_warned_of_and_then_fitted_as_the_background():
    with pytest.warns(ts.warnings.WrongLawWarning, match="--free background"):
        ts.fit(grow(floor=10.0), law="dynamic", draws=0)
    result = ts.fit(grow(floor=10.0), law="dynamic", free=["background"], draws=0)
    for name, truth in (("z", 1.5), ("c2", 0.5), ("background", 10.0)):
        found = result.parameters[name]
        assert abs(found.value - truth) < 2.5 * found.total < 0.2 * truth
    assert result.warnings == () and result.optima == ()
    with pytest.raises(ts.AnalysisError, match="no clear minimum"):
        result.optimum(1024)
