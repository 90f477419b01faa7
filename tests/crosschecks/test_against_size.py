"""These tests cover the fits against L alone: of a table with one T, and of the peaks."""

import json

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.crosschecks.extrapolation import extrapolate

L = np.array([8.0, 12, 16, 24, 32, 48, 64])


def at_one_t(A=L**1.75 * (1 + 0.5 / L), noise=1e-3, seed=0):
    scatter = np.random.default_rng(seed).standard_normal(len(A))
    return ts.ScalingData(L, None, A + noise * abs(A) * scatter, noise * abs(A))


def bump(x, u):
    return np.exp(-((x - 0.6 - u) ** 2) / 2) * (1 + u)


def test_the_limit_is_that_of_a_dense_gaussian_model():
    generator = np.random.default_rng(0)
    y, terms, root = (generator.normal(size=shape) for shape in (6, (1, 6, 2), (6, 9)))
    covariance, ones = root @ root.T, np.ones((6, 1))
    weights = np.linalg.solve(covariance + terms[0] @ terms[0].T, ones)[:, 0]
    limit = extrapolate(y, covariance, ones, terms, np.zeros(1), generator)
    assert limit.mode[0] == pytest.approx(weights @ y / weights.sum())
    assert limit.draws.std() == pytest.approx(weights.sum() ** -0.5, rel=0.05)


def test_without_corrections_it_is_least_squares():
    data = at_one_t(3 * L**0.5)
    (slope, _), covariance = np.polyfit(
        np.log(L), data.A.log().numpy(), 1, w=(data.A / data.dA).numpy(), cov="unscaled"
    )
    c2 = ts.fit(data, order=0).parameters["c2"]
    assert c2.map == pytest.approx(slope)
    assert ts.fit(data).undetermined == ("c3",)
    assert c2.total == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)


def test_corrections_that_mislead_a_straight_line_are_covered():
    found = [ts.fit(at_one_t(seed=seed)).parameters["c2"] for seed in range(20)]
    assert sum(e.interval[0] < 1.75 < e.interval[1] for e in found) >= 18
    assert np.median([e.total for e in found]) < 0.025
    with pytest.warns(ts.ScalingWarning, match="misses a power of L"):
        ts.fit(at_one_t(), order=0)


def test_with_c2_held_the_limit_of_any_sign_is_the_answer():
    data = at_one_t(1 / L - 0.05)
    result = ts.fit(data, fix={"c2": 0, "c3": 1})
    assert result.parameters["a"].value == pytest.approx(
        -0.05, abs=3 * result.parameters["a"].total
    )
    assert "at infinite size" in str(result) and result.parameters["c3"].fixed
    with pytest.raises(ts.InputError, match="one sign"):
        ts.fit(data)


def test_repeats_a_covariance_and_no_errors_give_the_same_exponent():
    data = at_one_t()
    expected = ts.fit(data).parameters["c2"]
    A, dA = data.A.numpy(), data.dA.numpy()
    split = ts.ScalingData(np.r_[L, L], None, np.r_[A - dA, A + dA], np.r_[dA, dA] * 2**0.5)
    for same in (split, ts.ScalingData(L, None, A, covariance=np.diag(dA**2))):
        assert ts.fit(same).parameters["c2"].value == pytest.approx(expected.value, abs=1e-6)
    bare = ts.fit(ts.ScalingData(L, None, A)).parameters["c2"]
    assert bare.value == pytest.approx(expected.value, abs=expected.total)


def test_such_a_result_is_saved_and_reported_and_refuses_curves(together, tmp_path):
    result = ts.fit(together(chi=at_one_t(), m=at_one_t(L**-0.125, seed=1)), dim=2)
    page = ts.write_report(result, tmp_path).read_text("utf-8")
    assert {p.stem for p in tmp_path.glob("effective*.png")} == {
        f"effective-exponent-{n}" for n in ("chi", "m")
    }
    assert "Size by size" in page and "Gaussian process" not in page
    assert len((tmp_path / "sizes.csv").read_text().splitlines()) == 1 + 2 * len(L)
    loaded = ts.Result.load(tmp_path)
    assert (str(loaded), json.loads(loaded.to_json())) == (str(result), result.to_dict())
    assert loaded.derived["eta"].value == pytest.approx(0.25, abs=3 * loaded.derived["eta"].total)
    for call in (loaded.collapse, loaded.to_gp, loaded.suggest, loaded.to_arviz):
        with pytest.raises(ts.InputError, match="against L alone"):
            call()


