"""These tests check that ``measure`` treats each system alone, and merges none in silence."""

import numpy as np
import pytest

import torchscale as ts
from torchscale.cli.main import run

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")


def make_rows(shift=0.0):
    """Give 40 values of x for each of two dilutions, two sizes and three T."""
    p, size, step, sample = np.indices((2, 2, 3, 40)).reshape(4, -1)
    x = 1 + p + np.random.default_rng(0).exponential(size=len(p)) + np.sin(sample**2)
    T = 1.0 + step + shift * p
    return {"dilution": 0.25 * (1 + p), "L": 8 * (1 + size), "T": T, "sample": sample, "x": x}


@pytest.mark.parametrize(
    "options", [{"observables": "a=[x],b=[x^2]"}, {"observables": "a=<x>", "discard": 0}]
)
def test_each_system_gets_what_it_gets_alone_and_the_file_remembers_it(options, tmp_path):
    ts.measure_table(make_rows(), columns="system=dilution", **options).save(tmp_path / "t.npz")
    direct = ts.measure(make_rows(), columns="system=dilution", **options)
    for data in (direct, ts.read(tmp_path / "t.npz")):
        assert data.systems == ("0.25", "0.5") and data.provenance.system_name == "dilution"
        for label in data.systems:
            alone = ts.measure(make_rows(), where={"dilution": label}, **options)
            own = data.subset(data.mark_system(label))
            np.testing.assert_allclose(own.A, alone.A)
            np.testing.assert_allclose(own.covariance, alone.covariance)


@pytest.mark.parametrize("name", ["system", "dilution"])
def test_where_chooses_among_the_systems(name):
    options = {"observables": "a=[x]", "columns": "system=dilution"}
    assert set(ts.measure_table(make_rows(), where={name: 0.5}, **options).systems) == {"0.5"}
    with pytest.raises(ts.InputError, match="dilution is 0.25, 0.5"):
        ts.measure_table(make_rows(), where={name: 0.7}, **options)


@pytest.mark.parametrize("formula", ["a=[x]", "a=<x>"])
@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_two_dilutions_are_not_merged_even_at_different_temperatures(formula, shift):
    with pytest.raises(ts.InputError, match="not one experiment.*system=dilution"):
        ts.measure_table(make_rows(shift), observables=formula)


def test_separate_scans_can_be_merged_on_request():
    assert len(ts.measure_table(make_rows(0.5), observables="a=[x]", columns="set=none").A) == 12


@pytest.mark.parametrize(
    ("columns", "message"), [("set=dilution", "give system=dilution"), ("system=file", "pattern")]
)
def test_other_ways_to_ask_get_the_remedy(columns, message):
    with pytest.raises(ts.InputError, match=message):
        ts.measure_table(make_rows(), observables="a=[x]", columns=columns)


def test_the_command_takes_the_system_from_a_folder(tmp_path, capsys):
    for p in (0.8, 0.9):
        for seed, x in enumerate(np.random.default_rng(0).normal(p, 0.01, (12, 20))):
            path = tmp_path / f"p{p}" / "L8" / "T1.5" / f"seed{seed}.dat"
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(path, x + p * 1e-3 * seed, header="x")
    words = ["measure", str(tmp_path), "--observables", "a=[<x>]", "--columns", "system=p"]
    assert run(words) == 0
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header[:2] == ["p", "set"] and [row[0] for row in rows] == ["0.8", "0.9"]
    assert [float(row[4]) for row in rows] == pytest.approx([0.8, 0.9], abs=0.01)
