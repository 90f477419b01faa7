"""These tests give made-up residuals to the check poor-fit and to those of the quoted errors.

The table has 33 points. By chance its worst residual is then about 2.6, and the correlation of
neighbours reaches 0.44 and the scatter 1.37.
"""

import numpy as np
import pytest

from torchscale.analysis.checks.residual_checks import check_quoted_errors, check_residuals
from torchscale.results.records import Forecast


@pytest.mark.parametrize(
    ("bad", "good", "words"),
    [
        ({"smoothness": 0.5, "scatter": 1.35}, {"smoothness": 0.5, "scatter": 1.25}, "same side"),
        ({"smoothness": 0.5, "scatter": 1.35}, {"smoothness": 0.4, "scatter": 1.35}, "same side"),
        ({"worst": 4.7}, {"worst": 4.6}, "A point lies far"),
        ({"sizes": ((8.0, 3.1),)}, {"sizes": ((8.0, 2.9),)}, "do not predict L = 8"),
    ],
)
def test_each_kind_of_misfit_is_a_poor_fit(make_fit, assert_warns, bad, good, words):
    assert_warns(check_residuals(make_fit(goodness=bad)), "poor-fit", words)
    assert list(check_residuals(make_fit(goodness=good))) == []


def test_a_missed_forecast_is_a_poor_fit(make_fit, assert_warns):
    def check(predicted):
        return list(check_residuals(make_fit(forecasts=(Forecast(32, 1, 2.0, predicted, 0.1),))))

    assert_warns(check(2.31), "poor-fit", "misses it by 3.1 of its errors")
    assert check(2.29) == []


def test_a_poor_fit_names_its_worst_row(make_fit, make_table, place_model, assert_warns):
    slipped = make_table(lambda L, T: np.tanh(T * L) + 0.2 * ((L == 16) & np.isclose(T, 0.02)))
    fit = make_fit(place_model(slipped), goodness={"worst": 10.0})
    assert_warns(check_residuals(fit), "poor-fit", "The worst is L = 16, T = 0.02,")


def test_a_table_without_errors_is_warned_of(make_fit, make_table, place_model, assert_warns):
    fit = make_fit(place_model(make_table(dA=None)), goodness={"scatter": None})
    assert_warns(check_quoted_errors(fit), "no-errors")
    assert list(check_quoted_errors(make_fit())) == []


def test_errors_are_too_large_if_the_plan_says_so(make_fit, assert_warns):
    def check(factor):
        fit = make_fit(plan={"too_large_errors": factor}, goodness={"scatter": 0.2})
        return list(check_quoted_errors(fit))

    assert_warns(check(5.0), "errors-overestimated", "about 5 times the scatter")
    assert check(None) == []


def test_errors_are_too_small_if_no_misfit_explains_the_scatter(make_fit, assert_warns):
    def check(**goodness):
        return list(check_quoted_errors(make_fit(goodness=goodness)))

    assert_warns(check(scatter=1.5), "errors-underestimated", "scatter 1.5 times")
    assert check(scatter=1.4) == []
    assert check(scatter=1.5, worst=4.7) == []
    assert check(scatter=1.5, smoothness=0.5) == []


def test_smooth_residuals_within_the_errors_are_correlated(make_fit, place_model, assert_warns):
    def check(smoothness, **model):
        fit = make_fit(place_model(**model), goodness={"smoothness": smoothness})
        return list(check_quoted_errors(fit))

    assert_warns(check(0.5), "correlated-errors", "sd is probably too small")
    assert check(0.4) == []
    learned = check(0.0, free=["correlation"])
    assert_warns(learned, "correlated-errors", "estimated their correlation")
