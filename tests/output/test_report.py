"""These tests check the folder that ``write_report`` writes, its HTML page and its methods."""

import json
import os
import re
import shutil
import subprocess
from base64 import b64encode
from dataclasses import replace
from hashlib import sha256
from html import unescape
from pathlib import Path

import numpy as np
import pytest

import torchscale as ts
from torchscale.data.scaling_data import Provenance
from torchscale.output import gallery
from torchscale.output.methods import write_methods_paragraph
from torchscale.output.names import list_possible_files
from torchscale.output.report import render_report
from torchscale.output.write import write_report
from torchscale.warnings import PoorFitWarning

pytestmark = pytest.mark.filterwarnings("error:Glyph")

# Moves each slider of the first panel in turn, presses its button, and records what is drawn.
DRIVER = """
const first = document.querySelector(".sliders");
const place = (circle) => [circle.cx.baseVal.value, circle.cy.baseVal.value];
const state = () => ({
  values: [...first.querySelectorAll("output")].map((output) => Number(output.value)),
  points: [...first.querySelectorAll("circle")].map(place),
});
const states = [state()];
for (const input of first.querySelectorAll("input")) {
  input.stepUp(300);
  input.dispatchEvent(new Event("input", { bubbles: true }));
  states.push(state());
}
first.querySelector("button").click();
document.body.dataset.seen = JSON.stringify([...states, state()]);
"""


@pytest.fixture(scope="module")
def joint_page(joint, tmp_path_factory):
    return write_report(joint, tmp_path_factory.mktemp("joint"))


@pytest.mark.versions
def test_the_folder_holds_all_that_a_paper_needs(checked, tmp_path):
    page = write_report(checked, tmp_path).read_text(encoding="utf-8")
    names = {path.name for path in tmp_path.iterdir()}
    possible = list_possible_files(checked.data.parts)
    assert names == {*possible, "result.torchscale", "contents.torchscale"} - {
        *("effective-exponent.png", "effective-exponent.pdf", "sizes.csv"),
        *("frontier.png", "frontier.pdf", "forecast.png", "forecast.pdf"),
        # This result was saved without a plan.
        *("influence.png", "influence.pdf", "assumptions.png", "assumptions.pdf"),
    }
    assert ts.Result.load(tmp_path).to_dict() == checked.to_dict()
    assert page.count('src="data:image/png') == page.count("src=") == 9
    assert 'href="' not in page
    assert b"/Type3" not in (tmp_path / "collapse.pdf").read_bytes()


def test_a_joint_fit_has_figures_for_each_observable(joint_page):
    names = {path.name for path in joint_page.parent.glob("*.png")}
    kinds = ("raw-data", "collapse", "residuals")
    assert names - {"crossings.png"} == {
        *("corner.png", "influence.png"),
        *(f"{kind}-{end}.png" for kind in kinds for end in "1i"),
    }


def test_the_verdict_comes_first_and_the_command_last(result):
    doubtful = replace(result, warnings=(PoorFitWarning("It misses."),), command="torchscale fit x")
    page = render_report(doubtful, [])
    marks = ("1 warning", "It misses.", "value(sd)", "Figures", "Refits", "torchscale fit x")
    places = [page.index(mark) for mark in marks]
    assert places == sorted(places)
    assert f"torch {result.versions['torch']}" in page
    assert "No check raised a warning" in render_report(replace(result, warnings=()), [])


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
def test_the_reports_python_repeats_the_fit(joint, joint_page, monkeypatch):
    (code,) = re.findall("<pre>(import .*?)</pre>", joint_page.read_text(encoding="utf-8"), re.S)
    monkeypatch.chdir(joint_page.parent)
    exec(unescape(code), names := {})
    assert names["result"].parameters == joint.parameters


def test_the_nuisance_parameters_are_folded_away_with_few_digits():
    result = ts.Result.load(Path(__file__).parents[1] / "fixtures" / "released-2" / "sampled")
    section = re.search('id="estimates">(.*?)</section>', render_report(result, []), re.S)[1]
    shown, folded = (
        dict(re.findall("<tr><td>(.*?)</td><td>(.*?)<", part))
        for part in section.split("<details>")
    )
    assert list(shown) == ["tc", "c1", "c2", "c3", "nu", "c2/c1"]
    assert folded.keys() == result.parameters.keys() - shown.keys() and folded["drift"] == "0.0371"


def test_the_plan_is_shown_as_text(result, monkeypatch):
    monkeypatch.setattr(ts.Result, "plan", property(lambda _: "Rows: <b>all</b>"), raising=False)
    assert "<pre>Rows: &lt;b&gt;all&lt;/b&gt;</pre>" in render_report(result, [])


