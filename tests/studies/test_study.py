"""The grid, its table, and what a rerun does."""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchscale as ts
from torchscale.studies import run_study, study, task
from torchscale.studies.fit_keys import compute_key, list_numerical_files
from torchscale.studies.grid import build_grid

EXACT = {"order": 0, "field_order": 0, "scan": False, "draws": 0, "fix": {"c2": 0}}
SMALL = {"artificial": 1, "points": 5, "correction": 0.0}


def small(seed=0):
    return ts.artificial_data(1, seed=seed, points=5, correction=0.0)


def write(path, data):
    np.savetxt(path, np.column_stack([data.T, data.L, data.A, data.dA]))
    return {"file": path, "columns": {"T": 1, "L": 2, "A": 3, "dA": 4}}


def tasks_of(data=SMALL, selections=None, models=None, seeds=1, options=None):
    return [cell.task for cell in build_grid(data, selections, models, seeds, options, False)]


@pytest.fixture(scope="module")
def result():
    return ts.fit(small(), **EXACT)


@pytest.fixture
def calls(monkeypatch, result):
    """The options of each fit that is run. All give one stored result, which costs no time."""
    seen = []
    monkeypatch.setattr(task, "fit", lambda data, **options: seen.append(options) or result)
    return seen


def test_rows_hold_what_fit_gives(result):
    rows = {row["parameter"]: row for row in study(SMALL, options=EXACT)}
    assert list(rows) == [*result.parameters, *result.derived]
    row, estimate = rows["c1"], result.parameters["c1"]
    assert (row["value"], row["sd"], row["total"]) == (estimate.value, estimate.sd, estimate.total)
    assert (row["low"], row["high"]) == estimate.interval
    assert row["pull"] == (estimate.value - 1.5) / estimate.total
    assert (row["kind"], row["precision"], row["data_seed"]) == (1, 1e-3, 0)
    assert (row["law"], row["order"], row["points"], row["status"]) == ("power", 0, 20, "ok")
    assert rows["c2"]["fixed"] and rows["c2"]["pull"] is None


def test_the_grid_is_every_combination_in_order(calls, tmp_path):
    data = {
        "file": write(tmp_path / "a.dat", small(1)),
        "object": {"data": small(2), "labels": {"lattice": "square"}, "truth": {"tc": 0}},
        "artificial": SMALL | {"precision": [1e-3, 1e-2]},
    }
    selections = {"all": {}, "large": {"sizes": "12:", "labels": {"smallest": 12}}}
    models = {"plain": {"order": 0}, "corrected": {"order": 1}}
    rows = study(data, selections=selections, models=models, seeds=[3, 4], workers=1)
    table = pd.DataFrame(rows).query("parameter == 'tc'")
    assert len(table) == len(calls) == 4 * 2 * 2 * 2
    assert all(list(row) == list(rows[0]) for row in rows)
    assert list(table.data.unique()) == list(data)
    assert list(table.seed[:4]) == [3, 4, 3, 4]
    assert table.lattice.count() == 8 and table.truth.count() == 24
    assert (calls[7]["sizes"], calls[7]["order"], calls[7]["seed"]) == ((12, np.inf), 1, 4)
    assert {call["workers"] for call in calls} == {1}


def test_options_are_layered_and_can_start_from_the_truth():
    (only,) = tasks_of(
        SMALL | {"options": {"fix": {"c2": 0}, "order": 1, "draws": 8}},
        models={"m": {"fix": {"c3": 1}, "order": 2, "start": "truth"}},
        options={"draws": 0, "scan": False},
    )
    assert only.options.fix == {"c2": 0, "c3": 1}
    assert only.options.start == {"tc": 0, "c1": 1.5}
    assert (only.options.order, only.options.draws, only.options.scan) == (2, 8, False)


