"""These fixtures supply a badly scaled Gaussian density, and a way to start a Python script."""

import math
import os
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import torch

from torchscale.inference.laplace import Modes


class Gaussian:
    """A correlated density with widths from 1e-6 to 1, whose integral is exp(7)."""

    log_evidence = 7.0

    def __init__(self, device):
        widths = np.array([1e-6, 1e-3, 0.1, 1.0])
        correlation = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
        root = widths[:, None] * np.linalg.cholesky(correlation)
        self.root = torch.tensor(root, device=device)
        self.mean, self.inverse = self.root.new_tensor([0.44, 1, -0.1, 0.5]), self.root.inverse()
        self.height = self.log_evidence - np.log(root.diagonal()).sum() - 2 * math.log(2 * math.pi)
        heights = self.root.new_tensor([self.height])
        self.modes = Modes(self.mean[None], heights, self.root[None], heights.isfinite())

    def white(self, points):
        return (points - self.mean) @ self.inverse.mT

    def __call__(self, points):
        return self.height - 0.5 * self.white(points).square().sum(-1)

    def assert_found(self, mode, within):
        """The place to ``within`` standard deviations, the covariance, and the evidence."""
        assert mode.converged
        assert self.white(mode.points).norm() < within
        white = self.inverse @ mode.factors
        torch.testing.assert_close(white @ white.mT, torch.eye(4).to(white), rtol=0, atol=1e-4)
        assert mode.log_evidence.item() == pytest.approx(self.log_evidence, abs=1e-4 + within**2)


@pytest.fixture
def gaussian(device):
    return Gaussian(device)


@pytest.fixture(scope="module")
def start_script(tmp_path_factory):
    """Starts Python on some text, in a process group of its own, which is ended afterwards."""
    started = []

    def start(text, *arguments):
        path = tmp_path_factory.mktemp("script") / "script.py"
        path.write_text(text)
        process = subprocess.Popen(
            [sys.executable, path, *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            env={**os.environ, "OMP_NUM_THREADS": "1"},
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if os.name == "posix" and not process.stdout.closed:  # so something may still run
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()
