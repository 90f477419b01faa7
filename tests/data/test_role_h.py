"""These tests read a second variable h, and check the hints that offer it."""

import re
import shlex

import numpy as np
import pytest

import torchscale as ts

L, T, H = (c.ravel() for c in np.meshgrid([8.0, 16, 32], np.linspace(0.9, 1.1, 6), [0.1, 0.2, 0.4]))
M = np.tanh(H * L / 8) * (1.2 - np.tanh((T - 1) * L / 4))
NO_FIXED_H = "one value other than 0 does not scale"


def table(control="T", second="field", values=H):
    return {"L": L, control: T, second: values, "m": M, "dm": np.full(len(L), 1e-3)}


def sort_rows(*columns):
    rows = np.column_stack(columns)
    return rows[np.lexsort(rows.round(9).T)]


def assert_whole(data):
    found = sort_rows(data.L, data.T, data.h, data.A)
    np.testing.assert_allclose(found, sort_rows(L, T, H, M), rtol=1e-6)


def follow_first_hint(source):
    with pytest.raises(ts.InputError, match=NO_FIXED_H) as caught:
        ts.read(source)
    (columns,) = shlex.split(re.search(r"Add --columns (\S+)", str(caught.value))[1])
    return ts.read(source, columns=columns)


@pytest.mark.parametrize(
    "source",
    [
        table(),
        table(second="h"),
        table(second="H"),
        table("g", "T"),
        table("g", "beta", 1 / H),
        table("g", "bond_dim", 1 / H),
    ],
    ids=lambda source: "-".join(list(source)[1:3]),
)
def test_the_first_hint_reads_the_whole_table_with_h(source):
    assert_whole(follow_first_hint(source))


def test_h_comes_from_a_numbered_column_or_from_the_names_of_files(tmp_path):
    np.savetxt(tmp_path / "all.txt", np.column_stack(list(table().values())))
    assert_whole(follow_first_hint(tmp_path / "all.txt"))
    for size, h in set(zip(L, H, strict=True)):
        rows = np.column_stack([T, M, M / 100])[(size == L) & (h == H)]
        np.savetxt(tmp_path / f"m_L{size:g}_h{h:g}.dat", rows)
    assert_whole(follow_first_hint(str(tmp_path / "*.dat")))


def test_a_column_called_h_is_still_t_unless_it_is_asked_for():
    one = {name: column[H == 0.1] for name, column in table("h").items() if name != "field"}
    data = ts.read(one)
    assert data.h is None and data.provenance.names[1] == "h"


def test_choosing_one_field_is_noted_unless_it_is_zero():
    for value, is_noted in ((0.1, True), (0, False)):
        data = ts.read(table(values=H - 0.1 + value), where={"field": value})
        assert any(NO_FIXED_H in note for note in data.provenance.notes) == is_noted


def test_samples_are_averaged_and_copies_dropped_within_each_h():
    samples = {name: np.tile(column, 2) for name, column in table().items() if name != "dm"}
    samples["m"] += np.repeat([1e-3, -1e-3], len(L))
    assert_whole(ts.read(samples, columns="h=field", average=True))
    both_signs = {name: np.tile(column, 2) for name, column in table().items()}
    both_signs["field"] = np.r_[H, -H]  # an even observable has equal values there
    assert len(ts.read(both_signs, columns="h=field")) == 2 * len(L)


def test_another_setting_is_still_refused():
    mixed = {name: np.tile(column, 2) for name, column in table().items()}
    with pytest.raises(ts.InputError, match="not one experiment.*model"):
        ts.read(mixed | {"model": np.repeat(["a", "b"], len(L))}, columns="h=field")


def test_a_table_without_t_is_at_the_critical_point():
    at_tc = {name: column[T[0] == T] for name, column in table().items() if name != "T"}
    data = ts.read(at_tc, columns="h=field")
    assert data.scans_h and not data.T.any() and data.provenance.h_name == "field"


def test_a_bad_h_is_named_with_its_line(tmp_path):
    path = tmp_path / "bad.dat"
    np.savetxt(path, np.column_stack([L, T, np.r_[H[:4], np.inf, H[5:]], M]), header="L T B m")
    with pytest.raises(ts.InputError, match=r"bad\.dat.*line 6.*h, in column 3.*finite"):
        ts.read(path, columns="h=B")
    with pytest.raises(ts.InputError, match=r"h \(2,\)"):
        ts.ScalingData(L, T, M, h=[1, 2])
