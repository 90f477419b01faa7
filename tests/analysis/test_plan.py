"""These tests check that a plan holds every decision, and can be read, saved and run again."""

import dataclasses

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.analysis import fit as fit_module

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
DATA = ts.artificial_data(1, points=7)


@pytest.fixture(scope="module")
def result():
    return ts.fit(DATA, fix={"c2": 0}, draws=0)


def test_a_plan_reads_like_methods_and_cannot_be_changed(result):
    text = " ".join(str(result.plan).split())
    assert "all 28 points" in text and "c2 = 0 held" in text and "checked against" in text
    assert {"rows", "frames", "model", "members"} <= {r.topic for r in result.plan.reasons}
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.plan.checks = ()


def test_a_saved_plan_gives_the_same_result_and_decides_nothing(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    plan = ts.Result.load(tmp_path).plan
    monkeypatch.delattr(fit_module, "make_plan")
    assert plan == result.plan and hash(plan) == hash(result.plan)
    assert ts.fit(DATA, plan=plan, draws=0).parameters == result.parameters


def test_a_plan_fits_a_resample_as_a_new_fit_would(result):
    other = ts.artificial_data(1, points=7, seed=5)
    again, anew = ts.fit(other, plan=result.plan, draws=0), ts.fit(other, fix={"c2": 0}, draws=0)
    for name in ("tc", "c1"):
        expected = anew.parameters[name]
        assert again.parameters[name].value == pytest.approx(expected.value, abs=0.3 * expected.sd)
        assert again.parameters[name].total == pytest.approx(expected.total, rel=0.2)


def test_a_plan_refuses_other_points_and_other_models(result):
    with pytest.raises(ts.InputError, match="same L and T"):
        ts.fit(ts.artificial_data(1, points=8), plan=result.plan)
    with pytest.raises(ts.InputError, match="order belongs to the plan"):
        ts.fit(DATA, plan=result.plan, order=1)


@pytest.mark.parametrize("options", [{"paper": True}, {"order": 1, "field_order": 0}])
def test_a_stated_model_is_a_plan_of_one_member(options):
    result = ts.fit(DATA, fix={"c2": 0}, draws=0, **options)
    assert len(result.plan.family.members) == 1
    assert ts.fit(DATA, plan=result.plan, draws=0).parameters == result.parameters


def test_not_even_the_draws_depend_on_the_order_of_the_rows():
    rows = torch.from_numpy(np.random.default_rng(0).permutation(len(DATA)))
    shuffled = ts.ScalingData(*(column[rows] for column in (DATA.L, DATA.T, DATA.A, DATA.dA)))
    one, other = (ts.fit(d, fix={"c2": 0}, draws=40, warmup=10) for d in (DATA, shuffled))
    assert one.plan == other.plan and one.parameters == other.parameters
    assert one.crossings.parameters == other.crossings.parameters


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_answer_does_not_depend_on_the_units_of_l(result, unit):
    scaled = ts.fit(ts.ScalingData(DATA.L * unit, DATA.T, DATA.A, DATA.dA), fix={"c2": 0}, draws=0)
    for name in ("tc", "c1", "c3"):
        expected = result.parameters[name]
        assert scaled.parameters[name].value == pytest.approx(
            expected.value, abs=0.01 * expected.sd
        )
        assert scaled.parameters[name].total == pytest.approx(expected.total, rel=0.01)
