"""This module defines ``Estimate``, the record of one quantity's value and errors.

It imports no torch, so that the command starts quickly.
"""

import math
from dataclasses import dataclass

Z95 = 1.959964  # 95% of a normal distribution lie within so many sd


@dataclass(frozen=True)
class Estimate:
    """An Estimate holds the value and the errors of one parameter, in the user's units.

    Attributes:
        value: The posterior mean; the MAP when there are no draws.
        sd: The posterior standard deviation within a model; ``None`` for a fixed parameter.
        systematic: The spread between models.
        map: The value at the maximum of the posterior; in a pool, of its best member.
        interval: The central 95%, with the systematic error.
        ess: The bulk effective sample size.
        r_hat: The rank-normalised split R-hat.
        fixed: Whether the parameter was held.
    """

    value: float
    sd: float | None
    systematic: float | None
    map: float
    interval: tuple[float, float] | None = None
    ess: float | None = None
    r_hat: float | None = None
    fixed: bool = False

    @classmethod
    def held(cls, value: float) -> "Estimate":
        """Make the estimate of a fixed parameter, which has no errors.

        Args:
            value: The value at which it was held.
        """
        return cls(value, None, None, value, fixed=True)

    @property
    def total(self) -> float | None:
        """Return the error to publish, which is sd and systematic in quadrature.

        It is ``None`` if there is no sd.
        """
        return None if self.sd is None else math.hypot(self.sd, self.systematic or 0.0)


def write_with_interval(estimate: Estimate) -> str:
    """Write a value with its 95% interval, which suits one whose error is a factor."""
    assert estimate.interval is not None
    low, high = estimate.interval
    return f"{estimate.value:.4g} ({low:.4g} to {high:.4g})"
