"""This test compares the random chain's closed form with the diagonalisation of a short chain."""

import runpy
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "random_chain.py"


def test_the_magnetisation_of_the_first_spin():
    def acting(matrix, sites):
        return reduce(np.kron, [matrix if site in sites else np.eye(2) for site in range(5)])

    bonds, fields = 0.3 + np.random.default_rng(0).random((2, 5))
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    # The sixth spin is held, so the last bond acts as a field on the fifth.
    energy = -sum(bonds[i] * acting(z, {i, i + 1}) + fields[i] * acting(x, {i}) for i in range(5))
    ground = np.linalg.eigh(energy)[1][:, 0]
    closed_form = runpy.run_path(str(EXAMPLE))["compute_magnetisation"]((fields / bonds)[None])
    assert closed_form[0] == pytest.approx(ground @ acting(z, {0}) @ ground)
