"""These tests save a random table as pandas, xarray, h5py and NumPy do, and read it back."""

import h5py
import numpy as np
import pandas as pd
import pytest

from torchscale import Layout, read

WAYS = {}


class Saved:
    """This holds a random table in several shapes, and a folder for its files."""

    def __init__(self, seed, folder):
        random = np.random.default_rng(seed)
        self.folder = folder
        self.sizes = np.sort(
            random.choice([6, 8, 12, 16, 24, 32, 48, 64], random.integers(6, 8), False)
        )
        count = len(self.sizes) + seed % 2 * random.integers(1, 5)  # every other grid is square
        self.controls = np.linspace(*random.uniform((0.1, 1.5), (1, 2.5)), count).round(4)
        x = np.outer(self.sizes, self.controls - self.controls.mean())
        self.errors = random.uniform(0.001, 0.004, x.shape)
        self.values = random.normal(1 + np.tanh(x / 20), self.errors)
        self.L, self.T = random.choice(["L", "size"]), random.choice(["T", "beta", "p", "h"])
        pairs = [("U", "U_err"), ("m_mean", "m_sem"), ("binder", "dbinder"), ("avg_x", "std_x")]
        self.L, self.T, self.A, self.dA = map(str, (self.L, self.T, *pairs[random.integers(4)]))
        grids = [*np.meshgrid(self.sizes, self.controls, indexing="ij"), self.values, self.errors]
        self.rows = np.column_stack([grid.ravel() for grid in grids])
        self.frame = pd.DataFrame(self.rows, columns=[self.L, self.T, self.A, self.dA])
        self.frame = self.frame.astype({self.L: int})
        self.axes = {self.L: self.sizes, self.T: self.controls}
        self.grids = {self.A: self.values, self.dA: self.errors}

    def by_size(self):
        return [(L, own.drop(columns=self.L)) for L, own in self.frame.groupby(self.L)]

    def path(self, name):
        (self.folder / name).parent.mkdir(exist_ok=True)
        return self.folder / name


FRAMES = {
    "long": lambda s: s.frame,
    "shuffled": lambda s: s.frame.sample(frac=1, random_state=0).iloc[:, ::-1],
    "indexed": lambda s: s.frame.set_index([s.L, s.T]),
    "pivot": lambda s: s.frame.pivot(index=s.T, columns=s.L),
    "pivot, sizes first": lambda s: FRAMES["pivot"](s).swaplevel(axis=1).sort_index(axis=1),
    "pivot, T across": lambda s: s.frame.pivot(index=s.L, columns=s.T),
    "melted": lambda s: s.frame.melt([s.L, s.T]),
}
WRITERS = {
    "object": None,
    "csv": pd.DataFrame.to_csv,
    "tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t"),
    "txt": lambda frame, path: frame.to_csv(path, sep=";", decimal=","),
    "xlsx": pd.DataFrame.to_excel,
    "parquet": pd.DataFrame.to_parquet,
}
DATASETS = {
    "L, T": lambda s: s.frame.set_index([s.L, s.T]).to_xarray(),
    "T, L": lambda s: s.frame.set_index([s.T, s.L]).to_xarray(),
    "mixed": lambda s: (d := DATASETS["L, T"](s)).assign({s.dA: d[s.dA].transpose()}),
    "points": lambda s: s.frame.to_xarray(),
    "one array": lambda s: DATASETS["T, L"](s).to_dataarray(),
    "statistic": lambda s: (
        DATASETS["T, L"](s).to_dataarray("stat", "U").assign_coords(stat=["mean", "error"])
    ),
}
ENGINES = {
    "object": None,
    "nc": lambda dataset, path: dataset.to_netcdf(path, engine="h5netcdf"),
    "cdf": lambda dataset, path: dataset.to_netcdf(path, engine="scipy"),
}


def saving(shape, writer, extension):
    return lambda s: writer(shape(s), s.path(f"a.{extension}")) if writer else shape(s)


for library, shapes, writers in (("pandas", FRAMES, WRITERS), ("xarray", DATASETS, ENGINES)):
    for name, shape in shapes.items():
        for extension, writer in writers.items():
            WAYS[f"{library}: {name}, {extension}"] = saving(shape, writer, extension)


