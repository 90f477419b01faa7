"""These tests check what a true assumption gains, and that a false one is warned of."""

from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.output.latex import write_parameters_latex
from torchscale.output.methods import write_methods_paragraph
from torchscale.results.assumption_summary import advise_on_assumption

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
BETA_C, BINDER = 0.221654626, 1.6036


def codes(result):
    return [warning.code for warning in result.warnings]


def pull(estimate, truth):
    return abs(estimate.value - truth) / estimate.total


def curves(correction, points=8, sizes=(8.0, 16, 32, 64)):
    """A table with tc = 2, c1 = 1, F(0) = 1.5 and a correction in L^-2."""
    L = np.repeat(sizes, points)
    x = np.tile(np.linspace(-1, 1, points), len(sizes))
    A = 1.5 + np.tanh(x) + correction / L**2
    return ts.ScalingData(L, 2 + x / L, np.random.default_rng(0).normal(A, 2e-3), 2e-3)


def fit(data, **options):
    return ts.fit(data, **{"draws": 0, **options, "fix": {"c2": 0, **options.get("fix", {})}})


@pytest.fixture(scope="module")
def clean():
    return fit(curves(0))


@pytest.fixture(scope="module")
def ising():
    return ts.read(ts.example_path())


@pytest.mark.parametrize("corrections", ["fast", "none"])
def test_a_true_assumption_gives_what_the_default_foretold(clean, corrections):
    result, foretold = fit(curves(0), corrections=corrections), clean.assumptions[corrections]
    assert foretold.accepted and not foretold.made and result.assumptions[corrections].made
    assert codes(result) == []
    for name, truth in (("tc", 2), ("c1", 1)):
        found, expected = result.parameters[name], foretold.estimates[name]
        assert pull(found, expected.value) < 0.05 and pull(found, truth) < 2.5
        assert found.total == pytest.approx(expected.total, rel=0.05)
    assert result.parameters["c1"].total < clean.parameters["c1"].total
    assert "We assumed that" in write_methods_paragraph(result)


def test_the_default_says_what_an_assumption_would_buy(clean, tmp_path):
    assert list(clean.assumptions) == ["any", "fast", "none"] and clean.assumptions["any"].made
    assert "--corrections" in advise_on_assumption(clean) and advise_on_assumption(clean) in str(
        clean
    )
    rejected = {name: replace(a, accepted=name == "any") for name, a in clean.assumptions.items()}
    assert advise_on_assumption(replace(clean, assumptions=rejected)) is None
    omegas = [point.omega.value for point in clean.against_omega]
    assert omegas == sorted(omegas) and len(omegas) == 5
    assert len(ts.plot_assumptions(clean).axes) == 2
    clean.save(tmp_path)
    assert ts.Result.load(tmp_path).to_dict() == clean.to_dict()


def test_the_critical_value_is_an_answer(clean):
    found, curve = clean.derived["critical_value"], clean.scaling_function([0.0])
    assert pull(found, 1.5) < 2.5 and pull(found, float(curve.mean)) < 0.5
    assert found.total == pytest.approx(float(clean.samples["critical_value"].std()), rel=0.1)
    assert "critical_value" in str(clean) and "A* = " in write_methods_paragraph(clean)
    assert "${A}^*$ & " in write_parameters_latex(clean)


