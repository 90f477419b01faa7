"""These tests check ``ScalingGP`` as a GPyTorch model: its density, training and predictions."""

import copy
import inspect
import io
import pickle

import gpytorch
import numpy as np
import pytest
import torch

from torchscale import InputError, LogPosterior, ScalingData, ScalingGP, read

TRUTH = {"tc": 0.0, "c1": 1.5, "c2": 0.0, "c3": 0.8}


def objective(model):
    """The stock objective, summed over the points."""
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets) * len(model.train_targets)


def log_density(model):
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)


def train(model, steps, lr=0.02):
    optimizer = torch.optim.Adam(model.parameters(), lr=lr)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    for _ in range(steps):
        optimizer.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimizer.step()
    return model


def shaken(model):
    """Moves every learned parameter off its start, where several terms vanish."""
    generator = np.random.default_rng(1)
    with torch.no_grad():
        for parameter in model.parameters():
            if parameter.requires_grad:
                parameter += generator.normal(0, 0.1)
    return model


def new_points(device):
    rows = [[10.0, -3.0], [24.0, 0.5], [64.0, 0.2]]
    return torch.tensor(rows, dtype=torch.float64, device=device)


def test_the_stock_loop_finds_the_ising_transition(outside_data, device):
    data = read(outside_data / "ising2d" / "ising-square-B.dat").to(device)
    model = train(ScalingGP(data, order=1), 500)
    assert torch.get_default_dtype() == torch.float32
    assert model.transform.tc.item() == pytest.approx(0.44068679, abs=5e-4)


def test_the_stock_loop_finds_the_artificial_truth(table):
    data = table(precision=1e-3, points=11)
    shifted = ScalingData(data.L, 2.269185 + data.T / 100, data.A, data.dA)
    model = train(ScalingGP(shifted, order=1), 500)
    assert model.transform.tc.item() == pytest.approx(2.269185, abs=5e-4)
    assert model.transform.c1.item() == pytest.approx(1.5, abs=0.03)


@pytest.fixture
def assert_same_model(reference, assert_close):
    """Holds the GP to NumPy in value, and to ``LogPosterior`` in value and gradient."""

    def check(model, data, options, rtol):
        expected = reference(data, model.values(), options.get("law", "power")).log_density()
        assert_close(log_density(model), expected, rtol)
        posterior = LogPosterior(data, **options)
        fast, stock = posterior(posterior.to_raw(model.values())), objective(model)
        assert_close(fast, stock, rtol)
        learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
        assert len(learned) == len(posterior.names)
        fast, stock = (
            torch.nn.utils.parameters_to_vector(torch.autograd.grad(value, learned))
            for value in (fast, stock)
        )
        assert_close(fast, stock, 100 * rtol, rtol * stock.norm().item())

    return check


def test_every_model_has_the_density_of_the_measurements(options, table, assert_same_model):
    data = table(kind=3)
    assert_same_model(shaken(ScalingGP(data, **options)), data, options, 1e-9)


@pytest.mark.parametrize("points", [70, 205], ids=["fourier", "above 800 points"])
def test_large_tables_are_exact(points, table, assert_same_model):
    data = table(points=points)
    assert_same_model(shaken(ScalingGP(data, start=TRUTH)), data, {}, 1e-9)


def test_tiny_errors_are_not_floored(table, assert_same_model):
    data, options = table(precision=1e-5), {"fix": {"noise": 0}}
    assert_same_model(ScalingGP(data, start=TRUTH, **options), data, options, 1e-6)


def test_a_covariance_is_used(table, assert_same_model):
    data = table(correlated=True)
    assert_same_model(shaken(ScalingGP(data)), data, {}, 1e-9)


def test_a_singular_covariance_has_no_density(table):
    data = table(precision=0, points=17)
    model = ScalingGP(data, order=0, fix={"noise": 0, "lengthscale0": 50})
    assert objective(model) == -torch.inf


def test_starts_are_in_the_users_units_and_fixed_values_stay(table):
    fix = {"tc": 0.123456789012, "amplitude1": 0.05, "noise": 0.01}
    start = {"c1": 1.4, "lengthscale0": 0.6}
    model = ScalingGP(table(), fix=fix, start=start)
    assert {name: model.values()[name].item() for name in start} == pytest.approx(start, 1e-12)
    values = train(model, 3).values()
    assert {name: values[name].item() for name in fix} == pytest.approx(fix, 1e-14)
    assert values["c1"].item() != pytest.approx(1.4, 1e-3)


def test_training_stays_within_bounded_priors(table):
    bounds = {
        "c1": (0.5, 0.6),
        "noise": (1e-4, 2e-4),
        "amplitude1": (0.0, 1e-3),
        "lengthscale1": (30.0, 40.0),
    }
    priors = {name: f"uniform({low}, {high})" for name, (low, high) in bounds.items()}
    model = train(ScalingGP(table(), priors=priors), 25, lr=0.2)
    for twin in (model, pickle.loads(pickle.dumps(model))):
        for name, (low, high) in bounds.items():
            assert low < twin.values()[name].item() < high, name


