"""These tests check a result's CSV and LaTeX tables, and the names of its files."""

import csv
import io
from dataclasses import replace

import pytest

from torchscale.data.rows import Part
from torchscale.output import tables
from torchscale.output.latex import write_parameters_latex
from torchscale.output.names import make_suffixes


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_parameters_keep_their_full_precision(result):
    found = {row["parameter"]: row for row in rows(tables.write_parameters_csv(result))}
    assert float(found["c1"]["value"]) == result.parameters["c1"].value
    assert float(found["nu"]["total"]) == result.derived["nu"].total
    assert (found["c2"]["sd"], found["c2"]["status"]) == ("", "fixed")


def test_every_model_refit_and_point_has_a_row(result):
    assert [row["chosen"] for row in rows(tables.write_models_csv(result))].count("1") == 1
    assert len(rows(tables.write_stability_csv(result))) == len(result.stability)
    assert [float(row["x"]) for row in rows(tables.write_collapse_csv(result))] == pytest.approx(
        result.collapse().x.tolist()
    )


def test_the_scaling_function_is_the_results(result):
    row = {
        key: float(cell) for key, cell in rows(tables.write_scaling_function_csv(result))[9].items()
    }
    assert row["F"] == pytest.approx(float(result.scaling_function(row["x"]).mean))
    assert row["f1_map_sd"] == pytest.approx(float(result.correction(1, row["x"], at_map=True).sd))


@pytest.mark.parametrize("table", [tables.write_collapse_csv, tables.write_scaling_function_csv])
def test_a_label_is_no_formula(joint, table):
    assert {row["observable"] for row in rows(table(joint))} == {"'=1+$_{", "../<i>"}


def test_latex_has_the_physical_parameters(result):
    tiny = replace(result.parameters["tc"], value=1.2341e-7, sd=5e-10, systematic=2e-10)
    changed = replace(result, parameters=result.parameters | {"tc": tiny}, undetermined=("c3",))
    text = write_parameters_latex(changed)
    assert r"${T}_c$ & $1.234(5)(2) \times 10^{-7}$ \\" in text
    assert r"$c_{2}$ & $0$ (fixed) \\" in text
    assert r"$\omega_\mathrm{eff}$ & not determined \\" in text
    assert "noise" not in text


def test_a_label_is_no_tex(joint):
    text = write_parameters_latex(joint)
    assert r"$c_{2}$ (=1+\$\_\{)" in text
    assert r"(../\textless{}i\textgreater{})" in text
    assert text.isascii()


@pytest.mark.parametrize(
    ("labels", "ends"),
    [
        ([""], [""]),
        (["0", "../m"], ["-0", "-m"]),
        (["M", "m"], ["-1_M", "-2_m"]),
        (["χ", "U"], ["-1", "-2_U"]),
    ],
)
def test_labels_become_distinct_plain_file_names(labels, ends):
    assert list(make_suffixes([Part(label, "") for label in labels]).values()) == ends
