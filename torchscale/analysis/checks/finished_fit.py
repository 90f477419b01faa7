"""This module defines what a check is given, a ``FinishedFit``, and what it yields, warnings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torchscale.analysis.goodness import measure_goodness
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.maxima import Estimated
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.pool import Pool
from torchscale.model.definition.naming import rename_within_system
from torchscale.results.assumption_records import Assumption
from torchscale.results.records import Forecast, Goodness, Sampling
from torchscale.warnings import ScalingWarning

Warnings = Iterator[ScalingWarning]


class FinishedFit(NamedTuple):
    """A FinishedFit holds everything that was computed in a fit, for the checks to read.

    Attributes:
        plan: What the fit decided to do.
        estimated: The models of the plan, each at its maximum.
        estimates: The estimate of every parameter and derived quantity, by name.
        goodness: The summary of the residuals.
        sampling: How the draws were made, or ``None`` if there are none.
        assumptions: The estimates under each assumption about the corrections to scaling.
        alone: With several systems, the estimates that each gives alone, by its label.
        tension: How far the systems alone disagree about each exponent, in standard deviations.
        forecasts: For training runs, the largest size as a fit without it predicts it.
    """

    plan: FitPlan
    estimated: Estimated
    estimates: Mapping[str, Estimate]
    goodness: Goodness
    sampling: Sampling | None
    assumptions: Mapping[str, Assumption]
    alone: Mapping[str, Mapping[str, Estimate]] = {}
    tension: Mapping[str, float] = {}
    forecasts: tuple[Forecast, ...] = ()

    @property
    def pool(self) -> Pool:
        """Return the models whose average is the answer."""
        return self.estimated.pool

    @property
    def default_pool(self) -> Pool:
        """Return the default models, or the best of them, with which alternatives are compared.

        They differ from ``pool`` if the user has given the orders or made an assumption.
        """
        estimated = self.estimated
        return estimated.alternatives.get("unassumed") or estimated.reference or estimated.pool

    def narrow_to_system(self, system: str) -> "FinishedFit":
        """Return the fit of one system alone, but with the estimates of the joint fit."""
        pool, parts = self.estimated.alone[system], self.pool.posterior.data.parts
        return FinishedFit(
            plan=self.plan.systems[system],
            estimated=Estimated(pool, None, {}, [], 0),
            estimates=rename_within_system(self.estimates, parts, system),
            goodness=measure_goodness(pool),
            sampling=None,
            assumptions={},
        )

    def measure_gain(self, alternative: Pool) -> float:
        """Return the log evidence by which an alternative beats the best default model.

        The gain is minus infinity if the alternative has no proper maximum.
        """
        if not alternative.converged:
            return -math.inf
        return alternative.log_evidences[0] - max(self.default_pool.log_evidences)


def name_system(label: str, warning: ScalingWarning) -> ScalingWarning:
    """Return a copy of a warning that says which system it is about."""
    return type(warning)(f"System {label}: {warning.message}")


def join_with_and(items: Sequence[str]) -> str:
    """Join one or more words as a sentence lists them: "a, b and c"."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"
