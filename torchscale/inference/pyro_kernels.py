"""This module adapts Pyro's own HMC and NUTS to one chain on a whitened posterior.

``--sampler hmc`` and ``--sampler nuts`` use these kernels. Like ``BatchedHMC``, they report after
each trajectory whether it diverged and whether it was cut short.
"""

from collections.abc import Mapping

import torch
from pyro.infer import HMC, NUTS
from torch import Tensor

from torchscale.inference.density import Densities
from torchscale.inference.hmc import Position
from torchscale.inference.tuning import FIRST_STEP

_ACCEPTANCE = 0.92  # the warm-up tunes the step to this chance of acceptance
_TRAJECTORY = 1.8  # a trajectory of HMC is 0.8 to 1.6 times this long, in standard deviations
_TREE_DEPTH = 7
_MOST_STEPS = 2**_TREE_DEPTH - 1


class SingleHMC(HMC):
    """A SingleHMC is Pyro's own HMC for one chain. It draws from torch's global generator.

    Args:
        density: The whitened log density, with one case.
        start: Where the chain starts, shape (1, P).

    Attributes:
        capped: Whether the last trajectory took the most steps allowed, shape (1,).
    """

    settings: Mapping[str, int] = {}  # further keywords of Pyro's kernel

    def __init__(self, density: Densities, start: Tensor) -> None:
        super().__init__(
            model=None,
            potential_fn=self._compute_potential,
            step_size=FIRST_STEP,
            adapt_mass_matrix=False,
            target_accept_prob=_ACCEPTANCE,
            **self.settings,
        )
        self.initial_params = {"white": start}
        self._density = density
        self._evaluations = 0  # of the density, in the present trajectory
        self._reported_divergences = 0

    def sample(self, params: Position) -> Position:
        """Follow one trajectory, of a random length."""
        length = _TRAJECTORY * (0.8 + 0.8 * float(torch.rand((), device="cpu")))
        steps = min(round(length / self.step_size), _MOST_STEPS)
        # Pyro rounds the number of steps down, so half a step more guards against round-off.
        self.trajectory_length = (steps + 0.5) * self.step_size
        self._evaluations = 0
        position = super().sample(params)
        self.capped = params["white"].new_tensor([self._evaluations >= _MOST_STEPS]).bool()
        return position

    @property
    def diverged(self) -> Tensor:
        """Return whether a trajectory has diverged since this was last read, with shape (1,).

        Pyro counts divergences only after the warm-up.
        """
        before = self._reported_divergences
        self._reported_divergences = len(self.diagnostics()["divergences"])
        return torch.full_like(self.capped, self._reported_divergences > before)

    def _compute_potential(self, position: Position) -> Tensor:
        self._evaluations += 1
        return -self._density(position["white"]).sum()


class SingleNUTS(SingleHMC, NUTS):
    """A SingleNUTS is Pyro's own NUTS for one chain."""

    settings = {"max_tree_depth": _TREE_DEPTH}
