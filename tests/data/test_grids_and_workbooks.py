"""These tests read grids of arrays, HDF5 attributes, merged cells and tables from ``measure``."""

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchscale import read
from torchscale.data.table_file import MeasuredTable
from torchscale.warnings import ShortRunWarning

SIZES = (8, 16, 32)


@pytest.fixture
def grid(rows):
    return np.array(rows).T.reshape(4, 3, 4)


def test_each_size_may_have_its_own_temperatures(rows, grid, tmp_path, check):
    L, T, A, dA = grid
    np.savez(tmp_path / "grid", Ls=L[:, 0], Ts=T, U=A, U_err=dA, histogram=np.ones((3, 4, 5)))
    check(read(tmp_path / "grid.npz"))
    for lengths in ((4, 4, 4), (4, 3, 2)):
        kept = [row for i, row in enumerate(rows) if i % 4 < lengths[i // 4]]
        own = {size: np.array([row[1:] for row in kept if row[0] == size]) for size in SIZES}
        for form in ("{name}_L{size}", "{name}_{size}", "L{size}_{name}"):
            arrays = {
                form.format(name=name, size=size): own[size][:, i]
                for size in SIZES
                for i, name in enumerate(["T", "U", "U_err"])
            }
            np.savez(tmp_path / "columns", **arrays)
            check(read(tmp_path / "columns.npz"), kept)
        np.savez(tmp_path / "matrices", **{f"L{size}": own[size] for size in SIZES})
        check(read(tmp_path / "matrices.npz"), kept)


def test_samples_along_a_last_axis(grid, check):
    L, T, A, dA = grid
    check(read({"L": L[:, 0], "T": T[0], "m": np.stack([A - dA, A + dA], -1)}, average=True))


def test_hdf5_attributes(rows, tmp_path, check):
    with h5py.File(tmp_path / "curves.h5", "w") as file, h5py.File(tmp_path / "raw.h5", "w") as raw:
        for name, size in zip("abc", SIZES, strict=True):
            _, T, A, dA = np.array([row for row in rows if row[0] == size]).T
            file.create_group(name).update({"T": T, "A": A, "dA": dA})
            file[name].attrs.update({"L": [size], "code": np.array([b"ising"])})
            raw.create_group(name).attrs["L"] = [size]
            for i in range(4):
                raw[f"{name}/run{i}/m"] = [A[i] - dA[i], A[i] + dA[i]]
                raw[f"{name}/run{i}"].attrs["beta"] = [T[i]]
    check(read(tmp_path / "curves.h5"))
    check(read(tmp_path / "raw.h5", average=True))


def test_merged_cells_and_hidden_rows(rows, tmp_path, check):
    book = openpyxl.Workbook()
    sheet = book.active
    for row in [["Binder ratio"], ["L", "T", "U"], [None, None, "mean", "error"], *rows]:
        sheet.append(row)
    for cells in ("A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A7", "A8:A11", "A12:A15"):
        sheet.merge_cells(cells)
    sheet.row_dimensions[5].hidden = True
    book.save(tmp_path / "a.xlsx")
    data = read(tmp_path / "a.xlsx", columns="A=U")
    check(data)
    assert any("hidden rows are read too: 5." in note for note in data.provenance.notes)


def test_a_measured_table_keeps_its_blocks(rows, tmp_path):
    L, T, A, _ = np.repeat(rows, 2, axis=0).T
    pair = np.array([[4.0, 1.0], [1.0, 9.0]])
    blocks = tuple((np.array([i, i + 1]), (i + 1) * pair) for i in range(0, 24, 2))
    labels, warnings = np.array(["binder", "m"] * 12), (ShortRunWarning("short"),)
    table = MeasuredTable(labels, L, T, A, 0 * A, blocks, ("L", "K", "A"), warnings=warnings)
    table.save(str(tmp_path / "table.npz"))
    full = table.covariance().dense()
    with pytest.warns(ShortRunWarning):
        both = read(tmp_path / "table.npz", sizes="16:", where="set=binder,m")
        one = read(tmp_path / "table.npz", where="set=m")
    assert (both.observables, both.provenance.names[1]) == (("binder", "m"), "K")
    np.testing.assert_array_equal(both.covariance, full[8:, 8:])
    np.testing.assert_array_equal(one.covariance, full[1::2, 1::2])
    pd.DataFrame(table.rows()).assign(tau=A).to_csv(tmp_path / "table.csv", index=False)
    np.testing.assert_allclose(read(tmp_path / "table.csv").dA, table.dA)


@pytest.mark.parametrize(
    "names",
    ["Ls Ts U dU", "sizes betas binders binder_errs", "L_list p_values P errs", "ds ps Us dUs"],
)
def test_plural_names(names, grid, check):
    L, T, A, dA = grid
    check(read(dict(zip(names.split(), (L[:, 0], T[0], A, dA), strict=True))))
