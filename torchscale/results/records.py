"""This module defines the plain records of which a result is made.

A number that was not computed is ``None``, and never NaN, so that every record can be written as
strict JSON.
"""

from dataclasses import dataclass
from typing import Literal

from torchscale.fitting.estimates import Estimate as Estimate  # Releases had it here.
from torchscale.fitting.estimates import write_with_interval

# The critical point and the exponents, in the order in which they are listed.
LEADING = ("tc", "hc", "floor", "c1", "ch", "b", "alpha", "z", "tau", "D", "c2", "c3")


@dataclass(frozen=True)
class Model:
    """A Model names the form that was fitted: a scaling law and how far it is expanded.

    Attributes:
        law: The name of the scaling law, such as ``"power"``.
        order: The number of terms of corrections to scaling.
        field_order: The number of nonlinear terms in the scaling field.
        terms: The optional terms that the model includes, such as ``"warp"``.
    """

    law: str
    order: int
    field_order: int
    terms: tuple[str, ...] = ()

    def __str__(self) -> str:
        terms = f", with {' and '.join(self.terms)}" if self.terms else ""
        return f"order {self.order}, field order {self.field_order}{terms}"


@dataclass(frozen=True)
class ModelScore:
    """A ModelScore says how well one model did, among those that were fitted to the same points.

    Attributes:
        model: The form of the model.
        log_evidence: Its log evidence by Laplace's method, or ``None`` if that was not computed.
        sampled_log_evidence: Its log evidence by importance sampling. Only results that were saved
            in format 1 have it.
        sampled_error: The standard error of ``sampled_log_evidence``.
        converged: Whether the optimiser found a proper maximum.
        chosen: Whether the result's MAP is that of this model.
        member: Its name as a member of the default pool, or ``None`` if it is not one.
        weight: Its share in the estimates.
    """

    model: Model
    log_evidence: float | None
    sampled_log_evidence: float | None
    sampled_error: float | None
    converged: bool
    chosen: bool
    member: str | None = None
    weight: float | None = None


@dataclass(frozen=True)
class Refit:
    """A Refit records one fit of the stability scan, which uses the MAP and Laplace's method.

    Attributes:
        kind: How it differs from the result's own fit, whose kind is ``"chosen"``. ``"model"`` is
            another model and ``"mode"`` another region of the posterior, on the same rows.
            ``"sizes"`` and ``"window"`` are cuts to fewer rows. ``"wider"`` is a fit to more rows
            that was given up.
        label: What differs, in words.
        points: The number of rows that it fitted.
        smallest_size: The smallest L among those rows.
        window: The largest modulus of the scaling variable among them, in the user's units.
        estimates: The value and sd of each quantity that gets a systematic error.
        log_odds: Its log evidence less that of the chosen fit, if the two have the same rows.
        weight: A model's share in its pool. Cuts are only a check, and have no weight.
        chi2: Its chi-square, as in ``Goodness``. The chosen fit and fits to other rows have one.
        dof: The effective degrees of freedom of ``chi2``.
        p_value: The chance of a larger ``chi2``, if the errors and the model are right.
    """

    kind: Literal["chosen", "model", "mode", "sizes", "window", "wider"]
    label: str
    points: int
    smallest_size: float
    window: float
    estimates: dict[str, tuple[float, float]]
    log_odds: float | None = None
    weight: float = 0.0
    chi2: float | None = None
    dof: float | None = None
    p_value: float | None = None


@dataclass(frozen=True)
class Goodness:
    """A Goodness says how well the model describes the fitted rows, at the MAP.

    Attributes:
        leave_one_out: The rms of the leave-one-out residuals, which is about 1 for a good fit.
        worst: The largest modulus of a leave-one-out residual.
        scatter: The scatter about the fit, divided by the quoted errors. It is about 1 when those
            are right.
        smoothness: The correlation of the misfits of neighbouring points of one size. It is near
            0 for independent errors and a good fit.
        sizes: A pair for each size: L, and the rms miss in standard deviations when its points
            are predicted from the other sizes.
        chi2: The squared misfits over the quoted errors or covariance alone, with no learned
            noise. It is ``None`` for a table without errors, and so are the next two.
        dof: The effective degrees of freedom: the points, less what the curves and the
            parameters take up.
        p_value: The chance of a larger ``chi2``, if the errors and the model are right.
    """

    leave_one_out: float
    worst: float
    scatter: float | None
    smoothness: float
    sizes: tuple[tuple[float, float], ...]
    chi2: float | None = None
    dof: float | None = None
    p_value: float | None = None


