"""These tests hold the model with a second scaling variable h to formulas in NumPy."""

import pickle
import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

import torchscale as ts
from torchscale.model.definition.specification import Specification
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.likelihoods import Problem, System, compute_log_likelihood

L, T, H = (c.ravel() for c in np.meshgrid([8.0, 16, 32], [0.9, 1, 1.1], [-0.01, 0, 0.02]))
A = 1 + np.tanh((T - 1) * L / 4) * np.cos(H * L) + np.random.default_rng(0).normal(0, 0.01, 27)
DATA = ts.ScalingData(L, T, A, 0.01, h=H)


class TestGPyTorchContract(BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, **kwargs):
        return ts.CompositeKernel(order=2, h_axis=True, **kwargs)

    def create_data_no_batch(self):
        return torch.randn(50, 3)

    def create_data_single_batch(self):
        return torch.randn(2, 3, 3)

    def create_data_double_batch(self):
        return torch.randn(3, 2, 50, 3)

    def test_active_dims_list(self):
        self.check_active_dims([0, 2, 4])

    def test_active_dims_range(self):
        self.check_active_dims(list(range(3, 6)))

    def check_active_dims(self, columns):
        x = torch.randn(20, 7)
        chosen = self.create_kernel_no_ard(active_dims=columns)(x).to_dense()
        torch.testing.assert_close(chosen, self.create_kernel_no_ard()(x[:, columns]).to_dense())


def kernel_formula(x, z, amplitudes, lengthscales, lengthscale_h):
    apart = x[:, None] - z[None]
    along_h = np.exp(-0.5 * (apart[..., 1] / lengthscale_h) ** 2)
    return along_h * sum(
        amplitude**2 * np.exp(-0.5 * (apart[..., 0] / scale) ** 2) * np.outer(x[:, 2], z[:, 2]) ** n
        for n, (amplitude, scale) in enumerate(zip(amplitudes, lengthscales, strict=True))
    )


@pytest.mark.parametrize("base", [None, gpytorch.kernels.RBFKernel()], ids=["own", "base"])
def test_the_kernel_has_a_lengthscale_for_the_second_axis(base):
    kernel = ts.CompositeKernel(1, h_axis=True, base_kernel=base).double()
    kernel.amplitudes, kernel.lengthscales, kernel.lengthscale_h = [1.3, 0.4], [0.5, 1.1], 0.3
    x, z = (np.random.default_rng(seed).uniform(-1, 1, (5, 3)) for seed in range(2))
    expected = kernel_formula(x, z, [1.3, 0.4], [0.5, 1.1], 0.3)
    x, z = torch.tensor(x), torch.tensor(z)
    np.testing.assert_allclose(kernel(x, z).to_dense().detach(), expected, atol=1e-12)
    np.testing.assert_allclose(kernel(x, z, diag=True).detach(), expected.diagonal(), atol=1e-12)
    limit = kernel(x[:, :2], z[:, :2]).to_dense()
    torch.testing.assert_close(limit, kernel(x * x.new_tensor([1, 1, 0]), z).to_dense())
    with pytest.raises(ts.InputError, match="X1, Xh"):
        kernel(x[:, :1]).to_dense()


@pytest.mark.parametrize("lengthscales", [[0.7], [0.7, 0.4]], ids=["tied", "separate"])
def test_the_dense_likelihood_has_the_gradient_along_h(lengthscales):
    x1, xh, x2, y = np.random.default_rng(0).uniform(-1, 1, (4, 6))
    fields = (x1, x2, y, np.full(6, 0.1), [1.2, 0.5], lengthscales, xh)
    leaves = [torch.tensor(f, dtype=torch.float64, requires_grad=True) for f in fields]
    assert torch.autograd.gradcheck(
        lambda *f: compute_log_likelihood(System((Problem(*f),))), leaves
    )


def test_the_likelihood_is_that_of_the_textbook_form(reference):
    values = {"tc": 1.01, "c1": 0.9, "c2": 0.2, "c3": 0.7, "ch": 1.4, "hc": 0.002, "noise": 0.05}
    values |= {"amplitude0": 1.2, "amplitude1": 0.3, "lengthscale0": 0.8, "lengthscale1": 0.6}
    posterior = ts.LogPosterior(DATA, free=["hc"])
    found = posterior.log_likelihood(posterior.to_raw(values | {"lengthscale_h": 0.5}))
    x = np.column_stack(
        [(T - 1.01) * (L / 32) ** 0.9 / 0.1, (H - 0.002) * (L / 32) ** 1.4 / 0.015, (L / 8) ** -0.7]
    )
    top, scale = A[L == 32], (L / 32) ** 0.2
    kernel = kernel_formula(x, x, [1.2, 0.3], [0.8, 0.6], 0.5) + 0.05**2 * np.eye(27)
    sigma = (np.ptp(top) / 2) ** 2 * np.outer(scale, scale) * kernel + 1e-4 * np.eye(27)
    expected = reference.log_normal(A - scale * (top.min() + top.max()) / 2, sigma)
    assert found.item() == pytest.approx(expected, abs=1e-9)


