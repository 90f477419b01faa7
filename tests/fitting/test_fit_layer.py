"""These tests check ``FitLayer``, the influence of each row, and the posterior in a Pyro model."""

import copy
import io
import pickle

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS
from torch.utils.checkpoint import checkpoint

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


def steep_table(tc=2.0, errors=0.003):
    L, x = np.repeat([8.0, 16, 32], 9), np.tile(np.linspace(-1, 1, 9), 3)
    A = (
        2
        - np.tanh(2 * (2 + x / 32 - tc) * L)
        + 0.003 * np.random.default_rng(0).standard_normal(27)
    )
    return ts.ScalingData(L, 2 + x / 32, A, errors)


ONE_MODEL = OPTIONS | {"order": 1, "field_order": 0, "scan": False}


@pytest.fixture(scope="module")
def single():
    return ts.fit(steep_table(), **ONE_MODEL)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_bad_table_does_not_spoil_the_later_ones(single, pooled):
    result = ts.fit(single.data, scan=False, **OPTIONS) if pooled else single
    A, tc = result.data.A, result.parameters["tc"]
    junk = torch.tensor(2 + 0.5 * np.random.default_rng(0).standard_normal(27))
    layer = ts.FitLayer(result, follow=True)
    for bad in (junk, A.where(torch.arange(27) != 13, 0.0)):
        layer(bad)
        out = layer(A)
        assert out.value["tc"].item() == pytest.approx(tc.value, abs=0.01 * tc.total)
        assert out.total["tc"].item() == pytest.approx(tc.total, rel=0.01)


def test_not_even_a_bad_state_spoils_the_answer(single):
    layer = ts.FitLayer(single)
    layer.pool.points += 2.0
    assert torch.equal(numbers(layer(single.data.A)), numbers(ts.FitLayer(single)(single.data.A)))


def test_a_table_far_from_the_plans_is_not_left_at_a_false_maximum(single):
    places = torch.tensor([1.975, 1.99, 2.02, 2.03], dtype=torch.float64)
    L, T = single.data.L, single.data.T
    A = 2 - torch.tanh(64 * (T - places[:, None]) * (L / 32) ** 0.5)
    out = ts.FitLayer(single)(A + torch.from_numpy(np.random.default_rng(1).normal(0, 0.003, 27)))
    assert ((out.value["tc"] - places).abs() < 3 * out.total["tc"]).all()
    assert ((out.value["c1"] - 0.5).abs() < 3 * out.total["c1"]).all()
    assert out.total["tc"].max() < 1e-3


def test_only_a_table_that_collapses_is_followed(single):
    layer, moved = ts.FitLayer(single, follow=True), steep_table(2.004).A
    layer(moved)
    followed = layer.pool.points.clone()
    junk = torch.tensor(2 + 0.5 * np.random.default_rng(0).standard_normal(27))
    for batch in (junk, moved * torch.nan, torch.stack([moved * torch.nan, junk, moved])):
        layer(batch)
        assert torch.allclose(layer.pool.points, followed, atol=1e-4)


def test_errors_count_although_the_result_had_none():
    result = ts.fit(steep_table(errors=None), **ONE_MODEL)
    layer, errors = ts.FitLayer(result), torch.tensor([[0.003], [0.1], [0.0], [-1.0]])
    totals = layer(result.data.A, errors).total["tc"].tolist()
    replays = [ts.fit(steep_table(errors=e), plan=result.plan, draws=0) for e in (0.003, 0.1, None)]
    expected = [replay.parameters["tc"].total for replay in replays]
    assert totals == pytest.approx([*expected, np.nan], rel=0.01, nan_ok=True)
    assert layer(result.data.A).total["tc"].item() == pytest.approx(expected[-1], rel=0.01)


@pytest.mark.versions
def test_torch_func_gives_the_gradients_of_backward(single):
    layer, A = ts.FitLayer(single), torch.stack([single.data.A, steep_table(2.001).A])

    def both(table):
        out = layer(table)
        return torch.stack([out.value["c1"], out.total["tc"]], -1)

    def c1(table):
        return both(table)[0]

    expected = torch.stack([torch.autograd.functional.jacobian(both, row) for row in A])
    assert expected.abs().amax(-1).min() > 0
    close = {"rtol": 1e-3, "atol": 1e-6}
    torch.testing.assert_close(torch.func.grad(c1)(A[0]), expected[0, 0], **close)
    torch.testing.assert_close(torch.func.jacrev(both)(A[0]), expected[0], **close)
    torch.testing.assert_close(torch.vmap(torch.func.grad(c1))(A), expected[:, 0], **close)
    torch.testing.assert_close(torch.vmap(both, 1)(A.mT), both(A))
    for reentrant in (False, True):
        table = A[0].clone().requires_grad_()
        checkpoint(c1, table, use_reentrant=reentrant).backward()
        torch.testing.assert_close(table.grad, expected[0, 0], **close)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f, A: torch.autograd.functional.jvp(f, A, A),
        lambda f, A: torch.autograd.functional.vhp(f, A, A),
        lambda f, A: torch.autograd.functional.hessian(f, A),
        lambda f, A: torch.func.jvp(f, (A,), (A,)),
        lambda f, A: torch.func.grad(lambda a: torch.func.grad(f)(a).sum())(A),
    ],
    ids=["jvp", "vhp", "hessian", "forward mode", "grad of grad"],
)
def test_other_derivatives_are_refused_and_are_not_zero(single, derivative):
    layer = ts.FitLayer(single)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        derivative(lambda A: layer(A).value["c1"], single.data.A)


