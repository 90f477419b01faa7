"""These tests give made-up training runs to the checks of the law of a loss."""

import numpy as np
import pytest

import torchscale as ts
from torchscale.analysis.checks.loss_checks import check_is_loss, check_spread_of_runs

STEPS = np.geomspace(10, 1e4, 7)


def compute_loss(L, T):
    return 2 + 3 * L**-0.5 + 5 * T**-0.5


@pytest.fixture
def fit_runs(make_fit, place_model):
    return lambda data: make_fit(place_model(data, law="loss", fix={}))


def test_a_score_that_rises_is_no_loss(make_table, fit_runs, assert_warns):
    score = make_table(lambda L, T: 10 - compute_loss(L, T), T=STEPS)
    assert_warns(check_is_loss(fit_runs(score)), "wrong-law", "A rises with T")
    assert list(check_is_loss(fit_runs(make_table(compute_loss, T=STEPS)))) == []


def test_a_loss_may_rise_again_only_a_little(make_table, fit_runs, assert_warns):
    def check(rise):
        data = make_table(lambda L, T: compute_loss(L, T) + rise * (T.max() == T), T=STEPS)
        return list(check_is_loss(fit_runs(data)))

    assert_warns(check(0.4), "wrong-law", "A rises again at large T")
    assert check(0.3) == []


def test_runs_along_one_line_cannot_determine_z(fit_runs, assert_warns):
    def check(spread):
        L = np.geomspace(1e3, 1e6, 12)
        T = 20 * L * np.exp(spread * np.resize([1, -1], 12))
        return list(check_spread_of_runs(fit_runs(ts.ScalingData(L, T, compute_loss(L, T)))))

    assert_warns(check(0.09), "prior-dominated", "T goes as one power of L")
    assert check(0.11) == []
