"""This module fits one observable against L, as a power or as a logarithm.

Either law has corrections in powers of L^-c3. Each is first written in a form that is linear in its
unknowns, which ``extrapolation`` then solves.
"""

from typing import NamedTuple

import numpy as np

from torchscale.crosschecks.drawn import Drawn
from torchscale.crosschecks.extrapolation import (
    DRAWS,
    Corrections,
    Limit,
    extrapolate,
    make_corrections,
)
from torchscale.results.records import Growth, Measured

_LEAST_NOISE = 1e-6  # Without quoted errors, the learned noise is at least this share of A.
# The data determine c3 if the correction exceeds _VISIBLE errors on the smallest size, and if the
# posterior of ln c3 is narrower than the share _NARROWED of its prior.
_VISIBLE, _NARROWED = 3.0, 0.7


class BySize(NamedTuple):
    """A BySize holds the value of one observable at each of n sizes.

    Attributes:
        label: The label of the observable.
        sizes: The sizes in rising order, with shape (n,).
        A: The values, with shape (n,).
        covariance: Their variances with shape (n,), or their covariance with shape (n, n). It is
            ``None`` if there are no errors.
    """

    label: str
    sizes: np.ndarray
    A: np.ndarray
    covariance: np.ndarray | None


class LawFit(NamedTuple):
    """A LawFit holds the fit of one observable.

    Attributes:
        parameters: The parameters, by their names without the observable's label.
        amplitude: The coefficient of L^-c3, or ``None`` if there are no corrections.
        is_c3_known: Whether the data determine c3, or it is held, or the law has none.
        limit: The posterior of the linear form, with its residuals.
        growth: The record of the points that were fitted.
    """

    parameters: dict[str, Drawn]
    amplitude: Drawn | None
    is_c3_known: bool
    limit: Limit
    growth: Growth


class _Linear(NamedTuple):
    """A _Linear is a law in the form y = design @ unknowns + unit * corrections.

    Here y is a function of A, and ``slope`` is dy/dA at each size.
    """

    y: np.ndarray
    slope: np.ndarray
    design: np.ndarray
    unit: float


class _Solved(NamedTuple):
    """A _Solved holds the posterior of a linear form.

    Attributes:
        limit: The posterior of the unknowns.
        members: For each draw, the index of its prior on the strength of the corrections.
        fitted: The fitted y at each size, at the mode.
        covariance: The covariance of A. Without quoted errors it is that of the learned noise.
        c3: The estimate of c3 under its name. It is empty if there are no corrections.
        is_c3_known: As in ``LawFit``.
        amplitudes: The draws and the mode of the coefficient of L^-c3 in y, if there is one.
    """

    limit: Limit
    members: np.ndarray
    fitted: np.ndarray
    covariance: np.ndarray
    c3: dict[str, Drawn]
    is_c3_known: bool
    amplitudes: tuple[np.ndarray, float] | None

    def summarise(self, draws: np.ndarray, at_mode: float) -> Drawn:
        """Return the estimate of any quantity that has a value for each draw."""
        return Drawn.of(draws, self.members, at_mode)

    def summarise_unknown(self, index: int) -> Drawn:
        """Return the estimate of one of the unknowns."""
        return self.summarise(self.limit.draws[:, index], self.limit.mode[index])

    def summarise_amplitude(self, factor: Drawn | None = None) -> Drawn | None:
        """Return the estimate of the coefficient of L^-c3, multiplied by any ``factor``."""
        if self.amplitudes is None:
            return None
        draws, at_mode = self.amplitudes
        if factor is None:
            return self.summarise(draws, at_mode)
        return self.summarise(draws * factor.draws, at_mode * factor.estimate.map)


def fit_power(
    column: BySize,
    c2: float | None,
    c3: float | None,
    c1: float | None,
    order: int,
    generator: np.random.Generator,
) -> LawFit:
    """Fit A = L^c2 (a + corrections).

    If c2 is learned, the corrections are added to ln A instead, in which the law is linear.

    Args:
        column: The observable.
        c2: The held power of L, or ``None`` to learn it.
        c3: The held exponent of the corrections, or ``None`` to learn it.
        c1: An estimate of 1/nu, or ``None``. It only centres the prior of c3.
        order: The number of terms of corrections.
        generator: The source of the draws.
    """
    _, sizes, A, _ = column
    ones, grid = np.ones((len(A), 1)), make_corrections(sizes[0], c1, c3, order)
    if c2 is None:
        linear = _Linear(np.log(np.abs(A)), 1 / A, np.c_[ones, np.log(sizes)], 1.0)
        solved = _solve(column, linear, grid, c3, generator)
        sign, limit = np.sign(A[0]), solved.limit
        a = solved.summarise(sign * np.exp(limit.draws[:, 0]), sign * np.exp(limit.mode[0]))
        parameters = {"c2": solved.summarise_unknown(1), "a": a}
        amplitude = solved.summarise_amplitude(factor=a)  # The corrections to ln A are relative.
        fitted = sign * np.exp(solved.fitted)
    else:
        linear = _Linear(A / sizes**c2, sizes**-c2, ones, np.abs(A / sizes**c2).max())
        solved = _solve(column, linear, grid, c3, generator)
        parameters = {"c2": Drawn.held(c2, DRAWS), "a": solved.summarise_unknown(0)}
        amplitude = solved.summarise_amplitude()
        fitted = solved.fitted / linear.slope
    with np.errstate(divide="ignore", invalid="ignore"):  # Where A changes sign, it has no power.
        growth = _record_growth(column, solved.covariance, fitted, np.log(A[1:] / A[:-1]), 1 / A)
    return LawFit(parameters | solved.c3, amplitude, solved.is_c3_known, solved.limit, growth)


