"""What to simulate next: the runs that shrink a quantity's total error most for their cost."""

import copy
import math
from collections import Counter
from dataclasses import dataclass
from numbers import Integral, Real
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.data.rows import Part
from torchscale.errors import AnalysisError, InputError, unknown_name
from torchscale.fitting.pool import Pool
from torchscale.model.definition.naming import split_name
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.posterior import LogPosterior
from torchscale.results.findings import Findings
from torchscale.results.linear_model import JointNormal, Quantity, linearise_pool
from torchscale.results.predictions import as_points, find_part

_PLACES = 21  # default candidates of each size
_MOST_SIZES, _MOST_CANDIDATES = 12, 5_000
_LARGER = (1.5, 2.0, 3.0, 4.0)  # further candidate sizes, over the largest fitted one
_COUNT = 10  # points, if neither a budget nor a target is given
_PORTION = 0.02  # of the budget, or of the cost so far, that is spent in one step
_ROUNDING = 1e-6
_MOST_EFFORT = 1e5  # times the cost of the present table, beyond which a target is out of reach


@dataclass(frozen=True)
class Suggestion:
    """One measurement to make.

    Attributes:
        L: Its size.
        T: Its temperature.
        dA: The error to reach: that of the present points at the same scaling variable, over the
            root of ``repeats``.
        cost: ``repeats`` times (L / Lmax)^z, so one point of the largest present size costs 1.
        sd: The quantity's expected sd after this measurement and those listed above it.
        total: Its expected total error then.
        repeats: How many times as long as a present point the run is.
    """

    L: float
    T: float
    dA: float
    cost: float
    sd: float
    total: float = math.nan
    repeats: int = 1


@dataclass(frozen=True)
class Goal:
    """When a plan is complete: after so many points, at a cost, or at an error."""

    count: int | None
    budget: float | None
    target: float | None

    def __post_init__(self) -> None:
        if self.count is not None and not (isinstance(self.count, Integral) and self.count >= 0):
            raise InputError(f"count must be a whole number, 0 or more, not {self.count!r}")
        for name, value in (("budget", self.budget), ("target", self.target)):
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
                raise InputError(f"{name} must be a positive number, not {value!r}")
        if self.count is not None and not self.is_count:
            raise InputError("give either count, or a budget or a target")

    @property
    def is_count(self) -> bool:
        """Whether the plan is simply a number of points."""
        return self.budget is None and self.target is None


class _Candidates(NamedTuple):
    """Points that could be measured, with the error and the cost of one run of each."""

    L: Tensor
    T: Tensor
    errors: Tensor
    costs: Tensor


def suggest(
    result: Findings,
    pool: Pool,
    name: str,
    L: Any,
    T: Any,
    z: float,
    goal: Goal,
    observable: str | None,
    system: str | None,
) -> list[Suggestion]:
    """Choose runs one after another, in the pool linearised at its modes."""
    if system is None:  # tc_A is best measured in A
        system = split_name(name, result.data.parts)[1].system or None
    number = find_part(result.data, observable, system)
    if not (isinstance(z, Real) and math.isfinite(z)):
        raise InputError(f"z must be a number, not {z!r}")
    own = _find_name(result, name, result.data.parts[number])
    estimate = (result.parameters | result.derived)[own]
    sd, total = estimate.sd or 0.0, estimate.total or 0.0
    quantity = _express_in_parameters(result, pool.posterior, own)
    process = pool.processes[number]
    L, T = _candidates(process, L, T)
    largest = process.frame.l_max
    candidates = _Candidates(L, T, _expected_errors(process, L, T), (L / largest) ** z)
    present = float(((process.points.L / largest) ** z).sum())
    forecast = linearise_pool(pool, quantity, number, L, T)
    if not (total and forecast.total.variance > 0):
        raise AnalysisError(f"the fit gives no error of {name} to shrink")
    # The forecast gives the ratios by which the result's own errors shrink.
    units = sd / forecast.within.variance.sqrt(), total / forecast.total.variance.sqrt()
    enough = ((goal.target or 0.0) / units[1]) ** 2
    normal = copy.deepcopy(forecast.total)
    if goal.is_count:
        count = _COUNT if goal.count is None else goal.count
        runs = _choose_points(normal, candidates, count, present)
    else:
        runs = _choose_runs(normal, candidates, goal, present, float(enough))

    found = []
    for at, repeats in runs:
        noise = candidates.errors[at].square() / repeats
        forecast.within.measure(at, noise)
        forecast.total.measure(at, noise)
        sd = float(units[0] * forecast.within.variance.sqrt())
        total = float(units[1] * forecast.total.variance.sqrt())
        dA, cost = float(noise.sqrt()), float(candidates.costs[at]) * repeats
        found.append(Suggestion(float(L[at]), float(T[at]), dA, cost, sd, total, repeats))
    if goal.budget is None and goal.target and total > goal.target * (1 + _ROUNDING):
        raise AnalysisError(
            f"an error of {goal.target:g} in {name} is out of reach: {_MOST_EFFORT:g} times the "
            f"present effort gives {total:.2g}. Offer larger sizes, or say what you know"
        )
    return found


def _choose_points(
    normal: JointNormal, candidates: _Candidates, count: int, present: float
) -> list[tuple[int, int]]:
    """Choose single points, each to leave the least product of the variance and the whole cost.

    A rank by gain over cost would fill the list with cheap points that gain next to nothing.
    """
    chosen, noise, spent = [], candidates.errors.square(), present
    for _ in range(count):
        at = int(((normal.variance - normal.gains(noise)) * (spent + candidates.costs)).argmin())
        normal.measure(at, noise[at])
        spent += float(candidates.costs[at])
        chosen.append((at, 1))
    return chosen


