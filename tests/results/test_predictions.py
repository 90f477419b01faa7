"""These tests hold a result's scaling function, corrections and predictions to the known truth."""

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.data.artificial import artificial_curve


@pytest.fixture(scope="module")
def result():
    return ts.fit(
        ts.artificial_data(2, precision=3e-4), fix={"c2": 0}, order=1, scan=False, draws=0
    )


def step(x):
    """f of the paper, against T L^1.5."""
    return (torch.tanh(x / 48**1.5) + 1) / 2


def test_the_scaling_function_and_its_band_hold_the_truth(result):
    curve = result.scaling_function()
    assert ((curve.mean - step(curve.x)).abs() < 3.5 * curve.sd).all() and curve.sd.max() < 0.01
    assert curve.sd.mean() > 1.5 * result.scaling_function(at_map=True).sd.mean()


def test_the_correction_includes_its_factor():
    options = {"order": 1, "field_order": 0, "scan": False, "draws": 0}
    result = ts.fit(ts.artificial_data(2, precision=3e-4), fix={"c2": 0}, free="a", **options)
    assert "a" in result.model.terms
    curve = result.correction(1)
    truth = 0.02 * (8 / 48) ** -0.8 * step(curve.x)
    assert ((curve.mean - truth).abs() < 3.5 * curve.sd).all() and curve.sd.max() < 0.01
    with pytest.raises(ts.InputError, match="no correction term 2"):
        result.correction(2)


def test_subtracting_the_corrections_collapses_the_points(result):
    collapse = result.collapse()
    function = result.scaling_function(collapse.x, at_map=True).mean
    assert (collapse.corrected - function).std() < 4e-4 < 0.01 < (collapse.y - function).std()


@pytest.mark.parametrize("size", [10, 96])
def test_sizes_that_were_not_simulated_are_predicted(result, size):
    T = np.linspace(-1.5, 1.5, 7) * (size / 48) ** -1.5
    curve = result.predict(size, T)
    truth = torch.from_numpy(artificial_curve(2, np.full(7, float(size)), T))
    assert ((curve.mean - truth).abs() < 3.5 * curve.sd).all() and curve.sd.max() < 0.01
