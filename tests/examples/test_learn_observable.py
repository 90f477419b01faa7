"""A network trained through the marginal likelihood, and the simulator that feeds it."""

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


def test_training_gives_a_sharper_observable_of_the_same_transition(example):
    with torch.random.fork_rng(devices=[]):
        transform, before, after = example.run()
    tc, c1 = after.parameters["tc"], after.parameters["c1"]
    assert after.log_likelihood > before.log_likelihood + 10
    assert tc.sd < 0.5 * before.parameters["tc"].sd
    assert float(after.data.A.std()) == pytest.approx(1, abs=1e-5)
    # Sizes up to 16 leave corrections to scaling that the fit's own errors do not cover.
    assert tc.value == pytest.approx(example.EXACT["tc"], rel=0.02)
    assert transform["tc"] == pytest.approx(example.EXACT["tc"], rel=0.02)
    assert c1.value == pytest.approx(example.EXACT["c1"], abs=0.15)