def _choose_runs(
    normal: JointNormal, candidates: _Candidates, goal: Goal, present: float, enough: float
) -> list[tuple[int, int]]:
    """Spend portion by portion where the gain for the cost is largest, and add up the repeats."""
    chosen: Counter[int] = Counter()
    left, spent = goal.budget or _MOST_EFFORT * present, present
    while normal.variance > enough and candidates.costs.min() <= left:
        portion = min(_PORTION * (spent if goal.target else goal.budget or spent), left)
        repeats = (portion / candidates.costs).floor().clamp_min(1)
        costs, noise = repeats * candidates.costs, candidates.errors.square() / repeats
        at = int((normal.gains(noise) / costs).where(costs <= left, -1.0).argmax())
        normal.measure(at, noise[at])
        left, spent = left - float(costs[at]), spent + float(costs[at])
        chosen[at] += int(repeats[at])
    return list(chosen.items())


def _find_name(result: Findings, name: str, part: Part) -> str:
    """Give the result's name for a quantity, or for one that has the same error."""
    estimates = result.parameters | result.derived
    c2 = f"c2_{part.observable}" if f"c2_{part.observable}" in estimates else "c2"
    aliases = {"omega": "c3", "z": c2}
    if c2 in estimates and estimates[c2].value > 0:  # an order parameter's eta needs the dimension
        aliases["eta"] = c2
    own = name if name in estimates else aliases.get(name, name)
    own = f"{own}_{part.system}" if f"{own}_{part.system}" in estimates else own
    learned = [key for key, estimate in estimates.items() if not estimate.fixed]
    if own not in learned:
        raise InputError(unknown_name("free parameter", name, learned))
    return own


def _express_in_parameters(result: Findings, posterior: LogPosterior, name: str) -> Quantity:
    """Make the function that computes a quantity from the values of the parameters."""
    if name in posterior.names:
        return itemgetter(name)
    numbers = {part.critical_name: at for at, part in enumerate(posterior.parts)}
    if name in numbers:
        origin = result.data.A.new_zeros(1)
        return lambda values: Conditioned(posterior, numbers[name], values).term(0, origin).mean
    # Within its error, whatever else is derived is linear in the parameters of the law.
    inputs = posterior.key_names
    samples = torch.stack([result.samples[key] for key in (*inputs, name)], -1)
    samples = samples - samples.mean(0)
    slopes = torch.linalg.lstsq(samples[:, :-1], samples[:, -1:], driver="gelsd").solution[:, 0]
    return lambda values: slopes @ torch.stack([values[key] for key in inputs])


def _candidates(process: Conditioned, L: Any, T: Any) -> tuple[Tensor, Tensor]:
    if T is not None:
        if L is None:
            raise InputError("candidate temperatures T need candidate sizes L")
        L, T = (column.flatten() for column in as_points(L, T))
    else:
        if L is None:
            sizes, largest = process.points.L.unique().flip(0), process.frame.l_max
            larger = [largest * factor for factor in _LARGER]
            larger = [math.ceil(size) if largest.is_integer() else size for size in larger]
            L = [*sizes[:: -(-len(sizes) // _MOST_SIZES)].tolist(), *larger]
        sizes = as_points(L, 0.0)[0].flatten()
        L = sizes.repeat_interleave(_PLACES)
        T = torch.cat([_across_window(process, float(size)) for size in sizes])
    if len(L) > _MOST_CANDIDATES:
        raise InputError(f"there are {len(L)} candidates; at most {_MOST_CANDIDATES} are ranked")
    return L, T


def _across_window(process: Conditioned, size: float) -> Tensor:
    """Temperatures at which a size covers the fitted window of the scaling variable."""
    spaced = np.geomspace if process.part.law.log_x else np.linspace
    low, high = process.points.T.aminmax()
    T = torch.from_numpy(spaced(float(low), float(high), 20_000))
    x1 = process.part.law(process.frame.points(torch.full_like(T, size), T), process.p).x1
    inside = T[(x1 >= process.scaled.x1.min()) & (x1 <= process.scaled.x1.max())]
    low, high = (inside if len(inside) else T).aminmax()
    return torch.from_numpy(spaced(float(low), float(high), _PLACES))


def _expected_errors(process: Conditioned, L: Tensor, T: Tensor) -> Tensor:
    """The noise of the nearest fitted size, at the same scaling variable, in scaled terms."""
    scaled = process.part.law(process.frame.points(L, T), process.p)
    fitted_L, fitted_x = process.points.L.numpy(), process.scaled.x1.numpy()
    noise = (process.residuals.noise / process.scaled.log_scale.exp()).numpy()
    sizes = np.unique(fitted_L)
    nearest = sizes[np.abs(np.log(L.numpy()[:, None] / sizes)).argmin(1)]
    errors = np.empty(len(L))
    for size in np.unique(nearest):
        rows = np.flatnonzero(fitted_L == size)
        rows, wanted = rows[np.argsort(fitted_x[rows])], nearest == size
        errors[wanted] = np.interp(scaled.x1.numpy()[wanted], fitted_x[rows], noise[rows])
    return torch.from_numpy(errors) * scaled.log_scale.exp()
