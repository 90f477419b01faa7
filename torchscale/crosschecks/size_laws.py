"""One observable against L: a power or a logarithm, with corrections in powers of L^-c3."""

from typing import NamedTuple

import numpy as np

from torchscale.crosschecks.drawn import Drawn
from torchscale.crosschecks.extrapolation import DRAWS, Corrections, Limit, corrections, extrapolate
from torchscale.results.records import Growth, Measured

_LEAST_NOISE = 1e-6  # relative to A, where the noise is learned
_SEEN = 0.7  # the most that the posterior's sd of ln c3 may be of the prior's, for c3 to be quoted
_VISIBLE = 3.0  # and the errors that the correction must reach on the smallest size


class BySize(NamedTuple):
    """A value at each size, with the variances or the covariance; ``None`` without errors."""

    label: str
    sizes: np.ndarray
    A: np.ndarray
    covariance: np.ndarray | None


class LawFit(NamedTuple):
    """The fit of one observable.

    Attributes:
        found: The parameters, by their bare names.
        amplitude: The coefficient of L^-c3, if there are corrections.
        c3_seen: Whether the data say anything of c3, or it is held.
        limit: How the fit went.
        growth: What was fitted.
    """

    found: dict[str, Drawn]
    amplitude: Drawn | None
    c3_seen: bool
    limit: Limit
    growth: Growth


class _Linear(NamedTuple):
    """A law as y = design @ unknowns + corrections of the size ``unit``. ``slope`` is dy/dA."""

    y: np.ndarray
    slope: np.ndarray
    design: np.ndarray
    unit: float


class _Solved(NamedTuple):
    """The posterior of such a law, its y at the mode, and the covariance of A that was used."""

    limit: Limit
    members: np.ndarray
    fitted: np.ndarray
    covariance: np.ndarray
    c3: dict[str, Drawn]
    c3_seen: bool
    amplitudes: tuple[np.ndarray, float] | None

    def summarise(self, draws: np.ndarray, at_mode: float) -> Drawn:
        return Drawn.of(draws, self.members, at_mode)


def fit_power(
    column: BySize,
    c2: float | None,
    c3: float | None,
    c1: float | None,
    order: int,
    generator: np.random.Generator,
) -> LawFit:
    """Fit A = L^c2 (a + corrections). With c2 free the series is that of ln A, which is linear.

    ``c1`` only guides the prior of c3.
    """
    _, sizes, A, _ = column
    ones, sign = np.ones((len(A), 1)), np.sign(A[0])
    if c2 is None:
        linear = _Linear(np.log(np.abs(A)), 1 / A, np.c_[ones, np.log(sizes)], 1.0)
    else:
        linear = _Linear(A / sizes**c2, sizes**-c2, ones, np.abs(A / sizes**c2).max())
    solved = _solve(column, linear, corrections(sizes[0], c1, c3, order), c3, generator)
    draws, mode, amplitudes = solved.limit.draws, solved.limit.mode, solved.amplitudes
    if c2 is None:
        a, fitted = (
            (sign * np.exp(draws[:, 0]), sign * np.exp(mode[0])),
            sign * np.exp(solved.fitted),
        )
        found = {"c2": solved.summarise(draws[:, 1], mode[1]), "a": solved.summarise(*a)}
        amplitudes = amplitudes and (amplitudes[0] * a[0], amplitudes[1] * a[1])
    else:
        found = {"c2": Drawn.held(c2, DRAWS), "a": solved.summarise(draws[:, 0], mode[0])}
        fitted = solved.fitted / linear.slope
    with np.errstate(divide="ignore", invalid="ignore"):  # where A changes sign, there is no slope
        growth = _record(column, solved.covariance, fitted, np.log(A[1:] / A[:-1]), 1 / A)
    amplitude = amplitudes and solved.summarise(*amplitudes)
    return LawFit(found | solved.c3, amplitude, solved.c3_seen, solved.limit, growth)


