"""These tests read many files at once, streams, archives and Python objects."""

import gzip
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from torchscale import InputError, Layout, read
from torchscale.data.readers.limits import LIMITS
from torchscale.results.folder import replace_contents
from torchscale.warnings import RowsDroppedWarning

INPUTS = Path(__file__).parent / "inputs"
SIZES = (8, 16, 32)
PER_SIZE = "{T} {A} {dA}"
NAMES = ["L", "T", "A", "dA"]


@pytest.fixture
def grid(rows):
    """Return the twelve rows as pyfssa has them: L[n], T[m], A[n, m] and dA[n, m]."""
    L, T, A, dA = np.array(rows).T.reshape(4, 3, 4)
    return L[:, 0], T[0], A, dA


@pytest.mark.parametrize(
    ("name", "top"),
    [
        ("L{L:03}.dat", ""),
        ("ising2d_q3_L={L}_seed{L}7.txt", "T m dm\n"),
        ("binderL{L}", ""),
        ("clock6_{L}_u.dat", ""),
        ("ising_{L}x{L}.dat", ""),
        ("N{L}_J1.5.dat", ""),
        ("L{L}/out.dat", ""),
        ("{L}/out.dat", ""),
        ("run{L}0.dat", "# L = {L}, sweeps = 1000\n"),
        ("run{L}0.dat", "# Lattice size: {L}\n"),
        ("L{L}.dat", "# one of L = 8, 16, 32\n"),
    ],
)
def test_a_file_for_each_size(name, top, lines, write, tmp_path, check):
    paths = [write(top.format(L=L) + lines(PER_SIZE, L), name.format(L=L)) for L in SIZES]
    write("Do as you like.", "LICENSE.md")
    check(read(*paths))
    check(read(paths))
    check(read(str(tmp_path / "*")))
    assert "skipped as not data: LICENSE.md" in read(tmp_path).provenance.notes[0]


@pytest.mark.parametrize("title", ["# L = {}", "# L={}\n# T A dA", '"L={}"'])
def test_gnuplot_blocks_with_a_size_each(title, lines, write, check):
    check(read(write("\n\n".join(f"{title.format(L)}\n{lines(PER_SIZE, L)}" for L in SIZES))))


def test_a_column_outranks_the_file_name(lines, write, check):
    check(read(write(lines(), "up_to_L32.dat")))
    check(read([write(lines(size=L), f"part{i}.dat") for i, L in enumerate(SIZES)]))


def test_a_folder_common_to_all_files_is_no_size(lines, write, check):
    check(read([write(lines(PER_SIZE, L), f"up_to_L32/u_{L}.dat") for L in SIZES]))


def test_a_file_for_each_point(rows, write, check):
    check(read([write(f"{T} {A} {dA}", f"L{L}_T{T}.dat") for L, T, A, dA in rows]))


def test_run_numbers_are_not_sizes(lines, write):
    with pytest.raises(InputError, match="put it in the file name"):
        read([write(lines(PER_SIZE, L), f"run{i + 2}.dat") for i, L in enumerate(SIZES)])


def test_name_and_comment_must_agree(lines, write):
    with pytest.raises(InputError, match="the name says L = 8.*line 1 says L = 16"):
        read(write("# L = 16\n" + lines(PER_SIZE, 8), "L8.dat"))


def test_moments_are_not_sizes(lines, write):
    paths = [write("T m2 m4\n" + lines("{T} {A} {i}", L), f"L{L}.dat") for L in SIZES]
    assert read(paths, columns="A=m2").sizes == list(SIZES)


def test_a_digit_of_a_random_name_is_not_the_size(lines, write, tmp_path, check):
    for L in SIZES:
        (tmp_path / f"L={L}").mkdir()
        write(lines(PER_SIZE, L), f"L={L}/926b40cb450648b19d5761d8f62ced30-0.dat")
    check(read(tmp_path))


