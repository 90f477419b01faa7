"""This module defines the default sampler, a Pyro kernel that moves many chains in one batch.

It expects posteriors that have been whitened to about a standard normal.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from pyro.infer import HMC
from pyro.ops.integrator import velocity_verlet
from torch import Tensor

from torchscale.inference.density import Densities, value_and_gradient
from torchscale.inference.laplace import draw_normal
from torchscale.inference.tuning import Tuning

Position = dict[str, Tensor]  # Pyro's form of a point; its one key is "white"

FEWEST_STEPS, MOST_STEPS = 2, 12  # leapfrog steps in a trajectory; the most bounds a fit's time
_STEPS_OF_A_GAUSSIAN = 3  # a pool whose members ask for no more than this takes the fewest
# A member's step shrinks if its trajectory would be more than so many times the length it asks for.
_MOST_OVERSHOOT = 1.8
# A chain loses this share of its momentum, over the number of steps, after each trajectory. A pool
# that needs many steps has long ridges. But momentum that is kept slows the change of the energy,
# on which the widths depend, so the share that is kept has bounds.
_DAMPING, _LEAST_KEPT, _MOST_KEPT = 1.2, 0.65, 0.85
# After the warm-up, a chain whose energy goes this far wrong has found a narrow place. Its step is
# cut for good, down to a least share of the tuned one, so the kernel changes only a few times.
_BAD_ERROR, _CUT, _LEAST_SHARE = 10.0, 0.85, 0.3
# Three in ten trajectories get a shorter step at random, which lets a chain leave a narrow place.
# For a standard normal z below -_JITTER_ONSET, the log step falls by _STEP_JITTER for each unit.
_STEP_JITTER, _JITTER_ONSET = 0.8, 0.5
_DIVERGENT = 1000.0  # an error in the energy above this is a divergence, as in Pyro's own kernels
# Random numbers are drawn for so many trajectories at once, since each copy waits for the device.
_DRAWN_AT_ONCE = 100


class BatchedHMC(HMC):
    """BatchedHMC is Hamiltonian Monte Carlo for many chains in one batch, as a kernel of Pyro's.

    Its position is ``{"white": tensor of shape (chains, P)}``.

    Each chain stays with one member of a pool, and has that member's metric and step size. All
    chains take the same number of steps, so Pyro's integrator moves them as one, and after the
    warm-up nothing reads from the device. A chain keeps part of its momentum, which carries it
    along a ridge for several trajectories (Horowitz's generalised HMC). ``setup`` and ``sample``
    replace Pyro's, which treat one chain and draw from torch's global generator.

    Args:
        density: The log density of each chain. Its ``index`` names each chain's member.
        start: Where the chains start, shape (chains, P).
        members: The number of members.
        generator: The source of all random numbers, on the CPU.
        caution: A factor on the number of leapfrog steps that the members ask for beyond those of
            a Gaussian. Such a demand points to tails that the warm-up has not seen.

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
        super().__init__(potential_fn=self._compute_potential)
        self.initial_params = {"white": start}
        self._density, self._members, self._generator = density, members, generator
        self._caution = caution

    def setup(self, warmup_steps: int, *args: object, **kwargs: object) -> None:
        """Prepare to learn from ``warmup_steps`` trajectories. With none, nothing ever adapts."""
        start = self.initial_params["white"]
        self._warmup_left = warmup_steps
        self._adapts = warmup_steps > 0
        like = start.new_empty(self._members, start.shape[-1])
        self._tuning = Tuning(self._density.index, like, warmup_steps)
        self._values, self._gradients = value_and_gradient(self._density, start)
        self._momenta = draw_normal(self._generator, start, *start.shape)
        self._step_shares = torch.ones_like(self._values)  # each chain's share of its tuned step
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
        values, gradients = self._last_evaluated  # the integrator evaluates the end point last
        kinetic = 0.5 * (last_momenta.square() - momenta.square()).sum(-1)
        error = (self._values - values + kinetic).nan_to_num(math.inf, math.inf)
        # This is the Metropolis test. The normal CDF turns `chance` into a uniform number.
        accepted = error < -torch.special.log_ndtr(chance[:, 0])
        white = end.where(accepted[:, None], origin)
        # Turning back after a rejection keeps the posterior invariant.
        self._momenta = last_momenta.where(accepted[:, None], -momenta)
        self._values = values.where(accepted, self._values)
        self._gradients = gradients.where(accepted[:, None], self._gradients)
        self.diverged = error > _DIVERGENT
        if self._warmup_left:
            self._warmup_left -= 1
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
        """Return no diagnostics of the batch as a whole. ``diverged`` has those of each chain."""
        return {}

    def _read_tuning(self) -> None:
        """Give each chain its member's settings, and choose the number of steps of all."""
        tuning, member = self._tuning, self._density.index
        step_sizes, lengths = tuning.step_sizes[member], tuning.lengths[member]
        wanted = lengths / step_sizes  # the number of steps that each chain asks for
        self.capped = wanted > MOST_STEPS
        excess = float(wanted.clamp_max(MOST_STEPS).mean()) - _STEPS_OF_A_GAUSSIAN
        further_steps = max(math.ceil(self._caution * excess), 0)
        self._steps = min(FEWEST_STEPS + further_steps, MOST_STEPS)
        self._step_sizes = step_sizes.minimum(_MOST_OVERSHOOT * lengths / self._steps)
        self._roots = tuning.roots[member]

    def _generate_noise(self, like: Tensor) -> Iterator[Tensor]:
        """Yield standard normal numbers of shape (chains, P + 2) for each trajectory.

        They are the fresh momenta, the jitter of the step, and the chance of acceptance.
        """
        while True:
            yield from draw_normal(
                self._generator, like, _DRAWN_AT_ONCE, len(like), like.shape[-1] + 2
            )

    def _integrate(
        self, origin: Tensor, momenta: Tensor, step_sizes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each chain's position and momentum after a trajectory, both (chains, P).

        The momenta are in each chain's own metric, where they are standard normal. ``step_sizes``
        has shape (chains, 1).
        """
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

    def _compute_potential(self, position: Position) -> Tensor:
        """Sum the potential energies of the chains, for Pyro's integrator to differentiate.

        The gradients are computed first, in passes that fit in memory. They are then attached by a
        term that is zero but has those gradients.
        """
        white = position["white"]
        values, gradients = value_and_gradient(self._density, white)
        self._last_evaluated = values, gradients
        return -values.sum() - ((white - white.detach()) * gradients).sum()
