"""The curve of each size on its own, with no scaling assumed.

A curve is a Chebyshev series whose coefficients fall geometrically, as those of any analytic
function do. The evidence chooses how fast, so the errors include those of the interpolation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from torchscale.data.curves import FEWEST_POINTS, Bracket, Sketch, brackets_of
from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData

_TERMS = 20
_DECAYS = np.array([0.03, 0.06, 0.1, 0.15, 0.2, 0.27, 0.35, 0.43, 0.52, 0.62, 0.75])
_AMPLITUDES = np.array([0.3, 1.0, 3.0])  # of the slope's term, in half ranges of A
_FACTORS = np.r_[1.0, 1.5 * 1.4 ** np.arange(20)]  # on the errors
_WRONG_ERRORS = 0.02  # the prior odds of such a factor, times that factor
_LEARNED_NOISES = np.geomspace(1e-6, 1.0, 40)  # in half ranges of A
_ROUGH, _NARROWING, _NARROWEST = 0.6, 0.7, 11  # a decay; the share of points kept; their number


@dataclass(frozen=True, eq=False)
class Sweep:
    """The rows of one observable at one size. ``dA`` is ``None`` if there are no errors."""

    label: str
    size: float
    rows: np.ndarray
    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray | None

    @cached_property
    def sketch(self) -> Sketch:
        """The curve in outline."""
        return Sketch.of(self.T, self.A, self.dA)


def split_into_sweeps(data: ScalingData, label: str, c2: float = 0.0) -> dict[float, Sweep]:
    """A / L^c2 by rising size, for the sizes that have enough values of T."""
    curves, sweeps = split_into_curves(data, data.observable == data.observables.index(label)), {}
    for _, size, rows, T, A, dA in curves:
        if len(np.unique(T)) >= FEWEST_POINTS and np.ptp(A) > 0:
            errors = dA / size**c2 if dA.all() else None
            sweeps[size] = Sweep(label, size, rows, T, A / size**c2, errors)
    return sweeps


def find_crossings(
    data: ScalingData, c2: float = 0.0, sizes: Sequence[float] = ()
) -> list[Bracket]:
    """Where two sizes of the first A / L^c2 clearly cross; by default the extremes."""
    sweeps = split_into_sweeps(data.detach().to("cpu"), data.observables[0], c2)
    usable = [sweeps[size].sketch for size in sizes or sweeps if size in sweeps]
    return brackets_of(usable[0], usable[-1]) if len(usable) > 1 else []


class _Series(NamedTuple):
    """The posterior of the coefficients. ``gain`` maps the noise of ``rows``, over dA, to them."""

    rows: np.ndarray
    middle: float
    half: float
    mean: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    strained: bool

    def basis(self, T: float, derivative: int) -> np.ndarray:
        terms = chebyshev.chebval((T - self.middle) / self.half, _DERIVATIVES[derivative])
        return terms / self.half**derivative


_DERIVATIVES = [chebyshev.chebder(np.eye(_TERMS), order) for order in range(4)]


class Interpolation:
    """Sweeps, each interpolated around a range of T.

    A reading is an array: a value, followed by its gradient in the coefficients of all the curves.
    So sums of readings are readings, and ``covariance`` knows which of them share a curve.
    """

    def __init__(self, data: ScalingData, ranges: Mapping[Sweep, tuple[float, float]]) -> None:
        self._correlations = _correlations(data)
        self._series = {sweep: self._near(sweep, *ends) for sweep, ends in ranges.items()}
        self._starts = {sweep: 1 + _TERMS * place for place, sweep in enumerate(ranges)}
        # The correlations between different curves, as those of one simulation have.
        self._count, owner = len(data), np.full(len(data), -1)
        for sweep, start in self._starts.items():
            owner[sweep.rows] = start
        self._between = [
            (rows, matrices * (owner[rows][:, :, None] != owner[rows][:, None, :]))
            for rows, matrices in self._correlations
        ]

    @property
    def rows(self) -> np.ndarray:
        """The rows of the table that were used."""
        return np.concatenate([series.rows for series in self._series.values()])

    def span(self, sweep: Sweep) -> tuple[float, float]:
        """The range of T over which a sweep was interpolated."""
        series = self._series[sweep]
        return series.middle - series.half, series.middle + series.half

    def values(self, sweep: Sweep, T: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The curve, or a derivative of it, without errors."""
        series = self._series[sweep]
        coefficients = _DERIVATIVES[derivative] @ series.mean / series.half**derivative
        return chebyshev.chebval((T - series.middle) / series.half, coefficients)

    def reading(
        self, sweep: Sweep, T: float, derivative: int = 0, moving: np.ndarray | None = None
    ) -> np.ndarray:
        """The same at one T. If that was itself read from the curves, ``moving`` is its reading."""
        series, start = self._series[sweep], self._starts[sweep]
        reading = np.zeros(1 + _TERMS * len(self._series))
        if moving is not None:
            reading += moving * (series.basis(T, derivative + 1) @ series.mean)
        reading[start : start + _TERMS] += (basis := series.basis(T, derivative))
        reading[0] = basis @ series.mean
        return reading

    def covariance(self, readings: np.ndarray) -> np.ndarray:
        """Of a stack of readings."""
        total, spread = np.zeros((len(readings),) * 2), np.zeros((len(readings), self._count))
        for sweep, series in self._series.items():
            gradient = readings[:, self._starts[sweep] : self._starts[sweep] + _TERMS]
            total += gradient @ series.covariance @ gradient.T
            spread[:, series.rows] = gradient @ series.gain
        for rows, matrices in self._between:
            correlated = np.einsum("ibn,bnm->ibm", spread[:, rows], matrices)
            total += np.einsum("ibm,jbm->ij", correlated, spread[:, rows])
        return total

    def _near(self, sweep: Sweep, low: float, high: float) -> _Series:
        """A sweep that is too wide for one series is narrowed towards the range."""
        distinct = np.unique(sweep.T)
        first, last = np.searchsorted(distinct, [low, high])
        places = np.arange(len(distinct))
        nearest = distinct[np.argsort(np.maximum(first - places, places + 1 - last), kind="stable")]
        count, fewest = len(distinct), max(_NARROWEST, last - first + 4)
        while True:
            series = self._fitted(sweep, np.isin(sweep.T, nearest[:count]))
            if not series.strained or count <= fewest:
                return series
            count = max(fewest, int(_NARROWING * count))

    def _fitted(self, sweep: Sweep, kept: np.ndarray) -> _Series:
        T, A, rows = sweep.T[kept], sweep.A[kept], sweep.rows[kept]
        middle, half, unit = (T.max() + T.min()) / 2, np.ptp(T) / 2, np.ptp(A) / 2 or 1.0
        errors = np.full(len(A), unit) if sweep.dA is None else sweep.dA[kept]
        noises = _LEARNED_NOISES if sweep.dA is None else _FACTORS
        system = np.c_[chebyshev.chebvander((T - middle) / half, _TERMS - 1), A - A.mean()]
        whitening = self._whitening(rows)
        system = system / errors[:, None]
        system = system if whitening is None else whitening @ system
        frame, reduced = np.linalg.qr(system)

        priors = unit * _DECAYS[:, None] ** np.r_[0, np.arange(_TERMS - 1)]
        priors[:, 0] *= 3
        left, singular, right = np.linalg.svd(reduced[:, :-1] * priors[:, None, :])
        along, rank = reduced[:, -1] @ left, singular.shape[1]
        signal = np.pad(singular, ((0, 0), (0, len(reduced) - rank)))
        variances = np.square(signal[:, None, None] * _AMPLITUDES[:, None, None])
        variances = variances + noises[:, None] ** 2
        logs = -(np.log(variances) + along[:, None, None] ** 2 / variances).sum(-1) / 2
        logs -= (len(A) - len(reduced)) * np.log(noises)
        if sweep.dA is not None:
            logs[..., 1:] += np.log(_WRONG_ERRORS / noises[1:])

        # The average over the decays and amplitudes, each at its likeliest noise.
        weights = np.exp(logs.max(-1) - logs.max())
        weights /= weights.sum()
        noise = noises[logs.argmax(-1)][..., None]
        scaled = singular[:, None] * _AMPLITUDES[:, None]
        axes = right[:, None] * priors[:, None, None] * _AMPLITUDES[:, None, None]
        filters = scaled / (scaled**2 + noise**2)
        gains = np.einsum("dakt,dak,dnk->datn", axes[:, :, :rank], filters, left[..., :rank])
        means = gains @ reduced[:, -1]
        remaining = np.ones((*weights.shape, _TERMS))
        remaining[..., :rank] = noise**2 / (scaled**2 + noise**2)
        mean = np.tensordot(weights, means, 2)
        roots = np.concatenate(
            [axes * np.sqrt(remaining)[..., None], (means - mean)[:, :, None]], 2
        )
        roots = (roots * np.sqrt(weights)[..., None, None]).reshape(-1, _TERMS)
        gain = np.tensordot(weights, gains, 2) @ frame.T
        decay, _, level = np.unravel_index(logs.argmax(), logs.shape)
        strained = _DECAYS[decay] > _ROUGH or (sweep.dA is not None and level > 1)
        mean[0] += A.mean()
        gain = gain if whitening is None else gain @ whitening
        return _Series(rows, middle, half, mean, roots.T @ roots, gain, bool(strained))

    def _whitening(self, rows: np.ndarray) -> np.ndarray | None:
        """The inverse root of the correlation matrix of some rows, if they are correlated."""
        whitening = None
        for blocks, matrices in self._correlations:
            inside = np.isin(blocks, rows)
            for block in np.flatnonzero(inside.sum(1) > 1):
                own = inside[block]
                variances, axes = np.linalg.eigh(matrices[block][np.ix_(own, own)])
                here = (blocks[block, own][:, None] == rows).argmax(1)
                whitening = np.eye(len(rows)) if whitening is None else whitening
                whitening[np.ix_(here, here)] = (axes / np.sqrt(variances.clip(1e-6))) @ axes.T
        return whitening


def _correlations(data: ScalingData) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each size of block, the rows and the correlation matrices of all such blocks."""
    groups, errors = () if data.blocks is None else data.blocks.groups, data.dA.clamp_min(1e-150)
    return [
        (rows.numpy(), (matrices / errors[rows][:, :, None] / errors[rows][:, None, :]).numpy())
        for rows, matrices in groups
    ]


def logarithm(reading: np.ndarray) -> np.ndarray:
    """The reading of ln |value|."""
    return np.r_[np.log(abs(reading[0])), reading[1:] / reading[0]]