@pytest.mark.parametrize(
    "options",
    [{"law": "bkt"}, {"paper": True}, {"fix": {"c1": 1}}, {"peaks": True}, {"free": "background"}],
)
def test_options_that_cannot_apply_are_refused(options):
    with pytest.raises(ts.InputError, match="one T"):
        ts.fit(at_one_t(), **options)


def test_the_peaks_give_the_critical_point_and_both_exponents(table):
    data = table(bump, 1.5)
    result = ts.fit(data, peaks=True)
    for name, truth, error in (("tc", 2, 1e-3), ("c1", 1.25, 0.15), ("c2", 1.5, 0.04)):
        estimate = result.parameters[name]
        assert abs(estimate.value - truth) < 2.5 * estimate.total < 2.5 * error
    (peaks,) = result.growth
    for size, T, A in zip(peaks.sizes, peaks.T, peaks.A, strict=True):
        assert abs(T.value - 2 - (0.6 + 1 / size) / size**1.25) < 4 * T.sd
        assert abs(A.value - size**1.5 * (1 + 1 / size)) < 4 * A.sd
    sharper = ts.fit(data, peaks=True, fix={"c1": 1.25}).parameters["tc"]
    assert (
        sharper.total < result.parameters["tc"].total and abs(sharper.value - 2) < 3 * sharper.total
    )
    assert ts.fit(data, peaks=True, fix={"tc": 2}).parameters["tc"].fixed
    assert len(ts.plot_growth(result).axes) == 2


def test_a_default_device_does_not_reach_the_peaks(table):
    data = table(bump, 1.5)
    with torch.device("meta"):
        result = ts.fit(data, peaks=True, dim=2)
    assert result.to_dict() == ts.fit(data, peaks=True, dim=2).to_dict()


def test_curves_without_a_peak_are_named(table, together):
    rising = table(lambda x, u: np.tanh(x))
    with pytest.raises(ts.AnalysisError, match="no clear maximum"):
        ts.fit(rising, peaks=True)
    result = ts.fit(together(U=rising, chi=table(bump, 1.5)), peaks=True)
    assert "of U: no clear maximum" in result.notes[0] and "c2_U" not in result.parameters
    assert not result.used[result.data.observable == 0].any()


def test_a_limit_comes_with_the_amplitude_of_its_leading_term():
    L = np.array([4.0, 5, 6, 8, 10, 12])
    data = ts.ScalingData(L, None, np.random.default_rng(0).normal(-1.5 - 0.25 / L**2, 3e-5), 3e-5)
    assert "--fix c2=0 gives limit = -1.5" in ts.fit(data).notes[0].replace("-1.499", "-1.5")
    result = ts.fit(data, fix={"c2": 0, "omega": 2})
    for name, truth, most in (("limit", -1.5, 1e-4), ("amplitude", -0.25, 0.01)):
        found = result.derived[name]
        assert abs(found.value - truth) < 3 * found.total and found.total < most
    names = [line.split()[0] for line in str(result).splitlines()[3:7]]
    assert names == ["c2", "c3", "limit", "amplitude"]
    assert result.derived["critical_value"] == result.parameters["a"] and not result.warnings
    with pytest.warns(ts.ScalingWarning) as caught:
        ts.fit(data, fix={"c2": 0}, corrections="none")
    assert caught[0].message.code == "assumption-rejected"


def test_the_law_offset_gives_the_slope_in_log_l(tmp_path):
    L = 2.0 ** np.arange(4, 10)
    A = np.random.default_rng(0).normal(1.1 * np.log(L) - 4, 3e-3)  # which changes its sign
    result = ts.fit(ts.ScalingData(L, None, A, 3e-3), law="offset", corrections="none")
    (slope, _), covariance = np.polyfit(np.log(L), A, 1, w=np.full(6, 1 / 3e-3), cov="unscaled")
    found = result.parameters["log_term"]
    assert found.map == pytest.approx(slope) and result.goodness.dof == pytest.approx(4)
    assert found.total == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)
    assert "--law offset" in ts.fit(ts.ScalingData(L, None, A + 4, 3e-3)).notes[0]
    result.save(tmp_path)
    assert r"\ln" in ts.plot_growth(ts.Result.load(tmp_path)).axes[0].get_ylabel()
