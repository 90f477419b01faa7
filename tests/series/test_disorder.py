"""These tests hold averages over disorder samples to plain NumPy, and check their warnings."""

import numpy as np
import pytest
from scipy.signal import lfilter

from torchscale import InputError
from torchscale.series.measure import measure_table

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
FORMULAS = {"u": "[x^2]/[x]^2", "typical": "exp([log(x)])"}


def long_table(x, **more):
    """A row for each entry of x[size, T, sample], or of x[size, T, sample, step]."""
    size, T, sample, *step = np.indices(x.shape).reshape(x.ndim, -1)
    table = {"L": 8 * (1 + size), "T": 1.0 + T, "sample": sample, "x": x.ravel()}
    return table | ({"step": step[0]} if step else {}) | more


def shared_samples(rng, samples=120, sizes=2, temperatures=3):
    common = rng.normal(size=(sizes, 1, samples))
    return np.exp(0.3 * common + 0.15 * rng.normal(size=(sizes, temperatures, samples)))


def in_numpy(x):
    """The rows of FORMULAS for x[T, sample], in which NaN marks a missing sample."""
    mean = np.nanmean
    return np.concatenate([mean(x**2, 1) / mean(x, 1) ** 2, np.exp(mean(np.log(x), 1))])


def dense(table):
    matrix = np.zeros((len(table.A),) * 2)
    for rows, block in table.blocks:
        matrix[np.ix_(rows, rows)] = block
    return matrix


def codes(table):
    return [warning.code for warning in table.warnings]


def said(table):
    return " ".join([*table.notes, *(warning.message for warning in table.warnings)])


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_is_that_of_a_plain_jackknife_in_any_order_of_rows(seed):
    rng = np.random.default_rng(seed)
    x = shared_samples(rng)
    order = rng.permutation(x.size)
    table = measure_table({k: v[order] for k, v in long_table(x).items()}, observables=FORMULAS)
    for L, own in zip((8, 16), x, strict=True):
        left_out = np.array([in_numpy(np.delete(own, i, axis=1)) for i in range(120)])
        rows = np.flatnonzero(table.L == L)
        np.testing.assert_allclose(table.A[rows], in_numpy(own), rtol=1e-12)
        expected = 119 * np.cov(left_out.T, bias=True)
        np.testing.assert_allclose(dense(table)[np.ix_(rows, rows)], expected, rtol=1e-7)
    assert len(table.blocks) == 2 and not table.warnings
    assert "shared across T" in said(table) and "eigenvalues" not in said(table)


def test_missing_samples_count_where_they_are_present(rng):
    x = shared_samples(rng, sizes=1)
    x[rng.random(x.shape) < 0.2] = np.nan
    table = measure_table(long_table(x), observables=FORMULAS)
    left_out = np.array([in_numpy(np.delete(x[0], i, axis=1)) for i in range(120)])
    present = np.tile(~np.isnan(x[0]), (2, 1)).T
    counts = present.sum(axis=0)
    moves = present * (left_out - left_out.mean(axis=0, where=present)) * np.sqrt(1 - 1 / counts)
    np.testing.assert_allclose(table.A, in_numpy(x[0]))
    np.testing.assert_allclose(dense(table), moves.T @ moves, rtol=1e-7)
    assert codes(table) == ["rows-dropped"]
    absent = {key: values[~np.isnan(x.ravel())] for key, values in long_table(x).items()}
    by_place = measure_table(long_table(x), observables=FORMULAS, columns="sample=row")
    for other in (measure_table(absent, observables=FORMULAS), by_place):
        np.testing.assert_allclose(dense(other), dense(table))


def test_more_samples_than_one_chunk(rng):
    x = shared_samples(rng, samples=9000, sizes=1)
    table = measure_table(long_table(x), observables="a=[x]")
    np.testing.assert_allclose(dense(table), np.cov(x[0]) / 9000, rtol=1e-6)


