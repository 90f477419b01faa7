"""These tests check how raw series are split into runs, and how long files are read quickly."""

import gzip

import numpy as np
import pytest

from torchscale import InputError
from torchscale.data.readers.formats import text as long_files
from torchscale.data.readers.limits import LIMITS
from torchscale.series.splitting import read_samples

M, E = np.random.default_rng(0).normal(size=(2, 30)).round(5)


@pytest.fixture
def write(tmp_path):
    def write(content, name):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def series(template="{i} {m} {e}", count=1):
    pairs = enumerate(zip(np.tile(M, count), np.tile(E, count), strict=True))
    return "".join(template.format(i=i, m=m, e=e) + "\n" for i, (m, e) in pairs)


def runs(*sources, **options):
    return list(read_samples(sources, ("m", "e", "sk"), **options))


@pytest.mark.parametrize(
    ("name", "top", "template", "columns", "t_name"),
    [
        ("L8/beta0.4.dat", "", "{i} {m} {e}", "m=2,e=3", "beta"),
        ("L8_T0.4.dat", "", "{m} {e}", "m=1,e=2", "T"),
        ("L8_T0.4.dat", "# t E M acc\n", "{i} {e} {m} 0.{i}", None, "T"),
        ("a.dat", "# L = 8, K = 0.4\nm,e\n", "{m},{e}", None, "K"),
        ("a.dat", "e temp m size\n", "{e} 0.4 {m} 8", None, "temp"),
        ("a.dat", "", "8 0.4 {m} {e}", "m=3,e=4", ""),
        ("L8.dat", "", "{m} {e} 0.4", "m=1,e=2,beta=3", "beta"),
        ("L8_T0.4.dat", "M2 e\n", "{m}e1 {e}", "m=M2/(L+2)", "T"),
    ],
)
def test_one_run(name, top, template, columns, t_name, write):
    (run,) = runs(write(top + series(template), name), columns=columns)
    assert (run.L, run.T, run.t_name, sorted(run.columns)) == (8, 0.4, t_name, ["e", "m"])
    np.testing.assert_allclose([run.columns["m"], run.columns["e"]], [M, E])


def test_points_that_take_turns_keep_their_order():
    table = {"L": 8, "beta": np.tile([0.5, 0.4], 15), "m": M}
    low, high = runs(table)
    assert (low.T, high.T) == (0.4, 0.5)
    assert (low.columns["m"].tolist(), high.columns["m"].tolist()) == (
        M[1::2].tolist(),
        M[::2].tolist(),
    )
    assert len(runs(table, t_range="0.45:")) == 1


@pytest.mark.parametrize(
    ("name", "column", "sources"),
    [
        ("seed", np.tile([7, 9], 15), ["dict, seed 7", "dict, seed 9"]),
        ("chain", np.repeat(["a", "b"], 15), ["dict, chain a", "dict, chain b"]),
        ("sweep", np.tile(np.arange(15), 2), ["dict, run 1", "dict, run 2"]),
        ("seed", np.arange(30), ["dict"]),
        ("time", np.abs(E), ["dict"]),
    ],
)
def test_replicas_in_one_table(name, column, sources):
    found = runs({"L": 8, "T": 2, name: column, "m": M})
    assert [run.source for run in found] == sources
    assert sorted(np.concatenate([run.columns["m"] for run in found])) == sorted(M)


def test_a_table_of_results_is_no_series(write, tmp_path):
    table = write("set,L,T,A,dA,tau\nm,8,2,0.5,0.1,3\n", "table.csv")
    write(series("{m}"), "L8_T2.dat")
    assert len(runs(tmp_path)) == 1
    with pytest.raises(InputError, match="table of results"):
        runs(table)


def test_files_are_opened_one_at_a_time_with_sizes_from_all_names(write, tmp_path):
    write(series("{m}"), "8/0.4.txt")
    write(series("{m}") + "nan\n", "16/0.5.txt")
    found = read_samples([tmp_path], ["m"])
    first = next(found)
    assert (first.L, first.T) == (8, 0.4)
    with pytest.raises(InputError, match="0.5.txt, line 31: m.*must be finite"):
        next(found)


def test_replicas_are_no_copies_and_share_their_settings(write):
    first = write(series("{m}"), "L8_T2_h0.1_seed1.txt")
    assert len(runs(first, write(series("{e}"), "L8_T2_h0.1_seed2.txt"))) == 2
    assert len(runs(first, write(series("{m}"), "L8_T2_h0.1_seed3.txt"))) == 1
    other = write(series("{e}"), "L8_T2_h0.2_seed1.txt")
    with pytest.raises(InputError, match="h is 0.1, 0.2"):
        runs(first, other, columns="T=T")
    assert len(runs(first, other, columns="T=T", where="h=0.2")) == 1


@pytest.fixture
def short_pieces(monkeypatch):
    """Has small files take the way of long ones."""
    monkeypatch.setattr("torchscale.data.readers.formats.content._LONG", 0)
    monkeypatch.setattr(long_files, "_HEAD", 200)
    monkeypatch.setattr(long_files, "_PIECE", 300)
    monkeypatch.setitem(LIMITS, "bytes", 1000)  # which the other way would refuse


@pytest.mark.parametrize("template", ["{m} {e}", "{m},{e}\r", " {m}\t{e} \n"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_long_file_reads_as_a_short_one(pack, template, write, short_pieces):
    header = template.format(m="m", e="e") + "\n"
    text = "".join(f"# T = {T}\n{header}{series(template, 3)}" for T in (1, 2))
    first, second = runs(write(pack(text.encode()), "L8.dat"))
    assert (first.T, second.T) == (1, 2)
    assert first.columns["e"].tolist() == second.columns["e"].tolist() == E.tolist() * 3


def test_a_long_file_names_a_faulty_line_and_has_a_limit(write, short_pieces, monkeypatch):
    with pytest.raises(InputError, match="line 92: expected 3 values"):
        runs(write(series(count=3) + "\n91 0.1", "L8_T1.dat"), columns="m=2")
    monkeypatch.setitem(LIMITS, "numbers", 200)
    with pytest.raises(InputError, match="the limit is 200 numbers"):
        runs(write(series(count=3), "L8_T1.dat"), columns="m=2")


def test_npy_is_mapped(tmp_path, short_pieces):
    np.save(tmp_path / "L8_T1.npy", np.tile(M, 10))
    assert runs(tmp_path)[0].columns["m"].tolist() == M.tolist() * 10
