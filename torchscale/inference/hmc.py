"""Pyro kernels for posteriors that have been whitened to about a standard normal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from pyro.infer import HMC, NUTS
from pyro.ops.integrator import velocity_verlet
from torch import Tensor

from torchscale.inference.density import Densities, for_rows, value_and_gradient
from torchscale.inference.laplace import normal
from torchscale.inference.tuning import FIRST_STEP, Tuning

Position = dict[str, Tensor]

MOST_STEPS = 16  # leapfrog steps in an average trajectory, which bounds the time of a fit
# Three in ten steps are shortened at random, so that a chain gets out of a narrow place.
_STEP_JITTER, _JITTER_ONSET = 0.8, 0.5  # the sd of the log step, below so many sd
_LENGTH_JITTER = 0.3  # of the number of steps, either way, so that no trajectory is periodic
_DIVERGENT = 1000.0  # error in the energy, as in Pyro's own kernels
_DRAWN_AT_ONCE = 100  # trajectories, since copying random numbers waits for the device
_PYROS_ACCEPTANCE, _PYROS_TRAJECTORY, _TREE_DEPTH = 0.92, 1.8, 7


class BatchedHMC(HMC):
    """Pyro's HMC for many chains in one batch, at ``{"white": tensor of shape (chains, P)}``.

    Each chain stays with one member of a pool, and has that member's metric, step and number of
    steps. Pyro's integrator moves the whole batch, and a chain drops out of it when its trajectory
    ends. The host knows the numbers of steps beforehand, so after the warm-up nothing reads from
    the device (Hoffman, Radul and Sountsov, AISTATS 2021). ``setup`` and ``sample`` replace
    Pyro's, which treat one chain and draw from torch's global generator.

    Args:
        density: The log density of each chain. Its ``index`` names each chain's member.
        start: Where the chains start.
        members: The number of members.
        generator: The source of all random numbers, on the CPU.
        periods: After the warm-up, each chain moves only once in this many calls of ``sample``,
            and rests in between. By default all move every time.

    Attributes:
        diverged: For each chain, whether its last trajectory diverged.
        capped: For each chain, whether its trajectories are cut short at ``MOST_STEPS``.
    """

    def __init__(
        self,
        density: Densities,
        start: Tensor,
        members: int,
        generator: torch.Generator,
        periods: Sequence[int] | None = None,
    ) -> None:
        super().__init__(potential_fn=self._potential)
        self.initial_params = {"white": start}
        self._density, self._members, self._generator = density, members, generator
        self._periods = periods or [1] * len(start)

    def setup(self, warmup_steps: int, *args: object, **kwargs: object) -> None:
        """Prepare to adapt over the first ``warmup_steps`` trajectories."""
        start = self.initial_params["white"]
        self._to_learn, self._calls = warmup_steps, 0
        self.diverged = start.new_zeros(len(start), dtype=torch.bool)
        like = start.new_empty(self._members, start.shape[-1])
        self._tuning = Tuning(self._density.index, like, warmup_steps)
        self._values, self._gradients = value_and_gradient(self._density, start)
        self._noise = self._generate_noise(start)
        self._read_tuning()

    def sample(self, params: Position) -> Position:
        """Follow one trajectory of every chain, and accept or reject each."""
        origin = params["white"]
        momentum, jitter, chance = next(self._noise).split([origin.shape[-1], 1, 1], -1)
        shortening = _STEP_JITTER * (jitter + _JITTER_ONSET).clamp_max(0)
        step_sizes = self._step_sizes[:, None] * shortening.exp()
        counts = self._choose_step_counts()
        end, last_momentum, values, gradients = self._integrate(
            origin, momentum, step_sizes, counts
        )
        kinetic = 0.5 * (last_momentum.square() - momentum.square()).sum(-1)
        error = (self._values - values + kinetic).nan_to_num(math.inf, math.inf)
        accepted = error < -torch.special.log_ndtr(chance[:, 0])
        white = end.where(accepted[:, None], origin)
        self._values = values.where(accepted, self._values)
        self._gradients = gradients.where(accepted[:, None], self._gradients)
        self.diverged = (error > _DIVERGENT).where(error.new_tensor(counts) > 0, self.diverged)
        if self._to_learn:
            self._to_learn -= 1
            chances = error.neg().clamp_max(0).exp()
            self._tuning.learn(white, self._gradients, chances, self.diverged)
            self._read_tuning()
        else:
            self._calls += 1
        return {"white": white}

    def cleanup(self) -> None:
        """Do nothing, since this kernel has none of the state that Pyro's would reset."""

    def diagnostics(self) -> dict[str, Any]:
        """Give none for the batch as a whole; ``diverged`` has those of each chain."""
        return {}

    def _read_tuning(self) -> None:
        """Give each chain its member's settings."""
        tuning, member = self._tuning, self._density.index
        wanted = (tuning.lengths / tuning.step_sizes)[member]
        self._step_sizes, self._roots = tuning.step_sizes[member], tuning.roots[member]
        self.capped = wanted > MOST_STEPS
        self._steps = wanted.clamp_max(MOST_STEPS).tolist()

    def _generate_noise(self, like: Tensor) -> Iterator[Tensor]:
        while True:
            yield from normal(self._generator, like, _DRAWN_AT_ONCE, len(like), like.shape[-1] + 2)

    def _choose_step_counts(self) -> list[int]:
        """Choose each chain's number of leapfrog steps for one trajectory: 0 if it rests."""
        luck = float(torch.rand((), generator=self._generator, device="cpu"))
        stretch = 1 + _LENGTH_JITTER * (2 * luck - 1)
        return [
            max(round(steps * stretch), 2) if self._calls % period == 0 else 0
            for steps, period in zip(self._steps, self._periods, strict=True)
        ]

    def _integrate(
        self, origin: Tensor, momentum: Tensor, step_sizes: Tensor, counts: list[int]
    ) -> list[Tensor]:
        """Give each chain's position, momentum, log density and gradient after a trajectory."""
        # With the longest trajectories first, the chains that still move are always a slice.
        order, taken = origin.new_tensor(counts).argsort(descending=True, stable=True), 0
        white, values, gradients = origin[order], self._values[order], self._gradients[order]
        roots, step_sizes = self._roots[order], step_sizes[order]
        # Pyro's integrator takes momenta in the coordinates of the positions.
        momentum = torch.linalg.solve_ex(roots.mT, momentum[order])[0]
        inverse_masses = roots @ roots.mT
        for count in sorted(set(counts) - {0}):
            moving = slice(sum(each >= count for each in counts))
            self._moving = for_rows(self._density, order[moving])
            ends, momenta, _, _ = velocity_verlet(
                {"white": white[moving]},
                {"white": momentum[moving]},
                self.potential_fn,
                lambda r, m=inverse_masses[moving]: {"white": (m @ r["white"][..., None])[..., 0]},
                step_sizes[moving],
                count - taken,
                {"white": -gradients[moving]},
            )
            white[moving], momentum[moving] = ends["white"].detach(), momenta["white"]
            (values[moving], gradients[moving]), taken = self._last_evaluated, count
        momentum = (momentum.unsqueeze(-2) @ roots).squeeze(-2)
        return [part[order.argsort()] for part in (white, momentum, values, gradients)]

    def _potential(self, position: Position) -> Tensor:
        """Sum the energies of the moving chains.

        Their gradients are computed first, in passes that fit in memory, and are then attached.
        """
        white = position["white"]
        self._last_evaluated = values, gradients = value_and_gradient(self._moving, white)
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