@pytest.fixture
def assert_predicts(reference, assert_close):
    def check(model, data, x, law="power", rtol=1e-7, atol=1e-11):
        expected = reference(data, model.values(), law)
        mean, covariance = expected.predict(*x.T)
        covariance = covariance + np.diag(expected.learned_noise(*x.cpu().numpy().T))
        output = model(x)
        assert_close(output.mean, mean, rtol)
        assert_close(output.covariance_matrix, covariance, rtol, atol)
        assert_close(output.variance, covariance.diagonal().copy(), rtol, atol)
        return output

    return check


def test_every_model_predicts(options, table, device, assert_predicts):
    data = table(kind=3, correlated=True)
    model = shaken(ScalingGP(data, **options)).eval()
    assert_predicts(model, data, new_points(device), options.get("law", "power"))


def test_predictions_follow_a_changed_parameter(table, device, assert_predicts):
    data, x = table(), new_points(device)
    model = ScalingGP(data).eval()
    before = assert_predicts(model, data, x).mean
    model.transform.tc = 0.7
    assert model.transform.tc.item() == pytest.approx(0.7, 1e-14)
    assert not torch.allclose(assert_predicts(model, data, x).mean, before)
    model.covar_module.lengthscales = [0.4, 0.5]
    assert_predicts(model, data, x)
    assert_predicts(model, data, model.train_inputs[0])


def test_tiny_variances_are_not_raised(table, assert_predicts):
    data = table(precision=1e-6)
    model = ScalingGP(data, fix={"noise": 0}, start=TRUTH).eval()
    output = assert_predicts(model, data, model.train_inputs[0][::5], rtol=1e-2, atol=1e-15)
    assert 0 < output.variance.min() < output.variance.max() < 1e-10


def test_predictions_above_800_points_are_exact(table, device, assert_predicts):
    data = table(points=205)
    assert_predicts(ScalingGP(data, start=TRUTH).eval(), data, new_points(device))


def test_predictions_have_the_right_gradient(table, device):
    model = shaken(ScalingGP(table())).eval()

    def moments(x, *parameters):  # which are perturbed in place
        output = model(x)
        return output.mean, output.variance

    arguments = (new_points(device).requires_grad_(), *model.parameters())
    assert torch.autograd.gradcheck(moments, arguments, fast_mode=True)


def test_inputs_may_be_lists_or_batches(table, device, assert_close):
    model, x = ScalingGP(table()).eval(), new_points(device)
    assert_close(model(x.tolist()).mean, model(x).mean)
    assert_close(model(torch.stack([x, x.flip(0)])).mean[1], model(x).mean.flip(0))


def through_state_dict(model, rebuild):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    twin = rebuild()
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin


def test_copies_are_equal_and_independent(options, table, device):
    data, x = table(correlated=True), new_points(device)
    model = ScalingGP(data, **options)
    for use in (lambda: None, lambda: train(model, 2), lambda: model.eval()(x)):
        use()
        twins = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
        if not model.training:
            twins.append(through_state_dict(model, lambda: ScalingGP(data, **options)))
        value, mean = objective(model.train()), model.eval()(x).mean
        for twin in twins:
            assert objective(twin.train()) == value
            assert torch.equal(twin.eval()(x).mean, mean)
            assert objective(shaken(twin).train()) != value
        assert objective(model.train()) == value


@pytest.mark.parametrize("correlated", [False, True])
def test_a_model_of_data_with_a_graph_can_be_copied(correlated, table):
    data = table(correlated=correlated)
    factor = data.A.new_ones((), requires_grad=True)
    errors = {"covariance": factor * data.covariance} if correlated else {"dA": factor * data.dA}
    model = ScalingGP(ScalingData(data.L, data.T, factor * data.A, **errors))
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert objective(twin) == objective(model)
    assert torch.autograd.grad(objective(model), factor)[0] != 0


@pytest.mark.parametrize("correlated", [False, True])
def test_to_another_dtype_and_back(correlated, table, device, assert_close):
    data = table(precision=0.05, correlated=correlated)
    model = ScalingGP(data, priors={"c1": "uniform(0, 3)", "noise": "uniform(0, 1)"})
    value, mean = objective(model), model.eval()(new_points(device)).mean
    for dtype, rtol in [(torch.float32, 1e-3), (torch.float64, 1e-5)]:
        output = model.to(dtype).eval()(new_points(device))
        assert output.mean.dtype == dtype
        assert_close(output.mean, mean, rtol)
        model.set_data(data)
        assert model.train_targets.dtype == dtype
        assert_close(objective(model.train()), value, rtol)


def test_to_another_device_and_back(table, device, assert_close):
    model = ScalingGP(table(correlated=True).to("cpu"))
    value = objective(model)
    for place in (device, torch.device("cpu")):
        moved = objective(model.to(place))
        assert moved.device.type == place.type
        assert_close(moved, value)


