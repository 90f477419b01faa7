"""These tests check ``BlockCovariance``, and tables that have a covariance."""

import pickle

import numpy as np
import pytest
import torch

from torchscale import InputError, ScalingData
from torchscale.data.covariance import BlockCovariance

TABLE = {"L": [8, 8, 16, 16], "T": [1, 2, 1, 2], "A": [0.1, 0.2, 0.3, 0.4]}
PAIR = [[2.0, 1.0], [1.0, 3.0]]


def scattered(seed):
    """Return a matrix whose blocks are interleaved, and the rows of each block."""
    rng = np.random.default_rng(seed)
    owner = rng.integers(8, size=25)
    root = rng.normal(size=(25, 25))
    blocks = {tuple(np.flatnonzero(owner == block)) for block in owner}
    return root @ root.T * (owner[:, None] == owner), blocks


@pytest.mark.parametrize("seed", range(10))
def test_blocks_behave_as_the_dense_matrix(seed):
    matrix, expected = scattered(seed)
    blocks = BlockCovariance.from_matrix(matrix)
    assert {tuple(rows.tolist()) for rows, _ in blocks} == expected
    assert [group.rows.shape[1] for group in blocks.groups] == sorted(set(map(len, expected)))
    np.testing.assert_array_equal(BlockCovariance.from_blocks(blocks).dense(), matrix)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(blocks)).diagonal(), matrix.diagonal())
    rng = np.random.default_rng(seed)
    for rows in (rng.random(25) < 0.5, rng.permutation(25), rng.integers(-25, 25, size=30)):
        np.testing.assert_array_equal(blocks.select(rows).dense(), matrix[rows][:, rows])


def test_a_chain_of_neighbours_is_one_block():
    matrix = np.eye(9) + 0.3 * (np.eye(9, k=1) + np.eye(9, k=-1))
    assert [rows.tolist() for rows, _ in BlockCovariance.from_matrix(matrix)] == [list(range(9))]


def test_gradients_flow_until_detached():
    matrix = torch.tensor(scattered(0)[0], requires_grad=True)
    blocks = BlockCovariance.from_matrix(matrix).select(torch.arange(25).flip(0))
    blocks.dense().sum().backward()
    assert torch.equal(matrix.grad, (matrix != 0).double())
    assert not blocks.detach().diagonal().requires_grad


def test_a_learned_correlation_of_zero_has_a_gradient():
    matrix = torch.eye(4, requires_grad=True)
    data = ScalingData(**TABLE, covariance=matrix)
    data.covariance[0, 3].backward()
    assert matrix.grad[0, 3] == 1
    assert not data.detach().covariance.requires_grad


@pytest.mark.parametrize(
    "given",
    [
        [PAIR, PAIR],
        np.array([PAIR, PAIR]),
        [torch.tensor(PAIR), np.array(PAIR)],
        np.kron(np.eye(2), PAIR).tolist(),
        BlockCovariance.from_blocks([([2, 3], PAIR), ([0, 1], PAIR)]),
    ],
)
def test_the_forms_of_a_covariance(given):
    data = ScalingData(**TABLE, covariance=given)
    np.testing.assert_array_equal(data.covariance, np.kron(np.eye(2), PAIR))
    assert data.blocks.groups[0].matrices.shape == (2, 2, 2)


def test_a_long_table_is_never_made_dense():
    L, T = np.repeat(np.arange(1, 2001), 50), np.tile(np.arange(50), 2000)
    data = ScalingData(L, T, L + T, covariance=[np.eye(50) + 1] * 2000)  # dense: 80 GB
    assert data.select(t_range=(10, 29)).blocks.groups[0].matrices.shape == (2000, 20, 20)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([([0, 1], PAIR), ([1, 3], PAIR)], "lack row 2"),
        ([([0], PAIR)], "needs 2 row numbers"),
        ([([0], [[1, 2]])], "square"),
        ([([0, 1], PAIR), ([3, 2], [[1, 2], [2, 1]])], "semi-definite, in the block of row 2"),
        ([([0], [[np.nan]])], "not finite"),
    ],
)
def test_faults(blocks, message):
    with pytest.raises(InputError, match=message):
        BlockCovariance.from_blocks(blocks)


def test_blocks_must_cover_the_table():
    with pytest.raises(InputError, match="blocks for 2 rows, but there are 4"):
        ScalingData(**TABLE, covariance=[PAIR])