def test_files_of_different_observables_are_not_merged(lines, write, tmp_path, check):
    for L in SIZES:
        write(lines(PER_SIZE, L), f"xy_{L}_u.dat")
        write(lines("{T} 9{A} {dA}", L), f"xy_{L}_sus.dat")
    with pytest.raises(InputError, match=r"different observables.*'file=xy_\*_sus.dat'"):
        read(tmp_path)
    check(read(tmp_path, where="file=xy_*_u.dat"))
    check(read(tmp_path, columns="set=file", where="set=u"))
    assert read(tmp_path, columns="set=file").observables == ("sus", "u")


@pytest.mark.parametrize(
    ("name", "sets"),
    [
        ("run-8/xy_{L}_{set}.dat", ("sus", "u")),
        ("2026-12-16/{set}/L{L}.dat", ("sus", "u")),
        ("{set}/L{L}/seed32.dat", ("sus", "u")),
        ("potts_q8_L{L}_{set}.dat", ("sus", "u")),
        ("{set}_L{L}.dat", ("m2", "m8")),
        ("{set}_L{L}.dat", ("chi", "m8")),
    ],
)
def test_a_number_that_only_equals_a_size_does_not_split_a_set(name, sets, lines, write, check):
    other, wanted = sets
    paths = [write(lines("{T} 9{A} {dA}", L), name.format(L=L, set=other)) for L in SIZES]
    paths += [write(lines(PER_SIZE, L), name.format(L=L, set=wanted)) for L in SIZES]
    assert read(paths, columns="set=file").observables == sets
    check(read(paths, columns="set=file", where={"set": wanted}))


def test_the_advised_pattern_keeps_a_number_that_only_equals_a_size(lines, write, tmp_path):
    for L in SIZES:
        write(lines(PER_SIZE, L), f"q8_L{L}_u.dat")
        write(lines("{T} 9{A} {dA}", L), f"q8_L{L}_sus.dat")
    with pytest.raises(InputError, match=r"'file=q8_L\*_sus.dat'") as refusal:
        read(tmp_path)
    assert "q*" not in str(refusal.value)


def test_whole_tables_are_merged_only_if_they_agree(lines, write):
    first = write(lines(), "a.dat")
    assert len(read(first, write(lines("{L} {T} {A}1 {dA}"), "b.dat"))) == 24
    with pytest.raises(InputError, match="disagree"):
        read(first, write(lines("{L} {T}1 9{A} {dA}"), "c.dat"))


def test_files_with_and_without_errors(lines, write):
    paths = write(lines(), "a.dat"), write(lines("{L} {T} {A}"), "b.dat")
    with pytest.raises(InputError, match="a.dat has errors, but .*b.dat has none"):
        read(*paths)
    assert not read(*paths, columns="dA=none").has_errors


def test_a_file_given_twice_counts_once(lines, write, tmp_path, check):
    check(read(write(lines()), tmp_path))


