"""Scaling functions and predictions in the user's units, averaged over the posterior."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import AnalysisError, InputError, unknown_name
from torchscale.fitting.estimates import Z95
from torchscale.fitting.uncertainty import find_mixture_quantiles
from torchscale.inference.threads import one_thread
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.evaluation.fitted_rows import ObservableRows
from torchscale.model.evaluation.new_runs import predict_run
from torchscale.model.posterior import LogPosterior

NO_USABLE_DRAW = "the model cannot be evaluated there at any posterior draw"

_MOST_DRAWS, _FEWEST_DRAWS = 64, 16
_MOST_DRAWS_OF_RUNS = 200  # their predictions are extrapolations, which vary more between draws
_POINT_BUDGET = 100_000  # rows times draws, beyond which fewer draws are used
_GRID, _SURFACE_GRID = 200, (31, 21)
_FAR_BELOW = 10.0  # the smallest fitted size, over the smallest that a run or an optimum may have
_ON_THE_PATH = 0.05  # in log h, which allows for an inverse temperature that was rounded


@dataclass(frozen=True)
class Curve:
    """A function with its uncertainty, from the Gaussian process and from the parameters.

    Attributes:
        x: Its argument: the scaling variable, or T for a prediction.
        mean: The posterior mean.
        sd: The posterior standard deviation.
        xh: The second argument of a surface, or h for a prediction; else ``None``.
    """

    x: Tensor
    mean: Tensor
    sd: Tensor
    xh: ClassVar[Any] = None  # no field, so a curve always unpacks into the three others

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
        x: The scaling variable: (T - tc) L^c1 for the power law, with any nonlinear terms. In a
            table with one T, it is h L^ch.
        y: A / L^c2, with any background and analytic factor taken out.
        dy: Its error.
        corrected: y less the corrections to scaling, which leaves the scaling function.
        xh: The second scaling variable, h L^ch, if both T and h vary; else ``None``.
    """

    x: Tensor
    y: Tensor
    dy: Tensor
    corrected: Tensor
    xh: ClassVar[Any] = None


@dataclass(frozen=True)
class Surface(Curve):
    """A ``Curve`` that has a second argument."""

    xh: Tensor = field()  # type: ignore[misc]


