"""These tests check the plans of ``Result.suggest``, under a count, a budget or a target."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.data.artificial import artificial_curve


@pytest.fixture(scope="module")
def result():
    return ts.fit(ts.artificial_data(1, points=7), fix={"c2": 0}, draws=0, scan=False)


def test_the_default_plan_goes_beyond_the_measured_sizes(result):
    plan = result.suggest("tc")
    assert len(plan) == 10 and max(run.L for run in plan) > max(result.data.sizes)
    totals = [result.parameters["tc"].total, *(run.total for run in plan)]
    assert totals == sorted(totals, reverse=True) and totals[-1] < 0.5 * totals[0]


@pytest.mark.parametrize("budget", [0.5, 30, 1e4])
def test_a_budget_is_spent_and_kept(result, budget):
    plan, largest = result.suggest("nu", z=3, budget=budget), max(result.data.sizes)
    assert 0.9 * budget < sum(run.cost for run in plan) <= budget * (1 + 1e-12)
    assert len({(run.L, run.T) for run in plan}) == len(plan)
    for run in plan:
        assert run.cost == pytest.approx(run.repeats * (run.L / largest) ** 3)
        assert run.dA * np.sqrt(run.repeats) == pytest.approx(1e-3, rel=0.1)


def test_a_plan_ends_at_its_target(result):
    total = result.parameters["c1"].total
    assert 0.4 * total < result.suggest("c1", target=total / 2)[-1].total <= total / 2
    assert result.suggest("c1", target=2 * total) == []
    with pytest.raises(ts.AnalysisError, match="out of reach"):
        result.suggest("c1", target=1e-9 * total)


def test_the_fields_names_give_the_same_points(result):
    for ours, theirs in (("c1", "nu"), ("c3", "omega")):
        one, other = (result.suggest(name, count=1)[0] for name in (ours, theirs))
        assert (one.L, one.T) == (other.L, other.T)


@pytest.mark.parametrize(
    "arguments", [{"budget": 0}, {"target": float("nan")}, {"count": 2, "budget": 1}, {"count": -1}]
)
def test_a_senseless_goal_is_refused(result, arguments):
    with pytest.raises(ts.InputError, match="|".join(arguments)):
        result.suggest(**arguments)


def test_a_suggestion_shrinks_the_error_as_much_as_it_promises():
    options = {"fix": {"c2": 0}, "order": 0, "field_order": 0, "scan": False, "draws": 0}
    data = ts.artificial_data(1, points=9, correction=0)
    before = ts.fit(data, **options)
    plan = before.suggest("c1", count=8, z=0)
    L, T, dA = np.array([(s.L, s.T, s.dA) for s in plan]).T
    A = np.random.default_rng(0).normal(artificial_curve(1, L, T, correction=0), dA)
    added = map(torch.from_numpy, (L, T, A, dA))
    columns = map(torch.cat, zip((data.L, data.T, data.A, data.dA), added, strict=True))
    after = ts.fit(ts.ScalingData(*columns), **options).parameters["c1"].sd
    assert after == pytest.approx(plan[-1].sd, rel=0.15)
    assert after < 0.7 * before.parameters["c1"].sd
    assert max(s.L for s in before.suggest("c1", count=3, z=6)) < max(L)
    with pytest.raises(ts.InputError, match="unknown free parameter 'c2'"):
        before.suggest("c2")


def test_suggestions_are_the_same_in_inference_mode():
    saved = Path(__file__).parents[1] / "fixtures" / "format-1"
    with torch.inference_mode():
        found = ts.Result.load(saved).suggest("tc", count=2)
    assert found == ts.Result.load(saved).suggest("tc", count=2)
