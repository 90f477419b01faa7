"""These tests fit a second variable h, on the Ising model of the complete graph in a field."""

import csv
import io
import json
import zipfile
from dataclasses import astuple

import numpy as np
import pytest
import torch
from scipy import special

import torchscale as ts
from torchscale.analysis import policy
from torchscale.analysis.planning.stand_in import make_stand_in
from torchscale.data.scaling_data import Provenance
from torchscale.output.evaluated import choose_slice, slice_rows

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
TRUTH = {"tc": 1.0, "c1": 0.5, "c2": -0.25, "ch": 0.75}
SIZES, TEMPERATURES, FIELDS = (64, 128, 256, 512), np.linspace(0.94, 1.08, 5), (0.003, 0.008, 0.02)
QUICK = {"plain": True, "draws": 0}


def magnetisation(L, T, h, power=1):
    up = np.arange(L + 1)
    ways, total = -special.gammaln(up + 1) - special.gammaln(L - up + 1), 2 * up - L
    return special.softmax(ways + (total**2 / (2 * L) + h * total) / T) @ (total / L) ** power


def tabulate(temperatures=TEMPERATURES, fields=lambda L: FIELDS, seed=0, power=1):
    """Give the keywords of a table, with a noise of 0.1% of the typical value."""
    rows = [(L, T, h) for L in SIZES for T in temperatures for h in fields(L)]
    A = np.array([magnetisation(*row, power) for row in rows])
    dA = 1e-3 * np.maximum(abs(A), 0.02)
    noisy = np.random.default_rng(seed).normal(A, dA)
    return dict(zip(("L", "T", "h"), np.transpose(rows), strict=True)) | {"A": noisy, "dA": dA}


def assert_holds(result, truth):
    estimates = result.parameters | result.derived
    pulls = {name: (estimates[name].value - x) / estimates[name].total for name, x in truth.items()}
    assert max(map(abs, pulls.values())) < 3, pulls


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def surface():
    return ts.fit(ts.ScalingData(**tabulate()), draws=0, dim=1)


@pytest.fixture(scope="module")
def at_tc():
    return ts.ScalingData(**tabulate([1.0], lambda L: np.geomspace(0.002, 0.05, 6)))


def test_the_default_fit_finds_all_four_exponents_and_delta(surface):
    assert_holds(surface, TRUTH | {"delta": 3.0})
    assert surface.parameters["ch"].total < 0.06 and surface.warnings == ()
    assert surface.parameters["hc"].fixed and surface.parameters["hc"].value == 0
    assert surface.classes[0].name == "mean-field-1d" and "eta" not in surface.derived
    assert surface.crossings is None and "one variable" in surface.agreement.message


def test_predictions_reach_a_larger_size_between_the_fields(surface):
    found = surface.predict(1024, [0.98, 1.02], 0.006)
    exact = torch.tensor([magnetisation(1024, T, 0.006) for T in (0.98, 1.02)])
    assert ((found.mean - exact).abs() < 3 * found.sd).all() and (found.sd < 0.02 * exact).all()
    with pytest.raises(ts.InputError, match="give h too"):
        surface.predict(1024, 1.0)


def test_the_corrected_points_lie_on_the_surface_and_on_its_slices(surface):
    rows = surface.collapse()
    F = surface.scaling_function(rows.x, rows.xh, at_map=True)
    assert ((rows.corrected - F.mean).abs() < 4 * rows.dy).all()
    assert surface.scaling_function([0.0, 1.0], at_map=True).mean.shape == (2, 21)
    x, xh = choose_slice(surface, "")
    for along in "Th":
        moved = slice_rows(surface, "", along)
        place = (moved.x, xh) if along == "T" else (x, moved.x)
        misses = moved.corrected - surface.scaling_function(*place, at_map=True).mean.numpy()
        np.testing.assert_allclose(
            misses / moved.dy, (rows.corrected - F.mean) / rows.dy, atol=1e-6
        )


def test_the_figures_show_every_point(surface):
    drawn = ts.plot_surface(surface).lines
    assert sum(len(line.get_data_3d()[0]) for line in drawn) == 60
    assert "c_h" in ts.plot_collapse(surface, along="h").get_xlabel()
    with pytest.raises(ts.InputError, match="unknown variable"):
        ts.plot_collapse(surface, along="L")


def test_a_saved_result_keeps_h_in_a_format_that_earlier_releases_refuse(surface, tmp_path):
    surface.save(tmp_path)
    loaded = ts.Result.load(tmp_path)
    assert loaded.plan == surface.plan and torch.equal(loaded.data.h, surface.data.h)
    assert torch.equal(loaded.collapse().corrected, surface.collapse().corrected)
    with zipfile.ZipFile(tmp_path / "result.torchscale") as archive:
        assert json.loads(archive.read("result.json"))["format"] == 4


