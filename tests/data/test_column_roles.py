"""These tests check which column gets which role, and which rows are kept."""

import json

import numpy as np
import pytest

from torchscale import InputError, read
from torchscale.warnings import RowsDroppedWarning


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("sigma,Y,TEMP,Size", "{dA},{A},{T},{L}"),
        ("L,U,Y,sigma", "{L},{T},{A},{dA}"),
        ("L,J2,U,err", "{L},{T},{A},{dA}"),
        ("L,T,U,dU", "{L},{T},{A},{dA}"),
        ("L,p,P,dP", "{L},{T},{A},{dA}"),
        ("L,x,y,dy", "{L},{T},{A},{dA}"),
        ("d,h,x,dx", "{L},{T},{A},{dA}"),
        ("L,fugacity,rho,rho_err", "{L},{T},{A},{dA}"),
        ("L,T,m_mean,m_sem", "{L},{T},{A},{dA}"),
        ("L,T,Chi,Chi (err)", "{L},{T},{A},{dA}"),
        ("L,T,M,err(M)", "{L},{T},{A},{dA}"),
        ("L,$\\beta$,Binder,Standard error", "{L},{T},{A},{dA}"),
        ("N,L,T,A,dA", "1{i}00,{L},{T},{A},{dA}"),
        ("Lx,Ly,T,A,dA", "{L},{L},{T},{A},{dA}"),
        ("id,L,T,h,m,dm", "{i},{L},{T},0,{A},{dA}"),
        ("L,T,dT,m,dm,seed", "{L},{T},0.00{i},{A},{dA},{i}"),
        ("L,T,binder,error,acceptance", "{L},{T},{A},{dA},0.{i}"),
    ],
)
def test_usual_names(header, template, lines, write, check):
    check(read(write(f"{header}\n{lines(template)}")))


@pytest.mark.parametrize(
    ("header", "template", "advice"),
    [
        ("L,T,beta,A,dA", "{L},{T},1{T},{A},{dA}", "T=T"),
        ("N,d,T,A,dA", "{L}0,{L},{T},{A},{dA}", "L=d"),
        ("L,T,E,dE,M,dM", "{L},{T},{i},1,{A},{dA}", "A=M"),
        ("L,T,M,err,E,err", "{L},{T},{A},{dA},{i},1", "A=M"),
        ("L,T,M,std,sem", "{L},{T},{A},0.{i},{dA}", "dA=sem"),
        ("L,T,m,dm,shots,errors", "{L},{T},{A},{dA},100,{i}", "A=m"),
        ("L,T,A,Fehler", "{L},{T},{A},{dA}", "dA=Fehler"),
        ("", "{T},{L},{A},{dA}", "L=2,T=1,A=3,dA=4"),
    ],
)
def test_two_readings_stop_and_the_advice_works(header, template, advice, lines, write, check):
    path = write(f"{header}\n{lines(template)}")
    with pytest.raises(InputError, match=f"--columns {advice if header else ''}"):
        read(path)
    check(read(path, columns=advice))


def test_columns_by_name_or_number_are_completed(lines, write, check):
    path = write("# foo bar baz baz_err\n" + lines("{T} {L} {A} {dA}"))
    check(read(path, columns={"L": "bar", "T": 1}))
    check(read(write(lines("{T} {L} {A} {dA}")), columns="L=2"))


def test_each_plus_minus_counts_as_a_column(lines, write, check):
    path = write(lines("{L} {T} -nan +- -nan {A} +- {dA}"))
    check(read(path, columns="L=1,T=2,A=6,dA=8"))
    check(read(path, columns="L=1,T=2,A=6"))


