"""These tests give made-up fits against L to the checks poor-fit and assumption-rejected."""

import torchscale as ts
from torchscale.analysis.checks.against_size_checks import (
    check_assumed_corrections,
    check_error_factors,
)
from torchscale.crosschecks.against_size import SizeFit


def test_errors_that_had_to_be_scaled_up_are_a_poor_fit(make_result, assert_warns):
    def check(factor):
        return list(check_error_factors(SizeFit(make_result({}), {"chi": factor})))

    assert_warns(check(2.0), "poor-fit", "chi misses a power of L by about 2 times its errors")
    assert check(1.0) == []


def test_an_omega_is_rejected_if_it_moves_c2_or_causes_a_misfit(make_result, assert_warns):
    def check(c2, factor=1.0, factor_without=1.0):
        held = make_result({"c2": (c2, 0.001)}, options=ts.Options(fix={"c3": 2}))
        unassumed = SizeFit(make_result({"c2": (1.75, 0.01)}), {"": factor_without})
        return list(check_assumed_corrections(SizeFit(held, {"": factor}), unassumed))

    assert_warns(check(1.785), "assumption-rejected", "c3 = 2")
    assert check(1.775) == []
    assert_warns(check(1.75, factor=2.0), "assumption-rejected")
    assert check(1.75, factor=2.0, factor_without=2.0) == []
