"""These tests read delimited text in its dialects, and check the messages for its faults."""

import contextlib
import gzip
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscale import InputError, read
from torchscale.warnings import RowsDroppedWarning

PLAIN = "{L} {T} {A} {dA}"
CSV = "{L},{T},{A},{dA}"


@pytest.mark.parametrize(
    ("top", "template"),
    [
        ("", PLAIN),
        ("", "  {L}\t{T}  {A}\t\t{dA} "),
        ("", "{L}\t\t{T}\t{A}\t{dA}\t"),
        ("", "{L}, {T}, {A}, {dA},"),
        ("", "{L} {T} {A} +- {dA}"),
        ("", "{L} {T} {A}±{dA}"),
        ("", "{L} {T} {A} +-{dA}"),
        ("", "{L} {T} {A}D+00 {dA}d0"),
        ("", PLAIN + " # run 3, checked"),
        ("", PLAIN + "\n\n"),
        ("# Binder ratio for Ising\n", PLAIN),
        ("# 2D XY T scan\n", PLAIN),
        ("# Temperature scan, square lattice\n", PLAIN),
        ("# data for L 16\n% T = 0.4 to 0.5\n", PLAIN),
        ("# L T Binder ratio error\n", PLAIN),
        ("Ising model 2D results\n", PLAIN),
        ("Run 3 of 2024\n", PLAIN),
        ("# L 1/T <M^4>/<M^2>^2 Error\n", PLAIN),
        ("# T L U dU\n# written by ising.py\n", "{T} {L} {A} {dA}"),
        ("# columns: T, L, U, dU\n", "{T} {L} {A} {dA}"),
        ("# 1:T 2:L 3:U 4:dU\n", "{T} {L} {A} {dA}"),
        ("#T\tL\tBinder ratio\terror\n", "{T} {L} {A} {dA}"),
        ("T (K) L U err\n", "{T} {L} {A} {dA}"),
        ("T L U\n", "{T} {L} {A} +- {dA}"),
        ("T L U dU\n", "{T} {L} {A} +- {dA}"),
        ("T L U dU\n", "{T} {L} {A}+-{dA}"),
        ("T,L,U\n", "{T},{L},{A} +- {dA}"),
        ("Ising model on the square lattice\n", CSV),
        ("Binder ratio for Ising\n", CSV),
        ("```csv\nL,T,A,dA\n", CSV),
        ("L\tT\tchi\tChi Err\n", "{L}\t{T}\t{A}\t{dA}"),
        ("Results, March\n\nL,T,A,dA\n", CSV),
        ("Results,,,\n,,,\nL,T,A,dA\n-,K,-,-\n", CSV),
        ("sep=;\nL;T;A;dA\n", "{L};{T};{A};{dA}"),
        (",L,T,A,dA\n", "{i}," + CSV),
        ("Unnamed: 0,L,T,A,dA\n", "{i}," + CSV),
        ("0,1,2,3\n", CSV),
        (",0,1,2,3\n", "{i}," + CSV),
        ('"L" "T" "A" "dA"\n', '"{i}" ' + PLAIN),
        ("L,T,A,dA,note\n", CSV + ',"a, b\nc # 1"'),
        ("L,T,A,dA,note\n", CSV),
        ("L,T,A,dA,spare\n", CSV + ",nan"),
        ("| L | T | A | dA |\n|---|---|---|---|\n", "| {L} | {T} | {A} | {dA} |"),
    ],
)
def test_layouts(top, template, lines, write, check):
    check(read(write(top + lines(template))))


def test_header_comment_below_other_comments_gives_the_names(lines, write):
    top = "# Ising model: Binder cumulant\n# Sweeps by size: 8: 100, 16: 200\n# L beta A dA\n"
    provenance = read(write(top + lines())).provenance
    assert provenance.names == ("L", "beta", "A")
    assert "T = column 2 ('beta')" in provenance.notes[0]


