"""These tests run ``torchscale measure``."""

import csv
import json
import shlex
import subprocess
import sys

import numpy as np
import pytest

import torchscale as ts
from torchscale.cli.main import run

FLAGS = ["--columns", "m=2,e=3", "--dim", "2", "--observables", "binder,m"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Files without a header: the step, m and e. The first 100 steps are far from the rest."""
    folder, rng = tmp_path_factory.mktemp("runs"), np.random.default_rng(0)
    for L in (8, 16):
        for T in (2.2, 2.3):
            for seed in (1, 2):
                m, e = rng.normal(0.5, 0.1, 2000), rng.normal(T / 2 - 2.5, T / np.sqrt(2) / L, 2000)
                m[:100] = 1
                np.savetxt(folder / f"L{L}_T{T}_seed{seed}.dat", np.c_[np.arange(2000), m, e])
    return folder


@pytest.fixture
def measure(capsys):
    return lambda *words: (run(["measure", *map(str, words)]), *capsys.readouterr())


def test_json_holds_the_rows_and_the_notes_hold_each_run(measure, runs):
    status, out, err = measure(runs, *FLAGS, "--json")
    rows = json.loads(out)["rows"]
    assert status == 0 and len(rows) == 8 and err.count("cut, tau = ") == 8
    assert list(rows[0]) == ["set", "L", "T", "A", "dA", "tau"]
    for row in rows[4:]:
        assert row["set"] == "m" and abs(row["A"] - 0.5) < 4 * row["dA"] < 0.01
        assert row["tau"] == pytest.approx(0.5, rel=0.3)


def test_the_covariance_travels_through_the_file_and_a_selection(measure, runs, tmp_path):
    path = tmp_path / "new" / "table.npz"
    assert measure(runs, *FLAGS, "--reweight", 5, "--out", path, "--quiet") == (0, "", "")
    direct = ts.measure(runs, columns="m=2,e=3", dim=2, observables="binder,m", reweight=5)
    assert [group.rows.shape for group in direct.blocks.groups] == [(2, 10)]
    assert ts.read(path).covariance.equal(direct.covariance)
    assert ts.read(path, where="set=m").covariance.equal(direct.covariance[10:, 10:])


def test_a_plain_table_says_what_it_loses(measure, runs, tmp_path):
    status, _, err = measure(runs, *FLAGS, "--out", tmp_path / "table.csv")
    assert status == 0 and "loses the covariance" in err
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    data = ts.read(tmp_path / "table.csv")
    assert data.observables == ("binder", "m") and data.blocks is None
    assert data.dA.tolist() == [float(row["dA"]) for row in rows]


def test_one_run_with_numbered_columns_needs_no_torch(tmp_path):
    m = np.random.default_rng(0).normal(size=500)
    np.savetxt(tmp_path / "run.dat", np.c_[np.full(500, 4), np.full(500, 2.0), m])
    words = ["measure", "run.dat", "--columns=L=1,T=2,m=3", "--dim=2", "--observables=chi"]
    code = f"from torchscale.cli.main import *; run({words}); assert 'torch' not in sys.modules"
    out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert float(out.split()[9]) == pytest.approx(16 / 2 * abs(m).var())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--columns"),
        (["--columns", "m=2", "--reweight", "5", "--dim", "2"], "reweighting needs the column e"),
        ([*FLAGS, "--out", "table.txt"], ".npz or .csv"),
        ([*FLAGS, "--sizes", "100:"], "L"),
    ],
)
def test_faults(measure, runs, words, message):
    status, out, err = measure(runs, *words)
    assert (status, out) == (2, "") and message in err


def test_a_series_is_never_overwritten(measure, tmp_path):
    path = tmp_path / "L8_T2.csv"
    np.savetxt(path, np.random.default_rng(0).normal(size=500), header="m", comments="")
    before = path.read_bytes()
    assert measure(path, "--out", path)[0] == 2
    assert path.read_bytes() == before


def test_a_name_in_the_csv_stays_text(measure, tmp_path):
    m = np.random.default_rng(0).normal(size=500)
    for size in (8, 16):
        (tmp_path / f"L{size}.csv").write_text("m,=1+1\n" + "".join(f"{x},2.2\n" for x in m + size))
    out = tmp_path / "out" / "t.csv"
    assert measure(tmp_path, "--columns", "T=2", "--out", out)[0] == 0
    assert out.read_text().startswith("set,L,'=1+1,A,dA,tau\n")


@pytest.fixture
def moments(tmp_path, monkeypatch):
    """Write a table whose samples serve every T, and give its m2 and m4 as [L, T, sample]."""
    monkeypatch.chdir(tmp_path)

    def write(samples):
        rng = np.random.default_rng(0)
        m2 = 1 + rng.random((2, 1, samples)) + 0.02 * rng.random((2, 3, samples))
        m4 = m2**2 * (2 + 0.1 * rng.random(m2.shape))
        axes = np.meshgrid([8, 16], [1.1, 1.2, 1.3], range(samples), indexing="ij")
        rows = np.column_stack([values.ravel() for values in (*axes, m2, m4)])
        np.savetxt("samples.csv", rows, delimiter=",", header="L,T,sample,m2,m4", comments="")
        return m2, m4

    return write


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("m4/m2^2", lambda m2, m4, L: m4.mean(axis=2) / m2.mean(axis=2) ** 2),
        ("1e2*log(m2)/L", lambda m2, m4, L: 100 * np.log(m2).mean(axis=2) / L),
        ("$5-m2^2", lambda m2, m4, L: (m4 - m2**2).mean(axis=2)),
        ("4", lambda m2, m4, L: m2.mean(axis=2)),
    ],
)
def test_average_names_a_command_that_keeps_the_covariance(measure, moments, value, expected):
    m2, m4 = moments(60)
    notes = ts.read("samples.csv", columns={"A": value}, average=True).provenance.notes
    (note,) = (note for note in notes if "measure keeps the correlations" in note)
    status, _, err = measure(*shlex.split(note.partition("torchscale measure")[2]))
    assert status == 0 and "shared across T" in err
    data = ts.read("table.npz")
    np.testing.assert_allclose(data.A, expected(m2, m4, np.array([[8], [16]])).ravel())
    assert [group.rows.shape for group in data.blocks.groups] == [(2, 3)]


def test_few_samples_are_pointed_to_measure_and_their_warnings_reach_the_fit(measure, moments):
    moments(8)
    with pytest.raises(ts.InputError, match="not one experiment.*torchscale measure samples.csv"):
        ts.read("samples.csv", columns="A=m2", average=True)
    status, out, err = measure("samples.csv", "--observables", "a=[m2]", "--shared", "T")
    assert status == 0 and "tau" not in out and "warning (few-samples)" in err
    assert measure("samples.csv", "--observables", "a=[m2]", "--out", "table.npz")[0] == 0
    with pytest.warns(ts.ScalingWarning, match="fewer than 10 samples"):
        ts.read("table.npz")
