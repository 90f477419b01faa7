"""These fixtures make time series whose true means and errors are known."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def autoregressive(rng):
    """Return a maker of stationary series of variance 1. Their mean has variance 2 tau / n."""

    def make(tau, samples):
        rho = (2 * tau - 1) / (2 * tau + 1)
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=samples + 5000))[5000:]

    return make


class SmallIsing:
    """A SmallIsing holds all 65,536 states of the Ising model on the periodic 4 x 4 lattice."""

    def __init__(self):
        spins = np.array(list(itertools.product((-1, 1), repeat=16))).reshape(-1, 4, 4)
        self.m = spins.mean((1, 2))
        self.e = -sum((spins * np.roll(spins, 1, axis)).mean((1, 2)) for axis in (1, 2))
        self.sk = abs(np.fft.fft2(spins)[:, 0, 1]) ** 2 / 16

    def probabilities(self, beta):
        weights = np.exp(-beta * 16 * self.e)
        return weights / weights.sum()

    def exact(self, name, beta):
        m, m2, m4, e, e2, sk = self.probabilities(beta) @ np.transpose(
            [abs(self.m), self.m**2, self.m**4, self.e, self.e**2, self.sk]
        )
        return {
            "binder": m4 / m2**2,
            "m": m,
            "m2": m2,
            "e": e,
            "chi": 16 * beta * (m2 - m**2),
            "heat": 16 * beta**2 * (e2 - e**2),
            "xi": np.sqrt(16 * m2 / sk - 1) / (8 * np.sin(np.pi / 4)),
        }[name]

    def run(self, beta, samples, rng, stay=0.0):
        """Make a run that repeats its state with probability ``stay``, and else draws a new one."""
        states = rng.choice(len(self.m), samples, p=self.probabilities(beta))
        states = states[np.cumsum(rng.random(samples) >= stay) - 1]
        return {"L": 4, "beta": beta} | {n: getattr(self, n)[states] for n in ("m", "e", "sk")}


@pytest.fixture(scope="session")
def ising():
    return SmallIsing()
