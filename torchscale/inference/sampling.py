"""This module samples the members of a pool under Pyro's ``MCMC``, each with its own chains.

It decides how many chains each member gets and where they start, and then runs a kernel: the
default one of ``hmc.py``, or Pyro's own from ``pyro_kernels.py``.
"""

import inspect
import math
import multiprocessing
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pickle import PicklingError
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor
from torch.distributions import Distribution

from torchscale.inference.density import Densities
from torchscale.inference.hmc import BatchedHMC
from torchscale.inference.laplace import draw_normal
from torchscale.inference.pyro_kernels import SingleHMC, SingleNUTS
from torchscale.inference.whitened import Whitened

Progress = Callable[[float], None]

_PYROS_KERNELS = {"nuts": SingleNUTS, "hmc": SingleHMC}
# The batched sampler runs a chain as several shorter ones. A larger batch makes each gradient
# cheaper, but each of its chains needs a warm-up, so their number and their length have limits.
_MOST_PARTS, _SHORTEST_PART = 5, 50
_FOR_VARIANCE = 0.8  # a member's least share of the draws, over its share of the variance


class Chains(NamedTuple):
    """Chains holds Markov chains after their warm-up. Each tensor begins with (chains, steps).

    Attributes:
        points: The raw parameters, shape (chains, steps, P).
        members: The member of the pool that each draw belongs to.
        diverged: Whether the trajectory to the draw diverged.
        capped: Whether that trajectory was cut short at the most steps allowed.
    """

    points: Tensor
    members: Tensor
    diverged: Tensor
    capped: Tensor


def share_out_draws(weights: Tensor, draws: int) -> list[int]:
    """Count each member's share of the draws by its weight, rounded so that they add up."""
    ends = (weights.cumsum(0) / weights.sum() * draws).round().long().tolist()
    return np.diff([0, *ends]).tolist()


