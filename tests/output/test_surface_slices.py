"""This test moves the rows of a surface onto a slice, under a user's law that fits log A."""

import numpy as np
import pytest

import torchscale as ts
from torchscale.output.evaluated import choose_slice, slice_rows


class LoggedLaw(ts.PowerLaw):
    log_A = True


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
def test_a_row_of_a_logged_law_keeps_its_relative_misfit_and_error():
    grid = np.meshgrid([8.0, 16, 32], np.linspace(-1, 1, 4), [0.2, 0.6, 1.0])
    L, x, xh = (axis.ravel() for axis in grid)
    A = np.exp(np.random.default_rng(0).normal(0.5 * x + xh, 0.01))
    data = ts.ScalingData(L, 1 + x / L, A, 0.01 * A, h=xh / L**1.5)
    result = ts.fit(data, law=LoggedLaw, fix={"c2": 0}, plain=True, draws=0)

    rows, moved = result.collapse(), slice_rows(result, "", "T")
    before = result.scaling_function(rows.x, rows.xh, at_map=True).mean
    after = result.scaling_function(moved.x, choose_slice(result, "")[1], at_map=True).mean
    np.testing.assert_allclose(moved.y / after.numpy(), rows.y / before, rtol=1e-9)
    np.testing.assert_allclose(moved.dy / moved.y, 0.01, rtol=1e-3)
