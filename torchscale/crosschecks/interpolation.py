"""This module interpolates the curve of each size on its own, with no scaling assumed.

A curve is a Chebyshev series whose coefficients fall geometrically, as those of any analytic
function do. The evidence chooses how fast, so the errors include those of the interpolation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from torchscale.data.curves import FEWEST_POINTS, Bracket, Sketch, find_brackets
from torchscale.data.ordering import split_into_curves
from torchscale.data.scaling_data import ScalingData

_TERMS = 20  # A series has this many Chebyshev polynomials.
# From one term to the next, the sd of the prior falls by one of these factors.
_DECAYS = np.array([0.03, 0.06, 0.1, 0.15, 0.2, 0.27, 0.35, 0.43, 0.52, 0.62, 0.75])
# The prior of the linear term has one of these sd, in units of half the range of A.
_AMPLITUDES = np.array([0.3, 1.0, 3.0])
# Quoted errors may be too small by one of these factors. The prior odds of a factor above one are
# _WRONG_ERRORS over that factor.
_FACTORS = np.r_[1.0, 1.5 * 1.4 ** np.arange(20)]
_WRONG_ERRORS = 0.02
# Without quoted errors, the noise is one of these shares of half the range of A.
_LEARNED_NOISES = np.geomspace(1e-6, 1.0, 40)
# A series is strained if its terms decay more slowly than by _ROUGH. It is then refitted to the
# share _NARROWING of its values of T, but never to fewer than _NARROWEST.
_ROUGH, _NARROWING, _NARROWEST = 0.6, 0.7, 11
# Entry n is the matrix that takes the coefficients of a series to those of its nth derivative.
_DERIVATIVES = [chebyshev.chebder(np.eye(_TERMS), order) for order in range(4)]


@dataclass(frozen=True, eq=False)
class Sweep:
    """A Sweep holds the rows of one observable at one size, by rising T.

    ``rows`` has their indices in the table. ``dA`` is ``None`` if any of them lacks an error.
    """

    label: str
    size: float
    rows: np.ndarray
    T: np.ndarray
    A: np.ndarray
    dA: np.ndarray | None

    @cached_property
    def sketch(self) -> Sketch:
        """Return the curve in outline, with its repeats and any very close points averaged."""
        return Sketch.of(self.T, self.A, self.dA)


def split_into_sweeps(data: ScalingData, label: str, c2: float = 0.0) -> dict[float, Sweep]:
    """Return the sweeps of one observable's A / L^c2, by rising size.

    A size is left out if it has too few values of T, or if its A does not vary.
    """
    curves = split_into_curves(data, data.observable == data.observables.index(label))
    sweeps = {}
    for _, size, rows, T, A, dA in curves:
        if len(np.unique(T)) >= FEWEST_POINTS and np.ptp(A) > 0:
            errors = dA / size**c2 if dA.all() else None
            sweeps[size] = Sweep(label, size, rows, T, A / size**c2, errors)
    return sweeps


def find_crossings(
    data: ScalingData, c2: float = 0.0, sizes: Sequence[float] = ()
) -> list[Bracket]:
    """Bracket the places at which two sizes of the first observable's A / L^c2 clearly cross.

    The two are the first and the last of ``sizes``, or by default the smallest and the largest.
    """
    sweeps = split_into_sweeps(data.detach().to("cpu"), data.observables[0], c2)
    wanted = sizes or list(sweeps)
    usable = [sweeps[size].sketch for size in wanted if size in sweeps]
    return find_brackets(usable[0], usable[-1]) if len(usable) > 1 else []


class _Series(NamedTuple):
    """A _Series holds the posterior of the Chebyshev coefficients of one curve.

    Attributes:
        rows: The rows of the table that it was fitted to.
        middle: The middle of their range of T.
        half: Half that range.
        mean: The mean of the coefficients.
        covariance: Their covariance.
        gain: The matrix that says how they move with the A of those rows, in units of dA.
        is_strained: Whether the curve was too rough for one series, or missed its errors clearly.
    """

    rows: np.ndarray
    middle: float
    half: float
    mean: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    is_strained: bool

    def compute_basis(self, T: float, derivative: int) -> np.ndarray:
        """Return each polynomial of the series, or a derivative of it, at one T."""
        terms = chebyshev.chebval((T - self.middle) / self.half, _DERIVATIVES[derivative])
        return terms / self.half**derivative


class Interpolation:
    """An Interpolation holds some sweeps, each interpolated around a range of T.

    A "reading" is a number that is read off the curves. It is an array that has the value first,
    followed by its gradient in the coefficients of all the curves. So a sum of readings is a
    reading too, and ``compute_covariance`` knows which readings share a curve.

    Args:
        data: The table that the sweeps come from, for the correlations of its errors.
        ranges: For each sweep, the lowest and the highest T at which it will be read.
    """

    def __init__(self, data: ScalingData, ranges: Mapping[Sweep, tuple[float, float]]) -> None:
        self._row_count = len(data)
        self._correlations = _list_correlations(data)
        self._series = {sweep: self._fit_around(sweep, *ends) for sweep, ends in ranges.items()}
        # The gradient in each curve's coefficients begins at this index of a reading.
        self._starts = {sweep: 1 + _TERMS * index for index, sweep in enumerate(ranges)}
        # Each series allows for the correlations within its curve. Those between different curves,
        # as between the observables of one simulation, are kept to be added later.
        owner = np.full(len(data), -1)
        for sweep, start in self._starts.items():
            owner[sweep.rows] = start
        self._between = [
            (rows, matrices * (owner[rows][:, :, None] != owner[rows][:, None, :]))
            for rows, matrices in self._correlations
        ]

    @property
    def rows(self) -> np.ndarray:
        """Return the indices of the table's rows that were used."""
        return np.concatenate([series.rows for series in self._series.values()])

    def get_range(self, sweep: Sweep) -> tuple[float, float]:
        """Return the lowest and the highest T between which a sweep was interpolated."""
        series = self._series[sweep]
        return series.middle - series.half, series.middle + series.half

    def evaluate(self, sweep: Sweep, T: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Return a curve, or a derivative of it, at many T. The values have no errors."""
        series = self._series[sweep]
        coefficients = _DERIVATIVES[derivative] @ series.mean / series.half**derivative
        return chebyshev.chebval((T - series.middle) / series.half, coefficients)

    def read(
        self, sweep: Sweep, T: float, derivative: int = 0, moving: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the reading of a curve, or of a derivative of it, at one T.

        If that T was itself read off the curves, pass its reading as ``moving``, so that its error
        counts.
        """
        series, start = self._series[sweep], self._starts[sweep]
        reading = np.zeros(1 + _TERMS * len(self._series))
        if moving is not None:
            reading += moving * (series.compute_basis(T, derivative + 1) @ series.mean)
        basis = series.compute_basis(T, derivative)
        reading[start : start + _TERMS] += basis
        reading[0] = basis @ series.mean
        return reading

    def compute_covariance(self, readings: np.ndarray) -> np.ndarray:
        """Return the covariance of a stack of n readings, with shape (n, n)."""
        total = np.zeros((len(readings), len(readings)))
        # This says how far each reading moves if the A of one row moves by its error.
        response = np.zeros((len(readings), self._row_count))
        for sweep, series in self._series.items():
            gradient = readings[:, self._starts[sweep] : self._starts[sweep] + _TERMS]
            total += gradient @ series.covariance @ gradient.T
            response[:, series.rows] = gradient @ series.gain
        for rows, matrices in self._between:
            correlated = np.einsum("ibn,bnm->ibm", response[:, rows], matrices)
            total += np.einsum("ibm,jbm->ij", correlated, response[:, rows])
        return total

    def _fit_around(self, sweep: Sweep, low: float, high: float) -> _Series:
        """Fit a series to a sweep. While that is strained, keep fewer points around a range."""
        distinct = np.unique(sweep.T)
        first, last = np.searchsorted(distinct, [low, high])
        indices = np.arange(len(distinct))
        steps_outside = np.maximum(first - indices, indices + 1 - last)
        nearest = distinct[np.argsort(steps_outside, kind="stable")]
        count, fewest = len(distinct), max(_NARROWEST, last - first + 4)
        while True:
            series = self._fit_series(sweep, np.isin(sweep.T, nearest[:count]))
            if not series.is_strained or count <= fewest:
                return series
            count = max(fewest, int(_NARROWING * count))

    def _fit_series(self, sweep: Sweep, kept: np.ndarray) -> _Series:
        """Fit a series to the rows of a sweep that ``kept`` marks.

        Given a decay, an amplitude and a noise level, the posterior is Gaussian. It is averaged
        over the first two by their evidence. In the subscripts below, d counts the decays, a the
        amplitudes, k the singular values, t the terms, and n the rows of the reduced system.
        """
        T, A, rows = sweep.T[kept], sweep.A[kept], sweep.rows[kept]
        middle, half = (T.max() + T.min()) / 2, np.ptp(T) / 2
        unit = np.ptp(A) / 2 or 1.0
        errors = np.full(len(A), unit) if sweep.dA is None else sweep.dA[kept]
        noises = _LEARNED_NOISES if sweep.dA is None else _FACTORS
        system = np.c_[chebyshev.chebvander((T - middle) / half, _TERMS - 1), A - A.mean()]
        whitening = self._make_whitening(rows)
        system = system / errors[:, None]
        if whitening is not None:
            system = whitening @ system
        # The reduced system is small, however long the sweep is.
        frame, reduced = np.linalg.qr(system)

        # Along the singular vectors of each decay, the data are independent, so the log evidence of
        # every decay, amplitude and noise level is a plain sum.
        priors = unit * _DECAYS[:, None] ** np.r_[0, np.arange(_TERMS - 1)]
        priors[:, 0] *= 3  # The constant term has a wider prior than the linear one.
        left, singular, right = np.linalg.svd(reduced[:, :-1] * priors[:, None, :])
        along, rank = reduced[:, -1] @ left, singular.shape[1]
        signal = np.pad(singular, ((0, 0), (0, len(reduced) - rank)))
        variances = np.square(signal[:, None, None] * _AMPLITUDES[:, None, None])
        variances = variances + noises[:, None] ** 2
        log_evidences = -(np.log(variances) + along[:, None, None] ** 2 / variances).sum(-1) / 2
        log_evidences -= (len(A) - len(reduced)) * np.log(noises)
        if sweep.dA is not None:
            log_evidences[..., 1:] += np.log(_WRONG_ERRORS / noises[1:])

        # The decays and the amplitudes are averaged over, each at its likeliest noise level.
        weights = np.exp(log_evidences.max(-1) - log_evidences.max())
        weights /= weights.sum()
        noise = noises[log_evidences.argmax(-1)][..., None]
        scaled = singular[:, None] * _AMPLITUDES[:, None]
        axes = right[:, None] * priors[:, None, None] * _AMPLITUDES[:, None, None]
        filters = scaled / (scaled**2 + noise**2)
        gains = np.einsum("dakt,dak,dnk->datn", axes[:, :, :rank], filters, left[..., :rank])
        means = gains @ reduced[:, -1]
        remaining = np.ones((*weights.shape, _TERMS))
        remaining[..., :rank] = noise**2 / (scaled**2 + noise**2)
        mean = np.tensordot(weights, means, 2)
        # The covariance is that within each Gaussian, plus the spread of their means.
        roots = np.concatenate(
            [axes * np.sqrt(remaining)[..., None], (means - mean)[:, :, None]], 2
        )
        roots = (roots * np.sqrt(weights)[..., None, None]).reshape(-1, _TERMS)
        gain = np.tensordot(weights, gains, 2) @ frame.T
        decay, _, level = np.unravel_index(log_evidences.argmax(), log_evidences.shape)
        is_strained = _DECAYS[decay] > _ROUGH or (sweep.dA is not None and level > 1)
        mean[0] += A.mean()
        if whitening is not None:
            gain = gain @ whitening
        return _Series(rows, middle, half, mean, roots.T @ roots, gain, bool(is_strained))

    def _make_whitening(self, rows: np.ndarray) -> np.ndarray | None:
        """Return the inverse root of some rows' correlations, or ``None`` if they have none."""
        whitening = None
        for blocks, matrices in self._correlations:
            is_wanted = np.isin(blocks, rows)
            for block in np.flatnonzero(is_wanted.sum(1) > 1):
                wanted = is_wanted[block]
                variances, axes = np.linalg.eigh(matrices[block][np.ix_(wanted, wanted)])
                here = (blocks[block, wanted][:, None] == rows).argmax(1)
                if whitening is None:
                    whitening = np.eye(len(rows))
                whitening[np.ix_(here, here)] = (axes / np.sqrt(variances.clip(1e-6))) @ axes.T
        return whitening


def _list_correlations(data: ScalingData) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the blocks of a table's covariance as correlations, grouped by their length m.

    Each group of B blocks has its rows with shape (B, m), and its matrices with shape (B, m, m).
    """
    if data.blocks is None:
        return []
    errors = data.dA.clamp_min(1e-150)
    return [
        (rows.numpy(), (matrices / errors[rows][:, :, None] / errors[rows][:, None, :]).numpy())
        for rows, matrices in data.blocks.groups
    ]


def take_logarithm(reading: np.ndarray) -> np.ndarray:
    """Return the reading of ln |x|, from the reading of x."""
    return np.r_[np.log(abs(reading[0])), reading[1:] / reading[0]]
