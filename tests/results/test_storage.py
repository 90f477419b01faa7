"""These tests check that a result survives saving, and that its folder is replaced safely."""

import errno
import io
import json
import os
import signal
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.data.scaling_data import Provenance
from torchscale.results.archive import FORMAT
from torchscale.results.folder import CONTENTS_FILE, RESULT_FILE, check_folder, replace_contents
from torchscale.warnings import RowsDroppedWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1"
QUICK = {"order": 0, "field_order": 0, "draws": 0, "scan": False}


@pytest.fixture(scope="module")
def result():
    return ts.Result.load(FIXTURE)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def rewritten(folder, edit=lambda record: None, **arrays):
    """The fixture, with a changed record or other arrays."""
    with zipfile.ZipFile(FIXTURE / RESULT_FILE) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    record = json.loads(members["result.json"])
    edit(record)
    members["result.json"] = json.dumps(record)
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), array)
        members[f"{name}.npy"] = buffer.getvalue()
    with zipfile.ZipFile(folder / RESULT_FILE, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return folder


def test_format_1_loads_and_still_gives_its_curves(result):
    assert result.parameters["c1"].value == pytest.approx(1.5, abs=0.02)
    assert result.draws["c1"].shape == (40,)
    data = result.data
    assert (result.predict(data.L, data.T).mean - data.A).abs().max() < 4e-3


def test_everything_survives_a_round_trip(tmp_path):
    one, other = (ts.artificial_data(kind, points=7, correction=0) for kind in (1, 3))
    origin = Provenance(("β\udcff.dat",), ("N", "β", "χ"), ("a note",), (RowsDroppedWarning("2"),))
    within = 1e-6 * (0.8 * torch.eye(28) + 0.2)
    data = ts.ScalingData(
        *(torch.cat([getattr(one, name), getattr(other, name)]) for name in "LTA"),
        observable=["U"] * 28 + ["m/2"] * 28,
        covariance=torch.block_diag(within, within),
        provenance=origin,
    )
    priors = {"c1": torch.distributions.LogNormal(0.4, 0.3), "tc": "normal(0, 1)"}
    made = ts.fit(data, priors=priors, optimizer=torch.optim.LBFGS, seed=7, **QUICK)
    made.save(tmp_path / "new" / "run")
    loaded = ts.Result.load(tmp_path / "new" / "run")

    assert loaded.to_dict() == made.to_dict()
    assert (loaded.parameters, loaded.goodness) == (made.parameters, made.goodness)
    assert [type(w) for w in loaded.warnings] == [type(w) for w in made.warnings]
    assert replace(loaded.data.provenance, warnings=origin.warnings) == origin
    assert torch.equal(loaded.data.covariance, data.covariance)
    assert all(torch.equal(loaded.samples[name], made.samples[name]) for name in made.samples)
    assert (loaded.options.seed, loaded.options.optimizer) == (7, "LBFGS")
    assert loaded.options.priors["c1"].startswith("LogNormal")
    curves = [r.scaling_function([-50.0], observable="m/2").mean for r in (loaded, made)]
    assert torch.equal(*curves)
    loaded.save(tmp_path / "again")
    assert contents(tmp_path / "again") == contents(tmp_path / "new" / "run")


def test_data_without_errors_stay_so(result, tmp_path):
    data = ts.ScalingData(result.data.L, result.data.T, result.data.A)
    replace(result, data=data).save(tmp_path)
    assert not ts.Result.load(tmp_path / RESULT_FILE).data.has_errors


@pytest.mark.parametrize("name", ["Mine", "power", "PowerLaw"])
def test_a_users_law_is_saved_by_name_only(result, tmp_path, name):
    law = type(name, (ts.PowerLaw,), {})
    options, model = replace(result.options, law=law), replace(result.model, law=name)
    replace(result, options=options, model=model).save(tmp_path)
    ts.Result.load(tmp_path).save(tmp_path / "copy")

    bare = ts.Result.load(tmp_path / "copy")
    assert bare.parameters == result.parameters
    assert f"Law {name}," in str(bare)
    with pytest.raises(ts.InputError, match=r"load\(path, law="):
        bare.collapse()
    assert torch.equal(ts.Result.load(tmp_path, law=law).collapse().x, result.collapse().x)
    with pytest.raises(ts.InputError, match="user's own"):
        ts.Result.load(tmp_path, law=ts.PowerLaw)
    with pytest.raises(ts.InputError, match="built-in"):
        ts.Result.load(FIXTURE, law=law)


def test_a_name_in_the_file_is_never_imported(tmp_path):
    def edit(record):
        record["model"]["law"] = record["options"]["optimizer"] = "this.s"
        record["own_law"] = True

    assert ts.Result.load(rewritten(tmp_path, edit)).model.law == "this.s"
    assert "this" not in sys.modules


def test_a_later_release_may_add_fields_and_warning_codes(tmp_path):
    def edit(record):
        record["more"] = record["model"]["more"] = record["options"]["more"] = 1
        record["warnings"] = [{"code": "new-kind", "message": "Look."}]

    assert ts.Result.load(rewritten(tmp_path, edit)).warnings[0].code == "new-kind"


def test_a_newer_format_says_so(tmp_path):
    with pytest.raises(ts.InputError, match=f"format {FORMAT + 1}, from a newer"):
        ts.Result.load(rewritten(tmp_path, lambda record: record.update(format=FORMAT + 1)))


@pytest.mark.parametrize(
    "change",
    [
        {"edit": lambda record: record.pop("parameters")},
        {"edit": lambda record: record.update(format="1")},
        {"edit": lambda record: record["parameters"]["tc"].update(value="0")},
        {"edit": lambda record: record["sampling"].update(chains=3)},
        {"edit": lambda record: record["options"].update(draws=-1)},
        {"used": np.ones(3, bool)},
        {"samples": np.ones((2, 40))},
        {"A": np.array([{}] * 36, dtype=object)},
    ],
)
def test_an_inconsistent_file_is_refused(tmp_path, change):
    with pytest.raises(ts.InputError, match="damaged"):
        ts.Result.load(rewritten(tmp_path, **change))


def test_a_cut_or_altered_file_is_refused(tmp_path):
    whole = (FIXTURE / RESULT_FILE).read_bytes()
    for content in (b"", whole[:-100], whole.replace(b'"seed": 0', b'"seed": 1')):
        (tmp_path / RESULT_FILE).write_bytes(content)
        with pytest.raises(ts.InputError, match="damaged"):
            ts.Result.load(tmp_path)


def test_a_missing_result_is_named(tmp_path):
    with pytest.raises(ts.InputError, match=f"{RESULT_FILE}: cannot read"):
        ts.Result.load(tmp_path)


@pytest.fixture
def folder(tmp_path):
    """An earlier result with two figures, and a file of the user's."""
    replace_contents(tmp_path, b"old", {"collapse.png": b"old", "traces.png": b"old"})
    (tmp_path / "mine.png").write_bytes(b"mine")
    return tmp_path


def test_stale_figures_go_and_other_files_stay(folder):
    replace_contents(folder, b"new", {"collapse.png": b"new"})
    found = contents(folder)
    assert b"traces" not in found.pop(CONTENTS_FILE)
    assert found == {RESULT_FILE: b"new", "collapse.png": b"new", "mine.png": b"mine"}


def test_saving_keeps_only_the_figures_of_the_same_result(folder):
    before = contents(folder)
    replace_contents(folder, b"old", None)
    assert contents(folder) == before
    replace_contents(folder, b"new", None)
    assert contents(folder) == {RESULT_FILE: b"new", "mine.png": b"mine"}


def test_a_users_file_is_not_overwritten(folder):
    before = contents(folder)
    with pytest.raises(ts.InputError, match="mine.png is in the way"):
        replace_contents(folder, b"new", {"mine.png": b"new"})
    assert contents(folder) == before


def test_the_list_of_contents_reaches_nothing_outside(folder):
    (folder / "inner").mkdir()
    (folder / "inner" / CONTENTS_FILE).write_text(f"../mine.png\n{folder / 'mine.png'}\n")
    replace_contents(folder / "inner", b"new", None)
    assert (folder / "mine.png").exists()


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("owner", "step", "calls"), [(os, "fsync", 0), (os, "fsync", 3), (Path, "replace", 3)]
)
def test_a_full_disk_or_an_interrupt_changes_nothing(
    folder, monkeypatch, fault, owner, step, calls
):
    before, real, count = contents(folder), getattr(owner, step), iter(range(100))

    def failing(*arguments):
        if next(count) == calls:
            raise fault
        return real(*arguments)

    monkeypatch.setattr(owner, step, failing)
    with pytest.raises(type(fault)):
        replace_contents(folder, b"new", {"collapse.png": b"new"})
    assert contents(folder) == before


def test_ctrl_c_waits_for_the_renames(folder, monkeypatch):
    real = Path.replace

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return real(*arguments)

    monkeypatch.setattr(Path, "replace", interrupted)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            replace_contents(folder, b"new", {"collapse.png": b"new"})
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert contents(folder)["collapse.png"] == contents(folder)[RESULT_FILE] == b"new"


def test_checking_a_folder_creates_nothing(folder):
    before = contents(folder)
    check_folder(folder / "a" / "b")
    assert contents(folder) == before
    with pytest.raises(ts.InputError, match="not a folder"):
        check_folder(folder / "mine.png" / "b")
