"""These tests hold the measured densities of events to their exact distributions."""

import numpy as np
import pytest
from scipy.special import zeta
from scipy.stats import norm

import torchscale as ts
from torchscale.cli.main import run
from torchscale.series.histograms import LogBins
from torchscale.series.measure import measure_table


def histogram(events, **options):
    return measure_table([{"L": 8, "s": events}], histogram="s", **options)


@pytest.mark.parametrize("tau", [1.1, 1.5, 2.5])
@pytest.mark.parametrize("step", [1, 2, 0.1])
def test_binning_leaves_a_power_law_of_whole_steps_unbent(tau, step):
    values = step * np.arange(1, 5000)
    bins = LogBins(step * (np.unique(np.ceil(2 ** (np.arange(24) / 2))) - 0.5), step)
    density = np.histogram(values, bins.edges, weights=values**-tau)[0] / np.diff(bins.edges)
    s = bins.find_abscissae(np.arange(len(density)), density)
    np.testing.assert_allclose(density, s**-tau / step, rtol=2e-5)


@pytest.mark.parametrize(
    ("draw", "exact"),
    [
        (lambda rng, n: rng.zipf(1.5, n), lambda s: s**-1.5 / zeta(1.5)),
        (lambda rng, n: 2 * rng.zipf(2, n), lambda s: (s / 2) ** -2 / zeta(2) / 2),
        (lambda rng, n: rng.zipf(2, n) / 10, lambda s: (10 * s) ** -2 / zeta(2) * 10),
        (lambda rng, n: 1.3 * (1 + rng.pareto(0.6, n)), lambda s: 0.6 * 1.3**0.6 * s**-1.6),
        (lambda rng, n: rng.exponential(50, n), lambda s: np.exp(-s / 50) / 50),
    ],
    ids=["integers", "even", "tenths", "threshold", "exponential"],
)
def test_the_density_is_the_exact_one(rng, draw, exact):
    table = histogram(draw(rng, 50_000))
    pulls = (table.A - exact(table.T)) / table.dA
    assert len(pulls) > 12 and abs(pulls).max() < 4 and 0.5 < pulls.std() < 1.4
    assert (table.dA <= table.A / 4).all() and not table.warnings
    assert np.median(table.tau) == pytest.approx(0.5, rel=0.1)


def test_the_covariance_of_correlated_events_holds_in_the_logarithm(rng, autoregressive):
    pulls, squares = [], []
    for _ in range(20):
        events = np.floor(norm.cdf(autoregressive(5, 12_000)) ** -1.0)  # P(s) = 1 / (s (s + 1))
        table = histogram(events)
        ((_, covariance),) = table.blocks
        misses = np.log(table.A * table.T * (table.T + 1)) * table.A
        pulls += list(misses / table.dA)
        squares.append(misses @ np.linalg.solve(covariance, misses) / len(misses))
    assert table.tau[0] > 2 and 0.85 < np.sqrt(np.mean(np.square(pulls))) < 1.2
    assert 0.6 < np.mean(squares) < 1.3


def test_zeros_count_in_the_total_and_are_noted(rng):
    events = rng.zipf(2, 20_000) * (rng.random(20_000) < 0.6)
    table = histogram(events, discard=0)
    assert (table.T[0], table.A[0]) == pytest.approx((1, np.mean(events == 1)))
    assert f"{np.sum(events == 0):,} zeros" in table.notes[-1]


def test_a_transient_is_cut_and_a_range_selects_bins(rng):
    events = np.concatenate([np.ones(2000), rng.zipf(1.5, 20_000)])
    table = histogram(events, t_range=(None, 100))
    assert abs(table.A[0] - 1 / zeta(1.5)) < 3 * table.dA[0] and 70 < table.T.max() <= 100


@pytest.mark.parametrize(
    ("events", "options", "cause"),
    [
        (np.tile([1, -2, 3], 50), {}, "event 2 is negative"),
        (np.arange(100), {}, "sorted"),
        (np.tile([0, 3], 50), {}, "fewer than two positive values"),
        (np.tile(2.0 ** np.arange(10), 2), {}, "no bin of L = 8"),
        (np.tile([1, 2], 50), {"observables": "m"}, "cannot go with"),
    ],
)
def test_faulty_events_are_refused(events, options, cause):
    with pytest.raises(ts.InputError, match=cause):
        histogram(events, **options)


@pytest.mark.parametrize(
    ("header", "column", "taken"),
    [("s T", "s", 0), ("s T", "T", 1), ("size duration", "size", 0), ("", "2", 1), ("a b", "a", 0)],
)
def test_the_command_needs_no_temperature(rng, tmp_path, header, column, taken):
    for L in (8, 16):
        events = np.column_stack([rng.zipf(1.5, 3000), rng.zipf(2, 3000)])
        np.savetxt(tmp_path / f"L{L}.dat", events, "%d", header=header)
    out = tmp_path / "table.npz"
    files = map(str, tmp_path.glob("*.dat"))
    assert run(["measure", *files, "--histogram", column, "--discard=0", "--out", str(out)]) == 0
    data = ts.read(out)
    assert data.sizes == [8, 16] and data.blocks is not None
    assert data.A[data.L == 16][0].item() == pytest.approx(np.mean(events[:, taken] == 1))


def test_runs_at_two_couplings_are_not_pooled(rng, tmp_path):
    for p in (0.5, 0.6):
        np.savetxt(tmp_path / f"L8_p{p}.dat", rng.zipf(2, 1000), "%d")
    with pytest.raises(ts.InputError, match="--where"):
        measure_table(tmp_path, histogram="s")
    assert len(measure_table(tmp_path, histogram="s", where="p=0.5").sources) == 1


@pytest.mark.parametrize("strays", [[2.5], [0.3, 1.001, 7.25]])
def test_stray_events_between_the_steps_change_nothing(rng, strays):
    events = rng.zipf(1.5, 40_000)
    plain, mixed = histogram(events), histogram(np.r_[events, strays])
    np.testing.assert_allclose(mixed.T[:10], plain.T[:10], rtol=1e-4)
    np.testing.assert_allclose(mixed.A[:10], plain.A[:10], rtol=2e-3)


@pytest.mark.parametrize("size", [32, 48, 64, 90])
def test_fractions_of_the_volume_with_few_digits(rng, size):
    table = histogram(np.round(rng.zipf(1.5, 40_000) / size**2, 4))
    exact = (table.T * size**2) ** -1.5 / zeta(1.5) * size**2
    assert abs((table.A - exact) / table.dA)[:12].max() < 4