@pytest.mark.parametrize(
    ("top", "template", "columns"),
    [
        ("", "{L} {T} {A}", None),
        ("L T m\n", "{L} {T} {A}", None),
        ("", "{L} {T} {A} {dA}", "dA=none"),
        ("", "{L} {T} {A} {dA}", "L=1,T=2,A=3"),
    ],
)
def test_no_errors(top, template, columns, rows, lines, write):
    data = read(write(top + lines(template)), columns=columns)
    assert not data.has_errors
    assert data.A.tolist() == [row[2] for row in rows]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "X=1"}, "unknown role 'X'"),
        ({"columns": "L"}, "ROLE=COLUMN"),
        ({"columns": "A=9"}, "no such column"),
        ({"columns": "A=0"}, "no such column"),
        ({"columns": {"A": 1.5}}, "a name or a number"),
        ({"columns": "T=2,A=2"}, "two roles"),
        ({"columns": "A=3,trials=4"}, "either"),
        ({"where": "model=x"}, "no such column"),
        ({"where": "L=7"}, "L is 8, 16, 32"),
        ({"where": 3}, "NAME=VALUE"),
        ({"sizes": "8"}, "LO:HI"),
        ({"sizes": 8}, "LO:HI"),
        ({"t_range": (2, 1)}, "above the upper end"),
        ({"a_range": "5:"}, "no rows are left after --a-range"),
        ({"sizes": "32:"}, "one size"),
        ({"average": True, "covariance": np.eye(12)}, "cannot take a covariance"),
    ],
)
def test_bad_options(options, message, lines, write):
    with pytest.raises(InputError, match=message):
        read(write(lines()), **options)


def test_ranges_are_inclusive(rows, lines, write, check):
    data = read(write(lines()), sizes="16:", t_range=(None, 0.45), a_range="0.2:1")
    check(data, [row for row in rows if row[0] >= 16 and row[1] <= 0.45 and row[2] >= 0.2])


@pytest.mark.parametrize("where", ["J=1", ["J=1e0", "kind=a"], "kind=a,J=1", {"J": [1, 3]}])
def test_where_compares_numbers_as_numbers(where, lines, write, check):
    text = lines("a,1.0,{L},{T},{A},{dA}") + lines("b,2.0,{L},{T},1{A},nan")
    check(read(write("kind,J,L,T,A,dA\n" + text), where=where))


def test_a_typo_in_a_condition_column_is_found(lines, write):
    with pytest.raises(InputError, match="line 14.*'l' is not a number"):
        read(write("J L T A dA\n" + lines("1 {L} {T} {A} {dA}") + "l 8 1 1 1"), where="J=1")


@pytest.mark.parametrize(("name", "one", "two"), [("model", "a", "b"), ("q", "2", "3")])
def test_two_experiments_in_one_table_are_not_merged(name, one, two, lines, write):
    text = lines(one + " {L} {T} {A} {dA}") + lines(two + " {L} {T} 1{A} {dA}")
    path = write(f"{name} L T A dA\n{text}")
    with pytest.raises(InputError, match=f"--where {name}={one}"):
        read(path)
    assert read(path, columns={"set": name}).observables == (one, two)
    assert len(read(path, columns="set=none")) == 24


def test_a_joint_table_is_checked_within_each_set(lines, write):
    text = "".join(lines(f"{s} {q} {{L}} {{T}} {q}{{A}} {{dA}}") for s in "01" for q in "23")
    with pytest.raises(InputError, match="--where q=2"):
        read(write("set q L T A dA\n" + text))


def test_runs_that_agree_are_merged(lines, write):
    text = lines("a {L} {T} {A} {dA}") + lines("b {L} {T} {A}1 {dA}")
    assert len(read(write("host L T A dA\n" + text))) == 24


@pytest.mark.parametrize("top", ["", "# ID L T A Error_of_A\n"])
def test_five_columns_are_a_joint_table(top, lines, write, check):
    path = write(top + lines("0 {L} {T} 1{A} {dA}") + lines("1 {L} {T} {A} {dA}"))
    assert read(path).observables == ("0", "1")
    check(read(path, where="set=1"))
    assert read(path, where="set=1").observables == ("",)


