"""This module plans what to simulate next, for ``Result.suggest``.

It chooses the runs that shrink a quantity's total error most for their cost. The choice is greedy:
each run is the best one given those before it, according to the linear model of ``linear_model``.
"""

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
from torchscale.errors import AnalysisError, InputError, describe_unknown_name
from torchscale.fitting.pool import Pool
from torchscale.model.definition.naming import split_name
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.posterior import LogPosterior
from torchscale.results.curve_arguments import as_points, find_part
from torchscale.results.findings import Findings
from torchscale.results.linear_model import JointNormal, Quantity, linearise_pool

# By default, the candidates are so many temperatures at each of at most so many fitted sizes.
_TEMPERATURES_PER_SIZE, _MOST_SIZES = 21, 12
# Further sizes are candidates too. They are these multiples of the largest fitted one.
_LARGER_SIZES = (1.5, 2.0, 3.0, 4.0)
_MOST_CANDIDATES = 5_000
# A plan has so many points if no count, budget or target is given.
_DEFAULT_COUNT = 10
# One step of a plan spends this share of the budget or, with a target, of the cost so far.
_PORTION = 0.02
# A target counts as reached if it is missed by less than this share, which is rounding error.
_ROUNDING = 1e-6
# A target is out of reach if it costs more than so many times the present table.
_MOST_EFFORT = 1e5
# The temperatures at which a size is in the fitted window are sought on a grid of so many.
_FINE_GRID = 20_000


