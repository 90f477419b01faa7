"""This module converts a prior on a conventional exponent to one on the model's parameter.

For example, a user's prior on nu implies one on c1 = 1/nu, and a prior on eta implies one on c2.
"""

import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"


class Conversion(NamedTuple):
    """A Conversion is the function shift + scale x, or 1 / x if ``is_reciprocal``."""

    shift: float = 0.0
    scale: float = 1.0
    is_reciprocal: bool = False

    def apply(self, x: Any) -> Any:
        """Evaluate the function at a number or a tensor."""
        return 1 / x if self.is_reciprocal else self.shift + self.scale * x

    def invert(self, y: Tensor) -> Tensor:
        """Return the x at which the function has the value ``y``."""
        return 1 / y if self.is_reciprocal else (y - self.shift) / self.scale

    def write(self, prior: object) -> str:
        """Write the mapped prior as text, such as ``1/normal(0.63, 0.01)``."""
        return f"1/{prior}" if self.is_reciprocal else f"{self.shift!r}{self.scale:+}*{prior}"

    @classmethod
    def read(cls, text: str) -> tuple["Conversion | None", str]:
        """Split text that ``write`` made into the conversion and the text of the original prior.

        The conversion is ``None`` if the text has none.
        """
        if text.startswith("1/"):
            return RECIPROCAL, text.removeprefix("1/")
        if parts := re.fullmatch(rf"({_NUMBER})(?=[-+])({_NUMBER})\*(.*)", text):
            return cls(float(parts[1]), float(parts[2])), parts[3]
        return None, text


RECIPROCAL = Conversion(is_reciprocal=True)


class MappedPrior(Distribution):
    """A MappedPrior is the distribution of ``conversion.apply(x)``, where x follows ``base``.

    A reciprocal is taken of the positive values of x alone. torch's ``TransformedDistribution`` is
    not used, because it would lose the ends of a bounded support.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, base: Distribution, conversion: Conversion) -> None:
        super().__init__(validate_args=False)
        self.base, self.conversion = base, conversion

    def __repr__(self) -> str:
        return self.conversion.write(self.base)

    @property
    def support(self) -> Any:
        low = float(getattr(self.base.support, "lower_bound", -math.inf))
        high = float(getattr(self.base.support, "upper_bound", math.inf))
        if self.conversion.is_reciprocal:
            if high <= 0:
                return constraints.less_than(0.0)
            return constraints.interval(1 / high, 1 / low if low > 0 else math.inf)
        if math.isinf(low) and math.isinf(high):
            return constraints.real
        return constraints.interval(*sorted(map(self.conversion.apply, (low, high))))

    def log_prob(self, value: Tensor) -> Tensor:
        log_density = self.base.log_prob(self.conversion.invert(value))
        if self.conversion.is_reciprocal:
            return log_density - 2 * value.log()
        return log_density - math.log(abs(self.conversion.scale))

    def cdf(self, value: Tensor) -> Tensor:
        below = self.base.cdf(self.conversion.invert(value))
        return 1 - below if self.conversion.is_reciprocal or self.conversion.scale < 0 else below

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.conversion.apply(self.base.sample(torch.Size(sample_shape)))
