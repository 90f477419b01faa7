"""These tests give a user's own law as ``module:Class``, in flags, configs and studies."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

import torchscale as ts
from torchscale.cli.main import run
from torchscale.cli.study_command import load_study
from torchscale.output import write
from torchscale.studies.grid import build_grid

LAW = "import torchscale as ts\n\nclass Mine(ts.PowerLaw):\n    pass\n"
QUICK = ["--plain", "--draws", "0", "--fix", "c2=0", "--json"]


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    data = ts.artificial_data(1, points=5, correction=0)
    np.savetxt(tmp_path / "u.dat", np.column_stack([data.L, data.T, data.A, data.dA]))
    (tmp_path / "mylaw.py").write_text(LAW)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    monkeypatch.setattr(write, "draw_pictures", lambda result, progress: [])
    yield
    sys.modules.pop("mylaw", None)


def test_a_saved_result_imports_its_law_only_when_the_user_names_it(capsys):
    assert run(["fit", "u.dat", "--law", "mylaw:Mine", *QUICK, "--out", "run"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["model"]["law"] == "Mine"
    assert found["parameters"]["c1"]["value"] == pytest.approx(1.5, abs=0.03)
    del sys.modules["mylaw"]
    assert "--law mylaw:Mine" in ts.Result.load("run").command
    assert run(["report", "run"]) == 2 and "mylaw" not in sys.modules
    assert run(["report", "run", "--law", "mylaw:Mine"]) == 0


def test_a_file_in_a_config_counts_from_its_folder(tmp_path, monkeypatch, capsys):
    (tmp_path / "fit.toml").write_text('files = "u.dat"\nlaw = "mylaw.py:Mine"')
    monkeypatch.chdir(tmp_path.parent)
    assert run(["fit", "--config", str(tmp_path / "fit.toml"), *QUICK]) == 0
    assert json.loads(capsys.readouterr().out)["model"]["law"] == "Mine"


def study_config(folder, law):
    options = f'law = "{law}", plain = true, draws = 0, fix = {{ c2 = 0 }}'
    (folder / "grid.toml").write_text(f'seeds = 2\ndata.u = "u.dat"\noptions = {{ {options} }}')
    return folder / "grid.toml"


@pytest.mark.slow
def test_the_workers_of_a_study_find_a_law_in_a_package(tmp_path):
    (tmp_path / "my_package").mkdir()
    (tmp_path / "my_package" / "laws.py").write_text(LAW)
    config = study_config(tmp_path, "my_package.laws:Mine")
    assert run(["study", str(config), "--workers", "2", "--out", "out"]) == 0
    rows = list(csv.DictReader((tmp_path / "out" / "study.csv").read_text().splitlines()))
    assert {(row["law"], row["status"]) for row in rows} == {("Mine", "ok")}


def test_a_law_in_a_lone_file_travels_to_a_machine_without_it(tmp_path):
    grid, _ = load_study(study_config(tmp_path, "mylaw:Mine"))
    packed = build_grid(**grid, curves=False)[0].task.pack()
    (tmp_path / "mylaw.py").unlink()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).options.law.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], input=packed).strip() == b"Mine"
