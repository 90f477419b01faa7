"""What the releases saved still opens, and their names still import."""

import inspect
import json
import re
import runpy
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.data.artificial import artificial_curve
from torchscale.fitting.layer import Fits
from torchscale.old_paths import OLD_PATHS
from torchscale.studies import run_study
from torchscale.warnings import EarlierFitsWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "tests" / "fixtures" / "released"
SECOND = FOLDER.with_name("released-2")
THIRD = FOLDER.with_name("released-3")
SAVED = {f: json.loads((f / "expected.json").read_text()) for f in (FOLDER, SECOND, THIRD)}
MAKERS = {folder: runpy.run_path(str(folder / "make.py")) for folder in SAVED}
EXPECTED, CASES = SAVED[FOLDER], MAKERS[FOLDER]["cases"]()
RESULTS = sorted(file.parent for folder in SAVED for file in folder.glob("*/result.torchscale"))


def assert_holds(found, expected):
    """Every key and value of ``expected``; ``found`` may have more keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == expected


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parent.name}/{path.name}")
@pytest.mark.versions
def test_a_saved_result_opens_whole_with_the_same_curves(path, tmp_path):
    result, before = ts.Result.load(path), SAVED[path.parent][path.name]
    assert_holds(result.to_dict(), before["json"])
    found = MAKERS[path.parent]["curves"](result)
    for key, expected in before["curves"].items():
        reach = np.abs(before["curves"][key.replace(" sd", " mean")]).max()
        np.testing.assert_allclose(found[key], expected, 1e-5, 1e-7 * reach, err_msg=key)
    result.save(tmp_path)
    assert ts.Result.load(tmp_path).to_dict() == result.to_dict()


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("sampled", "paper")])
def test_explicit_orders_have_the_maximum_and_the_likelihood_that_they_had(name):
    (data, options), before = CASES[name], EXPECTED[name]["json"]
    at_map = {key: estimate["map"] for key, estimate in before["parameters"].items()}
    model = {key: value for key, value in options.items() if key not in ("scan", "draws")}
    posterior = ts.LogPosterior(data, **model)
    likelihood = posterior.log_likelihood(posterior.to_raw(at_map)).item()
    assert likelihood == pytest.approx(before["log_likelihood"], abs=1e-6)
    result = ts.fit(data, **options)
    for key in posterior.names:
        assert (
            abs(result.parameters[key].map - at_map[key]) < 1e-3 * before["parameters"][key]["sd"]
        )


@pytest.mark.parametrize("name", ["sampled", "stated", "prior", "joint", "dynamic"])
def test_a_saved_plan_gives_on_a_resample_what_it_gave(name):
    found = MAKERS[THIRD]["replayed"](ts.Result.load(THIRD / name))
    for key, (value, total) in SAVED[THIRD][name]["replayed"].items():
        assert found[key] == pytest.approx([value, total], abs=0.01 * total), key


@pytest.mark.parametrize("name", ["sampled", "stated"])
def test_a_saved_state_of_a_layer_loads(name):
    result, before = ts.Result.load(THIRD / name), SAVED[THIRD][name]["layer"]
    state = {k: torch.tensor(v, dtype=torch.float64) for k, v in before["state_dict"].items()}
    layer = ts.FitLayer(result, follow=True)
    layer.load_state_dict(state)
    assert all(torch.equal(layer.state_dict()[key], state[key]) for key in state)
    out = layer(MAKERS[THIRD]["resample"](result.data).A)
    found = [out.value["tc"].item(), out.total["tc"].item()]
    assert found == pytest.approx(before["tc"], abs=0.01 * before["tc"][1])


def test_a_plans_family_has_the_attributes_that_it_had():
    family = ts.Result.load(THIRD / "prior").plan.family
    assert (family.law, family.order, family.field_order, family.pooled) == ("power", 3, 2, True)
    assert (dict(family.fix)["c2"], family.free, family.priors) == (0, ("warp",), ("c3",))


@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: folder.name)
def test_a_saved_study_is_used_and_says_so(folder, tmp_path):
    shutil.copytree(folder / "study", tmp_path / "study")
    with pytest.warns(EarlierFitsWarning, match="2 of the fits"):
        assert MAKERS[folder]["study"](tmp_path / "study") == SAVED[folder]["study"]


def test_a_measured_table_opens_with_its_covariance():
    data, before = ts.read(SECOND / "table.npz"), SAVED[SECOND]["table"]
    assert data.A.tolist() == [row["A"] for row in before["rows"]]
    assert data.covariance.tolist() == before["covariance"]


@pytest.mark.versions
def test_a_saved_state_dict_loads():
    model = ts.ScalingGP(CASES["paper"][0], fix={"c2": 0})
    saved = {k: torch.tensor(v, dtype=torch.float64) for k, v in EXPECTED["state_dict"].items()}
    model.load_state_dict(saved)
    assert {n: v.item() for n, v in model.values().items()} == pytest.approx(EXPECTED["values"])


def released_paths():
    """What the releases' references list, and what their other pages import."""
    pages = "".join(page.read_text("utf-8") for page in FOLDER.parent.glob("*/manual/api.txt"))
    listed = set(re.findall(r"^::: (\S+)$", pages, re.MULTILINE))
    return sorted(
        {*listed, "torchscale.studies.run_study", "torchscale.analysis.studies.run_study"}
    )


def imported(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


@pytest.fixture(scope="module")
def in_use():
    """By name, the public objects, and the types of what they give back today."""
    result = ts.Result.load(SECOND / "laplace")
    frame = ts.ScalingGP(result.data).parts[0].frame
    returned = [
        *(result.parameters["tc"], result.collapse(), result.scaling_function()),
        *(result.suggest(count=1)[0], result.crossings, frame),
        frame.points(result.data.L, result.data.T),
    ]
    types = [kind for thing in (result, *returned) for kind in type(thing).__mro__]
    others = [Fits, run_study, artificial_curve, *(getattr(ts, name) for name in ts.__all__)]
    return {thing.__name__: thing for thing in (*types, *others)}


@pytest.mark.parametrize("path", released_paths())
def test_a_released_import_path_gives_what_the_package_uses(path, in_use):
    assert imported(path) is in_use[path.rpartition(".")[2]]


@pytest.mark.parametrize(
    ("path", "names"),
    [
        item
        for f in (SECOND, THIRD)
        for item in json.loads((f / "keywords.json").read_text()).items()
    ],
)
def test_a_released_import_path_takes_the_arguments_it_took(path, names):
    inspect.signature(imported(path)).bind_partial(**dict.fromkeys(names))


def test_the_classes_that_a_pickled_model_names_are_found():
    names = [
        "exact.MeasuredErrors",
        "observable.Observable",
        "space.ParameterSpace",
        "foreign.Weak",
    ]
    for name in (*names, "specification.Specification", "terms.hidden_exponent"):
        assert imported(f"torchscale.model.{name}").__name__ == name.partition(".")[2]


def test_the_helpers_that_the_released_examples_import_are_found():
    """Users copy the examples, so these names stay although the manual does not list them."""
    for path in (FOLDER.parent / "example-imports.txt").read_text("utf-8").split():
        module, _, name = path.rpartition(".")
        assert hasattr(__import__(module, fromlist=[name]), name), path


def test_every_released_module_still_imports():
    for path in SAVED[THIRD]["modules"]:
        assert import_module(path).__name__ == path
    for old, present in OLD_PATHS.items():
        module = import_module(f"torchscale.{present}")
        name = next(name for name in vars(module) if not name.startswith("_"))
        assert imported(f"torchscale.{old}.{name}") is getattr(module, name)
