"""These fixtures give the results that the tests of figures, tables and reports show."""

import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchscale as ts
from torchscale.analysis.checks.crosscheck import cross_check
from torchscale.data.scaling_data import Provenance


@pytest.fixture(scope="session")
def result():
    """Load a saved fit of order 1, which has draws and the stability scan."""
    return ts.Result.load(Path(__file__).parents[1] / "fixtures" / "format-1")


@pytest.fixture(scope="session")
def checked(result):
    """Add the crossings and the universality classes to the saved fit."""
    return cross_check(replace(result, options=replace(result.options, dim=3)))


@pytest.fixture(scope="session")
def renamed(result):
    """Return a function that gives the saved fit other names for L, T and A."""

    def rename(*names):
        columns = (getattr(result.data, name) for name in ("L", "T", "A", "dA"))
        return replace(result, data=ts.ScalingData(*columns, provenance=Provenance(names=names)))

    return rename


@pytest.fixture(scope="session")
def joint():
    """Fit two observables whose names mean something to HTML, to TeX and to spreadsheets."""
    sets = [ts.artificial_data(kind, points=7, correction=0) for kind in (1, 3)]
    odd = r"<script>alert(1)</script> $\x_{ 100% 温"
    data = ts.ScalingData(
        *(torch.cat([getattr(data, name) for data in sets]) for name in ("L", "T", "A", "dA")),
        observable=["=1+$_{"] * 28 + ["../<i>"] * 28,
        provenance=Provenance((odd,), (odd, odd, odd), (odd,)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ScalingWarning)
        return ts.fit(data, order=0, field_order=0, draws=0, scan=False, fix={"c1": 1.5})
