"""These tests give made-up estimates to the checks systems-disagree and sets-disagree."""

import numpy as np

from torchscale.analysis.checks.sharing_checks import check_systems, compare_critical_points
from torchscale.analysis.sharing import measure_tension


def test_systems_may_differ_in_an_exponent_by_two_joint_errors(
    make_fit, make_table, place_model, make_estimate, assert_warns
):
    data = make_table(sizes=(8, 16, 32) * 2, system=np.repeat(["square", "cubic"], 33))

    def check(c1):
        square, cubic = make_estimate(1.0, 0.03), make_estimate(c1, 0.04)
        alone = {"square": {"c1": square}, "cubic": {"c1": cubic}}
        tension = {"c1": measure_tension([square, cubic])}
        return list(check_systems(make_fit(place_model(data), alone=alone, tension=tension)))

    assert_warns(
        check(1.11), "systems-disagree", "c1 by 2.2 standard deviations: 1.11(4) for cubic"
    )
    assert check(1.09) == []


def test_sets_may_differ_in_tc_by_five_joint_errors(make_estimate, assert_warns):
    def check(tc):
        alone = {"binder": make_estimate(2.0, 0.03), "chi": make_estimate(tc, 0.04)}
        return list(compare_critical_points(alone, joint=2.0))

    assert_warns(check(2.26), "sets-disagree", "2.26(4) for chi, 2.00(3) for binder")
    assert check(2.24) == []
