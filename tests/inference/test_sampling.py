import math
import pickle
import random

import numpy as np
import pyro
import pytest
import torch

from torchscale.inference.climb import climb
from torchscale.inference.coordinates import Bent, Straight, coordinates
from torchscale.inference.diagnostics import effective_sample_size, r_hat
from torchscale.inference.sampling import sample

samplers = pytest.mark.parametrize("sampler", ["nuts", "hmc"])


def run(density, mode, **changes):
    settings = {"draws": 10, "chains": 2, "warmup": 5, "sampler": "nuts", "seed": 0, "workers": 1}
    return sample(density, mode, **settings | changes)


def assert_standard_normal(white, least_size):
    """Draws of shape (chains, draws, P), to four Monte Carlo errors in both moments."""
    for column in white.unbind(-1):
        size = effective_sample_size(column)
        assert size > least_size
        assert r_hat(column) < 1.05
        assert column.mean().abs() < 4 / math.sqrt(size)
        squares = column.square()
        assert (squares.mean() - 1).abs() < 4 * math.sqrt(2 / effective_sample_size(squares))


def unbent(points):
    """Standard normal variables of a banana whose width changes along it, and their Jacobian."""
    before, slow, after = points.unbind(-1)
    x = slow / 0.4
    thin = (before - 0.1 * x.square()) / (0.01 * (0.2 * x).exp())
    return torch.stack([thin, x, (after - before) / 1e-4], -1), -0.2 * x


def banana(points):
    white, log_jacobian = unbent(points)
    return log_jacobian - 0.5 * white.square().sum(-1)


@pytest.fixture
def banana_mode(device):
    return climb(banana, torch.zeros(1, 3, dtype=torch.float64, device=device))[0]


@samplers
def test_moments_of_a_badly_scaled_gaussian(sampler, gaussian):
    chains = run(gaussian, gaussian.mode, sampler=sampler, draws=600, warmup=50)
    assert chains.draws.shape == (2, 300, 4)
    assert chains.divergences == 0
    assert_standard_normal(gaussian.white(chains.draws), 250)


@samplers
@pytest.mark.parametrize("wall", [-math.inf, math.nan])
def test_a_wall_is_never_crossed_and_counts_as_divergences(wall, sampler, gaussian):
    def cut(points):
        return torch.where(gaussian.white(points)[..., 0] > 0.5, wall, gaussian(points))

    chains = run(cut, gaussian.mode, sampler=sampler, draws=100, warmup=0)
    first = gaussian.white(chains.draws)[..., 0]
    assert first.max() <= 0.5
    assert first.std() > 0.3
    assert chains.divergences > 0


def test_coordinates_stay_straight_without_a_curved_ridge(gaussian, banana_mode):
    assert isinstance(coordinates(gaussian, gaussian.mode, 3), Straight)
    assert isinstance(coordinates(banana, banana_mode, None), Straight)


def test_bent_coordinates_have_the_exact_jacobian(banana_mode):
    place = coordinates(banana, banana_mode, 1)
    assert isinstance(place, Bent)
    offsets = []
    for white in banana_mode.point.new_tensor(np.random.default_rng(0).normal(0, 3, (10, 3))):
        jacobian = torch.autograd.functional.jacobian(lambda w: place(w)[0], white)
        offsets.append((jacobian.slogdet()[1] - place(white)[1]).item())
    assert offsets == pytest.approx([math.log(place.sd)] * 10, abs=1e-9)


def test_moments_of_a_banana(banana_mode):
    chains = run(banana, banana_mode, slow=1, draws=500, warmup=50)
    assert chains.divergences <= 5
    assert_standard_normal(unbent(chains.draws)[0], 150)


@samplers
def test_the_seed_alone_decides_the_draws(sampler, gaussian):
    def draws(seed):
        return run(gaussian, gaussian.mode, sampler=sampler, seed=seed).draws

    first, other = draws(1), draws(2)
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(99)
        assert torch.equal(draws(1), first)
    assert len(torch.cat([first, other])[:, -1, -1].unique()) == 4


@samplers
@pytest.mark.parametrize("validation", [False, True])
def test_the_callers_state_is_left_alone(validation, sampler, gaussian):
    def state():
        legacy = pickle.dumps(np.random.get_state())  # noqa: NPY002
        flags = pyro.distributions.is_validation_enabled(), pyro.infer.is_validation_enabled()
        torch_flag = torch.distributions.Distribution._validate_args
        return torch.get_rng_state().tolist(), legacy, random.getstate(), flags, torch_flag

    with pyro.validation_enabled(validation), pyro.poutine.trace() as tracer:
        before = state()
        run(gaussian, gaussian.mode, sampler=sampler)
        assert state() == before
    assert not tracer.trace.nodes


def test_draws_are_rounded_up_and_progress_runs_to_one(gaussian):
    shares = []
    assert run(gaussian, gaussian.mode, chains=3, progress=shares.append).draws.shape == (3, 4, 4)
    assert shares == sorted(shares)
    assert shares[-1] == 1
