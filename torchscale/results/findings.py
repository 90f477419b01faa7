"""This module defines the fields of a result, from which its text, exports and file are made.

They are apart from ``Result`` so that the modules that ``Result`` calls can name their type without
importing it.
"""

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
    """Findings hold the fields of a ``Result``: a fitted model, its estimates and its checks.

    All tensors are on the CPU.

    Attributes:
        data: The table, after the user's selection of rows.
        used: A mask of the rows of ``data`` that were fitted. The scan may have left some out.
        options: The options of the fit.
        model: The law and the orders. For a pool, this is the form that its members share.
        parameters: An estimate of each parameter by name, the physical ones first.
        derived: The estimates of ``nu`` = 1/c1 and ``c2/c1``. With ``dim``, there are also ``eta``,
            ``beta`` and ``gamma``.
        samples: Draws of every parameter and derived quantity, chain after chain. If no sampler
            ran, they come from the Gaussian approximation.
        sampling: How the draws were made, or ``None`` if the errors come from Laplace's method.
        log_likelihood: The log likelihood of the fitted rows at the MAP, without the priors.
        goodness: How well the model describes the fitted rows.
        residuals: Each row's standardised leave-one-out residual, or NaN where it was not fitted.
        models: The models that were fitted, best first.
        stability: The fits of the stability scan, to other models and to cuts of the rows. The
            leading fit comes first.
        undetermined: The names of the parameters about which the data say nothing: c3, or ch.
        warnings: The reasons not to believe the fit.
        notes: Choices that the fit made and that the user should know of.
        versions: The version of each piece of software that made the result.
        command: The command line that made the result, or ``None`` if it was made from Python.
        frames: The constants that bring each observable to order one. If this is empty, they are
            worked out from ``data``.
        diverged: For each draw, whether the trajectory that led to it diverged.
        own_model: A description of the user's own ``ScalingGP``, if one was fitted.
        definition: The user's own ``ScalingGP`` itself, unless the result was loaded without it.
        crossings: The crossings of the curves of pairs of sizes, or ``None`` if there are none.
        agreement: Whether the crossings tend to the fit's critical point.
        classes: With ``dim``, the universality classes of that dimension, nearest first.
        growth: For a fit against L alone, the values that were fitted, with a record for each
            observable. Such a result has no curves. For any other fit, this is empty.
        plan: The decisions that were made from the data. A fit against L alone has no plan, nor has
            a result that was saved in format 1 or 2.
        assumptions: The estimates under ``"any"``, ``"fast"`` and ``"none"`` corrections, and how
            well the data accept each. If c3 or a critical value was imposed, the key ``"given"``
            stands for that assumption.
        against_omega: The estimates under each of the pool's priors on omega.
        alone: With several systems, each one's critical point and exponents when it is fitted
            alone, by Laplace's method, as in ``result.alone["A"]["c1"]``.
        tension: For each exponent, how far the estimates in ``alone`` are from agreeing, in
            standard deviations.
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
        """Return the sampler's draws by name, each of shape (draws,), or {} if no sampler ran."""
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