@dataclass(frozen=True)
class Suggestion:
    """A Suggestion describes one measurement to make, and the errors to expect after it.

    Attributes:
        L: The size to simulate.
        T: The temperature to simulate.
        dA: The error to reach. It is that of the present points at the same scaling variable,
            divided by the square root of ``repeats``.
        cost: ``repeats`` times (L / Lmax)^z, so one point of the largest present size costs 1.
        sd: The quantity's expected sd after this measurement and those listed before it.
        total: The quantity's expected total error after the same measurements.
        repeats: The length of the run, in units of the run behind a present point.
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
    """A Goal says when a plan is complete. What the user did not ask for is ``None``.

    Attributes:
        count: The number of points to list.
        budget: The most that the plan may cost.
        target: The total error to reach.
    """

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
        """Return whether the plan is simply a number of points, with no budget or target."""
        return self.budget is None and self.target is None


class _Candidates(NamedTuple):
    """These are the points that could be measured, with the error and cost of one run of each."""

    L: Tensor
    T: Tensor
    errors: Tensor
    costs: Tensor


def plan_measurements(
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
    """Choose the runs that best shrink the error of the quantity ``name``, one after another.

    ``pool`` holds the models behind that error. ``Result.suggest`` describes the other arguments.
    """
    if system is None:  # A quantity such as tc_A is best measured in its own system.
        system = split_name(name, result.data.parts)[1].system or None
    part_index = find_part(result.data, observable, system)
    if not (isinstance(z, Real) and math.isfinite(z)):
        raise InputError(f"z must be a number, not {z!r}")
    key = _find_name(result, name, result.data.parts[part_index])
    estimate = (result.parameters | result.derived)[key]
    sd, total = estimate.sd or 0.0, estimate.total or 0.0
    quantity = _express_in_parameters(result, pool.posterior, key)

    process = pool.processes[part_index]
    L, T = _list_candidates(process, L, T)
    largest = process.frame.l_max
    candidates = _Candidates(L, T, _predict_errors(process, L, T), (L / largest) ** z)
    present_cost = float(((process.points.L / largest) ** z).sum())
    linear = linearise_pool(pool, quantity, part_index, L, T)
    if not (total and linear.total.variance > 0):
        raise AnalysisError(f"the fit gives no error of {name} to shrink")
    # The linear model gives only the ratios by which the result's own errors shrink.
    sd_unit = sd / linear.within.variance.sqrt()
    total_unit = total / linear.total.variance.sqrt()

    # Choosing changes the distribution, so it works on a copy.
    normal = copy.deepcopy(linear.total)
    if goal.is_count:
        count = _DEFAULT_COUNT if goal.count is None else goal.count
        runs = _choose_points(normal, candidates, count, present_cost)
    else:
        target_variance = float(((goal.target or 0.0) / total_unit) ** 2)
        runs = _choose_runs(normal, candidates, goal, present_cost, target_variance)

    suggestions = []
    for index, repeats in runs:
        noise = candidates.errors[index].square() / repeats
        linear.within.measure(index, noise)
        linear.total.measure(index, noise)
        sd = float(sd_unit * linear.within.variance.sqrt())
        total = float(total_unit * linear.total.variance.sqrt())
        dA = float(noise.sqrt())
        cost = float(candidates.costs[index]) * repeats
        suggestions.append(
            Suggestion(float(L[index]), float(T[index]), dA, cost, sd, total, repeats)
        )
    if goal.budget is None and goal.target and total > goal.target * (1 + _ROUNDING):
        raise AnalysisError(
            f"an error of {goal.target:g} in {name} is out of reach: {_MOST_EFFORT:g} times the "
            f"present effort gives {total:.2g}. Offer larger sizes, or say what you know"
        )
    return suggestions


def _choose_points(
    normal: JointNormal, candidates: _Candidates, count: int, present_cost: float
) -> list[tuple[int, int]]:
    """Choose ``count`` single points, and return the index of each with its one repeat.

    Each point leaves the least product of the variance and the whole cost. Ranking by gain over
    cost would fill the list with cheap points that gain next to nothing.
    """
    chosen = []
    noise = candidates.errors.square()
    spent = present_cost
    for _ in range(count):
        variances_left = normal.variance - normal.compute_gains(noise)
        index = int((variances_left * (spent + candidates.costs)).argmin())
        normal.measure(index, noise[index])
        spent += float(candidates.costs[index])
        chosen.append((index, 1))
    return chosen


def _choose_runs(
    normal: JointNormal,
    candidates: _Candidates,
    goal: Goal,
    present_cost: float,
    target_variance: float,
) -> list[tuple[int, int]]:
    """Spend portion by portion where the gain for the cost is largest.

    Return the index of each candidate that was chosen, with the sum of its repeats.
    """
    chosen: Counter[int] = Counter()
    left = goal.budget or _MOST_EFFORT * present_cost
    spent = present_cost
    while normal.variance > target_variance and candidates.costs.min() <= left:
        if goal.budget is not None and goal.target is None:
            portion = min(_PORTION * goal.budget, left)
        else:
            portion = min(_PORTION * spent, left)
        repeats = (portion / candidates.costs).floor().clamp_min(1)
        costs = repeats * candidates.costs
        noise = candidates.errors.square() / repeats
        index = int((normal.compute_gains(noise) / costs).where(costs <= left, -1.0).argmax())
        normal.measure(index, noise[index])
        left -= float(costs[index])
        spent += float(costs[index])
        chosen[index] += int(repeats[index])
    return list(chosen.items())


def _find_name(result: Findings, name: str, part: Part) -> str:
    """Return the result's name for a quantity, or for one that has the same error."""
    estimates = result.parameters | result.derived
    c2 = f"c2_{part.observable}" if f"c2_{part.observable}" in estimates else "c2"
    aliases = {"omega": "c3", "z": c2}
    # An order parameter has c2 < 0, and its eta would need the dimension.
    if c2 in estimates and estimates[c2].value > 0:
        aliases["eta"] = c2
    key = name if name in estimates else aliases.get(name, name)
    if f"{key}_{part.system}" in estimates:
        key = f"{key}_{part.system}"
    learned = [known for known, estimate in estimates.items() if not estimate.fixed]
    if key not in learned:
        raise InputError(describe_unknown_name("free parameter", name, learned))
    return key


