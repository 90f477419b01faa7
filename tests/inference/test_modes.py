"""These tests find the modes, curvatures and evidences of densities whose answers are known."""

import math
from functools import partial

import pytest
import torch

from torchscale import BatchedBFGS
from torchscale.inference.density import Densities, value_and_gradient
from torchscale.inference.laplace import whiten
from torchscale.inference.modes import find_modes, find_modes_with


def climb(density, starts, **options):
    modes = find_modes(density, starts, **options)
    return [modes.select(at) for at in range(len(starts))]


def walled(density, wall):
    """The density, replaced by ``wall`` where the last coordinate exceeds 1."""
    return lambda points: torch.where(points[..., -1] > 1, wall, density(points))


def log_gamma(points):
    """The logarithm of a Gamma(5) variable: skewed, with its mode at log 5 and integral 24."""
    return (5 * points - points.exp()).sum(-1)


walls = pytest.mark.parametrize("wall", [-math.inf, math.nan])


def test_what_is_not_finite_becomes_a_rejection(device):
    points = torch.tensor([[4.0], [0.0], [-1.0], [math.inf]], dtype=torch.float64, device=device)
    with torch.no_grad():
        values, gradients = value_and_gradient(lambda x: x.sqrt().sum(-1), points)
    assert values.tolist() == [2, -math.inf, -math.inf, -math.inf]
    assert gradients.tolist() == [[0.25], [0], [0], [0]]


def test_climb_from_a_million_widths_away(gaussian):
    offsets = gaussian.mean.new_tensor([[1, 1, 1, 1], [-0.5, 0.3, 2, -3], [0, 0, 0, 0]])
    for mode in climb(gaussian, gaussian.mean + offsets):
        gaussian.assert_found(mode, 0.15)


def test_climb_along_a_curved_valley(device):
    def rosenbrock(points):
        x, y = points.unbind(-1)
        return -100 * ((1 - x).square() + 100 * (y - x.square()).square())

    (mode,) = climb(rosenbrock, torch.tensor([[-1.2, 1]], dtype=torch.float64, device=device))
    assert mode.converged
    assert mode.points.tolist() == pytest.approx([1, 1], abs=0.02)


def test_each_start_climbs_its_own_hill(device):
    starts = torch.tensor([[-0.05], [0.05], [3], [0]], dtype=torch.float64, device=device)
    *modes, valley = climb(lambda x: -50 * (x.square() - 1).square().sum(-1), starts)
    assert [mode.points.item() for mode in modes] == pytest.approx([-1, 1, 1], abs=0.01)
    assert all(mode.converged for mode in modes)
    assert not valley.converged


@walls
def test_a_start_behind_a_wall_spoils_no_other(wall, gaussian):
    offsets = gaussian.mean.new_tensor([[0.01, 0.1, -1, 0.49], [0, 0, 0, 2]])
    found, lost = climb(walled(gaussian, wall), gaussian.mean + offsets)
    gaussian.assert_found(found, 0.15)
    assert (lost.heights.item(), lost.converged.item()) == (-math.inf, False)


@walls
def test_a_slope_that_ends_at_a_wall_is_no_mode(wall, device):
    density = walled(lambda x: -0.5 * (x - 5).square().sum(-1), wall)
    (mode,) = climb(density, torch.zeros(1, 1, dtype=torch.float64, device=device))
    assert not mode.converged
    assert 0.9 < mode.points.item() <= 1


def test_with_no_parameters_the_evidence_is_the_density(device):
    starts = torch.zeros(1, 0, dtype=torch.float64, device=device)
    (mode,) = climb(lambda x: x.sum(-1) + 3, starts)
    assert mode.log_evidence == 3


def test_whiten_measures_badly_scaled_curvature(gaussian):
    factors, points = 1e-3 * torch.eye(4).to(gaussian.root)[None], gaussian.mean[None]
    factors, settled = whiten(gaussian, points, factors)
    assert not settled
    factors, settled = whiten(gaussian, points, factors)
    gaussian.assert_found(
        gaussian.modes._replace(factors=factors, converged=settled).select(0), 1e-9
    )


