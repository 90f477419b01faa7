"""JSON, JSON Lines and Parquet."""

import contextlib
import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscale import InputError, read
from torchscale.data.readers.limits import LIMITS
from torchscale.warnings import RowsDroppedWarning

SIZES = (8, 16, 32)


@pytest.fixture
def frame(rows):
    return pd.DataFrame(rows, columns=["L", "T", "U", "U_err"])


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table", "values"])
def test_what_pandas_writes(orient, frame, write, check):
    check(read(write(frame.to_json(orient=orient))))


def by_size(frame, form):
    return {L: frame[frame.L == L].drop(columns="L").to_dict(form) for L in SIZES}


LAYOUTS = {
    "columns": lambda f: f.to_dict("list"),
    "header and rows": lambda f: [list(f), *f.to_numpy().tolist()],
    "wrapped": lambda f: {
        "meta": {"model": "ising"},
        "seeds": [1, 2],
        "runs": f.to_dict("records"),
    },
    "wrapped columns": lambda f: {"version": 2, "data": f.to_dict("list")},
    "named runs": lambda f: {f"job_{chr(97 + i)}": r for i, r in enumerate(f.to_dict("records"))},
    "curves": lambda f: [{"L": L} | own for L, own in by_size(f, "list").items()],
    "points": lambda f: [{"L": L, "points": own} for L, own in by_size(f, "records").items()],
    "keyed curves": lambda f: by_size(f, "list"),
    "keyed by name": lambda f: {"data": {f"L={L}": v for L, v in by_size(f, "records").items()}},
    "keyed twice": lambda f: {
        L: {r["T"]: {"mean": r["U"], "error": r["U_err"]} for r in own}
        for L, own in by_size(f, "records").items()
    },
    "keyed pairs": lambda f: {
        L: {r["T"]: [r["U"], r["U_err"]] for r in own} for L, own in by_size(f, "records").items()
    },
    "keyed rows": lambda f: {L: own["data"] for L, own in by_size(f, "split").items()},
    "sides": lambda f: [
        {"size": [r.L, r.L], "p": r.T, "p_est": r.U, "p_se": r.U_err} for r in f.itertuples()
    ],
    "grid": lambda f: (
        {"Ls": SIZES, "Ts": f["T"][:4].tolist()}
        | {key: f[key].to_numpy().reshape(3, 4).tolist() for key in ("U", "U_err")}
    ),
    "nested": lambda f: [
        {"params": {"L": r.L, "beta": r.T}, "obs": {"U": {"value": r.U, "stderr": r.U_err}}}
        for r in f.itertuples()
    ],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, frame, write, check):
    check(read(write(json.dumps(LAYOUTS[name](frame), indent=1))))


@pytest.mark.parametrize(
    "template",
    [
        '{{"L": {L}, "T": {T}, "A": {A}, "dA": {dA}}}',
        '[{{"L": {L}, "T": {T}, "A": "{A}", "dA": {dA}, "x": NaN}}]',
        '{{\n "L": {L}, "T": {T},\n "A": {A}, "dA": {dA}\n}}',
        "{{L: {L}, T: {T}, 'A': {A}, dA: {dA}, note: 'a {{',}}, ",
        "{{\n L: {L}, T: {T}, /* ξ */\n A: {A}, dA: {dA}\n}}",
        "[{L}, {T}, {A}, {dA}]",
    ],
)
def test_one_document_after_another(template, lines, write, check):
    check(read(write(lines(template))))


def test_lenient_json_as_one_document(lines, write, check):
    check(read(write("// sweep\n[\n" + lines("{{L: {L}, T: {T}, A: {A}, dA: {dA}}},") + "]")))


def test_a_folder_with_a_file_for_each_point(rows, write, tmp_path, check):
    for i, (L, T, A, dA) in enumerate(rows):
        write(json.dumps({"L": L, "T": T, "U": A, "U_err": dA, "hist": [1, 2, 3]}), f"{i}.json")
    write('{"sweeps": 100}', "config.json")
    check(read(tmp_path))


def test_lists_of_samples(rows, write, check):
    records = [{"L": L, "T": T, "m": [A - dA, A + dA], "box": [L, L, L]} for L, T, A, dA in rows]
    check(read(write(json.dumps(records)), columns="A=m", average=True))


