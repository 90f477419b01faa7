"""These tests fit scans of T that easily lead a fit astray: narrow, very wide or one-sided ones."""

from pathlib import Path

import pytest

import torchscale as ts
from torchscale.data.artificial import artificial_curve

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
INPUTS = Path(__file__).parent / "inputs"
FLAT = {"fix": {"c2": 0}, "draws": 0}
PLAIN = FLAT | {"plain": True}
GRID = ts.artificial_data(1)
L, T = GRID.L.numpy(), GRID.T.numpy()
CLEAN = artificial_curve(1, L, T, correction=0)


@pytest.mark.parametrize("start", [{}, {"tc": 2.5, "c1": 0.3}])
def test_a_narrow_window(assert_holds, start):
    result = ts.fit(ts.read(INPUTS / "narrow_window.csv"), start=start, **FLAT)
    assert_holds(result, tc=2.5, c1=1.6)
    assert result.parameters["c1"].total < 0.1 and not result.warnings


def test_a_full_sweep_in_any_order(assert_holds):
    data = ts.read(INPUTS / "full_sweep_tiny_errors.dat")
    result = ts.fit(data, **FLAT)
    assert_holds(result, tc=2, c1=1)
    assert result.parameters["c1"].total < 0.1 and result.warnings == data.provenance.warnings
    assert f"{int(result.used.sum())} of {len(data)} points around the crossing" in result.notes[0]
    backwards = ts.ScalingData(*(column.flip(0) for column in (data.L, data.T, data.A, data.dA)))
    assert ts.fit(backwards, **FLAT).parameters == result.parameters


def test_without_a_proper_maximum_no_error_is_printed(message):
    result = ts.fit(ts.ScalingData(L, T, CLEAN, 1e-9), **PLAIN)  # round-off hides the maximum
    assert "draws" not in message(result, "not-converged")
    assert result.parameters["tc"].total is None and "no proper maximum" in str(result)


def test_a_bkt_point_that_the_data_do_not_pin_down(message):
    result = ts.fit(ts.read(INPUTS / "bkt_stiffness.csv"), law="bkt", **FLAT)
    assert "do not pin it down" in message(result, "tc-outside-range")


def test_one_sided_bkt_data_that_come_close_are_not_warned_of(assert_holds, outside_data):
    result = ts.fit(ts.read(str(outside_data / "xy2d" / "*_sus.dat")), law="bkt", draws=0)
    assert_holds(result, tc=1.12, c2=1.75)
    assert not result.warnings
