"""These tests fit distributions in their usual forms, and compare with the true exponents."""

import numpy as np
import pytest

import torchscale as ts
from torchscale.model.laws import DistributionLaw

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")


def fit(data, **options):
    return ts.fit(data, law="distribution", draws=0, scan=False, **options)


def assert_holds(result, **truth):
    for name, value in truth.items():
        estimate = result.parameters[name]
        assert abs(estimate.value - value) < 2.5 * estimate.total < 0.4 * value, name


def draw_events(tau, seed, sizes=(8, 16, 32)):
    generator = np.random.default_rng(seed)
    for size in sizes:
        s = np.arange(1, 30 * size**2)
        chances = s**-tau * np.exp(-s / size**2)
        yield size, generator.choice(s, 40_000, p=chances / chances.sum())


@pytest.mark.parametrize("whole", [False, True])
def test_a_density_with_unit_steps_and_then_logarithmic_bins(whole):
    s = np.r_[1:50, 50 * 1.1 ** np.arange(100)]
    L, s = (a.ravel() for a in np.meshgrid([16, 32, 64, 128.0], s.round() if whole else s))
    L, s = L[s < 3 * L**2.5], s[s < 3 * L**2.5]
    P = s**-1.3 * np.exp(-s / L**2.5)
    result = fit(ts.ScalingData(L, s, np.random.default_rng(0).normal(P, P / 100), P / 100))
    assert_holds(result, tau=1.3, D=2.5)
    assert "is taken as a density" in result.notes[0] and not result.warnings


@pytest.mark.parametrize(("tau", "seed"), [(1.5, 4), (1.5, 5), (1.1, 0), (0.8, 0)])
def test_a_normalised_histogram(tau, seed):
    runs = [{"L": size, "s": events} for size, events in draw_events(tau, seed)]
    result = fit(ts.measure(runs, histogram="s"))
    assert_holds(result, tau=tau, D=2)
    exact = [(np.arange(1, 1e5) ** -tau @ np.exp(-np.arange(1, 1e5) / L**2)) for L in (8, 32)]
    norm = result.parameters["norm"]
    assert abs(norm.value - np.log(exact[1] / exact[0])) < 2.5 * norm.total


def tally(kind):
    rows = []
    for size, events in draw_events(1.5, 0):
        events = events[: 20_000 + 600 * size]  # each size has a total of its own
        if kind.endswith("values"):
            s, counts = np.unique(events, return_counts=True)
        else:
            edges = np.unique(np.ceil(1.4 ** np.arange(30))) - 0.5
            s, counts = np.sqrt(edges[1:] * edges[:-1] + 0.25), np.histogram(events, edges)[0]
        total = len(events) if kind.startswith("shares") else 1
        rows.append([np.full(len(s), size), s, counts / total, np.sqrt(counts) / total])
    return ts.ScalingData(*np.hstack(rows))


@pytest.mark.parametrize("kind", ["counts of values", "shares of values", "counts", "shares"])
def test_counts_are_recognised_and_divided_by_their_widths(kind):
    result = fit(tally(kind))
    assert_holds(result, tau=1.5, D=2)
    assert any("is taken as counts" in note for note in result.notes)


def test_the_user_has_the_last_word(tmp_path):
    shares = tally("shares")
    scaled = ts.ScalingData(shares.L, shares.T, 0.37 * shares.A, 0.37 * shares.dA)
    assert "--given-as counts" in DistributionLaw.prepared(scaled).provenance.notes[0]
    result = fit(scaled, given_as="counts")
    assert_holds(result, tau=1.5)
    as_density = fit(shares, given_as="density").data
    assert np.isin(as_density.A, shares.A).all()
    result.save(tmp_path)
    plan = ts.Result.load(tmp_path).plan
    for table in (scaled, result.data):  # neither is converted twice, or not at all
        again = ts.fit(table, plan=plan, draws=0)
        assert again.parameters["tau"].value == pytest.approx(result.parameters["tau"].value)
    with pytest.raises(ts.InputError, match="--law distribution"):
        ts.fit(shares, given_as="counts")
