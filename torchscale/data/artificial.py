"""This module makes the three artificial data sets of Harada, Phys. Rev. E 92, 012106 (2015)."""

from collections.abc import Sequence

import numpy as np

from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.errors import InputError

_TC, _C1, _C3, _L0 = 0.0, 1.5, 0.8, 48.0


def artificial_truth(kind: int) -> dict[str, float]:
    """Return the true tc, c1, c2 and c3 of a table from ``artificial_data``, by their names.

    Args:
        kind: The number of the artificial set: 1, 2 or 3.
    """
    if kind not in (1, 2, 3):
        raise InputError(f"there are artificial sets 1, 2 and 3, but no {kind!r}")
    return {"tc": _TC, "c1": _C1, "c2": -1.0 if kind == 3 else 0.0, "c3": _C3}


def artificial_curve(
    kind: int, L: np.ndarray, T: np.ndarray, correction: float = 0.01
) -> np.ndarray:
    """Return the noiseless values of an artificial set at any sizes and temperatures.

    ``artificial_data`` gives the formulas.

    Args:
        kind: The number of the artificial set: 1, 2 or 3.
        L: The sizes.
        T: The temperatures, in a shape that broadcasts with that of ``L``.
        correction: The amplitude of the correction to scaling.
    """
    c2 = artificial_truth(kind)["c2"]
    x = (T - _TC) * (L / _L0) ** _C1
    term = correction * (L / _L0) ** -_C3
    if kind == 3:
        return (L / _L0) ** c2 * (np.exp(c2 * x / _C1) + term)
    step = (np.tanh(x) + 1) / 2
    return step + term if kind == 1 else step * (1 + 2 * term)


def artificial_data(
    kind: int,
    precision: float = 1e-3,
    seed: int = 0,
    *,
    sizes: Sequence[float] = (8, 12, 16, 24),
    points: int = 17,
    correction: float = 0.01,
) -> ScalingData:
    """Make one of the paper's artificial sets, with Gaussian noise.

    With x = T (L/48)^1.5, u = ``correction`` (L/48)^-0.8 and f = (tanh x + 1)/2, set 1 is f + u,
    set 2 is f (1 + 2u), and set 3 is (48/L) (exp(-x/1.5) + u). Each size covers x from -2 to 2,
    or to 0 for set 3.

    Args:
        kind: The number of the artificial set: 1, 2 or 3.
        precision: The standard deviation of the noise, and the quoted error.
        seed: The seed of the random noise.
        sizes: The system sizes.
        points: The number of temperatures for each size.
        correction: The amplitude of the correction to scaling.
    """
    if not precision >= 0:
        raise InputError(f"precision must not be negative, but is {precision}")
    L = np.repeat(np.asarray(sizes, dtype=float), points)
    x = np.tile(np.linspace(-2, 0 if kind == 3 else 2, points), len(sizes))
    T = _TC + x / (L / _L0) ** _C1
    noise = precision * np.random.default_rng(seed).standard_normal(len(L))
    A = artificial_curve(kind, L, T, correction) + noise
    source = f"artificial set {kind}, precision {precision:g}, seed {seed}"
    return ScalingData(L, T, A, precision, provenance=Provenance(sources=(source,)))
