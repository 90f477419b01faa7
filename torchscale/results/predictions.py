"""This module evaluates scaling functions and predictions in the user's units.

``Curves`` conditions the Gaussian process at each of a few draws of the parameters, and combines
the answers. So an error band includes the uncertainty of both the process and the parameters.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchscale.errors import AnalysisError, InputError
from torchscale.fitting.estimates import Z95
from torchscale.fitting.uncertainty import find_mixture_quantiles
from torchscale.inference.threads import one_thread
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.evaluation.new_runs import predict_run
from torchscale.model.posterior import LogPosterior
from torchscale.results.curve_arguments import (
    as_numbers,
    as_points,
    broadcast_arguments,
    choose_h,
    find_part,
)

NO_USABLE_DRAW = "the model cannot be evaluated there at any posterior draw"

# The number of draws over which a curve is averaged.
_MOST_DRAWS, _FEWEST_DRAWS = 64, 16
# Predictions of training runs are extrapolations, which vary more between draws.
_MOST_DRAWS_OF_RUNS = 200
# Fewer draws are used where the rows times the draws would exceed this.
_POINT_BUDGET = 100_000
# The default number of points of a curve, and of a surface along each of its variables.
_CURVE_POINTS, _SURFACE_X_POINTS, _SURFACE_XH_POINTS = 200, 31, 21
# A run or an optimum may have a size that is at most this factor below the smallest fitted one.
_FAR_BELOW = 10.0


@dataclass(frozen=True)
class Curve:
    """A Curve holds a function at some points, with its uncertainty.

    The uncertainty comes from the Gaussian process and from the parameters. All tensors have one
    shape, and ``low`` and ``high`` give the 95% band.

    Attributes:
        x: The argument of the function: the scaling variable, or T for a prediction.
        mean: The posterior mean at each point.
        sd: The posterior standard deviation at each point.
        xh: The second argument of a surface, or h for a prediction. It is ``None`` if there is
            none.
    """

    x: Tensor
    mean: Tensor
    sd: Tensor
    # This is not a field, so that a curve of one variable has only the three fields above.
    xh: ClassVar[Any] = None

    @property
    def low(self) -> Tensor:
        """Return the lower edge of the 95% band."""
        return self.mean - Z95 * self.sd

    @property
    def high(self) -> Tensor:
        """Return the upper edge of the 95% band."""
        return self.mean + Z95 * self.sd


@dataclass(frozen=True)
class Collapse:
    """A Collapse holds the rows of a table in scaled variables. Each field has shape (N,).

    Attributes:
        x: The scaling variable: (T - tc) L^c1 for the power law, with any nonlinear terms. In a
            table with one T, it is h L^ch.
        y: The scaled observable A / L^c2, with any background and analytic factor taken out.
        dy: The error of y.
        corrected: y without the corrections to scaling, which leaves the scaling function.
        xh: The second scaling variable, h L^ch, if both T and h vary. Otherwise it is ``None``.
    """

    x: Tensor
    y: Tensor
    dy: Tensor
    corrected: Tensor
    xh: ClassVar[Any] = None


@dataclass(frozen=True)
class Surface(Curve):
    """A Surface is a ``Curve`` whose second argument ``xh`` is a tensor."""

    xh: Tensor = field()  # type: ignore[misc]


@dataclass(frozen=True)
class SurfaceCollapse(Collapse):
    """A SurfaceCollapse is a ``Collapse`` whose second scaling variable ``xh`` is a tensor."""

    xh: Tensor = field()  # type: ignore[misc]


class Curves:
    """Curves evaluate a fitted model at its mode, and over a thinned set of its samples.

    Attributes:
        posterior: The model with the rows that it was fitted to.
        at_mode: The value of each parameter at the MAP.
        samples: The draws of each parameter, of shape (draws,).
        system: The label of the system that the methods refer to, if the fit has several.
    """

    def __init__(
        self,
        posterior: LogPosterior,
        at_mode: Mapping[str, float],
        samples: Mapping[str, Tensor],
        system: str | None = None,
    ) -> None:
        self.posterior = posterior
        self.at_mode = at_mode
        self.samples = samples
        self.system = system

    def of_system(self, system: Any) -> "Curves":
        """Return the curves of one system, or these same curves if ``system`` is ``None``."""
        if system is None:
            return self
        return Curves(self.posterior, self.at_mode, self.samples, str(system))

    def condition_at_map(self, observable: str | None) -> Conditioned:
        """Return the Gaussian process of one observable, with the parameters at the MAP."""
        return Conditioned(self.posterior, self._find_part(observable), self.at_mode)

    def _find_part(self, observable: str | None) -> int:
        return find_part(self.posterior.data, observable, self.system)

    def evaluate_term(self, n: int, x: Any, observable: str | None, xh: Any = None) -> Curve:
        """Evaluate the scaling function if n is 0, and otherwise the correction term f_n."""
        if self.posterior.parts[self._find_part(observable)].has_h_axis:
            x, xh = self._span_surface(x, xh, observable)
        elif xh is not None:
            raise InputError("this scaling function has one argument, so leave xh out")
        elif x is None:
            x = self._span_x(observable, _CURVE_POINTS)
        else:
            x = as_numbers("x", x)
        flat_x = x.flatten()
        flat_xh = None if xh is None else xh.flatten()
        return self._average(
            observable, x, xh, lambda process: process.predict_term(n, flat_x, flat_xh)
        )

    def _span_x(self, observable: str | None, count: int) -> Tensor:
        """Return ``count`` values of the scaling variable across the fitted rows."""
        process = self.condition_at_map(observable)
        low, high = process.scaled.x1.aminmax()
        x1 = low.new_tensor(np.linspace(float(low), float(high), count))
        return process.part.compute_scaling_variable(x1, process.p).detach()

    def _span_surface(self, x: Any, xh: Any, observable: str | None) -> list[Tensor]:
        """Broadcast the two scaling variables together.

        A variable that is ``None`` spans the fitted rows, and the two then form a grid.
        """
        is_grid = x is None or xh is None
        x = self._span_x(observable, _SURFACE_X_POINTS) if x is None else as_numbers("x", x)
        if xh is None:
            process = self.condition_at_map(observable)
            assert process.scaled.xh is not None
            fitted = process.scaled.xh * process.part.law.h_unit(process.p)
            xh = np.quantile(fitted.unique().numpy(), np.linspace(0, 1, _SURFACE_XH_POINTS))
        xh = as_numbers("xh", xh)
        if is_grid:
            x = x.reshape(x.shape + (1,) * xh.ndim)
        return broadcast_arguments(x=x, xh=xh)

    def predict(self, L: Any, T: Any, observable: str | None, h: Any = None) -> Curve:
        """Predict A at some sizes and temperatures, and at some h if the fit has that variable."""
        fitted = self.posterior.observables[self._find_part(observable)]
        frame = fitted.part.frame
        if T is None and frame.scans_only_h:
            T = frame.t_mid
        L, T = as_points(L, T)
        if frame.scans_only_h and (frame.t_mid != T).any():
            raise InputError(f"the table has only T = {frame.t_mid:g}, so it predicts no other T")
        if frame.has_h or h is not None:
            h = choose_h(fitted, L, h, self.posterior.data.provenance.h_name)
            L, T, h = broadcast_arguments(L=L, T=T, h=h)
        if self.posterior.parts[0].law.log_x and (T <= 0).any():
            raise InputError(
                f"this law is one in log T, so it predicts only at T > 0, not at T = {T.min():g}"
            )
        if fitted.part.law.describes_runs:
            return self.predict_runs(L, T, observable)
        flat_h = None if h is None else h.flatten()
        return self._average(
            observable,
            T,
            h,
            lambda process: process.predict_observable(L.flatten(), T.flatten(), h=flat_h),
        )

    def find_least_size(self, observable: str | None) -> float:
        """Return the smallest size at which a run or an optimum may be predicted."""
        return self.posterior.parts[self._find_part(observable)].frame.l_min / _FAR_BELOW

    def check_not_far_below(self, L: Tensor, observable: str | None) -> None:
        """Refuse sizes far below the table's, where the corrections to scaling have no bound."""
        data = self.posterior.data
        smallest = self.posterior.parts[self._find_part(observable)].frame.l_min
        if L.min() < self.find_least_size(observable):
            raise InputError(
                f"that needs {data.provenance.names[0]} = {L.min():.3g}, but the sizes begin at "
                f"{smallest:g}, and the law does not hold so far below them. Check the units"
            )

    @one_thread()
    def mark_below_floor(self, L: Any, T: Any, observable: str | None) -> Tensor:
        """Mark the runs at which the fitted loss lies below its own floor, in a flat mask.

        A scaling function that is far from the two-term form can turn negative beyond the table.
        """
        L, T = as_points(L, T)
        process = self.condition_at_map(observable)
        floor = process.p.get("floor", -math.inf)  # A user's law of training runs may have none.
        return predict_run(process, L.flatten(), T.flatten()).mean < floor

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
        quantiles = find_mixture_quantiles(weights, means.mT, variances.mT.sqrt(), shares)
        low, median, high = quantiles.mT
        return Curve(T, median.view(T.shape), ((high - low) / (2 * Z95)).view(T.shape))

    @one_thread()
    def collapse(self) -> Collapse:
        """Scale all rows with the parameters at the MAP, also the rows that were not fitted."""
        data = self.posterior.data
        columns = data.A.new_zeros(5, len(data))  # These are x, y, dy, corrected and xh.
        has_h_axis = False
        for index, part in enumerate(self.posterior.parts):
            if self.system not in (None, part.labels.system):
                continue
            rows = data.part == index
            process = Conditioned(self.posterior, index, self.at_mode)
            scaled = part.law(part.frame.points_of(data, rows), process.p)
            xh = None if scaled.xh is None else scaled.xh * part.law.h_unit(process.p)
            x = part.compute_scaling_variable(scaled.x1, process.p)
            scale = scaled.log_scale.exp() * process.scale_unit
            background = 0.0 if scaled.background is None else scaled.background
            y = (data.A[rows] - background) / scale
            corrected = (
                y if scaled.x2 is None else process.subtract_corrections(y, x, xh, scaled.x2)
            )
            columns[:4, rows] = torch.stack([x, y, data.dA[rows] / scale, corrected])
            if xh is not None:
                columns[4, rows] = xh
                has_h_axis = True
        if self.system is not None:
            columns = columns[:, data.mark_system(self.system)]
        return SurfaceCollapse(*columns) if has_h_axis else Collapse(*columns[:4])

    def list_processes(self, observable: str | None) -> Iterator[Conditioned]:
        """Yield one observable's Gaussian process at each of some evenly spaced draws."""
        number = self._find_part(observable)
        total = len(next(iter(self.samples.values())))
        rows = len(self.posterior.observables[number].rows)
        most = _MOST_DRAWS_OF_RUNS if self.posterior.parts[0].law.describes_runs else _MOST_DRAWS
        count = min(total, most, max(_FEWEST_DRAWS, _POINT_BUDGET // rows))
        for draw in torch.linspace(0, total - 1, count, device="cpu").round().long().tolist():
            values = {name: column[draw] for name, column in self.samples.items()}
            yield Conditioned(self.posterior, number, values)

    @one_thread()
    def _average(
        self,
        observable: str | None,
        x: Tensor,
        xh: Tensor | None,
        evaluate: Callable[[Conditioned], tuple[Tensor, Tensor]],
    ) -> Curve:
        """Return the mean and the sd of a function over the draws, as a curve at ``x`` and ``xh``.

        ``evaluate`` gives the function's mean and variance under the process of one draw.
        """
        means, variances = self._evaluate_draws(observable, evaluate)
        variance = variances.mean(0) + means.var(0, correction=0)
        mean, sd = means.mean(0).reshape(x.shape), variance.sqrt().reshape(x.shape)
        return Curve(x, mean, sd) if xh is None else Surface(x, mean, sd, xh)

    def _evaluate_draws(
        self, observable: str | None, evaluate: Callable[[Conditioned], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Return the means and the variances at each draw, both of shape (draws, points).

        A draw at which any of them is not finite is left out.
        """
        moments = torch.stack([torch.stack(evaluate(p)) for p in self.list_processes(observable)])
        means, variances = moments[moments.isfinite().all((1, 2))].unbind(1)
        if len(means) == 0:
            raise AnalysisError(NO_USABLE_DRAW)
        return means, variances
