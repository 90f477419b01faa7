import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import pytest

import torchscale as ts
from torchscale.output import gallery
from torchscale.output.names import possible_files
from torchscale.output.report import report_html
from torchscale.output.write import write_report
from torchscale.warnings import PoorFitWarning

pytestmark = pytest.mark.filterwarnings("error:Glyph")


@pytest.fixture(scope="module")
def joint_page(joint, tmp_path_factory):
    return write_report(joint, tmp_path_factory.mktemp("joint"))


def test_the_folder_holds_all_that_a_paper_needs(result, tmp_path):
    page = write_report(result, tmp_path).read_text(encoding="utf-8")
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {*possible_files([""]), "result.torchscale", "contents.torchscale"}
    assert ts.Result.load(tmp_path).to_dict() == result.to_dict()
    assert page.count('src="data:image/png') == page.count("src=") == 8
    assert 'href="' not in page
    assert b"/Type3" not in (tmp_path / "collapse.pdf").read_bytes()


def test_a_joint_fit_has_figures_for_each_observable(joint_page):
    names = {path.name for path in joint_page.parent.glob("*.png")}
    kinds = ("raw-data", "collapse", "residuals")
    assert names == {"corner.png", *(f"{kind}-{end}.png" for kind in kinds for end in "1i")}


def test_the_verdict_comes_first_and_the_command_last(result):
    doubtful = replace(result, warnings=(PoorFitWarning("It misses."),), command="torchscale fit x")
    page = report_html(doubtful, [])
    marks = ("1 warning", "It misses.", "value(sd)", "Figures", "Refits", "torchscale fit x")
    places = [page.index(mark) for mark in marks]
    assert places == sorted(places)
    assert f"torch {result.versions['torch']}" in page
    assert "No check raised a warning" in report_html(replace(result, warnings=()), [])


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
def test_the_reports_python_repeats_the_fit(joint, joint_page, monkeypatch):
    (code,) = re.findall("<pre>(.*?)</pre>", joint_page.read_text(encoding="utf-8"), re.S)
    monkeypatch.chdir(joint_page.parent)
    exec(unescape(code), names := {})
    assert names["result"].parameters == joint.parameters


def test_a_figure_that_cannot_be_computed_leaves_a_note(result, monkeypatch):
    def fail(result):
        raise ts.AnalysisError("no draw will do")

    monkeypatch.setattr(gallery, "_planned", lambda result: [("collapse", "", fail)])
    page = report_html(result, gallery.pictures(result, lambda stage, share: None))
    assert "Not drawn: no draw will do." in page


def test_a_browser_shows_names_as_text(joint_page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    off = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--headless", "--no-first-run", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += [f"--disable-{feature}" for feature in off]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shot = tmp_path / "page.png"
    command = [browser, *flags, f"--screenshot={shot}", "--dump-dom", joint_page.as_uri()]
    page = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in page
    assert "温" in page
    assert not re.search("<script|<i>", page)
    assert page.count("<img") == 7
    assert shot.stat().st_size > 10_000
