"""These tests read the files of Carlo.jl, qecsim, panqec and sinter as those programs mean them."""

import gzip
import json

import numpy as np
import pytest

from torchscale import InputError, read
from torchscale.warnings import RowsDroppedWarning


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


@pytest.mark.parametrize(("name", "columns"), [("T", ""), ("T", ",T=values"), ("Jz", "")])
def test_carlo_parallel_tempering(name, columns, frame, write, check):
    tasks = [
        {
            "task": f"task{L}",
            "parameters": {
                "Lx": L,
                "sweeps": 1000,
                "parallel_tempering": {"parameter": name, "values": list(own["T"]), "interval": 1},
            },
            "results": {
                "BinderRatio": {"mean": list(own.U), "error": list(own.U_err), "rebin_len": 4},
                "Energy": {"mean": list(-own.U), "error": list(own.U_err), "rebin_len": 4},
                "_ll_sweep_time": {"mean": 1e-5, "error": None},
            },
        }
        for L, own in frame.groupby("L")
    ]
    check(read(write(json.dumps(tasks)), columns=f"A=BinderRatio{columns}"))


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


def test_sinter_tasks_with_other_ids_are_not_summed(write):
    def tasks(name, threshold, shots=100_000):
        return "".join(
            f"{shots},{int(shots / 4 * (1 + np.tanh(5 * (p - threshold) * d ** (2 / 3))))},0,1.0,"
            f'matching,{name}{d}{p},"{{""d"":{d},""p"":{p}}}"\n'
            for d in (5, 7, 9, 13)
            for p in np.linspace(0.09, 0.116, 7).round(4)
        )

    top = "shots,errors,discards,seconds,decoder,strong_id,json_metadata\n" + tasks("a", 0.103)
    with pytest.raises(InputError, match="--where nth_strong_id=1 "):
        read(write(top + tasks("b", 0.095)))
    assert read(write(top + tasks("b", 0.095)), where="nth_strong_id=1").A.equal(read(write(top)).A)
    assert len(read(write(top + tasks("b", 0.103, 50_000)))) == 56
    assert len(read(write(top + tasks("a", 0.103, 50_000)))) == 28