def test_whiten_flags_flat_directions_and_saddles(device):
    curvatures = torch.tensor([4.0, 0.0, -4.0], dtype=torch.float64, device=device)
    points, rough = torch.zeros_like(curvatures)[None], torch.eye(3).to(curvatures)[None]
    factors, settled = whiten(lambda x: -0.5 * x.square() @ curvatures, points, rough)
    assert not settled
    assert factors[0].norm(dim=-1).tolist() == pytest.approx([0.5, 10, 0.5])


def test_an_exact_mode_is_found_to_round_off(gaussian):
    (mode,) = climb(gaussian, (gaussian.mean + gaussian.root.sum(-1))[None], exact=True)
    gaussian.assert_found(mode, 1e-4)


def test_anomaly_detection_leaves_a_rejection_a_rejection():
    points = torch.tensor([[4.0], [-1.0]], dtype=torch.float64)
    with pytest.warns(UserWarning), torch.autograd.set_detect_anomaly(True):
        values, gradients = value_and_gradient(lambda x: x.sqrt().sum(-1), points)
    assert values.tolist() == [2, -math.inf] and gradients.tolist() == [[0.25], [0]]


def test_each_case_of_a_family_climbs_its_own_density_pass_by_pass(device):
    centres, batches = torch.tensor([[0.0], [1.0]], dtype=torch.float64, device=device), []

    def evaluate(points, index):
        batches.append(len(points))
        return index - 0.5 * (points - centres[index]).square().sum(-1)

    family = Densities(evaluate, torch.tensor([0, 1, 0], device=device), per_pass=2)
    modes = climb(family, centres.new_full((3, 1), 0.5))
    assert [mode.points.item() for mode in modes] == pytest.approx([0, 1, 0], abs=0.05)
    assert max(batches) == 2


def test_the_evidence_of_a_skewed_density_is_stirlings(device):
    (mode,) = climb(log_gamma, torch.zeros(1, 3, dtype=torch.float64, device=device), exact=True)
    stirling = 5 * math.log(5) - 5 + math.log(2 * math.pi / 5) / 2
    assert mode.log_evidence.item() == pytest.approx(3 * stirling, abs=1e-3)


OPTIMIZERS = {
    **{n: getattr(torch.optim, n) for n in ("LBFGS", "Adam", "AdamW", "SGD", "RMSprop", "Adagrad")},
    "BatchedBFGS": BatchedBFGS,
    "the user's Adam": partial(torch.optim.Adam, lr=0.02),
    "the user's SGD": partial(torch.optim.SGD, lr=0.5),
}


def two_starts(gaussian):
    """One and three standard deviations away on every axis, with widths that are 30% off."""
    near = gaussian.modes.select([0, 0])
    offsets = gaussian.root.sum(-1) * gaussian.root.new_tensor([[1], [-3]])
    return near._replace(points=near.points + offsets, factors=1.3 * near.factors)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_any_optimizer_takes_every_start_to_its_mode(name, gaussian):
    with torch.no_grad():
        modes, arrived = find_modes_with(OPTIMIZERS[name], gaussian, two_starts(gaussian))
    assert arrived.all()
    for at in range(2):
        gaussian.assert_found(modes.select(at), 0.01)


@pytest.mark.parametrize("rate", [0.0, 1e3])
def test_nothing_corrects_an_optimizer_that_does_not_arrive(rate, gaussian):
    modes, arrived = find_modes_with(partial(torch.optim.SGD, lr=rate), gaussian, gaussian.modes)
    assert not arrived.any() and not modes.converged.any()
    assert gaussian.white(modes.points).norm().item() == pytest.approx(1)


@walls
def test_an_optimizer_backs_away_from_a_wall(wall, gaussian):
    near = gaussian.modes._replace(points=gaussian.mean[None] - 2 * gaussian.root.sum(-1))
    near = near._replace(factors=2 * near.factors)
    modes, _ = find_modes_with(torch.optim.LBFGS, walled(gaussian, wall), near)
    gaussian.assert_found(modes.select(0), 0.01)


def test_the_default_optimizer_does_not_import_the_compiler(start_script):
    script = """
import sys, torch
from torchscale.inference.modes import find_modes
found = find_modes(lambda x: -x.square().sum(-1), torch.ones(1, 2).double())
print(found.points.norm().item() < 1e-3, "torch._dynamo" in sys.modules)
"""
    output, errors = start_script(script).communicate(timeout=300)
    assert output.split() == ["True", "False"], errors
