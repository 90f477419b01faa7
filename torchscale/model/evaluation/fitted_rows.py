"""This module turns the fitted rows of a table into the input of the fast likelihoods.

The rows are sorted and grouped once. At each evaluation, ``LinkedRows.standardise`` applies the law
to them, which gives the paper's variables X1, X2, Y and E.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.data.ordering import find_canonical_order
from torchscale.data.scaling_data import ScalingData
from torchscale.model.definition.noise import (
    Blocks,
    adjust_blocks,
    group_linked_parts,
    make_error_blocks,
)
from torchscale.model.definition.specification import Observable
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.frame import Points
from torchscale.model.laws.base import Values
from torchscale.model.likelihoods import Problem, System
from torchscale.model.likelihoods.problem import IGNORED, add_point_at_origin, concatenate
from torchscale.model.modules.training_data import take_logarithms
from torchscale.model.modules.user_model import GPModel


class ObservableRows(NamedTuple):
    """ObservableRows holds the N fitted rows of one observable of one system.

    Attributes:
        part: Its law and its declarations.
        number: Its index into ``data.parts``.
        rows: The indices of its rows in the table, in their canonical order, shape (N,).
        points: The places of those rows.
        A: Their values, or their logarithms if the law describes log A, shape (N,).
        variance: The quoted variances of those numbers, shape (N,).
    """

    part: Observable
    number: int
    rows: Tensor
    points: Points
    A: Tensor
    variance: Tensor


class Measurements(NamedTuple):
    """Measurements replace those of the table, for each case of a batch.

    Each field has shape (..., rows of the table), or is ``None`` to keep what the table has.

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
    """LinkedRows holds observables whose errors are correlated with one another, or a single one.

    Attributes:
        observables: The fitted rows of each observable.
        rows: The indices of all N of those rows in the table, one observable after another.
        blocks: The covariance of their errors, which is empty if they are independent.
    """

    observables: list[ObservableRows]
    rows: Tensor
    blocks: Blocks

    def standardise(
        self, model: GPModel, values: Values, measured: Measurements = AS_IN_THE_TABLE
    ) -> tuple[System, Tensor]:
        """Express the rows in the paper's normalised variables, at some values of the parameters.

        Args:
            model: The model, whose kernels arrange the amplitudes and the lengthscales.
            values: Every parameter by its full name, each of shape (..., 1).
            measured: What replaces the table's measurements.

        Returns:
            The input of the likelihood, and each row's log(dA/dY), which has shape (..., N).
        """
        problems, log_units, factors, places = [], [], [], []
        for part, number, rows, points, A, quoted in self.observables:
            p, frame = part.select_values(values), part.level
            if measured.A is not None:
                A = measured.A[..., rows]
            scaled = part.scale(points, p)
            x1, x2, log_scale, background = scaled
            log_units.append(log_scale + math.log(frame.a_half))
            shrink = log_units[-1].neg().exp()  # this is dY/dA
            if background is not None:
                A = A - background
            y = A * shrink - frame.a_mid / frame.a_half
            # The quoted errors are multiplied by this factor.
            factor = shrink * p["error_scale"] if "error_scale" in p else shrink
            if measured.error_ratio is not None:
                factor = factor * measured.error_ratio[..., rows]
            variance = p["noise"] * p["noise"]
            if (roughness := part.law.roughness(points, p)) is not None:
                variance = variance + (roughness * shrink).square()
            if self.blocks:  # the quoted errors are in the blocks, which are adjusted below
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
            learned = any("correlation" in fitted.part.names for fitted in self.observables)
            blocks = adjust_blocks(
                blocks, concatenate(factors, -1), concatenate(places, -1) if learned else None
            )
        return System(tuple(problems), blocks), concatenate(log_units, -1)

    def pin(self, system: System, values: Values) -> tuple[System, Tensor | float]:
        """Add each imposed critical value as one more point, and give those points' log density.

        That density is their prior's, and has shape (...). The log likelihood of the new system,
        less that density, is the log likelihood of the rows given the imposed values.
        """
        log_density: Tensor | float = 0.0
        for index, fitted in enumerate(self.observables):
            part = fitted.part
            if part.is_pinned:
                p = part.select_values(values)
                y = part.convert_to_process_units(p[CRITICAL_VALUE], p)
                variance = system.problems[index].amplitudes[..., :1].square() + part.pin_variance
                deviance = y.square() / variance + (2 * math.pi * variance).log()
                log_density = log_density - 0.5 * deviance.squeeze(-1)
                system = add_point_at_origin(system, index, y, part.pin_variance)
        return system, log_density


def divide_by_lengthscale(xh: Tensor | None, p: Values) -> Tensor | None:
    """Express any second axis in its own lengthscale, as the fast likelihoods take it."""
    return None if xh is None else xh / p["lengthscale_h"]


def group_fitted_rows(
    parts: Sequence[Observable], data: ScalingData, mask: Tensor
) -> list[LinkedRows]:
    """Sort the masked rows of a table into groups that are independent of one another."""
    data = take_logarithms(data, [part.law.log_A for part in parts])
    order = find_canonical_order(data)
    observables = []
    for number, part in enumerate(parts):
        rows = order[((data.part == number) & mask)[order]]
        points = part.frame.points_of(data, rows)
        observables.append(
            ObservableRows(part, number, rows, points, data.A[rows], data.dA[rows] ** 2)
        )
    groups = []
    for numbers in group_linked_parts(data):
        members = [observables[number] for number in numbers]
        rows = torch.cat([fitted.rows for fitted in members])
        correlated = [n in numbers and "correlation" in part.names for n, part in enumerate(parts)]
        groups.append(LinkedRows(members, rows, make_error_blocks(data, rows, correlated)))
    return groups


def find_group(groups: Sequence[LinkedRows], fitted: ObservableRows) -> LinkedRows:
    """Find the group that holds an observable's rows."""
    return next(group for group in groups if any(other is fitted for other in group.observables))
