"""This module evaluates a model's log posterior as a function of one raw vector.

``Posterior`` is the base of the public ``LogPosterior``. It is apart from that class because
``ScalingGP`` uses it to find its own start. It can also evaluate a batch of *cases*, which differ
in their priors, their held values, their rows or their measurements.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, describe_unknown_name
from torchscale.model.definition.naming import split_name
from torchscale.model.definition.noise import links_systems
from torchscale.model.definition.space import Variation
from torchscale.model.evaluation.fitted_rows import (
    AS_IN_THE_TABLE,
    LinkedRows,
    Measurements,
    group_fitted_rows,
)
from torchscale.model.likelihoods import compute_log_likelihood
from torchscale.model.likelihoods.problem import IGNORED, split_columns
from torchscale.model.modules.training_data import mark_logged_rows
from torchscale.model.modules.user_model import GPModel, compute_log_densities
from torchscale.model.parameters import Parameter
from torchscale.sparsity import Sparsity

# One pass over a batch is limited, so that memory stays bounded.
_POINTS_PER_PASS = 20_000
_NUMBERS_PER_PASS = 2**22  # the entries of a covariance's blocks, and of matrices that are dense


class Cases(NamedTuple):
    """Cases are variations of one posterior that share a batch. Each tensor has a row for each.

    Attributes:
        variation: Each case's held values and priors.
        measured: Each case's rows and measurements, where they differ from the table's.
    """

    variation: Variation
    measured: Measurements = AS_IN_THE_TABLE

    def select(self, index: Tensor) -> "Cases":
        """Return the cases at some indices, which may repeat."""
        measured = (None if column is None else column[index] for column in self.measured)
        return Cases(Variation(*(part[index] for part in self.variation)), Measurements(*measured))


class Posterior:
    """A Posterior is the log density of a ``ScalingGP``'s parameters, given some rows of a table.

    The model says what the parameters, the law, the kernel and the noise are. If all of them are
    the built-in ones, the fast likelihoods evaluate it, and otherwise GPyTorch does.

    Args:
        model: The ``ScalingGP``.
        data: A table; by default the model's own.
        rows: A mask of the rows to fit. Raw numbers mean the same whichever those are.

    Attributes:
        is_fast: Whether the fast likelihoods evaluate the model.
        space: The map from a raw vector to the values and the log prior.
        groups: The fitted rows, in groups whose errors are independent of one another.
        observables: The fitted rows of each part of the table.
        points: The number of fitted rows.
        per_pass: The most raw vectors to evaluate at once, which bounds the memory.
    """

    def __init__(self, model: GPModel, data: ScalingData | None = None, rows: Tensor | None = None):
        self.model = model
        self.data = model.data if data is None else data
        self.specification = model.specification
        self.parts = model.parts
        self.rows = torch.ones_like(self.data.L, dtype=torch.bool) if rows is None else rows
        self.is_fast = model.is_stock
        self.user_tensors = [] if self.is_fast else model.user_tensors()
        self.space = model.space(model.frozen(), self.user_tensors)
        self.groups: list[LinkedRows] = group_fitted_rows(self.parts, self.data, self.rows)
        self._logged = mark_logged_rows(self.data, [part.law.log_A for part in self.parts])
        self.observables = [fitted for group in self.groups for fitted in group.observables]
        self.points = sum(len(fitted.rows) for fitted in self.observables)
        self.per_pass = self._count_per_pass()

    def _count_per_pass(self) -> int:
        """Count how many raw vectors can be evaluated at once within the limits on memory."""
        if not self.is_fast:  # GPyTorch's modules hold one value of each parameter at a time
            return 1
        entries = sum(matrices.numel() for group in self.groups for _, matrices in group.blocks)
        entries += sum(len(fitted.rows) ** 2 for fitted in self.observables if fitted.part.is_dense)
        # The limits are for each system. Every system adds the same overhead to a pass, so more of
        # them must not also mean more passes.
        systems = len(self.data.systems)
        by_points = _POINTS_PER_PASS * systems // self.points
        by_entries = _NUMBERS_PER_PASS // (entries // systems + 1)
        return max(1, min(by_points, by_entries))

    @property
    def names(self) -> list[str]:
        """Return the names of the P free parameters, in the order of the raw vector."""
        return [parameter.name for parameter in self.space.free]

    def names_of(self, bare: str) -> list[str]:
        """List the free parameters that the law calls by one name.

        Args:
            bare: The law's name. In a fit of two systems, ``tc`` gives ``tc_A`` and ``tc_B``.
        """
        declared = self.declared
        return [name for name in self.names if declared[name].name == bare]

    @cached_property
    def sparsity(self) -> Sparsity | None:
        """Return which parameters belong to only one system, which makes a Hessian cheaper.

        It is ``None`` for one system, for a user's own model, and if errors link the systems.
        """
        if len(self.data.systems) == 1 or not self.is_fast or links_systems(self.data):
            return None
        owners: dict[str, set[str]] = {name: set() for name in self.space.names}
        for part in self.parts:
            for parameter in part.parameters:
                owners[parameter.name].add(part.labels.system)
        groups = [
            [index for index, name in enumerate(self.names) if owners[name] == {system}]
            for system in self.data.systems
        ]
        return Sparsity(groups, len(self.names), self.data.device)

    @property
    def key_names(self) -> list[str]:
        """Return the free parameters that say where the transition is and what kind it is."""
        declared, keys = self.declared, self.parts[0].law.key_parameters
        return [name for name in self.names if declared[name].name in keys]

    @property
    def declared(self) -> dict[str, Parameter]:
        """Return every declaration by its full name, even of optional terms that are left out."""
        built_in = {name: p for part in self.parts for name, p in part.declared.items()}
        return built_in | {p.name: p for tensor in self.user_tensors for p in tensor.parameters}

    def parameter(self, name: str) -> Parameter:
        """Return the declaration of a parameter.

        Args:
            name: Its full name, such as ``c2_chi``, or its bare one, such as ``c2``.

        Raises:
            InputError: The model has no such parameter.
        """
        known = self.declared | {p.name: p for p in self.declared.values()}
        for part in self.parts:
            known |= {key: p for p in part.declared.values() for key in part.spell(p.name)}
        if name in known:
            return known[name]
        bare, labels = split_name(name, self.data.parts)
        if labels.system and bare in self.parts[0].law.universal:
            raise InputError(f"the systems share {bare}, so {name} needs --separate {bare}")
        raise InputError(describe_unknown_name("parameter", name, known))

    def check_settings(self, values: Mapping[str, float], names: Iterable[str] = ()) -> None:
        """Refuse names that the model does not have, and values that it cannot take.

        Args:
            values: Fixed values or starts in the user's units, by name.
            names: Further names to check, such as those that are freed or given a prior.

        Raises:
            InputError: A name is unknown, or a value is impossible.
        """
        for name in names:
            self.parameter(name)
        for name, value in values.items():
            self.parameter(name).check_setting(name, value)

    def to_values(self, raw: Tensor) -> dict[str, Tensor]:
        """Convert raw vectors to the value of every parameter, in the user's units.

        Args:
            raw: The raw vectors, with shape (..., P).

        Returns:
            A tensor of shape (...) for each parameter, whether it is free or fixed.
        """
        return self.space.to_values(raw.double())

    def to_raw(self, values: Mapping[str, Tensor | float]) -> Tensor:
        """Convert values of the parameters to raw vectors.

        Args:
            values: Numbers or tensors in the user's units, which broadcast to shape (...). A free
                parameter that is missing takes the centre of its prior. Other names are ignored.

        Returns:
            The raw vectors, with shape (..., P).
        """
        return self.space.to_raw(values)

    def __call__(self, raw: Tensor) -> Tensor:
        """Evaluate the log posterior.

        Args:
            raw: The raw vectors, with shape (..., P).

        Returns:
            The log likelihood plus the log prior, with shape (...).
        """
        if raw.shape[:-1].numel() > self.per_pass:
            batches = raw.flatten(0, -2).split(self.per_pass)
            return torch.cat([self(batch) for batch in batches]).reshape(raw.shape[:-1])
        return self._evaluate(raw.double(), None, AS_IN_THE_TABLE)

    def log_likelihood(self, raw: Tensor, variation: Variation | None = None) -> Tensor:
        """Evaluate the log density of the measured A, without any prior.

        Under the paper's recipe it is the density of the normalised Y instead.

        Args:
            raw: The raw vectors, with shape (..., P).
            variation: Other values of the fixed parameters, such as those of a member of the pool.

        Returns:
            A tensor of shape (...).
        """
        values, _ = self.space(raw.double(), variation)
        return self._list_densities(values, AS_IN_THE_TABLE)[0]

    def quantities(self, raw: Tensor, variation: Variation | None = None) -> dict[str, Tensor]:
        """Compute every parameter's value, and then the quantities that the laws derive.

        Args:
            raw: The raw vectors, with shape (..., P).
            variation: Other values of the fixed parameters, such as those of a member of the pool.

        Returns:
            A tensor of shape (...) for each name, in the user's units.
        """
        values = self.space.to_values(raw.double(), variation)
        quantities = dict(values)
        for part in self.parts:
            quantities |= part.derive_quantities(values)
        return quantities

    def cases(
        self,
        variations: Sequence[Variation],
        masks: Tensor | None = None,
        A: Tensor | None = None,
        dA: Tensor | None = None,
    ) -> Cases:
        """Stack variations of this posterior into the batch that ``of_cases`` evaluates.

        Args:
            variations: The held values and the priors of each case.
            masks: The rows that count in each case, with shape (cases, rows of the table).
            A: Each case's own values, with that shape.
            dA: Each case's own errors, with that shape.
        """
        stacked = Variation(*(torch.stack(parts) for parts in zip(*variations, strict=True)))
        return Cases(stacked, self.measurements(masks, A, dA))

    def measurements(
        self, masks: Tensor | None = None, A: Tensor | None = None, dA: Tensor | None = None
    ) -> Measurements:
        """Convert some cases' own rows, values and errors to the form that the likelihood takes.

        Each argument has shape (cases, rows of the table), or is ``None`` to keep the table's.

        Args:
            masks: The rows that count.
            A: The values.
            dA: Their errors. They act as ratios to the table's, so a row that has no error in the
                table gets none.
        """
        quoted = self.data.dA
        ratio = None if dA is None else dA / quoted.where(quoted > 0, 1.0)
        if A is not None and (logged := self._logged) is not None:
            # The error of log A is dA / A, so its ratio to the table's depends on A too.
            positive = A.where(logged, 1.0)
            ratio = self.data.A.where(logged, 1.0) / positive * (1.0 if ratio is None else ratio)
            A = positive.log().where(logged, A)
        return Measurements(masks, A, ratio)

    def of_cases(self, cases: Cases, raw: Tensor, index: Tensor) -> Tensor:
        """Evaluate the log posterior at a batch of raw vectors, each in a case of its own.

        Args:
            cases: The cases, as the method ``cases`` makes them.
            raw: The raw vectors, with shape (B, P).
            index: The case of each vector, with shape (B,).

        Returns:
            A tensor of shape (B,).
        """
        return self._evaluate(raw, *cases.select(index))

    def _evaluate(self, raw: Tensor, variation: Variation | None, measured: Measurements) -> Tensor:
        values, log_prior = self.space(raw, variation)
        return sum(self._list_densities(values, measured), log_prior)

    def _list_densities(self, values: Tensor, measured: Measurements) -> list[Tensor]:
        """List the log likelihood, and then the log of any GPyTorch priors of the user's.

        ``values`` holds all parameters along its last axis. Each result has its other axes.
        """
        if self.is_fast:
            densities = [self._evaluate_fast(values, measured)]
        else:
            densities = list(self._evaluate_by_gpytorch(values, measured))
        if self._logged is not None:  # this Jacobian turns the density of log A into that of A
            rows = self._logged & (self.rows if measured.masks is None else measured.masks)
            logs = self.data.A.where(self._logged, 1.0).log() if measured.A is None else measured.A
            densities[0] = densities[0] - torch.where(rows, logs, 0.0).sum(-1)
        return densities

    def _evaluate_by_gpytorch(self, values: Tensor, measured: Measurements) -> Tensor:
        """Evaluate the log likelihood and the user's log priors case by case: shape (2, ...)."""
        densities = []
        for case, case_values in enumerate(values.reshape(-1, values.shape[-1])):
            masks, A, ratio = (None if column is None else column[case] for column in measured)
            named = dict(zip(self.space.names, case_values, strict=True))
            rows = self.rows if masks is None else masks
            densities.append(
                compute_log_densities(self.model, named, self.user_tensors, rows, A, ratio)
            )
        return torch.stack(densities, -1).reshape(2, *values.shape[:-1])

    def _evaluate_fast(self, values: Tensor, measured: Measurements) -> Tensor:
        """Evaluate the log likelihood of the built-in model for a whole batch: shape (...)."""
        masks = measured.masks
        named = dict(zip(self.space.names, split_columns(values), strict=True))
        densities = []
        for group in self.groups:
            system, log_units = group.standardise(self.model, named, measured)
            if any(fitted.part.is_pinned for fitted in group.observables):
                system, pin_density = group.pin(system, named)
                density = compute_log_likelihood(system) - pin_density
            else:
                density = compute_log_likelihood(system)
            if masks is not None:
                # An ignored row has a huge variance, whose normalisation is taken out again.
                ignored = (~masks[..., group.rows]).sum(-1, dtype=torch.float64)
                density = density + 0.5 * math.log(2 * math.pi * IGNORED) * ignored
                log_units = log_units * masks[..., group.rows]
            if not self.specification.paper:
                # Y depends on c2, so its density has no maximum. This Jacobian gives that of A.
                density = density - log_units.sum(-1)
            densities.append(density)
        return sum(densities[1:], densities[0])
