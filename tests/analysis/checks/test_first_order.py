"""These tests give made-up exponents and curves to the check first-order, in two dimensions."""

import numpy as np

from torchscale.analysis.checks.first_order import check_first_order


def test_both_c1_and_c2_must_reach_the_dimension(make_result, assert_warns):
    def check(c1, c2):
        return check_first_order(make_result({"c1": (c1, 0.02), "c2": (c2, 0.02)}), 2)

    assert_warns([check(c1=1.8, c2=1.8)], "first-order", "A grows as the volume")
    assert check(c1=1.75, c2=1.8) is None
    assert check(c1=1.8, c2=1.75) is None


def test_a_cumulant_must_dip_clearly_below_zero(make_result, make_table, assert_warns):
    def check(lowest):
        data = make_table(lambda L, T: np.interp(T, [-0.1, 0.1], [2 / 3, lowest]))
        return check_first_order(make_result({"c1": (2.0, 0.02)}, data=data), 2)

    assert_warns([check(-0.05)], "first-order", "A turns negative")
    assert check(-0.01) is None