@pytest.mark.parametrize(
    ("template", "advice"),
    [("{L} {T} {A} {dA} 100", "L=1,T=2,A=3,dA=4"), ("{i} {L} {T} {A} {dA}", "L=2,T=3,A=4,dA=5")],
)
def test_five_columns_without_a_set_number_are_ambiguous(template, advice, lines, write):
    with pytest.raises(InputError, match=f"--columns {advice}"):
        read(write(lines(template)))


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("T,8,err,16,err,32,err", "{A},{dA}"),
        ("# T U_L8 dU_L8 U_L16 dU_L16 U_L32 dU_L32", "{A},{dA}"),
        ("T,A_8,A_8_err,A_16,A_16_err,A_32,A_32_err", "{A},{dA}"),
        ("T,L=8,L=16,L=32", "{A} +- {dA}"),
        ("# T L=8 L=16 L=32", "{A}±{dA}"),
        ("T\\L,8,16,32", "{A}±{dA}"),
        (",8,16,32", "{A}±{dA}"),
    ],
)
def test_wide_tables(header, template, rows, write, check):
    body = [
        ",".join([str(T), *(template.format(A=A, dA=dA) for _, t, A, dA in rows if t == T)])
        for T in sorted({row[1] for row in rows})
    ]
    check(read(write("\n".join([header, *body]))))


def test_gaps_in_a_wide_table_are_counted(write):
    with pytest.warns(RowsDroppedWarning, match="1 row .*line 3"):
        data = read(write("T,8,16\n0.1,1,2\n0.2,3,\n0.3,5,6\n"))
    assert data.L.tolist() == [8, 8, 8, 16, 16]


COUNTS = "L,p,N,successes\n8,0.1,100,0\n8,0.2,100,50\n16,0.1,100,100\n16,0.2,10000,5000\n"


def test_counts_have_positive_errors(write):
    data = read(write(COUNTS))
    assert data.A.tolist() == [0, 0.5, 1, 0.5]
    assert data.dA[[0, 2]].tolist() == pytest.approx([0.007, 0.007], rel=0.01)
    assert data.dA[3] == pytest.approx(0.005, rel=1e-3)


@pytest.mark.parametrize(
    ("row", "cause"), [("10,11", "exceed"), ("10,0.5", "whole"), ("10,-1", "negative")]
)
def test_impossible_counts(row, cause, write):
    with pytest.raises(InputError, match=f"line 6: successes.*{cause}"):
        read(write(f"{COUNTS}8,0.3,{row}\n"))


def test_average_pools_counts(write):
    assert read(write(COUNTS + "8,0.1,300,40\n"), average=True).A[0] == 0.1


def test_sinter(write):
    text = "  shots, errors, discards, seconds,decoder,strong_id,json_metadata,custom_counts\n"
    for c in "XZ":
        for d, p in [(3, 0.1), (3, 0.2), (5, 0.1), (5, 0.2)] * 2:
            metadata = json.dumps({"c": c, "d": d, "p": p, "r": 4 * d}).replace('"', '""')
            text += f'   110, {int(d * p * 10)}, 10, 0.5,matching,{c}{d}{p},"{metadata}",\n'
    with pytest.raises(InputError, match="--where c=X"):
        read(write(text))
    data = read(write(text), where="c=Z")
    assert data.L.tolist() == [3, 3, 5, 5]
    assert data.A.tolist() == [0.03, 0.06, 0.05, 0.1]


def test_average_gives_mean_and_standard_error(rows, write, check):
    samples = [f"{L} {T} {A + sign * dA}\n" for sign in (1, -1) for L, T, A, dA in rows]
    check(read(write("".join(samples)), average=True, a_range=(min(r[2] for r in rows) - 1e-9, 1)))
    with pytest.raises(InputError, match="line 12: this is the only sample"):
        read(write("".join(samples[:-1])), average=True)


@pytest.mark.parametrize("form", ["array", "text", "npy"])
def test_covariance_is_cut_with_the_rows(form, lines, write, tmp_path):
    matrix = np.diag(np.arange(1.0, 14)) + 0.5
    np.savetxt(tmp_path / "text", matrix)
    np.save(tmp_path / "c.npy", matrix)
    given = {"array": matrix, "text": tmp_path / "text", "npy": tmp_path / "c.npy"}[form]
    with pytest.warns(RowsDroppedWarning):
        data = read(write("8 0.4 nan 1\n" + lines()), covariance=given, sizes=":16")
    np.testing.assert_array_equal(data.covariance, matrix[1:9, 1:9])
    np.testing.assert_allclose(data.dA**2, matrix.diagonal()[1:9])


def test_covariance_must_match_the_rows_as_read(lines, write):
    with pytest.raises(InputError, match="12 rows were read"):
        read(write(lines()), covariance=np.eye(8), sizes=":16")
