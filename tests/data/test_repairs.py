"""These tests check that errors of zero are replaced, and that copies of rows are dropped."""

import json

import numpy as np
import pytest
import torch

from torchscale import ScalingData, read
from torchscale.data.repairs import find_repairs, repair_table
from torchscale.warnings import ZeroErrorsWarning


def counts(seed, shots, batches):
    """Draw independent batches of counts, whose rates run from 0 to 1."""
    L, T, _ = (a.ravel() for a in np.meshgrid([8, 16, 32], np.linspace(-1, 1, 9), range(batches)))
    hits = np.random.default_rng(seed).binomial(shots, (1 + np.tanh(T * L / 8)) / 2)
    return {"L": L, "T": T, "trials": np.full_like(L, shots), "successes": hits}


def test_a_zero_takes_the_nearest_error_of_its_size(write):
    text = "L p P dP\n8 1 0 0\n8 2 .1 .01\n8 3 .9 .02\n8 4 1 0\n16 1 0 0\n16 3 .95 .03\n"
    with pytest.warns(ZeroErrorsWarning, match="3 of 6 rows"):
        data = read(write(text))
    assert data.dA.tolist() == [0.01, 0.01, 0.02, 0.02, 0.03, 0.03]
    assert repair_table(data) is data


def test_an_observable_that_is_exact_throughout_stays_so(lines, write):
    data = read(write("set L T A dA\n" + lines("a {L} {T} {A} 0") + lines("b {L} {T} {A} {dA}")))
    assert data.has_errors and not data.dA[:12].any() and not data.provenance.warnings


def test_equal_samples_are_too_few_to_tell(rows, write):
    text = "".join(
        f"{L} {T} {A + s * dA * (T > 0.42)}\n" for L, T, A, dA in rows for s in (1, 0, -1)
    )
    with pytest.warns(ZeroErrorsWarning, match="3 of 12"):
        assert read(write(text), average=True).dA.min() > 1e-4


def test_tensors_are_repaired_with_their_graph(rows, device):
    L, T, A, dA = torch.tensor(rows * 2, dtype=torch.float64, device=device).T
    A = A.clone().requires_grad_()
    data = repair_table(ScalingData(L, T, A, dA * (T > 0.42)))
    assert len(data) == 12 and data.device == A.device and data.dA.min() > 0
    assert "dropped 12 duplicate rows" in data.provenance.notes[0]
    assert [warning.code for warning in data.provenance.warnings] == ["zero-errors"]
    assert torch.autograd.grad(data.A.sum(), A)[0].tolist() == [1] * 12 + [0] * 12
    assert repair_table(data) is data


@pytest.mark.parametrize("template", ["{L} {T} {A} {dA}", "{L} {T} {A} 0", "{L} {T} {A}"])
def test_overlapping_files_count_once(template, lines, write):
    first = write(lines(template, 8) + lines(template, 16), "a.dat")
    data = read(first, write(lines(template, 16) + lines(template, 32), "b.dat"))
    assert len(data) == 12
    assert any("dropped 4 duplicate rows" in note for note in data.provenance.notes)


@pytest.mark.parametrize(("shots", "batches"), [(5, 2), (20, 4), (250, 40), (300, 2), (10**4, 3)])
def test_counts_that_tie_by_chance_are_kept(shots, batches):
    """The test is made at 1%, so it may err on one or two of a hundred tables."""
    losses = 0
    for seed in range(100):
        table = counts(seed, shots, batches)
        A = table["successes"] / shots
        dA = np.sqrt(A * (1 - A) / shots)
        losses += len(find_repairs(0 * A, table["L"], table["T"], A, dA).rows) < len(A)
    assert losses <= 2


@pytest.mark.parametrize("seed", range(5))
def test_a_table_of_counts_written_twice_is_read_once(seed):
    table = counts(seed, 1000, 1)
    twice = read({name: np.tile(column, 2) for name, column in table.items()})
    assert twice.A.tolist() == read(table).A.tolist()


def test_raw_samples_may_repeat(rows, write):
    text = "".join(f"{L} {T} {A + dA * s}\n" for L, T, A, dA in rows for s in (1, 1, 1, -3))
    assert len(read(write(text))) == 48
    np.testing.assert_allclose(read(write(text), average=True).A, [row[2] for row in rows])


def test_a_copied_file_of_samples_counts_once(rows, write):
    text = "".join(f"{L} {T} {A + dA * s}\n" for L, T, A, dA in rows for s in (1, -1))
    data = read(write(text, "a.dat"), write(text, "b.dat"), average=True)
    np.testing.assert_allclose(data.dA, [row[3] for row in rows])


@pytest.mark.parametrize(("second_time", "shots"), [(1.5, 1000), (1.6, 2000)])
def test_sinter_batches_are_summed_unless_they_are_copies(second_time, shots, write):
    text = "shots,errors,discards,seconds,decoder,strong_id,json_metadata\n"
    for seconds in (1.5, second_time):
        for d, p in [(3, 0.1), (3, 0.2), (5, 0.1), (5, 0.2)]:
            metadata = json.dumps({"d": d, "p": p}).replace('"', '""')
            text += f'1000,{d * d * p * 137:.0f},0,{seconds},m,{d}{p},"{metadata}"\n'
    data = read(write(text))
    np.testing.assert_allclose(data.dA, (data.A * (1 - data.A) / shots).sqrt(), rtol=0.01)