@dataclass(frozen=True)
class SurfaceCollapse(Collapse):
    """A ``Collapse`` that has a second scaling variable."""

    xh: Tensor = field()  # type: ignore[misc]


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

    def term(self, n: int, x: Any, observable: str | None, xh: Any = None) -> Curve:
        """f_n against the scaling variables."""
        number = find_part(self.posterior.data, observable, self.system)
        if self.posterior.parts[number].has_h_axis:
            x, xh = self._span_surface(x, xh, observable)
        elif xh is not None:
            raise InputError("this scaling function has one argument, so leave xh out")
        else:
            x = self._span_x(observable, _GRID) if x is None else _as_numbers("x", x)
        places = x.flatten(), None if xh is None else xh.flatten()
        return self._averaged(observable, x, xh, lambda process: process.term(n, *places))

    def _span_x(self, observable: str | None, count: int) -> Tensor:
        process = self.at_map(observable)
        low, high = process.scaled.x1.aminmax()
        x1 = low.new_tensor(np.linspace(float(low), float(high), count))
        return process.part.scaling_variable(x1, process.p).detach()

    def _span_surface(self, x: Any, xh: Any, observable: str | None) -> list[Tensor]:
        """Broadcast the two variables. One that is not given spans the rows, on a new axis."""
        is_grid = x is None or xh is None
        x = self._span_x(observable, _SURFACE_GRID[0]) if x is None else _as_numbers("x", x)
        if xh is None:
            process = self.at_map(observable)
            assert process.scaled.xh is not None
            fitted = process.scaled.xh * process.part.law.h_unit(process.p)
            xh = np.quantile(fitted.unique().numpy(), np.linspace(0, 1, _SURFACE_GRID[1]))
        xh = _as_numbers("xh", xh)
        return _broadcast(x=x.reshape(x.shape + (1,) * xh.ndim) if is_grid else x, xh=xh)

    def predict(self, L: Any, T: Any, observable: str | None, h: Any = None) -> Curve:
        """A against T, and against any h."""
        own = self.posterior.observables[find_part(self.posterior.data, observable, self.system)]
        frame = own.part.frame
        L, T = as_points(L, frame.t_mid if T is None and frame.scans_only_h else T)
        if frame.scans_only_h and (frame.t_mid != T).any():
            raise InputError(f"the table has only T = {frame.t_mid:g}, so it predicts no other T")
        if frame.has_h or h is not None:
            L, T, h = _broadcast(
                L=L, T=T, h=_check_h(own, L, h, self.posterior.data.provenance.h_name)
            )
        if self.posterior.parts[0].law.log_x and (T <= 0).any():
            raise InputError(
                f"this law is one in log T, so it predicts only at T > 0, not at T = {T.min():g}"
            )
        if own.part.law.describes_runs:
            return self.predict_runs(L, T, observable)
        flat_h = None if h is None else h.flatten()
        return self._averaged(
            observable, T, h, lambda process: process.observable(L.flatten(), T.flatten(), h=flat_h)
        )

    def check_not_far_below(self, L: Tensor, observable: str | None) -> None:
        """Refuse sizes far below the table's, where the corrections to scaling have no bound."""
        data = self.posterior.data
        smallest = self.posterior.parts[find_part(data, observable, self.system)].frame.l_min
        if L.min() < smallest / _FAR_BELOW:
            raise InputError(
                f"that needs {data.provenance.names[0]} = {L.min():.3g}, but the sizes begin at "
                f"{smallest:g}, and the law does not hold so far below them. Check the units"
            )

    @one_thread()
    def predict_runs(self, L: Tensor, T: Tensor, observable: str | None) -> Curve:
        """Predict the losses of new runs, by their medians and the widths of their central 95%.

        Far from the table a few draws are wild, and would dominate a mean and a variance.
        """
        self.check_not_far_below(L, observable)
        means, variances = self._evaluate_draws(
            observable, lambda process: predict_run(process, L.flatten(), T.flatten())
        )
        weights = torch.full_like(means[:, 0], 1 / len(means))
        shares = (0.025, 0.5, 0.975)
        low, median, high = find_mixture_quantiles(
            weights, means.mT, variances.mT.sqrt(), shares
        ).mT
        return Curve(T, median.view(T.shape), ((high - low) / (2 * Z95)).view(T.shape))

    @one_thread()
    def collapse(self) -> Collapse:
        """All rows at the mode, those that were not fitted included."""
        data = self.posterior.data
        columns, has_h_axis = data.A.new_zeros(5, len(data)), False
        for index, part in enumerate(self.posterior.parts):
            if self.system not in (None, part.labels.system):
                continue
            rows, process = (
                data.part == index,
                Conditioned(self.posterior, index, self.at_mode),
            )
            scaled = part.law(part.frame.points_of(data, rows), process.p)
            xh = None if scaled.xh is None else scaled.xh * part.law.h_unit(process.p)
            x = part.scaling_variable(scaled.x1, process.p)
            scale = scaled.log_scale.exp() * process.scale_unit
            y = (data.A[rows] - (0.0 if scaled.background is None else scaled.background)) / scale
            corrected = y if scaled.x2 is None else process.corrected(y, x, xh, scaled.x2)
            columns[:4, rows] = torch.stack([x, y, data.dA[rows] / scale, corrected])
            if xh is not None:
                columns[4, rows], has_h_axis = xh, True
        own = slice(None) if self.system is None else data.mark_system(self.system)
        return SurfaceCollapse(*columns[:, own]) if has_h_axis else Collapse(*columns[:4, own])

    def list_processes(self, observable: str | None) -> Iterator[Conditioned]:
        """Give one observable's process at each of a thinned set of the draws."""
        number, total = (
            find_part(self.posterior.data, observable, self.system),
            len(next(iter(self.samples.values()))),
        )
        rows = len(self.posterior.observables[number].rows)
        most = _MOST_DRAWS_OF_RUNS if self.posterior.parts[0].law.describes_runs else _MOST_DRAWS
        count = min(total, most, max(_FEWEST_DRAWS, _POINT_BUDGET // rows))
        for draw in torch.linspace(0, total - 1, count, device="cpu").round().long().tolist():
            values = {name: column[draw] for name, column in self.samples.items()}
            yield Conditioned(self.posterior, number, values)

    @one_thread()
    def _averaged(
        self,
        observable: str | None,
        x: Tensor,
        xh: Tensor | None,
        evaluate: Callable[[Conditioned], tuple[Tensor, Tensor]],
    ) -> Curve:
        means, variances = self._evaluate_draws(observable, evaluate)
        variance = variances.mean(0) + means.var(0, correction=0)
        mean, sd = means.mean(0).reshape(x.shape), variance.sqrt().reshape(x.shape)
        return Curve(x, mean, sd) if xh is None else Surface(x, mean, sd, xh)

    def _evaluate_draws(
        self, observable: str | None, evaluate: Callable[[Conditioned], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Give the means and the variances, of shape (draws, places), at the draws that work."""
        moments = torch.stack([torch.stack(evaluate(p)) for p in self.list_processes(observable)])
        means, variances = moments[moments.isfinite().all((1, 2))].unbind(1)
        if len(means) == 0:
            raise AnalysisError(NO_USABLE_DRAW)
        return means, variances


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
    L, T = _broadcast(L=L, T=T)
    return L, T


def as_positive_number(name: str, value: Any) -> float:
    """Take one positive number from a user, which may be a tensor or an array."""
    numbers = _as_numbers(name, value)
    if numbers.numel() != 1 or numbers <= 0:
        raise InputError(f"{name} must be one positive number, not {value!r:.60}")
    return float(numbers)


def _check_h(own: ObservableRows, L: Tensor, h: Any, name: str) -> Tensor:
    """Give the h to predict at. A table with one h for each size knows A only along that path."""
    if own.points.h is None:
        raise InputError("this fit has no second variable, so leave h out")
    if own.part.frame.h is not None:
        if h is None:
            raise InputError(f"give h too, as in predict(L, T, h); in this fit h is {name}")
        return _as_numbers("h", h)
    path = torch.zeros_like(L)
    if own.points.h.all():
        power, level = np.polyfit(own.points.L.log().numpy(), own.points.h.abs().log().numpy(), 1)
        path = own.points.h[0].sign() * np.exp(level) * L**power
    if h is not None:
        given, path = _broadcast(h=_as_numbers("h", h), L=path)
        is_fitted = (L[..., None] == own.points.L) & (given[..., None] == own.points.h)
        if not (is_fitted.any(-1) | ((given - path).abs() <= _ON_THE_PATH * path.abs())).all():
            raise InputError("each size has only one h, so the fit predicts no other; leave h out")
    return path if h is None else given


def _broadcast(**columns: Tensor) -> list[Tensor]:
    try:
        return list(torch.broadcast_tensors(*columns.values()))
    except RuntimeError:
        first, *others = ((name, tuple(column.shape)) for name, column in columns.items())
        rest = " and ".join(f"{name} has {shape}" for name, shape in others)
        raise InputError(f"{first[0]} has shape {first[1]}, but {rest}") from None


def _as_numbers(name: str, values: Any) -> Tensor:
    if values is None:
        raise InputError(f"{name} must be given")
    try:
        numbers = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {values!r:.60}") from None
    if numbers.numel() == 0 or not numbers.isfinite().all():
        raise InputError(f"{name} must hold one or more finite numbers")
    return numbers
