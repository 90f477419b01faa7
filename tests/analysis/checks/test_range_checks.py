"""These tests give made-up critical points to the check tc-outside-range."""

import numpy as np

from torchscale.analysis.checks.range_checks import check_tc_in_range


def test_tc_may_lie_a_little_outside_if_its_error_allows(
    make_fit, make_table, place_model, assert_warns
):
    one_side = make_table(T=np.linspace(0.1, 0.3, 11))

    def check(tc):
        return list(check_tc_in_range(make_fit(place_model(one_side, {"tc": tc}))))

    assert_warns(check((0.09, 0.003)), "tc-outside-range", "Measure on both sides")
    assert check((0.09, 0.004)) == []
    assert_warns(check((0.04, 0.1)), "tc-outside-range")
    assert check((0.06, 0.1)) == []


def test_the_warning_says_where_the_curves_cross(make_fit, make_table, place_model, assert_warns):
    data = make_table(lambda L, T: np.tanh((T - 0.02) * L))
    fit = make_fit(place_model(data, {"tc": (0.2, 0.001)}))
    assert_warns(check_tc_in_range(fit), "tc-outside-range", "although the curves cross at 0.02")


def test_a_bkt_point_may_lie_outside_but_not_far(make_fit, make_table, place_model, assert_warns):
    one_side = make_table(T=np.linspace(1.1, 1.3, 11))

    def check(tc):
        return list(check_tc_in_range(make_fit(place_model(one_side, {"tc": tc}, law="bkt"))))

    assert_warns(check((1.04, 0.001)), "tc-outside-range", "do not pin it down")
    assert check((1.06, 0.001)) == []
