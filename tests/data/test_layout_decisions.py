"""These tests check ``Layout``, the options that overrule it, and the choice among readings."""

import numpy as np
import pytest

from torchscale import InputError, Layout, read
from torchscale.data.readers.formats import content

CSV = "{L},{T},{A},{dA}"


def test_it_holds_each_decision_and_can_read_another_file(lines, write, check):
    text = lines("{T};{L};{A};{dA}").replace(".", ",")
    layout = Layout.guess(write("My run\nbeta;size;U;U_err\n" + text), sizes=(8, None))
    assert layout.flags() == (
        "--separator semicolon --decimal comma --header 2 "
        "--columns L=size,T=beta,A=U,dA=U_err --sizes 8:"
    )
    assert "L = column 2 ('size'): a usual name" in str(layout)
    assert layout == Layout.guess(layout.tables[0].source, sizes="8:")
    check(read(write("1;2;3;4\nbeta;size;U;U_err\n" + text), **layout.keywords))


def test_what_differs_between_files_stays_a_guess(lines, write, check):
    one = write("L,T,A,dA\n" + lines(CSV, 8) + lines(CSV, 16), "a.csv")
    other = write("# run 2\nL T A dA\n" + lines(size=32), "b.dat")
    layout = Layout.guess(one, other)
    assert layout.keywords == {"decimal": "point", "columns": "L=L,T=T,A=A,dA=dA"}
    check(read(one, other, **layout.keywords))


@pytest.mark.parametrize(
    ("top", "template", "options"),
    [
        ("", "{L}:{T}:{A}:{dA}", {"separator": ":"}),
        ("12 4 2024 7\n", "{L} {T} {A} {dA}", {"skip": 1}),
        ("# foo bar baz qux\n", "{T} {L} {A} {dA}", {"header": 1, "columns": "L=2,T=1,A=3,dA=4"}),
        ("T,L,A,dA\n", CSV, {"header": "none"}),
        ("a,b,c,d\nT,L,U,dU\nL,T,U,dU\n", "{T},{L},{A},{dA}", {"header": 2}),
        ("L,T,U,U\n,,mean,sem\n", CSV, {"header": [1, 2]}),
    ],
)
def test_an_option_overrides_the_guess(top, template, options, lines, write, check):
    check(read(write(top + lines(template)), **options))


def test_the_decimal_mark_and_the_encoding_can_be_given(write):
    text = "L;Жар;A\n8;1,100;1\n8;1,200;2\n16;1,100;3\n16;1,200;5\n".encode("koi8-r")
    data = read(write(text), decimal="comma", encoding="koi8-r", columns="T=Жар")
    assert data.T.tolist() == [1.1, 1.2, 1.1, 1.2]
    with pytest.raises(InputError, match="ambiguous"):
        read(write(text), decimal=".", columns="T=2")


def test_the_axes_of_a_square_grid_are_noted_and_can_be_given(rows, check):
    square = [row for row in rows if row[1] < 0.46]
    L, T, A, dA = np.array(square).T.reshape(4, 3, 3)
    assert "--axes" in read((L[:, 0], T[0], A, dA)).provenance.notes[0]
    check(read((L[:, 0], T[0], A.T, dA.T), axes="T,L"), square)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separator": "ab"}, "--separator takes"),
        ({"decimal": ";"}, "--decimal takes"),
        ({"header": 0}, "lines, from 1"),
        ({"header": 2}, "line 2 does not name the 4 columns"),
        ({"header": 99}, "no rows"),
        ({"skip": -1}, "--skip takes"),
        ({"encoding": "klingon"}, "no known encoding"),
        ({"encoding": "zip"}, "no known encoding"),
        ({"axes": "L"}, "L,T or T,L"),
    ],
)
def test_bad_options(options, message, lines, write):
    with pytest.raises(InputError, match=message):
        read(write("L T A dA\n\n" + lines()), **options)


def test_the_only_consistent_rival_is_taken(rows, write, check):
    def table(h):
        return write(
            "L T h m dm\n" + "".join(f"{L} {T} {h(L, T)} {A} {dA}\n" for L, T, A, dA in rows)
        )

    data = read(table(lambda L, T: 1 / L))
    check(data)
    assert "T was unclear" in data.provenance.notes[0]
    with pytest.raises(InputError, match="T=T or --columns T=h"):
        read(table(lambda L, T: 1 / T))


def test_a_typo_does_not_make_the_other_rival_win(lines, write):
    text = lines("{L} {T} 1{T} {A} {dA}").replace("0.45 ", "O.45 ", 1)
    with pytest.raises(InputError, match="T could be"):
        read(write("L T beta A dA\n" + text))


def test_no_hint_leads_to_a_table_that_makes_no_sense(lines, write):
    with pytest.raises(InputError, match="T=n") as refusal:
        read(write("L n m dm\n" + lines()))
    assert "Add --columns T=n or --columns T=none --where n=0.41 " in str(refusal.value)
    with pytest.raises(InputError, match="A=m") as refusal:
        read(write("L T x m\n" + lines("{L} {T} 1{T} {A}")))
    assert "A=x" not in str(refusal.value)


def test_a_file_is_parsed_once_however_many_hints_are_tried(lines, write, tmp_path, monkeypatch):
    parsed, parse = [], content.parse_text
    monkeypatch.setattr(content, "parse_text", lambda *given: parsed.append(1) or parse(*given))
    for L in (8, 16, 32):
        write(lines("{T} {A} {dA}", L), f"xy_{L}_u.dat")
        write(lines("{T} 9{A} {dA}", L), f"xy_{L}_sus.dat")
    with pytest.raises(InputError, match="--where 'file="):
        read(tmp_path)
    assert len(parsed) == 6
