"""These tests check ``BatchedBFGS`` as a torch optimizer in a user's own loop."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchscale as ts


def closure_of(optimizer, compute):
    def closure():
        optimizer.zero_grad()
        loss = compute()
        loss.sum().backward()
        return loss

    return closure


def rosenbrock(x, y):
    return (1 - x) ** 2 + 100 * (y - x**2) ** 2


def descend(starts, steps=8, **options):
    x, y = (torch.tensor(c, dtype=torch.float64, requires_grad=True) for c in np.transpose(starts))
    optimizer = ts.BatchedBFGS([x, y], **options)
    losses = [optimizer.step(closure_of(optimizer, lambda: rosenbrock(x, y))) for _ in range(steps)]
    return torch.stack([x, y], -1).detach(), torch.stack(losses)


def test_each_problem_of_a_batch_goes_as_it_would_alone():
    starts = [[-1.2, 1.0], [2.0, -3.0], [0.0, 0.0]]
    ends, losses = descend(starts)
    assert torch.allclose(ends, torch.ones_like(ends), atol=1e-5)
    assert (losses.diff(dim=0) <= 0).all()
    early = descend(starts, 1)[0]
    assert torch.allclose(early, torch.cat([descend([start], 1)[0] for start in starts]))


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 6), scale=st.sampled_from([1e-6, 1.0, 1e6]))
def test_it_solves_least_squares_at_any_scale(seed, size, scale):
    generator = np.random.default_rng(seed)
    design = generator.normal(size=(20, size)) * 10 ** generator.uniform(-1, 2, size)
    targets = generator.normal(size=20)
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimizer, (X, y) = ts.BatchedBFGS([x]), map(torch.from_numpy, (design, targets))
    for _ in range(20):
        loss = optimizer.step(closure_of(optimizer, lambda: scale * (X @ x - y).square().sum()))
    assert loss.item() == pytest.approx(scale * np.linalg.lstsq(design, targets)[1][0], rel=1e-5)


@pytest.mark.parametrize("options", [{"fix": {"c2": 0}}, {"order": 0, "fix": {"noise": 0.01}}])
def test_it_trains_a_scaling_gp_to_the_maximum_that_scipy_finds(options):
    gp = ts.ScalingGP(ts.artificial_data(1, points=9), **options)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)
    optimizer, posterior = ts.BatchedBFGS(gp.parameters()), ts.LogPosterior(gp)
    closure = closure_of(optimizer, lambda: -mll(gp(*gp.train_inputs), gp.train_targets))
    for _ in range(10):
        loss = optimizer.step(closure)

    def objective(raw):
        raw = torch.tensor(raw, requires_grad=True)
        value = -posterior(raw)
        return value.item(), torch.autograd.grad(value, raw)[0].numpy()

    end = posterior.to_raw(gp.values()).detach().numpy()
    best = minimize(objective, end + 1e-3, jac=True, method="BFGS")
    assert loss.shape == () and 36 * loss.item() == pytest.approx(best.fun, abs=1e-4)


def test_a_problem_that_cannot_be_evaluated_stays_and_spoils_no_other():
    x = torch.tensor([3.0, -1.0], dtype=torch.float64, requires_grad=True)
    optimizer = ts.BatchedBFGS([x], lr=10)
    losses = optimizer.step(closure_of(optimizer, lambda: x - x.log()))
    assert x.tolist() == pytest.approx([1, -1], abs=1e-5) and losses[1] == torch.inf


def test_a_saved_state_goes_on_in_the_same_way():
    first = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = ts.BatchedBFGS([first], max_iter=7)
    optimizer.step(closure_of(optimizer, lambda: rosenbrock(*first)))
    second = first.detach().clone().requires_grad_()
    restored = ts.BatchedBFGS([second])
    restored.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    optimizer.step(closure_of(optimizer, lambda: rosenbrock(*first)))
    restored.step(closure_of(restored, lambda: rosenbrock(*second)))
    assert torch.equal(first, second)


def test_it_follows_a_loss_that_changes_between_steps():
    x = torch.zeros(2, requires_grad=True)
    optimizer = ts.BatchedBFGS([x])
    for centre in [1.0] * 50 + [-2.0]:
        optimizer.step(closure_of(optimizer, lambda c=centre: (x - c).cosh().sum()))
    assert x.tolist() == pytest.approx([-2, -2], abs=1e-2)


def test_an_interruption_leaves_the_best_parameters():
    x, seen = torch.ones(1, requires_grad=True), []
    optimizer = ts.BatchedBFGS([x])

    def compute():
        seen.append(x.item())
        if len(seen) == 2:
            raise KeyboardInterrupt
        return x.square().sum()

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure_of(optimizer, compute))
    assert x.item() == 1 != seen[1]


def test_mistakes_are_explained():
    x, y = torch.zeros(3, requires_grad=True), torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="only one group"):
        ts.BatchedBFGS([{"params": [x]}, {"params": [y]}])
    with pytest.raises(ValueError, match="must call backward"):
        ts.BatchedBFGS([x]).step(lambda: x.sum())
    optimizer = ts.BatchedBFGS([x, y])
    with pytest.raises(ValueError, match=r"the loss has shape \(3,\)"):
        optimizer.step(closure_of(optimizer, lambda: x + y.sum()))
