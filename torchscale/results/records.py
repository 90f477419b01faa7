"""The plain records that a result is made of. What was not computed is ``None``, never NaN."""

from dataclasses import dataclass
from typing import Literal

from torchscale.fitting.estimates import Estimate as Estimate  # its released path
from torchscale.fitting.estimates import write_with_interval

# The critical point and the exponents, in the order in which they are listed.
LEADING = ("tc", "hc", "floor", "c1", "ch", "b", "alpha", "z", "tau", "D", "c2", "c3")


@dataclass(frozen=True)
class Model:
    """A law, its two orders, and the optional terms that it includes, such as ``warp``."""

    law: str
    order: int
    field_order: int
    terms: tuple[str, ...] = ()

    def __str__(self) -> str:
        terms = f", with {' and '.join(self.terms)}" if self.terms else ""
        return f"order {self.order}, field order {self.field_order}{terms}"


@dataclass(frozen=True)
class ModelScore:
    """One of the models that were fitted, all to the same points.

    Attributes:
        model: Which one.
        log_evidence: By Laplace's method.
        sampled_log_evidence: By importance sampling; only results of format 1 have it.
        sampled_error: The standard error of that.
        converged: Whether the optimiser found a proper maximum.
        chosen: Whether its MAP is the result's.
        member: Its name in the default pool.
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
    """One fit of the stability scan, by MAP and Laplace.

    Attributes:
        kind: ``"chosen"`` for the result's own fit; ``"model"`` for another model and ``"mode"``
            for another region of the posterior, on the same rows; ``"sizes"`` and ``"window"``
            for fewer rows; ``"wider"`` for a fit to more rows that was given up.
        label: What differs, in words.
        points: The number of rows.
        smallest_size: The smallest L among them.
        window: The largest modulus of the scaling variable among them, in the user's units.
        estimates: The value and sd of each quantity that gets a systematic error.
        log_odds: The log evidence less that of the chosen fit, where the rows are the same.
        weight: A model's share in its pool. Cuts are only a check, and have none.
        chi2: As in ``Goodness``, for the chosen fit and for fits to other rows.
        dof: Its effective degrees of freedom.
        p_value: The chance of a larger one.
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
    """How well the model describes the fitted rows, at the MAP.

    Attributes:
        leave_one_out: The rms of the leave-one-out residuals; 1 for a good fit.
        worst: The largest modulus among them.
        scatter: The scatter about the fit over the quoted errors; 1 when those are right.
        smoothness: The correlation of the misfits of neighbouring points of one size; near 0
            for independent errors and a good fit.
        sizes: For each size, (L, the rms miss when it is predicted from the other sizes).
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
    """How the draws were made.

    Attributes:
        sampler: The name of the sampler.
        chains: The option of that name.
        draws: The number of draws that were kept.
        divergences: The kept draws whose trajectory diverged.
        capped: The kept draws whose trajectory needed more steps than are allowed.
        made: The steps of all chains after the warm-up, before they were thinned to the draws.
        runs: The number of equally long sequences that the kept draws form, one after another.
            Diagnostics treat them as chains.
        markov_chains: The number of Markov chains that ran, over all members.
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
        """``runs``, or ``chains`` for a result that was saved without it."""
        return self.runs or self.chains


@dataclass(frozen=True)
class Measured:
    """A number that was read off the data, and its standard error."""

    value: float
    sd: float


@dataclass(frozen=True)
class Forecast:
    """A run of the largest size, and what a fit without that size predicts of it.

    Attributes:
        L: The size of its model.
        T: Its tokens or steps.
        A: Its measured loss.
        predicted: The predicted loss.
        sd: The error of that, with the scatter between runs.
        label: Its observable and system, in a joint fit.
    """

    L: float
    T: float
    A: float
    predicted: float
    sd: float
    label: str = ""


@dataclass(frozen=True)
class Optimum:
    """The best T of one size, such as its best learning rate.

    Attributes:
        L: The size.
        T: Where A is best. Its error is a factor, so its ``interval`` is not symmetric.
        A: The value there, without noise.
        is_minimum: Whether that is a minimum, as of a loss, or a maximum, as of an accuracy.
        label: Its observable and system, in a joint fit.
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
    """How the limits of the crossings compare with the fit.

    Attributes:
        agree: Whether they do; ``None`` if there are no crossings to compare.
        tension: The larger difference, of tc or of c1, over the two total errors in quadrature.
        message: The verdict in a line.
    """

    agree: bool | None
    tension: float | None
    message: str


@dataclass(frozen=True)
class KnownValue:
    """The published critical value of a dimensionless observable.

    Attributes:
        definition: The observable.
        boundaries: The shape and the boundary conditions that it holds for.
        value: The number.
        error: Its error, which is zero for an exact one.
        source: Where it was published.
    """

    definition: str
    boundaries: str
    value: float
    error: float
    source: str


@dataclass(frozen=True)
class ClassMatch:
    """A universality class against the fit.

    Attributes:
        name: What ``--class`` calls it.
        tension: The distance of its exponents from the fit's, in total errors.
        compatible: Whether the data allow it. If they allow several, they cannot tell them apart.
        exponents: Its values of the parameters that were compared.
        source: Where they were published.
        critical_values: Those that are known in the class.
    """

    name: str
    tension: float
    compatible: bool
    exponents: dict[str, float]
    source: str
    critical_values: tuple[KnownValue, ...] = ()


@dataclass(frozen=True)
class Growth:
    """One observable against L alone: at one T, or at its peaks.

    Attributes:
        observable: Its label.
        sizes: In rising order.
        A: Its value, or the height of its peak, at each size.
        T: The position of each peak; empty at one T.
        effective: The effective c2 of each size and the next; under ``offset``, the slope in ln L.
        fitted: A at each size, by the fit at its MAP.
    """

    observable: str
    sizes: tuple[float, ...]
    A: tuple[Measured, ...]
    T: tuple[Measured, ...]
    effective: tuple[Measured, ...]
    fitted: tuple[float, ...]
