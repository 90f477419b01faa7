"""These tests cover the pool of models, the errors that it gives, and the stability scan."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchscale as ts
from torchscale.analysis import fit as fit_module
from torchscale.data.artificial import artificial_curve

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
OPTIONS = {"fix": {"c2": 0}, "draws": 0}


def measured(curve, precision=1e-3, points=17):
    grid = ts.artificial_data(1, points=points)
    L, T = grid.L.numpy(), grid.T.numpy()
    noise = precision * np.random.default_rng(1).standard_normal(len(L))
    return ts.ScalingData(L, T, curve(L, T) + noise, precision)


@pytest.fixture(scope="module")
def uncorrected():
    return ts.fit(measured(lambda L, T: artificial_curve(1, L, T, correction=0)), **OPTIONS)


@pytest.fixture(scope="module")
def sampled_with_members():
    """Return a sampled result, and the index of the member that each of its draws came from."""
    sample_pool, outputs = fit_module._sample_pool, []

    def sample_and_keep(*arguments):
        outputs.append(sample_pool(*arguments))
        return outputs[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_module, "_sample_pool", sample_and_keep)
        result = ts.fit(ts.artificial_data(2, points=9), fix={"c2": 0}, draws=400, workers=1)
    return result, outputs[0].draws.members.flatten().numpy()


@pytest.fixture(scope="module")
def sampled(sampled_with_members):
    return sampled_with_members[0]


def test_without_a_correction_a_faint_member_leads_and_c3_is_undetermined(uncorrected):
    assert uncorrected.parameters["amplitude1"].map < 0.01
    assert uncorrected.undetermined == ("c3",) and uncorrected.warnings == ()
    assert uncorrected.used.all() and uncorrected.notes == ()


def test_the_systematic_error_is_small_where_the_model_is_right(uncorrected):
    assert {"chosen", "model", "sizes", "window"} <= {r.kind for r in uncorrected.stability}
    for name in ("tc", "c1"):
        assert uncorrected.parameters[name].systematic < uncorrected.parameters[name].sd


def test_the_errors_and_the_interval_are_those_of_the_pooled_draws(sampled_with_members):
    sampled, members = sampled_with_members
    member = np.unique(members, return_inverse=True)[1]
    shares = np.bincount(member) / len(member)
    assert len(shares) > 1
    assert sorted(shares) == pytest.approx(sorted(s.weight for s in sampled.models if s.weight))
    for name in ("tc", "c1", "nu"):
        draws, found = sampled.draws[name].numpy(), (sampled.parameters | sampled.derived)[name]
        means = np.bincount(member, draws) / np.bincount(member)
        assert found.value == pytest.approx(draws.mean())
        assert found.systematic == pytest.approx(means[member].std())
        assert found.total > found.systematic > 0
        assert found.total == pytest.approx(draws.std(), rel=0.01)
        assert found.interval == pytest.approx(np.quantile(draws, [0.025, 0.975]))


def test_a_correction_is_found(sampled):
    assert sampled.undetermined == () and sampled.warnings == ()
    for name, truth in {"tc": 0, "c1": 1.5, "c3": 0.8}.items():
        assert sampled.parameters[name].value == pytest.approx(
            truth, abs=2.5 * sampled.parameters[name].total
        )


def test_laplace_errors_of_a_pool_are_those_of_its_members(uncorrected):
    members = [refit for refit in uncorrected.stability if refit.weight]
    weights = [refit.weight for refit in members]
    means, sds = np.transpose([refit.estimates["c1"] for refit in members])
    c1 = uncorrected.parameters["c1"]
    assert c1.value == pytest.approx(np.dot(weights, means))
    assert c1.total**2 == pytest.approx(np.dot(weights, sds**2 + (means - c1.value) ** 2))
    below = [weights @ stats.norm.cdf(np.log(end / means) * means / sds) for end in c1.interval]
    assert below == pytest.approx([0.025, 0.975])


def test_a_nonlinear_field_is_found():
    data = measured(lambda L, T: artificial_curve(1, L, T * (1 + 0.006 * T), correction=0))
    b1 = ts.fit(data, scan=False, **OPTIONS).parameters["b1"]
    assert b1.value == pytest.approx(0.006, abs=3 * b1.total) and b1.total < 1e-3


@pytest.mark.slow
def test_a_fast_correction_does_not_hide_a_slow_one():
    """The 3D Ising susceptibility has both: its regular part, and that with omega."""
    data = ts.read(ts.example_path("ising3d-susceptibility"))
    result = ts.fit(data, draws=0)
    c2 = result.parameters["c2"]
    assert abs(c2.value - 1.96373) < 2.5 * c2.total and c2.total < 0.025
    assert "background" in result.model.terms and result.agreement.agree
    assert "background" not in ts.fit(data, draws=0, scan=False, fix={"background": 0}).parameters


def test_only_what_grows_has_a_background_by_default(tmp_path):
    L, x = np.repeat([6.0, 12, 24, 48, 400], 9), np.tile(np.linspace(-1, 1, 9), 5)
    A = np.r_[(L**3 * (2 + np.tanh(x)) + 1), L**-0.5 * (2 - np.tanh(x))]
    A = A * np.random.default_rng(0).normal(1, 1e-3, 90)
    data = ts.ScalingData(
        np.r_[L, L], np.r_[x / L, x / L], A, 1e-3 * A, observable=["chi"] * 45 + ["m"] * 45
    )
    result = ts.fit(data, draws=0, scan=False)
    assert [name for name in result.parameters if "background" in name] == ["background_chi"]
    assert result.warnings == ()
    assert result.parameters["c2_chi"].value == pytest.approx(3, abs=0.01)
    result.save(tmp_path / "joint.torchscale")
    again = ts.Result.load(tmp_path / "joint.torchscale")
    assert torch.equal(again.collapse().y, result.collapse().y)


def test_a_background_is_learned():
    data = measured(lambda L, T: (L / 24) ** 1.75 / (1 + (T * (L / 48) ** 1.5) ** 2) + 0.05)
    result = ts.fit(data, order=0, field_order=0, free=["background"], scan=False, draws=0)
    background = result.parameters["background"]
    assert background.value == pytest.approx(0.05, abs=3 * background.sd) and background.sd < 2e-3


def test_a_wrong_model_that_was_asked_for_gets_an_honest_systematic_error():
    result = ts.fit(ts.artificial_data(1), order=0, field_order=0, **OPTIONS)
    tc = result.parameters["tc"]
    assert (result.model.order, result.model.terms) == (0, ()) and result.used.all()
    assert 5 * tc.sd < abs(tc.value) < 2 * tc.total
    assert tc.interval[0] < 0 < tc.interval[1]


def test_tails_that_do_not_scale_are_cut_off_and_the_result_says_so():
    def curve(L, T):
        x = T * (L / 48) ** 1.5
        return artificial_curve(1, L, T, 0) + 0.05 * np.cos(L) * np.maximum(abs(x) - 1.3, 0)

    result = ts.fit(measured(curve, points=25), **OPTIONS)
    x = (result.data.T * (result.data.L / 48) ** 1.5).abs()
    assert not result.used[x > 1.6].any() and result.used[x < 0.5].all()
    assert "window" in result.notes[0]
    assert abs(result.parameters["c1"].value - 1.5) < 2 * result.parameters["c1"].total


def test_one_flag_turns_the_scan_off():
    result = ts.fit(ts.artificial_data(1, points=9), order=1, field_order=0, scan=False, **OPTIONS)
    assert result.stability == () and result.parameters["tc"].systematic is None


def test_a_sweep_over_decades_is_fitted_around_its_crossing():
    L, p = np.repeat([3.0, 5, 7, 9], 25), np.tile(np.logspace(-5, -1, 25), 4)
    rate = 0.5 / (1 + 4 * (p / 0.008) ** -((L + 1) / 2))
    counts = np.random.default_rng(0).binomial(10**6, rate) + 0.5
    result = ts.fit(ts.ScalingData(L, p, counts / 1e6, counts**0.5 / 1e6), **OPTIONS)
    assert result.parameters["tc"].value == pytest.approx(0.008, rel=0.05)
    assert "around the crossing" in result.notes[0]
    assert "tc-outside-range" not in [warning.code for warning in result.warnings]
    crossing = result.predict([3, 9], 0.008).mean
    assert crossing.tolist() == pytest.approx([0.1, 0.1], abs=0.02)
