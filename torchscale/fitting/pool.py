"""The members of a family at their modes: their weights, and what they say of each quantity."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.plan import Family, FitPlan, Member
from torchscale.fitting.uncertainty import mixture_moments, weigh_members
from torchscale.inference.density import Densities
from torchscale.inference.laplace import Modes
from torchscale.inference.modes import find_modes
from torchscale.inference.whitened import Whitened
from torchscale.model.definition.specification import Specification
from torchscale.model.definition.terms import DRIFTS
from torchscale.model.evaluation.base_posterior import Cases
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.evaluation.critical_value import predict_critical_values
from torchscale.model.frame import Frame
from torchscale.model.gp import ScalingGP
from torchscale.model.kernel import CompositeKernel
from torchscale.model.modules.locations import numbered
from torchscale.model.parameters import is_prior
from torchscale.model.posterior import LogPosterior
from torchscale.plain_data import finite

_STEP = 1e-2  # standard deviations, for the delta method
# Data leave these loose, and the others bend with them. The cost grows as the square of the count.
_RIDGE, _MOST_RIDGES = ("ell", "b", "c3", "a", *DRIFTS), 10


def posterior_of(
    data: ScalingData,
    specification: Specification,
    rows: Tensor,
    frames: Sequence[Frame],
    users_model: ScalingGP | None,
) -> LogPosterior:
    """Build the posterior of a specification on some rows.

    A user's model of the same form is taken whole. One of another form lends its kernel and mean.
    """
    if users_model is None or users_model.is_stock:
        return LogPosterior.of(data, specification, rows, frames)
    form = attrgetter("order", "field_order", "pooled")
    has_frames = [part.frame for part in users_model.parts] == list(frames)
    is_subclass = type(users_model) is not ScalingGP  # which cannot be built anew
    if form(users_model.specification) == form(specification) and (has_frames or is_subclass):
        model = copy.deepcopy(users_model).to(data.device).double().train()
        model.set_data(data)
        return LogPosterior.viewing(model, data, rows)
    model, kernel = ScalingGP.of(data, specification, frames), users_model.covar_module
    if type(kernel) is CompositeKernel:
        order, tied = specification.order, specification.pooled
        kernel = CompositeKernel(order, base_kernel=kernel.base_kernel, tied=tied)
    for index in range(len(model.parts)):
        for stem, module in (("covar_module", kernel), ("mean_module", users_model.mean_module)):
            setattr(model, numbered(stem, index), copy.deepcopy(module))
    return LogPosterior.viewing(model, data, rows)


def planned_pool(data: ScalingData, plan: FitPlan, family: Family) -> "Pool":
    """Set a family of a plan up on a table, with each member at its planned start."""
    rows = plan.rows.mask(data)
    posterior = posterior_of(data, family.specification, rows, plan.frames, plan.model)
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
    """Express the members as cases of the posterior that they share."""
    priors = ({name: (shift, width) for name, shift, width in m.priors} for m in members)
    pairs = zip(members, priors, strict=True)
    return posterior.cases([posterior.space.variation(dict(m.fix), own) for m, own in pairs], masks)


def densities_of(posterior: LogPosterior, cases: Cases) -> Densities:
    """Give the log posteriors of the cases, as one batch."""
    index = torch.arange(len(cases.variation.offset), device=posterior.data.device)
    evaluate = partial(posterior.of_cases, cases)
    return Densities(evaluate, index, posterior.per_pass, posterior.sparsity)


def delta_method(
    posterior: LogPosterior, cases: Cases, points: Tensor, factors: Tensor
) -> dict[str, tuple[Tensor, Tensor]]:
    """Compute the value and the variance of every quantity, for each case."""
    steps = _STEP * factors.mT.movedim(-2, 0)
    places = torch.cat([points[None], points + steps, points - steps])
    found = {}
    for name, values in posterior.quantities(places, cases.variation).items():
        ahead, behind = values[1:].unflatten(0, (2, len(steps)))
        found[name] = values[0], ((ahead - behind) / (2 * _STEP)).square().sum(0)
    return found


def _mark_axes_behind(posterior: LogPosterior, critical_name: str) -> Tensor:
    """Mark the aligned axes that move one critical value: all but those of the other systems."""
    assert posterior.sparsity is not None
    system = next(p.labels.system for p in posterior.parts if p.critical_name == critical_name)
    own = {n for p in posterior.parts if p.labels.system == system for n in p.names.values()}
    axes = torch.tensor([name in own for name in posterior.names], device=posterior.data.device)
    return axes.index_fill(0, posterior.sparsity.shared, True)


class Linearised(NamedTuple):
    """A quantity near the modes of M members.

    Attributes:
        values: Its value at each mode, shape (M,).
        slopes: Its change for one standard deviation along each axis of the mode, shape (M, P).
        spread: Its variance at fixed parameters, shape (M,).
    """

    values: Tensor
    slopes: Tensor
    spread: Tensor

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Each member's value and variance."""
        return self.values, self.slopes.square().sum(-1) + self.spread


