"""These tests read netCDF, HDF5, MATLAB and other binary files, as their libraries write them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from scipy.io import netcdf_file, savemat

from torchscale import InputError, read
from torchscale.warnings import RowsDroppedWarning

INPUTS = Path(__file__).parent / "inputs"
SIZES, T = np.array([8, 16, 32]), np.linspace(2.2, 2.35, 7)
U = np.tanh(np.outer(SIZES, T - 2.27) / 4)
DU = np.full_like(U, 0.01)
NOISE = DU * (-1) ** np.arange(21).reshape(U.shape)
ROWS = np.column_stack([SIZES.repeat(7), np.tile(T, 3), U.ravel(), DU.ravel()])
ENGINES = ["scipy", "h5netcdf"]


def make_dataset(values, **attributes):
    variables = {"U": (("L", "T"), values, attributes), "dU": (("L", "T"), DU)}
    return xr.Dataset(variables, {"L": SIZES, "T": T})


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("missing", [-999.0, 9.969209968386869e36])
def test_missing_cells_of_netcdf(engine, missing, tmp_path, check):
    values = U.copy()
    values[0, 0] = missing
    attributes = {"missing_value": missing} if missing < 0 else {}
    make_dataset(values, **attributes).to_netcdf(tmp_path / "a.nc", engine=engine)
    with pytest.warns(RowsDroppedWarning, match="1 row"):
        check(read(tmp_path / "a.nc"), ROWS[1:])


@pytest.mark.parametrize("engine", ENGINES)
def test_the_size_in_a_global_attribute_beats_the_name(engine, tmp_path, check):
    for at, size in enumerate(SIZES):
        own = make_dataset(U).isel(L=at, drop=True).assign_attrs(L=size, title="run")
        own.to_netcdf(tmp_path / f"ising_{size**2}.nc", engine=engine)
    check(read(tmp_path), ROWS)


@pytest.mark.parametrize("engine", ENGINES)
def test_unsigned_packed_numbers(engine, tmp_path):
    packed = np.round((U + 1) * 120).astype(np.uint8).view(np.int8)
    attributes = {"_Unsigned": "true", "scale_factor": 1 / 120, "add_offset": -1.0}
    make_dataset(packed, **attributes).to_netcdf(tmp_path / "a.nc", engine=engine)
    np.testing.assert_allclose(read(tmp_path / "a.nc").A, U.ravel(), atol=0.005)


def test_the_default_fill_of_packed_integers(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("row", 21)
        for name, column in zip("LTU", ROWS.T, strict=False):
            file.createVariable(name, "d", ["row"])[:] = column
        error = file.createVariable("dU", "h", ["row"])
        error[:], error.scale_factor = [-32767] + [100] * 20, 1e-4
    with pytest.warns(RowsDroppedWarning, match="1 row"):
        np.testing.assert_allclose(read(tmp_path / "a.nc").dA, [0.01] * 20, rtol=1e-6)


def cell(*items):
    array = np.empty(len(items), object)
    for at, item in enumerate(items):
        array[at] = item
    return array


def struct_array(**fields):
    return np.rec.fromarrays([cell(*values) for values in fields.values()], names=list(fields))


COLUMNS = dict(zip(("L", "T", "U", "dU"), ROWS.T, strict=True))
MATLAB = {
    "struct of columns": {"res": COLUMNS},
    "struct of grids": {"res": {"L": SIZES, "T": T, "U": U, "dU": DU, "note": "cold start"}},
    "struct for each size": {"res": struct_array(L=SIZES, T=[T] * 3, U=U, dU=DU)},
    "struct for each point": {"res": struct_array(**COLUMNS)},
    "axes beside structs": {"L": SIZES, "T": T, "res": struct_array(U=U, dU=DU)},
    "cells": {"L": SIZES, "T": cell(T, T, T), "U": cell(*U), "dU": cell(*DU)},
    "cells of matrices": {"L": SIZES, "data": cell(*np.split(ROWS[:, 1:], 3))},
    "parameters apart": {"params": {"L": SIZES, "T": T, "J": 1}, "out": {"U": U, "dU": DU}},
    "unrelated cells": COLUMNS | {"names": cell("a", "b"), "logs": cell(np.ones(3), np.ones(5))},
}


@pytest.mark.parametrize("variables", MATLAB.values(), ids=MATLAB)
def test_matlab_structs_and_cells(variables, tmp_path, check):
    savemat(tmp_path / "r.mat", variables)
    check(read(tmp_path / "r.mat"), ROWS)


@pytest.mark.parametrize("name", ["cells", "unrelated cells"])
def test_cells_of_matlab_7_3(name, tmp_path, check):
    def store(group, name, value):
        if isinstance(value, str):
            stored, kind = np.array([[ord(letter)] for letter in value], np.uint16), "char"
        elif value.dtype == object:
            refs = group.file.require_group("#refs#")
            items = [store(refs, f"{name}{at}", item).ref for at, item in enumerate(value)]
            stored, kind = np.array(items, h5py.ref_dtype)[:, None], "cell"
        else:
            stored, kind = np.atleast_2d(value).T, "double"
        group[name] = stored
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    with h5py.File(tmp_path / "r.mat", "w", userblock_size=512) as file:
        for key, value in MATLAB[name].items():
            store(file, key, value)
    check(read(tmp_path / "r.mat"), ROWS)


def test_hdf5_has_a_limit_on_nesting(tmp_path):
    with h5py.File(tmp_path / "deep.h5", "w") as file:
        file["/".join(["g"] * 200)] = ROWS
    with pytest.raises(InputError, match="limit is 32 levels of nesting"):
        read(tmp_path / "deep.h5")


def test_parquet_with_even_sizes_as_its_index(tmp_path):
    frame = pd.DataFrame(
        {"m": [0.5, 0.4, 0.35, 0.3], "dm": 0.01}, pd.RangeIndex(8, 24, 4, name="L")
    )
    frame.to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").L.tolist() == [8, 12, 16, 20]


def test_runs_and_observables_in_one_array():
    path = Path(__file__).parent / "inputs" / "runs_and_observables.h5"
    with pytest.raises(InputError, match="--columns A=data.0 or --columns A=data.1"):
        read(path, average=True)
    with h5py.File(path) as file:
        samples = file["data"][..., 1]
    data = read(path, average=True, columns="A=data.1")
    np.testing.assert_allclose(data.A, samples.mean(0).ravel())
    np.testing.assert_allclose(data.dA, samples.std(0, ddof=1).ravel() / 6**0.5)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 1, 2, 0), (1, 2, 3, 0), (0, 2, 1, 3)])
def test_further_axes_in_any_order(order, check):
    samples = np.stack([np.stack([U + sign * NOISE, 5 - U], -1) for sign in (-1, 1)])
    arrays = {"L": SIZES, "T": T, "data": samples.transpose(order)}
    check(read(arrays, average=True, columns="A=data.0"), ROWS)


def test_one_further_axis(check):
    arrays = {"L": SIZES, "T": T, "U": np.stack([U - NOISE, U + NOISE])}
    check(read(arrays, average=True), ROWS)
    with pytest.raises(InputError, match="further axis.*--average.*A=U.0"):
        read(arrays)
    check(read(arrays | {"U": np.stack([U, DU], -1)}, columns="A=U.0,dA=U.1"), ROWS)


def test_a_vector_under_carlos_tempering(write, check):
    chain = {"parameter": "T", "values": list(T), "interval": 1}
    tasks = [
        {
            "parameters": {"Lx": int(size), "parallel_tempering": chain},
            "results": {"Corr": {"mean": [[1, u] for u in own], "error": [[0.1, 0.01]] * 7}},
        }
        for size, own in zip(SIZES, U, strict=True)
    ]
    path = write(json.dumps(tasks))
    with pytest.raises(InputError, match="such as Corr.0$"):
        read(path, columns="A=Corr")
    check(read(path, columns="A=Corr.1"), ROWS)


@pytest.fixture
def dataset(frame):
    return frame.set_index(["T", "L"]).to_xarray()


@pytest.mark.parametrize("name", ["axes_in_sibling_group.h5", "axes_in_sibling_group_per_size.h5"])
def test_axes_in_a_sibling_group(name):
    data = read(INPUTS / name)
    with h5py.File(INPUTS / name) as file:
        saved = file["results/S_mean"][1] if "results" in file else file["L_12/S_mean"][()]
        np.testing.assert_array_equal(data.A[data.L == 12], saved)
        np.testing.assert_array_equal(data.T[data.L == 12], file["params/ps"])
    assert len(data) == 36 and data.has_errors


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_names_its_axes_and_its_gaps(engine, rows, dataset, tmp_path, check):
    square, path = dataset.isel(T=slice(3)).copy(deep=True), tmp_path / "a.nc"
    square["U"][0, 0] = np.nan
    square.to_netcdf(path, engine=engine, encoding={"U": {"_FillValue": -999.0}})
    with pytest.warns(RowsDroppedWarning, match="1 row"):
        check(read(path), [row for row in rows[1:] if row[1] < 0.46])
    packed = {"dtype": "int32", "scale_factor": 1e-4, "_FillValue": -1}
    dataset.to_netcdf(path, engine=engine, encoding={"U": packed})
    check(read(path))


def test_a_third_axis_is_a_setting_or_a_set(dataset, check):
    both = xr.concat([dataset, dataset.assign(U=dataset.U + 1)], "h").assign_coords(h=[0.0, 0.5])
    with pytest.raises(InputError, match="--where h=0 "):
        read(both, columns="T=T")
    check(read(both, where="h=0"))
    named = both.rename(h="observable").assign_coords(observable=["binder", "chi"])
    assert read(named).observables == ("binder", "chi")


@pytest.mark.parametrize("link", [lambda file: file["L8/T"], lambda _: h5py.SoftLink("/L8/T")])
def test_linked_axes(link, frame, tmp_path, check):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for L, own in frame.groupby("L"):
            file.create_group(f"L{L}").update(own[["U", "U_err"]].to_dict("list"))
            file[f"L{L}/T"] = own["T"] if L == 8 else link(file)
        file["L8/loop"], file["L8/other"] = file["/"], h5py.ExternalLink("absent.h5", "/x")
    check(read(tmp_path / "a.h5"))


def test_a_group_for_each_observable(rows, frame, tmp_path, check):
    for L, own in frame.groupby("L"):
        with h5py.File(tmp_path / f"L{L}.h5", "w") as file:
            file.update({"T": own["T"], "U/mean": own.U, "U/error": own.U_err})
            file.update({"m2/mean": -own.U, "m2/error": own.U_err})
    check(read(tmp_path, columns="A=U"))
    for i, (L, T, A, dA) in enumerate(rows):
        with h5py.File(tmp_path / f"task{i}.h5", "w") as file:
            file.update({"parameters/L": L, "parameters/T": T, "results/U/count": 100})
            for name, value in (("U", A), ("E", -A)):
                file.create_group(f"results/{name}/mean").update({"value": value, "error": dA})
    check(read(tmp_path / "task*.h5", columns="A=U"))


def test_matlab(dataset, tmp_path, check):
    named = {name: dataset[name].values.T for name in ("L", "T", "U", "U_err")}
    scipy.io.savemat(tmp_path / "old.mat", named, do_compression=True)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, values in named.items():
            file.create_dataset(name, data=np.atleast_2d(values).T).attrs["MATLAB_class"] = "double"
    check(read(tmp_path / "old.mat"))
    check(read(tmp_path / "new.mat"))
