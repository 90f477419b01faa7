"""This test compares suggested measurements with an even grid, by fitting both."""

import pytest


@pytest.mark.parametrize("seed", range(3))
def test_suggestions_beat_an_even_grid_at_equal_cost(script, seed):
    runs = script("plan_measurements").compare("tc", seed)
    costs = {name: cost for name, (cost, _) in runs.items()}
    tc = {name: result.parameters["tc"] for name, (_, result) in runs.items()}
    assert 0.9 * costs["even grid"] < costs["suggested"] <= costs["even grid"] + 1e-9
    assert tc["even grid"].sd < tc["first round"].sd
    assert tc["suggested"].sd < 0.85 * tc["even grid"].sd
    assert abs(tc["suggested"].value) < 3 * tc["suggested"].sd
