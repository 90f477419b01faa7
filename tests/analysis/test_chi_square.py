"""These tests compare chi-square and its degrees of freedom with NumPy and with brute force."""

import numpy as np
import pytest
from scipy import stats

import torchscale as ts
from torchscale.data.artificial import artificial_curve
from torchscale.series.jackknife import Spread
from torchscale.series.tabulation import condition_covariance

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
ONE_MODEL = {"fix": {"c2": 0}, "order": 1, "field_order": 0, "draws": 0}
GRID = ts.artificial_data(1, points=7)
L, T = GRID.L.numpy(), GRID.T.numpy()
SAME_SIZE, APART = L[:, None] == L, np.abs(np.subtract.outer(*[np.arange(len(L))] * 2))


def noisy(covariance, seed=0):
    noise = np.random.default_rng(seed).multivariate_normal(0 * L, covariance, method="eigh")
    return artificial_curve(1, L, T) + noise


def at_map(result):
    return result._curves_at_map.predict(L, T, None).mean.numpy()


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_chi_square_is_against_the_quoted_errors_and_dof_counts_the_response(correlation):
    covariance = 1e-6 * SAME_SIZE * correlation**APART
    errors = {"covariance": covariance} if correlation else {"dA": 1e-3}
    A = noisy(covariance)
    result = ts.fit(ts.ScalingData(L, T, A, **errors), **ONE_MODEL, scan=False)
    goodness, misfit = result.goodness, A - at_map(result)
    assert goodness.chi2 == pytest.approx(misfit @ np.linalg.solve(covariance, misfit))
    assert goodness.p_value == pytest.approx(stats.chi2.sf(goodness.chi2, goodness.dof))
    assert f"chi2 = {goodness.chi2:.1f} for {goodness.dof:.1f} degrees" in str(result)

    # The fitted parameters are how far the curves follow the points, summed over the points.
    steps = A + 1e-5 * np.vstack([np.zeros(len(L)), np.eye(len(L))])
    values = ts.FitLayer(result)(steps).value
    curves = []
    for at, table in enumerate(steps):
        model = ts.ScalingGP.of(
            ts.ScalingData(L, T, table, **errors), result.plan.family.specification, result.frames
        )
        model.assign(
            {name: column[at] for name, column in values.items() if name in model.values()}
        )
        curves.append(model.eval()(*model.train_inputs).mean.detach().numpy())
    followed = np.trace(np.array(curves[1:]) - curves[0]) / 1e-5
    assert goodness.dof == pytest.approx(len(L) - followed, abs=1.0)


def test_errors_quoted_at_half_their_size_fail_the_test_in_each_cut():
    result = ts.fit(ts.artificial_data(1, points=12), **ONE_MODEL)
    data = result.data
    halved = ts.fit(ts.ScalingData(data.L, data.T, data.A, data.dA / 2), **ONE_MODEL)
    assert result.goodness.p_value > 0.01 > halved.goodness.p_value
    cuts = [refit for refit in halved.stability if refit.kind in ("sizes", "window")]
    assert cuts and all(cut.p_value < 0.01 and 0 < cut.dof < cut.points for cut in cuts)


def test_a_table_without_errors_has_no_chi_square():
    goodness = ts.fit(ts.ScalingData(L, T, GRID.A), **ONE_MODEL, scan=False).goodness
    assert goodness.chi2 is goodness.dof is goodness.p_value is None


@pytest.mark.slow
def test_p_is_about_uniform_for_rows_that_are_nearly_dependent():
    covariance = 1e-6 * SAME_SIZE * np.exp(-0.5 * (APART / 1.8) ** 2)
    rows = [np.flatnonzero(size == L) for size in np.unique(L)]
    blocks = [
        (own, condition_covariance(Spread(covariance[np.ix_(own, own)], 1e3))) for own in rows
    ]
    quoted, found = ts.BlockCovariance.from_blocks(blocks), []
    for seed in range(60):
        data = ts.ScalingData(L, T, noisy(covariance, seed), covariance=quoted)
        found.append(ts.fit(data, **ONE_MODEL, scan=False).goodness.p_value)
    assert stats.kstest(found, "uniform").pvalue > 0.01
