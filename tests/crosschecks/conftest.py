"""These fixtures make the tables and the results that the cross-checks are tested on."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.analysis.checks.crosscheck import cross_check
from torchscale.data.scaling_data import Provenance
from torchscale.fitting.estimates import Estimate


@pytest.fixture(scope="session")
def table():
    """Return a function that tabulates A = L^c2 f(x, 1/L) with noise, where x = (T - 2) L^1.25."""

    def make(f, c2=0.0, sizes=(8, 12, 16, 24, 32, 48), noise=1e-3, seed=0, points=15, **more):
        L, x = (a.ravel() for a in np.meshgrid(np.array(sizes, float), np.linspace(-2, 2, points)))
        A, dA = L**c2 * f(x, 1 / L), noise * L**c2
        A = A + dA * np.random.default_rng(seed).standard_normal(len(A))
        return ts.ScalingData(L, 2 + x / L**1.25, A, dA if noise else None, **more)

    return make


@pytest.fixture(scope="session")
def together():
    """Return a function that joins tables into one, with its keywords as their labels."""

    def join(**sets):
        names = ("L", "T", "A", "dA")
        columns = (np.concatenate([getattr(d, name) for d in sets.values()]) for name in names)
        labels = np.repeat(list(sets), [len(data) for data in sets.values()])
        return ts.ScalingData(*columns, observable=labels)

    return join


@pytest.fixture(scope="session")
def saved():
    """Load a fit with c1 = 1.5 and c2 fixed at 0, which has not been cross-checked."""
    return ts.Result.load(Path(__file__).parents[1] / "fixtures" / "format-1")


@pytest.fixture(scope="session")
def with_estimates():
    """Return a function that gives a result other estimates, as (value, error), and checks it."""

    def check(result, dim=None, name="A", **numbers):
        generator = torch.Generator().manual_seed(0)
        estimates = {
            n: Estimate(v, e, 0.0, v, None, None, None, False) for n, (v, e) in numbers.items()
        }
        samples = {
            n: v + e * torch.randn(40, generator=generator).double()
            for n, (v, e) in numbers.items()
        }
        columns = (getattr(result.data, column) for column in ("L", "T", "A", "dA"))
        changed = replace(
            result,
            data=ts.ScalingData(*columns, provenance=Provenance(names=("L", "T", name))),
            options=replace(result.options, dim=dim),
            parameters=result.parameters | estimates,
            samples=result.samples | samples,
            warnings=(),
        )
        return cross_check(changed)

    return check
