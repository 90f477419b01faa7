"""These tests give made-up limits of the crossings to the check methods-disagree."""

import pytest

from torchscale.analysis.checks.crosscheck import compare_with_crossings
from torchscale.results.crossing_records import Crossings


@pytest.mark.parametrize("name", ["tc", "c1"])
def test_the_crossings_may_lie_three_joint_errors_from_the_fit(
    make_result, make_estimate, assert_warns, name
):
    def compare(distance):
        """The errors are 0.03 and 0.04, which make 0.05 together."""
        limits = {"tc": make_estimate(1.0, 0.04), "c1": make_estimate(1.0, 0.04)}
        limits[name] = make_estimate(1.0 + 0.05 * distance, 0.04)
        crossings = Crossings("", 0.0, (), limits, {}, (), ("L", "T", "A"))
        return compare_with_crossings(make_result({"tc": (1, 0.03), "c1": (1, 0.03)}), crossings)

    far, near = compare(3.1), compare(2.9)
    assert_warns(far.warnings, "methods-disagree", "3.1 total errors from the fit")
    assert far.agreement.agree is False
    assert near.warnings == () and near.agreement.agree
