"""These tests hold ``CompositeKernel`` to its formula, and check it as a GPyTorch kernel."""

import copy
import pickle
import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from torchscale import CompositeKernel, InputError
from torchscale.model.kernel import evaluate_kernel

AMPLITUDES, LENGTHSCALES = np.array([1.3, 0.4, 0.7, 0.2]), np.array([0.5, 1.1, 0.3, 2.0])


class TestGPyTorchContract(BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, **kwargs):
        return CompositeKernel(order=2, **kwargs)


def make_kernel(order, device):
    kernel = CompositeKernel(order).to(device, torch.float64)
    kernel.amplitudes, kernel.lengthscales = AMPLITUDES[: order + 1], LENGTHSCALES[: order + 1]
    return kernel


def inputs(device, *shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).uniform(-1, 1, (*shape, 2)), device=device)


@pytest.fixture
def formula(reference):
    def evaluate(x, z, order, stretch=1.0):
        shapes = AMPLITUDES[: order + 1], LENGTHSCALES[: order + 1] * stretch
        return reference.kernel(*x.cpu().numpy().T, *z.cpu().numpy().T, *shapes)

    return evaluate


@pytest.mark.parametrize("order", range(4))
def test_matrix_and_diagonal_follow_the_formula(order, device, formula, assert_close):
    kernel, x, z = make_kernel(order, device), inputs(device, 6), inputs(device, 4, seed=1)
    assert_close(kernel(x, z).to_dense(), formula(x, z, order), 1e-12)
    assert_close(kernel(x, diag=True), formula(x, x, order).diagonal(), 1e-12)
    assert_close(kernel(x[:4], z, diag=True), formula(x[:4], z, order).diagonal(), 1e-12)


@pytest.mark.parametrize("batched_inputs", [False, True])
def test_each_member_of_a_batch_has_its_own_parameters(
    batched_inputs, device, formula, assert_close
):
    stretches = np.array([1.0, 0.5, 3.0])
    kernel = CompositeKernel(2, batch_shape=torch.Size([3])).to(device, torch.float64)
    kernel.amplitudes, kernel.lengthscales = AMPLITUDES[:3], np.outer(stretches, LENGTHSCALES[:3])
    x = inputs(device, 3, 5) if batched_inputs else inputs(device, 5)
    pairs = zip(x.expand(3, 5, 2), stretches, strict=True)
    expected = np.stack([formula(rows, rows, 2, stretch) for rows, stretch in pairs])
    assert_close(kernel(x).to_dense(), expected, 1e-12)
    assert_close(kernel(x, diag=True), expected.diagonal(0, 1, 2).copy(), 1e-12)


def test_one_column_is_the_thermodynamic_limit(device, formula, assert_close):
    x = inputs(device, 5)
    assert_close(make_kernel(2, device)(x[:, 0]).to_dense(), formula(x, x, 0), 1e-12)


def test_distant_inputs_do_not_cancel(device, formula, assert_close):
    x = inputs(device, 8)
    x[:4, 0] += 1e6
    assert_close(make_kernel(1, device)(x).to_dense(), formula(x, x, 1), 1e-12, 1e-25)


def test_sums_and_products_with_other_kernels(device, formula, assert_close):
    x, kernel = inputs(device, 6), make_kernel(1, device)
    rbf, linear = (k.to(device, torch.float64) for k in (RBFKernel(), LinearKernel()))
    scaled = ScaleKernel(kernel).to(device, torch.float64)
    own = x.new_tensor(formula(x, x, 1))
    for combined, expected in [
        (kernel + linear, own + linear(x).to_dense()),
        (kernel * rbf, own * rbf(x).to_dense()),
        (scaled, own * scaled.outputscale),
    ]:
        assert_close(combined(x).to_dense(), expected)
        assert_close(combined(x, diag=True), expected.diagonal())
        gradients = torch.autograd.grad(combined(x).to_dense().sum(), list(kernel.parameters()))
        assert all(gradient.abs() > 0 for gradient in gradients)


@pytest.mark.parametrize("inputs_need_gradients", [False, True])
def test_first_and_second_derivatives(inputs_need_gradients, device):
    kernel = make_kernel(2, device)

    def matrix(x, *parameters):  # which are perturbed in place
        return kernel(x).to_dense()

    arguments = (inputs(device, 3).requires_grad_(inputs_need_gradients), *kernel.parameters())
    assert torch.autograd.gradcheck(matrix, arguments)
    assert torch.autograd.gradgradcheck(matrix, arguments, fast_mode=True)


def test_copies_keep_the_parameters(device, formula, assert_close):
    kernel, x = make_kernel(2, device), inputs(device, 4)
    loaded = CompositeKernel(2).to(device, torch.float64)
    loaded.load_state_dict(kernel.state_dict())
    for twin in (loaded, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        assert_close(twin(x).to_dense(), formula(x, x, 2), 1e-12)


@pytest.mark.parametrize("order", [-1, 1.5, True, "auto"])
def test_a_bad_order_is_refused(order):
    with pytest.raises(InputError, match="whole number"):
        CompositeKernel(order)


def test_a_negative_lengthscale_is_refused():
    with pytest.raises(InputError, match="lengthscale"):
        CompositeKernel(1).lengthscales = [1.0, -1.0]


@pytest.mark.parametrize("diag", [False, True])
def test_a_composed_kernel_is_evaluated_as_gpytorch_would(diag):
    k = gpytorch.kernels
    inner = k.ScaleKernel(k.MaternKernel(active_dims=[1])) * k.LinearKernel(active_dims=[0])
    kernel = k.ScaleKernel(k.RBFKernel(ard_num_dims=2) + inner).double()
    x1, x2 = torch.randn(2, 3, 5, 2, generator=torch.Generator().manual_seed(0)).double()
    expected = kernel(x1, x2, diag=diag).to_dense()
    torch.testing.assert_close(evaluate_kernel(kernel, x1, x2, diag), expected)
