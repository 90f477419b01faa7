"""What every check is given, and what it gives back."""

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
    """The plan, the maxima, the estimates and the diagnostics that a verdict rests on."""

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
        """The models whose average is the answer."""
        return self.estimated.pool

    @property
    def default(self) -> Pool:
        """The default models, or the best of them, which other models are held against."""
        estimated = self.estimated
        return estimated.alternatives.get("unassumed") or estimated.reference or estimated.pool

    def narrow(self, system: str) -> "FinishedFit":
        """Give one system's fit alone, but with the estimates of the joint fit."""
        pool, parts = self.estimated.alone[system], self.pool.posterior.data.parts
        estimates = rename_within_system(self.estimates, parts, system)
        estimated = Estimated(pool, None, {}, [], 0)
        return FinishedFit(
            self.plan.systems[system], estimated, estimates, measure_goodness(pool), None, {}
        )

    def gain(self, other: Pool | None) -> float:
        """Measure the log evidence by which an alternative beats every default model."""
        if other is None or not other.converged:
            return -math.inf
        return other.log_evidences[0] - max(self.default.log_evidences)


def name_system(label: str, warning: ScalingWarning) -> ScalingWarning:
    """Say in a warning which system it is about."""
    return type(warning)(f"System {label}: {warning.message}")


def join_with_and(items: Sequence[str]) -> str:
    """Join words as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
