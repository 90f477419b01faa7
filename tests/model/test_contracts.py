"""These tests check that the model keeps the contracts of GPyTorch's ExactGP and of torch."""

import copy
import pickle

import gpytorch
import pyro
import pytest
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior

import torchscale as ts

START = {"tc": 0.0, "c1": 1.5}
NEW = [[10.0, -3.0], [24.0, 0.5]]


@pytest.fixture
def model(table):
    return ts.ScalingGP(table(), fix={"c2": 0}, start=START)


def objective(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets) * model.train_targets.shape[-1]


def test_training_on_other_inputs_is_an_error(model):
    with pytest.raises(RuntimeError, match="must train on the training inputs"):
        model(NEW)
    assert model(model.train_inputs[0].clone()).mean.shape == model.train_targets.shape


@pytest.mark.parametrize("correlated", [False, True])
def test_a_fantasy_model_has_seen_the_new_points(correlated, table, assert_close):
    model = ts.ScalingGP(table(correlated=correlated), fix={"noise": 0}, start=START).eval()
    x = model.train_targets.new_tensor(NEW)
    before, y, noise = model(x), x.new_tensor([0.3, 0.6]), x.new_full((2,), 1e-4)
    gain = before.covariance_matrix @ (before.covariance_matrix + noise.diag()).inverse()
    expected = before.mean + gain @ (y - before.mean)
    assert_close(model.get_fantasy_model(x, y, noise=noise)(x).mean, expected, 1e-7)
    assert_close(model.get_fantasy_model(x, y.expand(3, 2), noise=noise)(x).mean[2], expected, 1e-7)
    assert_close(model(x).mean, before.mean)


def test_initialize_and_assignment(model):
    model.initialize(**{"transform.tc": 0.1, "noise": 0.02, "covar_module.lengthscales": 0.5})
    values = {name: model.values()[name].item() for name in ("tc", "noise", "lengthscale1")}
    assert values == pytest.approx({"tc": 0.1, "noise": 0.02, "lengthscale1": 0.5})
    with pytest.raises(AttributeError, match="Unknown parameter"):
        model.initialize(**{"transform.tcc": 0.1})


def test_sample_from_prior_draws_from_the_prior(model):
    draws = []
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for _ in range(150):
            model.sample_from_prior("prior")
            p = model.values()
            draws.append(
                [p["c3"].log().item(), (p["lengthscale1"] / p["lengthscale0"]).log().item()]
            )
    assert torch.tensor(draws).std(0).tolist() == pytest.approx([0.7, 0.2], rel=0.2)
    assert model.transform.c2 == 0


def test_pyro_sees_the_log_posterior_and_its_gradient(model, table, assert_close):
    def pyro_model(x, y):
        sampled = model.pyro_sample_from_prior()
        pyro.sample("obs", sampled.likelihood(sampled(x)), obs=y)

    posterior = ts.LogPosterior(table(), fix={"c2": 0})
    raw = (posterior.to_raw(model.values()).detach() + 0.01).requires_grad_()
    held = pyro.poutine.condition(pyro_model, {"prior": raw})
    trace = pyro.poutine.trace(held).get_trace(*model.train_inputs, model.train_targets)
    values = trace.log_prob_sum(), posterior(raw)
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value, raw)[0] for value in values), 1e-6)


def test_loaded_samples_predict_as_a_batch(model, table, assert_close):
    posterior, single = ts.LogPosterior(model), pickle.loads(pickle.dumps(model)).eval()
    raw = posterior.to_raw(model.values()).detach()
    raw = torch.stack([raw, raw + 0.02, raw - 0.02])
    model.pyro_load_from_samples({"prior": raw})
    single.assign(posterior.to_values(raw[1]))
    x = raw.new_tensor(NEW)
    assert_close(model.eval()(x.repeat(3, 1, 1)).mean[1], single(x).mean)


def test_another_kernel_can_be_assigned(model):
    before = objective(model)
    model.covar_module = ScaleKernel(MaternKernel(ard_num_dims=2))
    objective(model).backward()
    assert objective(model) != before and "amplitude0" not in model.values()
    assert all(parameter.grad.abs().min() > 0 for parameter in model.parameters())


