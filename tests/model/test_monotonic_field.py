"""These tests check that the nonlinear scaling field rises across the data for any raw numbers."""

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.model.definition.monotonic import MonotonicField

FIELD = MonotonicField("tc", ("b1", "b2"), t_low=-1.0, t_high=2.0)


def draw_values(scale):
    numbers = torch.from_numpy(np.random.default_rng(0).normal(size=(3, 500, 1)))
    return {"tc": numbers[0], "b1": scale * numbers[1], "b2": scale * numbers[2]}


@pytest.mark.parametrize("field_order", [1, 2, 3])
def test_the_scaling_variable_never_turns_round(field_order):
    data = ts.artificial_data(1, points=9)
    posterior = ts.LogPosterior(data, order=0, field_order=field_order)
    raw = 3 * torch.from_numpy(np.random.default_rng(0).normal(size=(300, len(posterior.names))))
    values = {name: value[:, None] for name, value in posterior.to_values(raw).items()}
    (part,) = posterior.parts
    T = torch.linspace(float(data.T.min()), float(data.T.max()), 200, dtype=torch.float64)
    points = part.frame.points(torch.full_like(T, part.frame.l_max), T)
    assert (part.law(points, values).x1.diff() > 0).all()


def test_a_gentle_field_is_left_exactly_as_it_is():
    values = draw_values(0.002)
    assert all(torch.equal(own, values[name]) for name, own in FIELD.apply(values).items())


def test_the_map_can_be_undone():
    values = draw_values(0.5)
    pressed = values | FIELD.apply(values)
    assert not torch.allclose(pressed["b1"], values["b1"])
    for name, restored in FIELD.undo(pressed).items():
        torch.testing.assert_close(restored, values[name], rtol=1e-5, atol=1e-8)
