"""The members of a family at their modes: their weights, and what they say of each quantity."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter

import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.plan import Family, FitPlan, Member
from torchscale.inference.bfgs import find_modes
from torchscale.inference.density import Densities
from torchscale.inference.laplace import Modes
from torchscale.inference.whitened import Whitened
from torchscale.model.definition.specification import Specification
from torchscale.model.definition.terms import DRIFTS
from torchscale.model.evaluation.base_posterior import Cases
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.frame import Frame
from torchscale.model.gp import ScalingGP
from torchscale.model.kernel import CompositeKernel
from torchscale.model.laws import LogLaw, find_law
from torchscale.model.modules.locations import numbered
from torchscale.model.posterior import LogPosterior

_STEP = 1e-2  # standard deviations, for the delta method
# Data leave these loose, and the others bend with them. The cost grows as the square of the count.
_RIDGE, _MOST_RIDGES = ("ell", "b", "c3", "a", *DRIFTS), 7


def posterior_of(
    data: ScalingData,
    specification: Specification,
    rows: Tensor,
    frames: Sequence[Frame],
    own: ScalingGP | None,
) -> LogPosterior:
    """That of the user's ``own`` model if it has this form, or else with its kernel and mean."""
    if own is None or own.is_stock:
        return LogPosterior.of(data, specification, rows, frames)
    form = attrgetter("order", "field_order", "pooled")
    if form(own.specification) == form(specification):
        model = copy.deepcopy(own).to(data.device).double().train()
        model.set_data(data)
        return LogPosterior.viewing(model, data, rows)
    model, kernel = ScalingGP.of(data, specification, frames), own.covar_module
    if type(kernel) is CompositeKernel:
        order, tied = specification.order, specification.pooled
        kernel = CompositeKernel(order, base_kernel=kernel.base_kernel, tied=tied)
    for index in range(len(model.parts)):
        for stem, module in (("covar_module", kernel), ("mean_module", own.mean_module)):
            setattr(model, numbered(stem, index), copy.deepcopy(module))
    return LogPosterior.viewing(model, data, rows)


def planned_pool(data: ScalingData, plan: FitPlan, family: Family) -> "Pool":
    """A family of a plan on a table, with each member at its planned start."""
    options = plan.options
    specification = Specification(
        LogLaw if family.role == "logarithms" else find_law(options.law),
        family.order,
        family.field_order,
        dict(family.fix),
        frozenset(family.free),
        {name: options.priors[name] for name in family.priors},
        options.paper,
        family.pooled,
        options.control,
    )
    posterior = posterior_of(data, specification, plan.rows.mask(data), plan.frames, plan.model)
    points = data.A.new_tensor([member.start for member in family.members])
    if points.shape[-1] != len(posterior.names):
        raise InputError("the plan was made for another model: pass that to Result.load")
    factors = data.A.new_tensor([member.axes for member in family.members])
    unknown = points.new_full((len(points),), -torch.inf)
    modes = Modes(points, unknown, factors.view(*points.shape, points.shape[-1]), unknown > 0)
    return Pool(
        posterior, family.members, cases_of(posterior, family.members), modes, family.tempering
    )


def cases_of(
    posterior: LogPosterior, members: Sequence[Member], masks: Tensor | None = None
) -> Cases:
    """The members as cases of the posterior that they share."""
    priors = ({name: (shift, width) for name, shift, width in m.priors} for m in members)
    pairs = zip(members, priors, strict=True)
    return posterior.cases([posterior.space.variation(dict(m.fix), own) for m, own in pairs], masks)


def densities_of(posterior: LogPosterior, cases: Cases) -> Densities:
    """The log posterior of each case."""
    index = torch.arange(len(cases.variation.offset), device=posterior.data.device)
    return Densities(partial(posterior.of_cases, cases), index, posterior.per_pass)


def delta_method(
    posterior: LogPosterior, cases: Cases, points: Tensor, factors: Tensor
) -> dict[str, tuple[Tensor, Tensor]]:
    """The value and the variance of every quantity, for each case."""
    steps = _STEP * factors.mT.movedim(-2, 0)
    places = torch.cat([points[None], points + steps, points - steps])
    found = {}
    for name, values in posterior.quantities(places, cases.variation).items():
        ahead, behind = values[1:].unflatten(0, (2, len(steps)))
        found[name] = values[0], ((ahead - behind) / (2 * _STEP)).square().sum(0)
    return found


def weighed(log_weights: Tensor, converged: Tensor) -> tuple[Tensor, Tensor]:
    """Weights along the last axis, and whether they can be trusted.

    A member with no proper maximum has no error to give, so it gets no weight. If such members
    would have had most of it, the pool has failed, and they keep their weights.
    """
    log_weights = log_weights.nan_to_num(-1e300, -1e300, -1e300)
    sound = (log_weights.softmax(-1) * converged).sum(-1) > 0.5
    return log_weights.masked_fill(sound[..., None] & ~converged, -torch.inf).softmax(-1), sound


