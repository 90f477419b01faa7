"""These tests mix members' chains whose memory is known, and check the draws of the pool."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscale.inference.diagnostics import effective_sample_size, r_hat
from torchscale.inference.mixing import mix_chains
from torchscale.inference.sampling import Chains

MEMBERS, QUOTAS = (
    np.repeat(range(8), [4, 4, 3, 3, 2, 2, 1, 1]),
    [200, 200, 150, 150, 100, 100, 50, 50],
)


def as_chains(values, members):
    points, flags = torch.from_numpy(values)[..., None], torch.zeros(values.shape, dtype=torch.bool)
    return Chains(points, torch.from_numpy(members)[:, None].expand(values.shape), flags, flags)


def mixed(memory, apart, seed, drift=0.0):
    """Each member is a unit normal, and their means are about ``apart`` from their average."""
    values = np.random.default_rng(seed).normal(size=(len(MEMBERS), 50))
    for step in range(1, 50):
        values[:, step] = memory * values[:, step - 1] + (1 - memory**2) ** 0.5 * values[:, step]
    values += apart * (-1.0) ** MEMBERS[:, None] + np.linspace(0, drift, 50)
    return mix_chains(as_chains(values, MEMBERS), QUOTAS, 2, [0], seed).points[..., 0]


@pytest.mark.parametrize("apart", [0.0, 0.7])
@pytest.mark.parametrize("memory", [0.0, 0.5, 0.85])
def test_the_effective_sample_size_is_that_of_the_scatter_of_the_mean(memory, apart):
    """The members' shares do not scatter, so ``apart`` enters as if they did."""
    runs = [mixed(memory, apart, seed) for seed in range(20)]
    time = (1 + memory) / (1 - memory) - 2 * memory / (50 * (1 - memory) ** 2)
    expected = 1000 * (1 + apart**2) / (time + apart**2)
    assert 0.6 < np.median([effective_sample_size(draws) for draws in runs]) / expected < 1.15


def test_members_that_lie_apart_do_not_look_stuck():
    draws = mixed(0.0, 5.0, 0)
    assert r_hat(draws) < 1.02 and effective_sample_size(draws) > 600


@pytest.mark.parametrize("fault", [{"memory": 0.99}, {"memory": 0.0, "drift": 4.0}])
def test_chains_that_are_stuck_or_drift_still_look_it(fault):
    sizes = [effective_sample_size(mixed(apart=0.7, seed=seed, **fault)) for seed in range(9)]
    assert np.median(sizes) < 60 and max(sizes) < 100


@settings(max_examples=25)
@given(st.lists(st.integers(0, 30), min_size=2, max_size=6), st.integers(0, 99))
def test_each_member_gives_exactly_its_quota_and_no_draw_twice(halves, seed):
    quotas, steps = [8, 2, *(2 * half for half in halves)], 1 + seed % 20
    members = np.repeat(range(len(quotas)), [-(-quota // steps) for quota in quotas])
    numbers = np.arange(float(len(members) * steps)).reshape(-1, steps)
    draws = mix_chains(as_chains(numbers, members), quotas, 2, [0], seed)
    assert draws.members.shape == (2, sum(quotas) // 2)
    assert draws.members.flatten().bincount(minlength=len(quotas)).tolist() == quotas
    kept = draws.points.flatten().long()
    assert len(kept.unique()) == sum(quotas)
    assert members[kept // steps].tolist() == draws.members.flatten().tolist()