def fit_logarithm(
    column: BySize, c3: float | None, order: int, generator: np.random.Generator
) -> LawFit:
    """Fit A = log_term ln L + intercept + corrections, which are about as large as ``log_term``.

    The arguments are those of ``fit_power``.
    """
    _, sizes, A, _ = column
    logs = np.log(sizes)
    unit = np.ptp(A) / np.ptp(logs) or np.abs(A).max()
    linear = _Linear(A, np.ones(len(A)), np.c_[logs, np.ones(len(A))], unit)
    solved = _solve(column, linear, make_corrections(sizes[0], None, c3, order), c3, generator)
    parameters = {"log_term": solved.summarise_unknown(0), "intercept": solved.summarise_unknown(1)}
    growth = _record_growth(column, solved.covariance, solved.fitted, np.diff(A), linear.slope)
    amplitude = solved.summarise_amplitude()
    return LawFit(parameters | solved.c3, amplitude, solved.is_c3_known, solved.limit, growth)


def _solve(
    column: BySize,
    linear: _Linear,
    grid: Corrections,
    held_c3: float | None,
    generator: np.random.Generator,
) -> _Solved:
    """Find the posterior of a linear form, with that of c3 and of the leading correction."""
    _, sizes, _, covariance = column
    y, slope, design, unit = linear
    has_errors = covariance is not None
    if covariance is None:
        covariance = (_LEAST_NOISE * unit / slope) ** 2
    of_y = covariance * (slope**2 if covariance.ndim == 1 else np.outer(slope, slope))
    terms = unit * grid.compute_terms(sizes)
    limit = extrapolate(y, of_y, design, terms, grid.log_prior, generator, has_errors)
    fitted = design @ limit.mode + terms[limit.best] @ limit.coefficients
    members = grid.member[limit.nodes]
    if not has_errors:
        covariance = covariance * limit.noise**2
    if terms.shape[-1] == 0:
        return _Solved(limit, members, fitted, covariance, {}, True, None)

    # These are drawn for a held c3 too, so that the random numbers that follow stay the same.
    c3_draws = grid.draw_c3(limit.nodes, generator)
    if held_c3 is None:
        c3 = Drawn.of(c3_draws, members, grid.c3[limit.best])
        error_on_smallest = limit.noise * np.sqrt(of_y.flat[0])
        is_visible = abs(terms[limit.best, 0] @ limit.coefficients) > _VISIBLE * error_on_smallest
        is_c3_known = bool(is_visible and np.log(c3_draws).std() < _NARROWED * grid.width)
    else:
        c3, is_c3_known = Drawn.held(held_c3, DRAWS), True
    # The data fix the first term on the smallest size, and c3 carries that to L = 1.
    amplitudes = (
        limit.leading * terms[limit.nodes, 0, 0] * sizes[0] ** c3.draws,
        limit.coefficients[0] * terms[limit.best, 0, 0] * sizes[0] ** grid.c3[limit.best],
    )
    return _Solved(limit, members, fitted, covariance, {"c3": c3}, is_c3_known, amplitudes)


def _record_growth(
    column: BySize, covariance: np.ndarray, fitted: np.ndarray, rises: np.ndarray, slope: np.ndarray
) -> Growth:
    """Record the points of an observable, and its effective slope in ln L between neighbours.

    That slope is one of y, which is ln A or A itself. ``rises`` has the change of y from each size
    to the next, and ``slope`` has dy/dA at each size.
    """
    label, sizes, A, _ = column
    variances = covariance if covariance.ndim == 1 else covariance.diagonal()
    with_next = 0.0 if covariance.ndim == 1 else covariance.diagonal(1)
    steps, of_y = np.diff(np.log(sizes)), variances * slope**2
    errors = np.sqrt(of_y[1:] + of_y[:-1] - 2 * with_next * slope[1:] * slope[:-1])
    values, effective = pair_up(A, np.sqrt(variances)), pair_up(rises / steps, errors / steps)
    return Growth(label, tuple(sizes.tolist()), values, (), effective, tuple(fitted.tolist()))


def pair_up(values: np.ndarray, errors: np.ndarray) -> tuple[Measured, ...]:
    """Make a record of each value with its error."""
    return tuple(map(Measured, values.tolist(), errors.tolist()))