def fit_logarithm(
    column: BySize, c3: float | None, order: int, generator: np.random.Generator
) -> LawFit:
    """Fit A = log_term ln L + intercept + corrections, which are about as large as the slope."""
    _, sizes, A, _ = column
    logs = np.log(sizes)
    unit = np.ptp(A) / np.ptp(logs) or np.abs(A).max()
    linear = _Linear(A, np.ones(len(A)), np.c_[logs, np.ones(len(A))], unit)
    solved = _solve(column, linear, corrections(sizes[0], None, c3, order), c3, generator)
    pairs = zip(("log_term", "intercept"), solved.limit.draws.T, solved.limit.mode, strict=True)
    found = {name: solved.summarise(draws, at_mode) for name, draws, at_mode in pairs}
    growth = _record(column, solved.covariance, solved.fitted, np.diff(A), linear.slope)
    amplitude = solved.amplitudes and solved.summarise(*solved.amplitudes)
    return LawFit(found | solved.c3, amplitude, solved.c3_seen, solved.limit, growth)


def _solve(
    column: BySize,
    linear: _Linear,
    grid: Corrections,
    c3: float | None,
    generator: np.random.Generator,
) -> _Solved:
    (_, sizes, _, covariance), (y, slope, design, unit) = column, linear
    is_known = covariance is not None
    if covariance is None:
        covariance = (_LEAST_NOISE * unit / slope) ** 2
    scaled = covariance * (slope**2 if covariance.ndim == 1 else np.outer(slope, slope))
    terms = unit * grid.terms(sizes)
    limit = extrapolate(y, scaled, design, terms, grid.log_prior, generator, is_known)
    fitted = design @ limit.mode + terms[limit.best] @ limit.coefficients
    members = grid.member[limit.nodes]
    covariance = covariance if is_known else covariance * limit.noise**2
    if terms.shape[-1] == 0:
        return _Solved(limit, members, fitted, covariance, {}, True, None)

    exponents = grid.drawn_c3(limit.nodes, generator)
    drawn = Drawn.of(exponents, members, grid.c3[limit.best])
    drawn = drawn if c3 is None else Drawn.held(c3, DRAWS)
    noise = limit.noise * np.sqrt(scaled.flat[0])
    is_visible = abs(terms[limit.best, 0] @ limit.coefficients) > _VISIBLE * noise
    is_seen = c3 is not None or (is_visible and np.log(exponents).std() < _SEEN * grid.width)
    # The data fix the first term on the smallest size, and c3 carries that to L = 1.
    amplitudes = (
        limit.leading * terms[limit.nodes, 0, 0] * sizes[0] ** drawn.draws,
        limit.coefficients[0] * terms[limit.best, 0, 0] * sizes[0] ** grid.c3[limit.best],
    )
    return _Solved(limit, members, fitted, covariance, {"c3": drawn}, bool(is_seen), amplitudes)


def _record(
    column: BySize, covariance: np.ndarray, fitted: np.ndarray, rises: np.ndarray, slope: np.ndarray
) -> Growth:
    """Record the points, and the ``rises`` of y between them over those of ln L."""
    label, sizes, A, _ = column
    variances = covariance if covariance.ndim == 1 else covariance.diagonal()
    shared = 0.0 if covariance.ndim == 1 else covariance.diagonal(1)
    steps, of_y = np.diff(np.log(sizes)), variances * slope**2
    errors = np.sqrt(of_y[1:] + of_y[:-1] - 2 * shared * slope[1:] * slope[:-1])
    values, effective = pair_up(A, np.sqrt(variances)), pair_up(rises / steps, errors / steps)
    return Growth(label, tuple(sizes.tolist()), values, (), effective, tuple(fitted.tolist()))


def pair_up(values: np.ndarray, errors: np.ndarray) -> tuple[Measured, ...]:
    """Make a record of each value with its error."""
    return tuple(map(Measured, values.tolist(), errors.tolist()))
