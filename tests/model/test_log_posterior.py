"""These tests check ``LogPosterior``: its value, its gradient, its priors and its raw numbers."""

import json
import math

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS
from torch.distributions import Beta, Gamma, Normal

from torchscale import InputError, LogPosterior, ScalingData, read
from torchscale.inference.density import value_and_gradient

SETTLED = {"c2": 0, "noise": 1e-3, "amplitude0": 1, "lengthscale0": 0.8}


def log_prior(posterior, raw):
    return posterior(raw) - posterior.log_likelihood(raw)


def log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


@pytest.mark.parametrize("case", range(6))
def test_paper_mode_agrees_with_the_authors_program(case, outside_data, device):
    known = json.loads((outside_data / "reference-likelihoods.json").read_text())[case]
    data = read(outside_data / known["file"]).to(device)
    posterior = LogPosterior(data, order=known["order"], fix=known["parameters"], paper=True)
    assert posterior.names == []
    assert posterior(posterior.to_raw({})).item() == pytest.approx(
        known["log_likelihood"], abs=1e-6
    )


@pytest.mark.parametrize("order", range(3))
def test_paper_mode_is_the_density_of_y_with_flat_priors(
    order, table, reference, scatter, assert_close
):
    data = table(kind=3)
    posterior = LogPosterior(data, order=order, paper=True)
    for raw in scatter(posterior, 3):
        expected = reference(data, posterior.to_values(raw)).paper_log_likelihood()
        assert_close(posterior(raw), expected)


@pytest.fixture
def assert_follows_numpy(reference, scatter, assert_close):
    def check(data, options):
        posterior = LogPosterior(data, **options)

        def expected(raw):
            values = posterior.to_values(raw)
            return reference(data, values, options.get("law", "power")).log_density()

        raw = scatter(posterior).requires_grad_()
        value = posterior.log_likelihood(raw)
        assert_close(value, expected(raw))
        directions = torch.eye(len(raw)).to(raw)
        if len(data) > 100:  # where each evaluation is dear, a few mixtures stand for all
            directions = raw.new_tensor(np.random.default_rng(0).normal(0, 0.3, (2, len(raw))))
        slopes = [(expected(raw + s) - expected(raw - s)) / 2e-5 for s in 1e-5 * directions]
        (gradient,) = torch.autograd.grad(value, raw)
        assert_close(directions @ gradient, slopes, 1e-5, 1e-6 * np.abs(slopes).max())

    return check


@pytest.mark.parametrize("points", [7, 50])
def test_value_and_gradient_of_every_model(points, options, table, assert_follows_numpy):
    assert_follows_numpy(table(kind=3, precision=0.1, points=points), options)


@pytest.mark.parametrize(
    ("correlated", "free"),
    [(True, []), (True, ["error_scale"]), (False, ["error_scale"]), (False, ["correlation"])],
)
def test_value_and_gradient_of_the_error_models(correlated, free, table, assert_follows_numpy):
    assert_follows_numpy(table(precision=0.1, correlated=correlated), {"free": free})


def test_without_errors_the_noise_is_learned(table, assert_follows_numpy):
    data = table()
    assert_follows_numpy(ScalingData(data.L, data.T, data.A), {})


@pytest.mark.parametrize("points", [7, 70], ids=["one pass", "several passes"])
def test_a_batch_equals_its_members(points, options, table, scatter, assert_close):
    posterior = LogPosterior(table(precision=0.1, points=points), **options)
    raw = scatter(posterior, 2, 2).requires_grad_()
    together = posterior(raw)
    apart = torch.stack([posterior(row) for row in raw.flatten(0, 1)]).reshape(2, 2)
    assert_close(together, apart)
    weights = raw.new_tensor([[1, -2], [3, 0.5]])
    gradients = [torch.autograd.grad(value, raw, weights)[0] for value in (together, apart)]
    assert_close(*gradients, 1e-6, 1e-8 * gradients[1].abs().max().item())


@pytest.mark.parametrize("paper", [False, True])
def test_raw_numbers_and_values_round_trip(paper, options, table, scatter, assert_close):
    posterior = LogPosterior(table(), paper=paper, **options)
    raw = scatter(posterior, 2, 3)
    values = posterior.to_values(raw)
    assert_close(posterior.to_raw(values), raw, atol=1e-12)
    for name, value in options.get("fix", {}).items():
        assert name not in posterior.names
        assert (values[name] == value).all()


