"""These tests check the samplers and their whitened coordinates on known densities."""

import math
import pickle
import random

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchscale.inference.density import Densities
from torchscale.inference.diagnostics import effective_sample_size, r_hat
from torchscale.inference.hmc import BatchedHMC
from torchscale.inference.laplace import Modes
from torchscale.inference.modes import find_modes
from torchscale.inference.sampling import sample, share_out_draws
from torchscale.inference.whitened import Whitened

samplers = pytest.mark.parametrize("sampler", ["batched", "nuts", "hmc"])


def whitened(density, modes, ridge=()):
    alone = Densities(lambda points, index: density(points), modes.points.new_zeros(1).long())
    return Whitened.of(alone, modes, ridge)


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """The test runner's own threads would send Pyro's kernels to a fresh interpreter each time."""
    monkeypatch.setattr("torchscale.inference.sampling._is_alone", lambda: True)


def run(density, modes, ridge=(), draws=10, **changes):
    settings = {"chains": 2, "warmup": 5, "sampler": "nuts", "seed": 0, "workers": 1}
    return sample(whitened(density, modes, ridge), [draws], [1.0], **settings | changes)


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
    return find_modes(banana, torch.zeros(1, 3, dtype=torch.float64, device=device), exact=True)


@samplers
def test_moments_of_a_badly_scaled_gaussian(sampler, gaussian):
    chains = run(gaussian, gaussian.modes, sampler=sampler, draws=600, warmup=50)
    assert chains.points.shape == ((10, 60, 4) if sampler == "batched" else (2, 300, 4))
    assert not chains.diverged.any()
    assert_standard_normal(gaussian.white(chains.points), 250)


@samplers
@pytest.mark.parametrize("wall", [-math.inf, math.nan])
def test_a_wall_is_never_crossed_and_counts_as_divergences(wall, sampler, gaussian):
    def cut(points):
        return torch.where(gaussian.white(points)[..., 0] > 0.5, wall, gaussian(points))

    chains = run(cut, gaussian.modes, sampler=sampler, draws=100, warmup=0)
    first = gaussian.white(chains.points)[..., 0]
    assert first.max() <= 0.5
    assert first.std() > 0.3
    assert chains.diverged.any()


def test_bent_coordinates_have_a_constant_jacobian_and_follow_the_ridge(banana_mode):
    target, volumes = whitened(banana, banana_mode, [1]), []
    index = target.density.index
    for white in banana_mode.points.new_tensor(np.random.default_rng(0).normal(0, 3, (10, 1, 3))):
        jacobian = torch.autograd.functional.jacobian(lambda w: target.points(w, index), white)
        volumes.append(jacobian[0, :, 0].slogdet()[1].item())
    assert volumes == pytest.approx([volumes[0]] * 10, abs=1e-7)
    along = banana_mode.points.new_tensor([[1.5, 0, 0]])
    assert target(along, index) > -4 > -50 > whitened(banana, banana_mode)(along, index)


def test_a_sharp_bend_is_measured_exactly():
    """The misfit pushes a third parameter, as it does the noise, but only at fourth order."""

    def parabola(points):
        loose, tight, noise = points.unbind(-1)
        misfit = (tight - 20 * loose.square()).square() * (-0.1 * noise).exp()
        return -0.5 * (loose.square() + misfit + noise.square())

    origin, unit = torch.zeros(1, 3, dtype=torch.float64), torch.eye(3, dtype=torch.float64)
    target = whitened(parabola, Modes(origin, origin[:, 0], unit[None], torch.tensor([True])), [0])
    on_ridge = target.points(unit[:1], target.density.index)
    assert on_ridge[0, 1].item() == pytest.approx(20, rel=1e-3)


def test_a_bend_that_comes_from_round_off_is_dropped(gaussian):
    def rough(points):
        return gaussian(points) + 1e-6 * (1e4 * gaussian.white(points).sum(-1) + 1).sin()

    assert not whitened(rough, gaussian.modes, [0, 1]).bends.any()


def pool_of(widths):
    """Normal members at 0, 10, 20, ..., which all claim a width of 1."""
    count = len(widths)
    centres = 10 * torch.arange(count).to(widths)[:, None].expand(count, 2)
    density = Densities(
        lambda points, at: -0.5 * ((points - centres[at]) / widths[at, None]).square().sum(-1),
        torch.arange(count, device=widths.device),
    )
    factors = torch.eye(2).to(widths).repeat(count, 1, 1)
    return Whitened.of(density, Modes(centres, 0 * widths, factors, widths > 0))


@samplers
def test_each_member_of_a_pool_has_its_own_chains_and_its_own_density(sampler, device):
    widths = torch.tensor([1.0, 0.3, 1.0], dtype=torch.float64, device=device)
    settings = {"chains": 2, "warmup": 30, "sampler": sampler, "workers": 1}
    chains = sample(pool_of(widths), [700, 300, 0], [0.7, 0.3, 0], **settings)
    first, second = chains.members.flatten().bincount().tolist()
    assert first >= 700 and second >= 300 and not chains.members.diff().any()
    members = chains.members[..., None]
    assert_standard_normal((chains.points - 10 * members) / widths[members], 150)


