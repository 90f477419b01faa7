"""These tests train a ladder of small networks, and predict a larger one from it."""

import math

import pytest
import torch


@pytest.fixture(scope="module")
def example(script):
    return script("network_ladder")


def test_a_network_learns_part_of_the_language(example):
    language = example.invent_language(0)
    with torch.random.fork_rng(devices=[]):
        parameters, tokens, loss = example.train(language, width=8, steps=50, seed=0)
    assert (parameters, tokens) == (64 * 8 + 17 * 16 + 17 * 64, 50 * 256)
    assert language.entropy < loss < 0.8 * math.log(64)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
def test_a_short_ladder_predicts_a_larger_network(example, tmp_path):
    with torch.random.fork_rng(devices=[]):
        outcome = example.run(0, tmp_path, (8, 12, 16, 24), (200, 400, 800, 1600), (40, 2400))
    assert abs(outcome.measured - outcome.predicted) < 3 * outcome.sd < 0.1 * outcome.measured
    assert outcome.measured < outcome.result.data.A.min()
