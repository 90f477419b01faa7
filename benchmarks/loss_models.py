"""Losses with known exponents: formulas from the literature, and solvable models of learning.

Each is measured as training runs are. A size lies off the law by a factor of its own, and the
points of one training curve share their noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

NOISES = (1e-2, 1e-3)  # relative
Grid = tuple[np.ndarray, np.ndarray]


def hoffmann(N: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Give the two-term form of Hoffmann et al., with the constants of Besiroglu et al."""
    return 1.82 + 482 / N**0.348 + 2085 / D**0.366


def kaplan(N: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Give the form of Kaplan et al., whose terms add under a power, on top of a floor."""
    return 1.5 + ((8e7 / N) ** 0.8 + 5e8 / D) ** 0.4


def gradient_flow(N: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Give the loss of linear regression on the first N features, after gradient flow for time D.

    Feature k has the variance k^-1.2, and carries k^-1.6 of the target's.
    """
    k = np.arange(1, N.max() + 1)
    unlearned = np.exp(-2 * D[:, None] * k**-1.2) * (k <= N[:, None])
    return 0.3 + unlearned @ k**-1.6 + special.zeta(1.6, N + 1)


def memoriser(N: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Give the error of Hutter's learner, with room for the N commonest of Zipf's facts."""
    chances = np.arange(1, N.max() + 1) ** -1.4 / special.zeta(1.4)
    unseen = (1 - chances) ** D[:, None] * (np.arange(len(chances)) < N[:, None])
    return 0.1 + unseen @ chances + special.zeta(1.4, N + 1) / special.zeta(1.4)


def ridge_regression(N: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Give the error of the Bayesian estimate of N Fourier modes, from D noisy samples.

    Mode k has the prior variance k^-1.8, so it is learned once D exceeds k^1.8.
    """
    k = np.arange(1, N.max() + 1)
    unlearned = (k <= N[:, None]) / (k**1.8 + D[:, None])
    return 0.05 + unlearned.sum(1) + special.zeta(1.8, N + 1)


def histogram(N: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Give the error of a regression of sin(2 pi x) on N bins, as its bias and its variance.

    A larger model overfits, so the loss does not fall with N at a small D.
    """
    return 0.1 + (1 - np.sinc(1 / N) ** 2) / 2 + 0.1 * N / D


def _cross(sizes: np.ndarray, lengths: np.ndarray, z: float = 0.0) -> Grid:
    """Give each size the same lengths of training, times its ratio to the first to the power z."""
    N = np.repeat(sizes, len(lengths))
    return N, np.tile(lengths, len(sizes)) * (N / sizes[0]) ** z


def _spread_over_budgets() -> Grid:
    """Place eight sizes on each of five budgets of compute, so that no size is used twice."""
    budgets = np.repeat(np.geomspace(1e17, 1e20, 5), 8)
    steps = np.tile(np.linspace(-1.3, 1.3, 8), 5) + np.random.default_rng(0).uniform(-0.1, 0.1, 40)
    N = (np.sqrt(budgets / 120) * np.exp(steps)).round()
    return N, budgets / (6 * N)


class Case(NamedTuple):
    """A loss, where it is measured, its exponents, and a larger run to predict."""

    loss: Callable[[np.ndarray, np.ndarray], np.ndarray]
    grid: Grid
    truth: dict[str, float]
    larger: tuple[float, float]
    is_curves: bool = False


_LADDER = _cross(1e7 * 2.5 ** np.arange(5), 1e8 * 2.0 ** np.arange(-1, 7), z=1)
_WIDTHS = 16 * 2.0 ** np.arange(5)
_HOFFMANN = {"alpha": 0.348, "z": 0.348 / 0.366, "floor": 1.82}
_KAPLAN = {"alpha": 0.32, "z": 0.8, "floor": 1.5}
CASES = {
    "hoffmann-ladder": Case(hoffmann, _LADDER, _HOFFMANN, (4e9, 8e10)),
    "hoffmann-budgets": Case(hoffmann, _spread_over_budgets(), _HOFFMANN, (1e10, 2e11)),
    "kaplan-ladder": Case(kaplan, _LADDER, _KAPLAN, (4e9, 8e10)),
    "gradient-flow": Case(
        gradient_flow,
        _cross(_WIDTHS, np.geomspace(0.01, 1e4, 25)),
        {"alpha": 0.6, "z": 1.2, "floor": 0.3},
        (2048, 2e4),
        is_curves=True,
    ),
    "kaplan-budgets": Case(kaplan, _spread_over_budgets(), _KAPLAN, (1e10, 2e11)),
    "memoriser": Case(
        memoriser,
        _cross(_WIDTHS, np.geomspace(1, 1e5, 400)),
        {"alpha": 0.4, "z": 1.4, "floor": 0.1},
        (2048, 4e5),
        is_curves=True,
    ),
    "ridge-regression": Case(
        ridge_regression,
        _cross(_WIDTHS / 2, np.geomspace(4, 2000, 8), z=1.5),
        {"alpha": 0.8, "z": 1.8, "floor": 0.05},
        (1024, 1e6),
    ),
    "histogram": Case(
        histogram,
        _cross(np.array([3.0, 4, 6, 8, 12, 16]), np.geomspace(4, 128, 7), z=2),
        {"alpha": 2.0, "z": 3.0, "floor": 0.1},
        (32, 2000),
    ),
}
SET_ASIDE = ("kaplan-budgets", "memoriser", "ridge-regression")  # nothing was tuned on these


def train(
    case: Case, grid: Grid, noise: float, generator: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Give N, D and the loss of the runs on a grid. Each size is off by half of ``noise``."""
    N, D = grid
    sizes, index = np.unique(N, return_inverse=True)
    offsets = generator.normal(size=len(sizes))[index] / 2
    own = generator.normal(size=len(N))
    if case.is_curves:  # a run wanders slowly, and its evaluations add a little noise of their own
        rates, phases = generator.normal(size=(2, len(sizes), 8))[:, index]
        own = own / 3 + np.cos(rates * np.log(D)[:, None] + 10 * phases).sum(1) / 2
    return N, D, case.loss(N, D) * np.exp(noise * (offsets + own))
