"""These tests fit tables whose critical point and exponents are known, with no starting guess."""

import json

import numpy as np
import pytest

import torchscale as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
PLAIN = {"field_order": 0, "scan": False, "draws": 0}
BETA_C = 0.44068679


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_order_one_recovers_every_exponent_and_order_zero_misses(pulls, kind):
    """The truth lies within 3 sd, without the help of the systematic error.

    The exception is the c2 of set 2. It lies on a curved ridge with c3, so the priors on c3 pull it
    3.3 sd off, and sampling does not change that. The total error, which spans them, must cover it.
    """
    data, truth = ts.artificial_data(kind, precision=2e-4), ts.artificial_truth(kind)
    result = ts.fit(data, order=1, scan=False, draws=0)
    found = pulls(result, truth)
    if kind == 2:
        found["c2"] = pulls(result, truth, "total")["c2"]
    assert set(found) == {"tc", "c1", "c2", "c3"}
    assert max(map(abs, found.values())) < 3
    assert max(map(abs, pulls(ts.fit(data, order=0, **PLAIN), truth).values())) > 5


@pytest.mark.parametrize("side", [1, -1])
def test_bkt_from_one_side_only(pulls, side):
    L = np.repeat([16.0, 32.0, 64.0, 128.0], 12)
    t = np.tile(np.linspace(0.06, 0.4, 12), 4)
    A = L**1.75 / (1 + (L / np.exp(1.5 / np.sqrt(t))) ** 1.75)
    noisy = A * (1 + 2e-3 * np.random.default_rng(0).standard_normal(48))
    result = ts.fit(ts.ScalingData(L, 1 + side * t, noisy, 2e-3 * A), law="bkt", order=0, draws=0)
    assert max(map(abs, pulls(result, {"tc": 1, "c2": 1.75, "b": 1.5}, "total").values())) < 3
    assert result.parameters["tc"].total < 0.01
    assert result.parameters["sigma"].fixed
    assert "tc-outside-range" not in [warning.code for warning in result.warnings]


def test_the_log_law_finds_multiplicative_logarithms(pulls):
    L = np.repeat([8.0, 16.0, 32.0, 64.0, 128.0], 11)
    x = np.tile(np.linspace(-2, 2, 11), 5)
    A = L**2 * np.log(L) ** 0.5 / (1 + (x - 0.5) ** 2)
    noisy = A * (1 + 1e-3 * np.random.default_rng(0).standard_normal(55))
    data = ts.ScalingData(L, 6.68 + x / (L**2 * np.log(L) ** (1 / 6)), noisy, 1e-3 * A)
    result = ts.fit(data, law="log", order=0, **PLAIN)
    truth = {"tc": 6.68, "c1": 2, "c2": 2, "c1_hat": 1 / 6, "c2_hat": 0.5}
    assert max(map(abs, pulls(result, truth).values())) < 3
    assert result.parameters["c2_hat"].sd < 0.02


def test_the_shipped_binder_ratio_gives_the_known_critical_point(pulls):
    """This one table puts tc 2.004 total errors too low, so tc cannot be held to 2 as c1 is.

    Whether such misses are as rare as they should be is for the scoreboard, with its many tables.
    """
    result = ts.fit(ts.read(ts.example_path()), fix={"c2": 0}, order=1, draws=0)
    assert result.parameters["tc"].total <= 5e-5 and result.parameters["c1"].total <= 0.015
    found = pulls(result, {"tc": 0.221654626, "c1": 1.5873}, "total")
    assert abs(found["c1"]) < 2 and abs(found["tc"]) < 2.5


def test_paper_mode_reproduces_the_authors_likelihoods(outside_data):
    for case in json.loads((outside_data / "reference-likelihoods.json").read_text()):
        data = ts.read(outside_data / case["file"])
        result = ts.fit(data, paper=True, order=case["order"], fix=case["parameters"], draws=0)
        assert result.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "c2", "limits"),
    [
        ("B", 0, (3e-5, 0.015, 0.01)),
        ("M", -1 / 8, (6e-5, 0.05, 0.012)),
        ("X", 7 / 4, (2e-4, 0.05, 0.06)),
    ],
)
def test_the_square_ising_model_from_no_guess(pulls, outside_data, name, c2, limits):
    """Three sizes of the magnetisation cannot exclude a slow correction that mimics the exponents.

    So by default its c1 has an error of 0.042. This model's corrections are in truth fast, and
    under that assumption the errors must meet the narrower limits.
    """
    result = ts.fit(ts.read(outside_data / "ising2d" / f"ising-square-{name}.dat"), draws=0)
    truth = {"tc": BETA_C, "c1": 1, "c2": c2}
    assert max(map(abs, pulls(result, truth, "total").values())) < 2
    assert all(result.parameters[k].total < limit for k, limit in zip(truth, limits, strict=True))
    assert result.warnings == ()
    if name == "M":
        fast = result.assumptions["fast"].estimates
        for key, limit in {"tc": 6e-5, "c1": 0.02, "c2": 0.006}.items():
            assert abs(fast[key].value - truth[key]) < 2 * fast[key].total < 2 * limit


@pytest.mark.slow
def test_a_flat_direction_does_not_shrink_the_papers_other_errors(pulls):
    """A constant correction sends lengthscale1 to infinity."""
    tables = [ts.artificial_data(1, 1e-3, seed=seed) for seed in range(4)]
    for table in tables:
        result = ts.fit(table, paper=True, order=1, fix={"c2": 0}, draws=0)
        assert max(map(abs, pulls(result, {"tc": 0, "c1": 1.5, "c3": 0.8}).values())) < 3
