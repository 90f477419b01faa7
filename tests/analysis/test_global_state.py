"""These tests check that a fit neither changes the state of its process nor depends on it."""

import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pyro
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import torchscale as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
DATA = ts.artificial_data(1, points=7)
QUICK = {"fix": {"c2": 0}, "order": 0, "field_order": 0, "scan": False, "warmup": 10}


def draws_of_tc(**options):
    return ts.fit(DATA, **QUICK, draws=40, **options).draws["tc"].tolist()


class Paused(threading.Thread):
    """A fit in the background, which waits in the middle of its sampling."""

    def __init__(self):
        super().__init__()
        self.sampling, self.resume = threading.Event(), threading.Event()

    def run(self):
        self.draws = draws_of_tc(progress=self.report)

    def report(self, stage, share):
        if stage == "Sampling":
            self.sampling.set()
            self.resume.wait()

    def __enter__(self):
        self.start()
        assert self.sampling.wait(30)
        return self

    def __exit__(self, *error):
        self.resume.set()
        self.join()


def test_a_fit_in_a_thread_leaves_the_others_random_numbers_and_pyros_stack():
    def model():
        return pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))

    with torch.random.fork_rng():
        torch.manual_seed(1)
        expected = torch.rand(2)
        torch.manual_seed(1)
        with Paused() as fit:
            during = torch.rand(1)
            with torch.random.fork_rng():
                assert "x" in pyro.poutine.trace(model).get_trace()
                with pyro.poutine.trace() as outer:
                    fit.resume.set()
                    fit.join()
        assert torch.equal(torch.cat([during, torch.rand(1)]), expected)
    assert len(outer.trace) == 0 and fit.draws == draws_of_tc()


def test_a_thread_that_starts_during_a_fit_gets_all_of_torchs_threads():
    seen = []
    torch.set_num_threads(2)
    try:
        with Paused():
            other = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
            other.start()
            other.join()
    finally:
        torch.set_num_threads(1)
    assert seen == [2]


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_process_forked_during_a_fit_can_fit():
    with Paused() as fit, multiprocessing.get_context("fork").Pool(1) as pool:
        forked = pool.apply_async(draws_of_tc).get(60)
    assert forked == fit.draws


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "mode", [lambda: torch.autograd.set_detect_anomaly(True), torch.inference_mode]
)
@pytest.mark.slow
def test_the_callers_autograd_modes_change_nothing(mode):
    expected = ts.fit(DATA, fix={"c2": 0}, draws=0, scan=False)
    with mode():
        result = ts.fit(DATA, fix={"c2": 0}, draws=0, scan=False)
        assert result.influence("tc").isfinite().all()
    assert result.parameters["tc"].value == pytest.approx(expected.parameters["tc"].value)


def composed_kernel():
    product = MaternKernel(active_dims=[0]) * gpytorch.kernels.LinearKernel(active_dims=[1])
    return ScaleKernel(RBFKernel(active_dims=[0]) + product)


@pytest.mark.parametrize(
    "make", [lambda: ts.CompositeKernel(0, base_kernel=MaternKernel()), composed_kernel]
)
def test_a_fit_with_a_users_kernel_flips_none_of_gpytorchs_switches(make, monkeypatch):
    """All threads share them, so not even for a moment."""
    settings = (getattr(gpytorch.settings, name) for name in gpytorch.settings.__all__)
    for kind in {kind for each in settings for kind in each.__mro__ if "__enter__" in vars(kind)}:
        monkeypatch.setattr(kind, "__enter__", lambda self: pytest.fail(f"{self} was entered"))
    result = ts.fit(DATA, kernel=make(), **QUICK, draws=0)
    assert result.scaling_function([0.0], at_map=True).mean.isfinite().all()
    assert result.to_gp()(torch.tensor([[30.0, 0.1]])).variance > 0


def test_two_fits_that_use_lazy_kernels_leave_gpytorchs_settings_as_they_were():
    class Lazy(ts.ScalingGP):
        def forward(self, inputs):
            prior = super().forward(inputs)
            extra = RBFKernel().double()(inputs[..., :1]).to_dense()
            return type(prior)(prior.mean, prior.lazy_covariance_matrix + 1e-8 * extra)

    def fit(_):
        return ts.fit(Lazy(DATA, order=0, fix={"c2": 0}), draws=0, scan=False).parameters

    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(fit, range(2))
    assert first == second and gpytorch.settings.lazily_evaluate_kernels.on()


def test_no_signal_handler_is_touched(monkeypatch):
    """In an embedded interpreter the host's handler could not be put back."""
    monkeypatch.setattr(signal, "signal", lambda *arguments: pytest.fail("a handler was set"))
    assert len(draws_of_tc(workers=2)) == 40


@pytest.mark.slow
def test_a_law_imported_after_a_change_of_directory(tmp_path):
    (tmp_path / "mylaw.py").write_text("import torchscale as ts\nclass Law(ts.PowerLaw): pass\n")
    script = (
        "import os, sys, multiprocessing, torchscale as ts\n"
        "os.chdir(sys.argv[1])\n"
        "from mylaw import Law\n"
        "data = ts.artificial_data(1, points=7)\n"
        f"result = ts.fit(data, law=Law, sampler='hmc', draws=8, workers=2, **{QUICK})\n"
        "print(result.sampling.draws)"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert run.stdout == "8\n", run.stderr
