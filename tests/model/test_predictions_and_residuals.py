"""These tests hold the predictions and residuals of ``Conditioned`` to NumPy and to refits."""

import numpy as np
import pytest
import torch

from torchscale import LogPosterior, artificial_truth
from torchscale.data.artificial import artificial_curve
from torchscale.inference.modes import find_modes
from torchscale.model.evaluation.conditioned import Conditioned

tables = pytest.mark.parametrize(
    "layout",
    [{"points": n, "correlated": c} for n in (7, 120) for c in (False, True)],
    ids=["dense", "covariance", "fourier", "fourier blocks"],
)


@pytest.fixture
def conditioned(scatter, reference):
    """The process at some values of the parameters, and its twin in NumPy."""

    def make(data, **options):
        posterior = LogPosterior(data, **options)
        values = posterior.to_values(scatter(posterior))
        known = reference(data, values, options.get("law", "power"))
        return Conditioned(posterior, 0, values), known

    return make


def left_out(residual, covariance, rows):
    """The misses of some rows over their spread, from a fit to the others."""
    cross = covariance[~rows][:, rows]
    gain = np.linalg.solve(covariance[~rows][:, ~rows], cross).T
    variance = np.diag(covariance[rows][:, rows] - gain @ cross)
    return (residual[rows] - gain @ residual[~rows]) / np.sqrt(variance)


@pytest.mark.parametrize("points", [7, 100], ids=["dense", "fourier"])
def test_predictions_at_any_size(points, options, table, conditioned, assert_close):
    data = table(kind=3, precision=0.1, points=points)
    process, known = conditioned(data, **options)
    L, T = data.L.new_tensor([[6, 10, 24, 100], [-20, -3, -0.5, -0.2]])
    mean, covariance = known.predict(L, T)
    for joint, spread in [(False, covariance.diagonal().copy()), (True, covariance)]:
        actual = process.predict_observable(L, T, joint)
        assert_close(actual[0], mean, 1e-8)
        assert_close(actual[1], spread, 1e-6, 1e-10)


@tables
def test_residuals_equal_those_of_refits(layout, table, conditioned, assert_close):
    data = table(kind=3, precision=0.1, **layout)
    process, known = conditioned(data, free=["warp", "a", "background"])
    residuals, rows = process.residuals, np.arange(len(data))
    moments, checked = known.moments(), rows[:: len(data) // 7 + 1]
    expected = np.concatenate([left_out(*moments, rows == row) for row in checked])
    assert_close(residuals.leave_one_out[checked], expected, 1e-7)
    assert_close(residuals.misfit, known.A - known.predict(known.L, known.T)[0], 1e-7, 1e-9)
    assert_close(residuals.noise, np.sqrt(known.noise().diagonal()))


@tables
@pytest.mark.parametrize("order", [0, 2])
def test_a_held_out_size_equals_a_refit(order, layout, table, conditioned, assert_close):
    data = table(kind=3, precision=0.1, **layout)
    process, known = conditioned(data, order=order)
    expected = left_out(*known.moments(), known.L == 12)
    assert_close(process.compute_held_out_pulls(data.L == 12), expected, 1e-7, 1e-9)


@pytest.mark.parametrize("law", ["power", "bkt", "log"])
def test_the_terms_add_up_to_the_prediction_in_the_users_units(
    law, table, conditioned, assert_close
):
    data = table(kind=3, precision=0.1)
    logarithm = [] if law == "power" else ["c2_hat"]
    process, known = conditioned(data, law=law, free=["a", "warp", *logarithm])
    p, L, t = {"c1_hat": 0, "c2_hat": 0, **known.p}, known.L, known.T - known.p["tc"]
    if law == "bkt":
        x = np.sign(t) * L / np.exp(p["b"] / np.sqrt(np.abs(t)))
    else:
        x = t * L ** p["c1"] * np.log(L) ** p["c1_hat"]
    x2 = known.variables(L, known.T)[1]
    series = sum(
        process.predict_term(n, data.L.new_tensor(x))[0].cpu().numpy() * x2**n for n in range(3)
    )
    assert_close(L ** p["c2"] * np.log(L) ** p["c2_hat"] * series, known.predict(L, known.T)[0])


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_the_scaling_function_and_its_correction_are_the_true_ones(kind, table):
    truth = artificial_truth(kind)
    posterior = LogPosterior(table(kind, precision=1e-4, points=13), fix=truth)
    mode = find_modes(posterior, posterior.to_raw({})[None]).select(0)
    process = Conditioned(posterior, 0, posterior.to_values(mode.points))
    T = np.linspace(-1.8, -0.2 if kind == 3 else 1.8, 9)
    L, x = np.full(9, 48.0), mode.points.new_tensor(T * 48 ** truth["c1"])
    limit = artificial_curve(kind, L, T, correction=0)
    correction = (artificial_curve(kind, L, T) - limit) / (48 / 8) ** -truth["c3"]
    for n, expected in enumerate([limit, correction]):
        mean, variance = process.predict_term(n, x)
        miss = mean * 48 ** truth["c2"] - torch.as_tensor(expected).to(mean)
        sd = variance.sqrt() * 48 ** truth["c2"]
        assert (miss.abs() < 4 * sd).all()
        assert sd.max() < 1e-3
