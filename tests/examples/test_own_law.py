"""This test takes a user's law from the fit to the figure of the loaded result."""

import pytest
from matplotlib.image import imread

import torchscale as ts


def test_recovers_both_corrections_and_survives_saving(script, tmp_path):
    example = script("own_law")
    result = example.main(tmp_path)
    for name, truth in example.TRUTH.items():
        estimate = result.parameters[name]
        assert abs(estimate.value - truth) < 3 * estimate.sd < 0.1
    assert result.law is example.TwoCorrections
    assert not result.warnings
    assert imread(tmp_path / "corrected.png")[..., :3].std() > 0.05

    without_the_class = ts.Result.load(tmp_path)
    assert without_the_class.parameters == result.parameters
    with pytest.raises(ts.InputError, match="TwoCorrections"):
        without_the_class.collapse()