def test_the_shear_keeps_the_apparent_exponent_and_the_volume(table, scatter, assert_close):
    sheared, plain = LogPosterior(table(), free=["a"]), LogPosterior(table())
    raw = scatter(sheared)
    values = sheared.to_values(raw)
    c2, a, c3 = (values[name].item() for name in ("c2", "a", "c3"))
    apparent = c2 + math.log((1 + a * 3**-c3) / (1 + a)) / math.log(3)  # from L = 8 to 24
    assert_close(raw[sheared.names.index("c2")], apparent)

    def log_volume(posterior, raw):
        jacobian = torch.autograd.functional.jacobian(lambda r: posterior.space(r)[0], raw)
        return jacobian.slogdet()[1]

    others = [sheared.names.index(name) for name in plain.names]
    unit = sheared.parameter("a").unit
    assert_close(log_volume(sheared, raw), log_volume(plain, raw[others]) + math.log(unit))


def test_a_subset_of_the_rows_keeps_the_meaning_of_raw_numbers(
    table, reference, scatter, assert_close
):
    data = table()
    posterior, rows = LogPosterior(data), (data.L < 24) & (data.T < 9)
    raw = scatter(posterior)
    expected = reference(data.subset(rows), posterior.to_values(raw), normalised_by=data)
    assert_close(posterior.variant(rows).log_likelihood(raw), expected.log_density())


@pytest.mark.parametrize("fix", [{}, {"lengthscale0": 0.3}])
def test_the_default_priors(fix, table, reference, scatter, assert_close):
    data = table()
    posterior = LogPosterior(data, order=2, fix=fix)
    raw = scatter(posterior)
    known = reference(data, posterior.to_values(raw))
    logs = {name: math.log(abs(value)) for name, value in known.p.items()}
    terms = {
        "tc": (known.p["tc"] / known.rx, 0, 3),  # T is centred on zero
        "c1": (logs["c1"], 0, 1),
        "c2": (known.p["c2"], 0, 5),
        "c3": (logs["c3"], 0, 0.7),
        "noise": (logs["noise"], math.log(1e-2 / known.ry) - 1, 2),
        "amplitude0": (logs["amplitude0"], 0, 1.5),
        "lengthscale0": (logs["lengthscale0"], 0, 1.5),
    }
    for n in "12":
        terms["amplitude" + n] = (logs["amplitude" + n], -2, 2)
        terms["lengthscale" + n] = (logs["lengthscale" + n], logs["lengthscale0"], 0.2)
    expected = sum(log_normal(*term) for name, term in terms.items() if name not in fix)
    assert_close(log_prior(posterior, raw), expected)


@pytest.mark.parametrize(
    ("name", "prior", "mean"),
    [
        ("tc", None, 0.0),
        ("c3", None, math.exp(0.7**2 / 2)),
        ("lengthscale1", None, 0.8 * math.exp(0.2**2 / 2)),
        ("tc", "normal(0.5, 2)", 0.5),
        ("tc", "uniform(-1, 2)", 0.5),
        ("c1", "normal(1.5, 0.1)", 1.5),
        ("c1", "LogNormal(0, 0.5)", math.exp(0.125)),
        ("c3", Gamma(4.0, 2.0), 2.0),
        ("c3", Beta(2.0, 3.0), 0.4),
    ],
)
def test_priors_are_normalised_densities_of_the_raw_number(name, prior, mean, table, device):
    fix = {**SETTLED, "tc": 0, "c1": 1.5, "c3": 1, "amplitude1": 0.1, "lengthscale1": 1}
    del fix[name]
    posterior = LogPosterior(table(), fix=fix, priors={name: prior} if prior else None)
    raw = torch.linspace(-25, 25, 2501, dtype=torch.float64, device=device)[:, None]
    weights = posterior.space(raw)[1].exp() * 0.02
    assert weights.sum().item() == pytest.approx(1, abs=1e-6)
    assert (weights @ posterior.to_values(raw)[name]).item() == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        "lognormal(-1, 1)",
        "normal(1, 2)",
        "uniform(0.1, 5)",
    ],
)
def test_lengthscales_stay_tied_under_a_replaced_prior(prior, table):
    posterior = LogPosterior(table(), priors={"lengthscale0": prior})
    raw = posterior.to_raw({"lengthscale0": 0.5, "lengthscale1": 0.5}).requires_grad_()
    (slope,) = torch.autograd.grad(posterior.space(raw)[1], raw)
    assert slope[posterior.names.index("lengthscale1")].item() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("prior", ["lognormal(0, 1)", "uniform(0, 3)", Gamma(2.0, 1.0)])
@pytest.mark.parametrize("far", [-1e4, 1e4, math.nan])
def test_a_step_far_outside_a_prior_is_rejected(prior, far, table):
    posterior = LogPosterior(table(), priors={"c1": prior})
    raw = posterior.to_raw({})
    raw[posterior.names.index("c1")] = far
    assert value_and_gradient(posterior, raw[None])[0] == -math.inf


