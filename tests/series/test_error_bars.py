"""These tests hold errors, autocorrelation times and cuts to closed forms and to pyerrors."""

import numpy as np
import pytest

from torchscale.series.jackknife import Spread, choose_window
from torchscale.series.measure import measure_table
from torchscale.series.tabulation import condition_covariance
from torchscale.series.thermalisation import find_transient
from torchscale.warnings import ReplicasDisagreeWarning, RowsDroppedWarning, ShortRunWarning

pytestmark = pytest.mark.filterwarnings("error")


def mean_of(*replicas, **options):
    return measure_table([{"L": 8, "T": 1, "e": e} for e in replicas], observables="e", **options)


@pytest.mark.parametrize("tau", [0.2, 0.5, 1, 5, 30, 200])
def test_the_error_of_an_autoregressive_series(autoregressive, tau):
    samples = int(20_000 * max(tau, 2))
    table = mean_of(autoregressive(tau, samples))
    assert table.dA[0] == pytest.approx(np.sqrt(2 * tau / samples), rel=0.06)
    assert table.tau[0] == pytest.approx(tau, rel=0.12)


def test_a_weak_slow_mode_is_not_missed(autoregressive):
    series = autoregressive(0.5, 10**6) + 0.2 * autoregressive(200, 10**6)
    assert mean_of(series).dA[0] == pytest.approx(np.sqrt((1 + 0.04 * 400) / 10**6), rel=0.1)


def test_replicas_of_any_length_are_pooled(autoregressive):
    replicas = [autoregressive(5, samples) for samples in (3_000, 50_000, 17_001, 30_000)]
    table = mean_of(*replicas, discard=0)
    assert table.A[0] == pytest.approx(np.concatenate(replicas).mean())
    assert table.dA[0] == pytest.approx(np.sqrt(10 / 100_001), rel=0.08)
    assert sum("tau = " in note for note in table.notes) == 4


def test_many_short_replicas_give_their_own_scatter(autoregressive):
    replicas = autoregressive(20, 300 * 1000).reshape(300, 1000)[:, :100]
    with pytest.warns((ShortRunWarning, ReplicasDisagreeWarning)):
        table = mean_of(*replicas, discard=0)
    assert table.dA[0] == pytest.approx(replicas.mean(1).std() / np.sqrt(299), rel=0.1)


def test_ratios_and_their_correlation_agree_with_pyerrors(autoregressive):
    pyerrors = pytest.importorskip("pyerrors")
    replicas = [0.5 + 0.2 * autoregressive(8, 100_000) for _ in range(2)]
    runs = [{"L": 8, "T": 1, "m": m} for m in replicas]
    table = measure_table(runs, observables="binder,m2", discard=0)
    m2, m4 = (pyerrors.Obs([m**n for m in replicas], ["a|1", "a|2"]) for n in (2, 4))
    theirs = [m4 / m2**2, m2, m4 / m2**2 + m2]
    for observable in theirs:
        observable.gamma_method()
    np.testing.assert_allclose(table.A, [o.value for o in theirs[:2]], rtol=1e-10)
    np.testing.assert_allclose(table.dA, [o.dvalue for o in theirs[:2]], rtol=0.05)
    np.testing.assert_allclose(table.tau, [o.e_tauint["a"] for o in theirs[:2]], rtol=0.1)
    assert np.sqrt(table.blocks[0][1].sum()) == pytest.approx(theirs[2].dvalue, rel=0.05)


def test_a_delayed_correlation_between_observables_counts(autoregressive):
    x, y = autoregressive(0.5, 100_003), autoregressive(3, 100_000)
    run = {"L": 8, "T": 1, "x": x[3:], "y": x[:-3] + y / np.sqrt(6)}
    covariance = measure_table(run, observables="a=<x>,b=<y>").blocks[0][1]
    np.testing.assert_allclose(covariance * 100_000, [[1, 1], [1, 2]], rtol=0.12)


@pytest.mark.parametrize(("height", "decay"), [(10, 20), (3, 500), (100, 2), (1, 2000)])
def test_the_thermalisation_is_cut(autoregressive, height, decay):
    transient = height * np.exp(-np.arange(50_000) / decay)
    cut, drifts = find_transient([autoregressive(3, 50_000) + transient])
    assert transient[cut:].mean() < 0.5 * np.sqrt(6 / 50_000)
    assert cut <= max(10 * decay, 500)
    assert not drifts


def test_stationary_series_are_seldom_cut(autoregressive):
    cuts = [find_transient([autoregressive(10, 5_000)])[0] for _ in range(100)]
    assert np.count_nonzero(cuts) <= 8
    assert np.mean(cuts) < 50


def test_a_cut_can_be_set(autoregressive):
    series = autoregressive(1, 2_000)
    assert mean_of(series, discard=700).A[0] == pytest.approx(series[700:].mean())


@pytest.mark.parametrize(
    ("tau", "slope", "message"), [(200, 0, "too short"), (0.5, 5, "still drifting")]
)
def test_short_runs_are_warned_of(autoregressive, tau, slope, message):
    with pytest.warns(ShortRunWarning) as seen:
        table = mean_of(autoregressive(tau, 4_000) + slope * np.linspace(0, 1, 4_000))
    assert any(message in str(warning.message) for warning in seen)
    assert len(table.warnings) == len(seen)


def test_replicas_that_disagree_are_warned_of(autoregressive):
    replicas = [autoregressive(2, 10_000) + offset for offset in (0, 0, 0.25)]
    with pytest.warns(ReplicasDisagreeWarning, match="e at L = 8"):
        mean_of(*replicas)


def test_a_frozen_run_is_left_out_aloud(autoregressive):
    runs = [{"L": 8, "T": 1, "m": np.full(999, 0.7)}, {"L": 8, "T": 2, "m": autoregressive(1, 999)}]
    with pytest.warns(RowsDroppedWarning, match="binder at L = 8, T = 1"):
        assert measure_table(runs).T.tolist() == [2]


@pytest.mark.parametrize("freedom", [5, 50, 5000])
def test_conditioning_only_adds_variance_and_bounds_the_inverse(rng, freedom):
    powers = np.vander(np.linspace(-0.5, 0.5, 20), 6, increasing=True) * 0.3 ** np.arange(6)
    draws = rng.normal(size=(freedom, 6)) @ powers.T
    estimated = draws.T @ draws / freedom
    safe = condition_covariance(Spread(estimated, freedom))
    assert np.linalg.eigvalsh(safe - estimated)[0] > -1e-12
    assert np.linalg.cond(safe) < 1e5
    np.testing.assert_allclose(safe.diagonal(), estimated.diagonal(), rtol=0.2)


def test_many_quantities_do_not_widen_the_window_by_their_noise(rng):
    widths = [
        choose_window([rng.normal(size=(300, 8)) @ rng.normal(size=(8, 40))]) for _ in range(50)
    ]
    assert np.median(widths) == 3
