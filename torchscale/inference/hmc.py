"""Pyro kernels for posteriors that have been whitened to about a standard normal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from pyro.infer import HMC, NUTS
from pyro.ops.integrator import velocity_verlet
from torch import Tensor

from torchscale.inference.density import Densities, value_and_gradient
from torchscale.inference.laplace import normal
from torchscale.inference.tuning import FIRST_STEP, Tuning

Position = dict[str, Tensor]

FEWEST_STEPS, MOST_STEPS = 2, 12  # leapfrog steps in a trajectory; the most bounds a fit's time
_STEPS_OF_A_GAUSSIAN = 3  # a pool whose members ask for no more than this takes the fewest
_MOST_OVERSHOOT = 1.8  # of a member's trajectory over its own length; beyond it, the step shrinks
# A chain loses this share of its momentum, over the number of steps, after each trajectory. A pool
# that needs many steps has long ridges. But momentum that is kept slows the change of the energy,
# on which the widths depend, so the share that is kept has bounds.
_DAMPING, _LEAST_KEPT, _MOST_KEPT = 1.2, 0.65, 0.85
# After the warm-up, a chain whose energy goes this far wrong has found a narrow place. Its step is
# cut for good, down to a least share of the tuned one, so the kernel changes only a few times.
_BAD_ERROR, _CUT, _LEAST_SHARE = 10.0, 0.85, 0.3
# Three in ten steps are shortened at random, so that a chain gets out of a narrow place.
_STEP_JITTER, _JITTER_ONSET = 0.8, 0.5  # the sd of the log step, below so many sd
_DIVERGENT = 1000.0  # error in the energy, as in Pyro's own kernels
_DRAWN_AT_ONCE = 100  # trajectories, since copying random numbers waits for the device
_PYROS_ACCEPTANCE, _PYROS_TRAJECTORY, _TREE_DEPTH = 0.92, 1.8, 7


class BatchedHMC(HMC):
    """Pyro's HMC for many chains in one batch, at ``{"white": tensor of shape (chains, P)}``.

    Each chain stays with one member of a pool, and has that member's metric and step size. All
    chains take the same number of steps, so Pyro's integrator moves them as one, and after the
    warm-up nothing reads from the device. A chain keeps part of its momentum, which carries it
    along a ridge for several trajectories (Horowitz's generalised HMC). ``setup`` and ``sample``
    replace Pyro's, which treat one chain and draw from torch's global generator.

    Args:
        density: The log density of each chain. Its ``index`` names each chain's member.
        start: Where the chains start.
        members: The number of members.
        generator: The source of all random numbers, on the CPU.
        caution: How many steps to take for each that the members ask for beyond a Gaussian's.
            Those point to tails that the warm-up has not seen.

    Attributes:
        diverged: For each chain, whether its last trajectory diverged.
        capped: For each chain, whether its member asks for more than ``MOST_STEPS``.
    """

    def __init__(
        self,
        density: Densities,
        start: Tensor,
        members: int,
        generator: torch.Generator,
        caution: float = 1.0,
    ) -> None:
        super().__init__(potential_fn=self._potential)
        self.initial_params = {"white": start}
        self._density, self._members, self._generator = density, members, generator
        self._caution = caution

    def setup(self, warmup_steps: int, *args: object, **kwargs: object) -> None:
        """Prepare to learn from ``warmup_steps`` trajectories. With none, nothing ever adapts."""
        start = self.initial_params["white"]
        self._to_learn, self._adapts = warmup_steps, warmup_steps > 0
        like = start.new_empty(self._members, start.shape[-1])
        self._tuning = Tuning(self._density.index, like, warmup_steps)
        self._values, self._gradients = value_and_gradient(self._density, start)
        self._momenta = normal(self._generator, start, *start.shape)
        self._step_shares = torch.ones_like(self._values)
        self._noise = self._generate_noise(start)
        self._read_tuning()

    def sample(self, params: Position) -> Position:
        """Follow one trajectory of every chain, and accept or reject each."""
        origin = params["white"]
        fresh, jitter, chance = next(self._noise).split([origin.shape[-1], 1, 1], -1)
        kept = min(max(1 - _DAMPING / self._steps, _LEAST_KEPT), _MOST_KEPT)
        momenta = kept * self._momenta + math.sqrt(1 - kept**2) * fresh
        shortening = _STEP_JITTER * (jitter + _JITTER_ONSET).clamp_max(0)
        step_sizes = (self._step_sizes * self._step_shares)[:, None] * shortening.exp()
        end, last_momenta = self._integrate(origin, momenta, step_sizes)
        values, gradients = self._last_evaluated
        kinetic = 0.5 * (last_momenta.square() - momenta.square()).sum(-1)
        error = (self._values - values + kinetic).nan_to_num(math.inf, math.inf)
        accepted = error < -torch.special.log_ndtr(chance[:, 0])
        white = end.where(accepted[:, None], origin)
        # Turning back after a rejection keeps the posterior invariant.
        self._momenta = last_momenta.where(accepted[:, None], -momenta)
        self._values = values.where(accepted, self._values)
        self._gradients = gradients.where(accepted[:, None], self._gradients)
        self.diverged = error > _DIVERGENT
        if self._to_learn:
            self._to_learn -= 1
            chances = error.neg().clamp_max(0).exp()
            self._tuning.learn(white, self._gradients, chances, self.diverged)
            self._read_tuning()
        elif self._adapts:
            cut = (_CUT * self._step_shares).clamp_min(_LEAST_SHARE)
            self._step_shares = cut.where(error > _BAD_ERROR, self._step_shares)
        return {"white": white}

    def cleanup(self) -> None:
        """Do nothing, since this kernel has none of the state that Pyro's would reset."""

    def diagnostics(self) -> dict[str, Any]:
        """Give none for the batch as a whole; ``diverged`` has those of each chain."""
        return {}

    def _read_tuning(self) -> None:
        """Give each chain its member's settings, and choose the number of steps of all."""
        tuning, member = self._tuning, self._density.index
        step_sizes, lengths = tuning.step_sizes[member], tuning.lengths[member]
        wanted = lengths / step_sizes
        self.capped = wanted > MOST_STEPS
        excess = float(wanted.clamp_max(MOST_STEPS).mean()) - _STEPS_OF_A_GAUSSIAN
        self._steps = min(FEWEST_STEPS + max(math.ceil(self._caution * excess), 0), MOST_STEPS)
        self._step_sizes = step_sizes.minimum(_MOST_OVERSHOOT * lengths / self._steps)
        self._roots = tuning.roots[member]

    def _generate_noise(self, like: Tensor) -> Iterator[Tensor]:
        while True:
            yield from normal(self._generator, like, _DRAWN_AT_ONCE, len(like), like.shape[-1] + 2)

    def _integrate(
        self, origin: Tensor, momenta: Tensor, step_sizes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Give each chain's position and momentum after a trajectory."""
        roots = self._roots
        # With these kicks and drifts, a step turns a standard normal by exactly its size, and makes
        # no error in the energy. Any positive sizes keep the map reversible and its volume.
        kicks = 2 * (step_sizes / 2).tan()
        inverse_masses = roots @ roots.mT * (step_sizes.sin() / kicks)[..., None]
        # Pyro's integrator takes momenta in the coordinates of the positions.
        ends, last_momenta, _, _ = velocity_verlet(
            {"white": origin},
            {"white": torch.linalg.solve_ex(roots.mT, momenta)[0]},
            self.potential_fn,
            lambda r: {"white": (inverse_masses @ r["white"][..., None])[..., 0]},
            kicks,
            self._steps,
            {"white": -self._gradients},
        )
        return ends["white"].detach(), (last_momenta["white"].unsqueeze(-2) @ roots).squeeze(-2)

    def _potential(self, position: Position) -> Tensor:
        """Sum the energies of the chains.

        Their gradients are computed first, in passes that fit in memory, and are then attached.
        """
        white = position["white"]
        self._last_evaluated = values, gradients = value_and_gradient(self._density, white)
        return -values.sum() - ((white - white.detach()) * gradients).sum()


class SingleHMC(HMC):
    """Pyro's own HMC for one chain. It draws through Pyro's handlers, from torch's generator."""

    settings: Mapping[str, int] = {}

    def __init__(self, density: Densities, start: Tensor) -> None:
        super().__init__(
            None,
            self._potential,
            step_size=FIRST_STEP,
            adapt_mass_matrix=False,
            target_accept_prob=_PYROS_ACCEPTANCE,
            **self.settings,
        )
        self._density, self.initial_params = density, {"white": start}
        self._gradients = self._divergent = 0

    def sample(self, params: Position) -> Position:
        """Follow one trajectory, of a jittered length."""
        most = 2**_TREE_DEPTH - 1
        turn = _PYROS_TRAJECTORY * (0.8 + 0.8 * float(torch.rand((), device="cpu")))
        self.trajectory_length = (min(round(turn / self.step_size), most) + 0.5) * self.step_size
        self._gradients = 0
        position = super().sample(params)
        self.capped = params["white"].new_tensor([self._gradients >= most]).bool()
        return position

    @property
    def diverged(self) -> Tensor:
        """Whether a trajectory diverged since this was last asked. Pyro knows after the warm-up."""
        before, self._divergent = self._divergent, len(self.diagnostics()["divergences"])
        return torch.full_like(self.capped, self._divergent > before)

    def _potential(self, position: Position) -> Tensor:
        self._gradients += 1
        return -self._density(position["white"]).sum()


class SingleNUTS(SingleHMC, NUTS):
    """Pyro's own NUTS for one chain."""

    settings = {"max_tree_depth": _TREE_DEPTH}
