"""These tests give made-up fits with a second variable h to the checks of ch and of hc."""

import numpy as np
import pytest

import torchscale as ts
from torchscale.analysis.checks.h_checks import check_scaling_of_h
from torchscale.analysis.checks.range_checks import check_hc_in_range


@pytest.fixture(scope="module")
def surface():
    """The sizes double, and h runs from 0.1 to 0.4. So their h L^ch overlap up to ch = 2."""
    axes = [8.0, 16, 32], np.linspace(-0.1, 0.1, 4), [0.1, 0.2, 0.4]
    L, T, h = (grid.ravel() for grid in np.meshgrid(*axes))
    return ts.ScalingData(L, T, np.tanh(T * L + h), 0.01, h=h)


def test_ch_must_lie_clearly_above_zero(surface, make_fit, place_model, assert_warns):
    def check(ch):
        return list(check_scaling_of_h(make_fit(place_model(surface, {"ch": (ch, 0.005)}))))

    assert_warns(check(0.09), "prior-dominated", "ch is not determined")
    assert check(0.11) == []


def test_the_sizes_must_overlap_in_the_scaled_h(surface, make_fit, place_model, assert_warns):
    def check(ch):
        return list(check_scaling_of_h(make_fit(place_model(surface, {"ch": (ch, 0.01)}))))

    assert_warns(check(2.1), "wrong-law", "No two sizes overlap in the scaled h")
    assert check(1.9) == []


def test_a_learned_hc_must_lie_near_the_data(surface, make_fit, place_model, assert_warns):
    def check(hc):
        return list(check_hc_in_range(make_fit(place_model(surface, {"hc": hc}, free=["hc"]))))

    assert_warns(check((0.02, 0.01)), "tc-outside-range", "hc = 0.02 lies outside the data")
    assert check((0.03, 0.01)) == []
    assert check((0.02, 0.03)) == []