def _express_in_parameters(result: Findings, posterior: LogPosterior, name: str) -> Quantity:
    """Make the function that computes a quantity from the values of the parameters."""
    if name in posterior.names:
        return itemgetter(name)
    indices = {part.critical_name: index for index, part in enumerate(posterior.parts)}
    if name in indices:
        origin = result.data.A.new_zeros(1)
        return lambda values: (
            Conditioned(posterior, indices[name], values).predict_term(0, origin).mean
        )
    # Within its error, whatever else is derived is linear in the parameters of the law.
    inputs = posterior.key_names
    samples = torch.stack([result.samples[key] for key in (*inputs, name)], -1)
    samples = samples - samples.mean(0)
    slopes = torch.linalg.lstsq(samples[:, :-1], samples[:, -1:], driver="gelsd").solution[:, 0]
    return lambda values: slopes @ torch.stack([values[key] for key in inputs])


def _list_candidates(process: Conditioned, L: Any, T: Any) -> tuple[Tensor, Tensor]:
    """Return the candidates' L and T, of shape (C,), with defaults for what the user left out."""
    if T is not None:
        if L is None:
            raise InputError("candidate temperatures T need candidate sizes L")
        L, T = (column.flatten() for column in as_points(L, T))
    else:
        if L is None:
            L = _list_default_sizes(process)
        sizes = as_points(L, 0.0)[0].flatten()
        L = sizes.repeat_interleave(_TEMPERATURES_PER_SIZE)
        T = torch.cat([_span_window(process, float(size)) for size in sizes])
    if len(L) > _MOST_CANDIDATES:
        raise InputError(f"there are {len(L)} candidates; at most {_MOST_CANDIDATES} are ranked")
    return L, T


def _list_default_sizes(process: Conditioned) -> list[float]:
    """Return the fitted sizes from the largest down, thinned if they are many, and larger ones."""
    fitted = process.points.L.unique().flip(0)
    stride = math.ceil(len(fitted) / _MOST_SIZES)
    largest = process.frame.l_max
    larger = [largest * factor for factor in _LARGER_SIZES]
    if largest.is_integer():
        larger = [math.ceil(size) for size in larger]
    return [*fitted[::stride].tolist(), *larger]


def _span_window(process: Conditioned, size: float) -> Tensor:
    """Return temperatures at which a size covers the fitted window of the scaling variable."""
    spaced = np.geomspace if process.part.law.log_x else np.linspace
    low, high = process.points.T.aminmax()
    T = torch.from_numpy(spaced(float(low), float(high), _FINE_GRID))
    x1 = process.part.law(process.frame.points(torch.full_like(T, size), T), process.p).x1
    inside = T[(x1 >= process.scaled.x1.min()) & (x1 <= process.scaled.x1.max())]
    low, high = (inside if len(inside) else T).aminmax()
    return torch.from_numpy(spaced(float(low), float(high), _TEMPERATURES_PER_SIZE))


def _predict_errors(process: Conditioned, L: Tensor, T: Tensor) -> Tensor:
    """Return the error that one run of each candidate is expected to have.

    In scaled terms, it is the noise of the nearest fitted size at the same scaling variable.
    """
    scaled = process.part.law(process.frame.points(L, T), process.p)
    fitted_L, fitted_x = process.points.L.numpy(), process.scaled.x1.numpy()
    noise = (process.residuals.noise / process.scaled.log_scale.exp()).numpy()
    sizes = np.unique(fitted_L)
    nearest = sizes[np.abs(np.log(L.numpy()[:, None] / sizes)).argmin(1)]
    errors = np.empty(len(L))
    for size in np.unique(nearest):
        rows = np.flatnonzero(fitted_L == size)
        rows = rows[np.argsort(fitted_x[rows])]
        wanted = nearest == size
        errors[wanted] = np.interp(scaled.x1.numpy()[wanted], fitted_x[rows], noise[rows])
    return torch.from_numpy(errors) * scaled.log_scale.exp()
