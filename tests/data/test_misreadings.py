"""These tests read tables in which a column could get the wrong role, or a total pass for data."""

import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchscale import InputError, Layout, read
from torchscale.warnings import ErrorsOverestimatedWarning

INPUTS = Path(__file__).parent / "inputs"
L = np.repeat([8.0, 16, 32], 9)
T = 2 + np.tile(np.linspace(-1, 1, 9), 3) / 32
A = (2 - np.tanh(2 * (T - 2) * L) + 0.003 * np.random.default_rng(0).standard_normal(27)).round(4)
EXPECTED = np.column_stack([L, T, A, 0 * A + 0.003])


def text_of(*columns, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def hints(*sources, **options):
    with pytest.raises(InputError) as caught:
        read(*sources, **options)
    return [shlex.split(hint)[0] for hint in re.findall(r"--columns (\S+=\S+)", str(caught.value))]


def test_a_column_that_repeats_the_size_is_no_error():
    data = read(INPUTS / "size_column_last")
    assert not data.has_errors and data.sizes == [8, 16, 32] and data.A[0] == 0.34
    assert any("repeats L" in note for note in data.provenance.notes)


@pytest.mark.parametrize("repeated", [L, T])
def test_errors_that_repeat_an_axis(repeated, write):
    path = write(text_of(L, T, A, repeated))
    assert not read(path).has_errors
    with pytest.raises(InputError, match="column 4, which only repeats [LT]"):
        read(path, columns="dA=4")


def test_errors_that_dwarf_the_range_are_refused_but_wide_ones_are_not(write):
    assert hints(write(text_of(L, T, A, [10_000] * 27))) == ["dA=none"]
    with pytest.warns(ErrorsOverestimatedWarning, match="all values of A lie within 1.9"):
        read({"L": L, "T": T, "U": A, "error": 1000 + L})
    assert read(write(text_of(L, T, A, [2] * 27))).dA[0] == 2


def test_a_constant_number_of_trials():
    data = read(INPUTS / "size_column_last", columns="L=3,T=1,successes=$2*1000,trials=1000")
    assert data.A[0] == 0.34 and data.dA[0] == pytest.approx((0.34 * 0.66 / 1000) ** 0.5, rel=0.01)
    assert read({"L": L, "T": T, "U": A}, columns={"dA": "0.01"}).dA.tolist() == [0.01] * 27
    with pytest.raises(InputError, match="no such column as '7' for dA"):
        read({"L": L, "T": T, "U": A}, columns="dA=7")


def test_a_distribution_headed_s_and_p():
    data = read(INPUTS / "s_and_P")
    assert data.provenance.names[1:] == ("s", "P") and data.T[:4].tolist() == [1, 2, 3, 4]
    again = read(INPUTS / "s_and_P", **Layout.guess(INPUTS / "s_and_P").keywords)
    assert again.T.equal(data.T)
    assert read(INPUTS / "s_and_P", columns="T=P,A=s").A.equal(data.T)


@pytest.mark.parametrize("names", ["s P dP", "s P error", "S p error", "k_bar p"])
def test_other_headers_of_a_distribution(names):
    s = np.tile([1, 2, 3, 5, 8, 13, 21, 34, 55], 3)
    P = s**-1.3 * np.exp(-s / L)
    data = read({"L": L} | dict(zip(names.split(), (s, P, P / 100), strict=False)))
    assert data.T.tolist() == s.tolist() and data.A.tolist() == P.tolist()


def test_s_and_p_beside_a_scan_are_observables():
    table = {"L": L, "h": T, "s": A, "P": A**2}
    assert read(table, columns="A=P").provenance.names == ("L", "h", "P")


def test_an_axis_that_is_written_twice(write):
    assert hints(write(text_of(L, L, T, A))) == ["L=1,T=3,A=4"]
    assert hints(write(text_of(L, T, T, A))) == ["L=1,T=2,A=4"]


def test_swapped_axes_without_a_header_are_asked_about(write):
    assert hints(write(text_of(L, A, T))) == ["T=3,A=2", "T=2,A=3"]


def test_exact_values_on_a_scaled_grid_are_not_taken_for_an_axis(write):
    x = np.tile(np.linspace(-1, 1, 9), 3)
    assert read(write(text_of(L, 2 + x / L, np.tanh(x)))).A.tolist() == np.tanh(x).tolist()


def test_rates_of_few_trials_in_rounded_windows_are_not_taken_for_an_axis():
    x = np.tile(np.linspace(-1, 1, 9), 3)
    table = {"L": L, "p": (0.59 + 0.2 * x / L**0.75).round(3), "R": (0.5 + 0.4 * x).round(2)}
    table["R"][[1, 12]] += 0.01
    assert read(table).provenance.names == ("L", "p", "R")


def test_the_last_of_many_doubling_sizes_is_no_total():
    sizes = 4 * 2 ** np.arange(10)
    assert len(read({"L": sizes, "xi": 0.9 * sizes, "xi_err": 0.01 * sizes})) == 10


@pytest.mark.parametrize("columns", [None, "A=1,dA=2"])
def test_a_file_of_a_mean_and_its_error_is_one_point(columns):
    folder = INPUTS / "mean_and_error_npy"
    data = read(folder, name_pattern="{L}_*_{T}_obs.npy", columns=columns)
    assert len(data) == 15 and data.dA.tolist() == [0.01] * 15
    assert data.A[0] == np.load(folder / "8_4_1.8_obs.npy")[0]


def test_two_samples_in_a_file_stay_samples(write, check):
    paths = [write(f"{a - e}\n{a + e}\n", f"L{size:g}_T{t}.dat") for size, t, a, e in EXPECTED]
    check(read(paths, average=True), EXPECTED)
    assert len(read(paths)) == 54


def test_means_and_errors_in_one_column_are_refused():
    values = np.column_stack([A, 0 * A + 0.003]).ravel()
    with pytest.raises(InputError, match="no repeats of one measurement"):
        read({"L": L.repeat(2), "T": T.repeat(2), "U": values})


def test_hints_make_sense(write):
    assert hints(INPUTS / "unnamed_counts") == ["T=1,trials=4,successes=5"]
    assert read(INPUTS / "loss_with_floor.csv").provenance.names == ("params", "step", "loss")
    renamed = (INPUTS / "loss_with_floor.csv").read_text().replace("loss", "gap")
    assert hints(write(renamed, "renamed.csv")) == ["L=params,T=step"]
    seconds = np.random.default_rng(1).uniform(1, 2, 27) * L
    table = {"L": L, "knob": T, "mean_runtime_seconds": seconds, "U": A, "dU": 0 * A + 0.003}
    assert read(table).provenance.names[1] == "knob"
    del table["knob"]
    assert "T=mean_runtime_seconds" not in hints(table)


SUMMARIES = {
    "Total": f"Total,504,54,{A.sum():.4f},0.081",
    "Average": f"Average,18.67,2,{A.mean():.4f},0.003",
    "in German": f"Mittelwert,18.67,2,{A.mean():.4f},0.003",
    "two": f"Mittelwert,18.67,2,{A.mean():.4f},0.003\nSumme,504,54,{A.sum():.4f},0.081",
    "without a label": f",504,54,{A.sum():.4f},0.081",
}


@pytest.mark.parametrize("summary", SUMMARIES.values(), ids=SUMMARIES)
def test_a_row_that_sums_the_others_up_is_no_size(summary, write, tmp_path, check):
    text = "model,L,T,U,dU\n" + text_of(["ising"] * 27, *EXPECTED.T, separator=",") + summary
    book = openpyxl.Workbook()
    for line in text.split("\n"):
        book.active.append(line.split(","))
    book.save(tmp_path / "t.xlsx")
    for source in (write(text, "t.csv"), tmp_path / "t.xlsx", pd.read_csv(tmp_path / "t.csv")):
        data = read(source)
        check(data, EXPECTED)
        assert any("skipped as a total or an average" in note for note in data.provenance.notes)


def test_subtotals_go_but_an_observable_called_total_stays(check):
    frame = pd.DataFrame(EXPECTED, columns=["L", "T", "U", "dU"]).assign(model="ising")
    means = frame.groupby("L", as_index=False).mean(numeric_only=True).assign(model="Average")
    check(read(pd.concat([frame, means]).sort_values("L", kind="stable")), EXPECTED)
    both = pd.concat([frame.assign(set="kinetic"), frame.assign(set="total", U=2 * A)])
    assert len(read(both)) == 54
    assert len(read(frame.assign(remark=["max"] + [""] * 26))) == 27


@pytest.mark.parametrize("label", ["#clusters", "% wrapping", "@end"])
def test_a_label_that_begins_like_a_comment(label, write):
    def table(*labels):
        rows = (text_of([name] * 27, *EXPECTED.T, separator=",") for name in labels)
        return write("set,L,T,A,dA\n" + "".join(rows))

    assert read(table("binder", f'"{label}"')).observables == (label, "binder")
    assert read(table(f'"{label}"', "binder")).observables == (label, "binder")
    assert len(read(table(f'"{label}"'))) == 27
    for struck_out in (label, '"#binder"'):
        data = read(table("binder", struck_out))
        assert len(data) == 27 and any("shape of rows" in note for note in data.provenance.notes)


def test_a_sentence_with_commas_is_no_header():
    data = read(INPUTS / "prose_comment.dat")
    assert data.sizes == [8, 16, 32] and data.T[0] == 1.8 and data.dA.tolist() == [0.01] * 27


@pytest.mark.parametrize(
    "prose", ["results, final, checked, error", "Binder ratio, periodic, long, errors included"]
)
def test_other_sentences(prose, write, check):
    check(read(write(f"# {prose}\n" + text_of(*EXPECTED.T))), EXPECTED)


@pytest.mark.parametrize("text", ["", "[]", "Run at J=1.0, seed 5\nT,U,dU\n"])
def test_other_files_without_rows_are_skipped(text, write, check):
    check(read(write(text_of(*EXPECTED.T)), write(text, "next.dat")), EXPECTED)


def test_a_run_that_has_only_begun_is_skipped(write):
    data = read(INPUTS / "unfinished_run")
    assert data.sizes == [8, 16, 32]
    assert any("skipped" in note and "L64.txt" in note for note in data.provenance.notes)
    with pytest.raises(InputError, match="a.dat: there are no rows"):
        read(write("# T U dU\n", "a.dat"), write("", "b.dat"))
