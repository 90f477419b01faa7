"""These tests cover the function ``fit``: its options, its optimizers and the tables it takes."""

import random
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchscale as ts
from torchscale.data.covariance import BlockGroup

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
PLAIN = {"field_order": 0, "scan": False, "draws": 0}


@pytest.fixture(scope="module")
def small():
    return ts.artificial_data(1, points=9, correction=0)


@pytest.fixture(scope="module")
def reference(small):
    return ts.fit(small, order=0, **PLAIN)


def test_draws_agree_with_the_laplace_approximation(small, reference):
    result = ts.fit(small, order=0, field_order=0, scan=False, draws=500, workers=1)
    assert result.sampling.draws == len(result.draws["c1"]) == 500
    for name in ("tc", "c1", "c2"):
        sampled, laplace = result.parameters[name], reference.parameters[name]
        assert abs(sampled.value - laplace.value) < 0.3 * laplace.sd
        assert sampled.sd == pytest.approx(laplace.sd, rel=0.25)
        assert sampled.ess > 150 and sampled.r_hat < 1.05
        assert sampled.interval[0] < sampled.value < sampled.interval[1]
    assert result.derived["nu"].value == pytest.approx(float((1 / result.draws["c1"]).mean()))
    ratio = result.draws["c2"] / result.draws["c1"]
    assert result.derived["c2/c1"].sd == pytest.approx(float(ratio.std()))
    assert reference.draws == {} and reference.parameters["tc"].ess is None


@settings(max_examples=6)
@given(
    shift=st.floats(-1e3, 1e3),
    stretch=st.sampled_from([1e-5, -1.0, 300.0]),
    gain=st.sampled_from([1e-9, -2.0, 1e7]),
    seed=st.integers(0, 99),
)
def test_units_and_row_order_change_only_what_they_should(
    small, reference, shift, stretch, gain, seed
):
    rows = np.random.default_rng(seed).permutation(len(small))
    L, T, A, dA = (column[rows] for column in (small.L, small.T, small.A, small.dA))
    result = ts.fit(
        ts.ScalingData(L, shift + stretch * T, gain * A, abs(gain) * dA), order=0, **PLAIN
    )
    tc, expected = result.parameters["tc"], reference.parameters["tc"]
    assert (tc.value - shift) / stretch == pytest.approx(expected.value, abs=0.01 * expected.sd)
    assert tc.sd / abs(stretch) == pytest.approx(expected.sd, rel=0.01)
    for name in ("c1", "c2"):
        expected = reference.parameters[name]
        assert result.parameters[name].value == pytest.approx(
            expected.value, abs=0.01 * expected.sd
        )
    jacobian = len(small) * np.log(abs(gain))
    assert result.log_likelihood == pytest.approx(reference.log_likelihood - jacobian, abs=0.01)


def test_one_seed_gives_one_result_and_leaves_the_callers_state(small):
    options = {"order": 0, "field_order": 0, "scan": False, "draws": 20, "warmup": 10, "workers": 1}
    torch.set_num_threads(2)
    before = torch.get_rng_state(), np.random.get_state()[1], random.getstate()  # noqa: NPY002
    with torch.no_grad():
        first = ts.fit(small, seed=3, **options)
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert torch.equal(torch.get_rng_state(), before[0]) and random.getstate() == before[2]
    assert (np.random.get_state()[1] == before[1]).all()  # noqa: NPY002
    assert torch.equal(first.draws["tc"], ts.fit(small, seed=3, **options).draws["tc"])
    assert not torch.equal(first.draws["tc"], ts.fit(small, seed=4, **options).draws["tc"])


def test_a_fixed_parameter_stays_out_of_the_sampling(small):
    fix = {"c2": 0, "tc": 0.001, "noise": 0}
    result = ts.fit(
        small, order=0, field_order=0, scan=False, fix=fix, draws=20, warmup=10, workers=1
    )
    for name, value in fix.items():
        estimate = result.parameters[name]
        assert estimate.fixed and estimate.value == value and estimate.sd is None
        assert (result.draws[name] == value).all()
    assert result.derived["c2/c1"].fixed and not result.derived["nu"].fixed


