"""These tests check the paper's three artificial sets."""

import numpy as np
import pytest
import torch

from torchscale import InputError, artificial_data, artificial_truth


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_without_noise_the_sets_follow_their_formulas(kind):
    data = artificial_data(kind, precision=0)
    size, T = data.L.numpy() / 48, data.T.numpy()
    x, u = T * size**1.5, 0.01 * size**-0.8
    step = 1 / (1 + np.exp(-2 * x))
    expected = {1: step + u, 2: step * (1 + 2 * u), 3: (np.exp(-x / 1.5) + u) / size}
    np.testing.assert_allclose(data.A, expected[kind], rtol=1e-12)
    ends = x.reshape(4, 17)[:, [0, -1]]
    np.testing.assert_allclose(ends, [[-2, 0 if kind == 3 else 2]] * 4, atol=1e-12)


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_without_a_correction_the_truth_collapses_them(kind):
    truth = artificial_truth(kind)
    data = artificial_data(kind, 0, sizes=[5, 50, 500], points=9, correction=0)
    assert data.sizes == [5, 50, 500]
    for scaled in ((data.T - truth["tc"]) * data.L ** truth["c1"], data.A / data.L ** truth["c2"]):
        rows = scaled.reshape(3, 9)
        torch.testing.assert_close(rows, rows[0].expand(3, 9))


def test_the_noise_has_the_quoted_size():
    noisy, exact = (artificial_data(1, precision, points=1000) for precision in (3e-4, 0))
    assert (noisy.dA == 3e-4).all()
    pulls = (noisy.A - exact.A) / noisy.dA
    assert pulls.mean().item() == pytest.approx(0, abs=0.05)
    assert pulls.std().item() == pytest.approx(1, abs=0.04)


def test_the_seed_decides_the_noise():
    first, again, other = (artificial_data(2, seed=seed) for seed in (5, 5, 6))
    assert torch.equal(first.A, again.A)
    assert (first.A != other.A).all()
    assert "seed 6" in other.provenance.sources[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kind": 4}, "no 4"),
        ({"kind": 1, "precision": -1}, "must not be negative"),
        ({"kind": 1, "precision": float("nan")}, "precision"),
        ({"kind": 1, "sizes": [8]}, "one size"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        artificial_data(**keywords)
