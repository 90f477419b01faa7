"""These tests check the line of the summary that answers what the user assumed."""

from types import SimpleNamespace

import pytest

from torchscale.fitting.estimates import Estimate
from torchscale.results.assumption_records import Assumption
from torchscale.results.assumption_summary import describe_made_assumption


def make_result(made, accepted=True):
    estimates = {"tc": Estimate(2.0, 0.03, 0.04, 2.0), "c1": Estimate.held(1.0)}
    default = Assumption("anything", estimates, 0.0, 0.0, True, made == "any")
    given = Assumption("c3 = 2", {}, -1.0, 0.5, accepted, made == "given")
    return SimpleNamespace(assumptions={"any": default, "given": given})


def test_an_accepted_assumption_is_shown_beside_the_estimates_without_it():
    assert describe_made_assumption(make_result("given")) == (
        "Assumed: c3 = 2. The data allow that, but cannot prove it. Without it, tc = 2.00(5)."
    )


@pytest.mark.parametrize("result", [make_result("any"), make_result("given", accepted=False)])
def test_nothing_is_said_of_no_assumption_or_of_a_rejected_one(result):
    assert describe_made_assumption(result) is None
