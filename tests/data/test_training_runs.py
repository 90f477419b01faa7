"""These tests read and thin tables of training runs, and find their early steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchscale as ts
from torchscale.data.training_curves import mark_late_steps, thin_training_curves

N = np.repeat([1e7, 4e7, 2e8], 4)
D = N * np.tile([5, 20, 80, 320], 3)


def compute_loss(N, D):
    return 1.8 + 480 / N**0.35 + 2000 / D**0.37


LOSS = compute_loss(N, D)


@pytest.mark.parametrize(
    "columns, names",
    [
        ({"params": N, "tokens": D, "loss": LOSS}, "params tokens loss"),
        ({"loss": LOSS, "D": D, "N": N}, "N D loss"),
        ({"width": N, "step": D, "loss": LOSS}, "width step loss"),
        ({"n_params": N, "tokens": D, "val_bpb": LOSS}, "n_params tokens val_bpb"),
        ({"params": N, "flops": 6 * N * D, "loss": LOSS}, "params tokens loss"),
        ({"N": N, "C": 6 * N * D, "train_loss": LOSS - 1, "val_loss": LOSS}, "N tokens val_loss"),
        ({"Model Size": N, "Training FLOP": 6 * N * D, "loss": LOSS}, "Model Size tokens loss"),
        (
            {"width": N**0.5, "params": N, "step": D / 10, "tokens": D, "lr": 1 / N, "loss": LOSS},
            "params tokens loss",
        ),
        (
            {"_step": D / 10, "num_params": N, "train/tokens": D, "eval/loss": LOSS},
            "num_params train/tokens eval/loss",
        ),
        ({"params": N, "tokens": D, "val_ppl": np.exp(LOSS)}, "params tokens loss"),
        ({"params": N, "tokens": 20 * N, "lr": D, "loss": LOSS}, "params lr loss"),
    ],
)
def test_the_usual_names_need_no_flags(columns, names):
    data = ts.read(columns)
    assert " ".join(data.provenance.names) == names
    assert np.allclose([data.L, data.T, data.A], [N, D, LOSS]) and not data.has_errors
    again = ts.read(columns, **ts.Layout.guess(columns).keywords)
    assert np.allclose(again.T, D)


def test_a_size_in_a_files_name_keeps_its_suffix(tmp_path):
    for name, size in (("70M", 7e7), ("410m", 4.1e8), ("1.4B", 1.4e9)):
        rows = np.c_[D[:4], compute_loss(size, D[:4])]
        path = tmp_path / f"gpt2-{name}-seed1.csv"
        np.savetxt(path, rows, delimiter=",", header="tokens,loss", comments="")
    assert ts.read(tmp_path).sizes == [7e7, 4.1e8, 1.4e9]


def test_the_users_columns_win():
    data = ts.read({"params": N, "tokens": D, "step": D / 10, "loss": LOSS}, columns="T=step")
    assert np.allclose(data.T, D / 10)


def test_a_loss_of_photons_is_still_scanned_in_p():
    columns = {"L": N, "p": np.tile([0.1, 0.2, 0.3, 0.4], 3), "steps": D, "loss": LOSS}
    assert ts.read(columns).provenance.names == ("L", "p", "loss")


def test_a_sweep_of_learning_rates_does_not_pass_for_seeds():
    columns = {"N": np.tile(N, 2), "D": np.tile(D, 2), "lr": np.repeat([0.01, 0.02], 12)}
    columns["loss"] = np.r_[LOSS, LOSS + 0.001]
    with pytest.raises(ts.InputError, match="differ in .*lr.*--where lr=0.01"):
        ts.read(columns)
    assert len(ts.read(columns, where={"lr": 0.02})) == 12


def test_compute_gives_no_tokens_without_the_parameters():
    with pytest.raises(ts.InputError, match="only with a column of parameters"):
        ts.read({"width": N, "flops": 6 * N * D, "loss": LOSS})


@settings(max_examples=15)
@given(sizes=st.integers(2, 80), steps=st.integers(1, 300), seeds=st.integers(1, 3))
def test_thinned_curves_stay_on_their_law_and_keep_their_seeds_apart(sizes, steps, seeds):
    seed, N, D = np.mgrid[:seeds, 1 : sizes + 1, 1 : steps + 3].reshape(3, -1)
    data = ts.ScalingData(1e7 * N, 1e8 * D, compute_loss(1e7 * N, 1e8 * D) + seed)
    thinned = thin_training_curves(data)
    assert len(thinned) <= 250 and thinned.L.max() == data.L.max()
    assert thinned.T.max() > 0.9 * data.T.max()
    offsets = (thinned.A - compute_loss(thinned.L, thinned.T)).numpy()
    assert np.allclose(offsets, offsets.round(), atol=1e-3)
    assert len(set(offsets.round())) == seeds
    assert (thinned is data) == (len(data) <= 250) == (not thinned.provenance.notes)


def test_only_a_curve_with_a_plateau_loses_its_first_steps():
    N, D = np.repeat([1e7, 1e8], 30), np.tile(np.geomspace(1e5, 1e11, 30), 2)
    loss = compute_loss(N, D) * np.random.default_rng(0).normal(1, 0.01, 60)
    assert mark_late_steps(ts.ScalingData(N, D, loss)).all()
    late = mark_late_steps(ts.ScalingData(N, D, loss.clip(max=10.8))).numpy()
    assert not late[loss > 10.8].any() and late[loss < 6].all()
