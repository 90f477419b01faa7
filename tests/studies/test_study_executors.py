"""One table on every executor, through dead workers and interrupts."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress

import numpy as np
import pytest

import torchscale as ts
from torchscale.studies import executors, study

psutil = pytest.importorskip("psutil")

FITS = 8
GRID = {
    "data": {"artificial": 1, "points": 5, "correction": 0.0, "seeds": FITS},
    "options": {"order": 0, "field_order": 0, "scan": False, "draws": 0, "fix": {"c2": 0}},
}
TWO_FITS = GRID | {"data": GRID["data"] | {"seeds": 2}}


@pytest.fixture(scope="module")
def expected():
    return study(**GRID, workers=1)


def saved(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "fits").iterdir()}


class Unlucky(Executor):
    """Runs each task at once, but loses those at the given places."""

    def __init__(self, doomed):
        self.doomed, self.count = doomed, 0

    def submit(self, function, *arguments):
        future = Future()
        if self.count in self.doomed:
            future.set_exception(BrokenExecutor("a worker died"))
        else:
            future.set_result(function(*arguments))
        self.count += 1
        return future


@pytest.mark.slow
def test_draws_do_not_depend_on_the_executor():
    grid = {"data": GRID["data"] | {"seeds": 1}, "seeds": 2}
    grid["options"] = GRID["options"] | {"draws": 4, "chains": 1, "warmup": 2, "sampler": "hmc"}
    with ThreadPoolExecutor(2) as threads:
        rows = study(**grid, executor=threads)
        assert threads.submit(int).result() == 0  # it is left open
    assert rows == study(**grid, workers=1)
    assert len({row["value"] for row in rows if row["parameter"] == "c1"}) == 2


def test_a_lost_fit_is_an_error_and_is_not_remembered(expected, tmp_path):
    with pytest.raises(ts.AnalysisError, match="1 of 2 fits were lost.*a worker died"):
        study(**TWO_FITS, executor=Unlucky({0}), out=tmp_path)
    second = Unlucky(())
    rows = study(**TWO_FITS, executor=second, out=tmp_path)
    assert second.count == 1
    assert rows == [row for row in expected if row["data_seed"] < 2]


def test_local_workers_that_always_die_end_the_study(monkeypatch):
    monkeypatch.setattr(executors, "_open_local_pool", lambda workers: nullcontext(Unlucky({0, 1})))
    with pytest.raises(ts.AnalysisError, match="2 of 2 fits were lost"):
        study(**TWO_FITS, workers=2)


def test_a_quota_of_one_core_starts_no_workers(expected, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which loky treats as it does a cgroup's
    monkeypatch.setattr(executors, "_open_local_pool", None)
    assert study(**TWO_FITS) == [row for row in expected if row["data_seed"] < 2]


def test_a_worker_with_another_version_is_refused():
    with pytest.raises(ts.AnalysisError, match="a worker has torchscale"):
        executors.run_packed(b"", "0.0.0")


@pytest.mark.versions
def test_a_dead_local_worker_is_survived(expected):
    before = set(psutil.Process().children())

    def workers():
        started = set(psutil.Process().children()) - before
        return [child for child in started if "LokyProcess" in " ".join(child.cmdline())]

    def kill_one(done, total):
        if done == 1:
            workers()[0].kill()

    assert study(**GRID, workers=2, progress=kill_one) == expected
    assert not workers()


@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.slow
def test_ctrl_c_in_a_script_without_a_main_guard_leaves_no_process(expected, tmp_path):
    longer = GRID | {"data": GRID["data"] | {"seeds": 50}}  # so that many fits are still waiting
    script = tmp_path / "script.py"
    script.write_text(
        "import signal, time\n"
        "from torchscale.studies import study\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def wait(done, total):\n"
        "    if done == 3:\n"
        "        print('ready', flush=True)\n"
        # Short sleeps: a signal that lands just before one begins is handled only when it ends.
        "        while True:\n"
        "            time.sleep(0.05)\n"
        f"study(**{longer!r}, out={str(tmp_path)!r}, workers=2, progress=wait)\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script], start_new_session=True, **pipes) as driver:
        try:
            assert driver.stdout.readline() == "ready\n"
            assert len(psutil.Process(driver.pid).children()) >= 2
            os.killpg(driver.pid, signal.SIGINT)
            # Every process that it started holds these pipes, so they close only after the last.
            errors = driver.communicate(timeout=120)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(driver.pid, signal.SIGKILL)
    assert errors.count("Traceback") == 1 and "KeyboardInterrupt" in errors
    assert len(saved(tmp_path)) == 3
    assert study(**GRID, out=tmp_path, workers=1) == expected


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler's client and two worker processes, each in a folder of its own, on loopback."""
    distributed = pytest.importorskip("distributed")
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    flags = (
        "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard --no-nanny --nthreads 1"
    )
    with (
        distributed.LocalCluster(
            n_workers=0, scheduler_kwargs={"dashboard": False}, **private
        ) as c,
        distributed.Client(c, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", c.scheduler_address]
        command += [*flags.split(), "--local-directory", "."]
        workers = [subprocess.Popen(command, cwd=tmp_path_factory.mktemp("dask")) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.versions
def test_dask_loses_nothing_to_a_dead_worker_and_an_interrupt(cluster, monkeypatch, tmp_path):
    client, workers = cluster
    monkeypatch.chdir(tmp_path)  # the workers cannot see this file
    data = ts.artificial_data(1, seed=99, points=5, correction=0.0)
    np.savetxt("a.dat", np.column_stack([data.L, data.T, data.A, data.dA]), header="L T A dA")
    grid = GRID | {"data": ["a.dat", GRID["data"]]}

    def mishaps(done, total):
        if done == 2:
            workers[0].kill()
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study(**grid, out=tmp_path, executor=client.scheduler.address, progress=mishaps)
    first = saved(tmp_path)
    assert len(first) == 5 and workers[0].wait() != 0

    counts = []
    rows = study(**grid, out=tmp_path, executor=client, progress=lambda n, _: counts.append(n))
    assert counts == list(range(5, FITS + 2))
    assert first.items() <= saved(tmp_path).items()
    assert rows == study(**grid, workers=1)
    assert {row["status"] for row in rows} == {"ok"}
    assert client.status == "running"


def test_a_scheduler_that_does_not_answer_is_a_clear_error():
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with (
        socket.socket() as reserved,
        dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}),
    ):
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ts.InputError, match="cannot reach a Dask scheduler"):
            study(**TWO_FITS, executor=address)
