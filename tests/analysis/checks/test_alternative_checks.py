"""These tests give made-up rival fits to the checks multimodal, unstable and logarithmic."""

from dataclasses import replace

import pytest

from torchscale.analysis.checks.alternative_checks import (
    check_logarithms,
    check_other_maximum,
    check_stability,
)
from torchscale.fitting.plan import Check, Rows


def test_another_maximum_must_lie_apart_and_fit_about_as_well(make_fit, place_model, assert_warns):
    def check(tc, log_evidence):
        rival = place_model(at={"tc": (tc, 0.001)}, log_evidence=log_evidence)
        return list(check_other_maximum(make_fit(estimated={"alternatives": {"maximum": rival}})))

    assert_warns(check(tc=0.0025, log_evidence=-2.5), "multimodal", "tc = 0.0025")
    assert check(tc=0.0015, log_evidence=-2.5) == []
    assert check(tc=0.0025, log_evidence=-3.5) == []


def test_a_cut_may_move_an_estimate_as_far_as_chance_would(make_fit, place_model, assert_warns):
    def check(c1, kind="sizes"):
        cut = Check(kind, Rows("L >= 16", ())), place_model(at={"c1": c1})
        return list(check_stability(make_fit(estimated={"checks": [cut]})))

    assert_warns(check(c1=(1.07, 0.02)), "unstable", "With only L >= 16, c1 moves 3.5 times")
    assert check(c1=(1.05, 0.02)) == []
    assert check(c1=(1.07, 0.03)) == []
    assert check(c1=(1.07, 0.02), kind="wider") == []


def test_a_stated_model_is_unstable_if_its_error_is_mostly_systematic(make_fit, assert_warns):
    def check(systematic):
        fit = make_fit()
        c1 = replace(fit.estimates["c1"], sd=0.01, systematic=systematic)
        return list(check_stability(fit._replace(estimates=fit.estimates | {"c1": c1})))

    assert_warns(check(0.035), "unstable", "more corrections move c1")
    assert check(0.025) == []


@pytest.fixture
def check_against_logarithms(make_fit, place_model):
    def check(gain=4.0, c1=1.05, c1_hat=-0.5, c3=1.0):
        power = place_model(at={"c3": (c3, 0.05)}, order=1)
        at, fix = {"c1": (c1, 0.01), "c1_hat": (c1_hat, 0.1)}, {"c2": 0, "c2_hat": 0}
        rivals = {"logarithms": place_model(at=at, log_evidence=gain, law="log", fix=fix)}
        return list(check_logarithms(make_fit(power, estimated={"alternatives": rivals})))

    return check


def test_logarithms_must_be_there_and_win_and_matter(check_against_logarithms, assert_warns):
    command = "--law log --fix c2=0 --fix c2_hat=0"
    assert_warns(check_against_logarithms(), "logarithmic-corrections", command)
    assert check_against_logarithms(c1_hat=-0.25) == []
    assert check_against_logarithms(gain=2.0) == []
    assert check_against_logarithms(c1=1.01) == []


def test_a_very_slow_correction_passes_for_a_logarithm(check_against_logarithms, assert_warns):
    slow = check_against_logarithms(gain=0.0, c3=0.25)
    assert_warns(slow, "logarithmic-corrections", "c3/c1 = 0.25")
    assert check_against_logarithms(gain=0.0, c3=0.3) == []
