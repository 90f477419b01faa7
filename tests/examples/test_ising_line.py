"""This test compares the closed form of the anisotropic strip with its transfer matrix."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "ising_line.py"


@pytest.mark.parametrize("T", [1.4, 2.0])
def test_the_correlation_length_on_both_sides_of_tc(T):
    spins = 1 - 2 * np.indices((2,) * 6).reshape(6, -1).T
    half_row = np.exp(0.5 / T * (spins * np.roll(spins, 1, 1)).sum(1) / 2)
    levels = np.linalg.eigvalsh(np.outer(half_row, half_row) * np.exp(spins @ spins.T / T))
    closed_form = runpy.run_path(str(EXAMPLE))["compute_length"](6, 0.5, T)
    assert closed_form == pytest.approx(1 / np.log(levels[-1] / levels[-2]))
