"""These tests replay a plan on tables that differ from the one that it was made for."""

import numpy as np
import pytest

import torchscale as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")


def codes(result):
    return [warning.code for warning in result.warnings]


def crossing(sizes=(8, 16, 32), seed=0, unit=1.0, error=0.003):
    L = np.repeat(sizes, 9).astype(float)
    T = 2 + np.tile(np.linspace(-1, 1, 9), len(sizes)) / 32
    A = np.random.default_rng(seed).normal(2 - np.tanh(2 * (T - 2) * L), error)
    return ts.ScalingData(L, T, unit * A, unit * error)


@pytest.fixture(scope="module")
def plan():
    return ts.fit(crossing(), fix={"c2": 0}, draws=0, scan=False).plan


def test_a_resample_gets_no_warning(plan):
    for seed in (1, 2):
        result = ts.fit(crossing(seed=seed), plan=plan, draws=0)
        assert not result.warnings and not result.notes


@pytest.mark.parametrize(
    "change",
    [{"unit": 1e-3}, pytest.param({"unit": 30.0}, marks=pytest.mark.slow), {"error": 1e-4}],
)
def test_another_scale_is_warned_of(plan, change):
    assert "plan-mismatch" in codes(ts.fit(crossing(**change), plan=plan, draws=0))


def test_an_added_size_is_warned_of(plan):
    result = ts.fit(crossing((8, 16, 32, 64)), plan=plan, draws=0)
    assert codes(result) == ["plan-mismatch"] and "L = 64" in result.warnings[0].message
    assert "leaves out 9 of the 36 rows" in result.notes[0]


def in_time(seed, shape, error, points=13):
    L, u = np.repeat([8.0, 16, 32], points), np.tile(np.linspace(-1, 1, points), 3)
    x = np.exp(2 * u - 1)
    A = np.random.default_rng(seed).normal(shape(L, x), error)
    return ts.ScalingData(L, x * L**1.5, A, error)


@pytest.mark.slow
@pytest.mark.parametrize("points", [13, 100])
def test_resamples_with_other_faint_rows_replay(points):
    def decay(L, x):
        return L**-0.5 * x**-0.3 * np.exp(-2 * x)

    first = ts.fit(in_time(0, decay, 0.001, points), law="dynamic", draws=0, scan=False)
    for seed in range(1, 7):
        again = ts.fit(in_time(seed, decay, 0.001, points), plan=first.plan, draws=0)
        assert again.used.sum() >= first.used.sum() - 1 and "plan-mismatch" not in codes(again)
        assert abs(again.parameters["z"].value - 1.5) < 4 * again.parameters["z"].total


def test_a_negative_value_under_a_plan_for_log_a_is_left_out_with_a_warning():
    data = in_time(0, lambda L, x: L**0.5 * np.tanh(3 * x) ** (1 / 3), 0.01)
    plan, A = ts.fit(data, law="dynamic", draws=0, scan=False).plan, data.A
    A[0] = -0.1
    result = ts.fit(ts.ScalingData(data.L, data.T, A, 0.01), plan=plan, draws=0)
    assert len(result.data) == 38 and "rows-dropped" in codes(result)
