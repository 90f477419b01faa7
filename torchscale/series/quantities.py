"""The observables that were asked for, as one function of the means of their moments."""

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
    """Observables, and what their formulas need to know of the model.

    Attributes:
        dim: The lattice has V = L^dim sites.
        is_coupling: Whether the control parameter is beta, and not a temperature.
    """

    observables: Sequence[FunctionOfMeans]
    dim: float | None = None
    is_coupling: bool = False

    @cached_property
    def moments(self) -> list[str]:
        """Every expression whose mean is taken."""
        return list(dict.fromkeys(m for observable in self.observables for m in observable.moments))

    def sites(self, L: float) -> float:
        """The volume V."""
        if self.dim is None:
            raise InputError("the number of sites is V = L^dim: give the dimension, as in --dim 3")
        return L**self.dim

    def beta(self, T: np.ndarray) -> np.ndarray:
        """The coupling at values of the control parameter. The map is its own inverse."""
        return T if self.is_coupling else 1 / T

    def get_setting(self, name: str, L: float, T: Any) -> Any:
        """Give the value of L, T, V or beta."""
        if name == "V":
            return self.sites(L)
        return L if name == "L" else self.beta(T) if name == "beta" else T

    def at(self, L: float, T: np.ndarray) -> Evaluate:
        """The function for one size. Its rows run over the observables, and within each over T."""
        setting = partial(self.get_setting, L=L, T=T)

        def evaluate(means: np.ndarray) -> np.ndarray:
            def look_up(moment: str) -> np.ndarray:
                return means[..., self.moments.index(moment)]

            # With disorder, a <x> outside any [ ] is averaged over the samples too.
            mean = Means(look_up, setting, look_up)
            values = (observable.function(mean) for observable in self.observables)
            return np.hstack([np.broadcast_to(value, means.shape[:2]) for value in values])

        return evaluate