def test_warnings_become_codes(recwarn):
    data = small()
    rows = study(ts.ScalingData(data.L, data.T, data.A), options=EXACT)
    assert "no-errors" in rows[0]["warnings"].split()
    assert not [w for w in recwarn if issubclass(w.category, ts.ScalingWarning)]


def test_curves_are_kept_on_request(tmp_path):
    (fit,) = run_study(SMALL, options=EXACT, curves=True, out=tmp_path)
    function, points = (fit.outcome["curves"][""][name] for name in ("function", "points"))
    expected = np.interp(points["x"], function["x"], function["mean"])
    assert np.allclose(points["y"], expected, atol=5e-3)
    assert run_study(SMALL, options=EXACT, curves=True, out=tmp_path) == [fit]


def test_a_failed_fit_is_a_row_with_its_reason():
    rows = study(SMALL, selections={"none": {"sizes": "99:"}, "all": {}}, options=EXACT, workers=1)
    assert (rows[0]["status"], rows[0]["parameter"]) == ("failed", None)
    assert "no rows are left" in rows[0]["reason"]
    assert {row["status"] for row in rows[1:]} == {"ok"}


def test_a_failure_is_remembered_until_it_is_retried(calls, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(task, "fit", lambda data, **options: 1 / 0)
        failed = study(SMALL, out=tmp_path)
    assert failed[0]["reason"].startswith("ZeroDivisionError")
    assert study(SMALL, out=tmp_path) == failed and not calls
    assert study(SMALL, out=tmp_path, retry_failed=True)[0]["status"] == "ok"


@pytest.mark.parametrize("accident", [KeyboardInterrupt, MemoryError])
def test_an_accident_loses_only_the_running_fit(monkeypatch, result, tmp_path, accident):
    def fit(data, seed, **options):
        if seed == 2:
            raise accident
        return result

    monkeypatch.setattr(task, "fit", fit)
    with pytest.raises(accident):
        study(SMALL, seeds=4, out=tmp_path, workers=1)
    saved = [json.loads(path.read_text()) for path in (tmp_path / "fits").iterdir()]
    assert sorted(fit["labels"]["seed"] for fit in saved) == [0, 1]
    assert {(fit["format"], fit["outcome"]["status"]) for fit in saved} == {(1, "ok")}


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("full"), RuntimeError("can't allocate memory: 8 bytes")]
)
def test_a_lack_of_memory_is_no_lasting_failure(monkeypatch, result, tmp_path, error):
    def fit(data, seed, **options):
        if seed == 1:
            raise error
        return result

    monkeypatch.setattr(task, "fit", fit)
    with pytest.raises(ts.AnalysisError, match="1 of 3 fits were lost"):
        study(SMALL, seeds=3, out=tmp_path, workers=1)
    monkeypatch.setattr(task, "fit", lambda data, **options: result)
    assert {row["status"] for row in study(SMALL, seeds=3, out=tmp_path, workers=1)} == {"ok"}


def test_fits_on_an_accelerator_share_one_process(calls, monkeypatch):
    monkeypatch.setattr(task.Task, "on_cpu", False)
    study(SMALL, seeds=3)
    assert len(calls) == 3  # another process would not have been counted


def test_too_many_seeds_are_refused_at_once(calls):
    with pytest.raises(ts.InputError, match="the limit is 10,000"):
        study(SMALL, seeds=10**12)
    assert not calls


