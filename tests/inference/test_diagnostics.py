"""These tests hold R-hat and the effective sample size to ArviZ's, and to known chains."""

import math

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.inference.diagnostics import effective_sample_size, r_hat


def autoregressive(memory, chains=4, draws=500):
    values = np.random.default_rng(0).normal(size=(chains, draws))
    for step in range(1, draws):
        values[:, step] = memory * values[:, step - 1] + math.sqrt(1 - memory**2) * values[:, step]
    return values


CHAINS = {
    "independent": autoregressive(0),
    "slow": autoregressive(0.9),
    "antithetic": autoregressive(-0.3),
    "capped": autoregressive(-0.9),
    "heavy tails": np.exp(5 * autoregressive(0.5)),
    "ties": autoregressive(0.5, draws=250).repeat(2, axis=1),
    "odd length": autoregressive(0.5, chains=2, draws=301),
    "shifted": autoregressive(0.3) + [[0], [0], [0], [1]],
    "stretched": autoregressive(0.3) * [[1], [1], [1], [4]],
    "drifting": autoregressive(0.3) + np.linspace(0, 2, 500),
    "a slow part": autoregressive(0, 10, 100)[::-1] + 0.4 * autoregressive(0.98, 10, 100),
    **{f"short, {n} draws": autoregressive(0.2, chains=2, draws=n) for n in (20, 50, 100)},
}


@pytest.mark.parametrize("name", CHAINS)
def test_agreement_with_arviz(name, device):
    arviz = pytest.importorskip("arviz")
    if hasattr(arviz, "Numba"):  # before ArviZ 1
        arviz.Numba.disable_numba()  # whose compiling takes seconds
    chains = torch.tensor(CHAINS[name], device=device)
    assert r_hat(chains) == pytest.approx(float(arviz.rhat(CHAINS[name])), rel=1e-3)
    assert effective_sample_size(chains) == pytest.approx(float(arviz.ess(CHAINS[name])), rel=0.01)


@pytest.mark.parametrize("memory", [0, 0.5, 0.8])
def test_the_known_size_of_an_autoregressive_chain(memory, device):
    chains = torch.tensor(autoregressive(memory, chains=16, draws=5000), device=device)
    expected = chains.numel() * (1 - memory) / (1 + memory)
    assert effective_sample_size(chains) == pytest.approx(expected, rel=0.12)


def test_one_chain_is_compared_with_itself(device):
    steady, drifting = (torch.tensor(CHAINS[n][:1]).to(device) for n in ("independent", "drifting"))
    assert r_hat(steady) < 1.01 < 1.1 < r_hat(drifting)


@pytest.mark.parametrize("places", [[0.0, 0.0], [0.0, 1.0]])
def test_chains_that_never_move_do_not_look_converged(places, device):
    chains = torch.tensor(places, dtype=torch.float64, device=device)[:, None].expand(2, 100)
    assert not r_hat(chains) < 1.1
    assert not effective_sample_size(chains) > 10


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
@pytest.mark.parametrize(("plain", "shape"), [(True, (8, 50)), (False, (2, 200))])
def test_a_results_diagnostics_are_arviz_on_the_chains_that_it_exports(plain, shape):
    arviz = pytest.importorskip("arviz")

    result = ts.fit(ts.artificial_data(1, points=7), fix={"c2": 0}, plain=plain, draws=400)
    chains, c1 = result.to_arviz().posterior["c1"].to_numpy(), result.parameters["c1"]
    assert chains.shape == shape and result.sampling.runs == shape[0]
    assert c1.ess == pytest.approx(float(arviz.ess(chains)), rel=0.01)
    assert c1.r_hat == pytest.approx(float(arviz.rhat(chains)), abs=2e-3)
