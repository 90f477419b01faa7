"""What an answer rests on: the estimates under each assumption, and how the data take it."""

from dataclasses import dataclass

from torchscale.fitting.estimates import Estimate
from torchscale.results.records import Measured

ASSUMED = {
    "any": "the corrections to scaling may be slow or fast",
    "fast": "omega is at least 1/nu",
    "none": "the sizes are beyond corrections to scaling",
}


@dataclass(frozen=True)
class Assumption:
    """A fit under one assumption, by Laplace's method, against the fit that assumes nothing.

    Attributes:
        statement: What is assumed, in words.
        estimates: The critical point and the exponents.
        log_odds: The log evidence of its best model, less that of the best under ``any``. It is
            ``None`` if either has no proper maximum.
        shift: The farthest that it moves an estimate, in total errors of ``any``.
        accepted: Whether the data allow it. That does not show it to be true.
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
    """The members of the pool that share a prior on omega.

    Attributes:
        omega: Their estimate of it, which is about the centre of that prior.
        estimates: The critical point and the exponents, with their total errors.
        log_odds: The log evidence of the best of them, less that of the best of all members.
    """

    omega: Measured
    estimates: dict[str, Measured]
    log_odds: float