def test_a_light_member_that_carries_the_error_gets_more_chains_and_its_whole_width():
    target = pool_of(torch.tensor([1.0, 5.0], dtype=torch.float64))
    chains = sample(target, [970, 30], [0.4, 0.6], chains=2, warmup=30)
    wide = chains.points[chains.members == 1]
    assert len(wide) > 400 and wide.std().item() == pytest.approx(5, rel=0.15)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=20).filter(any), st.integers(8, 10**5))
def test_the_quotas_add_up_and_follow_the_weights(weights, draws):
    weights = torch.tensor(weights, dtype=torch.float64)
    quotas = share_out_draws(weights, draws)
    assert sum(quotas) == draws
    assert quotas == pytest.approx((weights / weights.sum() * draws).tolist(), abs=1.001)


def test_the_kept_momentum_leaves_a_skewed_density_as_it_is():
    """The logarithm of a gamma variable, with a step so long that many trajectories turn back."""

    def skewed(points):
        return (3 * points - points.exp()).sum(-1)

    mode = find_modes(skewed, torch.zeros(1, 12, dtype=torch.float64), exact=True)
    narrow = mode._replace(factors=2.2 * mode.factors)
    chains = run(skewed, narrow, sampler="batched", chains=10, draws=20_000, warmup=0)
    assert 0.2 < (chains.points.diff(dim=1) == 0).double().mean() < 0.7
    draws = chains.points[:, 50:].exp()
    assert draws.mean().item() == pytest.approx(3, abs=0.05)
    assert draws.var().item() == pytest.approx(3, abs=0.15)


def test_the_batched_kernel_is_pyros_and_runs_in_its_driver(gaussian):
    target, start = whitened(gaussian, gaussian.modes), gaussian.mean.new_zeros(6, 4)
    density = Densities(target, target.density.index.expand(6))
    kernel = BatchedHMC(density, start, 1, torch.Generator().manual_seed(0))
    mcmc = pyro.infer.MCMC(kernel, 100, 20, {"white": start}, disable_progbar=True)
    mcmc.run()
    assert isinstance(kernel, pyro.infer.HMC)
    assert_standard_normal(mcmc.get_samples()["white"].transpose(0, 1), 250)


@pytest.mark.parametrize("sampler", ["batched", "nuts"])
def test_trajectories_that_are_cut_short_are_counted(sampler, gaussian):
    stretched = gaussian.root * gaussian.root.new_tensor([1e3, 1, 1, 1])
    mode = gaussian.modes._replace(factors=stretched[None])
    assert run(gaussian, mode, sampler=sampler, chains=1, draws=4, warmup=11).capped.any()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["batched", "nuts"])
def test_moments_of_a_banana(sampler, banana_mode):
    chains = run(banana, banana_mode, ridge=[1], draws=1000, warmup=50, sampler=sampler)
    assert chains.diverged.sum() <= 5
    assert_standard_normal(unbent(chains.points)[0], 250)


@samplers
def test_the_seed_alone_decides_the_draws(sampler, gaussian):
    def draws(seed):
        return run(gaussian, gaussian.modes, sampler=sampler, seed=seed).points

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
        run(gaussian, gaussian.modes, sampler=sampler)
        assert state() == before
    assert not tracer.trace.nodes


def test_torchs_validation_stays_off(gaussian, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    run(gaussian, gaussian.modes)
    assert torch.distributions.Distribution._validate_args is False


def test_chains_are_long_enough_and_progress_runs_to_one(gaussian):
    shares = []
    assert run(gaussian, gaussian.modes, chains=3, progress=shares.append).points.shape == (3, 4, 4)
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_the_warm_up_shortens_a_step_that_diverges(gaussian):
    def stiff(points):
        white = gaussian.white(points)
        return gaussian(points) - 100 * white[..., 0].square()

    before, after = (
        run(stiff, gaussian.modes, (), 500, sampler="batched", warmup=w) for w in (0, 30)
    )
    assert before.diverged.sum() > 100 and not after.diverged.any()


def test_a_chain_that_finds_a_narrow_place_after_the_warm_up_shortens_its_step(monkeypatch):
    def share_of_moves():
        """After the warm-up, the well slowly narrows to a quarter of its width."""
        width, position = 1.0, {"white": torch.zeros(8, 3, dtype=torch.float64)}
        density = Densities(
            lambda points, _: (-0.5 * (points / width).square() - math.log(width)).sum(-1),
            torch.zeros(8).long(),
        )
        kernel = BatchedHMC(density, position["white"], 1, torch.Generator().manual_seed(0))
        kernel.setup(20)
        moved = []
        for step in range(200):
            width = min(max(0.98 ** (step - 20), 0.25), 1.0)
            before, position = position, kernel.sample(position)
            moved.append((before["white"] != position["white"]).double().mean())
        return np.mean(moved[150:])

    assert share_of_moves() > 0.5
    monkeypatch.setattr("torchscale.inference.hmc._CUT", 1.0)
    assert share_of_moves() < 0.2
