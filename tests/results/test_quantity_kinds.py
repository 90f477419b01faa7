"""These tests check which parameters of a result count as physical, and which as nuisances."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import torchscale as ts
from torchscale.model.frame import Frame
from torchscale.model.laws.loss import LossLaw
from torchscale.results.quantity_kinds import is_physical


def test_of_the_loss_laws_parameters_all_but_those_of_its_scatter_are_physical():
    N, D = np.repeat([1e6, 1e7, 1e8], 3), np.tile([1e8, 1e9, 1e10], 3)
    runs = ts.ScalingData(N, D, 2 + 400 / N**0.3 + 400 / D**0.3)
    names = [parameter.name for parameter in LossLaw(Frame.of(runs)).declare()]
    saved = ts.Result.load(Path(__file__).parents[1] / "fixtures" / "format-1")
    result = replace(saved, data=runs)
    nuisances = [name for name in names if not is_physical(result, name)]
    assert nuisances and nuisances == [name for name in names if name.startswith("scatter_")]