@pytest.mark.parametrize(
    ("common", "shared", "blocks", "words", "warned"),
    [
        ((2, 3), None, 6, "independent at each T", False),
        ((2, 1), None, 2, "sizes are taken as independent", False),
        ((1, 1), None, 1, "shared across sizes", False),
        ((2, 3), "T", 2, "as --shared says", False),
        ((2, 3), "L,T", 1, "as --shared says", False),
        ((2, 1), False, 6, "correlated between values of T", True),
        ((1, 1), "T", 2, "correlated between sizes", True),
    ],
)
def test_the_data_or_the_user_say_what_is_shared(rng, common, shared, blocks, words, warned):
    x = rng.normal(size=(*common, 100)) + 0.5 * rng.normal(size=(2, 3, 100))
    table = measure_table(long_table(x), observables="a=[x]", shared=shared)
    assert len(table.blocks) == blocks and words in said(table)
    assert codes(table) == ["sample-labels"] * warned
    if blocks == 1:
        np.testing.assert_allclose(dense(table), np.cov(x.reshape(6, 100)) / 100, rtol=1e-7)


def test_each_size_is_judged_alone_and_labels_that_differ_are_never_linked(rng):
    x = np.concatenate([shared_samples(rng, sizes=1), rng.random((1, 3, 120))])
    table = measure_table(long_table(x), observables="a=[x]")
    assert sorted(len(rows) for rows, _ in table.blocks) == [1, 1, 1, 3]
    table = measure_table(long_table(x, sample=np.arange(x.size)), observables="a=[x]")
    assert len(table.blocks) == 6 and "no label occurs at two" in said(table)


def test_fewer_samples_than_rows_give_a_matrix_that_is_safe_to_invert(rng):
    x = shared_samples(rng, samples=12, sizes=1, temperatures=20)
    table = measure_table(long_table(x), observables="a=[x]")
    assert np.linalg.eigvalsh(dense(table) / np.outer(table.dA, table.dA)).min() > 0.01
    assert np.linalg.eigvalsh(dense(table) - np.cov(x[0]) / 12).min() > -1e-15
    assert "12 samples cannot fix the covariance of the 20 rows" in said(table)
    assert codes(table) == ["few-samples"]


@pytest.mark.parametrize(("samples", "expected"), [(9, ["few-samples"]), (10, [])])
def test_a_point_with_fewer_than_ten_samples_is_warned_of(rng, samples, expected):
    table = measure_table(long_table(rng.random((1, 1, samples))), observables="a=[x]")
    assert codes(table) == expected
    assert ("9 at L = 8, T = 1" in said(table)) == bool(expected)


def test_series_give_the_built_in_observables_with_disorder(rng):
    m = rng.normal(size=(1, 1, 40, 1)) + rng.normal(size=(1, 1, 40, 50))
    own = {"u": "[<m^4>]/[<m^2>]^2", "bare": "<m^4>/<m^2>^2", "plain": "[m^4]/[m^2]^2"}
    own["f"] = lambda mean: mean.over_samples("<m^4>") / mean.over_samples("m^2") ** 2
    wanted = ["chi", "binder", own]
    table = measure_table(long_table(m), columns="m=x", observables=wanted, dim=1, discard=0)
    np.testing.assert_allclose(table.A[1:], (m**4).mean() / (m**2).mean() ** 2)
    halves = abs(m).reshape(40, 2, 25).mean(axis=2)
    assert table.A[0] == pytest.approx(8 * ((m**2).mean() - halves.prod(axis=1).mean()))


@pytest.mark.parametrize(("rho", "steps", "warned"), [(0, 2, 0), (0, 7, 0), (0.9, 12, 1)])
def test_the_bias_of_a_squared_mean_is_removed_or_warned_of(rng, rho, steps, warned):
    noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(2000, 60)))[:, -steps:]
    x = rng.choice([-0.5, 0.5], (2000, 1)) + noise
    table = measure_table(long_table(x[None, None]), observables="q=[<x>^2]")
    assert np.mean(x.mean(axis=1) ** 2) - 0.25 > 8 * table.dA[0]
    assert codes(table) == ["short-run"] * warned
    assert warned or abs(table.A[0] - 0.25) < 3 * table.dA[0]


def test_one_row_is_enough_only_for_what_is_linear_in_the_means(rng):
    rows = long_table(shared_samples(rng))
    assert not measure_table(rows, observables="a=[L*<x^2>/T]").warnings
    table = measure_table(rows, observables="a=[<x>^2]")
    assert codes(table) == ["short-run"] and "bias stays in 720 samples" in said(table)


