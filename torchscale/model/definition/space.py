"""This module maps one raw vector to the values of all parameters, and to their log prior."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchscale.model.likelihoods.problem import split_columns
from torchscale.model.parameters import Parameter, evaluate_replaced_prior
from torchscale.model.priors import Weak


class Coupling(Protocol):
    """A Coupling is an invertible change of some values, which depends on other values.

    The raw numbers and the priors describe the values before the change. Both methods take every
    value, each of shape (..., 1), and return those that change.
    """

    def apply(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]: ...
    def undo(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]: ...


class Shear(NamedTuple):
    """A Shear adds ``shift(*sources)`` to the value of ``target``, to straighten a known ridge."""

    target: str
    sources: tuple[str, ...]
    shift: Callable[..., Tensor]

    def apply(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the target's value with the shift added."""
        return {self.target: values[self.target] + self._find_shift(values)}

    def undo(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the target's value with the shift taken away."""
        return {self.target: values[self.target] - self._find_shift(values)}

    def _find_shift(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.shift(*(values[name] for name in self.sources))


class Variation(NamedTuple):
    """A Variation gives a space other fixed values and other normal priors.

    This is how the members of a pool differ. Leading axes make a batch of variations.

    Attributes:
        offset: What replaces the offset of the space's affine map, shape (..., 2 V + P), where V
            counts all parameters.
        stiffness: The default width of each free parameter's prior over the new one, (..., P).
    """

    offset: Tensor
    stiffness: Tensor


class ParameterSpace(nn.Module):
    """A ParameterSpace maps a raw vector of the P free parameters to all values and the log prior.

    Args:
        parameters: Every parameter, fixed ones included, in the order of the values.
        fixed: The values of those that stay out of the raw vector.
        device: Where the tensors live.
        flat: Use the paper's flat priors. Raw numbers are then linear in the values, and
            a positive parameter is the modulus of its raw number.
        couplings: Changes of some values in the light of others.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        fixed: Mapping[str, float],
        device: torch.device,
        flat: bool = False,
        couplings: Sequence[Coupling] = (),
    ) -> None:
        super().__init__()
        self.names = [parameter.name for parameter in parameters]
        self.fixed = dict(fixed)
        self.free = [parameter for parameter in parameters if parameter.name not in fixed]
        self.flat, self._couplings = flat, couplings
        # These parameters have a prior of their own. Each comes with its index in the raw vector.
        self._replaced = [(i, p) for i, p in enumerate(self.free) if p.prior is not None]

        # A value is exp(exponent) + linear, and the prior a standard normal in the residuals.
        # All three are affine in the raw vector, so one matrix product yields them, in three
        # sections. With so few numbers, an operation costs more in overhead than in arithmetic.
        self._sections = [len(parameters), len(parameters), len(self.free)]
        self._offset = torch.zeros(sum(self._sections), dtype=torch.float64, device="cpu")
        self._matrix = self._offset.new_zeros(sum(self._sections), len(self.free))
        self._log_norm = 0.0
        # A prior that is tied to one of `_replaced` is centred after the matrix product. Each entry
        # has its index in the raw vector, the anchor's index among the values, and its precision.
        self._late_ties: list[tuple[int, int, float]] = []
        self._fill_value_rows()
        if not flat:
            self._fill_prior_rows()
        self._positive = torch.tensor([parameter.positive for parameter in parameters])
        self.to(device)

    def _apply(self, move: Callable[[Tensor], Tensor], recurse: bool = True) -> "ParameterSpace":
        """Move the tensors under ``.to()``. They are not buffers, whose look-up is slow."""
        self._matrix, self._offset = move(self._matrix), move(self._offset)
        self._positive = move(self._positive)
        return self

    @property
    def device(self) -> torch.device:
        """Return the device of the space's tensors."""
        return self._matrix.device

    def _fill_value_rows(self) -> None:
        """Fill the first two sections of the affine map, which give exp(exponent) + linear.

        A parameter on a logarithmic scale uses only the exponent. Every other one uses only the
        linear part, and has the exponent -inf.
        """
        count = len(self.names)
        self._offset[:count] = -math.inf
        for name, value in self.fixed.items():
            self._offset[count + self.names.index(name)] = value
        for column, parameter in enumerate(self.free):
            row = self.names.index(parameter.name)
            if parameter.positive and not self.flat:
                self._matrix[row, column], self._offset[row] = 1.0, math.log(parameter.centre)
            else:
                unit = parameter.centre if parameter.positive else parameter.unit
                self._matrix[count + row, column] = unit
                self._offset[count + row] = parameter.centre

    def _fill_prior_rows(self) -> None:
        """Fill the last section, which gives each distance from a prior's centre in its widths."""
        first = 2 * len(self.names)
        for column, parameter in enumerate(self.free):
            if parameter.prior is not None:
                continue
            row, precision = first + column, parameter.unit / parameter.width
            self._matrix[row, column] = precision
            self._log_norm += math.log(precision / math.sqrt(2 * math.pi))
            if parameter.tied_to is not None:
                anchor = self.names.index(parameter.tied_to)
                if any(p.name == parameter.tied_to for _, p in self._replaced):
                    # Under a prior of its own, the anchor's logarithm need not be affine.
                    self._late_ties.append((column, anchor, precision))
                    self._offset[row] = precision * math.log(parameter.centre)
                    continue
                fixed = self.fixed.get(parameter.tied_to)
                log_anchor = float(self._offset[anchor]) if fixed is None else math.log(fixed)
                self._matrix[row] -= precision * self._matrix[anchor]
                self._offset[row] = precision * (math.log(parameter.centre) - log_anchor)

    def make_variation(
        self, fixed: Mapping[str, float], priors: Mapping[str, tuple[float, float]]
    ) -> Variation:
        """Make the ``Variation`` that has other fixed values and other normal priors.

        Args:
            fixed: New values of parameters that this space holds fixed.
            priors: For some free parameters, the shift of the prior's centre and its new width. For
                a positive parameter, both refer to its logarithm.
        """
        offset, count = self._offset.clone(), len(self.names)
        stiffness = offset.new_ones(len(self.free))
        for name, value in fixed.items():
            offset[count + self.names.index(name)] = value
        for column, parameter in enumerate(self.free):
            if parameter.name in priors:
                shift, width = priors[parameter.name]
                offset[2 * count + column] -= shift / parameter.width
                stiffness[column] = parameter.width / width
        return Variation(offset, stiffness)

    def __call__(self, raw: Tensor, variation: Variation | None = None) -> tuple[Tensor, Tensor]:
        """Map raw vectors (..., P) to the values, (..., len(names)), and the log prior, (...).

        The prior is a density of the raw vector. The batch axes of a ``variation`` broadcast with
        those of ``raw``.
        """
        affine = raw @ self._matrix.mT + (self._offset if variation is None else variation.offset)
        exponent, linear, residual = affine.split_with_sizes(self._sections, -1)
        values = exponent.exp() + linear
        log_prior: Tensor | float = self._log_norm
        if self.flat:
            values = torch.where(self._positive, values.abs(), values)
        if self._replaced:
            entries, residuals = list(values.unbind(-1)), list(residual.unbind(-1))
            for column, parameter in self._replaced:
                value, density = evaluate_replaced_prior(parameter, raw[..., column])
                entries[self.names.index(parameter.name)] = value
                log_prior = log_prior + density
            for column, anchor, precision in self._late_ties:
                residuals[column] = residuals[column] - precision * entries[anchor].log()
            values, residual = torch.stack(entries, -1), torch.stack(residuals, -1)
        if variation is not None:
            residual = residual * variation.stiffness
            log_prior = log_prior + variation.stiffness.log().sum(-1)
        log_density = log_prior - 0.5 * torch.linalg.vecdot(residual, residual)
        return self._couple(values), log_density

    def _couple(self, values: Tensor) -> Tensor:
        """Apply each coupling in turn to values of shape (..., len(names))."""
        if not self._couplings:
            return values
        named = dict(zip(self.names, split_columns(values), strict=True))
        changed = False
        for coupling in self._couplings:
            if changes := coupling.apply(named):
                named = named | changes
                changed = True
        return torch.cat(list(named.values()), -1) if changed else values

    def sample(self, shape: Sequence[int] = ()) -> Tensor:
        """Draw raw vectors of shape (*shape, P) from the prior, with torch's global generator."""
        raws: dict[str, Tensor] = {}
        values = {name: self._make_tensor(value) for name, value in self.fixed.items()}
        for p in self.free:
            raws[p.name] = torch.randn(shape, dtype=torch.float64, device=self.device)
            raws[p.name] *= p.width / p.unit
            if p.prior is not None and not isinstance(p.prior, Weak):
                raws[p.name] = p.to_raw(self._make_tensor(p.prior.sample(torch.Size(shape))))
            elif p.prior is None and p.tied_to is not None:
                raws[p.name] += (values[p.tied_to] / p.centre).log()
            values[p.name] = p.link(raws[p.name])
        return torch.stack(list(raws.values()), -1)

    def to_values(self, raw: Tensor, variation: Variation | None = None) -> dict[str, Tensor]:
        """Convert raw vectors (..., P) to every parameter's value by name, each of shape (...)."""
        values, _ = self(raw, variation)
        return dict(zip(self.names, values.unbind(-1), strict=True))

    def to_raw(self, values: Mapping[str, Tensor | float]) -> Tensor:
        """Convert values that broadcast to shape (...) into raw vectors of shape (..., P).

        A parameter that ``values`` lacks takes the centre of its prior. Other names are ignored.
        """
        free_values = {}
        for parameter in self.free:
            centre: Tensor | float = parameter.centre
            if parameter.tied_to is not None:
                centre = values.get(parameter.tied_to, centre)
            free_values[parameter.name] = self._make_tensor(values.get(parameter.name, centre))
        known = free_values | {name: self._make_tensor(value) for name, value in self.fixed.items()}
        for coupling in self._couplings:
            changes = coupling.undo({name: value.unsqueeze(-1) for name, value in known.items()})
            free_values |= {name: value.squeeze(-1) for name, value in changes.items()}
        raws = []
        for parameter in self.free:
            value = free_values[parameter.name]
            if self.flat and parameter.positive and parameter.prior is None:
                raws.append(value / parameter.centre - 1)
            else:
                raws.append(parameter.to_raw(value))
        if not raws:
            return self._make_tensor([])
        return torch.stack(torch.broadcast_tensors(*raws), -1)

    def _make_tensor(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=torch.float64, device=self.device)
