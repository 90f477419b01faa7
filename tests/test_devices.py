"""The whole job on a simulated accelerator, which refuses what CUDA would. It times nothing."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot have a device in Python",
)

SCRIPT = """
import json, sys, warnings
from unittest import mock
import torch
import torchscale as ts
from torchscale.model import likelihoods
from simulated_device import DEVICE

warnings.simplefilter("ignore")

class WithBuffer(ts.PowerLaw):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.register_buffer("one", torch.ones(1))

    def forward(self, points, p):
        return super().forward(points, {**p, "c1": p["c1"] * self.one})

data, report = ts.artificial_data(1, points=7), {}
plain = dict(order=0, field_order=0, scan=False, fix={"c2": 0})
sampled = ts.fit(data, fix={"c2": 0}, draws=16, warmup=4, device=DEVICE)
sampled.save(sys.argv[1])
ts.plot_collapse(ts.Result.load(sys.argv[1])).figure.savefig(sys.argv[1] + "/collapse.png")
report["default"] = [sampled.log_likelihood, ts.fit(data, fix={"c2": 0}, draws=0).log_likelihood]

on_cpu = ts.fit(data, draws=0, **plain).log_likelihood
nuts = ts.fit(data, law=WithBuffer, sampler="nuts", draws=8, warmup=3, device=DEVICE, **plain)
report["a law with a buffer"] = [nuts.log_likelihood, on_cpu]

quick = ts.fit(data, fix={"c2": 0}, order=1, field_order=0, scan=False, draws=0)
report["the layer's gradient"] = []
for device in (DEVICE, "cpu"):
    A = torch.stack([data.A, data.A + data.dA]).to(device).requires_grad_()
    out = ts.FitLayer(quick).to(device)(A)
    (out.value["c1"] + out.total["c1"]).sum().backward()
    report["the layer's gradient"].append(A.grad.cpu().norm().item())

L, A, dA = (column.repeat(2) for column in (data.L, data.A, data.dA))
labels = ["a"] * len(data) + ["b"] * len(data)
pair = ts.ScalingData(L, torch.cat([data.T, data.T + 1]), A, dA, system=labels)
report["two systems"] = [
    ts.fit(pair, fix={"c2": 0}, order=0, scan=False, draws=0, device=device).log_likelihood
    for device in (DEVICE, "cpu")
]

h = torch.tensor([0.0, 0.01, 0.03]).repeat_interleave(len(data))
L, T, A, dA = (column.repeat(3) for column in (data.L, data.T, data.A, data.dA))
surface = ts.ScalingData(L, T, (A + 2) * (1 + h * L), dA, h=h)
report["a second variable"] = [
    ts.fit(surface, fix={"c2": 0}, order=0, scan=False, draws=0, device=device).log_likelihood
    for device in (DEVICE, "cpu")
]

N = torch.tensor([1e7, 3e7, 1e8, 3e8]).repeat_interleave(5)
D = N * torch.tensor([5, 15, 50, 150, 500]).repeat(4)
runs = ts.ScalingData(N, D, (1.8 + 480 / N**0.35 + 2000 / D**0.37) * (1 + 0.003 * D.sin()))
report["a forecast of training runs"] = [
    ts.fit(runs, law="loss", order=0, draws=0, device=device).forecasts[0].predicted
    for device in (DEVICE, "cpu")
]
best = ts.fit(runs, law="loss", plain=True, draws=0).compute_optimal(1e20).loss.value

for points in (175, 550):
    long = ts.artificial_data(1, points=points)
    both = [ts.LogPosterior(table, order=0) for table in (long.to(DEVICE), long)]
    report[f"a short lengthscale, {4 * points} points"] = [
        p(p.to_raw({"lengthscale0": 0.01, "noise": 0.1}).requires_grad_()).item() for p in both
    ]

report["Fourier features at 700 points"] = []
for table in (ts.artificial_data(1, points=175).to(device) for device in (DEVICE, "cpu")):
    posterior = ts.LogPosterior(table, order=0)
    with mock.patch.object(likelihoods, "solve_fourier", wraps=likelihoods.solve_fourier) as spy:
        posterior(posterior.to_raw({}))
    report["Fourier features at 700 points"].append(spy.call_count)
assert report["Fourier features at 700 points"] == [1, 1]

torch.set_default_device(DEVICE)
for name, table in (("data on it", data.to(DEVICE)), ("data on the CPU", data)):
    result = ts.fit(table, draws=0, **plain)
    result.suggest(count=1), result.scaling_function()
    report[f"a default device, {name}"] = [result.log_likelihood, on_cpu]
again = ts.fit(runs, law="loss", plain=True, draws=0).compute_optimal(1e20).loss.value
report["a default device, the compute-optimal run"] = [again, best]
print(json.dumps(report))
"""


@pytest.mark.slow
def test_a_device_gives_what_the_cpu_does(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    run = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-4000:]
    report = json.loads(run.stdout)
    assert len(report) == 12 and (tmp_path / "collapse.png").stat().st_size > 1000
    for name, (on_device, on_cpu) in report.items():
        assert on_device == pytest.approx(on_cpu, abs=0.02), name
