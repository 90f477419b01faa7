"""These tests check that a whole fit warns of a faulty table, and not of a sound one.

The folder ``checks`` tests the threshold of each warning, without a fit.
"""

import warnings

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale import warnings as kinds
from torchscale.data.artificial import artificial_curve

QUICK = {"order": 0, "field_order": 0, "scan": False, "draws": 0, "fix": {"c2": 0}}
GRID = ts.artificial_data(1)
L, T = GRID.L.numpy(), GRID.T.numpy()
X = T * (L / 48) ** 1.5
CLEAN = artificial_curve(1, L, T, correction=0)
NOISE = np.random.default_rng(2).standard_normal(len(L))


def fitted(data, **options):
    """The result and its codes. Each must also be issued as a Python warning."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        result = ts.fit(data, **(QUICK | options))
    ours = [w.message for w in issued if issubclass(w.category, ts.ScalingWarning)]
    assert ours == list(result.warnings)
    return result, [warning.code for warning in result.warnings]


def codes(A, dA=1e-3, **options):
    return fitted(ts.ScalingData(L, T, A, dA), **options)[1]


def test_a_clean_fit_raises_none():
    auto = {"order": "auto", "field_order": "auto", "scan": True}
    assert codes(CLEAN + 1e-3 * NOISE, draws=300, warmup=50, workers=1, **auto) == []
    assert fitted(ts.artificial_data(3), fix={}, **auto)[1] == []


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"order": "auto", "field_order": "auto"}, marks=pytest.mark.slow)]
)
def test_no_transition(options):
    sizes, temperatures = np.repeat([8.0, 16.0, 32.0, 64.0], 12), np.tile(np.linspace(1, 3, 12), 4)
    A = 1 / (1 + temperatures) + 1 / sizes + 1e-3 * NOISE[:48]
    assert "no-transition" in fitted(ts.ScalingData(sizes, temperatures, A, 1e-3), **options)[1]


def test_pure_noise_is_no_transition():
    assert "no-transition" in codes(NOISE, 1.0)


@pytest.mark.slow
def test_tc_outside_range():
    one_side = ts.ScalingData(L, T, CLEAN + 1e-3 * NOISE, 1e-3).select(t_range=(2, None))
    assert fitted(one_side)[1] == ["tc-outside-range"]


@pytest.mark.slow
def test_prior_dominated():
    result, found = fitted(ts.ScalingData(L, T, CLEAN + 1e-3 * NOISE, 1e-3), order=1)
    assert found == ["prior-dominated"] and result.undetermined == ("c3",)


@pytest.mark.slow
def test_multimodal():
    """Two transitions in one table, of which a single law can describe either."""
    sizes, temperatures = np.repeat([8.0, 16.0, 32.0], 24), np.tile(np.linspace(-2, 2, 24), 3)
    A = np.tanh((abs(temperatures) - 1.2) * sizes / 8)
    data = ts.ScalingData(sizes, temperatures, A, 0.01)
    assert "multimodal" in fitted(data, fix={"c1": 1, "c2": 0})[1]


def test_poor_fit():
    assert fitted(ts.artificial_data(1))[1] == ["methods-disagree", "poor-fit"]


def test_one_outlier_is_a_poor_fit():
    result, found = fitted(
        ts.ScalingData(L, T, CLEAN + 1e-3 * NOISE + 0.03 * (np.arange(68) == 25), 1e-3)
    )
    assert "poor-fit" in found and int(result.residuals.abs().argmax()) == 25


@pytest.mark.slow
def test_errors_underestimated():
    assert codes(CLEAN + 2.5e-3 * NOISE) == ["errors-underestimated"]


def test_uneven_errors_that_are_too_small_are_rescaled():
    dA = 2e-3 * (0.05 + np.cosh(X) ** -2)
    result, found = fitted(ts.ScalingData(L, T, CLEAN + 3 * dA * NOISE, dA), field_order="auto")
    assert found == ["errors-underestimated"]
    assert result.parameters["error_scale"].value == pytest.approx(3, rel=0.25)


def test_correlated_errors_unless_their_covariance_is_given():
    same_size = L[:, None] == L
    covariance = 1e-6 * same_size * (0.99 * np.exp(-((X[:, None] - X) ** 2)) + 0.01 * np.eye(68))
    A = CLEAN + np.linalg.cholesky(covariance) @ NOISE
    naive, found = fitted(ts.ScalingData(L, T, A, 1e-3))
    assert found == ["correlated-errors"]
    informed, found = fitted(ts.ScalingData(L, T, A, covariance=torch.from_numpy(covariance)))
    assert found == [] and informed.goodness.leave_one_out == pytest.approx(1, abs=0.25)
    assert informed.parameters["tc"].sd > 1.3 * naive.parameters["tc"].sd
    learned, found = fitted(ts.ScalingData(L, T, A, 1e-3), field_order="auto")
    assert "correlation" in learned.model.terms and found == ["correlated-errors"]


@pytest.mark.slow
def test_unstable():
    assert "unstable" in fitted(ts.artificial_data(1), scan=True)[1]


@pytest.mark.slow
def test_not_converged():
    assert codes(CLEAN + 1e-3 * NOISE, draws=16, warmup=5, workers=1) == ["not-converged"]


@pytest.mark.parametrize("options", [{}, {"order": "auto", "field_order": "auto"}])
def test_errors_overestimated(options):
    assert codes(CLEAN + 1e-3 * NOISE, 0.04, **options) == ["errors-overestimated"]


def test_logarithmic_corrections_and_the_command_that_it_gives():
    sizes, x = np.repeat([32.0, 64, 128, 256, 512, 1024], 11), np.tile(np.linspace(-2, 2, 11), 6)
    temperatures = 1 + x / (sizes**1.5 * np.log(sizes) ** -0.75)
    data = ts.ScalingData(sizes, temperatures, np.tanh(x) + 3e-4 * NOISE[:66], 3e-4)
    auto = {"order": "auto", "field_order": "auto"}
    result, found = fitted(data, scan=True, **auto)
    advice = result.warnings[found.index("logarithmic-corrections")].message
    assert advice.endswith("--law log --fix c2=0 --fix c2_hat=0")
    c1 = fitted(data, law="log", fix={"c2": 0, "c2_hat": 0}, **auto)[0].parameters["c1"]
    assert abs(c1.value - 1.5) < 2.5 * c1.total < 0.15


def test_no_errors():
    result, found = fitted(ts.ScalingData(L, T, CLEAN + 1e-3 * NOISE))
    assert found == ["no-errors"]
    assert result.parameters["noise"].value * 0.48 == pytest.approx(1e-3, rel=0.25)


def test_a_warning_can_be_made_an_error():
    with warnings.catch_warnings(), pytest.raises(kinds.PoorFitWarning, match="drop the smallest"):
        warnings.simplefilter("error", kinds.PoorFitWarning)
        ts.fit(ts.artificial_data(1), **QUICK)
