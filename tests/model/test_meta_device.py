"""These tests check that the inner loops would suit an accelerator.

They run on torch's meta device, whose tensors hold no numbers, so that any read of one fails.
"""

import copy

import gpytorch
import pytest
import torch
from torch.distributions import Beta
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchscale import LogPosterior, ScalingData, ScalingGP, artificial_data
from torchscale.inference.bfgs import BatchedBFGS
from torchscale.inference.density import Densities, value_and_gradient
from torchscale.inference.hmc import BatchedHMC
from torchscale.model.evaluation.conditioned import Conditioned

# These read a result back on CUDA, although they pass on the meta device.
SYNCHRONISING = {"_linalg_check_errors", "cholesky_inverse", "equal", "nonzero"}


class StaysOnDevice(TorchDispatchMode):
    """Fails at an operation that mixes devices or waits for one, and notes the others' names."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        result = operation(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        if any(tensor.is_meta for tensor in tensors):
            assert name not in SYNCHRONISING, f"{name} waits for the device"
            assert all(t.is_meta or t.ndim == 0 for t in tensors), f"{name} mixes devices"
            self.seen.add(name)
        return result


def meta(*shape):
    return torch.empty(shape, dtype=torch.float64, device="meta")


def on_meta(data, **options):
    """A table refuses the meta device, so the posterior is built on the CPU and moved."""
    posterior = LogPosterior(data, **options)
    posterior.space.to("meta")
    posterior.groups = tree_map_only(torch.Tensor, lambda t: t.to("meta"), posterior.groups)
    posterior.observables = [own for group in posterior.groups for own in group.observables]
    posterior(meta(len(posterior.names)))  # constants may be copied over once
    return posterior


def assert_climbs_on_device(posterior):
    points = meta(3, len(posterior.names)).requires_grad_()
    optimizer = BatchedBFGS([points], max_iter=2)

    def closure():
        values, gradients = value_and_gradient(posterior, points)
        points.grad = -gradients
        return -values

    with StaysOnDevice() as watch:
        assert optimizer.step(closure).shape == (3,)
    return watch.seen


@pytest.mark.parametrize(
    "fault",
    [lambda x: x.sum().item(), lambda x: x @ torch.eye(2).double(), lambda x: x.cpu()],
    ids=["read", "mixed", "copied"],
)
def test_the_check_itself_notices_faults(fault):
    with pytest.raises((AssertionError, RuntimeError)), StaysOnDevice():
        fault(meta(2))


def test_the_dense_inner_loop_of_every_model(options):
    seen = assert_climbs_on_device(on_meta(artificial_data(1, points=5), **options))
    assert "linalg_cholesky_ex" in seen
    assert "cos" not in seen


def test_a_batched_trajectory(monkeypatch):
    posterior = on_meta(artificial_data(1, points=30))
    density = Densities(lambda points, _: posterior(points), torch.zeros(3).long().to("meta"))
    start = meta(3, len(posterior.names))
    kernel = BatchedHMC(density, start, 2, torch.Generator())
    with monkeypatch.context() as patch:  # the number of steps is read once, beforehand
        patch.setattr(torch.Tensor, "__float__", lambda self: 4.0)
        kernel.setup(1)
        kernel.sample(kernel.initial_params)
    assert kernel.sample(kernel.initial_params)["white"].is_meta  # a read would raise


@pytest.mark.parametrize(
    "options",
    [{"paper": True}, {"free": ["correlation", "error_scale"]}, {"priors": {"c3": Beta(2.0, 3.0)}}],
    ids=["paper", "errors", "a user's prior"],
)
def test_one_gradient_as_the_sampler_takes_it(options):
    posterior = on_meta(artificial_data(1, points=5), **options)
    with StaysOnDevice():
        value, gradient = value_and_gradient(posterior, meta(len(posterior.names)))
    assert value.is_meta
    assert gradient.shape == (len(posterior.names),)


def test_predictions_and_residuals():
    posterior = on_meta(artificial_data(1, points=5))
    values = posterior.to_values(meta(len(posterior.names)))
    with StaysOnDevice():
        process = Conditioned(posterior, 0, values)
        outputs = [*process.predict_observable(meta(3), meta(3), True)]
        outputs += process.residuals
    assert all(output.is_meta for output in outputs)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_stock_training_step(correlated):
    data = artificial_data(1, points=5)
    if correlated:
        data = ScalingData(data.L, data.T, data.A, covariance=torch.diag(data.dA.square()))
    priors = {"tc": "uniform(-3, 3)", "noise": "uniform(0, 1)"}
    model = ScalingGP(data, fix={"c3": 1}, free=["a", "warp"], priors=priors)
    model = copy.deepcopy(model).to("meta")
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    mll(model(*model.train_inputs), model.train_targets)
    with StaysOnDevice():
        mll(model(*model.train_inputs), model.train_targets).backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())
