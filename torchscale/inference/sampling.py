"""Sampling the members of a pool under Pyro's ``MCMC``, each with Markov chains of its own."""

import inspect
import math
import multiprocessing
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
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
from torchscale.inference.hmc import BatchedHMC, SingleHMC, SingleNUTS
from torchscale.inference.laplace import normal
from torchscale.inference.whitened import Whitened

Progress = Callable[[float], None]

_PYROS_KERNELS = {"nuts": SingleNUTS, "hmc": SingleHMC}
# A batch makes each gradient cheaper, but each of its chains needs a warm-up.
_MOST_PARTS, _SHORTEST_PART = 5, 50
_FOR_VARIANCE = 0.8  # a member's least share of the draws, over its share of the variance


class Chains(NamedTuple):
    """Markov chains after their warm-up. Each tensor begins with the axes (chains, steps).

    Attributes:
        points: The parameters.
        members: The member of the pool that each draw belongs to.
        diverged: Whether the trajectory to the draw diverged.
        capped: Whether that trajectory was cut short at the most steps allowed.
    """

    points: Tensor
    members: Tensor
    diverged: Tensor
    capped: Tensor


def share_out_draws(weights: Tensor, draws: int) -> list[int]:
    """Give each member its share of the draws, rounded so that they add up."""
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
        caution: That of ``BatchedHMC``.
        seed: The one seed of all chains.
        workers: The most processes for the last two samplers, whose draws do not depend on it.
        progress: Called with the finished share of the work.
    """
    if sampler == "batched":
        length = sum(quotas) // chains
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
    found = _run_in_processes(run, jobs, workers) if target.modes.points.is_cpu else None
    found = found or [
        run(job, lambda share, done=done: progress((done + share) / len(jobs)))  # type: ignore[misc]
        for done, job in enumerate(jobs)
    ]
    return Chains(*(torch.cat(parts) for parts in zip(*found, strict=True)))


def _allot_chains(needed: np.ndarray, least: int, warmup: int) -> tuple[list[int], int]:
    """Choose each chain's member, and the chains' length, so that few steps make all the draws.

    Another chain for the member that needs the longest ones shortens them all, but costs a warm-up.
    """
    counts, choices = (needed > 0).astype(int), []
    for _ in range(2 * least + 1):
        steps = math.ceil((needed / counts.clip(1)).max())
        if counts.sum() >= least:
            members = np.arange(len(needed)).repeat(counts).tolist()
            choices.append((len(members) * (warmup + steps), members, steps))
        counts[(needed / counts.clip(1)).argmax()] += 1
    return min(choices, key=lambda choice: choice[0])[1:]


@torch.no_grad()
def _start_chains(
    target: Whitened, members: Sequence[int], seed: int
) -> tuple[Densities, Tensor, torch.Generator]:
    """Draw starts from Laplace's approximation, and pull in those that have a very low density."""
    generator, like = torch.Generator("cpu").manual_seed(seed), target.modes.points
    density = replace(target.density, evaluate=target, index=like.new_tensor(members).long())
    white = normal(generator, like, len(members), like.shape[-1])
    lowest = -1.5 * like.shape[-1] - 5
    while not (fair := (density(white) > lowest) | (white.norm(dim=-1) < 1e-3)).all():
        white = torch.where(fair[:, None], white, 0.6 * white)
    return density, white, generator


def _run_pyros_kernel(
    target: Whitened,
    sampler: str,
    warmup: int,
    steps: int,
    job: tuple[int, int],
    progress: Progress = lambda share: None,
) -> Chains:
    """Run one chain, for a ``job`` that is its member and its seed."""
    density, start, _ = _start_chains(target, job[:1], job[1])
    with _seeded(start.device, job[1]):
        kernel = _PYROS_KERNELS[sampler](density, start)
        return _run_kernel(kernel, target, density.index, warmup, steps, progress)


@torch.enable_grad()
def _run_kernel(
    kernel: Any, target: Whitened, members: Tensor, warmup: int, steps: int, progress: Progress
) -> Chains:
    flags = []

    def record(kernel: Any, position: Any, stage: str, step: int) -> None:
        if stage != "Warmup":
            flags.append((kernel.diverged, kernel.capped))
        progress((len(flags) + warmup if flags else step + 1) / (warmup + steps))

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
    """Whether no other thread runs, apart from the idle one that Pyro's progress bar leaves."""
    return sum(type(thread).__name__ != "TMonitor" for thread in threading.enumerate()) == 1


def _run_in_processes(
    run: Callable[[Any], Chains], jobs: Sequence[Any], workers: int | None
) -> list[Chains] | None:
    """Run Pyro's own kernels side by side and out of the way of other threads, if that can be.

    It cannot if the model does not reach a fresh interpreter, as after a change of directory.
    """
    import loky

    workers = min(workers or loky.cpu_count(), len(jobs))
    if (workers == 1 and _is_alone()) or multiprocessing.current_process().daemon:
        return None
    pool = loky.ProcessPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    try:
        with suppress(BrokenExecutor, PicklingError, OSError):
            return list(pool.map(run, jobs))
        return None
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def _seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Seed the generators, and put them back afterwards."""
    forked, validating = [] if device.type == "cpu" else [device], Distribution._validate_args
    try:
        with torch.random.fork_rng(forked, device_type=device.type if forked else "cpu"):
            # Only the generators that were forked: torch.manual_seed would reseed every device.
            torch.default_generator.manual_seed(seed)
            if forked:
                module = torch.get_device_module(device)
                with module.device(device):
                    module.manual_seed(seed)
            yield
    finally:  # Pyro has set torch's flag to its own
        Distribution.set_default_validate_args(validating)
