"""This module defines ``Pool``, the models whose weighted average is the answer of a fit.

The members of a pool share one ``LogPosterior``, and differ only in held values and in priors. So
they are evaluated, optimised and sampled in one batch. In the shapes, M is the number of members.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.linearised import Linearised, apply_delta_method, linearise_critical_values
from torchscale.fitting.member_models import make_posterior
from torchscale.fitting.plan import Family, FitPlan, Member
from torchscale.fitting.uncertainty import compute_mixture_moments, weigh_members
from torchscale.inference.density import Densities
from torchscale.inference.laplace import Modes
from torchscale.inference.modes import find_modes
from torchscale.inference.whitened import Whitened
from torchscale.model.definition.terms import DRIFTS
from torchscale.model.evaluation.base_posterior import Cases
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.posterior import LogPosterior
from torchscale.plain_data import keep_if_finite

# The data leave these parameters loose, and the others lie on a curved ridge along them. The
# sampler's coordinates bend with them, at a cost that grows as the square of their number.
_RIDGE = ("ell", "b", "c3", "a", *DRIFTS)
_MOST_RIDGES = 10


def make_planned_pool(data: ScalingData, plan: FitPlan, family: Family) -> "Pool":
    """Set up a family of a plan on a table, with each member at its planned start.

    Nothing is evaluated yet, so each mode has the height -inf and counts as not converged.
    """
    rows = plan.rows.mask(data)
    posterior = make_posterior(data, family.specification, rows, plan.frames, plan.model)
    points = data.A.new_tensor([member.start for member in family.members])
    if points.shape[-1] != len(posterior.names):
        raise InputError("the plan was made for another model: pass that to Result.load")
    factors = data.A.new_tensor([member.axes for member in family.members])
    factors = factors.view(*points.shape, points.shape[-1])  # even if no parameter is free
    heights = points.new_full((len(points),), -torch.inf)
    modes = Modes(points, heights, factors, converged=torch.zeros_like(heights, dtype=torch.bool))
    cases = make_cases(posterior, family.members)
    return Pool(posterior, family.members, cases, modes, family.tempering)


def make_cases(
    posterior: LogPosterior, members: Sequence[Member], masks: Tensor | None = None
) -> Cases:
    """Express the members as cases of the posterior that they share.

    ``masks``, of shape (M, rows of the table), gives each member its own rows.
    """
    variations = []
    for member in members:
        priors = {name: (shift, width) for name, shift, width in member.priors}
        variations.append(posterior.space.make_variation(dict(member.fix), priors))
    return posterior.cases(variations, masks)


def make_densities(posterior: LogPosterior, cases: Cases) -> Densities:
    """Make the log posteriors of the cases into one batch, as ``inference`` takes it."""
    index = torch.arange(len(cases.variation.offset), device=posterior.data.device)
    evaluate = partial(posterior.of_cases, cases)
    return Densities(evaluate, index, posterior.per_pass, posterior.sparsity)


@dataclass(frozen=True)
class Pool:
    """A Pool holds M models that share a posterior, each at a mode. One model is a pool of one.

    Attributes:
        posterior: The model and the rows that the members have in common.
        members: What sets each member apart.
        cases: The same differences as tensors, with a row for each member.
        modes: Each member's maximum, and the curvature there.
        tempering: The power of the evidence in the members' weights.
    """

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
        """Make a pool by optimising each member from its start, all in one batch.

        Args:
            posterior: The model that the members share.
            members: The M members.
            starts: Their raw parameters to start from, shape (M, P).
            factors: Rough factors of their covariances, shape (M, P, P), from a similar fit.
            masks: Each member's own rows, shape (M, rows of the table).
            tempering: The power of the evidence in the weights.
        """
        cases = make_cases(posterior, members, masks)
        modes = find_modes(make_densities(posterior, cases), starts, factors)
        return cls(posterior, members, cases, modes, tempering)

    def refine(self, exact: bool = False) -> "Pool":
        """Optimise each member further from where it is; with ``exact``, until round-off."""
        modes = find_modes(self.density, self.modes.points, self.modes.factors, exact)
        return replace(self, modes=modes)

    def select(self, index: Sequence[int]) -> "Pool":
        """Make a pool of some of the members, which may repeat."""
        rows = torch.tensor(list(index), dtype=torch.long, device=self.modes.points.device)
        members = [self.members[member] for member in index]
        return replace(
            self, members=members, cases=self.cases.select(rows), modes=self.modes.select(rows)
        )

    def join(self, other: "Pool") -> "Pool":
        """Make one pool of these members and of others that share their posterior."""
        members = [*self.members, *other.members]
        modes = Modes(*map(torch.cat, zip(self.modes, other.modes, strict=True)))
        return replace(
            self, members=members, cases=make_cases(self.posterior, members), modes=modes
        )

    def keep_heavy(self, least_weight: float) -> "Pool":
        """Make a pool of the members that have at least some weight, by falling weight."""
        weights = self.weights.tolist()
        return self.select([index for index in self.ranking if weights[index] >= least_weight])

    @property
    def density(self) -> Densities:
        """Return the log posteriors of the members, as one batch."""
        return make_densities(self.posterior, self.cases)

    @cached_property
    def log_evidences(self) -> list[float]:
        """Return each member's log evidence, or -inf if its density could not be evaluated."""
        return self.modes.log_evidence.nan_to_num(-torch.inf, -torch.inf, -torch.inf).tolist()

    @cached_property
    def log_priors(self) -> Tensor:
        """Return the members' log weights before the data, shape (M,)."""
        return self.modes.heights.new_tensor([member.log_prior for member in self.members])

    @cached_property
    def _weights_and_soundness(self) -> tuple[Tensor, Tensor]:
        """Return the weights, and whether they can be trusted."""
        log_weights = self.log_priors + self.tempering * self.modes.log_evidence
        return weigh_members(log_weights, self.modes.converged)

    @property
    def weights(self) -> Tensor:
        """Return the weight of each member, shape (M,). The weights add up to 1."""
        return self._weights_and_soundness[0]

    @property
    def converged(self) -> bool:
        """Return whether the members that have a weight are at proper maxima."""
        return bool(self._weights_and_soundness[1])

    @cached_property
    def ranking(self) -> list[int]:
        """Return the indices of the members by falling weight. The evidence breaks a tie."""
        weights, evidences = self.weights.tolist(), self.log_evidences
        return sorted(range(len(weights)), key=lambda index: (-weights[index], -evidences[index]))

    @cached_property
    def best(self) -> "Pool":
        """Return the member with the largest weight, as a pool of one. Its MAP is the result's."""
        return self.select(self.ranking[:1])

    @cached_property
    def laplace(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Return each member's value and variance of every quantity, both of shape (M,)."""
        return apply_delta_method(self.posterior, self.cases, self.modes.points, self.modes.factors)

    @cached_property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """Return the pool's value and total error of every quantity, by Laplace's method."""
        return {name: self.mix(*moments) for name, moments in self.laplace.items()}

    def mix(self, values: Tensor, variances: Tensor) -> tuple[float, float]:
        """Average a quantity's values and variances, both (M,), into a value and a total error."""
        mean, within, between = compute_mixture_moments(self.weights, values, variances)
        return float(mean), float(within + between) ** 0.5

    @cached_property
    def critical_values(self) -> dict[str, Linearised]:
        """Return each critical value that is not imposed. These cost as much as a Hessian."""
        return linearise_critical_values(self.posterior, self.cases, self.modes)

    @cached_property
    def variance_shares(self) -> list[float]:
        """Return how much of the total errors each member is responsible for. They add up to 1.

        A light member can be so wide that it is responsible for most. Each counts by the key
        parameter in whose variance it has the largest part, by Laplace's method.
        """
        parts = []
        for name in self.posterior.key_names or self.posterior.names:
            values, variances = self.laplace[name]
            mean, total = self.estimates[name]
            parts.append(self.weights * (variances + (values - mean).square()) / total**2)
        largest = torch.stack(parts).nan_to_num(0.0, 0.0, 0.0).amax(0)
        return (largest / largest.sum() if largest.any() else self.weights).tolist()

    @cached_property
    def values(self) -> dict[str, Tensor]:
        """Return the value of every parameter at the members' modes, each of shape (M,)."""
        return self.posterior.space.to_values(self.modes.points, self.cases.variation)

    @cached_property
    def processes(self) -> list[Conditioned]:
        """Return each observable's Gaussian process, at the mode of the best member."""
        values = self.get_values(self.ranking[0])
        return [Conditioned(self.posterior, n, values) for n in range(len(self.posterior.parts))]

    @cached_property
    def whitened(self) -> Whitened:
        """Return the members' posteriors in the sampler's coordinates."""
        names = self.posterior.names
        ridge = [names.index(name) for bare in _RIDGE for name in self.posterior.names_of(bare)]
        return Whitened.of(self.density, self.modes, ridge[:_MOST_RIDGES])

    @property
    def physical_names(self) -> list[str]:
        """Return the names of the law's parameters and derived quantities, not the process's."""
        of_law = {name for part in self.posterior.parts for name in part.law_names}
        return [name for name in self.laplace if name in of_law or name not in self.values]

    @property
    def is_grid(self) -> bool:
        """Return whether the members come from the grid of priors, and are not a stated model."""
        return self.members[0].kind == "grid"

    def to_family(self, role: str | None = None) -> Family:
        """Record the members as a ``Family`` of a plan, with their present modes as starts."""
        modes = zip(self.members, *(field.tolist() for field in self.modes), strict=True)
        members = tuple(
            replace(
                member,
                start=tuple(point),
                axes=tuple(map(tuple, factor)),
                height=keep_if_finite(height),
                converged=converged,
            )
            for member, point, height, factor, converged in modes
        )
        return Family(self.posterior.specification, members, self.tempering, role)

    def pyro_sample(self, name: str) -> dict[str, Tensor]:
        """Draw every quantity from the pooled posterior, within a Pyro model.

        The site ``name`` is a standard normal of P + 1 numbers, which are the whitened parameters
        and one that picks the member. A factor then corrects that normal to the true posterior.
        """
        import pyro

        zeros = self.modes.points.new_zeros(len(self.posterior.names) + 1)
        white = pyro.sample(name, pyro.distributions.Normal(zeros, 1.0).to_event(1))
        # The last coordinate picks the member, so that samplers of continuous sites can be used.
        rows = white.reshape(-1, len(zeros))[:, :-1]
        quantile = torch.special.ndtr(white[..., -1])
        index = (quantile.reshape(-1, 1) > self.weights.cumsum(0)[:-1]).sum(-1)
        excess = self.whitened(rows, index) + 0.5 * rows.square().sum(-1)
        pyro.factor(f"{name}_excess", excess.nan_to_num(-1e30, -1e30, -1e30).view(quantile.shape))
        points = self.whitened.points(rows, index)
        quantities = self.posterior.quantities(points, self.cases.select(index).variation)
        return {
            quantity: pyro.deterministic(
                f"{name}.{quantity}", value.view(quantile.shape), event_dim=0
            )
            for quantity, value in quantities.items()
        }

    def get_values(self, member: int) -> dict[str, Tensor]:
        """Return the value of every parameter at the mode of the member with this index."""
        return {name: value[member] for name, value in self.values.items()}

    def make_starts(
        self, posterior: LogPosterior, further: Mapping[str, Tensor | float] | None = None
    ) -> Tensor:
        """Turn the modes into raw starts for a related model, with shape (M, its P).

        ``further`` gives values that replace those at the modes, or that only the other model has.
        Its remaining parameters start at the centres of their priors.
        """
        raw = posterior.to_raw({**self.values, **(further or {})})
        return raw.expand(len(self.members), len(posterior.names))
