"""These tests draw the frontier of runs whose best size lies far below those that were trained."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import torchscale as ts
from torchscale.output.gallery import draw_pictures

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")]


def find_best_size(budget, data_term):
    """For the loss 2 + 300 / N^0.4 + data_term / D^0.4, the two terms are equal at the optimum."""
    return (300 / data_term) ** 1.25 * (budget / 6) ** 0.5


def fit_undertrained_runs(data_term):
    N, D = np.repeat([1e6, 2e6, 4e6, 8e6], 7), np.tile(np.geomspace(1e4, 1e8, 7), 4)
    loss = (2 + 300 / N**0.4 + data_term / D**0.4) * np.random.default_rng(0).normal(1, 1e-4, 28)
    return ts.fit(ts.ScalingData(N, D, loss), law="loss", plain=True, draws=0)


def test_the_frontier_begins_where_the_best_size_comes_within_reach():
    result = fit_undertrained_runs(1500)
    with pytest.raises(ts.InputError, match="so far below"):
        result.compute_optimal(1e12)
    budgets, sizes = ts.plot_frontier(result).axes[1].lines[-1].get_data()
    assert len(budgets) > 2 and min(sizes) > 1e5
    np.testing.assert_allclose(sizes, find_best_size(budgets, 1500), rtol=0.1)


def test_a_report_goes_without_a_frontier_that_is_wholly_out_of_reach():
    pictures = draw_pictures(fit_undertrained_runs(1e5), lambda stage, share: None)
    by_name = {picture.stem: picture for picture in pictures}
    assert by_name["collapse"].files and not by_name["frontier"].files
    assert "too far" in by_name["frontier"].caption


def test_a_loss_below_the_floor_is_neither_an_optimum_nor_predicted_without_a_warning():
    """These curves never level off, so no size is best, and F turns negative beyond them."""
    table = Path(__file__).parents[1] / "data" / "inputs" / "loss_with_floor.csv"
    result = ts.fit(ts.read(table), law="loss", draws=0, scan=False)
    with pytest.raises(ts.AnalysisError, match="too far"):
        result.compute_optimal(1e14)
    with pytest.warns(ts.ScalingWarning, match="below its own floor"):
        assert result.predict(6e6, 1e6).mean < 2.5  # which is the true floor
    with warnings.catch_warnings(action="error"):
        assert result.predict(1e7, 1e5).mean > 2.5
