"""Pyro's NUTS and HMC, in whitened coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.inference.coordinates import Coordinates, coordinates
from torchscale.inference.density import LogDensity
from torchscale.inference.laplace import Mode
from torchscale.inference.parallel import run_in_parallel

_MAX_TREE_DEPTH = 7
_MOST_HMC_STEPS = 64


@dataclass(frozen=True)
class Chains:
    """Draws of shape (chains, draws in each, P), and the divergences among them."""

    draws: Tensor
    divergences: int


def sample(
    density: LogDensity,
    mode: Mode,
    *,
    draws: int,
    chains: int,
    warmup: int,
    sampler: str,
    seed: int,
    workers: int,
    slow: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Chains:
    """Run the chains. Each has its own seed, so the draws do not depend on ``workers``.

    Args:
        density: The log density.
        mode: Its maximum, whose Hessian whitens the coordinates.
        draws: Kept draws over all chains, rounded up to a multiple of ``chains``.
        chains: Their number.
        warmup: Discarded steps of each chain.
        sampler: ``"nuts"`` or ``"hmc"``.
        seed: Of all chains together.
        workers: The most processes to use, this one included.
        slow: The index of a parameter along which the posterior may form a curved ridge.
        progress: Called with the finished share of the work.
    """
    import pyro.infer  # noqa: F401  (once, here, rather than in every forked worker)

    seeds = np.random.SeedSequence(seed).generate_state(chains, np.uint32).tolist()
    length = math.ceil(draws / chains)
    place = coordinates(density, mode, slow)
    run = partial(_run_chain, density, place, mode.point, length, warmup, sampler)
    tasks = [partial(run, chain_seed) for chain_seed in seeds]
    # An accelerator's context does not survive in another process.
    results = run_in_parallel(tasks, workers if mode.point.device.type == "cpu" else 1, progress)
    points = torch.from_numpy(np.stack([draws for draws, _ in results])).to(mode.point.device)
    return Chains(points, sum(count for _, count in results))


def _run_chain(
    density: LogDensity,
    place: Coordinates,
    like: Tensor,
    length: int,
    warmup: int,
    sampler: str,
    seed: int,
    progress: Callable[[float], None],
) -> tuple[np.ndarray, int]:
    import pyro
    from pyro.infer import HMC, NUTS

    def potential(position: dict[str, Tensor]) -> Tensor:
        point, log_jacobian = place(position["white"])
        return -(density(point) if log_jacobian is None else density(point) + log_jacobian)

    device = like.device
    forked = [] if device.type == "cpu" else [device]
    with (
        torch.random.fork_rng(forked, device_type=device.type if forked else "cpu"),
        pyro.validation_enabled(False),
        pyro.poutine.block(),  # keeps the sampler's own draws out of a caller's Pyro trace
        torch.enable_grad(),
    ):
        _seed(device, seed)
        settings: dict[str, Any] = {
            "potential_fn": potential,
            "step_size": 0.5,
            "adapt_mass_matrix": False,
        }
        kernel = (
            NUTS(max_tree_depth=_MAX_TREE_DEPTH, **settings)
            if sampler == "nuts"
            else HMC(**settings)
        )
        position = {"white": _dispersed_start(potential, like)}
        kernel.initial_params = position
        kernel.setup(warmup)
        kept = []
        for step in range(warmup + length):
            if sampler == "hmc":
                # A quarter turn of a unit oscillator decorrelates; jitter breaks resonances.
                turn = math.pi / 2 * (0.8 + 0.8 * float(torch.rand((), dtype=torch.float64)))
                steps = min(max(round(turn / kernel.step_size), 1), _MOST_HMC_STEPS)
                kernel.trajectory_length = (steps + 0.5) * kernel.step_size
            position = kernel.sample(position)
            kept.append(place(position["white"].detach())[0])
            progress((step + 1) / (warmup + length))
        return torch.stack(kept[warmup:]).cpu().numpy(), len(kernel.diagnostics()["divergences"])


def _seed(device: torch.device, seed: int) -> None:
    """Only the generators that were forked: ``torch.manual_seed`` would reseed every device."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        module = torch.get_device_module(device)
        with module.device(device):
            module.manual_seed(seed)


def _dispersed_start(potential: Callable[[dict[str, Tensor]], Tensor], like: Tensor) -> Tensor:
    """A draw of the Gaussian approximation, pulled in until the density there is reasonable."""
    white = torch.randn_like(like)
    with torch.no_grad():
        floor = potential({"white": torch.zeros_like(like)})
        for _ in range(20):
            if potential({"white": white}) - floor < 2 * len(like) + 5:
                break
            white = white / 2
    return white
