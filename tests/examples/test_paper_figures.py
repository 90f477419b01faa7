"""These tests draw the five figures of the paper, at their quick settings."""

import csv
import runpy
from pathlib import Path

import pytest
from matplotlib.image import imread

from torchscale.cli.study_command import load_study
from torchscale.studies.grid import build_grid

ROOT = Path(__file__).parents[2]


@pytest.fixture
def draw(monkeypatch, tmp_path):
    """Runs one figure's command, checks its PNG, and gives the rows of its study."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    main = runpy.run_path(str(ROOT / "examples" / "paper_figures.py"))["main"]

    def draw(number):
        assert main([str(number), "--quick", "--workers", "1", "--out", str(tmp_path)]) == 0
        picture = imread(tmp_path / f"figure{number}-quick.png")
        assert picture.shape[1] == 2100 and picture[::4, ::4, :3].std() > 0.05
        table = tmp_path / f"figure{number}-quick" / "study.csv"
        rows = list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []
        assert all(row["status"] == "ok" for row in rows)
        return rows

    return draw


def misses(rows, model, parameter):
    """In the order of the grid."""
    own = (row for row in rows if (row["model"], row["parameter"]) == (model, parameter))
    return [abs(float(row["value"]) - float(row["truth"])) for row in own]


@pytest.mark.slow
def test_figure1_corrections_remove_the_bias_of_tc(draw, capsys):
    rows = draw(1)
    assert min(misses(rows, "paper, order 0", "tc")) > 0.15
    assert max(misses(rows, "paper, order 1", "tc") + misses(rows, "defaults", "tc")) < 0.08
    assert "Set 2: the correction is 0.0174" in capsys.readouterr().out


@pytest.mark.slow
def test_figure2_corrections_remove_the_bias_of_c2(draw, capsys):
    rows = draw(2)
    assert misses(rows, "paper, order 1", "c2")[0] < 0.5 * misses(rows, "paper, order 0", "c2")[0]
    assert "rms miss of c2" in capsys.readouterr().out


def test_figure3_needs_no_fit(draw):
    assert draw(3) == []


def test_figure4_compares_with_the_paper(draw, capsys):
    assert max(misses(draw(4), "paper, order 1", "tc")) < 1e-4
    assert "0.221652(2)" in capsys.readouterr().out


def test_figure5_fits_the_four_largest_sizes(draw, capsys):
    assert misses(draw(5), "paper, order 1", "c1")[0] < 0.05
    assert "L = 12 to 32" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "fits"),
    [("figure1", 360), ("figure2", 180), ("figure4", 21), ("figure5", 2), ("study", 8)],
)
def test_the_full_configs_are_valid(name, fits):
    grid, _ = load_study(ROOT / "configs" / f"{name}.toml")
    axes = (grid["data"], grid["selections"], grid["models"])
    assert len(build_grid(*axes, 1, grid["options"], False)) == fits
