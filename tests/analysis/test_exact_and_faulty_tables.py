"""These tests fit tables that are exact, have a slip, or have curves that hardly or never cross."""

from pathlib import Path

import numpy as np
import pytest

import torchscale as ts

INPUTS = Path(__file__).parent / "inputs"
pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")


def fit(data, **options):
    result = ts.fit(data, draws=0, **options)
    return result, {warning.code: warning.message for warning in result.warnings}


def assert_holds(result, **truth):
    for name, value in truth.items():
        assert abs(result.parameters[name].value - value) < 2 * result.parameters[name].total, name


def test_curves_that_never_cross_have_no_critical_point():
    _, warnings = fit(ts.read(INPUTS / "loss_grid.csv", columns="L=params,T=tokens"))
    assert "no-transition" in warnings


def test_close_sizes_that_cross_have_one():
    result, warnings = fit(ts.read(INPUTS / "close_sizes.dat"), fix={"c2": 0})
    assert "no-transition" not in warnings
    assert_holds(result, tc=0.9, c1=0.4)


@pytest.mark.slow
def test_an_exact_stiffness_gets_an_error():
    data = ts.read(INPUTS / "noise_free_stiffness.dat")
    result, warnings = fit(data, law="stiffness", fix={"jump": 2, "jump_power": 0})
    assert not warnings and result.parameters["tc"].total < 0.03
    assert_holds(result, tc=3)


@pytest.mark.slow
@pytest.mark.parametrize("error", [None, 0.0, 1e-12])
def test_the_exact_gap_of_the_ising_chain(error, tmp_path):
    """It is the difference of the ground states of the two parities, from free fermions."""
    L, h = np.repeat([8, 12, 16, 24], 9), 1 + np.tile(np.linspace(-0.06, 0.06, 9), 4)

    def energy(size, field, shift):
        k = 2 * np.pi * (np.arange(size) + shift) / size
        return -np.sqrt(1 + field**2 - 2 * field * np.cos(k)).sum()

    gap = [
        energy(n, g, 0) + 2 * max(g - 1, 0) - energy(n, g, 0.5) for n, g in zip(L, h, strict=True)
    ]
    data = ts.ScalingData(L, h, gap, error)
    result, warnings = fit(data, scan=False)
    assert not warnings and any("next to no noise" in note for note in result.notes)
    assert_holds(result, tc=1, c1=1, c2=-1)
    result.save(tmp_path)
    again, warnings = fit(data, plan=ts.Result.load(tmp_path).plan)
    assert not warnings
    assert again.parameters["c1"].total == pytest.approx(result.parameters["c1"].total)


def test_a_slip_is_named_with_its_line():
    data = ts.read(INPUTS / "one_bad_cell.dat")
    _, warnings = fit(data.subset(data.L.argsort(descending=True)), fix={"c2": 0})
    assert list(warnings) == ["poor-fit"]
    assert f"L = 16, T = 1.9 ({INPUTS / 'one_bad_cell.dat'}, line 12)" in warnings["poor-fit"]
    _, warnings = fit(ts.ScalingData(data.L, data.T, data.A, data.dA), fix={"c2": 0}, scan=False)
    assert "L = 16, T = 1.9, off by" in warnings["poor-fit"]


def test_a_length_above_four_dimensions_outgrows_the_system():
    L, x = (a.ravel() for a in np.meshgrid([6, 8, 12, 16.0], np.linspace(-1, 1, 9)))
    T = 2 * x / 16**2.5
    xi = L**1.25 * (1 - 0.5 * np.tanh(T * L**2.5))
    measured = np.random.default_rng(0).normal(xi, 0.003 * xi)
    data = ts.ScalingData(L, T, measured, 0.003 * xi, observable=["xi"] * 36)
    result, warnings = fit(data, universality="mean-field-5d")
    assert result.parameters["c2"].value == 1.25 and "held-value" not in warnings
    assert_holds(result, tc=0)
