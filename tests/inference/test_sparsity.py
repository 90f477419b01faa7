"""This test rebuilds a Hessian from probes that share gradients, and compares it with the truth."""

import numpy as np
import pytest
import torch

from torchscale.inference.laplace import whiten
from torchscale.sparsity import Sparsity

GROUPS = [[0, 3, 4], [5], [6, 7], []]  # so 1 and 2 are shared


class Gaussian:
    def __init__(self, precision):
        self.precision, self.evaluated = precision, 0
        self.sparsity = Sparsity(GROUPS, 8, torch.device("cpu"))

    def __call__(self, x):
        self.evaluated += len(x)
        return -0.5 * ((x @ self.precision) * x).sum(-1)


@pytest.mark.parametrize("seed", range(4))
def test_few_probes_find_the_whole_covariance(seed):
    rng, precision = np.random.default_rng(seed), np.zeros((8, 8))
    for group in GROUPS:
        root = rng.normal(size=(len(group) + 2, 9))
        precision[np.ix_([1, 2, *group], [1, 2, *group])] += root @ root.T
    density = Gaussian(torch.from_numpy(precision))
    rough = torch.from_numpy(np.eye(8) + 0.1 * rng.normal(size=(1, 8, 8))) / 3
    (factor,), _ = whiten(density, torch.zeros(1, 8, dtype=torch.float64), rough)
    np.testing.assert_allclose(factor @ factor.T, np.linalg.inv(precision), atol=1e-10)
    assert density.evaluated == 2 * (2 + 3)