def test_a_figure_that_cannot_be_computed_leaves_a_note(result, monkeypatch):
    def fail(result):
        raise ts.AnalysisError("no draw will do")

    monkeypatch.setattr(gallery, "_plan_pictures", lambda result: [("collapse", "", fail)])
    page = render_report(result, gallery.draw_pictures(result, lambda stage, share: None))
    assert "Not drawn: no draw will do." in page


@pytest.fixture(scope="module")
def seen(joint_page, tmp_path_factory):
    """The page as Chromium holds it after DRIVER has run, and the size of its screenshot."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    folder = tmp_path_factory.mktemp("browser")
    # The page's policy stays in force, and admits the driver as well.
    digest = b64encode(sha256(DRIVER.encode()).digest()).decode()
    page = joint_page.read_text("utf-8").replace("script-src", f"script-src 'sha256-{digest}'")
    copy, shot = folder / "alone.html", folder / "page.png"
    copy.write_text(page.replace("</body>", f"<script>{DRIVER}</script></body>"), "utf-8")
    off = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--headless", "--no-first-run", f"--user-data-dir={folder / 'profile'}"]
    flags += [f"--disable-{feature}" for feature in off]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags, f"--screenshot={shot}", "--dump-dom", copy.as_uri()]
    page = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return page, shot.stat().st_size


def test_a_browser_shows_names_as_text(seen, joint_page):
    page, shot = seen
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in page
    assert "温" in page
    assert (page.count("<script"), page.count("<i>")) == (2, 0)  # the sliders, and the driver
    assert page.count("<img") == len(list(joint_page.parent.glob("*.png")))
    assert shot > 10_000


def test_the_sliders_move_the_points_in_a_browser(seen, joint):
    start, *moved, back = json.loads(unescape(re.search('data-seen="(.*?)"', seen[0])[1]))
    label = joint.data.observables[0]
    fitted = [joint.parameters[name].value for name in ("tc", "c1", f"c2_{label}")]
    assert start["values"] == pytest.approx(fitted, abs=1e-3)
    assert back == start
    L, T, A = (getattr(joint.data, n)[joint.data.observable == 0].numpy() for n in "LTA")
    for slider, (before, state) in enumerate(zip([start, *moved], moved, strict=False)):
        assert state["values"][slider] > before["values"][slider] + 0.05
        (tc, c1, c2), (across, down) = state["values"], np.transpose(state["points"])
        assert np.corrcoef(across, (T - tc) * L**c1)[0, 1] == pytest.approx(1, abs=1e-6)
        assert np.corrcoef(down, A / L**c2)[0, 1] == pytest.approx(-1, abs=1e-6)


def test_the_report_has_the_cross_checks_and_the_methods(checked):
    page = unescape(render_report(checked, []))
    assert checked.agreement.message in page
    assert "Universality classes" in page and "arXiv:1004.4486" in page
    methods = re.search("<blockquote>(.*)</blockquote>", page)[1]
    facts = (
        "1 term of corrections",
        "all 36 points",
        "L = 8 to 24",
        "c2 = 0",
        "40 posterior draws",
    )
    assert [fact for fact in facts if fact not in methods] == []
    assert f"torchscale {checked.versions['torchscale']} " in methods
    assert all(refit.label in methods for refit in checked.stability if refit.kind == "sizes")
    assert "Phys. Rev. E 92, 012106" in methods and "crossings of 2 pairs" in methods


@pytest.mark.parametrize("name", ["bkt", "covariance", "joint", "log", "long", "paper", "terms"])
def test_a_result_of_the_first_release_still_has_a_page(name):
    result = ts.Result.load(Path(__file__).parents[1] / "fixtures" / "released" / name)
    page = render_report(result, [])
    assert "Methods, for your paper" in page
    assert ("by-hand" in page) == (result.model.law == "power")


def test_the_methods_say_how_the_table_was_made_and_keep_two_betas_apart(result):
    notes = (
        "run.npz: a.dat: L = 8, beta = 0.2, 9,000 samples, tau = 12.5",
        "run.npz: chi = beta * V * <m^2>",
        "run.npz: L = 8: reweighted to 9 beta from 0.1 to 0.3",
    )
    origin, old = Provenance(names=("L", "beta", "chi"), notes=notes), result.data
    data = ts.ScalingData(old.L, old.T, old.A, covariance=old.dA.square().diag(), provenance=origin)
    derived = result.derived | {"beta": result.derived["nu"]}
    text = write_methods_paragraph(replace(result, data=data, derived=derived))
    for said in ("chi = beta * V * <m^2>", "time is 12.5", "reweighted", "covariance", "beta_c = "):
        assert said in text
    assert "beta_m = " in text and " beta = " not in text
