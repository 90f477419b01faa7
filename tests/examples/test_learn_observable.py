"""These tests train a network through the fit, and check the simulator that feeds it."""

import itertools

import numpy as np
import pytest
import torch


@pytest.fixture(scope="module")
def example(script):
    return script("learn_observable")


def bond_sum(spins):
    return sum((spins * np.roll(spins, 1, axis)).sum((0, 1)) for axis in (0, 1))


def test_the_simulator_agrees_with_the_sum_over_all_states(example):
    bonds = bond_sum(np.array(list(itertools.product((-1, 1), repeat=16))).T.reshape(4, 4, -1))
    exact = [np.average(bonds, weights=np.exp(bonds / T)) for T in example.TEMPERATURES]
    up, rng = np.ones((4, 4, len(exact), 2000), bool), np.random.default_rng(0)
    for _ in range(60):
        example.sweep(up, rng)
    measured = bond_sum(2 * up - 1)
    assert np.all(abs(measured.mean(1) - exact) < 4 * measured.std(1) / np.sqrt(2000))


def trained(example, seed, **options):
    with torch.random.fork_rng(devices=[]):
        before, after = example.run(seed, **options)
    for name, exact in example.EXACT.items():
        assert abs(after.parameters[name].value - exact) < 2 * after.parameters[name].total
    return after.parameters["tc"].total / before.parameters["tc"].total


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
@pytest.mark.slow
def test_a_short_training_sharpens_tc(example):
    assert trained(example, 0, chains=64, steps=15) < 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
def test_the_trained_observable_holds_the_exact_values_on_unseen_chains(example):
    """Every seed must hold the exact values, but the gain in the error of tc is judged on average.

    An untrained network is a random observable, which may be good by luck. That of seed 1 has an
    error of 0.024, as small as the trained ones reach, and training takes it to 0.030.
    """
    assert np.log([trained(example, seed) for seed in range(5)]).mean() < np.log(0.8)
