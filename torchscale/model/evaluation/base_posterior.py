"""A model's log posterior as a function of one vector, for optimisation and sampling."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, unknown_name
from torchscale.model.definition.naming import split_name
from torchscale.model.definition.noise import links_systems
from torchscale.model.definition.space import Variation
from torchscale.model.evaluation.fitted_rows import (
    AS_IN_THE_TABLE,
    LinkedRows,
    Measurements,
    linked_rows,
)
from torchscale.model.likelihoods import log_likelihood
from torchscale.model.likelihoods.problem import IGNORED, columns
from torchscale.model.modules.training_data import logged_rows
from torchscale.model.modules.user_model import GPModel, log_densities
from torchscale.model.parameters import Parameter
from torchscale.sparsity import Sparsity

# One pass over a batch is limited, so that memory stays bounded.
_POINTS_PER_PASS = 20_000
_NUMBERS_PER_PASS = 2**22  # in the blocks of a covariance, and in matrices that must be dense


class Cases(NamedTuple):
    """Variations of one posterior that can share a batch. Each tensor has a row for each case."""

    variation: Variation
    measured: Measurements = AS_IN_THE_TABLE

    def at(self, index: Tensor) -> "Cases":
        """Some of the cases, which may repeat."""
        measured = (None if column is None else column[index] for column in self.measured)
        return Cases(Variation(*(part[index] for part in self.variation)), Measurements(*measured))


class Posterior:
    """The density of a ``ScalingGP``'s parameters given some rows of a table.

    The model says what the parameters, the law, the kernel and the noise are. If all of them are
    the built-in ones, the fast likelihoods evaluate it, and otherwise GPyTorch does.

    Args:
        model: The ``ScalingGP``.
        data: A table; by default the model's own.
        rows: A mask of the rows to fit. Raw numbers mean the same whichever those are.
    """

    def __init__(self, model: GPModel, data: ScalingData | None = None, rows: Tensor | None = None):
        self.model, self.data = model, model.data if data is None else data
        self.specification = model.specification
        self.parts = model.parts
        self.rows = torch.ones_like(self.data.L, dtype=torch.bool) if rows is None else rows
        self.is_fast = model.is_stock
        self.user_tensors = [] if self.is_fast else model.user_tensors()
        self.space = model.space(model.frozen(), self.user_tensors)
        self.groups: list[LinkedRows] = linked_rows(self.parts, self.data, self.rows)
        self._logged = logged_rows(self.data, [part.law.log_A for part in self.parts])
        self.observables = [own for group in self.groups for own in group.observables]
        self.points = sum(len(own.rows) for own in self.observables)
        in_blocks = sum(m.numel() for group in self.groups for _, m in group.blocks)
        in_blocks += sum(len(own.rows) ** 2 for own in self.observables if own.part.is_dense)
        # Each system costs a pass the same overhead, so more of them must not mean more passes.
        systems = len(self.data.systems)
        most, in_blocks = _POINTS_PER_PASS * systems // self.points, in_blocks // systems
        self.per_pass = max(1, min(most, _NUMBERS_PER_PASS // (in_blocks + 1)) * self.is_fast)

    @property
    def names(self) -> list[str]:
        """The free parameters, in the order of the raw vector."""
        return [parameter.name for parameter in self.space.free]

    def names_of(self, bare: str) -> list[str]:
        """List the free parameters that the law calls by one name, such as tc_A and tc_B."""
        declared = self.declared
        return [name for name in self.names if declared[name].name == bare]

    @cached_property
    def sparsity(self) -> Sparsity | None:
        """Which parameters belong to only one system, if the systems are otherwise independent."""
        if len(self.data.systems) == 1 or not self.is_fast or links_systems(self.data):
            return None
        owners: dict[str, set[str]] = {name: set() for name in self.space.names}
        for part in self.parts:
            for parameter in part.parameters:
                owners[parameter.name].add(part.labels.system)
        groups = [
            [at for at, name in enumerate(self.names) if owners[name] == {system}]
            for system in self.data.systems
        ]
        return Sparsity(groups, len(self.names), self.data.device)

    @property
    def key_names(self) -> list[str]:
        """The free parameters that say where the transition is and what kind it is."""
        declared, keys = self.declared, self.parts[0].law.key_parameters
        return [name for name in self.names if declared[name].name in keys]

    @property
    def declared(self) -> dict[str, Parameter]:
        """Every parameter that this model has, optional terms that are left out included."""
        own = {name: p for part in self.parts for name, p in part.declared.items()}
        return own | {p.name: p for tensor in self.user_tensors for p in tensor.parameters}

    def parameter(self, name: str) -> Parameter:
        """The declaration behind a full or a bare name."""
        known = self.declared | {p.name: p for p in self.declared.values()}
        for part in self.parts:
            known |= {key: p for p in part.declared.values() for key in part.spell(p.name)}
        if name in known:
            return known[name]
        bare, labels = split_name(name, self.data.parts)
        if labels.system and bare in self.parts[0].law.universal:
            raise InputError(f"the systems share {bare}, so {name} needs --separate {bare}")
        raise InputError(unknown_name("parameter", name, known))

    def check_settings(self, values: Mapping[str, float], names: Iterable[str] = ()) -> None:
        """Refuse names that the model does not have, and values that it cannot take."""
        for name in names:
            self.parameter(name)
        for name, value in values.items():
            self.parameter(name).check_setting(name, value)

    def to_values(self, raw: Tensor) -> dict[str, Tensor]:
        """Every parameter's value, in the user's units, each of shape (...)."""
        return self.space.to_values(raw.double())

    def to_raw(self, values: Mapping[str, Tensor | float]) -> Tensor:
        """The raw vector of some values; the others take the centres of their priors."""
        return self.space.to_raw(values)

    def __call__(self, raw: Tensor) -> Tensor:
        if raw.shape[:-1].numel() > self.per_pass:
            parts = raw.flatten(0, -2).split(self.per_pass)
            return torch.cat([self(part) for part in parts]).reshape(raw.shape[:-1])
        return self._log_posterior(raw.double(), None, AS_IN_THE_TABLE)

    def log_likelihood(self, raw: Tensor, variation: Variation | None = None) -> Tensor:
        """The log density of the measured A, without priors; of Y in paper mode."""
        values = self.space(raw.double(), variation)[0]
        return self._densities(values, AS_IN_THE_TABLE)[0]

    def quantities(self, raw: Tensor, variation: Variation | None = None) -> dict[str, Tensor]:
        """Every parameter's value, followed by those that the laws derive from them."""
        values = self.space.to_values(raw.double(), variation)
        derived = (part.derived(values) for part in self.parts)
        return values | {name: value for own in derived for name, value in own.items()}

    def cases(
        self,
        variations: Sequence[Variation],
        masks: Tensor | None = None,
        A: Tensor | None = None,
        dA: Tensor | None = None,
    ) -> Cases:
        """Variations of the space, each perhaps with fewer rows or its own measurements."""
        stacked = Variation(*(torch.stack(parts) for parts in zip(*variations, strict=True)))
        return Cases(stacked, self.measurements(masks, A, dA))

    def measurements(
        self, masks: Tensor | None = None, A: Tensor | None = None, dA: Tensor | None = None
    ) -> Measurements:
        """Of shape (cases, rows of the table). A row that has no error in the table gets none."""
        quoted = self.data.dA
        ratio = None if dA is None else dA / quoted.where(quoted > 0, 1.0)
        if A is not None and (logged := self._logged) is not None:
            positive = A.where(logged, 1.0)
            ratio = self.data.A.where(logged, 1.0) / positive * (1.0 if ratio is None else ratio)
            A = positive.log().where(logged, A)
        return Measurements(masks, A, ratio)

    def of_cases(self, cases: Cases, raw: Tensor, index: Tensor) -> Tensor:
        """The log posterior of each row of ``raw``, shape (B, P), in the case of that ``index``."""
        return self._log_posterior(raw, *cases.at(index))

    def _log_posterior(
        self, raw: Tensor, variation: Variation | None, measured: Measurements
    ) -> Tensor:
        values, log_prior = self.space(raw, variation)
        return sum(self._densities(values, measured), log_prior)

    def _densities(self, values: Tensor, measured: Measurements) -> list[Tensor]:
        """The log likelihood, and then the log of any GPyTorch priors of the user's."""
        found = (
            [self._fast(values, measured)]
            if self.is_fast
            else [*self._by_gpytorch(values, measured)]
        )
        if self._logged is not None:  # from the density of log A to that of A
            rows = self._logged & (self.rows if measured.masks is None else measured.masks)
            logs = self.data.A.where(self._logged, 1.0).log() if measured.A is None else measured.A
            found[0] = found[0] - torch.where(rows, logs, 0.0).sum(-1)
        return found

    def _by_gpytorch(self, values: Tensor, measured: Measurements) -> Tensor:
        found = []
        for at, own in enumerate(values.reshape(-1, values.shape[-1])):
            masks, A, ratio = (None if column is None else column[at] for column in measured)
            named = dict(zip(self.space.names, own, strict=True))
            rows = self.rows if masks is None else masks
            found.append(log_densities(self.model, named, self.user_tensors, rows, A, ratio))
        return torch.stack(found, -1).reshape(2, *values.shape[:-1])

    def _fast(self, values: Tensor, measured: Measurements) -> Tensor:
        masks = measured.masks
        named = dict(zip(self.space.names, columns(values), strict=True))
        parts = []
        for group in self.groups:
            system, log_units = group.standardise(self.model, named, measured)
            if any(own.part.is_pinned for own in group.observables):
                system, of_pins = group.pin(system, named)
                part = log_likelihood(system) - of_pins
            else:
                part = log_likelihood(system)
            if masks is not None:
                ignored = (~masks[..., group.rows]).sum(-1, dtype=torch.float64)
                part = part + 0.5 * math.log(2 * math.pi * IGNORED) * ignored
                log_units = log_units * masks[..., group.rows]
            # Y depends on c2, so its density has no maximum; that of A needs this Jacobian.
            parts.append(part if self.specification.paper else part - log_units.sum(-1))
        return sum(parts[1:], parts[0])