def carlo(rows):
    def observable(mean, error):
        return {
            "mean": mean,
            "error": error,
            "autocorr_time": 0.5,
            "rebin_len": 4,
            "covariance": None,
        }

    return [
        {
            "task": f"job.data/task{i:04}{g0}",
            "parameters": {"Lx": L, "Ly": 2 * L, "T": 1 / L, "JD": T, "g0": g0, "sweeps": i // 2},
            "results": {
                "BinderRatio": observable(A + g0, dA),
                "Energy": observable([-A], [dA]),
                "Correlation": observable([A] * L, [dA] * L),
                "Phase": observable([{"re": A, "im": 0}] * 2, [dA] * 2),
                "_ll_sweep_time": observable(1e-5 * i, None),
            },
            "version": {"carlo_version": "0.2.3"},
        }
        for g0 in (0, 0.5)
        for i, (L, T, A, dA) in enumerate(rows)
    ]


@pytest.mark.parametrize(
    "value",
    ["BinderRatio", "results.BinderRatio.mean", "Correlation.7", "Correlation.mean[7]", "-Energy"],
)
def test_carlo(value, rows, write, check):
    check(read(write(json.dumps(carlo(rows))), columns=f"T=JD,A={value}", where="g0=0"))


def test_carlo_keeps_its_parameters_apart_and_counts_unfinished_tasks(rows, write):
    tasks = carlo(rows)
    tasks[0]["results"]["BinderRatio"] = None
    path = write(json.dumps(tasks))
    with pytest.raises(InputError, match="--where g0=0"):
        read(path, columns="T=JD,A=BinderRatio")
    with pytest.warns(RowsDroppedWarning, match="record 1"):
        assert len(read(path, columns="T=JD,A=BinderRatio", where="g0=0")) == 11


def test_qecsim(rows, write):
    records = [
        {"code": f"Planar {d}x{d}", "n_k_d": [2 * d * d, 1, d], "decoder": "MWPM", "time_steps": 1}
        | {"error_model": model, "error_probability": p, "physical_error_rate": p + dA}
        | {"n_run": 10**4, "n_fail": round(A * 1e4), "n_success": 10**4 - round(A * 1e4)}
        | {"logical_failure_rate": A, "error_weight_total": 62, "custom_totals": None}
        for model in ("Depolarizing", "Bit-flip")
        for d, p, A, dA in rows
    ]
    path = write("\n".join(json.dumps([record]) for record in records))
    with pytest.raises(InputError, match="--where error_model=Depolarizing"):
        read(path)
    data = read(path, where="error_model=Bit-flip")
    assert np.column_stack([data.L, data.T, data.A]).tolist() == [list(row[:3]) for row in rows]


def test_panqec(write):
    def task(d, p, failures, decoder):
        code = {
            "name": "Toric2DCode",
            "parameters": {"L_x": d, "L_y": d},
            "n": 2 * d * d,
            "k": 2,
            "d": d,
        }
        results = {"n_runs": 50, "wall_time": 0.1, "effective_error": [[0, 1]] * 50}
        return {
            "inputs": {"code": code, "decoder": {"name": decoder}, "error_rate": p},
            "results": results | {"success": [False] * failures + [True] * (50 - failures)},
        }

    runs = [
        [
            task(d, p, round(10 * d * p) + k, name)
            for d in (5, 7)
            for p in (0.1, 0.2)
            for name in "ab"
        ]
        for k in (0, 2)
    ]
    data = read(write(gzip.compress(json.dumps(runs).encode())), where="decoder=a")
    assert (data.L.tolist(), data.A.tolist()) == ([5, 5, 7, 7], [0.12, 0.22, 0.16, 0.3])


def test_parquet(frame, tmp_path, check):
    levels = frame.set_index(["L", "T"])
    levels.columns = pd.MultiIndex.from_product([["U"], ["mean", "sem"]])
    for table in (frame, frame[::-1], levels, pd.DataFrame(LAYOUTS["nested"](frame))):
        table.to_parquet(tmp_path / "table")
        check(read(tmp_path / "table"))
    frame.to_parquet(tmp_path / "parts", partition_cols=["L"], basename_template="{i}.parquet")
    check(read(tmp_path / "parts"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"L": 8}\n{"L": 8}\n{"L": ', "line 3: not valid JSON"),
        ('[\n{"L": 8},\n{"L": 8 "T": 1}\n]', "line 3: not valid JSON"),
        ('{"L": 8, "T": 1, "A": 1}\n\n{"L": 8, "T": "x", "A": 2}', "line 3: .*'x' is not a number"),
        ('[{"L": 8}, 3]', "'3' stands among the records"),
        ("[" * 100_000, "the limit is 32 levels of nesting"),
        ('{"a":' * 33 + "1" + "}" * 33, "the limit is 32 levels of nesting"),
        ("{}", "no rows"),
        ("PAR1 cut short", "no valid Parquet"),
    ],
    ids=lambda text: text[:20],
)
def test_faults(text, message, write):
    with pytest.raises(InputError, match=f"table.dat.*{message}"):
        read(write(text))


def test_the_limit_of_size(frame, write, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes_of_JSON", 100)
    with pytest.raises(InputError, match="the limit is 100 bytes of JSON"):
        read(write(frame.to_json()))


def test_a_title_in_brackets_is_no_json(lines, write, check):
    check(read(write("[results]\n" + lines())))


KEYS = st.sampled_from(
    [
        "L",
        "T",
        "A",
        "dA",
        "mean",
        "error",
        "8",
        "16",
        "L=4",
        "Ls",
        "Ts",
        "parameters",
        "data",
        "columns",
        "set",
        "x",
    ]
    + [""]
)
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | KEYS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=5),
    max_leaves=25,
)


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
@settings(max_examples=100)
@given(DOCUMENTS, st.booleans())
def test_any_json_gives_data_or_an_input_error(document, average):
    with contextlib.suppress(InputError):
        assert len(read(io.StringIO(json.dumps(document)), average=average)) >= 3
