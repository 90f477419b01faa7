"""These tests check what ``measure`` computes, what it returns, and what it refuses."""

import numpy as np
import pytest

from torchscale import InputError, ScalingData
from torchscale.data.table_file import load_table
from torchscale.series.measure import measure, measure_table
from torchscale.series.observables import BUILT_IN


@pytest.fixture
def grid(rng):
    def run(L, T):
        return {"L": L, "T": T, "m": rng.normal(1 / T, 0.1, 500), "e": rng.normal(-1, 0.1, 500)}

    return [run(L, T) for L in (16, 8) for T in (2.0, 2.5)]


def test_the_built_in_observables_agree_with_exact_enumeration(ising, rng):
    table = measure_table(ising.run(0.4, 200_000, rng), observables=list(BUILT_IN), dim=2)
    exact = np.array([ising.exact(name, 0.4) for name in BUILT_IN])
    assert table.labels.tolist() == list(BUILT_IN)
    assert (abs(table.A - exact) < 3.5 * table.dA).all()
    assert (table.dA < 0.01 * abs(exact)).all()


@pytest.mark.parametrize(
    "own",
    [
        "u=1 - <m^4>/(3*<m**2>^2)",
        {"u": "1 - mean(m^4) / (3 * <|m| * abs(m)>^2)"},
        {"u": lambda mean: 1 - mean("m^4") / (3 * mean("m^2") ** 2) + 0 * mean.L},
    ],
)
def test_an_observable_of_ones_own(grid, own):
    table = measure_table(grid[0], observables=["binder", own])
    assert table.A[1] == pytest.approx(1 - table.A[0] / 3)
    assert table.dA[1] == pytest.approx(table.dA[0] / 3)


def test_the_result_carries_one_block_for_each_point(grid):
    data = measure(grid, observables="m,m2", discard=0)
    assert isinstance(data, ScalingData) and data.observables == ("m", "m2")
    assert data.L.tolist() == [8, 8, 16, 16] * 2
    assert data.A[2] == pytest.approx(abs(grid[0]["m"]).mean())
    assert sorted(rows.tolist() for rows, _ in data.blocks) == [[i, i + 4] for i in range(4)]
    assert (data.covariance.diagonal(4) > 0.95 * data.dA[:4] * data.dA[4:]).all()


def test_one_run_is_a_table_but_nothing_to_fit(grid):
    with pytest.raises(InputError, match="one size.*measure_table"):
        measure(grid[0])


def test_another_name_for_t_is_asked_about_only_when_it_matters(grid):
    run = {"L": 8, "g": 2.0, "m": grid[0]["m"]}
    options = {"dim": 2, "columns": "T=g"}
    assert measure_table(run, **options).names[1] == "g"
    with pytest.raises(InputError, match="for chi, it matters whether 'g'"):
        measure_table(run, observables="chi", **options)
    hot, coupled = (
        measure_table(run, observables="chi", control=control, **options).A
        for control in ("temperature", "coupling")
    )
    assert coupled == pytest.approx(4 * hot)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": "bindr"}, "Did you mean 'binder'"),
        ({"observables": []}, "at least one"),
        ({"observables": "chi"}, "chi needs the number of sites"),
        ({"observables": "xi", "dim": 2}, "xi needs the column sk"),
        ({"observables": "u=m^2"}, "write <m>"),
        ({"observables": "u=<m"}, "no formula"),
        ({"observables": "u=L"}, "takes no mean"),
        ({"observables": "u=<<m>^2>"}, "no formula|not nested"),
        ({"observables": "u=<m%2>"}, "has no meaning"),
        ({"observables": "u=<log(e)>"}, "not finite in sample 1"),
        ({"observables": "u=sqrt(<e>)"}, "not finite at every point"),
        ({"observables": "m,m=<m>"}, "defined twice"),
        ({"observables": lambda mean: mean("m")}, "cannot name"),
        ({"reweight": 5}, "reweighting needs the number of sites"),
        ({"reweight": True, "dim": 2}, "whole number"),
        ({"reweight": 10**6, "dim": 2}, "to 200"),
        ({"dim": -1}, "positive"),
        ({"discard": 490}, "at least 16"),
        ({"control": "field"}, "temperature, coupling"),
    ],
)
def test_faults(grid, options, message):
    with pytest.raises(InputError, match=message):
        measure(grid, **options)


def test_totals_are_not_taken_for_values_per_site(grid):
    with pytest.raises(InputError, match="must be per site"):
        measure([run | {"m": run["m"] * run["L"] ** 2} for run in grid], observables="m")


def test_temperatures_and_couplings_are_not_mixed(grid):
    grid[0]["beta"] = grid[0].pop("T")
    with pytest.raises(InputError, match="one variable"):
        measure(grid)


@pytest.fixture
def saved(grid, tmp_path):
    table = measure_table(grid, observables="binder,m")
    table.save(tmp_path / "table.npz")
    with np.load(tmp_path / "table.npz") as arrays:
        return table, dict(arrays)


def test_the_file_keeps_everything(saved):
    table, arrays = saved
    loaded = load_table(arrays, "table.npz")
    assert loaded.rows() == table.rows()
    assert loaded.data().provenance == table.data().provenance
    assert loaded.data().covariance.equal(table.data().covariance)
    assert load_table({"L": table.L}, "other.npz") is None


@pytest.mark.parametrize("name", ["A", "dA", "block_rows", "block_sizes", "block_values", "names"])
def test_a_damaged_file_is_refused(saved, name):
    _, arrays = saved
    for damaged in (
        arrays | {name: arrays[name][1:]},
        {k: v for k, v in arrays.items() if k != name},
    ):
        with pytest.raises(InputError, match="table.npz: the table is damaged"):
            load_table(damaged, "table.npz")
