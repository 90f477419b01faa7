"""These tests read L, T and other parameters from paths, comments and blocks of rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchscale import InputError, read

INPUTS = Path(__file__).parent / "inputs"
PER_SIZE = "{T} {A} {dA}"
SIZES = (8, 16, 32)


@pytest.fixture
def samples(rows, write, tmp_path):
    """Return a function that writes three raw samples of each point to a file of its own."""

    def samples(name, template="{x}", top=""):
        for i, (L, T, A, dA) in enumerate(rows):
            fields = {
                "L": L,
                "T": T,
                "i": i,
                "p": str(T).replace(".", "p"),
                "u": str(T).replace(".", "_"),
            }
            # Three samples with the mean A and the standard error dA.
            series = (A + dA * 3**0.5 * step for step in (1, -1, 0))
            text = "\n".join(template.format(x=x, n=n, **fields) for n, x in enumerate(series))
            write(top.format(**fields) + text, "runs/" + name.format(**fields))
        return tmp_path / "runs"

    return samples


@pytest.mark.parametrize(
    "name",
    [
        "L{L}/T{T}.txt",
        "beta{T}_L{L}.dat",
        "{L}/raw/conf_at_T{T}.txt",
        "T={T}/L={L}/out.dat",
        "isingL{L}T{T:.4f}",
        "d{L}p{T}.txt",
        "L{L}p{T}.txt",
        "L_{L}_temp_{p}_seed{i}.dat",
        "L-{L}-T-{T}.dat",
        "L{L}_h0.5_K{T:.3e}.dat",
        "L{L}_JD{T}.dat",
        "{L}/{T}.txt",
        "ising_{L}_{T}.dat",
        "{L}x{L}/magT{T}.dat",
    ],
)
def test_l_and_t_in_the_path(name, samples, check):
    check(read(samples(name), average=True))


@pytest.mark.parametrize(
    ("top", "template", "columns"),
    [
        ("m\n", "{x}", None),
        ("", "{n} {x}", None),
        ("", "conf_{n}.bin {x}", None),
        ("", "{n}{n}.5 {x} 0.{n}", "A=2"),
        ("t m\n", "{n} {x}", None),
        ("# step E M\n", "{n} -1.{n} {x}", "A=M"),
        ("file,energy,acc\n", "a{n},{x},0.{n}", "A=energy"),
        ("T foo bar\n", "{T} {x} {n}.5", "A=foo"),
        ("", "{T} {x}", None),
    ],
)
def test_columns_beside_the_samples(top, template, columns, samples, check):
    check(read(samples("L{L}/T{T}.txt", template, top), average=True, columns=columns))


def test_l_and_t_in_comments(samples, rows, write, check):
    check(read(samples("run{i}.dat", top="# L = {L}, beta = {T}, sweeps = 3\n"), average=True))
    check(read(write("".join(f"# L={L} T={T}\n{A} {dA}\n" for L, T, A, dA in rows))))


@pytest.mark.parametrize("top", ["", "U err\n"])
def test_a_file_for_each_mean(top, rows, write, check):
    check(read([write(f"{top}{A} {dA}", f"L{L}_T{T}.dat") for L, T, A, dA in rows]))


@pytest.mark.parametrize("top", ["", "L U dU\n"])
def test_a_file_for_each_temperature(top, rows, write, check):
    texts = {t: "".join(f"{L} {A} {dA}\n" for L, T, A, dA in rows if t == T) for _, t, _, _ in rows}
    check(read([write(top + text, f"T{t}.dat") for t, text in texts.items()]))


def test_a_lone_row_does_not_overrule_the_path(rows, write, check):
    paths = [write(f"{A} {dA} 1000", f"L{L}_T{T}.dat") for L, T, A, dA in rows]
    with pytest.raises(InputError, match="--columns A=1,dA=2"):
        read(paths)
    check(read(paths, columns="A=1,dA=2"))


def test_samples_side_by_side(rows, write, check):
    texts = ((L, T, 3 * f"{A + dA * 5**0.5} {A - dA * 5**0.5} ") for L, T, A, dA in rows)
    check(read([write(text, f"L{L}_T{T}.dat") for L, T, text in texts], average=True))


def test_sides_in_cells(lines, write, check):
    check(read(write("size,T,A,dA\n" + lines("{L}x{L}x2,{T},{A},{dA}"))))


def test_a_block_does_not_inherit_the_size_above_it(lines, write):
    text = "".join(
        f"# L = {t}\n" + lines("{T} {A} {dA}", L) for L, t in ((8, 256), (16, 512), (32, "1,024"))
    )
    with pytest.raises(InputError, match="line 11.*gives no one size"):
        read(write(text))


def test_negative_values(rows, write):
    paths = [write(f"{A} {dA}", f"L{L}_mu{T - 0.44:.2f}.dat") for L, T, A, dA in rows]
    assert read(paths).T.unique().tolist() == [-0.03, -0.01, 0.01, 0.03]


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("{L}/raw/T{T}.txt", "{L}/raw/T{T}.txt"),
        ("{i}_{L}_{T}_9.txt", "*_{L}_{beta}_{}"),
        ("T{u}_{L}.txt", "T{T}_{L}.txt"),
        ("n{L}/a/b/L4_{p}.txt", "n{L}/**/L4_{T:.2f}.txt"),
    ],
)
def test_name_patterns(name, pattern, samples, write, check):
    folder = samples(name)
    write("1 2 3", "runs/summary.txt")
    data = read(folder, average=True, name_pattern=pattern)
    check(data)
    assert "does not match" in data.provenance.notes[0]


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (None, "may mean 0 or 0.41"),
        ("{L}.csv", "does not match"),
        ("*.txt", "needs a field"),
        ("{1}", "name"),
    ],
)
def test_unclear_paths(pattern, message, samples):
    with pytest.raises(InputError, match=message):
        read(samples("L{L}_T{u}.txt"), average=True, name_pattern=pattern)


@pytest.mark.parametrize(
    ("shapes", "sizes"),
    [
        (("4 x 16", "8x32", "32 × 32"), SIZES),
        (("4 by 16", "(8, 32)", "2^5"), SIZES),
        (("8x8x2", "16x16x2", "32x32x2"), SIZES),
        (("8 x 1000", "16 x 1000", "32 x 1000"), SIZES),
        (("8, Ly = 14", "16, Ly = 16", "32, Ly = 50"), (112**0.5, 16, 40)),
    ],
)
def test_sides_give_their_geometric_mean(shapes, sizes, lines, write):
    blocks = (f"# L = {s}\n" + lines("{T} {A} {dA}", L) for s, L in zip(shapes, SIZES, strict=True))
    data = read(write("".join(blocks)))
    np.testing.assert_allclose(data.sizes, sizes)
    assert "geometric mean" in data.provenance.notes[0]


@pytest.mark.parametrize("name", ["L{}x{}.dat", "ising_{}x{}.dat", "Lx{}_Ly{}.dat"])
def test_sides_in_names(name, lines, write, check):
    shapes = {8: (4, 16), 16: (8, 32), 32: (32, 32)}
    check(read([write(lines("{T} {A} {dA}", L), name.format(*shapes[L])) for L in SIZES]))


@pytest.mark.parametrize("gap", ["", "\n", "\n\n", "# next\n"])
@pytest.mark.parametrize("template", ["{T} {A} {dA}", "2{T} {A} {dA}", "{T} {A} {dA} 100"])
def test_blocks_without_sizes_stop(template, gap, lines, write):
    path = write(gap.join(lines(template, L) for L in SIZES))
    with pytest.raises(InputError, match="--block-sizes 8,16,32 "):
        read(path)
    data = read(path, block_sizes=[4, 6, 9], columns="T=1,A=2,dA=3")
    assert data.L.tolist() == [4] * 4 + [6] * 4 + [9] * 4
    with pytest.raises(InputError, match="2 sizes are given for 3 blocks"):
        read(path, block_sizes="4,6")


def test_blocks_of_whole_temperatures_stop(write):
    blocks = (
        "".join(f"{T} {np.tanh((T - 104.3) / k)} 0.01\n" for T in range(100, 110)) for k in (3, 5)
    )
    with pytest.raises(InputError, match="--block-sizes"):
        read(write("\n".join(blocks)))


def test_sizes_need_not_be_whole(rows, write):
    text = "".join(
        f"{L**0.5 + 0.1} {T} {A} {dA}\n" for L, T, A, dA in sorted(rows, key=lambda r: r[1])
    )
    assert len(read(write(text)).sizes) == 3


@pytest.mark.parametrize(
    ("top", "columns"), [("L gap gap_err\n", None), ("L,m,error\n", None), ("", "L=1,A=2,dA=3")]
)
def test_a_table_without_t(top, columns, write):
    text = "".join(f"{L} {1 / L} 0.001\n" for L in (8, 16, 32, 64))
    data = read(write(top + text.replace(" ", "," if "," in top else " ")), columns=columns)
    assert data.T.tolist() == [0] * 4 and data.dA.tolist() == [0.001] * 4
    assert any("no T" in note for note in data.provenance.notes)


def test_a_missing_t_is_not_taken_for_one_temperature(lines, samples, write):
    with pytest.raises(InputError, match="no column for T.*--columns T=n"):
        read(write("L n m dm\n" + lines()))
    with pytest.raises(InputError, match="no column for T"):
        read(samples("L{L}/conf{i}.txt", top="m\n"), average=True)


def test_a_column_called_size_does_not_beat_the_names(lines, write, check):
    folder = INPUTS / "size_is_not_L"
    with pytest.raises(InputError, match="L could be column 1 .*Add --columns L=L "):
        read(folder, columns="T=none,A=area", average=True)
    data = read(folder, columns="L=L,T=none,A=area", average=True)
    means = [pd.read_csv(folder / f"L{L}.csv").area.mean() for L in SIZES]
    assert (data.sizes, data.A.tolist()) == (list(SIZES), pytest.approx(means))
    top = "size T A dA\n"
    check(read([write(top + lines(size=L), f"L{L}.dat") for L in SIZES]))
    parts = {"L8-16.dat": lines(size=8) + lines(size=16), "L32-32.dat": lines(size=32)}
    check(read([write(top + text, name) for name, text in parts.items()]))


@pytest.mark.parametrize("comment", ["# L: 8 16 32", "# sizes = [8, 16, 32]", "% L = 8, 16, 32"])
@pytest.mark.parametrize("shape", ["pairs", "errors last", "blocks", "long"])
def test_sizes_listed_in_a_comment(comment, shape, frame, lines, write, check):
    wide = frame.pivot(index="T", columns="L")
    text = {
        "pairs": wide.swaplevel(axis=1).sort_index(axis=1).to_csv(header=False, sep=" "),
        "errors last": wide.to_csv(header=False, sep=" "),
        "blocks": "\n".join(lines(PER_SIZE, L) for L in SIZES),
        "long": lines(),
    }[shape]
    check(read(write(f"{comment}\n{text}")))


@pytest.mark.parametrize(
    ("name", "top", "columns"),
    [
        ("Lx_{x}_Ly_{L}.dat", "", "L=Ly"),
        ("Lx{L}_Ly{x}.dat", "", "L=Lx"),
        ("L{x}.dat", "", "L=L/2"),
        ("f{x}.dat", "# width = {L}\n", "L=width"),
        ("run_{L}.dat", "", None),
    ],
)
def test_a_parameter_can_be_asked_for(name, top, columns, lines, write, check):
    paths = [write(top.format(L=L) + lines(PER_SIZE, L), name.format(L=L, x=2 * L)) for L in SIZES]
    check(read(paths, columns=columns))