def test_a_positive_parameter_stays_positive_under_any_prior(table, device):
    posterior = LogPosterior(table(), order=0, priors={"lengthscale0": "uniform(-1, 2)"})
    raw = torch.linspace(-9, 9, 7, dtype=torch.float64, device=device)[:, None]
    assert posterior.to_values(raw.expand(-1, len(posterior.names)))["lengthscale0"].min() > 0
    with pytest.raises(InputError, match="c1 is positive"):
        LogPosterior(table(), priors={"c1": "uniform(-2, -1)"})


def test_a_value_outside_its_prior_starts_inside(table):
    posterior = LogPosterior(table(), priors={"tc": "uniform(1, 2)"})
    raw = posterior.to_raw({"tc": torch.tensor([0.0, 1.5, 2.0])})
    assert posterior.to_values(raw)["tc"].tolist() == pytest.approx([1.01, 1.5, 1.99])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"priors": {"tc": "normal(0, -1)"}}, "SD > 0"),
        ({"priors": {"tc": "uniform(2, 1)"}}, "LOW < HIGH"),
        ({"priors": {"tc": "normal(nan, 1)"}}, "none of"),
        ({"priors": {"tc": "cauchy(0, 1)"}}, "none of"),
        ({"priors": {"tc": Normal(torch.zeros(2), 1.0)}}, "one number"),
        ({"priors": {"tc": torch.distributions.Poisson(1.0)}}, "continuous"),
        ({"priors": {"Tc": "normal(0, 1)"}}, "Did you mean 'tc'"),
        ({"fix": {"c3": 1}, "order": 0}, "unknown parameter"),
        ({"fix": {"c1": 0}}, "must be positive"),
        ({"fix": {"lengthscale0": 0}}, "must be positive"),
        ({"law": int}, "subclass of ScalingLaw"),
    ],
)
def test_bad_options_are_refused(keywords, message, table):
    with pytest.raises(InputError, match=message):
        LogPosterior(table(), **keywords)


@pytest.mark.parametrize("points", [17, 70], ids=["dense", "fourier"])
def test_a_failed_factorisation_spoils_only_its_own_start(points, table, assert_close):
    posterior = LogPosterior(table(precision=0, points=points))
    raw = posterior.to_raw({"noise": torch.tensor([0.1, 1e-30]), "lengthscale0": 5.0})
    assert posterior(raw)[1] == -math.inf
    values, gradients = value_and_gradient(posterior, raw)
    value, gradient = value_and_gradient(posterior, raw[:1])
    assert_close(values, [value.item(), -math.inf])
    assert_close(gradients, torch.cat([gradient, 0 * gradient]), 1e-7, 1e-7)


def test_a_joint_fit_is_the_sum_of_its_parts(table, scatter, assert_close):
    parts = {"binder": table(kind=1), "mass": table(kind=2, precision=0.03, seed=1)}
    columns = [torch.cat([getattr(p, c) for p in parts.values()]) for c in ("L", "T", "A", "dA")]
    labels = np.repeat(list(parts), len(parts["mass"]))
    joint = LogPosterior(ScalingData(*columns, observable=labels), fix={"c2_binder": 0}, free=["a"])
    assert {"tc", "c1", "c3", "c2_mass", "noise_binder", "a_mass"} <= set(joint.names)
    raw = scatter(joint)
    values = joint.to_values(raw)
    assert_close(joint.to_raw(values), raw, atol=1e-12)
    total = 0
    for label, data in parts.items():
        alone = LogPosterior(data, free=["a"])
        own = {name.removesuffix(f"_{label}"): value for name, value in values.items()}
        total = total + alone.log_likelihood(alone.to_raw(own))
    assert_close(joint.log_likelihood(raw), total)


@pytest.mark.parametrize("route", ["potential_fn", "factor"])
def test_pyro_samples_it(route, table):
    posterior = LogPosterior(table(precision=0.1), order=0, fix={**SETTLED, "c1": 1.5})
    start = posterior.to_raw({})
    grid = torch.linspace(-1, 1, 201).to(start)
    weights = posterior(grid[:, None]).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean).square()).sqrt()

    def model():
        flat = pyro.distributions.Normal(start, 1.0).to_event(1).mask(False)
        pyro.factor("scaling", posterior(pyro.sample("raw", flat)))

    target = {"model": model}
    if route == "potential_fn":
        target = {"potential_fn": lambda position: -posterior(position["raw"])}
    kernel = NUTS(**target, step_size=sd.item(), adapt_step_size=False, adapt_mass_matrix=False)
    mcmc = MCMC(kernel, 100, 0, initial_params={"raw": start}, disable_progbar=True)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mcmc.run()
    draws = mcmc.get_samples()["raw"]
    assert abs(draws.mean() - mean) < 0.5 * sd
    assert 0.7 < draws.std() / sd < 1.3
