"""This module defines the records of how the estimates depend on what is assumed."""

from dataclasses import dataclass

from torchscale.fitting.estimates import Estimate
from torchscale.results.records import Measured

# What each value of the option ``corrections`` assumes, in words.
ASSUMED = {
    "any": "the corrections to scaling may be slow or fast",
    "fast": "omega is at least 1/nu",
    "none": "the sizes are beyond corrections to scaling",
}


@dataclass(frozen=True)
class Assumption:
    """An Assumption compares a fit under one assumption with the fit that assumes nothing.

    Both use Laplace's method. The fit that assumes nothing has the key ``any``.

    Attributes:
        statement: What is assumed, in words.
        estimates: The critical point and the exponents under the assumption.
        log_odds: The log evidence of its best model, less that of the best under ``any``. It is
            ``None`` if either has no proper maximum.
        shift: The farthest that the assumption moves an estimate, in total errors of ``any``.
        accepted: Whether the data allow the assumption. That does not show it to be true.
        made: Whether the fit made this assumption.
    """

    statement: str
    estimates: dict[str, Estimate]
    log_odds: float | None
    shift: float
    accepted: bool
    made: bool


@dataclass(frozen=True)
class AssumedOmega:
    """An AssumedOmega summarises the members of the pool that share one prior on omega.

    Attributes:
        omega: Their estimate of omega, which is about the centre of that prior.
        estimates: Their critical point and exponents, with the total errors.
        log_odds: The log evidence of the best of them, less that of the best of all members.
    """

    omega: Measured
    estimates: dict[str, Measured]
    log_odds: float
