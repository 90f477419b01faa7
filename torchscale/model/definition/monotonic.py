"""This module keeps the nonlinear scaling field from turning round within the data.

A field that turns round can have a second zero, which would pass for a second critical point.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

# The field's slope is 1 at tc, and its dip is how far that slope falls within the data. A dip up to
# the first number is left exactly as it is, and a deeper one is pressed towards the second.
_UNTOUCHED, _DEEPEST = 0.75, 0.98
_ROOM = _DEEPEST - _UNTOUCHED
_PLACES = 33  # the number of temperatures at which the slope is evaluated
# A user's optimizer may reach a dip that no raw numbers give. This keeps its inverse finite.
_MOST_STRETCH = 1e3


class MonotonicField(NamedTuple):
    """A MonotonicField scales the b of t (1 + b1 t + ...) down until that field rises throughout.

    It is a smooth map, and no wall in the prior, so an optimizer or a sampler never hits it.

    Attributes:
        tc: The name of the critical point.
        terms: The names of b1, b2 and so on.
        t_low: The lowest T of the data.
        t_high: The highest T of the data.
    """

    tc: str
    terms: tuple[str, ...]
    t_low: float
    t_high: float

    def apply(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the scaled terms, or nothing if none changes. Each value has shape (..., 1)."""
        if not self._may_dip(values):
            return {}
        dip = self._measure_dip(values).clamp_min(_UNTOUCHED)
        excess = (dip - _UNTOUCHED) / _ROOM
        pressed = _UNTOUCHED + _ROOM * excess * (1 + excess.square()).rsqrt()
        return {name: values[name] * (pressed / dip) for name in self.terms}

    def undo(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the terms from which ``apply`` would make these."""
        pressed = self._measure_dip(values).clamp_min(_UNTOUCHED)
        share = (pressed - _UNTOUCHED) / _ROOM
        dip = _UNTOUCHED + _ROOM * share * (1 - share.square()).clamp_min(_MOST_STRETCH**-2).rsqrt()
        return {name: values[name] * (dip / pressed) for name in self.terms}

    @torch.no_grad()
    def _may_dip(self, values: Mapping[str, Tensor]) -> bool:
        """Return whether the dip may be deep enough to change any term.

        Ruling that out, where it is cheap, saves a tenth of the time of the usual gradient.
        """
        if not values[self.tc].is_cpu:  # the answer would have to wait for the device
            return True
        is_deep = (self._measure_dip(values) > _UNTOUCHED).any()
        try:
            return bool(is_deep)
        except RuntimeError:  # under torch.vmap there is no one answer
            return True

    def _measure_dip(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return how far the field's slope falls below 1, with shape (..., 1).

        The slope is evaluated across the data, and on to tc if that lies beyond them.
        """
        tc = values[self.tc]
        steps = torch.linspace(0, 1, _PLACES, dtype=tc.dtype, device=tc.device)
        t = torch.lerp((self.t_low - tc).clamp_max(0), (self.t_high - tc).clamp_min(0), steps)
        # Horner's rule gives the slope less one, which is 2 b1 t + 3 b2 t^2 + ...
        rise = torch.zeros_like(t)
        for power in range(len(self.terms), 0, -1):
            rise = rise.add(values[self.terms[power - 1]], alpha=power + 1) * t
        return -rise.amin(-1, keepdim=True)