@dataclass(frozen=True)
class Pool:
    """Models that share a posterior, each at a mode. A single model is a pool of one."""

    posterior: LogPosterior
    members: Sequence[Member]
    cases: Cases
    modes: Modes
    tempering: float = 1.0

    @classmethod
    def optimise(
        cls,
        posterior: LogPosterior,
        members: Sequence[Member],
        starts: Tensor,
        factors: Tensor | None = None,
        *,
        masks: Tensor | None = None,
        tempering: float = 1.0,
    ) -> "Pool":
        """Optimise each member from its start, in one batch. ``masks`` gives each its own rows."""
        cases = cases_of(posterior, members, masks)
        modes = find_modes(densities_of(posterior, cases), starts, factors)
        return cls(posterior, members, cases, modes, tempering)

    def refine(self, exact: bool = False) -> "Pool":
        """Optimise each member from where it is."""
        modes = find_modes(self.density, self.modes.points, self.modes.factors, exact)
        return replace(self, modes=modes)

    def select(self, index: Sequence[int]) -> "Pool":
        """Make a pool of some of the members, which may repeat."""
        rows = torch.tensor(list(index), dtype=torch.long, device=self.modes.points.device)
        members = [self.members[at] for at in index]
        return replace(self, members=members, cases=self.cases.at(rows), modes=self.modes.at(rows))

    def join(self, other: "Pool") -> "Pool":
        """Make one pool of these members and of others that share their posterior."""
        members = [*self.members, *other.members]
        modes = Modes(*map(torch.cat, zip(self.modes, other.modes, strict=True)))
        return replace(self, members=members, cases=cases_of(self.posterior, members), modes=modes)

    def keep_heavy(self, least_weight: float) -> "Pool":
        """Make a pool of the members that have at least some weight, the heaviest first."""
        weights = self.weights.tolist()
        return self.select([at for at in self.ranking if weights[at] >= least_weight])

    @property
    def density(self) -> Densities:
        """The log posteriors of the members, as one batch."""
        return densities_of(self.posterior, self.cases)

    @cached_property
    def log_evidences(self) -> list[float]:
        """The log evidences; -inf where the density could not be evaluated."""
        return self.modes.log_evidence.nan_to_num(-torch.inf, -torch.inf, -torch.inf).tolist()

    @cached_property
    def log_priors(self) -> Tensor:
        """The members' log weights before the data."""
        return self.modes.heights.new_tensor([member.log_prior for member in self.members])

    @cached_property
    def _weights_and_soundness(self) -> tuple[Tensor, Tensor]:
        log_weights = self.log_priors + self.tempering * self.modes.log_evidence
        return weigh_members(log_weights, self.modes.converged)

    @property
    def weights(self) -> Tensor:
        """The share of each member."""
        return self._weights_and_soundness[0]

    @property
    def converged(self) -> bool:
        """Whether the members that have a weight are at proper maxima."""
        return bool(self._weights_and_soundness[1])

    @cached_property
    def ranking(self) -> list[int]:
        """The members by falling weight."""
        weights = self.weights.tolist()
        return sorted(range(len(weights)), key=lambda at: (-weights[at], -self.log_evidences[at]))

    @cached_property
    def best(self) -> "Pool":
        """The member with the largest weight, as a pool of one. Its MAP is the result's."""
        return self.select(self.ranking[:1])

    @cached_property
    def laplace(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Each member's value and variance of every quantity."""
        return delta_method(self.posterior, self.cases, self.modes.points, self.modes.factors)

    @cached_property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """The pool's value and total error of every quantity, by Laplace's method."""
        return {name: self.mix(*moments) for name, moments in self.laplace.items()}

    def mix(self, values: Tensor, variances: Tensor) -> tuple[float, float]:
        """Average one quantity over the members, and give its value and its total error."""
        mean, within, between = mixture_moments(self.weights, values, variances)
        return float(mean), float(within + between) ** 0.5

    @cached_property
    def critical_values(self) -> dict[str, Linearised]:
        """Each critical value that is not imposed. These cost as much as a Hessian."""
        posterior, points, sparsity = self.posterior, self.modes.points, self.posterior.sparsity
        steps = _STEP * self.modes.factors.mT
        steps = steps if sparsity is None else sparsity.merge(steps)
        places = torch.cat([points[None], points + steps.movedim(-2, 0)])
        values = posterior.space(places, self.cases.variation)[0].flatten(0, 1)
        found = {}
        for name, moments in predict_critical_values(posterior, values).items():
            means, spread = (part.view(places.shape[:2]) for part in moments)
            slopes = (means[1:] - means[0]).mT / _STEP
            if sparsity is not None:
                slopes = sparsity.unmerge_slopes(slopes, _mark_axes_behind(posterior, name))
            found[name] = Linearised(means[0], slopes, spread[0])
        return found

    @cached_property
    def variance_shares(self) -> list[float]:
        """How much of the total errors each member is responsible for; they add up to 1.

        A light member can be so wide that it is most. Each counts by the key parameter in whose
        variance it has the largest part, by Laplace's method.
        """
        parts = []
        for name in self.posterior.key_names or self.posterior.names:
            (values, variances), (mean, total) = self.laplace[name], self.estimates[name]
            parts.append(self.weights * (variances + (values - mean).square()) / total**2)
        largest = torch.stack(parts).nan_to_num(0.0, 0.0, 0.0).amax(0)
        return (largest / largest.sum() if largest.any() else self.weights).tolist()

    @cached_property
    def values(self) -> dict[str, Tensor]:
        """Each member's parameters at its mode."""
        return self.posterior.space.to_values(self.modes.points, self.cases.variation)

    @cached_property
    def processes(self) -> list[Conditioned]:
        """Each observable's Gaussian process, at the mode of the best member."""
        values = self.values_of(self.ranking[0])
        return [Conditioned(self.posterior, n, values) for n in range(len(self.posterior.parts))]

    @cached_property
    def whitened(self) -> Whitened:
        """The members' posteriors in the sampler's coordinates."""
        names, declared = self.posterior.names, self.posterior.declared
        ridge = [at for bare in _RIDGE for at, n in enumerate(names) if declared[n].name == bare]
        return Whitened.of(self.density, self.modes, ridge[:_MOST_RIDGES])

    @property
    def physical_names(self) -> list[str]:
        """The parameters of the law and what it derives, as against those of the process."""
        of_law = {name for part in self.posterior.parts for name in part.law_names}
        return [name for name in self.laplace if name in of_law or name not in self.values]

    @property
    def is_grid(self) -> bool:
        """Whether the members come from the grid of priors, as against one stated model."""
        return self.members[0].kind == "grid"

    def to_family(self, role: str | None = None) -> Family:
        """Write the members down for a plan, with their present modes as their starts."""
        modes = zip(self.members, *(field.tolist() for field in self.modes), strict=True)
        members = tuple(
            replace(
                member,
                start=tuple(point),
                axes=tuple(map(tuple, factor)),
                height=finite(height),
                converged=converged,
            )
            for member, point, height, factor, converged in modes
        )
        return Family(self.posterior.specification, members, self.tempering, role)

    def pyro_sample(self, name: str) -> dict[str, Tensor]:
        """Draw every quantity from the pooled posterior, within a Pyro model."""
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
        """Give one member's parameters at its mode."""
        return {name: value[member] for name, value in self.values.items()}

    def starts_for(
        self, posterior: LogPosterior, further: Mapping[str, Tensor | float] | None = None
    ) -> Tensor:
        """Turn the modes, and any values of ``further`` parameters, into starts for a relative."""
        raw = posterior.to_raw({**self.values, **(further or {})})
        return raw.expand(len(self.members), len(posterior.names))


def specification_of_member(
    data: ScalingData, plan: FitPlan, member: Member, values: Mapping[str, float]
) -> Specification:
    """Give one member of a plan as a model on its own, with its held values and its priors.

    A prior that is centred on another parameter is centred on that one's entry in ``values``.
    """
    shared = plan.family.specification
    # A saved result has only a description of a torch distribution.
    priors = {name: prior for name, prior in shared.priors.items() if is_prior(prior)}
    shared = replace(shared, priors=priors)
    space = LogPosterior.of(data, shared, frames=plan.frames).space
    learned = {parameter.name: parameter for parameter in space.free}
    for name, shift, width in member.priors:
        if (parameter := learned.get(name)) is None:
            continue
        centre = values[parameter.tied_to] if parameter.tied_to else parameter.centre
        location = math.log(centre) + shift if parameter.positive else centre + shift
        numbers = torch.tensor([location, width], dtype=torch.float64, device="cpu")
        priors[name] = (LogNormal if parameter.positive else Normal)(*numbers)
    return replace(shared, fix={**shared.fix, **dict(member.fix)}, priors=priors)
