"""These tests check that ``ScalingData`` validates, copies and selects its rows."""

import numpy as np
import pytest
import torch

from torchscale import InputError, ScalingData
from torchscale.data.tensors import resolve_device

GOOD = {"L": [8, 8, 16, 16], "T": [1, 2, 1, 2], "A": [0.1, 0.2, 0.3, 0.4], "dA": 0.01}


def test_columns_are_float64_copies(device):
    A = torch.tensor(GOOD["A"], dtype=torch.float32, device=device)
    data = ScalingData(**GOOD | {"A": A})
    A.zero_()
    data.A.zero_()
    assert data.A.tolist() == pytest.approx(GOOD["A"])
    assert {column.dtype for column in (data.L, data.T, data.A, data.dA)} == {torch.float64}
    assert data.L.device.type == device.type
    with pytest.raises(AttributeError, match="immutable"):
        data.has_errors = False


def test_gradients_flow_until_detached():
    A = torch.tensor(GOOD["A"], requires_grad=True)
    data = ScalingData(**GOOD | {"A": A})
    data.A.sum().backward()
    assert A.grad.tolist() == [1, 1, 1, 1]
    assert not data.detach().A.requires_grad


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"L": [8, 0, 16, 16]}, r"L\[1\] is 0"),
        ({"L": [8] * 4}, "one size"),
        ({"T": [1] * 4}, "must vary"),
        ({"T": [1, 2]}, "equally long"),
        ({"A": [1, np.nan, 2, 3]}, "finite"),
        ({"A": list("abcd")}, "not an array of numbers"),
        ({"A": [1j, 2, 3, 4]}, "complex"),
        ({"dA": -1}, "negative"),
        ({"L": [], "T": [], "A": []}, "no rows"),
        ({"observable": list("abab")}, "too few rows of observable 'a'"),
        ({"covariance": np.eye(4)}, "either dA or covariance"),
        ({"dA": None, "covariance": np.eye(3)}, "4 rows"),
        ({"dA": None, "covariance": np.tri(4)}, "symmetric"),
        ({"dA": None, "covariance": -np.eye(4)}, "positive semi-definite"),
    ],
)
def test_faults(change, message):
    with pytest.raises(InputError, match=message):
        ScalingData(**GOOD | change)


def test_select_carries_labels_and_covariance(rows):
    L, T, A, _ = np.array(rows * 2).T
    covariance = np.diag(np.arange(1.0, 25))
    data = ScalingData(L, T, A, observable=["m"] * 12 + ["chi"] * 12, covariance=covariance)
    chosen = data.select(sizes=(16, None))
    assert chosen.sizes == [16, 32]
    assert chosen.observables == ("chi", "m")
    assert chosen.observable.tolist() == [1] * 8 + [0] * 8
    np.testing.assert_allclose(chosen.dA**2, covariance.diagonal()[L >= 16])
    with pytest.raises(InputError, match="no rows are left"):
        data.select(t_range=(5, None))


def test_absent_errors_stay_absent():
    assert not ScalingData(**GOOD | {"dA": None}).to("cpu").has_errors


@pytest.mark.parametrize(("name", "message"), [("abacus", "unknown device"), ("meta", "float64")])
def test_unusable_devices(name, message):
    with pytest.raises(InputError, match=message):
        resolve_device(name)


def test_cuda_where_there_is_none(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match="CUDA is not available"):
        resolve_device("cuda")


@pytest.mark.parametrize(("T", "stored"), [(None, 0), ([2.5] * 3, 2.5)])
def test_three_sizes_need_no_range_of_temperatures(T, stored):
    assert ScalingData([8, 16, 32], T, [1, 2, 4], 0.1).T.tolist() == [stored] * 3
