"""The manual's notebooks are kept with their output, run as written, and show what they claim."""

import json
import shutil
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "docs" / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))

# What the text of each notebook claims of its numbers. This runs after the last cell.
CLAIMS = {
    "monte-carlo": """
for fit in (result, informed):
    assert not fit.warnings
    assert [match.name for match in fit.classes if match.compatible] == ["ising-2d"]
    for name, value in exact.items():
        estimate = (fit.parameters | fit.derived)[name]
        assert abs(estimate.value - value) < 2 * estimate.total, name
assert informed.derived["eta"].total < result.derived["eta"].total / 2
""",
    "torch-and-pyro": """
assert lowest < min(losses)
for name in ("tc", "c1"):
    by_hand, estimate = draws[name], same.parameters[name]
    assert abs(by_hand.mean() - estimate.value) < 0.5 * estimate.total, name
    assert 0.7 < by_hand.std() / estimate.total < 1.4, name
    assert default.parameters[name].total > estimate.total, name
assert abs(sum(ratios[10:]) / len(ratios[10:]) - 2) < 0.5
assert after.parameters["tc"].total < before.parameters["tc"].total
""",
    "scaling-law": """
assert not result.warnings
assert abs(result.parameters["floor"].value - 1.918) < 2 * result.parameters["floor"].total
assert prediction.mean < large_loss < prediction.high
""",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_holds_the_output_of_one_clean_run(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]


@pytest.mark.docs
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_its_claims_hold(path, tmp_path):
    import nbformat
    from nbconvert.preprocessors import ExecutePreprocessor

    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    ExecutePreprocessor().preprocess(notebook, {"metadata": {"path": str(tmp_path)}})
