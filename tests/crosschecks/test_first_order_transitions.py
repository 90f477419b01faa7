"""These tests check that a first-order transition, as of the ten-state Potts model, is found."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torchscale as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
POTTS = Path(__file__).parent / "potts10.dat"


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_ten_state_potts_model_is_of_first_order():
    result = ts.fit(ts.read(POTTS), peaks=True, dim=2)
    tc = result.parameters["tc"]
    assert codes(result) == ["first-order"] and "chi grows as the volume" in str(result)
    assert abs(tc.value - math.log(1 + math.sqrt(10))) < 2 * tc.total


@pytest.mark.parametrize(
    ("name", "fix", "sign"), [("binder", {"c2": 0}, "turns negative"), ("m", {}, "jump")]
)
def test_so_says_the_collapse_of_its_other_observables(name, fix, sign):
    data = ts.read(POTTS)
    data = data.subset(data.observable == data.observables.index(name))
    result = ts.fit(data, dim=2, fix=fix, draws=0, scan=False)
    assert sign in result.warnings[codes(result).index("first-order")].message


@pytest.mark.parametrize(
    ("growth", "c1", "warned"), [(2, 2.0, True), (0, 2.0, False), (2, 1.5, False)]
)
def test_first_order_needs_both_c1_and_a_spike_that_grows(
    with_estimates, saved, growth, c1, warned
):
    L, x = (a.ravel() for a in np.meshgrid([8.0, 12, 16, 24], np.linspace(-4, 4, 9)))
    A = 2 + np.tanh(x) + 2 * (L / 8) ** growth * np.exp(-((x - 1) ** 2))
    result = with_estimates(
        replace(saved, data=ts.ScalingData(L, x / L**2, A, 0.01)), 2, c1=(c1, 0.05)
    )
    assert ("first-order" in codes(result)) == warned