def test_a_restored_layer_gives_the_replayed_fit_of_a_resample():
    result, other = ts.fit(ts.ScalingData(**tabulate()), **QUICK), tabulate(seed=1)
    replayed = ts.fit(ts.ScalingData(**other), plan=result.plan, draws=0).parameters["ch"]
    layer = ts.FitLayer.from_state_dict(ts.FitLayer(result).state_dict())
    A, step = torch.tensor(other["A"], requires_grad=True), torch.tensor(other["dA"]) / 10
    values = layer(torch.stack([A, A + step, A - step])).value["ch"]
    assert values[0].item() == pytest.approx(replayed.value, abs=0.01 * replayed.total)
    (slopes,) = torch.autograd.grad(values[0], A)
    assert (slopes @ step).item() == pytest.approx((values[1] - values[2]).item() / 2, rel=0.02)
    with pytest.raises(ts.InputError, match="other points"):
        ts.fit(ts.ScalingData(**other | {"h": 2 * other["h"]}), plan=result.plan)


def test_a_table_at_tc_gives_ch_and_c2(at_tc):
    result = ts.fit(at_tc, draws=0)
    assert_holds(result, {"ch": 0.75, "c2": -0.25})
    assert not {"tc", "c1"} & set(result.parameters) and result.warnings == ()
    assert result.predict(1024, h=0.01).mean.item() == pytest.approx(
        magnetisation(1024, 1, 0.01), 0.01
    )
    assert len(astuple(result.collapse())) == 4
    with pytest.raises(ts.InputError, match="no other T"):
        result.predict(64, 1.1, 0.01)


def test_eta_and_delta_follow_from_a_field_and_not_from_a_temperature(at_tc):
    columns = at_tc.L**0.25, at_tc.T, at_tc.A, at_tc.dA  # the side of a lattice in four dimensions
    result = ts.fit(ts.ScalingData(*columns, h=at_tc.h), dim=4, draws=0)
    assert_holds(result, {"ch": 3.0, "eta": 0.0, "delta": 3.0})
    named = ts.ScalingData(*columns, h=at_tc.h, provenance=Provenance(h_name="1/beta"))
    result = ts.fit(named, dim=4, **QUICK)
    assert "delta" not in result.derived and any("temperature" in note for note in result.notes)
    held = ts.fit(named, fix={"z": 3}, **QUICK).parameters
    assert held["ch"].fixed and held["ch"].value == 3 and not held["c2"].fixed


def test_the_law_with_logarithms_finds_none_at_tc(at_tc):
    result = ts.fit(at_tc, law="log", fix={"ch": 0.75, "c2": -0.25}, draws=0, scan=False)
    assert_holds(result, {"ch_hat": 0.0, "c2_hat": 0.0})


def test_one_h_for_each_size_leaves_ch_open_and_the_rest_as_without_h():
    columns = tabulate(fields=lambda L: [L**-0.75])
    result = ts.fit(ts.ScalingData(**columns), **QUICK)
    without = ts.fit(ts.ScalingData(**columns | {"h": None}), **QUICK)
    assert result.undetermined == ("ch",) and "prior-dominated" in codes(result)
    assert any("L^-0.75" in note for note in result.notes)
    for name in ("tc", "c1", "c2"):
        own, other = result.parameters[name], without.parameters[name]
        assert own.value == pytest.approx(other.value, abs=0.01 * other.total)
    assert result.predict(1024, 1.0).mean.item() == pytest.approx(
        magnetisation(1024, 1, 1024**-0.75), 0.02
    )
    with pytest.raises(ts.InputError, match="no other"):
        result.predict(64, 1.0, 0.01)
    with pytest.raises(ts.InputError, match="ch is held at 2"):
        ts.fit(result.data, fix={"ch": 2})


def test_a_critical_field_is_found_if_it_is_freed_and_missed_with_a_warning_if_not():
    columns = tabulate([1.0], lambda L: np.linspace(-0.02, 0.03, 8))
    data = ts.ScalingData(**columns | {"h": columns["h"] + 3})
    assert_holds(ts.fit(data, free=["hc"], draws=0, scan=False), {"hc": 3.0})
    assert any("--free hc" in warning.message for warning in ts.fit(data, **QUICK).warnings)


def test_an_inverse_in_the_place_of_h_is_warned_of(at_tc):
    data = ts.ScalingData(at_tc.L, None, at_tc.A, at_tc.dA, h=1 / at_tc.h)
    result = ts.fit(data, **QUICK)
    assert result.undetermined == ("ch",) and "its inverse" in result.warnings[0].message


def test_what_needs_one_variable_refuses_two(surface):
    data = surface.data
    refusals = {
        "crossings takes one variable": lambda: ts.crossings(data),
        "peaks takes one variable": lambda: ts.fit(data, peaks=True),
        "takes no second variable": lambda: ts.fit(data, law="dynamic"),
        "L and T alone": surface.suggest,
        "does not fall with L": lambda: ts.fit(data.subset(data.h == 0.003)),
    }
    for message, call in refusals.items():
        with pytest.raises(ts.InputError, match=message):
            call()