def test_skipped_titles_are_noted(lines, write):
    assert "title: line 1" in read(write("My results\n" + lines())).provenance.notes[0]


@pytest.mark.parametrize("encoding", ["cp1253", "cp932", "gbk", "utf-16-be", "utf-32"])
def test_beta_in_other_encodings(encoding, lines, write):
    text = "L,β,A,dA\n" + lines(CSV)
    assert read(write(text.encode(encoding))).provenance.names[1] == "β"


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Größe"), ("cp1251", "Намагниченность")])
def test_names_in_legacy_code_pages(encoding, name, lines, write):
    text = f"L,T,{name},error\n" + lines(CSV)
    assert read(write(text.encode(encoding))).provenance.names[2] == name


def test_joined_files_repeat_their_header(lines, write, check):
    check(read(write("".join("\ufeffL,T,A,dA\n" + lines(CSV, L) for L in (8, 16, 32)))))


def test_a_repeated_header_may_differ_in_case_and_spacing(lines, write, check):
    headers = {8: "L,T,A,dA", 16: "L, T, A, dA ", 32: "l,t,a,da"}
    check(read(write("".join(f"{top}\n{lines(CSV, L)}" for L, top in headers.items()))))


def test_compressed_text(lines, write, check):
    check(read(write(gzip.compress(lines().encode()))))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("8 0.4O 0.5 0.01", "in column 2, '0.4O' is not a number"),
        ("x 0.40 0.5 0.01", "in column 1, 'x' is not a number"),
        ("8 0,40 0.5 0.01", "'0,40' is ambiguous"),
        ("8 0.40 0.5", "expected 4 values separated by blanks, but found 3"),
        ("8 0.40 0.5 0.01 7", "expected 4 values"),
        ("8,0.40,0.5,0.01", "expected 4 values"),
        ("8 0.40 0.5 0.0#1", "is not a number"),
        ("8 0.40 inf 0.01", "must be finite"),
        ("0 0.40 0.5 0.01", "must be positive"),
        ("-8 0.40 0.5 0.01", "must be positive"),
        ("8 0.40 0.5 -0.01", "must not be negative"),
    ],
)
@pytest.mark.parametrize("line", [1, 13])
def test_faulty_rows_name_file_line_and_cause(row, message, line, lines, write):
    text = f"{row}\n{lines()}" if line == 1 else f"{lines()}{row}\n"
    with pytest.raises(InputError, match=f"table.dat, line {line}: .*{message}"):
        read(write(text))


@pytest.mark.parametrize("row", ["x,O.4,z,w", "8,O.4,O.5,O.1", "oops"])
def test_a_garbled_row_below_the_header_is_no_title(row, lines, write):
    with pytest.raises(InputError, match="line 2"):
        read(write(f"L,T,A,dA\n{row}\n" + lines(CSV)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("# nothing\nL T A dA\n", "no rows"),
        ("1\n2\n3\n", "too few columns"),
        ("8 0.1 0.5 0.1\n8 0.2 0.6 0.1\n8 0.3 0.7 0.1\n8 0.4 0.8 0.1\n", "one size"),
        ("8 0.1 0.5 0.1\n", "one size"),
        ("8 0.1 0.5 0.1\n16 0.2 0.6 0.1\n", "too few rows"),
        ("8 0.1 nan 0.1\n16 0.2 nan 0.1\n", "no rows without"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "binary"),
        (b"\x80\x04\x95", "pickle"),
        (b"PK\x03\x04 cut short", "no valid"),
        (b"\x1f\x8b cut short", "no valid"),
    ],
)
def test_unusable_files(content, message, write):
    with pytest.raises(InputError, match=f"table.dat.*{message}"):
        read(write(content))


def test_a_header_that_does_not_fit_is_not_ignored(lines, write):
    with pytest.raises(InputError, match="5 names for 4 columns"):
        read(write("# T L Binder ratio error\n" + lines()))