def test_gradients_reach_the_measurements(table, reference, assert_close):
    data = table()
    A, dA = data.A.requires_grad_(), data.dA.requires_grad_()
    attached = ScalingData(data.L, data.T, A, dA)
    model, posterior = ScalingGP(attached), LogPosterior(attached)
    residual, covariance = reference(data, model.values()).moments()
    inverse = np.linalg.inv(covariance)
    alpha = inverse @ residual
    for value in (objective(model), posterior(posterior.to_raw(model.values()))):
        by_value, by_error = torch.autograd.grad(value, (A, dA), retain_graph=True)
        assert_close(by_value, -alpha, 1e-7)
        assert_close(by_error, (alpha**2 - inverse.diagonal()) * 1e-2, 1e-7)


def test_set_data_keeps_the_parameters_and_the_normalisation(table, reference, assert_close):
    first = table()
    model = ScalingGP(first)
    values = model.values()
    for data in (table(2, 0.02, 9), table(points=5, correlated=True), table(points=5, seed=3)):
        model.set_data(data)
        expected = reference(data, values, normalised_by=first)
        assert_close(log_density(model.train()), expected.log_density())
        x = new_points(data.device)
        assert_close(model.eval()(x).mean, expected.predict(*x.T)[0], 1e-7)


def test_set_data_lets_each_step_reach_what_made_the_data(table):
    data = table()
    model, tilt = ScalingGP(data, start=TRUTH), data.A.new_full((), 0.1, requires_grad=True)
    optimizer = torch.optim.Adam([tilt], lr=0.01)
    for _ in range(10):
        model.set_data(ScalingData(data.L, data.T, data.A + tilt * data.T.cos(), data.dA))
        optimizer.zero_grad()
        (-objective(model)).backward()
        optimizer.step()
    assert abs(tilt.item()) < 0.03


def test_no_global_state_changes(table, device):
    def state():
        settings = {
            (name, key): value
            for name, setting in inspect.getmembers(gpytorch.settings, inspect.isclass)
            for key, value in vars(setting).items()
            if key == "_state" or key.startswith("_global")
            if value is not None
        }
        fast = gpytorch.settings.fast_computations
        flags = [fast.log_prob.on(), fast.solves.on(), fast.covar_root_decomposition.on()]
        rng = torch.get_rng_state().tolist()
        return settings, flags, rng, torch.get_default_dtype(), torch.get_num_threads()

    before = state()
    model = train(ScalingGP(table()), 2).eval()
    assert model(new_points(device)).variance.min() > 0
    assert state() == before


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"start": {"c4": 1}}, "unknown parameter"),
        ({"start": {"c1": -1}}, "must be positive"),
        ({"kernel": "matern"}, "GPyTorch kernel"),
        ({"order": -1}, "whole number"),
        ({"law": "powre"}, "Did you mean 'power'"),
    ],
)
def test_bad_options_are_refused(keywords, message, table):
    with pytest.raises(InputError, match=message):
        ScalingGP(table(), **keywords)


@pytest.mark.parametrize("free", [["error_scale"], ["correlation", "error_scale"]])
@pytest.mark.parametrize("points", [7, 150])
def test_the_noise_model_is_the_gps_too(free, points, table, assert_same_model):
    data = table(precision=0.1, points=points)
    assert_same_model(shaken(ScalingGP(data, start=TRUTH, free=free)), data, {"free": free}, 1e-9)


@pytest.mark.parametrize("points", [5, 130], ids=["dense", "fourier"])
def test_a_joint_model_with_errors_shared_between_observables(points, table, reference):
    parts = [table(kind, 0.1, points, seed=kind) for kind in (1, 3)]
    count = len(parts[0])
    run = np.arange(2 * count) % count // 3  # three rows of each observable share a run
    covariance = 5e-3 * ((run[:, None] == run) + np.eye(2 * count))
    columns = (torch.cat([getattr(part, name) for part in parts]) for name in "LTA")
    joint = ScalingData(*columns, observable=np.repeat(["a", "b"], count), covariance=covariance)
    model = shaken(ScalingGP(joint, start={"tc": 0, "c1": 1.5}))
    residuals = []
    for label, part, own in zip("ab", parts, (slice(count), slice(count, None)), strict=True):
        values = {n.removesuffix(f"_{label}"): v for n, v in model.values().items()}
        values = {n: v for n, v in values.items() if "_" not in n}
        known = reference(ScalingData(part.L, part.T, part.A, 0.0), values)
        known.rx = model.transform.frame.t_half
        residual, process = known.moments()
        residuals.append(residual)
        covariance[own, own] += process
    expected = reference.log_normal(np.concatenate(residuals), covariance)
    assert log_density(model).item() == pytest.approx(expected, rel=1e-9)
    posterior = LogPosterior(model)
    both = posterior(posterior.to_raw(model.values())), objective(model)
    fast, stock = (torch.autograd.grad(value, list(model.parameters())) for value in both)
    torch.testing.assert_close(fast, stock, rtol=1e-6, atol=1e-7)
    with pytest.raises(InputError, match="one observable"):
        ScalingGP(parts[0]).set_data(joint)
