"""These tests run all checks together on made-up fits."""

from torchscale.analysis.checks.judge import drop_symptoms, judge
from torchscale.warnings import ScalingWarning


def test_a_faultless_fit_gets_no_warning(make_fit):
    assert judge(make_fit()) == []


def test_the_gravest_warning_comes_first(make_fit, place_model):
    fit = make_fit(place_model(at={"tc": (0.2, 0.001)}), goodness={"scatter": 2.0})
    assert [w.code for w in judge(fit)] == ["tc-outside-range", "errors-underestimated"]


def test_a_symptom_is_dropped_only_beside_its_cause():
    def keep(*codes):
        return [w.code for w in drop_symptoms([ScalingWarning.from_code(c, "") for c in codes])]

    symptoms = ["held-value", "logarithmic-corrections"]
    assert keep(*symptoms) == symptoms
    assert keep("assumption-rejected", *symptoms) == ["assumption-rejected", "held-value"]
    assert keep("systems-disagree", *symptoms) == ["systems-disagree"]
