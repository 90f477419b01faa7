"""This module joins the requested observables into one function of the means of their moments.

The jackknife evaluates that function with each bin, or each disorder sample, left out in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchscale.errors import InputError
from torchscale.series.jackknife import Evaluate
from torchscale.series.observables import FunctionOfMeans, Means


@dataclass(frozen=True)
class Quantities:
    """Quantities hold some observables, and what their formulas need to know of the simulation.

    Attributes:
        observables: The observables to measure.
        dim: The dimension of the lattice, which has V = L^dim sites.
        is_coupling: Whether the control parameter is the coupling beta, and not a temperature.
    """

    observables: Sequence[FunctionOfMeans]
    dim: float | None = None
    is_coupling: bool = False

    @cached_property
    def moments(self) -> list[str]:
        """Return every expression whose mean is taken, each once."""
        return list(dict.fromkeys(m for observable in self.observables for m in observable.moments))

    def count_sites(self, L: float) -> float:
        """Return the volume V of a lattice of this size."""
        if self.dim is None:
            raise InputError("the number of sites is V = L^dim: give the dimension, as in --dim 3")
        return L**self.dim

    def convert_to_beta(self, T: np.ndarray) -> np.ndarray:
        """Convert values of the control parameter to couplings, or back. The map is the same."""
        return T if self.is_coupling else 1 / T

    def get_setting(self, name: str, L: float, T: Any) -> Any:
        """Return the value of L, T, V or beta, by its name."""
        if name == "L":
            return L
        if name == "V":
            return self.count_sites(L)
        if name == "beta":
            return self.convert_to_beta(T)
        return T

    def at(self, L: float, T: np.ndarray) -> Evaluate:
        """Make the function that computes the observables from the means, for one size and some T.

        Its output runs over the observables, and within each observable over T.
        """
        setting = partial(self.get_setting, L=L, T=T)

        def evaluate(means: np.ndarray) -> np.ndarray:
            def look_up(moment: str) -> np.ndarray:
                return means[..., self.moments.index(moment)]

            # With disorder, a <x> outside any [ ] is averaged over the samples too.
            mean = Means(look_up, setting, look_up)
            values = (observable.function(mean) for observable in self.observables)
            return np.hstack([np.broadcast_to(value, means.shape[:2]) for value in values])

        return evaluate
