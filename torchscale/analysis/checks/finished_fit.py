"""What every check is given, and what it gives back."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torchscale.fitting.estimates import Estimate
from torchscale.fitting.maxima import Estimated
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.pool import Pool
from torchscale.results.assumption_records import Assumption
from torchscale.results.records import Goodness, Sampling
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

    @property
    def pool(self) -> Pool:
        """The models whose average is the answer."""
        return self.estimated.pool

    @property
    def default(self) -> Pool:
        """The default models, or the best of them, which other models are held against."""
        estimated = self.estimated
        return estimated.alternatives.get("unassumed") or estimated.reference or estimated.pool

    def gain(self, other: Pool | None) -> float:
        """Measure the log evidence by which an alternative beats every default model."""
        if other is None or not other.converged:
            return -math.inf
        return other.log_evidences[0] - max(self.default.log_evidences)


def join_with_and(items: Sequence[str]) -> str:
    """Join words as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
