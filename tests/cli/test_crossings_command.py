"""These tests run ``torchscale crossings``."""

import json

import numpy as np
import pytest
from matplotlib.image import imread

import torchscale as ts
from torchscale.cli.main import run
from torchscale.cli.settings import Settings

EXAMPLE = str(ts.example_path())


def test_the_json_has_the_pairs_and_the_parameters_in_the_form_of_a_fits(capsys):
    assert run(["crossings", EXAMPLE, "--fix", "c2=0", "--sizes", "6:", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found == ts.crossings(ts.read(EXAMPLE), fix={"c2": 0}, sizes="6:").to_dict()
    assert [pair["sizes"] for pair in found["pairs"]] == [[6, 12], [8, 16], [12, 24], [16, 32]]
    tc = found["parameters"]["tc"]
    assert {"value", "sd", "systematic", "interval", "fixed"} <= set(tc)
    assert tc["interval"][0] < 0.221654626 < tc["interval"][1]


def test_it_prints_tables_and_draws(capsys, tmp_path):
    assert run(["crossings", EXAMPLE, "--plot", str(tmp_path / "c.png")]) == 0
    out = capsys.readouterr().out
    assert "\n16, 32 " in out and "\ntc " in out and "c2 is taken to be 0" in out
    assert imread(tmp_path / "c.png").std() > 0


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [([], 1, "do not cross"), (["--fix", "tc=1"], 2, "unknown parameter")],
)
def test_a_failure_is_one_plain_message(capsys, tmp_path, flags, status, message):
    rows = [(L, T, L + T, 0.01) for L in (4, 8) for T in np.linspace(0, 1, 6)]
    np.savetxt(tmp_path / "apart.dat", rows, header="L T A dA")
    assert run(["crossings", str(tmp_path / "apart.dat"), "--quiet", *flags]) == status
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1) and message in err


def test_fit_takes_the_peaks_the_dimension_and_a_class(capsys, tmp_path):
    L, x = (a.ravel() for a in np.meshgrid([8.0, 16, 32, 64], np.linspace(-2, 2, 13)))
    A = L**1.75 * np.exp(-((x - 0.5) ** 2) / 2)
    np.savetxt(tmp_path / "chi.dat", np.c_[L, 2 + x / L, A, A / 1000], header="L T chi dchi")
    words = ["fit", str(tmp_path / "chi.dat"), "--peaks", "--json"]
    assert run([*words, "--dim", "2"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["classes"][0]["name"] == "ising-2d" and found["classes"][0]["tension"] < 1
    assert run([*words, "--class", "ising-2d"]) == 0
    held = json.loads(capsys.readouterr().out)["parameters"]
    assert held["c1"]["fixed"] and held["c2"]["value"] == 1.75
    assert held["tc"]["sd"] < found["parameters"]["tc"]["sd"]
    assert run([*words, "--class", "ising"]) == 2
    assert "add --dim" in capsys.readouterr().err


def test_a_config_names_a_class_as_the_flag_does(tmp_path):
    (tmp_path / "fit.toml").write_text('class = "potts3"\ndim = 2\n')
    settings = Settings.of({"files": ["a.dat"], "peaks": True}, tmp_path / "fit.toml")
    assert {"universality": "potts3", "dim": 2, "peaks": True}.items() <= settings.for_fit.items()
    assert settings.command.endswith("--peaks --dim 2 --class potts3")
