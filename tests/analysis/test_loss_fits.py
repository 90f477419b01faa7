"""These tests fit the law of a loss to training runs, and ask the results for predictions."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import torchscale as ts
from torchscale.analysis.checks.loss_checks import falls_like_a_loss
from torchscale.model.laws.rough_collapse import Rows

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")

GRID = Path(__file__).parent / "inputs" / "loss_grid.csv"
WITH_FLOOR = Path(__file__).parents[1] / "data" / "inputs" / "loss_with_floor.csv"
TRUTH = {"floor": 1.82, "alpha": 0.348, "z": 0.348 / 0.366, "allocation": 0.366 / 0.714}


def compute_loss(N, D):
    return 1.82 + 482 / N**0.348 + 2085 / D**0.366


def train(N, D, seed=0, noise=0.003):
    loss = compute_loss(N, D) * np.random.default_rng(seed).normal(1, noise, len(N))
    return ts.ScalingData(N, D, loss)


def make_ladder(seed=0):
    N = np.repeat(1e7 * 3.0 ** np.arange(5), 5)
    return train(N, N * np.tile([4, 12, 36, 100, 300], 5), seed)


@cache
def fit_ladder():
    return ts.fit(make_ladder(), law="loss", draws=0)


def assert_holds(result, truth):
    for name, value in truth.items():
        found = (result.parameters | result.derived)[name]
        assert abs(found.value - value) < 2.5 * found.total < 0.6 * value, name


def test_a_ladder_gives_its_exponents_with_no_warning():
    result = fit_ladder()
    assert_holds(result, TRUTH)
    assert result.warnings == ()
    assert all(f"\n{name} " in repr(result) for name in TRUTH) and "scatter_" not in repr(result)


def test_a_larger_run_lies_in_an_interval_that_is_no_narrower_than_the_noise():
    N, D = np.array([9e7, 5e9]), np.array([2e9, 1e11])
    found, truth = fit_ladder().predict(N, D), torch.tensor(compute_loss(N, D))
    assert ((found.low < truth) & (truth < found.high)).all()
    assert 0.002 < found.sd[0] / truth[0] < 0.006 < found.sd[1] / truth[1] < 0.04


@pytest.mark.parametrize("compute", [6.0, lambda N, D: 6 * N**1.2 * D], ids=["6ND", "function"])
def test_the_compute_optimal_run_is_that_of_the_formula(compute):
    cost = compute if callable(compute) else lambda N, D: compute * N * D
    best = minimize_scalar(lambda x: compute_loss(np.exp(x), 1e21 / cost(np.exp(x), 1)), (15, 25))
    N = np.exp(best.x)
    found = fit_ladder().compute_optimal(1e21, compute=compute)
    for estimate, truth in zip(found, (N, 1e21 / cost(N, 1), best.fun), strict=True):
        low, high = estimate.interval
        assert truth / 2 < low < truth < high < 2 * truth
    assert cost(found.N.value, found.D.value) == pytest.approx(1e21, rel=1e-3)


@pytest.mark.parametrize(
    "keywords, cause",
    [
        ({"flops": -1.0}, "one positive number"),
        ({"flops": [1e20, 1e21]}, "one positive number"),
        ({"flops": 1e21, "compute": "6ND"}, "compute must hold numbers"),
        ({"flops": 100}, "so far below them. Check the units"),
        ({"flops": 1e21, "compute": lambda N, D: 0 * N}, "must rise with D"),
    ],
)
def test_a_budget_that_makes_no_sense_is_refused(keywords, cause):
    with pytest.raises(ts.InputError, match=cause):
        fit_ladder().compute_optimal(**keywords)


def test_mistakes_of_units_and_of_the_floor_are_refused():
    with pytest.raises(ts.InputError, match="Check the units"):
        fit_ladder().predict(4, 80)
    with pytest.raises(ts.InputError, match="held at 3, but there is a loss of 2"):
        ts.fit(make_ladder(), law="loss", fix={"floor": 3.0})
    with pytest.raises(ts.InputError, match="cannot plan training runs"):
        fit_ladder().suggest("alpha")


def test_the_usual_cost_of_a_run_is_doubted_if_T_counts_steps():
    data = make_ladder()
    table = ts.read({"params": data.L, "step": data.T / 1e4, "loss": data.A})
    result = ts.fit(table, law="loss", draws=0, plain=True)
    assert any("step counts steps" in note for note in result.notes)
    with pytest.warns(ts.ScalingWarning, match="Pass compute="):
        wrong = result.compute_optimal(1e17)
    right = result.compute_optimal(torch.tensor(1e21), compute=6e4)
    assert right.N.value == pytest.approx(wrong.N.value, rel=1e-4)


def test_the_largest_size_is_forecast_without_being_seen():
    data, before = make_ladder(), fit_ladder().forecasts
    assert [each.L for each in before] == [8.1e8] * 5 and "5 of 5 lie in" in repr(fit_ladder())
    moved = ts.ScalingData(data.L, data.T, data.A * torch.where(data.L > 5e8, 1.08, 1.0))
    result = ts.fit(moved, plan=fit_ladder().plan, draws=0)
    for old, new in zip(before, result.forecasts, strict=True):
        assert new.predicted == pytest.approx(old.predicted, abs=0.3 * old.sd)
    assert "poor-fit" in [warning.code for warning in result.warnings]


def test_a_saved_result_answers_as_before(tmp_path):
    result = fit_ladder()
    result.save(tmp_path)
    loaded = ts.Result.load(tmp_path)
    assert (loaded.plan, loaded.forecasts) == (result.plan, result.forecasts)
    assert loaded.predict(1e9, 1e10).sd == result.predict(1e9, 1e10).sd


def test_the_layer_has_the_gradient_of_finite_differences():
    layer = ts.FitLayer.from_state_dict(ts.FitLayer(fit_ladder()).state_dict())
    A = fit_ladder().data.A.requires_grad_()
    step = 2e-4 * torch.linspace(-1, 1, len(A), dtype=torch.float64) ** 2
    ahead, here, behind = layer(torch.stack([A + step, A, A - step])).value["allocation"]
    assert float(here.detach()) == pytest.approx(fit_ladder().derived["allocation"].value, abs=1e-3)
    slope = torch.autograd.grad(here, A)[0] @ step
    assert float(slope) == pytest.approx(float((ahead - behind).detach()) / 2, rel=0.1)


def test_the_signs_of_a_loss_need_no_fit():
    def has_signs(data):
        return falls_like_a_loss(Rows.of(data, data.L > 0))

    assert has_signs(ts.read(GRID)) and has_signs(ts.read(WITH_FLOOR)) and has_signs(make_ladder())
    L, T = np.repeat([8.0, 16, 32], 12), np.tile(np.geomspace(1, 1e3, 12), 3)
    assert not has_signs(ts.ScalingData(L, T, T**-0.5 + 1 / L))  # a plateau that vanishes with L
    assert not has_signs(ts.read(GRID.with_name("optimum_falls.csv")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path, truth", [(GRID, TRUTH), (WITH_FLOOR, {"floor": 2.5, "alpha": 0.4, "z": 0.9})]
)
def test_the_defaults_give_the_known_exponents(path, truth):
    result = ts.fit(ts.read(path), law="loss")
    assert_holds(result, truth)
    assert result.warnings == ()


@pytest.mark.slow
def test_scattered_sizes_with_one_run_each_are_enough():
    generator = np.random.default_rng(1)
    N = np.exp(generator.uniform(16, 21, 40)).round()
    result = ts.fit(train(N, N * np.exp(generator.uniform(1, 5, 40))), law="loss", draws=0)
    assert_holds(result, TRUTH)


@pytest.mark.slow
def test_logging_a_run_more_often_does_not_make_it_more_runs():
    def fit_curves(points):
        N, D = np.repeat(1e7 * 3.0 ** np.arange(5), points), np.geomspace(2e8, 1e11, points)
        offsets = np.repeat(np.random.default_rng(0).normal(1, 0.01, 5), points)
        loss = train(N, np.tile(D, 5), noise=3e-4).A * torch.tensor(offsets)
        result = ts.fit(ts.ScalingData(N, np.tile(D, 5), loss), law="loss")
        assert (
            abs(result.parameters["alpha"].value - 0.348) < 2.5 * result.parameters["alpha"].total
        )
        return result.predict(2e9, 1e11)

    sparse, dense = fit_curves(8), fit_curves(2000)
    assert dense.sd > 0.6 * sparse.sd and dense.sd > 0.01 * dense.mean


@pytest.mark.slow
def test_a_report_of_training_curves_shows_the_frontier_and_the_forecast(tmp_path):
    N, D = np.repeat([1e7, 3e7, 1e8, 3e8], 2000), np.tile(5e5 * np.arange(2000) ** 1.5, 4)
    loss = train(N, D.clip(1), noise=0.01).A.clamp_max(8.0)
    result = ts.fit(ts.read({"params": N, "tokens": D, "loss": loss}), law="loss", draws=0)
    assert_holds(result, TRUTH)
    notes = " ".join(result.notes)
    assert "not positive" in notes and "Thinned" in notes and "earliest steps" in notes
    page = ts.write_report(result, tmp_path).read_text()
    assert "Does it predict a larger size?" in page and "Not drawn" not in page
    assert all((tmp_path / f"{name}.png").exists() for name in ("collapse", "frontier", "forecast"))


@pytest.mark.slow
def test_two_recipes_share_their_exponents():
    one, other = make_ladder(1), make_ladder(2)
    columns = (torch.cat(pair) for pair in ((one.L,) * 2, (one.T,) * 2, (one.A, other.A + 0.3)))
    result = ts.fit(ts.ScalingData(*columns, system=["a"] * 25 + ["b"] * 25), law="loss", draws=0)
    assert_holds(result, {"alpha": 0.348, "floor_a": 1.82, "floor_b": 2.12})
    losses = [result.compute_optimal(1e20, system=label).loss.value for label in "ab"]
    assert losses[1] - losses[0] == pytest.approx(0.3, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path, law, remedy",
    [
        (GRID, "power", "--law loss"),
        (WITH_FLOOR, "power", "--law loss"),
        (WITH_FLOOR, "dynamic", "--law loss.*--free background"),
        (GRID.with_name("optimum_falls.csv"), "loss", "--law dynamic"),
    ],
)
def test_the_wrong_law_names_the_right_one(path, law, remedy):
    with pytest.warns(ts.warnings.WrongLawWarning, match=remedy):
        ts.fit(ts.read(path), law=law, draws=0)


@pytest.mark.slow
def test_runs_along_one_line_are_said_not_to_fix_z():
    N = np.geomspace(1e7, 1e9, 12)
    with pytest.warns(ts.warnings.PriorDominatedWarning, match="one power of L"):
        ts.fit(train(N, 20 * N), law="loss", draws=0)


@pytest.mark.slow
@pytest.mark.parametrize("corpus", ["c4", "redpajama"])
def test_the_larger_language_models_lie_in_their_intervals(corpus, outside_data):
    data = ts.read(outside_data / "language-models" / f"{corpus}.csv")
    rows = data.L > 5e8
    found = ts.fit(data, sizes=(None, 5e8), law="loss").predict(data.L[rows], data.T[rows])
    assert rows.sum() == 3 and ((found.low < data.A[rows]) & (data.A[rows] < found.high)).all()
    assert (found.sd < 0.07 * found.mean).all()
