"""Estimates from draws, and those of functions of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchscale.fitting.estimates import Estimate
from torchscale.fitting.uncertainty import central_interval, estimate_from_draws

_STEP = 1e-4  # in errors, for a derivative


class Drawn(NamedTuple):
    """An estimate with its draws. Those of one fit line up, and so carry the correlations."""

    estimate: Estimate
    draws: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, members: np.ndarray, at_mode: float) -> "Drawn":
        """Summarise draws, each of which belongs to one of some ``members``."""
        return cls(estimate_from_draws(draws, members, at_mode), draws)

    @classmethod
    def held(cls, value: float, count: int) -> "Drawn":
        """A fixed parameter."""
        return cls(Estimate.held(float(value)), np.full(count, value))

    @property
    def scores(self) -> np.ndarray:
        """The draws, shifted and scaled to mean 0 and sd 1; zeros if they do not vary."""
        if self.estimate.fixed or not 0 < np.ptp(self.draws) < np.inf:
            return np.zeros(len(self.draws))
        return (self.draws - self.draws.mean()) / self.draws.std()


def derived(formula: Callable[..., np.ndarray], *inputs: Drawn) -> Drawn:
    """A function of estimates. Its errors are of first order, since 1/c1 may have no moments.

    The draws are stretched to each error, because they may lack the systematic one.
    """
    estimates, draws = [one.estimate for one in inputs], formula(*(one.draws for one in inputs))
    value = float(formula(*(e.value for e in estimates)))
    at_mode = float(formula(*(e.map for e in estimates)))

    def stretched(error: str, factor: float) -> np.ndarray:
        steps = (factor * (getattr(one.estimate, error) or 0.0) * one.scores for one in inputs)
        return formula(*(e.value + step for e, step in zip(estimates, steps, strict=True)))

    sd, total = (float(stretched(error, _STEP).std()) / _STEP for error in ("sd", "total"))
    if not np.ptp(spread := stretched("total", 1.0)):
        fixed = all(one.estimate.fixed or one.scores.any() for one in inputs)  # as 0 / c1 is
        return Drawn(Estimate(value, None, None, at_mode, fixed=fixed), draws)
    scanned = any(e.systematic is not None for e in estimates)
    systematic = math.sqrt(max(total**2 - sd**2, 0.0)) if scanned else None
    return Drawn(Estimate(value, sd, systematic, at_mode, central_interval(spread)), draws)
