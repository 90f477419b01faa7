"""The package as a whole: its names, its layers, its manners and its metadata."""

import ast
import inspect
import json
import re
import subprocess
import sys
import tomllib
import warnings
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torchscale as ts

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
LAYERS = [
    *(
        "errors",
        "warnings",
        "old_paths",
        "plain_data",
        "own_files",
        "sparsity",
        "data",
        "series",
        "model",
        "inference",
        "fitting",
    ),
    *("results", "crosschecks", "analysis", "studies", "output", "cli"),
]

# Run in a new interpreter, since this one has imported the package already.
STATE_PROBE = """
import json, logging, os, pickle, random, signal, sys, warnings

import gpytorch, matplotlib, numpy, pyro, torch

def state():
    settings = [getattr(gpytorch.settings, name) for name in gpytorch.settings.__all__]
    fast = gpytorch.settings.fast_computations
    settings += [fast.covar_root_decomposition, fast.log_prob, fast.solves]
    return {
        "dtype and device": (torch.get_default_dtype(), torch.get_default_device()),
        "threads": torch.get_num_threads(),
        "autograd": (torch.is_grad_enabled(), torch.is_anomaly_enabled()),
        "validation": (torch.distributions.Distribution._validate_args, pyro.settings.get()),
        "torch's generator": torch.get_rng_state().tolist(),
        "NumPy's generator": pickle.dumps(numpy.random.get_state()),
        "Python's generator": random.getstate(),
        "NumPy's errors": (numpy.geterr(), numpy.get_printoptions()),
        "GPyTorch": [{k: v for k, v in vars(s).items() if k.startswith(("_state", "_global"))
                      and v is not None} for s in settings],
        "Pyro's parameters": list(pyro.get_param_store().keys()),
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "pyplot": "matplotlib.pyplot" in sys.modules,
        "warning filters": list(warnings.filters),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "environment": (dict(os.environ), os.getcwd(), list(sys.path)),
    }

def changed():
    return [name for name, value in state().items() if value != before[name]]

torch.optim.SGD([torch.zeros(1)])  # the first optimizer has torch finish its own set-up
torch.set_num_threads(2)
before = state()

import torchscale as ts
[getattr(ts, name) for name in ts.__all__]
report = {"import": changed()}

data = ts.artificial_data(1, points=7, correction=0)
options = dict(order=0, field_order=0, scan=False, draws=8, warmup=5, workers=1)
result = ts.fit(data, fix={"c2": 0}, **options)
result.suggest(count=1)
result.save("run")
ts.plot_collapse(ts.Result.load("run")).figure.savefig("collapse.png")
model = ts.ScalingGP(data)
model.eval()(*model.train_inputs)
print(json.dumps(report | {"calls": changed()}))
"""


def imported_names(path):
    """The dotted name of everything that a file imports, inside functions too."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def requirements(*extras):
    extra = (line for name in extras for line in PROJECT["optional-dependencies"][name])
    lines = [*PROJECT["dependencies"], *extra]
    return [line for line in lines if not line.startswith(PROJECT["name"])]


@pytest.mark.parametrize("name", ts.__all__)
def test_a_public_name_imports_and_is_documented(name):
    thing = getattr(ts, name)
    assert thing.__name__ == name and thing.__doc__
    assert name in dir(ts)
    assert f"::: {thing.__module__}.{name}\n" in (ROOT / "docs" / "api.md").read_text("utf-8")


def list_public_calls():
    """List each public function and class by name, and our own public methods of those classes."""
    calls = {name: getattr(ts, name) for name in ts.__all__}
    for kind in [call for call in calls.values() if isinstance(call, type)]:
        for name, method in inspect.getmembers(kind, inspect.isroutine):
            if name[0] != "_" and str(getattr(method, "__module__", "")).startswith("torchscale"):
                calls[f"{kind.__name__}.{name}"] = method
    del calls["Result"]  # only fit and Result.load make one
    return calls


@pytest.mark.parametrize("name", list_public_calls())
def test_the_help_describes_every_argument(name):
    call = list_public_calls()[name]
    if isinstance(call, type) and issubclass(call, Exception):
        assert "__init__" not in vars(call)  # so it takes only its message
        return
    described = re.findall(r"^ +\**(\w+): \S", inspect.getdoc(call), re.MULTILINE)
    assert set(inspect.signature(call).parameters) - {"self"} <= set(described)


def test_type_checkers_see_the_same_names():
    imports = imported_names(ROOT / "torchscale" / "__init__.py")
    own = [name.rpartition(".")[2] for name in imports if name.startswith("torchscale.")]
    assert sorted(own) == ts.__all__


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'fitt'"):
        _ = ts.fitt


@pytest.mark.versions
def test_importing_and_calling_change_no_global_state(tmp_path):
    command = [sys.executable, "-c", STATE_PROBE]
    probe = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert probe.returncode == 0, probe.stderr
    assert json.loads(probe.stdout) == {"import": [], "calls": []}


def test_a_layer_imports_only_those_above_it():
    faults = []
    for path in (ROOT / "torchscale").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if layer.startswith("__"):
            continue
        allowed = {"__version__", *LAYERS[: LAYERS.index(layer) + 1]}
        if layer == "inference":  # it sees only a log density
            allowed -= {"data", "model"}
        for name in imported_names(path):
            top, *rest = name.split(".")
            if top == "torchscale" and rest and rest[0] not in allowed:
                faults.append(f"{path.relative_to(ROOT)} imports {name}")
    assert faults == []


def test_no_import_runs_in_a_circle():
    files = [path for path in (ROOT / "torchscale").rglob("*.py") if path.stem != "__main__"]
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in files}
    del modules["torchscale.__init__"]  # which loads its names on first use
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    needs = {
        name: {n if n in modules else n.rpartition(".")[0] for n in imported_names(path)} - {name}
        for name, path in modules.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) >= len(modules)


def test_no_two_files_share_a_name():
    names = [path.name for path in (ROOT / "torchscale").rglob("[!_]*.py")]
    assert [name for name in names if names.count(name) > 1] == []


def test_every_import_is_a_declared_dependency():
    declared = {re.split(r"[\[>]", line)[0].replace("-", "_") for line in requirements()}
    optional = {"arviz", "distributed", "h5py", "openpyxl", "pyarrow"}
    known = {"torchscale", "pyro", *declared, *optional, *sys.stdlib_module_names}
    files = (ROOT / "torchscale").rglob("*.py")
    assert {name.split(".")[0] for path in files for name in imported_names(path)} <= known


def test_the_oldest_versions_are_the_declared_lower_bounds():
    extras = set(PROJECT["optional-dependencies"]) - {"dev"}
    bounds = {re.sub(r"(\[.*\])?>=", "==", line) for line in requirements(*extras)}
    lines = (ROOT / ".ci" / "oldest.txt").read_text("utf-8").splitlines()
    assert {line for line in lines if line and not line.startswith("#")} == bounds


@pytest.mark.parametrize("kind", [DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def test_a_deprecation_in_our_own_code_fails_a_test(kind):
    with pytest.raises(kind):
        warnings.warn_explicit("old", kind, "gp.py", 1, module="torchscale.model.gp")


def test_the_citation_has_this_version():
    assert f"\nversion: {ts.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