@pytest.mark.parametrize("prior", ["normal(1.6, 0.001)", torch.distributions.Uniform(1.599, 1.601)])
def test_a_replaced_prior_rules_the_estimate(small, prior):
    result = ts.fit(small, order=0, priors={"c1": prior}, **PLAIN)
    assert result.parameters["c1"].value == pytest.approx(1.6, abs=3e-3)


@pytest.mark.parametrize("start", [{"tc": 25, "c1": 0.2}, {"c2": 3, "lengthscale0": 0.01}])
def test_a_bad_start_does_no_harm(small, reference, start):
    result = ts.fit(small, order=0, start=start, **PLAIN)
    assert result.log_likelihood == pytest.approx(reference.log_likelihood, abs=0.01)


@pytest.fixture(scope="module")
def pooled():
    return ts.fit(ts.artificial_data(1, points=7), fix={"c2": 0}, draws=0, scan=False)


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, torch.optim.LBFGS, ts.BatchedBFGS])
def test_another_optimizer_finds_the_same_maxima(pooled, optimizer):
    result = ts.fit(pooled.data, plan=pooled.plan, draws=0, optimizer=optimizer)
    assert result.warnings == () and all(score.converged for score in result.models)
    for name in ("tc", "c1", "c3"):
        found, expected = result.parameters[name], pooled.parameters[name]
        assert found.map == pytest.approx(expected.map, abs=0.01 * expected.sd)
        assert found.value == pytest.approx(expected.value, abs=0.01 * expected.sd)
        assert found.total == pytest.approx(expected.total, rel=0.01)


@pytest.mark.parametrize("options", [{"plain": True}, {"scan": False}])
def test_an_optimizer_that_does_nothing_is_found_out(small, options):
    result = ts.fit(small, draws=0, optimizer=partial(torch.optim.SGD, lr=0), **options)
    (warning,) = [w for w in result.warnings if w.code == "not-converged"]
    assert "stopped short of the maximum" in warning.message
    assert not any(score.converged for score in result.models)


def test_batched_bfgs_does_the_optimising_of_a_default_fit(small, reference, monkeypatch):
    step = ts.BatchedBFGS.step

    def idle(optimizer, closure):
        optimizer.param_groups[0]["max_iter"] = 0
        return step(optimizer, closure)

    monkeypatch.setattr(ts.BatchedBFGS, "step", idle)
    result = ts.fit(small, order=0, **PLAIN)
    assert result.log_likelihood < reference.log_likelihood - 10
    assert "not-converged" in [warning.code for warning in result.warnings]


def test_the_maxima_of_a_plan_are_sought_again_only_on_another_table(pooled, monkeypatch):
    steps, step = [], ts.BatchedBFGS.step
    monkeypatch.setattr(ts.BatchedBFGS, "step", lambda *both: steps.append(1) or step(*both))
    data = pooled.data
    assert ts.fit(data, plan=pooled.plan, draws=0).parameters == pooled.parameters
    assert steps == []
    nudged = ts.ScalingData(data.L, data.T, data.A + 1e-4 * data.dA * (data.L == 24), data.dA)
    assert ts.fit(nudged, plan=pooled.plan, draws=0).parameters != pooled.parameters
    assert steps != []


