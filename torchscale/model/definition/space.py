"""All the parameters of a model as one raw vector, with its prior."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchscale.model.likelihoods.problem import columns
from torchscale.model.parameters import Parameter, Weak, replaced_log_prior


class Coupling(Protocol):
    """An invertible change of some values. Their raw numbers and priors are those before it.

    Both methods take every value, each of shape (..., 1), and give those that change.
    """

    def apply(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]: ...
    def undo(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]: ...


class Shear(NamedTuple):
    """Adds ``shift(*sources)`` to the value of ``target``, which straightens a known ridge."""

    target: str
    sources: tuple[str, ...]
    shift: Callable[..., Tensor]

    def apply(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Add the shift."""
        return {self.target: values[self.target] + self._find_shift(values)}

    def undo(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Take the shift away."""
        return {self.target: values[self.target] - self._find_shift(values)}

    def _find_shift(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.shift(*(values[name] for name in self.sources))


class Variation(NamedTuple):
    """What sets the fixed values and the priors apart, for one case or for a batch of them."""

    offset: Tensor
    stiffness: Tensor


class ParameterSpace(nn.Module):
    """The map from a raw vector of the free parameters to all values and the log prior.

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
        self._replaced = [(i, p) for i, p in enumerate(self.free) if p.prior is not None]

        # A value is exp(exponent) + linear, and the prior a standard normal in the residuals.
        # All three are affine in the raw vector, so that one product yields them: at this
        # size each tensor operation costs more in overhead than in arithmetic.
        self._sections = [len(parameters), len(parameters), len(self.free)]
        self._offset = torch.zeros(sum(self._sections), dtype=torch.float64, device="cpu")
        self._matrix = self._offset.new_zeros(sum(self._sections), len(self.free))
        self._log_norm = 0.0
        self._late_ties: list[tuple[int, int, float]] = []
        self._fill_value_rows()
        if not flat:
            self._fill_prior_rows()
        self._positive = torch.tensor([parameter.positive for parameter in parameters])
        self.to(device)

    def _apply(self, move: Callable[[Tensor], Tensor], recurse: bool = True) -> "ParameterSpace":
        """Follow ``.to()``. These are not buffers, whose look-up is slow in the inner loop."""
        self._matrix, self._offset = move(self._matrix), move(self._offset)
        self._positive = move(self._positive)
        return self

    @property
    def device(self) -> torch.device:
        """Where the tensors live."""
        return self._matrix.device

    def _fill_value_rows(self) -> None:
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

    def variation(
        self, fixed: Mapping[str, float], priors: Mapping[str, tuple[float, float]]
    ) -> Variation:
        """With other values of fixed parameters, and other normal priors of free ones.

        A prior is a shift of its centre and a new width; of a positive parameter's logarithm.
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
        """Values, shape (..., all), and the log prior of ``raw``, shape (..., free)."""
        affine = raw @ self._matrix.mT + (self._offset if variation is None else variation.offset)
        exponent, linear, residual = affine.split_with_sizes(self._sections, -1)
        values = exponent.exp() + linear
        log_prior: Tensor | float = self._log_norm
        if self.flat:
            values = torch.where(self._positive, values.abs(), values)
        if self._replaced:
            parts, residuals = list(values.unbind(-1)), list(residual.unbind(-1))
            for column, parameter in self._replaced:
                value, density = replaced_log_prior(parameter, raw[..., column])
                parts[self.names.index(parameter.name)], log_prior = value, log_prior + density
            for column, anchor, precision in self._late_ties:
                residuals[column] = residuals[column] - precision * parts[anchor].log()
            values, residual = torch.stack(parts, -1), torch.stack(residuals, -1)
        if variation is not None:
            residual = residual * variation.stiffness
            log_prior = log_prior + variation.stiffness.log().sum(-1)
        log_density = log_prior - 0.5 * torch.linalg.vecdot(residual, residual)
        return self._couple(values), log_density

    def _couple(self, values: Tensor) -> Tensor:
        if not self._couplings:
            return values
        named, changed = dict(zip(self.names, columns(values), strict=True)), False
        for coupling in self._couplings:
            if changes := coupling.apply(named):
                named, changed = named | changes, True
        return torch.cat(list(named.values()), -1) if changed else values

    def sample(self, shape: Sequence[int] = ()) -> Tensor:
        """Raw vectors drawn from the prior, with torch's global generator."""
        raws: dict[str, Tensor] = {}
        values = {name: self._tensor(value) for name, value in self.fixed.items()}
        for p in self.free:
            raws[p.name] = torch.randn(shape, dtype=torch.float64, device=self.device)
            raws[p.name] *= p.width / p.unit
            if p.prior is not None and not isinstance(p.prior, Weak):
                raws[p.name] = p.to_raw(self._tensor(p.prior.sample(torch.Size(shape))))
            elif p.prior is None and p.tied_to is not None:
                raws[p.name] += (values[p.tied_to] / p.centre).log()
            values[p.name] = p.link(raws[p.name])
        return torch.stack(list(raws.values()), -1)

    def to_values(self, raw: Tensor, variation: Variation | None = None) -> dict[str, Tensor]:
        """Every parameter's value by name, each of shape (...)."""
        return dict(zip(self.names, self(raw, variation)[0].unbind(-1), strict=True))

    def to_raw(self, values: Mapping[str, Tensor | float]) -> Tensor:
        """The raw vector of some values, which broadcast. Missing ones take their prior centre."""
        given = {
            parameter.name: self._tensor(
                values.get(parameter.name, values.get(parameter.tied_to or "", parameter.centre))
            )
            for parameter in self.free
        }
        known = given | {name: self._tensor(value) for name, value in self.fixed.items()}
        for coupling in self._couplings:
            changes = coupling.undo({name: value.unsqueeze(-1) for name, value in known.items()})
            given |= {name: value.squeeze(-1) for name, value in changes.items()}
        raws = [
            given[p.name] / p.centre - 1
            if self.flat and p.positive and p.prior is None
            else p.to_raw(given[p.name])
            for p in self.free
        ]
        return torch.stack(torch.broadcast_tensors(*raws), -1) if raws else self._tensor([])

    def _tensor(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=torch.float64, device=self.device)
