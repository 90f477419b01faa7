"""Scaling functions and predictions in the user's units, averaged over the posterior."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import AnalysisError, InputError, unknown_name
from torchscale.fitting.estimates import Z95
from torchscale.inference.threads import one_thread
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.posterior import LogPosterior

_MOST_DRAWS, _FEWEST_DRAWS = 64, 16
_POINT_BUDGET = 100_000  # rows times draws, beyond which fewer draws are used
_GRID = 200


@dataclass(frozen=True)
class Curve:
    """A function with its uncertainty, from the Gaussian process and from the parameters.

    Attributes:
        x: Its argument: the scaling variable, or T for a prediction.
        mean: The posterior mean.
        sd: The posterior standard deviation.
    """

    x: Tensor
    mean: Tensor
    sd: Tensor

    @property
    def low(self) -> Tensor:
        """The lower edge of the 95% band."""
        return self.mean - Z95 * self.sd

    @property
    def high(self) -> Tensor:
        """The upper edge of the 95% band."""
        return self.mean + Z95 * self.sd


@dataclass(frozen=True)
class Collapse:
    """The rows of a table in scaled variables; each field has shape (N,).

    Attributes:
        x: The scaling variable: (T - tc) L^c1 for the power law, with any nonlinear terms.
        y: A / L^c2, with any background and analytic factor taken out.
        dy: Its error.
        corrected: y less the corrections to scaling, which leaves the scaling function.
    """

    x: Tensor
    y: Tensor
    dy: Tensor
    corrected: Tensor


class Curves:
    """Evaluates a fitted model at its mode and over a thinned set of its samples.

    With several systems, ``system`` says which one is meant.
    """

    def __init__(
        self,
        posterior: LogPosterior,
        at_mode: Mapping[str, float],
        samples: Mapping[str, Tensor],
        system: str | None = None,
    ) -> None:
        self.posterior, self.at_mode, self.samples = posterior, at_mode, samples
        self.system = system

    def of_system(self, system: Any) -> "Curves":
        """Give the curves of one system, or these if none is named."""
        if system is None:
            return self
        return Curves(self.posterior, self.at_mode, self.samples, str(system))

    def at_map(self, observable: str | None) -> Conditioned:
        """The process of one observable, by its label."""
        number = find_part(self.posterior.data, observable, self.system)
        return Conditioned(self.posterior, number, self.at_mode)

    def term(self, n: int, x: Any, observable: str | None) -> Curve:
        """f_n against the scaling variable."""
        if x is None:
            process = self.at_map(observable)
            low, high = process.scaled.x1.aminmax()
            x1 = low.new_tensor(np.linspace(float(low), float(high), _GRID))
            x = process.part.scaling_variable(x1, process.p)
        x = _as_numbers("x", x)
        return self._averaged(observable, x, lambda process: process.term(n, x.flatten()))

    def predict(self, L: Any, T: Any, observable: str | None) -> Curve:
        """A against T."""
        L, T = as_points(L, T)
        if self.posterior.parts[0].law.log_x and (T <= 0).any():
            raise InputError(
                f"this law is one in log T, so it predicts only at T > 0, not at T = {T.min():g}"
            )
        return self._averaged(
            observable, T, lambda process: process.observable(L.flatten(), T.flatten())
        )

    @one_thread()
    def collapse(self) -> Collapse:
        """All rows at the mode, those that were not fitted included."""
        data = self.posterior.data
        columns = data.A.new_empty(4, len(data))
        for index, part in enumerate(self.posterior.parts):
            if self.system not in (None, part.labels.system):
                continue
            rows, process = (
                data.part == index,
                Conditioned(self.posterior, index, self.at_mode),
            )
            scaled = part.law(part.frame.points(data.L[rows], data.T[rows]), process.p)
            x = part.scaling_variable(scaled.x1, process.p)
            scale = scaled.log_scale.exp() * process.scale_unit
            y = (data.A[rows] - (0.0 if scaled.background is None else scaled.background)) / scale
            corrected = y if scaled.x2 is None else process.corrected(y, x, scaled.x2)
            columns[:, rows] = torch.stack([x, y, data.dA[rows] / scale, corrected])
        own = slice(None) if self.system is None else data.mark_system(self.system)
        return Collapse(*columns[:, own])

    def _processes(self, observable: str | None) -> Iterator[Conditioned]:
        number, total = (
            find_part(self.posterior.data, observable, self.system),
            len(next(iter(self.samples.values()))),
        )
        rows = len(self.posterior.observables[number].rows)
        count = min(total, _MOST_DRAWS, max(_FEWEST_DRAWS, _POINT_BUDGET // rows))
        for draw in torch.linspace(0, total - 1, count, device="cpu").round().long().tolist():
            values = {name: column[draw] for name, column in self.samples.items()}
            yield Conditioned(self.posterior, number, values)

    @one_thread()
    def _averaged(
        self,
        observable: str | None,
        x: Tensor,
        evaluate: Callable[[Conditioned], tuple[Tensor, Tensor]],
    ) -> Curve:
        moments = torch.stack([torch.stack(evaluate(p)) for p in self._processes(observable)])
        means, variances = moments[moments.isfinite().all((1, 2))].unbind(1)
        if len(means) == 0:
            raise AnalysisError("the model cannot be evaluated there at any posterior draw")
        variance = variances.mean(0) + means.var(0, correction=0)
        return Curve(x, means.mean(0).reshape(x.shape), variance.sqrt().reshape(x.shape))


def find_part(data: ScalingData, observable: str | None, system: Any = None) -> int:
    """Find the index of the observable and the system that are meant. A joint fit must be told."""
    labels = data.label_parts(np.arange(len(data.parts)))
    chosen = np.arange(len(data.parts))
    for role, wanted in (("system", system), ("observable", observable)):
        own = labels[role][chosen]
        known = list(dict.fromkeys(own.tolist()))
        if wanted is None and len(known) > 1:
            raise InputError(f"this is a joint fit; pass {role}=, one of {', '.join(known)}")
        if wanted is not None and str(wanted) not in known:
            raise InputError(unknown_name(role, wanted, known))
        chosen = chosen if wanted is None else chosen[own == str(wanted)]
    return int(chosen[0])


def as_points(L: Any, T: Any) -> tuple[Tensor, Tensor]:
    """A user's sizes and temperatures, checked and broadcast together."""
    L, T = _as_numbers("L", L), _as_numbers("T", T)
    if (L <= 0).any():
        raise InputError("L must be positive")
    try:
        return torch.broadcast_tensors(L, T)
    except RuntimeError:
        raise InputError(f"L has shape {tuple(L.shape)}, but T has {tuple(T.shape)}") from None


def _as_numbers(name: str, values: Any) -> Tensor:
    numbers = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()
    if numbers.numel() == 0 or not numbers.isfinite().all():
        raise InputError(f"{name} must hold one or more finite numbers")
    return numbers