def mixed(weights: Tensor, values: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean over the last axis, and the variances within the members and between them."""
    values, variances = (part.where(weights > 0, 0.0) for part in (values, variances))
    mean = (weights * values).sum(-1)
    between = (weights * (values - mean[..., None]).square()).sum(-1)
    return mean, (weights * variances).sum(-1), between


@dataclass(frozen=True)
class Pool:
    """Models that share a posterior, each at a mode. A single model is a pool of one."""

    posterior: LogPosterior
    members: Sequence[Member]
    cases: Cases
    modes: Modes
    tempering: float = 1.0

    @classmethod
    def optimised(
        cls,
        posterior: LogPosterior,
        members: Sequence[Member],
        starts: Tensor,
        factors: Tensor | None = None,
        *,
        masks: Tensor | None = None,
        tempering: float = 1.0,
    ) -> "Pool":
        """Each member from its start, all in one batch. ``masks`` gives each its own rows."""
        cases = cases_of(posterior, members, masks)
        modes = find_modes(densities_of(posterior, cases), starts, factors)
        return cls(posterior, members, cases, modes, tempering)

    def refined(self, exact: bool = False) -> "Pool":
        """With each member optimised from where it is."""
        density = densities_of(self.posterior, self.cases)
        return replace(
            self, modes=find_modes(density, self.modes.points, self.modes.factors, exact)
        )

    def at(self, index: Sequence[int]) -> "Pool":
        """Some of the members, which may repeat."""
        rows = torch.tensor(list(index), dtype=torch.long, device=self.modes.points.device)
        members = [self.members[at] for at in index]
        return replace(self, members=members, cases=self.cases.at(rows), modes=self.modes.at(rows))

    @cached_property
    def scores(self) -> list[float]:
        """The log evidences; -inf where the density could not be evaluated."""
        return self.modes.log_evidence.nan_to_num(-torch.inf, -torch.inf, -torch.inf).tolist()

    @cached_property
    def log_priors(self) -> Tensor:
        """The members' log weights before the data."""
        return self.modes.heights.new_tensor([member.log_prior for member in self.members])

    @cached_property
    def _weighed(self) -> tuple[Tensor, Tensor]:
        log_weights = self.log_priors + self.tempering * self.modes.log_evidence
        return weighed(log_weights, self.modes.converged)

    @property
    def weights(self) -> Tensor:
        """The share of each member."""
        return self._weighed[0]

    @property
    def converged(self) -> bool:
        """Whether the members that have a weight are at proper maxima."""
        return bool(self._weighed[1])

    @cached_property
    def ranking(self) -> list[int]:
        """The members by falling weight."""
        weights = self.weights.tolist()
        return sorted(range(len(weights)), key=lambda at: (-weights[at], -self.scores[at]))

    @cached_property
    def lead(self) -> "Pool":
        """The heaviest member alone, whose MAP is the result's."""
        return self.at(self.ranking[:1])

    @cached_property
    def laplace(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Each member's value and variance of every quantity."""
        return delta_method(self.posterior, self.cases, self.modes.points, self.modes.factors)

    @cached_property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """The pool's value and total error of every quantity, by Laplace's method."""
        moments = {name: mixed(self.weights, *each) for name, each in self.laplace.items()}
        return {
            n: (float(m), float(within + between) ** 0.5)
            for n, (m, within, between) in moments.items()
        }

    @cached_property
    def values(self) -> dict[str, Tensor]:
        """Each member's parameters at its mode."""
        return self.posterior.space.to_values(self.modes.points, self.cases.variation)

    @cached_property
    def processes(self) -> list[Conditioned]:
        """Each observable's Gaussian process, at the mode of the heaviest member."""
        values = self.values_of(self.ranking[0])
        return [Conditioned(self.posterior, n, values) for n in range(len(self.posterior.parts))]

    @cached_property
    def whitened(self) -> Whitened:
        """The members' posteriors in the sampler's coordinates."""
        names = self.posterior.names
        ridge = [
            at
            for bare in _RIDGE
            for at, name in enumerate(names)
            if self.posterior.declared[name].name == bare
        ]
        return Whitened.of(
            densities_of(self.posterior, self.cases), self.modes, ridge[:_MOST_RIDGES]
        )

    @property
    def physical_names(self) -> list[str]:
        """The parameters of the law and what it derives, as against those of the process."""
        of_law = {name for part in self.posterior.parts for name in part.law_names}
        return [name for name in self.laplace if name in of_law or name not in self.values]

    def pyro_sample(self, name: str) -> dict[str, Tensor]:
        """Every quantity, as a draw of the pooled posterior within a Pyro model."""
        import pyro

        zeros = self.modes.points.new_zeros(len(self.posterior.names) + 1)
        white = pyro.sample(name, pyro.distributions.Normal(zeros, 1.0).to_event(1))
        # The last coordinate picks the member, so that samplers of continuous sites can be used.
        rows, place = white.reshape(-1, len(zeros))[:, :-1], torch.special.ndtr(white[..., -1])
        index = (place.reshape(-1, 1) > self.weights.cumsum(0)[:-1]).sum(-1)
        excess = self.whitened(rows, index) + 0.5 * rows.square().sum(-1)
        pyro.factor(f"{name}_excess", excess.nan_to_num(-1e30, -1e30, -1e30).view(place.shape))
        points, variation = self.whitened.points(rows, index), self.cases.at(index).variation
        found = self.posterior.quantities(points, variation)
        return {
            own: pyro.deterministic(f"{name}.{own}", value.view(place.shape), event_dim=0)
            for own, value in found.items()
        }

    def values_of(self, member: int) -> dict[str, Tensor]:
        """One member's parameters at its mode."""
        return {name: value[member] for name, value in self.values.items()}

    def starts_for(self, posterior: LogPosterior) -> Tensor:
        """The modes as starts for a related posterior."""
        raw = posterior.to_raw(self.values)
        return raw.expand(len(self.members), len(posterior.names))
