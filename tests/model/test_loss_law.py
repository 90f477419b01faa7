"""These tests hold the law of a training loss to its formulas, written out in NumPy."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchscale as ts
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.evaluation.new_runs import predict_run

VALUES = {
    **{"alpha": 0.3, "z": 0.8, "floor": 1.5, "level": 3.0, "balance": -0.4},
    **{"scatter_size": 0.01, "scatter_run": 0.004, "scatter_seed": 0.002, "scatter_early": 0.05},
    **{"scatter_decay": 1.2, "scatter_delay": 0.0, "noise": 0.03, "amplitude0": 0.5},
}
N, D = np.repeat([1e6, 4e6, 2e7], 5), np.tile(np.geomspace(1e7, 1e9, 5), 3)


def compute_prior(N, D):
    """Give the mean, the covariance without the learned noise, and the variance of that noise."""
    x = np.log(D / 1e8) - 0.8 * np.log(N / 4e6)
    ratio = np.exp(-0.4)
    excess = 1.5 * (N / 4e6) ** -0.3 * (1 + ratio * np.exp(-0.3 / 0.8 * x)) / (1 + ratio)
    loss = 1.5 + excess
    of_F = 0.05**2 * np.outer(excess, excess) * np.exp(-(np.subtract.outer(x, x) ** 2) / 8)
    early = excess / (1 + (D / 1e7 / (N / 1e6) ** 0.4) ** 1.2 / 0.05)
    wander = np.hypot(0.004 * loss, early)
    memory = np.exp(-abs(np.log(np.divide.outer(D, D))))
    of_size = 0.01**2 * np.outer(loss, loss) + np.outer(wander, wander) * memory
    covariance = of_F + of_size * np.equal.outer(N, N) + np.diag((0.002 * loss) ** 2)
    return loss, covariance, (0.003 * excess) ** 2


@pytest.fixture(scope="module")
def posterior():
    loss = compute_prior(N, D)[0] * np.random.default_rng(0).normal(1, 0.01, len(N))
    return ts.LogPosterior(ts.ScalingData(N, D, loss), law="loss", order=0)


def test_the_likelihood_is_the_written_one(posterior):
    mean, covariance, noise = compute_prior(N, D)
    expected = multivariate_normal(mean, covariance + np.diag(noise)).logpdf(posterior.data.A)
    assert float(posterior.log_likelihood(posterior.to_raw(VALUES))) == pytest.approx(expected)


def test_the_gradient_of_a_batch_is_that_of_finite_differences(posterior):
    raw = posterior.to_raw(VALUES) + torch.tensor([[0.0], [0.1]])
    assert torch.autograd.gradcheck(posterior, raw.requires_grad_(), atol=1e-4)


@pytest.mark.parametrize(
    "size, tokens, reach", [(4e6, 2e8, 0.0), (6e6, 2e8, 0.0), (2e8, 1e10, np.log(100))]
)
def test_a_run_is_predicted_with_its_scatter_and_a_random_walk(posterior, size, tokens, reach):
    mean, covariance, noise = compute_prior(np.r_[N, size], np.r_[D, tokens])
    weights = np.linalg.solve(covariance[:-1, :-1] + np.diag(noise[:-1]), covariance[:-1, -1])
    loss = mean[-1] + weights @ (posterior.data.A.numpy() - mean[:-1])
    variance = covariance[-1, -1] - weights @ covariance[:-1, -1] + noise[-1]
    process = Conditioned(posterior, 0, posterior.to_values(posterior.to_raw(VALUES)))
    found = predict_run(process, *torch.tensor([[size], [tokens]], dtype=torch.float64))
    assert float(found.mean) == pytest.approx(loss)
    assert float(found.spread) == pytest.approx(variance + reach * (0.01 * loss) ** 2)


def test_a_loss_that_is_not_positive_is_refused():
    with pytest.raises(ts.InputError, match="needs positive losses.*A=loss"):
        ts.fit(ts.ScalingData(N, D, np.linspace(-1, 1, len(N))), law="loss")
