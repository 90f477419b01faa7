"""These tests follow the remedy that a warning gives, and check that the warning then goes."""

import re

import numpy as np
import pytest

import torchscale as ts
from torchscale.data.artificial import artificial_curve

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
FLAT = {"fix": {"c2": 0}, "draws": 0}
PLAIN = FLAT | {"plain": True}
GRID = ts.artificial_data(1)
L, T = GRID.L.numpy(), GRID.T.numpy()
CLEAN = artificial_curve(1, L, T, correction=0)
NOISE = 1e-3 * np.random.default_rng(2).standard_normal(len(L))
GOOD = ts.ScalingData(L, T, CLEAN + NOISE, 1e-3)


@pytest.mark.slow
def test_the_logarithms_of_the_four_state_potts_model(message, assert_holds, outside_data):
    if not (outside_data / "potts4").is_dir():
        pytest.skip("TORCHSCALE_DATA has no potts4")
    data = ts.read(str(outside_data / "potts4" / "*.dat"), columns="T=1,A=8,dA=10")
    assert "--law log" in message(ts.fit(data, **FLAT), "logarithmic-corrections")
    remedied = ts.fit(data, law="log", fix={"c2": 0, "c2_hat": 0}, draws=0)
    assert_holds(remedied, tc=1 / np.log(3), c1=1.5, c1_hat=-0.75)


@pytest.mark.slow
def test_the_remedy_for_a_wrongly_held_exponent(message):
    growing = ts.ScalingData(L, T, (CLEAN + NOISE) * L**0.1, 1e-3 * L**0.1)
    offered = re.search(r"c2 = (0\.\d+)", message(ts.fit(growing, **FLAT), "held-value"))
    assert float(offered[1]) == pytest.approx(0.1, abs=0.01)
    assert not ts.fit(growing, draws=0).warnings


def test_the_remedy_for_too_few_draws(message):
    short = ts.fit(GOOD, **PLAIN | {"draws": 16, "warmup": 5})
    assert "more draws" in message(short, "not-converged")
    assert not ts.fit(GOOD, **PLAIN | {"draws": 400}).warnings


def test_the_remedy_for_one_sided_data_and_no_such_warning_for_a_held_tc(message):
    one_side = GOOD.select(t_range=(2, None))
    assert "both sides" in message(ts.fit(one_side, **PLAIN), "tc-outside-range")
    assert not ts.fit(GOOD, **PLAIN).warnings
    assert not ts.fit(one_side, **PLAIN | {"fix": {"c2": 0, "tc": 0}}).warnings


def test_the_remedy_for_a_poor_or_unstable_fit_at_given_orders(codes, message):
    given = ts.fit(GRID, order=0, field_order=0, **FLAT)
    assert "leave the orders to the default" in message(given, "poor-fit")
    assert "unstable" in codes(given)
    assert not ts.fit(GRID, **FLAT).warnings


@pytest.mark.parametrize(
    ("quoted", "code"), [(4e-4, "errors-underestimated"), (4e-2, "errors-overestimated")]
)
def test_the_factor_that_a_warning_gives_mends_the_errors(message, quoted, code):
    said = message(ts.fit(ts.ScalingData(L, T, GOOD.A, quoted), **PLAIN), code)
    factor = float(re.search(r"([\d.]+) times", said)[1])
    mended = quoted * factor if "under" in code else quoted / factor
    assert not ts.fit(ts.ScalingData(L, T, GOOD.A, mended), **PLAIN).warnings


def test_the_remedy_for_an_undetermined_c3(message):
    options = FLAT | {"order": 1, "field_order": 0, "scan": False}
    assert "fix c3" in message(ts.fit(GOOD, **options), "prior-dominated")
    assert not ts.fit(GOOD, **options | {"fix": {"c2": 0, "c3": 1}}).warnings


def test_the_remedy_for_two_transitions(message):
    sizes, temperatures = np.repeat([8.0, 16.0, 32.0], 24), np.tile(np.linspace(-2, 2, 24), 3)
    A = np.tanh((abs(temperatures) - 1.2) * sizes / 8) + 10 * np.resize(NOISE, 72)
    data, options = ts.ScalingData(sizes, temperatures, A, 0.01), {"fix": {"c1": 1, "c2": 0}}
    assert "Narrow the range of T" in message(ts.fit(data, **PLAIN | options), "multimodal")
    assert not ts.fit(data, t_range=(0, None), **PLAIN | options).warnings
