"""These tests check a result's printed summary, its notation, and its export to JSON and ArviZ."""

import json
import math
import re
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchscale as ts
from torchscale.fitting.estimates import Estimate
from torchscale.results.display import as_text
from torchscale.results.notation import format_interval, with_errors
from torchscale.warnings import PoorFitWarning


@pytest.fixture(scope="module")
def result():
    return ts.Result.load(Path(__file__).parents[1] / "fixtures" / "format-1")


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.4406834, 6.1e-6), "0.440683(6)"),
        ((0.4406834, 1.26e-5), "0.440683(13)"),
        ((0.4406834, 9.7e-6), "0.440683(10)"),
        ((0.4406834, 1.96e-5), "0.44068(2)"),
        ((0.9996, 0.003), "1.000(3)"),
        ((-0.0001, 0.003), "0.000(3)"),
        ((-0.1251, 0.002, 0.011), "-0.125(2)(11)"),
        ((1.0, 0.002, 1e-9), "1.000(2)(0)"),
        ((1.0, 0.0, 0.03), "1.00(0)(3)"),
        ((12.34, 1.4), "12.3(1.4)"),
        ((12.34, 4.0), "12(4)"),
        ((12345.0, 470.0), "12300(500)"),
        ((3.0, 470.0), "0(500)"),
        ((1.2341e-7, 5e-10), "1.234(5)e-07"),
        ((9.9996e12, 3e9), "1.0000(3)e+13"),
        ((2.5, 0.0), "2.5"),
        ((2.5, math.inf), "2.5"),
    ],
)
def test_notation(numbers, text):
    assert with_errors(*numbers) == text


@given(st.floats(-1e3, 1e3), st.floats(1e-9, 1e3), st.integers(-200, 200))
def test_notation_reads_back_at_any_magnitude(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    text = with_errors(value, error)
    centre, bracket, exponent = re.fullmatch(r"(.+)\((.+)\)(?:e(.+))?", text).groups("0")
    place = 0 if "." in bracket else Decimal(centre).as_tuple().exponent
    assert float(Decimal(bracket).scaleb(place + int(exponent))) == pytest.approx(error, 0.25, 0)
    assert abs(float(Decimal(centre).scaleb(int(exponent))) - value) <= 0.27 * error


def test_an_interval_has_the_digits_that_show_its_width():
    estimate = Estimate(0.44068, 6e-6, None, 0.44068, (0.4406712, 0.4406949), None, None, False)
    assert format_interval(estimate) == "0.440671 to 0.440695"


def test_the_table_has_the_total_errors(result):
    text = str(result)
    assert text == repr(result)
    for name, estimate in (("tc", result.parameters["tc"]), ("nu", result.derived["nu"])):
        total = re.escape(with_errors(estimate.value, estimate.total))
        assert re.search(rf"^{name} +{total} +\S+ to \S+ ", text, re.M)
    assert "noise" not in text


def test_the_verbose_table_has_both_errors_the_diagnostics_and_the_models(result):
    text = as_text(result, verbose=True)
    for name in ("tc", "c1", "nu"):
        assert re.search(rf"^{name} +\S+\(\S+\)\(\S+\) .* to .* \d+ +\d\.\d{{3}}$", text, re.M)
    assert re.search(r"^c2/c1 +0 +fixed$", text, re.M)
    assert re.search(r"^order 1, field order 0 +\+0\.0 .*chosen$", text, re.M)
    assert "leave-one-out" in text
    assert max(len(line) for line in text.splitlines() if not line.startswith("Warning")) <= 100


@pytest.mark.parametrize("in_model", [True, False])
def test_an_undetermined_exponent_shows_no_number(result, in_model):
    kept = {name: e for name, e in result.parameters.items() if in_model or name != "c3"}
    text = str(replace(result, parameters=kept, undetermined=("c3",)))
    assert re.search("^c3 +not determined", text, re.M)


def test_text_stays_text_in_a_terminal_and_in_a_notebook(result):
    odd = replace(result, notes=("\x1b[2J",), warnings=(PoorFitWarning("<script>&"),))
    assert "Warning (poor-fit): <script>&" in str(odd)
    assert "\x1b" not in str(odd)
    assert "&lt;script&gt;&amp;" in odd._repr_html_()
    assert "<table>" in odd._repr_html_()


def test_the_json_has_the_promised_shape(result):
    found = json.loads(result.to_json())
    assert found == result.to_dict()
    assert (found["format"], found["points"], found["points_used"]) == (1, 36, 36)
    assert found["model"] == {"law": "power", "order": 1, "field_order": 0, "terms": []}
    assert list(found["parameters"]["tc"]) == list(vars(result.parameters["tc"]))
    assert found["parameters"]["c2"]["sd"] is None
    assert found["sampling"]["draws"] == 40


def test_the_json_has_null_for_what_is_no_number(result):
    broken = replace(result, log_likelihood=-math.inf)
    broken = replace(broken, goodness=replace(result.goodness, worst=math.nan))
    found = json.loads(broken.to_json())
    assert found["log_likelihood"] is None
    assert found["goodness"]["worst"] is None


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_arviz_gets_the_free_quantities_by_chain(result):
    pytest.importorskip("arviz")
    posterior = result.to_arviz().posterior
    assert posterior["c1"].shape == (2, 20)
    assert posterior["c1"].values[1, 0] == result.draws["c1"][20]
    assert "c2" not in posterior
    diverging = (
        replace(result, diverged=torch.arange(40) == 23).to_arviz().sample_stats["diverging"]
    )
    assert diverging.values.sum() == diverging.values[1, 3] == 1


def test_arviz_needs_draws(result):
    with pytest.raises(ts.InputError, match="no draws"):
        replace(result, sampling=None).to_arviz()
