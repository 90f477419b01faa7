"""This module runs a study's fits in this process, in local ones, on Dask or on any executor.

A fit is *lost* if its worker dies, or lacks the memory or the device for it. That says nothing
about the fit itself, so a lost fit is not saved as a failure.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import loky

import torchscale
from torchscale.errors import AnalysisError, InputError
from torchscale.fitting.options import Options
from torchscale.studies.task import Outcome, Task, UnfitMachineError, run_packed

Tasks = Mapping[str, Task]
Finish = Callable[[str, Outcome], None]
Lost = dict[str, BaseException]

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}
_MOST_FRUITLESS_POOLS = 2


def check_executor(executor: Any, workers: Any) -> None:
    """Refuse an ``executor`` of the wrong kind, or one that is given together with ``workers``."""
    if Options(workers=workers).workers and executor is not None:
        raise InputError(
            "workers counts local processes; leave it out with a scheduler or executor"
        )
    is_executor = isinstance(executor, Executor) or hasattr(executor, "get_executor")
    is_address = isinstance(executor, str) and executor.strip() != ""
    if not (executor is None or is_executor or is_address):
        raise InputError(
            "executor must be a concurrent.futures executor, a Dask Client, or the address of a "
            f"Dask scheduler, not {executor!r}"
        )


def execute(tasks: Tasks, finish: Finish, executor: Any, workers: int | None) -> None:
    """Run the tasks, and call ``finish`` in this thread with each key and outcome as it comes.

    Raises:
        AnalysisError: Some fits were lost with their workers. All others have been finished.
    """
    if not tasks:
        return
    if executor is None:
        # Each process would open a context of its own on an accelerator.
        most = loky.cpu_count() if all(task.on_cpu for task in tasks.values()) else 1
        lost = _run_locally(tasks, finish, min(workers or most, len(tasks)))
    else:
        with _open_executor(executor) as opened:
            lost = _run_on(opened, tasks, finish, cancel=True)
    if lost:
        error = next(iter(lost.values()))
        cause = " ".join([f"{type(error).__name__}:", *str(error).splitlines()[:1]])
        raise AnalysisError(
            f"{len(lost)} of {len(tasks)} fits were lost with their workers ({cause}). They do "
            "not count as failed: run the study again with the same folder to do only those"
        ) from error


def _run_locally(tasks: Tasks, finish: Finish, workers: int) -> Lost:
    """Run the tasks on this machine, and return those that were lost, each with its error.

    If a worker dies, the remaining tasks go to a new pool of processes. That ends when two pools in
    a row have finished nothing.
    """
    # A daemon process may not have children.
    if workers == 1 or multiprocessing.current_process().daemon:
        lost: Lost = {}
        for key, task in tasks.items():
            try:
                outcome = task.run()
            except UnfitMachineError as error:
                lost[key] = error
            else:
                finish(key, outcome)
        return lost
    fruitless = 0
    while True:
        with _open_local_pool(workers) as pool:
            # loky cannot kill its workers once a waiting future has been cancelled.
            lost = _run_on(pool, tasks, finish, cancel=False)
        fruitless = fruitless + 1 if len(lost) == len(tasks) else 0
        if not lost or fruitless == _MOST_FRUITLESS_POOLS:
            return lost
        # One death breaks the whole pool. The fits that were running go last, so that one which
        # always kills its worker does not hold up the rest.
        keys = [key for key in tasks if key in lost]
        tasks = {key: tasks[key] for key in keys[workers:] + keys[:workers]}


def _run_on(executor: Executor, tasks: Tasks, finish: Finish, *, cancel: bool) -> Lost:
    """Run the tasks on an executor, and return those that were lost, each with its error.

    With ``cancel``, an interrupt leaves no work waiting on the executor.
    """
    futures: dict[Future[Outcome], str] = {}
    lost: Lost = {}
    try:
        for key, task in tasks.items():
            try:
                futures[executor.submit(run_packed, task.pack(), torchscale.__version__)] = key
            except BrokenExecutor as error:
                lost[key] = error
        for future in as_completed(futures):
            cause = CancelledError("cancelled") if future.cancelled() else future.exception()
            if cause is None:
                finish(futures[future], future.result())
            else:
                lost[futures[future]] = cause
    finally:
        if cancel:
            for future in futures:
                future.cancel()
    return lost


@contextmanager
def _open_local_pool(workers: int) -> Iterator[Executor]:
    """Open a pool of local processes.

    It is loky's, which does not run the user's script again as spawn does, and is safer than fork.
    """
    # loky would take "" for the folder in which the program started, before any %cd.
    set_up = os.getpid(), [str(Path(folder).absolute()) for folder in sys.path]
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_set_up_worker, initargs=set_up, env=_ONE_THREAD
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _set_up_worker(parent: int, import_path: list[str]) -> None:
    """Make a worker import as its parent does, ignore Ctrl-C, and die with its parent."""

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    sys.path[:] = import_path
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=exit_with_parent, daemon=True).start()


@contextmanager
def _open_executor(executor: Any) -> Iterator[Executor]:
    """Give the executor to submit to. Only a connection that is made here is closed again."""
    if isinstance(executor, str):
        with _connect(executor) as client:
            yield client.get_executor(pure=False)
    else:
        yield executor if isinstance(executor, Executor) else executor.get_executor(pure=False)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask: install the extra, pip install '.[dask]'"
        ) from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
