"""These tests match tables to a made-up plan, for the warnings plan-mismatch and rows-dropped."""

import numpy as np

from torchscale.analysis.replay import match_to_plan


def list_warnings(data, plan):
    return list(match_to_plan(data, plan).provenance.warnings)


def test_a_size_that_the_plan_lacks_is_warned_of(make_fit, make_table, assert_warns):
    plan = make_fit().plan
    larger = make_table(sizes=(8, 16, 32, 64))
    assert_warns(list_warnings(larger, plan), "plan-mismatch", "The plan has no L = 64")
    assert list_warnings(make_table(), plan) == []


def test_the_scale_of_a_may_change_fivefold(make_fit, make_table, assert_warns):
    def check(factor):
        return list_warnings(make_table(lambda L, T: factor * np.tanh(T * L)), make_fit().plan)

    assert_warns(check(5.5), "plan-mismatch", "by a factor of about 5.5")
    assert check(4.5) == []


def test_a_plan_for_log_a_drops_a_negative_value(make_fit, make_table, place_model, assert_warns):
    def tabulate(first):
        def grow(L, T):
            return np.r_[first, np.sqrt(L * np.tanh(T / L))[1:]]

        return make_table(grow, T=np.geomspace(1, 100, 9))

    plan = make_fit(place_model(tabulate(1.0), law="dynamic", fix={})).plan
    assert_warns(list_warnings(tabulate(-0.1), plan), "rows-dropped", "left out 1 of the plan's")
    assert list_warnings(tabulate(0.1), plan) == []
