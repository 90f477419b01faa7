"""Plans for the next run, under a count, a budget or a target."""

import numpy as np
import pytest

import torchscale as ts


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
