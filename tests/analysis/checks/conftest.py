"""These fixtures make up a finished fit, so that a check can be tested without fitting anything.

The tables are exact formulas, and each model is put at given values with given errors.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.analysis.checks.finished_fit import FinishedFit
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.maxima import Estimated
from torchscale.fitting.plan import FitPlan, Member, Rows, compute_digest
from torchscale.fitting.pool import Pool, make_cases
from torchscale.fitting.pool_summary import estimate_by_laplace
from torchscale.inference.laplace import Modes
from torchscale.results.records import Goodness

TRUTH = {"tc": (0.0, 0.001), "c1": (1.0, 0.01)}
GOOD = Goodness(leave_one_out=1.0, worst=2.0, scatter=1.0, smoothness=0.0, sizes=())


@pytest.fixture(autouse=True)
def forbid_fitting(monkeypatch):
    """Fail any test of this folder that optimises a model, as every collapse and sampler must."""
    monkeypatch.setattr(ts.BatchedBFGS, "step", lambda *_: pytest.fail("a model was optimised"))


@pytest.fixture(scope="session")
def make_table():
    """Return a function that tabulates A(L, T). By default the curves cross at 0, with c1 = 1."""

    def make(A=lambda L, T: np.tanh(T * L), sizes=(8, 16, 32), T=None, dA=0.01, **more):
        T = np.linspace(-0.1, 0.1, 11) if T is None else T
        L, T = (grid.ravel() for grid in np.meshgrid(np.array(sizes, float), T, indexing="ij"))
        return ts.ScalingData(L, T, A(L, T), dA, **more)

    return make


@pytest.fixture(scope="session")
def place_model(make_table):
    """Return a function that makes a pool of one model, as if that had been optimised.

    ``at`` gives parameters their value and sd, on top of ``TRUTH``. Any other parameter is at the
    centre of its prior. The further keywords are those of ``LogPosterior``.
    """

    def place(data=None, at=None, log_evidence=0.0, converged=True, **model):
        data = make_table() if data is None else data
        posterior = ts.LogPosterior(data, **{"order": 0, "fix": {"c2": 0}} | model)
        at = {name: pair for name, pair in (TRUTH | (at or {})).items() if name in posterior.names}
        values = {name: value for name, (value, _) in at.items()}
        point = posterior.to_raw(values)
        widths = torch.full_like(point, 0.01)
        for name, (value, sd) in at.items():
            index = posterior.names.index(name)
            nudged = posterior.to_raw(values | {name: value + 1e-4 * sd})
            widths[index] = (nudged - point)[index] / 1e-4
        modes = Modes(
            point[None], point.new_zeros(1), widths.diag()[None], torch.tensor([converged])
        )
        modes = modes._replace(heights=log_evidence - modes.log_evidence)
        return Pool(posterior, [Member()], make_cases(posterior, [Member()]), modes)

    return place


@pytest.fixture(scope="session")
def make_fit(place_model):
    """Return a function that makes a ``FinishedFit`` around a pool. By default it is faultless.

    The dictionaries change fields of the ``Options``, the ``FitPlan``, the ``Estimated`` and the
    ``Goodness``. The further keywords are fields of the ``FinishedFit``.
    """

    def make(pool=None, options=None, plan=None, estimated=None, goodness=None, **fields):
        pool = pool or place_model()
        data, rows = pool.posterior.data, pool.posterior.rows
        model = pool.posterior.specification
        fit = FinishedFit(
            FitPlan(
                ts.Options(law=model.law, fix=model.fix, priors=model.priors, **options or {}),
                Rows.of(data, rows, "all rows"),
                compute_digest(data, rows),
                tuple(part.frame for part in pool.posterior.parts),
                pool.to_family(),
                **plan or {},
            ),
            Estimated(pool, None, {}, [], 0)._replace(**estimated or {}),
            estimate_by_laplace(pool, list(pool.laplace)),
            replace(GOOD, **goodness or {}),
            sampling=None,
            assumptions={},
        )
        return fit._replace(**fields)

    return make


@pytest.fixture(scope="session")
def make_estimate():
    """Return a function that makes an ``Estimate`` from a value and its total error."""
    return lambda value, error: Estimate(value, error, None, value)


@pytest.fixture(scope="session")
def make_result(make_estimate):
    """Return a function that puts made-up estimates, as (value, error), into a saved result.

    That result has one observable with c2 held at 0. The further keywords are its other fields.
    """
    saved = ts.Result.load(Path(__file__).parents[2] / "fixtures" / "format-1")

    def make(at, **fields):
        estimates = {name: make_estimate(*pair) for name, pair in at.items()}
        return replace(saved, parameters=saved.parameters | estimates, warnings=(), **fields)

    return make


@pytest.fixture(scope="session")
def assert_warns():
    """Return a function that asserts that there is one warning, with a code and some words."""

    def check(warnings, code, words=""):
        (warning,) = warnings
        assert warning.code == code
        assert words in warning.message

    return check