def test_a_second_header_with_other_names_is_refused(lines, write):
    with pytest.raises(InputError, match="line 14: a second header"):
        read(write(f"# L T M dM\n{lines()}# L T chi dchi\n{lines()}"))


def test_incomplete_rows_are_counted_and_named(lines, write, check):
    path = write("L,T,A,dA\n8,0.5,,0.1\n" + lines(CSV) + "#N/A,0.5,0.3,0.1\n8,0.6,0.3,nan\n")
    with pytest.warns(RowsDroppedWarning, match="3 rows.*lines 2, 15, 16") as caught:
        data = read(path)
    check(data)
    assert data.provenance.warnings == (caught[0].message,)
    assert caught[0].message.code == "rows-dropped"
    assert caught[0].filename == __file__


def test_an_empty_cell_between_tabs_moves_nothing(lines, write, check):
    text = "L\tT\tA\tdA\n" + lines("{L}\t{T}\t{A}\t{dA}") + "8\t\t0.3\t0.1\n"
    with pytest.warns(RowsDroppedWarning):
        check(read(write(text)))


@st.composite
def tables(draw):
    sizes = draw(st.lists(st.integers(2, 4096), min_size=2, max_size=3, unique=True))
    number = st.floats(-1e6, 1e6).map(lambda x: float(f"{x:.8g}"))
    temperatures = draw(st.lists(number, min_size=2, max_size=4, unique=True))
    count = len(sizes) * len(temperatures)
    values = draw(st.lists(number, min_size=count, max_size=count, unique=True))
    return [(L, T, values.pop(), max(abs(draw(number)), 1e-5)) for L in sizes for T in temperatures]


@st.composite
def files(draw):
    def choose(*choices):
        return draw(st.sampled_from(choices))

    rows = draw(tables())
    delimiter = choose(" ", "   ", "\t", ",", ", ", ";", "|")
    decimal = "." if "," in delimiter else choose(".", ",")
    form, exponent = choose("{!r}", "{:.9e}"), choose("e", "E", "D")
    quote, prefix = choose("", '"'), choose(None, "", "# ", "%")
    order = range(4) if prefix is None else draw(st.permutations(range(4)))
    names = [choose("L", "size", "N"), choose("T", "beta", "β", "K", "p")]
    names += choose(("A", "dA"), ("x", "x_err"), ("Binder", "sigma"), ("m", "error"))
    text = [choose("", "# Results of the long run", "Monte Carlo results")]
    if prefix is not None:
        case = choose(str, str.upper, str.lower)
        text.append(prefix + delimiter.join(case(names[i]) for i in order))
    for L, *numbers in rows:
        cells = [form.format(x).replace("e", exponent).replace(".", decimal) for x in numbers]
        text.append(delimiter.join(quote + [str(L), *cells][i] + quote for i in order))
        text += choose([], [], [""], ["# checked"])
    encoding = choose("utf-8", "utf-8-sig", "utf-16", "utf-16-le")
    return rows, choose("\n", "\r\n", "\r").join(text).encode(encoding)


@settings(max_examples=150)
@given(files())
def test_a_table_in_any_dialect_reads_back(file):
    rows, content = file
    data = read(io.BytesIO(content))
    assert list(zip(*(c.tolist() for c in (data.L, data.T, data.A, data.dA)), strict=True)) == rows


@pytest.mark.filterwarnings("ignore::torchscale.warnings.RowsDroppedWarning")
@settings(max_examples=150)
@given(files(), st.data())
def test_damaged_text_raises_only_input_errors(file, data):
    content = file[1]
    start = data.draw(st.integers(0, len(content)))
    noise = data.draw(
        st.binary(max_size=3) | st.text('"#,;\n\t (+-eL=', max_size=4).map(str.encode)
    )
    damaged = content[:start] + noise + content[start + data.draw(st.integers(0, 30)) :]
    with contextlib.suppress(InputError):
        assert len(read(io.BytesIO(damaged))) >= 4
