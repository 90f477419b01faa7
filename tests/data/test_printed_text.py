"""These tests read text as programs print it, with labels, named values, titles and footers."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

from torchscale import InputError, read
from torchscale.warnings import RowsDroppedWarning

INPUTS = Path(__file__).parent / "inputs"
SIZES = (8, 16, 32)
PER_SIZE = "{T} {A} {dA}"


@pytest.mark.parametrize(
    ("name", "columns", "points", "sizes", "first"),
    [
        ("sizes_listed_in_comment.dat", None, 21, [8, 16, 32], (0.9, 0.614, 0.002)),
        ("semicolon_list_cell.csv", None, 15, [8, 16, 32], (0.9, 0.614, 0.002)),
        ("labels_with_blanks", None, 63, [8, 16, 32], (0.9, 0.4987, 0.002)),
        ("side_from_name", "L=Ly", 21, [2, 4, 8], (0.9, 0.16008, 0)),
        ("avg_std_prefix.csv", "T=W,A=avrgratio", 21, [8, 16, 32], (0.9, 0.614, 0.0026)),
        ("avg_std_prefix.csv", None, 21, [8, 16, 32], (0.9, 0.614, 0.0026)),
    ],
)
def test_text_files(name, columns, points, sizes, first):
    data = read(INPUTS / name, columns=columns)
    assert (len(data), data.sizes) == (points, sizes)
    assert (data.T[0], data.A[0], data.dA[0]) == first


@pytest.mark.parametrize("top", ["", "L{0}T{0}U{0}dU{0}seeds\n"])
@pytest.mark.parametrize(("mark", "inner"), [",;", ";,", ", ", "\t,", ",|"])
def test_a_list_in_the_last_cell(top, mark, inner, lines, write, check):
    seeds = inner.join(map(str, range(1000, 1012)))
    check(read(write(top.format(mark) + lines(mark.join(["{L}", "{T}", "{A}", "{dA}", seeds])))))


@pytest.mark.parametrize("form", ["({})", "[{}]", "{}"])
def test_labels_with_blanks_are_sets(form, lines, write, check):
    labels = ("Heat per site", "Binder Ratio", "Order")
    text = "".join(
        lines(f"{form.format(label)} {{L}} {{T}} {'' if i == 1 else i + 1}{{A}} {{dA}}")
        for i, label in enumerate(labels)
    )
    assert read(write(text)).observables == tuple(sorted(labels))
    check(read(write(text), where="set=Binder Ratio"))


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#VALUE!", "#ZAHL!"])
@pytest.mark.parametrize("place", [0, 2, 3])
def test_error_cells_are_missing_values(cell, place, rows, lines, write, tmp_path, check):
    faulty = [cell if i == place else value for i, value in enumerate((8, 0.5, 0.3, 0.1))]
    book = openpyxl.Workbook()
    for row in [("L", "T", "U", "dU"), faulty, *rows]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    text = lines("{L},{T},{A},{dA}") + ",".join(map(str, faulty))
    for path in (tmp_path / "a.xlsx", write(text)):
        with pytest.warns(RowsDroppedWarning, match="1 row"):
            check(read(path))


@pytest.mark.parametrize(
    "template",
    [
        "L={L} T={T} U={A} err={dA}",
        "L = {L}, T = {T}, Binder ratio = {A} +/- {dA}",
        "- L: {L}\n  T: {T}\n  U: {A}\n  dU: {dA}",
        "size={L}\nT={T}; U={A}; dU={dA}",
        "({L}, {T}, {A}, {dA})",
        "({L}+0j) ({T}+0j) ({A}-0j) ({dA}+0j)",
        "{L},{T},{A},{dA} + 0.0im",
    ],
)
def test_what_programs_print(template, lines, write, check):
    check(read(write(lines(template))))


def test_named_values_hold_for_the_lines_below_and_none_is_lost(lines, write, check):
    text = "".join(f"Start\nN={L}\n" + lines("T={T} U={A} dU={dA}", L) for L in SIZES)
    check(read(write(text)))
    with pytest.warns(RowsDroppedWarning, match="line 19"):
        check(read(write(text + "U=0.3 dU=0.1\n")))
    with pytest.raises(InputError, match="line 19: 'T=0.5 0.3 dU=0.1' does not give each"):
        read(write(text + "T=0.5 0.3 dU=0.1\n"))


def test_named_values_between_blanks_are_still_columns(lines, write, check):
    path = write(lines("n = {L} x = {T} y = {A} z = {dA}"))
    check(read(path))
    check(read(path, columns="L=3,T=6,A=9,dA=12"))


def test_nested_lists_of_mathematica_and_numpy(rows, lines, write, check):
    check(
        read(
            write(
                "{"
                + ", ".join(lines("{{{L}, {T},|{A}, {dA}}}").splitlines()).replace("|", "\n")
                + "}"
            )
        )
    )
    check(read(write(str(np.array(rows)))))


@pytest.mark.parametrize("form", ["{0},{2}", "{0} = [{2}]", "{0}\t{1}"])
def test_a_named_line_for_each_quantity(form, frame, write, check):
    def line(name, column):
        return form.format(name, *(mark.join(map(str, column)) for mark in "\t,")) + "\n"

    own = {L: part.drop(columns="L").items() for L, part in frame.groupby("L")}
    check(read([write("".join(line(*c) for c in own[L]), f"L{L}.txt") for L in SIZES]))


@pytest.mark.parametrize("title", ["Results for L = {}", "--- L={} ---"])
def test_titles_of_blocks_and_closing_words(title, lines, write, check):
    text = "".join(f"{title.format(L)}\n{lines(PER_SIZE, L)}" for L in SIZES)
    check(data := read(write(text + "Total time: 12.5 s\nDone.\n")))
    assert "skipped as a footer: line 16, 17" in data.provenance.notes[0]
    with pytest.raises(InputError, match="line 16: expected 3 values"):
        read(write(text + "nan 0.5\n"))


def test_a_stated_separator_and_units_that_repeat(lines, write, check):
    check(read(write("sep=,\nL,T,U,dU,seeds\n" + lines("{L},{T},{A},{dA},1;2;3;4;5;6;7"))))
    text = "L,T,U,dU,x,y,z,w,q\n-,-,-,-,m,m,m,m,m\n" + lines("{L},{T},{A},{dA},1,1,1,1,1")
    check(read(write(text)))


def test_a_row_of_totals_is_no_point(lines, write, check):
    check(read(write(",L,T,U,dU\n" + lines(",{L},{T},{A},{dA}") + "Total,224,5.28,6,0.024\n")))


@pytest.mark.parametrize("title", ["Sweeps: 100, h: 0", "Sample size: 1000"])
def test_settings_above_the_rows_are_neither_rows_nor_sizes(title, rows, lines, write, check):
    paths = [write(f"{title}\n" + lines("run p {T} U {A}", L), f"L{L}.dat") for L in SIZES]
    check(read(paths), [(*row[:3], 0) for row in rows])
