"""The fields of a result, which its text form, its exports and its file are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.options import Options
from torchscale.fitting.plan import FitPlan
from torchscale.model.frame import Frame
from torchscale.results.assumption_records import AssumedOmega, Assumption
from torchscale.results.crossing_records import Crossings
from torchscale.results.records import (
    Agreement,
    ClassMatch,
    Forecast,
    Goodness,
    Growth,
    Model,
    ModelScore,
    Optimum,
    Refit,
    Sampling,
)
from torchscale.warnings import ScalingWarning


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """A fitted and judged model. Its tensors are on the CPU.

    Attributes:
        data: The table, after the user's selection of rows.
        used: A mask of the rows that were fitted; the scan may have narrowed them.
        options: The options of the fit.
        model: The model; of a pooled fit, the form that its members share.
        parameters: An estimate of each parameter, the physical ones first.
        derived: Estimates of ``nu`` = 1/c1 and ``c2/c1``; with ``dim``, of ``eta``, ``beta``
            and ``gamma`` too.
        samples: Values of every parameter and derived quantity, chain after chain. Without
            sampling they come from the Gaussian approximation.
        sampling: How the draws were made; ``None`` for Laplace errors.
        log_likelihood: At the MAP, without priors, summed over the fitted rows.
        goodness: How well the model describes those rows.
        residuals: Each row's standardised leave-one-out residual; NaN where it was not fitted.
        models: The models that were fitted, best first.
        stability: The models and the cuts of the scan, the leading fit first.
        undetermined: Parameters about which the data say nothing: c3, or ch.
        warnings: The reasons not to believe the fit.
        notes: Choices that the fit made and that the user should know of.
        versions: Of the software that made it.
        command: The command line that made it, if one did.
        frames: The normalisation of each observable; by default that of ``data``.
        diverged: Whether the trajectory to each draw did.
        own_model: A description of the user's own ``ScalingGP``, if one was fitted.
        definition: That model, unless the result was loaded without it.
        crossings: Those of the sizes, if they cross.
        agreement: Whether they tend to the fit's critical point.
        classes: With ``dim``, the universality classes of that dimension, nearest first.
        growth: Of a fit against L alone, what was fitted; such a result has no curves.
        plan: What was decided from the data. A fit against L alone has none, nor has a result
            that was saved in format 1 or 2.
        assumptions: The estimates under ``"any"``, ``"fast"`` and ``"none"`` corrections, and how
            well the data accept each. With c3 or a critical value imposed, ``"given"`` is that.
        against_omega: The estimates under each of the pool's priors on omega.
        alone: With several systems, each one's critical point and exponents when it is fitted
            alone, by Laplace's method, as in ``result.alone["A"]["c1"]``.
        tension: For each exponent, how far those estimates are from agreeing, in standard
            deviations.
        forecasts: Under the law ``loss``, the runs of the largest size, with what a fit without
            them predicts.
        optima: Under the law ``dynamic``, the best T of the fitted sizes and of a larger one, if
            the curves have an optimum.
    """

    data: ScalingData
    used: Tensor
    options: Options
    model: Model
    parameters: dict[str, Estimate]
    derived: dict[str, Estimate]
    samples: dict[str, Tensor]
    sampling: Sampling | None
    log_likelihood: float
    goodness: Goodness
    residuals: Tensor
    models: tuple[ModelScore, ...]
    stability: tuple[Refit, ...]
    undetermined: tuple[str, ...]
    warnings: tuple[ScalingWarning, ...]
    notes: tuple[str, ...]
    versions: Mapping[str, str]
    command: str | None = None
    frames: tuple[Frame, ...] = ()
    diverged: Tensor | None = None
    own_model: str | None = None
    definition: Any = None
    crossings: Crossings | None = None
    agreement: Agreement | None = None
    classes: tuple[ClassMatch, ...] = ()
    growth: tuple[Growth, ...] = ()
    plan: FitPlan | None = None
    assumptions: dict[str, Assumption] = field(default_factory=dict)
    against_omega: tuple[AssumedOmega, ...] = ()
    alone: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    tension: dict[str, float] = field(default_factory=dict)
    forecasts: tuple[Forecast, ...] = ()
    optima: tuple[Optimum, ...] = ()

    @property
    def draws(self) -> dict[str, Tensor]:
        """The sampler's draws by name, each of shape (draws,); empty for Laplace errors."""
        return {} if self.sampling is None else self.samples

    def require_plan(self) -> FitPlan:
        """Return the plan, or raise ``InputError`` if it cannot be carried out again."""
        if self.plan is None:
            cause = "is a fit against L alone" if self.growth else "was saved without one"
            raise InputError(f"this needs a result with a plan, and this one {cause}; fit it again")
        if self.own_model is not None and self.plan.model is None:
            raise InputError(
                f"this result was fitted with a user's own model, {self.own_model}: pass it as "
                "Result.load(path, model=...)"
            )
        return self.plan