class Subclass(ts.ScalingGP):
    """Overriding ``forward`` sends the same model through GPyTorch."""

    def forward(self, inputs):
        return super().forward(inputs)


def with_two_sets():
    second = H == 0
    columns = [np.r_[column, column[second]] for column in (L, T, A, H)]
    return ts.ScalingData(*columns[:3], 0.01, h=columns[3], observable=["a"] * 27 + ["b"] * 9)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (DATA, {"free": frozenset({"warp", "hc", "drift"})}),
        (DATA, {"free": frozenset({"warp"}), "fix": {"critical_value": 1.0, "drift": 0.5}}),
        (DATA.subset(DATA.T == 1), {"free": frozenset({"warp", "drift"})}),
        (with_two_sets(), {"free": frozenset({"warp", "drift", "correlation"})}),
    ],
    ids=["free hc", "pinned", "one T", "a set at zero field"],
)
def test_the_fast_route_equals_gpytorchs(data, settings):
    specification = Specification(order=2, field_order=2, pooled=True, **settings)
    fast, slow = (
        ts.LogPosterior(kind.of(data, specification)) for kind in (ts.ScalingGP, Subclass)
    )
    assert fast.is_fast and not slow.is_fast
    raw = 0.3 * torch.randn(len(fast.names), generator=torch.Generator().manual_seed(0)).double()
    found = []
    for posterior in (fast, slow):
        value = posterior(point := raw.clone().requires_grad_())
        process = Conditioned(posterior, 0, posterior.to_values(raw))
        places = raw.new_tensor([[12.0, 40], [1, 1], [0.004, -0.003], [0.1, -0.2]])
        xh = places[3] if process.part.has_h_axis else None
        curves = (
            *process.predict_observable(*places[:2], h=places[2]),
            *process.predict_term(1, places[3], xh),
        )
        found.append([value, *torch.autograd.grad(value, point), *curves])
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-8)


def test_the_usual_gpytorch_loop_trains_ch_and_predicts_from_three_columns():
    model = pickle.loads(pickle.dumps(ts.ScalingGP(DATA, kernel=ts.CompositeKernel(1))))
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    mll(model(*model.train_inputs), model.train_targets).backward()
    assert model.transform.raw_ch.grad != 0 and model.covar_module.raw_lengthscale_h.grad != 0
    assert torch.equal(model.data.h, DATA.h)
    assert model.eval()(torch.tensor([[16, 1, 0.02]])).mean.item() == pytest.approx(1, abs=0.1)
    with pytest.raises(ts.InputError, match="L, T and h"):
        model.forward(torch.ones(1, 2).double())
    with pytest.raises(ts.InputError, match="second variable"):
        model.set_data(ts.ScalingData(L, T, A, 0.01))


def test_points_and_statements_unpack_into_four_and_keep_h():
    law = ts.ScalingGP(DATA).transform
    points = law.frame.points(DATA.L, DATA.T, DATA.h)
    scaled = law(points._replace(T=points.T + 1), law.values())
    assert len(points) == len(scaled) == 4
    assert torch.equal(scaled._replace(x2=None).xh, scaled.xh) and scaled.xh.any()


class WithoutH(ts.ScalingLaw):
    def forward(self, points, p):
        return ts.Scaled(self.field(points, p) * points.L, None, p["c2"] * points.log_to_largest)


class HMovesTc(WithoutH):
    def declare(self):
        return [*super().declare(), ts.Parameter("slope", 0.0, 1.0)]

    def forward(self, points, p):
        return super().forward(points._replace(T=points.T - p["slope"] * points.h), p)


def test_a_users_law_must_use_h_but_needs_no_second_axis():
    with pytest.raises(ts.InputError, match=r"does not use points\.h"):
        ts.ScalingGP(DATA, 0, law=WithoutH)
    names = ts.LogPosterior(DATA, order=0, law=HMovesTc).names
    assert "slope" in names and "lengthscale_h" not in names
