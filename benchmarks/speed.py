"""Time torchscale beside the stock route and any peers, in one run. Use an idle machine.

    python benchmarks/speed.py --bsa PATH/new_bfss --peer "NAME=COMMAND"
    python benchmarks/speed.py --device cuda

With TORCHSCALE_DATA set it uses the 86 points of the 2D Ising Binder ratio, else an artificial set.
With --device it first checks that the device gives the CPU's answers, and then times it.
"""

import argparse
import json
import os
import platform
import resource
import shlex
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import two_variables
from stock_route import StockPosterior
from tables import all_tables

import torchscale as ts
from torchscale.inference.density import value_and_gradient
from torchscale.inference.diagnostics import effective_sample_size
from torchscale.inference.threads import one_thread

KEYS = ("tc", "c1", "c2")
BATCHES = (1, 10, 20)
SMALL, REPEATED = 150, 12  # rows of a small table, and how many of the slowest are timed twice
THREE_OBSERVABLES = ["--fix=c2_binder=0", "--fix=c2_xi=0"]
TABLES, LOOPED = 200, 20  # through the layer, and of those also one by one


def artificial(points: int, folder: Path) -> list[str]:
    data = ts.artificial_data(1, points=points // 4)
    path = folder / f"artificial-{points}.dat"
    np.savetxt(path, torch.stack([data.L, data.T, data.A, data.dA], -1).numpy())
    return [str(path)]


def run(command: list[str]) -> tuple[float, float, str, str]:
    """Seconds, peak memory in GiB, standard output and standard error."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=out, stderr=err).pid, 0)
        seconds = time.perf_counter() - start
        out.seek(0), err.seek(0)
        if status:
            raise SystemExit(f"{shlex.join(command)} failed:\n{err.read()[-2000:]}")
        return seconds, usage.ru_maxrss / 2**20, out.read(), err.read()


def fit_command(arguments: list[str]) -> tuple[float, float, dict]:
    seconds, memory, out, _ = run([sys.executable, "-m", "torchscale", "fit", *arguments, "--json"])
    return seconds, memory, json.loads(out)


def clock() -> float:
    """The time at which all work on the device is done."""
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter()


def quickest(function: Callable[[], object], number: int = 20, repeat: int = 15) -> float:
    return min(timeit.repeat(function, timer=clock, number=number, repeat=repeat)) / number


def commands(small: list[str], args: argparse.Namespace, folder: Path) -> None:
    """Time the whole command with its defaults, imports included.

    A shared machine has slow spells, so each seed runs before and after the peers, and the quicker
    run counts.
    """
    seeded = [[*small, f"--seed={n}", f"--device={args.device}"] for n in range(5)]
    before = [fit_command(arguments) for arguments in seeded]
    peers = [(*peer.split("=", 1), None) for peer in args.peer]
    if args.bsa:
        peers.append(("new_bfss -c", f"{args.bsa} -c {small[0]} 1 0.42 1 0.9 1 0.1", bsa_ess))
    peer_runs = [run(shlex.split(command)) for _, command, _ in peers]
    times = np.array([[each[0] for each in before], [fit_command(each)[0] for each in seeded]])
    seconds = float(np.median(times.min(0)))
    own_ess = [round(min(each[2]["parameters"][key]["ess"] for key in KEYS)) for each in before]
    print(f"defaults: {seconds:.1f} s ({times.min():.1f} to {times.max():.1f}), ESS {own_ess}")
    for (name, _, read_ess), (theirs, _, _, log) in zip(peers, peer_runs, strict=True):
        ess = f", ESS {read_ess(log):.0f}" if read_ess else ""
        print(f"{name}: {theirs:.1f} s{ess}; {theirs / seconds:.1f} times as long")
    only_imports = "import gc; gc.disable(); import gpytorch; gc.freeze()"
    print(f"importing GPyTorch alone: {run([sys.executable, '-c', only_imports])[0]:.1f} s")
    readme = fit_command([str(ts.example_path()), "--fix=c2=0", f"--device={args.device}"])[0]
    print(f"the README's example, without its report: {readme:.1f} s")
    three = str(ts.example_path().with_name("ising3d-reweighted.npz"))
    own, _, result = fit_command([three, *THREE_OBSERVABLES, f"--device={args.device}"])
    codes = [warning["code"] for warning in result["warnings"]]
    print(f"three observables: {own:.1f} s, {own / seconds:.1f} times as long; warnings {codes}")
    time_small_tables(seconds, folder, args.device)


def time_small_tables(unit: float, folder: Path, device: str) -> None:
    """Time the whole command on each small table of the scoreboard, against ``unit`` seconds.

    The slowest are timed again at the end, and the quicker run counts.
    """
    arguments = {}
    for number, table in enumerate(all_tables(1)):
        if len(data := table.data) < SMALL and table.group != "systems" and data.h is None:
            path, law = folder / f"table{number}.dat", table.options["law"]
            np.savetxt(path, torch.stack([data.L, data.T, data.A, data.dA], -1).numpy())
            flags = [f"--fix={n}={value}" for n, value in table.options.get("fix", {}).items()]
            flags += [f"--law={law}", "--columns=L=1,T=2,A=3,dA=4", f"--device={device}"]
            flags += [f"--control={c}"] if (c := table.options.get("control")) else []
            arguments[table.name] = [str(path), *flags]
    seconds = {name: fit_command(each)[0] for name, each in arguments.items()}
    for name in sorted(seconds, key=seconds.__getitem__)[-REPEATED:]:
        seconds[name] = min(seconds[name], fit_command(arguments[name])[0])
    slowest = sorted(seconds, key=seconds.__getitem__, reverse=True)[:6]
    listing = ", ".join(f"{name} {seconds[name] / unit:.1f}" for name in slowest)
    median = np.median(list(seconds.values())) / unit
    print(f"{len(seconds)} tables under {SMALL} rows: median {median:.1f} times as long; {listing}")


def bsa_ess(log: str) -> float:
    """Its log ends with one line for each kept draw: number, energy, tc, c1, c2, ..."""
    rows = [line.split()[2:5] for line in log.splitlines() if line[:1].isdigit()][-1000:]
    return min(effective_sample_size(c[None]) for c in torch.from_numpy(np.array(rows, float)).mT)


@one_thread()
def gradients(data: ts.ScalingData) -> None:
    """For each chain of a batch, against the factorisation alone and against stock GPyTorch."""
    matrix = torch.eye(len(data)).to(data.A) + 0.1
    floor = quickest(lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix)))
    simplest = ts.LogPosterior(data.to("cpu"), order=0).to_raw({"noise": 0.01}).requires_grad_()
    stock = StockPosterior(data.to("cpu")).at
    seconds = quickest(lambda: torch.autograd.grad(stock(simplest), simplest), 10, 5)
    print(f"Cholesky and inverse {floor * 1e3:.2f} ms; stock GPyTorch, CPU {seconds * 1e3:.2f} ms")
    posterior = ts.LogPosterior(data, order=1)
    for count in BATCHES:
        points = posterior.to_raw({}).repeat(count, 1)
        each = quickest(lambda p=points: value_and_gradient(posterior, p), 10, 10) / count
        print(f"order 1, {count} at once: {each * 1e3:.2f} ms each, {each / floor:.1f} floors")


def timed_fit(data: ts.ScalingData, **options: object) -> tuple[float, ts.Result]:
    start = time.perf_counter()
    result = ts.fit(data, **options)
    return time.perf_counter() - start, result


def samplers(data: ts.ScalingData) -> None:
    """The default pool under each sampler."""
    for sampler in ("batched", "nuts"):
        seconds, result = timed_fit(data, sampler=sampler)
        found = [result.parameters[key] for key in KEYS]
        moments = ", ".join(f"{e.value:.7g} +- {e.total:.2g}" for e in found)
        print(f"{sampler}: {seconds:.1f} s, ESS {min(e.ess for e in found):.0f}; {moments}")


def resampled(device: str) -> tuple[ts.Result, torch.Tensor]:
    """A fit of 60 points, and tables like its own with other noise."""
    tables = [ts.artificial_data(1, points=15, seed=seed) for seed in range(TABLES + 1)]
    result = ts.fit(tables[0], fix={"c2": 0}, draws=0, scan=False)
    return result, torch.stack([table.A for table in tables[1:]]).to(device)


def layer(device: str) -> None:
    """Many tables through FitLayer, against a loop of the quickest pooled fit."""
    result, A = resampled(device)
    L, T, dA = (column.to(device) for column in (result.data.L, result.data.T, result.data.dA))
    tables = [ts.ScalingData(L, T, row, dA) for row in A[:LOOPED]]
    options = {"fix": {"c2": 0}, "draws": 0, "scan": False}
    loop = TABLES * float(np.mean([timed_fit(table, **options)[0] for table in tables]))
    module, began = ts.FitLayer(result).to(device), clock()
    out, forward = module(A.requires_grad_(), dA), clock() - began
    (out.value["tc"] + out.total["tc"]).sum().backward()
    backward = clock() - began - forward
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{TABLES} tables, {int(out.converged.sum())} converged: {forward:.1f} s, and a loop "
        f"{loop / forward:.1f} times as long (from {LOOPED} of them); backward {backward:.1f} s, "
        f"{backward / forward:.2f} of forward; {memory:.2f} GiB on the host"
    )


def check(data: ts.ScalingData, device: str) -> None:
    """The sampled fit and the layer's gradient on the device, against the CPU's."""
    here, there = (ts.fit(data, device=each) for each in ("cpu", device))
    shifts = [
        abs(here.parameters[key].value - there.parameters[key].value) / here.parameters[key].total
        for key in KEYS
    ]
    slopes = []
    for each in ("cpu", device):
        A = data.A.to(each, copy=True).requires_grad_()
        ts.FitLayer(here).to(each)(A).total["tc"].backward()
        slopes.append(A.grad.cpu())
    difference = float((slopes[0] - slopes[1]).norm() / slopes[0].norm())
    print(f"estimates differ by {max(shifts):.2g} errors, gradients by {difference:.2g} of theirs")
    if not (max(shifts) < 0.3 and difference < 0.01):
        raise SystemExit(f"{device} does not give the answers of the CPU")


BLOCKS = """
import sys, numpy as np, torchscale as ts
points, size, draws = map(int, sys.argv[1:4])
data, block = ts.artificial_data(1, 0, points=points // 4), 5e-7 * (np.eye(size) + 1)
noise = np.linalg.cholesky(block) @ np.random.default_rng(0).normal(size=(size, points // size))
errors = {"covariance": [block] * (points // size)} if size > 1 else {"dA": 1e-3}
data = ts.ScalingData(data.L, data.T, data.A.numpy() + noise.T.ravel(), **errors)
ts.fit(data, fix={"c2": 0}, draws=draws, device=sys.argv[4])
"""
# Points, the rows of a block, and draws.
BLOCK_CASES = [(2_000, 1, 0), (2_000, 50, 0), (20_000, 50, 0), (100_000, 1, 0), (1_200, 1_200, 0)]
BLOCK_CASES += [(2_000, 1, 1000), (2_000, 50, 1000)]


def blocks(device: str) -> None:
    """The default pool with errors in blocks, against independent ones; imports included."""
    for case in BLOCK_CASES:
        seconds, memory, _, _ = run([sys.executable, "-c", BLOCKS, *map(str, case), device])
        title = "N = {}, blocks of {}, {} draws".format(*case)
        print(f"{title}: {seconds:.1f} s, {memory:.2f} GiB", flush=True)


def tabulate_epidemic(rates: int, imports: int, folder: Path) -> list[str]:
    """Write a table of five sizes with 0.1% noise. With one value of h, it has no such column."""
    model = two_variables.MODELS["imported-epidemic"]
    fields = np.geomspace(0.05, 2.5, imports) if imports > 1 else [1.0]
    L, T, h, A = two_variables.tabulate(model._replace(fields=tuple(fields)), rates).T
    if imports == 1:  # h L^ch must then be the same for all sizes
        A = np.array([model.observable(int(n), t, n**-model.ch) for n, t in zip(L, T, strict=True)])
    path, noisy = (
        folder / f"epidemic-{rates}-{imports}.dat",
        np.random.default_rng(0).normal(A, A / 1000),
    )
    np.savetxt(path, np.column_stack([L, T, noisy, A / 1000, h]))
    return [str(path), "--columns=L=1,T=2,A=3,dA=4" + (",h=5" if imports > 1 else "")]


def second_variable(folder: Path, device: str) -> None:
    """Time the whole command on 150 points with h and without, and on more with h."""
    pair = [tabulate_epidemic(*grid, folder) for grid in ((6, 5), (30, 1))]
    for draws in (1000, 0):
        flags = [f"--draws={draws}", f"--device={device}"]
        runs = [[fit_command([*each, *flags, f"--seed={n}"])[0] for each in pair] for n in range(3)]
        own, other = np.median(runs, 0)
        print(
            f"N = 150, {draws} draws: {own:.1f} s, {own / other:.1f} times {other:.1f} s without h"
        )
    for rates, imports, draws in ((10, 8, 0), (10, 8, 1000), (20, 15, 0)):
        arguments = tabulate_epidemic(rates, imports, folder)
        seconds, memory, _ = fit_command([*arguments, f"--draws={draws}", f"--device={device}"])
        print(
            f"N = {5 * rates * imports}, {draws} draws: {seconds:.0f} s, {memory:.2f} GiB",
            flush=True,
        )


def main() -> None:
    names = ["check", "commands", "layer", "gradients", "samplers", "blocks", "h"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--bsa", help="the program new_bfss of KenjiHarada/BSA")
    parser.add_argument("--peer", action="append", default=[], help="NAME=COMMAND, to be timed")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ts.ScalingWarning)
    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}")
    with tempfile.TemporaryDirectory() as name:
        public = os.environ.get("TORCHSCALE_DATA")
        small = [f"{public}/ising2d/ising-square-B.dat"] if public else artificial(88, Path(name))
        parts = {
            "commands": lambda: commands(small, args, Path(name)),
            "check": lambda: check(ts.read(small), args.device),
            "layer": lambda: layer(args.device),
            "gradients": lambda: gradients(ts.read(small).to(args.device)),
            "samplers": lambda: samplers(ts.read(small).to(args.device)),
            "blocks": lambda: blocks(args.device),
            "h": lambda: second_variable(Path(name), args.device),
        }
        for part in args.only:
            print(f"\n== {part}", flush=True)
            parts[part]()


if __name__ == "__main__":
    main()
