"""These tests run ``torchscale study``, and check the table and the plot that it writes."""

import csv
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.cli.main import run
from torchscale.cli.study_command import load_study
from torchscale.output.study_plot import averages, plot_study
from torchscale.studies import Fit, tabulate

CONFIG = """
options = { order = 0, field-order = 0, scan = false, draws = 0, fix = { c2 = 0 } }

[data."=mine"]
file = "table.dat"
columns = { T = 1, L = 2, A = 3, dA = 4 }

[selections]
all = {}
large = { sizes = "12:" }
none = { sizes = "99:" }

[quick.selections]
all = {}
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    """In another folder than the current one, since its paths count from its own."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "project").mkdir()
    data = ts.artificial_data(1, points=5, correction=0.0)
    np.savetxt(folder / "table.dat", np.column_stack([data.T, data.L, data.A, data.dA]))
    (folder / "grid.toml").write_text(CONFIG)
    return folder / "grid.toml"


def table(folder):
    with (folder / "study.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_writes_a_table_and_a_plot_and_resumes(config, tmp_path, capsys):
    assert run(["study", str(config), "--quick"]) == 0
    out = tmp_path / "runs" / "grid-quick"
    assert {row["selection"] for row in table(out)} == {"all"}
    assert (out / "study.png").read_bytes().startswith(b"\x89PNG")

    assert run(["study", str(config), "--out", str(out), "--workers", "1"]) == 0
    errors = capsys.readouterr().err
    assert "3 in all, 2 run now, 1 failed" in errors and "no rows are left" in errors
    rows = table(out)
    assert rows[0]["data"] == "'=mine"  # no formula for a spreadsheet
    assert [float(r["value"]) for r in rows if r["parameter"] == "c1"] == pytest.approx(
        [1.5] * 2, 0.02
    )
    assert (rows[-1]["status"], rows[-1]["value"]) == ("failed", "")


def test_exits_with_1_when_every_fit_fails(config, tmp_path, capsys):
    config.write_text(CONFIG + 'gone = { sizes = "99:" }\n[quick.options]\nfix = { c9 = 1 }')
    assert run(["study", str(config), "--quick", "--out", "out", "--workers", "1"]) == 1
    assert "every fit failed" in capsys.readouterr().err
    assert "c9" in table(tmp_path / "out")[0]["reason"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("data = [", [], "not valid TOML"),
        ("", [], "needs data"),
        ("data = 3", [], "data must be a section"),
        ("[model.a]", [], "Did you mean 'models'"),
        ("data.a = 'missing.dat'", [], "missing.dat"),
        ("data.a.artificial = 1", ["--quick"], "needs a [quick] section"),
        ("data.a.artificial = 1\nmodels.m = 1", [], "model 'm'"),
        ("data.a.artificial = 1\nplot.y = 'c1'", [], "unknown key 'y'"),
        ("data.a.artificial = 1", ["--workers", "0"], "1 or more"),
        ("data.a.artificial = 1", ["--workers", "2", "--scheduler", ""], "leave it out"),
    ],
)
def test_a_bad_config_exits_with_2(config, capsys, text, flags, message):
    config.write_text(text)
    assert run(["study", str(config), *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_config_names_an_optimizer(config):
    config.write_text("data.a.artificial = 1\nmodels.m.optimizer = 'adam'")
    assert load_study(config)[0]["models"]["m"]["optimizer"] is torch.optim.Adam


def test_the_command_loads_without_torch():
    code = "import sys, torchscale.cli.study_command; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture
def rows():
    def fit(model, smallest, seed):
        estimate = {"value": smallest + seed, "total": 0.5, "fixed": False, "determined": True}
        outcome = {"status": "ok", "model": {"terms": []}, "points": 9, "warnings": []}
        outcome["parameters"] = {"tc": estimate, "c1": estimate, "noise": estimate}
        labels = {"selection": f"L >= {smallest}", "smallest": smallest, "model": model}
        return Fit(labels | {"seed": seed}, {"tc": 5.0}, outcome)

    return tabulate([fit(m, L, seed) for m in ("a", "$b_$") for L in (4, 8) for seed in (0, 2)])


def test_the_plot_averages_seeds_and_keeps_models_apart(rows):
    own = [row for row in rows if (row["model"], row["parameter"]) == ("a", "tc")]
    assert averages(own, "smallest") == {4: (5, 2**0.5, 0.5), 8: (9, 2**0.5, 0.5)}
    figure = plot_study(rows)
    figure.draw_without_rendering()
    assert [ax.get_ylabel() for ax in figure.axes] == ["tc", "c1"]
    assert figure.axes[-1].get_xlabel() == "smallest"
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "$b_$"]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[4, 5], [8, 9]]


def test_the_plot_takes_names_as_its_axis(rows):
    (ax,) = plot_study(rows, x="model", parameters=["noise"]).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "$b_$"]
    with pytest.raises(ts.InputError, match="Did you mean 'model'"):
        plot_study(rows, x="modle")
    with pytest.raises(ts.InputError, match="unknown parameter"):
        plot_study(rows, parameters=["c9"])