def test_neither_the_outputs_nor_the_state_are_coarse(single):
    layer, A = ts.FitLayer(single), single.data.A.bfloat16()
    expected = layer(A.double()).value["tc"].item()
    with torch.autocast("cpu"):
        out = layer.bfloat16()(A)
    assert layer.pool.points.dtype == torch.float64 and out.value["tc"].dtype == torch.float32
    assert out.value["tc"].item() == pytest.approx(expected, abs=1e-6)


def test_on_a_device_without_float64_the_layer_stays_on_the_cpu(single):
    model = torch.nn.Sequential(torch.nn.Linear(2, 27), ts.FitLayer(single)).to("meta")
    assert model[0].weight.is_meta and model[1](single.data.A).converged


def test_both_passes_use_one_thread(single, monkeypatch):
    seen, factorise = set(), torch.linalg.cholesky_ex
    spy = lambda *a, **k: seen.add(torch.get_num_threads()) or factorise(*a, **k)  # noqa: E731
    monkeypatch.setattr(torch.linalg, "cholesky_ex", spy)
    torch.set_num_threads(2)
    try:
        ts.FitLayer(single)(single.data.A.requires_grad_()).total["tc"].backward()
        assert seen == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


def through_a_file(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.versions
def test_a_checkpoint_restores_the_layer_whatever_the_size_of_the_pool(single):
    covariance = torch.diag(DATA.dA.square()) + 0.2 * torch.outer(DATA.dA, DATA.dA)
    data = ts.ScalingData(DATA.L, DATA.T, DATA.A, covariance=covariance)
    saved = ts.FitLayer(ts.fit(data, order=1, field_order=0, **OPTIONS), follow=True)
    saved(DATA.A + noise())
    table = DATA.A + noise(seed=1)
    expected = numbers(saved.eval()(table))
    model = torch.nn.Sequential(ts.FitLayer(single))
    model.load_state_dict(through_a_file(torch.nn.Sequential(saved)))
    for restored in (model[0], ts.FitLayer.from_state_dict(through_a_file(saved))):
        assert torch.equal(restored.reference.points, saved.reference.points)
        torch.testing.assert_close(numbers(restored(table)), expected)
    model[0].load_state_dict(ts.FitLayer(single).state_dict())
    assert model[0].reference is None and model(single.data.A).converged


class OwnLaw(ts.PowerLaw):
    pass


@pytest.mark.parametrize(
    "own",
    [
        {"law": OwnLaw},
        {"priors": {"c1": torch.distributions.Normal(1.2, 0.5)}},
        {"kernel": ts.CompositeKernel(0, base_kernel=gpytorch.kernels.MaternKernel())},
    ],
    ids=lambda own: next(iter(own)),
)
def test_a_checkpoint_takes_a_users_objects_from_the_layer_that_loads_it(own):
    saved, other = (
        ts.FitLayer(ts.fit(data, plain=True, **OPTIONS, **own)) for data in (DATA, steep_table())
    )
    with pytest.raises(ts.InputError, match="which it cannot hold"):
        ts.FitLayer.from_state_dict(saved.state_dict())
    other.load_state_dict(saved.state_dict())
    torch.testing.assert_close(numbers(other(DATA.A)), numbers(saved(DATA.A)), rtol=1e-4, atol=1e-6)


def test_a_checkpoint_refuses_another_kernel():
    saved, other = (
        ts.FitLayer(ts.fit(DATA, plain=True, kernel=gpytorch.kernels.MaternKernel(nu), **OPTIONS))
        for nu in (2.5, 1.5)
    )
    with pytest.raises(ts.InputError, match="differs from this layer's"):
        other.load_state_dict(saved.state_dict())


def test_a_checkpoint_without_a_sound_plan_is_refused(single):
    state = ts.FitLayer(single).state_dict()
    with pytest.raises(ts.InputError, match="damaged"):
        ts.FitLayer.from_state_dict(state | {"_extra_state": state["_extra_state"][:-9]})
    with pytest.raises(ts.InputError, match="no plan"):
        ts.FitLayer.from_state_dict({"pool.points": state["pool.points"]})
    with pytest.raises(ts.InputError, match="keys are network, layer. If it is a larger"):
        ts.FitLayer.from_state_dict({"network": {}, "layer": state})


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
    with pytest.raises(ts.InputError, match=r"layer\(data.A, data.dA\)"):
        layer(DATA)


def test_a_saved_result_makes_the_same_layer(result, layer, tmp_path):
    result.save(tmp_path)
    assert torch.equal(
        numbers(ts.FitLayer(ts.Result.load(tmp_path))(DATA.A)), numbers(layer(DATA.A))
    )


@pytest.mark.slow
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