def test_an_imposed_critical_value_narrows_tc_and_replays(clean, tmp_path):
    result = fit(curves(0), priors={"critical_value": "normal(1.5, 1e-4)", "nu": "normal(1, 0.1)"})
    tc = result.parameters["tc"]
    assert tc.total < 0.7 * clean.parameters["tc"].total and pull(tc, 2) < 2.5
    assert result.assumptions["given"].made and codes(result) == []
    result.save(tmp_path)
    loaded = ts.Result.load(tmp_path)
    assert ts.fit(loaded.data, plan=loaded.plan, draws=0).to_dict() == result.to_dict()
    assert float(ts.FitLayer(loaded)(loaded.data.A).total["tc"]) == pytest.approx(tc.total, 1e-3)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"corrections": "none"}, "beyond corrections"),
        ({"fix": {"critical_value": 1.7}}, "critical_value = 1.7"),
        ({"priors": {"nu": "normal(0.5, 0.01)"}}, "the prior of nu, normal(0.5, 0.01)"),
        ({"universality": "ising-3d"}, "the class ising-3d"),
    ],
)
def test_a_false_assumption_is_warned_of(options, named):
    warnings = {w.code: w.message for w in fit(curves(5), **options).warnings}
    assert named in warnings["assumption-rejected"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"corrections": "slow"}, "unknown kind of corrections"),
        ({"corrections": "fast", "order": 1}, "both say what the corrections are"),
        ({"corrections": "none", "fix": {"omega": 1}}, "both say what the corrections are"),
        ({"corrections": "fast", "paper": True}, "both say what the corrections are"),
        ({"corrections": "fast", "law": "log"}, "does not learn both"),
    ],
)
def test_assumptions_that_clash_are_refused(options, cause):
    with pytest.raises(ts.InputError, match=cause):
        fit(curves(0), **options)


@pytest.mark.slow
def test_a_false_omega_is_loud_on_the_ising_model(ising):
    assert codes(fit(ising, fix={"omega": 2})) == ["assumption-rejected"]


@pytest.mark.slow
def test_what_is_known_of_the_3d_ising_model_sharpens_tc(ising):
    default, held = fit(ising, draws=1000), fit(ising, universality="ising-3d", draws=1000)
    imposed = fit(ising, universality="ising-3d", fix={"critical_value": BINDER}, draws=1000)
    found = [result.parameters["tc"] for result in (default, held, imposed)]
    assert all(pull(tc, BETA_C) < 2.5 for tc in found)
    assert found[0].total > found[1].total > 2 * found[2].total
    assert all(pull(r.derived["critical_value"], BINDER) < 2 for r in (default, held))
    assert "effective omega" in str(default) and "effective omega" not in str(held)
    assert "1.60360(10)" in str(held) and codes(held) == codes(imposed) == []


@pytest.mark.slow
def test_the_2d_ising_critical_value_holds_and_sharpens_tc(outside_data):
    data, exact = ts.read(outside_data / "ising2d/ising-square-B.dat"), (3 - 1.1679229) / 2
    default, imposed = fit(data, draws=1000), fit(data, fix={"critical_value": exact}, draws=1000)
    assert pull(default.derived["critical_value"], exact) < 2
    assert imposed.parameters["tc"].total < 0.6 * default.parameters["tc"].total
    assert pull(imposed.parameters["tc"], np.log(1 + np.sqrt(2)) / 2) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"order": 1, "field_order": 0, "draws": 200},
        {"order": 0},
        {"order": 2},
        {"paper": True},
        {"plain": True},
        {"corrections": "fast", "draws": 200},
        {"corrections": "none", "field_order": 1},
        {"kernel": gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()), "scan": False},
    ],
)
def test_every_kind_of_fit_derives_and_takes_a_critical_value(options):
    free = fit(curves(0), **options)
    held = fit(curves(0), **options, fix={"critical_value": 1.5})
    assert pull(free.derived["critical_value"], 1.5) < 3 and pull(held.parameters["tc"], 2) < 3
    assert held.derived["critical_value"].fixed and "assumption-rejected" not in codes(held)
    assert float(held.scaling_function([0.0]).mean) == pytest.approx(1.5, abs=1e-3)
    assert held.suggest(count=1) and torch.isfinite(held.predict(128, 2.0).mean)


@pytest.mark.slow
def test_a_users_kernel_keeps_what_is_held_without_corrections():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    result = fit(curves(0), kernel=kernel, field_order=0, corrections="none", scan=False)
    assert result.parameters["c2"].fixed and result.model.order == 0


@pytest.mark.slow
def test_a_large_table_has_its_assumptions_from_bins():
    result = fit(curves(5, points=500), corrections="fast")
    assert [each.accepted for each in result.assumptions.values()] == [True, True, False]
    assert pull(result.assumptions["fast"].estimates["c1"], result.parameters["c1"].value) < 1
