"""These tests give made-up freer fits to the checks held-value and assumption-rejected."""

from torchscale.analysis.checks.assumption_checks import check_assumptions, check_held_values
from torchscale.results.assumption_records import Assumption


def test_a_held_value_is_doubted_if_it_moves_once_freed(make_fit, place_model, assert_warns):
    def check(c2, log_evidence):
        freed = place_model(at={"c2": (c2, 0.01)}, log_evidence=log_evidence, fix={})
        return list(check_held_values(make_fit(estimated={"alternatives": {"freed": freed}})))

    assert_warns(check(c2=0.035, log_evidence=-2.5), "held-value", "c2 is held at 0")
    assert check(c2=0.025, log_evidence=-2.5) == []
    assert check(c2=0.035, log_evidence=-3.5) == []


def test_a_class_is_rejected_if_its_exponent_moves_once_freed(make_fit, place_model, assert_warns):
    def check(c1):
        held, freed = place_model(fix={"c1": 1, "c2": 0}), place_model(at={"c1": (c1, 0.01)})
        options, estimated = {"universality": "ising-2d"}, {"alternatives": {"freed": freed}}
        return list(check_assumptions(make_fit(held, options, estimated=estimated)))

    assert_warns(check(1.035), "assumption-rejected", "the class ising-2d: it has c1 = 1,")
    assert check(1.025) == []


def test_a_prior_is_rejected_if_the_data_lie_far_out_in_it(make_fit, place_model, assert_warns):
    def check(c1):
        with_prior = place_model(at={"c1": (c1, 0.01)}, priors={"c1": "normal(1, 0.1)"})
        rivals = {"default priors": place_model(at={"c1": (c1, 0.01)})}
        return list(check_assumptions(make_fit(with_prior, estimated={"alternatives": rivals})))

    assert_warns(check(1.35), "assumption-rejected", "the prior of c1, normal(1, 0.1)")
    assert check(1.25) == []


def test_only_a_rejected_assumption_that_was_made_is_warned_of(
    make_fit, make_estimate, assert_warns
):
    def check(accepted, made):
        default = Assumption("anything goes", {"c1": make_estimate(1, 0.01)}, 0.0, 0.0, True, False)
        fast = Assumption(
            "omega is large", {"c1": make_estimate(1.04, 0.01)}, -1, 4, accepted, made
        )
        return list(check_assumptions(make_fit(assumptions={"any": default, "fast": fast})))

    assert_warns(check(accepted=False, made=True), "assumption-rejected", "4.0 total errors away")
    assert check(accepted=True, made=True) == []
    assert check(accepted=False, made=False) == []