def test_the_device_is_an_option(small, reference, device):
    result = ts.fit(small, order=0, device=device, **PLAIN)
    assert result.log_likelihood == pytest.approx(reference.log_likelihood, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"c11": 1}}, "unknown parameter 'c11'. Did you mean 'c1'"),
        ({"start": {"c1": -1}}, "c1 must be positive"),
        ({"start": {"noise": 0}}, "cannot start at 0"),
        ({"fix": {"c1": "fast"}}, "not a finite number"),
        ({"fix": {"c1": 1}, "start": {"c1": 2}}, "both fix and start"),
        ({"oder": 1}, "Did you mean 'order'"),
        ({"order": -1}, "order must be 'auto' or from 0"),
        ({"draws": 3}, "at least 4 for each"),
        ({"law": "cubic"}, "unknown law"),
        ({"paper": True, "field_order": 1}, "field order 0"),
        ({"priors": {"c1": "cauchy(0, 1)"}}, "none of normal"),
        ({"sizes": (100, None)}, "no rows are left"),
        ({"t_range": "100:"}, "no rows are left"),
        ({"device": "meta"}, "float64"),
    ],
)
def test_bad_options_are_refused(small, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(small, **options)


def test_too_many_observables_and_too_large_a_block_are_refused_at_once():
    L, T = np.tile([8.0, 8, 16, 16], 525), np.arange(2100.0)
    with pytest.raises(ts.InputError, match="25 observables.*at most 24"):
        ts.fit(ts.ScalingData(L, T, T, 0.1, observable=T // 84))
    block = BlockGroup(torch.arange(2100)[None], torch.eye(2100).double()[None])
    with pytest.raises(ts.InputError, match="2,100 rows in one block"):
        ts.fit(ts.ScalingData(L, T, T, covariance=ts.BlockCovariance((block,))))


def test_a_long_table_with_errors_in_blocks(pulls, tmp_path):
    generator, L = np.random.default_rng(0), np.repeat([8.0, 12, 16, 24], 400)
    x, block = generator.uniform(-2, 2, 1600), 5e-5 * (np.eye(20) + 1)
    noise = generator.multivariate_normal(np.zeros(20), block, 80).ravel()
    data = ts.ScalingData(L, 2 + x / L**1.2, np.tanh(x) + noise, covariance=[block] * 80)
    result = ts.fit(data, order=0, fix={"c2": 0}, **PLAIN)
    assert max(map(abs, pulls(result, {"tc": 2, "c1": 1.2}).values())) < 3 and not result.warnings
    result.save(tmp_path)
    assert torch.equal(ts.Result.load(tmp_path).data.covariance, data.covariance)
    assert (tmp_path / "result.torchscale").stat().st_size < 1e6


def test_a_setting_for_an_absent_parameter_is_noted(small):
    result = ts.fit(small, order=0, fix={"c3": 0.8}, **PLAIN)
    assert "no c3" in result.notes[0]


def test_a_singular_covariance_is_an_analysis_error(small):
    twice = ts.ScalingData(
        small.L.repeat(2), small.T.repeat(2), torch.cat([small.A, -small.A]), 0.0
    )
    with pytest.raises(ts.AnalysisError, match="singular"):
        ts.fit(twice, order=0, fix={"noise": 0}, **PLAIN)


def test_sizes_need_not_share_temperatures_and_a_long_table_is_binned(pulls):
    generator = np.random.default_rng(0)
    L = generator.choice([8.0, 12.0, 16.0, 24.0], 4000)
    x = generator.uniform(-2, 2, 4000)
    A = np.tanh(x) + 0.01 * generator.standard_normal(4000)
    result = ts.fit(ts.ScalingData(L, 2 + x / L**1.2, A, 0.01), order=0, fix={"c2": 0}, **PLAIN)
    assert max(map(abs, pulls(result, {"tc": 2, "c1": 1.2}).values())) < 3
    assert int(result.used.sum()) == 4000 and "bins" in result.notes[0]
    assert result.parameters["c1"].sd < 3e-3


def test_a_joint_fit_shares_tc_and_c1(pulls):
    one = ts.artificial_data(1, points=11, correction=0)
    other = ts.artificial_data(2, points=11, correction=0, seed=1)
    growth = other.L**0.5
    columns = zip(
        (one.L, one.T, one.A, one.dA),
        (other.L, other.T, other.A * growth, other.dA * growth),
        strict=True,
    )
    labels = ["flat"] * len(one) + ["growing"] * len(other)
    result = ts.fit(ts.ScalingData(*map(torch.cat, columns), observable=labels), order=0, **PLAIN)
    found = pulls(result, {"tc": 0, "c1": 1.5, "c2_flat": 0, "c2_growing": 0.5})
    assert len(found) == 4 and max(map(abs, found.values())) < 3
    alone = ts.fit(one, order=0, **PLAIN).parameters["c1"].sd
    assert result.parameters["c1"].sd == pytest.approx(alone / 2**0.5, rel=0.2)
    assert float(result.predict(16, 0.0, observable="growing").mean) == pytest.approx(2, abs=0.01)
    with pytest.raises(ts.InputError, match="joint fit"):
        result.scaling_function()