def scatter_points(count):
    generator = np.random.default_rng(0)
    T, h, A = generator.uniform(size=(3, count))
    return ts.ScalingData(generator.choice(SIZES, count), T, A, 0.1, h=h)


def test_too_many_rows_are_refused():
    with pytest.raises(ts.InputError, match="2,001 rows.*limit is 2,000"):
        ts.fit(scatter_points(2001))


def test_a_large_table_is_thinned_evenly_whatever_its_order():
    data = scatter_points(800)
    few, index = make_stand_in(data)
    assert 190 < len(few) < 210 and torch.equal(few.L[index], data.L)
    assert torch.hypot(few.T[index] - data.T, few.h[index] - data.h).max() < 0.2
    shuffled = make_stand_in(data.subset(torch.arange(800).flip(0)))[0]
    assert torch.equal(shuffled.A.sort().values, few.A.sort().values)


@pytest.mark.slow
def test_sampling_holds_the_exponents_with_both_signs_and_zero(tmp_path):
    # With only three nonzero fields, the chains mix slowly, and the fit rightly warns of that.
    fields = (-0.02, -0.006, 0, 0.003, 0.01, 0.03)
    result = ts.fit(ts.ScalingData(**tabulate(fields=lambda L: fields)))
    assert_holds(result, TRUTH)
    assert result.warnings == () and not result.frames[0].is_logged
    page = ts.write_report(result, tmp_path).read_text()
    assert "h L^ch" in page and "Not drawn" not in page
    assert all((tmp_path / f"{stem}.png").exists() for stem in ("surface", "collapse-h"))
    for name, columns in (("collapse", {"h", "xh"}), ("scaling-function", {"x", "xh"})):
        assert columns < set(next(csv.reader(io.StringIO((tmp_path / f"{name}.csv").read_text()))))


def join_columns(first, second):
    return {name: np.r_[first[name], second[name]] for name in first}


@pytest.mark.slow
def test_a_set_at_zero_field_joins_one_that_scans_it():
    columns = join_columns(tabulate(), tabulate(fields=lambda L: [0.0], power=2))
    result = ts.fit(ts.ScalingData(**columns, observable=["m"] * 60 + ["m2"] * 20), draws=0)
    assert_holds(result, {"tc": 1.0, "c1": 0.5, "ch": 0.75, "c2_m2": -0.5})
    # These sizes collapse well on an effective c2 of m, which lies 3 errors from the true one.
    assert result.parameters["c2_m"].value == pytest.approx(-0.25, abs=0.04)
    assert result.scaling_function(observable="m2").mean.ndim == 1 and result.warnings == ()


@pytest.mark.slow
def test_systems_share_ch_in_any_units():
    other = tabulate(seed=1)
    columns = join_columns(tabulate(), other | {"T": 2 * other["T"], "h": 5 * other["h"]})
    result = ts.fit(ts.ScalingData(**columns, system=["A"] * 60 + ["B"] * 60), draws=0)
    assert_holds(result, {"tc_A": 1.0, "tc_B": 2.0, "c1": 0.5, "ch": 0.75})
    assert result.tension["ch"] < 2
    assert result.predict(64, 2.0, 0.05, system="B").mean.item() == pytest.approx(
        magnetisation(64, 1, 0.01), 0.01
    )


@pytest.mark.slow
def test_planning_on_fewer_rows_hardly_changes_the_answer(monkeypatch):
    columns = tabulate(np.linspace(0.94, 1.08, 10), lambda L: np.linspace(0.002, 0.02, 8))
    result = ts.fit(ts.ScalingData(**columns), draws=0)
    assert result.used.all() and any("compared on 200 points" in note for note in result.notes)
    monkeypatch.setattr(policy, "MOST_POINTS_WITH_H", 320)
    whole = ts.fit(ts.ScalingData(**columns), draws=0)
    for name in TRUTH:
        own, other = result.parameters[name], whole.parameters[name]
        assert own.value == pytest.approx(other.value, abs=0.3 * other.total)
        assert own.total == pytest.approx(other.total, rel=0.25)


@pytest.mark.slow
def test_the_offset_law_takes_a_bond_dimension():
    L, h = (c.ravel() for c in np.meshgrid([16.0, 32, 64, 128], np.geomspace(0.01, 0.3, 8)))
    S = np.random.default_rng(0).normal(0.3 * np.log(L) - 0.15 * np.log1p(h**2 * L), 1e-3)
    result = ts.fit(ts.ScalingData(L, None, S, 1e-3, h=h), law="offset", draws=0)
    assert_holds(result, {"ch": 0.5, "log_term": 0.3})
