"""FitLayer, influence and the posterior in a Pyro model."""

import copy
import pickle

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS

import torchscale as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
DATA = ts.artificial_data(1, points=6)
OPTIONS = {"fix": {"c2": 0}, "draws": 0}


@pytest.fixture(scope="module")
def result():
    return ts.fit(DATA, **OPTIONS)


@pytest.fixture(scope="module")
def layer(result):
    return ts.FitLayer(result)


def noise(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return DATA.dA * torch.randn(*shape, len(DATA), generator=generator, dtype=torch.float64)


def numbers(out):
    pairs = [part[name] for part in (out.value, out.total) for name in ("tc", "c1", "nu")]
    return torch.stack([*pairs, out.log_evidence], -1)


@pytest.mark.parametrize("orders", [{}, {"order": 1, "field_order": 0}])
def test_the_layer_gives_what_fit_does_with_the_plan(orders):
    result = ts.fit(DATA, **OPTIONS, **orders)
    other = ts.ScalingData(DATA.L, DATA.T, DATA.A + noise(), 1.2 * DATA.dA)
    refit, layer = ts.fit(other, plan=result.plan, draws=0), ts.FitLayer(result)
    for fitted, out in ((result, layer(DATA.A)), (refit, layer(other.A, other.dA))):
        for name in ("tc", "c1", "c3"):
            expected = fitted.parameters[name]
            assert out.value[name].item() == pytest.approx(expected.value, abs=0.01 * expected.sd)
            assert out.total[name].item() == pytest.approx(expected.total, rel=0.01)
        assert out.value["c2"] == out.total["c2"] == 0


def test_a_batch_equals_its_tables_one_by_one_whatever_the_chunks(result, layer):
    A = DATA.A + noise(2, 2)
    together, chunked = numbers(layer(A, DATA.dA)), numbers(ts.FitLayer(result, chunk=3)(A))
    alone = torch.stack([numbers(layer(row)) for row in A.flatten(0, 1)]).view(together.shape)
    assert together.shape == (2, 2, 7)
    assert torch.allclose(together, alone, rtol=1e-4, atol=1e-6)
    assert torch.allclose(together, chunked, rtol=1e-4, atol=1e-6)


def test_gradcheck_in_a_and_its_errors(layer):
    """Along three directions of each, in units of the errors, away from the layer's own table."""
    A, along, scale = DATA.A + noise(), noise(3, seed=1), numbers(layer(DATA.A)).abs()
    scale = torch.cat([scale[3:6], scale[3:6], scale.new_ones(1)])

    def answers(shift, stretch):
        return numbers(layer(A + shift @ along, DATA.dA + 0.1 * stretch @ along)) / scale

    inputs = [torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(answers, inputs, eps=1e-3, atol=1e-3, rtol=2e-3)


def test_a_table_that_fails_is_marked_and_leaves_the_others(layer):
    A, dA = DATA.A + noise(4), DATA.dA.repeat(4, 1)
    A[1, 3], dA[2, 5], A[3] = torch.nan, -1.0, 1e200
    out = layer(A.requires_grad_(), dA.requires_grad_())
    numbers(out).sum().backward()
    alone = A[0].detach().requires_grad_()
    numbers(layer(alone)).sum().backward()
    assert out.converged.tolist() == [True, False, False, False]
    assert numbers(out)[1:].isnan().all()
    assert not A.grad[1:].any() and not dA.grad[1:].any()
    assert torch.allclose(A.grad[0], alone.grad, rtol=1e-2, atol=1e-3 * alone.grad.abs().max())


def test_float32_from_a_network(layer):
    gain = torch.ones((), requires_grad=True)
    out = copy.deepcopy(layer).float()(gain * DATA.A.float(), DATA.dA.float())
    out.total["tc"].backward()
    assert out.total["tc"].dtype == gain.grad.dtype == torch.float32
    assert gain.grad < 0  # a larger signal under the same noise
    with torch.inference_mode():
        assert out.value["c1"].item() == pytest.approx(layer(DATA.A).value["c1"].item(), abs=1e-4)


def test_following_moves_the_state_in_training_alone(result):
    follower, moved = ts.FitLayer(result, follow=True), DATA.A + 3 * noise()
    before = copy.deepcopy(follower.state_dict())
    expected = follower.eval()(moved)
    assert torch.equal(follower.state_dict()["pool.points"], before["pool.points"])
    follower.train()(moved)
    assert not torch.equal(follower.state_dict()["pool.points"], before["pool.points"])
    restored = pickle.loads(pickle.dumps(ts.FitLayer(result)))
    restored.load_state_dict(follower.state_dict())
    assert torch.allclose(numbers(restored(moved)), numbers(expected), rtol=1e-2, atol=1e-4)


def test_it_follows_a_critical_point_across_the_window():
    def table(tc):
        return torch.tanh((DATA.T - tc) * (DATA.L / 48) ** 1.5) + noise()

    data = ts.ScalingData(DATA.L, DATA.T, table(0.0), DATA.dA)
    plain = ts.fit(data, order=0, field_order=0, scan=False, **OPTIONS)
    layer = ts.FitLayer(plain, follow=True)
    for tc in np.linspace(0.1, 1, 10):
        out = layer(table(tc))
        assert abs(out.value["tc"] - tc) < 4 * out.total["tc"] < 0.2


def test_influence_is_the_shift_of_a_refit(result):
    moves = result.influence("c1")
    row = int(moves.abs().argmax())
    step = 0.1 * DATA.dA * (torch.arange(len(DATA)) == row)
    ahead, behind = (
        ts.fit(ts.ScalingData(DATA.L, DATA.T, A, DATA.dA), plan=result.plan, draws=0)
        for A in (DATA.A + step, DATA.A - step)
    )
    shift = (ahead.parameters["c1"].value - behind.parameters["c1"].value) / 0.2
    assert moves[row].item() == pytest.approx(shift, rel=0.02)
    assert len(ts.plot_influence(result).axes) == 2
    with pytest.raises(ts.InputError, match="Did you mean 'c1'"):
        result.influence("c11")


def test_a_users_kernel_and_a_covariance_have_gradients_too():
    covariance = torch.diag(DATA.dA.square()) + 0.2 * torch.outer(DATA.dA, DATA.dA)
    data = ts.ScalingData(DATA.L, DATA.T, DATA.A, covariance=covariance)
    kernel = ts.CompositeKernel(0, base_kernel=gpytorch.kernels.MaternKernel())
    for model in (None, kernel):
        result = ts.fit(data, kernel=model, order=0, field_order=0, scan=False, **OPTIONS)
        layer, step = ts.FitLayer(result), 0.02 * noise()
        ahead, behind = layer(torch.stack([data.A + step, data.A - step])).value["tc"]
        expected = result.influence("tc") @ (step / data.dA)
        assert (ahead - behind).item() / 2 == pytest.approx(expected.item(), rel=0.02)


def test_bad_input_is_refused(result, layer):
    with pytest.raises(ts.InputError, match=r"shapes \(\.\.\., 24\).*not \(5,\)"):
        layer(torch.zeros(5))
    with pytest.raises(ts.InputError, match="broadcast"):
        layer(noise(2), noise(3))
    with pytest.raises(ts.InputError, match="result of a fit"):
        ts.FitLayer(DATA)


def test_a_saved_result_makes_the_same_layer(result, layer, tmp_path):
    result.save(tmp_path)
    assert torch.equal(
        numbers(ts.FitLayer(ts.Result.load(tmp_path))(DATA.A)), numbers(layer(DATA.A))
    )


def test_the_posterior_in_a_pyro_model_joins_other_knowledge(result):
    c1 = result.parameters["c1"]
    elsewhere = torch.tensor(c1.value + 2 * c1.total)

    def model():
        found = result.pyro_sample("binder")
        pyro.sample("other", pyro.distributions.Normal(found["c1"], c1.total), obs=elsewhere)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        kernel = NUTS(
            model, step_size=0.25, adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=3
        )
        mcmc = MCMC(kernel, 120, warmup_steps=30, disable_progbar=True)
        mcmc.run()
    draws = pyro.poutine.condition(result.pyro_sample, mcmc.get_samples())("binder")["c1"]
    assert draws.mean().item() == pytest.approx(c1.value + c1.total, abs=0.4 * c1.total)
    assert draws.std().item() == pytest.approx(c1.total / 2**0.5, rel=0.35)