def test_a_transient_that_no_one_series_shows_is_cut(rng):
    x = rng.normal(size=(1, 1, 400, 100)) + 0.5 * (np.arange(100) < 8)
    table = measure_table(long_table(x), observables="a=[<x>]")
    assert "after 16 cut" in said(table) and table.A[0] == pytest.approx(x[..., 16:].mean())
    given = measure_table(long_table(x), observables="a=[<x>]", discard=30)
    assert given.A[0] == pytest.approx(x[..., 30:].mean())


def test_an_average_over_samples_that_never_settles_is_warned_of(rng):
    x = rng.normal(size=(1, 1, 400, 100)) + np.linspace(2, 0, 100)
    table = measure_table(long_table(x), observables="a=[<x>]")
    assert codes(table) == ["short-run"] and "still drifts" in said(table)
    assert table.A[0] == pytest.approx(x[..., 50:].mean())


def test_a_few_samples_carry_a_mean_but_not_a_typical_value(rng):
    rows = long_table(rng.lognormal(0, 4, (1, 3, 300)))
    table = measure_table(rows, observables="g=[x]")
    assert codes(table) == ["few-samples"] and "carry the average" in said(table)
    assert not measure_table(rows, observables="g=exp([log(x)])").warnings


def test_a_repeated_label_counts_once_and_is_named(rng):
    rows = long_table(shared_samples(rng))
    repeated = {key: np.append(values, values[4]) for key, values in rows.items()}
    table = measure_table(repeated, observables=FORMULAS)
    np.testing.assert_allclose(dense(table), dense(measure_table(rows, observables=FORMULAS)))
    assert "row 721 repeats that of dict, row 5" in said(table)
    doubled = {key: np.tile(values, 2) for key, values in rows.items()}
    assert "sample-labels" in codes(measure_table(doubled, observables="q=[<x>^2]"))


def test_steps_that_are_averaged_as_samples_are_warned_of(autoregressive):
    table = measure_table(long_table(autoregressive(5, 500)[None, None]), observables="a=[x]")
    assert codes(table) == ["sample-labels"] and "consecutive samples are correlated" in said(table)


@pytest.mark.parametrize(
    ("name", "spread", "steps", "is_disorder"),
    [
        ("sample", 1, 50, True),
        ("realisation", 1, 6, True),
        ("sample", 0, 50, False),
        ("seed", 1, 50, False),
        ("sample", 1, 1, False),
    ],
)
def test_without_brackets_only_a_clear_case_is_read_as_disorder(
    rng, name, spread, steps, is_disorder
):
    x = spread * rng.normal(size=(1, 1, 30, 1)) + 0.3 * rng.normal(size=(1, 3, 30, steps))
    rows = {name if key == "sample" else key: values for key, values in long_table(x).items()}
    table = measure_table(rows, observables="a=<x^2>")
    assert ("is not taken to label" not in said(table)) == is_disorder
    forced = measure_table(
        rows, observables="a=<x^2>", columns={"sample": name if is_disorder else "none"}
    )
    assert table.rows() == forced.rows()
    assert ("sample-labels" in codes(table)) == (steps == 1)


def test_runs_that_differ_only_in_their_sign_are_of_one_system(rng):
    rows = long_table(rng.choice([-1, 1], (1, 1, 30, 1)) + 0.1 * rng.normal(size=(1, 1, 30, 50)))
    assert "is not taken to label" in said(measure_table(rows, columns="m=x"))