def test_a_rerun_does_only_what_is_missing_or_changed(calls, monkeypatch, tmp_path):
    entry = write(tmp_path / "a.dat", small())

    def new_fits(data=entry, **settings):
        calls.clear()
        study(data, out=tmp_path, workers=1, **settings)
        return len(calls)

    assert new_fits(seeds=2) == 2
    assert new_fits(seeds=3) == 1
    assert new_fits({"renamed": entry}, models={"same": {"order": "auto"}}) == 0
    assert new_fits(options={"order": 1}) == 1
    assert new_fits(selections={"large": {"sizes": (12, None)}}) == 1
    assert new_fits(selections={"large": {"sizes": "12:"}}) == 0
    write(tmp_path / "a.dat", small(1))
    assert new_fits() == 1
    monkeypatch.setattr(ts, "__version__", "99")
    assert new_fits() == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:100],
        lambda text: "[]",
        lambda text: text.replace('"format": 1', '"format": 2'),
        lambda text: text.replace('"points": 20', '"points": 21'),
    ],
)
def test_a_damaged_file_is_fitted_again(calls, tmp_path, damage):
    rows = study(SMALL, out=tmp_path)
    (path,) = (tmp_path / "fits").iterdir()
    path.write_text(damage(path.read_text()))
    assert study(SMALL, out=tmp_path) == rows
    assert len(calls) == 2


def test_objects_among_the_options_are_told_apart_by_content():
    def law(factor):
        class Mine(ts.PowerLaw):
            def scale(self):
                return super().scale() * factor

        return Mine

    def keys(value):
        models = {
            "law": {"law": law(value)},
            "prior": {"priors": {"c1": torch.distributions.Normal(value, 1.0)}},
            "optimizer": {"optimizer": partial(torch.optim.Adam, lr=value)},
            "function": {"optimizer": lambda parameters: torch.optim.Adam(parameters, lr=value)},
        }
        return [compute_key(each) for each in tasks_of(models=models)]

    assert keys(0.1) == keys(0.1)
    assert len({*keys(0.1), *keys(0.2)}) == 8


def test_a_key_covers_every_file_that_a_fit_runs():
    (job,), ran = tasks_of(options={"draws": 8, "warmup": 2, "scan": False}), set()
    sys.setprofile(lambda frame, event, argument: ran.add(frame.f_code.co_filename))
    try:
        assert job.run()["status"] == "ok"
    finally:
        sys.setprofile(None)
    ours = {path for path in map(Path, ran) if path.is_relative_to(Path(ts.__file__).parent)}
    assert "pool.py" in {path.name for path in ours} and ours <= set(list_numerical_files())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": []}, "needs data"),
        ({"data": "no-such-file.dat"}, "no-such-file.dat"),
        ({"data": {"a": {"labels": {}}}}, "exactly one of"),
        ({"data": {"data": [1, 2]}}, "must be a ScalingData"),
        ({"data": {"artificial": 4}}, "sets 1, 2 and 3"),
        ({"data": SMALL | {"precison": 1}}, "Did you mean 'precision'"),
        ({"data": SMALL | {"precision": "high"}}, "finite number"),
        ({"data": SMALL | {"points": "many"}}, "cannot make a set"),
        ({"data": SMALL | {"labels": {"value": 1}}}, "already has a column value"),
        ({"data": SMALL | {"labels": {"a": [1]}}}, "text or a number"),
        ({"data": [SMALL, SMALL]}, "name them apart"),
        ({"models": [{"order": 1}]}, "models: expected names"),
        ({"models": {"m": {"ordre": 1}}}, "model 'm'.*Did you mean 'order'"),
        ({"models": {"m": {"order": -1}}}, "model 'm'.*order must be"),
        ({"models": {"m": {"law": "powr"}}}, "unknown law"),
        ({"options": {"seed": 1}}, "own seeds"),
        ({"data": small(), "options": {"start": "truth"}}, "needs data with a truth"),
        ({"selections": {"s": {"sizes": "9:3"}}}, "selection 's'.*lower end"),
        ({"seeds": 0}, "seeds is empty"),
        ({"seeds": [1, 1]}, "twice"),
        ({"seeds": [0.5]}, "whole numbers"),
        ({"workers": 0}, "1 or more"),
        ({"executor": 2}, "executor must be"),
        ({"out": __file__}, "cannot make the folder"),
    ],
)
def test_mistakes_stop_the_study_before_any_fit(calls, settings, message):
    with pytest.raises(ts.InputError, match=message):
        study(**{"data": SMALL} | settings)
    assert not calls
