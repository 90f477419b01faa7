"""One parameter: its prior, and the map between its value and a raw number of order one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints
from torch.distributions.transforms import AffineTransform, ComposeTransform, ExpTransform


@dataclass(frozen=True)
class Parameter:
    """The declaration of a parameter, in the user's units.

    Attributes:
        name: What ``fix``, ``start`` and the result call it.
        centre: The median of its prior.
        width: The standard deviation of its normal prior; of its logarithm if ``positive``.
        positive: Whether it is learned on a logarithmic scale.
        step: The change that one raw unit stands for. The default is ``width``.
        held: A value at which it stays unless it is freed.
        optional: Whether it is a term that model choice may add. While it is at ``held``, it
            is left out of the model altogether.
        shared: Whether the observables of a joint fit have it in common.
        tied_to: A positive parameter whose value takes the place of ``centre`` in the prior.
        prior: A distribution of the value that replaces the normal prior.
    """

    name: str
    centre: float = 0.0
    width: float = 1.0
    positive: bool = False
    step: float | None = None
    held: float | None = None
    optional: bool = False
    shared: bool = True
    tied_to: str | None = None
    prior: Distribution | None = None

    def __post_init__(self) -> None:
        if self.width <= 0 or (self.positive and self.centre <= 0):
            raise ValueError(
                f"parameter {self.name!r} needs a positive width, "
                "and a positive centre if it is positive itself"
            )

    @property
    def unit(self) -> float:
        """The change of the value, or of its logarithm, for one raw unit."""
        return 1.0 if self.positive else self.step or self.width

    @property
    def link(self) -> Transform:
        """The bijection from the raw number to the value."""
        support = constraints.real if self.prior is None else self.prior.support
        if support is not constraints.real:
            return biject_to(support)
        if self.positive:
            return ComposeTransform([AffineTransform(math.log(self.centre), 1.0), ExpTransform()])
        return AffineTransform(self.centre, self.unit)

    def to_raw(self, value: Tensor) -> Tensor:
        """The raw number of a value. A value outside the prior's support is moved inside."""
        support = None if self.prior is None else self.prior.support
        low, high = (
            float(getattr(support, end, math.nan)) for end in ("lower_bound", "upper_bound")
        )
        margin = 0.01 * (self.unit if math.isnan(high - low) else high - low)
        value = torch.where(value <= low, low + margin, value)
        value = torch.where(value >= high, high - margin, value)
        return self.link.inv(value)