def test_labels_that_number_the_bins_of_one_run_are_no_samples(autoregressive):
    for length in (4, 40):
        run = {"L": 8, "T": 2, "m": autoregressive(5, 16_000)}
        binned = run | {"sample": np.arange(16_000) // length}
        assert measure_table(binned).rows() == measure_table(run).rows()


def test_a_count_of_steps_changes_nothing_even_if_all_runs_start_alike(rng):
    runs = [{"L": 8, "T": 2, "m": np.append(9, rng.normal(size=200))} for _ in range(20)]
    counted = [run | {"sample": np.arange(201)} for run in runs]
    joined = {"L": 8, "T": 2} | {k: np.hstack([r[k] for r in counted]) for k in ("m", "sample")}
    assert measure_table(counted).rows() == measure_table(runs).rows()
    assert measure_table(joined).rows() == measure_table(joined, columns="sample=none").rows()


@pytest.mark.parametrize(
    ("control", "label"),
    [("W", "instance"), ("p", "Seed"), ("h", "config_id"), ("disorder", "seed"), ("W", "disorder")],
)
def test_usual_names(rng, control, label):
    rows = long_table(shared_samples(rng))
    renamed = {{"T": control, "sample": label}.get(key, key): own for key, own in rows.items()}
    table = measure_table(renamed, observables=FORMULAS)
    assert table.names[1] == control
    assert table.rows() == measure_table(rows, observables=FORMULAS).rows()


def test_text_labels_files_and_grids_give_one_table(rng, tmp_path):
    x = shared_samples(rng, samples=20, sizes=1)
    rows = long_table(x)
    for sample in range(20):
        path = tmp_path / "L8" / f"seed{2**62 + sample}.csv"
        path.parent.mkdir(exist_ok=True)
        path.write_text("W,x\n" + "".join(f"{T + 1},{x[0, T, sample]}\n" for T in range(3)))
    texts = rows | {"sample": [f"a{s}" if s % 2 else f"00{s}" for s in rows["sample"]]}
    grid = {"L": [8], "T": [1, 2, 3], "sample": np.arange(20), "x": x}
    expected = np.cov(x[0]) / 20
    for source, columns in (
        (tmp_path, None),
        (tmp_path, "sample=file"),
        (texts, None),
        (grid, None),
    ):
        table = measure_table(source, observables="a=[x]", columns=columns)
        np.testing.assert_allclose(dense(table), expected, rtol=1e-7)


def test_a_named_axis_needs_no_coordinate(rng):
    xarray = pytest.importorskip("xarray")
    x = shared_samples(rng)
    given = xarray.Dataset({"x": (("L", "T", "sample"), x)}, {"L": [8, 16], "T": [1.0, 2.0, 3.0]})
    expected = measure_table(long_table(x), observables=FORMULAS)
    assert measure_table(given, observables=FORMULAS).rows() == expected.rows()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sample": None}, {}, "needs to know each row's sample.*sample=row"),
        ({"sample": 3}, {}, "one sample at each"),
        ({"sample": 2.0**60 + 256 * (np.arange(40) % 20)}, {}, "too many digits"),
        ({"x": np.arange(40) - 1.0}, {"observables": FORMULAS}, r"row 1: log\(x\).*x = -1 \(2 of"),
        ({"x": np.append(np.ones(39), np.inf)}, {}, "row 40: x.*must be finite"),
        ({"x": np.full(40, np.nan)}, {}, "row 1: every row has NaN"),
        ({"T": 1, "J2": np.repeat([0.1, 0.2], 20)}, {}, "row 21.*J2 is 0.1, 0.2"),
        ({"T": 1, "seed": np.repeat([1, 2], 20)}, {}, "--columns sample=seed"),
        ({}, {"observables": "a=[<x^2> - <x>^2]"}, "each sample has one row"),
        ({}, {"observables": "a=[[x]]"}, "inside another average"),
        ({}, {"observables": "a=<[x]>"}, "inside another average"),
        ({}, {"observables": "a=[x)"}, "brackets do not fit"),
        ({}, {"observables": "a=[L]"}, "names no column"),
        ({}, {"columns": "sample=none"}, "need samples"),
        ({}, {"columns": "sample=run"}, "no such column as 'run'"),
        ({}, {"shared": "all"}, "--shared takes"),
        ({}, {"discard": 1}, "leaves nothing"),
        ({}, {"sizes": "100:"}, "no row is within"),
        ({}, {"reweight": 3, "dim": 2}, "--reweight cannot"),
        ({}, {"observables": None, "histogram": "x", "shared": "T"}, "pools all events"),
        ({"q2": 1, "q4": 1}, {"observables": None}, r"U=\[q4\]/\[q2\]\^2"),
    ],
)
def test_faults(rng, changes, options, message):
    rows = long_table(shared_samples(rng, samples=20, sizes=1, temperatures=2)) | changes
    with pytest.raises(InputError, match=message):
        measure_table(rows, **{"observables": "a=[x]"} | options)