def test_streams(lines, write, monkeypatch, check):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines().encode("utf-16"))))
    assert read("-").provenance.sources == ("standard input",)
    check(read(io.StringIO(lines())))
    with write(lines()).open() as file:
        check(read(file))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("absent.dat", "absent.dat: no such file"),
        ("absent*.dat", "no file matches"),
        ("x" * 5000, "cannot be read"),
        (".", "no data files"),
        ([], "nothing to read"),
        (None, "type NoneType"),
        ({}, "no rows"),
        ({"L": [1, 2], "T": [1, 2, 3], "A": [1, 2, 3]}, "do not fit"),
        ({"L": [1, 2], "T": [1, 2], "A": [[1], [2, 3]]}, "not a regular array"),
        ({"L": [1, 2], "T": [1, 2], "A": [1j, 2]}, "row 1.*not a number"),
        (([1, 2], [1, 2]), "2 items"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_sources(source, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        read(source)


def test_python_objects(rows, grid, check):
    frame = pd.DataFrame(rows, columns=["size", "beta", "U", "U_err"])
    for source in (
        frame,
        frame.set_index(["size", "beta"]),
        frame.convert_dtypes(),
        frame.to_dict("list"),
        frame.to_dict("list") | {"cov": np.eye(12)},
        frame.to_records(index=False),
        pd.DataFrame(rows),
        np.array(rows),
        rows,
        grid,
        tuple(torch.tensor(array, requires_grad=True) for array in grid),
        dict(zip(["l", "rho", "a", "da"], grid, strict=True)),
        [{"L": L, "T": grid[1], "A": grid[2][i], "dA": grid[3][i]} for i, L in enumerate(SIZES)],
    ):
        check(read(source))


def test_a_square_grid_has_sizes_in_its_rows(rows, grid, check):
    L, T, A, dA = grid
    check(read((L, T[:3], A[:, :3], dA[:, :3])), [row for row in rows if row[1] < 0.46])


def test_masked_and_missing_entries_are_dropped(rows, grid):
    frame = pd.DataFrame(rows, columns=NAMES).convert_dtypes()
    frame.loc[0, "A"] = pd.NA
    for source in (frame, (*grid[:2], np.ma.masked_equal(grid[2], rows[0][2]))):
        with pytest.warns(RowsDroppedWarning, match="row 1"):
            assert len(read(source)) == 11


def test_npz(rows, grid, tmp_path, check):
    np.savez(tmp_path / "named", **dict(zip(NAMES, grid, strict=True)), seed=3, extra=np.ones(7))
    np.savez_compressed(tmp_path / "ordered", *grid)
    np.save(tmp_path / "matrix", rows)
    for name in ("named.npz", "ordered.npz", "matrix.npy"):
        check(read(tmp_path / name))


def test_pickles_are_never_loaded(lines, write, tmp_path):
    np.savez(tmp_path / "a", L=np.array([{}], object))
    np.save(tmp_path / "b", np.array([{}], object))
    with pytest.raises(InputError, match="never loaded"):
        read(tmp_path / "a.npz")
    with pytest.raises(InputError, match="never loaded"):
        read(write(lines()), covariance=tmp_path / "b.npy")


def test_hdf5(grid, tmp_path, check):
    with h5py.File(tmp_path / "grid.h5", "w") as file:
        file.update(zip(NAMES, grid, strict=True))
    with h5py.File(tmp_path / "groups.h5", "w") as file:
        file["meta/seeds"] = [1, 2]
        for i, L in enumerate(SIZES):
            file.create_group(f"L{L}").update({"T": grid[1], "A": grid[2][i], "dA": grid[3][i]})
    check(read(tmp_path / "grid.h5"))
    check(read(tmp_path / "groups.h5"))


def save_workbook(path, sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    for title, content in sheets.items():
        sheet = book.create_sheet(title)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(rows, tmp_path, check):
    indented = [["Title"], [], *([None, *row] for row in [NAMES, *rows])]
    check(read(save_workbook(tmp_path / "misnamed.csv", {"data": indented})))
    by_size = {f"L={L}": [row[1:] for row in rows if row[0] == L] for L in SIZES}
    check(read(save_workbook(tmp_path / "sizes.xlsx", by_size)))
    two = {"U": [NAMES, *rows], "chi": [NAMES, *((L, T, 9 + A, dA) for L, T, A, dA in rows)]}
    path = save_workbook(tmp_path / "two.xlsx", two)
    with pytest.raises(InputError, match="--where sheet=U"):
        read(path)
    check(read(path, where="sheet=U"))


def test_a_typo_in_a_workbook_names_its_row(rows, tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", {"data": [NAMES, *rows, [], [8, "O.5", 1, 1]]})
    with pytest.raises(InputError, match="row 15.*'O.5'"):
        read(path)


def test_a_missing_extra_says_what_to_install(rows, tmp_path, monkeypatch):
    path = save_workbook(tmp_path / "a.xlsx", {"data": rows})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl"):
        read(path)


@pytest.mark.parametrize("unit", ["bytes", "rows", "columns", "cells"])
def test_limits(unit, lines, write, monkeypatch):
    monkeypatch.setitem(LIMITS, unit, 2)
    with pytest.raises(InputError, match=f"the limit is 2 {unit}"):
        read(write(lines()))


def test_compression_does_not_get_round_the_limit(write, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 10_000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 20_000)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (10**10,), float, chunks=(100,))
    for path in (tmp_path / "a.xlsx", tmp_path / "a.h5", write(gzip.compress(b" " * 20_000))):
        with pytest.raises(InputError, match="too large"):
            read(path)


def test_plain_text_imports_no_optional_library(lines, write):
    code = (
        "import sys, torchscale; torchscale.read(sys.argv[1]);"
        "print({'pandas', 'h5py', 'openpyxl', 'charset_normalizer'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, write(lines())], text=True)
    assert output.strip() == "set()"


@pytest.mark.parametrize(
    ("name", "options", "points", "sizes"),
    [
        ("ising2d/ising-square-B.dat", {}, 86, 3),
        ("ising2d", {"columns": "set=file"}, 344, 3),
        ("percolation2d", {}, 272, 7),
        ("potts3", {"columns": "T=1,A=8,dA=10"}, 576, 8),
        ("toric", {}, 104, 8),
        ("toric", {"columns": "successes=succes,trials=N"}, 104, 8),
        ("quantum-critical", {}, 116, 4),
        ("xy2d/*_sus.dat", {}, 45, 5),
        ("xy2d", {"where": "file=*_u.dat"}, 70, 5),
        ("sinter", {"where": "c=transit_color_code"}, 60, 6),
    ],
)
def test_public_data(name, options, points, sizes, outside_data):
    data = read(outside_data / name, **options)
    assert (len(data), len(data.sizes), data.has_errors) == (points, sizes, True)


@pytest.mark.parametrize("inner", ["", "fit"])
def test_what_torchscale_wrote_among_the_input_is_skipped(inner, lines, write, tmp_path, check):
    write(lines(), "data/u.csv")
    out = tmp_path / "data" / inner
    replace_contents(out, b"PK", {"collapse.csv": b"L,T,x\n1,2,3\n", "summary.json": b"{}"})
    write("{}", f"data/study/fits/{32 * 'a'}.json")
    write("L,tc\n8,2\n", "data/study/study.csv")
    for sources in ([tmp_path / "data"], list((tmp_path / "data").rglob("*.csv"))):
        data = read(sources)
        check(data)
        assert any("torchscale wrote them" in note for note in data.provenance.notes)


def test_one_array_in_each_file():
    folder = INPUTS / "one_array_per_file"
    data = read(folder)
    for column, name in ((data.T, "temps"), (data.A, "ratio"), (data.dA, "ratio_err")):
        saved = [np.load(folder / f"{name}_p=0.05_L={L}.npy") for L in SIZES]
        np.testing.assert_array_equal(column, np.concatenate(saved))
    assert (data.sizes, data.observables) == (list(SIZES), ("",))


def test_a_list_of_paths_and_sizes(lines, write, tmp_path, check):
    for name, L in zip("abc", SIZES, strict=True):
        write(lines(PER_SIZE, L), f"data/{name}.dat")
    text = "# <path> <size>\n#./data/z.dat 4\n./data/a.dat \t8\n./data/b.dat \t16\ndata/c.dat 32\n"
    check(read(write(text, "inputFiles.dat")))
    check(read(tmp_path))
    with pytest.raises(InputError, match="d.dat: no such file"):
        read(write(text + "data/d.dat 64\n", "inputFiles.dat"))


@pytest.mark.parametrize("names", [("U", "U_err"), ("mean", "std"), ("chi", "dchi")])
def test_values_and_their_errors_in_two_files(names, frame, lines, write, check):
    wide = frame.pivot(index="T", columns="L")
    pair = list(zip(names, ("U", "U_err"), ("{T} {A}", "{T} {dA}"), strict=True))
    check(read([write(wide[column].to_csv(), f"{name}.csv") for name, column, _ in pair]))
    paths = [write(lines(form, L), f"{name}_L{L}.dat") for name, _, form in pair for L in SIZES]
    check(read(paths))
    check(read(paths, **Layout.guess(paths).keywords))


def test_a_file_for_each_point_with_a_row_for_each_observable(rows, write, check):
    paths = [write(f"U {A} {dA}\nE {-A} {dA}\n", f"L{L}/T{T}/out.txt") for L, T, A, dA in rows]
    write("L = 8\nsweeps = 100\n", "L8/params.txt")
    with pytest.raises(InputError, match="column 1 is U, E. Add --where 1=U "):
        read(paths)
    check(read(paths[0].parents[2], where="1=U"))
