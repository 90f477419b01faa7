"""The fitted rows of a table, in the variables of the fast likelihoods."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.data.ordering import canonical_order
from torchscale.data.scaling_data import ScalingData
from torchscale.model.definition.noise import Blocks, adjusted, group_linked_parts, quoted_blocks
from torchscale.model.definition.specification import Observable
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.frame import Points
from torchscale.model.laws.base import Values
from torchscale.model.likelihoods import Problem, System
from torchscale.model.likelihoods.problem import IGNORED, add_point_at_origin, joined
from torchscale.model.modules.training_data import in_logarithms
from torchscale.model.modules.user_model import GPModel


class ObservableRows(NamedTuple):
    """One observable's part of the model, its number, and its fitted rows; A may be log A."""

    part: Observable
    number: int
    rows: Tensor
    points: Points
    A: Tensor
    variance: Tensor


class Measurements(NamedTuple):
    """What a batch of cases has in place of the table's own. Each has shape (..., rows of it).

    Attributes:
        masks: The rows that count.
        A: The values, or their logarithms where the law describes those.
        error_ratio: The errors over the table's, whose correlations stay as they are.
    """

    masks: Tensor | None = None
    A: Tensor | None = None
    error_ratio: Tensor | None = None


AS_IN_THE_TABLE = Measurements()


class LinkedRows(NamedTuple):
    """Observables whose errors are correlated with one another, or a single one."""

    observables: list[ObservableRows]
    rows: Tensor
    blocks: Blocks

    def standardise(
        self, model: GPModel, values: Values, measured: Measurements = AS_IN_THE_TABLE
    ) -> tuple[System, Tensor]:
        """The rows in the paper's variables, and the log of the unit of each row's Y.

        Each value has shape (..., 1).
        """
        problems, log_units, factors, places = [], [], [], []
        for part, number, rows, points, A, quoted in self.observables:
            p, frame = part.own_values(values), part.level
            A = A if measured.A is None else measured.A[..., rows]
            scaled = part.scale(points, p)
            x1, x2, log_scale, background = scaled
            log_units.append(log_scale + math.log(frame.a_half))
            shrink = log_units[-1].neg().exp()
            y = (A if background is None else A - background) * shrink - frame.a_mid / frame.a_half
            factor = shrink * p["error_scale"] if "error_scale" in p else shrink
            if measured.error_ratio is not None:
                factor = factor * measured.error_ratio[..., rows]
            variance = p["noise"] * p["noise"]
            if (roughness := part.law.roughness(points, p)) is not None:
                variance = variance + (roughness * shrink).square()
            if self.blocks:
                variance = variance.expand_as(y)
                factors.append(factor)
                places.append(x1 / p.get("correlation", 1.0))
            else:
                variance = torch.addcmul(variance, factor * factor, quoted)
            if measured.masks is not None:
                variance = variance.masked_fill(~measured.masks[..., rows], IGNORED)
            amplitudes, lengthscales = model.module("covar_module", number).shapes(p)
            xh = divide_by_lengthscale(scaled.xh, p)
            x2 = x2 if part.order else None
            if (scatter := part.law.compute_scatter(points, points, p)) is not None:
                scatter = scatter * (shrink.unsqueeze(-1) @ shrink.unsqueeze(-2))
            problems.append(Problem(x1, x2, y, variance, amplitudes, lengthscales, xh, scatter))
        blocks = self.blocks
        if blocks:
            learned = any("correlation" in own.part.names for own in self.observables)
            blocks = adjusted(blocks, joined(factors, -1), joined(places, -1) if learned else None)
        return System(tuple(problems), blocks), joined(log_units, -1)

    def pin(self, system: System, values: Values) -> tuple[System, Tensor | float]:
        """Add each imposed critical value as one more point, and give those points' log density.

        The likelihood of the new system, less that density, is that of the rows given the values.
        """
        log_density: Tensor | float = 0.0
        for index, own in enumerate(self.observables):
            if own.part.is_pinned:
                p, tiny = own.part.own_values(values), own.part.pin_variance
                y = own.part.to_process_units(p[CRITICAL_VALUE], p)
                variance = system.problems[index].amplitudes[..., :1].square() + tiny
                each = y.square() / variance + (2 * math.pi * variance).log()
                log_density = log_density - 0.5 * each.squeeze(-1)
                system = add_point_at_origin(system, index, y, tiny)
        return system, log_density


def divide_by_lengthscale(xh: Tensor | None, p: Values) -> Tensor | None:
    """Express any second axis in its own lengthscale, as the fast likelihoods take it."""
    return None if xh is None else xh / p["lengthscale_h"]


def linked_rows(parts: Sequence[Observable], data: ScalingData, mask: Tensor) -> list[LinkedRows]:
    """The masked rows, in groups that are independent of one another."""
    data = in_logarithms(data, [part.law.log_A for part in parts])
    every, order = [], canonical_order(data)
    for number, part in enumerate(parts):
        rows = order[((data.part == number) & mask)[order]]
        points = part.frame.points_of(data, rows)
        every.append(ObservableRows(part, number, rows, points, data.A[rows], data.dA[rows] ** 2))
    groups = []
    for numbers in group_linked_parts(data):
        members = [every[number] for number in numbers]
        rows = torch.cat([own.rows for own in members])
        correlated = [n in numbers and "correlation" in part.names for n, part in enumerate(parts)]
        groups.append(LinkedRows(members, rows, quoted_blocks(data, rows, correlated)))
    return groups
