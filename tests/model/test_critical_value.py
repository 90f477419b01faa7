"""These tests hold an imposed and a predicted critical value to NumPy and to GPyTorch."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

import torchscale as ts
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.evaluation.critical_value import predict_critical_values

VALUES = {"tc": 0.01, "c1": 1.4, "c2": 0.2, "c3": 0.9, "noise": 0.02, "amplitude1": 0.2}


class ByGPyTorch(ts.ScalingGP):
    def forward(self, inputs):
        return super().forward(inputs)


def joint_table(points):
    """Two observables whose errors are correlated at each point."""
    one, other = (ts.artificial_data(kind, points=points) for kind in (1, 3))
    count, pair = len(one), 1e-6 * np.array([[1.0, 0.5], [0.5, 1.0]])
    blocks = ts.BlockCovariance.from_blocks(([at, count + at], pair) for at in range(count))
    columns = (torch.cat([getattr(one, n), getattr(other, n)]) for n in ("L", "T", "A"))
    return ts.ScalingData(*columns, observable=["u"] * count + ["v"] * count, covariance=blocks)


def numpy_moments(data, p):
    """The mean and the covariance of the rows and, last, of F(0), from the paper's equations."""
    L, T, A, dA = (c.numpy() for c in (data.L, data.T, data.A, data.dA))
    top = L.max() == L
    level, half = (A[top].max() + A[top].min()) / 2, np.ptp(A[top]) / 2
    x1 = np.r_[(T - p["tc"]) * (L / L.max()) ** p["c1"] / (np.ptp(T[top]) / 2), 0]
    x2, scale = np.r_[(L / L.min()) ** -p["c3"], 0], (np.r_[L, 1] / L.max()) ** p["c2"]
    kernel = sum(
        p[f"amplitude{n}"] ** 2
        * np.exp(-0.5 * (np.subtract.outer(x1, x1) / p[f"lengthscale{n}"]) ** 2)
        * np.outer(x2, x2) ** n
        for n in (0, 1)
    )
    kernel += np.diag(np.r_[np.full(len(L), p["noise"] ** 2), 0])
    return level * scale, half**2 * np.outer(scale, scale) * kernel + np.diag(np.r_[dA**2, 0])


@pytest.mark.parametrize("points", [7, 60])  # the dense form, and the Fourier form
def test_an_imposed_value_gives_the_conditional_density(points):
    data = ts.artificial_data(1, points=points)
    posterior = ts.LogPosterior(data, fix={"critical_value": 0.3})
    raw = posterior.to_raw(VALUES)
    mean, covariance = numpy_moments(
        data, {n: float(v) for n, v in posterior.to_values(raw).items()}
    )
    unit = 0.02 * float(data.dA[0]) / max(data.sizes) ** VALUES["c2"]  # to which it is imposed
    gain = covariance[:-1, -1] / (covariance[-1, -1] + unit**2)
    given = stats.multivariate_normal(
        mean[:-1] + gain * (0.3 - mean[-1]),
        covariance[:-1, :-1] - np.outer(gain, covariance[-1, :-1]),
    )
    expected = given.logpdf(data.A.numpy())
    assert float(posterior.log_likelihood(raw)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("points", [7, 60])
def test_the_predicted_value_is_the_conditional_mean(points):
    data = ts.artificial_data(1, points=points)
    posterior = ts.LogPosterior(data)
    raw = posterior.to_raw(VALUES)
    mean, covariance = numpy_moments(
        data, {n: float(v) for n, v in posterior.to_values(raw).items()}
    )
    gain = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    found = predict_critical_values(posterior, posterior.space(raw[None])[0])["critical_value"]
    assert float(found.mean) == pytest.approx(mean[-1] + gain @ (data.A.numpy() - mean[:-1]))
    assert float(found.spread) == pytest.approx(
        covariance[-1, -1] - gain @ covariance[:-1, -1], 1e-4
    )


@pytest.mark.parametrize("points", [6, 40])
def test_both_routes_agree_with_a_covariance_and_one_value_imposed(points):
    data, priors = joint_table(points), {"critical_value_u": "normal(0.1, 0.2)"}
    fast = ts.LogPosterior(data, priors=priors)
    slow = ts.LogPosterior(ByGPyTorch(data, priors=priors))
    raw = 0.1 * torch.randn(len(fast.names), generator=torch.Generator().manual_seed(0)).double()
    outcomes = []
    for posterior in (fast, slow):
        point = raw.clone().requires_grad_()
        density = posterior(point)
        other = predict_critical_values(posterior, posterior.space(raw[None])[0])[
            "critical_value_v"
        ]
        process = Conditioned(posterior, 0, posterior.to_values(raw))
        curve = process.predict_term(0, torch.tensor([0.0, 1.0]).double()).mean
        slopes = torch.autograd.grad(density, point)[0]
        residuals, freedom = process.residuals.misfit, process.compute_freedom()[0]
        outcomes.append([density, slopes, *other, curve, residuals, freedom])
    assert not slow.is_fast
    torch.testing.assert_close(*outcomes, rtol=1e-4, atol=1e-6)
    assert float(curve[0]) == pytest.approx(
        float(fast.to_values(raw)["critical_value_u"]), abs=1e-3
    )


def test_a_model_predicts_the_value_that_it_is_given():
    data = ts.artificial_data(1, points=7)
    model = ts.ScalingGP(data, 0, fix={"c2": 0, "tc": 0, "critical_value": 0.25}).eval()
    with gpytorch.settings.prior_mode(True):
        assert float(model(torch.tensor([[16.0, 0.0]])).mean.detach()) == pytest.approx(0.25, 1e-6)


@pytest.mark.parametrize("law", ["bkt", "offset", "stiffness"])
def test_a_law_without_a_critical_value_refuses_one(law):
    with pytest.raises(ts.InputError, match="unknown parameter 'critical_value'"):
        ts.LogPosterior(ts.artificial_data(1, points=7), law=law, fix={"critical_value": 1})