def way(function):
    WAYS[function.__name__] = function


def hdf5(function):
    def save(s):
        with h5py.File(s.path("a.h5"), "w") as file:
            function(s, file)

    WAYS[f"h5py: {function.__name__}"] = save


@hdf5
def grid(s, file):
    file.update(s.axes | s.grids)


@hdf5
def compound(s, file):
    file["results"] = s.frame.to_records(index=False)


@hdf5
def siblings(s, file):
    file.create_group("parameters").update(s.axes | {"sweeps": 1000})
    file.create_group("data").update(s.grids)


@hdf5
def scales(s, file):
    file.create_group("x").update(s.axes)
    for name, values in s.grids.items():
        file[f"y/{name}"] = values.T
    for axis, name in zip(file[f"y/{s.A}"].dims, (s.T, s.L), strict=True):
        file[f"x/{name}"].make_scale(name)
        axis.attach_scale(file[f"x/{name}"])


@hdf5
def labelled_axes(s, file):
    file.update(s.axes | {name: values.T for name, values in s.grids.items()})
    for name in s.grids:
        file[name].dims[0].label, file[name].dims[1].label = s.T, s.L


@hdf5
def group_for_each_size(s, file):
    for L, own in s.by_size():
        file.create_group(f"L={L}").update(own.to_dict("list"))


@hdf5
def shared_axis(s, file):
    file[s.T] = s.controls
    for L, own in s.by_size():
        file.create_group(f"runs/L{L}").update(own.drop(columns=s.T).to_dict("list"))


@hdf5
def group_for_each_point(s, file):
    for i, (L, T, A, dA) in enumerate(s.rows):
        file.create_group(f"task{i}").update({s.A: A, s.dA: dA})
        file[f"task{i}"].attrs.update({s.L: L, s.T: T})


@way
def savetxt(s):
    np.savetxt(s.path("a.txt"), s.rows, header=" ".join(s.frame))


@way
def savetxt_for_each_size(s):
    for L, own in s.by_size():
        np.savetxt(s.path(f"result_L{L}.txt"), own, delimiter=",")


@way
def savetxt_wide(s):
    pairs = np.stack([s.values, s.errors], 1).reshape(-1, len(s.controls))
    np.savetxt(s.path("a.txt"), np.vstack([s.controls, pairs]).T, header=f"L = {s.sizes}")


@way
def savez(s):
    np.savez(s.path("a.npz"), **s.axes, **s.grids)


@way
def savez_for_each_size(s):
    for L, own in s.by_size():
        np.savez(s.path(f"L{L}.npz"), **own)


@way
def save_structured(s):
    np.save(s.path("a.npy"), s.frame.to_records(index=False))


@way
def save_each_array(s):
    for name, values in (s.axes | s.grids).items():
        np.save(s.path(f"{name}.npy"), values)


@way
def save_each_array_of_each_size(s):
    for L, own in s.by_size():
        for name in own:
            np.save(s.path(f"L{L}/{name}.npy"), own[name])


@way
def savetxt_each_array_with_one_axis(s):
    np.savetxt(s.path(f"ising_{s.T}.dat"), s.controls)
    for L, own in s.by_size():
        for name in s.grids:
            np.savetxt(s.path(f"ising_{name}_{L}.dat"), own[name])


@way
def save_rows_for_each_size(s):
    for L, own in s.by_size():
        np.save(s.path(f"L{L}.npy"), own.to_numpy().T)


@pytest.mark.parametrize("name", WAYS)
@pytest.mark.parametrize("seed", range(2))
def test_a_saved_table_reads_back(seed, name, tmp_path):
    seed += 2 * list(WAYS).index(name)
    saved = Saved(seed, tmp_path)
    source = WAYS[name](saved)
    source = tmp_path if source is None or isinstance(source, bytes) else source
    for keywords in ({}, Layout.guess(source).keywords):
        data = read(source, **keywords)
        found = np.column_stack([data.L, data.T, data.A, data.dA])
        np.testing.assert_allclose(found[np.lexsort(found.T[1::-1])], saved.rows, rtol=1e-12)