@dataclass(frozen=True)
class Sampling:
    """A Sampling records how the draws from the posterior were made.

    Attributes:
        sampler: The name of the sampler.
        chains: The value of the option ``chains``.
        draws: The number of draws that were kept.
        divergences: The number of kept draws whose trajectory diverged.
        capped: The number of kept draws whose trajectory needed more steps than are allowed.
        made: The number of steps of all chains after the warm-up, before they were thinned to the
            draws.
        runs: The number of equally long sequences that the kept draws form, one after another.
            Diagnostics treat these sequences as chains.
        markov_chains: The number of Markov chains that ran, over all members of the pool.
    """

    sampler: str
    chains: int
    draws: int
    divergences: int
    capped: int | None = None
    made: int | None = None
    runs: int | None = None
    markov_chains: int | None = None

    @property
    def real_chains(self) -> int:
        """Return ``runs``, or ``chains`` for a result that was saved without ``runs``."""
        return self.runs or self.chains


@dataclass(frozen=True)
class Measured:
    """A Measured is a number that was read off the data, with its error.

    Attributes:
        value: The number.
        sd: Its standard error.
    """

    value: float
    sd: float


@dataclass(frozen=True)
class Forecast:
    """A Forecast compares a training run of the largest size with a fit that left that size out.

    Attributes:
        L: The size of the run's model.
        T: The number of its tokens or steps.
        A: Its measured loss.
        predicted: The loss that the fit to the smaller sizes predicts.
        sd: The error of the prediction, which includes the scatter between runs.
        label: The run's observable and system, in a joint fit.
    """

    L: float
    T: float
    A: float
    predicted: float
    sd: float
    label: str = ""


@dataclass(frozen=True)
class Optimum:
    """An Optimum gives the best T of one size, such as its best learning rate.

    Attributes:
        L: The size.
        T: The T at which A is best. Its error is a factor, so its ``interval`` is not symmetric.
        A: The value of A at that T, without noise.
        is_minimum: Whether A has a minimum there, as a loss has, or a maximum, as an accuracy has.
        label: The observable and the system, in a joint fit.
    """

    L: float
    T: Estimate
    A: Estimate
    is_minimum: bool
    label: str = ""

    def __str__(self) -> str:
        kind = "minimum" if self.is_minimum else "maximum"
        T, A = write_with_interval(self.T), write_with_interval(self.A)
        return f"At L = {self.L:g}, the {kind} lies at T = {T}, with A = {A}"


@dataclass(frozen=True)
class Agreement:
    """An Agreement says how the limits of the crossings compare with the estimates of the fit.

    Attributes:
        agree: Whether the two agree, or ``None`` if there are no crossings to compare.
        tension: The larger difference, of tc or of c1, over the two total errors in quadrature.
        message: The verdict in a line.
    """

    agree: bool | None
    tension: float | None
    message: str


@dataclass(frozen=True)
class KnownValue:
    """A KnownValue is the published critical value of a dimensionless observable.

    Attributes:
        definition: The definition of the observable.
        boundaries: The shape and the boundary conditions for which the value holds.
        value: The value at the critical point.
        error: Its error, which is zero for an exact value.
        source: Where it was published.
    """

    definition: str
    boundaries: str
    value: float
    error: float
    source: str


@dataclass(frozen=True)
class ClassMatch:
    """A ClassMatch compares the exponents of a universality class with those of the fit.

    Attributes:
        name: The name of the class, as ``--class`` takes it.
        tension: The distance of its exponents from those of the fit, in total errors.
        compatible: Whether the data allow the class. If they allow several, they cannot tell them
            apart.
        exponents: Its values of the parameters that were compared.
        source: Where those values were published.
        critical_values: The critical values of dimensionless observables that are known in the
            class.
    """

    name: str
    tension: float
    compatible: bool
    exponents: dict[str, float]
    source: str
    critical_values: tuple[KnownValue, ...] = ()


@dataclass(frozen=True)
class Growth:
    """A Growth holds one observable as a function of L alone: at one T, or at its peaks.

    Attributes:
        observable: The label of the observable.
        sizes: The sizes, in rising order.
        A: The value of the observable, or the height of its peak, at each size.
        T: The position of the peak of each size. It is empty for a fit at one T.
        effective: The effective c2 between each size and the next, so it has one entry fewer than
            ``sizes``. Under the law ``offset``, it is the slope of A in ln L.
        fitted: The value of A at each size, according to the fit at its MAP.
    """

    observable: str
    sizes: tuple[float, ...]
    A: tuple[Measured, ...]
    T: tuple[Measured, ...]
    effective: tuple[Measured, ...]
    fitted: tuple[float, ...]
