"""These tests check that different experiments are never merged, and runs of one always are."""

import json

import numpy as np
import pandas as pd
import pytest

from torchscale import InputError, read

GRID = np.linspace(0.09, 0.115, 6)


def sweep(threshold=0.103, grid=GRID, sizes=(5, 9, 13), seed=0, shots=20_000, level=0.25, **more):
    d, p = (a.ravel() for a in np.meshgrid(sizes, np.round(grid, 6)))
    rate = level + 0.2 * np.tanh(5 * (p - threshold) * d ** (2 / 3))
    errors = np.random.default_rng(seed).binomial(shots, rate)
    return pd.DataFrame({"d": d, "p": p, "shots": shots, "errors": errors}).assign(**more)


def as_sinter(frame):
    keys = [key for key in frame if key not in ("shots", "errors", "decoder")]
    metadata = [json.dumps(row) for row in frame[keys].dropna(axis=1).to_dict("records")]
    return frame.filter(["shots", "errors", "decoder"]).assign(json_metadata=metadata)


@pytest.fixture(params=["one file", "two files"])
def save(request, write):
    def save(*frames):
        frames = [pd.concat(frames)] if request.param == "one file" else frames
        return [
            write(frame.to_csv(index=False), f"{'ab'[i]}.csv") for i, frame in enumerate(frames)
        ]

    return save


@pytest.mark.parametrize("form", [as_sinter, pd.DataFrame])
@pytest.mark.parametrize(
    ("name", "one", "other", "second"),
    [
        ("decoder", "matching", "bposd", {"threshold": 0.1025}),
        ("eta", 1, 100, {"threshold": 0.16, "grid": GRID + 0.057}),
        ("eta", 1, 100, {"grid": GRID + 0.002}),
        ("eta", 1, 100, {"sizes": (17, 21)}),
        ("c", "css", "xzzx", {"threshold": 0.16, "grid": GRID + 0.057}),
        ("foo", 1, 2, {"threshold": 0.16, "grid": GRID + 0.057, "level": 0.5}),
        ("foo", 1, 2, {"threshold": 0.11, "grid": GRID + 0.002}),
    ],
)
def test_two_settings_stop(name, one, other, second, form, save):
    first = sweep(**{name: one})
    paths = save(form(first), form(sweep(seed=1, **second, **{name: other})))
    with pytest.raises(InputError, match=f"--where {name}={one} "):
        read(paths)
    assert read(paths, where={name: one}).A.tolist() == (first.errors / first.shots).tolist()
    assert len(read(paths, columns={"set": name}).observables) == 2
    assert len(read(paths, columns="set=none")) > len(first)


def test_a_setting_that_only_some_tasks_state_stops(save):
    paths = save(as_sinter(sweep()), as_sinter(sweep(grid=GRID + 0.002, eta=100)))
    with pytest.raises(InputError, match="'eta'.* is absent, 100"):
        read(paths)
    data = read(paths, where="eta=100")
    assert len(data) == 18
    assert data.provenance.notes[0].startswith("skipped") == (len(paths) == 2)


@pytest.mark.parametrize("form", [as_sinter, pd.DataFrame])
@pytest.mark.parametrize("grid", [GRID + 0.002, GRID + 0.03, GRID / 5 + 0.0805])
def test_what_follows_from_the_point_or_describes_the_run_is_no_setting(grid, form, save):
    derived = {
        "r": lambda f: 3 * f.d,
        "q": lambda f: f.p / 2,
        "code": lambda f: "d" + f.d.astype(str),
    }
    frames = (
        sweep(**derived, seed=0).assign(seed=1),
        sweep(grid=grid, seed=1, **derived).assign(seed=2),
    )
    assert len(read(save(*map(form, frames)))) == 36


@pytest.mark.parametrize("seed", range(20))
def test_runs_of_one_curve_merge_on_any_grids_with_errors_half_the_truth(seed):
    random = np.random.default_rng(seed)

    def run():
        low, width = random.uniform(-1, 0.5), random.uniform(0.2, 2)
        grid = np.linspace(low, low + width, random.integers(4, 20))
        L, T = (a.ravel() for a in np.meshgrid([8, 16, 32], grid))
        exact = L / (1 + (T * L / 4) ** 2) if seed % 2 else 2 + np.tanh(T * L / 8)
        return {"L": L, "T": T, "A": random.normal(exact, 0.002 * exact), "dA": 0.001 * exact}

    runs = [run() for _ in range(3)]
    assert len(read(runs)) == sum(len(run["L"]) for run in runs)


def test_a_parameter_of_the_path_is_a_setting(lines, write, tmp_path, check):
    for L in (8, 16, 32):
        write(lines("{T} {A} {dA}", L), f"L{L}_h0.1.dat")
        write(lines("{T} {A}1 {dA}", L), f"L{L}_h0.2.dat")
    with pytest.raises(InputError, match="--where h=0.1 "):
        read(tmp_path)
    check(read(tmp_path, where="h=0.1"))
    assert read(tmp_path, columns="set=h").observables == ("0.1", "0.2")


def test_a_setting_among_raw_samples(rows, write):
    samples = [(h, L, T, A + s * dA) for h in (0, 0.1) for L, T, A, dA in rows for s in (1, -1)]
    with pytest.raises(InputError, match="--where h=0 "):
        read(pd.DataFrame(samples, columns=["h", "L", "T", "m"]), average=True, columns="T=T,A=m")
