"""These tests make whole fits under the laws dynamic, distribution, offset and stiffness."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.analysis.checks.wrong_law import check_power_law

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")

# Each file was made from a formula with these values.
FILES = {
    "dynamic": ("growth_width", {"z": 1.5, "c2": 0.5, "c2/z": 1 / 3}),
    "distribution": ("avalanche_distribution", {"tau": 1.55, "D": 2.25}),
    "offset": ("entropy_log_offset", {"tc": 0.16, "c1": 1 / 1.3, "log_term": 1.6}),
    "stiffness": ("bkt_stiffness", {"tc": 1.0}),
}
laws = pytest.mark.parametrize("law", FILES)


def table(law):
    path = Path(__file__).parent / "inputs" / f"{FILES[law][0]}.csv"
    return ts.read(path, columns="T=s" if law == "distribution" else None)


@cache
def fitted(law, draws=0):
    return ts.fit(table(law), law=law, draws=draws)


@laws
@pytest.mark.parametrize("draws", [0, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_known_answer_is_found_with_no_warning(law, draws):
    result = fitted(law, draws)
    assert result.warnings == () and result.agreement is None
    for name, truth in FILES[law][1].items():
        found = (result.parameters | result.derived)[name]
        assert abs(found.value - truth) < 2.5 * found.total < 0.3 * truth
        assert f"\n{name} " in repr(result)
    assert not any(name in repr(result) for name in ("offset1", "ell ", "roughness"))


@laws
def test_a_saved_result_predicts_its_table(law, tmp_path):
    fitted(law).save(tmp_path)
    result = ts.Result.load(tmp_path)
    data = result.data
    assert result.plan == fitted(law).plan
    assert ((result.predict(data.L, data.T).mean - data.A) / data.dA).square().mean() < 1.5
    scale = "log" if law in ("dynamic", "distribution") else "linear"
    ax = ts.plot_corrected(result)
    assert (ax.get_xscale(), ax.get_yscale()) == (scale, scale)


@pytest.mark.slow
@laws
def test_a_report_has_every_figure(law, tmp_path):
    page = ts.write_report(fitted(law), tmp_path).read_text("utf-8")
    assert "Not drawn" not in page and "our own law" not in page
    assert (tmp_path / "collapse.png").exists() and not (tmp_path / "crossings.png").exists()


@laws
def test_the_layer_has_the_slopes_of_refits(law):
    result, name = fitted(law), next(iter(FILES[law][1]))
    layer, A = ts.FitLayer(result), result.data.A.requires_grad_()
    step = 0.1 * result.data.dA * torch.from_numpy(np.random.default_rng(0).normal(size=len(A)))
    value = layer(A).value[name]
    ahead, behind = layer(A.detach() + torch.stack([step, -step])).value[name]
    slope = torch.autograd.grad(value, A)[0] @ step
    total = result.parameters[name].total
    assert abs(value - result.parameters[name].value) < 0.05 * total
    assert abs(slope - (ahead - behind) / 2) < 0.01 * total


def test_a_plan_keeps_a_row_that_has_become_faint():
    result = fitted("dynamic")
    data, dA = result.data, result.data.dA
    dA[3] = data.A[3]
    again = ts.fit(ts.ScalingData(data.L, data.T, data.A, dA), plan=result.plan, draws=0)
    assert again.used.sum() == len(data)


def test_time_zero_is_left_out_with_a_note_and_no_warning():
    data = table("dynamic")
    first = zip((data.L, data.T, data.A, data.dA), (16, 0, 0, 0), strict=True)
    data = ts.ScalingData(*(np.r_[value, column.numpy()] for column, value in first))
    result = ts.fit(data, law="dynamic", draws=0, scan=False)
    assert result.warnings == () and "Left out 1 of 57 rows" in result.notes[0]


def test_a_prediction_at_time_zero_is_refused_with_its_cause():
    with pytest.raises(ts.InputError, match="only at T > 0, not at T = 0"):
        fitted("dynamic").predict(16, np.linspace(0, 100, 5))


def test_the_control_says_where_the_jump_lies(tmp_path):
    data, quick = table("stiffness"), {"law": "stiffness", "draws": 0, "scan": False, "order": 0}
    assert "A = 0.6366 / T: as A rises" in fitted("stiffness").notes[0]
    # Y / K falls with 1 / K as Y does with a temperature, and jumps from 2 / (pi K^2).
    moved = ts.ScalingData(data.L, 1 / data.T, 3 * data.A / data.T, 3 * data.dA / data.T)
    result = ts.fit(moved, control="temperature", fix={"jump": 6 / np.pi, "jump_power": 2}, **quick)
    assert result.parameters["tc"].value == pytest.approx(1, abs=0.003)
    ts.fit(data, control="temperature", **quick).save(tmp_path)
    assert ts.Result.load(tmp_path).to_gp().transform.control == "temperature"


@laws
def test_the_default_law_says_which_to_try(law):
    (warning,) = check_power_law(table(law), 1.0, 1.0)
    assert warning.message.endswith(f"Try --law {law}.")


def test_the_crossings_do_not_vouch_for_the_wrong_law():
    result = ts.fit(table("offset"), draws=0, scan=False)
    assert result.warnings[0].code == "wrong-law" and result.agreement is None


def test_a_rate_in_the_place_of_a_time_has_the_opposite_z():
    data = table("dynamic")
    rates = ts.ScalingData(data.L, 1 / data.T, data.A, data.dA)
    result = ts.fit(rates, law="dynamic", draws=0, scan=False)
    z = result.parameters["z"]
    assert abs(z.value + 1.5) < 2.5 * z.total < 0.3 and result.warnings == ()


def test_sizes_that_only_lie_end_to_end_are_warned_of():
    options = {"law": "dynamic", "fix": {"z": 12}, "plain": True, "draws": 0}
    assert "No two sizes overlap" in ts.fit(table("dynamic"), **options).warnings[0].message


@pytest.mark.slow
def test_a_jump_of_another_height_is_warned_of():
    data = table("stiffness")
    higher = ts.ScalingData(data.L, data.T, 1.1 * data.A, 1.1 * data.dA)
    result = ts.fit(higher, law="stiffness", draws=0)
    assert "held-value" in [warning.code for warning in result.warnings]