@pytest.mark.parametrize("through_the_base", [False, True])
def test_a_prior_and_a_constraint_of_the_lengthscales(through_the_base, table):
    given = {"lengthscale_prior": GammaPrior(2.0, 1.0), "lengthscale_constraint": GreaterThan(5.0)}
    kernel = ts.CompositeKernel(
        **{"base_kernel": RBFKernel(**given)} if through_the_base else given
    )
    assert kernel.lengthscales.min() > 5 and len(list(kernel.named_priors())) == 1
    with pytest.raises(ts.InputError, match="cannot be"):
        kernel.lengthscales = 1.0
    model = ts.ScalingGP(table(), kernel=kernel, start=START)
    posterior = ts.LogPosterior(model)
    raw = posterior.to_raw(model.values())
    assert posterior(raw).item() == pytest.approx(objective(model).item())
    assert posterior.to_values(raw - 9)["lengthscale0"] > 5


def test_an_rbf_as_the_base_is_the_stock_kernel(table, scatter, assert_close):
    kernel = ts.CompositeKernel(base_kernel=RBFKernel())
    general, fast = ts.LogPosterior(ts.ScalingGP(table(), kernel=kernel)), ts.LogPosterior(table())
    assert fast.is_fast and not general.is_fast
    raw = scatter(fast, 2).requires_grad_()
    assert_close(general(raw), fast(raw), 1e-8)
    assert_close(*(torch.autograd.grad(p(raw).sum(), raw)[0] for p in (general, fast)), 1e-6)


@pytest.mark.parametrize("layout", [{}, {"points": 70}, {"correlated": True}])
def test_the_log_posterior_under_torch_func(layout, options, table, scatter, assert_close):
    posterior = ts.LogPosterior(table(precision=0.1, **layout), **options)
    raw = scatter(posterior, 2)
    leaves = raw.clone().requires_grad_()
    (expected,) = torch.autograd.grad(posterior(leaves).sum(), leaves)
    assert_close(torch.vmap(posterior)(raw), posterior(raw))
    assert_close(torch.vmap(torch.func.grad(posterior))(raw), expected, 1e-7, 1e-7)
    assert_close(
        torch.func.grad(lambda x: torch.vmap(posterior)(x).sum())(raw), expected, 1e-7, 1e-7
    )
    assert_close(posterior(raw.float()), posterior(raw), 1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("has_h", [False, True])
def test_a_compiled_model_gives_the_same_likelihood_gradients_and_predictions(has_h):
    data = ts.artificial_data(1, points=5)
    h = torch.arange(len(data)) % 3 / 10 if has_h else None
    model = ts.ScalingGP(ts.ScalingData(data.L, data.T, data.A, data.dA, h=h), fix={"c2": 0})

    def evaluated(module):
        marginal = model.likelihood(module.train()(*model.train_inputs))
        value = marginal.log_prob(model.train_targets)
        slope = torch.autograd.grad(value, model.transform.raw_tc)[0]
        return value, slope, module.eval()(model.train_inputs[0][:3] * 1.01).mean

    torch.testing.assert_close(
        evaluated(torch.compile(model, backend="aot_eager")), evaluated(model)
    )
    assert gpytorch.settings.lazily_evaluate_kernels.on()


def test_the_likelihood_rescales_the_errors_in_both_of_its_forms():
    data = ts.artificial_data(1, points=5)
    model = ts.ScalingGP(data, fix={"error_scale": 3})
    prior = model(*model.train_inputs)
    added = model.likelihood(prior).covariance_matrix - prior.covariance_matrix
    torch.testing.assert_close(added.diagonal().sqrt(), 3 * data.dA)
    torch.testing.assert_close(model.likelihood(data.A).scale, 3 * data.dA)


def test_a_model_whose_targets_hang_on_a_graph_can_be_copied():
    data = ts.artificial_data(1, points=5)
    model = ts.ScalingGP(data)
    model.set_data(ts.ScalingData(data.L, data.T, 2 * data.A.requires_grad_(), data.dA))
    assert torch.equal(copy.deepcopy(model).train_targets, 2 * data.A)
    assert model.train_targets.requires_grad
