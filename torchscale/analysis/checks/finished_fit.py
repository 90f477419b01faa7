"""What every check is given, and what it gives back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torchscale.fitting.estimates import Estimate
from torchscale.fitting.maxima import Estimated
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.pool import Pool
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

    @property
    def pool(self) -> Pool:
        """The models whose average is the answer."""
        return self.estimated.pool


def join_with_and(items: Sequence[str]) -> str:
    """Join words as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
