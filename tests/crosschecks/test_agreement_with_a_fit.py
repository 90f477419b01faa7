"""These tests check when the crossings agree with a fit, and that no table can upset the checks."""

import math
from dataclasses import replace

import numpy as np
import pytest

import torchscale as ts
from torchscale.analysis.checks.crosscheck import cross_check
from torchscale.model.laws import LAWS

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_crossings_agree_with_a_good_fit_and_not_with_a_wrong_one(with_estimates, saved):
    good = with_estimates(saved)
    assert good.agreement.agree and not good.warnings and "Crossings agree" in str(good)
    tc = good.crossings.parameters["tc"]
    wrong = with_estimates(saved, tc=(tc.value + 5 * tc.total, tc.total))
    assert wrong.agreement.tension == pytest.approx(5 / math.sqrt(2))
    assert codes(wrong) == ["methods-disagree"] and wrong.agreement.agree is False


@pytest.mark.parametrize("seed", range(8))
def test_no_table_makes_the_checks_fail(saved, seed):
    generator = np.random.default_rng(seed)
    L, T = generator.choice([4.0, 8, 9, 16], 36), generator.integers(0, 2 + 3 * seed, 36)
    A = generator.normal(size=36).round(seed % 3)
    data = ts.ScalingData(L, T, A, [None, 1e-9, 0.0, 1.0][seed % 4])
    checked = cross_check(replace(saved, data=data, options=replace(saved.options, dim=1)))
    assert checked.parameters == saved.parameters and checked.agreement.message in checked.to_json()


@pytest.mark.parametrize("law", ["dynamic", "distribution", "offset", "stiffness"])
def test_a_law_without_crossings_is_not_held_to_them(with_estimates, saved, law, monkeypatch):
    monkeypatch.setitem(LAWS, law, ts.PowerLaw)
    result = with_estimates(replace(saved, model=replace(saved.model, law=law)), 2, c1=(2, 0.1))
    assert (result.crossings, result.agreement, result.warnings) == (None, None, ())
    assert bool(result.classes) == (law == "offset")


@pytest.mark.parametrize("check", ["crossings", "peaks", "one T"])
def test_the_order_of_the_rows_does_not_matter(table, together, check):
    def bump(x, u):
        return np.exp(-((x - 0.6 - u) ** 2) / 2)

    shape = (lambda x, u: np.tanh(x) + u) if check == "crossings" else bump
    data = together(u=table(shape), b=table(shape, seed=1), chi=table(bump, 1.5, seed=2))
    if check == "one T":
        data = data.subset(data.T == 2)

    def estimates(rows):
        labels = np.array(data.observables)[data.observable]
        columns = (np.asarray(column)[rows] for column in (data.L, data.T, data.A, data.dA))
        own = ts.ScalingData(*columns, observable=labels[rows])
        found = ts.crossings(own) if check == "crossings" else ts.fit(own, peaks=check == "peaks")
        both = found.parameters | found.derived
        return [number for _, e in sorted(both.items()) for number in (e.value, e.total)]

    rows = np.arange(len(data))
    for other in (rows[::-1].copy(), np.random.default_rng(0).permutation(rows)):
        assert estimates(other) == pytest.approx(estimates(rows), rel=1e-9)
