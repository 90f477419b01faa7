"""This module makes estimates from draws, and carries their errors through a formula."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchscale.fitting.estimates import Estimate
from torchscale.fitting.uncertainty import estimate_from_draws, find_central_interval

_STEP = 1e-4  # A derivative is taken over this share of an error.


class Drawn(NamedTuple):
    """A Drawn holds an estimate with its draws.

    The draws of the parameters of one fit line up, and so carry their correlations.
    """

    estimate: Estimate
    draws: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, members: np.ndarray, at_mode: float) -> "Drawn":
        """Summarise some draws.

        ``members`` has the index of the model that each draw came from. The spread between the
        models becomes the systematic error.
        """
        return cls(estimate_from_draws(draws, members, at_mode), draws)

    @classmethod
    def held(cls, value: float, count: int) -> "Drawn":
        """Make the estimate of a held parameter, with ``count`` equal draws."""
        return cls(Estimate.held(float(value)), np.full(count, value))

    @property
    def scores(self) -> np.ndarray:
        """Return the draws, shifted and scaled to mean 0 and sd 1, or zeros if they do not vary."""
        if self.estimate.fixed or not 0 < np.ptp(self.draws) < np.inf:
            return np.zeros(len(self.draws))
        return (self.draws - self.draws.mean()) / self.draws.std()


def derive(formula: Callable[..., np.ndarray], *inputs: Drawn) -> Drawn:
    """Apply a formula to some estimates.

    The errors are propagated to first order, since a quantity such as 1/c1 may have no moments. The
    draws supply only the correlations and the shape of the interval. They are stretched to each
    error, because they may lack the systematic one.
    """
    estimates = [one.estimate for one in inputs]
    draws = formula(*(one.draws for one in inputs))
    value = float(formula(*(estimate.value for estimate in estimates)))
    at_mode = float(formula(*(estimate.map for estimate in estimates)))

    def apply_to_stretched(widths: list[float]) -> np.ndarray:
        """Apply the formula to the draws, once those of each input have been given an sd."""
        pairs = zip(inputs, widths, strict=True)
        return formula(*(one.estimate.value + width * one.scores for one, width in pairs))

    def propagate(errors: list[float]) -> float:
        return float(apply_to_stretched([_STEP * error for error in errors]).std()) / _STEP

    totals = [estimate.total or 0.0 for estimate in estimates]
    sd, total = propagate([estimate.sd or 0.0 for estimate in estimates]), propagate(totals)
    spread = apply_to_stretched(totals)
    if np.ptp(spread) == 0:
        # It is fixed if it is constant although its learned inputs vary, as 0 / c1 is. Otherwise
        # some input simply has no error.
        fixed = all(one.estimate.fixed or one.scores.any() for one in inputs)
        return Drawn(Estimate(value, None, None, at_mode, fixed=fixed), draws)
    systematic = None
    if any(estimate.systematic is not None for estimate in estimates):
        systematic = math.sqrt(max(total**2 - sd**2, 0.0))
    return Drawn(Estimate(value, sd, systematic, at_mode, find_central_interval(spread)), draws)
