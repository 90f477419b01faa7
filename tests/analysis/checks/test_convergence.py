"""These tests give made-up maxima and diagnostics to the check not-converged."""

from dataclasses import replace

import pytest

from torchscale.analysis.checks.convergence import check_convergence
from torchscale.results.records import Sampling


def test_a_fit_needs_a_proper_maximum(make_fit, place_model, assert_warns):
    failed = make_fit(place_model(converged=False))
    assert_warns(check_convergence(failed), "not-converged", "no proper maximum")
    assert list(check_convergence(make_fit())) == []


def test_a_users_optimizer_must_arrive(make_fit, assert_warns):
    stopped = make_fit(estimated={"stopped_short": 1})
    assert_warns(check_convergence(stopped), "not-converged", "for 1 of 1 models")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"r_hat": 1.11}, "R-hat is 1.11. Take more draws"),
        ({"ess": 95}, "sample size is only 95. Take more draws"),
        ({"divergences": 21}, "21 of 1000 draws diverged. Compare with Laplace's errors"),
    ],
)
def test_the_chains_must_mix(make_fit, assert_warns, fault, words):
    def check(r_hat=1.09, ess=105, divergences=19):
        fit = make_fit(sampling=Sampling("batched", 2, 1000, divergences))
        c1 = replace(fit.estimates["c1"], r_hat=r_hat, ess=ess)
        tc = replace(fit.estimates["tc"], r_hat=1.0, ess=1000)
        return list(check_convergence(fit._replace(estimates={"tc": tc, "c1": c1})))

    assert_warns(check(**fault), "not-converged", words)
    assert check() == []