def sample(
    target: Whitened,
    quotas: Sequence[int],
    variance_shares: Sequence[float],
    *,
    chains: int,
    warmup: int,
    sampler: str = "batched",
    caution: float = 1.0,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = lambda share: None,
) -> Chains:
    """Run chains of one length, enough of them for each member to have its quota of draws.

    Args:
        target: The members' posteriors.
        quotas: The draws that each member must supply. Their sum is a multiple of ``chains``.
        variance_shares: Each member's share of the variance of the estimates.
        chains: The least number of chains. The batched sampler runs each as up to five.
        warmup: The discarded steps of each chain.
        sampler: ``"batched"``, ``"nuts"`` or ``"hmc"``.
        caution: The factor on the batched sampler's further steps; see ``BatchedHMC``.
        seed: The one seed of all chains.
        workers: The most processes for the last two samplers, whose draws do not depend on it.
        progress: A function that is called with the finished share of the work.
    """
    if sampler == "batched":
        length = sum(quotas) // chains
        # The short chains must divide the long one evenly.
        most = max(1, min(_MOST_PARTS, length // _SHORTEST_PART))
        chains *= max(parts for parts in range(1, most + 1) if length % parts == 0)
    # A light member that is wide carries much of the error, so it gets more draws than are kept.
    deserved = (_FOR_VARIANCE * sum(quotas) * np.array(variance_shares)).astype(int)
    needed = np.where(np.array(quotas) > 0, np.maximum(quotas, deserved), 0)
    members, steps = _allot_chains(needed, chains, warmup)
    seeds = np.random.SeedSequence(seed).generate_state(len(members), np.uint32).tolist()
    if sampler == "batched":
        density, start, generator = _start_chains(target, members, seeds[0])
        kernel = BatchedHMC(density, start, len(quotas), generator, caution)
        return _run_kernel(kernel, target, density.index, warmup, steps, progress)
    run = partial(_run_pyros_kernel, target, sampler, warmup, steps)
    jobs = list(zip(members, seeds, strict=True))

    def report(done: int, share: float) -> None:
        progress((done + share) / len(jobs))

    finished = _run_in_processes(run, jobs, workers) if target.modes.points.is_cpu else None
    if finished is None:
        finished = [run(job, partial(report, done)) for done, job in enumerate(jobs)]
    return Chains(*(torch.cat(parts) for parts in zip(*finished, strict=True)))


def _allot_chains(needed: np.ndarray, least: int, warmup: int) -> tuple[list[int], int]:
    """Choose each chain's member, and the chains' length, so that few steps make all the draws.

    Another chain for the member that needs the longest ones shortens them all, but costs a warm-up.

    Args:
        needed: The number of draws that each member must make.
        least: The least number of chains.
        warmup: The discarded steps of each chain.

    Returns:
        The member of each chain, and the number of steps that every chain keeps.
    """
    counts = (needed > 0).astype(int)  # the chains of each member
    choices = []
    for _ in range(2 * least + 1):
        steps = math.ceil((needed / counts.clip(1)).max())
        if counts.sum() >= least:
            members = np.arange(len(needed)).repeat(counts).tolist()
            cost = len(members) * (warmup + steps)
            choices.append((cost, members, steps))
        counts[(needed / counts.clip(1)).argmax()] += 1
    _, members, steps = min(choices, key=lambda choice: choice[0])
    return members, steps


@torch.no_grad()
def _start_chains(
    target: Whitened, members: Sequence[int], seed: int
) -> tuple[Densities, Tensor, torch.Generator]:
    """Draw starts from Laplace's approximation, and pull in those that have a very low density.

    Returns:
        The whitened density of each chain, the starts with shape (chains, P), and the generator
        that they were drawn from.
    """
    generator = torch.Generator("cpu").manual_seed(seed)
    like = target.modes.points
    density = replace(target.density, evaluate=target, index=like.new_tensor(members).long())
    white = draw_normal(generator, like, len(members), like.shape[-1])
    lowest = -1.5 * like.shape[-1] - 5  # a Gaussian's draws lie about P / 2 below its mode
    while True:
        is_usable = (density(white) > lowest) | (white.norm(dim=-1) < 1e-3)
        if is_usable.all():
            return density, white, generator
        white = torch.where(is_usable[:, None], white, 0.6 * white)


def _run_pyros_kernel(
    target: Whitened,
    sampler: str,
    warmup: int,
    steps: int,
    job: tuple[int, int],
    progress: Progress = lambda share: None,
) -> Chains:
    """Run one chain, for a ``job`` that is its member and its seed."""
    member, seed = job
    density, start, _ = _start_chains(target, [member], seed)
    with _use_seed(start.device, seed):
        kernel = _PYROS_KERNELS[sampler](density, start)
        return _run_kernel(kernel, target, density.index, warmup, steps, progress)


@torch.enable_grad()
def _run_kernel(
    kernel: Any, target: Whitened, members: Tensor, warmup: int, steps: int, progress: Progress
) -> Chains:
    """Run a kernel under Pyro's ``MCMC``, and map its whitened draws back to the parameters."""
    flags = []

    def record(kernel: Any, position: Any, stage: str, step: int) -> None:
        if stage == "Warmup":
            done = step + 1
        else:
            flags.append((kernel.diverged, kernel.capped))
            done = warmup + len(flags)
        progress(done / (warmup + steps))

    quiet = {"disable_progbar": True, "disable_validation": None}
    mcmc = MCMC(kernel, steps, warmup, kernel.initial_params, hook_fn=record, **quiet)
    if isinstance(kernel, BatchedHMC) and not _is_alone():
        # `run` puts a handler on Pyro's stack, which all threads share. Our kernel needs none.
        inspect.unwrap(MCMC.run)(mcmc)
    else:
        mcmc.run()
    diverged, capped = (torch.stack(column, 1) for column in zip(*flags, strict=True))
    points = target.points(mcmc.get_samples()["white"].detach(), members).transpose(0, 1)
    return Chains(points, members[:, None].expand(-1, steps), diverged, capped)


def _is_alone() -> bool:
    """Return whether no other thread runs, apart from the idle one of Pyro's progress bar."""
    return sum(type(thread).__name__ != "TMonitor" for thread in threading.enumerate()) == 1


def _run_in_processes(
    run: Callable[[Any], Chains], jobs: Sequence[Any], workers: int | None
) -> list[Chains] | None:
    """Run the jobs in other processes, side by side and out of the way of other threads.

    The result is ``None`` if that is needless or impossible, and the caller then runs them itself.
    It is impossible in a daemon process, and if a fresh interpreter cannot load the model, as after
    a change of directory.
    """
    import loky

    workers = min(workers or loky.cpu_count(), len(jobs))
    if (workers == 1 and _is_alone()) or multiprocessing.current_process().daemon:
        return None
    pool = loky.ProcessPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    try:
        return list(pool.map(run, jobs))
    except (BrokenExecutor, PicklingError, OSError):
        return None
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def _use_seed(device: torch.device, seed: int) -> Iterator[None]:
    """Seed torch's global generators of the CPU and of a device, and restore them afterwards."""
    forked = [] if device.type == "cpu" else [device]
    validating = Distribution._validate_args
    try:
        with torch.random.fork_rng(forked, device_type=device.type):
            # Seed only what was forked. torch.manual_seed would reseed every device.
            torch.default_generator.manual_seed(seed)
            if forked:
                module = torch.get_device_module(device)
                with module.device(device):
                    module.manual_seed(seed)
            yield
    finally:  # Pyro overwrites torch's flag for validation with its own
        Distribution.set_default_validate_args(validating)
