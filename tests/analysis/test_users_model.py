"""These tests take a user's ``ScalingGP``, kernel or mean through a whole fit."""

import gpytorch
import pytest
import torch

import torchscale as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
DATA = ts.artificial_data(1, points=9)
QUICK = {"draws": 0, "scan": False}


def matern():
    kernel = ts.CompositeKernel(order=1, base_kernel=gpytorch.kernels.MaternKernel(nu=2.5))
    return ts.ScalingGP(DATA, order=1, fix={"c2": 0}, kernel=kernel)


class Offset(ts.ScalingGP):
    """Adds a term of its own to the mean."""

    def __init__(self, data):
        super().__init__(data, order=0, fix={"c2": 0})
        self.size_term = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, inputs):
        prior = super().forward(inputs)
        extra = self.size_term * (inputs[..., 0] / 48) ** -0.8
        return type(prior)(prior.mean + extra, prior.lazy_covariance_matrix)


def test_a_users_kernel_is_sampled_saved_and_drawn(tmp_path):
    model = matern()
    before = {name: value.item() for name, value in model.values().items()}
    result = ts.fit(model, draws=40, warmup=15, scan=False, workers=1)
    c1 = result.parameters["c1"]
    assert abs(c1.value - 1.5) < 3 * c1.sd < 0.3
    assert {name: value.item() for name, value in model.values().items()} == before
    assert isinstance(result.to_gp().covar_module.base_kernel, gpytorch.kernels.MaternKernel)
    result.save(tmp_path)
    bare = ts.Result.load(tmp_path)
    assert bare.parameters == result.parameters
    with pytest.raises(ts.InputError, match=r"load\(path, model="):
        bare.collapse()
    again = ts.Result.load(tmp_path, model=matern())
    assert torch.equal(again.collapse().corrected, result.collapse().corrected)
    assert ts.plot_collapse(again).lines


def test_the_general_route_gives_what_the_fast_one_does():
    kernel = ts.CompositeKernel(base_kernel=gpytorch.kernels.RBFKernel())
    general, fast = (ts.fit(ts.ScalingGP(DATA, kernel=k), **QUICK) for k in (kernel, None))
    assert general.own_model and not fast.own_model
    assert general.log_likelihood == pytest.approx(fast.log_likelihood, abs=1e-2)
    for curve in (
        lambda r: r.scaling_function([-100.0, 50.0], at_map=True).mean,
        lambda r: r.correction(1, [-100.0, 50.0], at_map=True).sd,
        lambda r: r.residuals,
        lambda r: torch.tensor(r.goodness.sizes),
    ):
        torch.testing.assert_close(curve(general), curve(fast), rtol=1e-2, atol=1e-4)


def test_a_subclass_and_its_parameter():
    result = ts.fit(Offset(DATA), **QUICK)
    term = result.parameters["model.size_term"]
    assert abs(term.value - 0.01) < 3 * term.sd < 3e-3
    assert result.predict(DATA.L, DATA.T).mean == pytest.approx(DATA.A, abs=4e-3)


def test_any_kernel_and_mean_with_their_priors():
    prior = gpytorch.priors.NormalPrior(0.7, 1e-3)
    rbf = gpytorch.kernels.RBFKernel(ard_num_dims=2)
    modules = {
        "kernel": gpytorch.kernels.ScaleKernel(rbf, outputscale_prior=prior),
        "mean": gpytorch.means.LinearMean(2),
    }
    torch.nn.init.zeros_(modules["mean"].weights), torch.nn.init.zeros_(modules["mean"].bias)
    found = ts.fit(ts.ScalingGP(DATA, fix={"c2": 0}, **modules), **QUICK).parameters
    assert found["covar_module.outputscale"].value == pytest.approx(0.7, abs=1e-3)
    assert found["covar_module.outputscale"].sd == pytest.approx(1e-3, rel=0.05)
    assert "mean_module.weights.1" in found
    assert abs(found["c1"].value - 1.5) < 3 * found["c1"].sd < 0.1


@pytest.mark.parametrize("orders", [{}, {"order": 1, "field_order": 0}])
def test_to_gp_is_an_exact_gp_at_the_map(orders):
    result = ts.fit(DATA, fix={"c2": 0}, **orders, **QUICK)
    gp = result.to_gp()
    assert isinstance(gp, gpytorch.models.ExactGP)
    assert gp.transform.tc.item() == pytest.approx(result.parameters["tc"].map, abs=1e-12)
    assert gp(*gp.train_inputs).mean.detach() == pytest.approx(DATA.A, abs=4e-3)
    density = gp.train().likelihood(gp(*gp.train_inputs)).log_prob(gp.train_targets)
    assert density.item() == pytest.approx(result.log_likelihood, abs=1e-6)
    assert ts.fit(gp, **QUICK).log_likelihood == pytest.approx(result.log_likelihood, abs=1e-2)


def test_options_of_the_model_are_refused():
    with pytest.raises(ts.InputError, match="belongs to the model"):
        ts.fit(matern(), order=2)
