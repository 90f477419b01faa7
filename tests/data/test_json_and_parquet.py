"""These tests read JSON, JSON Lines, JSON5 and Parquet."""

import contextlib
import io
import json

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscale import InputError, read
from torchscale.data.readers.limits import LIMITS
from torchscale.warnings import RowsDroppedWarning

SIZES = (8, 16, 32)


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


def test_a_null_category_is_missing(frame, tmp_path):
    both = pd.concat([frame.assign(set="binder"), frame.assign(set="m")], ignore_index=True)
    both = both.astype({"set": "category"})
    both.loc[0, "set"] = None
    both.to_parquet(tmp_path / "a.parquet")
    with pytest.warns(RowsDroppedWarning, match="row 1"):
        assert read(tmp_path / "a.parquet").observable.bincount().tolist() == [11, 12]
