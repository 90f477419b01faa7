"""These tests fit several systems together, and check what they share and what they keep."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchscale as ts
from torchscale.analysis.sharing import measure_tension
from torchscale.cli.main import run
from torchscale.fitting.estimates import Estimate
from torchscale.output.write import write_report

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")

QUICK = {"fix": {"c2": 0}, "draws": 0, "scan": False}
PLAIN = {"order": 0, "field_order": 0, "draws": 0, "scan": False}
# The second has other units of T, and a scaling function of another shape and sign.
TWO = {"A": (2.0, 1.5), "B": (310.0, 1.5)}


def tabulate(systems=TWO, powers=None, seed=0):
    """Give the columns of systems with their own (tc, c1), for observables with their own c2."""
    rng, rows = np.random.default_rng(seed), []
    for number, (label, (tc, c1)) in enumerate(systems.items()):
        for observable, c2 in (powers or {"": 0.0}).items():
            for L in (8, 12, 16, 24):
                x = np.linspace(-1.5, 1.5, 7)
                A = (2 + (-1) ** number * np.tanh(x * (1 + number / 3))) * L**c2
                for T, value in zip(tc * (1 + x / L**c1), A, strict=True):
                    error = 2e-3 * value
                    rows.append((L, T, rng.normal(value, error), error, observable, label))
    return tuple(map(np.array, zip(*rows, strict=True)))


def make_data(systems=TWO, powers=None, seed=0):
    *numbers, observables, labels = tabulate(systems, powers, seed)
    return ts.ScalingData(*numbers, observable=observables if powers else None, system=labels)


def list_codes(result):
    return [warning.code for warning in result.warnings]


def assert_holds(result, truth):
    for name, value in truth.items():
        assert abs(result.parameters[name].value - value) < 3 * result.parameters[name].total, name


@pytest.fixture(scope="module")
def pooled():
    return ts.fit(make_data(), **QUICK)


def test_each_has_its_own_tc_and_together_they_sharpen_the_exponent(pooled):
    assert_holds(pooled, {"tc_A": 2.0, "tc_B": 310.0, "c1": 1.5})
    assert "tc" not in pooled.parameters and not pooled.warnings
    assert pooled.parameters["c1"].total < min(own["c1"].total for own in pooled.alone.values())


def test_what_a_system_gives_alone_is_its_own_fit(pooled):
    *numbers, _, labels = tabulate()
    own = ts.fit(ts.ScalingData(*(column[labels == "B"] for column in numbers)), **QUICK)
    for name in ("tc", "c1"):
        alone, expected = pooled.alone["B"][name], own.parameters[name]
        assert alone.value == pytest.approx(expected.value, abs=0.05 * expected.total)
        assert alone.total == pytest.approx(expected.total, rel=0.05)


def test_the_likelihood_is_the_sum_over_the_systems():
    *numbers, _, labels = tabulate()
    joint = ts.LogPosterior(make_data(), order=1)
    values = {"c1": 1.45, "c2": 0.01, "c3": 0.9}
    total = 0.0
    for label, (tc, _) in TWO.items():
        own = ts.LogPosterior(ts.ScalingData(*(c[labels == label] for c in numbers)), order=1)
        total += float(own.log_likelihood(own.to_raw(values | {"tc": tc})))
    raw = joint.to_raw(values | {"tc_A": 2.0, "tc_B": 310.0})
    assert float(joint.log_likelihood(raw)) == pytest.approx(total, rel=1e-8)


def test_without_corrections_the_shared_exponent_is_the_weighted_mean():
    result = ts.fit(make_data(), fix={"c2": 0}, **PLAIN)
    values, errors = np.array([[e["c1"].value, e["c1"].sd] for e in result.alone.values()]).T
    shared = result.parameters["c1"]
    assert shared.sd == pytest.approx((errors**-2).sum() ** -0.5, rel=0.05)
    assert shared.value == pytest.approx(
        np.average(values, weights=errors**-2), abs=0.1 * shared.sd
    )


def test_the_order_of_the_rows_does_not_matter(pooled):
    *numbers, _, labels = (c[np.random.default_rng(0).permutation(56)] for c in tabulate())
    shuffled = ts.fit(ts.ScalingData(*numbers, system=labels), **QUICK)
    for name in ("tc_A", "tc_B", "c1"):
        estimate = pooled.parameters[name]
        assert shuffled.parameters[name].value == pytest.approx(
            estimate.value, abs=0.02 * estimate.total
        )


def test_each_observable_shares_its_own_c2():
    result = ts.fit(make_data(powers={"U": 0.0, "M": -0.5}), fix={"c2_U": 0}, **PLAIN)
    assert_holds(result, {"tc_A": 2.0, "tc_B": 310.0, "c1": 1.5, "c2_M": -0.5})
    assert set(result.tension) == {"c1", "c2_M"}
    curve = result.predict(16, 310.0, observable="M", system="B")
    assert float(curve.mean) == pytest.approx(2 / 4, rel=0.005)
    with pytest.raises(ts.InputError, match="pass system=, one of A, B"):
        result.predict(16, 310.0, observable="M")


def test_two_classes_are_warned_of_and_separate_exponents_mend_that():
    data = make_data({"A": (2.0, 1.5), "B": (3.0, 1.1)})
    shared = ts.fit(data, **QUICK)
    (warning,) = (w for w in shared.warnings if w.code == "systems-disagree")
    assert "--separate c1" in warning.message and shared.tension["c1"] > 5
    separate = ts.fit(data, separate=["c1"], **QUICK)
    assert_holds(separate, {"c1_A": 1.5, "c1_B": 1.1, "tc_A": 2.0, "tc_B": 3.0})
    assert not separate.warnings
    assert float(separate.predict(16, 3.0, system="B").mean) == pytest.approx(2, abs=0.01)


def test_systems_given_as_sets_are_warned_of():
    *numbers, _, labels = tabulate({"A": (2.0, 1.5), "B": (3.1, 1.5)})
    result = ts.fit(ts.ScalingData(*numbers, observable=labels), **QUICK)
    assert list_codes(result)[0] == "sets-disagree"
    assert "system=" in result.warnings[0].message


def test_a_name_holds_for_one_system_or_for_all():
    fix = {"c2": 0, "tc_A": 2.0, "noise": 1e-3}
    result = ts.fit(make_data(), fix=fix, **PLAIN)
    held = {name for name, estimate in result.parameters.items() if estimate.fixed}
    assert held == {"c2", "tc_A", "noise_A", "noise_B"}


@pytest.mark.parametrize(
    ("systems", "options", "message"),
    [
        (TWO, {"fix": {"c1_A": 1.5}}, "c1_A needs --separate c1"),
        (TWO, {"separate": ["tc"]}, "unknown shared exponent 'tc'"),
        ({"A": (2.0, 1.5)}, {"separate": ["c1"]}, "separate needs several systems"),
    ],
)
def test_faulty_options_are_refused(systems, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(make_data(systems), **options)


def test_sampling_agrees_with_laplace():
    options = {"fix": {"c2": 0}, **PLAIN}
    laplace, sampled = (ts.fit(make_data(), **options | {"draws": n}) for n in (0, 400))
    for name in ("tc_A", "tc_B", "c1"):
        expected, found = laplace.parameters[name], sampled.parameters[name]
        assert found.value == pytest.approx(expected.value, abs=0.4 * expected.sd)
        assert found.sd == pytest.approx(expected.sd, rel=0.3)


def test_a_saved_result_opens_whole(pooled, tmp_path):
    pooled.save(tmp_path)
    loaded = ts.Result.load(tmp_path)
    assert loaded.to_dict() == pooled.to_dict() and loaded.plan == pooled.plan
    assert loaded.data.systems == ("A", "B") and loaded.alone == pooled.alone
    curves = [result.scaling_function(system="B").mean for result in (loaded, pooled)]
    torch.testing.assert_close(*curves)


def test_the_layer_follows_a_refit_and_its_gradient_a_difference(pooled):
    other = make_data(seed=1)
    saved = io.BytesIO()
    torch.save(ts.FitLayer(pooled).state_dict(), saved)
    layer = ts.FitLayer.from_state_dict(torch.load(io.BytesIO(saved.getvalue())))
    A = other.A.clone().requires_grad_()
    out = layer(A, other.dA)
    refit = ts.fit(other, plan=pooled.plan, draws=0).parameters["tc_B"]
    assert out.value["tc_B"].item() == pytest.approx(refit.value, abs=0.02 * refit.total)
    out.value["c1"].backward()
    step = 0.02 * other.dA * A.grad.sign()
    ahead, behind = layer(torch.stack([other.A + step, other.A - step]), other.dA).value["c1"]
    assert float(A.grad @ step) == pytest.approx(float(ahead - behind) / 2, rel=0.03)


def test_a_study_has_a_row_for_each_tc():
    entry = {"data": make_data(), "truth": {"tc_B": 310.0}}
    rows = ts.study(entry, options={"fix": {"c2": 0}, **PLAIN}, workers=1)
    pulls = {row["parameter"]: row["pull"] for row in rows}
    assert pulls["tc_A"] is None and abs(pulls["tc_B"]) < 3


def test_runs_for_one_tc_are_suggested_in_its_system(pooled):
    assert all(abs(run.T - 310) < 30 for run in pooled.suggest("tc_B", count=3))


def test_the_figures_show_the_estimates():
    systems = {"0.5": (2.0, 1.5), "0.1": (3.0, 1.5), "1": (1.0, 1.5)}
    result = ts.fit(make_data(systems), fix={"c2": 0}, **PLAIN)
    drawn = [line.get_xydata() for line in ts.plot_phase_boundary(result).lines]
    assert any(np.allclose(xy, [[0.1, 3], [0.5, 2], [1, 1]], atol=1e-3) for xy in drawn)
    (panel,) = ts.plot_systems(result).axes
    centres = [container[0].get_xdata()[0] for container in panel.containers]
    assert centres == [own["c1"].value for own in result.alone.values()]
    assert ts.plot_collapse(result, system=0.5).get_title("left").startswith("system = 0.5")


def test_labels_that_are_not_numbers_have_no_phase_boundary(pooled):
    with pytest.raises(ts.InputError, match="numbers"):
        ts.plot_phase_boundary(pooled)


@pytest.mark.slow
def test_the_report_keeps_labels_as_text(tmp_path):
    labels = {"<script>$x_{": (2.0, 1.5), "=../b": (3.0, 1.5)}
    write_report(ts.fit(make_data(labels), fix={"c2": 0}, **PLAIN), tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "<script>$x" not in page and "&lt;script&gt;$x" in page
    assert len(list((tmp_path / "out").glob("collapse-*.png"))) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert ",=../b" not in (tmp_path / "out" / "collapse.csv").read_text("utf-8")


def test_the_command_offers_the_role_and_takes_it(tmp_path, capsys):
    L, T, A, dA, _, labels = tabulate()
    path = tmp_path / "two.csv"
    rows = (",".join(map(str, row)) for row in zip(labels, L, T, A, dA, strict=True))
    path.write_text("\n".join(["model,L,T,U,U_err", *rows]))
    words = ["fit", str(path), "--fix", "c2=0", "--plain", "--draws", "0", "--json"]
    assert run(words) == 2
    assert "--columns system=model" in capsys.readouterr().err
    assert run([*words, "--columns", "system=model", "--separate", "nu"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert {"tc_A", "tc_B", "c1_A", "c1_B"} <= set(printed["parameters"])
    assert set(printed["alone"]) == {"A", "B"}


def test_each_file_can_be_a_system(tmp_path):
    *numbers, _, labels = tabulate()
    for label, name in (("A", "square"), ("B", "kagome")):
        np.savetxt(tmp_path / f"{name}.dat", np.column_stack(numbers)[labels == label])
    data = ts.read(tmp_path, columns={"system": "file"})
    assert data.systems == ("kagome", "square")
    assert data.T[data.mark_system("kagome")].min() > 200


@pytest.mark.parametrize("count", [2, 3, 7])
def test_the_tension_is_as_unlikely_as_the_chi_square(count):
    rng = np.random.default_rng(count)
    values, errors = rng.normal(size=count), rng.uniform(0.2, 1, count)
    blank = Estimate(0.0, 1.0, 0.0, 0.0, None)
    estimates = [replace(blank, value=v, sd=e) for v, e in zip(values, errors, strict=True)]
    chi2 = (((values - np.average(values, weights=errors**-2)) / errors) ** 2).sum()
    expected = stats.norm.isf(stats.chi2.sf(chi2, count - 1) / 2)
    assert measure_tension(estimates) == pytest.approx(expected)


def test_systems_may_have_their_own_names_and_keep_their_labels_when_chosen(tmp_path):
    *numbers, _, labels = tabulate(TWO | {"C": (1.0, 1.5)})
    files = {"sq_site": "L p R dR", "sq_bond": "L K U dU", "tri_bond": "L K U dU"}
    for label, (name, header) in zip("ABC", files.items(), strict=True):
        rows = np.column_stack(numbers)[labels == label]
        np.savetxt(tmp_path / f"{name}.dat", rows, header=header)
    data = ts.read(tmp_path, columns="system=file", where="system=sq_site,sq_bond")
    assert data.systems == ("sq_bond", "sq_site") and data.provenance.names == ("L", "T", "A")
    assert any("are taken as one observable" in note for note in data.provenance.notes)
    with pytest.raises(ts.InputError, match="name T differently.*system=file"):
        ts.read(tmp_path)
